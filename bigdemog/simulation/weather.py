"""The environments and drivers of each step: drawn, held at their means, or replayed from a given series."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown, warn
from bigdemog.model.built.core import Core
from bigdemog.model.drivers import Perturbation
from bigdemog.model.formulas.formula import TIME
from bigdemog.model.inputs import brief, is_labelled, real_array
from bigdemog.trajectories.randomness import years_of

# When few replicates are left, several years of drivers are drawn at once.
_DRAWS_AT_ONCE = 10_000


def replayed(core: Core, given: Any, steps: int, replicates: int) -> dict[str, Array]:
    """Each given series with one column a step, and one row for all replicates or for each. Labels become indices."""
    if given is None:
        return {}
    if not hasattr(given, "items") or np.ndim(getattr(given, "index", [[]])) == 0 or getattr(given, "ndim", 2) == 1:
        raise InputError(f'replay is {brief(given)}. Give a dict such as {{"year": [2001, 2002]}}, or a table.')
    known, found = [*core.space.environments, *core.dynamics.drivers.each], {}
    for name, values in given.items():
        with located(f"replay of {name}"):
            if name not in known:
                raise unknown("environment or driver", name, known)
            table = np.atleast_2d(np.asarray(_in_order(values), object))
            if table.ndim > 2 or len(table) not in (1, replicates) or table.shape[1] < steps:
                raise InputError(
                    f"it has the shape {np.shape(values)}. Give a value for each of the {steps:,} steps"
                    + f", in one row or in one for each of the {replicates:,} replicates" * (replicates > 1)
                    + "."
                )
            if name in core.space.environments:
                found[name] = np.vectorize(cache(core.space.axes[name].position), otypes=[int])(table[:, :steps])
            else:
                found[name] = real_array(table[:, :steps].tolist(), "the series")
    drivers = core.dynamics.drivers
    for i, j in np.argwhere(drivers.correlation):
        if (name := drivers.random[i]) in found and drivers.random[j] not in found:
            warn(
                f"{drivers.random[j]} does not follow the replay of {name}, though the two are correlated. Replay both."
            )
    return found


def _in_order(values: Any) -> Any:
    """A labelled series, sorted by its times and replicates."""
    if is_labelled(values):
        ordered = values.sortby([name for name in values.dims if name in values.coords])
        return ordered.transpose("replicate", ...) if "replicate" in values.dims else ordered
    return values.sort_index() if hasattr(values, "sort_index") and values.index.dtype.kind in "iufM" else values


class Weather:
    """For one batch of replicates, which start in the environments `first`. Those that are `averaged` are never met."""

    def __init__(
        self,
        core: Core,
        first: Array,
        averaged: Collection[str],
        rng: np.random.Generator | None,
        draws_drivers: bool = False,
        given: Mapping[str, Array] | None = None,
        perturbations: Mapping[str, Perturbation] | None = None,
        aligned: bool = False,
    ) -> None:
        self._years, self._drivers, self._has_time = years_of(core), core.dynamics.drivers, core.dynamics.has_time
        self._rng, self._perturbations, self._aligned, self._averaged = rng, perturbations, aligned, averaged
        self._draws_drivers, self._runs, self._next = draws_drivers and bool(self._drivers.each), len(first), first
        rows = {name: np.broadcast_to(x, (len(first), x.shape[1])) for name, x in (given or {}).items()}
        self._given_years = {name: x for name, x in rows.items() if name in core.space.environments}
        self._given_drivers = {name: x for name, x in rows.items() if name not in core.space.environments}
        #: Whether the drivers or the time differ from those that the model was built with.
        self.varies = bool(self._draws_drivers or self._given_drivers or self._has_time or perturbations)
        self._drawn: dict[str, Any] = self._drivers.at_mean
        self._years_left, self._drawn_for = 0, np.arange(self._runs)
        self._mix = cache(partial(self._years.averaged, names=averaged))

    def _draw(self, time: int, living: Array) -> None:
        self._drawn_for = np.arange(self._runs) if self._aligned else living
        count = len(self._drawn_for)
        self._years_left = int(np.clip(_DRAWS_AT_ONCE // count, 1, 32))
        times, scores, given = time + np.arange(self._years_left)[::-1], None, {}
        if self._rng and self._draws_drivers:
            scores = self._rng.standard_normal((len(self._drivers.random), self._years_left * count))
        for name, rows in self._given_drivers.items():
            # A replicate that was extinct when its series was kept has no values.
            values = rows[self._drawn_for][:, np.minimum(times, rows.shape[1] - 1)].T.ravel()
            given[name] = np.where(np.isfinite(values), values, self._drivers.at_mean[name])
        clock = {TIME: np.repeat(times, count).astype(float)} if self._has_time else {}
        self._drawn = self._drivers.values(scores, self._perturbations, clock, given) | clock

    def _values(self, time: int, living: Array) -> dict[str, Any]:
        if not self.varies:
            return self._drawn
        if not self._years_left:
            self._draw(time, living)
        for name, rows in self._given_drivers.items():
            if not np.isfinite(rows[living, time]).all():
                raise InputError(f"the replay of {name} has no value at time {time}. Fill the gap.")
        self._years_left, count = self._years_left - 1, len(self._drawn_for)
        first = self._years_left * count
        at = slice(first, first + count) if len(living) == count else first + np.searchsorted(self._drawn_for, living)
        return {name: x[at] if isinstance(x, np.ndarray) and x.ndim else x for name, x in self._drawn.items()}

    def year(self, time: int, living: Array) -> Conditions:
        """Those of the step from `time`, for the replicates that are left. Each step is asked for once, in order."""
        values, now, years = self._values(time, living), self._next, self._years
        if self._given_years:
            now = years.with_indices(now, {name: rows[:, time] for name, rows in self._given_years.items()})
        if years.size > 1:
            self._next = years.following_by(self._rng.random(len(now)) if self._rng else np.full(len(now), 0.5), now)
        return Conditions(self._mix(now[0]) if self._averaged else now[living], values, now)


class Conditions(NamedTuple):
    """One step's: an environment for each living replicate, or a mix as chances; the drivers; and every environment."""

    met: Array
    values: dict[str, Any]
    environment: Array
