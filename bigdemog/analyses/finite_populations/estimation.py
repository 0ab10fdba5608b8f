"""A Leslie model and its demographic variance from individual records (Engen et al. 2005, Eqs. 16 to 18).

For each class, sums of squares and products within years are pooled over T years and C records, and divided
by C − T. That is unbiased for the variances within a year, whatever the years' means.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.finite_populations.bootstrap import Bootstrap, column_of
from bigdemog.analyses.finite_populations.demographic import DemographicVariance
from bigdemog.analyses.finite_populations.shared_years import checked_years
from bigdemog.analyses.finite_populations.stage_census import StageEstimate, from_stages
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.result import Result, scalar, settled, value_of
from bigdemog.arrays import Array
from bigdemog.errors import InputError, unknown
from bigdemog.model.axes import Classes
from bigdemog.model.inputs import brief, number, whole_number
from bigdemog.model.kernel import Kernel
from bigdemog.model.model import Model, core_of
from bigdemog.model.offspring import Offspring

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray

_COMPONENTS = ("survival", "fecundity", "survival_variance", "offspring_variance", "covariance")


class _Records:
    """Each record's share of the sums that the estimates are ratios of."""

    def __init__(self, years: Array, ages: Array, survived: Array, offspring: Array, sex_variance: Array) -> None:
        self.years = np.unique(years, return_inverse=True)[1]
        self.labels, self.classes = np.unique(ages.astype(int), return_inverse=True)
        cells = np.unique(self.years * len(self.labels) + self.classes, return_inverse=True)[1]
        sizes = np.bincount(cells)
        J, B = (each - (np.bincount(cells, each) / sizes)[cells] for each in (survived, offspring))
        freedom = 1 - 1 / sizes[cells]
        self._tops = survived, offspring, J * J, B * B + sex_variance * freedom, J * B
        self._bottoms = (np.ones(len(cells)),) * 2 + (freedom,) * 3
        if (gaps := np.flatnonzero(np.diff(self.labels) > 1)).size:
            raise InputError(
                f"class {self.labels[gaps[0]] + 1} has no records. Pool the old classes with `last_class`."
            )
        if (few := np.flatnonzero(np.bincount(self.classes, freedom) < 0.5)).size:
            raise InputError(
                f"class {self.labels[few[0]]} has too few records ({np.sum(self.classes == few[0])}): a variance needs "
                "two in the same year. Add records, or pool the old classes with `last_class`."
            )

    def components(self, weights: Array) -> Array:
        """One row for each of `_COMPONENTS`; NaN where the weights leave a class without data."""
        tops, bottoms = (
            [np.bincount(self.classes, weights * each) for each in sums] for sums in (self._tops, self._bottoms)
        )
        with np.errstate(invalid="ignore"):
            return np.asarray(np.divide(tops, bottoms))


def _leslie(labels: Array, components: Array, open_ended: bool) -> Model:
    p, f, survival_variance, variance, covariance = components
    onward = np.eye(len(labels), k=-1)
    onward[-1, -1] = open_ended
    alive = onward.sum(axis=0)
    return Model(
        {"age": Classes(labels.tolist())},
        parameters={"survival": p, "fecundity": f},
        survival=Kernel("survival", age=onward),
        reproduction=Kernel("fecundity", age=np.eye(len(labels))[0]),
        offspring=Offspring(
            variance=variance, covariance=covariance * alive, survival_variance=survival_variance * alive
        ),
    )


def _row(records: _Records, open_ended: bool, weights: Array) -> list[float]:
    components = records.components(weights)
    calculus = Calculus(core_of(_leslie(records.labels, components, open_ended)))
    return [calculus.perron()[0], value_of(DemographicVariance(calculus), "total"), *components.ravel()]


class Estimate(Result):
    """What individual records say of a population, from `estimate`."""

    def __init__(self, calculus: Calculus, model: Model, records: _Records, open_ended: bool) -> None:
        super().__init__(calculus, model, records, open_ended)
        #: The Leslie model, with the estimated variances and covariances.
        self.model = model
        self._records, self._open_ended = records, open_ended

    @scalar
    def rate(self) -> Value:
        """λ."""
        return self._calculus.perron()[0]

    @scalar
    def demographic_variance(self) -> Value:
        """σ_d² on the natural scale."""
        return value_of(DemographicVariance(self._calculus), "total")

    @cached_property
    def by_class(self) -> DataFrame:
        """For each class: its records, mean survival and fecundity, and their variances and covariance within years."""
        from pandas import DataFrame, Index

        records = self._records
        columns = dict(zip(_COMPONENTS, records.components(np.ones(len(records.classes))), strict=True))
        return DataFrame({"records": np.bincount(records.classes), **columns}, Index(records.labels, name="age"))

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
        """Bootstrap percentile intervals for λ, σ_d² and each class's components.

        `resample` is "records", within each class, which takes the years as given; or whole "years", which
        allows for their variation too. The default is "years" if there are at least five.
        `workers` and `client` are as for `simulate`.
        """
        records = self._records
        names = ["rate", "demographic_variance", *(f"{name}[{age}]" for name in _COMPONENTS for age in records.labels)]
        sample = Bootstrap(records.years, records.classes, partial(_row, records, self._open_ended))
        return sample.intervals(names, level, replicates, resample, seed, workers, client)


