"""Age from stage: the life table of a cohort, whatever the model's axes."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from bigdemog import memory
from bigdemog.analyses.life_course.cohort import follow
from bigdemog.analyses.life_course.longevity import OnePerStep
from bigdemog.analyses.life_course.moments import Moments
from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, always, register
from bigdemog.analyses.machinery.result import (
    Result,
    Undefined,
    per_age,
    scalar,
    scalar_on_request,
    settled,
)
from bigdemog.analyses.machinery.start import Start
from bigdemog.errors import InputError
from bigdemog.model.inputs import number
from bigdemog.model.model import Model, core_of
from bigdemog.tracing.traced import plain

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("survivorship", "death_probability", "mortality", "fertility", "life_expectancy")


def _information(p: Value) -> Value:
    """−Σ p ln p."""
    return -(p * np.log(np.where(p > 0, p, 1.0))).sum()


class LifeTable(Result):
    """A cohort's rates by age, from `life_table`. Age 0 is the starting step."""

    def __init__(self, calculus: Calculus, start: Start, ages: int | None, until: float) -> None:
        super().__init__(calculus, start, ages, until)
        self._start, self._ages, self._until = start, ages, until
        self._moments = Moments(calculus, OnePerStep())

    def _follow(self, ages: int | None, *by_state: Value) -> list[Value]:
        """Survivorship, and the mean of each vector among the living, for as long as any live."""
        rows = []
        for alive, shares in follow(self._calculus, self._start(self._calculus), ages, self._until):
            if not plain(shares).any():
                break
            rows.append((alive, *(each @ shares for each in by_state)))
        return [np.stack(column) for column in zip(*rows, strict=True)]

    def _columns(self, ages: int | None) -> list[Value]:
        """Survivorship, survival, fecundity, remaining life, and the share of the living who never die."""
        calculus, moments, ones = self._calculus, self._moments, np.ones(self._calculus.space.size)
        remaining = (ones * np.nan, ones) if self._why_no_lives else (moments[1], 1.0 * moments.unbounded)
        return self._follow(ages, calculus.survival(), calculus.F(ones, True), *remaining)

    @cached_property
    def _why_no_lives(self) -> str:
        """The first ages can be followed even if whole lives cannot."""
        try:
            self._calculus.absorbing_chain  # noqa: B018
        except InputError as error:
            if self._ages is None:
                raise
            return str(error)
        return ""

    @cached_property
    def _rows(self) -> list[Value]:
        return self._columns(self._ages)

    @per_age
    def survivorship(self) -> Value:
        """l(x), the share alive at each age; l(0) = 1."""
        return self._rows[0]

    @per_age
    def death_probability(self) -> Value:
        """q(x), the chance that one alive at age x dies before the next."""
        return 1 - self._rows[1]

    @per_age
    def mortality(self) -> Value:
        """The hazard −ln(1 − q(x)), which is infinite at an age that none survive."""
        with np.errstate(divide="ignore"):
            return np.where(self._rows[1] > 0, -np.log(self._rows[1]), np.inf)

    @per_age
    def fertility(self) -> Value:
        """m(x), the mean offspring of one alive at age x."""
        return self._rows[2]

    @per_age
    def life_expectancy(self) -> Value:
        """e(x), the steps still to be begun by one alive at age x, that one included."""
        if self._why_no_lives:
            raise Undefined(f"there is no life expectancy, since {self._why_no_lives}", self._rows[3])
        if (unbounded := self._rows[4] > 0).any():
            raise Undefined(self._moments.why_unbounded, np.where(unbounded, np.inf, self._rows[3]))
        return self._rows[3]

    @cached_property
    def _whole_life(self) -> list[Value]:
        """The rows that entropy is summed over, however many are shown."""
        if plain(self._rows[4])[0] > 0:
            raise Undefined(f"there is no entropy, since {self._why_no_lives or self._moments.why_unbounded}")
        rows = self._rows if self._ages is None else self._columns(None)
        if (left := plain(rows[0])[-1] * plain(rows[1])[-1]) > 1e-6:
            self._warn_once(
                f"the entropy leaves out the {left:.2g} of the cohort that outlives the table. Lower `until`."
            )
        return rows

    @scalar
    def entropy(self) -> Value:
        """Keyfitz's entropy −Σ l ln l / Σ l."""
        alive = self._whole_life[0]
        return _information(alive) / alive.sum()

    @scalar
    def discrete_entropy(self) -> Value:
        """The life expectancy lost to deaths, Σ l q e / e(0), which is exactly 1 for constant mortality."""
        alive, s, _, remaining, _ = self._whole_life
        return (alive * (1 - s)) @ remaining / remaining[0]

    @scalar_on_request
    def demetrius_entropy(self) -> Value:
        """Demetrius's entropy −Σ p ln p, where p(x) = λ⁻ˣ⁻¹ l(x) m(x) sums to 1. It is 0 if all breed at one age."""
        alive, s, fertility, *_ = self._whole_life
        breeding = np.flatnonzero(plain(alive) * plain(fertility) > 0)
        if not len(breeding):
            raise Undefined("there is no entropy of reproduction, since the cohort has no offspring.")
        logs, ages = np.log((alive * fertility)[breeding]), breeding + 1.0
        reach = np.abs(plain(logs)).max() + np.log(len(ages)) + 1
        r = brentq(lambda r: logsumexp(plain(logs) - r * ages), -reach, reach, xtol=1e-15)
        # One Newton step on the Euler–Lotka equation carries the derivative of its root.
        p = np.exp(logs - r * ages)
        p = np.exp(logs - (r + (p.sum() - 1) / (plain(p) @ ages)) * ages)
        if breeding[-1] == len(alive) - 1 and plain(s)[-1] > 0 and plain(p)[-1] > 1e-6:
            self._warn_once("Demetrius's entropy leaves out parents that are older than the table. Lower `until`.")
        return _information(p)

    def to_dataframe(self) -> DataFrame:
        """The table, with one row per age."""
        from xarray import Dataset

        return Dataset({name: getattr(self, name) for name in COLUMNS}).to_dataframe()


