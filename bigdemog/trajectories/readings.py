"""What the pass backwards through some runs adds up to, with the Monte Carlo error of each sum."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from bigdemog.arrays import Array
from bigdemog.derivatives.drivers import pull_drivers
from bigdemog.derivatives.kernels import first_offspring, needs_survival
from bigdemog.derivatives.steps import accumulate
from bigdemog.model.built.core import Core, within_year
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.drivers import Draws
from bigdemog.model.states.space import Space
from bigdemog.parallel import spread
from bigdemog.progress import shown
from bigdemog.trajectories.runs import PARTS, Passed, Runs, Trace

#: Turns what is known of one span into parts of some sums.
Reader = Callable[[Passed], Iterable[tuple[Any, Any]]]
_YEARS_KEPT, _NUMBERS_AT_A_TIME = 200_000, 4_000_000


class Sums(NamedTuple):
    values: dict[Any, Array]
    errors: dict[Any, Array]
    nonsmooth: dict[str, str]


class _Moments:
    """Sums over parts of their values and their shares of the steps, from which a total and its error follow."""

    def __init__(self) -> None:
        self.sums: dict[Any, Any] = {}
        self.nonsmooth: dict[str, str] = {}

    def add_part(self, values: Mapping[Any, Any], share: float) -> None:
        accumulate(self.sums, [("parts", 1), ("squared shares", share**2)])
        for key, x in values.items():
            accumulate(self.sums, [((key, 0), x), ((key, 1), x * share), ((key, 2), x * x)])

    def result(self) -> Sums:
        parts, squares = self.sums.pop("parts"), self.sums.pop("squared shares")
        values = {key: x for (key, power), x in self.sums.items() if not power}
        spreads = {key: self.sums[key, 2] - 2 * x * self.sums[key, 1] + x * x * squares for key, x in values.items()}
        errors = {key: np.sqrt(np.maximum(x, 0) * parts / max(parts - 1, 1)) for key, x in spreads.items()}
        return Sums(values, errors, self.nonsmooth)


class _ParameterSums:
    """The gradient for the parameters. That for the drivers' values is gathered, and turned into theirs in bulk."""

    def __init__(self, core: Core, nonsmooth: dict[str, str]) -> None:
        self._core, self._nonsmooth, self._waiting = core, nonsmooth, list[tuple[Array, dict[str, Array]]]()

    def __call__(self, passed: Passed) -> Iterator[tuple[str, Array]]:
        found, reasons = passed.gradient().parameters
        self._nonsmooth |= reasons
        yield from ((name, x) for name, x in found.items() if name not in self._core.dynamics.reference)
        if any(passed.stretch.changes):
            self._waiting.append(
                (passed.scores, {name: found[name].ravel() for name in self._core.dynamics.drivers.each})
            )
        if len(self._waiting) * len(passed.met) > _YEARS_KEPT:
            yield from self.rest()

    def rest(self) -> Iterator[tuple[str, Array]]:
        if self._waiting:
            drivers, (scores, gradients) = self._core.dynamics.drivers, zip(*self._waiting, strict=True)
            draws = Draws(drivers, drivers.correlated(np.concatenate(scores, axis=1)))
            joined = {name: np.concatenate([each[name] for each in gradients]) for name in drivers.each}
            found, reasons = pull_drivers(draws, self._core.scope.parameters, joined, 0.0, self._nonsmooth)
            self._waiting = []
            self._nonsmooth |= reasons
            yield from found.items()


@dataclass(frozen=True, eq=False)
class Replay:
    """Runs that have been made, so that they can be gone through backwards. `within` masks some environments."""

    runs: Runs
    records: Sequence[Trace]
    workers: Any = None
    within: Array | None = None

    def __iter__(self) -> Iterator[Passed]:
        for chunk, record in zip(self.runs.chunks, self.records, strict=True):
            yield from self._passes(chunk, record)

    def _passes(self, chunk: range, record: Trace) -> Iterator[Passed]:
        for passed in self.runs.backwards(chunk, record):
            if self.within is None:
                yield passed
            else:
                kept = self.within[passed.met]
                yield replace(passed, left=passed.left * kept, back=[each * kept for each in passed.back])

    def _of_chunk(self, read: Reader, with_parameters: bool, task: tuple[range, Trace]) -> _Moments:
        runs, found, count = self.runs, _Moments(), ceil(PARTS / len(self.runs.chunks))
        parameters = _ParameterSums(runs.core, found.nonsmooth)
        for _, passes in groupby(
            self._passes(*task), lambda x: max(x.span.block[0] - runs.burn_in, 0) * count // runs.steps
        ):
            values, steps = dict[Any, Any](), 0
            for passed in passes:
                accumulate(values, chain(read(passed), parameters(passed) if with_parameters else ()))
                steps += len(passed.met) * (passed.span.start >= runs.burn_in)
            accumulate(values, parameters.rest())
            found.add_part(values, steps / (runs.steps * runs.replicates))
        return found

    def summed(self, read: Reader, with_parameters: bool = False) -> Sums:
        total, tasks = _Moments(), list(zip(self.runs.chunks, self.records, strict=True))
        each = spread(
            partial(replace(self, records=(), workers=None)._of_chunk, read, with_parameters), tasks, self.workers
        )
        for found in shown(each, len(tasks), "batches of runs"):
            accumulate(total.sums, found.sums.items())
            total.nonsmooth |= found.nonsmooth
        return total.result()


