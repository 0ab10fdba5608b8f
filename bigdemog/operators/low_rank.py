"""Write an operator as two thin ones, by cutting each of its products where it is narrowest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from math import prod

import numpy as np

from bigdemog.arrays import Array, Shape
from bigdemog.operators.columns import Band, compressed, rows_reached
from bigdemog.operators.factors import Factor, Move, SmoothMove
from bigdemog.operators.layouts import orders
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


def _narrowest(shapes: Sequence[Shape]) -> int:
    sizes = [prod(shape) for shape in shapes]
    return len(sizes) - 1 - sizes[::-1].index(min(sizes))


class LowRank:
    """An operator as `spread` · `gather`, through a space of dimension `rank`.

    With `fixed` axes, `gather` moves none of them, and `spread` is `emit` · `mix`, of which only `mix` does.
    """

    def __init__(self, operator: Operator, fixed: Sequence[int] = ()) -> None:
        self.operator, self._fixed = operator, tuple(fixed)
        self._gather, self._mix, self._emit = list[Product](), list[Product](), list[Product]()
        for term in operator.expanded.terms:
            term = term.tidied(fixed) if fixed else term
            mixing = [place for place, factor in enumerate(term.factors) if {*factor.axes} & {*fixed}]
            cut = _narrowest(term.shapes[: mixing[0] + 1] if mixing else term.shapes)
            second = mixing[-1] + 1 + _narrowest(term.shapes[mixing[-1] + 1 :]) if mixing else cut
            self._gather.append(Product(term.shapes[0], term.factors[:cut]))
            self._mix.append(Product(term.shapes[cut], term.factors[cut:second]))
            self._emit.append(Product(term.shapes[second], term.factors[second:]))
        self._narrow, self._mixed = ([mix.shapes[end] for mix in self._mix] for end in (0, -1))
        self.rank = sum(map(prod, self._narrow))
        #: The states of the fixed axes; and for each, the numbers that `gather` gives and that `emit` takes.
        self.groups = prod(operator.shape[axis] for axis in fixed)
        self.outlets, self.inlets = self.rank // self.groups, sum(map(prod, self._mixed)) // self.groups

    def _parts(self, x: Array, shapes: Sequence[Shape]) -> Iterator[Array]:
        """Each term's array from a narrow vector, which is a table of groups by numbers."""
        if len(shapes) == 1 and not self._fixed:
            yield x.reshape(shapes[0])
            return
        table, start = x.reshape(self.groups, -1), 0
        for shape in shapes:
            order, back = orders(self._fixed, len(shape))
            part = table[:, start : (start := start + prod(shape) // self.groups)]
            yield part.reshape([shape[axis] for axis in order]).transpose(back)

    def _joined(self, parts: Iterable[Array]) -> Array:
        tables = [part.transpose(orders(self._fixed, part.ndim)[0]).reshape(self.groups, -1) for part in parts]
        return np.concatenate(tables, axis=1).reshape(-1)

    def _summed(self, parts: Iterable[Array]) -> Array:
        total = np.zeros(self.operator.shape)
        for part in parts:
            total += part
        return total.reshape(-1)

    def mix(self, x: Array, transposed: bool = False) -> Array:
        parts = self._parts(x, self._mixed if transposed else self._narrow)
        return self._joined(mix.apply(part, transposed) for mix, part in zip(self._mix, parts, strict=True))

    def emit(self, x: Array) -> Array:
        return self._summed(
            emit.apply(part) for emit, part in zip(self._emit, self._parts(x, self._mixed), strict=True)
        )

    @property
    def mix_work(self) -> float:
        return sum(mix.work for mix in self._mix)

    def gather(self, x: Array, transposed: bool = False) -> Array:
        """From states to the narrow space, for the operator or its transpose."""
        x = x.reshape(self.operator.shape)
        if transposed:
            return self._joined(
                mix.apply(emit.apply(x, True), True) for mix, emit in zip(self._mix, self._emit, strict=True)
            )
        return self._joined(gather.apply(x) for gather in self._gather)

    def spread(self, x: Array, transposed: bool = False) -> Array:
        """From the narrow space to states, for the operator or its transpose."""
        terms = zip(self._gather, self._mix, self._emit, self._parts(x, self._narrow), strict=True)
        if transposed:
            return self._summed(gather.apply(part, True) for gather, _, _, part in terms)
        return self._summed(emit.apply(mix.apply(part)) for _, mix, emit, part in terms)
