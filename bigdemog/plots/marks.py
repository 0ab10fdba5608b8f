"""The colours, and the few kinds of mark that all figures are made of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.ticker import MaxNLocator

from bigdemog.arrays import Array
from bigdemog.model.axes import Ages, Axis, Labelled
from bigdemog.model.mesh import Mesh

#: Okabe and Ito's colours, which readers with each common kind of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "#777777"
SIZE = (6.0, 4.0)
#: The most states that can be named on a figure, and the most whose life cycle is easy to read.
MOST_NAMES, CLEAR_GRAPH = 30, 12
_LONGEST_NAME = 40


def text(given: Any) -> str:
    """A user's words as matplotlib must get them to show them as they are, and not as a formula."""
    return "".join(each if each.isprintable() else " " for each in str(given)).replace("$", r"\$")


def name(given: Any) -> str:
    """The same for a label that must leave room for the figure."""
    whole = str(given)
    return text(whole if len(whole) <= _LONGEST_NAME else whole[: _LONGEST_NAME - 1] + "…")


def label(ax: Axes, x: str, y: str, note: str = "") -> None:
    ax.set(xlabel=text(x), ylabel=text(y))
    if note:
        ax.set_title(text(note), loc="right", fontsize="small", color=GREY)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, entries: Mapping[str, Any], title: str = "") -> None:
    ax.legend(list(entries.values()), [name(each) for each in entries], title=text(title) or None, frameon=False)


def is_numeric(axis: Axis) -> bool:
    return isinstance(axis, Mesh | Ages)


def edges(axis: Axis) -> Array:
    """Where the states begin and end on a figure's axis."""
    return axis.edges if isinstance(axis, Mesh) else np.arange(axis.size + 1) - 0.5


def scale(ax: Axes, side: str, axis: Axis) -> None:
    """Mark the side "x" or "y" with the values or the names of an axis."""
    ruler = getattr(ax, f"{side}axis")
    if isinstance(axis, Mesh):
        if axis.spacing == "log":
            ax.set(**{f"{side}scale": "log"})
    elif isinstance(axis, Ages):
        ruler.set_major_locator(MaxNLocator(integer=True))
    else:
        shown = np.unique(np.linspace(0, axis.size - 1, axis.size if axis.size <= MOST_NAMES else 7).round()).astype(
            int
        )
        rounded = (
            isinstance(axis, Labelled)
            and axis.labels.dtype.kind == "f"
            and len({f"{each:.3g}" for each in axis.labels}) == axis.size
        )
        names = [f"{axis.labels[each]:.3g}" if rounded else name(axis.name_of(each)) for each in shown]
        slanted = side == "x" and max(map(len, names)) * len(names) > 50
        ruler.set_ticks(shown, names, **({"rotation": 40, "ha": "right"} if slanted else {}))


def finite(values: Any) -> Array:
    """What is infinite or undefined leaves a gap."""
    return np.where(np.isfinite(values), values, np.nan)


def not_drawn(values: Array) -> str:
    """A note on the gaps."""
    counts = {"infinite": np.isinf(values).sum(), "undefined": np.isnan(values).sum()}
    return ", ".join(f"{count:,} of {values.size:,} {kind}" for kind, count in counts.items() if count)


def bars(ax: Axes, rows: Sequence[tuple[str, float]], what: str, errors: Any = None, note: str = "") -> None:
    """Named numbers from the top down, each with its value."""
    values = np.array([value for _, value in rows], float)
    colours = np.where(values < 0, RED, BLUE).tolist()
    drawn = ax.barh(range(len(rows)), np.nan_to_num(finite(values)), color=colours, xerr=errors)
    ax.bar_label(drawn, ["undefined" if np.isnan(each) else f"{each + 0:.3g}" for each in values], padding=3)
    ax.set_yticks(range(len(rows)), [name(each) for each, _ in rows])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.use_sticky_edges = bool(not (values < 0).any())
    ax.margins(x=0.25)
    ax.axvline(0, color=GREY, linewidth=0.8)
    label(ax, what, "", note)


def curves(ax: Axes, x: Any, columns: Mapping[str, Any], title: str = "", dots: bool = False) -> None:
    drawn = {
        key: ax.plot(x, finite(y), color=colour, marker="o" if dots else None, markersize=4, label=name(key))[0]
        for (key, y), colour in zip(columns.items(), COLOURS, strict=False)
    }
    if len(columns) > 1:
        legend(ax, drawn, title)


def surface(ax: Axes, x: Array, y: Array, values: Array, what: str, most: float = 0) -> None:
    """Values with a row for each y, and colours up to `most` if given. One sign is shown on a square-root scale."""
    values = finite(values)
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    top, signed = most or max(-low, high) or 1, low < -1e-9 * high
    style: Any = (
        {"cmap": "RdBu", "norm": CenteredNorm(0, top)}
        if signed
        else {"cmap": "viridis", "norm": PowerNorm(0.5, 0, top)}
    )
    ends = "neither" if top >= max(-low, high) else "both" if signed else "max"
    ax.figure.colorbar(ax.pcolormesh(x, y, values, rasterized=True, **style), ax=ax, label=text(what), extend=ends)
