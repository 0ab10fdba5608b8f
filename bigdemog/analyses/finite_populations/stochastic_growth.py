"""The long-run growth rate of ln N in a variable environment: approximated, and simulated."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from bigdemog import memory
from bigdemog.analyses.finite_populations.demographic import demographic_variance_of
from bigdemog.analyses.finite_populations.environmental import EnvironmentalVariance, large_noise
from bigdemog.analyses.finite_populations.randomness import Years, generator
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years, within_year
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, bars, if_years_differ, register
from bigdemog.analyses.machinery.result import Result, method, scalar, value_of
from bigdemog.arrays import Array
from bigdemog.errors import InputError, warn
from bigdemog.model.inputs import finite_array, whole_number
from bigdemog.model.model import Model, core_of
from bigdemog.operators.product import Product


class SimulatedGrowth(Result):
    """A Monte Carlo estimate of the stochastic growth rate."""

    def __init__(self, calculus: Calculus, runs: Array) -> None:
        super().__init__(calculus, runs)
        calculus.without_derivative("a simulated estimate")
        self._runs = runs

    @scalar
    def log_rate(self) -> Value:
        """The mean growth of ln N in a step."""
        return self._runs.mean()

    @scalar
    def standard_error(self) -> Value:
        """The standard error of `log_rate`."""
        return self._runs.std(ddof=1) / np.sqrt(len(self._runs))

    @scalar
    def rate(self) -> Value:
        """exp(`log_rate`), to be compared with λ."""
        return np.exp(self._runs.mean())


def _simulate(calculus: Calculus, steps: int, replicates: int, seed: Any) -> Array:
    """Each replicate's mean growth of the log of total reproductive value.

    What a year would do to the stable structure has a known mean, so only the rest is left to chance.
    """
    core, space, years = calculus.core, calculus.space, shared_years(calculus)
    chain, rng = Years(space), generator(seed)
    terms = [
        term for pathway in within_year(core, [*core.survival, *core.reproduction]) for term in pathway.operator.terms
    ]
    batch = years.environments[0]
    others = tuple(axis for axis in range(len(space.shape)) if axis != batch)
    memory.require(40.0 * years.w.size * replicates, f"{replicates:,} replicates", "Ask for fewer.")

    @cache
    def in_year(state: int) -> tuple[list[Product], Array]:
        at = chain.positions(state)
        value = years.v[
            tuple(slice(at[axis], at[axis] + 1) if axis in at else slice(None) for axis in range(len(space.shape)))
        ]
        return [term.fixing(at) for term in terms], value

    mix, stock = years.mix.ravel(), years.stock.ravel()
    with np.errstate(divide="ignore"):
        expected = np.log(years.rate * years.total(years.now).ravel()) - np.log(np.where(stock > 0, stock, 1))
    state = chain.first(rng, mix, replicates)
    n = years.w / stock[state].reshape([-1 if axis == batch else 1 for axis in range(len(space.shape))])
    excess, burn_in = np.zeros(replicates), steps // 5
    for step in range(burn_in + steps):
        state = chain.following(rng, state)
        for each in np.unique(state):
            members, (products, value) = np.flatnonzero(state == each), in_year(int(each))
            index = (slice(None),) * batch + (members,)
            after = sum(product.apply(n[index]) for product in products)
            growth = (after * value).sum(axis=others, keepdims=True)
            if not growth.min() > 0:
                raise InputError("some run of years leaves no individual with a future, so the growth rate is 0.")
            n[index] = after / growth
            excess[members] += (np.log(growth).ravel() - expected[each]) * (step >= burn_in)
    return np.asarray(mix[mix > 0] @ expected[mix > 0] + excess / steps)


class StochasticGrowth(Result):
    """Long-run growth in a variable environment, from `stochastic_growth`. Names with `log` are on the log scale."""

    def _log_rate(self) -> Value:
        return (
            np.log(shared_years(self._calculus).rate)
            - value_of(EnvironmentalVariance(self._calculus), "on_log_scale") / 2
        )

    @scalar
    def mean_rate(self) -> Value:
        """λ, the growth of the mean, which a typical population does not reach."""
        return shared_years(self._calculus).rate

    @scalar
    def small_noise_log_rate(self) -> Value:
        """ln λ − σ_e² / (2λ²), the approximate mean growth of ln N in a large population."""
        return self._log_rate()

    @scalar
    def small_noise_rate(self) -> Value:
        """exp(`small_noise_log_rate`)."""
        return np.exp(self._log_rate())

    @method
    def small_noise_log_rate_at(self, size: Any) -> Value:
        """The same for a total reproductive value of `size`, which takes off σ_d² / (2λ² size)."""
        if not (size := finite_array(size, "size")).min() > 0:
            raise InputError("size is not positive. Give a total reproductive value above 0.")
        return self._log_rate() - value_of(demographic_variance_of(self._calculus), "on_log_scale") / (2 * size)

    def simulated(self, steps: int = 1000, *, replicates: int = 50, seed: Any = 0) -> SimulatedGrowth:
        """An estimate that does not assume small noise, from runs of `steps` years after a fifth as many to settle."""
        calculus = self._calculus
        steps, replicates = whole_number(steps, "steps"), whole_number(replicates, "replicates", least=2)
        if calculus.core.fluctuating:
            raise InputError("covariances alone do not say how to draw a year. Give the years as an Environment axis.")
        if not calculus.space.environments:
            return SimulatedGrowth(calculus, np.full(replicates, np.log(calculus.perron()[0])))
        return SimulatedGrowth(calculus, _simulate(calculus, steps, replicates, seed))


@checked("population")
def stochastic_growth(model: Model) -> StochasticGrowth:
    """The stochastic growth rate: its small-noise approximation, by population size, and by simulation."""
    calculus = checked_years(core_of(model))
    if reason := large_noise(calculus, EnvironmentalVariance(calculus).on_log_scale):
        warn(f"{reason}, so the small-noise approximation may be far off. Use .simulated().")
    return StochasticGrowth(calculus)


register(
    Analysis(
        stochastic_growth,
        StochasticGrowth,
        title="Stochastic growth",
        applies=if_years_differ,
        place=12,
        meanings={
            "mean_rate": "The growth of the mean, which a typical population does not reach.",
            "small_noise_log_rate": "The mean change in log size each step: an approximation for mild variation.",
            "small_noise_rate": "The same as a factor: how a typical large population grows.",
        },
        ranked=("small_noise_log_rate",),
        figures={"by_size": Drawing("results.growth_by_size")},
    )
)


register(
    Analysis(
        StochasticGrowth.simulated,
        SimulatedGrowth,
        title="Simulated stochastic growth",
        figures={"log_rate": bars("stochastic growth", "log_rate", "standard_error")},
    )
)
