"""How the number of offspring varies about its mean, and how breeding is tied to survival."""

from __future__ import annotations

from typing import Any

from bigdemog.errors import InputError, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.inputs import brief
from bigdemog.model.laws import LAWS
from bigdemog.model.states.quantities import Quantity

BREEDING = ("independent", "survivors", "fatal")


class Offspring(Immutable):
    """The law of the number of offspring, and how breeding is tied to survival.

    Fecundity b, as in F, is always the mean over all individuals. An individual breeds with some chance p, and a
    breeder's count then follows the law with mean b / p. So the law leaves λ as it is, and changes variances and the
    chance of extinction. Every number may vary with the state, as a rate does.

    Give it as a model's `offspring`, or to one reproduction kernel by `Kernel.with_offspring`.

    Parameters
    ----------
    law
        "poisson", "bernoulli", "fixed", "negative_binomial" or "poisson_lognormal". The default is
        "negative_binomial" with a `dispersion`, "moments" with a `variance`, and otherwise the model's law.
    dispersion
        The variance of a breeder's count over its mean, at least 1.
    variance, third_moment
        Central moments of a breeder's count, in place of a law.
    covariance
        The covariance of the number of offspring with survival, in place of `breeding`.
    survival_variance
        The variance of survival within a year, in place of s (1 − s), as estimated from records. For the
        model's law only. It enters the demographic variance and the variance of size.
    breeding
        "independent" of survival; only "survivors" breed; or breeding is "fatal".
    probability
        The chance of breeding; for "survivors", given survival. The default is 1, and "fatal" needs one.

    Examples
    --------
    >>> law = bd.Offspring("negative_binomial", dispersion=3)
    >>> model = bd.Model.from_matrices([[0]], [[2]], offspring=law)  # an annual with two offspring on average
    >>> round(float(bd.lifetime_reproduction(model).variance), 3)
    6.0
    """

    def __init__(
        self,
        law: str | None = None,
        *,
        dispersion: Any = None,
        variance: Any = None,
        third_moment: Any = None,
        covariance: Any = None,
        survival_variance: Any = None,
        breeding: str = "independent",
        probability: Any = None,
    ) -> None:
        given = {"dispersion": dispersion, "variance": variance, "third_moment": third_moment}
        given = {name: value for name, value in given.items() if value is not None}
        if law is None and given:
            law = "negative_binomial" if "dispersion" in given else "moments"
        law = "negative_binomial" if law == "overdispersed" else law
        if law is not None:
            if not isinstance(law, str) or law not in LAWS:
                raise unknown("offspring law", law, LAWS)
            for name in LAWS[law].needs.keys() - given.keys():
                raise InputError(f"the law {law!r} needs a {name}. Give Offspring({law!r}, {name}=...).")
            for name in given.keys() - LAWS[law].needs.keys() - LAWS[law].takes.keys():
                raise InputError(f"the law {law!r} takes no {name}. Leave out one or the other.")
        if breeding not in BREEDING:
            raise unknown("kind of breeding", breeding, BREEDING)
        if breeding == "fatal" and probability is None:
            raise InputError("fatal breeding needs the chance that an individual breeds. Give `probability`.")
        if covariance is not None and breeding != "independent":
            raise InputError(f"breeding={breeding!r} sets the covariance with survival. Leave out one or the other.")
        self.law, self.breeding = law, breeding
        self._arguments = {name: Quantity(value, name) for name, value in given.items()}
        self._probability = None if probability is None else Quantity(probability, "the probability of breeding")
        self._covariance = None if covariance is None else Quantity(covariance, "the covariance")
        given_variance = survival_variance is not None
        self._survival_variance = Quantity(survival_variance, "the variance of survival") if given_variance else None

    def __repr__(self) -> str:
        parts = [repr(self.law)] if self.law else []
        parts += [f"breeding={self.breeding!r}"] if self.breeding != "independent" else []
        parts += [f"{name}={quantity!r}" for name, quantity in quantities_of(self).items()]
        return f"Offspring({', '.join(parts)})"


def as_offspring(given: Any) -> Offspring:
    if not isinstance(given, str | Offspring):
        raise InputError(f'offspring is {brief(given)}. Give the name of a law, such as "poisson", or an Offspring.')
    return Offspring(given) if isinstance(given, str) else given


def quantities_of(offspring: Offspring) -> dict[str, Quantity]:
    """Each number that was given, by the name of its argument."""
    named = {**offspring._arguments, "probability": offspring._probability, "covariance": offspring._covariance}
    named["survival_variance"] = offspring._survival_variance
    return {name: quantity for name, quantity in named.items() if quantity}


def law_arguments(offspring: Offspring) -> dict[str, Quantity]:
    """Those that belong to the law of a breeder's count."""
    return offspring._arguments


def inheriting(offspring: Offspring, default: Offspring) -> Offspring:
    """`offspring`, with the law of `default` if it names none."""
    if offspring.law is not None:
        return offspring
    own = {name: quantity.source for name, quantity in (default._arguments | quantities_of(offspring)).items()}
    return Offspring(default.law or "poisson", breeding=offspring.breeding, **own)