def typical(core: Core) -> Core:
    """The core that sets the scale of mortality and fecundity: the mean over drivers, where there is one."""
    return core.averaged() if core.dynamics.drivers.each and not core.dynamics.reasons else core


def by_origin(passed: Passed) -> Iterator[tuple[str, Any]]:
    """The derivatives for scaling each kernel's columns, for hazards, and for a first offspring where there is none."""
    core, placement = passed.stretch.core, passed.placement
    columns = [placement.by_environment(passed.right * each).ravel() for each in passed.back]
    yield (
        "mortality by state",
        -sum(x for x, each in zip(columns, core.pathways, strict=True) if needs_survival(core, each)),
    )
    yield "births by state", sum(columns[len(core.survival) :])
    yield "kernels by place", np.sum(columns, axis=1)


def of_first_offspring(passed: Passed) -> Iterator[tuple[str, Array]]:
    core, placement = typical(passed.stretch.core), passed.placement
    firsts = core.shared(
        "first offspring", lambda: [first_offspring(core, x) for x in within_year(core, core.reproduction)]
    )
    back = sum(each.terms[0].apply(placement.placed(passed.left), True) for each in firsts)
    yield "", (back * placement.placed(passed.right)).sum(axis=-1).ravel()


def blocks(place: int, axis: str, by: Sequence[str], which: int | None, passed: Passed) -> Iterator[tuple[str, Array]]:
    gradient = passed.gradient()
    yield "", gradient.blocks(gradient.core.pathways[place], axis, by, which)


def by_year(space: Space, grid: Array) -> Array:
    """A grid with further dimensions, as environments × states of an individual × those."""
    axes = sorted(map(space.index, space.environments))
    return np.moveaxis(grid, axes, range(len(axes))).reshape(
        -1, prod(space.individual_shape), *grid.shape[len(space.shape) :]
    )


def yearly_matrices(pathway: Pathway) -> Array:
    """The dense matrix of a pathway that is held within a year, for each environment."""
    space = pathway.scope.space
    unit = np.eye(size := prod(space.individual_shape)).reshape(*space.individual_shape, size)
    return by_year(space, pathway.operator.terms[0].apply(unit * np.ones((*space.shape, 1))))


def _matrices(passed: Passed) -> Iterator[tuple[slice, Array]]:
    """For some origins at a time: each kernel's matrix in each slot, as kernels × to × slots × from."""
    space, slots = passed.stretch.core.space, len(passed.met)
    size, step = prod(space.individual_shape), max(1, _NUMBERS_AT_A_TIME // (space.size * slots))
    for start in range(0, size, step):
        unit = np.eye(size, min(step, size - start), -start).reshape(*space.individual_shape, 1, -1)
        x = unit * np.ones((*space.shape, slots, 1))
        each = (by_year(space, pathway.operator.terms[0].apply(x)) for pathway in passed.pathways)
        yield (
            slice(start, start + step),
            np.array([x[passed.met, :, np.arange(slots)].swapaxes(0, 1) if len(x) > 1 else x[0] for x in each]),
        )


def kinds_of(core: Core) -> Array:
    """Which kernels make up U, F and A."""
    is_survival = np.arange(len(core.pathways)) < len(core.survival)
    return 1.0 * np.array([is_survival, ~is_survival, is_survival | True])


def tables(passed: Passed) -> Iterator[tuple[str, Array]]:
    """By environment: the derivatives for entries, and for scaling those of each kernel. And the entries' moments."""
    core, slots = passed.stretch.core, len(passed.met)
    left, right = (by_year(core.space, passed.placement.placed(x)) for x in (passed.left, passed.right))
    yield "added", (added := left @ right.swapaxes(1, 2))
    if not any(passed.stretch.changes):
        matrices = core.shared("yearly matrices", lambda: np.array([yearly_matrices(x) for x in passed.stretch.held]))
        yield "scaled", added * matrices
        return
    scaled, moments = np.zeros((len(core.pathways), *added.shape)), np.zeros((2, 3, *added.shape[1:]))
    for origins, matrices in _matrices(passed):
        for state in np.unique(passed.met):
            scaled[:, state, :, origins] = np.einsum("kisj,is,js->kij", matrices, left[state], right[state, origins])
        for row, kind in enumerate(kinds_of(core)):
            whole = matrices[kind > 0].sum(axis=0)
            moments[:, row, :, origins] = whole.sum(axis=1), np.einsum("isj,isj->ij", whole, whole)
    yield "scaled", scaled
    yield "moments", moments
    yield "years", np.array(float(slots))
