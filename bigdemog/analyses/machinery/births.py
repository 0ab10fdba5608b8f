"""The offspring of one step, given whether the parent survives it (Vindenes, Engen & Sæther 2011)."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import Array, divided
from bigdemog.errors import InputError, located
from bigdemog.model.axes import Ages
from bigdemog.model.built.core import ROUNDING_ERROR
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.laws import LAWS
from bigdemog.model.offspring import law_arguments, quantities_of
from bigdemog.tracing.traced import plain


def survival_variance(calculus: Calculus) -> Value | None:
    """The variance of survival within a year, if it is given in place of s (1 − s)."""
    given = quantities_of(calculus.core.offspring).get("survival_variance")
    return None if given is None else calculus.quantity(given, 0)


class Brood:
    """The offspring by one kernel. A parent breeds with a chance that depends on its fate, then draws a count."""

    def __init__(self, calculus: Calculus, pathway: Pathway) -> None:
        assert pathway.offspring is not None and pathway.offspring.law is not None
        self.pathway, self._calculus, self._offspring = pathway, calculus, pathway.offspring
        with located(pathway.name):
            #: Fecundity b.
            self.mean = calculus.product([pathway], np.ones(calculus.space.size), transposed=True)
            chance, self.if_alive, self.if_dead = self._chances()
            self._refuse((self.mean > 0) & (chance <= 0), self.mean, "there are offspring but no breeders", _NOBODY)
            calculus.zero_over_zero(self.mean, chance, "it starts breeding in a state where none breed")
            law = LAWS[pathway.offspring.law]
            least = law.needs | law.takes
            arguments = {
                name: calculus.quantity(each, least[name]) for name, each in law_arguments(self._offspring).items()
            }
            self.law = law(divided(self.mean, chance), **arguments)
            self._check_law(whole=False)
            self._chance = chance
            #: The covariance with survival, if it is given in place of a tie.
            self.covariance = self._given_covariance()

    def _refuse(self, wrong: Any, values: Value, what: str, remedy: str) -> None:
        if np.any(wrong):
            space = self._calculus.space
            wrong, values = np.broadcast_to(wrong, space.size), np.broadcast_to(plain(values), space.size)
            worst = np.where(wrong, np.abs(values), -1).argmax()
            raise InputError(
                f"{what} in {space.count(wrong)}, most at {space.state(worst)} ({values[worst]:.6g}). {remedy}"
            )

    def _chances(self) -> tuple[Value, Value, Value]:
        """The chance of breeding: in all, for a survivor, and for one that dies."""
        calculus, offspring = self._calculus, self._offspring
        given = quantities_of(offspring).get("probability")
        p = calculus.quantity(given, 0) if given else 1.0
        self._refuse(p > 1 + ROUNDING_ERROR, p, "the probability of breeding exceeds 1", "Lower it.")
        if offspring.breeding == "independent":
            return p, p, p
        s = calculus.survival()
        if offspring.breeding == "fatal":
            remedy = "Those who breed die, so multiply survival by 1 − probability."
            self._refuse(p + s > 1 + ROUNDING_ERROR, p + s, "survival and fatal breeding add up to over 1", remedy)
            return p, 0.0, divided(p, 1 - s)
        last = self._last_ages() & (self.mean > 0)
        if not np.any(last):
            return p * s, p, 0.0
        # In the last age class, those who come through the step breed, and only then are removed.
        ages = [name for name, axis in calculus.space.axes.items() if isinstance(axis, Ages)]
        held = [pathway.holding(ages) for pathway in calculus.core.survival]
        removed = last * (calculus.product(held, np.ones(calculus.space.size), transposed=True) - s)
        return p * (s + removed), p, p * divided(removed, 1 - s)

    def _last_ages(self) -> Any:
        space, last = self._calculus.space, False
        for name, axis in space.axes.items():
            if isinstance(axis, Ages) and not axis.open_ended:
                last = last | space.vector(space.along(name, axis.values == axis.size - 1))  # type: ignore[assignment]
        return last

    def _check_law(self, whole: bool) -> None:
        if faults := self.law.faults(whole):
            self._refuse(faults[0], self.law.mean, "a breeder's mean number of offspring is impossible", faults[1])

    def require_distribution(self) -> None:
        """Raise unless the whole joint law of offspring and survival is known."""
        with located(self.pathway.name):
            self._check_law(whole=True)
            if self.covariance is not None:
                raise InputError(
                    "this analysis needs the joint law of offspring and survival, and only their covariance is given. "
                    'Use breeding="survivors" or "fatal", or leave the covariance out.'
                )

    def _given_covariance(self) -> Value | None:
        if (stated := quantities_of(self._offspring).get("covariance")) is None:
            return None
        c, s, b = self._calculus.quantity(stated), self._calculus.survival(), self.mean
        slack = ROUNDING_ERROR * (1 + b)
        given = survival_variance(self._calculus)
        spread = np.maximum(s * (1 - s), 0) if given is None else given
        wrong = c**2 > self.variance * spread * (1 + ROUNDING_ERROR) + 1e-14 * (1 + b) ** 2
        if given is None:
            # Estimates of all three moments need only be consistent with each other.
            wrong = wrong | (c < -b * s - slack) | (c > b * np.maximum(1 - s, 0) + slack)
        remedy = "It lies between −b s and b (1 − s), and its square is at most the product of the two variances."
        self._refuse(wrong, c, "the covariance of offspring and survival is impossible", remedy)
        return c

    @property
    def variance(self) -> Value:
        return self._chance * self.law.moment(2) - self.mean**2

    @property
    def is_tied(self) -> bool:
        return self.covariance is not None or self.if_alive is not self.if_dead

    @property
    def extra_dispersion(self) -> Value:
        """(σ_B² − b) / b, with its limit where b = 0."""
        return np.where(
            self.mean > 0, divided(self.variance - self.mean, self.mean), self.law.extra_dispersion_when_rare
        )

    @property
    def gain_by_surviving(self) -> Value:
        """The mean offspring of a survivor less that of one that dies, over b. Times b s (1 − s) it is σ_BS."""
        if self.covariance is None:
            return divided(self.if_alive - self.if_dead, self._chance)
        s = self._calculus.survival()
        return divided(self.covariance, self.mean * s * (1 - s))

    def at_least_one(self, y: Array) -> Value:
        """The chance that a breeder has an offspring whose lineage survives, if each does with chance y(state)."""
        calculus = self._calculus
        found = self.law.at_least_one(divided(calculus.product([self.pathway], y, True), self.mean))
        if not calculus.differentiates:
            return found
        # Where b = 0 both forms are 0, and the second has the derivative of a first offspring.
        first = divided(calculus.product([self.pathway], self.law.at_least_one_when_rare(y), True), self._chance)
        return np.where(self.mean > 0, found, first)

    def moments(self, order: int) -> tuple[Value, Value] | None:
        """E Bᵒʳᵈᵉʳ for a survivor and for one that dies; None if it is not known.

        A given covariance fixes only the first of these, and the mean of the second over both fates.
        """
        moment = self.law.moment(order)
        if moment is None or (order > 2 and self.covariance is not None):
            return None
        if order == 1 and self.covariance is not None:
            s = self._calculus.survival()
            return self.mean + divided(self.covariance, s), self.mean - divided(self.covariance, 1 - s)
        alive = self.if_alive * moment
        return alive, alive if self.if_dead is self.if_alive else self.if_dead * moment


_NOBODY = "Fecundity is the mean over all individuals, so multiply it by the chance of breeding."


def broods(calculus: Calculus) -> list[Brood]:
    """One for each kernel of reproduction. Given the parent's fate, they are independent."""
    return calculus.shared(
        "broods", lambda: [Brood(calculus.for_keeping(), pathway) for pathway in calculus.core.reproduction]
    )
