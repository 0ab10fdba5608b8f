"""The moments of a reward that adds up over a life (van Daalen & Caswell 2020).

With R the reward of one step and ρₖ the k-th moment of the total from each state,
ρₖ = N′ [E Rᵏ + Σ C(k, j) E(Rʲ ρₖ₋ⱼ(next state))], summed over j = 1 … k − 1.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from math import comb
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from bigdemog.analyses.life_course.causes import cause_shares
from bigdemog.analyses.life_course.step_rewards import ByFate, Part, StepReward
from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.result import Result, Undefined, per_state, scalar, settled
from bigdemog.analyses.machinery.series import series
from bigdemog.analyses.machinery.start import Start
from bigdemog.arrays import Array
from bigdemog.model.model import Model, core_of
from bigdemog.tracing.traced import plain, zeroed

if TYPE_CHECKING:
    from xarray import DataArray

#: A variance this small beside the second moment is what rounding leaves of zero.
NO_VARIANCE = 1e-12
_SUBTRACT = "If all get a large fixed reward, leave it out."


Kind = TypeVar("Kind", bound="Outcome")


class Moments:
    """Raw moments of the total by starting state, each found when it is first needed."""

    def __init__(self, calculus: Calculus, step_reward: StepReward) -> None:
        self._calculus, self.step_reward = calculus, step_reward
        self._found: dict[int, Value] = calculus.shared(("moments", step_reward.key), dict) if step_reward.key else {}
        # A run with derivatives need not solve again for the values.
        self._values: dict[int, Array] = (
            calculus.core.shared(("moments", step_reward.key), dict) if step_reward.key else {}
        )

    def __getitem__(self, order: int) -> Value:
        if order not in self._found:
            b = self.over_years(partial(self._of_one_step, order), *(self[lower] for lower in range(1, order)))
            self._found[order] = self._calculus.N(b, transposed=True, known=self._values.get(order))
        return self._found[order]

    def over_years(self, formula: Callable[..., Value], *vectors: Value) -> Value:
        """The mean of formula(calculus, the moments of a step, *vectors). A fixed reward needs only the mean kernel."""

        def in_year(year: Calculus, *own: Value) -> Value:
            return formula(year, self.step_reward.step(year), *own)

        calculus = self._calculus
        return in_year(calculus, *vectors) if self.step_reward.is_fixed else calculus.over_years(in_year, *vectors)

    def _of_one_step(self, order: int, year: Calculus, step: Part, *lower: Value) -> Value:
        if (highest := step(order)) is None:
            raise Undefined(f"{self.step_reward.name} has no skewness, since the third moment of a step is not known.")
        b = highest.expected(year)
        for j in range(1, order):
            b = b + comb(order, j) * cast(ByFate, step(j)).among_survivors(year, lower[order - j - 1])
        return b

    def _in_immortal_states(self, order: int) -> Array:
        immortal = self._calculus.absorbing_chain.immortal
        if not immortal.any():
            return immortal
        return np.asarray(plain(self.over_years(lambda year, step: step(order).among_survivors(year))) * immortal)

    @cached_property
    def _rewarded(self) -> Array:
        return self._in_immortal_states(2) > 0

    @cached_property
    def unbounded(self) -> Array:
        """A mask of the states from which the total can grow without end."""
        return self._calculus.absorbing_chain.unbounded(self._rewarded)

    @property
    def limit(self) -> float:
        """What the total comes to from those states: infinity, unless rewards can be lost as well as gained."""
        return np.inf if (self._in_immortal_states(1)[self._rewarded] > 0).all() else np.nan

    @property
    def why_unbounded(self) -> str:
        what = "is infinite" if self.limit == np.inf else "has no limit"
        return f"{self.step_reward.name} {what}: {self._calculus.absorbing_chain.why_unbounded(self._rewarded)}."

    def require_finite(self, start: Value, instead: float | None = None) -> None:
        if self.unbounded.any() and (start > 0)[self.unbounded].any():
            raise Undefined(self.why_unbounded, self.limit if instead is None else instead)

    def by_state(self, values: Value) -> Value:
        if self.unbounded.any():
            raise Undefined(self.why_unbounded, np.where(self.unbounded, self.limit, values))
        return values


def variance(first: Value, second: Value) -> Value:
    """The variance from raw moments, never negative."""
    difference = second - first**2
    return zeroed(difference, plain(difference) <= NO_VARIANCE * plain(second))


def _skewness_is_lost(first: Value, second: Value) -> Any:
    """Whether the rounding error of the third moment is over 1e-4 of the skewness, or of 1."""
    spread = variance(plain(first), plain(second))
    return 1e-15 * np.abs(plain(first)) ** 3 > 1e-4 * np.maximum(spread**1.5, spread * (spread < 1))


def skewness(first: Value, second: Value, third: Value) -> Value:
    return (third - 3 * first * second + 2 * first**3) / variance(first, second) ** 1.5


class Outcome(Result):
    """A total over a life, for a cohort."""

    def __init__(self, calculus: Calculus, step_reward: StepReward, start: Start, *more: Any) -> None:
        super().__init__(calculus, step_reward, start, *more)
        self._moments, self._given_start = Moments(calculus, step_reward), start

    @cached_property
    def _start(self) -> Value:
        return self._given_start(self._calculus)

    def _mixed(self, orders: int, instead: float | None = None) -> list[Value]:
        """Raw moments for the cohort. Mixing these puts the spread of the means into the variance."""
        self._moments.require_finite(self._start, instead)
        return [self._start @ self._moments[order] for order in range(1, orders + 1)]

    @scalar
    def mean(self) -> Value:
        """The mean for the cohort."""
        return self._mixed(1)[0]

    @scalar
    def variance(self) -> Value:
        """The variance for the cohort, including that among its starting states."""
        found = variance(*self._mixed(2))
        if found == 0 and self._moments.step_reward.may_be_offset and self._mixed(1)[0] != 0:
            self._warn_once(f"the variance is 0, or under {NO_VARIANCE:g} of the squared mean. {_SUBTRACT}")
        return found


class LifetimeTotal(Outcome):
    """The moments of a total over a life, for a cohort and by starting state."""

    @scalar
    def skewness(self) -> Value:
        """The third central moment over the variance to the power 3/2."""
        first, second = self._mixed(2, np.nan)
        if variance(first, second) == 0:
            raise Undefined(f"{self._moments.step_reward.name} has no variance, and so no skewness.")
        if _skewness_is_lost(first, second):
            raise Undefined(f"the skewness is lost in rounding, since the spread is tiny beside the mean. {_SUBTRACT}")
        return skewness(*self._mixed(3))

    @per_state
    def by_state(self) -> Value:
        """The mean from each starting state."""
        return self._moments.by_state(self._moments[1])

    @per_state
    def variance_by_state(self) -> Value:
        """The variance from each starting state."""
        return self._moments.by_state(variance(self._moments[1], self._moments[2]))

    @per_state
    def skewness_by_state(self) -> Value:
        """The skewness from each starting state; NaN, with a warning, where there is no variance."""
        moments, space = self._moments, self._calculus.space
        fixed = (
            (variance(moments[1], moments[2]) == 0) | _skewness_is_lost(moments[1], moments[2])
        ) & ~moments.unbounded
        with np.errstate(all="ignore"):
            values = np.where(fixed | moments.unbounded, np.nan, skewness(moments[1], moments[2], moments[3]))
        if fixed.any():
            where = f"{space.count(fixed)}, first at {space.state(fixed.argmax())}"
            raise Undefined(
                f"{moments.step_reward.name} has no variance, or too little for a skewness, in {where}.", values
            )
        if moments.unbounded.any():
            raise Undefined(moments.why_unbounded, values)
        return values

    def death_by_cause(self, causes: Mapping[str, Any]) -> DataArray:
        """The chance that a member of the cohort dies of each cause.

        `causes` is a dict from each cause to its share of the deaths, or its hazard, given as a rate is.
        """
        calculus = self._calculus
        visits, names = calculus.N(self._start) * ~calculus.absorbing_chain.immortal, list[Any]()

        def deaths(year: Calculus) -> Array:
            shares = cause_shares(year, causes)
            names[:] = shares
            return np.array([(1 - year.survival()) * share for share in shares.values()])

        return series(calculus.over_years(deaths) @ visits, "probability", cause=names)


def over_lives(kind: type[Kind], model: Model, step_reward: StepReward, start: Any, *more: Any) -> Kind:
    """The result, with its mean and variance computed."""
    core = core_of(model)
    given = Start(core.space, start)
    require_probabilities(core)
    return settled(kind(Calculus(core), step_reward, given, *more), "mean", "variance")


def outcome_name(result: Outcome) -> str:
    """What is added up, in words."""
    return result._moments.step_reward.name


def moment_meanings(what: str) -> dict[str, str]:
    return {
        "mean": f"The average {what}.",
        "variance": "How much that differs among individuals, by chance and by where they start.",
        "skewness": "Above 0, most individuals fall below the mean and a few far exceed it.",
    }
