"""Steps without demographic noise. Counts are grids over an individual's states, with one slot for each replicate."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.arrays import SMALLEST, Array
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core
from bigdemog.simulation.births import FEWER_STEPS, OVERFLOW
from bigdemog.simulation.cells import Cells
from bigdemog.simulation.chance import Expected
from bigdemog.simulation.step import Stepper
from bigdemog.simulation.weather import Conditions, Weather
from bigdemog.trajectories.flow import Flow, Stretch
from bigdemog.trajectories.randomness import refuse_covariances


def stepper(core: Core) -> Stepper:
    refuse_covariances(core)
    return core.shared("stepper", lambda: Stepper(weakref.proxy(core)))


def check_range(totals: Array, may_dwindle: bool = False) -> None:
    """A population without demographic noise never ends by dwindling, though its numbers would round to zero."""
    if not totals.max() <= 1e300:
        raise InputError(f"{OVERFLOW}. {FEWER_STEPS}")
    if not may_dwindle and totals.min() < SMALLEST and ((totals > 0) & (totals < SMALLEST)).any():
        raise InputError("the population underflows. Ask for fewer steps, or give simulate() a threshold.")


class Expectation:
    """A step is a product with the kernels, unless rules act on the individuals, when it goes cell by cell."""

    def __init__(self, core: Core) -> None:
        self.core, self._flow = core, Flow(core)
        self._shape = core.space.individual_shape

    @cached_property
    def states(self) -> Array:
        """The flat state of each of an individual's, in the first environment."""
        space = self.core.space
        return np.arange(space.size).reshape(space.shape)[tuple(map(slice, self._shape))].ravel()

    def by_cells(self, n: Array, met: Array, values: Mapping[str, Any]) -> Array:
        width, states = n.shape[-1], self.states
        cells = Cells.of_table(n.reshape(-1, width).T)
        after = stepper(self.core)(cells._replace(state=states[cells.state]), width, met, values, Expected())
        table = after._replace(state=np.searchsorted(states, after.state)).dense(width, len(states))
        return np.ascontiguousarray(table.T, float).reshape(n.shape)

    def _stretch(self, n: Array, years: Sequence[Conditions], varies: bool) -> Stretch | None:
        width = n.shape[-1]
        # A rate need be valid only where there are individuals, and the cells can say where it is not.
        with suppress(InputError):
            names = years[0].values if varies else ()
            values = {name: _joined([each.values[name] for each in years], width) for name in names}
            if self.core.dynamics.is_plain:
                return self._flow.stretch(values | self._flow.totals(n, years[0].met, values), len(years), width)
        return None

    def run(self, n: Array, weather: Weather, steps: int) -> Iterator[tuple[Conditions, Array]]:
        """Each step's conditions, and the counts after it."""
        everyone, is_felt = np.arange(n.shape[-1]), bool(self.core.dynamics.felt)
        length = 1 if is_felt else self._flow.steps_at_once(len(everyone)) if weather.varies else 200
        for start in range(0, steps, length):
            years = [weather.year(time, everyone) for time in range(start, min(start + length, steps))]
            stretch = self._stretch(n, years, weather.varies)
            for place, year in enumerate(years):
                n = stretch.apply(place, n, year.met)[0] if stretch else self.by_cells(n, year.met, year.values)
                yield year, n


def _joined(values: Sequence[Any], width: int) -> Array:
    return np.concatenate(values) if np.ndim(values[0]) else np.repeat(values, width)
