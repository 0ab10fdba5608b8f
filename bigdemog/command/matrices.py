"""The model that matrix files state, with the flags --F, --C, --matrix, --years and --fertility."""

from __future__ import annotations

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigdemog.errors import InputError, located
from bigdemog.files.layouts import Reading
from bigdemog.files.matrix_files import arrays_in, presented
from bigdemog.files.matrix_models import model_of, sets_in
from bigdemog.files.r_files import Named
from bigdemog.files.roles import on_common_stages
from bigdemog.files.tables import chosen
from bigdemog.model.model import Model


def _reading(options: argparse.Namespace) -> Reading:
    by = None if options.name_by is None else [name.strip() for name in options.name_by.split(",") if name.strip()]
    return Reading(options.header, options.rows, by)


def _set_in(path: Path, options: argparse.Namespace, role: str) -> dict[str, Named]:
    sets, name = sets_in(path, _reading(options), role, options.matrix), options.matrix
    if name not in sets and name in (found := arrays_in(path, _reading(options)) if name else {}):
        if role in "FC":
            raise InputError(
                f"--matrix {name} names one matrix of {path.name}, which cannot be both U and {role}. Name the "
                f"model alone."
            )
        return {role: found[name]}
    with located(path.name):
        option = "--matrix, or take them all as years with --years"
        return dict(chosen(sets, None if role in "FC" and list(sets) == [""] else name, "models", option))


def _yearly_model(options: argparse.Namespace, files: Mapping[str, Path]) -> Model | None:
    """With --years, or if the models in the file are the layers of a stack, or are named by calendar years."""
    path = Path(options.model)
    if options.matrix:
        if options.years is not None:
            raise InputError("--matrix picks one model, and --years takes all. Leave one out.")
        return None
    sets = sets_in(path, _reading(options), "U" if files else "A")
    is_stack = all(each.is_year for found in sets.values() for each in found.values()) and "/" not in "".join(sets)
    is_dated = (
        all(re.fullmatch(r"\D{0,8}(1[89]|2[01])\d\d(\D\d+)?", key) for key in sets)
        and len({re.sub(r"\d", "", key) for key in sets}) == 1
    )
    if options.years is None and not (len(sets) > 1 and (is_stack or is_dated)):
        return None
    for role, file in files.items():
        more = sets_in(file, _reading(options), role)
        for year, found in sets.items():
            if role not in (own := next(iter(more.values())) if len(more) == 1 else more.get(year, {})):
                raise InputError(f"{file.name} holds no {role} for {year}. Give one for each year, or one for all.")
            found[role] = own[role]
    roles = sorted({role for found in sets.values() for role in found})
    for year, found in sets.items():
        for role in set(roles) - found.keys():
            raise InputError(f"{path.name} holds no {role} for {year}. Give the same matrices for each year.")
        if roles != ["A"]:
            _of_parts(found, path, options)
    aligned = iter(on_common_stages([found[role] for role in roles for found in sets.values()]))
    given = {role: {year: presented(next(aligned)) for year in sets} for role in roles}
    try:
        about = {"name": path.stem, "weights": [float(x) for x in options.years.split(",")] if options.years else None}
    except ValueError:
        raise InputError(f"--years {options.years}: give one weight for each year, as in 1,2,1, or none.") from None
    if roles == ["A"]:
        size = next(iter(given["A"].values())).shape[0]
        return Model.from_projection(given["A"], _fertility(options.fertility, size), **about)
    return Model.from_years(given["U"], given.get("F"), given.get("C"), **about)


def _fertility(text: str | None, size: int) -> Any:
    """Places count from 1, as in a paper or a spreadsheet."""
    if text is None or text.replace("-", "_") == "first_row":
        return text and "first_row"
    mask = np.zeros((size, size), bool)
    for entry in text.replace(";", " ").split():
        found = re.fullmatch(r"(\d{1,9}|\*),(\d{1,9}|\*)", entry)
        if not found or not all(each == "*" or 1 <= int(each) <= size for each in found.groups()):
            raise InputError(f'--fertility {entry}: give first-row, or row,column from 1 to {size}, as in "1,6 2,*".')
        mask[tuple(slice(None) if each == "*" else int(each) - 1 for each in found.groups())] = True
    return mask


def _of_parts(found: Mapping[str, Named], path: Path, options: argparse.Namespace, name: str = "") -> Model:
    if options.fertility and "U" in found:
        raise InputError("--fertility splits a matrix A, and these files hold U. Leave it out.")
    fertility = _fertility(options.fertility, found["A"].values.shape[0]) if "A" in found else None
    return model_of(found, path.name, fertility, name=name)


def matrix_model(options: argparse.Namespace) -> tuple[Model, list[Path]]:
    files = {role: Path(path) for role, path in (("F", options.F), ("C", options.C)) if path}
    path = Path(options.model)
    if yearly := _yearly_model(options, files):
        return yearly, [path, *files.values()]
    found = _set_in(path, options, "U" if files else "A")
    for role, file in files.items():
        more = _set_in(file, options, role)
        if role not in more:
            raise InputError(f"{file.name} holds {' and '.join(more)}, but no {role}. Give another file for --{role}.")
        if file.resolve() == path.resolve() and list(more) == [role] and list(found) == ["U"]:
            raise InputError(
                f"the same matrix of {path.name} is given as U and as {role}. Give another file for --{role}."
            )
        found[role] = more[role]
    return _of_parts(found, path, options, " ".join(filter(None, (path.stem, options.matrix)))), [path, *files.values()]
