"""Longevity: the number of steps begun alive, so the first step counts as 1 (Caswell 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.life_course.cohort import follow
from bigdemog.analyses.life_course.moments import LifetimeTotal, moment_meanings, over_lives
from bigdemog.analyses.life_course.step_rewards import ByFate, Part, StepReward
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, always, profile, register
from bigdemog.analyses.machinery.result import per_state
from bigdemog.analyses.machinery.series import series
from bigdemog.model.model import Model

if TYPE_CHECKING:
    from xarray import DataArray


class OnePerStep(StepReward):
    name = key = "longevity"
    is_fixed = True

    def parts(self, calculus: Calculus) -> Sequence[Part]:
        return [lambda order: ByFate.constant(1.0)]


class Longevity(LifetimeTotal):
    """The length of life, from `longevity`."""

    @per_state
    def visits(self) -> Value:
        """The mean number of steps that a member of the cohort spends in each state."""
        return self._calculus.absorbing_chain.visits(self._calculus.N(self._start))

    def distribution(self, up_to: int | None = None) -> DataArray:
        """The chance of each length of life from 1 to `up_to`; by default, until under 1e-12 of the cohort is left."""
        dying = np.maximum(1 - self._calculus.survival(), 0) * ~self._calculus.absorbing_chain.immortal
        chances = [alive * (shares @ dying) for alive, shares in follow(self._calculus, self._start, up_to)]
        return series(chances, "probability", longevity=np.arange(1, len(chances) + 1))


@checked("survivors")
def longevity(model: Model, start: Any = None) -> Longevity:
    """The length of life: its moments, for a cohort and by starting state, and its distribution.

    Longevity is the number of steps begun alive, so an individual that dies in its first step has a longevity of 1. Its
    mean, the life expectancy, is given for each starting state by the column sums of N = (I − U)⁻¹, where U holds
    survival and the moves of survivors.

    Parameters
    ----------
    model
        A `Model`.
    start
        Where the cohort starts: an array of the model's shape, or a dict from axis to a label or a distribution. The
        default is the newborns of the stable population or, where there are none, the first state in the stationary
        environment. An axis left out of a dict keeps the default's marginal.

    Returns
    -------
    Longevity
        `mean`, `variance` and `skewness` are for the cohort, and include the differences among its starting states.
        `by_state`, `variance_by_state` and `skewness_by_state` are the same from each starting state. `visits` holds
        the mean number of steps spent in each state. `distribution(up_to)` gives the chance of each length of life from
        1, and `death_by_cause(causes)` the chance of dying of each cause.

    References
    ----------
    Caswell (2009).

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> result = bd.longevity(whale)
    >>> round(result.mean, 1), round(result.variance, 1)
    (32.4, 1171.4)
    >>> round(bd.longevity(whale, start={"stage": "mature"}).mean, 1)
    35.3
    """
    return over_lives(Longevity, model, OnePerStep(), start)


register(
    Analysis(
        longevity,
        Longevity,
        title="Longevity in steps ({cohort})",
        applies=always,
        place=3,
        meanings=moment_meanings("number of steps that an individual begins alive; the first counts as 1"),
        ranked=("mean", "variance"),
        figures={
            "distribution": Drawing("lives.distribution", caption="The chance of each length of life."),
            "by_state": profile("by_state", "life expectancy", caption="The steps still to be lived, from each state."),
            "visits": profile("visits", adds_up=True),
        },
    )
)
