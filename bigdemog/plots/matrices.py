"""Kernels, and other maps between states, as surfaces."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from bigdemog.arrays import Array
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.model.axes import Axis
from bigdemog.model.built.projection import StateOperator
from bigdemog.model.mesh import Mesh
from bigdemog.model.parts import Parts, meshes
from bigdemog.model.states.readings import main_axis
from bigdemog.plots import marks, states
from bigdemog.plots.marginals import Weights, bin_starts, flows, responses

# Each bin costs one product, so a large model gets fewer.
_BINS, _BINS_IF_LARGE, _LARGE = 200, 80, 50_000
_MOST_NUMBERED = 9


def _layout(axis: Axis, most: int) -> tuple[Array, Array]:
    """The state that each bin starts at, and its place. Beside a mesh, a discrete state is widened, to be seen."""
    if not isinstance(axis, Parts):
        starts = bin_starts(axis.size, most)
        return starts, marks.edges(axis)[starts]
    firsts, widths = [], []
    for name, part in axis.parts.items():
        starts = bin_starts(part.size, most)
        firsts.append(axis.span(name).start + starts[:-1])
        widths.append(np.diff(starts) * (1 / part.size if isinstance(part, Mesh) else min(0.1, 1 / part.size)))
    return np.concatenate([*firsts, [axis.size]]), np.cumsum(np.concatenate([[0], *widths]))


def _mark_parts(ax: Axes, axis: Parts, starts: Array, edges: Array) -> None:
    ticks = {}
    for name, part in axis.parts.items():
        span = axis.span(name)
        for share in (0.15, 0.5, 0.85) if part.size > 3 else (np.arange(part.size) + 0.5) / part.size:
            state = span.start + int(share * part.size)
            words = f"{name} {part.values[state - span.start]:.3g}" if isinstance(part, Mesh) else axis.name_of(state)
            ticks[np.interp(state + 0.5, starts, edges)] = marks.name(words)
        for line in (ax.axhline, ax.axvline):
            line(float(np.interp(span.start, starts, edges)), color="white", linewidth=1)
    ax.set_xticks(list(ticks), ticks.values(), rotation=40, ha="right")
    ax.set_yticks(list(ticks), ticks.values())


def _brightest(axis: Axis, starts: Array, table: Array) -> float:
    """The most within the meshes. Discrete states, and end cells that take what is clamped, would outshine the rest."""
    inner = np.zeros(axis.size, bool)
    for _, part, mesh in meshes({"": axis}).values():
        first, ends = axis.span(part).start if isinstance(axis, Parts) else 0, int(mesh.eviction == "clamp")
        inner[first + ends : first + mesh.size - ends] = True
    kept = np.logical_and.reduceat(inner, starts[:-1])
    return float(np.abs(table[np.ix_(kept, kept)]).max(initial=0))


def _write_entries(ax: Axes, table: Array) -> None:
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
    for row, column in np.argwhere(table):
        ax.text(column, row, f"{table[row, column]:.3g}", size="x-small", ha="center", va="center", bbox=backing)


def surface(ax: Axes, operator: StateOperator, weights: Weights | None, x: str | None) -> None:
    """Origins run along the bottom. Over a mesh, a kernel is a density of destinations, and an elasticity of both."""
    axes, what = operator.space.axes, operator.name
    x = main_axis(axes, x)
    axis, meshed = axes[x], bool(meshes({x: axes[x]}))
    starts, edges = _layout(axis, _BINS_IF_LARGE if operator.shape[0] > _LARGE else _BINS)
    factors, unit = states.per_width(x, axis)
    counts, widths = np.diff(starts), np.add.reduceat(1 / factors, starts[:-1])
    note = states.reduction(axes, [x], bool(weights))
    if not isinstance(operator, EntryDerivatives):
        table = flows(operator, x, starts, weights) / widths[:, None]
        what += unit + " of a mesh" * (meshed and isinstance(axis, Parts))
    elif operator.is_weighted:
        table = flows(operator, x, starts, None) * counts / np.outer(widths, widths)
        what += ", as a density" * meshed
    elif len(axes) == 1:
        table = flows(operator, x, starts, None) / counts[:, None]
    else:
        table, note = responses(operator, x, starts), f"raised at every {', '.join(name for name in axes if name != x)}"
    # In a matrix, an entry that is zero is left blank, to tell it from one that is small.
    named = not meshed and not marks.is_numeric(axis) and axis.size <= marks.MOST_NAMES
    shown = np.where(table == 0, np.nan, table) if named else table
    marks.surface(ax, edges, edges, shown, what, _brightest(axis, starts, table))
    if isinstance(axis, Parts):
        _mark_parts(ax, axis, starts, edges)
    else:
        marks.scale(ax, "x", axis)
        marks.scale(ax, "y", axis)
        if named and axis.size <= _MOST_NUMBERED:
            _write_entries(ax, table)
    if named:
        ax.invert_yaxis()
    marks.label(ax, f"{x} now", f"{x} next", note)
