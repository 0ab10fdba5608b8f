"""The long-run growth rate of ln N in a variable environment: approximated, and simulated."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import numpy as np

from bigdemog import memory
from bigdemog.analyses.finite_populations.demographic import demographic_variance_of
from bigdemog.analyses.finite_populations.environmental import EnvironmentalVariance, large_noise
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years
from bigdemog.analyses.finite_populations.stochastic_entries import Tables
from bigdemog.analyses.finite_populations.stochastic_sensitivity import RunsGradient, StochasticSensitivity
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.jacobian import Jacobian
from bigdemog.analyses.machinery.record import (
    Analysis,
    Drawing,
    Picture,
    Request,
    bars,
    if_it_breeds,
    if_years_differ,
    register,
)
from bigdemog.analyses.machinery.result import Result, calculus_of, method, scalar, settled, value_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.errors import InputError, quietly, warn
from bigdemog.model.inputs import finite_array, whole_number
from bigdemog.model.model import Model, core_of, dynamic_core
from bigdemog.portable import made_by
from bigdemog.trajectories.randomness import generator, refuse_covariances, repeatable, years_of
from bigdemog.trajectories.readings import Replay
from bigdemog.trajectories.runs import Growths, Runs

_WORK_IN_A_REPORT, _DRAWN_STATES = 3e8, 5000


class SimulatedGrowth(Result):
    """A Monte Carlo estimate of the stochastic growth rate, with sensitivities that are exact for its own years."""

    def __init__(self, calculus: Calculus, replay: Replay | None, found: Growths | None) -> None:
        super().__init__(calculus, replay, found)
        self._replay, self._found = replay, found

    def _log_rate(self) -> Value:
        return self._found.log_rate if self._found else np.log(self._calculus.perron()[0])

    @scalar
    def log_rate(self) -> Value:
        """The mean growth of ln N in a step."""
        return self._log_rate()

    @scalar
    def standard_error(self) -> Value:
        """The standard error of `log_rate`, with what is left of the start's effect."""
        self._calculus.without_derivative("a standard error")
        return self._found.standard_error if self._found else 0.0

    @scalar
    def rate(self) -> Value:
        """exp(`log_rate`), to be compared with λ."""
        return np.exp(self._log_rate())

    @cached_property
    def _tables(self) -> Tables:
        assert self._replay is not None
        return Tables(self._replay)

    def _derivative(self, field: str, arguments: Any, options: Any, proportional: bool) -> Sensitivity | Jacobian:
        if not self._replay or field not in ("log_rate", "rate") or arguments or options:
            return super()._derivative(field, arguments, options, proportional)
        if self._calculus.core.feedback:
            raise InputError("in random years, numbers do not stay at the equilibrium of mean rates. Use invasion().")
        gradient = RunsGradient(self._tables, self.rate if field == "rate" else 1.0, self._calculus.core)
        return StochasticSensitivity(gradient, field, getattr(self, field), proportional)


def runs_of(model: Model, steps: Any, replicates: Any, seed: Any, **more: Any) -> Runs:
    refuse_covariances(dynamic_core(model, split=False))
    sizes = whole_number(steps, "steps"), whole_number(replicates, "replicates", least=2)
    memory.require(100.0 * sizes[1] + sizes[0], f"{sizes[1]:,} runs of {sizes[0]:,} steps", "Ask for fewer.")
    return Runs(model, *sizes, int(generator(seed).integers(2**63)), **more)


def estimated(runs: Runs, workers: Any, client: Any) -> tuple[Replay, Growths]:
    found = runs.estimate(workers, client)
    if found.bias > found.sampling_error + 1e-9 and (not found.mixes or found.bias > 5 * found.sampling_error):
        warn(
            f"the runs have not forgotten their start after {runs.burn_in:,} steps, since the life cycle mixes slowly "
            f"or not at all. The rate may be off by {found.bias:.1g}, which its error includes. Give more `steps`."
        )
    return Replay(runs, found.records, client or workers), found


class StochasticGrowth(Result):
    """Long-run growth in a variable environment, from `stochastic_growth`. Names with `log` are on the log scale."""

    def __init__(self, calculus: Calculus, model: Model) -> None:
        super().__init__(calculus, model)
        self._model = model

    def _log_rate(self) -> Value:
        if not self._calculus.differentiates and self._why_rough:
            self._warn_once(f"{self._why_rough}, so the small-noise approximation may be far off. Use .simulated().")
        return (
            np.log(shared_years(self._calculus).rate)
            - value_of(EnvironmentalVariance(self._calculus), "on_log_scale") / 2
        )

    @cached_property
    def _why_rough(self) -> str:
        return large_noise(self._calculus, EnvironmentalVariance(self._calculus).on_log_scale)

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

    def simulated(
        self, steps: int = 1000, *, replicates: int = 50, seed: Any = 0, workers: Any = None, client: Any = None
    ) -> SimulatedGrowth:
        """An estimate that does not assume small noise, from runs of `steps` years after a fifth as many to settle.

        `workers` and `client` are as for `simulate`, and do not change the result.
        """
        calculus, space, seed = self._calculus, self._calculus.space, repeatable(seed)
        judged = calculus.structure.states.reshape(space.shape).any(
            tuple(map(space.index, space.environments)), keepdims=True
        )
        runs = runs_of(self._model, steps, replicates, seed, judged=judged)
        is_fixed = not (space.environments or calculus.core.drawn)
        result = SimulatedGrowth(calculus, *((None, None) if is_fixed else estimated(runs, workers, client)))
        return made_by(
            settled(result, "log_rate", "standard_error", "rate"),
            StochasticGrowth.simulated,
            self,
            steps,
            replicates=replicates,
            seed=seed,
        )


