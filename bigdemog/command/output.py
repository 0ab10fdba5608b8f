"""Results as readable text or as JSON."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import Any

from bigdemog.display import label_of
from bigdemog.files.result_files import for_json
from bigdemog.model.model import Model
from bigdemog.summary.section import Section, for_text
from bigdemog.version import __version__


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
