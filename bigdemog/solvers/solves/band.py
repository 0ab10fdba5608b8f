"""LU within the envelope of a banded matrix, without pivoting and without index arrays.

Column j of the factors is the run of rows first[j] … last[j]. Elimination fills nothing outside
those runs, so a band whose width varies costs only its own area.
"""

from __future__ import annotations

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.compiled import compiled
from bigdemog.operators import work
from bigdemog.operators.columns import extents
from bigdemog.operators.work import CALL, INDEXED, READ
from bigdemog.solvers.solves.lu import singular
from bigdemog.solvers.solves.method import Cost, Method, Solve

# Starting on a run of entries costs as much as this many entries do.
_ROW = 25


class BandLU(Method):
    """Envelope LU of a matrix, with its states taken in `order` if one is given."""

    def __init__(self, matrix: Sparse, order: Array | None = None) -> None:
        size = matrix.shape[0]
        self._order = slice(None) if order is None else order
        self._matrix = matrix = matrix if order is None else matrix[:, order][order, :]
        (first, counts), diagonal = extents(matrix), np.arange(size)
        last = np.maximum(diagonal, first + counts - 1)
        self._first = first = np.where(counts > 0, np.minimum(diagonal, first), diagonal)
        self._last = np.maximum.accumulate(last)
        self._starts = np.concatenate([[0], np.cumsum(self._last - first + 1)])
        #: The entries that the factors hold.
        self.area = int(self._starts[-1])
        self.description = f"band LU of {size:,} states, {self.area / size:.0f} wide"
        below = np.concatenate([[0], np.cumsum(self._last - diagonal + _ROW)])
        self.cost = self.cost_of(size, self.area, float((below[:-1] - below[first]).sum()))

    @property
    def is_worth_compiling(self) -> bool:
        return self.area >= work.COMPILE_FROM

    @staticmethod
    def cost_of(size: int, area: float, eliminations: float) -> Cost:
        if 8 * area > memory.available() / 2:
            return Cost(0.0, np.inf, np.inf)
        solve = 4 * CALL + READ * (2 * area * (1 if area < work.CACHE else work.BEYOND_CACHE) + 4 * _ROW * size)
        return Cost(0.0, solve + 2 * INDEXED * area + 1.3 * READ * eliminations, solve)

    def _at(self, shift: float) -> Solve:
        memory.require(8.0 * self.area, f"a {self.description},", 'Use solver="auto" or "krylov".')
        matrix, order, envelope = self._matrix, self._order, (self._first, self._last, self._starts)
        factors = np.zeros(self.area)
        if not _factorise(factors, *envelope, matrix.data, matrix.indices, matrix.indptr, shift):
            raise singular(shift)

        def solve(b: Array, transposed: bool) -> Array:
            ordered, x = np.array(b[order], float), np.empty(len(b))
            (_solve_transposed if transposed else _solve)(factors, *envelope, ordered)
            x[order] = ordered
            return x

        return solve


@compiled
def _factorise(
    lu: Array, first: Array, last: Array, starts: Array, data: Array, rows: Array, ends: Array, shift: float
) -> bool:
    """False if a pivot is not positive, which shows that the shift is not above the spectral radius."""
    for j in range(len(first)):
        top = starts[j] - first[j]
        for entry in range(ends[j], ends[j + 1]):
            lu[top + rows[entry]] -= data[entry]
        lu[top + j] += shift
        for k in range(first[j], j):
            weight = lu[top + k]
            target = lu[top + k + 1 : top + last[k] + 1]
            source = lu[starts[k] - first[k] + k + 1 : starts[k + 1]]
            for i in range(len(source)):
                target[i] -= weight * source[i]
        if not lu[top + j] > 0:
            return False
        below, inverse = lu[top + j + 1 : starts[j + 1]], 1 / lu[top + j]
        for i in range(len(below)):
            below[i] *= inverse
    return True


@compiled
def _solve(lu: Array, first: Array, last: Array, starts: Array, x: Array) -> None:
    for j in range(len(x)):
        weight, target = x[j], x[j + 1 : last[j] + 1]
        source = lu[starts[j] - first[j] + j + 1 : starts[j + 1]]
        for i in range(len(source)):
            target[i] -= weight * source[i]
    for j in range(len(x) - 1, -1, -1):
        diagonal = starts[j] - first[j] + j
        x[j] /= lu[diagonal]
        weight, target, source = x[j], x[first[j] : j], lu[starts[j] : diagonal]
        for i in range(len(source)):
            target[i] -= weight * source[i]


@compiled
def _solve_transposed(lu: Array, first: Array, last: Array, starts: Array, x: Array) -> None:
    for j in range(len(x)):
        diagonal = starts[j] - first[j] + j
        total, known, source = 0.0, x[first[j] : j], lu[starts[j] : diagonal]
        for i in range(len(source)):
            total += source[i] * known[i]
        x[j] = (x[j] - total) / lu[diagonal]
    for j in range(len(x) - 1, -1, -1):
        total, known = 0.0, x[j + 1 : last[j] + 1]
        source = lu[starts[j] - first[j] + j + 1 : starts[j + 1]]
        for i in range(len(source)):
            total += source[i] * known[i]
        x[j] -= total
