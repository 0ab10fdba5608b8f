"""Rules with positive weights for the mean over a model's drivers, each finer than the last.

A driver with few values is summed over them. Up to three others take the trapezoid rule in their normal scores, which
converges geometrically for smooth rates. More take scrambled Sobol points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from math import prod
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import special

from bigdemog.arrays import Array, divided
from bigdemog.model.drivers import Draws, Drivers, root_of

T = TypeVar("T")

#: A relative error above this is told to the user, and the refinement aims for the second.
NOTABLE_ERROR, _AIM = 2e-3, 1e-7
# The most entries of kernels that one rule may take, and that one batch holds.
_MOST_WORK, _IN_A_BATCH = 6e7, 1e6
_MOST_NODES, _MOST_OUTCOMES = 20_000, 512
# The trapezoid rule reaches this many standard deviations, in one, two and three dimensions.
_RADIUS = (7.5, 7.0, 6.5)
# A rate may leave its range in years as rare as this, as a normal driver makes any linear rate do.
_RARE = 1e-6


def _continuous(dimensions: int, level: int) -> tuple[Array, Array]:
    if dimensions > len(_RADIUS):
        from scipy.stats import qmc

        points = qmc.Sobol(dimensions, rng=level).random_base2(8 + level)
        return special.ndtri(points.T + 2.0**-31), np.full(len(points), 1 / len(points))
    if not dimensions:
        return np.zeros((0, 1)), np.ones(1)
    spacing, radius = 1.3 * 2 ** (-level / (1 if dimensions == 1 else 2)), _RADIUS[dimensions - 1]
    # No node lies at the mean, where rates often have a corner.
    line = spacing * (np.arange(-int(radius / spacing) - 1, int(radius / spacing) + 1) + 0.5)
    nodes = np.stack(np.meshgrid(*[line] * dimensions)).reshape(dimensions, -1)
    nodes = nodes[:, (nodes**2).sum(axis=0) <= radius**2]
    weights = np.exp(-0.5 * (nodes**2).sum(axis=0))
    return nodes, weights / weights.sum()


def rules(drivers: Drivers, names: Iterable[str]) -> Iterator[Draws]:
    """Ever finer rules for a function of these names; just one, if it is exact."""
    sources = [place for place, name in enumerate(drivers.random) if name in drivers.upstream(names)]
    summed: dict[int, tuple[Array, Array]] = {}
    for place in sources:
        outcomes = drivers.outcomes(drivers.random[place])
        count = prod(len(each[0]) for each in (*summed.values(), outcomes)) if outcomes else np.inf
        if outcomes and count <= _MOST_OUTCOMES and np.count_nonzero(drivers.correlation[place, sources]) == 1:
            summed[place] = outcomes
    rest = [place for place in sources if place not in summed]
    binary = tuple(drivers.random[place] for place in summed if drivers.each[drivers.random[place]].is_binary)
    correlation = drivers.correlation[np.ix_(rest, rest)]
    for level in range(20 if rest else 1):
        nodes, weights = _continuous(len(rest), level)
        scores = np.zeros((len(drivers.random), len(weights)))
        scores[rest] = root_of(correlation) @ nodes if np.count_nonzero(correlation) > len(rest) else nodes
        for place, (own, chances) in summed.items():
            scores = np.repeat(scores, len(own), axis=1)
            scores[place], weights = np.tile(own, len(weights)), np.outer(weights, chances).ravel()
        yield Draws(drivers, scores, weights, binary)


class Batch(NamedTuple):
    draws: Draws
    values: dict[str, Any]
    weights: Array
    is_rare: bool


def batches(draws: Draws, entries: float) -> Iterator[Batch]:
    """The rule in parts, for kernels with this many entries a year."""
    size, is_rare = max(1, int(_IN_A_BATCH / max(entries, 100))), draws.evaluated()[1] < _RARE
    for rare in (False, True):
        chosen = np.flatnonzero(is_rare == rare)
        for start in range(0, len(chosen), size):
            part = draws.part(chosen[start : start + size])
            yield Batch(part, *part.evaluated(), rare)


class Refined(NamedTuple, Generic[T]):
    """The finest rule that was needed or affordable, its result, and how far the coarser rule's differs."""

    draws: Draws
    result: T
    error: float


def refined(
    ladder: Iterable[Draws],
    entries: float,
    compute: Callable[[Draws], tuple[T, Array]],
    is_coarser: bool,
    is_smooth: bool = True,
) -> Refined[T]:
    """`compute` gives a result, and rows of numbers by which it is judged, each row beside its own largest.

    With `is_coarser`, the rule before the last is returned. Unless the function `is_smooth`, two rules that agree may
    both have missed a step, so all that is affordable is spent.
    """
    least = 0 if is_smooth else _MOST_NODES
    found, before = list[Refined[T]](), None
    for level, draws in enumerate(ladder):
        if level > 1 and (
            (found[-1].error < _AIM and len(found[-1].draws.shares) >= least)
            or len(draws.shares) > min(_MOST_NODES, _MOST_WORK / entries)
        ):
            break
        result, now = compute(draws)
        gaps = 0.0 if before is None else divided(np.abs(now - before).max(axis=1), np.abs(now).max(axis=1))
        found, before = [*found[-1:], Refined(draws, result, float(np.max(gaps)))], now
    return found[0 if is_coarser else -1]