@checked("population", omits_regulation=True)
def stochastic_growth(model: Model) -> StochasticGrowth:
    """The stochastic growth rate: its small-noise approximation, by population size, and by simulation.

    In a variable environment the mean population grows by λ, but a typical one grows more slowly. The log stochastic
    growth rate is the long-run mean change in the log of size in a step. For small noise it is about
    ln λ − σ_e² / (2λ²), where σ_e² is the `environmental_variance`. A warning says when that may be far off.

    Parameters
    ----------
    model
        A `Model`, whose years may vary by `Environment` axes, drivers or `Fluctuations`. With `Fluctuations` there is
        only the approximation.

    Returns
    -------
    StochasticGrowth
        `mean_rate` is λ. `small_noise_log_rate` is the approximation, and `small_noise_rate` its exponential.
        `small_noise_log_rate_at(size)` also takes off σ_d² / (2λ² size), for a population of that total reproductive
        value. `simulated(steps)` does not assume small noise: it gives a Monte Carlo estimate with `log_rate`,
        `standard_error` and `rate`, and with sensitivities and elasticities.

    References
    ----------
    Tuljapurkar (1990); Engen, Lande, Sæther & Weimerskirch (2005); Ellner, Childs & Rees (2016), chapter 7.

    Examples
    --------
    >>> model = bd.example("engen_four_ages")
    >>> result = bd.stochastic_growth(model)
    >>> round(result.mean_rate, 3), round(result.small_noise_rate, 3)
    (0.977, 0.972)
    >>> round(result.simulated(500, seed=1).rate, 2)
    0.97
    """
    result = StochasticGrowth(checked_years(core_of(model, split=False)), model)
    return result if result._calculus.core.drawn else settled(result, "small_noise_log_rate")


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


def _in_a_report(model: Model, request: Request) -> SimulatedGrowth:
    """With fewer years for a large model."""
    core = dynamic_core(model, split=False)
    years = _WORK_IN_A_REPORT / (core.entries_of_a_year + core.A.work / years_of(core).size)
    with quietly():
        result = stochastic_growth(model)
    return result.simulated(int(np.clip(years / 20, 200, 1000)), replicates=int(np.clip(years / 1000, 8, 50)))


def _elasticities(result: SimulatedGrowth, request: Request) -> dict[str, Any]:
    totals, found = cast(StochasticSensitivity, result.elasticity("rate")).totals, dict[str, float]()
    parts = {"means": ("means", "A"), "sds": ("sds", "A")}
    if not calculus_of(result).core.is_unsplit:
        parts = {"survival": ("overall", "U"), "reproduction": ("overall", "F")} | parts
    for name, (part, kernel) in parts.items():
        found[f"elasticity_to_{name}"] = float(totals[part].sel(kernel=kernel))
    return found | {"error_of_elasticities": float(max(totals[f"{x}_error"].sel(kernel=k) for x, k in parts.values()))}


def _pictures(model: Model, result: SimulatedGrowth, request: Request) -> Iterator[Picture]:
    found, what = cast(Sensitivity, result.elasticity("rate")), "The percent change in stochastic growth for 1% more of"
    if model.parameters:
        yield Picture(f"{what} each parameter.", found, "parameters")
    if model.size <= _DRAWN_STATES:
        yield Picture(f"{what} each transition.", found, "A")


register(
    Analysis(
        StochasticGrowth.simulated,
        SimulatedGrowth,
        title="Simulated stochastic growth",
        applies=lambda core, request: (
            if_it_breeds(core, request) and bool(core.drawn or years_of(core).is_random) and not core.fluctuating
        ),
        place=13,
        meanings={
            "log_rate": "The mean change in log size each step, from runs of random years. Above 0 a population grows.",
            "standard_error": "The Monte Carlo error of that.",
            "rate": "The same as a factor: how a typical large population grows.",
            "elasticity_to_survival": "The percent change in that rate for 1% more survival in all states and years.",
            "elasticity_to_reproduction": "The same for reproduction.",
            "elasticity_to_means": "The same for the mean of every transition, with its variation held.",
            "elasticity_to_sds": "The same for 1% more variation among years, with the means held.",
            "error_of_elasticities": "The largest Monte Carlo error of those elasticities.",
        },
        ranked=("rate",),
        figures={"log_rate": bars("stochastic growth", "log_rate", "standard_error")},
        needs_split=False,
        call=_in_a_report,
        more=_elasticities,
        pictures=_pictures,
    )
)
