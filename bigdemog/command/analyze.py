"""`bigdemog analyze`: every analysis that applies to a model, as text, JSON or a report."""

from __future__ import annotations

import argparse
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from bigdemog.analyses.comparisons.meshing import Refinement, refine
from bigdemog.analyses.machinery.record import Request, record_of
from bigdemog.command.models import label_from, model_from, reported_warnings
from bigdemog.command.output import show
from bigdemog.errors import InputError, quietly, unknown
from bigdemog.files.tables import read_table
from bigdemog.model.model import Model, dynamic_core
from bigdemog.progress import waiting
from bigdemog.summary import intervals, ranking, reporting
from bigdemog.summary.section import Section
from bigdemog.summary.summary import Summary, sections
from bigdemog.trajectories.settled import has_two_sexes


@waiting("Refining the mesh")
def _refined(model: Model, request: Request, result: str, tolerance: float) -> Refinement:
    analysis, *path = result.split(".")

    def outcome(finer: Model) -> Any:
        found = sections(finer, request._replace(only=[analysis]))[analysis].fields()
        for name in path:
            if not isinstance(found, dict) or name not in found:
                raise unknown("field", name, found if isinstance(found, dict) else ())
            found = found[name]
        if not isinstance(found, float):
            raise InputError(f"--refine {result} is not one number. Name one, such as growth.rate.")
        return found

    return refine(model, outcome, tolerance)


def _draws_in(path: Path) -> Any:
    """A table, or a netCDF file with or without ArviZ's group for the posterior."""
    if path.suffix.lower() != ".nc":
        return read_table(path)
    from xarray import load_dataset

    for group in ({"group": "posterior"}, {}):
        with suppress(OSError, ValueError, TypeError, ImportError):
            return load_dataset(path, **group)
    raise InputError(f"{path} cannot be read as netCDF. Install h5netcdf for ArviZ's files, or save the draws as CSV.")


def run(options: argparse.Namespace) -> int:
    page = None if options.report is None else reporting.checked_path(options.report)
    with reported_warnings() as warned:
        # The warnings about a mesh that is yet to be refined do not hold.
        model = (quietly()(model_from) if options.refine else model_from)(options)[0]
        pairs = (text.partition("=") for text in options.start)
        start = {name: label_from(model, name, label) for name, _, label in pairs} or None
        request, first = Request(start, options.by, options.n0, options.only, options.sensitivity), {}
        if options.refine:
            if (
                options.refine == "growth.rate"
                and dynamic_core(model, split=False).dynamics.totals
                and not has_two_sexes(model)
            ):
                options.refine = "equilibrium.total"
            found = _refined(model, request, options.refine, options.tolerance)
            model, fields = found.model, {"value": found.value, "error": found.error, "cells": found.cells}
            first["refinement"] = Section(
                f"Mesh refined for {options.refine}", lambda: {}, lambda _: fields, record_of(found)
            )
        draws = _draws_in(Path(options.draws)) if options.draws else None
        summary = Summary(model, request, first)
        spreads = [] if draws is None else intervals.spreads(summary, draws, options.workers)
        if page:
            reporting.write(summary, warned, page, Path(options.model).name, spreads)
            print(f"wrote {page}", file=sys.stderr)
    status = show(
        model,
        summary.sections,
        summary.results | ({"intervals": intervals.as_fields(spreads)} if spreads else {}),
        summary.errors,
        warned,
        options.json,
    )
    for line in () if options.json else ranking.lines(summary.results.get("sensitivity", {})):
        print(line)
    if spreads and not options.json:
        width = max(len(each.name) for each in spreads)
        print(f"\nIntervals from {len(spreads[0].values):,} draws")
        for name, *cells in (intervals.HEADER, *intervals.rows(spreads)):
            print(f"  {name:<{width}}", *(f"{cell:>12}" for cell in cells))
    return status
