"""The two factors that every operator is made of: a scaling, and a move along some axes.

A factor acts on an array with one dimension per axis. It stores only the axes that it moves
(`axes`) or depends on (`given`), and is repeated over the rest by broadcasting.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import cache, cached_property, lru_cache, partial
from math import prod
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Shape, Sparse, frozen
from bigdemog.operators import loops

#: Up to this many states, dense arrays are the quickest way to do anything.
TINY = 60
# Blocks are also kept dense, for BLAS, when they are this full and this few.
_DENSE_FILL = 0.2
_DENSE_ENTRIES = 4_000_000
# Below this many multiplications a product is not worth loading the compiler for.
_COMPILE_FROM = 25_000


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


class Scale:
    """Multiply by an array that has one dimension per axis, of length 1 where it is constant."""

    axes: tuple[int, ...] = ()

    def __init__(self, values: Array) -> None:
        self.values = values
        self.given = tuple(axis for axis, size in enumerate(values.shape) if size > 1)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @cached_property
    def spread(self) -> float:
        """The mean number of entries in a column."""
        return float(np.count_nonzero(self.values) / self.values.size)

    def result_shape(self, shape: Shape) -> Shape:
        return shape

    def apply(self, x: Array, transposed: bool = False) -> Array:
        scaled: Array = x * self.values
        return scaled

    def take(self, axis: int, index: Array) -> Scale:
        """The factor on the part of `axis` that `index` lists."""
        if axis not in self.given:
            return self
        return Scale(self.values[(slice(None),) * axis + (as_slice(index),)])

    def as_move(self) -> Move:
        """The same factor as a move with blocks of one entry."""
        flat = self.values.ravel()
        rows = np.flatnonzero(flat)
        starts = np.concatenate([[0], np.cumsum(flat != 0)])
        given = {axis: self.values.shape[axis] for axis in self.given}
        return Move(compressed(flat[rows], rows, starts, (flat.size, flat.size)), {}, given)


class Move:
    """Multiply along some axes by a matrix that may differ with the values of others.

    Parameters
    ----------
    matrix
        Block diagonal, stored by columns, without explicit zeros: one block for each
        combination of the given axes, the last fastest. Column = from.
    axes
        For each axis moved, its lengths (after, before). Several axes make a joint move.
    given
        The length of each axis that the blocks depend on.
    """

    def __init__(
        self, matrix: Sparse, axes: Mapping[int, tuple[int, int]], given: Mapping[int, int] | None = None
    ) -> None:
        given = given or {}
        self.matrix = matrix
        self.lengths, self.given_lengths = dict(axes), dict(given)
        self.axes, self.given = tuple(axes), tuple(given)
        self.involved = self.given + self.axes
        self.row_shape = (*given.values(), *(after for after, _ in axes.values()))
        self.column_shape = (*given.values(), *(before for _, before in axes.values()))
        self.blocks = prod(given.values())
        self._loops: dict[tuple[Shape, bool], Callable[[Array], Array]] = {}
        self._adjacent = bool(axes) and self.involved == tuple(range(self.involved[0], self.involved[-1] + 1))
        #: The mean number of entries in a column.
        self.spread = float(matrix.indptr[-1] / matrix.shape[1])
        self.block_shape = (matrix.shape[0] // self.blocks, matrix.shape[1] // self.blocks)

    @classmethod
    def along(cls, axis: int, matrix: Array | Sparse) -> Move:
        """The same matrix for every value of the other axes."""
        stored = (
            from_dense(matrix.astype(float)) if isinstance(matrix, np.ndarray) else sp.csc_array(matrix, dtype=float)
        )
        return cls(stored, {axis: matrix.shape})

    @classmethod
    def total(cls, axis: int, length: int) -> Move:
        """Sum over an axis. A move that forgets where it came from starts with this."""
        ones = compressed(np.ones(length), np.zeros(length, np.int32), np.arange(length + 1), (1, length))
        return cls(ones, {axis: (1, length)})

    @property
    def nbytes(self) -> int:
        return int(self.matrix.data.nbytes + self.matrix.indices.nbytes + self.matrix.indptr.nbytes)

    def result_shape(self, shape: Shape) -> Shape:
        return tuple(self.lengths[axis][0] if axis in self.lengths else n for axis, n in enumerate(shape))

    def as_move(self) -> Move:
        return self

    @cached_property
    def _dense(self) -> Array | None:
        size = self.blocks * prod(self.block_shape)
        if size > _DENSE_ENTRIES or (size > 1024 and self.matrix.nnz < _DENSE_FILL * size):
            return None
        dense = np.zeros((self.matrix.shape[0], self.block_shape[1]))
        columns = np.arange(self.matrix.shape[1]) % self.block_shape[1]
        dense[self.matrix.indices, np.repeat(columns, np.diff(self.matrix.indptr))] = self.matrix.data
        return dense.reshape(self.blocks, *self.block_shape)

    @cached_property
    def _transposed(self) -> Sparse:
        matrix = _empty(sp.csr_array, self.matrix.shape[::-1])
        matrix.data, matrix.indices, matrix.indptr = self.matrix.data, self.matrix.indices, self.matrix.indptr
        return matrix

    def _order(self, ndim: int) -> tuple[int, ...]:
        return _orders(self.involved, ndim)[0]

    def unfold(self, x: Array) -> Array:
        """`x` as a matrix whose columns are the vectors that this move multiplies."""
        front = x.transpose(self._order(x.ndim))
        return front.reshape(prod(front.shape[: len(self.involved)]), -1)

    @cached_property
    def _first_rows(self) -> Array | None:
        """The first row of each column, if all columns are long runs of consecutive rows."""
        rows, starts = self.matrix.indices, self.matrix.indptr
        if self.spread < 8 or not loops.is_banded(rows, starts):
            return None
        return np.asarray(rows[np.minimum(starts[:-1], len(rows) - 1)])

    @cached_property
    def _diagonals(self) -> tuple[Array, Array] | None:
        """The matrix by diagonals, if it is square and a few well-filled ones hold it."""
        matrix = self.matrix
        if self.spread >= 8 or matrix.shape[0] != matrix.shape[1]:
            return None
        columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
        offsets, which = np.unique(columns - matrix.indices, return_inverse=True)
        if len(offsets) > 2 * self.spread:
            return None
        data = np.zeros((len(offsets), matrix.shape[1]))
        data[which, columns] = matrix.data
        return data, offsets

    def _loop(self, shape: Shape, transposed: bool) -> Callable[[Array], Array]:
        """The compiled product for arrays of one shape. An age sweep makes thousands, so it is set up once."""
        matrix, before, after = self.matrix, shape[: self.involved[0]], shape[self.involved[-1] + 1 :]
        result = before + (self.column_shape if transposed else self.row_shape) + after
        flat: Shape = (prod(before), -1)
        if prod(after) == 1 and self._first_rows is not None:
            loop = partial(loops.band_product, matrix.data, self._first_rows, matrix.indptr)
        elif prod(after) == 1 and flat[0] > 1 and self._diagonals is not None:
            loop = partial(loops.diagonal_product, *self._diagonals)
        else:
            loop, flat = partial(loops.sparse_product, matrix.data, matrix.indices, matrix.indptr), (*flat, prod(after))

        def product(x: Array) -> Array:
            y = np.zeros(result)
            # Always read-only, so that each loop is compiled for one signature.
            loop(frozen(np.ascontiguousarray(x, float).reshape(flat)), y.reshape(flat), transposed)
            return y

        return product

    def apply(self, x: Array, transposed: bool = False) -> Array:
        dense = self._dense
        if self._adjacent and dense is None and self.spread * x.size >= _COMPILE_FROM:
            if (key := (x.shape, transposed)) not in self._loops:
                self._loops[key] = self._loop(*key)
            return self._loops[key](x)
        if self._adjacent and dense is not None and self.blocks == 1 and dense.shape[1 if transposed else 2] > 1:
            before, after = x.shape[: self.involved[0]], x.shape[self.involved[-1] + 1 :]
            block, inner = dense[0].T if transposed else dense[0], prod(after)
            y = x.reshape(-1, block.shape[1]) @ block.T if inner == 1 else block @ x.reshape(-1, block.shape[1], inner)
            return np.asarray(y.reshape(before + (self.column_shape if transposed else self.row_shape) + after))
        order, back = _orders(self.involved, x.ndim)
        x = x.transpose(order)
        if dense is not None:
            dense = dense.transpose(0, 2, 1) if transposed else dense
            stacked = x.reshape(self.blocks, dense.shape[2], -1)
            y = dense * stacked if dense.shape[2] == 1 else dense @ stacked
        else:
            matrix = self._transposed if transposed else self.matrix
            columns = x.reshape(matrix.shape[1], -1)
            y = matrix @ (columns[:, 0] if columns.shape[1] == 1 else columns)
        front = self.column_shape if transposed else self.row_shape
        folded: Array = y.reshape(front + x.shape[len(front) :]).transpose(back)
        return folded

    def on_columns(self, values: Array, ndim: int) -> Array:
        """One value per column of the matrix, as an array that broadcasts over the axes."""
        padded = values.reshape(self.column_shape + (1,) * (ndim - len(self.involved)))
        return padded.transpose(_orders(self.involved, ndim)[1])

    def column_sums(self, ndim: int) -> Scale:
        return Scale(self.on_columns(self._transposed @ np.ones(self.matrix.shape[0]), ndim))

    def _positions(self, shape: Shape, axis: int) -> Array:
        """The index along `axis` of each row or column."""
        place = self.involved.index(axis)
        positions: Array = np.arange(prod(shape)) // prod(shape[place + 1 :]) % shape[place]
        return positions.astype(index_type(len(positions)))

    def marginal(self, axis: int) -> Sparse:
        """The mean matrix of the move along one of its axes."""
        if len(self.involved) == 1:
            return self.matrix
        (after, before), columns = self.lengths[axis], self.matrix.shape[1]
        rows = self._positions(self.row_shape, axis)[self.matrix.indices]
        folded = compressed(self.matrix.data, rows, self.matrix.indptr, (after, columns))
        weights = np.full(columns, before / columns)
        mean = sp.csr_array((weights, self._positions(self.column_shape, axis), np.arange(columns + 1)))
        return folded @ compressed_like(mean)

    def weights(self, axis: int, target: int, source: int, ndim: int) -> Scale | None:
        """The entries from one index to one other along the only axis moved, or None if all are zero."""
        assert self.axes == (axis,)
        if self.blocks > 1:
            part = self.between(axis, np.array([target]), np.array([source]))
            return part.column_sums(ndim) if part.matrix.nnz else None
        column = slice(*self.matrix.indptr[source : source + 2])
        found = self.matrix.data[column][self.matrix.indices[column] == target]
        return Scale(found.sum().reshape((1,) * ndim)) if len(found) else None

    def _select(self, shape: Shape, axis: int, index: Array) -> Array:
        if len(shape) == 1:
            return index
        grid = [index if each == axis else np.arange(n) for each, n in zip(self.involved, shape, strict=True)]
        return np.asarray(np.ravel_multi_index(np.ix_(*grid), shape)).ravel()

    def take(self, axis: int, index: Array) -> Move:
        """The factor on the part of `axis` that `index` lists, for an axis that it does not move."""
        if axis not in self.given:
            return self
        rows = self._select(self.row_shape, axis, index)
        matrix = submatrix(self.matrix, rows, self._select(self.column_shape, axis, index))
        given = self.given_lengths | {axis: len(index)}
        return Move(matrix, self.lengths, {each: n for each, n in given.items() if each != axis or n > 1})

    def between(self, axis: int, targets: Array, sources: Array) -> Move:
        """The part of the move that leads from `sources` to `targets` along one of its axes."""
        rows = self._select(self.row_shape, axis, targets)
        matrix = submatrix(self.matrix, rows, self._select(self.column_shape, axis, sources))
        return Move(matrix, self.lengths | {axis: (len(targets), len(sources))}, self.given_lengths)


Factor: TypeAlias = Scale | Move


@cache
def _orders(involved: tuple[int, ...], ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The order of dimensions that puts `involved` first, and the order that undoes it."""
    order = involved + tuple(axis for axis in range(ndim) if axis not in involved)
    return order, tuple(map(order.index, range(ndim)))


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
