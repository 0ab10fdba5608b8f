"""Delimited text and Excel workbooks as rows of cells, and cells as numbers."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

from bigdemog import memory
from bigdemog.errors import InputError, ignoring_others
from bigdemog.files.packing import checked_zip, reading
from bigdemog.files.text import read_bytes, read_text

#: The column or key in which a saved file has the version that wrote it.
VERSION = "bigdemog_version"
WORKBOOKS = (".xlsx", ".xlsm")
MISSING = frozenset(("", ".", "na", "n/a", "#n/a", "nan", "null"))
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_ALIKE = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_UNSPLIT = re.compile(r'[^\[]*([0-9"][;\t]|[;\t][-0-9"])')
_SAMPLE_LINES = 60
# Of a larger text only so many lines are split at first, since pandas can read the rest of a regular table.
_LARGE, _FIRST_LINES = 300_000, 300
_BYTES_FOR_A_CELL, _BYTES_FOR_A_CHARACTER = 250, 12


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def tidied(cell: str) -> str:
    return (cell if cell.isascii() else normalize("NFC", cell).translate(_ALIKE)).strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


class Row(NamedTuple):
    line: int
    #: Without the empty ones at the end, which `length` counts.
    cells: list[str]
    length: int
    #: True for a header that begins as a comment does.
    is_commented: bool = False


def _as_header(comment: Row, separator: str) -> Row:
    """NumPy writes a header after "# ". Otherwise the mark is part of the first name, as in "% cover"."""
    first, *rest = comment.cells
    if separator == " " and first == "#" and rest:
        return comment._replace(cells=rest, length=comment.length - 1)
    return comment._replace(cells=[first.removeprefix("# "), *rest])


def _shown(value: Any) -> str:
    # The exponent keeps a true number from looking like one with a mark for thousands.
    if isinstance(value, float):
        cell = (
            "NA"
            if math.isnan(value)
            else str(int(value))
            if value.is_integer() and abs(value) < 1e15
            else repr(float(value))
        )
        return cell + "e0" if _EITHER.fullmatch(cell) else cell
    return "" if value is None else str(value)


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. The separator is "" in a workbook, and " " for any white space."""

    rows: list[Row]
    separator: str
    #: The whole text, if the rows are only its first.
    text: str = ""

    @classmethod
    def of(cls, rows: Iterable[tuple[int, list[str]]], separator: str) -> Sheet:
        kept, comment = list[Row](), None
        for line, given in rows:
            cells = [*map(tidied, given)]
            while cells and not cells[-1]:
                cells.pop()
            if not cells:
                continue
            if cells[0][:1] in ("#", "%") and cells[0][1:2] in " #%":
                if not kept:
                    comment = _as_header(Row(line, cells, len(given), True), separator)
                if not kept or separator == " " or len(given if separator else cells) < len(kept[-1].cells):
                    continue
                if len(cells) == 1 < len(kept[-1].cells):
                    continue
            elif comment and not kept and len(comment.cells) in (len(cells), len(given)):
                has_numbers = any(map(is_number, cells)) and not any(map(is_number, comment.cells))
                kept += (
                    [comment]
                    if has_numbers or ((len(comment.cells[0]) == 1 < len(comment.cells)) and comment.cells[0] in "#%")
                    else []
                )
            kept.append(Row(line, cells, len(given)))
        margin = min((next(place for place, cell in enumerate(row.cells) if cell) for row in kept), default=0)
        return cls(
            [row._replace(cells=row.cells[margin:], length=row.length - margin) for row in kept] if margin else kept,
            separator,
        )

    @classmethod
    def of_values(cls, rows: Iterable[Iterable[Any]]) -> Sheet:
        """From the cells of a workbook, of a data frame, or of a cell array."""
        return cls.of(((line, [*map(_shown, row)]) for line, row in enumerate(rows, 1)), "")

    def whole(self) -> Sheet:
        if not self.text:
            return self
        cells = sum(map(self.text.count, (self.separator, "\n"))) if self.separator != " " else len(self.text) / 8
        remedy = "A table with one header, no comments and equal rows takes far less. Or save it as .npz."
        memory.require(float(_BYTES_FOR_A_CELL * cells), "reading it cell by cell", remedy)
        return Sheet.of(_split(self.text, self.separator), self.separator)

    @cached_property
    def _sure_marks(self) -> set[str]:
        cells = {cell for row in self.rows for cell in row.cells}
        sure = [cell for cell in cells if _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell)]
        return {mark for mark in ".," if any(mark in cell for cell in sure)}

    @cached_property
    def _groups_thousands(self) -> bool:
        """One number with the other mark may as well be a slip of the finger."""
        cells = {x for row in self.rows for x in row.cells if _GROUPED.fullmatch(x) and not self._sure_marks & set(x)}
        return len(cells) > 1 or any(cell.endswith("000") for cell in cells)

    @property
    def decimal_marks(self) -> set[str]:
        """Those that some number shows beyond doubt, or else the custom of files with this separator."""
        return self._sure_marks or {"," if self.separator == ";" else "."}

    def number(self, row: Row, column: int) -> float:
        """The number in a cell; NaN if it is marked as missing."""
        cell = row.cells[column] if column < len(row.cells) else ""
        if is_missing(cell):
            return math.nan
        where = f"line {row.line}, column {column + 1} holds {cell[:30]!r}"
        if _EITHER.fullmatch(cell) and self.decimal_marks != {cell[-4]}:
            if len(self._sure_marks) == 1 and self._groups_thousands:
                return float(cell.replace(cell[-4], ""))
            raise InputError(
                f"{where}, where the mark may stand for decimals or for thousands. "
                "Save the file with decimal points, commas between cells, and no marks for thousands."
            )
        if not _NUMBER.fullmatch(cell):
            if not (grouped := _GROUPED.fullmatch(cell)):
                raise InputError(f"{where}. Give a plain number.")
            cell = cell.replace(grouped[1], "")
        return float(cell.replace(",", "."))


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    if separator == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be split into cells ({error}).") from None


