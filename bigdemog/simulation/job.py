"""A simulation as batches of replicates. Each has its own random streams, so it can be run anywhere, in any order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil, prod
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
from bigdemog.analyses.machinery.unusual_years import warn_of_held_drivers
from bigdemog.arrays import Array
from bigdemog.errors import BigdemogError, InputError, located, unknown, warn
from bigdemog.model.built.core import Core, within_year
from bigdemog.model.drivers import Perturbation
from bigdemog.model.inputs import number, whole_number
from bigdemog.model.model import Model, dynamic_core
from bigdemog.simulation.births import MOST_INDIVIDUALS
from bigdemog.simulation.cells import Cells, flat_index, look_up
from bigdemog.simulation.chance import Random
from bigdemog.simulation.expectation import Expectation, check_range, stepper
from bigdemog.simulation.rates import refuse
from bigdemog.simulation.tally import Tally, bin_of, histogram
from bigdemog.simulation.weather import Conditions, Weather, replayed
from bigdemog.trajectories.randomness import refuse_covariances, years_of
from bigdemog.trajectories.readings import by_year

# A batch has enough cells for NumPy to be efficient and few enough for the cache, and a long job has several.
_CELLS_IN_A_BATCH, _FEWEST_CELLS, _BATCHES = 240_000, 10_000, 8


#: What the name of a driver follows among the paths of a tally.
DRAWN = "drawn "


def cycles(core: Core) -> list[str]:
    """The environments that go round in a fixed order."""
    axes = core.space.environments.items()
    return [name for name, axis in axes if axis.chain.count_nonzero() == axis.size and axis.stationary.max() < 1 - 1e-9]


def check_averaging(core: Core, environment: Any) -> None:
    """Without environmental noise, random environments are averaged, and so have no first state."""
    for name in set(years_of(core).random) & set(named_environments(core.space, environment)):
        raise InputError(
            f"a first environment is named, but random environments, as {name} is, are averaged here. Leave it out."
        )


def first_chances(core: Core, environment: Any, given: Mapping[str, Array]) -> Array:
    """The chances of the first environment. One that is replayed needs none, and is put in its first state."""
    named = dict(named_environments(core.space, environment))
    for name in given.keys() & core.space.environments.keys():
        if name in named:
            raise InputError(f"{name} is replayed, and its series says how it starts. Leave it out of `environment`.")
        named[name] = np.eye(1, core.space.axes[name].size)[0]
    return np.ravel(starting_environment(Calculus(core), named))


def kept_axes(core: Core, keep: Any) -> tuple[str, ...] | None:
    if keep is None or keep is False:
        return None
    space = core.space
    names = space.axes if keep is True else keep if isinstance(keep, list | tuple) else [keep]
    for name in names:
        if name not in (known := [*space.axes, *core.dynamics.drivers.each]):
            raise unknown("axis or driver to keep,", name, known)
    return tuple(name for name in space.axes if name in names and name not in space.environments)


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
    #: The axes along which counts are kept, with what was drawn; None if neither is.
    kept: tuple[str, ...] | None = None
    #: The series that are replayed, and the environments that are averaged.
    given: Mapping[str, Array] = field(default_factory=dict)
    averaged: tuple[str, ...] = ()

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
        keep: Any = None,
        replay: Any = None,
    ) -> Job:
        core = dynamic_core(model)
        refuse_covariances(core)
        within_year(core, core.pathways)
        if number(threshold, "threshold") < 0:
            raise InputError(f"threshold is {threshold}. Give at least 0.")
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else whole_number(seed, "seed", least=0)
        sizes = whole_number(steps, "steps", least=0), whole_number(replicates, "replicates")
        memory.require(100.0 * sizes[0], f"a simulation of {sizes[0]:,} steps", "Simulate fewer.")
        given, years, averaged = replayed(core, replay, *sizes), years_of(core), list[str]()
        first, mix = first_chances(core, environment, given), first_environment(Calculus(core), None).ravel()
        if not environmental:
            check_averaging(core, environment)
            warn_of_held_drivers(core)
            averaged = [name for name in years.random if name not in given]
        if averaged and len(years.known_starts(first)[0]) > 1:
            averaged = [name for name in core.space.environments if name not in given]
            for name in set(cycles(core)).intersection(averaged):
                warn(
                    f"the cycle of {name} is averaged with the random environments. To follow it, name its first state."
                )
        if averaged and any(len(given.get(name, ())) > 1 for name in core.space.environments):
            raise InputError(f"while {averaged[0]} is averaged, all replicates share their years. Replay one series.")
        if keep is not None and summary:
            raise InputError("a summary keeps no single replicates. Leave out `keep`, or `summary`.")
        (state, count), options = initial(core, n0, demographic), (int(seed), float(threshold), environmental, summary)
        more: dict[str, Any] = {"kept": kept_axes(core, keep), "given": given, "averaged": tuple(averaged)}
        return cls(model, state, count, first, mix, sizes[0], sizes[1], *options, **more)

    @property
    def has_demographic_noise(self) -> bool:
        return self.count.dtype.kind == "i"

    @property
    def counts_kept(self) -> int:
        """How many counts are kept of one replicate at one time."""
        return prod(self.model.axes[name].size for name in self.kept or ())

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
        start, core = batch * self.batch_size, dynamic_core(self.model)
        runs = min(self.batch_size, self.replicates - start)
        rng, luck = (np.random.Generator(np.random.SFC64([self.seed, batch, stream])) for stream in (0, 1))
        given = {name: rows[start : start + runs] if len(rows) > 1 else rows for name, rows in self.given.items()}
        first = years_of(core).first(rng, self.first, runs)
        weather = Weather(core, first, self.averaged, rng, self.environmental, given, self.perturbations, self.aligned)
        cells = Cells(np.repeat(np.arange(runs), len(self.state)), np.tile(self.state, runs), np.tile(self.count, runs))
        recorder = _Recorder(self, runs)
        recorder.record(np.arange(runs), cells, None)
        try:
            if self.has_demographic_noise:
                self._of_individuals(cells, weather, Random(luck), recorder)
            else:
                self._of_expectations(cells, weather, recorder)
        except BigdemogError:
            with located(f"step {recorder.time + 1}"):
                raise
        return recorder.tally()

    def _of_individuals(self, cells: Cells, weather: Weather, chance: Random, recorder: _Recorder) -> None:
        core, living = dynamic_core(self.model), np.arange(recorder.runs)
        # A user's rule may bring immigrants.
        step, may_refill = stepper(core), any(map(callable, core.dynamics.rules))
        for time in range(self.steps):
            if not (recorder.totals.all() or may_refill):
                cells = cells._replace(run=(np.cumsum(recorder.totals > 0) - 1)[cells.run])
                living = living[recorder.totals > 0]
            if not len(living) and self.kept is None:
                return
            year = weather.year(time, living if len(living) else np.arange(recorder.runs))
            cells = step(cells, len(living), year.met, year.values, chance) if len(living) else cells
            recorder.record(living, cells, year)

    def _of_expectations(self, cells: Cells, weather: Weather, recorder: _Recorder) -> None:
        space, everyone = (core := dynamic_core(self.model)).space, np.arange(recorder.runs)
        n = np.zeros((*space.individual_shape, recorder.runs))
        n[(*np.unravel_index(cells.state, space.shape), cells.run)] = cells.count
        with np.errstate(over="ignore", invalid="ignore"):
            for year, after in Expectation(core).run(n, weather, self.steps):
                recorder.record(everyone, after, year)


class _Recorder:
    """It is given the population at each time in turn: as cells, or as a grid with one slot for each replicate."""

    def __init__(self, job: Job, runs: int) -> None:
        length, self._job, self._core, self.runs = job.steps + 1, job, dynamic_core(job.model), runs
        self._tally = Tally(runs, np.zeros(length), np.zeros(length), np.zeros(length, np.int64))
        self._above, self._paths = np.ones(runs, bool), self._tally.paths
        self._bins = [np.zeros((3, 0), np.int64)]
        #: The last time recorded, and the totals of the replicates that were left before it.
        self.time, self.totals = -1, np.zeros(runs)
        if job.aligned:
            self._paths["times"] = np.full((runs, 1), length)
        if not job.summary:
            self._paths["totals"] = np.zeros((runs, length), job.count.dtype)
            if job.reproductive_value is not None:
                self._paths["reproductive_value"] = np.zeros((runs, length))
        if job.kept is not None:
            self._paths["counts"] = np.zeros((runs, length, job.counts_kept), job.count.dtype)
            self._paths["environments"] = np.zeros((runs, job.steps), int)
            self._paths |= {
                DRAWN + name: np.full((runs, job.steps), np.nan) for name in self._core.dynamics.drivers.each
            }

    def _value(self, living: Array, population: Cells | Array, year: Conditions | None) -> Any:
        v, space = self._job.reproductive_value, self._core.space
        if year is None or v is None:
            return self._job.first_reproductive_value
        if isinstance(population, Cells):
            states = population.state + stepper(self._core).offsets[year.environment[living]][population.run]
            return population.totals(len(living), look_up(space, v, states))
        rows = by_year(space, np.broadcast_to(v, space.shape))[year.environment]
        return np.einsum("rs,sr->r", rows, population.reshape(-1, self.runs))

    def _counts(self, living: Array, population: Cells | Array, kept: Sequence[str]) -> Array:
        space, size = self._core.space, self._job.counts_kept
        axes = [space.index(name) for name in kept]
        if isinstance(population, Cells):
            place = flat_index(space, population.state, axes, [space.shape[axis] for axis in axes])
            return population._replace(state=place).dense(len(living), size)
        return np.asarray(np.einsum(population, range(population.ndim), [population.ndim - 1, *axes]).reshape(-1, size))

    def record(self, living: Array, population: Cells | Array, year: Conditions | None) -> None:
        """Replicates that are not among `living` have no individuals left."""
        job, tally, paths, time = self._job, self._tally, self._paths, self.time + 1
        if isinstance(population, Cells):
            totals = population.totals(len(living))
        else:
            check_range(totals := population.reshape(-1, self.runs).sum(axis=0), bool(job.threshold))
        self.time, self.totals = time, totals
        tally.mean[time] = mean = totals.sum() / tally.runs
        with np.errstate(over="ignore", invalid="ignore"):
            tally.squares[time] = ((totals - mean) ** 2).sum() + (tally.runs - len(living)) * mean * mean
        if len(fallen := living[totals <= job.threshold]):
            fallen = fallen[self._above[fallen]]
            tally.extinctions[time], self._above[fallen] = len(fallen), False
            if "times" in paths:
                paths["times"][fallen] = time
        if "totals" in paths:
            paths["totals"][living, time] = totals
        if "reproductive_value" in paths:
            paths["reproductive_value"][living, time] = self._value(living, population, year)
        if job.kept is not None:
            paths["counts"][living, time] = self._counts(living, population, job.kept)
        if job.kept is not None and year:
            paths["environments"][:, time - 1] = year.environment
            for name in self._core.dynamics.drivers.each if len(living) else ():
                paths[DRAWN + name][living, time - 1] = year.values[name]
        if job.summary and len(bins := bin_of(totals[totals > 0])):
            counts = np.bincount(bins - bins.min())
            used = np.flatnonzero(counts)
            self._bins.append(np.array([np.full(len(used), time), used + bins.min(), counts[used]]))

    def tally(self) -> Tally:
        if self._job.summary:
            times, bins, counts = np.concatenate(self._bins, axis=1)
            self._tally.histogram = histogram(times, bins, counts, self._job.steps + 1)
        return self._tally
