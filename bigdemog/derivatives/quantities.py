"""How a rate, or a distribution's argument, depends on the parameters. Only the user's function is run again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.derivatives.differences import THRESHOLD, NotDifferentiable, derivative_of, narrowed, scan
from bigdemog.errors import BigdemogError
from bigdemog.model.fluctuations import Element
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.tracing.graph import Edge, Node
from bigdemog.tracing.traced import Traced, nonsmooth_points, plain, summed_to


def elements(names: Iterable[str], parameters: Mapping[str, Any]) -> list[Element]:
    """Every number in those of `names` that are parameters."""
    return [
        Element(name, index) for name in names if name in parameters for index in np.ndindex(np.shape(parameters[name]))
    ]


def typical_size(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) or 1.0


class QuantityDerivatives:
    """A quantity, linearised in the parameters: exactly if it can be traced, and otherwise by differences."""

    def __init__(self, quantity: Quantity, scope: Scope) -> None:
        self._quantity, self._scope = quantity, scope
        self._names = [name for name in quantity.names if name in scope.parameters]
        #: Why there is no derivative, for each parameter that has none.
        self.nonsmooth: dict[str, str] = {}
        try:
            grid, spots = self._trace(self._names, 0.0)
            trusted = self._once("is traced", lambda: self._agrees(grid))
        except BigdemogError:
            trusted = False
        if not trusted:
            grid, spots = self._by_differences(), []
        self.shape = np.shape(grid)
        self._node = grid.node if isinstance(grid, Traced) else None
        self.is_fixed = self._node is None
        involved = {node.source for traced, _ in spots for each in traced for node in each.node.ancestry()}
        for name in self._names:
            if name in involved and (reason := self._once(name, partial(self._why_nonsmooth, name))):
                self.nonsmooth[name] = reason

    def _once(self, what: str, check: Callable[[], Any]) -> Any:
        """In a series of batches, the first is checked for all."""
        if (known := self._scope.series) is None:
            return check()
        if (self._quantity, what) not in known:
            known[self._quantity, what] = check()
        return known[self._quantity, what]

    def _agrees(self, grid: Any) -> bool:
        """A function may take another branch for a traced value, or for one exact value. One difference shows it."""
        values = {name: np.asarray(self._scope.parameters[name]) for name in self._names}
        change = {
            name: 1e-6 * np.where(value == 0, 1, value) * np.cos(place + np.arange(value.size)).reshape(value.shape)
            for place, (name, value) in enumerate(values.items())
        }
        ahead, behind = (
            self._quantity.unchecked(
                self._scope.with_parameters({name: (values[name] + side * change[name])[()] for name in values})
            )
            for side in (1, -1)
        )
        predicted = grid.node.forward(change.get) if isinstance(grid, Traced) else 0.0
        if not np.isfinite(ahead - behind).all():
            return True
        slack = 1e-2 * np.abs(ahead - behind).max() + 1e-10 * np.abs(ahead).max()
        return bool(
            np.abs((ahead - behind) / 2 - predicted).max() <= slack
            and np.allclose((ahead + behind) / 2, plain(grid), 1e-3, 10 * slack)
        )

    def _trace(self, names: list[str], step: float) -> tuple[Any, list[Any]]:
        """The grid with `names` traced and moved by a step, and the step functions and corners that they meet."""
        values = {}
        for name in names:
            value = np.asarray(self._scope.parameters[name])
            # Unequal steps, so that elements that are compared with each other part too.
            uneven = np.linspace(1, 0.5, value.size).reshape(value.shape)
            values[name] = Traced.source(value + step * uneven, name)
        spots: list[Any] = []
        token = nonsmooth_points.set(spots)
        try:
            return self._quantity.unchecked(self._scope.with_parameters(values)), spots
        finally:
            nonsmooth_points.reset(token)

    def _why_nonsmooth(self, name: str) -> str:
        """Whether the nearest switch of a comparison over states makes the quantity jump, or it is not smooth."""

        is_drawn = self._scope.differs_by_slot(name) and name not in self._scope.totals

        def at(step: float) -> tuple[Array, list[Any]]:
            grid, spots = self._trace([name], step)
            return np.asarray(plain(grid)), [x for _, x in spots if np.size(x) > (x is None or not is_drawn)]

        choices, scale = at(0.0)[1], float(np.abs(self._scope.parameters[name]).max()) or 1.0

        def switched(step: float) -> bool:
            others = at(step)[1]
            return len(others) != len(choices) or not all(map(np.array_equal, others, choices))

        with suppress(BigdemogError):
            for step in scan(max(scale, 1.0)) if choices else ():
                if switched(step):
                    before, after = (at(each)[0] for each in narrowed(switched, step))
                    if (
                        np.nanmax(np.abs(after - before), initial=0)
                        > 1e-6 * np.abs(np.nan_to_num([before, after])).max()
                    ):
                        return THRESHOLD
                    break
        try:
            derivative_of(lambda step: at(step)[0], scale)
        except NotDifferentiable as reason:
            return str(reason)
        return ""

    def _by_differences(self) -> Traced:
        scope, parameters = self._scope, self._scope.parameters
        sources = {name: Traced.source(parameters[name], name) for name in self._names}
        # A function may drop an axis for one exact value of a parameter.
        named = (
            scope.space.from_user(scope.axis_values(name)) for name in self._quantity.names if name in scope.space.axes
        )
        grid = np.broadcast_arrays(self._quantity.unchecked(scope), *named)[0]

        def shifted(element: Element, step: float) -> Array:
            moved = self._quantity.unchecked(scope.with_parameters({element.name: element.shifted(parameters, step)}))
            return np.broadcast_to(moved, grid.shape)

        def all_shifted(name: str, step: float) -> Array:
            moved = scope.with_parameters({name: parameters[name] + step * typical_size(parameters[name])})
            return np.broadcast_to(self._quantity.unchecked(moved), grid.shape)

        edges = []
        for name in scope.varying.intersection(self._names):
            # Each state sees only its own value, so one difference serves all.
            try:
                slope = derivative_of(partial(all_shifted, name), 1.0) / typical_size(parameters[name])
            except NotDifferentiable as reason:
                self.nonsmooth[name] = str(reason)
                continue
            term = scope.with_parameters({name: sources[name]}).grid_of(name) * slope
            edges.append(Edge(term.node, np.asarray, np.asarray))
        for element in elements([name for name in self._names if name not in scope.varying], parameters):
            try:
                found = derivative_of(partial(shifted, element), np.asarray(parameters[element.name])[element.index])
            except NotDifferentiable as reason:
                self.nonsmooth[element.name] = str(reason)
                continue
            edges.append(
                Edge(sources[element.name][element.index].node, partial(np.multiply, found), partial(np.vdot, found))
            )
        return Traced(grid, Node(edges)) if edges else grid  # type: ignore[return-value]

    def pull(self, gradient: Array) -> list[tuple[str, Array]]:
        """From a gradient with respect to the quantity, over any axes, to one for each parameter."""
        gradient = gradient.sum(axis=-1) if gradient.ndim > len(self.shape) else gradient
        return self._node.backward(summed_to(gradient, self.shape)) if self._node else []

    def push(self, changes: Mapping[str, Any]) -> Array | None:
        """The change in the grid, given those in some parameters; None if there is none."""
        change: Array | None = self._node.forward(changes.get) if self._node else None
        return change
