"""A product whose last axis holds many years, applied to a few of them at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from bigdemog.arrays import Array, Shape
from bigdemog.operators import loops, work
from bigdemog.operators.columns import Band
from bigdemog.operators.factors import Factor, Move, Scale
from bigdemog.operators.layouts import DENSE_ENTRIES, orders
from bigdemog.operators.product import Product

_Multiply = Callable[[Array, int, bool], Array]


def _of_move(move: Move, shape: Shape) -> _Multiply:
    slot, width, ndim = len(shape) - 1, shape[-1], len(shape)
    (after, before), band = move.block_shape, move.stored
    order, back = orders((*(axis for axis in range(ndim) if axis not in move.involved), *move.involved), ndim)
    turned = [[each[axis] for axis in order] for each in (move.result_shape(shape), shape)]
    if move.given == (slot,) and isinstance(band, Band) and _suits_the_loop(band, after):
        first = band.first % (width * after)

        def by_band(x: Array, window: int, transposed: bool) -> Array:
            source, y = np.ascontiguousarray(x.transpose(order)), np.zeros(turned[transposed])
            source.setflags(write=False)
            start, rows = window * width * before, y.size // (width * (before if transposed else after))
            extent = first[start : start + width * before], band.starts[start : start + width * before + 1]
            loops.band_product(band.data, *extent, source.reshape(rows, -1), y.reshape(rows, -1), transposed)
            return y.transpose(back)

        return by_band
    if move.blocks * after * before > max(DENSE_ENTRIES, 3 * move.entries):
        return lambda x, window, transposed: move.take(slot, window * width + np.arange(width)).apply(x, transposed)
    blocks = move.dense.reshape(*move.given_lengths.values(), after, before)
    leading = turned[0][: ndim - len(move.axes)]

    def by_blocks(x: Array, window: int, transposed: bool) -> Array:
        own = blocks[..., window * width : (window + 1) * width, :, :]
        y = np.matmul(own.swapaxes(-1, -2) if transposed else own, x.transpose(order).reshape(*leading, -1, 1))
        return np.transpose(y.reshape(turned[transposed]), back)

    return by_blocks


def _suits_the_loop(band: Band, rows: int) -> bool:
    """Whether a band is long enough to be worth the compiler, and is not simply dense."""
    return band.nnz >= work.COMPILE_FROM and band.nnz < rows * band.shape[1]


def _of_factor(factor: Factor, shape: Shape) -> _Multiply:
    width = shape[-1]
    if len(shape) - 1 not in factor.given:
        ways = factor.product(shape, False), cache(lambda: factor.product(factor.result_shape(shape), True))
        return lambda x, window, transposed: ways[1]()(x) if transposed else ways[0](x)
    if isinstance(factor, Scale):
        return lambda x, window, transposed: x * factor.values[..., window * width : (window + 1) * width]
    return _of_move(factor, shape)


class Windows:
    """Window k holds the `width` entries of the last axis from k × width."""

    def __init__(self, product: Product, width: int) -> None:
        self._factors = [_of_factor(factor, (*shape[:-1], width)) for factor, shape in product.expanded.steps()]

    def apply(self, x: Array, window: int, transposed: bool = False) -> Array:
        for multiply in reversed(self._factors) if transposed else self._factors:
            x = multiply(x, window, transposed)
        return x
