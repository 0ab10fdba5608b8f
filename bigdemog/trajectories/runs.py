"""Runs of random years for a large population: its growth, and the pass backwards that gives the derivatives of that.

The estimate is the growth of ln N from the end of a burn-in to the end of the run. It is a smooth function of the
rates for given random numbers, and the pass backwards is its exact adjoint. Those numbers are stratified within each
of several groups of replicates, whose independent means give the error.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil, hypot
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bigdemog.arrays import SMALLEST, Array, divided
from bigdemog.derivatives.gradient import Gradient
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.model import Model, dynamic_core
from bigdemog.parallel import spread
from bigdemog.progress import shown
from bigdemog.trajectories.flow import BATCH_ENTRIES, Flow, Placement, Stretch
from bigdemog.trajectories.randomness import years_of

_GROUPS, _BLOCK, _NUMBERS_IN_A_BLOCK = 25, 1000, 2_000_000
# The memory for the states that are kept of a whole estimate, and for what one pass backwards holds at each level.
_CHECKPOINT_BYTES, _PASS_BYTES = 1e8, 3e8
#: The errors of derivatives come from about this many nearly independent parts of the runs.
PARTS = 16
# Two starts whose states differ by less than this, in Hilbert's metric, have been forgotten.
_FORGOTTEN = 0.02


class State(NamedTuple):
    """Counts scaled to a size of 1, last year's environments, and the counts of any residents."""

    n: Array
    met: Array
    residents: Array | None


class Span(NamedTuple):
    """Consecutive steps that are built at once, and the block of random numbers that they lie in."""

    start: int
    stop: int
    block: tuple[int, int]


@dataclass(frozen=True)
class Passed:
    """What the pass backwards knows of one span. Arrays have one slot for each step and replicate."""

    stretch: Stretch
    span: Span
    met: Array
    scores: Array
    #: The estimate changes by the sum of left′ · dA · right.
    left: Array
    right: Array
    #: Each kernel's transpose times `left`.
    back: list[Array]

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.stretch.core.space, self.met, not any(self.stretch.changes))

    @property
    def pathways(self) -> list[Pathway]:
        return self.stretch.pathways(self.placement.width)

    def gradient(self) -> Gradient:
        found = Gradient(self.stretch.year(self.placement.width), [])
        pair = self.placement.placed(self.left), self.placement.placed(self.right)
        found.pairs.update({pathway: [pair] for pathway in self.pathways})
        return found


class Trace(NamedTuple):
    """Of some replicates: ln N at three times, how far two starts still differ after the burn-in, and some states."""

    logs: Array
    distance: Array
    checkpoints: dict[int, State]
    #: If there is room, the counts and the growths of every step of each span.
    paths: dict[Span, tuple[list[Array], list[Array]]]


class Growths(NamedTuple):
    log_rate: float
    sampling_error: float
    #: What is left of the start's effect, if that has not been forgotten.
    bias: float
    #: How the variance of ln N grows in a step.
    variance: float
    mixes: bool
    records: list[Trace]

    @property
    def standard_error(self) -> float:
        return hypot(self.sampling_error, self.bias)


