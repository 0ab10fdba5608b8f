"""The figures of a report: which ones each analysis gets, and each as SVG."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from bigdemog.analyses.growth.structure import dominant_period
from bigdemog.display import Plotted
from bigdemog.errors import warn
from bigdemog.model.model import Model, core_of
from bigdemog.plots import marks
from bigdemog.plots.marginals import main_axis

_MOST_AXES = 4
_HORIZONS = (100, 1000)


class Picture(NamedTuple):
    caption: str
    thing: Plotted
    what: str
    options: dict[str, Any] | None = None

    def svg(self) -> bytes:
        # The browser sets the text, so that names in any script are shown. Whatever matplotlibrc says, TeX is not run.
        style: Any = {"svg.fonttype": "none", "svg.hashsalt": "bigdemog", "text.usetex": False}
        with matplotlib.rc_context(style), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure, stream = Figure(marks.SIZE, layout="constrained"), io.BytesIO()
            self.thing.plot(self.what, ax=figure.add_subplot(), **self.options or {})
            figure.savefig(stream, format="svg", dpi=130, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        return stream.getvalue()


def of_model(model: Model) -> Iterator[Picture]:
    x, whole = main_axis(model.axes, None), core_of(model, split=False).is_whole
    small = not marks.is_numeric(model.axes[x]) and model.axes[x].size <= marks.CLEAR_GRAPH
    if small or model.size <= marks.CLEAR_GRAPH:
        yield Picture("The life cycle: what one individual gives to each state a step later.", model, "life_cycle")
    if whole or small:
        yield Picture("The projection matrix.", model, "kernel")
    else:
        yield Picture("Where survivors go.", model, "U")
        yield Picture("Where offspring go.", model, "F")


def _of_growth(model: Model, result: Any) -> Iterator[Picture]:
    first, settled = main_axis(model.axes, None), "The structure that the population settles to"
    if (period := dominant_period(result._calculus)) > 1:
        settled = "The mean structure over a cycle"
        warn(f"the life cycle has period {period}, so the structure keeps cycling, and λ is the mean growth of a step.")
    for x in [first, *(name for name, axis in model.axes.items() if name != first and axis.size > 1)][:_MOST_AXES]:
        yield Picture(f"{settled}, by {x}.", result, "stable", {"x": x})
        yield Picture(f"What an individual is worth to future growth, by {x}.", result, "reproductive_value", {"x": x})
    if result.unique and result.rate:
        found, what = result.elasticity("rate"), "The percent change in the growth rate for 1% more of each"
        if model.parameters:
            yield Picture(f"{what} parameter.", found, "parameters")
        yield Picture(f"{what} transition.", found, "A")


def of_result(model: Model, analysis: str, result: Any, n0: float | None) -> Iterator[Picture]:
    match analysis:
        case "growth":
            yield from _of_growth(model, result)
        case "longevity":
            yield Picture("The chance of each length of life.", result, "distribution")
            yield Picture("The steps still to be lived, from each state.", result, "by_state")
        case "lifetime_reproduction" if result.mean:
            yield Picture("The chance of each number of offspring.", result, "distribution")
            yield Picture("The offspring still to come, from each state.", result, "by_state")
        case "life_table":
            yield Picture("The share of the cohort that is alive at each age.", result, "survivorship")
            yield Picture("The offspring of one individual alive at each age.", result, "fertility")
        case "variance_components":
            for outcome, each in result.items():
                yield Picture(f"Where the variance in {outcome.replace('_', ' ')} comes from.", each, "luck")
        case "transients":
            yield Picture("How size departs from stable growth.", result, "size")
        case "demographic_variance":
            yield Picture("Which states the demographic variance comes from.", result, "by_source")
        case "diffusion" if n0 is not None:
            for steps in _HORIZONS:
                caption = f"The risk of extinction over {steps:,} steps, from a total reproductive value of {n0:g}."
                yield Picture(caption, result, "extinction", {"n0": n0, "steps": steps})
