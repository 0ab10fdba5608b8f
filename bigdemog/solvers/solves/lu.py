"""LU factorisation of an assembled matrix, by SuperLU or by LAPACK.

Above the spectral radius σI − U is an M-matrix. Elimination then needs no pivoting, and without it
a solve only adds terms of one sign, so even the smallest entries of x are accurate.
"""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError, TooLargeError
from bigdemog.operators.columns import TINY, from_dense
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, INDEXED, MULTIPLY, READ
from bigdemog.parallel import OnOwnThread
from bigdemog.solvers.solves.method import Cost, Method, Solve

# SuperLU's limits: it miscounts its memory above the first, and its panels overflow from the second.
_MOST_ENTRIES = 71_000_000
_ROWS_WITHOUT_PANELS = 10_000_000
_SMALL_CLASS = 200


# SuperLU grows its arrays in steps, and an eigenproblem holds more than one factorisation.
_BYTES_FOR_AN_ENTRY, _KEPT_APART_FROM = 50, 30_000


def _band_width(matrix: Sparse) -> float:
    place, entries = np.argsort(reverse_cuthill_mckee(sp.csr_array(matrix))), sp.coo_array(matrix)
    return float(np.quantile(np.abs(place[entries.row] - place[entries.col]), 0.99))


def singular(shift: float) -> ConvergenceError:
    return ConvergenceError(f"the system is singular, or has no positive solution, at the shift {shift:.9g}.")


def _fill(size: int, entries: float, largest: float, width: float) -> tuple[float, float]:
    """The entries of the factors and the work of finding them, for classes of up to `largest` states.

    A good order keeps the fill within a few squares of the width each.
    """
    fill, eliminations, classes = entries + 2 * size * width, size * width**2, size / largest
    if width > 4 * entries / size:
        fill = min(fill, 7 * entries + classes * 4 * width**2 * np.log2(width + 2))
        eliminations = min(eliminations, classes * 15 * width**3 + 100 * fill)
    return fill, eliminations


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
        self._largest, self._width = largest, width

    @staticmethod
    def cost_of(size: int, entries: float, largest: float, width: float) -> Cost:
        fill, eliminations = _fill(size, entries, largest, width)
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
        if _BYTES_FOR_AN_ENTRY * size * min(self._largest, 3000) > memory.available():
            width = self._width or _band_width(self._matrix)
            needed = (
                _BYTES_FOR_AN_ENTRY * _fill(size, self._matrix.nnz, self._largest, min(width, self._largest / 2))[0]
            )
            memory.require(needed, f"the sparse LU of {size:,} states", 'Use solver="auto" or "krylov".')
        panels = {"panel_size": 1, "relax": 1} if size >= _ROWS_WITHOUT_PANELS else {}
        if size <= TINY:
            shifted = from_dense(shift * np.eye(size) - self._matrix.toarray())
        else:
            shifted = shift * sp.eye_array(size, format="csc") - self._matrix
        try:
            factorise = partial(
                splu,
                shifted,
                permc_spec=self._ordering,
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
                **panels,
            )
            factors = OnOwnThread(factorise) if shifted.nnz >= _KEPT_APART_FROM else SimpleNamespace(value=factorise())
        except RuntimeError:
            raise singular(shift) from None
        except MemoryError:
            raise TooLargeError(
                f'the sparse LU of {size:,} states ran out of memory. Use solver="krylov" or "amg".'
            ) from None

        order = self._order

        def solve(b: Array, transposed: bool) -> Array:
            x = np.empty(b.shape)
            x[order] = factors.value.solve(b[order], "T" if transposed else "N")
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
