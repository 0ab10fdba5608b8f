"""The value of a rate in each occupied cell, when it may depend on the year's drivers and totals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core
from bigdemog.model.states.quantities import Quantity, Scope, evaluate
from bigdemog.model.states.space import Space
from bigdemog.simulation.cells import flat_index, look_up, position

#: Each driver and total, with one value for each replicate. A local total has an array over the axes for each.
Year = Mapping[str, Array]
_Way = Callable[[Array, Array, Year], Array]


def refuse(space: Space, wrong: Any, state: Array, values: Any, what: str, remedy: str) -> None:
    """Raise, naming the first state where `wrong` holds."""
    if wrong is not False and np.any(wrong):
        first = np.broadcast_to(wrong, state.shape).argmax()
        raise InputError(
            f"{what} at {space.state(state[first])} ({np.broadcast_to(values, state.shape)[first]:.6g}). {remedy}"
        )


def of_run(year: Year, run: int) -> dict[str, Any]:
    return {name: values[run] if values.ndim > 1 else np.float64(values[run]) for name, values in year.items()}


class CellRate:
    """A quantity, looked up if it is fixed, and otherwise computed in the quickest way that gives its true values."""

    def __init__(
        self, core: Core, quantity: Quantity, least: float = -np.inf, strictly: bool = False, scope: Scope | None = None
    ) -> None:
        scope = scope or core.scope
        self._scope, self._space, self._quantity, self._bound = scope, scope.space, quantity, (least, strictly)
        self._changing = [name for name in quantity.names if name in core.dynamics.reference]
        self._grid = quantity.unchecked(scope) if self._changing else quantity(scope, least, strictly)
        self._axes = [name for name in quantity.names if name in core.space.axes]
        self._ways = [
            way
            for way in (CellRate._on_grids, CellRate._in_cells)
            if self._changing and self._is_right(partial(way, self), core)
        ]

    def _is_right(self, way: _Way, core: Core) -> bool:
        """A function that is not elementwise, or that takes only single numbers, must be run once per replicate."""
        run, state = np.arange(21) % 3, np.linspace(0, self._space.size - 1, 21).astype(int)
        reference = core.dynamics.reference
        near, far = {}, {}
        for name in self._changing:
            x = np.asarray(reference[name]) * (1 + np.arange(np.size(reference[name])) % 7 / 7).reshape(
                np.shape(reference[name])
            )
            near[name] = np.array([x, 0.9 * x + 0.01, 0.75 * x + 0.03])
            # Values far apart show a test such as np.any(population > 100), wherever its threshold lies.
            far[name] = np.array([0 * x - 1e12 * (name not in core.dynamics.totals), 0 * x + 1e12, x])

        def agrees(year: Year) -> bool | None:
            found = []
            for each in (way, self._run_by_run):
                with (
                    suppress(InputError, ValueError, TypeError, IndexError, ArithmeticError),
                    np.errstate(all="ignore"),
                ):
                    found.append(each(run, state, year))
            return len(found) == 2 and np.allclose(found[0], found[1], 1e-12, 0, equal_nan=True) if found else None

        return bool(agrees(near)) and agrees(far) is not False

    def _evaluate(self, changing: Mapping[str, Array], axes: Mapping[str, Array]) -> Array:
        assert self._quantity.formula is not None
        values = np.asarray(evaluate(self._quantity.formula, {**self._scope.parameters, **changing}, axes), float)
        for name in self._scope.totals.intersection(changing) if np.isnan(values).any() else ():
            values = np.where(np.isnan(values) & (changing[name] == 0), 0.0, values)
        return values

    def _on_grids(self, run: Array, state: Array, year: Year) -> Array:
        space, shape = self._space, self._space.to_user(self._grid).shape
        runs = len(year[self._changing[0]])
        grids = self._evaluate(
            {name: np.moveaxis(year[name], 0, -1) for name in self._changing},
            {name: self._scope.axis_values(name)[..., None] for name in self._axes},
        )
        place = flat_index(space, state, [space.index(name) for name in space.axes], shape)
        return np.asarray(np.broadcast_to(grids, (*shape, runs)).reshape(-1)[place * runs + run])

    def _in_cells(self, run: Array, state: Array, year: Year) -> Array:
        space = self._space
        axes = {name: space.axes[name].values[position(space, state, space.index(name))] for name in self._axes}

        def felt(values: Array) -> Array:
            if values.ndim == 1:
                return np.asarray(values[run])
            place = flat_index(space, state, [space.index(name) for name in space.axes], values.shape[1:])
            return np.asarray(values.reshape(len(values), -1)[run, place])

        return np.broadcast_to(self._evaluate({name: felt(year[name]) for name in self._changing}, axes), state.shape)

    def _run_by_run(self, run: Array, state: Array, year: Year) -> Array:
        values, order = np.empty(len(run)), np.argsort(run, kind="stable")
        for cells in np.split(order, np.flatnonzero(np.diff(run[order])) + 1):
            grid = self._quantity.unchecked(self._scope.with_parameters(of_run(year, run[cells[0]])))
            values[cells] = look_up(self._space, grid, state[cells])
        return values

    def __call__(self, run: Array, state: Array, year: Year) -> Any:
        """One value per cell, or one number for all."""
        if not self._changing or not len(run):
            return self._grid.flat[0] if self._grid.size == 1 else look_up(self._space, self._grid, state)
        few_states = len(year[self._changing[0]]) * self._grid.size <= 6 * len(run)
        values = (
            self._ways[0 if few_states else -1](self, run, state, year)
            if self._ways
            else self._run_by_run(run, state, year)
        )
        least, strictly = self._bound
        if not ((values.min() > least or (values.min() == least > -np.inf and not strictly)) and values.max() < np.inf):
            wrong = ~np.isfinite(values) | (values <= least if strictly else values < least)
            what = f"{self._quantity.name} has left its range"
            refuse(self._space, wrong, state, values, what, "Bound it with a link, or with min() and max().")
        return values
