"""A simulation as batches of replicates. Each has its own random streams, so it can be run anywhere, in any order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np

from bigdemog import memory
from bigdemog.analyses.finite_populations.shared_years import (
    first_environment,
    named_environments,
    starting_environment,
)
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.start import counts
from bigdemog.arrays import SMALLEST, Array
from bigdemog.errors import InputError, located, warn
from bigdemog.model.built.core import Core
from bigdemog.model.drivers import Perturbation
from bigdemog.model.inputs import number, whole_number
from bigdemog.model.model import Model, dynamic_core
from bigdemog.simulation.births import MOST_INDIVIDUALS
from bigdemog.simulation.cells import Cells, look_up
from bigdemog.simulation.chance import Expected, Random
from bigdemog.simulation.rates import refuse
from bigdemog.simulation.step import Stepper
from bigdemog.simulation.tally import Tally, bin_of, histogram

# A batch has enough cells for NumPy to be efficient and few enough for the cache, and a long job has several.
_CELLS_IN_A_BATCH, _FEWEST_CELLS, _BATCHES = 240_000, 10_000, 8


def stepper(core: Core) -> Stepper:
    if core.fluctuating:
        raise InputError("covariances alone do not say how to draw a year. Give drivers, or an Environment axis.")
    return core.shared("stepper", lambda: Stepper(core))


def cycles(core: Core) -> list[str]:
    """The environments that go round in a fixed order."""
    axes = core.space.environments.items()
    return [name for name, axis in axes if axis.chain.count_nonzero() == axis.size and axis.stationary.max() < 1 - 1e-9]


def check_averaging(core: Core, environment: Any) -> None:
    """Without environmental noise, random environments are averaged, and so have no first state."""
    for name in set(stepper(core).years.random) & set(named_environments(core.space, environment)):
        raise InputError(
            f"a first environment is named, but random environments, as {name} is, are averaged here. Leave it out."
        )


def refuse_underflow(totals: Array) -> None:
    """A population without demographic noise never ends by dwindling, though its numbers would round to zero."""
    if ((totals > 0) & (totals < SMALLEST)).any():
        raise InputError("the population underflows. Ask for fewer steps, or give simulate() a threshold.")


def initial(core: Core, n0: Any, whole: bool) -> tuple[Array, Array]:
    """The occupied states, in the first state of every environment, and their counts."""
    space, grid = core.space, counts(core, n0)
    occupied = np.flatnonzero(grid)
    state, count = np.ravel_multi_index(np.unravel_index(occupied, grid.shape), space.shape), grid.ravel()[occupied]
    if whole:
        remedy = "Give whole numbers of individuals, or set demographic=False."
        refuse(
            space,
            (count != np.rint(count)) | (count > MOST_INDIVIDUALS),
            state,
            count,
            "step 0: n0 is impossible",
            remedy,
        )
    return state, count.astype(np.int64 if whole else float)


@dataclass(frozen=True)
class Job:
    model: Model
    state: Array
    count: Array
    #: The chances of the first environment, and the stationary ones.
    first: Array
    mix: Array
    steps: int
    replicates: int
    seed: int
    threshold: float
    environmental: bool
    summary: bool
    #: The reproductive value as a grid, given last year's environment; None if it is not recorded.
    reproductive_value: Array | None = None
    #: The total reproductive value at time 0.
    first_reproductive_value: float = 0.0
    perturbations: Mapping[str, Perturbation] = field(default_factory=dict)
    #: Whether years are drawn for extinct replicates too, so that each meets the same ones in every variant.
    #: Each one's time of extinction is then kept.
    aligned: bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        n0: Any,
        steps: int,
        replicates: int,
        seed: Any,
        threshold: float = 0,
        environment: Any = None,
        demographic: bool = True,
        environmental: bool = True,
        summary: bool = False,
    ) -> Job:
        core = dynamic_core(model)
        stepper(core)
        if number(threshold, "threshold") < 0:
            raise InputError(f"threshold is {threshold}. Give at least 0.")
        if not environmental:
            check_averaging(core, environment)
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else whole_number(seed, "seed", least=0)
        first, mix = (
            starting_environment(Calculus(core), environment).ravel(),
            first_environment(Calculus(core), None).ravel(),
        )
        if not environmental and stepper(core).years.is_random and len(stepper(core).years.known_starts(first)[0]) > 1:
            for name in cycles(core):
                warn(
                    f"the cycle of {name} is averaged with the random environments. To follow it, name its first state."
                )
        sizes = whole_number(steps, "steps", least=0), whole_number(replicates, "replicates")
        memory.require(100.0 * sizes[0], f"a simulation of {sizes[0]:,} steps", "Simulate fewer.")
        return cls(
            model, *initial(core, n0, demographic), first, mix, *sizes, seed, float(threshold), environmental, summary
        )

    @property
    def has_demographic_noise(self) -> bool:
        return self.count.dtype.kind == "i"

    @property
    def batch_size(self) -> int:
        """It depends on the job alone, never on the workers."""
        core = dynamic_core(self.model)
        states = core.space.size // len(self.mix)
        cells = (
            min(states, 4 * self.count.sum() + 100) if self.has_demographic_noise else core.space.size * min(10, states)
        )
        most, fewest = (ceil(each / cells) for each in (_CELLS_IN_A_BATCH, _FEWEST_CELLS))
        return min(most, max(fewest, ceil(self.replicates / _BATCHES)))

    @property
    def batches(self) -> range:
        return range(ceil(self.replicates / self.batch_size))

    def run(self, batch: int) -> Tally:
        runs = min(self.batch_size, self.replicates - batch * self.batch_size)
        core, recorder = dynamic_core(self.model), _Recorder(self, runs)
        step = stepper(core)
        weather, luck = (np.random.Generator(np.random.SFC64([self.seed, batch, stream])) for stream in (0, 1))
        chance, living = Random(luck) if self.has_demographic_noise else Expected(), np.arange(runs)
        cells = Cells(np.repeat(living, len(self.state)), np.tile(self.state, runs), np.tile(self.count, runs))
        years = _DrivenYears(self, weather, runs)
        environment = step.years.first(weather, self.first, runs)
        totals, reproductive_value = cells.totals(runs), np.full(runs, self.first_reproductive_value)
        # A user's rule may bring immigrants. And a cycle or a fixed sequence is no noise, so it is always followed.
        may_refill, followed = any(map(callable, core.dynamics.rules)), self.environmental or not step.years.is_random
        has_one_start = len(step.years.known_starts(self.first)[0]) == 1
        for time in range(self.steps + 1):
            recorder.record(time, living, totals, reproductive_value)
            if not (totals.all() or may_refill):
                cells = cells._replace(run=(np.cumsum(totals > 0) - 1)[cells.run])
                living = living[totals > 0]
            if time == self.steps or not len(living):
                break
            with located(f"step {time + 1}"):
                values = years.next(living)
                met = (
                    environment[living]
                    if followed
                    else step.years.averaged(environment[0])
                    if has_one_start
                    else self.mix
                )
                cells = step(cells, len(living), met, values, chance)
                totals = cells.totals(len(living))
                if not self.threshold:
                    refuse_underflow(totals)
            if self.reproductive_value is not None:
                states = cells.state + step.offsets[environment[living]][cells.run]
                reproductive_value = cells.totals(len(living), look_up(core.space, self.reproductive_value, states))
            environment = step.years.following(weather, environment) if step.years.size > 1 else environment
        return recorder.tally()


class _DrivenYears:
    """The drivers of each year. When few replicates are left, several years are drawn at once."""

    def __init__(self, job: Job, rng: np.random.Generator, runs: int) -> None:
        self._job, self._rng, self._runs = job, rng, runs
        self._drivers = dynamic_core(job.model).dynamics.drivers
        self._drawn: dict[str, Any] = {} if job.environmental else self._drivers.values(None, job.perturbations)
        self._years_left, self._drawn_for = 0, np.arange(runs)

    def next(self, living: Array) -> dict[str, Any]:
        if not (self._job.environmental and self._drivers.each):
            return self._drawn
        if not self._years_left:
            self._drawn_for = np.arange(self._runs) if self._job.aligned else living
            self._years_left = int(np.clip(_FEWEST_CELLS // len(self._drawn_for), 1, 32))
            scores = self._rng.standard_normal((len(self._drivers.random), self._years_left * len(self._drawn_for)))
            self._drawn = self._drivers.values(scores, self._job.perturbations)
        self._years_left, count = self._years_left - 1, len(self._drawn_for)
        first = self._years_left * count
        at = slice(first, first + count) if len(living) == count else first + np.searchsorted(self._drawn_for, living)
        return {
            name: values[at] if isinstance(values, np.ndarray) and values.ndim else values
            for name, values in self._drawn.items()
        }


class _Recorder:
    def __init__(self, job: Job, runs: int) -> None:
        length, self._job = job.steps + 1, job
        self._tally = Tally(runs, np.zeros(length), np.zeros(length), np.zeros(length, np.int64))
        self._above = np.ones(runs, bool)
        self._bins = [np.zeros((3, 0), np.int64)]
        if job.aligned:
            self._tally.paths["times"] = np.full((runs, 1), length)
        if not job.summary:
            self._tally.paths["totals"] = np.zeros((runs, length), job.count.dtype)
            if job.reproductive_value is not None:
                self._tally.paths["reproductive_value"] = np.zeros((runs, length))

    def record(self, time: int, living: Array, totals: Array, reproductive_value: Array) -> None:
        """Replicates that are not among `living` have no individuals left."""
        tally = self._tally
        tally.mean[time] = mean = totals.sum() / tally.runs
        with np.errstate(over="ignore", invalid="ignore"):
            tally.squares[time] = np.sum((totals - mean) ** 2) + (tally.runs - len(living)) * mean * mean
        fallen = living[totals <= self._job.threshold]
        fallen = fallen[self._above[fallen]]
        tally.extinctions[time], self._above[fallen] = len(fallen), False
        if "times" in tally.paths:
            tally.paths["times"][fallen] = time
        for name, values in (("totals", totals), ("reproductive_value", reproductive_value)):
            if name in tally.paths:
                tally.paths[name][living, time] = values
        if self._job.summary and len(bins := bin_of(totals[totals > 0])):
            counts = np.bincount(bins - bins.min())
            used = np.flatnonzero(counts)
            self._bins.append(np.array([np.full(len(used), time), used + bins.min(), counts[used]]))

    def tally(self) -> Tally:
        if self._job.summary:
            times, bins, counts = np.concatenate(self._bins, axis=1)
            self._tally.histogram = histogram(times, bins, counts, self._job.steps + 1)
        return self._tally
