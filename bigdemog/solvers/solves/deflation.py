"""Solves with the singular λI − U − F, away from its null space. They give the derivatives of w and v."""

from __future__ import annotations

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.operators.operator import Operator
from bigdemog.solvers.solves.resolvent import Resolvent


class GroupInverse:
    """The group inverse of λI − A, for a simple root λ with vectors w and v.

    Emptying one column of the dominant class lowers the spectral radius, which makes the system regular and
    leaves a solution of any consistent right-hand side a solution. If the column can be one of F, the
    resolvent of U serves unchanged.
    """

    def __init__(self, resolvent: Resolvent, F: Operator, value: float, w: Array, v: Array) -> None:
        self._resolvent, self._F, self._value, self._w, self._v = resolvent, F, value, w, v

    @cached
    def _regular(self) -> Resolvent:
        kept, births = np.ones(len(self._w)), self._w * self._F.apply(self._v, transposed=True)
        if births.sum() > 1e-6 * self._value * (self._v @ self._w):
            kept[births.argmax()] = 0
            return self._resolvent.plus(self._F.leaving(kept))
        kept[(self._w * self._v).argmax()] = 0
        return self._resolvent.leaving(kept).plus(self._F.leaving(kept))

    def __call__(self, b: Array, transposed: bool) -> Array:
        null, weights = (self._v, self._w) if transposed else (self._w, self._v)
        weights = weights / (weights @ null)
        x = self._regular.solve(b - null * (weights @ b), self._value, transposed)
        return np.asarray(x - null * (weights @ x))
