"""A preconditioner from the operator averaged over its axes that mix quickly, such as weather.

After a few steps any vector is close to (the mix along those axes) × (a vector on the others).
The slow part of a solve is therefore a problem on the other axes alone, which is factorised.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from bigdemog.arrays import Array, Sparse
from bigdemog.operators.columns import by_rows, compressed_like
from bigdemog.operators.factors import Move
from bigdemog.operators.fusion import fused
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product
from bigdemog.operators.work import CALL, STREAM
from bigdemog.solvers.solves.method import Candidate, Cost, Method, Solve

_MIXING_STEPS = 200
# An axis mixes quickly if a difference along it shrinks to this share, or less, in each step.
_QUICK = 0.9


def _mix(marginal: Sparse) -> Array:
    """The shares that a marginal matrix settles to. A preconditioner needs them only roughly."""
    shares = np.full(marginal.shape[0], 1 / marginal.shape[0])
    for _ in range(_MIXING_STEPS):
        moved = marginal @ shares
        before, shares = shares, (shares + moved / max(moved.sum(), 1e-300)) / 2
        if np.abs(shares - before).sum() < 1e-6:
            break
    return np.asarray(shares / shares.sum())


def mixes_quickly(marginal: Sparse) -> bool:
    """Whether the moves along an axis soon forget where they began."""
    sums, steps = np.maximum(marginal.sum(axis=0), 1e-300), 8
    x, backwards = np.linspace(0, 1, len(sums)), by_rows(compressed_like(marginal))
    for _ in range(steps):
        x = backwards @ x / sums
    return bool(len(x) > 1 and np.ptp(x) <= _QUICK**steps)


class Averaged:
    """An operator averaged over some axes: sum · operator · spread."""

    def __init__(self, operator: Operator, axes: Sequence[int], marginals: Mapping[int, Sparse]) -> None:
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(operator.shape))
        spreads = [Move.along(axis, _mix(marginals[axis])[:, None]) for axis in axes]
        self.spread = Product(shape, spreads)
        self.total = Product(operator.shape, [Move.total(axis, operator.shape[axis]) for axis in axes])
        #: The work of a product with the operator before it is averaged.
        self.whole_work = operator.work
        summed = [term.summed(axes) for term in operator.terms]
        self.operator = Operator(shape, [fused(Product(shape, [*spreads, *term.factors]).tidied()) for term in summed])


class CoarseCorrection(Method):
    """Solve exactly for the averaged part of a vector, and treat the rest as if U were zero."""

    def __init__(self, averaged: Averaged, coarse: Candidate, names: str) -> None:
        self._averaged, self._coarse, self._names = averaged, coarse, names
        own = 10 * CALL + 6 * STREAM * prod(averaged.total.shapes[0])
        cost = coarse.known_cost if coarse.cost.setup < 100 * averaged.whole_work else coarse.cost
        self.cost = Cost(cost.setup, cost.shift, cost.solve + own, 20)

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"the mean over {self._names} as coarse correction ({self._coarse.method.description})"

    def _at(self, shift: float) -> Solve:
        coarse, spread, total = self._coarse.method.at(shift), self._averaged.spread, self._averaged.total

        def solve(b: Array, transposed: bool) -> Array:
            down, up = (spread, total) if transposed else (total, spread)
            mean = down.apply(b.reshape(total.shapes[0]), transposed)
            slow = coarse(mean.ravel(), transposed).reshape(mean.shape) - mean / shift
            return b / shift + up.apply(slow, transposed).ravel()

        return solve
