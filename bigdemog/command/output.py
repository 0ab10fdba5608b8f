"""Results as readable text or as JSON."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bigdemog import __version__
from bigdemog.analyses.result import Result
from bigdemog.display import label_of
from bigdemog.errors import BigdemogError
from bigdemog.files.result_files import for_json
from bigdemog.model.model import Model
from bigdemog.progress import waiting


@dataclass(frozen=True)
class Section:
    title: str
    #: One result, or several by name.
    compute: Callable[[], Result | dict[str, Result]]
    #: Fields beyond the result's own.
    more: Callable[[Any], dict[str, Any]] = lambda result: {}

    @cached_property
    def result(self) -> Result | dict[str, Result]:
        return self.compute()

    def fields(self) -> dict[str, Any]:
        found = self.result
        own = found.to_dict() if isinstance(found, Result) else {name: each.to_dict() for name, each in found.items()}
        return own | self.more(found)


def evaluated(sections: Mapping[str, Section]) -> tuple[dict[str, Any], dict[str, str]]:
    """The fields of each section, and the errors. One that fails does not stop the others."""
    results, errors = {}, {}
    for name, section in sections.items():
        try:
            with waiting(section.title):
                results[name] = section.fields()
        except BigdemogError as error:
            errors[name] = str(error)
    return results, errors


def for_text(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return " to ".join(repr(each) if name == "bounds" else f"{each:.7g}" for each in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "undefined" if math.isnan(value) else f"{value:.7g}"
    return str(value)


def _lines(fields: Mapping[str, Any], indent: str = "  ") -> list[str]:
    lines = []
    for name, value in fields.items():
        label = indent + label_of(name)
        lines += (
            [label, *_lines(value, indent + "  ")]
            if isinstance(value, dict)
            else [f"{label:<33} {for_text(name, value)}"]
        )
    return lines


def show(
    model: Model,
    sections: Mapping[str, Section],
    results: Mapping[str, Any],
    errors: Mapping[str, str],
    warned: list[str],
    as_json: bool,
) -> int:
    """Print the results, and return the exit status. Those that are not among `sections` appear only in JSON."""
    if as_json:
        about = {"name": model.name, "states": model.size, "axes": dict(zip(model.axes, model.shape, strict=True))}
        whole = {"version": __version__, "model": about, **results, "warnings": warned, "errors": errors}
        print(json.dumps(for_json(whole), indent=2, allow_nan=False))
    else:
        print(model)
        for name in (name for name in results if name in sections):
            print("", sections[name].title, *_lines(results[name]), sep="\n")
    for message in dict.fromkeys(errors.values()):
        print(f"error: {', '.join(name for name in errors if errors[name] == message)}: {message}", file=sys.stderr)
    return 1 if errors else 0
