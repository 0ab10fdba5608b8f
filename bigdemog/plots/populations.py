"""Figures of finite populations over time: fans of size, and extinction curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bigdemog.analyses.finite_populations.branching import Branching
from bigdemog.analyses.finite_populations.diffusion import Diffusion
from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.inputs import whole_number
from bigdemog.plots import marks, states
from bigdemog.simulation.equilibria import Equilibrium, individual_axes
from bigdemog.simulation.simulation import QUANTILES, Simulation


def _fan(ax: Axes, sizes: Array, what: str) -> dict[str, Any]:
    """Rows are at QUANTILES. The scale is logarithmic above 1, and has room for extinction at 0."""
    time = np.arange(sizes.shape[1])
    entries: dict[str, Any] = {"median": ax.plot(time, sizes[2], color=marks.BLUE)[0]}
    for row, alpha in ((1, 0.35), (0, 0.15)):
        band = ax.fill_between(time, sizes[row], sizes[-1 - row], color=marks.BLUE, alpha=alpha, linewidth=0)
        entries[f"middle {1 - 2 * QUANTILES[row]:.0%}"] = band
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.set_ylim(0.7 * sizes.min(), 1.5 * sizes.max() + 1)
    marks.label(ax, "time", what)
    return entries


def fan(runs: Simulation, ax: Axes, diffusion: bool = False) -> None:
    if not diffusion:
        return marks.legend(ax, _fan(ax, runs.quantiles()["size"].values, "individuals"))
    both = runs.compare_with_diffusion(threshold=max(runs.threshold, 1))
    entries = _fan(ax, both.simulated_size.values, "total reproductive value")
    entries["diffusion"] = ax.plot(both.time, both.diffusion_size.values.T, "--", color=marks.RED, linewidth=1)[0]
    return marks.legend(ax, entries)


def _risk(ax: Axes, what: str, threshold: float) -> None:
    ax.set_ylim(bottom=0)
    marks.label(ax, "time", "probability of extinction", f"{what} falls to {threshold:g}")


def simulated_extinction(runs: Simulation, ax: Axes, diffusion: bool = False, threshold: float | None = None) -> None:
    if threshold is None:
        threshold = max(runs.threshold, 1) if diffusion else runs.threshold
    curve = runs.extinction_curve(threshold, "reproductive_value" if diffusion else "totals")
    time, chance, error = curve.time.values, curve.probability.values, 2 * curve.standard_error.values
    entries: dict[str, Any] = {"simulated": ax.step(time, chance, where="post", color=marks.BLUE)[0]}
    low, high = np.clip([chance - error, chance + error], 0, 1)
    entries["± 2 standard errors"] = ax.fill_between(time, low, high, step="post", color=marks.BLUE, alpha=0.2, lw=0)
    if diffusion:
        approximation = runs.compare_with_diffusion(threshold=threshold).diffusion_extinction
        entries["diffusion"] = ax.plot(time, approximation, "--", color=marks.RED)[0]
    marks.legend(ax, entries)
    _risk(ax, "total reproductive value" if diffusion else "the number of individuals", threshold)


def _times(n0: Any, steps: int) -> Array:
    if n0 is None:
        raise InputError("an extinction curve needs a starting population. Give n0, as for extinction_probability.")
    return np.unique(np.linspace(0, whole_number(steps, "steps"), 201).round().astype(int))


def diffusion_extinction(risk: Diffusion, ax: Axes, n0: Any = None, steps: int = 100, threshold: float = 1) -> None:
    time = _times(n0, steps)
    marks.curves(ax, time, {"": risk.extinction_probability(n0, time, threshold)})
    _risk(ax, "total reproductive value", threshold)


def exact_extinction(risk: Branching, ax: Axes, n0: Any = None, steps: int = 100, environment: Any = None) -> None:
    time = _times(n0, steps)
    marks.curves(ax, time, {"": risk.extinction_probability(n0, time, environment=environment)})
    _risk(ax, "the number of individuals", 0)


def equilibrium_counts(steady: Equilibrium, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    states.profile(ax, individual_axes(steady), steady.counts.values, "individuals", None, x, by)
