"""One analysis among several: computed once, and allowed to fail alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bigdemog.analyses.machinery.record import Analysis
from bigdemog.analyses.machinery.result import Result
from bigdemog.errors import BigdemogError
from bigdemog.progress import waiting


@dataclass(frozen=True)
class Section:
    title: str
    #: One result, or several by name.
    compute: Callable[[], Result | dict[str, Result]]
    #: Fields beyond the result's own.
    more: Callable[[Any], dict[str, Any]] = lambda result: {}
    #: The record that says what the fields mean, and what is ranked and drawn.
    analysis: Analysis | None = None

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
