"""One year for a batch of replicates: survivors, their moves, regulation, offspring and theirs."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from bigdemog.arrays import Array, divided
from bigdemog.errors import located
from bigdemog.model.axes import Ages
from bigdemog.model.built.core import PRINTING_ERROR, Core, within_year
from bigdemog.model.regulation import Ceiling, Vacancies
from bigdemog.operators.assembly import strides
from bigdemog.simulation import rules
from bigdemog.simulation.births import FEWER_STEPS, MOST_INDIVIDUALS, OVERFLOW, Births, MeanYear
from bigdemog.simulation.cells import Cells, flat_index, joined, merged, position
from bigdemog.simulation.chance import Expected
from bigdemog.simulation.rates import CellRate, Year, refuse
from bigdemog.simulation.routes import Route
from bigdemog.trajectories.randomness import years_of


class Stepper:
    """Between steps, cells sit in the first state of every environment. During one they are in that year's."""

    def __init__(self, core: Core) -> None:
        self._core, space = core, core.space
        ages = [name for name, axis in space.axes.items() if isinstance(axis, Ages)]
        shared = [*space.environments, *ages]
        # Age moves after the draws, so that those in the last class can survive to breed before they are removed.
        within_year(core, core.survival)
        held = [pathway.holding(shared) for pathway in core.survival]
        self._survival = [
            (Route(core, each), [space.index(name) for name in ages if name in each.held]) for each in held
        ]
        births = [
            (Births(core, each), each.origin in core.after_survival) for each in within_year(core, core.reproduction)
        ]
        self._before, self._after = ([each for each, late in births if late == wanted] for wanted in (False, True))
        self.years = years_of(core)
        self._weights = {name: CellRate(core, total.weight) for name, total in core.dynamics.totals.items()}
        steps = strides(space.shape)
        #: What each state of the environments adds to a flat state.
        self.offsets = np.array(
            [sum(steps[a] * i for a, i in self.years.positions(e).items()) for e in range(self.years.size)], int
        )

    def _older(self, cells: Cells, axes: list[int]) -> Cells:
        space = self._core.space
        for axis in axes:
            last = position(space, cells.state, axis) == space.shape[axis] - 1
            cells = cells._replace(state=cells.state + ~last * strides(space.shape)[axis])
            cells = cells if getattr(space.axes[space.names[axis]], "open_ended", False) else cells.where(~last)
        return cells

    def _survivors(self, cells: Cells, year: Year, runs: int, chance: Expected) -> tuple[list[Cells], Array, Any]:
        plans = [route.plan(cells, year, runs, chance) for route, _ in self._survival]
        s = sum((plan.mean for plan in plans[1:]), plans[0].mean)
        if chance.rng is not None:
            refuse(
                self._core.space,
                s > 1 + PRINTING_ERROR,
                cells.state,
                s,
                "survival exceeds 1",
                "Bound it, or rescale it.",
            )
        parts, left, unspent = [], cells.count, np.maximum(s, 1) if chance.rng is not None and len(plans) > 1 else 1.0
        for plan, (_, ages) in zip(plans, self._survival, strict=True):
            going = (
                chance.thin(left, divided(plan.mean, unspent) if len(plans) > 1 else plan.mean)
                if chance.rng
                else chance.thin(cells.count, plan.mean)
            )
            parts.append(self._older(plan.send(slice(None), going, chance), ages))
            left, unspent = left - going, unspent - plan.mean if len(plans) > 1 else unspent
        return parts, cells.count - left, s

    def _in_environment(self, cells: Cells, environment: Array, chance: Expected) -> Cells:
        """`environment` holds one state for each replicate or, as chances, a mix that each individual draws from."""
        if self.years.size == 1:
            return cells
        if environment.dtype.kind == "i":
            return cells._replace(state=cells.state + self.offsets[environment][cells.run])
        start, running = np.zeros(len(cells.run), int), np.concatenate([[0], np.cumsum(environment)])
        owner, entry, count = chance.scatter(cells.count, start, start + len(environment), running)
        return Cells(cells.run[owner], cells.state[owner] + self.offsets[entry], count)

    def _without_environment(self, cells: Cells) -> Cells:
        space = self._core.space
        for axis in map(space.index, space.environments):
            cells = cells._replace(state=cells.state - position(space, cells.state, axis) * strides(space.shape)[axis])
        return cells

    def _mean_year(self, mix: Array, year: Year, runs: int, chance: Expected) -> MeanYear | None:
        if mix.dtype.kind == "i" or chance.rng is None or len(met := np.flatnonzero(mix)) == 1:
            return None

        def in_each(cells: Cells) -> Cells:
            run, state, count = (np.repeat(each, len(met)) for each in self._without_environment(cells))
            return Cells(run, state + np.tile(self.offsets[met], len(cells.run)), count)

        return MeanYear(
            mix[met],
            in_each,
            lambda cells: sum(route.plan(cells, year, runs, chance).mean for route, _ in self._survival),
        )

    def _total(self, name: str, cells: Cells, runs: int, year: Year) -> Array:
        space, total = self._core.space, self._core.dynamics.totals[name]
        with located(f"the total {name}"):
            weights = self._weights[name](cells.run, cells.state, year)
        if not total.is_local:
            return cells.totals(runs, weights)
        place = flat_index(space, cells.state, range(len(total.shape)), total.shape)
        sums = np.bincount(place * runs + cells.run, cells.count * weights, prod(total.shape) * runs)
        return space.with_slots(runs).to_user(total.felt(sums.reshape(*total.shape, runs)))

    def __call__(
        self, cells: Cells, runs: int, environment: Array, drivers: Mapping[str, Any], chance: Expected
    ) -> Cells:
        core, space = self._core, self._core.space
        cells = self._in_environment(cells, environment, chance)
        year = {name: value if np.ndim(value) else np.full(runs, value) for name, value in drivers.items()}
        year |= {name: self._total(name, cells, runs, year) for name in core.dynamics.totals}
        parts, alive, s = self._survivors(cells, year, runs, chance)
        mean_year = self._mean_year(environment, year, runs, chance)
        young = [births(cells, alive, s, year, runs, chance, mean_year) for births in self._before]
        on_survivors = [rule for rule in core.dynamics.rules if not isinstance(rule, Ceiling)]
        if on_survivors or self._after:
            survivors, mean_year = joined(parts), mean_year and mean_year._replace(survival=lambda cells: 1)
            for rule in on_survivors:
                if isinstance(rule, Vacancies):
                    survivors = rules.fill(core, rule, survivors, year, runs, chance)
                else:
                    ruled = rules.by_function(core, rule, survivors, year, runs, chance)
                    survivors = self._in_environment(ruled, environment, chance)
            late = (births(survivors, survivors.count, 1.0, year, runs, chance, mean_year) for births in self._after)
            parts = [survivors, *late]
        cells = joined([*parts, *young])
        for ceiling in (rule for rule in core.dynamics.rules if isinstance(rule, Ceiling)):
            cells = rules.cap(core, ceiling, cells, year, runs, chance)
        cells = merged([self._without_environment(cells)], runs, space.size)
        refuse(
            space,
            ~(np.abs(cells.count) <= (MOST_INDIVIDUALS if chance.rng else 1e300)),
            cells.state,
            cells.count,
            OVERFLOW,
            FEWER_STEPS,
        )
        return cells
