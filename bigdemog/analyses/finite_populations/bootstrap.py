"""Columns of a census, and percentile intervals from resampling its records or its years."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Array
from bigdemog.errors import InputError, quietly, unknown, warn
from bigdemog.model.inputs import number, whole_number
from bigdemog.parallel import spread
from bigdemog.progress import shown
from bigdemog.trajectories.randomness import generator

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray

_BATCH, _RESAMPLING = 50, ("records", "years")


def column_of(table: DataFrame, name: str, most: float = np.inf, whole: bool = False) -> Array:
    from pandas import to_numeric

    values = np.asarray(to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan))
    wrong = ~(np.isfinite(values) & (values >= 0) & (values <= most) & ((values == np.floor(values)) | (not whole)))
    if wrong.any():
        wanted = "0 or 1" if most == 1 else f"a {'whole ' if whole else ''}number of at least 0"
        row = int(wrong.argmax())
        raise InputError(f"record {row + 1} has {name} = {table[name].iloc[row]}. Give {wanted}, or drop the record.")
    return values


class Bootstrap(NamedTuple):
    """Each record's year and class, numbered from 0; and the estimates for given weights of the records."""

    years: Array
    classes: Array
    estimates: Callable[[Array], Sequence[float]]

    def _weights(self, rng: np.random.Generator, unit: str) -> Array:
        """How often a bootstrap sample holds each record."""
        if unit == "years":
            count = self.years.max() + 1
            return np.bincount(rng.integers(count, size=count), minlength=count)[self.years]
        members = (np.flatnonzero(self.classes == each) for each in np.unique(self.classes))
        return np.bincount(
            np.concatenate([rng.choice(each, len(each)) for each in members]), minlength=len(self.classes)
        )

    def _rows(self, unit: str, streams: list[np.random.Generator]) -> list[Sequence[float]]:
        """One from each stream, less those that give no model."""
        rows = []
        for rng in streams:
            with suppress(InputError), quietly():
                rows.append(self.estimates(self._weights(rng, unit)))
        return rows

    def intervals(
        self,
        names: Sequence[str],
        level: float,
        replicates: int,
        resample: str | None,
        seed: Any,
        workers: Any,
        client: Any,
    ) -> DataArray:
        resample = resample or ("years" if self.years.max() >= 4 else "records")
        if resample not in _RESAMPLING:
            raise unknown("unit of resampling", resample, _RESAMPLING)
        if not 0 < number(level, "level") < 1:
            raise InputError(f"level is {level}. Give a share between 0 and 1, such as 0.95.")
        if resample == "years" and self.years.max() == 0:
            raise InputError('the records cover one year. Use resample="records".')
        streams = generator(seed).spawn(whole_number(replicates, "replicates", least=2))
        batches = [streams[start : start + _BATCH] for start in range(0, len(streams), _BATCH)]
        found = shown(spread(partial(self._rows, resample), batches, workers, client), len(batches), "batches")
        rows = [row for batch in found for row in batch]
        if len(rows) < 2:
            raise InputError("the resamples give no usable model. Add records, or pool classes.")
        if len(rows) < replicates:
            warn(f"{replicates - len(rows)} of {replicates} resamples gave no usable model, and are left out.")
        bounds = np.quantile(rows, [(1 - level) / 2, (1 + level) / 2], axis=0).T
        return series(bounds, "interval", quantity=list(names), bound=["lower", "upper"])
