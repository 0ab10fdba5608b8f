"""`save`: a model, a matrix or a result, in the format that the path's ending names."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from bigdemog.errors import InputError, located, unknown
from bigdemog.files.atomic import replacing
from bigdemog.files.matrix_files import SPARSE_PARTS
from bigdemog.files.models.model_writer import Writer
from bigdemog.files.result_files import write_result
from bigdemog.files.sheets import VERSION
from bigdemog.files.tables import as_path
from bigdemog.model.inputs import brief, real_array
from bigdemog.model.model import Model, core_of
from bigdemog.version import __version__

MATRICES, RESULTS = (".mtx", ".npz", ".mat"), (".json", ".csv", ".nc")


def _matrices(thing: Any) -> dict[str, Any]:
    if isinstance(thing, Model):
        thing = {"A": thing.A} if core_of(thing, split=False).is_unsplit else {"U": thing.U, "F": thing.F}
    found = {}
    for name, each in (thing if isinstance(thing, dict) else {"matrix": thing}).items():
        matrix = each.tocsr() if hasattr(each, "tocsr") else real_array(each, "the matrix")
        if matrix.ndim != 2 or not (
            isinstance(name, str) and name.isidentifier() and name.isascii() and name[0] != "_"
        ):
            raise InputError(
                f"{name!r} is {brief(each)}. Give matrices, with names of plain letters and digits that start with "
                f"a letter."
            )
        found[name] = sp.csc_array(matrix) if sp.issparse(matrix) else matrix
    return found


def _write_matrices(matrices: dict[str, Any], path: Path) -> None:
    ending, first = path.suffix.lower(), next(iter(matrices.values()), None)
    with path.open("wb") as stream:
        if ending == ".mat":
            scipy.io.savemat(stream, matrices | {VERSION: __version__}, do_compression=True)
        elif ending == ".mtx":
            if len(matrices) != 1:
                raise InputError("a Matrix Market file holds one matrix. Save model.U and model.F apart, or use .npz.")
            scipy.io.mmwrite(stream, first, comment=f" bigdemog {__version__}", symmetry="general")
        elif list(matrices) == ["matrix"] and sp.issparse(first):
            sp.save_npz(stream, first)
        else:
            arrays: dict[str, Any] = {VERSION: __version__}
            for name, each in matrices.items():
                arrays |= (
                    {name + end: getattr(each, end[1:]) for end in SPARSE_PARTS} if sp.issparse(each) else {name: each}
                )
            np.savez_compressed(stream, **arrays)


def _write_model(model: Any, path: Path) -> None:
    if not isinstance(model, Model):
        raise InputError(f"a .toml file holds a model, and this is {brief(model)}. Use another ending.")
    writer = Writer(model, path.stem)
    text = writer.text()
    for name, data in (*writer.beside.items(), (path.name, text.encode())):
        with replacing(path.with_name(name)) as scratch:
            scratch.write_bytes(data)


def save(thing: Any, path: str | PathLike[str]) -> None:
    """Write a file, whole or not at all, in the format that its ending names.

    A model goes to .toml, or its matrices to .npz or .mat. A matrix, or a dict of them, goes to .mtx, .npz or .mat, but
    .mtx holds only one. A result, a labelled array or a table goes to .json, .csv or .nc.

    Parameters
    ----------
    thing
        What to write. For .toml, a model's rates must be expressions or arrays, not Python functions. Its large arrays
        go to .npz files beside it.
    path
        The file to write. One that exists is replaced.

    Returns
    -------
    None
        `load` reads a model back, and `read_matrices` reads matrices.

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> bd.save(bd.growth(whale), "growth.csv")
    >>> bd.save(whale, "whale.npz")
    >>> sorted(bd.read_matrices("whale.npz"))
    ['F', 'U']
    """
    ending = (file := as_path(path)).suffix.lower()
    with located(file.name):
        if ending == ".toml":
            return _write_model(thing, file)
        if ending not in (*MATRICES, *RESULTS):
            raise unknown("kind of file", file.suffix, (".toml", *MATRICES, *RESULTS))
        with replacing(file) as scratch:
            return _write_matrices(_matrices(thing), scratch) if ending in MATRICES else write_result(thing, scratch)
