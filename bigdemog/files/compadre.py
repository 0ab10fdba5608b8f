"""The COMPADRE and COMADRE databases: either layout of their R files, or a flat table."""

from __future__ import annotations

import json
import numbers
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, warn
from bigdemog.files.cache import cached
from bigdemog.files.layouts import bracketed
from bigdemog.files.r_files import R_FILES, Named, read_r
from bigdemog.files.tables import as_path, column_named, read_table
from bigdemog.model.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame

ROLES = "AUFC"
#: A may differ from U + F + C by this much before the two count as different models.
AGREEMENT = 1e-6
Matrices = dict[str, Array]


def _packed(
    metadata: dict[str, Any], stages: list[Any], models: list[dict[str, Any]], version: str
) -> dict[str, Array]:
    """Every matrix in one vector, with its number of stages; 0 where it is missing or is not square."""
    arrays = [np.asarray(model.get(role, ()), float) for model in models for role in ROLES]
    arrays = [each.reshape(1, 1) if each.size == 1 else each for each in arrays]
    sizes = [len(each) if each.ndim == 2 and each.shape[0] == each.shape[1] else 0 for each in arrays]
    columns = {name: each.tolist() if isinstance(each, np.ndarray) else each for name, each in metadata.items()}
    columns = {
        name: each
        for name, each in columns.items()
        if isinstance(each, list) and len(each) == len(models) and all(isinstance(x, str | float | None) for x in each)
    }
    about = json.dumps({"metadata": columns, "stages": stages, "version": version})
    return {
        "about": np.frombuffer(about.encode(), np.uint8),
        "sizes": np.array(sizes, np.int64),
        "entries": np.concatenate([[], *(each.ravel() for each, size in zip(arrays, sizes, strict=True) if size)]),
    }


def _from_r(path: Path) -> dict[str, Array]:
    for whole in (each for each in read_r(path, frames=False).values() if isinstance(each, dict)):
        table = whole.get("data", whole.get("metadata"))
        listed = whole.get("mat", table.get("mat")) if isinstance(table, dict) else None
        if not isinstance(table, dict) or not isinstance(listed, list | dict):
            continue
        items = [
            each if isinstance(each, dict) else {} for each in (listed.values() if isinstance(listed, dict) else listed)
        ]
        classes = whole.get("matrixClass") or [each.get("matrixClass") for each in items]
        names = [each.get("MatrixClassAuthor") if isinstance(each, dict) else None for each in classes]
        stages = [each if isinstance(each, list) else None for each in names]
        found = [{role: each.get(f"mat{role}") for role in ROLES} for each in items]
        models = [
            {
                role: x.values if isinstance(x, Named) else x
                for role, x in each.items()
                if isinstance(x, Named | np.ndarray)
            }
            for each in found
        ]
        version = whole.get("version")
        stated = version.get("Version") if isinstance(version, dict) else None
        stages = stages if len(stages) == len(models) else [None] * len(models)
        return _packed(dict(table), stages, models, str(stated[0]) if isinstance(stated, list) and stated else "")
    raise InputError("it holds no COMPADRE or COMADRE database. For single matrices, use read_matrices.")


def _from_table(path: Path) -> tuple[DataFrame, dict[str, Array]]:
    table = read_table(path)
    columns = {role: name for role in ROLES if (name := column_named(table, (f"mat{role}", role)))}
    if not columns:
        raise InputError(f"{path.name} has none of the columns matA, matU, matF and matC. Add them.")

    def matrix(cell: object) -> Any:
        try:
            return bracketed(cell) if isinstance(cell, str) else ()
        except InputError:
            return ()

    models = [dict(zip(columns, map(matrix, cells), strict=True)) for cells in table[[*columns.values()]].to_numpy()]
    names = table[name] if (name := column_named(table, ["MatrixClassAuthor"])) else [None] * len(table)
    stages = [
        [part.strip() for part in each.strip("[]").split("||")] if isinstance(each, str) else None for each in names
    ]
    return table.drop(columns=[*columns.values()]).reset_index(drop=True), _packed({}, stages, models, "")


def is_usable(matrix: Array | None) -> bool:
    return matrix is not None and bool((np.isfinite(matrix) & (matrix >= 0)).all())


def parts_of(matrices: Matrices) -> Matrices | None:
    """U, F and any C, if they are complete, of one size, and not just zeros in place of a split."""
    parts = {role: matrices[role] for role in "UFC" if role in matrices}
    if "C" in parts and (np.isnan(parts["C"]).all() or not parts["C"].any()):
        del parts["C"]
    whole = "U" in parts and "F" in parts and all(map(is_usable, parts.values()))
    fits = whole and len({each.shape for each in (matrices.get("A", parts["U"]), *parts.values())}) == 1
    return parts if fits and any(each.any() for each in parts.values()) else None


