"""`bigdemog check`: a model's structure, and every diagnostic."""

from __future__ import annotations

import argparse
from contextlib import suppress
from typing import Any

from bigdemog.analyses.comparisons.meshing import eviction
from bigdemog.analyses.growth.asymptotic import growth
from bigdemog.analyses.growth.structure import spectrum, structure
from bigdemog.command.models import model_from, reported_warnings
from bigdemog.command.output import show
from bigdemog.errors import BigdemogError, warn
from bigdemog.model.model import Model, core_of, dynamic_core
from bigdemog.model.parts import meshes
from bigdemog.summary.section import Section, evaluated
from bigdemog.trajectories.settled import at_stable_structure, has_two_sexes


def _linear(model: Model) -> Model:
    if not (reasons := dynamic_core(model, split=False).dynamics.reasons):
        return model
    with suppress(BigdemogError):
        if has_two_sexes(model):
            return at_stable_structure(model)
    warn(
        f"{' and '.join(reasons)}. These figures leave that out: they are for a rare population in the mean first year."
    )
    return model.frozen()


def _rates(model: Model) -> dict[str, Any]:
    core = dynamic_core(model) if dynamic_core(model).dynamics.reasons else core_of(model)
    s, b = core.U.column_sums, core.F.column_sums
    return {
        "survival": (float(s.min()), float(s.max())),
        "fecundity": (float(b.min()), float(b.max())),
        "solver": model.solver,
    }


def run(options: argparse.Namespace) -> int:
    """The exit status is 1 if something could not be computed. Warnings alone leave it 0."""
    with reported_warnings() as warned:
        whole = model_from(options)[0]
        dynamics = dynamic_core(whole, split=False).dynamics
        model = whole if dynamics.reasons and not dynamics.can_freeze else _linear(whole)
        sections = {
            "structure": Section("Structure", lambda: structure(model)),
            "rates": Section("Rates", lambda: {}, lambda _: _rates(model)),
            "growth": Section("Growth", lambda: growth(model), lambda result: {"method": result.method}),
            "spectrum": Section("Convergence", lambda: spectrum(model, 2)),
        }
        if dynamic_core(model, split=False).is_unsplit:
            del sections["rates"]
        if meshes(model.axes):
            sections["eviction"] = Section("Mass beyond the meshes, per individual", lambda: eviction(model))
        if not dynamics.can_freeze:
            warn("births follow survival within a step, so the model has no matrix, and only its rates are checked.")
            sections = {"rates": sections["rates"]}
        results, errors = evaluated(sections)
    status = show(whole, sections, results, errors, warned, options.json)
    if not options.json:
        print(f"\n{len(warned)} warning{'s' * (len(warned) != 1)}", *(f"  {each}" for each in warned), sep="\n")
    return status