@checked("graph")
def estimate(
    records: Any,
    *,
    year: str = "year",
    age: str = "age",
    offspring: Any = "offspring",
    survived: str = "survived",
    unknown_sex: str | None = None,
    female_share: float = 0.5,
    last_class: int | None = None,
    open_ended: bool = True,
    stage: str | None = None,
    fate: str = "fate",
    dead: Any = "dead",
    stages: Sequence[Any] | None = None,
    by_year: bool = False,
) -> Estimate | StageEstimate:
    """Estimate a matrix model from records of individuals, by age or by stage.

    Records by age give a Leslie model, the variance components of each class, and σ_d². The rates are plain means. For
    each class, sums of squares and products within years are pooled over T years and C records, and divided by C − T,
    so that differences among years do not inflate them.

    Records that have a stage and a fate, and no age, give the share of each stage that meets each fate. Naming `stage`
    chooses this form even if there is an age.

    Parameters
    ----------
    records
        A pandas DataFrame, or a dict of columns, with one row for each female in each year.
    year, age, offspring, survived
        The names of the columns. Ages are whole numbers, and survival is 0 or 1. Offspring are the daughters that enter
        the youngest class next year.
    unknown_sex, female_share
        A column of further offspring, each a daughter with this chance. The estimates are the exact average over all
        ways of assigning their sex.
    last_class
        Older individuals are counted in this class.
    open_ended
        Whether the survivors of the last class stay in it.
    stage, fate, dead
        The columns of the stage now and of the stage a year later, and the fate or list of fates that means death.
        `offspring` is then a column of recruits into the first stage, or a dict from the stage entered to its column.
        By default, a column that is named for a stage holds the offspring that enter it.
    stages
        Their order. The default is that of a categorical column, or else numerical order for whole numbers, or else
        that of their first appearance.
    by_year
        For records by stage, give a model with one matrix for each year, in place of one from all years together.

    Returns
    -------
    Estimate or StageEstimate
        `model` is the estimated `Model`, and `rate` its λ; with `by_year`, that of the mean matrix. `by_class` is a
        DataFrame of each class's records, survival and fecundity, and `intervals()` gives bootstrap percentile
        intervals. From records by age, `demographic_variance` is σ_d² on the natural scale, and `by_class` also has the
        variances and the covariance. From records by stage, the model has Poisson births.

    References
    ----------
    Engen, Lande, Sæther & Weimerskirch (2005).

    Examples
    --------
    >>> records = {
    ...     "year": [2020] * 8,
    ...     "age": [1, 1, 1, 1, 2, 2, 2, 2],
    ...     "survived": [1, 0, 1, 0, 1, 1, 1, 0],
    ...     "offspring": [0, 0, 0, 0, 1, 0, 2, 1],
    ... }
    >>> result = bd.estimate(records)
    >>> result.by_class["survival"].tolist()
    [0.5, 0.75]
    >>> round(result.rate, 3), round(result.demographic_variance, 3)
    (1.175, 0.653)
    """
    from pandas import DataFrame

    try:
        table = DataFrame(records)
    except (TypeError, ValueError):
        raise InputError(f"the records are {brief(records)}. Give a DataFrame, or a dict of equal columns.") from None
    spelled = {str(name).casefold(): name for name in table.columns}
    wanted = (
        name for name in (year, age, offspring, survived, unknown_sex, stage or "stage", fate) if isinstance(name, str)
    )
    table = table.rename(
        columns={spelled[x.casefold()]: x for x in wanted if x not in table and x.casefold() in spelled}
    )
    if stage or (age not in table.columns and {"stage", fate} <= set(table.columns)):
        return from_stages(table, stage or "stage", fate, dead, offspring, year, stages, by_year)
    if by_year or stages is not None:
        raise InputError(
            "`by_year` and `stages` are for records with a stage and a fate. Name their column in `stage`."
        )
    for name in (year, age, offspring, survived, *([unknown_sex] if unknown_sex else [])):
        if name not in table.columns:
            raise unknown("column", name, table.columns)
        if list(table.columns).count(name) > 1:
            raise InputError(f"the column {name!r} stands more than once. Drop all but one.")
    if table.empty or table[year].isna().any():
        raise InputError(f"there are no records, or some have no {year}. Give each record its year.")
    if not 0 <= number(female_share, "female_share") <= 1:
        raise InputError(f"female_share is {female_share}. Give a share from 0 to 1.")
    ages = column_of(table, age, whole=True)
    ages = ages if last_class is None else np.minimum(ages, whole_number(last_class, "last_class", least=0))
    unsexed = column_of(table, unknown_sex, whole=True) if unknown_sex else np.zeros(len(table))
    found = _Records(
        table[year].factorize()[0],
        ages,
        column_of(table, survived, most=1, whole=True),
        column_of(table, offspring) + female_share * unsexed,
        female_share * (1 - female_share) * unsexed,
    )
    model = _leslie(found.labels, found.components(np.ones(len(table))), open_ended)
    return settled(Estimate(checked_years(core_of(model)), model, found, open_ended), "demographic_variance")


register(
    Analysis(
        estimate, Estimate, title="Estimates from records", figures={"by_class": Drawing("results.estimated_rates")}
    )
)
