"""The ways in which a sheet holds matrices: as a block, one entry a row, or one matrix a row."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, warn
from bigdemog.files.r_files import Named
from bigdemog.files.sheets import Row, Sheet, is_missing, is_number
from bigdemog.files.tables import column_named, header_place, numbers_in, table_of

if TYPE_CHECKING:
    from pandas import DataFrame

_TO, _FROM = ("row", "to", "i", "var1"), ("col", "column", "from", "j", "var2")
_VALUES = ("value", "x", "entry", "rate", "A", "U", "F", "C", "matA", "matU", "matF", "matC")
_ENTRY = re.compile(r"([a-z]+)[_.]?(?:([0-9])([0-9])|([0-9]+)[_.]([0-9]+))", re.IGNORECASE)
_GENERIC = re.compile(r"[VX]?[0-9]+")
_TOTAL = re.compile(r"((row|col|column|grand)[ _]?)?(total|sum)s?:?", re.IGNORECASE)
_ROWS_ARE_ORIGINS = re.compile(r"from\W+to", re.IGNORECASE)
#: Above this many stages, a list of entries becomes a sparse matrix.
_DENSE = 500


def bracketed(text: str) -> Array:
    """A matrix written row by row, as [0 1.2; 0.3 0.9], as [0 1.2 0.3 0.9], or with brackets round each row."""
    text = text.strip()
    if text[:1] != "[" or text[-1] != "]" or text.count("[") != text.count("]"):
        raise InputError(f"the brackets of {text[:30]!r} do not close. Check that it is not cut short.")
    lines = [line.strip(", \t") for line in re.split(r"[;\n\[\]]", text)]
    lines = [line for line in lines if line]
    # Where spaces alone set some numbers apart, a comma is a decimal mark.
    spaced = any(re.search(r"[^,\s]\s+[^,\s]", line) for line in lines)
    rows = [line.split() if spaced else re.split(r"\s*,\s*", line) for line in lines]
    sheet = Sheet.of(list(enumerate(rows, 1)), ";" if "." not in text else ",")
    values = [[sheet.number(row, place) for place in range(row.length)] for row in sheet.rows]
    count = len(values[0]) if values else 0
    if not count or any(len(row) != count for row in values) or (len(values) == 1 and math.isqrt(count) ** 2 != count):
        raise InputError(f"{text[:30]!r} is not a whole matrix. Give each row the same number of entries.")
    return np.reshape(values, (math.isqrt(count), -1) if len(values) == 1 else (len(values), count))


def _is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _frame(rows: list[Row], square: bool) -> tuple[list[str] | None, list[Row], bool]:
    """The names above the columns, the rows of numbers, and whether those start with a name."""
    width = len(rows[-1].cells)

    def is_heading(row: Row) -> bool:
        numbers, words = sum(map(is_number, row.cells)), sum(map(_is_text, row.cells))
        return words > numbers or (words > 0 and len(row.cells) != width and numbers < 2)

    first = next((place for place, row in enumerate(rows) if not is_heading(row)), None)
    if first is None:
        raise InputError("it holds no block of numbers. Put each entry in a cell of its own.")
    above, body = rows[first - 1].cells if first else None, rows[first:]
    corner, *top = body[0].cells
    side = [row.cells[0] for row in body[1:]]
    if square and 1 < len(side) == width - 1 and (body[0].cells == side or (_is_text(corner) and top == side)):
        return side, body[1:], True
    if (square and len(body) > 2 and above is None) or (square and not corner):
        labelled = bool(side) and all(map(_is_text, side))
        if not corner:
            return top, body[1:], True
        if len(body) == width + (not labelled) and _counts_up(body[0].cells[-len(side) :]):
            return body[0].cells[-len(side) :], body[1:], labelled
    side = [corner, *side]
    named = 2 * sum(map(_is_text, side)) > len(side) or bool(above and not above[0] and len(above) == width)
    named |= square and width == len(body) + 1 and (_counts_up(side) or (above or [])[-len(side) :] == side)
    fits = above and len(above) in (width, width - named) and all(above[named - width :])
    return above[named - width :] if above and fits and width > 1 else None, body, named


def _block(sheet: Sheet, square: bool) -> Named:
    rows = sheet.rows
    while len(rows) > 1 and len(rows[0].cells) == 1 < len(rows[-1].cells) and _is_text(rows[0].cells[0]):
        rows = rows[1:]
    # Without its titles, the block may have an empty margin.
    rows = Sheet.of([(row.line, row.cells) for row in rows], sheet.separator).rows
    for row in rows:
        if _TOTAL.fullmatch(row.cells[0]) or _TOTAL.fullmatch(row.cells[-1]):
            raise InputError(f"line {row.line} has totals. Remove their row and column.")
        if _ROWS_ARE_ORIGINS.fullmatch(row.cells[0]):
            raise InputError(
                f"{row.cells[0]!r} suggests that rows are origins. Give column = from, and clear that cell."
            )
    names, body, named = _frame(rows, square)
    names = None if names and "=" in names else names
    width = max((len(row.cells) for row in body), default=0)
    if width <= named:
        raise InputError("it holds no block of numbers. Put each entry in a cell of its own.")
    for row in body:
        if len(row.cells) < width or not all(row.cells[named:]):
            raise InputError(
                f"line {row.line} has {sum(map(bool, row.cells[named:]))} of {width - named} entries. Write 0 where "
                "there is no transition, remove notes below the matrix, and check that the file is not cut short."
            )
    values = np.array([[sheet.number(row, place) for place in range(named, width)] for row in body])
    side = [row.cells[0] for row in body] if named else None
    top, beside = ([name.casefold() for name in each or ()] for each in (names, side))
    if top != beside and sorted(top) == sorted(beside) and len(set(top)) == len(top):
        values = values[[beside.index(name) for name in top]]
    elif any(name in top and top.index(name) != place for place, name in enumerate(beside)) and top != beside:
        raise InputError("the names beside the rows and above the columns disagree. Make them the same.")
    useful = [each for each in (names, side) if each and not all(map(_GENERIC.fullmatch, each))]
    return Named(values, useful[0] if useful and len(set(useful[0])) == len(values) == width - named else None)


def _keys(table: DataFrame, used: list[Any]) -> list[str]:
    """What the other columns say of each row."""
    others = [name for name in table.columns if name not in used and not name.startswith("column_")]
    return [" ".join(map(str, cells)) for cells in table[others].to_numpy(object)]


def _entries(table: DataFrame, to: str, origin: str, value: str, stage: str | None, known: list[Any]) -> Named:
    """`known` has the stages of the whole table, so that all its matrices have one order."""
    ends = [table[origin].tolist(), table[to].tolist()]
    if table[[to, origin]].isna().any(axis=None):
        raise InputError(f"line {table[[to, origin]].isna().any(axis=1).idxmax()} has no {to} or {origin}. Add it.")
    if (twice := table.duplicated([to, origin])).any():
        raise InputError(f"line {twice.idxmax()} gives an entry for the second time. Remove one, or name the matrices.")
    names = None
    whole = all(isinstance(each, int) and each >= 0 for each in known)
    # Numbers such as 10, 20, 30 are names.
    if whole and (min(known) <= 1 or len(known) == 1 or 1 in np.diff(known)):
        places = np.array(ends) - min(1, *known)
        if stage and len(labels := dict(sorted(zip(places[0], table[stage], strict=True)))) == places.max() + 1:
            names = list(map(str, labels.values()))
    else:
        own = set(map(str, ends[0] + ends[1]))
        order = {name: place for place, name in enumerate(dict.fromkeys(x for x in map(str, known) if x in own))}
        places, names = np.array([[order[str(name)] for name in end] for end in ends]), list(order)
    size = int(places.max()) + 1
    memory.require(16.0 * size, "the matrix", "Check the numbers of its rows and columns.")
    matrix = sp.csc_array((numbers_in(table, value), (places[1], places[0])), (size, size))
    return Named(matrix.toarray() if size <= _DENSE else matrix, names)


def _long(table: DataFrame, to: str, origin: str) -> dict[str, Named]:
    values = list(dict.fromkeys(name for each in _VALUES if (name := column_named(table, [each]))))
    if not values:
        raise InputError(f"it has the columns {to} and {origin}, but none of {', '.join(_VALUES[:8])}. Rename one.")
    stage = column_named(table, ("col_name", "from_name"))
    measured = [name for name in table.columns if table[name].dtype.kind == "f"]
    keys = _keys(table, [to, origin, stage, column_named(table, ("row_name", "to_name")), *values, *measured])
    if len(set(keys)) == len(keys) > 1:
        raise InputError("its other columns differ in every row, so they do not name matrices. Remove them.")
    known = list(dict.fromkeys(table[origin].tolist() + table[to].tolist()))
    known = known if any(isinstance(each, str) for each in known) else sorted(known)
    spellings: dict[str, str] = {}
    for line, key in zip(table.index, keys, strict=True):
        if (first := spellings.setdefault(normalize("NFKC", key).casefold().rstrip("."), key)) != key:
            raise InputError(f"line {line} names the matrix {key!r}, and an earlier one {first!r}. Spell them alike.")
    found = {
        joined(key, "" if value.lower() in _VALUES[:4] else value): _entries(part, to, origin, value, stage, known)
        for key, part in table.groupby(np.array(keys), sort=False)
        for value in values
    }
    sizes = {each.values.shape[0]: name for name, each in found.items()}
    if len(sizes) > 1:
        warn(
            f"the matrices differ in size: {sizes[min(sizes)]!r} has {min(sizes)} stages, and {sizes[max(sizes)]!r} "
            f"{max(sizes)}. If they should not, check their names, and list an entry of each one's last stage."
        )
    return found


def _by_row(table: DataFrame, used: list[str], matrices: dict[str, Any]) -> dict[str, Named]:
    keys = _keys(table, used)
    if len(set(keys)) < len(keys):
        keys = [f"line {line}" for line in table.index]
    return {joined(key, name): Named(each[place]) for place, key in enumerate(keys) for name, each in matrices.items()}


def _wide(table: DataFrame) -> dict[str, Named]:
    columns: dict[str, dict[tuple[int, ...], str]] = {}
    for name in table.columns:
        if found := _ENTRY.fullmatch(name):
            columns.setdefault(found[1].upper(), {})[tuple(int(n) for n in found.groups()[1:] if n)] = name
    columns = {letter: places for letter, places in columns.items() if (1, 1) in places and len(places) > 1}
    matrices = {}
    for letter, places in columns.items():
        stages = sorted({n for place in places for n in place})
        if len(places) != len(stages) ** 2:
            raise InputError(
                f"it has {len(places)} columns for the {len(stages) ** 2} entries of {letter}. Add the rest."
            )
        entries = [numbers_in(table, places[row, column]) for row in stages for column in stages]
        matrices["" if list(columns) == ["A"] else letter] = np.transpose(entries).reshape(len(table), len(stages), -1)
    return _by_row(table, [name for places in columns.values() for name in places.values()], matrices)


def strings_in(table: DataFrame, name: str) -> list[Array | None]:
    """A column of matrices in brackets."""
    found = []
    for line, cell in table[name].items():
        with located(f"line {line}, column {name}"):
            found.append(bracketed(cell) if isinstance(cell, str) else None)
    return found


def joined(*names: str) -> str:
    return "/".join(name for name in names if name)


def matrices_in(sheet: Sheet, square: bool) -> dict[str, Named]:
    """Unless they must be `square`, a row or column of counting numbers is data, and not names."""
    place = header_place(sheet)
    header = [cell.lower() for cell in sheet.rows[place].cells]
    # Stages may be named I and J too.
    names = set(header) - {row.cells[0].lower() for row in sheet.rows[place + 1 :]}
    if names & set(_TO) and names & set(_FROM):
        table = table_of(sheet)
        return _long(table, column_named(table, _TO) or "", column_named(table, _FROM) or "")
    entries = {tuple(n for n in found.groups()[1:] if n) for cell in header if (found := _ENTRY.fullmatch(cell))}
    # Stages named age1 to age30 include age11 and age22, but also age20.
    if {("1", "1"), ("1", "2"), ("2", "1"), ("2", "2")} <= entries and ("2", "0") not in entries:
        return _wide(table_of(sheet))
    if any(
        cell[:1] == "[" and cell[-1] == "]" and "," not in cell[-2:] for row in sheet.rows[1:] for cell in row.cells[1:]
    ):
        table = table_of(sheet)
        columns = [name for name in table.columns if table[name].astype(str).str.startswith("[").any()]
        found_by_row = _by_row(table, columns, {name: strings_in(table, name) for name in columns})
        return {name: each for name, each in found_by_row.items() if each.values is not None}
    return {"": _block(sheet, square)}
