"""A matrix model from a census of stages and fates: the share of each stage that meets each fate (Caswell 2001)."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.finite_populations.bootstrap import Bootstrap, column_of
from bigdemog.analyses.growth.asymptotic import warn_of_structure
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.record import Analysis, bars, register
from bigdemog.analyses.machinery.result import Result, scalar
from bigdemog.arrays import Array, divided
from bigdemog.errors import InputError, unknown, warn
from bigdemog.model.model import Model, core_of

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray


@dataclass(frozen=True)
class _Census:
    """For each record: its year and its stage, numbered from 0; and what it left in each stage, alive and newborn."""

    stages: list[Any]
    year_labels: list[Any] | None
    years: Array
    classes: Array
    left: Array

    def means(self, weights: Array) -> tuple[Array, Array]:
        """U and F, and the number of records of each stage."""
        shares = (self.classes[:, None] == np.arange(len(self.stages))) * weights[:, None]
        return divided(self.left @ shares, seen := shares.sum(axis=0)), seen

    def matrices(self, weights: Array) -> tuple[Array, Array]:
        """By year, kind, to and from; and the years' weights. A stage unseen in a year has its pooled rates."""
        pooled, seen = self.means(weights)
        if not seen[self.classes].all():
            raise InputError("a stage has no records.")
        if self.year_labels is None:
            return pooled[None], np.ones(1)
        each = [self.means(weights * (self.years == year)) for year in range(len(self.year_labels))]
        counts = np.bincount(self.years, weights) / np.bincount(self.years)
        return np.array([np.where(seen > 0, own, pooled) for own, seen in each]), counts

    def row(self, places: Array, weights: Array) -> list[float]:
        matrices, chances = self.matrices(weights)
        mean = np.average(matrices, 0, chances)
        return [float(np.abs(np.linalg.eigvals(mean.sum(axis=0))).max()), *mean[places]]


class StageEstimate(Result):
    """A matrix model from a census of stages and fates, from `estimate`."""

    def __init__(self, calculus: Calculus, model: Model, census: _Census) -> None:
        super().__init__(calculus, model, census)
        #: The model, with Poisson births. By year, it has the axes `year` and `stage`.
        self.model = model
        self._census = census
        self._mean = census.matrices(np.ones(len(census.years)))[0].mean(axis=0)

    @scalar
    def rate(self) -> Value:
        """λ; by year, that of the mean matrix."""
        return self._calculus.perron()[0]

    @cached_property
    def by_class(self) -> DataFrame:
        """For each stage: its records, and its mean survival and fecundity."""
        from pandas import DataFrame, Index

        census, (survival, fecundity) = self._census, self._mean.sum(axis=1)
        columns = {"records": np.bincount(census.classes, minlength=len(census.stages))}
        return DataFrame(columns | {"survival": survival, "fecundity": fecundity}, Index(census.stages, name="stage"))

    def intervals(
        self,
        level: float = 0.95,
        *,
        replicates: int = 1000,
        resample: str | None = None,
        seed: Any = 0,
        workers: Any = None,
        client: Any = None,
    ) -> DataArray:
        """Bootstrap percentile intervals for λ and for each entry that was seen, such as "U[large, small]" (to, from).

        `resample` is "records", within each stage, or whole "years". The default is "years" if there are at least five.
        """
        census, places = self._census, self._mean > 0
        names = [f"{'UF'[kind]}[{census.stages[i]}, {census.stages[j]}]" for kind, i, j in np.argwhere(places)]
        strata = census.classes + len(census.stages) * census.years * (census.year_labels is not None)
        sample = Bootstrap(census.years, strata, partial(census.row, places))
        return sample.intervals(["rate", *names], level, replicates, resample, seed, workers, client)


def _labels(column: Any) -> list[Any]:
    """Whole numbers are the same stage as numbers and as text, since a column with "dead" in it is text."""
    cells = column.astype(object).where(column.notna(), None)
    return [x if x is None else re.sub(r"^(\d+)\.0$", r"\1", str(x).strip()) or None for x in cells]


def _stages(table: DataFrame, stage: str, seen: Sequence[Any], given: Sequence[Any] | None) -> list[str]:
    from pandas import Series

    found = list(dict.fromkeys(seen))
    if given is not None:
        stated = _labels(Series(list(given)))
        for label in (each for each in found if each not in stated):
            raise InputError(f"the records have the stage or fate {label!r}. Add it to `stages`, or to `dead`.")
        return stated
    if hasattr(table[stage], "cat"):
        return sorted(found, key=[*_labels(table[stage].cat.categories.to_series()), *found].index)
    return sorted(found, key=int) if all(each.isdecimal() for each in found) else found


