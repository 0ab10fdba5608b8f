"""The moments of a reward that adds up over a life (van Daalen & Caswell 2020).

With R the reward of one step and ρₖ the k-th moment of the total from each state,
ρₖ = N′ [E Rᵏ + Σ C(k, j) E(Rʲ ρₖ₋ⱼ(next state))], summed over j = 1 … k − 1.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from math import comb

import numpy as np

from bigdemog.analyses.calculus import Calculus, Value
from bigdemog.analyses.lives import require_probabilities, warn_of_eviction
from bigdemog.analyses.result import Result, Undefined, per_state, scalar
from bigdemog.analyses.start import Start
from bigdemog.arrays import Array

# A variance this small beside the second moment is what rounding leaves of zero.
_NO_VARIANCE = 1e-12


class Payment(ABC):
    """The reward of one step, on one model."""

    #: What the total is called in messages.
    name: str
    #: Equal for equal rewards, so that their moments are shared; None if they are not.
    key: str | None = None

    @abstractmethod
    def expected(self, calculus: Calculus, order: int) -> Value:
        """E Rᵒʳᵈᵉʳ by state, whether the individual survives the step or not."""

    @abstractmethod
    def onward(self, calculus: Calculus, order: int, y: Value) -> Value:
        """E Rᵒʳᵈᵉʳ y(next state) by state, with y = 0 for the dead."""


class Moments:
    """Raw moments of the total by starting state, each found when it is first needed."""

    def __init__(self, calculus: Calculus, payment: Payment) -> None:
        self._calculus, self.payment = calculus, payment
        self._found: dict[int, Value] = calculus.shared(("moments", payment.key), dict) if payment.key else {}

    def __getitem__(self, order: int) -> Value:
        if order not in self._found:
            calculus, payment = self._calculus, self.payment
            b = payment.expected(calculus, order)
            for j in range(1, order):
                b = b + comb(order, j) * payment.onward(calculus, j, self[order - j])
            self._found[order] = calculus.N(b, transposed=True)
        return self._found[order]

    @cached_property
    def _paying(self) -> Array:
        lives = self._calculus.lives
        return (
            lives.immortal & (self.payment.expected(self._calculus, 1) != 0) if lives.immortal.any() else lives.immortal
        )

    @cached_property
    def endless(self) -> Array:
        """A mask of the states from which the total can grow without end."""
        return self._calculus.lives.endless(self._paying)

    @property
    def why_endless(self) -> str:
        return f"{self.payment.name} is infinite: {self._calculus.lives.why_endless(self._paying)}."

    def require_finite(self, start: Value, instead: float = np.inf) -> None:
        if self.endless.any() and (start[self.endless] > 0).any():
            raise Undefined(self.why_endless, instead)

    def by_state(self, values: Value, instead: float = np.inf) -> Value:
        if self.endless.any():
            raise Undefined(self.why_endless, np.where(self.endless, instead, values))
        return values


def variance(first: Value, second: Value) -> Value:
    """The variance from raw moments, never negative."""
    difference = second - first**2
    return np.where(difference > _NO_VARIANCE * second, difference, 0.0)


def skewness(first: Value, second: Value, third: Value) -> Value:
    return (third - 3 * first * second + 2 * first**3) / variance(first, second) ** 1.5


class Total(Result):
    """The moments of a total over a life, for a cohort and by starting state."""

    def __init__(self, calculus: Calculus, payment: Payment, start: Start) -> None:
        super().__init__(calculus, payment, start)
        self._moments, self._given_start = Moments(calculus, payment), start

    @cached_property
    def _start(self) -> Value:
        return self._given_start(self._calculus)

    def _mixed(self, orders: int, instead: float = np.inf) -> list[Value]:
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
        return variance(*self._mixed(2))

    @scalar
    def skewness(self) -> Value:
        """The third central moment over the variance to the power 3/2."""
        if variance(*self._mixed(2, np.nan)) == 0:
            raise Undefined(f"{self._moments.payment.name} has no variance, and so no skewness.")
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
        fixed = (variance(moments[1], moments[2]) == 0) & ~moments.endless
        with np.errstate(all="ignore"):
            values = np.where(fixed | moments.endless, np.nan, skewness(moments[1], moments[2], moments[3]))
        if fixed.any():
            where = f"{space.count(fixed)}, first at {space.state(fixed.argmax())}"
            raise Undefined(f"{moments.payment.name} has no variance, and so no skewness, in {where}.", values)
        return moments.by_state(values, np.nan)

    def _checked(self) -> None:
        """Compute the mean and variance, and warn of what distorts them."""
        core = self._calculus.core
        require_probabilities(core)
        self._settled("mean", "variance")
        if (evicted := core.evicted(offspring=False)) is not None:
            warn_of_eviction(core, evicted * self._calculus.N(self._start), "the cohort")
