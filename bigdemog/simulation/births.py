"""The offspring of one kernel in a simulated step: who breeds, how many they have, and where those go."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bigdemog.arrays import Array, divided
from bigdemog.errors import InputError, located
from bigdemog.model.built.core import ROUNDING_ERROR, Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.laws import LAWS
from bigdemog.model.offspring import law_arguments, quantities_of
from bigdemog.simulation.cells import Cells
from bigdemog.simulation.chance import Expected
from bigdemog.simulation.rates import CellRate, Year, refuse
from bigdemog.simulation.routes import Plan, Route

#: Whole numbers are exact in double precision up to 9e15.
MOST_INDIVIDUALS = 1e15
OVERFLOW, FEWER_STEPS = "the population overflows", "Simulate fewer steps, or add a Ceiling."


class MeanYear(NamedTuple):
    """A step without environmental noise.

    Each individual meets an environment of its own, which gives it the mean chances of its fate and of breeding.
    A count of offspring would be more variable than its law, so it is drawn from rates that are averaged first.
    """

    mix: Array
    #: Each cell repeated in every environment of the mix.
    in_each: Callable[[Cells], Cells]
    survival: Callable[[Cells], Any]

    def weighted(self, values: Any, cells: int) -> Array:
        return np.asarray(np.broadcast_to(values, cells * len(self.mix)).reshape(cells, len(self.mix)) * self.mix)

    def plan(self, inner: Plan, cells: int) -> Plan:
        weights = self.weighted(inner.mean, cells)
        mean, width = weights.sum(axis=1), len(self.mix)
        running = np.concatenate([[0], np.cumsum(divided(weights, mean[:, None]))])

        def send(which: Array, count: Array, chance: Expected) -> Cells:
            _, entry, shares = chance.scatter(count, which * width, (which + 1) * width, running)
            return inner.send(entry, shares, chance)

        return Plan(mean, send)


class Births:
    """One kernel of reproduction, with its law and its tie to survival."""

    def __init__(self, core: Core, pathway: Pathway) -> None:
        offspring = pathway.offspring
        assert offspring is not None and offspring.law is not None
        self._space, self._offspring, self._law = core.space, offspring, LAWS[offspring.law]
        self.route, least = Route(core, pathway), self._law.needs | self._law.takes
        self._arguments = {name: CellRate(core, each, least[name]) for name, each in law_arguments(offspring).items()}
        probability = quantities_of(offspring).get("probability")
        self._probability = probability and CellRate(core, probability, 0)

    def _chance_of_breeding(self, cells: Cells, year: Year) -> Any:
        return self._probability(cells.run, cells.state, year) if self._probability else 1.0

    def _breeders(self, cells: Cells, alive: Array, s: Any, year: Year, chance: Expected) -> tuple[Array, Any]:
        """Their number in each cell, and their expected share of it."""
        p, tie = self._chance_of_breeding(cells, year), self._offspring.breeding
        fault = p + s if tie == "fatal" else p
        refuse(
            self._space,
            fault > 1 + ROUNDING_ERROR,
            cells.state,
            fault,
            "the chance of breeding is too high",
            "Lower it.",
        )
        if tie == "fatal":
            return chance.thin(cells.count - alive, divided(p, 1 - s)), p
        return (chance.thin(alive, p), p * s) if tie == "survivors" else (chance.thin(cells.count, p), p)

    def __call__(
        self, cells: Cells, alive: Array, s: Any, year: Year, runs: int, chance: Expected, mean_year: MeanYear | None
    ) -> Cells:
        every, size = mean_year.in_each(cells) if mean_year else cells, len(cells.run)
        plan = self.route.plan(every, year, runs, chance)
        with located(self.route.name):
            breeders, p = self._breeders(cells, alive, s, year, chance)
            if mean_year:
                tied = mean_year.survival(every) if self._offspring.breeding == "survivors" else 1
                p = mean_year.weighted(self._chance_of_breeding(every, year) * tied, size).sum(axis=1)
                plan = mean_year.plan(plan, size)
            childless = bool(np.min(p, initial=1) <= 0) and (p <= 0) & (plan.mean > 0)
            remedy = "Multiply fecundity by the chance of breeding."
            refuse(self._space, childless, cells.state, plan.mean, "there are offspring but no breeders", remedy)
            mean = np.broadcast_to(plan.mean if np.ndim(p) == 0 and p == 1 else divided(plan.mean, p), breeders.shape)
            occupied = np.flatnonzero((mean > 0) & (breeders != 0))

            def argument(rate: CellRate) -> Any:
                if mean_year:
                    return mean_year.weighted(rate(every.run, every.state, year), size).sum(axis=1)[occupied]
                return rate(cells.run[occupied], cells.state[occupied], year)

            law = self._law(mean[occupied], **{name: argument(each) for name, each in self._arguments.items()})
            breeders = breeders[occupied]
            if chance.rng is not None:
                if "covariance" in quantities_of(self._offspring):
                    raise InputError(
                        'a covariance does not say how to draw offspring. Use breeding="survivors" or "fatal".'
                    )
                state, expected = cells.state[occupied], law.mean * breeders
                if faults := law.faults(whole=True):
                    refuse(self._space, faults[0], state, law.mean, "a breeder's mean is impossible", faults[1])
                refuse(self._space, expected > MOST_INDIVIDUALS, state, expected, OVERFLOW, FEWER_STEPS)
        return plan.send(occupied, chance.offspring(law, breeders), chance)
