"""A Perron root with its two vectors, and the evidence that it is right."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError
from bigdemog.operators.factors import Move
from bigdemog.operators.operator import Operator

_ACCEPTED = 1e-10
_TIGHT_BRACKET = 1e-9
# Below this an entry loses digits to underflow, and its ratio proves nothing.
_SMALLEST = 1e-280


@dataclass(frozen=True)
class Pair:
    """A w = value · w and v′A = value · v′. `bracket` proves bounds on the value, when they are asked for."""

    value: float
    right: Array
    left: Array
    method: str
    bracket: Callable[[], tuple[float, float]]

    @cached
    def bounds(self) -> tuple[float, float]:
        lower, upper = self.bracket()
        return min(lower, self.value), max(upper, self.value)


def _rounding(A: Operator, transposed: bool) -> float:
    """A bound on the relative error of a product with a non-negative vector, where nothing cancels."""
    moves = [factor for term in A.expanded.terms for factor in term.factors if isinstance(factor, Move)]
    lengths = [move.longest if transposed else move.block_shape[1] for move in moves]
    return float(np.finfo(float).eps * (sum(lengths) / 2 + sum(len(term.factors) + 2 for term in A.terms)))


def _ratios(A: Operator, x: Array, image: Array, states: Array, transposed: bool) -> tuple[float, float]:
    """The Collatz–Wielandt bracket from one vector. Its upper end needs x > 0 on all of `states`."""
    used = states & (x > 0)
    if not used.any():
        return 0.0, np.inf
    with np.errstate(over="ignore"):
        ratios, slack = image[used] / x[used], _rounding(A, transposed)
    upper = ratios.max() * (1 + slack) if len(ratios) == np.count_nonzero(states) else np.inf
    return float(ratios.min() * (1 - slack)), float(upper)


def certify(
    A: Operator, right: Array, left: Array, states: Array, method: str, images: tuple[Array, Array] | None = None
) -> Pair:
    """Check two approximate vectors for an operator whose only cycles lie in the class `states`.

    The value is their Rayleigh quotient. Each residual is weighted by the other vector, which makes
    it a first-order bound on the error of the value however badly the operator is scaled.
    `images` are the products with A, if they are known, of the vectors scaled to a largest entry of 1.
    """
    w, v = (np.where(x > _SMALLEST * x.max(), x / x.max(), 0.0) for x in (right, left))
    Aw, vA = images or (A.apply(w), A.apply(v, transposed=True))
    with np.errstate(all="ignore"):
        value = float(v @ Aw / (v @ w))
        errors = [
            (weight @ residual / (weight @ x), residual.max())
            for weight, x, residual in ((v, w, np.abs(Aw / value - w)), (w, v, np.abs(vA / value - v)))
        ]
    if not np.max(errors) <= _ACCEPTED:
        raise ConvergenceError(f"{method} left a relative residual of {np.max(errors):.1e}.")
    return Pair(value, w, v, method, partial(_bracket, A, value, w, v, states))


def _bracket(A: Operator, value: float, w: Array, v: Array, states: Array) -> tuple[float, float]:
    # Inflow from outside the class would spoil the lower end, so it is taken over the whole support.
    lower, upper = 0.0, np.inf
    for x, transposed in ((w, False), (v, True)):
        image = A.apply(x, transposed)
        lower = max(lower, _ratios(A, x, image, x > 0, transposed)[0])
        upper = min(upper, _ratios(A, x, image, states, transposed)[1])
    for x, transposed in ((v, True), (w, False)):
        for floor in (1e-14, 1e-10, 1e-6):
            if upper > value * (1 + _TIGHT_BRACKET):
                raised = x + floor
                upper = min(upper, _ratios(A, raised, A.apply(raised, transposed), states, transposed)[1])
            if lower < value * (1 - _TIGHT_BRACKET):
                cut = np.maximum(x - floor, 0)
                lower = max(lower, _ratios(A, cut, A.apply(cut, transposed), cut > 0, transposed)[0])
    return lower, upper
