"""Merge the factors of a product that will be applied many times, wherever that saves work."""

from __future__ import annotations

from math import prod

import numpy as np

from bigdemog.arrays import Shape
from bigdemog.operators import layouts
from bigdemog.operators.band_products import multiplied
from bigdemog.operators.columns import Band, starts_of
from bigdemog.operators.factors import Factor, Move, Scale, SmoothMove
from bigdemog.operators.product import Product, commute
from bigdemog.operators.work import CALL, READ, STREAM

# A merge must pay for itself within this many products.
_PRODUCTS = 100
# A merged move may have more entries than its two parts only up to this many.
_MOST_ADDED = 3_000_000


def fused(product: Product) -> Product:
    """The same product, with fewer factors or less work."""
    while (better := _with_a_merge(product) or _with_a_scaling_folded(product)) is not None:
        product = better.tidied()
    return product


def _with_a_scaling_folded(product: Product) -> Product | None:
    """Fold a scaling into the columns of the next move, if that holds every axis that it varies along."""
    factors = product.factors
    for place, (scale, shape) in enumerate(product.steps()):
        for later, move in enumerate(factors[place + 1 :], place + 1) if isinstance(scale, Scale) else ():
            assert isinstance(scale, Scale)
            if isinstance(move, Scale) and prod(np.broadcast_shapes(scale.values.shape, move.values.shape)) <= max(
                scale.values.size, move.values.size
            ):
                both: Factor = Scale(scale.values * move.values)
            elif (
                type(move) is Move
                and set(scale.given) <= set(move.involved)
                and move.entries <= max(prod(shape), _PRODUCTS * CALL)
            ):
                both = move.scaled(scale)
            elif commute(scale, move):
                continue
            else:
                break
            return Product(
                product.shapes[0], [*factors[:place], *factors[place + 1 : later], both, *factors[later + 1 :]]
            )
    return None


def _with_a_merge(product: Product) -> Product | None:
    """Merge two moves along one axis, with any scalings between them, where other factors can make way."""
    for place, first in enumerate(product.factors):
        later = [each for each, move in enumerate(product.factors) if each > place and {*move.axes} & {*first.axes}]
        if not later or not _is_plain(first) or not _is_plain(second := product.factors[later[0]]):
            continue
        assert isinstance(first, Move) and isinstance(second, Move)
        # A narrow passage between the two is what the renewal equation is solved on.
        if 2 * first.block_shape[0] < min(first.block_shape[1], second.block_shape[0]):
            continue
        before, between, after = list(product.factors[:place]), [first], list[Factor]()
        for factor in product.factors[place + 1 : later[0]]:
            (before if all(commute(factor, each) for each in between) else between).append(factor)  # type: ignore[arg-type]
        kept: list[Factor] = [second]
        for factor in reversed(between[1:]):
            (after if all(commute(factor, each) for each in kept) else kept).insert(0, factor)
        scales = [factor for factor in kept[:-1] if isinstance(factor, Scale)]
        if len(scales) < len(kept) - 1:
            continue
        rest, shape = [*after, *product.factors[later[0] + 1 :]], Product(product.shapes[0], before).shapes[-1]
        given = {axis: shape[axis] for axis in sorted({axis for each in (first, *kept) for axis in each.given})}
        given.pop(first.axes[0], None)
        work = _forecast(first, second, shape, prod(given.values()))
        if work + Product(second.result_shape(shape), rest).work < Product(product.shapes[0], product.factors).work - (
            Product(product.shapes[0], before).work
        ):
            return Product(product.shapes[0], [*before, _merged(first, scales, second, given, len(shape)), *rest])
    return None


def _is_plain(factor: Factor) -> bool:
    """Whether it is a move along one axis that is held well as a band."""
    if not isinstance(factor, Move) or isinstance(factor, SmoothMove) or len(factor.axes) != 1:
        return False
    return isinstance(factor.stored, Band) or factor.extents[1].sum() <= max(2 * factor.entries, 1000)


def _forecast(first: Move, second: Move, shape: Shape, blocks: int) -> float:
    """The work of a product with the merged move, and its share of the work of merging."""
    (inner, before), after = first.block_shape, second.block_shape[0]
    spread = min(after, max(second.spread, 1) + first.spread * min(after / inner, second.spread))
    columns, vectors = blocks * before, prod(shape) / (blocks * before)
    if columns * spread > max(_MOST_ADDED, first.entries + second.entries):
        return np.inf
    making = READ * columns * first.spread * (second.spread + 40 * (after > 1)) + 5 * columns * spread + 30 * CALL
    moving = CALL + STREAM * vectors * blocks * (before + after)
    return making / _PRODUCTS + moving + layouts.arithmetic(columns * spread, columns, columns * after, vectors)


def _merged(first: Move, scales: list[Scale], second: Move, given: dict[int, int], ndim: int) -> Move:
    (axis,), (inner, before), after = first.axes, first.block_shape, second.block_shape[0]
    blocks, grid = prod(given.values()), [given.get(each, 1) for each in range(ndim)]
    weights = np.ones((1,) * ndim)
    for scale in scales:
        weights = weights * scale.values
    if after == 1:
        # A weighted sum after a move is the move's transpose times the weights.
        grid[axis] = inner
        sums = first.apply(np.broadcast_to(weights * second.column_sums(ndim).values, grid).copy(), transposed=True)
        rows, sums = np.repeat(np.arange(blocks), before), np.moveaxis(sums, axis, -1).ravel()
        return Move(Band(sums[sums != 0], rows, starts_of(sums != 0), (blocks, len(rows))), {axis: (1, before)}, given)
    weights = np.broadcast_to(np.moveaxis(weights, axis, -1), (*np.delete(grid, axis), inner)).reshape(blocks, inner)
    position = dict(zip(given, np.unravel_index(np.arange(blocks), tuple(given.values()) or 1), strict=False))
    of_first, of_second = (
        np.ravel_multi_index([position[each] for each in move.given], tuple(move.given_lengths.values()))
        if move.given
        else np.zeros(blocks, np.int64)
        for move in (first, second)
    )
    return Move(multiplied(first, of_first, weights, second, of_second), {axis: (after, before)}, given)
