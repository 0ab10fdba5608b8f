"""Laws for the number of offspring of one breeder, whose mean is m.

Each gives its raw moments, its probabilities, and `at_least_one(y)` = 1 − G(1 − y) for its generating
function G: the chance that at least one offspring has a property that each has with chance y.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bigdemog.arrays import Array, divided
from bigdemog.errors import InputError

# Nodes and weights of a trapezoid rule for the standard normal, which converges geometrically.
_NORMAL_NODES = np.linspace(-9, 12, 169)
_NORMAL_WEIGHTS = np.exp(-0.5 * _NORMAL_NODES**2) / np.exp(-0.5 * _NORMAL_NODES**2).sum()
_MANY_BREEDERS = 2000


class Law(ABC):
    """A law whose arguments are numbers or vectors over states."""

    #: The arguments that it needs, and those that it may have, each with its least value.
    needs: ClassVar[dict[str, float]] = {}
    takes: ClassVar[dict[str, float]] = {}

    def __init__(self, mean: Any, **arguments: Any) -> None:
        self.mean, self.arguments = mean, arguments

    @abstractmethod
    def moment(self, order: int) -> Any:
        """E Bᵒʳᵈᵉʳ, up to the third; None if it is not known."""

    @abstractmethod
    def probability(self, count: int) -> Array: ...

    @abstractmethod
    def at_least_one(self, y: Any) -> Any: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, breeders: Array) -> Array:
        """The offspring of each number of breeders, in all."""

    @property
    def extra_dispersion_when_rare(self) -> Any:
        """The limit of variance / m − 1 as m vanishes."""
        return 0.0

    def at_least_one_when_rare(self, y: Any) -> Any:
        """The limit of at_least_one(y) / m."""
        return y

    def faults(self, whole: bool) -> tuple[Any, str] | None:
        """A mask of impossible means, and the remedy. `whole` asks for a law of whole numbers."""
        return None


class _MixedPoisson(Law):
    @abstractmethod
    def _factorial_moment(self, order: int) -> Any:
        """E B(B − 1) for order 2, and E B(B − 1)(B − 2) for order 3."""

    def moment(self, order: int) -> Any:
        if order == 1:
            return self.mean
        if order == 2:
            return self.mean + self._factorial_moment(2)
        return self.mean + 3 * self._factorial_moment(2) + self._factorial_moment(3)


class Poisson(_MixedPoisson):
    def _factorial_moment(self, order: int) -> Any:
        return self.mean**order

    def probability(self, count: int) -> Array:
        return np.asarray(np.exp(special.xlogy(count, self.mean) - self.mean - special.gammaln(count + 1)))

    def at_least_one(self, y: Any) -> Any:
        return -np.expm1(-self.mean * y)

    def draw(self, rng: np.random.Generator, breeders: Array) -> Array:
        return np.asarray(rng.poisson(breeders * self.mean))


class Bernoulli(Law):
    def moment(self, order: int) -> Any:
        return self.mean

    def probability(self, count: int) -> Array:
        return np.asarray(np.maximum(1 - self.mean, 0) if count == 0 else self.mean * (count == 1))

    def at_least_one(self, y: Any) -> Any:
        return self.mean * y

    def draw(self, rng: np.random.Generator, breeders: Array) -> Array:
        return np.asarray(rng.binomial(breeders, np.minimum(self.mean, 1)))

    def faults(self, whole: bool) -> tuple[Any, str]:
        return self.mean > 1 + 1e-9, 'Bernoulli fecundity cannot exceed 1. Lower it, or use the law "poisson".'


class Fixed(Law):
    """Exactly m offspring."""

    def moment(self, order: int) -> Any:
        return self.mean**order

    @property
    def extra_dispersion_when_rare(self) -> Any:
        return -1.0

    def probability(self, count: int) -> Array:
        return np.asarray(np.rint(self.mean) == count, float)

    def at_least_one(self, y: Any) -> Any:
        return -np.expm1(self.mean * np.log1p(-y * (1 - 4e-16)))

    def draw(self, rng: np.random.Generator, breeders: Array) -> Array:
        return np.asarray(breeders * np.rint(self.mean).astype(np.int64))

    def faults(self, whole: bool) -> tuple[Any, str] | None:
        if not whole:
            return None
        nearest = np.rint(self.mean)
        wrong = (self.mean > nearest + 1e-9) | (self.mean < nearest - 1e-9)
        return wrong, "A fixed number of offspring must be whole for this analysis. Round it, or choose another law."


class NegativeBinomial(_MixedPoisson):
    """Variance θm."""

    needs: ClassVar[dict[str, float]] = {"dispersion": 1.0}

    @property
    def _extra(self) -> Any:
        """θ − 1, kept just above zero so that the Poisson limit needs no case of its own."""
        return self.arguments["dispersion"] - 1 + 1e-30

    def _factorial_moment(self, order: int) -> Any:
        second = self.mean * (self.mean + self._extra)
        return second if order == 2 else second * (self.mean + 2 * self._extra)

    def probability(self, count: int) -> Array:
        m, extra = self.mean, self._extra
        log_chance = -(count + m / extra) * np.log1p(extra)
        if count:
            size = np.where(m > 0, m, 1.0) / extra
            log_chance = log_chance + count * np.log(extra) - np.log(count) - special.betaln(size, count)
        return np.where(m > 0, np.exp(log_chance), count == 0)

    def at_least_one(self, y: Any) -> Any:
        return -np.expm1(-self.mean / self._extra * np.log1p(self._extra * y))

    @property
    def extra_dispersion_when_rare(self) -> Any:
        return self._extra

    def at_least_one_when_rare(self, y: Any) -> Any:
        return np.log1p(self._extra * y) / self._extra

    def draw(self, rng: np.random.Generator, breeders: Array) -> Array:
        return np.asarray(rng.poisson(rng.gamma(breeders * self.mean / self._extra, self._extra)))


class PoissonLognormal(NegativeBinomial):
    """Poisson with a lognormal mean, and variance θm."""

    @property
    def log_variance(self) -> Any:
        return np.log1p(divided(self._extra, self.mean))

    def _factorial_moment(self, order: int) -> Any:
        return super()._factorial_moment(2) if order == 2 else (self.mean + self._extra) ** 3 * (self.mean > 0)

    def probability(self, count: int) -> Array:
        variance = np.maximum(self.log_variance, 1e-14)
        centre = np.log(np.where(self.mean > 0, self.mean, 1.0)) - variance / 2
        # The integrand in ln(rate) peaks `offset` from the centre. Nodes spread out as sinh, for its long tail.
        pull = special.wrightomega(np.log(variance) + centre + count * variance)
        offset, width = count * variance - pull, np.sqrt(variance / (1 + pull))
        total: Any = 0.0
        with np.errstate(over="ignore"):
            for u in np.array_split(np.linspace(-5, 3.5, 171)[:, None], min(171, 1 + np.size(width) // 1000)):
                t = offset + width * np.sinh(u)
                exponent = count * (centre + t) - np.exp(centre + t) - special.gammaln(count + 1)
                total = total + (np.exp(exponent - t**2 / (2 * variance)) * np.cosh(u)).sum(axis=0)
        return np.where(self.mean > 0, total * 0.05 * width / np.sqrt(2 * np.pi * variance), count == 0)

    def at_least_one(self, y: Any) -> Any:
        variance = self.log_variance
        scale, sd = -self.mean * y * np.exp(-variance / 2), np.sqrt(variance)
        return sum(-w * np.expm1(scale * np.exp(sd * z)) for z, w in zip(_NORMAL_NODES, _NORMAL_WEIGHTS, strict=True))

    def at_least_one_when_rare(self, y: Any) -> Any:
        return y

    def draw(self, rng: np.random.Generator, breeders: Array) -> Array:
        # The rates of very many breeders add up to nearly a gamma variable, with the same mean and variance.
        many, variance = breeders > _MANY_BREEDERS, self.log_variance
        rates = rng.gamma(many * breeders * self.mean / self._extra, self._extra)
        few = np.flatnonzero(~many)
        for part in np.array_split(few, 1 + breeders[few].sum() // 1_000_000):
            who = np.repeat(part, breeders[part])
            draws = np.exp(np.sqrt(variance[who]) * rng.standard_normal(len(who)) - variance[who] / 2)
            rates += self.mean * np.bincount(who, draws, len(rates))
        return np.asarray(rng.poisson(rates))


class GivenMoments(Law):
    """Only the variance is known, and perhaps the third central moment."""

    needs: ClassVar[dict[str, float]] = {"variance": 0.0}
    takes: ClassVar[dict[str, float]] = {"third_moment": -np.inf}

    def moment(self, order: int) -> Any:
        m, variance = self.mean, self.arguments["variance"]
        if order < 3:
            return m if order == 1 else variance + m**2
        third = self.arguments.get("third_moment")
        return None if third is None else third + 3 * m * variance + m**3

    def probability(self, count: int) -> Array:
        raise _no_distribution()

    def at_least_one(self, y: Any) -> Any:
        raise _no_distribution()

    def draw(self, rng: np.random.Generator, breeders: Array) -> Array:
        raise _no_distribution()

    def faults(self, whole: bool) -> tuple[Any, str]:
        if whole:
            raise _no_distribution()
        wrong = (self.mean == 0) & (self.arguments["variance"] > 0)
        return wrong, "Where there are no offspring, their number has no variance. Set the variance to 0 there."


def _no_distribution() -> InputError:
    return InputError(
        "this analysis needs the whole law of the number of offspring, and only moments are given. "
        'Use a law such as Offspring("negative_binomial", dispersion=2).'
    )


LAWS: dict[str, type[Law]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "fixed": Fixed,
    "negative_binomial": NegativeBinomial,
    "poisson_lognormal": PoissonLognormal,
    "moments": GivenMoments,
}
