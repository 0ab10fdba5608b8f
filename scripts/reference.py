"""Write docs/reference.md from the docstrings: python scripts/reference.py"""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import griffe

import bigdemog as bd
from bigdemog.analyses.finite_populations.stochastic_growth import SimulatedGrowth
from bigdemog.analyses.machinery.jacobian import Jacobian
from bigdemog.analyses.machinery.result import Field, FieldMethod, Result
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.display import Plotted
from bigdemog.model.axes import Axis
from bigdemog.model.built.projection import Projection
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.moves.rule import MoveRule

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
GROUPS = {
    "model": "Models",
    "analyses": "Analyses",
    "simulation": "Simulation",
    "files": "Files",
    "summary": "Reports and scans",
    "errors": "Errors",
}
INTRODUCTION = """# API reference

<!-- Written by scripts/reference.py from the docstrings. -->

The names on this page, the command and the model-file format are public. A result's class is not imported or built by
users; its fields stand under the function that returns it. The examples follow `import bigdemog as bd`,
`import numpy as np` and `from pathlib import Path`.
"""
# The engine's own calls on axes and moves.
_ENGINE = {name for kind in (Axis, MoveRule, Distribution) for name in vars(kind)} - {"values", "labels"}
_ENGINE |= {"cell_of", "within_cells", "moved_by", "span", "knots", "is_independent", "aliases"}


def signature(name: str, function: Any) -> str:
    found = inspect.signature(function)
    arguments = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    text = str(found.replace(parameters=arguments, return_annotation=found.empty))
    return name + re.sub(r"<function (\w+) at \w+>", r"\1", text)


def prose(text: str) -> str:
    return re.sub(
        r"`[^`]*`|[*|<]",
        lambda found: found[0] if found[0][0] == "`" else f"&#{ord(found[0])};",
        " ".join(text.split()),
    )


def sections(thing: Any) -> list[Any]:
    return griffe.Docstring(inspect.getdoc(thing) or "").parse("numpy", warnings=False)


def examples(thing: Any) -> Iterator[str]:
    for section in sections(thing):
        for kind, text in section.value if section.kind == "examples" else ():
            yield f"```pycon\n{text}\n```\n" if kind == "examples" else prose(text) + "\n"


def described(thing: Any) -> Iterator[str]:
    """A NumPy-style docstring, but for its examples."""
    for section in sections(thing):
        if section.kind == "text":
            yield from (prose(each) + "\n" for each in section.value.strip().split("\n\n"))
        elif section.kind == "parameters":
            yield "".join(
                f"- {', '.join(f'`{each.name}`' for each in alike)}: {prose(about)}\n"
                for about, alike in groupby(section.value, lambda each: each.description)
            )
        elif section.kind == "returns":
            yield from (
                f"**Returns** `{each.annotation or each.name}`. {prose(each.description)}\n" for each in section.value
            )
        elif section.kind == "admonition":
            yield f"**{section.title}.** {prose(section.value.description)}\n"
        elif section.kind != "examples":
            raise ValueError(f"the reference cannot show the section {section.kind.value} of {thing.__name__}.")


def members(kind: type, leave_out: set[str]) -> Iterator[str]:
    found = {
        name: each for base in kind.__mro__[::-1] if "bigdemog" in base.__module__ for name, each in vars(base).items()
    }
    rows, shown = [], list[str]()
    for name, member in found.items():
        if name.startswith("_") or name in leave_out:
            continue
        if isinstance(member, Field | property | cached_property) and member.__doc__:
            rows.append(f"| `{name}` | {prose(member.__doc__)} |")
        elif isinstance(member, FieldMethod | classmethod) or (inspect.isfunction(member) and member.__doc__):
            function = member.formula if isinstance(member, FieldMethod) else getattr(kind, name)
            summary = " ".join(each.value for each in sections(function) if each.kind == "text")
            shown += examples(function)
            rows.append(f"| `{signature(name, function)}` | {prose(summary)} |")
    if rows:
        yield "\n".join(["| Member | Meaning |", "|---|---|", *rows, ""])
    yield from shown


def entry(name: str) -> Iterator[str]:
    thing, common = getattr(bd, name), {*vars(Result), *vars(Plotted)}
    yield f"### {name}\n"
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        yield f"`{signature(name, thing)}`\n"
    yield from described(thing)
    yield from examples(thing)
    kind = (
        thing
        if inspect.isclass(thing)
        else inspect.unwrap(thing).__globals__.get(thing.__annotations__["return"].split(" | ")[0])
    )
    if inspect.isclass(kind) and (kind is thing or kind is not bd.Model) and not issubclass(kind, Distribution):
        yield from members(kind, common | (_ENGINE if issubclass(kind, Axis | MoveRule) else set()))


def lines() -> Iterator[str]:
    yield INTRODUCTION
    for package, title in GROUPS.items():
        yield f"## {title}\n"
        for name in bd.__all__:
            if getattr(bd, name).__module__.split(".")[1] == package:
                yield from entry(name)
    yield "## What results return\n"
    for kind in (Result, Sensitivity, EntryDerivatives, Jacobian, Projection, SimulatedGrowth):
        yield f"### {kind.__name__}\n"
        yield "Every analysis's result has these.\n" if kind is Result else next(described(kind))
        yield from members(kind, set() if kind is Result else {*vars(Result), *vars(Plotted)})


def page() -> str:
    return "\n".join(lines())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
