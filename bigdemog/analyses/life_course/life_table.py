"""Age from stage: the life table of a cohort, whatever the model's axes."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import xlogy

from bigdemog.analyses.life_course.cohort import follow
from bigdemog.analyses.life_course.longevity import OnePerStep
from bigdemog.analyses.life_course.moments import LifetimeTotal, Moments, over_lives
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.record import Analysis, Drawing, always, register
from bigdemog.analyses.machinery.result import Result, Undefined, calculus_of, fact, scalar, series, settled
from bigdemog.analyses.machinery.start import Start
from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.inputs import number
from bigdemog.model.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray

COLUMNS = ("survivorship", "death_probability", "mortality", "fertility", "life_expectancy")


class LifeTable(Result):
    """A cohort's rates by age, from `life_table`. Age 0 is the starting step."""

    def __init__(self, calculus: Calculus, start: Start, ages: int | None, until: float) -> None:
        super().__init__(calculus, start, ages, until)
        self._start, self._ages, self._until = start, ages, until
        self._moments = Moments(calculus, OnePerStep())

    @cached_property
    def _rows(self) -> Array:
        """Survivorship, and the mean survival, fecundity and remaining life of the living, for as long as any live."""
        calculus, moments = self._calculus, self._moments
        calculus.without_derivative("a life table")
        core, rows = calculus.core, []
        means = np.stack([core.U.column_sums, core.F.column_sums, moments[1], moments.unbounded])
        for alive, shares in follow(calculus, self._start(calculus), self._ages, self._until):
            if not shares.any():
                break
            s, b, remaining, unbounded = means @ shares
            rows.append((alive, s, b, np.inf if unbounded else remaining))
        return np.array(rows).T

    def _column(self, name: str, values: Array) -> DataArray:
        return series(values, name, age=np.arange(len(values)))

    @fact
    def survivorship(self) -> DataArray:
        """l(x), the share alive at each age; l(0) = 1."""
        return self._column("survivorship", self._rows[0])

    @fact
    def death_probability(self) -> DataArray:
        """q(x), the chance that one alive at age x dies before the next."""
        return self._column("death_probability", 1 - self._rows[1])

    @fact
    def mortality(self) -> DataArray:
        """The hazard −ln(1 − q(x)), which is infinite at an age that none survive."""
        with np.errstate(divide="ignore"):
            return self._column("mortality", -np.log(self._rows[1]))

    @fact
    def fertility(self) -> DataArray:
        """m(x), the mean offspring of one alive at age x."""
        return self._column("fertility", self._rows[2])

    @fact
    def life_expectancy(self) -> DataArray:
        """e(x), the steps still to be begun by one alive at age x, that one included."""
        return self._column("life_expectancy", self._rows[3])

    @cached_property
    def _whole_life(self) -> Array:
        """The rows that entropy is summed over, however many are shown."""
        if np.isinf(self._rows[3, 0]):
            raise Undefined(f"there is no entropy, since {self._moments.why_unbounded}")
        rows = self._rows if self._ages is None else LifeTable(self._calculus, self._start, None, self._until)._rows
        if (left := rows[0, -1] * rows[1, -1]) > 1e-6:
            self._warn_once(
                f"the entropy leaves out the {left:.2g} of the cohort that outlives the table. Lower `until`."
            )
        return rows

    @scalar
    def entropy(self) -> Value:
        """Keyfitz's entropy −Σ l ln l / Σ l."""
        alive = self._whole_life[0]
        return -xlogy(alive, alive).sum() / alive.sum()

    @scalar
    def discrete_entropy(self) -> Value:
        """The life expectancy lost to deaths, Σ l q e / e(0), which is exactly 1 for constant mortality."""
        alive, s, _, remaining = self._whole_life
        return (alive * (1 - s)) @ remaining / remaining[0]

    def to_dataframe(self) -> DataFrame:
        """The table, with one row per age."""
        from xarray import Dataset

        return Dataset({name: getattr(self, name) for name in COLUMNS}).to_dataframe()


def life_table(model: Model, start: Any = None, *, ages: int | None = None, until: float = 1e-12) -> LifeTable:
    """Survivorship, mortality, fertility and life expectancy by age, and Keyfitz's entropy.

    Parameters
    ----------
    start
        As for `longevity`.
    ages
        The number of rows. The table ends earlier if all have died.
    until
        Without `ages`, the last row is the first whose survivorship is no more than this.
    """
    if not 0 <= number(until, "until") < 1:
        raise InputError(f"until is {until}. Give a survivorship from 0 to below 1.")
    life = over_lives(LifetimeTotal, model, OnePerStep(), start)
    return settled(LifeTable(calculus_of(life), Start(calculus_of(life).space, start), ages, until), "_rows")


_CAPTIONS = {
    "survivorship": "The share of the cohort that is alive at each age.",
    "fertility": "The offspring of one individual alive at each age.",
}


register(
    Analysis(
        life_table,
        LifeTable,
        title="Life table ({cohort})",
        applies=always,
        place=6,
        meanings={
            "entropy": "Keyfitz's entropy: low if most die at about the same age, and high if many die young.",
            "discrete_entropy": "Its form for whole steps: 1 for constant mortality, "
            "and less if mortality rises with age.",
        },
        figures={name: Drawing("lives.by_age", (name,), _CAPTIONS.get(name, "")) for name in COLUMNS},
    )
)
