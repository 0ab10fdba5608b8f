"""The Perron pair of U + F from the operator K(σ) = F (σI − U)⁻¹, which has radius 1 at the root.

K acts on the narrow space that F passes through, often of a few dimensions. ln ρ(K) is convex and
falling in ln σ, so Newton's method finds the root in a few solves, whatever the period.
"""

from __future__ import annotations

from functools import cached_property, partial
from math import exp, expm1, log, sqrt

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.low_rank import LowRank
from bigdemog.parallel import both
from bigdemog.solvers.dominant import Dominant, by_arpack, dominant
from bigdemog.solvers.resolvent import Resolvent

_TOLERANCE = 1e-12
_MOST_STEPS = 120


class ShiftTooLow(Exception):
    """A solve showed that the shift is not above the spectral radius of U."""


class Generation:
    """The dominant eigenvector of K(σ), or of its transpose, followed as σ changes."""

    def __init__(self, resolvent: Resolvent, F: LowRank, transposed: bool) -> None:
        self._resolvent, self._F, self._transposed = resolvent, F, transposed
        self.start = np.ones(F.rank)
        #: (σI − U)⁻¹ applied to the latest vector: an eigenvector of (σI − U)⁻¹ F.
        self.states = np.zeros(0)

    @cached_property
    def _weight(self) -> float:
        return float(self._F.gather(np.ones(self._F.operator.size), self._transposed).sum())

    def _negligible(self, tolerance: float, y: Array) -> float:
        """An error in every entry of y that would hardly change what F makes of it."""
        return min(0.01, 30 * tolerance) * float(np.abs(self._F.gather(y, self._transposed)).sum()) / self._weight

    def find(self, shift: float, tolerance: float = _TOLERANCE) -> Dominant:
        def apply(x: Array) -> Array:
            b = self._F.spread(x, self._transposed)
            guess = self.states if len(self.states) else None
            y = self._resolvent.estimate(b, shift, self._transposed, tolerance / 10, guess)
            if not np.isfinite(y).all() or (x.min() >= 0 and y.min() < -max(1e-6, tolerance) * y.max()):
                raise ShiftTooLow
            y = self._resolvent.sharpened(b, y, shift, self._transposed, partial(self._negligible, tolerance))
            self.states = y
            return self._F.gather(y, self._transposed)

        with np.errstate(over="ignore", invalid="ignore"):
            pair = dominant(apply, self.start, tolerance)
        if not np.isfinite(pair.value):
            raise ShiftTooLow
        if pair.value > 0:
            self.start = pair.image / pair.value
        return pair


def vectors(resolvent: Resolvent, F: LowRank, use_arpack: bool) -> tuple[Array, Array]:
    """The right and left Perron vectors of U + F, for a class in which some cycle passes through F."""
    safe = float(resolvent.operator.column_sums.max()) * (1 + 1e-3)
    low, high = 0.0, float((resolvent.operator.column_sums + F.operator.column_sums).max()) * (1 + 1e-3)
    shift, tolerance, previous = min(1.0, high), 1e-2, None
    sides = right, left = Generation(resolvent, F, False), Generation(resolvent, F, True)
    restarted, clashes, work = False, 0, resolvent.operator.work / resolvent.method.steps
    for _ in range(_MOST_STEPS):
        try:
            resolvent.prepare(shift)
            x, u = both(partial(right.find, shift, tolerance), partial(left.find, shift, tolerance), work)
        except (ShiftTooLow, ConvergenceError):
            if shift >= safe and not resolvent.method.exact:
                raise
            low, previous = shift, None
            shift = safe if low < safe < high else sqrt(low * high)
            continue
        overlap = float(u.vector @ x.image)
        if overlap <= 0 or u.vector @ x.vector <= 0 or left.states @ right.states <= 0:
            # The vectors miss each other if they are rough, or if K has underflowed.
            if tolerance > _TOLERANCE and x.value > 0:
                tolerance = _TOLERANCE
            else:
                high, shift = shift, max(sqrt(low * shift), shift / 2)
            continue
        excess = log(overlap / float(u.vector @ x.vector))
        slope = shift * float(left.states @ right.states) / overlap
        rough = x.residual + u.residual + (0 if resolvent.method.exact else tolerance)
        settled = abs(excess) <= max(_TOLERANCE / 5, 1e-15 * slope) or high - low <= 1e-15 * high
        if settled and (tolerance <= _TOLERANCE or rough <= _TOLERANCE):
            # A part of the vector that has become tiny may be the one that dominates at this shift.
            if restarted or min(side.start.min() / side.start.max() for side in sides) > 1e-3:
                break
            fresh = Generation(resolvent, F, False)
            if fresh.find(shift).value <= x.value * (1 + 1e-9):
                break
            right.start, left.start = fresh.start, np.ones(F.rank)
            low, high, previous, restarted = shift, max(high, 2 * shift), None, True
            continue
        if tolerance <= _TOLERANCE and abs(x.value - u.value) > 1e-6 * x.value and (clashes := clashes + 1) > 3:
            raise ConvergenceError("the two sides of the renewal equation disagree, as they do under a strong drift.")
        if abs(excess) > 30 * rough:
            low, high = (shift, high) if excess > 0 else (low, shift)
        step = _step(excess, slope, log(shift), previous)
        previous, proposed = (log(shift), slope), shift * exp(min(step, 50))
        shift = proposed if low <= proposed <= high else sqrt(low * high)
        tolerance = max(_TOLERANCE, min(tolerance, 1e-3 * excess**2))
    else:
        raise ConvergenceError("Newton's method on the renewal equation did not converge.")
    if not resolvent.exceeds_radius(shift):
        raise ConvergenceError("the root of the renewal equation is not the dominant eigenvalue.")
    w, v = np.maximum(right.states, 0), np.maximum(left.states, 0)
    if use_arpack:
        w, v = _by_arpack(resolvent, F, shift, w, False), _by_arpack(resolvent, F, shift, v, True)
    return w, v


def _step(excess: float, slope: float, at: float, previous: tuple[float, float] | None) -> float:
    """Newton's step in ln σ, bent as if 1/slope were linear, which it is near a pole of K."""
    if previous is None or at == previous[0]:
        return excess / slope
    bend = min(1.0, (1 / slope - 1 / previous[1]) / (at - previous[0]))
    return expm1(min(bend * excess, 5)) / (bend * slope) if bend > 1e-8 else excess / slope


def _by_arpack(resolvent: Resolvent, F: LowRank, shift: float, start: Array, transposed: bool) -> Array:
    """ARPACK on (σI − U)⁻¹ F over all states, then one more step for the signs and the small entries."""

    def apply(x: Array) -> Array:
        return resolvent.estimate(F.operator.apply(x, transposed), shift, transposed)

    scale = start + 1e-30 * start.max()
    x = scale * by_arpack(lambda y: apply(scale * y) / scale, start / scale, _TOLERANCE)
    return np.maximum(apply(x), 0)
