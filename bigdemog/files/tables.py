"""Tables with a header: individual records, life tables, lists of matrix entries."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.errors import InputError, located, unknown
from bigdemog.files.r_files import R_FILES, read_r
from bigdemog.files.sheets import Row, Sheet, is_missing, is_number, read_sheets
from bigdemog.model.inputs import brief

if TYPE_CHECKING:
    from pandas import DataFrame

# As numbers, the identifiers 007 and 7, or 1.1 and 1.10, would be one.
_IDENTIFIER = re.compile(r"(.*[_. ])?(id|tag|ring|code)", re.IGNORECASE)
_PLAIN_WHOLE = re.compile(r"0|[1-9][0-9]{0,14}")
_TRUTH = {"true": 1.0, "false": 0.0}


def as_path(path: object) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"the path is {brief(path)}. Give the path of a file.")
    return Path(path)


def chosen(found: dict[str, Any], name: str | None, kind: str, option: str) -> Any:
    """The named one of a file's contents, in any letter case, or its only one."""
    if name is None and len(found) != 1:
        listed = ", ".join(list(found)[:12]) + (", ..." if len(found) > 12 else "")
        raise InputError(f"it holds {len(found)} {kind} ({listed}). Choose one with {option}.")
    alike = [key for key in found if name is None or key.lower() == str(name).lower()]
    if name not in found and len(alike) != 1:
        raise unknown("name", name, found)
    return found[name if name in found else alike[0]]


def header_place(sheet: Sheet) -> int:
    """The row of names below any titles: the last before the numbers begin."""
    rows = sheet.rows
    widths = list(accumulate((len(row.cells) for row in reversed(rows)), max))[::-1]
    has_data = [any(is_number(cell) or cell[:1] == "[" for cell in row.cells) for row in rows[:200]]
    for place in range(len(has_data) - 1):
        wide = len(rows[place].cells) >= max(widths[place + 1] - 1, min(2, widths[0]))
        if wide and not has_data[place] and has_data[place + 1]:
            # Below the header there may be a row of units, or a record with nothing but text and gaps.
            while place and sheet.separator != " " and not has_data[place - 1]:
                if len(above := rows[place - 1].cells) < max(2, widths[place]) or not all(above[1:]):
                    break
                place -= 1
            return place
    return next(place for place, row in enumerate(rows) if len(row.cells) == widths[0])


def _column(sheet: Sheet, rows: list[Row], place: int, name: str) -> Any:
    cells = [row.cells[place] if place < len(row.cells) else "" for row in rows]
    given = {cell for cell in set(cells) if not is_missing(cell)}
    if given and all(cell.lower() in _TRUTH for cell in given):
        numbers = np.array([_TRUTH.get(cell.lower(), np.nan) for cell in cells])
    elif all(map(_PLAIN_WHOLE.fullmatch if _IDENTIFIER.fullmatch(name) else is_number, given)):
        numbers = np.array([sheet.number(row, place) for row in rows])
    else:
        return [None if is_missing(cell) else cell for cell in cells]
    whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return numbers.astype(np.int64) if whole else numbers


def table_of(sheet: Sheet) -> DataFrame:
    """Its index is the line of each row."""
    from pandas import DataFrame, Index

    start = header_place(sheet)
    header, names = sheet.rows[start], sheet.rows[start].cells
    # Files that were joined end to end repeat their header.
    rows = [row for row in sheet.rows[start + 1 :] if row.cells != names]
    if not rows or all(is_number(name) or is_missing(name) for name in names):
        raise InputError("it has no row of column names with rows of data below. Add what is missing.")
    if all(row.length == header.length + 1 for row in rows) and all(len(row.cells) > len(names) for row in rows):
        names = ["", *names]
    for row in rows:
        if len(row.cells) > len(names) or (sheet.separator and row.length < len(names)):
            raise InputError(
                f"line {row.line} has {row.length} cells, and the header on line {header.line} has {len(names)}. "
                "Mend or remove the line, and check that the file is not cut short."
            )
    if twice := [name for place, name in enumerate(names) if name and name in names[:place]]:
        raise InputError(f"the column {twice[0]!r} stands more than once. Rename one.")
    columns = {name or f"column_{place + 1}": _column(sheet, rows, place, name) for place, name in enumerate(names)}
    return DataFrame(columns, Index([row.line for row in rows], name="line"))


def plain_name(name: object) -> str:
    """The same for m(x), m_x and Mx."""
    return re.sub(r"[\W_]", "", str(name)).lower()


def column_named(table: DataFrame, names: Iterable[str]) -> str | None:
    """The column with the first of these names that any has, in any letter case."""
    for name in names:
        if alike := [each for each in table.columns if plain_name(each) == plain_name(name)]:
            return str(name if name in alike else alike[0])
    return None


def numbers_in(table: DataFrame, name: str) -> Any:
    """A column that must hold numbers, with NaN where they are missing."""
    if table[name].dtype.kind not in "iufb":
        cells = table[name].dropna()
        line = next((line for line, cell in cells.items() if not is_number(str(cell))), table.index[0])
        raise InputError(f"line {line}, column {name} holds {brief(table[name][line])}. Give a plain number.")
    return table[name].to_numpy(float)


def read_table(path: str | PathLike[str], name: str | None = None) -> DataFrame:
    """A table with a header, from delimited text, Excel or an R file, as a pandas DataFrame.

    The index is each row's line in the file. `name` picks one of several sheets or R objects.
    """
    from pandas import DataFrame

    with located((file := as_path(path)).name):
        if file.suffix.lower() in R_FILES:
            frames = {key: each for key, each in read_r(file).items() if isinstance(each, DataFrame)}
            return chosen(frames, name, "tables", "name=")
        return table_of(chosen(read_sheets(file), name, "sheets", "name="))
