"""Matrices in files of their own: text, Excel, Matrix Market, NumPy, MATLAB and R."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.errors import InputError, collected, located, unknown, warn, warn_of_each
from bigdemog.files import packing
from bigdemog.files.layouts import Reading, arranged, bracketed, joined, matrices_in
from bigdemog.files.packing import checked_mat, checked_zip, reading
from bigdemog.files.r_files import R_FILES, Named, read_r
from bigdemog.files.roles import role_of
from bigdemog.files.sheets import WORKBOOKS, Sheet, delimited, read_sheets, sheet_of
from bigdemog.files.tables import as_path, chosen, plain_name
from bigdemog.files.text import MOST_BYTES, check_file, read_bytes, read_text

#: How one of several sparse matrices is stored in an .npz file: under its name with each of these endings.
SPARSE_PARTS = ("_data", "_indices", "_indptr", "_shape")
_TEXTS = (".csv", ".tsv", ".txt", ".tab", ".dat")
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
        if isinstance(value, np.ndarray) and value.dtype.names:
            return [opened(value.reshape(-1)[place : place + 1]) for place in range(value.size)]
        if getattr(value, "dtype", None) != np.dtype(object):
            return Named(value) if np.ndim(value) == 3 else value
        if (
            value.ndim == 2
            and min(value.shape) > 1
            and all(isinstance(x, np.ndarray) and x.size <= 1 for x in value.flat)
        ):
            return Sheet.of_values([cell.item() if cell.size else None for cell in row] for row in value)
        return [opened(each) for each in value.flat]

    with reading("a MATLAB file"):
        return {
            name: opened(each) for name, each in scipy.io.loadmat(checked_mat(read_bytes(path)), spmatrix=False).items()
        }


def _sheets(path: Path) -> Any:
    if path.suffix.lower() not in _TEXTS:
        return read_sheets(path)
    text = read_text(path)
    if found := re.fullmatch(r'\s*(?:\w+\s*=\s*)?"?(\[[-+.,;0-9eENAan\s\[\]]*)"?\s*', text):
        return bracketed(found[1].strip().rstrip(";"))
    return sheet if (sheet := delimited(text)).rows else {}


def _layers(stack: Named, years_last: bool) -> Iterator[tuple[str, Named]]:
    """R and MATLAB have the years last, and NumPy has them first, unless the shape says otherwise."""
    first, middle, last = stack.values.shape
    axis = 2 if first == middle and (years_last or middle != last) else 0
    if first == middle == last > 1 and not years_last:
        warn(
            f"the years of a {first} × {first} × {first} array are taken to come first. If they come last, save "
            "numpy.moveaxis(array, 2, 0)."
        )
    names = list(stack.dimnames) or [None] * 3
    labels = names.pop(axis) or range(1, stack.values.shape[axis] + 1)
    if len(set(labels)) < len(labels):
        labels = range(1, len(labels) + 1)
    for label, values in zip(labels, np.moveaxis(stack.values, axis, 0), strict=True):
        yield str(label), stack._replace(values=values, dimnames=names, corner=stack.corner * bool(axis), is_year=True)


def _within(
    value: Any, name: str, reading: Reading, failures: dict[str, tuple[InputError, bool]]
) -> Iterator[tuple[str, Named]]:
    """Every array of numbers in nested lists and dicts. Cells go through `matrices_in`, whatever file they are from."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _within(each, joined(name, str(key)), reading, failures)
        return
    if isinstance(value, Sheet) or hasattr(value, "columns"):
        sheet = value if isinstance(value, Sheet) else sheet_of(value)
        try:
            found = matrices_in(sheet, reading) if sheet.rows else {}
        except InputError as error:
            # A workspace's records are no failed matrix, where a sheet may be.
            is_quiet = not isinstance(value, Sheet) and not {*map(plain_name, value.columns)} & {"to", "row", "a11"}
            failures[name], found = (error, is_quiet), {}
        yield from ((joined(name, key), each) for key, each in found.items())
        return
    matrix = value if isinstance(value, Named) else Named(value)
    if sp.issparse(matrix.values) and hasattr(matrix.values, "check_format"):
        with packing.reading("a sparse matrix"):
            matrix.values.check_format(full_check=True)
    if not (hasattr(matrix.values, "dtype") and matrix.values.dtype.kind in "biufc"):
        return
    if matrix.values.ndim == 3 and reading.square and len(set(matrix.values.shape)) < 3:
        for label, layer in _layers(matrix, isinstance(value, Named)):
            yield from _within(layer, joined(name, label), reading, failures)
    elif matrix.values.ndim == 2:
        side, top = matrix.dimnames or (None, None)
        with located(name) if name else nullcontext():
            yield name, arranged(matrix.values, top, side, matrix.corner, reading)._replace(is_year=matrix.is_year)
    else:
        yield name, matrix


_READERS = {".mtx": _matrix_market, ".npy": _numpy, ".npz": _archive, ".mat": _matlab} | dict.fromkeys(R_FILES, read_r)
ENDINGS = (*_TEXTS, *WORKBOOKS, *_READERS)


