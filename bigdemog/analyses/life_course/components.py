"""Luck against heterogeneity: the variance of an outcome within and between groups (van Daalen & Caswell 2020).

With π the groups' shares at the start, and m and u their means and variances, within = π′u and
between = π′(m∘m) − (π′m)². The intraclass correlation is between / (between + within).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.life_course import luck
from bigdemog.analyses.life_course.cohort import follow
from bigdemog.analyses.life_course.moments import NO_VARIANCE, Outcome, moment_meanings, over_lives, variance
from bigdemog.analyses.life_course.rewards import OUTCOMES, as_step_reward
from bigdemog.analyses.life_course.step_rewards import StepReward
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, Picture, Request, profile, register
from bigdemog.analyses.machinery.result import Undefined, fact, per_group, scalar, settled
from bigdemog.analyses.machinery.series import series
from bigdemog.analyses.machinery.start import Start
from bigdemog.arrays import Array, divided
from bigdemog.errors import InputError
from bigdemog.model.axes import Labelled
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model, core_of
from bigdemog.model.states.space import Space

if TYPE_CHECKING:
    from xarray import DataArray


def axis_names(space: Space, given: Any, name: str) -> tuple[str, ...]:
    """One axis or several, checked."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names:
        raise InputError(f"{name} is {brief(given)}. Name at least one axis.")
    for each in names:
        space.index(each)
    return tuple(dict.fromkeys(names))


class VarianceComponents(Outcome):
    """The variance of an outcome split by starting group, from `variance_components`."""

    def __init__(self, calculus: Calculus, step_reward: StepReward, start: Start, by: tuple[str, ...]) -> None:
        super().__init__(calculus, step_reward, start, by)
        self._over = by
        self._by = tuple(calculus.space.index(name) for name in by)
        self._others = tuple(axis for axis in range(len(calculus.space.shape)) if axis not in self._by)

    def _grid(self, vector: Value) -> Value:
        return vector.reshape(self._calculus.space.shape)

    @cached_property
    def _shares(self) -> Value:
        return self._grid(self._start).sum(axis=self._others, keepdims=True)

    @cached_property
    def _given_group(self) -> Value:
        """The start within each group. A group that is empty takes the marginal of the whole."""
        start = self._grid(self._start)
        return np.where(self._shares > 0, divided(start, self._shares), start.sum(axis=self._by, keepdims=True))

    def _in_groups(self, vector: Value) -> Value:
        return (self._given_group * self._grid(vector)).sum(axis=self._others, keepdims=True)

    @cached_property
    def _means(self) -> Value:
        return self._in_groups(self._moments[1])

    def _squared(self, a: Value, b: Value) -> Value:
        """(a − b)² as a vector, with what rounding leaves of equal numbers set to zero."""
        square = (a - b) ** 2
        square = np.where(square > NO_VARIANCE**2 * a**2, square, 0.0)
        return (square + np.zeros(self._calculus.space.shape)).reshape(-1)

    @cached_property
    def _from_start(self) -> Value:
        """The variance within groups that is due to the state in which an individual starts."""
        return self._start @ self._squared(self._grid(self._moments[1]), self._means)

    def _within(self) -> Value:
        self._moments.require_finite(self._start)
        return self._start @ variance(self._moments[1], self._moments[2]) + self._from_start

    def _between(self) -> Value:
        return self._start @ self._squared(self._means, self._mixed(1, np.nan)[0])

    @scalar
    def within(self) -> Value:
        """The mean variance within groups: luck."""
        return self._within()

    @scalar
    def between(self) -> Value:
        """The variance of the groups' means: heterogeneity."""
        return self._between()

    @scalar
    def icc(self) -> Value:
        """The intraclass correlation: the share of the variance that lies between groups."""
        between, within = self._between(), self._within()
        if between + within == 0:
            raise Undefined(f"{self._moments.step_reward.name} has no variance, and so no intraclass correlation.")
        return between / (between + within)

    @per_group
    def shares(self) -> Value:
        """Each group's share of the cohort."""
        return self._shares

    def _unless_unbounded(self, values: Value) -> Value:
        if self._moments.unbounded.any() and (unbounded := self._in_groups(1.0 * self._moments.unbounded) > 0).any():
            raise Undefined(self._moments.why_unbounded, np.where(unbounded, self._moments.limit, values))
        return values

    @per_group
    def mean_by_group(self) -> Value:
        """The mean for those who start in each group."""
        return self._unless_unbounded(self._means)

    @per_group
    def variance_by_group(self) -> Value:
        """The variance for those who start in each group."""
        return self._unless_unbounded(variance(self._means, self._in_groups(self._moments[2])))

    @cached_property
    def _luck_by_state(self) -> Array:
        try:
            self._moments.require_finite(self._start)
        except Undefined as reason:
            raise InputError(f"luck cannot be split, since {reason} Give that state some mortality.") from None
        return luck.by_state(self._calculus, self._moments)

    @fact
    def luck(self) -> DataArray:
        """`within` split by kind: the starting state, survival, growth, environment and fecundity."""
        parts = self._luck_by_state @ self._calculus.N(self._start)
        return series([self._from_start, *parts], "luck", kind=["start", *luck.KINDS])

    def luck_by_age(self, ages: int | None = None) -> DataArray:
        """`luck` by the age at which it falls, from 0. The last row holds that age and all later ones."""
        by_state = self._luck_by_state
        rows = [[0.0, *(alive * (by_state @ shares))] for alive, shares in follow(self._calculus, self._start, ages)]
        table = np.array(rows)
        table[0, 0] = self._from_start
        table[-1] += np.maximum(self.luck.values - table.sum(axis=0), 0)
        return series(table, "luck", age=np.arange(len(table)), kind=["start", *luck.KINDS])


