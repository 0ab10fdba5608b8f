"""Quantities that are drawn afresh each year, once for the whole population."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.fluctuations import covariance_matrix
from bigdemog.model.formulas.formula import as_formula
from bigdemog.model.inputs import brief, finite_array, number

LINKS: dict[str | None, Callable[[Any], Any]] = {None: lambda x: x, "log": np.exp, "logit": special.expit}


def _lognormal(z: Array, mean: Any, sd: Any) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return np.where(mean > 0, mean, np.nan) * np.exp(np.sqrt(variance) * z - variance / 2)


def _gamma(z: Array, mean: Any, sd: Any) -> Any:
    return special.gammaincinv(np.where(mean > 0, (mean / sd) ** 2, np.nan), special.ndtr(z)) * sd**2 / mean


def _beta(z: Array, mean: Any, sd: Any) -> Any:
    size = mean * (1 - mean) / sd**2 - 1
    return special.betaincinv(mean * size, (1 - mean) * size, special.ndtr(z))


# Each turns a standard normal score into the same quantile of a law with the given mean and standard deviation.
FAMILIES: dict[str, Callable[[Array, Any, Any], Any]] = {
    "normal": lambda z, mean, sd: mean + sd * z,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "beta": _beta,
    "uniform": lambda z, mean, sd: mean + sd * np.sqrt(3) * special.erf(z / np.sqrt(2)),
    "bernoulli": lambda z, mean, sd: np.heaviside(z + special.ndtri(mean), 0),
}


@dataclass(frozen=True)
class Perturbation:
    """A change to one driver: in the mean and sd of its law, then a stretch of the draws about `centre`."""

    mean: float = 0.0
    sd: float = 0.0
    stretch: float = 0.0
    centre: float = 0.0


class Driver(Immutable):
    """A number that is drawn afresh each year, such as the winter's temperature. Rates name it as they do a parameter.

    Parameters
    ----------
    mean, sd
        Numbers, or expressions or functions of the parameters and of the drivers listed before this one.
        With sd 0, the default, the driver is simply its mean.
    distribution
        "normal", "lognormal", "gamma", "beta", "uniform" or "bernoulli"; a frozen `scipy.stats` distribution;
        or a list of values to draw from. The last two keep their own mean and sd unless those are given.
    link
        "log" or "logit": the draw is on that scale, and rates see its inverse.
    bound
        For "lognormal" and "gamma", the end of the range, in place of 0. Above the mean, it is an upper bound.
    """

    def __init__(
        self,
        mean: Any = None,
        sd: Any = None,
        *,
        distribution: Any = "normal",
        link: str | None = None,
        bound: Any = None,
    ) -> None:
        if link not in LINKS:
            raise unknown("link", link, ("log", "logit"))
        self.distribution, self.link, self._bound = (
            distribution,
            link,
            None if bound is None else number(bound, "bound"),
        )
        self._quantile: Callable[[Array], Array] | None = None
        self._own = 0.0, 0.0
        if hasattr(distribution, "ppf"):
            self._quantile, self._own = distribution.ppf, (float(distribution.mean()), float(distribution.std()))
        elif not isinstance(distribution, str):
            values = np.sort(finite_array(distribution, "the values to draw from").ravel())
            if not len(values):
                raise InputError("there are no values to draw from. Give at least one.")
            self._quantile = lambda u: values[np.minimum(u * len(values), len(values) - 1).astype(int)]
            self._own = float(values.mean()), float(values.std())
        elif distribution not in FAMILIES:
            raise unknown("distribution", distribution, FAMILIES)
        if bound is not None and not (self._quantile is None and distribution in ("lognormal", "gamma")):
            raise InputError('a bound is for the distributions "lognormal" and "gamma". Leave it out.')
        if sd is not None and self.is_binary:
            raise InputError("the mean of a Bernoulli driver sets its sd. Leave the sd out.")
        given = [own if each is None else each for each, own in zip((mean, sd), self._own, strict=True)]
        plain = self._quantile is not None and mean is None and sd is None
        self._arguments = [
            each if plain else as_formula(each) or number(each, "a driver's mean or sd") for each in given
        ]
        self._is_plain = plain

    @property
    def is_binary(self) -> bool:
        return isinstance(self.distribution, str) and self.distribution == "bernoulli"

    @property
    def is_random(self) -> bool:
        return self.is_binary or self._arguments[1] != 0

    @property
    def names(self) -> set[str]:
        return {name for each in self._arguments if callable(each) for name in each.names}

    def __repr__(self) -> str:
        link = f", link={self.link!r}" if self.link else ""
        return f"Driver({', '.join(map(brief, self._arguments))}, distribution={brief(self.distribution)}{link})"

    def _on_link_scale(self, z: Array | None, known: Mapping[str, Any], perturbation: Perturbation) -> Any:
        """The value for each normal score; without scores, the mean."""
        mean, sd = (each(known) if callable(each) else each for each in self._arguments)
        mean, sd = mean + perturbation.mean if perturbation.mean else mean, sd + perturbation.sd
        if (least := sd if isinstance(sd, float) else np.min(sd)) < 0:
            raise InputError(f"the sd is negative ({least:g}). Give at least 0.")
        if z is None:
            value = mean
        elif self._quantile:
            value = self._quantile(np.clip(special.ndtr(z), 1e-16, 1 - 1e-16))
            if not self._is_plain or perturbation.mean or perturbation.sd:
                value = mean + sd * (value - self._own[0]) / self._own[1]
        elif self._bound is None:
            value = FAMILIES[self.distribution](z, mean, sd)
        else:
            side = np.sign(mean - self._bound)
            value = self._bound + side * FAMILIES[self.distribution](side * z, side * (mean - self._bound), sd)
        if z is not None and not self.is_binary and least == 0:
            value = np.where(sd == 0, mean, value)
        return value + perturbation.stretch * (value - perturbation.centre) if perturbation.stretch else value


def stated_law(driver: Driver) -> tuple[Any, Any, float | None]:
    """The mean, the sd and the bound that would state the driver again. None stands for the default."""
    mean, sd = (None, None) if driver._is_plain else driver._arguments
    return mean, None if driver.is_binary else sd, driver._bound


class Drivers:
    """A model's drivers, joined by a Gaussian copula."""

    def __init__(self, drivers: Any, correlations: Any, parameters: Mapping[str, Any]) -> None:
        if not isinstance(drivers, Mapping) or not all(isinstance(each, Driver) for each in drivers.values()):
            raise InputError(f'drivers is {brief(drivers)}. Give a dict such as {{"rain": Driver(0, 1)}}.')
        self.each: dict[str, Driver] = dict(drivers)
        self._parameters = parameters
        self.random = [name for name, driver in drivers.items() if driver.is_random]
        self._root = self._correlation_root(correlations) if correlations else None
        #: What rates see when every driver is at its mean.
        self.at_mean = {name: float(value) for name, value in self.values(None).items()}
        self.values(np.zeros((len(self.random), 1)))

    def _correlation_root(self, correlations: Any) -> Array:
        if not isinstance(correlations, Mapping) or not all(
            isinstance(key, tuple) and len(key) == 2 for key in correlations
        ):
            raise InputError('give correlations as a dict from pairs of drivers, such as {("rain", "heat"): -0.4}.')
        matrix = np.eye(len(self.random))
        for pair, value in correlations.items():
            for name in pair:
                if name not in self.random:
                    raise unknown("random driver", name, self.random)
            if pair[0] == pair[1] or abs(number(value, f"the correlation of {pair}")) > 1:
                raise InputError(
                    f"the correlation of {pair} is {value}. Give one from -1 to 1, of two different drivers."
                )
            i, j = map(self.random.index, pair)
            matrix[i, j] = matrix[j, i] = value
        # A Cholesky factor is unique, where eigenvectors may differ between machines.
        root = np.linalg.cholesky(covariance_matrix(matrix, self.random) + 2e-8 * np.eye(len(matrix)))
        return np.asarray(root / np.sqrt(1 + 2e-8))

    def on_link_scale(
        self, scores: Array | None, perturbations: Mapping[str, Perturbation] | None = None
    ) -> dict[str, Any]:
        return self._evaluate(scores, perturbations or {})[0]

    def values(self, scores: Array | None, perturbations: Mapping[str, Perturbation] | None = None) -> dict[str, Any]:
        """Each driver's value, from independent normal scores with one row for each random driver."""
        return self._evaluate(scores, perturbations or {})[1]

    def _evaluate(
        self, scores: Array | None, perturbations: Mapping[str, Perturbation]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        if scores is not None and self._root is not None:
            scores = self._root @ scores
        rows, known, drawn = (
            {} if scores is None else dict(zip(self.random, scores, strict=True)),
            dict(self._parameters),
            {},
        )
        with np.errstate(all="ignore"):
            for name, driver in self.each.items():
                with located(f"the driver {name}"):
                    drawn[name] = driver._on_link_scale(rows.get(name), known, perturbations.get(name, _UNPERTURBED))
                    known[name] = LINKS[driver.link](drawn[name])
                    if not np.isfinite(known[name]).all() or getattr(known[name], "ndim", 0) > (scores is not None):
                        raise InputError(
                            "it is not one finite number. Check that its mean and sd suit its distribution."
                        )
        return drawn, {name: known[name] for name in self.each}


_UNPERTURBED = Perturbation()