def disagreement(matrices: Matrices, parts: Matrices) -> float:
    """The largest difference between A and the sum of its parts."""
    return float(np.abs(matrices["A"] - sum(parts.values())).max()) if is_usable(matrices.get("A")) else 0.0


class Database:
    """Published matrix models, from `read_compadre`. They are numbered from 0, as the rows of `metadata` are."""

    def __init__(self, arrays: dict[str, Array], metadata: DataFrame | None) -> None:
        from pandas import DataFrame

        about = json.loads(arrays["about"].tobytes())
        self._sizes, self._entries, self._stages = arrays["sizes"], arrays["entries"], about["stages"]
        self._starts = np.concatenate([[0], np.cumsum(self._sizes**2)])
        self.metadata = DataFrame(about["metadata"], range(len(self))) if metadata is None else metadata
        self.version: str = about["version"]

    def __len__(self) -> int:
        return len(self._sizes) // len(ROLES)

    def __repr__(self) -> str:
        return f"Database of {len(self):,} models" + (f", version {self.version}" if self.version else "")

    def matrices(self, row: int) -> Matrices:
        """Those of "A", "U", "F" and "C" that a model has, as published. A missing entry is NaN."""
        if not isinstance(row, numbers.Integral) or not 0 <= row < len(self):
            raise InputError(f"there is no model {row!r}. Give a row of the metadata, from 0 to {len(self) - 1}.")
        return {
            role: self._entries[self._starts[at] : self._starts[at + 1]].reshape(self._sizes[at], -1).copy()
            for at, role in enumerate(ROLES, len(ROLES) * row)
            if self._sizes[at]
        }

    def model(self, row: int, **options: Any) -> Model:
        """The model in a row: from U, F and C or, with a warning, from A alone. Options go to `Model`."""
        matrices, stages = self.matrices(row), self._stages[row]
        parts, species = parts_of(matrices), column_named(self.metadata, ("SpeciesAccepted", "SpeciesAuthor"))
        if not parts and "A" not in matrices:
            raise InputError(f"model {row} has neither A, nor complete U and F. See its matrices({row}).")
        size = len((parts or matrices)["U" if parts else "A"])
        options.setdefault(
            "stages", stages if stages and all(stages) and len(set(stages)) == len(stages) == size else None
        )
        options.setdefault("name", self.metadata[species][row] if species else "")
        with located(f"model {row}"):
            if not parts and not is_usable(matrices["A"]) and is_usable(matrices.get("U")):
                raise InputError(
                    "its births have a gap. For survival alone, use "
                    f'Model.from_matrices(database.matrices({row})["U"]).'
                )
            if not parts:
                model = Model.from_projection(matrices["A"], **options)
                warn(f"model {row} has no complete U and F, so only the analyses of A apply.")
                return model
            if (gap := disagreement(matrices, parts)) > AGREEMENT:
                warn(f"in model {row}, A differs from U + F + C by up to {gap:.3g}. The model is U + F + C.")
            return Model.from_matrices(parts["U"], parts["F"], parts.get("C"), **options)


def read_compadre(path: str | PathLike[str]) -> Database:
    """The COMPADRE or COMADRE database of matrix models, from an R file or a flat table.

    Models are built on demand, so a faulty one does not stop the reading. The first read of an R file is slow, and is
    cached. `scan` gives the main results of every model.

    Parameters
    ----------
    path
        An R file in either of the databases' layouts; or a table with a row for each model and any of the columns matA,
        matU, matF and matC. A cell holds its matrix row by row, as in [0 2 0.5 0.5].

    Returns
    -------
    Database
        `metadata` is a pandas DataFrame with one row for each model, numbered from 0. `model(row)` builds a `Model`
        from U, F and C or, with a warning, from A alone. `matrices(row)` gives the matrices as published, and `version`
        is the release, if the file states it.

    Examples
    --------
    >>> lines = ["SpeciesAccepted,matA,matU,matF", "Planta ficta,[0 2 0.5 0.5],[0 0 0.5 0.5],[0 2 0 0]"]
    >>> _ = Path("flat.csv").write_text("\\n".join(lines))
    >>> model = bd.read_compadre("flat.csv").model(0)
    >>> model.name, round(bd.growth(model).rate, 4)
    ('Planta ficta', 1.2808)
    """
    if (file := as_path(path)).suffix.lower() not in R_FILES:
        metadata, arrays = _from_table(file)
        return Database(arrays, metadata)
    with located(file.name):
        return Database(cached(file, lambda: _from_r(file)), None)
