"""`bigdemog analyze`: every analysis that applies to a model, as text or JSON."""

from __future__ import annotations

import argparse
import json
import math
import sys
from typing import Any

from bigdemog import __version__
from bigdemog.command import ranking
from bigdemog.command.models import model_from, reported_warnings
from bigdemog.command.sections import sections
from bigdemog.errors import BigdemogError

_LABELS = {
    "icc": "intraclass correlation",
    "rate": "rate (lambda)",
    "net_reproductive_rate": "net reproductive rate (R0)",
}


def _for_json(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null and "Infinity"."""
    if isinstance(value, dict):
        return {key: _for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _for_text(value: Any) -> str:
    if isinstance(value, tuple):
        return " to ".join(repr(each) for each in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "undefined" if math.isnan(value) else f"{value:.7g}"


def _lines(fields: dict[str, Any], indent: str = "  ") -> list[str]:
    lines = []
    for name, value in fields.items():
        label = indent + _LABELS.get(name, name.replace("_", " "))
        lines += (
            [label, *_lines(value, indent + "  ")] if isinstance(value, dict) else [f"{label:<33} {_for_text(value)}"]
        )
    return lines


def run(options: argparse.Namespace) -> int:
    """An analysis that fails does not stop the others, but makes the exit status 1."""
    results, errors = {}, {}
    with reported_warnings() as warned:
        model = model_from(options)[0]
        chosen = sections(model, options)
        for name, section in chosen.items():
            try:
                results[name] = section.fields()
            except BigdemogError as error:
                errors[name] = str(error)
        ranked = {name: ranking.rankings(model, name, chosen[name].result) for name in results if options.sensitivity}
    if options.json:
        about = {"name": model.name, "states": model.size, "axes": dict(zip(model.axes, model.shape, strict=True))}
        whole = {"version": __version__, "model": about, **results, "warnings": warned, "errors": errors}
        whole |= {"sensitivity": {name: each for name, each in ranked.items() if each}} if ranked else {}
        print(json.dumps(_for_json(whole), indent=2, allow_nan=False))
    else:
        print(model)
        for name, fields in results.items():
            print("", chosen[name].title, *_lines(fields), sep="\n")
        for line in ranking.lines(ranked):
            print(line)
    for message in dict.fromkeys(errors.values()):
        print(f"error: {', '.join(name for name in errors if errors[name] == message)}: {message}", file=sys.stderr)
    return 1 if errors else 0
