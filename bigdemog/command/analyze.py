"""`bigdemog analyze`: every analysis that applies to a model, as text, JSON or a report."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from bigdemog.analyses.comparisons.meshing import Refinement, refine
from bigdemog.analyses.machinery.record import Request, record_of
from bigdemog.command.models import label_from, model_from, reported_warnings
from bigdemog.command.output import show
from bigdemog.errors import InputError, quietly, unknown
from bigdemog.model.model import Model
from bigdemog.progress import waiting
from bigdemog.summary import ranking, reporting
from bigdemog.summary.section import Section
from bigdemog.summary.summary import Summary, sections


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


def run(options: argparse.Namespace) -> int:
    page = None if options.report is None else reporting.checked_path(options.report)
    with reported_warnings() as warned:
        # The warnings about a mesh that is yet to be refined do not hold.
        model = (quietly()(model_from) if options.refine else model_from)(options)[0]
        pairs = (text.partition("=") for text in options.start)
        start = {name: label_from(model, name, label) for name, _, label in pairs} or None
        request, first = Request(start, options.by, options.n0, options.only, options.sensitivity), {}
        if options.refine:
            found = _refined(model, request, options.refine, options.tolerance)
            model, fields = found.model, {"value": found.value, "error": found.error, "cells": found.cells}
            first["refinement"] = Section(
                f"Mesh refined for {options.refine}", lambda: {}, lambda _: fields, record_of(found)
            )
        summary = Summary(model, request, first)
        if page:
            reporting.write(summary, warned, page, Path(options.model).name)
            print(f"wrote {page}", file=sys.stderr)
    status = show(model, summary.sections, summary.results, summary.errors, warned, options.json)
    for line in () if options.json else ranking.lines(summary.results.get("sensitivity", {})):
        print(line)
    return status
