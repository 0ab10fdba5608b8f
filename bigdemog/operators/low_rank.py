"""Write an operator as two thin ones, by cutting each of its products where it is narrowest."""

from __future__ import annotations

from math import prod

import numpy as np

from bigdemog.arrays import Array
from bigdemog.operators.columns import Band, compressed, rows_reached
from bigdemog.operators.factors import Factor, Move, SmoothMove
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product


def _without_empty_rows(factor: Factor) -> list[Factor]:
    """A move that reaches only part of its axis, as a move onto that part and an embedding."""
    if not isinstance(factor, Move) or len(factor.axes) != 1 or factor.block_shape[1] == 1:
        return [factor]
    if isinstance(factor, SmoothMove):
        return [factor]
    (axis,), (after, before) = factor.axes, factor.block_shape
    if isinstance(factor.stored, Band):
        first, counts = (each.ravel() for each in factor.extents)
        rows = np.flatnonzero(
            np.cumsum(np.bincount(first, minlength=after + 1) - np.bincount(first + counts, minlength=after + 1))
        )
    else:
        rows = np.unique(rows_reached(factor.matrix, np.arange(factor.matrix.shape[1])) % after)
    if not 0 < len(rows) <= 0.7 * after:
        return [factor]
    embedding = compressed(np.ones(len(rows)), rows, np.arange(len(rows) + 1), (after, len(rows)))
    return [factor.between(axis, rows, np.arange(before)), Move(embedding, {axis: embedding.shape})]


def narrowed(product: Product) -> Product:
    """The same product, passing through arrays as small as its structure allows."""
    factors = [piece for factor in product.factors for piece in _without_empty_rows(factor)]
    return Product(product.shapes[0], factors).tidied()


class LowRank:
    """An operator as `spread` · `gather`, through a space of dimension `rank`."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self._halves: list[tuple[Product, Product]] = []
        for term in operator.expanded.terms:
            sizes = [prod(shape) for shape in term.shapes]
            cut = len(sizes) - 1 - sizes[::-1].index(min(sizes))
            first, second = term.factors[:cut], term.factors[cut:]
            self._halves.append((Product(term.shapes[0], first), Product(term.shapes[cut], second)))
        self._ends = np.cumsum([0] + [prod(second.shapes[0]) for _, second in self._halves])
        self.rank = int(self._ends[-1])

    def gather(self, x: Array, transposed: bool = False) -> Array:
        """From states to the narrow space, for the operator or its transpose."""
        x = x.reshape(self.operator.shape)
        return np.concatenate([halves[transposed].apply(x, transposed).ravel() for halves in self._halves])

    def spread(self, x: Array, transposed: bool = False) -> Array:
        """From the narrow space to states, for the operator or its transpose."""
        total = np.zeros(self.operator.shape)
        for halves, start, stop in zip(self._halves, self._ends, self._ends[1:], strict=False):
            total += halves[not transposed].apply(x[start:stop].reshape(halves[1].shapes[0]), transposed)
        return total.reshape(-1)
