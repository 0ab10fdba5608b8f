"""LU factorisation of an assembled matrix, by SuperLU or by LAPACK.

Above the spectral radius σI − U is an M-matrix. Elimination then needs no pivoting, and without it
a solve only adds terms of one sign, so even the smallest entries of x are accurate.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import ConvergenceError, TooLargeError
from bigdemog.operators.columns import TINY, from_dense
from bigdemog.solvers.method import Method, Solve

# SuperLU's limits: it miscounts its memory above the first, and its panels overflow from the second.
_MOST_ENTRIES = 71_000_000
_ROWS_WITHOUT_PANELS = 10_000_000
_SMALL_CLASS = 200


def singular(shift: float) -> ConvergenceError:
    return ConvergenceError(f"the system is singular, or has no positive solution, at the shift {shift:.9g}.")


class SparseLU(Method):
    """SuperLU without pivoting, in block-triangular order if the blocks are small."""

    def __init__(self, matrix: Sparse) -> None:
        size = matrix.shape[0]
        if matrix.nnz + size > _MOST_ENTRIES:
            raise TooLargeError(
                f"sparse LU takes at most {_MOST_ENTRIES:,} entries, and this matrix has {matrix.nnz:,}. "
                'Use solver="auto" or "krylov".'
            )
        self._order: Array | slice = slice(None)
        self._ordering = "NATURAL"
        if size > _SMALL_CLASS:
            _, labels = connected_components(matrix.T, connection="strong")
            if np.bincount(labels).max() <= _SMALL_CLASS:
                self._order = np.argsort(labels, kind="stable")
                matrix = matrix[:, self._order][self._order, :]
            else:
                # Minimum degree fills least, but takes quadratic time on a full row or column.
                busiest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices).max())
                self._ordering = "COLAMD" if busiest > 10 * size**0.5 else "MMD_AT_PLUS_A"
                self.shifts_cheaply = False
        self._matrix = matrix
        self.description = f"sparse LU of {size:,} states"

    def at(self, shift: float) -> Solve:
        size = self._matrix.shape[0]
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

        def solve(b: Array, transposed: bool, tolerance: float) -> Array:
            x = np.empty(size)
            x[self._order] = factors.solve(b[self._order], "T" if transposed else "N")
            return x

        return solve


class DenseLU(Method):
    """LAPACK, for a block of a few thousand states at most that is mostly full."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix
        self.description = f"dense LU of {matrix.shape[0]:,} states"

    def at(self, shift: float) -> Solve:
        shifted = self._matrix.toarray(order="F")
        shifted *= -1
        shifted[np.diag_indices_from(shifted)] += shift
        factors, pivots, failed = lapack.dgetrf(shifted, overwrite_a=True)
        if failed:
            raise singular(shift)
        # SciPy renumbers the pivots in place while it solves, so two threads must not share them.
        return lambda b, transposed, _: lapack.dgetrs(factors, pivots.copy(), b, trans=int(transposed))[0]
