"""The model that a command's arguments name, and the messages that working on it gives."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from bigdemog.command.matrices import matrix_model
from bigdemog.errors import InputError, collected, unknown
from bigdemog.files.matrix_files import ENDINGS
from bigdemog.files.models import gallery
from bigdemog.files.models.model_file import read_model
from bigdemog.model.axes import Axis
from bigdemog.model.model import Model
from bigdemog.model.parts import Parts
from bigdemog.progress import waiting


def _assignments(texts: Sequence[str], flag: str) -> dict[str, Any]:
    values = {}
    for text in texts:
        name, _, value = text.partition("=")
        try:
            values[name.strip()] = json.loads(value) if value.lstrip().startswith("[") else float(value)
        except (ValueError, RecursionError):
            raise InputError(f"{flag} {text}: write it as name=number, or name=[1, 2] for an array.") from None
    return values


@waiting("Building the model")
def model_from(options: argparse.Namespace) -> tuple[Model, str]:
    """The model, and a digest of everything that states it."""
    path = options.model
    if not os.path.isfile(path) and not any(mark in path for mark in "./\\"):
        if path not in gallery.files():
            raise unknown("file or gallery model", path, gallery.files())
        path = gallery.files()[path]
    changes = _assignments(options.set, "--set"), _assignments(options.cells, "--cells")
    stated = (options.F, options.C, options.matrix, options.fertility) + (f"years {options.years}",) * (
        options.years is not None
    )
    stated += tuple(f"{x} {y}" for x in ("header", "rows", "name_by") if (y := getattr(options, x)) is not None)
    if Path(path).suffix.lower() in (*ENDINGS, ".xls", ".ods"):
        if any(changes):
            raise InputError("a matrix file has no parameters or meshes. Leave out --set and --cells.")
        model, files = matrix_model(options)
    elif any(stated):
        raise InputError("--F, --C, --matrix, --fertility and the like are for matrix files. Leave them out.")
    else:
        model, files = read_model(Path(path), *changes)
    digest = hashlib.sha256(repr((changes, stated)).encode())
    for file in files:
        digest.update(file.read_bytes())
    return model.with_solver(options.solver) if options.solver else model, digest.hexdigest()


def label_from(model: Model, axis: str, text: str) -> Any:
    """A label as typed: a number, unless the axis has names. On a joined axis it is part, or part:label."""
    if isinstance(parts := model.axes.get(axis), Parts):
        part, _, label = text.strip().partition(":")
        return (part, _label_on(parts.parts.get(part), label)) if label else part
    return _label_on(model.axes.get(axis), text)


def _label_on(axis: Axis | None, text: str) -> Any:
    if axis and axis.labels.dtype.kind != "U":
        with suppress(ValueError):
            return float(text)
    return text.strip()


def reported_warnings() -> AbstractContextManager[list[str]]:
    """Print each distinct warning once, plainly, and collect them."""
    return collected(lambda message: print(f"warning: {message}", file=sys.stderr))
