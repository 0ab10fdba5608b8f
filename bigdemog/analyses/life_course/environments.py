"""Cohort and period results by starting environment (Caswell 2009)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import scipy.sparse as sp

from bigdemog.analyses.life_course.components import VarianceComponents
from bigdemog.analyses.life_course.moments import outcome_name, over_lives
from bigdemog.analyses.life_course.rewards import as_step_reward
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.result import Result, calculus_of, fact, fields_of
from bigdemog.analyses.machinery.start import Start
from bigdemog.display import Rows
from bigdemog.errors import InputError
from bigdemog.model.model import Model, core_of

if TYPE_CHECKING:
    from xarray import DataArray


class ByEnvironment(Result):
    """An outcome for each starting environment, from `by_environment`."""

    def __init__(self, cohort: VarianceComponents, period: VarianceComponents) -> None:
        super().__init__(calculus_of(cohort))
        self._cohort, self._period = cohort, period

    @fact
    def cohort_mean(self) -> DataArray:
        """The mean for a cohort that lives through the environments as they come."""
        return self._cohort.mean_by_group

    @fact
    def cohort_variance(self) -> DataArray:
        """Its variance."""
        return self._cohort.variance_by_group

    @fact
    def period_mean(self) -> DataArray:
        """The mean if the starting environment lasted for ever."""
        return self._period.mean_by_group

    @fact
    def period_variance(self) -> DataArray:
        """Its variance."""
        return self._period.variance_by_group

    def _shown(self) -> tuple[str, Rows]:
        columns = {name: getattr(self, name).to_series() for name in fields_of(self)}
        rows = [
            (str(label), *(f"{column.iloc[row]:.7g}" for column in columns.values()))
            for row, label in enumerate(columns["cohort_mean"].index)
        ]
        return type(self).__name__, [(", ".join(map(str, self.cohort_mean.dims)), *columns), *rows]


def compared_outcome(result: ByEnvironment) -> str:
    return outcome_name(result._cohort)


@checked("cohort")
def by_environment(model: Model, outcome: Any, start: Any = None) -> ByEnvironment:
    """The mean and variance of an outcome for each starting environment: cohort results, and period ones beside them.

    A cohort result follows individuals through the environments as they come. A period result supposes that the
    starting environment lasts for ever. The gap between the two shows how far one environment's rates mislead about a
    whole life.

    Parameters
    ----------
    model
        A `Model` with at least one `Environment` axis.
    outcome
        "longevity", "lifetime_reproduction", or a `Reward` or a list of them.
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population. Every environment gets the same start on the
        other axes, which is the marginal of `start`.

    Returns
    -------
    ByEnvironment
        `cohort_mean`, `cohort_variance`, `period_mean` and `period_variance` are labelled arrays with one value for
        each starting environment.

    References
    ----------
    Caswell (2009).

    Examples
    --------
    >>> result = bd.by_environment(bd.example("fire_plant"), "longevity")
    >>> result.cohort_mean.values.round(2).tolist()
    [2.55, 2.4, 2.28, 2.19]
    >>> result.period_mean.values.round(2).tolist()
    [2.9, 2.38, 2.06, 1.85]
    """
    space = core_of(model).space
    if not space.environments:
        raise InputError("the model has no Environment axis. Add one, or use variance_components with `by`.")
    names = tuple(space.environments)
    step_reward, axes = as_step_reward(outcome), tuple(map(space.index, names))
    marginal = Start(space, start)(Calculus(core_of(model))).reshape(space.shape).sum(axis=axes, keepdims=True)
    even = space.to_user(space.vector(marginal))
    frozen = model.with_environment(**{name: sp.eye_array(axis.size) for name, axis in space.environments.items()})
    return ByEnvironment(*(over_lives(VarianceComponents, each, step_reward, even, names) for each in (model, frozen)))


register(
    Analysis(
        by_environment,
        ByEnvironment,
        title="By starting environment",
        figures={name: Drawing("results.by_environment", (name,)) for name in ("mean", "variance")},
    )
)
