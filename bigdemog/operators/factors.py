"""The two factors that every operator is made of: a scaling, and a move along some axes.

A factor acts on an array with one dimension per axis. It stores only the axes that it moves
(`axes`) or depends on (`given`), and is repeated over the rest by broadcasting.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.arrays import Array, Shape, Sparse
from bigdemog.caching import cached
from bigdemog.operators import layouts
from bigdemog.operators.band_products import multiplied
from bigdemog.operators.columns import (
    Band,
    as_slice,
    by_rows,
    compressed,
    compressed_like,
    extents,
    from_dense,
    index_type,
    starts_of,
    submatrix,
    without_zeros,
)
from bigdemog.operators.work import CALL, STREAM


class Scale:
    """Multiply by an array that has one dimension per axis, of length 1 where it is constant."""

    axes: tuple[int, ...] = ()

    def __init__(self, values: Array) -> None:
        self.values = values
        self.given = tuple(axis for axis, size in enumerate(values.shape) if size > 1)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @cached
    def spread(self) -> float:
        """The mean number of entries in a column."""
        return float(np.count_nonzero(self.values) / self.values.size)

    def result_shape(self, shape: Shape, transposed: bool = False) -> Shape:
        return shape

    def product(self, shape: Shape, transposed: bool) -> Callable[[Array], Array]:
        """The function that multiplies arrays of this shape, which may have further dimensions."""
        return partial(np.multiply, self._padded(len(shape)))

    def _padded(self, ndim: int) -> Array:
        return self.values if ndim == self.values.ndim else self.values[(..., *(None,) * (ndim - self.values.ndim))]

    def work(self, shape: Shape) -> float:
        return CALL + 2 * STREAM * prod(shape)

    def apply(self, x: Array, transposed: bool = False) -> Array:
        scaled: Array = x * self._padded(x.ndim)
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
        Block diagonal, as a `Band` or stored by columns without explicit zeros: one block for each
        combination of the given axes, the last fastest. Column = from.
    axes
        For each axis moved, its lengths (after, before). Several axes make a joint move.
    given
        The length of each axis that the blocks depend on.
    """

    def __init__(
        self, matrix: Sparse | Band, axes: Mapping[int, tuple[int, int]], given: Mapping[int, int] | None = None
    ) -> None:
        self.stored = matrix
        self._arrange(axes, given or {}, matrix.nnz)

    def _arrange(self, axes: Mapping[int, tuple[int, int]], given: Mapping[int, int], entries: int) -> None:
        self.lengths, self.given_lengths = dict(axes), dict(given)
        self.axes, self.given = tuple(axes), tuple(given)
        self.involved = self.given + self.axes
        self.row_shape = (*given.values(), *(after for after, _ in axes.values()))
        self.column_shape = (*given.values(), *(before for _, before in axes.values()))
        self.blocks = prod(given.values())
        self.block_shape = (prod(self.row_shape) // self.blocks, prod(self.column_shape) // self.blocks)
        #: The number of entries, and their mean number in a column.
        self.entries, self.spread = entries, entries / prod(self.column_shape)
        self._layouts: dict[Shape, layouts.Layout] = {}
        self._products: dict[tuple[Shape, bool], Callable[[Array], Array]] = {}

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
        ones = Band(np.ones(length), np.zeros(length, np.int64), np.arange(length + 1), (1, length))
        return cls(ones, {axis: (1, length)})

    @property
    def nbytes(self) -> int:
        return (8 if isinstance(self.stored, Band) else 12) * self.entries + 16 * self.stored.shape[1]

    @cached
    def matrix(self) -> Sparse:
        """The blocks in SciPy's form."""
        return self.stored.tocsc() if isinstance(self.stored, Band) else self.stored

    @cached
    def band(self) -> Band:
        return self.stored if isinstance(self.stored, Band) else Band.of(self.stored)

    @cached
    def extents(self) -> tuple[Array, Array]:
        """The first row of each column within its block, and the rows from there to its last, by block and column."""
        first, counts = (self.band.first, self.band.counts) if isinstance(self.stored, Band) else extents(self.stored)
        return (first % self.block_shape[0]).reshape(self.blocks, -1), counts.reshape(self.blocks, -1)

    @property
    def envelope(self) -> tuple[Array, Array]:
        """For each column of a block, the first row that any block reaches, and the row after the last."""
        first, counts = self.extents
        low = np.where(counts > 0, first, self.block_shape[0]).min(axis=0)
        return low, np.where(counts > 0, first + counts, 0).max(axis=0)

    @property
    def is_band(self) -> bool:
        """Whether it is held as a band."""
        return isinstance(self.stored, Band)

    @cached
    def longest(self) -> int:
        """The most entries in a column."""
        return int((self.band.counts if isinstance(self.stored, Band) else np.diff(self.stored.indptr)).max())

    @cached
    def dense(self) -> Array:
        """The blocks, with the dimensions block, to, from."""
        (after, before), stored = self.block_shape, self.stored
        origins = np.arange(stored.shape[1]) * after
        if isinstance(stored, Band) and self.spread == after:
            by_columns = stored.data
        elif not isinstance(stored, Band) and self.blocks == 1:
            by_columns = stored.toarray(order="F").T
        else:
            by_columns = np.zeros(stored.shape[1] * after)
            if isinstance(stored, Band):
                by_columns[stored.places(origins + stored.first % after)] = stored.data
            else:
                by_columns[np.repeat(origins, np.diff(stored.indptr)) + stored.indices % after] = stored.data
        return by_columns.reshape(self.blocks, before, after).transpose(0, 2, 1)

    def result_shape(self, shape: Shape, transposed: bool = False) -> Shape:
        result = list(shape)
        for axis, lengths in self.lengths.items():
            result[axis] = lengths[transposed]
        return tuple(result)

    def as_move(self) -> Move:
        return self

    def _layout(self, shape: Shape) -> layouts.Layout:
        if shape not in self._layouts:
            self._layouts[shape] = layouts.cheapest(self, shape)
        return self._layouts[shape]

    def work(self, shape: Shape) -> float:
        """The work of one product with an array of this shape."""
        return self._layout(shape).work

    def product(self, shape: Shape, transposed: bool) -> Callable[[Array], Array]:
        """The function that multiplies arrays of this shape."""
        if (key := (shape, transposed)) not in self._products:
            self._products[key] = self._layout(self.result_shape(shape, True)).product(self, shape, transposed)
        return self._products[key]

    def apply(self, x: Array, transposed: bool = False) -> Array:
        return self.product(x.shape, transposed)(x)

    def on_columns(self, values: Array, ndim: int) -> Array:
        """One value per column of the matrix, as an array that broadcasts over the axes."""
        padded = values.reshape(self.column_shape + (1,) * (ndim - len(self.involved)))
        return padded.transpose(layouts.orders(self.involved, ndim)[1])

    def scaled(self, scale: Scale) -> Move:
        """The move after a scaling that varies only along its own axes."""
        values, stored = scale.values.transpose(layouts.orders(self.involved, scale.values.ndim)[0]), self.stored
        factors = np.broadcast_to(values.reshape(values.shape[: len(self.involved)]), self.column_shape).ravel()
        if isinstance(stored, Band):
            counts = stored.counts * (factors != 0)
            data = stored.data if factors.all() else stored.data[np.repeat(factors != 0, stored.counts)]
            matrix = Band(data * np.repeat(factors, counts), stored.first, starts_of(counts), stored.shape)
        else:
            data = stored.data * np.repeat(factors, np.diff(stored.indptr))
            matrix = without_zeros(compressed(data, stored.indices, stored.indptr, stored.shape))
        return Move(matrix, self.lengths, self.given_lengths)

    def column_sums(self, ndim: int) -> Scale:
        stored = self.stored
        sums = stored.column_sums() if isinstance(stored, Band) else by_rows(stored) @ np.ones(stored.shape[0])
        return Scale(self.on_columns(sums, ndim))

    def _positions(self, shape: Shape, axis: int) -> Array:
        """The index along `axis` of each row or column."""
        place = self.involved.index(axis)
        positions: Array = np.arange(prod(shape)) // prod(shape[place + 1 :]) % shape[place]
        return positions.astype(index_type(len(positions)))

    def marginal(self, axis: int) -> Sparse:
        """A typical matrix of the move along one of its axes, with an entry wherever any block has one."""
        if len(self.involved) == 1:
            return self.matrix
        if isinstance(self.stored, Band) and len(self.axes) == 1 and self.spread > 4:
            (after, before), (low, high) = self.block_shape, self.envelope
            starts = starts_of(np.maximum(high - low, 0))
            envelope = Band(np.full(starts[-1], 1e-30), low, starts, (after, before))
            middle = self.stored.blocks_of(self.blocks // 2 * before + np.arange(before), self.block_shape)
            envelope.data[middle.places(starts[:-1] + middle.first - low)] += middle.data
            return envelope.tocsc()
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
        columns, given = self._select(self.column_shape, axis, index), self.given_lengths | {axis: len(index)}
        if isinstance(self.stored, Band):
            matrix = self.stored.blocks_of(columns, self.block_shape)
        else:
            matrix = submatrix(self.matrix, self._select(self.row_shape, axis, index), columns)
        return Move(matrix, self.lengths, {each: n for each, n in given.items() if each != axis or n > 1})

    def between(self, axis: int, targets: Array, sources: Array) -> Move:
        """The part of the move that leads from `sources` to `targets` along one of its axes."""
        rows = self._select(self.row_shape, axis, targets)
        matrix = submatrix(self.matrix, rows, self._select(self.column_shape, axis, sources))
        return Move(matrix, self.lengths | {axis: (len(targets), len(sources))}, self.given_lengths)


class SmoothMove(Move):
    """A move along a fine mesh that is applied in two `parts`: onto a coarse grid, and from there onto the mesh.

    They differ from the density that they stand for by at most the share `error` of each column. Their product has
    about `entries` entries, and is written out only if it is asked for.
    """

    def __init__(self, parts: tuple[Move, Move], entries: int, error: float) -> None:
        self.parts, self.error = parts, error
        (axis,) = parts[0].axes
        lengths = parts[1].block_shape[0], parts[0].block_shape[1]
        self._arrange({axis: lengths}, parts[0].given_lengths, entries)

    @cached
    def stored(self) -> Band:
        memory.require(16.0 * self.entries, f"a band of {self.entries:,} entries", "Use fewer cells.")
        (first, second), blocks = self.parts, np.arange(self.blocks)
        return multiplied(first, blocks, np.ones((self.blocks, first.block_shape[0])), second, 0 * blocks)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    @property
    def is_band(self) -> bool:
        return True

    def work(self, shape: Shape) -> float:
        return self.parts[0].work(shape) + self.parts[1].work(self.parts[0].result_shape(shape))

    def apply(self, x: Array, transposed: bool = False) -> Array:
        for part in reversed(self.parts) if transposed else self.parts:
            x = part.apply(x, transposed)
        return x

    def column_sums(self, ndim: int) -> Scale:
        # Each column of the second part sums to 1.
        return self.parts[0].column_sums(ndim)

    def take(self, axis: int, index: Array) -> Move:
        if axis not in self.given:
            return self
        parts, entries = (self.parts[0].take(axis, index), self.parts[1]), self.entries // self.given_lengths[axis]
        return SmoothMove(parts, entries * len(index), self.error)


Factor: TypeAlias = Scale | Move


def with_dimensions(factor: Factor, ndim: int) -> Factor:
    """The factor for arrays that have further dimensions."""
    return Scale(factor._padded(ndim)) if isinstance(factor, Scale) and factor.values.ndim < ndim else factor
