"""A preconditioner from the operator averaged over its axes that mix quickly, such as weather.

After a few steps any vector is close to (the mix along those axes) × (a vector on the others).
The slow part of a solve is therefore a problem on the other axes alone, which is factorised.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bigdemog.arrays import Array, Sparse
from bigdemog.operators.factors import Move
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product
from bigdemog.solvers.method import Method, Solve

_MIXING_STEPS = 200

# A factorisation of fewer states costs little beside the iterations on the whole model.
_FEW_STATES = 5000


def _mix(marginal: Sparse) -> Array:
    """The shares that a marginal matrix settles to. A preconditioner needs them only roughly."""
    shares = np.full(marginal.shape[0], 1 / marginal.shape[0])
    for _ in range(_MIXING_STEPS):
        moved = marginal @ shares
        before, shares = shares, (shares + moved / max(moved.sum(), 1e-300)) / 2
        if np.abs(shares - before).sum() < 1e-6:
            break
    return np.asarray(shares / shares.sum())


class Averaged:
    """An operator averaged over some axes: sum · operator · spread."""

    def __init__(self, operator: Operator, axes: Sequence[int], marginals: Sequence[Sparse]) -> None:
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(operator.shape))
        spreads = [Move.along(axis, _mix(marginals[axis])[:, None]) for axis in axes]
        self.spread = Product(shape, spreads)
        self.total = Product(operator.shape, [Move.total(axis, operator.shape[axis]) for axis in axes])
        summed = [term.summed(axes) for term in operator.terms]
        self.operator = Operator(shape, [Product(shape, [*spreads, *term.factors]) for term in summed])
        #: The entries met on the way when the average is assembled.
        self.cost = sum(term.entries for term in summed)


class CoarseCorrection(Method):
    """Solve exactly for the averaged part of a vector, and treat the rest as if U were zero."""

    exact = False

    def __init__(self, averaged: Averaged, solver_for: Callable[[Sparse], Method], names: str) -> None:
        self._averaged = averaged
        self._coarse = solver_for(averaged.operator.assemble())
        self.shifts_cheaply = self._coarse.shifts_cheaply or averaged.operator.size < _FEW_STATES
        self.description = f"the mean over {names} as coarse correction ({self._coarse.description})"

    def at(self, shift: float) -> Solve:
        coarse, spread, total = self._coarse.at(shift), self._averaged.spread, self._averaged.total

        def solve(b: Array, transposed: bool, tolerance: float) -> Array:
            down, up = (spread, total) if transposed else (total, spread)
            mean = down.apply(b.reshape(total.shapes[0]), transposed)
            slow = coarse(mean.ravel(), transposed, tolerance).reshape(mean.shape) - mean / shift
            return b / shift + up.apply(slow, transposed).ravel()

        return solve
