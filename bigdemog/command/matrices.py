"""The model that matrix files state, with the flags --F, --C, --matrix and --fertility."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np

from bigdemog.errors import InputError, located
from bigdemog.files.compadre import AGREEMENT
from bigdemog.files.matrix_files import arrays_in, presented, role_of
from bigdemog.files.r_files import Named
from bigdemog.files.tables import chosen
from bigdemog.model.model import Model


def _set_in(path: Path, name: str | None, role: str) -> dict[str, Named]:
    """The matrices of one model, by role. One whose name tells nothing has the given role."""
    sets: dict[str, dict[str, Named]] = {}
    for key, matrix in arrays_in(path).items():
        stated = role_of(key)
        sets.setdefault(key.rpartition("/")[0] if stated else key, {})[stated or role] = matrix
    endings = {key.rpartition("/")[2]: each for key, each in sets.items()}
    sets = endings if len(endings) == len(sets) and name not in sets else sets
    with located(path.name):
        found: dict[str, Named] = chosen(
            sets, None if role in "FC" and list(sets) == [""] else name, "models", "--matrix"
        )
    return found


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


def matrix_model(options: argparse.Namespace) -> tuple[Model, list[Path]]:
    files = {role: Path(path) for role, path in (("F", options.F), ("C", options.C)) if path}
    found = _set_in(path := Path(options.model), options.matrix, "U" if files else "A")
    for role, file in files.items():
        more = _set_in(file, options.matrix, role)
        if role not in more:
            raise InputError(f"{file.name} holds {' and '.join(more)}, but no {role}. Give another file for --{role}.")
        found[role] = more[role]
    given = {role: presented(each) for role, each in found.items()}
    about = {"name": " ".join(filter(None, (path.stem, options.matrix)))}
    if list(found) == ["A"]:
        fertility = _fertility(options.fertility, found["A"].values.shape[0])
        return Model.from_projection(given["A"], fertility, **about), [path]
    if "U" not in found:
        raise InputError(f"{path.name} holds {' and '.join(found)}, but no U. Give U and F, or A alone.")
    if options.fertility:
        raise InputError("--fertility splits a matrix A, and these files hold U. Leave it out.")
    model = Model.from_matrices(given["U"], given.get("F"), given.get("C"), **about)
    if "A" in found:
        whole = found["A"].values
        if whole.shape != model.A.shape or not abs(model.A.tocsr() - whole).max() <= AGREEMENT:
            raise InputError(f"{path.name}: A is not the sum of U, F and C. Mend them, or remove A.")
    return model, [path, *files.values()]