def arrays_in(path: Path, reading: Reading) -> dict[str, Named]:
    """The square matrices in a file, by name; or all its arrays. Guesses are told only if they lead somewhere."""
    with collected() as guesses:
        found = _arrays_in(path, reading)
    warn_of_each(guesses)
    return found


def _arrays_in(path: Path, reading: Reading) -> dict[str, Named]:
    ending, square, failures = path.suffix.lower(), reading.square, dict[str, tuple[InputError, bool]]()
    with located(path.name):
        if ending not in (*ENDINGS, ".xls", ".ods"):
            raise unknown("kind of file", path.suffix, ENDINGS)
        if reading.rows not in (None, "to", "from"):
            raise unknown("kind of rows,", reading.rows, ("to", "from"))
        contents = _READERS.get(ending, _sheets)(path)
        if ending in R_FILES and len(contents) == 1 and hasattr(table := next(iter(contents.values())), "columns"):
            contents = contents if all(kind.kind == "f" for kind in table.dtypes) else table
        found = dict(_within(contents, "", reading, failures))
        for name, (error, is_quiet) in failures.items():
            # A file often has notes or records too, but what is named as a matrix must not go missing.
            kind = "sheet" if ending in WORKBOOKS else "table"
            if not found or role_of(name):
                with located(f"{kind} {name}") if name else nullcontext():
                    raise error
            if not is_quiet:
                warn(
                    f"{path.name} has a {kind} that is left out. That is fine for notes. If it holds a matrix, see "
                    f"{kind} {name}: {error}"
                )
        shapes = {name: each.values.shape for name, each in found.items()}
        wanted = [name for name, shape in shapes.items() if not square or (len(shape) == 2 and shape[0] == shape[1])]
        if square and any(shapes[name] != (1, 1) for name in wanted):
            # In MATLAB every number is a matrix.
            wanted = [name for name in wanted if shapes[name] != (1, 1) or role_of(name) or ending != ".mat"]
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
    if (
        matrix.stages is None
        or len(set(matrix.stages)) != matrix.values.shape[0]
        or (sp.issparse(matrix.values) and len(matrix.stages) > 3000)
    ):
        return matrix.values
    from pandas import DataFrame

    return DataFrame(
        matrix.values.toarray() if sp.issparse(matrix.values) else matrix.values, matrix.stages, matrix.stages
    )


def read_matrices(
    path: str | PathLike[str], *, header: int | None = None, rows: str | None = None, by: Any = None
) -> dict[str, Any]:
    """Every square matrix in a file, with column = from.

    In each matrix that is returned, the entry in row i and column j is what one individual in stage j gives to stage i.
    A table may hold blocks of numbers, one row for each entry, or one row for each matrix.

    Parameters
    ----------
    path
        Delimited text, or an Excel, Matrix Market, NumPy, MATLAB or R file. Its ending tells which.
    header
        The line of the column names, counting from 1. By default it is found below any titles.
    rows
        "to" if the rows are destinations, or "from" if they are origins. The default is "to", unless the corner cell
        says "from".
    by
        The columns of a table that name its matrices. The default is those that are needed to tell them apart.

    Returns
    -------
    dict
        By the name of a sheet, a variable, a layer of a stack, or the other cells of a table's rows. Each is a pandas
        DataFrame if its stages have names, and otherwise a NumPy or SciPy sparse array.

    Examples
    --------
    >>> _ = Path("years.csv").write_text("year,a11,a12,a21,a22\\n2001,0,2,0.5,0.8\\n2002,0,1,0.4,0.7")
    >>> list(bd.read_matrices("years.csv"))
    ['2001', '2002']
    """
    return {name: presented(each) for name, each in arrays_in(as_path(path), Reading(header, rows, by)).items()}


def read_matrix(
    path: str | PathLike[str],
    name: str | None = None,
    *,
    header: int | None = None,
    rows: str | None = None,
    by: Any = None,
) -> Any:
    """The only matrix in a file, or the one with this name.

    The file is read as by `read_matrices`, so the matrix is square, and its columns are the stages of origin.

    Parameters
    ----------
    path
        Delimited text, or an Excel, Matrix Market, NumPy, MATLAB or R file.
    name
        One of the names that `read_matrices` gives, in any letter case. It is needed if the file holds several.
    header, rows, by
        The line of the column names, whether rows are "to" or "from", and the columns that name the matrices, as for
        `read_matrices`.

    Returns
    -------
    pandas.DataFrame or array
        A DataFrame if the stages have names, and otherwise a NumPy or SciPy sparse array. `Model.from_projection` and
        `Model.from_matrices` take any of these.

    Examples
    --------
    >>> _ = Path("A.txt").write_text("[0 2; 0.5 0.8]")
    >>> bd.read_matrix("A.txt").tolist()
    [[0.0, 2.0], [0.5, 0.8]]
    """
    found = arrays_in(file := as_path(path), Reading(header, rows, by))
    with located(file.name):
        return presented(chosen(found, name, "matrices", "name="))
