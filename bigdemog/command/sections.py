"""The analyses that `bigdemog analyze` runs on a model."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from bigdemog.analyses.components import axis_names, variance_components
from bigdemog.analyses.demographic import demographic_variance
from bigdemog.analyses.diffusion import Diffusion, diffusion
from bigdemog.analyses.environmental import environmental_variance
from bigdemog.analyses.growth import growth
from bigdemog.analyses.life_table import life_table
from bigdemog.analyses.longevity import longevity
from bigdemog.analyses.passage import maturity
from bigdemog.analyses.renewal import renewal
from bigdemog.analyses.reproduction import lifetime_reproduction
from bigdemog.analyses.rewards import OUTCOMES
from bigdemog.analyses.start import Start
from bigdemog.analyses.stochastic_growth import stochastic_growth
from bigdemog.analyses.structure import spectrum
from bigdemog.analyses.transients import transients
from bigdemog.command.models import label_from
from bigdemog.command.output import Section
from bigdemog.errors import unknown, warn
from bigdemog.model.axes import Labelled
from bigdemog.model.model import Model, core_of

_QUICK = 700


def _risk(options: argparse.Namespace) -> Callable[[Diffusion], dict[str, Any]]:
    def fields(result: Diffusion) -> dict[str, Any]:
        if options.n0 is None:
            return {}
        return {
            "extinction_probability": result.extinction_probability(options.n0),
            "median_extinction_time": result.extinction_quantile(options.n0),
        }

    return fields


def _start(model: Model, texts: list[str]) -> dict[str, Any] | None:
    start = {name: label_from(model, name, label) for name, _, label in (text.partition("=") for text in texts)}
    Start(core_of(model, split=False).space, start)
    return start or None


def _groups(model: Model, given: list[str]) -> tuple[str, ...]:
    """The axes to split variance by: by default the environments, and the classes beside a first axis."""
    space = core_of(model, split=False).space
    if given:
        return axis_names(space, given, "--by")
    later = [name for name, axis in list(model.axes.items())[1:] if isinstance(axis, Labelled) and name != "stage"]
    return tuple(name for name in model.axes if name in later or name in space.environments)


def sections(model: Model, options: argparse.Namespace) -> dict[str, Section]:
    start, by = _start(model, options.start), _groups(model, options.by)
    cohort = ", ".join(options.start) or "newborns"
    every = {
        "growth": Section("Growth", lambda: growth(model)),
        "renewal": Section("Renewal", lambda: renewal(model, start=start)),
        "longevity": Section(f"Longevity in steps ({cohort})", lambda: longevity(model, start)),
        "lifetime_reproduction": Section(
            f"Lifetime reproduction ({cohort})", lambda: lifetime_reproduction(model, start)
        ),
        "maturity": Section(f"Maturity ({cohort})", lambda: maturity(model, start)),
        "life_table": Section(f"Life table ({cohort})", lambda: life_table(model, start)),
        "variance_components": Section(
            f"Variance within and between groups, by {', '.join(by or model.axes)}",
            lambda: {outcome: variance_components(model, outcome, by or None, start) for outcome in OUTCOMES},
        ),
        "spectrum": Section("Convergence", lambda: spectrum(model, 2)),
        "transients": Section("Transients", lambda: transients(model, start)),
        "demographic_variance": Section("Demographic variance", lambda: demographic_variance(model)),
        "environmental_variance": Section("Environmental variance", lambda: environmental_variance(model)),
        "stochastic_growth": Section("Stochastic growth", lambda: stochastic_growth(model)),
        "diffusion": Section("Diffusion, on the log scale", lambda: diffusion(model), _risk(options)),
    }
    if not options.only:
        core = core_of(model, split=False)
        if core.is_whole:
            warn("with A alone, only growth and convergence are given. For the rest, give U and --F, or --fertility.")
            return {name: every[name] for name in ("growth", "spectrum", *(["transients"] if start else []))}
        varies = bool(core.space.environments or core.fluctuating)
        breeds = bool(core.F.column_sums.any())
        applies = {"variance_components": bool(by), "maturity": breeds, "transients": bool(start)}
        # On a large model these take far longer than the rest, so they wait to be asked for.
        applies["spectrum"] = model.size <= _QUICK
        applies |= dict.fromkeys(("demographic_variance", "diffusion"), breeds)
        applies |= dict.fromkeys(("environmental_variance", "stochastic_growth"), breeds and varies)
        return {name: section for name, section in every.items() if applies.get(name, True)}
    names = [name.strip() for name in options.only.split(",")]
    for name in names:
        if name not in every:
            raise unknown("analysis", name, every)
    return {name: every[name] for name in names}
