"""`bigdemog analyze`: every analysis that applies to a model, as text, JSON or a report."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from bigdemog.analyses.meshing import Refinement, refine
from bigdemog.command import ranking
from bigdemog.command.models import model_from, reported_warnings
from bigdemog.command.output import Section, evaluated, show
from bigdemog.command.sections import sections
from bigdemog.errors import InputError, quietly, unknown
from bigdemog.model.model import Model, core_of
from bigdemog.progress import waiting


def _refined(model: Model, options: argparse.Namespace) -> Refinement:
    analysis, *path = options.refine.split(".")

    def outcome(finer: Model) -> Any:
        found = sections(finer, argparse.Namespace(**vars(options) | {"only": analysis}))[analysis].fields()
        for name in path:
            if not isinstance(found, dict) or name not in found:
                raise unknown("field", name, found if isinstance(found, dict) else ())
            found = found[name]
        if not isinstance(found, float):
            raise InputError(f"--refine {options.refine} is not one number. Name one, such as growth.rate.")
        return found

    return refine(model, outcome, options.tolerance)


def _check_report(path: Path) -> None:
    """Before the work starts, and so that no model or data is written over."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {path}: the report is a web page. Give a name that ends in .html.")
    if not path.parent.is_dir():
        raise InputError(f"--report {path}: there is no folder {path.parent}. Make it first.")


def run(options: argparse.Namespace) -> int:
    if options.report is not None:
        _check_report(Path(options.report))
    with reported_warnings() as warned:
        chosen = {}
        if options.refine:
            with quietly():
                model = model_from(options)[0]
            with waiting("Refining the mesh"):
                found = _refined(model, options)
            model, fields = found.model, {"value": found.value, "error": found.error, "cells": found.cells}
            chosen["refinement"] = Section(f"Mesh refined for {options.refine}", lambda: {}, lambda _: fields)
        else:
            model = model_from(options)[0]
        core_of(model, split=False)
        chosen |= sections(model, options)
        results, errors = evaluated(chosen)
        with waiting("Sensitivities"):
            ranked = {
                name: ranking.rankings(model, name, chosen[name].result) for name in results if options.sensitivity
            }
        if ranked:
            results["sensitivity"] = {name: each for name, each in ranked.items() if each}
        if options.report:
            with waiting("The report"):
                from bigdemog.command.report import page

                page.write(options, model, chosen, results, errors, warned)
            print(f"wrote {options.report}", file=sys.stderr)
    status = show(model, chosen, results, errors, warned, options.json)
    for line in () if options.json else ranking.lines(ranked):
        print(line)
    return status