def grouping_axes(result: VarianceComponents) -> tuple[str, ...]:
    return result._over


@checked("cohort")
def variance_components(
    model: Model, outcome: Any, by: str | Sequence[str] | None = None, start: Any = None
) -> VarianceComponents:
    """Split the variance of an outcome into luck, within groups, and heterogeneity, between them.

    Let π hold the groups' shares at the start, and m and u the mean and the variance of the outcome in each. The
    variance within groups is π′u, and that between them is π′(m∘m) − (π′m)², where ∘ multiplies entry by entry. The two
    add up to the variance of the cohort.

    Parameters
    ----------
    model
        A `Model`.
    outcome
        "longevity", "lifetime_reproduction", or a `Reward` or a list of them.
    by
        The axis, or axes, whose value at the start defines the groups. Individuals may change group later. The default
        is all axes.
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population.

    Returns
    -------
    VarianceComponents
        `within` and `between` are the two parts, and `icc`, the intraclass correlation, is
        between / (between + within). `mean` and `variance` are for the whole cohort, and `shares`, `mean_by_group` and
        `variance_by_group` for each group. `luck` splits `within` by kind: the starting state, survival, growth,
        environment and fecundity. `luck_by_age(ages)` splits that by age too.

    References
    ----------
    van Daalen & Caswell (2020).

    Examples
    --------
    >>> result = bd.variance_components(bd.example("fire_plant"), "longevity", by="fire")
    >>> round(result.within, 2), round(result.between, 3), round(result.icc, 4)
    (8.09, 0.013, 0.0017)
    """
    space = core_of(model).space
    names = tuple(space.axes) if by is None else axis_names(space, by, "by")
    result = over_lives(VarianceComponents, model, as_step_reward(outcome), start, names)
    return settled(result, "within", "between", "icc")


def default_groups(space: Space, given: str | Sequence[str] | None) -> tuple[str, ...]:
    """The axes that a summary splits variance by: by default the environments, and the classes beside a first axis."""
    if given:
        return axis_names(space, given, "by")
    later = [name for name, axis in list(space.axes.items())[1:] if isinstance(axis, Labelled) and name != "stage"]
    return tuple(name for name in space.axes if name in later or name in space.environments)


def _title(model: Model, request: Request) -> str:
    by = default_groups(core_of(model, split=False).space, request.by)
    return f"Variance within and between groups, by {', '.join(by or model.axes)}"


def _of_each_outcome(model: Model, request: Request) -> dict[str, VarianceComponents]:
    by = default_groups(core_of(model).space, request.by)
    return {outcome: variance_components(model, outcome, by or None, request.start) for outcome in OUTCOMES}


def _pictures(model: Model, results: dict[str, VarianceComponents], request: Request) -> Iterator[Picture]:
    for outcome, each in results.items():
        yield Picture(f"Where the variance in {outcome.replace('_', ' ')} comes from.", each, "luck")


register(
    Analysis(
        variance_components,
        VarianceComponents,
        title=_title,
        applies=lambda core, request: bool(default_groups(core.space, request.by)),
        place=7,
        meanings=moment_meanings("over the whole cohort")
        | {
            "within": "The variance among individuals who start in the same group: luck.",
            "between": "The variance of the means of the groups: heterogeneity.",
            "icc": "The share of the variance that is due to the starting group.",
        },
        ranked=("icc",),
        figures={
            "luck": Drawing("lives.luck"),
            "luck_by_age": Drawing("lives.luck_by_age"),
            "shares": profile("shares", adds_up=True),
        },
        call=_of_each_outcome,
        pictures=_pictures,
    )
)
