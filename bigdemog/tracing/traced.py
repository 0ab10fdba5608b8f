"""An array that takes part in NumPy's arithmetic and records the derivative of each operation.

Whatever it cannot follow raises TypeError, so a derivative is never dropped in silence.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from bigdemog.arrays import Array, Shape
from bigdemog.tracing.graph import Edge, Node
from bigdemog.tracing.partials import CORNERS, PARTIALS, STEPS, Partial

#: While set, each step function and each corner that is met adds (its traced arguments, its result) to this list.
#: A corner has the result None.
nonsmooth_points: ContextVar[list[tuple[list[Traced], Any]] | None] = ContextVar("rough_spots", default=None)


def plain(value: Any) -> Any:
    """The number or array that a value holds."""
    return value.value if isinstance(value, Traced) else value


def zeroed(value: Any, mask: Any) -> Any:
    """`value` with the rounding errors under `mask` set to zero, and its derivative kept."""
    return value - plain(value) * mask


def summed_to(array: Any, shape: Shape) -> Any:
    """The transpose of broadcasting from `shape`."""
    array = np.asarray(array)
    extra = array.ndim - len(shape)
    axes = (*range(extra), *(extra + axis for axis, n in enumerate(shape) if n != array.shape[extra + axis]))
    return array.sum(axis=axes).reshape(shape) if axes else array


def _times(change: Any, partial: Any) -> Any:
    product = change * partial
    if np.isfinite(product).all():
        return product
    # A branch that was not taken, or a value that does not change, may have any derivative.
    return np.where((change == 0) | (partial == 0), 0.0, product)


def _elementwise(parent: Traced, partial: Partial, values: Sequence[Any]) -> Edge:
    before, after = parent.shape, np.shape(values[-1])
    needed = [] if isinstance(partial, float) else [values[place] for place in partial[0]]

    def scaled(change: Any) -> Any:
        if isinstance(partial, float):
            return change if partial == 1 else partial * change
        with np.errstate(all="ignore"):
            return _times(change, partial[1](*needed))

    return Edge(parent.node, lambda x: np.broadcast_to(scaled(x), after), lambda y: summed_to(scaled(y), before))


class Traced(NDArrayOperatorsMixin):
    """A value, and the node of the graph that says how it depends on the sources."""

    def __init__(self, value: Any, node: Node) -> None:
        self.value, self.node = np.asarray(value, float), node
        self.shape, self.ndim, self.size = self.value.shape, self.value.ndim, self.value.size

    @classmethod
    def source(cls, value: Any, source: Any) -> Traced:
        return cls(value, Node(source=source))

    def through(self, value: Any, push: Callable[[Any], Any], pull: Callable[[Any], Any]) -> Traced:
        """`value`, whose change is a linear function of the change in this."""
        return Traced(value, Node([Edge(self.node, push, pull)]))

    def __array__(self, *arguments: Any, **options: Any) -> Array:
        raise TypeError("a traced value cannot become a plain array")

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __len__(self) -> int:
        return len(self.value)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        values = [plain(each) for each in inputs]
        if ufunc is np.matmul and np.ndim(values[0]) == np.ndim(values[1]) == 1:
            return (inputs[0] * inputs[1]).sum()
        if ufunc not in PARTIALS and ufunc not in STEPS and ufunc not in (np.isnan, np.isfinite):
            return NotImplemented
        result = ufunc(*values)
        if (spots := nonsmooth_points.get()) is not None:
            at_corner = ufunc in CORNERS and np.any(values[0] == (values[1] if len(values) > 1 else 0))
            if ufunc in STEPS or at_corner:
                spots.append(([each for each in inputs if isinstance(each, Traced)], None if at_corner else result))
        if ufunc not in PARTIALS:
            return result
        pairs = zip(inputs, PARTIALS[ufunc], strict=True)
        return Traced(
            result, Node([_elementwise(x, partial, [*values, result]) for x, partial in pairs if isinstance(x, Traced)])
        )

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in (np.ndim, np.shape, np.size):
            return function(self.value)
        return _FUNCTIONS[function](*arguments, **options) if function in _FUNCTIONS else NotImplemented

    def __getitem__(self, index: Any) -> Traced:
        shape = self.shape

        def scatter(y: Any) -> Array:
            x = np.zeros(shape)
            np.add.at(x, index, y)
            return x

        return self.through(self.value[index], lambda x: x[index], scatter)

    def reshape(self, *shape: Any) -> Traced:
        before, value = self.shape, self.value.reshape(*shape)
        after = value.shape
        return self.through(value, lambda x: np.reshape(x, after), lambda y: np.reshape(y, before))

    def transpose(self, axes: Sequence[int]) -> Traced:
        back = np.argsort(axes)
        return self.through(self.value.transpose(axes), lambda x: x.transpose(axes), lambda y: y.transpose(back))

    def sum(self, axis: Any = None, keepdims: bool = False) -> Traced:
        before, value = self.shape, self.value.sum(axis, keepdims=True)
        kept = value.shape
        return self.through(
            value if keepdims else self.value.sum(axis),
            lambda x: np.sum(x, axis, keepdims=keepdims),
            lambda y: np.broadcast_to(np.reshape(y, kept), before),
        )


def _where(test: Any, yes: Any, no: Any) -> Any:
    test = np.asarray(test != 0)
    values = [test, np.where(test, plain(yes), plain(no))]
    partials: list[tuple[Any, Partial]] = [(yes, ((0,), lambda taken: taken)), (no, ((0,), np.logical_not))]
    edges = [_elementwise(each, partial, values) for each, partial in partials if isinstance(each, Traced)]
    return Traced(values[1], Node(edges)) if edges else values[1]


def _stack(parts: Sequence[Any]) -> Traced:
    value = np.stack([plain(part) for part in parts])
    shape = value.shape

    def edge(place: int, part: Traced) -> Edge:
        def embed(x: Any) -> Array:
            y = np.zeros(shape)
            y[place] = x
            return y

        return Edge(part.node, embed, lambda y: y[place])

    return Traced(value, Node([edge(place, part) for place, part in enumerate(parts) if isinstance(part, Traced)]))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.stack: _stack,
    np.sum: lambda x, axis=None: x.sum(axis),
    np.clip: lambda x, low, high: np.minimum(
        np.maximum(x, -np.inf if low is None else low), np.inf if high is None else high
    ),
    np.broadcast_to: lambda x, shape: x + np.broadcast_to(0.0, shape),
}
