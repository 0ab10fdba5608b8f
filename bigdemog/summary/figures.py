"""The figures of a report: which ones each analysis gets, and each as SVG."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from bigdemog.analyses.machinery.record import Analysis, Picture, Request
from bigdemog.errors import ignoring_others
from bigdemog.model.model import Model, core_of
from bigdemog.model.states.readings import main_axis
from bigdemog.plots import marks


def svg(picture: Picture) -> bytes:
    # The browser sets the text, so that names in any script are shown. Whatever matplotlibrc says, TeX is not run.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "bigdemog", "text.usetex": False}
    with matplotlib.rc_context(style), ignoring_others("Glyph"):
        figure, stream = Figure(marks.SIZE, layout="constrained"), io.BytesIO()
        picture.thing.plot(picture.what, ax=figure.add_subplot(), **picture.options or {})
        figure.savefig(stream, format="svg", dpi=130, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return stream.getvalue()


def of_model(model: Model) -> Iterator[Picture]:
    x, whole = main_axis(model.axes, None), core_of(model, split=False).is_unsplit
    small = not marks.is_numeric(model.axes[x]) and model.axes[x].size <= marks.CLEAR_GRAPH
    if small or model.size <= marks.CLEAR_GRAPH:
        yield Picture("The life cycle: what one individual gives to each state a step later.", model, "life_cycle")
    if whole or small:
        yield Picture("The projection matrix.", model, "kernel")
    else:
        yield Picture("Where survivors go.", model, "U")
        yield Picture("Where offspring go.", model, "F")


def of_result(model: Model, analysis: Analysis, result: Any, request: Request) -> Iterator[Picture]:
    yield from analysis.pictures(model, result, request) if analysis.pictures else analysis.captioned(result)
