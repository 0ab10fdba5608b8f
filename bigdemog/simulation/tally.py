"""What is kept of a batch of replicates. Tallies add up, and in summary mode do not grow as they do."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Sparse

# Sizes are counted in bins whose edges are 1.1% apart, so each whole number up to 92 has its own.
_PER_DOUBLING, _SMALLEST = 64, -1075
_BINS = 2100 * _PER_DOUBLING


def bin_of(sizes: Array) -> Array:
    """Bin 0 is for zero, and is not returned for a positive size."""
    return np.asarray((np.log2(sizes) - _SMALLEST) * _PER_DOUBLING + 0.5, np.int64)


def size_of(bins: Array) -> Array:
    return np.where(bins > 0, np.exp2(bins / _PER_DOUBLING + _SMALLEST), 0.0)


@dataclass
class Tally:
    """For each time: the mean total, its sum of squared deviations, and the runs that first fell to the threshold."""

    runs: int
    mean: Array
    squares: Array
    extinctions: Array
    #: In summary mode, the number of positive totals at each time in each bin.
    histogram: Sparse | None = None
    #: Otherwise, one row per replicate for the totals, any reproductive values, and whatever else is kept.
    paths: dict[str, Array] = field(default_factory=dict)

    def arrays(self) -> dict[str, Array]:
        """The tally as plain arrays, for storage."""
        found = {
            "runs": np.array(self.runs),
            "mean": self.mean,
            "squares": self.squares,
            "extinctions": self.extinctions,
        }
        if self.histogram is not None:
            entries = self.histogram.tocoo()
            found["histogram"] = np.array([entries.row, entries.col, entries.data], np.int64)
        return found | {f"path_{name}": values for name, values in self.paths.items()}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Array]) -> Tally:
        paths = {name.removeprefix("path_"): values for name, values in arrays.items() if name.startswith("path_")}
        counts = histogram(*arrays["histogram"], len(arrays["mean"])) if "histogram" in arrays else None  # type: ignore[call-arg]
        return cls(int(arrays["runs"]), arrays["mean"], arrays["squares"], arrays["extinctions"], counts, paths)


def histogram(times: Array, bins: Array, counts: Array, length: int) -> Sparse:
    return sp.csr_array((counts, (times, bins)), (length, _BINS))


def added(tallies: Iterable[Tally], runs: int) -> Tally:
    """All batches as one. They are added in order, so that rounding does not depend on who ran them."""
    total: Tally | None = None
    for tally in tallies:
        if total is None:
            paths = {name: np.empty((runs, *values.shape[1:]), values.dtype) for name, values in tally.paths.items()}
            total = Tally(0, 0 * tally.mean, 0 * tally.mean, 0 * tally.extinctions, None, paths)
        count, gap = total.runs + tally.runs, tally.mean - total.mean
        for name, values in tally.paths.items():
            total.paths[name][total.runs : count] = values
        with np.errstate(over="ignore", invalid="ignore"):
            total.squares = total.squares + tally.squares + gap * (total.runs * tally.runs / count) * gap
        total.mean, total.extinctions = total.mean + gap * (tally.runs / count), total.extinctions + tally.extinctions
        total.runs, total.histogram = (
            count,
            tally.histogram if total.histogram is None else total.histogram + tally.histogram,
        )
    assert total is not None
    return total
