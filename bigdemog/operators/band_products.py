"""The product of two moves along one axis, as a band."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.compiled import compiled
from bigdemog.operators.columns import Band, starts_of

if TYPE_CHECKING:
    from bigdemog.operators.factors import Move

# Up to this many multiplications it is a product of dense blocks, which needs no compiler.
_BY_BLAS = 2e8
# The inner states taken at a time: few enough for their columns to stay in the processor's cache.
_TILE = 256


def multiplied(first: Move, of_first: Array, weights: Array, second: Move, of_second: Array) -> Band:
    """Block b is second[of_second[b]] · diag(weights[b]) · first[of_first[b]]."""
    (inner, before), after, blocks = first.block_shape, second.block_shape[0], len(weights)
    shape = blocks * after, blocks * before
    if blocks * inner * max(after * before, 300 * max(after, before)) <= _BY_BLAS:
        dense = (first.dense[of_first] * weights[:, :, None]).swapaxes(1, 2) @ second.dense[of_second].swapaxes(1, 2)
        low, high = (dense != 0).argmax(axis=2), after - (dense != 0)[:, :, ::-1].argmax(axis=2)
        high = np.where(dense.any(axis=2), high, low)
        data = dense[(np.arange(after) >= low[:, :, None]) & (np.arange(after) < high[:, :, None])]
        starts = starts_of((high - low).ravel())
    else:
        low, high = np.full((blocks, before), after), np.zeros((blocks, before), np.int64)
        moves = (of_first, *first.extents, of_second, *second.extents)
        weights = np.array(weights)
        _find_extents(*moves, weights, low, high)
        low = np.minimum(low, high)
        starts = starts_of((high - low).ravel())
        memory.require(16.0 * starts[-1], f"a band of {starts[-1]:,} entries", "Use fewer cells.")
        data = np.zeros(starts[-1])
        bands = (first.band.data, first.band.starts, second.band.data, second.band.starts)
        _multiply(*moves, *bands, weights, data, low, starts)
    rows = (low + after * np.arange(blocks)[:, None]).ravel()
    return Band(data, rows, starts, shape)


@compiled
def _find_extents(
    of_first: Array,
    first_rows: Array,
    first_counts: Array,
    of_second: Array,
    second_rows: Array,
    second_counts: Array,
    weights: Array,
    low: Array,
    high: Array,
) -> None:
    for block in range(low.shape[0]):
        rows, counts, own = second_rows[of_second[block]], second_counts[of_second[block]], weights[block]
        for column in range(low.shape[1]):
            start, least, most = first_rows[of_first[block], column], low[block, column], 0
            for inner in range(np.uint64(start), np.uint64(start + first_counts[of_first[block], column])):
                if counts[inner] > 0 and own[inner] != 0:
                    least, most = min(least, rows[inner]), max(most, rows[inner] + counts[inner])
            low[block, column], high[block, column] = least, most


@compiled
def _multiply(
    of_first: Array,
    first_rows: Array,
    first_counts: Array,
    of_second: Array,
    second_rows: Array,
    second_counts: Array,
    first_data: Array,
    first_starts: Array,
    second_data: Array,
    second_starts: Array,
    weights: Array,
    data: Array,
    low: Array,
    starts: Array,
) -> None:
    inners, columns = weights.shape[1], low.shape[1]
    for block in range(low.shape[0]):
        a, b = of_first[block], of_second[block]
        for tile in range(0, inners, _TILE):
            for column in range(columns):
                top = first_rows[a, column]
                origin = first_starts[a * columns + column] - top
                base = starts[block * columns + column] - low[block, column]
                for inner in range(max(tile, top), min(tile + _TILE, top + first_counts[a, column])):
                    weight = first_data[origin + inner] * weights[block, inner]
                    if weight != 0:
                        into = np.uint64(base + second_rows[b, inner])
                        out_of = np.uint64(second_starts[b * inners + inner])
                        for place in range(np.uint64(second_counts[b, inner])):
                            data[into + place] += weight * second_data[out_of + place]
