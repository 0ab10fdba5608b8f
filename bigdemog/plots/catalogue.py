"""Which figures each model and result has. The first is its default."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

from matplotlib.axes import Axes

from bigdemog.analyses.machinery.record import Drawing, record_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity, gradient_of, title_of
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.errors import InputError, unknown
from bigdemog.model.built.projection import StateOperator
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model, core_of
from bigdemog.model.parts import meshes
from bigdemog.plots import life_cycle, marks, matrices, results, states

#: Called with the thing, the axes, and the user's options.
View = Callable[..., None]


def _rate(name: str, model: Model, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    core = core_of(model)
    sums = core.space.to_user((core.U if name == "survival" else core.F).column_sums)
    states.profile(ax, model.axes, sums, name, states.stable_weights(core), x, by)


def _kernel(name: str, holder: Model | Sensitivity, ax: Axes, x: str | None = None) -> None:
    _operator(getattr(holder, name), ax, x)


def _operator(operator: StateOperator, ax: Axes, x: str | None = None) -> None:
    weights = None if isinstance(operator, EntryDerivatives) else states.stable_weights(operator.core)
    matrices.surface(ax, operator, weights, x)


def _by_state(name: str, found: Sensitivity, ax: Axes, x: str | None = None, by: str | None = None) -> None:
    states.profile(
        ax, gradient_of(found).core.space.axes, getattr(found, name).values, f"{title_of(found)} to {name}", None, x, by
    )


def _each(view: View, *names: str) -> dict[str, View]:
    return {name: partial(view, name) for name in names}


def view_of_drawing(drawing: Drawing) -> View:
    module, _, function = drawing.function.partition(".")
    return partial(getattr(import_module(f"bigdemog.plots.{module}"), function), *drawing.arguments)


def views(thing: Any) -> dict[str, View]:
    if isinstance(thing, Model):
        graph: dict[str, View] = {"life_cycle": life_cycle.draw}
        rest = {"kernel": partial(_kernel, "A")} | _each(_kernel, "U", "F") | _each(_rate, "survival", "fecundity")
        return graph | rest if thing.size <= marks.CLEAR_GRAPH and not meshes(thing.axes) else rest | graph
    if isinstance(thing, Sensitivity):
        ranked: dict[str, View] = {"parameters": results.ranked}
        rest = (
            _each(_kernel, "A")
            if gradient_of(thing).core.is_unsplit
            else _each(_by_state, "mortality", "fecundity") | _each(_kernel, "U", "F", "A")
        )
        return ranked | rest if gradient_of(thing).core.parameters else rest
    if isinstance(thing, StateOperator):
        return {"surface": _operator}
    return {name: view_of_drawing(each) for name, each in record_of(thing).drawings().items()}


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
