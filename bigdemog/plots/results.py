"""Figures that belong to one kind of result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from bigdemog.analyses.comparisons.ltre import Contributions, ranked_totals
from bigdemog.analyses.comparisons.meshing import Refinement
from bigdemog.analyses.finite_populations.demographic import DemographicVariance
from bigdemog.analyses.finite_populations.estimation import Estimate
from bigdemog.analyses.finite_populations.stochastic_growth import StochasticGrowth
from bigdemog.analyses.growth.structure import Spectrum, Structure
from bigdemog.analyses.growth.transients import Transients, sizes_over_time
from bigdemog.analyses.life_course.components import VarianceComponents
from bigdemog.analyses.life_course.environments import ByEnvironment, compared_outcome
from bigdemog.analyses.machinery.result import Result, calculus_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity, title_of
from bigdemog.display import label_of
from bigdemog.model.inputs import whole_number
from bigdemog.model.states.readings import main_axis
from bigdemog.plots import marks, states
from bigdemog.plots.marginals import marginal
from bigdemog.simulation.climate import ClimateSensitivity


def numbers(what: str, names: Sequence[str], result: Any, ax: Axes) -> None:
    marks.bars(ax, [(name.replace("_", " "), getattr(result, name)) for name in names], what)


def _largest(ax: Axes, rows: Sequence[tuple[str, float]], top: int, what: str) -> None:
    note = f"the largest {top} of {len(rows)}" if len(rows) > whole_number(top, "top") else ""
    marks.bars(ax, rows[:top], what, note=note)


def ranked(found: Sensitivity, ax: Axes, top: int = 15) -> None:
    _largest(ax, found.ranked(), top, title_of(found))


def contributions(found: Contributions, ax: Axes, top: int = 15) -> None:
    _largest(ax, ranked_totals(found), top, f"contribution to {found.observed:.3g}")


def by_source(result: DemographicVariance, ax: Axes, x: str | None = None) -> None:
    axes = calculus_of(result).space.axes
    x, parts = main_axis(axes, x), result.by_source
    factors, unit = states.per_width(x, axes[x])
    columns = {
        str(source): marginal(axes, values, [x], None) * factors
        for source, values in zip(parts[parts.dims[0]].values, parts.values, strict=True)
    }
    states.along(ax, axes[x], columns)
    marks.label(ax, x, f"demographic variance{unit}", states.reduction(axes, [x], False))


def by_environment(moment: str, result: ByEnvironment, ax: Axes) -> None:
    both = {kind: getattr(result, f"{kind}_{moment}").to_series() for kind in ("cohort", "period")}
    rows = [(f"{label}, {kind}", both[kind][label]) for label in both["cohort"].index for kind in both]
    marks.bars(ax, rows, f"{moment} of {compared_outcome(result)}")


def eigenvalues(result: Spectrum, ax: Axes) -> None:
    values = np.asarray(result.eigenvalues)
    ax.add_patch(Circle((0, 0), abs(values[0]), fill=False, color=marks.GREY, linestyle=":"))
    ax.plot(values.real, values.imag, "o", color=marks.BLUE)
    ax.set_aspect("equal")
    marks.label(ax, "real part", "imaginary part", "leading eigenvalues")


def classes(result: Structure, ax: Axes, top: int = 15) -> None:
    found = zip(*np.unique(result.classes, return_counts=True), strict=True)
    rows = [(f"class {each:g}" if each >= 0 else "in no class", float(count)) for each, count in found]
    _largest(ax, sorted(rows, key=lambda row: -row[1]), top, "states")


def transient_size(result: Transients, ax: Axes) -> None:
    sizes = sizes_over_time(result)
    moving = np.flatnonzero(np.abs(sizes - sizes[-1]) > 0.002 * np.ptp(sizes))
    shown = sizes[: moving.max(initial=0) + 10]
    marks.curves(ax, np.arange(len(shown)), {"": shown})
    ax.axhline(1, color=marks.GREY, linestyle=":")
    marks.label(ax, "time", "size beside that of a stable population")


def growth_by_size(result: StochasticGrowth, ax: Axes) -> None:
    sizes = np.geomspace(10, 10_000, 100)
    marks.curves(ax, sizes, {"": result.small_noise_log_rate_at(sizes)})
    ax.axhline(0, color=marks.GREY, linestyle=":")
    ax.set_xscale("log")
    marks.label(ax, "total reproductive value", "stochastic growth rate, log scale")


def estimated_rates(result: Estimate, ax: Axes) -> None:
    table = result.by_class
    marks.curves(ax, table.index, {name: table[name] for name in ("survival", "fecundity")}, dots=True)
    marks.label(ax, "age", "mean")


def convergence(result: Refinement, ax: Axes) -> None:
    cells = [np.prod(list(each.values())) for each, _ in result.history]
    marks.curves(ax, cells, {"": [value for _, value in result.history]}, dots=True)
    ax.set_xscale("log")
    marks.label(ax, "cells", "result")


def climate(moment: str, result: ClimateSensitivity, ax: Axes) -> None:
    table = result.by_rate
    rows = [("whole", getattr(result, f"to_{moment}")), *table[f"{moment}_contribution"].items()]
    errors = [getattr(result, f"to_{moment}_error"), *table[f"{moment}_contribution_error"]]
    what = f"median time to extinction per unit of the {label_of(moment)} of {result.driver}"
    marks.bars(ax, rows, what, errors, "± 1 standard error")


def field_by_state(
    name: str, what: str, adds_up: bool, result: Result, ax: Axes, x: str | None = None, by: str | None = None
) -> None:
    core, array = calculus_of(result).core, getattr(result, name)
    axes = {each: core.space.axes[each] for each in array.dims}
    weights = None if adds_up else states.stable_weights(core)
    if weights and isinstance(result, VarianceComponents):
        shares = result.shares.values
        return states.profile(ax, axes, array.values, what, lambda: shares, x, by, "the cohort")
    return states.profile(ax, axes, array.values, what, weights, x, by)