@dataclass(frozen=True, eq=False)
class Runs:
    """Replicates in chunks, each of which can be run anywhere and in any order."""

    source: Model | Core
    steps: int
    replicates: int
    seed: int
    groups: int = _GROUPS
    #: The first counts, and what each individual adds to N. Neither has derivatives.
    start: Any = 1.0
    weights: Any = 1.0
    #: A model whose totals the population feels in place of its own, and its first counts.
    residents: tuple[Model, Array] | None = None
    #: The states on which it is judged whether the start is forgotten.
    judged: Any = True

    @property
    def core(self) -> Core:
        return self.source if isinstance(self.source, Core) else dynamic_core(self.source, split=False)

    @property
    def burn_in(self) -> int:
        return self.steps // 5

    @property
    def bounds(self) -> Array:
        """The first replicate of each group, and the number of all."""
        return np.linspace(0, self.replicates, min(self.groups, self.replicates) + 1).round().astype(int)

    @property
    def chunks(self) -> list[range]:
        width = Flow(self.core).worth_batching(min(BATCH_ENTRIES // (4 * self.core.entries_of_a_year), 1000))
        # A long job is cut into several, so that it can be shared out.
        count = max(
            ceil(self.replicates / width), min(self.replicates // 25, self.steps * self.replicates // 500_000, 16)
        )
        return [range(*ends) for ends in pairwise(np.linspace(0, self.replicates, count + 1).round().astype(int))]

    def forwards(self, chunk: range) -> Trace:
        return _Chunk(self, chunk).record()

    def backwards(self, chunk: range, record: Trace) -> Iterator[Passed]:
        return _Chunk(self, chunk, record.paths).backwards(record.checkpoints)

    def estimate(self, workers: Any = None, client: Any = None) -> Growths:
        records = list(shown(spread(self.forwards, self.chunks, workers, client), len(self.chunks), "batches of runs"))
        early, burnt, last, drift = np.concatenate([each.logs for each in records], axis=1)
        if abs(drift.mean()) > 1 + 4 * drift.std() / np.sqrt(len(drift)):
            raise InputError(
                f"the residents' numbers keep {'rising' if drift.mean() > 0 else 'falling'} through the runs, so "
                f"there is "
                "nothing to invade. If they settle in the end, start them there with `n0`, or give more `steps`."
            )
        rates, bounds, bias = (last - burnt) / self.steps, self.bounds, 0.0
        sizes, distance = np.diff(bounds), np.mean(np.concatenate([each.distance for each in records]))

        def error(values: Array) -> float:
            gaps = np.add.reduceat(values - values.mean(), bounds[:-1])
            return float(np.sqrt(gaps @ gaps * len(sizes) / (len(sizes) - 1)) / len(values))

        if distance > _FORGOTTEN and self.burn_in >= 4:
            # Where classes grow side by side, the largest leads the mean by a multiple of the root of the time.
            roots = np.sqrt([self.burn_in // 4, self.burn_in, self.burn_in + self.steps])
            before = (burnt - early) / (self.burn_in - self.burn_in // 4)
            gaps = (before - rates) * (roots[0] + roots[1]) / (roots[2] - roots[0])
            bias = hypot(gaps.mean(), error(gaps))
        within = rates - np.repeat(np.add.reduceat(rates, bounds[:-1]) / sizes, sizes)
        variance = float(self.steps * within @ within / max(len(rates) - len(sizes), 1))
        return Growths(float(rates.mean()), error(rates), bias, variance, distance < 0.1, records)


class _Chunk:
    def __init__(self, runs: Runs, chunk: range, paths: Any = None) -> None:
        self._paths: dict[Span, tuple[list[Array], list[Array]]] = paths or {}
        self._runs, self._chunk, self._width, self._core = runs, chunk, len(chunk), runs.core
        self._flow, self._years, self._drivers = Flow(runs.core), years_of(runs.core), runs.core.dynamics.drivers
        self._resident_flow = runs.residents and Flow(dynamic_core(runs.residents[0], split=False))
        self._weights = np.broadcast_to(runs.weights, runs.core.space.individual_shape).ravel()
        self._block: tuple[Any, Array] = None, np.zeros(0)
        rows, length = len(self._drivers.random) + 1, self._flow.steps_at_once(len(chunk))
        most = int(
            np.clip(
                _NUMBERS_IN_A_BLOCK // (rows * np.diff(runs.bounds).max()), 1, min(_BLOCK, ceil(runs.steps / PARTS))
            )
        )
        cuts = [*range(0, runs.burn_in, most), *range(runs.burn_in, runs.burn_in + runs.steps, most)]
        self._spans = [
            Span(start, min(start + length, block[1]), block)
            for block in pairwise([*cuts, runs.burn_in + runs.steps])
            for start in range(*block, length)
        ]

    def _uniforms(self, block: tuple[int, int], stream: int = 0) -> Array:
        """By source of chance, step and replicate. Each step's are stratified over the replicates of a group.

        Stratifying over steps too would tie a replicate's years together, and bias a population with a long memory.
        """
        if self._block[0] != (block, stream):
            parts, rows, chunk = [], len(self._drivers.random) + 1, self._chunk
            for group, (first, last) in enumerate(pairwise(self._runs.bounds)):
                if first < chunk.stop and last > chunk.start:
                    rng = np.random.default_rng([self._runs.seed, group, block[0], stream])
                    shape = rows, block[1] - block[0], last - first
                    cells = rng.permuted(np.broadcast_to(np.arange(shape[2]), shape), axis=2) + rng.random(shape)
                    own = slice(max(chunk.start - first, 0), chunk.stop - first)
                    parts.append((cells / shape[2]).clip(1e-16, 1 - 1e-16)[..., own])
            self._block = (block, stream), np.concatenate(parts, axis=-1)
        return self._block[1]

    def _scaled(self, n: Array) -> tuple[Array, Array]:
        sizes = self._weights @ n.reshape(-1, self._width)
        if not (sizes.min() > SMALLEST and sizes.max() < np.inf):
            what = (
                "leaves no individual with a future, so the growth rate is 0" if sizes.max() < np.inf else "overflows"
            )
            raise InputError(f"some run of years {what}.")
        return n / sizes, sizes

    def _first(self) -> State:
        runs, shape, chances = self._runs, self._core.space.individual_shape, np.cumsum(self._years.stationary)
        met = np.searchsorted(chances / chances[-1], self._uniforms((0, 1), 1)[0, 0], side="right")
        n, residents = np.broadcast_to(runs.start, shape)[..., None] * np.ones(self._width), None
        if runs.residents:
            noise = [np.random.default_rng([runs.seed, each]).normal(0, 0.1, shape) for each in self._chunk]
            residents = runs.residents[1][..., None] * np.exp(np.stack(noise, axis=-1))
        return State(self._scaled(n)[0], met, residents)

    def _built(self, span: Span, state: State) -> tuple[Stretch, Array, Array, Array | None]:
        """The kernels, the environments and the scores of a span, and the residents at its end."""
        uniforms = self._uniforms(span.block)[:, span.start - span.block[0] : span.stop - span.block[0]]
        met, steps = self._years.along(uniforms[0], state.met), span.stop - span.start
        scores = special.ndtri(uniforms[1:]).reshape(-1, steps * self._width)
        values, residents = self._drivers.values(scores), state.residents
        if (flow := self._resident_flow) and residents is not None:
            theirs, totals = flow.core.dynamics.drivers.values(scores), []
            for step in range(steps):
                year = {name: np.resize(x, scores.shape[1]).reshape(steps, -1)[step] for name, x in theirs.items()}
                totals.append(flow.totals(residents, met[step], year))
                residents = flow.stretch(year | totals[-1], 1, self._width).apply(0, residents, met[step])[0]
                if not (
                    (sizes := residents.reshape(-1, self._width).sum(axis=0)).min() > 1e-30 and sizes.max() < 1e100
                ):
                    raise InputError("the residents die out, or grow without bound, so there is nothing to invade.")
            values |= {name: np.concatenate([each[name] for each in totals]) for name in totals[0]}
        return self._flow.stretch(values, steps, self._width), met, scores, residents

    def record(self) -> Trace:
        runs, state, log = self._runs, self._first(), np.zeros(self._width)
        drift = np.zeros(self._width)
        kept = max(1, int(_CHECKPOINT_BYTES / len(runs.chunks) // (state.n.nbytes * (1 + bool(runs.residents)))))
        logs, checkpoints, every = {0: log}, dict[int, State](), ceil(len(self._spans) / kept)
        other = state.n * np.exp(np.cos(np.arange(state.n[..., 0].size) ** 2)).reshape(*state.n.shape[:-1], 1)
        first = distance = _distance(other, state.n, runs.judged)
        for place, span in enumerate(self._spans):
            checkpoints |= {} if place % every else {place: state}
            (stretch, met, _, residents), n = self._built(span, state), state.n
            path = self._paths.setdefault(span, ([n], [])) if kept > self._spans[-1].stop + len(self._spans) else None
            for step, time in enumerate(range(span.start + 1, span.stop + 1)):
                n, sizes = self._scaled(stretch.apply(step, n, met[step])[0])
                log = log + np.log(sizes)
                if path:
                    path[0].append(n)
                    path[1].append(sizes)
                if time <= runs.burn_in and distance.max() > 1e-3:
                    other = self._scaled(stretch.apply(step, other, met[step])[0])[0]
                    distance = _distance(other, n, runs.judged) if time % 8 == runs.burn_in % 8 else distance
                if time in (runs.burn_in // 4, runs.burn_in):
                    logs[time] = log
            if residents is not None and state.residents is not None and span.start >= runs.burn_in:
                # The residents' own growth is 0 in the long run, so taking it off removes noise and nothing else.
                before, after = (x.reshape(-1, self._width).sum(axis=0) for x in (state.residents, residents))
                drift = drift + np.log(after / before)
            state = State(n, met[-1], residents)
        return Trace(
            np.array([logs[runs.burn_in // 4], logs[runs.burn_in], log - drift, drift]),
            divided(distance, first),
            checkpoints,
            self._paths,
        )

    def _ahead(self, span: Span, state: State) -> tuple[State, tuple[Any, ...]]:
        stretch, met, scores, residents = self._built(span, state)
        counts, growths = map(list, self._paths.get(span, ([state.n], [])))
        for step in range(len(growths), span.stop - span.start):
            n, sizes = self._scaled(stretch.apply(step, counts[-1], met[step])[0])
            counts.append(n)
            growths.append(sizes)
        return State(counts.pop(), met[-1], residents), (stretch, span, met, scores, counts, growths)

    def _reversed(self, spans: Sequence[Span], state: State) -> Iterator[tuple[Any, ...]]:
        """The spans from the last to the first. What does not fit in memory is run again from states that are kept."""
        each = 24 * self._core.entries_of_a_year * self._width * max(span.stop - span.start for span in spans)
        if len(spans) <= max(1, _PASS_BYTES // each):
            found = []
            for span in spans:
                state, known = self._ahead(span, state)
                found.append(known)
            while found:
                yield found.pop()
            return
        length = max(int(_PASS_BYTES // each), ceil(len(spans) / max(2, _PASS_BYTES / 3 // state.n.nbytes)))
        states = [state]
        for place, span in enumerate(spans[: (len(spans) - 1) // length * length], 1):
            state = self._ahead(span, state)[0]
            states += [] if place % length else [state]
        while states:
            yield from self._reversed(spans[(len(states) - 1) * length : len(states) * length], states.pop())

    def backwards(self, checkpoints: dict[int, State]) -> Iterator[Passed]:
        runs = self._runs
        end = self._weights.reshape(*self._core.space.individual_shape, 1) / (runs.steps * runs.replicates)
        value = end * np.ones(self._width)
        for first, last in reversed(list(pairwise([*checkpoints, len(self._spans)]))):
            for stretch, span, met, scores, counts, growths in self._reversed(
                self._spans[first:last], checkpoints[first]
            ):
                if span.stop <= runs.burn_in and np.abs(value).max() < 1e-13 * end.max():
                    return
                lefts, backs = list[Array](), list[list[Array]]()
                for step in reversed(range(len(counts))):
                    lefts.insert(0, value / growths[step])
                    backs.insert(0, stretch.apply(step, lefts[0], met[step], transposed=True, by_kernel=True))
                    value = sum(backs[0][1:], backs[0][0])
                value = value - end if span.start == runs.burn_in else value
                left, right, *back = (np.concatenate(x, axis=-1) for x in (lefts, counts, *zip(*backs, strict=True)))
                yield Passed(stretch, span, met.ravel(), scores, left, right, back)


def _distance(a: Array, b: Array, judged: Any) -> Array:
    """Hilbert's metric for each replicate, over the judged states that both hold."""
    both = ((np.minimum(a, b) > 1e-200) & np.asarray(judged)[..., None]).reshape(-1, a.shape[-1])
    ratios = np.log(np.where(both, divided(a, b).reshape(both.shape), 1.0))
    return np.asarray(np.maximum(ratios.max(0, where=both, initial=-1e3) - ratios.min(0, where=both, initial=1e3), 0))
