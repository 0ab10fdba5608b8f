"""The ways to multiply a move with an array, the work of each, and the choice of the cheapest.

| Layout | Suits |
|---|---|
| dense blocks, by BLAS | small or full blocks |
| dense panels along the band, by BLAS | a band that multiplies many vectors |
| a compiled loop over the band | a band that multiplies few |
| a compiled loop over diagonals or indices, or SciPy's | the rest |
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import groupby
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigdemog.arrays import Array, Shape
from bigdemog.operators import loops, work
from bigdemog.operators.columns import by_rows
from bigdemog.operators.work import CALL, INDEXED, MULTIPLY, READ, STREAM

if TYPE_CHECKING:
    from bigdemog.operators.factors import Move

Multiply = Callable[[Array], Array]
#: The part of the result, the part of the input that it comes from, and the blocks between them.
Panel = tuple[slice, slice, Array]

#: Blocks with up to this many entries in all may be made dense however empty they are.
DENSE_ENTRIES = 4_000_000
# Up to this many, dense blocks are as quick as a loop, and spare a small model the compiler.
_SMALL = 250_000
# The work that BLAS spends on a call, and a loop on starting a column.
_BLOCK, _COLUMN = 80.0, 7.0
_LEAST_PANEL = 24


class Layout(NamedTuple):
    """The work of one product, and the function that sets it up for (move, the input's shape, transposed)."""

    work: float
    product: Callable[[Move, Shape, bool], Multiply]


@cache
def orders(involved: tuple[int, ...], ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The order of dimensions that puts `involved` first, and the order that undoes it."""
    order = involved + tuple(axis for axis in range(ndim) if axis not in involved)
    return order, tuple(map(order.index, range(ndim)))


def arithmetic(entries: float, columns: float, dense: float, vectors: float) -> float:
    """A forecast of the work of a band that has not been made yet, without that of moving its vectors."""
    by_blas = min(dense, 2 * entries + _LEAST_PANEL * columns) * (READ + MULTIPLY * vectors)
    return min(by_blas, vectors * (READ * entries + _COLUMN * columns))


def cheapest(move: Move, shape: Shape) -> Layout:
    """The layout with the least work for arrays of this shape."""
    (after, before), entries = move.block_shape, move.entries
    columns = move.blocks * before
    vectors, dense = prod(shape) // columns, columns * after
    fixed = CALL + STREAM * vectors * move.blocks * (before + after)
    read = READ * (1 if min(dense, 2 * entries) < work.CACHE else work.BEYOND_CACHE)
    by_blas = Layout(fixed + _BLOCK * move.blocks + dense * (read + MULTIPLY * vectors), _by_blocks)
    if before == 1 and dense <= max(DENSE_ENTRIES, 5 * entries):
        return Layout(fixed, _by_broadcasting)
    if dense <= min(1024, DENSE_ENTRIES) or dense <= 1.3 * entries:
        return by_blas
    if vectors < 4 and dense <= min(_SMALL, DENSE_ENTRIES, 3 * entries + 20_000):
        return by_blas
    options = [by_blas] if dense <= max(DENSE_ENTRIES, 3 * entries) else []
    fixed += 2 * CALL + STREAM * vectors * move.blocks * after
    if entries * vectors < work.COMPILE_FROM:
        return min([*options, Layout(fixed + 4 * CALL + 2 * INDEXED * entries * vectors, _by_scipy)], key=_work)
    inner = prod(shape[max(move.involved, default=0) + 1 :])
    if inner >= 8:
        options.append(Layout(fixed + entries * vectors * (READ + _COLUMN / inner), _by_indices))
    else:
        options.append(Layout(fixed + vectors * (INDEXED * entries + 2 * columns), _by_indices))
    if 0 < move.spread < 8 and inner == 1 < vectors and after == before and len(_offsets(move)) <= 2 * move.spread:
        options.append(Layout(fixed + vectors * 2 * READ * entries, _by_diagonals))
    if move.spread >= 4 and (area := int(move.extents[1].sum())) <= 2 * entries:
        turning = 0 if inner == 1 else 2 * fixed
        options.append(Layout(fixed + turning + vectors * (1.3 * read * area + _COLUMN * columns), _by_band))
        if vectors >= 4 and len(move.axes) == 1:
            tiles = _tiles(move, True)
            area = move.blocks * sum((a.stop - a.start) * (b.stop - b.start) for a, b in tiles)
            calls = len(tiles) * (2 * CALL + _BLOCK * move.blocks)
            options.append(Layout(fixed + calls + area * (read + 1.15 * MULTIPLY * vectors), _by_panels))
    return min(options, key=_work)


def _work(layout: Layout) -> float:
    return layout.work


def _by_broadcasting(move: Move, shape: Shape, transposed: bool) -> Multiply:
    """For a move from one state, whose product is a scaling."""
    if transposed:
        return _by_blocks(move, shape, transposed)
    padded = move.dense.reshape(move.row_shape + (1,) * (len(shape) - len(move.involved)))
    return partial(np.multiply, np.ascontiguousarray(padded.transpose(orders(move.involved, len(shape))[1])))


def _by_blocks(move: Move, shape: Shape, transposed: bool) -> Multiply:
    blocks = move.dense.transpose(0, 2, 1) if transposed else move.dense
    return _by_blas(move, shape, transposed, [(slice(None), slice(None), blocks)])


def _tiles(move: Move, transposed: bool) -> list[tuple[slice, slice]]:
    """Parts of the result that are about half as long as the band is wide, each with the part that it comes from."""
    (after, before), (low, high) = move.block_shape, move.envelope
    length = before if transposed else after
    step, tiles = max(_LEAST_PANEL, 8 * int(move.spread * length / after / 16)), []
    for start in range(0, length, step):
        part = slice(start, min(start + step, length))
        if transposed:
            ends = int(low[part].min()), int(high[part].max())
        else:
            used = np.flatnonzero((low < part.stop) & (high > part.start))
            ends = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
        tiles.append((part, slice(*ends) if ends[0] < ends[1] else slice(0, 1)))
    return tiles


def _by_panels(move: Move, shape: Shape, transposed: bool) -> Multiply:
    band, (first, counts), panels = move.band, move.extents, []
    starts = band.starts[:-1].reshape(first.shape)
    for into, out_of in _tiles(move, transposed):
        columns, rows = (into, out_of) if transposed else (out_of, into)
        place = np.arange(rows.start, rows.stop) - first[:, columns, None]
        inside = (place >= 0) & (place < counts[:, columns, None])
        panel = band.data.take(place + starts[:, columns, None], mode="clip") * inside
        panels.append((into, out_of, panel if transposed else panel.transpose(0, 2, 1)))
    return _by_blas(move, shape, transposed, panels)


def _by_blas(move: Move, shape: Shape, transposed: bool, panels: list[Panel]) -> Multiply:
    """Multiply where the array lies, if the moved axis or a run of free ones comes last. Otherwise copy it first."""
    result = move.result_shape(shape, transposed)
    long = [axis for axis in range(len(shape)) if shape[axis] > 1 or axis in move.axes]
    kind_of = {axis: "moved" if axis in move.axes else "given" if axis in move.given else "free" for axis in long}
    runs = [(kind, list(axes)) for kind, axes in groupby(long, kind_of.get)]
    kinds = [kind for kind, _ in runs]
    before, after = ([prod(each[axis] for axis in axes) for _, axes in runs] for each in (shape, result))
    in_order = list(move.given) == sorted(move.given) and ("moved", list(move.axes)) in runs
    # A few slots after a long free axis would make many thin products.
    is_thin = kinds[-1] == "free" and kinds.count("free") > 1 and 8 * before[-1] < min(128, before[kinds.index("free")])
    if not in_order or kinds[-1] == "given" or is_thin:
        return _turned(move, shape, result, panels)
    if "free" not in kinds:
        kinds, before, after = (
            [*kinds[:-1], "free", "moved"],
            [*before[:-1], 1, before[-1]],
            [*after[:-1], 1, after[-1]],
        )
    moved, free = kinds.index("moved"), [place for place, kind in enumerate(kinds) if kind == "free"]
    on_the_right = kinds[-1] == "moved"
    inner = [max(free, key=before.__getitem__), moved] if on_the_right else [moved, free[-1]]
    outer = [place for place in range(len(kinds)) if place not in inner]
    order, batch = (*outer, *inner), [before[place] if kinds[place] == "given" else 1 for place in outer]
    stacks = [(into, out_of, blocks.reshape(*batch, *blocks.shape[1:])) for into, out_of, blocks in panels]
    if on_the_right:
        stacks = [(into, out_of, blocks.swapaxes(-1, -2)) for into, out_of, blocks in stacks]

    if len(stacks) == 1 and order == tuple(range(len(order))) and stacks[0][:2] == (slice(None), slice(None)):
        whole = stacks[0][2]
        multiply = np.matmul if outer else np.dot
        if on_the_right:
            return lambda x: multiply(x.reshape(before), whole).reshape(result)
        return lambda x: multiply(whole, x.reshape(before)).reshape(result)

    def product(x: Array) -> Array:
        y = np.empty(after)
        source, target = x.reshape(before).transpose(order), y.transpose(order)
        for into, out_of, blocks in stacks:
            if on_the_right:
                np.matmul(source[..., out_of], blocks, out=target[..., into])
            else:
                np.matmul(blocks, source[..., out_of, :], out=target[..., into, :])
        return y.reshape(result)

    return product


def _turned(move: Move, shape: Shape, result: Shape, panels: list[Panel]) -> Multiply:
    order, back = orders(move.involved, len(shape))
    before, after = (prod(each[axis] for axis in move.axes) for each in (shape, result))
    turned, count = [result[axis] for axis in order], move.blocks

    def product(x: Array) -> Array:
        source = np.ascontiguousarray(x.transpose(order)).reshape(count, before, -1)
        y = np.empty((count, after, source.shape[2]))
        for into, out_of, blocks in panels:
            np.matmul(blocks, source[:, out_of], out=y[:, into])
        return y.reshape(turned).transpose(back)

    return product


def _by_scipy(move: Move, shape: Shape, transposed: bool) -> Multiply:
    matrix, (order, back) = by_rows(move.matrix) if transposed else move.matrix, orders(move.involved, len(shape))
    turned = [move.result_shape(shape, transposed)[axis] for axis in order]

    def product(x: Array) -> Array:
        columns = x.transpose(order).reshape(matrix.shape[1], -1)
        y: Array = matrix @ (columns[:, 0] if columns.shape[1] == 1 else columns)
        return y.reshape(turned).transpose(back)

    return product


def _by_loop(move: Move, shape: Shape, transposed: bool, loop: Callable[..., None], inner: bool) -> Multiply:
    """The loop takes the dimensions (outer, the move's own) and, with `inner`, a third."""
    last = max(move.involved, default=0) if inner else len(shape)
    others = [axis for axis in range(len(shape)) if axis not in move.involved]
    leading, trailing = [axis for axis in others if axis < last], [axis for axis in others if axis >= last]
    order = (*leading, *move.involved, *trailing)
    back, turned = orders(order, len(shape))[1], [move.result_shape(shape, transposed)[axis] for axis in order]
    flat = (prod(shape[axis] for axis in leading), -1, prod(shape[axis] for axis in trailing))[: 2 + inner]

    in_order = back == order == tuple(range(len(shape)))

    def product(x: Array) -> Array:
        y, source = np.zeros(turned), np.ascontiguousarray(x if in_order else x.transpose(order), float).reshape(flat)
        # Always read-only, so that each loop is compiled for one signature.
        source.setflags(write=False)
        loop(source, y.reshape(flat), transposed)
        return y if in_order else y.transpose(back)

    return product


def _by_band(move: Move, shape: Shape, transposed: bool) -> Multiply:
    band = move.band
    return _by_loop(move, shape, transposed, partial(loops.band_product, band.data, band.first, band.starts), False)


def _by_indices(move: Move, shape: Shape, transposed: bool) -> Multiply:
    matrix = move.matrix
    loop = partial(loops.sparse_product, matrix.data, matrix.indices, matrix.indptr)
    return _by_loop(move, shape, transposed, loop, True)


def _columns(move: Move) -> Array:
    return np.repeat(np.arange(move.matrix.shape[1]), np.diff(move.matrix.indptr))


def _offsets(move: Move) -> Array:
    return np.unique(_columns(move) - move.matrix.indices)


def _by_diagonals(move: Move, shape: Shape, transposed: bool) -> Multiply:
    offsets, columns = _offsets(move), _columns(move)
    data = np.zeros((len(offsets), move.matrix.shape[1]))
    data[np.searchsorted(offsets, columns - move.matrix.indices), columns] = move.matrix.data
    return _by_loop(move, shape, transposed, partial(loops.diagonal_product, data, offsets), False)
