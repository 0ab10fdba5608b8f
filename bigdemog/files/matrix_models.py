"""The models that a file's matrices make."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from bigdemog.errors import InputError, located, pooled
from bigdemog.files.compadre import AGREEMENT
from bigdemog.files.layouts import Reading
from bigdemog.files.matrix_files import arrays_in, presented
from bigdemog.files.r_files import Named
from bigdemog.files.roles import in_order_of, on_common_stages, pairing, role_of
from bigdemog.files.tables import as_path
from bigdemog.model.model import Model

#: One model's matrices, by role.
Roles = dict[str, Named]


def sets_in(path: Path, reading: Reading, role: str = "A", name: str | None = None) -> dict[str, Roles]:
    """By model. A matrix whose name tells nothing has the given role. A `name` that is a whole one is kept whole."""
    found, sets = arrays_in(path, reading), dict[str, Roles]()
    paired = {key: (model, part) for model, members in pairing(found).items() for part, key in members.items()}
    for key, matrix in found.items():
        stated = role_of(key) if key[:-1] + "B" not in found else None
        model, part = paired.get(key) or ((key.rpartition("/")[0], stated) if stated else (key, role))
        sets.setdefault(model, {})[part] = matrix
    endings = {key.rpartition("/")[2]: each for key, each in sets.items()}
    return endings if len(endings) == len(sets) and name not in sets else sets


def model_of(parts: Mapping[str, Named], source: str, fertility: Any = None, **options: Any) -> Model:
    parts = {role: in_order_of(parts.get("U", each), each) for role, each in parts.items()}
    given = {role: presented(each) for role, each in parts.items()}
    if list(parts) == ["A"]:
        return Model.from_projection(given["A"], fertility, **options)
    if "U" not in parts:
        raise InputError(
            f"{source} holds {' and '.join(parts)}, but no U that belongs with it. Give U and F, or A alone; and in "
            f"a set of models, every part for each of them."
        )
    model = Model.from_matrices(given["U"], given.get("F"), given.get("C"), **options)
    if "A" in parts:
        stages = (
            parts["U"].stages if parts["A"].stages and set(parts["A"].stages) == set(parts["U"].stages or ()) else None
        )
        whole = on_common_stages([parts["A"]], stages)[0].values if stages else parts["A"].values
        if whole.shape != model.A.shape or not abs(model.A.tocsr() - whole).max() <= AGREEMENT:
            raise InputError(f"{source}: A is not the sum of U, F and C. Mend them, or remove A.")
    return model


def read_models(
    path: str | PathLike[str], *, header: int | None = None, rows: str | None = None, by: Any = None, **options: Any
) -> dict[str, Model]:
    """The matrix models in a file, by name, with the U, F and C of each put together.

    U is survival and transitions, F is sexual reproduction, and C is clonal reproduction. The parts may be sheets,
    variables, lists or the values of a column, with names such as U, matU, or "north U". A matrix that has no such
    partner is taken as A. An A that stands beside its parts must be their sum.

    Parameters
    ----------
    path
        Any file that `read_matrices` takes.
    header, rows, by
        The line of the column names, whether rows are "to" or "from", and the columns that name the matrices, as for
        `read_matrices`.
    **options
        These go to `Model`.

    Returns
    -------
    dict
        A `Model` for each name. The key of a model that has no name in the file is "".

    Examples
    --------
    >>> _ = Path("sites.csv").write_text("site,part,to,from,value\\nhill,U,2,1,0.5\\nhill,U,2,2,0.8\\nhill,F,1,2,0.4")
    >>> round(bd.growth(bd.read_models("sites.csv")["hill"]).rate, 6)
    1.0
    """
    found = {}
    with pooled():
        for name, parts in sets_in(file := as_path(path), Reading(header, rows, by)).items():
            with located(name) if name else nullcontext():
                found[name] = model_of(parts, file.name, **{"name": name or file.stem} | options)
    return found
