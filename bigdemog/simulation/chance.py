"""The draws that a step is made of, and their expectations for a step without demographic noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bigdemog.arrays import Array, divided
from bigdemog.model.laws import Law


def _halve(
    count: Array, start: Array, stop: Array, draw: Callable[[Array, Array, Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """Share each count among the entries of its range: (which count, entry, share) for each share that is not zero.

    Ranges are halved until they hold one entry, so the work is the smaller of a range's length, and its count
    times the logarithm of that length. `draw(count, start, middle, stop)` gives the share of the first half.
    """
    owner, done = np.arange(len(count)), []
    while not (single := stop - start <= 1).all():
        if single.any():
            done.append((owner[single], start[single], count[single]))
            owner, start, stop, count = (each[~single] for each in (owner, start, stop, count))
        middle = (start + stop) // 2
        first = draw(count, start, middle, stop)
        count = np.concatenate([first, count - first])
        kept = np.flatnonzero(count)
        halves = ([owner, owner], [start, middle], [middle, stop])
        (owner, start, stop), count = (np.concatenate(each)[kept] for each in halves), count[kept]
    if not done:
        return owner, start, count
    owner, start, count = map(np.concatenate, zip(*done, (owner, start, count), strict=True))
    return owner, start, count


class Expected:
    """Each draw is replaced by its mean, so counts are real numbers."""

    rng: Any = None

    def thin(self, count: Array, chance: Any) -> Array:
        return np.asarray(count * chance)

    def offspring(self, law: Law, breeders: Array) -> Array:
        return np.asarray(breeders * law.mean)

    def scatter(self, count: Array, start: Array, stop: Array, running: Array) -> tuple[Array, Array, Array]:
        """Send individuals to the entries of their ranges, in proportion to weights whose running total is given."""
        owner, entry = every_entry(start, stop)
        return (
            owner,
            entry,
            divided(count, running[stop] - running[start])[owner] * (running[entry + 1] - running[entry]),
        )

    def pick(self, wanted: Array, start: Array, stop: Array, running: Array) -> tuple[Array, Array, Array]:
        """Pick individuals, without replacement, from the cells in each range, whose running count is given."""
        return Expected.scatter(self, wanted, start, stop, running)


def every_entry(start: Array, stop: Array) -> tuple[Array, Array]:
    """Each range's number, repeated, beside each of its entries."""
    lengths = stop - start
    owner = np.repeat(np.arange(len(start)), lengths)
    return owner, np.arange(len(owner)) + (start - np.cumsum(lengths) + lengths)[owner]


class Random(Expected):
    """Whole individuals."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def thin(self, count: Array, chance: Any) -> Array:
        if np.ndim(chance) == 0 and chance in (0, 1):
            return count if chance else 0 * count
        return np.asarray(self.rng.binomial(count, np.clip(chance, 0, 1)))

    def offspring(self, law: Law, breeders: Array) -> Array:
        return law.draw(self.rng, breeders)

    def scatter(self, count: Array, start: Array, stop: Array, running: Array) -> tuple[Array, Array, Array]:
        def draw(count: Array, start: Array, middle: Array, stop: Array) -> Array:
            return self.thin(count, divided(running[middle] - running[start], running[stop] - running[start]))

        return _halve(count, start, stop, draw)

    def pick(self, wanted: Array, start: Array, stop: Array, running: Array) -> tuple[Array, Array, Array]:
        def draw(count: Array, start: Array, middle: Array, stop: Array) -> Array:
            first, second = running[middle] - running[start], running[stop] - running[middle]
            if max(first.max(), second.max()) < 10**9:
                return np.asarray(self.rng.hypergeometric(first, second, count))
            # Beyond NumPy's limit, a binomial on the smaller of those taken and those left has the same mean.
            fewer = np.minimum(count, first + second - count)
            share = self.thin(fewer, first / (first + second))
            return np.asarray(np.clip(np.where(fewer == count, share, first - share), count - second, first))

        return _halve(wanted, start, stop, draw)
