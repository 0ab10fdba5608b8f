"""Write out chosen columns of a product as one sparse matrix."""

from __future__ import annotations

from math import prod

import numpy as np

from bigdemog.arrays import Array, Shape, Sparse
from bigdemog.operators.columns import compressed, index_type, without_zeros
from bigdemog.operators.factors import Move, Scale
from bigdemog.operators.product import Product


def strides(shape: Shape) -> list[int]:
    """How far the flat index moves for one step along each axis."""
    return [prod(shape[axis + 1 :]) for axis in range(len(shape))]


def layout(move: Move, shape: Shape) -> tuple[list[int], list[int], Array]:
    """Where a move's matrix sits among the flat indices of the arrays that it acts on.

    The state with index i along the axes uses column Σ i · `to_column` of the matrix, and
    the entry in row r of that column leads to the flat index Σ i · `to_base` + `offsets[r]`.
    """
    after = move.result_shape(shape)
    to_column, to_base = [0] * len(shape), strides(after)
    offsets = np.zeros(1, index_type(prod(after)))
    for axis, stride, rows in zip(move.involved, strides(move.column_shape), move.row_shape, strict=True):
        offsets = (offsets[:, None] + np.arange(rows, dtype=offsets.dtype) * to_base[axis]).ravel()
        to_column[axis], to_base[axis] = stride, 0
    return to_column, to_base, offsets


def move_columns(move: Move, shape: Shape, states: Array) -> Sparse:
    """The columns of a move for a sorted list of states."""
    if len(states) == prod(shape) == move.matrix.shape[1] and _in_order(move, shape):
        return move.matrix
    to_column, to_base, offsets = layout(move, shape)
    index = np.array(np.unravel_index(states, shape))
    part = move.matrix[:, to_column @ index]
    rows = offsets[part.indices] + np.repeat((to_base @ index).astype(offsets.dtype), np.diff(part.indptr))
    return compressed(part.data, rows, part.indptr, (prod(move.result_shape(shape)), len(states)))


def _in_order(move: Move, shape: Shape) -> bool:
    after = move.result_shape(shape)
    long = [axis for axis in move.involved if shape[axis] > 1 or after[axis] > 1]
    return long == sorted(long)


def columns(product: Product, states: Array) -> Sparse:
    """The columns of `product` for a sorted list of states. It may share arrays with a factor."""
    count = len(states)
    result = compressed(np.ones(count), states, np.arange(count + 1), (prod(product.shapes[0]), count))
    moved = False
    for factor, shape in product.steps():
        if isinstance(factor, Scale):
            values = np.broadcast_to(factor.values, shape).ravel()
            result = compressed(result.data * values[result.indices], result.indices, result.indptr, result.shape)
        elif not moved:
            part = move_columns(factor, shape, states)
            data = np.repeat(result.data, np.diff(part.indptr))
            data *= part.data
            result, moved = compressed(data, part.indices, part.indptr, part.shape), True
        else:
            used = np.zeros(result.shape[0], bool)
            used[result.indices] = True
            rows = (np.cumsum(used, dtype=result.indices.dtype) - 1)[result.indices]
            packed = compressed(result.data, rows, result.indptr, (int(used.sum()), count))
            result = move_columns(factor, shape, np.flatnonzero(used)) @ packed
    return without_zeros(result)
