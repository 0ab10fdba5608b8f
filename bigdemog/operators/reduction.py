"""Operators on the smallest space that all their products end by passing through.

If every product of U ends with a tall matrix Q along some axes, then U = Q R, and the *reduced* operator R Q has the
same eigenvalues, apart from zeros. Its size is that of the coarse grids, and not that of the meshes. Also

    (σI − Q R)⁻¹ = (I + Q (σI − R Q)⁻¹ R) / σ.

Operators that are reduced together share Q, whose columns are those of all their tall matrices side by side.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from bigdemog.arrays import Array
from bigdemog.operators.columns import Band, starts_of
from bigdemog.operators.factors import Factor, Move
from bigdemog.operators.fusion import fused
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product

#: An axis is reduced if it becomes shorter by this factor.
_LEAST_GAIN = 1.25


def _last_move(factors: Sequence[Factor], axis: int) -> int | None:
    """The place of the last move along an axis, if it moves no other and nothing after it depends on the axis."""
    for place in reversed(range(len(factors))):
        if factors[place].axes == (axis,):
            return place
        if axis in (*factors[place].axes, *factors[place].given):
            break
    return None


def _side_by_side(move: Move) -> tuple[Band, Array]:
    """The columns of all blocks as one matrix, each scaled to sum to 1; and what they summed to."""
    band, sums = move.band, move.band.column_sums()
    if np.abs(sums - 1).max() < 1e-12:
        data, sums = band.data, np.ones(len(sums))
    else:
        data = band.data / np.repeat(np.where(sums > 0, sums, 1), band.counts)
    return Band(data, move.extents[0].ravel(), band.starts, (move.block_shape[0], band.shape[1])), sums


def _same(a: Band, b: Band) -> bool:
    return all(np.array_equal(x, y) for x, y in ((a.starts, b.starts), (a.first, b.first), (a.data, b.data)))


def _reduce_along(axis: int, length: int, terms: list[list[Factor]]) -> Move | None:
    """Q along one axis, if there is one. It is taken out of the terms, which then lead onto its columns."""
    places = [_last_move(factors, axis) for factors in terms]
    found = [(factors, place) for factors, place in zip(terms, places, strict=True) if place is not None]
    moves = [factors[place].as_move() for factors, place in found]
    if not moves or None in places or max(prod(move.column_shape) for move in moves) * _LEAST_GAIN > length:
        return None
    columns, distinct = [_side_by_side(move) for move in moves], list[Band]()
    for band, _ in sorted(columns, key=lambda each: -each[0].shape[1]):
        distinct += [] if any(_same(band, other) for other in distinct) else [band]
    offsets = starts_of(np.array([band.shape[1] for band in distinct]))
    if (size := int(offsets[-1])) * _LEAST_GAIN > length:
        return None
    for (factors, place), move, (band, sums) in zip(found, moves, columns, strict=True):
        own = np.arange(count := band.shape[1])
        if count == size and not move.given and (sums == 1).all():
            del factors[place]
            continue
        offset = offsets[[_same(band, other) for other in distinct].index(True)]
        rows = own + offset + own // move.block_shape[1] * size
        onto = Band(sums, rows, np.arange(count + 1), (move.blocks * size, count))
        factors[place] = Move(onto, {axis: (size, move.block_shape[1])}, move.given_lengths)
    if len(distinct) == 1:
        return Move(distinct[0], {axis: (length, size)})
    data, first, counts = (
        np.concatenate([getattr(band, each) for band in distinct]) for each in ("data", "first", "counts")
    )
    return Move(Band(data, first, starts_of(counts), (length, size)), {axis: (length, size)})


class Reduction:
    """Q, and for each operator R and the reduced operator R Q, with its factors fused.

    Where there is nothing to reduce, or `reduce` is false, Q is the identity: a reduced operator is then the same map.
    """

    def __init__(self, operators: Sequence[Operator], reduce: bool = True) -> None:
        shape = operators[0].shape
        #: The axes that are reduced, and a bound on the relative error that merging factors adds to an entry.
        self.axes: list[int] = []
        self.rounding = 0.0
        self.reduced = list(operators)
        if operators[0].is_tiny or not reduce:
            return
        terms = [[list(term.expanded.factors) for term in operator.terms] for operator in operators]
        flat = [factors for each in terms for factors in each]
        tall = [move for axis, n in enumerate(shape) if (move := _reduce_along(axis, n, flat)) is not None]
        self.axes = [move.axes[0] for move in tall]
        coarse = tuple(
            next((move.block_shape[1] for move in tall if move.axes == (axis,)), n) for axis, n in enumerate(shape)
        )
        self.Q = Operator(coarse, [Product(coarse, tall).tidied()], shape)
        self.R = [Operator(shape, [Product(shape, factors).tidied() for factors in each], coarse) for each in terms]
        self.reduced = [
            Operator(coarse, [fused(Product(coarse, [*tall, *term.factors]).tidied()) for term in R.terms])
            for R in self.R
        ]
        moves = [*tall, *(factor for factors in flat for factor in factors if isinstance(factor, Move))]
        self.rounding = float(np.finfo(float).eps * sum(move.longest / 2 + 2 for move in moves))

    def right(self, x: Array) -> Array:
        """From a right eigenvector of a sum of the reduced operators to one of the same sum of the operators."""
        return self.Q.apply(x) if self.axes else x

    def left(self, x: Array, weights: Sequence[float]) -> Array:
        """The same for a left eigenvector, given each operator's weight in the sum."""
        if not self.axes:
            return x
        total = self.R[0].apply(weights[0] * x, transposed=True)
        for weight, R in zip(weights[1:], self.R[1:], strict=True):
            total += R.apply(weight * x, transposed=True)
        return total
