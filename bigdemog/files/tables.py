"""Tables with a header: individual records, life tables, lists of matrix entries."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, ignoring_others, located, unknown, warn
from bigdemog.files.r_files import R_FILES, read_r
from bigdemog.files.sheets import Row, Sheet, is_missing, is_number, read_sheets, tidied
from bigdemog.model.inputs import brief, whole_number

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


def _has_data(row: Row) -> bool:
    return any(is_number(cell) or cell[:1] == "[" for cell in row.cells)


def header_place(sheet: Sheet, line: int | None = None) -> int:
    """The row of names below any titles; or the one on a stated line."""
    rows = sheet.rows
    if line is not None:
        if (stated := whole_number(line, "header")) not in (lines := [row.line for row in rows]):
            raise InputError(f"line {line} is empty, or a comment. Give the line of the header, counting from 1.")
        return lines.index(stated)
    widths = list(accumulate((len(row.cells) for row in reversed(rows)), max))[::-1]
    has_data = [*map(_has_data, rows[:200])]
    for place in range(len(has_data) - 1):
        wide = len(rows[place].cells) >= max(widths[place + 1] - 1, min(2, widths[0]))
        if wide and not has_data[place] and has_data[place + 1]:
            # This may be a row of units, or a record with nothing but text and gaps. The header is then further up.
            is_record = any(map(is_missing, rows[place].cells[1:])) or len(rows[place].cells) < widths[place + 1]
            for above in range(place if sheet.separator != " " or is_record else 0):
                cells = rows[above].cells
                is_full = (
                    max(2, widths[place]) <= len(cells)
                    and all(cells[1:])
                    and (sheet.separator != " " or len(cells) == widths[place])
                )
                if is_full and (not has_data[above] or is_record or sum(has_data[above:place]) > 1):
                    return above
            return place
    return next(place for place, row in enumerate(rows) if len(row.cells) == widths[0])


def _warn_of_other_headers(sheet: Sheet, start: int) -> None:
    """A row that is left out must not pass for the header or a record, nor the first record for the header."""
    rows, width, remedy = (
        sheet.rows,
        len(sheet.rows[start].cells),
        "If that is wrong, name its line with header=, or --header.",
    )
    for row in rows[:start]:
        if (
            width > 1
            and sum(map(bool, row.cells)) in (width, max(width - 1, 3))
            and len(row.cells) <= width
            and (
                sheet.separator != " "
                or (_has_data(row) and len(row.cells) == width and sum(map(is_number, row.cells)) > 1)
            )
        ):
            return warn(f"line {row.line} is left out as a title, and line {rows[start].line} is the header. {remedy}")
    first, *others = rows[start + 1 : start + 50]
    columns = zip(*(row.cells for row in others), strict=False)
    is_text = (
        not _has_data(first)
        and len(first.cells) == width
        and not any(is_missing(x) or x == "-" for x in first.cells[1:])
    )
    if is_text and any(any(map(is_number, x)) and all(is_number(y) or is_missing(y) for y in x) for x in columns):
        warn(
            f"line {first.line} has text above numbers. It is read as a record, and line {rows[start].line} as the "
            f"header. {remedy}"
        )
    return None


def _column(sheet: Sheet, rows: list[Row], place: int, name: str) -> Any:
    cells = [row.cells[place] if place < len(row.cells) else "" for row in rows]
    given = {cell for cell in set(cells) if not is_missing(cell)}
    if given and all(cell.lower() in _TRUTH for cell in given):
        numbers = np.array([_TRUTH.get(cell.lower(), np.nan) for cell in cells])
    elif all(map(_PLAIN_WHOLE.fullmatch if _IDENTIFIER.fullmatch(name) else is_number, given)):
        numbers = np.array([sheet.number(row, place) for row in rows])
    else:
        return [None if is_missing(cell) else cell for cell in cells]
    return _whole_if_possible(numbers)


def _whole_if_possible(numbers: Array) -> Array:
    whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return numbers.astype(np.int64) if whole else numbers


def _by_pandas(sheet: Sheet, start: int, first: DataFrame) -> DataFrame | None:
    """A large table, whose `first` rows are known. None if it has anything that must be read cell by cell."""
    from pandas import DataFrame, Index, read_csv

    header, text, mark = sheet.rows[start], sheet.text.rstrip(), min(sheet.decimal_marks)
    is_plain = [
        first[name].dtype.kind in "if" and not _IDENTIFIER.fullmatch(name) and len(sheet.decimal_marks) == 1
        for name in first
    ]
    if mark == sheet.separator or re.search(r"\n[#%]", text[len(text) - len(text.split("\n", header.line)[-1]) - 1 :]):
        return None
    try:
        with ignoring_others():
            table = read_csv(
                io.BytesIO(text.encode()),
                sep=r"\s+" if sheet.separator == " " else sheet.separator,
                header=None,
                skiprows=header.line,
                skip_blank_lines=False,
                skipinitialspace=True,
                decimal=mark,
                keep_default_na=False,
                float_precision="round_trip",
                dtype={place: str for place, plain in enumerate(is_plain) if not plain},
                na_values={place: ["", "NA", "NaN", "."] for place, plain in enumerate(is_plain) if plain},
            )
    except ValueError:
        return None
    if table.shape != (text.count("\n") + 1 - header.line, len(is_plain)):
        return None
    last = table[table.columns[-1]]
    if (last.isna() | (last == "")).any() and (
        sheet.separator == " " or text.count(sheet.separator) != (len(table) + 1) * (len(is_plain) - 1)
    ):
        return None
    columns: dict[str, Any] = {}
    for place, name in enumerate(first.columns):
        column = table[place]
        if is_plain[place]:
            if column.dtype.kind not in "if" or np.isinf(column).any():
                return None
            columns[name] = _whole_if_possible(column.to_numpy(float))
            continue
        column = column.astype("category")
        cells = [Row(header.line, [tidied(str(each))], 1) for each in column.cat.categories]
        if any(row.cells == [name] for row in cells) or column.isna().any():
            return None
        with suppress(InputError):
            values = _column(sheet, cells, 0, name)
            columns[name] = np.asarray(values, object if isinstance(values, list) else None)[column.cat.codes]
        if name not in columns:
            return None
    return DataFrame(columns, Index(np.arange(len(table)) + header.line + 1, name="line"))


def table_of(sheet: Sheet, header: int | None = None) -> DataFrame:
    """Its index is the line of each row."""
    start, table = header_place(sheet, header), None
    if sheet.text:
        with suppress(InputError):
            table = _by_pandas(sheet, start, _from_cells(sheet, start))
    table = _from_cells(sheet.whole(), start) if table is None else table
    if header is None:
        _warn_of_other_headers(sheet, start)
    return table


def _from_cells(sheet: Sheet, start: int) -> DataFrame:
    from pandas import DataFrame, Index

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
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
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


def read_table(path: str | PathLike[str], name: str | None = None, *, header: int | None = None) -> DataFrame:
    """A table with a header, from delimited text, Excel or an R file, as a pandas DataFrame.

    In a text file, the separator and the decimal mark are found from the contents.

    Parameters
    ----------
    path
        The file to read.
    name
        One of several sheets or R objects.
    header
        The line of the column names, counting from 1. By default it is found below any titles.

    Returns
    -------
    pandas.DataFrame
        Its `index` is each row's line in the file; from R, it counts the rows from 0.

    Examples
    --------
    >>> _ = Path("census.csv").write_text("Plot 4\\nsize;seeds\\n1,5;0\\n2,25;12")
    >>> bd.read_table("census.csv").to_dict("list")
    {'size': [1.5, 2.25], 'seeds': [0, 12]}
    """
    from pandas import DataFrame

    with located((file := as_path(path)).name):
        if file.suffix.lower() in R_FILES:
            frames = {key: each for key, each in read_r(file).items() if isinstance(each, DataFrame)}
            table = chosen(frames, name, "tables", "name=").reset_index(drop=True)
            return table.assign(
                **{str(k): _whole_if_possible(x.to_numpy()) for k, x in table.items() if x.dtype.kind == "f"}
            )
        return table_of(chosen(read_sheets(file), name, "sheets", "name="), header)
