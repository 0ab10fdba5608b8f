"""The Perron pair of U + F from K(σ) = F (σI − U)⁻¹, which has radius 1 at the root.

ln ρ(K) is convex and falling in ln σ, so Newton's method finds the root in a few shifts, whatever the period.
"""

from __future__ import annotations

from math import exp, expm1, log, sqrt

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.low_rank import LowRank
from bigdemog.solvers.eigenproblems.dominant import by_arpack
from bigdemog.solvers.eigenproblems.generations import TOLERANCE, Generations, ShiftTooLow, Side
from bigdemog.solvers.race import Forecast, Run, repeated
from bigdemog.solvers.solves.krylov import Solver

#: Newton's method takes about this many shifts.
SHIFTS = 5
_MOST_STEPS = 120


def vectors(K: Generations, use_arpack: bool) -> Run[tuple[Array, Array]]:
    """The right and left Perron vectors of U + F, for a class in which some cycle passes through F."""
    solver, F = K.solver, K.F
    safe = float(solver.operator.column_grid.max()) * (1 + 1e-3)
    low, high = 0.0, float((solver.operator.column_grid + F.operator.column_grid).max()) * (1 + 1e-3)
    shift, tolerance, previous = min(1.0, high), 1e-2, None
    sides = right, left = Side(F.rank, False), Side(F.rank, True)
    restarted, clashes, cost = False, 0, solver.cost._replace(setup=0.0)
    for done in range(_MOST_STEPS):
        to_come = max(SHIFTS - done, 1 + done / 4)
        # The first shift asks for few digits, so a slow mixing of generations will cost the later ones more.
        steps = (right.solves + left.solves) / max(done, 1)
        steps *= 2 if done == 1 and steps > 5 else 1
        yield Forecast(
            cost.shift, to_come * Generations.work(solver.operator, F, cost, K.written_out, SHIFTS, steps) / SHIFTS
        )
        try:
            x, u = yield from repeated(
                K.both_sides(right, left, shift, tolerance), 0.5 * (to_come - 1), to_come * cost.shift
            )
        except ConvergenceError as failure:
            if shift >= safe and not (solver.exact and isinstance(failure, ShiftTooLow)):
                raise
            low, previous = shift, None
            shift = safe if low < safe < high else sqrt(low * high)
            continue
        overlap = float(u.vector @ x.image)
        if overlap <= 0 or u.vector @ x.vector <= 0 or left.states @ right.states <= 0:
            # The vectors miss each other if they are rough, or if K has underflowed.
            if tolerance > TOLERANCE and x.value > 0:
                tolerance = TOLERANCE
            else:
                high, shift = shift, max(sqrt(low * shift), shift / 2)
            continue
        excess = log(overlap / float(u.vector @ x.vector))
        derivative = shift * float(left.states @ right.states) / overlap
        rough = x.residual + u.residual + (0 if solver.exact else tolerance)
        settled = abs(excess) <= max(TOLERANCE / 5, 1e-15 * derivative) or high - low <= 1e-15 * high
        if settled and (tolerance <= TOLERANCE or rough <= TOLERANCE):
            # A part of the vector that has become tiny may be the one that dominates at this shift.
            if restarted or K.is_solved_afresh or min(side.start.min() / side.start.max() for side in sides) > 1e-3:
                break
            if (yield from K.find(fresh := Side(F.rank, False), shift)).value <= x.value * (1 + 1e-9):
                break
            right.start, left.start = fresh.start, np.ones(F.rank)
            low, high, previous, restarted = shift, max(high, 2 * shift), None, True
            continue
        if tolerance <= TOLERANCE and abs(x.value - u.value) > 1e-6 * x.value and (clashes := clashes + 1) > 3:
            raise ConvergenceError("the two sides of the renewal equation disagree, as they do under a strong drift.")
        if abs(excess) > 30 * rough:
            low, high = (shift, high) if excess > 0 else (low, shift)
        step = _step(excess, derivative, log(shift), previous)
        previous, proposed = (log(shift), derivative), shift * exp(min(step, 50))
        shift = proposed if low <= proposed <= high else sqrt(low * high)
        tolerance = max(TOLERANCE, min(tolerance, 1e-3 * excess**2))
    else:
        raise ConvergenceError("Newton's method on the renewal equation did not converge.")
    if not (yield from solver.exceeds_radius(shift)):
        raise ConvergenceError("the root of the renewal equation is not the dominant eigenvalue.")
    w, v = np.maximum(right.states, 0), np.maximum(left.states, 0)
    if use_arpack:
        w, v = _by_arpack(solver, F, shift, w, False), _by_arpack(solver, F, shift, v, True)
    return w, v


def _step(excess: float, derivative: float, at: float, previous: tuple[float, float] | None) -> float:
    """Newton's step in ln σ, bent as if 1/derivative were linear, which it is near a pole of K."""
    if previous is None or at == previous[0]:
        return excess / derivative
    bend = min(1.0, (1 / derivative - 1 / previous[1]) / (at - previous[0]))
    return expm1(min(bend * excess, 5)) / (bend * derivative) if bend > 1e-8 else excess / derivative


def _by_arpack(solver: Solver, F: LowRank, shift: float, start: Array, transposed: bool) -> Array:
    """ARPACK on (σI − U)⁻¹ F over all states, then one more step for the signs and the small entries."""

    def apply(x: Array) -> Array:
        return solver.method.at(shift)(F.operator.apply(x, transposed), transposed)

    scale = start + 1e-30 * start.max()
    x = scale * by_arpack(lambda y: apply(scale * y) / scale, start / scale, TOLERANCE)
    return np.maximum(apply(x), 0)
