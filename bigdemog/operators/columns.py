"""Matrices stored by columns: SciPy's sparse form, made without its overheads, and bands that need no row indices."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Shape, Sparse
from bigdemog.caching import cached

#: Up to this many states, dense arrays are the quickest way to do anything.
TINY = 60
_ROWS_AT_A_TIME = 2_000_000


def index_type(largest: float) -> type[np.signedinteger]:
    """32-bit indices where they fit."""
    return np.int32 if largest < 2**31 - 1 else np.int64


@lru_cache(1024)
def _template(kind: type, shape: Shape) -> Sparse:
    return kind(shape)


def _empty(kind: type, shape: Shape) -> Sparse:
    """For a small matrix, SciPy's constructor takes longer than all the arithmetic."""
    return copy.copy(_template(kind, shape)) if max(shape) <= 2000 else kind(shape)


def from_dense(array: Array) -> Sparse:
    """A dense matrix, stored by columns."""
    columns, rows = np.nonzero(array.T)
    return compressed(array[rows, columns], rows, np.searchsorted(columns, np.arange(array.shape[1] + 1)), array.shape)


def compressed(data: Array, rows: Array, starts: Array, shape: Shape) -> Sparse:
    """A matrix stored by columns, sharing the given arrays where it can."""
    kind = index_type(max(len(data), *shape))
    matrix = _empty(sp.csc_array, shape)
    # The constructor would copy a view of a larger array.
    matrix.data = data
    matrix.indices, matrix.indptr = rows.astype(kind, copy=False), starts.astype(kind, copy=False)
    return matrix


def without_zeros(matrix: Sparse) -> Sparse:
    """The matrix without its explicit zeros. It is copied if it has any, since it may share its arrays."""
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def by_rows(matrix: Sparse) -> Sparse:
    """The transpose, which shares the matrix's arrays."""
    transpose = _empty(sp.csr_array, matrix.shape[::-1])
    transpose.data, transpose.indices, transpose.indptr = matrix.data, matrix.indices, matrix.indptr
    return transpose


def compressed_like(matrix: Sparse) -> Sparse:
    """Any sparse matrix by columns, with 32-bit indices where they fit."""
    matrix = matrix.tocsc()
    return compressed(matrix.data, matrix.indices, matrix.indptr, matrix.shape)


def as_slice(index: Array) -> slice | Array:
    """A sorted index as a slice where it has no gaps, so that indexing gives a view."""
    if len(index) and index[-1] - index[0] + 1 == len(index):
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def rows_reached(matrix: Sparse, columns: Array) -> Array:
    """The sorted rows in which the given columns have entries."""
    part = as_slice(columns)
    if isinstance(part, slice):
        rows = matrix.indices[matrix.indptr[part.start] : matrix.indptr[part.stop]]
    else:
        rows = matrix[:, columns].indices
    reached = np.zeros(matrix.shape[0], bool)
    reached[rows] = True
    return np.flatnonzero(reached)


def submatrix(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    if max(matrix.shape) <= TINY:
        return from_dense(matrix.toarray()[rows][:, columns])
    row_part, column_part = as_slice(rows), as_slice(columns)
    if isinstance(column_part, slice):
        starts = matrix.indptr[column_part.start : column_part.stop + 1]
        entries = slice(starts[0], starts[-1])
        if isinstance(row_part, slice):
            found = matrix.indices[entries] - row_part.start
        else:
            places = np.full(matrix.shape[0], -1, matrix.indices.dtype)
            places[rows] = np.arange(len(rows))
            found = places[matrix.indices[entries]]
        if not len(found) or (found.min() >= 0 and found.max() < len(rows)):
            return compressed(matrix.data[entries], found, starts - starts[0], (len(rows), len(columns)))
    return matrix[:, column_part][row_part, :]


def starts_of(counts: Array) -> Array:
    """Where each column begins among the entries, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def extents(matrix: Sparse) -> tuple[Array, Array]:
    """The first row of each column, and the number of rows from there to its last. Both are 0 if it is empty."""
    first, counts = np.zeros((2, matrix.shape[1]), np.int64)
    filled = np.flatnonzero(matrix.indptr[1:] > matrix.indptr[:-1])
    if len(filled):
        rows, starts = matrix.indices[: matrix.indptr[-1]], matrix.indptr[filled]
        first[filled] = np.minimum.reduceat(rows, starts)
        counts[filled] = np.maximum.reduceat(rows, starts) + 1 - first[filled]
    return first, counts


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix whose column j holds data[starts[j] : starts[j + 1]] in consecutive rows from first[j]."""

    data: Array
    first: Array
    starts: Array
    shape: Shape

    @classmethod
    def of(cls, matrix: Sparse) -> Band:
        """A sparse matrix, with zeros in the gaps of its columns."""
        first, counts = extents(matrix)
        starts = starts_of(counts)
        if starts[-1] == matrix.nnz and matrix.has_sorted_indices:
            return cls(matrix.data, first, starts, matrix.shape)
        data = np.zeros(starts[-1])
        data[matrix.indices + np.repeat(starts[:-1] - first, np.diff(matrix.indptr))] = matrix.data
        return cls(data, first, starts, matrix.shape)

    @property
    def nnz(self) -> int:
        return int(self.starts[-1])

    @cached
    def counts(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    def places(self, origins: Array) -> Array:
        """For each entry, its column's origin plus the entry's place in the column."""
        kind = index_type(max(self.nnz, origins.max(initial=0) + self.shape[0]))
        places = np.repeat((origins - self.starts[:-1]).astype(kind), self.counts)
        for start in range(0, len(places), _ROWS_AT_A_TIME):
            part = places[start : start + _ROWS_AT_A_TIME]
            part += np.arange(start, start + len(part), dtype=kind)
        return places

    def blocks_of(self, columns: Array, block_shape: Shape) -> Band:
        """The diagonal blocks that these columns make up, along the diagonal of a new matrix."""
        (after, before), part = block_shape, as_slice(columns) if (np.diff(columns) > 0).all() else columns
        first = self.first[part] % after + np.arange(len(columns)) // before * after
        starts, shape = starts_of(self.counts[part]), (len(columns) // before * after, len(columns))
        if isinstance(part, slice):
            return Band(self.data[self.starts[part.start] : self.starts[part.stop]], first, starts, shape)
        entries = np.arange(starts[-1]) + np.repeat(self.starts[part] - starts[:-1], self.counts[part])
        return Band(self.data[entries], first, starts, shape)

    def column_sums(self) -> Array:
        sums, filled = np.zeros(self.shape[1]), self.counts > 0
        sums[filled] = np.add.reduceat(self.data, self.starts[:-1][filled]) if self.nnz else 0
        return sums

    def tocsc(self) -> Sparse:
        return without_zeros(compressed(self.data, self.places(self.first), self.starts, self.shape))
