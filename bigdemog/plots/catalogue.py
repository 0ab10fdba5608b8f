"""Which figures each model and result has. The first is its default."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from bigdemog.analyses.comparisons.ltre import Contributions
from bigdemog.analyses.comparisons.meshing import Refinement
from bigdemog.analyses.comparisons.pooling import Homogeneous
from bigdemog.analyses.finite_populations.branching import Branching
from bigdemog.analyses.finite_populations.demographic import DemographicVariance
from bigdemog.analyses.finite_populations.diffusion import Diffusion
from bigdemog.analyses.finite_populations.environmental import EnvironmentalVariance
from bigdemog.analyses.finite_populations.estimation import Estimate
from bigdemog.analyses.finite_populations.stochastic_growth import SimulatedGrowth, StochasticGrowth
from bigdemog.analyses.growth.renewal import Renewal
from bigdemog.analyses.growth.structure import Spectrum, Structure
from bigdemog.analyses.growth.transients import Transients
from bigdemog.analyses.life_course.components import VarianceComponents
from bigdemog.analyses.life_course.environments import ByEnvironment
from bigdemog.analyses.life_course.life_table import COLUMNS, LifeTable
from bigdemog.analyses.life_course.longevity import Longevity
from bigdemog.analyses.life_course.reproduction import LifetimeReproduction
from bigdemog.analyses.machinery.result import Result
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.errors import InputError, unknown
from bigdemog.model.built.projection import StateOperator
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model, core_of
from bigdemog.model.parts import meshes
from bigdemog.plots import life_cycle, lives, marks, matrices, populations, results, states
from bigdemog.simulation.climate import ClimateSensitivity
from bigdemog.simulation.simulation import Simulation
from bigdemog.simulation.skeleton import Equilibrium

#: Called with the thing, the axes, and the user's options.
View = Callable[..., None]

# The fields by state that add up over states. All others are averaged.
_AMOUNTS = {"Growth.stable", "QuasiStationary.distribution", "Longevity.visits", "DemographicVariance.by_state"}
_WORDS = {
    "Growth.stable": "stable distribution",
    "QuasiStationary.distribution": "quasi-stationary distribution",
    "Longevity.by_state": "life expectancy",
    "LifetimeReproduction.by_state": "mean offspring still to come",
    "DemographicVariance.by_state": "demographic variance",
    "Fixation.by_state": "probability of fixation",
}


def _field(name: str, result: Result, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    core, array, key = result._calculus.core, getattr(result, name), f"{type(result).__name__}.{name}"
    axes = {each: core.space.axes[each] for each in array.dims}
    what = _WORDS.get(key, name.removesuffix("_by_state").replace("by_state", "mean").replace("_", " "))
    weights = None if key in _AMOUNTS or name == "shares" else states.stable_weights(core)
    if weights and isinstance(result, VarianceComponents):
        shares = result.shares.values
        return states.profile(ax, axes, array.values, what, lambda: shares, x, by, "the cohort")
    return states.profile(ax, axes, array.values, what, weights, x, by)


def _rate(name: str, model: Model, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    core = core_of(model)
    sums = core.space.to_user((core.U if name == "survival" else core.F).column_sums)
    states.profile(ax, model.axes, sums, name, states.stable_weights(core), x, by)


def _kernel(name: str, holder: Model | Sensitivity, ax: Axes, x: str | None = None) -> None:
    _operator(getattr(holder, name), ax, x)


def _operator(operator: StateOperator, ax: Axes, x: str | None = None) -> None:
    weights = None if isinstance(operator, EntryDerivatives) else states.stable_weights(operator._core)
    matrices.surface(ax, operator, weights, x)


def _by_state(name: str, found: Sensitivity, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    states.profile(ax, found._space.axes, getattr(found, name).values, f"{found._title} to {name}", None, x, by)


def _counts(steady: Equilibrium, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    axes = {str(name): steady._model.axes[str(name)] for name in steady.counts.dims}
    states.profile(ax, axes, steady.counts.values, "individuals", None, x, by)


def _each(view: View, *names: str) -> dict[str, View]:
    return {name: partial(view, name) for name in names}


def _numbers(what: str, *names: str) -> View:
    return partial(results.numbers, what, names)


_VIEWS: dict[type, dict[str, View]] = {
    Branching: {"extinction": populations.exact_extinction},
    ByEnvironment: _each(results.by_environment, "mean", "variance"),
    ClimateSensitivity: _each(results.climate, "mean", "sd"),
    Contributions: {"contributions": results.contributions},
    DemographicVariance: {"by_source": results.by_source},
    Diffusion: {"extinction": populations.diffusion_extinction},
    EnvironmentalVariance: {"total": _numbers("environmental variance", "total", "on_log_scale")},
    Equilibrium: {"counts": _counts},
    Estimate: {"by_class": results.estimated_rates},
    Homogeneous: {
        "demographic_variance": _numbers("", *(f"{each}demographic_variance" for each in ("", "pooled_", "poisson_")))
    },
    LifeTable: _each(lives.by_age, *COLUMNS),
    LifetimeReproduction: {"distribution": lives.distribution},
    Longevity: {"distribution": lives.distribution},
    Refinement: {"history": results.convergence},
    Renewal: {"generation_time": _numbers("steps", "generation_time", "mean_parent_age", "cohort_generation_time")},
    SimulatedGrowth: {"log_rate": _numbers("stochastic growth", "log_rate", "standard_error")},
    Simulation: {"fan": populations.fan, "extinction": populations.simulated_extinction},
    Spectrum: {"eigenvalues": results.eigenvalues},
    StochasticGrowth: {"by_size": results.growth_by_size},
    Structure: {"classes": results.classes},
    Transients: {"size": results.transient_size},
    VarianceComponents: {"luck": lives.luck, "luck_by_age": lives.luck_by_age},
}


def views(thing: Any) -> dict[str, View]:
    if isinstance(thing, Model):
        graph: dict[str, View] = {"life_cycle": life_cycle.draw}
        rest = {"kernel": partial(_kernel, "A")} | _each(_kernel, "U", "F") | _each(_rate, "survival", "fecundity")
        return graph | rest if thing.size <= marks.CLEAR_GRAPH and not meshes(thing.axes) else rest | graph
    if isinstance(thing, Sensitivity):
        ranked: dict[str, View] = {"parameters": results.ranked}
        rest = (
            _each(_kernel, "A")
            if thing._core.is_whole
            else _each(_by_state, "mortality", "fecundity") | _each(_kernel, "U", "F", "A")
        )
        return ranked | rest if thing._core.scope.parameters else rest
    if isinstance(thing, StateOperator):
        return {"surface": _operator}
    fields = thing._fields() if isinstance(thing, Result) else {}
    return _VIEWS.get(type(thing), {}) | _each(_field, *(name for name, each in fields.items() if each.axes(thing)))


def draw(thing: Any, what: str | None, ax: Axes | None, options: Mapping[str, Any]) -> Axes:
    known = views(thing)
    if isinstance(what, Axes) and ax is None:
        what, ax = None, what
    if what is not None and (not isinstance(what, str) or what not in known):
        raise unknown("figure", what, known)
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax is {brief(ax)}. Give one matplotlib Axes.")
    view = known[what or next(iter(known))]
    accepted = list(inspect.signature(view).parameters)[2:]
    for name in options.keys() - accepted:
        raise unknown("option of this figure,", name, accepted)
    if ax is not None:
        view(thing, ax, **options)
        return ax
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=marks.SIZE, layout="constrained")
    try:
        view(thing, ax, **options)
    except BaseException:
        pyplot.close(figure)
        raise
    return ax
