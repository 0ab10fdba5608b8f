"""`bigdemog analyze`: every analysis that applies to a model, as text or JSON."""

from __future__ import annotations

import argparse
from typing import Any

from bigdemog.analyses.meshing import Refinement, refine
from bigdemog.command import ranking
from bigdemog.command.models import model_from, reported_warnings
from bigdemog.command.output import Section, evaluated, show
from bigdemog.command.sections import sections
from bigdemog.errors import InputError, quietly, unknown
from bigdemog.model.model import Model, core_of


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


def run(options: argparse.Namespace) -> int:
    with reported_warnings() as warned:
        chosen = {}
        if options.refine:
            with quietly():
                model = model_from(options)[0]
            found = _refined(model, options)
            model, fields = found.model, {"value": found.value, "error": found.error, "cells": found.cells}
            chosen["refinement"] = Section(f"Mesh refined for {options.refine}", lambda: {}, lambda _: fields)
        else:
            model = model_from(options)[0]
        core_of(model, split=False)
        chosen |= sections(model, options)
        results, errors = evaluated(chosen)
        ranked = {name: ranking.rankings(model, name, chosen[name].result) for name in results if options.sensitivity}
    if ranked:
        results["sensitivity"] = {name: each for name, each in ranked.items() if each}
    status = show(model, chosen, results, errors, warned, options.json)
    for line in () if options.json else ranking.lines(ranked):
        print(line)
    return status