@checked("cohort")
def life_table(model: Model, start: Any = None, *, ages: int | None = None, until: float = 1e-12) -> LifeTable:
    """Survivorship, mortality, fertility and life expectancy by age, and the entropies of Keyfitz and Demetrius.

    A cohort is followed step by step, so the model needs no age axis. Age 0 is the starting step. The rates at each age
    are means over the states of those still alive.

    Parameters
    ----------
    model
        A `Model`.
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population.
    ages
        The number of rows. The table ends earlier if all have died.
    until
        Without `ages`, the last row is the first whose survivorship is no more than this.

    Returns
    -------
    LifeTable
        By age x, `survivorship` is the share alive, l(x); `death_probability` is the chance q(x) of dying before the
        next age; `mortality` is the hazard −ln(1 − q(x)); `fertility` is the mean offspring of one alive, m(x); and
        `life_expectancy` is e(x), the steps still to be begun, that one included. `to_dataframe()` gives these as a
        table. `entropy` is Keyfitz's, −Σ l ln l / Σ l. `discrete_entropy` is Σ l q e / e(0), which is exactly 1 for
        constant mortality. `demetrius_entropy` is −Σ p ln p, where p(x) = λ⁻ˣ⁻¹ l(x) m(x) sums to 1. The entropies
        cover the whole life, whatever `ages` is.

    Examples
    --------
    >>> table = bd.life_table(bd.example("right_whale"), ages=4)
    >>> table.survivorship.values.round(3).tolist()
    [1.0, 0.9, 0.873, 0.85]
    >>> table.life_expectancy.values.round(1).tolist()
    [32.4, 34.9, 35.0, 34.9]
    """
    if not 0 <= number(until, "until") < 1:
        raise InputError(f"until is {until}. Give a survivorship from 0 to below 1.")
    core = core_of(model)
    require_probabilities(core)
    if isinstance(ages, numbers.Real):
        memory.require(400.0 * float(ages), f"a life table of {ages:,} ages", "Ask for fewer, or leave `ages` out.")
    result = settled(LifeTable(Calculus(core), Start(core.space, start), ages, until), "_rows")
    return result if result._why_no_lives or not result._rows[4].any() else settled(result, "life_expectancy")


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
