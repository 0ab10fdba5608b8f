"""The model that matrix files state, with the flags --F, --C, --matrix, --years and --fertility."""

from __future__ import annotations

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bigdemog.errors import InputError, located
from bigdemog.files.compadre import AGREEMENT
from bigdemog.files.matrix_files import arrays_in, presented, role_of
from bigdemog.files.r_files import Named
from bigdemog.files.tables import chosen
from bigdemog.model.model import Model


def _sets_in(path: Path, name: str | None, role: str) -> dict[str, dict[str, Named]]:
    """The matrices of each model, by role. One whose name tells nothing has the given role."""
    sets: dict[str, dict[str, Named]] = {}
    for key, matrix in arrays_in(path).items():
        stated = role_of(key)
        sets.setdefault(key.rpartition("/")[0] if stated else key, {})[stated or role] = matrix
    endings = {key.rpartition("/")[2]: each for key, each in sets.items()}
    return endings if len(endings) == len(sets) and name not in sets else sets


def _set_in(path: Path, name: str | None, role: str) -> dict[str, Named]:
    sets = _sets_in(path, name, role)
    with located(path.name):
        option = "--matrix, or take them all as years with --years"
        found: dict[str, Named] = chosen(sets, None if role in "FC" and list(sets) == [""] else name, "models", option)
    return found


def _yearly_model(options: argparse.Namespace, files: Mapping[str, Path]) -> Model | None:
    """With --years, or if the models in the file are named by calendar years."""
    path = Path(options.model)
    sets = _sets_in(path, None, "U" if files else "A")
    is_dated = len(sets) > 1 and all(re.fullmatch(r"\D{0,8}(1[89]|2[01])\d\d(\D\d+)?", key) for key in sets)
    if options.years is None and (options.matrix or not is_dated):
        return None
    if options.matrix:
        raise InputError("--matrix picks one model, and --years takes all. Leave one out.")
    for role, file in files.items():
        more = _sets_in(file, None, role)
        for year, found in sets.items():
            if role not in (own := next(iter(more.values())) if len(more) == 1 else more.get(year, {})):
                raise InputError(f"{file.name} holds no {role} for {year}. Give one for each year, or one for all.")
            found[role] = own[role]
    roles = sorted({role for found in sets.values() for role in found})
    for year, found in sets.items():
        for role in set(roles) - found.keys():
            raise InputError(f"{path.name} holds no {role} for {year}. Give the same matrices for each year.")
    given = {role: {year: presented(found[role]) for year, found in sets.items()} for role in roles}
    try:
        about = {"name": path.stem, "weights": [float(x) for x in options.years.split(",")] if options.years else None}
    except ValueError:
        raise InputError(f"--years {options.years}: give one weight for each year, as in 1,2,1, or none.") from None
    if roles == ["A"]:
        size = next(iter(sets.values()))["A"].values.shape[0]
        return Model.from_projection(given["A"], _fertility(options.fertility, size), **about)
    for found in sets.values():
        _of_parts(found, path, options)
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
    if "U" not in found:
        raise InputError(f"{path.name} holds {' and '.join(found)}, but no U. Give U and F, or A alone.")
    if options.fertility:
        raise InputError("--fertility splits a matrix A, and these files hold U. Leave it out.")
    given = {role: presented(each) for role, each in found.items()}
    model = Model.from_matrices(given["U"], given.get("F"), given.get("C"), name=name)
    if "A" in found:
        whole = found["A"].values
        if whole.shape != model.A.shape or not abs(model.A.tocsr() - whole).max() <= AGREEMENT:
            raise InputError(f"{path.name}: A is not the sum of U, F and C. Mend them, or remove A.")
    return model


def matrix_model(options: argparse.Namespace) -> tuple[Model, list[Path]]:
    files = {role: Path(path) for role, path in (("F", options.F), ("C", options.C)) if path}
    path = Path(options.model)
    if yearly := _yearly_model(options, files):
        return yearly, [path, *files.values()]
    found = _set_in(path, options.matrix, "U" if files else "A")
    for role, file in files.items():
        more = _set_in(file, options.matrix, role)
        if role not in more:
            raise InputError(f"{file.name} holds {' and '.join(more)}, but no {role}. Give another file for --{role}.")
        found[role] = more[role]
    name = " ".join(filter(None, (path.stem, options.matrix)))
    if list(found) == ["A"]:
        fertility = _fertility(options.fertility, found["A"].values.shape[0])
        return Model.from_projection(presented(found["A"]), fertility, name=name), [path]
    return _of_parts(found, path, options, name), [path, *files.values()]
