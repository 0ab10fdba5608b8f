"""A number that may vary with the state: a rate, or an argument of a distribution."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod
from typing import Any, cast

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError, located
from bigdemog.model.axes import Axis
from bigdemog.model.formulas.expressions import Expression
from bigdemog.model.formulas.formula import Formula, Table, as_formula
from bigdemog.model.inputs import brief, is_sparse_tensor, own_copy, real_array
from bigdemog.model.labels import carries_labels
from bigdemog.model.states.space import SLOT, Space
from bigdemog.tracing.traced import Traced, plain


@dataclass(frozen=True)
class Scope:
    """What formulas can see. With a `stride`, they see only every so many states of each long axis."""

    space: Space
    parameters: Mapping[str, Any]
    stride: Mapping[str, int] | None = None
    #: True for a tiny step from a valid model, where a rate of zero may turn negative.
    nearby: bool = False
    #: The parameters whose values are arrays over the axes, in the user's order: local totals, and all that differs
    #: among the slots of a batch.
    varying: frozenset[str] = frozenset()
    #: The parameters that count individuals.
    totals: frozenset[str] = frozenset()
    #: For one of a long series of batches, which are built without diagnostics: what the first has shown.
    series: dict[Any, Any] | None = None
    #: Axes of which only one state is wanted.
    positions: Mapping[str, int] = field(default_factory=dict)

    @property
    def known(self) -> list[str]:
        return [*self.space.axes, *self.parameters]

    def with_parameters(self, values: Mapping[str, Any], nearby: bool = True) -> Scope:
        scope = object.__new__(Scope)
        vars(scope).update(vars(self), parameters={**self.parameters, **values}, nearby=nearby)
        return scope

    def seeing(self, axes: Mapping[str, Axis]) -> Scope:
        """The scope with some axes swapped for others of the same length."""
        return replace(self, space=self.space.swapped(axes)) if axes else self

    def in_slots(self, values: Mapping[str, Any], count: int, **changes: Any) -> Scope:
        """The scope of a batch. Each value has one entry, or one array over the axes, for each slot."""
        ones = (1,) * len(self.space.shape)
        arrays = {name: x if np.ndim(x) > 1 else np.resize(x, count).reshape(-1, *ones) for name, x in values.items()}
        known, space = {**self.parameters, **arrays}, self.space.with_slots(count)
        return replace(self, space=space, parameters=known, varying=self.varying.union(values), **changes)

    def differs_by_slot(self, name: str) -> bool:
        return self.space.is_batch and name in self.varying and np.ndim(self.parameters[name]) == len(self.space.shape)

    def one_slot(self, slot: int, names: Iterable[str]) -> Scope:
        """The scope of one slot of a batch, for a formula with these names."""
        values = {name: self.parameters[name][slot] for name in names if self.differs_by_slot(name)}
        values = {name: x.reshape(()) if x.size == 1 else x for name, x in values.items()}
        values = {name: x if isinstance(x, Traced) else x[()] for name, x in values.items()}
        return replace(self, space=self.space.with_slots(0), parameters={**self.parameters, **values})

    def grid_of(self, name: str) -> Any:
        """An axis's values or a varying parameter as a grid; any other parameter as it is."""
        if name in self.space.axes:
            return self.space.along(name, self.space.axes[name].values)
        value = self.parameters[name]
        if name not in self.varying or not np.ndim(value):
            return value
        return self.space.from_user(value.reshape((1,) * (len(self.space.shape) - value.ndim) + value.shape))

    def axes_of(self, names: Collection[str]) -> list[str]:
        """The axes along which a formula with these names varies, in the engine's order."""
        shapes = [np.shape(self.grid_of(name)) for name in self.varying.intersection(names)]
        along = {self.space.names[axis] for shape in shapes for axis, n in enumerate(shape) if n > 1}
        return [name for name in self.space.names if name in names or name in along]

    def at(self, positions: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
        """The varying parameters among `names`, at some states. Positions may be arrays."""
        grids = {name: grid for name in self.varying.intersection(names) if np.ndim(grid := self.grid_of(name))}
        return {
            name: grid[
                tuple(positions[axis] if n > 1 else 0 for axis, n in zip(self.space.names, grid.shape, strict=True))
            ]
            for name, grid in grids.items()
        }

    def states_of(self, axis: str) -> Sequence[int]:
        return [self.positions[axis]] if axis in self.positions else range(self.space.axes[axis].size)

    def where_empty(self, grid: Any, names: Collection[str]) -> Any:
        """A rate that is 0/0 because a total is 0, as a mating function can be, is 0 there."""
        if not self.totals:
            return grid
        empty = [plain(self.grid_of(name)) == 0 for name in self.totals.intersection(names)]
        if not any(map(np.any, empty)) or not np.isnan(plain(grid)).any():
            return grid
        return np.where(np.isnan(plain(grid)) & reduce(np.logical_or, empty), 0.0, grid)

    def sampled(self, grid: Array) -> Array:
        if self.stride is None:
            return grid
        return grid[tuple(slice(None, None, self.stride[name]) for name in self.space.names)]

    def axis_values(self, name: str) -> Array:
        """The values of an axis, broadcasting over the axes in the user's order."""
        space = self.space
        return space.to_user(self.sampled(space.along(name, space.axes[name].values)))


def evaluate(formula: Formula, parameters: Mapping[str, Any], axes: Mapping[str, Array]) -> Any:
    """Whole numbers go in as floats, whose powers cannot wrap around, unless the function needs them to index."""
    if any(values.dtype.kind == "i" for values in axes.values()):
        with suppress(InputError):
            return formula({**parameters, **{name: values.astype(float) for name, values in axes.items()}})
    return formula({**parameters, **axes})


class Quantity:
    """A number, an expression, a function of axes and parameters, or an array."""

    def __init__(self, source: Any, name: str) -> None:
        self.name = name
        with located(name):
            self.formula = as_formula(source)
        self.source: Any
        if self.formula:
            self.source = self.formula
        else:
            self.source = (
                own_copy(source) if carries_labels(source) or is_sparse_tensor(source) else real_array(source, name)
            )

    def __repr__(self) -> str:
        if self.formula:
            return repr(self.formula)
        if isinstance(self.source, Mapping):
            return brief(self.source)
        return f"<array {self.source.shape}>" if self.source.ndim else f"{float(self.source):g}"

    @property
    def names(self) -> tuple[str, ...]:
        """The axes and parameters that it names."""
        return self.formula.names if self.formula else ()

    def unchecked(self, scope: Scope) -> Array:
        """Its value as a grid."""
        if scope.space.is_batch and not any(map(scope.differs_by_slot, self.names)):
            grid = self.unchecked(scope.one_slot(0, ()))
            return grid.reshape((*grid.shape, 1))
        if self.formula is None:
            return scope.sampled(scope.space.grid(self.source, self.name))
        if scope.space.is_batch and not isinstance(self.formula.function, Expression):
            return cast(Array, self._in_each_slot(scope))
        grid = scope.where_empty(self._evaluated(scope), self.names)
        return cast(Array, grid)

    def _in_each_slot(self, scope: Scope) -> Any:
        """A function that is not elementwise, or that takes only single numbers, is run once for each slot."""
        count, function = scope.space.shape[-1], self.formula and self.formula.function

        def alone(slot: int) -> Any:
            return self.unchecked(scope.one_slot(slot, self.names))

        with suppress(InputError, ValueError):
            if isinstance(function, Table) and not function.has_labels and scope.axes_of(self.names) == [SLOT]:
                own = {name: scope.parameters[name] for name in self.names if name in scope.parameters}
                table = function.for_each(
                    {k: x.reshape(-1) if k in scope.varying else x for k, x in own.items()}, count
                )
                if table.ndim == len(scope.space.shape) and table.shape[1:] == scope.space.user_shape[1:]:
                    return scope.where_empty(scope.space.from_user(table), self.names)
            elif count > 2:
                grid = scope.where_empty(self._evaluated(scope), self.names)
                values = [plain(scope.parameters[k]).reshape(count, -1) for k in self.names if scope.differs_by_slot(k)]
                extremes = {int(pick(each.sum(axis=1))) for each in values for pick in (np.argmin, np.argmax)}
                if grid.shape[-1] == count and all(
                    np.allclose(plain(grid)[..., slot], plain(alone(slot)), 1e-12, 0, True) for slot in extremes
                ):
                    return grid
        grids = [alone(slot) for slot in range(count)]
        blank = np.zeros(np.broadcast_shapes(*(grid.shape for grid in grids)))
        return np.stack([grid + blank for grid in grids]).transpose((*range(1, blank.ndim + 1), 0))

    def _evaluated(self, scope: Scope) -> Array:
        space = scope.space
        assert self.formula is not None
        with located(self.name):
            self.formula.check_names(scope.known)
            axes = {name: scope.axis_values(name) for name in self.names if name in space.axes}
            cells = prod(float(values.size) for values in axes.values())
            memory.require(32 * cells, f"its value at {cells:,.0f} states", "Use fewer states.")
            value = evaluate(self.formula, scope.parameters, axes)
        if isinstance(value, Traced):
            return space.from_user(value if value.ndim else value.reshape((1,) * len(space.shape)))  # type: ignore[arg-type]
        if type(value) is np.ndarray and value.dtype == float and value.shape == space.user_shape:
            return space.from_user(value.copy())
        if scope.stride is not None and np.ndim(value) == len(space.shape):
            return space.from_user(real_array(value, self.name))
        return space.grid(value, self.name)

    def __call__(self, scope: Scope, least: float = -np.inf, strictly: bool = False) -> Array:
        """Its value as a grid, checked to be finite and at least `least`, or above it."""
        grid = self.unchecked(scope)
        if scope.stride is None and not scope.nearby:
            check(grid, scope.space, self.name, least, strictly)
        return frozen(np.ascontiguousarray(grid))


def check(grid: Array, space: Space, name: str, least: float = -np.inf, strictly: bool = False) -> None:
    """Raise, naming the state, unless a grid is finite and at least `least`, or above it."""
    if least < grid.min() and grid.max() < np.inf:
        return
    if not np.isfinite(grid).all():
        wrong = ~np.isfinite(grid)
        first = np.argmax(wrong)
        kind = "NaN" if np.isnan(grid.flat[first]) else "infinite"
        raise InputError(
            f"{name} is {kind} in {space.count(wrong)}, first at {space.state(first, grid.shape)}. "
            "Look for a missing value, a division by zero, or a logarithm or root of a negative number."
        )
    wrong = grid <= least if strictly else grid < least
    if wrong.any():
        kind = ("not positive" if strictly else "negative") if least == 0 else f"below {least:g}"
        raise InputError(
            f"{name} is {kind} in {space.count(wrong)}, lowest at {space.state(grid.argmin(), grid.shape)} "
            f"({grid.min():.6g}). Correct it, or bound it with max()."
        )
