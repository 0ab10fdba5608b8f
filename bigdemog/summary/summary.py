"""The analyses that apply to a model, and their results."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from bigdemog.analyses.life_course.components import default_groups
from bigdemog.analyses.machinery.record import Analysis, Request, records
from bigdemog.analyses.machinery.start import Start
from bigdemog.errors import BigdemogError, quietly, unknown, warn
from bigdemog.model.model import Model, as_model, core_of, dynamic_core
from bigdemog.progress import waiting
from bigdemog.simulation.equilibria import equilibrium
from bigdemog.summary import ranking
from bigdemog.summary.section import Section, evaluated
from bigdemog.trajectories.settled import at_stable_structure, has_two_sexes


def _section(analysis: Analysis, model: Model, request: Request) -> Section:
    compute = partial(analysis.run, model, request)
    return Section(analysis.heading(model, request), compute, lambda result: analysis.more(result, request), analysis)


def _with_feedback(model: Model, request: Request) -> dict[str, Section]:
    """The equilibrium, if there is one, and the analyses of individuals at it or at the stable structure."""
    asked = _asked(request)
    if has_two_sexes(model):
        return _linear(at_stable_structure(model), request)
    first = _section(records()[equilibrium.__name__], model, request)
    others = [name for name in asked if name != "equilibrium"]
    found = {"equilibrium": first} if not asked or "equilibrium" in asked else {}
    if others or (not asked and dynamic_core(model, split=False).dynamics.is_plain):
        found |= _linear(as_model(first.result), request._replace(only=others))
    return found


def _asked(request: Request) -> list[str]:
    only = request.only or ()
    return [name.strip() for name in only.split(",")] if isinstance(only, str) else list(only)


def sections(model: Model, request: Request) -> dict[str, Section]:
    dynamics = dynamic_core(model, split=False).dynamics
    return _with_feedback(model, request) if dynamics.felt or dynamics.rules else _linear(model, request)


def _linear(model: Model, request: Request) -> dict[str, Section]:
    core, offered = core_of(model, split=False), {name: each for name, each in records().items() if each.applies}
    if core.feedback and (core.feedback.by_ratios or not request.only):
        offered = {name: each for name, each in offered.items() if getattr(each.function, "suits_feedback", False)}
    default_groups(core.space, request.by)
    Start(core.space, request.start)
    if request.only:
        names = _asked(request)
    else:
        if core.is_unsplit:
            warn("with A alone, only growth and convergence are given. For the rest, say which entries are fertility.")
        possible = [each for each in offered.values() if not (each.needs_split and core.is_unsplit)]
        names = [each.name for each in possible if each.applies and each.applies(core, request)]
    for name in names:
        if name not in offered:
            raise unknown("analysis", name, offered)
    return {name: _section(offered[name], model, request) for name in names}


class Summary:
    """The sections asked for, after any that come `first`; the fields of each; and the errors of those that failed."""

    def __init__(self, model: Model, request: Request, first: Mapping[str, Section] | None = None) -> None:
        self.model, self.request = model, request
        self.sections = {**(first or {}), **sections(model, request)}
        self.results, self.errors = evaluated(self.sections)
        #: The model that the linear analyses ran on, if there is one.
        self.linear_model: Model | None = None
        with suppress(BigdemogError), quietly():
            steady = self.sections.get("equilibrium")
            linear = as_model(steady.result) if steady else at_stable_structure(model)
            core_of(linear, split=False)
            self.linear_model = linear
        if request.sensitivity:
            with waiting("Sensitivities"):
                ranked = {
                    name: ranking.rankings(model, each.analysis, each.result)
                    for name, each in self.sections.items()
                    if each.analysis and name in self.results
                }
            self.results["sensitivity"] = {name: each for name, each in ranked.items() if each}