def _separator(text: str) -> str:
    """The mark that sets the most numbers apart. White space is the last resort, since names hold it."""
    sample = "\n".join([line for line in text[:1_000_000].split("\n") if line.strip()][:_SAMPLE_LINES])
    scores = {}
    for mark in "\t;,| ":
        rows = [cells for _, cells in _split(sample, mark)]
        split = [cells for cells in rows if len(cells) > 1]
        found = sum(is_number(cell.strip()) or cell.strip()[:1] == "[" for cells in split for cell in cells)
        found -= sum(bool(_UNSPLIT.match(cell)) for cells in split for cell in cells)
        scores[mark] = found, 2 * len(split) >= len(rows)
    marks = [mark for mark in "\t;,|" if scores[mark][1] or scores[mark][0] >= max(1, scores[" "][0])]
    return max(marks, key=scores.__getitem__, default=" ")


def delimited(text: str) -> Sheet:
    if stated := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text = text[stated.end() - 1 :]
    separator = stated[1] if stated and stated[1] in "\t;,| " else _separator(text)
    if (
        len(text) > _LARGE
        and (start := re.match(rf"(?:.*\n){{{_FIRST_LINES}}}", text))
        and start[0].count('"') % 2 == 0
    ):
        memory.require(float(_BYTES_FOR_A_CHARACTER * len(text)), "reading it", "Split the file.")
        return replace(Sheet.of(_split(start[0], separator), separator), text=text)
    return Sheet([], separator, text).whole()


def _workbook(path: Path) -> dict[str, Sheet]:
    from openpyxl import load_workbook

    def used(row: tuple[Any, ...]) -> Iterator[Any]:
        """A formatted cell far to the right pads its row with thousands of empty ones."""
        left = len(row) - row.count(None)
        for value in row:
            if not left:
                return
            left -= value is not None
            yield value

    sheets = {}
    with reading("an Excel workbook"), ignoring_others():
        for page in load_workbook(checked_zip(read_bytes(path)), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()
            sheets[page.title] = Sheet.of_values(map(used, page.iter_rows(values_only=True)))
    return sheets


def read_sheets(path: Path) -> dict[str, Sheet]:
    """The sheets that hold anything. That of a text file has the name ""."""
    if path.suffix.lower() in (".xls", ".ods", ".xlsb", ".numbers"):
        raise InputError(f"{path.suffix} files are not read. Save it as .xlsx or .csv.")
    sheets = _workbook(path) if path.suffix.lower() in WORKBOOKS else {"": delimited(read_text(path))}
    if not any(sheet.rows for sheet in sheets.values()):
        raise InputError("the file is empty.")
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def sheet_of(table: Any) -> Sheet:
    """The cells that a DataFrame would have in a file. Its index is among them if it holds names."""
    is_named = table.index.dtype.kind not in "iu"
    rows = table.astype(object).itertuples(index=is_named, name=None)
    return Sheet.of_values([[None] * is_named + list(table.columns), *rows])
