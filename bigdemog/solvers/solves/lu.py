"""LU factorisation of an assembled matrix, by SuperLU or by LAPACK.

Above the spectral radius σI − U is an M-matrix. Elimination then needs no pivoting, and without it
a solve only adds terms of one sign, so even the smallest entries of x are accurate.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError, TooLargeError
from bigdemog.operators.columns import TINY, from_dense
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, INDEXED, MULTIPLY, READ
from bigdemog.solvers.solves.method import Cost, Method, Solve

# SuperLU's limits: it miscounts its memory above the first, and its panels overflow from the second.
_MOST_ENTRIES = 71_000_000
_ROWS_WITHOUT_PANELS = 10_000_000
_SMALL_CLASS = 200


def singular(shift: float) -> ConvergenceError:
    return ConvergenceError(f"the system is singular, or has no positive solution, at the shift {shift:.9g}.")


class SparseLU(Method):
    """SuperLU without pivoting, in block-triangular order if the blocks are small."""

    def __init__(self, matrix: Sparse, width: float = 0.0) -> None:
        """`width` is how far the narrowest band of the matrix reaches from its diagonal, if that is known."""
        size = largest = matrix.shape[0]
        self._order: Array | slice = slice(None)
        self._ordering = "NATURAL"
        if size > _SMALL_CLASS:
            _, labels = connected_components(matrix.T, connection="strong")
            if (largest := int(np.bincount(labels).max())) <= _SMALL_CLASS:
                self._order = np.argsort(labels, kind="stable")
                matrix = matrix[:, self._order][self._order, :]
            else:
                # Minimum degree fills least, but takes quadratic time on a full row or column.
                busiest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices).max())
                self._ordering = "COLAMD" if busiest > 10 * size**0.5 else "MMD_AT_PLUS_A"
        self._matrix = matrix
        self.description = f"sparse LU of {size:,} states"
        self.cost = self.cost_of(size, matrix.nnz, largest, min(width, largest / 2))

    @staticmethod
    def cost_of(size: int, entries: float, largest: float, width: float) -> Cost:
        """For classes of up to `largest` states. A good order keeps the fill within a few squares of the width each."""
        fill, eliminations, classes = entries + 2 * size * width, size * width**2, size / largest
        if width > 4 * entries / size:
            fill = min(fill, 7 * entries + classes * 4 * width**2 * np.log2(width + 2))
            eliminations = min(eliminations, classes * 15 * width**3 + 100 * fill)
        if entries + size > _MOST_ENTRIES or 16 * fill > memory.available() / 2:
            return Cost(0.0, np.inf, np.inf)
        return Cost(
            0.0, 150 * CALL + 400 * size + 30 * fill + 0.35 * eliminations, 8 * CALL + 1.3 * INDEXED * fill + 30 * size
        )

    def _at(self, shift: float) -> Solve:
        size = self._matrix.shape[0]
        if self._matrix.nnz + size > _MOST_ENTRIES:
            raise TooLargeError(
                f"sparse LU takes at most {_MOST_ENTRIES:,} entries, and this matrix has {self._matrix.nnz:,}. "
                'Use solver="auto" or "krylov".'
            )
        panels = {"panel_size": 1, "relax": 1} if size >= _ROWS_WITHOUT_PANELS else {}
        if size <= TINY:
            shifted = from_dense(shift * np.eye(size) - self._matrix.toarray())
        else:
            shifted = shift * sp.eye_array(size, format="csc") - self._matrix
        try:
            factors = splu(
                shifted,
                permc_spec=self._ordering,
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
                **panels,
            )
        except RuntimeError:
            raise singular(shift) from None
        except MemoryError:
            raise TooLargeError(
                f'the sparse LU of {size:,} states ran out of memory. Use solver="krylov" or "amg".'
            ) from None

        def solve(b: Array, transposed: bool) -> Array:
            x = np.empty(b.shape)
            x[self._order] = factors.solve(b[self._order], "T" if transposed else "N")
            return x

        return solve


def _without_exchanges(matrix: Array) -> Array | None:
    """The factors in LAPACK's form; None if a pivot is not positive.

    An exchange of rows would cost the small entries of a solution their accuracy. So where LAPACK makes one, the
    matrix is factorised in two halves instead.
    """
    factors, pivots, _ = lapack.dgetrf(matrix)
    if (pivots == np.arange(len(pivots))).all():
        return factors if (factors.diagonal() > 0).all() else None
    half = len(matrix) // 2
    if (first := _without_exchanges(matrix[:half, :half])) is None:
        return None
    above = blas.dtrsm(1.0, first, matrix[:half, half:], lower=1, diag=1)
    below = blas.dtrsm(1.0, first, matrix[half:, :half], side=1)
    if (second := _without_exchanges(matrix[half:, half:] - below @ above)) is None:
        return None
    factors[:half, :half], factors[:half, half:] = first, above
    factors[half:, :half], factors[half:, half:] = below, second
    return np.asarray(factors)


class DenseLU(Method):
    """LAPACK, for a few thousand states at most."""

    def __init__(self, operator: Operator) -> None:
        self._operator, size = operator, operator.size
        self.description = f"dense LU of {size:,} states"
        setup = 20 * CALL + 0.6 * size * operator.work + 15 * size**2 if size > TINY else 0.0
        self.cost = Cost(
            setup,
            10 * CALL + size**2 * (25 + MULTIPLY * size / 2),
            4 * CALL + 2 * READ * size**2,
            0,
            4 * CALL + 1.5 * READ * size**2,
        )

    @cached
    def _negative(self) -> Array:
        return np.negative(self._operator.dense(), order="F")

    def solve_columns(self, shift: float, columns: Array) -> Array:
        return self.at(shift)(columns, False)

    def _at(self, shift: float) -> Solve:
        shifted = self._negative.copy(order="F")
        shifted[np.diag_indices_from(shifted)] += shift
        factors, pivots = _without_exchanges(shifted), np.arange(len(shifted), dtype=np.int32)
        if factors is None:
            raise singular(shift)
        # SciPy renumbers the pivots in place while it solves, so two threads must not share them.
        return lambda b, transposed: lapack.dgetrs(factors, pivots.copy(), b, trans=int(transposed))[0]
