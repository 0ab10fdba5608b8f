"""Matrices in files of their own: text, Excel, Matrix Market, NumPy, MATLAB and R."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.errors import InputError, located, unknown, warn
from bigdemog.files.layouts import bracketed, joined, matrices_in
from bigdemog.files.packing import checked_mat, checked_zip, reading
from bigdemog.files.r_files import R_FILES, Named, read_r
from bigdemog.files.sheets import WORKBOOKS, delimited, read_sheets
from bigdemog.files.tables import as_path, chosen
from bigdemog.files.text import MOST_BYTES, check_file, read_bytes, read_text

#: How one of several sparse matrices is stored in an .npz file: under its name with each of these endings.
SPARSE_PARTS = ("_data", "_indices", "_indptr", "_shape")
_TEXTS = (".csv", ".tsv", ".txt", ".tab", ".dat")
_ROLES = {"a", "u", "f", "c"}
_COMMENTS = re.compile(r"(\s*%.*)+")
_NOT_A_NUMBER = re.compile(r"[^-+.eE0-9\s]|\.[0-9]*\.|[0-9.][-+]|[eE](?![-+]?[0-9]+(\s|$))")


def _matrix_market(path: Path) -> Any:
    text = read_text(path, MOST_BYTES)
    # SciPy reads a number up to the first character that it does not expect, and drops the rest in silence.
    header = _COMMENTS.match(text)
    if header and (wrong := _NOT_A_NUMBER.search(text, header.end())):
        line = text.count("\n", 0, wrong.start()) + 1
        raise InputError(f"line {line} holds {wrong[0]!r}. Give only numbers, with a point as the decimal mark.")
    data = (text.strip() + "\n").encode()
    try:
        rows, columns, entries = scipy.io.mminfo(io.BytesIO(data))[:3]
        memory.require(40.0 * entries + 8.0 * max(rows, columns), "the matrix", "Check the size line of the file.")
        return scipy.io.mmread(io.BytesIO(data), spmatrix=False)
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"it is not a valid Matrix Market file ({error})") from None


def _numpy(path: Path) -> Any:
    check_file(path, MOST_BYTES)
    with reading("an .npy file of numbers"):
        return np.array(np.lib.format.open_memmap(path, mode="r"))


def _archive(path: Path) -> Any:
    with reading("an .npz file of numbers"):
        with np.load(stream := checked_zip(read_bytes(path)), allow_pickle=False) as archive:
            arrays = dict(archive)
        if {"format", "shape", "data"} <= set(arrays):
            stream.seek(0)
            return sp.load_npz(stream)
        for name in [key.removesuffix("_indptr") for key in arrays if key.endswith("_indptr")]:
            *parts, shape = (arrays.pop(name + ending) for ending in SPARSE_PARTS)
            arrays[name] = sp.csc_array(tuple(parts), tuple(shape))
    return arrays


def _matlab(path: Path) -> Any:
    def opened(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            return {name: opened(value.flat[0][name]) for name in value.dtype.names}
        return [opened(each) for each in value.flat] if getattr(value, "dtype", None) == np.dtype(object) else value

    with reading("a MATLAB file"):
        return {name: opened(each) for name, each in scipy.io.loadmat(checked_mat(read_bytes(path))).items()}


def _sheets(path: Path, square: bool) -> Any:
    if path.suffix.lower() in _TEXTS:
        text = read_text(path)
        if found := re.fullmatch(r'\s*(?:\w+\s*=\s*)?"?(\[[-+.,;0-9eENAan\s\[\]]*)"?\s*', text):
            return bracketed(found[1].strip().rstrip(";"))
        sheet = delimited(text)
        return matrices_in(sheet, square) if sheet.rows else {}
    sheets, failures = {}, []
    for name, sheet in read_sheets(path).items():
        try:
            with located(f"sheet {name}"):
                sheets[name] = matrices_in(sheet, square)
        except InputError as error:
            # A workbook often has a sheet of notes, but one named as a matrix must not go missing.
            if role_of(name):
                raise
            failures.append(error)
    if not sheets:
        raise failures[0]
    for failure in failures:
        warn(f"{path.name} has a sheet that is left out. That is fine for notes. If it holds a matrix, see {failure}")
    return sheets


def _within(value: Any, name: str = "") -> Iterator[tuple[str, Named]]:
    """Every array of numbers in nested lists and dicts."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _within(each, joined(name, str(key)))
        return
    if hasattr(value, "columns") and all(kind.kind == "f" for kind in value.dtypes):
        value = Named(value.to_numpy(), list(value.columns))
    matrix = value if isinstance(value, Named) else Named(value)
    if sp.issparse(matrix.values) and hasattr(matrix.values, "check_format"):
        with reading("a sparse matrix"):
            matrix.values.check_format(full_check=True)
    if hasattr(matrix.values, "dtype") and matrix.values.dtype.kind in "biufc":
        yield name, matrix


_READERS = {".mtx": _matrix_market, ".npy": _numpy, ".npz": _archive, ".mat": _matlab} | dict.fromkeys(R_FILES, read_r)
ENDINGS = (*_TEXTS, *WORKBOOKS, *_READERS)


def role_of(name: str) -> str | None:
    """ "A", "U", "F" or "C", if the name of a matrix says which it is."""
    letter = name.rpartition("/")[2].lower().removeprefix("mat").strip("_ ")
    return letter.upper() if letter in _ROLES else None


def arrays_in(path: Path, square: bool = True) -> dict[str, Named]:
    """The square matrices in a file, by name; or all its arrays."""
    ending = path.suffix.lower()
    with located(path.name):
        if ending not in (*ENDINGS, ".xls", ".ods"):
            raise unknown("kind of file", path.suffix, ENDINGS)
        found = dict(_within(_READERS[ending](path) if ending in _READERS else _sheets(path, square)))
        shapes = {name: each.values.shape for name, each in found.items()}
        wanted = [name for name, shape in shapes.items() if not square or (len(shape) == 2 and shape[0] == shape[1])]
        for name in found:
            if name not in wanted and (not wanted or role_of(name)):
                raise InputError(
                    f"{name or 'the block of numbers'} is {' × '.join(map(str, shapes[name]))}, and a matrix must be "
                    "square. Remove totals and notes, and check that the file is not cut short."
                )
        if not wanted:
            raise InputError("it holds no numbers.")
    return {name: found[name] for name in wanted}


def presented(matrix: Named) -> Any:
    if matrix.stages is None or len(set(matrix.stages)) != len(matrix.values):
        return matrix.values
    from pandas import DataFrame

    return DataFrame(matrix.values, matrix.stages, matrix.stages)


def read_matrices(path: str | PathLike[str]) -> dict[str, Any]:
    """Every square matrix in a file, by name: of its sheet, its variable, or the other cells of its rows.

    Each is a pandas DataFrame if its stages have names, and otherwise a NumPy or SciPy sparse array.
    """
    return {name: presented(each) for name, each in arrays_in(as_path(path)).items()}


def read_matrix(path: str | PathLike[str], name: str | None = None) -> Any:
    """The only matrix in a file, or the one with this name. See `read_matrices`."""
    found = arrays_in(file := as_path(path))
    with located(file.name):
        return presented(chosen(found, name, "matrices", "name="))