def _warn_of_gaps(census: _Census) -> None:
    survival, seen = (
        census.means(np.ones(len(census.years)))[0][0],
        np.bincount(census.classes, minlength=len(census.stages)),
    )
    for place, name in enumerate(census.stages):
        if not seen[place]:
            warn(
                f"nobody was seen to leave the stage {name}, since no record starts in it, so in the model all who "
                f"enter it die. Add its records, or name it in `dead`."
            )
        elif survival[place, place] == 1:
            warn(
                f"nobody was seen to leave the stage {name} in its {seen[place]} records, so in the model it never "
                f"dies."
            )
        elif census.year_labels and len(met := set(census.years[census.classes == place])) < len(census.year_labels):
            years = ", ".join(str(label) for year, label in enumerate(census.year_labels) if year not in met)
            warn(f"the stage {name} has no records in {years}, and there has its rates from all years together.")


def from_stages(
    table: DataFrame, stage: str, fate: str, dead: Any, offspring: Any, year: str, stages: Any, by_year: bool
) -> StageEstimate:
    from pandas import Series

    for name in (stage, fate, *[year] * bool(by_year or year != "year")):
        if list(table.columns).count(name) != 1:
            raise (
                unknown("column", name, table.columns)
                if name not in table
                else InputError(f"the column {name!r} stands more than once. Drop all but one.")
            )
    deaths = {
        x and x.lower()
        for x in _labels(Series(list(dead) if isinstance(dead, list | tuple | set) else [dead], dtype=object))
    }
    now, later = _labels(table[stage]), [(x and x.lower()) in deaths or x for x in _labels(table[fate])]
    is_known = np.array(
        [None not in pair and str(pair[0]).lower() not in deaths for pair in zip(now, later, strict=True)], bool
    )
    if not is_known.any():
        raise InputError("no record has both a stage and a fate.")
    if not is_known.all():
        warn(
            f"{np.sum(~is_known):,} records lack a living stage or a fate, and are left out. If no fate means "
            f"death, give dead=[None]."
        )
    table, now, later = table[is_known], list(compress(now, is_known)), list(compress(later, is_known))
    entered = (
        dict(zip(_labels(Series(list(offspring))), offspring.values(), strict=True))
        if isinstance(offspring, Mapping)
        else {}
    )
    labels = _stages(table, stage, [*now, *(x for x in later if x is not True), *entered], stages)
    if isinstance(offspring, str) and (offspring in table or offspring != "offspring"):
        entered = {labels[0]: offspring}
        if stages is None and not hasattr(table[stage], "cat") and len(labels) > 1 and not labels[0].isdecimal():
            warn(
                f"offspring are taken to enter {labels[0]}, the first stage in the records. Give `stages` to say "
                f"so, or choose another."
            )
    elif not entered and not (entered := {name: name for name in labels if name in table}) and offspring is not None:
        warn("no column of offspring is named, so the model has no births. Give `offspring`.")
    left = np.zeros((2, len(labels), len(table)))
    left[0] = np.array([[x == label for x in later] for label in labels])
    for label, name in entered.items():
        if name not in table:
            raise unknown("column", name, table.columns)
        left[1, labels.index(label)] = column_of(table, name)
    years, names = table[year].factorize(sort=True) if year in table else (np.zeros(len(table), int), None)
    if years.min() < 0:
        raise InputError(f"some records have no {year}. Give each record its year.")
    shown_as: list[Any] = [*map(int, labels)] if all(each.isdecimal() for each in labels) else labels
    census = _Census(
        shown_as,
        names.tolist() if by_year and names is not None else None,
        years,
        np.array([*map(labels.index, now)]),
        left,
    )
    _warn_of_gaps(census)
    U, F = census.matrices(np.ones(len(table)))[0].swapaxes(0, 1)
    model = (
        Model.from_years(U, F, stages=shown_as, years=census.year_labels)
        if by_year
        else Model.from_matrices(U[0], F[0], stages=shown_as)
    )
    warn_of_structure(calculus := Calculus(core_of(model)))
    return StageEstimate(calculus, model, census)


register(
    Analysis(
        from_stages,
        StageEstimate,
        title="Estimates from stages and fates",
        figures={"rate": bars("growth rate", "rate")},
    )
)
