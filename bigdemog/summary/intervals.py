"""Intervals for a summary's main results, from draws of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigdemog.analyses.comparisons.ensembles import FAILURE, ensemble
from bigdemog.analyses.machinery.record import Request
from bigdemog.analyses.machinery.result import Result
from bigdemog.arrays import Array
from bigdemog.display import label_of
from bigdemog.errors import InputError
from bigdemog.model.model import Model
from bigdemog.summary.summary import Summary, sections

HEADER = ("", "median", "2.5%", "97.5%")
_TOO_SLOW = ("simulated",)


def _outcomes(request: Request, wanted: Mapping[str, Sequence[str]], model: Model) -> dict[str, float]:
    found = sections(model, request._replace(only=list(wanted)))
    return {
        f"{name}.{field}": getattr(found[name].result, field) for name, fields in wanted.items() for field in fields
    }


class Spread(NamedTuple):
    """The draws of one result, and its value in the model itself."""

    name: str
    values: Array
    estimate: float

    def plot(self, what: str, ax: Any) -> None:
        finite = self.values[np.isfinite(self.values)]
        ax.hist(finite, 30 if len(finite) and np.ptp(finite) > 1e-9 * np.abs(finite).max() else 1, color="#56B4E9")
        ax.axvspan(*self.row[1:], color="#0072B2", alpha=0.15, linewidth=0)
        ax.axvline(self.estimate, color="#D55E00")
        ax.set(xlabel=label_of(self.name.replace(".", " ")), ylabel="draws")

    @property
    def row(self) -> list[float]:
        known = self.values[~np.isnan(self.values)]
        method: Any = "linear" if np.isfinite(known).all() else "inverted_cdf"
        return np.quantile(known, [0.5, 0.025, 0.975], method=method).tolist() if len(known) else [np.nan] * 3


def spreads(summary: Summary, draws: Any, workers: Any = None) -> list[Spread]:
    wanted = {
        name: each.analysis.ranked
        for name, each in summary.sections.items()
        if each.analysis
        and each.analysis.ranked
        and name in summary.results
        and name not in _TOO_SLOW
        and isinstance(each.result, Result)
    }
    found = ensemble(summary.model, partial(_outcomes, summary.request, wanted), draws, workers=workers)
    each = [
        Spread(key, found[key].values, getattr(summary.sections[name].result, field))
        for name, fields in wanted.items()
        for field in fields
        if (key := f"{name}.{field}") in found
    ]
    if not each:
        raise InputError(f"no draw gave a result. {found[FAILURE].values[0]}")
    return each


def as_fields(found: Sequence[Spread]) -> dict[str, Any]:
    return {each.name: dict(zip(("median", "lower", "upper"), each.row, strict=True)) for each in found}


def rows(found: Sequence[Spread]) -> list[tuple[str, ...]]:
    return [(each.name, *(f"{x:.5g}" for x in each.row)) for each in found]
