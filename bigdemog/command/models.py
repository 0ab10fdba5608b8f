"""The model that a command's arguments name, and the messages that working on it gives."""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bigdemog.errors import BigdemogWarning, InputError, unknown
from bigdemog.files import gallery
from bigdemog.files.model_file import load
from bigdemog.model.model import Model


def _assignments(texts: Sequence[str], flag: str) -> dict[str, Any]:
    values = {}
    for text in texts:
        name, _, value = text.partition("=")
        try:
            values[name.strip()] = json.loads(value) if value.lstrip().startswith("[") else float(value)
        except (ValueError, RecursionError):
            raise InputError(f"{flag} {text}: write it as name=number, or name=[1, 2] for an array.") from None
    return values


def model_from(options: argparse.Namespace) -> Model:
    path = options.model
    if not os.path.isfile(path) and not any(mark in path for mark in "./\\"):
        if path not in gallery.files():
            raise unknown("file or gallery model", path, gallery.files())
        path = gallery.files()[path]
    model = load(path, parameters=_assignments(options.set, "--set"), cells=_assignments(options.cells, "--cells"))
    return model.with_solver(options.solver) if options.solver else model


@contextmanager
def reported_warnings() -> Iterator[list[str]]:
    """Print each distinct warning once, plainly, and collect them."""
    seen: list[str] = []

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BigdemogWarning)
        warnings.showwarning = show
        yield seen
