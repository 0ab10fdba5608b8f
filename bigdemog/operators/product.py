"""A product of factors, applied one at a time. No Kronecker product is ever formed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from math import prod

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Shape, Sparse
from bigdemog.caching import cached
from bigdemog.operators.columns import rows_reached
from bigdemog.operators.factors import Factor, Move, Scale, SmoothMove


class Product:
    """Factors in the order in which they act on an array of the given shape."""

    def __init__(self, shape: Shape, factors: Iterable[Factor]) -> None:
        self.factors = tuple(factors)
        self.shapes = [shape]
        self._calls: dict[tuple[Shape, bool], list[Callable[[Array], Array]]] = {}
        for factor in self.factors:
            self.shapes.append(factor.result_shape(self.shapes[-1]))

    def steps(self) -> Iterator[tuple[Factor, Shape]]:
        """Each factor with the shape that it receives."""
        return zip(self.factors, self.shapes, strict=False)

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """The product, or its transpose, times an array. The result may be `x` itself."""
        calls = self._calls.get(key := (x.shape, transposed))
        if calls is None:
            calls, shape, factors = [], x.shape, self.expanded.factors
            for factor in reversed(factors) if transposed else factors:
                calls.append(factor.product(shape, transposed))
                shape = factor.result_shape(shape, transposed)
                if isinstance(factor, Scale):
                    shape = (*map(max, shape, factor.values.shape), *shape[factor.values.ndim :])
            self._calls[key] = calls
        for call in calls:
            x = call(x)
        return x

    @cached
    def dense(self) -> Array:
        """The matrix, for a small product."""
        first = self.expanded.factors[:1]
        if first and len(self.shapes[0]) == 1 and isinstance(first[0], Move):
            return Product(first[0].result_shape(self.shapes[0]), self.expanded.factors[1:]).apply(first[0].dense[0])
        x = np.eye(size := prod(self.shapes[0])).reshape(*self.shapes[0], size)
        return self.apply(x).reshape(-1, size)

    @cached
    def entries(self) -> float:
        """An estimate of the entries that the assembled matrix would have."""
        reach, share = [1.0] * len(self.shapes[0]), 1.0
        for factor in self.factors:
            if isinstance(factor, Scale) or not factor.axes:
                share *= factor.spread
                continue
            (after, before), sources = factor.block_shape, prod(reach[axis] for axis in factor.axes)
            # The columns of a band overlap, so that each further one adds only a few rows.
            each = min(factor.spread, after / before) if factor.is_band else factor.spread
            for axis in factor.axes:
                reach[axis] = 1.0
            reach[factor.axes[0]] = min(after, factor.spread + max(sources - 1, 0) * each) * min(sources, 1)
        return share * prod(reach) * prod(self.shapes[0])

    @property
    def multiplications(self) -> float:
        """The multiplications by entries that are not zero in one application."""
        return sum(factor.spread * prod(shape) for factor, shape in self.steps())

    @cached
    def work(self) -> float:
        """The work of one application."""
        return sum(factor.work(shape) for factor, shape in self.expanded.steps())

    @property
    def expanded(self) -> Product:
        """The same product, with each smooth move replaced by its two parts."""
        return self._expanded or self

    @cached
    def _expanded(self) -> Product | None:
        if not any(isinstance(factor, SmoothMove) for factor in self.factors):
            return None
        parts = (factor.parts if isinstance(factor, SmoothMove) else [factor] for factor in self.factors)
        return Product(self.shapes[0], [part for each in parts for part in each]).tidied()

    def moves_along(self, axis: int) -> list[Move]:
        return [factor for factor in self.factors if isinstance(factor, Move) and axis in factor.axes]

    def marginal(self, axis: int) -> Sparse:
        """A matrix on one axis that has an entry wherever the product can lead along that axis."""
        matrices = [move.marginal(axis) for move in self.moves_along(axis)]
        if not matrices:
            return sp.eye_array(self.shapes[0][axis], format="csc")
        result = matrices[0]
        for matrix in matrices[1:]:
            result = matrix @ result
        return result

    def block(self, axis: int, targets: Array, sources: Array) -> Product | None:
        """The part that leads from `sources` to `targets` along an axis, or None if that is zero."""
        ndim, moves = len(self.shapes[0]), self.moves_along(axis)
        factors: list[Factor] = []
        if not moves:
            selection = sp.eye_array(self.shapes[0][axis], format="csc")
            return Product(self.shapes[0], [*self.factors, Move.along(axis, selection)]).block(axis, targets, sources)
        current, remaining = sources, len(moves)
        for factor in self.factors:
            if not (isinstance(factor, Move) and axis in factor.axes):
                factors.append(factor.take(axis, current))
                continue
            remaining -= 1
            reached = rows_reached(factor.marginal(axis), current) if remaining else targets
            if len(reached) == len(current) == len(factor.axes) == 1:
                part: Factor | None = factor.weights(axis, reached[0], current[0], ndim)
            else:
                part = factor.between(axis, reached, current) if len(reached) else None
            if part is None or not part.spread:
                return None
            factors.append(part)
            current = reached
        shape = tuple(len(sources) if each == axis else n for each, n in enumerate(self.shapes[0]))
        return Product(shape, [factor for factor in factors if not _is_identity(factor)])

    def fixing(self, positions: Mapping[int, int]) -> Product:
        """The product at one index of some axes that it does not move. It then broadcasts over any length of them."""
        factors: Iterable[Factor] = self.factors
        for axis, position in positions.items():
            factors = [factor.take(axis, np.array([position])) for factor in factors]
        return Product(tuple(1 if axis in positions else n for axis, n in enumerate(self.shapes[0])), factors)

    def summed(self, axes: Iterable[int]) -> Product:
        """The product followed by a sum over `axes`. Moves that only feed that sum become scalings."""
        ndim, unseen = len(self.shapes[0]), set(axes)
        totals = [Move.total(axis, self.shapes[-1][axis]) for axis in sorted(unseen)]
        factors: list[Factor] = []
        for factor in reversed(self.factors):
            square = isinstance(factor, Move) and factor.row_shape == factor.column_shape
            if isinstance(factor, Move) and square and unseen.issuperset(factor.axes):
                factors.append(factor.column_sums(ndim))
            else:
                factors.append(factor)
            unseen -= {*factor.axes, *factor.given}
        return Product(self.shapes[0], [*reversed(factors), *totals])

    def tidied(self, central: Collection[int] = ()) -> Product:
        """The same product, reordered so that arrays shrink early and grow late. Moves along `central` do neither."""

        def growth(factor: Factor) -> float:
            if isinstance(factor, Scale) or any(axis in central for axis in factor.axes):
                return 1.0
            return factor.block_shape[0] / factor.block_shape[1]

        factors = [factor for factor in self.factors if not _is_identity(factor)]
        for last in range(1, len(factors)):
            for place in range(last, 0, -1):
                first, second = factors[place - 1], factors[place]
                if growth(second) >= growth(first) or not commute(first, second):
                    break
                factors[place - 1], factors[place] = second, first
        return Product(self.shapes[0], factors)


def _is_identity(factor: Factor) -> bool:
    return isinstance(factor, Scale) and factor.values.size == 1 and bool(np.all(factor.values == 1))


def commute(first: Factor, second: Factor) -> bool:
    """Whether neither factor moves an axis that the other moves or depends on."""
    return not ({*first.axes} & {*second.axes, *second.given} or {*second.axes} & {*first.given})
