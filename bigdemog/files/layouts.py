"""The ways in which a sheet holds matrices: as a block, one entry a row, or one matrix a row."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple
from unicodedata import normalize

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown, warn
from bigdemog.files.r_files import Named
from bigdemog.files.roles import on_common_stages, pairing, role_of
from bigdemog.files.sheets import VERSION, Row, Sheet, is_missing, is_number
from bigdemog.files.tables import column_named, header_place, numbers_in, table_of
from bigdemog.model.inputs import NEXT

if TYPE_CHECKING:
    from pandas import DataFrame

_TO, _FROM = ("row", "to", "i", "var1"), ("col", "column", "from", "j", "var2")
_VALUES = ("value", "x", "entry", "rate", "A", "U", "F", "C", "matA", "matU", "matF", "matC", "clonal")
_ENTRY = re.compile(r"([a-z]+)[_.]?(?:([0-9])([0-9])|([0-9]+)[_.]([0-9]+))", re.IGNORECASE)
_GENERIC = re.compile(r"[VX]?[0-9]+")
_TOTAL = re.compile(r"((row|col|column|grand)[ _]?)?(total|sum)s?:?", re.IGNORECASE)
_ROWS_FROM = re.compile(r"from\W*rows?\W*|rows?\W+(are\W+)?(from|origins?)\b.*", re.IGNORECASE)
_ORIGINS = re.compile(
    rf"from|origin|source|(from|origin)[_. ]?stage|stage[_. ]?(from|t0?)|{_ROWS_FROM.pattern}", re.IGNORECASE
)
_FROM_STAGE, _TO_STAGE = (re.compile(rf"^{end}[_. :]+", re.IGNORECASE) for end in ("from", "to"))
_EITHER_WAY = re.compile(r"from\W+to", re.IGNORECASE)
_NAMES_MATRICES = re.compile(
    r".*(year|yr|time|period|season|month|site|plot|pop|matrix|id|group|treatment|rep).*", re.IGNORECASE
)
_COUNTS = re.compile(r"n|(.*[_. ])?(n|count|size|total)|n[_. ].*", re.IGNORECASE)
#: Above this many stages, a list of entries becomes a sparse matrix.
_DENSE = 500


class Reading(NamedTuple):
    """What the user says of a file: the line of its header, what its rows are, and the columns that name a matrix."""

    header: int | None = None
    rows: str | None = None
    by: str | Sequence[str] | None = None
    #: If false, a row or column of counting numbers is data, and not names.
    square: bool = True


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

    def is_body(place: int) -> bool:
        """Below names with an empty corner, a row with one number is a row of the matrix, however bad its others."""
        above, own = rows[place - 1].cells, rows[place].cells
        is_below_names = place > 0 and not above[0] and len(above) == width and all(map(_is_text, above[1:]))
        return not is_heading(rows[place]) or (is_below_names and len(own) == width and any(map(is_number, own)))

    first = next(filter(is_body, range(len(rows))), None)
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


def arranged(values: Any, names: list[str] | None, side: list[str] | None, corner: str, reading: Reading) -> Named:
    """A block with column = from, and its rows in the order of its columns. `corner` says what the rows are."""
    if names and side and all(map(_FROM_STAGE.match, map(str, side))) and all(map(_TO_STAGE.match, map(str, names))):
        names, side, corner = [_TO_STAGE.sub("", x) for x in names], [_FROM_STAGE.sub("", x) for x in side], "from"
    if reading.rows is None and _EITHER_WAY.fullmatch(corner):
        raise InputError(
            f'{corner!r} suggests that rows are origins. Say what they are with rows="from" or "to", or --rows.'
        )
    if reading.rows == "from" or (reading.rows is None and _ORIGINS.fullmatch(corner)):
        values, names, side = values.T, side or names, names if side else None
    top, beside = ([str(name).casefold() for name in each or ()] for each in (names, side))
    if top != beside and sorted(top) == sorted(beside) and len(set(top)) == len(top):
        values = values[[*map({name: place for place, name in enumerate(beside)}.get, top)], :]
    elif top != beside and {*enumerate(beside)} & {*enumerate(top)} != {
        (i, x) for i, x in enumerate(beside) if x in set(top)
    }:
        raise InputError("the names beside the rows and above the columns disagree. Make them the same.")
    useful = [each for each in (names, side) if each and not all(map(_GENERIC.fullmatch, map(str, each)))]
    stages = useful[0] if useful and len(set(useful[0])) == values.shape[0] == values.shape[1] else None
    # Mere numbers are not kept as names, but they still tell the order of one part of a model beside another.
    return Named(values, stages, [] if useful else [names or side] * 2)


def _block(sheet: Sheet, reading: Reading) -> Named:
    rows = (
        sheet.rows[header_place(sheet, reading.header) :]
        if reading.header
        else [row for row in sheet.rows if not row.is_commented]
    )
    says_origins = any(_ROWS_FROM.fullmatch(row.cells[0].lstrip("#% ")) for row in sheet.rows)
    while len(rows) > 1 and len(rows[0].cells) == 1 < len(rows[-1].cells) and _is_text(rows[0].cells[0]):
        rows = rows[1:]
    # Without its titles, the block may have an empty margin.
    rows = Sheet.of([(row.line, row.cells) for row in rows], sheet.separator).rows
    for row in rows:
        if _TOTAL.fullmatch(row.cells[0]) or _TOTAL.fullmatch(row.cells[-1]):
            raise InputError(f"line {row.line} has totals. Remove their row and column.")
    names, body, named = _frame(rows, reading.square)
    above = [row.cells for row in rows if row.line < body[0].line] if body else []
    corner = next(
        (cells[0] for cells in above[::-1] if _ORIGINS.fullmatch(cells[0]) or _EITHER_WAY.fullmatch(cells[0])), ""
    )
    is_stated = named and any(cells[0] == corner and len(cells) in (1, len(body[-1].cells)) for cells in above[-2:])
    corner = corner if is_stated or _EITHER_WAY.fullmatch(corner) else ""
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
    return arranged(values, names, side, "from" if says_origins else corner, reading)


def _stated_columns(table: DataFrame, by: str | Sequence[str]) -> list[str]:
    for name in (names := [by] if isinstance(by, str) else list(by)):
        if not column_named(table, [name]):
            raise unknown("column", name, table.columns)
    return [str(column_named(table, [name])) for name in names]


def _keys(table: DataFrame, columns: Sequence[str]) -> tuple[Array, list[str]]:
    """A number for each row, and for each number what these columns say of its rows."""
    codes = (
        table.groupby(list(columns), sort=False, dropna=False).ngroup().to_numpy()
        if columns
        else np.zeros(len(table), int)
    )
    firsts = table[list(columns)].iloc[np.unique(codes, return_index=True)[1]]
    return codes, [" ".join(map(str, cells)) for cells in firsts.astype(object).to_numpy()]


def _others(table: DataFrame, used: Collection[Any]) -> list[str]:
    return [x for x in table.columns if x not in used and not x.startswith("column_") and table[x].notna().any()]


def _naming(table: DataFrame, others: list[str], ends: list[str]) -> list[str]:
    """The columns that name matrices. One that merely tells more of each entry, as its sample size does, is none."""
    remedy = "If that is wrong, name the columns that tell the matrices apart with by=, or --name-by."
    for name in [name for name in others if table[name].nunique() > 1 and not _NAMES_MATRICES.fullmatch(name)]:
        rest = [each for each in others if each != name]
        if table.duplicated([*rest, *ends]).any() or all(map(role_of, map(str, table[name].unique()))):
            continue
        if table[name].dtype.kind == "i":
            others = rest
            if not _COUNTS.fullmatch(name):
                warn(f"the column {name} is taken to describe entries, and not to name matrices. {remedy}")
        elif not table[name].is_unique:
            warn(f"the column {name} is taken to name matrices, though no two of those share an entry. {remedy}")
    return others


def _entries(table: DataFrame, to: str, origin: str, value: str, stage: str | None, known: list[Any]) -> Named:
    """`known` has the stages of the whole table, so that all its matrices have one order."""
    ends = [table[origin].tolist(), table[to].tolist()]
    if table[[to, origin]].isna().any(axis=None):
        raise InputError(f"line {table[[to, origin]].isna().any(axis=1).idxmax()} has no {to} or {origin}. Add it.")
    if (twice := table.duplicated([to, origin])).any():
        raise InputError(
            f"line {twice.idxmax()} gives an entry for the second time. Remove one, or name the columns that tell "
            f"the matrices apart with by=."
        )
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


def _long(table: DataFrame, to: str, origin: str, reading: Reading) -> dict[str, Named]:
    values = list(dict.fromkeys(name for each in _VALUES if (name := column_named(table, [each]))))
    if not values:
        raise InputError(f"it has the columns {to} and {origin}, but none of {', '.join(_VALUES[:8])}. Rename one.")
    stage = column_named(table, ("col_name", "from_name"))
    measured = [name for name in table.columns if table[name].dtype.kind == "f"]
    used = {to, origin, stage, column_named(table, ("row_name", "to_name")), *values, *measured}
    by = (
        _naming(table, _others(table, used), [to, origin]) if reading.by is None else _stated_columns(table, reading.by)
    )
    for name in by:
        if (lacks := table[name].isna()).any() and table[name].dropna().is_unique:
            raise InputError(f"line {lacks.idxmax()} has no {name}. Write it on every row, or leave it out with by=.")
    codes, keys = _keys(table, by)
    if len(keys) == len(table) > 1 and reading.by is None and not all(map(role_of, keys)):
        raise InputError(
            "its other columns differ in every row, so they do not name matrices. Remove them, or give by=[]."
        )
    known = list(dict.fromkeys([*table[origin].unique().tolist(), *table[to].unique().tolist()]))
    known = known if any(isinstance(each, str) for each in known) else sorted(known)
    for kind, names in (("matrix", keys), ("stage", known)):
        spellings: dict[str, Any] = {}
        for name in names:
            if (first := spellings.setdefault(normalize("NFKC", str(name)).casefold().rstrip("."), name)) is not name:
                is_here = codes == keys.index(name) if kind == "matrix" else (table[[to, origin]] == name).any(axis=1)
                raise InputError(
                    f"line {table.index[is_here][0]} names the {kind} {name!r}, and another {first!r}. Spell them "
                    f"alike."
                )
    found = {
        joined(keys[code], "" if value.lower() in _VALUES[:4] else value): _entries(
            part, to, origin, value, stage, known
        )
        for code, part in table.groupby(codes)
        for value in values
    }
    for members in pairing(found).values():
        found |= dict(
            zip(
                members.values(),
                on_common_stages([found[key] for key in members.values()], [*map(str, known)]),
                strict=True,
            )
        )
    sizes = {each.values.shape[0]: name for name, each in found.items()}
    if len(sizes) > 1:
        warn(
            f"the matrices differ in size: {sizes[min(sizes)]!r} has {min(sizes)} stages, and {sizes[max(sizes)]!r} "
            f"{max(sizes)}. If they should not, check their names, and list an entry of each one's last stage."
        )
    return found


def _by_row(table: DataFrame, used: list[str], matrices: dict[str, Any], reading: Reading) -> dict[str, Named]:
    codes, names = _keys(table, _others(table, set(used)) if reading.by is None else _stated_columns(table, reading.by))
    keys = [names[code] for code in codes]
    if len(set(keys)) < len(keys):
        keys = [f"line {line}" for line in table.index]
    turned = reading.rows == "from"
    return {
        joined(key, name): Named(each[place].T if turned and each[place] is not None else each[place])
        for place, key in enumerate(keys)
        for name, each in matrices.items()
    }


def _wide(table: DataFrame, reading: Reading) -> dict[str, Named]:
    columns: dict[str, dict[tuple[int, ...], str]] = {}
    for name in table.columns:
        if found := _ENTRY.fullmatch(name):
            columns.setdefault(found[1].upper(), {})[tuple(int(n) for n in found.groups()[1:] if n)] = name
    columns = {
        letter: places
        for letter, places in columns.items()
        if ((1, 1) in places and len(places) > 1) or (len(places) > 2 and (1, 2) in places)
    }
    matrices = {}
    for letter, places in columns.items():
        stages = sorted({n for place in places for n in place})
        if len(places) != len(stages) ** 2:
            raise InputError(
                f"it has {len(places)} columns for the {len(stages) ** 2} entries of {letter}. Add the rest."
            )
        entries = table[[places[row, column] for row in stages for column in stages]]
        for name in (name for name, kind in entries.dtypes.items() if kind.kind not in "iufb"):
            numbers_in(table, name)
        matrices["" if list(columns) == ["A"] else letter] = entries.to_numpy(float).reshape(
            len(table), len(stages), -1
        )
    return _by_row(table, [name for places in columns.values() for name in places.values()], matrices, reading)


def strings_in(table: DataFrame, name: str) -> list[Array | None]:
    """A column of matrices in brackets."""
    found = []
    for line, cell in table[name].items():
        with located(f"line {line}, column {name}"):
            found.append(bracketed(cell) if isinstance(cell, str) else None)
    return found


def joined(*names: str) -> str:
    return "/".join(name for name in names if name)


def _without_version(sheet: Sheet) -> Sheet:
    """A table that was saved here has a column for the version, and marks on text that a spreadsheet would run."""
    if sheet.rows[0].cells[-1] != VERSION:
        return sheet
    rows = [(row.line, [cell.removeprefix("'") for cell in row.cells[:-1]]) for row in sheet.whole().rows]
    return Sheet.of(rows, sheet.separator)


def matrices_in(sheet: Sheet, reading: Reading) -> dict[str, Named]:
    sheet = _without_version(sheet)
    place = header_place(sheet, reading.header)
    header = [cell.lower() for cell in sheet.rows[place].cells]
    # Stages may be named I and J too.
    names = set(header) - ({row.cells[0].lower() for row in sheet.rows[place + 1 :]} - {"value"})
    if names & set(_TO) and names & set(_FROM):
        table = table_of(sheet, reading.header)
        to, origin = column_named(table, _TO) or "", column_named(table, _FROM) or ""
        is_turned = reading.rows == "from" and to.lower() != "to"
        return _long(table, *((origin, to) if is_turned else (to, origin)), reading)
    if "value" in names and (moved := [name for name in sheet.rows[place].cells if name.lower() + NEXT in names]):
        return _long(table_of(sheet, reading.header), moved[0] + NEXT, moved[0], reading)
    entries = {tuple(n for n in found.groups()[1:] if n) for cell in header if (found := _ENTRY.fullmatch(cell))}
    # Stages named age1 to age30 include age11 and age22, but also age20.
    if {("1", "2"), ("2", "1"), ("2", "2")} <= entries and ("2", "0") not in entries:
        return _wide(table_of(sheet, reading.header), reading)
    if any(
        cell[:1] == "[" and cell[-1] == "]" and "," not in cell[-2:] for row in sheet.rows[1:] for cell in row.cells[1:]
    ):
        table = table_of(sheet, reading.header)
        columns = [name for name in table.columns if table[name].astype(str).str.startswith("[").any()]
        found_by_row = _by_row(table, columns, {name: strings_in(table, name) for name in columns}, reading)
        return {name: each for name, each in found_by_row.items() if each.values is not None}
    return {"": _block(sheet.whole(), reading)}
