"""Matrices in files of their own: delimited text, Matrix Market, and NumPy's .npy."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown
from bigdemog.files.text import check_file, read_text

MOST_BYTES = 1e9
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_COMMENTS = re.compile(r"(\s*%.*)+")
_NOT_A_NUMBER = re.compile(r"[^-+.eE0-9\s]|\.[0-9]*\.|[0-9.][-+]|[eE](?![-+]?[0-9]+(\s|$))")


def _delimited(path: Path) -> Array:
    """Rows of numbers. With semicolons or tabs between them, a comma is a decimal mark."""
    lines = [(number, line) for number, line in enumerate(read_text(path, MOST_BYTES).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;"') and not line.startswith("#")]
    if not lines:
        raise InputError("the file holds no numbers.")
    separator = next((mark for mark in ";\t," if mark in lines[0][1].strip()), None)
    rows: list[list[float]] = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
        except csv.Error as error:
            raise InputError(f"line {number} cannot be split into cells ({error}).") from None
        cells = [cell.strip().replace(",", ".").replace("−", "-") for cell in cells]
        while not cells[-1]:
            cells.pop()
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"line {number}, column {column} holds {cell[:30]!r}. Give only numbers, with no headings."
                )
        if rows and len(cells) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(cells)} numbers, and the first has {len(rows[0])}. Make them equal."
            )
        rows.append([float(cell) for cell in cells])
    return np.array(rows)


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


def _numpy(path: Path) -> Array:
    check_file(path, MOST_BYTES)
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except Exception as error:  # a damaged header raises almost any kind
        raise InputError(f"it is not a valid .npy file of numbers ({error}).") from None


_READERS = {
    ".csv": _delimited,
    ".tsv": _delimited,
    ".txt": _delimited,
    ".mtx": _matrix_market,
    ".npy": _numpy,
}


def read_matrix(path: Path) -> Any:
    """A dense or sparse array from a file, by its ending."""
    with located(path.name):
        if path.suffix.lower() not in _READERS:
            raise unknown("kind of file", path.suffix, _READERS)
        return _READERS[path.suffix.lower()](path)
