"""The parameters, ranked by their effect on each main outcome."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdemog.analyses.machinery.record import Analysis
from bigdemog.analyses.machinery.result import Result, calculus_of, sensitivity_of
from bigdemog.analyses.machinery.sensitivity import hazards
from bigdemog.derivatives.quantities import elements
from bigdemog.errors import BigdemogError, warn
from bigdemog.model.model import Model

HEADER = ("", "elasticity", "sensitivity")
_SHOWN = 10


def _rows(model: Model, result: Result, field: str) -> list[dict[str, Any]]:
    """By parameter or, for a model that has none, by the mortality and fecundity of its most telling states."""
    found, rows = sensitivity_of(result, field), []
    for each in elements(model.parameters, model.parameters):
        derivative, value = (np.asarray(table[each.name])[each.index] for table in (found.parameters, model.parameters))
        rows.append((str(each), derivative, value))
    if not rows:
        core = calculus_of(result).core
        core.require_split()
        inputs = {"mortality": hazards(core.U.column_sums), "fecundity": core.F.column_sums}
        for name, values in inputs.items():
            derivatives = core.space.from_user(getattr(found, name).values).ravel()
            largest = np.argsort(-np.abs(derivatives * values), kind="stable")[:_SHOWN]
            rows += [(f"{name} at {core.space.state(state)}", derivatives[state], values[state]) for state in largest]
    rows.sort(key=lambda row: 1 if math.isnan(row[1]) else -abs(row[1] * row[2]))
    scale = 1 / found.value if found.value else math.nan
    return [
        {"name": name, "sensitivity": float(derivative), "elasticity": float(derivative * x * scale)}
        for name, derivative, x in rows
    ]


def rankings(model: Model, analysis: Analysis, result: Result | dict[str, Result]) -> dict[str, Any]:
    """For each main field of a result, its rows. A field without a derivative is left out, with a warning."""
    if not isinstance(result, Result):
        return {name: rankings(model, analysis, each) for name, each in result.items()}
    found = {}
    for field in analysis.ranked:
        try:
            found[field] = _rows(model, result, field)
        except BigdemogError as error:
            warn(f"{analysis.name}.{field}: {error}")
    return found


def tables(ranked: dict[str, Any], path: str = "") -> Iterator[tuple[str, list[tuple[str, ...]]]]:
    """The leading rows for each field, as text under HEADER."""

    def cell(value: float) -> str:
        return "undefined" if math.isnan(value) else f"{value + 0:.5g}"

    for name, rows in ranked.items():
        if isinstance(rows, dict):
            yield from tables(rows, f"{path}{name}.")
        else:
            yield path + name, [(row["name"], *(cell(row[key]) for key in HEADER[1:])) for row in rows[:_SHOWN]]


def lines(ranked: dict[str, Any]) -> Iterator[str]:
    for path, rows in tables(ranked):
        width = max(len(row[0]) for row in rows)
        yield from ("", f"Sensitivity of {path}")
        yield from (f"  {name:<{width}}  {first:>12}  {second:>12}" for name, first, second in (HEADER, *rows))
