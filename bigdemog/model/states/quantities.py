"""A number that may vary with the state: a rate, or an argument of a distribution."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError, located
from bigdemog.model.axes import Axis
from bigdemog.model.formulas.formula import Formula, as_formula
from bigdemog.model.inputs import brief, is_sparse_tensor, own_copy, real_array
from bigdemog.model.labels import carries_labels
from bigdemog.model.states.space import Space
from bigdemog.tracing.traced import Traced


@dataclass(frozen=True)
class Scope:
    """What formulas can see. With a `stride`, they see only every so many states of each long axis."""

    space: Space
    parameters: Mapping[str, Any]
    stride: Mapping[str, int] | None = None
    #: True for a tiny step from a valid model, where a rate of zero may turn negative.
    nearby: bool = False

    @property
    def known(self) -> list[str]:
        return [*self.space.axes, *self.parameters]

    def with_parameters(self, values: Mapping[str, Any], nearby: bool = True) -> Scope:
        return replace(self, parameters={**self.parameters, **values}, nearby=nearby)

    def seeing(self, axes: Mapping[str, Axis]) -> Scope:
        """The scope with some axes swapped for others of the same length."""
        return replace(self, space=self.space.swapped(axes)) if axes else self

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
        space = scope.space
        if self.formula is None:
            return scope.sampled(space.grid(self.source, self.name))
        with located(self.name):
            self.formula.check_names(scope.known)
            axes = {name: scope.axis_values(name) for name in self.names if name in space.axes}
            cells = np.prod([values.size for values in axes.values()], dtype=float)
            memory.require(32 * cells, f"its value at {cells:,.0f} states", "Use fewer states.")
            value = evaluate(self.formula, scope.parameters, axes)
        if isinstance(value, Traced):
            return space.from_user(value if value.ndim else value.reshape((1,) * len(space.shape)))  # type: ignore[arg-type]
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
