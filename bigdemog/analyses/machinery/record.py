"""One record for each analysis. The command, the report and `.plot()` know an analysis by nothing else."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

from bigdemog import analyses
from bigdemog.analyses.machinery.result import Result, fields_of, shown_fields
from bigdemog.display import Plotted
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model


class Request(NamedTuple):
    """What the user asked of the command or the report."""

    start: Any = None
    by: str | Sequence[str] | None = None
    n0: float | None = None
    only: str | Sequence[str] | None = None
    sensitivity: bool = False
    #: Where the search for an equilibrium starts.
    counts: Any = None

    @property
    def cohort(self) -> str:
        """The start in words."""
        if isinstance(self.start, Mapping):
            return ", ".join(f"{name}={x if isinstance(x, str) else brief(x)}" for name, x in self.start.items())
        return "newborns" if self.start is None else "the start given"


class Drawing(NamedTuple):
    """A function of `bigdemog.plots`, as "module.function". It gets `arguments`, the result and the axes."""

    function: str
    arguments: tuple[Any, ...] = ()
    #: With a caption, the report shows it.
    caption: str = ""


def bars(label: str, *fields: str, caption: str = "") -> Drawing:
    """One bar for each of some fields that are numbers."""
    return Drawing("results.numbers", (label, fields), caption)


def profile(name: str, label: str = "", *, adds_up: bool = False, caption: str = "") -> Drawing:
    """A field by state, along one axis. Over the other axes it is summed if it `adds_up`, and otherwise averaged."""
    label = label or name.removesuffix("_by_state").replace("by_state", "mean").replace("_", " ")
    return Drawing("results.field_by_state", (name, label, adds_up), caption)


class Picture(NamedTuple):
    """A figure in the report: `thing.plot(what, **options)`."""

    caption: str
    thing: Plotted
    what: str
    options: dict[str, Any] | None = None


def always(core: Core, request: Request) -> bool:
    return True


def if_it_breeds(core: Core, request: Request) -> bool:
    return bool(core.F.column_sums.any())


def if_years_differ(core: Core, request: Request) -> bool:
    return if_it_breeds(core, request) and bool(core.space.environments or core.fluctuating or core.drawn)


@dataclass(frozen=True)
class Analysis:
    """What is known of an analysis beside its formulas."""

    function: Callable[..., Any]
    #: The class of what the function returns.
    result: type
    #: A heading, in which {cohort} stands for the start; or a function that gives one.
    title: str | Callable[[Model, Request], str]
    #: Whether the command and the report run it unasked. None for one that they cannot run.
    applies: Callable[[Core, Request], bool] | None = None
    #: A sentence on each field that they show, for a reader who has not seen the manual.
    meanings: Mapping[str, str] = field(default_factory=dict)
    #: The fields for which they rank the parameters.
    ranked: tuple[str, ...] = ()
    #: The figures of `.plot()`, the default first. A field by state that is not listed gets a `profile`.
    figures: Mapping[str, Drawing] = field(default_factory=dict)
    #: Sections stand in the order of this number, and then of their names.
    place: int = 100
    #: Whether it needs survival and reproduction apart.
    needs_split: bool = True
    #: Where `function(model, start=...)` is not the call: one that gives a result, or several by name.
    call: Callable[[Model, Request], Any] | None = None
    #: Fields that are shown beside the result's own.
    more: Callable[[Any, Request], dict[str, Any]] = lambda result, request: {}
    #: The report's figures, where they are not simply those with a caption.
    pictures: Callable[[Model, Any, Request], Iterable[Picture]] | None = None

    @property
    def name(self) -> str:
        return self.function.__name__

    def heading(self, model: Model, request: Request) -> str:
        return self.title(model, request) if callable(self.title) else self.title.replace("{cohort}", request.cohort)

    def run(self, model: Model, request: Request) -> Any:
        if self.call:
            return self.call(model, request)
        takes_start = "start" in inspect.signature(self.function).parameters
        return self.function(model, start=request.start) if takes_start else self.function(model)

    def captioned(self, result: Plotted) -> list[Picture]:
        return [Picture(each.caption, result, name) for name, each in self.figures.items() if each.caption]

    def drawings(self) -> dict[str, Drawing]:
        fields = fields_of(self.result) if issubclass(self.result, Result) else {}
        unlisted = [name for name, each in fields.items() if each.is_by_state and name not in self.figures]
        return {**self.figures, **{name: profile(name) for name in unlisted}}

    def gaps(self) -> Iterator[str]:
        """What the record lacks, and how to mend it."""
        if not self.title:
            yield "it has no title. Give `title`."
        if not self.drawings():
            yield 'it has no figure. Give `figures`, such as {"total": bars("births", "total")}.'
        if not issubclass(self.result, Result):
            return
        for name in shown_fields(self.result) if self.applies else ():
            if not self.meanings.get(name):
                yield f"the field {name} has no meaning. Add a sentence on it to `meanings`."
        numbers = [name for name, each in fields_of(self.result).items() if each.is_scalar]
        if isinstance(self.ranked, str):
            yield f'`ranked` is one text. Give a tuple: ("{self.ranked}",).'
            return
        for name in self.ranked:
            if name not in numbers:
                yield f"it ranks {name}, which is no @scalar field. Choose from: {', '.join(numbers)}."


_RECORDS: dict[str, Analysis] = {}


def register(analysis: Analysis) -> Analysis:
    _RECORDS[analysis.name] = analysis
    return analysis


def records() -> dict[str, Analysis]:
    """Those of every module under `bigdemog.analyses`, and of any other that is imported, in order."""
    for module in pkgutil.walk_packages(analyses.__path__, f"{analyses.__name__}."):
        import_module(module.name)
    return {each.name: each for each in sorted(_RECORDS.values(), key=lambda each: (each.place, each.name))}


def record_of(result: object) -> Analysis:
    for each in list(_RECORDS.values()):
        if each.result is type(result):
            return each
    raise InputError(f"{type(result).__name__} has no record, and so no figures. Register an Analysis for it.")
