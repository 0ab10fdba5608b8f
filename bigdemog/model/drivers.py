"""Quantities that are drawn afresh each year, once for the whole population."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np
from scipy import special

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.fluctuations import covariance_matrix
from bigdemog.model.formulas.formula import TIME, as_formula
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
    "bernoulli": lambda z, mean, sd: np.heaviside(z + np.clip(special.ndtri(mean), 1 - _SURE, _SURE - 1), 0),
}


# A normal score that no probability above 1e-300 lies beyond.
_SURE = 38.0


@dataclass(frozen=True)
class Perturbation:
    """A change to one driver: in the mean and sd of its law, then a stretch of the draws about `centre`."""

    mean: float = 0.0
    sd: float = 0.0
    stretch: float = 0.0
    centre: float = 0.0


class Driver(Immutable):
    """A number that is drawn afresh each year, such as the winter's temperature.

    Name it in a model's `drivers`. Rates then name it as they do a parameter. There is one draw a year for the whole
    population, independent of other years. The model's `correlations` tie the drivers of one year together.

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

    Examples
    --------
    >>> model = bd.Model(
    ...     {"stage": bd.Classes(1)},
    ...     survival=bd.Kernel(0.5),
    ...     reproduction=bd.Kernel("seeds"),
    ...     drivers={"seeds": bd.Driver(0.6, 0.2, distribution="gamma")},
    ... )
    >>> round(float(bd.environmental_variance(model).total), 3)
    0.04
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
            try:
                self._quantile, self._own = distribution.ppf, (float(distribution.mean()), float(distribution.std()))
            except TypeError:
                raise InputError(
                    "the distribution lacks its arguments. Give them, as in scipy.stats.gamma(2)."
                ) from None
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

    def _outcomes(self) -> tuple[Array, Array] | None:
        """For a law with few values: a normal score that gives each, and its chance, or 1 for a Bernoulli's."""
        law = self.distribution
        if isinstance(law, str) or hasattr(law, "pdf"):
            return (np.array([-_SURE, _SURE]), np.ones(2)) if self.is_binary else None
        if hasattr(law, "pmf"):
            own = np.arange(law.ppf(1e-13), min(law.isf(1e-13), law.ppf(1e-13) + 10_000) + 1)
            chances = stated.pk if hasattr(stated := getattr(law, "dist", law), "pk") else law.pmf(own)
        else:
            chances = np.unique(law, return_counts=True)[1] / np.size(law)
        return special.ndtri(np.cumsum(chances) - chances / 2)[chances > 0], chances[chances > 0]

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

    def __init__(
        self, drivers: Any, correlations: Any, parameters: Mapping[str, Any], at_medians: bool = False
    ) -> None:
        """With `at_medians`, a driver that has few values is held at the middle one, since its mean is none of them."""
        if not isinstance(drivers, Mapping) or not all(isinstance(each, Driver) for each in drivers.values()):
            raise InputError(f'drivers is {brief(drivers)}. Give a dict such as {{"rain": Driver(0, 1)}}.')
        self.each: dict[str, Driver] = dict(drivers)
        self._parameters = parameters
        self.random = [name for name, driver in drivers.items() if driver.is_random]
        #: The correlations of the random drivers' normal scores.
        self.correlation = self._correlation(correlations) if correlations else np.eye(len(self.random))
        self._root = root_of(self.correlation) if correlations else None
        self._held: dict[str, float] = {}
        medians = self.values(np.zeros((len(self.random), 1)))
        self.at_medians = [name for name in self.random if at_medians and self.outcomes(name)]
        self._held = {name: float(medians[name][0]) for name in self.at_medians}
        #: What rates see when every driver is at its mean.
        self.at_mean = {name: float(value) for name, value in self.values(None).items()}

    def with_parameters(self, values: Mapping[str, Any]) -> Drivers:
        moved = copy.copy(self)
        moved._parameters = {**self._parameters, **values}
        return moved

    def _correlation(self, correlations: Any) -> Array:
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
            if correlations.get(pair[::-1], value) != value:
                raise InputError(f"{pair} has two correlations. Give one.")
            matrix[i, j] = matrix[j, i] = value
        return covariance_matrix(matrix, self.random)

    def upstream(self, names: Iterable[str]) -> set[str]:
        """The drivers among `names`, and all the drivers and parameters that those depend on."""
        found = self.each.keys() & set(names)
        for name, driver in reversed(self.each.items()):
            found |= driver.names if name in found else set()
        return found

    def outcomes(self, name: str) -> tuple[Array, Array] | None:
        return self.each[name]._outcomes()

    def law(self, name: str) -> tuple[float, float]:
        """The mean and sd on the link scale, when the drivers before it are at their means."""
        known = {**self._parameters, **self.at_mean}
        mean, sd = (float(each(known) if callable(each) else each) for each in self.each[name]._arguments)
        return mean, sqrt(abs(mean * (1 - mean))) if self.each[name].is_binary else sd

    def correlated(self, scores: Array | None) -> Array | None:
        return scores if scores is None or self._root is None else self._root @ scores

    def on_link_scale(
        self, scores: Array | None, perturbations: Mapping[str, Perturbation] | None = None
    ) -> dict[str, Any]:
        return self._evaluate(self.correlated(scores), perturbations or {}, {}, {})[0]

    def values(
        self,
        scores: Array | None,
        perturbations: Mapping[str, Perturbation] | None = None,
        parameters: Mapping[str, Any] | None = None,
        given: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Each driver's value, from independent normal scores with one row for each random driver.

        `parameters` replace the model's, and the drivers that are `given` are not drawn.
        """
        return self._evaluate(self.correlated(scores), perturbations or {}, parameters or {}, given or {})[1]

    def _evaluate(
        self,
        scores: Array | None,
        perturbations: Mapping[str, Perturbation],
        parameters: Mapping[str, Any],
        given: Mapping[str, Any],
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        given = {**self._held, **given} if scores is None else given
        rows = {} if scores is None else dict(zip(self.random, scores, strict=True))
        known, drawn = {**self._parameters, **parameters, **given}, {}
        most = max([int(scores is not None), *map(np.ndim, given.values()), np.ndim(parameters.get(TIME, 0))])
        with np.errstate(all="ignore"):
            for name in (name for name in self.each if name not in given):
                driver = self.each[name]
                with located(f"the driver {name}"):
                    drawn[name] = driver._on_link_scale(rows.get(name), known, perturbations.get(name, _UNPERTURBED))
                    known[name] = LINKS[driver.link](drawn[name])
                    if not np.isfinite(known[name]).all() or getattr(known[name], "ndim", 0) > most:
                        raise InputError(
                            "it is not one finite number. Check that its mean and sd suit its distribution."
                        )
        return drawn, {name: known[name] for name in self.each}


def correlated_pairs(given: Any) -> Any:
    """A labelled table of correlations as a dict by pair."""
    if given is None or isinstance(given, Mapping):
        return given
    if not hasattr(given, "columns"):
        raise InputError(
            'give correlations as a dict from pairs of drivers, such as {("rain", "heat"): -0.4}, or as a DataFrame.'
        )
    return {(a, b): round(float(given.loc[a, b]), 12) for a in given.index for b in given.columns if a != b}


def root_of(correlation: Array) -> Array:
    # A Cholesky factor is unique, where eigenvectors may differ between machines.
    return np.asarray(np.linalg.cholesky(correlation + 2e-8 * np.eye(len(correlation))) / np.sqrt(1 + 2e-8))


@dataclass(frozen=True)
class Draws:
    """Some years of a model's drivers, as correlated normal scores with one column a year; None for the mean year."""

    drivers: Drivers
    scores: Array | None
    #: For a rule of quadrature: the weights, less the chances of the Bernoulli drivers that it has both values of.
    shares: Any = 1.0
    both_ways: tuple[str, ...] = ()

    def part(self, chosen: Any) -> Draws:
        assert self.scores is not None
        return replace(self, scores=self.scores[:, chosen], shares=self.shares[chosen])

    def evaluated(
        self, parameters: Mapping[str, Any] | None = None, perturbations: Mapping[str, Perturbation] | None = None
    ) -> tuple[dict[str, Any], Any]:
        """The drivers' values, and the weight of each year."""
        drivers, weights, changes = self.drivers, self.shares, perturbations or {}
        values = drivers._evaluate(self.scores, changes, parameters or {}, {})[1]
        for name in self.both_ways:
            known = {**drivers._parameters, **(parameters or {}), **values}
            chance = drivers.each[name]._on_link_scale(None, known, changes.get(name, _UNPERTURBED))
            assert self.scores is not None
            weights = weights * np.where(self.scores[drivers.random.index(name)] > 0, chance, 1 - chance)
        return values, weights


_UNPERTURBED = Perturbation()
