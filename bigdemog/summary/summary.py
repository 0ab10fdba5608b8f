"""The analyses that apply to a model, and their results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from bigdemog.analyses.finite_populations.demographic import demographic_variance
from bigdemog.analyses.finite_populations.diffusion import Diffusion, diffusion
from bigdemog.analyses.finite_populations.environmental import environmental_variance
from bigdemog.analyses.finite_populations.stochastic_growth import stochastic_growth
from bigdemog.analyses.growth.asymptotic import growth
from bigdemog.analyses.growth.renewal import renewal
from bigdemog.analyses.growth.structure import spectrum
from bigdemog.analyses.growth.transients import transients
from bigdemog.analyses.life_course.components import axis_names, variance_components
from bigdemog.analyses.life_course.life_table import life_table
from bigdemog.analyses.life_course.longevity import longevity
from bigdemog.analyses.life_course.passage import maturity
from bigdemog.analyses.life_course.reproduction import lifetime_reproduction
from bigdemog.analyses.life_course.rewards import OUTCOMES
from bigdemog.analyses.machinery.start import Start
from bigdemog.errors import unknown, warn
from bigdemog.model.axes import Labelled
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model, core_of
from bigdemog.progress import waiting
from bigdemog.summary import ranking
from bigdemog.summary.section import Section, evaluated

_QUICK = 700


class Request(NamedTuple):
    start: Any = None
    by: str | Sequence[str] | None = None
    n0: float | None = None
    only: str | Sequence[str] | None = None
    sensitivity: bool = False


def _risk(n0: float | None, result: Diffusion) -> dict[str, Any]:
    if n0 is None:
        return {}
    return {
        "extinction_probability": result.extinction_probability(n0),
        "median_extinction_time": result.extinction_quantile(n0),
    }


def _cohort(start: Any) -> str:
    if isinstance(start, Mapping):
        return ", ".join(f"{name}={each if isinstance(each, str) else brief(each)}" for name, each in start.items())
    return "newborns" if start is None else "the start given"


def _groups(model: Model, given: str | Sequence[str] | None) -> tuple[str, ...]:
    """The axes to split variance by: by default the environments, and the classes beside a first axis."""
    space = core_of(model, split=False).space
    if given:
        return axis_names(space, given, "by")
    later = [name for name, axis in list(model.axes.items())[1:] if isinstance(axis, Labelled) and name != "stage"]
    return tuple(name for name in model.axes if name in later or name in space.environments)


def sections(model: Model, request: Request) -> dict[str, Section]:
    start, by, cohort = request.start, _groups(model, request.by), _cohort(request.start)
    Start(core_of(model, split=False).space, start)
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
        "diffusion": Section("Diffusion, on the log scale", lambda: diffusion(model), partial(_risk, request.n0)),
    }
    if not request.only:
        core = core_of(model, split=False)
        if core.is_whole:
            warn("with A alone, only growth and convergence are given. For the rest, say which entries are fertility.")
            return {name: every[name] for name in ("growth", "spectrum", *([] if start is None else ["transients"]))}
        varies = bool(core.space.environments or core.fluctuating)
        breeds = bool(core.F.column_sums.any())
        applies = {"variance_components": bool(by), "maturity": breeds, "transients": start is not None}
        # On a large model these take far longer than the rest, so they wait to be asked for.
        applies["spectrum"] = model.size <= _QUICK
        applies |= dict.fromkeys(("demographic_variance", "diffusion"), breeds)
        applies |= dict.fromkeys(("environmental_variance", "stochastic_growth"), breeds and varies)
        return {name: section for name, section in every.items() if applies.get(name, True)}
    names = [name.strip() for name in request.only.split(",")] if isinstance(request.only, str) else request.only
    for name in names:
        if name not in every:
            raise unknown("analysis", name, every)
    return {name: every[name] for name in names}


class Summary:
    """The sections asked for, after any that come `first`; the fields of each; and the errors of those that failed."""

    def __init__(self, model: Model, request: Request, first: Mapping[str, Section] | None = None) -> None:
        self.model, self.request = model, request
        self.sections = {**(first or {}), **sections(model, request)}
        self.results, self.errors = evaluated(self.sections)
        if request.sensitivity:
            with waiting("Sensitivities"):
                ranked = {name: ranking.rankings(model, name, self.sections[name].result) for name in self.results}
            self.results["sensitivity"] = {name: each for name, each in ranked.items() if each}
