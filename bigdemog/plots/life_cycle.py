"""The life-cycle graph of a small model, or of one axis of any model."""

from __future__ import annotations

from textwrap import wrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.model import Model, core_of
from bigdemog.model.states.readings import main_axis
from bigdemog.plots import marks, states
from bigdemog.plots.marginals import flows

_MOST_NUMBERS, _MOST_COMBINED = 45, 8


def _graph(model: Model, x: str | None) -> tuple[list[str], dict[str, Array], str]:
    """The names of the nodes, a matrix for each kind of arrow, and a note on the axes left out."""
    core = core_of(model, split=False)
    kernels = {"A": model.A} if core.is_unsplit else {"survival": model.U, "reproduction": model.F}
    if x is None and model.size <= _MOST_COMBINED:
        places = np.ndindex(model.shape)
        names = ["\n".join(axis.name_of(i) for axis, i in zip(model.axes.values(), at, strict=True)) for at in places]
        return (
            names,
            {kind: each.toarray() for kind, each in kernels.items()},
            ", ".join(model.axes) * (len(model.axes) > 1),
        )
    x = main_axis(model.axes, x)
    if (size := model.axes[x].size) > marks.MOST_NAMES:
        raise InputError(
            f"{x} has {size:,} states, and a life cycle can show {marks.MOST_NAMES}. "
            'Name a shorter axis as x, or plot the "kernel".'
        )
    reduced = {kind: flows(each, x, np.arange(size + 1), states.stable_weights(core)) for kind, each in kernels.items()}
    return [model.axes[x].name_of(i) for i in range(size)], reduced, states.reduction(model.axes, [x], True)


def _wrapped(name: str) -> str:
    lines = (line for part in name.split("\n") for line in wrap(part, 16, max_lines=4, placeholder="…"))
    return "\n".join(map(marks.text, lines))


def _turned(vector: Array, angle: float) -> Array:
    return np.asarray(np.cos(angle) * vector + np.sin(angle) * np.array([-vector[1], vector[0]]))


def _curve(start: Array, end: Array, radius: float, kind: int) -> Array:
    """The four control points of an arrow from the rim of one node to that of another, or of the same."""
    if (start == end).all():
        sides = [_turned(start * radius, angle + (1.4 * kind - 0.7)) for angle in (0.45, -0.45)]
        return np.array([start + sides[0], start + 3.4 * sides[0], start + 3.4 * sides[1], start + sides[1]])
    # Arrows bend to their left, so that those there and back do not meet.
    bend = _turned(end - start, np.pi / 2) * (0.13 + 0.16 * kind)
    first, second = (2 * start + end) / 3 + bend, (start + 2 * end) / 3 + bend
    rims = [
        node + radius * (near - node) / np.linalg.norm(near - node) for node, near in ((start, first), (end, second))
    ]
    return np.array([rims[0], first, second, rims[1]])


def draw(model: Model, ax: Axes, x: str | None = None) -> None:
    names, matrices, note = _graph(model, x)
    angles = np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    nodes, radius = np.column_stack([np.cos(angles), np.sin(angles)]), min(0.2, 1.2 / len(names))
    numbered, keys, drawn = sum(map(np.count_nonzero, matrices.values())) <= _MOST_NUMBERS, {}, []
    for kind, (key, matrix) in enumerate(matrices.items()):
        colour = marks.COLOURS[kind]
        style: dict[str, Any] = {"color": colour, "linestyle": "--" if kind else "-"}
        keys[key] = Line2D([], [], **style)
        for to, origin in np.argwhere(matrix):
            points, value = _curve(nodes[origin], nodes[to], radius, kind), matrix[to, origin]
            path, width = Path(points, [Path.MOVETO, *[Path.CURVE4] * 3]), 0.3 + 1.7 * np.sqrt(min(value, 1))
            ax.add_patch(FancyArrowPatch(path=path, arrowstyle="->", mutation_scale=11, linewidth=width, **style))
            drawn.append(np.array([[1, 3, 3, 1]]) / 8 @ points)
            if numbered:
                backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.85}
                left, up = drawn[-1][0]
                ax.text(left, up, f"{value:.3g}", color=colour, size="x-small", ha="center", va="center", bbox=backing)
    for node, name in zip(nodes, names, strict=True):
        ax.add_patch(Circle((node[0], node[1]), radius, facecolor="#E8EEF3", edgecolor="none"))
        size = "small" if len(names) <= marks.CLEAR_GRAPH else "xx-small"
        ax.text(node[0], node[1], _wrapped(name), ha="center", va="center", size=size, weight="bold")
    ax.plot(*np.concatenate([nodes * (1 + radius), *drawn]).T, linestyle="")
    ax.set_aspect("equal", adjustable="datalim")
    marks.label(ax, "", "", note)
    ax.set_axis_off()
    ax.legend(
        keys.values(), keys, frameon=False, fontsize="small", loc="upper center", ncols=2, bbox_to_anchor=(0.5, 0)
    )
