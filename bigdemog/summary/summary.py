"""The analyses that apply to a model, and their results."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from bigdemog.analyses.life_course.components import default_groups
from bigdemog.analyses.machinery.record import Analysis, Request, records
from bigdemog.analyses.machinery.start import Start
from bigdemog.errors import unknown, warn
from bigdemog.model.model import Model, core_of
from bigdemog.progress import waiting
from bigdemog.summary import ranking
from bigdemog.summary.section import Section, evaluated


def _section(analysis: Analysis, model: Model, request: Request) -> Section:
    compute = partial(analysis.run, model, request)
    return Section(analysis.heading(model, request), compute, lambda result: analysis.more(result, request), analysis)


def sections(model: Model, request: Request) -> dict[str, Section]:
    core, offered = core_of(model, split=False), {name: each for name, each in records().items() if each.applies}
    default_groups(core.space, request.by)
    Start(core.space, request.start)
    if request.only:
        names = [name.strip() for name in request.only.split(",")] if isinstance(request.only, str) else request.only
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
        if request.sensitivity:
            with waiting("Sensitivities"):
                ranked = {
                    name: ranking.rankings(model, each.analysis, each.result)
                    for name, each in self.sections.items()
                    if each.analysis and name in self.results
                }
            self.results["sensitivity"] = {name: each for name, each in ranked.items() if each}
