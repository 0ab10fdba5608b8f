"""Anything by state, along one axis or two."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.axes import Axis
from bigdemog.model.built.core import Core
from bigdemog.model.mesh import Mesh
from bigdemog.model.parts import Parts, meshes
from bigdemog.model.states.readings import main_axis
from bigdemog.plots import marks
from bigdemog.plots.marginals import Weights, marginal

_MOST_LISTED = 6
_STABLE = "the stable population"


def stable_weights(core: Core) -> Weights:
    return lambda: core.space.to_user(Calculus(core).perron()[1])


def per_width(name: str, axis: Axis) -> tuple[Array, str]:
    """What turns amounts into a density as the axis is drawn, so that areas are amounts; and its unit."""
    if isinstance(axis, Mesh) and axis.spacing == "log":
        return 1 / np.diff(np.log(axis.edges)), f" per unit log {name}"
    parts = axis.parts.values() if isinstance(axis, Parts) else [axis]
    factors = np.concatenate([1 / each.widths if isinstance(each, Mesh) else np.ones(each.size) for each in parts])
    return factors, f" per unit {name}" if meshes({name: axis}) else ""


def _joined(ax: Axes, axis: Parts, columns: Mapping[str, Array], title: str) -> None:
    """The meshes as curves. The discrete states have other units, so their values stand in the legend."""
    entries: dict[str, Line2D] = {}
    lines = [(key, part) for key in columns for part, each in axis.parts.items() if isinstance(each, Mesh)]
    for place, (key, part) in enumerate(lines):
        colour, dashes = marks.COLOURS[place % len(marks.COLOURS)], "-" if place < len(marks.COLOURS) else "--"
        values = marks.finite(columns[key][axis.span(part)])
        entries[f"{part} {key}".strip()] = ax.plot(
            axis.parts[part].values, values, dashes, color=colour, label=marks.name(part)
        )[0]
    discrete = np.flatnonzero([not isinstance(axis.parts[part], Mesh) for part in axis.part_names]).tolist()
    listed = [
        f"{axis.name_of(state)} {key}".strip() + f": {y[state]:.3g}" for key, y in columns.items() for state in discrete
    ]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [f"and {len(listed) - _MOST_LISTED} more, not drawn"]
    marks.legend(ax, entries | {each: Line2D([], [], linestyle="") for each in listed}, title)


def along(ax: Axes, axis: Axis, columns: Mapping[str, Array], title: str = "") -> None:
    """A few named series over one axis: curves over numbers, and bars over names."""
    if isinstance(axis, Parts) and meshes({"": axis}):
        return _joined(ax, axis, columns, title)
    if marks.is_numeric(axis) or axis.size > marks.MOST_NAMES:
        x = axis.values if isinstance(axis, Mesh) else np.arange(axis.size)
        marks.curves(ax, x, columns, title, dots=axis.size <= marks.MOST_NAMES)
    else:
        width, drawn = 0.8 / len(columns), {}
        for place, (key, y) in enumerate(columns.items()):
            x = np.arange(axis.size) - 0.4 + (place + 0.5) * width
            drawn[key] = ax.bar(x, marks.finite(y), width, color=marks.COLOURS[place], label=marks.name(key))
            for at, value in zip(x[~np.isfinite(y)], y[~np.isfinite(y)], strict=True):
                words = "undefined" if np.isnan(value) else "infinite"
                ax.text(at, 0.5, words, rotation=90, ha="center", va="center", transform=ax.get_xaxis_transform())
        ax.set_xlim(-0.6, axis.size - 0.4)
        if len(columns) > 1:
            marks.legend(ax, drawn, title)
    return marks.scale(ax, "x", axis)


def reduction(axes: Mapping[str, Axis], kept: list[str], averaged: bool, among: str = _STABLE) -> str:
    """What became of the other axes, in words."""
    others = ", ".join(name for name in axes if name not in kept)
    return others and (f"mean over {others} in {among}" if averaged else f"summed over {others}")


def profile(
    ax: Axes,
    axes: Mapping[str, Axis],
    values: Array,
    what: str,
    weights: Weights | None,
    x: str | None,
    by: str | None,
    among: str = _STABLE,
) -> None:
    """Values by state. Without weights they are amounts: those add up, and are densities over a mesh."""
    x = main_axis({name: axis for name, axis in axes.items() if name != by or x} or axes, x)
    kept = [x] if by is None else [main_axis(axes, by), x]
    if by == x:
        raise InputError(f"x and by are both {x}. Name two axes, or leave out by.")
    table = marginal(axes, values, kept, weights)
    if not weights:
        for place, name in enumerate(kept):
            factors, unit = per_width(name, axes[name])
            table, what = table * factors.reshape((-1,) + (1,) * (len(kept) - 1 - place)), what + unit
    note = "; ".join(filter(None, [reduction(axes, kept, bool(weights), among), marks.not_drawn(table)]))
    if by is None or axes[by].size <= len(marks.COLOURS):
        columns = {"": table} if by is None else {axes[by].name_of(row): each for row, each in enumerate(table)}
        along(ax, axes[x], columns, by or "")
        marks.label(ax, x, what, note)
    else:
        marks.surface(ax, marks.edges(axes[x]), marks.edges(axes[by]), table, what)
        marks.scale(ax, "x", axes[x])
        marks.scale(ax, "y", axes[by])
        marks.label(ax, x, by, note)
