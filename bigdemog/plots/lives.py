"""Figures of a cohort: survivorship, lifetime distributions, and luck."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bigdemog.analyses.life_course.components import VarianceComponents, grouping_axes
from bigdemog.analyses.life_course.life_table import LifeTable
from bigdemog.analyses.life_course.longevity import Longevity
from bigdemog.analyses.life_course.moments import outcome_name
from bigdemog.analyses.life_course.reproduction import LifetimeReproduction
from bigdemog.display import label_of
from bigdemog.plots import marks

# Each further value costs a solve, or a product.
_MOST_OFFSPRING, _MOST_STEPS = 100, 1000
_FAINTEST = 1e-6


def distribution(result: Longevity | LifetimeReproduction, ax: Axes, up_to: int | None = None) -> None:
    steps = isinstance(result, Longevity)
    if up_to is None:
        reach = np.nan_to_num(result.mean + 5 * np.sqrt(result.variance) + 2, nan=np.inf)
        up_to = int(min(reach, _MOST_STEPS if steps else _MOST_OFFSPRING))
    found = result.distribution(up_to)
    values, chances = found[found.dims[0]].values, found.values
    ax.stairs(chances, np.append(values, values[-1] + 1) - 0.5, fill=True, color=marks.BLUE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    # Where nearly all share one value, such as no offspring, the rest would not be seen.
    if len(chances) > 1 and 0 < np.sort(chances)[-2] < chances.max() / 20:
        ax.set_yscale("log")
        ax.set_ylim(max(chances[chances > 0].min(), np.sort(chances)[-2] * _FAINTEST) / 2, 1.5)
    rest = 1 - chances.sum()
    note = f"a share of {rest:.2g} lies above {values[-1]}" if rest > 1e-9 else ""
    marks.label(ax, "longevity in steps" if steps else "offspring in a lifetime", "probability", note)


def by_age(column: str, table: LifeTable, ax: Axes) -> None:
    shown = table.survivorship.values >= _FAINTEST
    values = getattr(table, column).values[shown]
    marks.curves(ax, np.arange(len(values)), {column: values}, dots=len(values) <= marks.MOST_NAMES)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if column == "survivorship":
        ax.set_yscale("log")
    marks.label(ax, "age", label_of(column), "" if shown.all() else "until one in a million is left")


def luck(result: VarianceComponents, ax: Axes) -> None:
    rows = [(f"luck: {kind}", value) for kind, value in result.luck.to_series().items()]
    what = f"variance of {outcome_name(result)}"
    marks.bars(
        ax, [*rows, ("between groups", result.between)], what, note=f"groups by {', '.join(grouping_axes(result))}"
    )


def luck_by_age(result: VarianceComponents, ax: Axes) -> None:
    table = result.luck_by_age()
    running = table.values.sum(axis=1).cumsum()
    shown = table.values[: max(2, np.searchsorted(running, 0.999 * running[-1]) + 1)]
    columns = {kind: each for kind, each in zip(table.kind.values, shown.T, strict=True) if each.any()}
    marks.curves(ax, np.arange(len(shown)), columns, "luck in", dots=len(shown) <= marks.MOST_NAMES)
    marks.label(ax, "age", f"variance of {outcome_name(result)}", ", ".join(columns) if len(columns) < 2 else "")
