"""Delimited text and Excel workbooks as rows of cells, and cells as numbers."""

from __future__ import annotations

import csv
import io
import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from bigdemog.errors import InputError, ignoring_others
from bigdemog.files.packing import checked_zip, reading
from bigdemog.files.text import read_bytes, read_text

WORKBOOKS = (".xlsx", ".xlsm")
MISSING = frozenset(("", ".", "na", "n/a", "#n/a", "nan", "null"))
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_ALIKE = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_UNSPLIT = re.compile(r'[^\[]*([0-9"][;\t]|[;\t][-0-9"])')
_SAMPLE_LINES = 60


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


class Row(NamedTuple):
    line: int
    #: Without the empty ones at the end, which `length` counts.
    cells: list[str]
    length: int


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. The separator is "" in a workbook, and " " for any white space."""

    rows: list[Row]
    separator: str

    @classmethod
    def of(cls, rows: list[tuple[int, list[str]]], separator: str) -> Sheet:
        kept: list[Row] = []
        for line, given in rows:
            cells = [normalize("NFC", cell).translate(_ALIKE).strip() for cell in given]
            while cells and not cells[-1]:
                cells.pop()
            is_comment = cells and cells[0][:1] in ("#", "%") and cells[0][1:2] in " #%"
            if cells and not (is_comment and (not kept or len(cells) < len(kept[-1].cells) or separator == " ")):
                kept.append(Row(line, cells, len(given)))
        margin = min((next(place for place, cell in enumerate(row.cells) if cell) for row in kept), default=0)
        return cls([Row(row.line, row.cells[margin:], row.length - margin) for row in kept], separator)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those that some number shows beyond doubt, or else the custom of files with this separator."""
        cells = {cell for row in self.rows for cell in row.cells}
        sure = [cell for cell in cells if _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell)]
        marks = {mark for mark in ".," if any(mark in cell for cell in sure)}
        return marks or {"," if self.separator == ";" else "."}

    def number(self, row: Row, column: int) -> float:
        """The number in a cell; NaN if it is marked as missing."""
        cell = row.cells[column] if column < len(row.cells) else ""
        if is_missing(cell):
            return math.nan
        where = f"line {row.line}, column {column + 1} holds {cell[:30]!r}"
        if _EITHER.fullmatch(cell) and self._decimal_marks != {cell[-4]}:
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
    return Sheet.of(_split(text, separator), separator)


def _workbook(path: Path) -> dict[str, Sheet]:
    from openpyxl import load_workbook

    def shown(value: object) -> str:
        # The exponent keeps a true number from looking like one with a mark for thousands.
        cell = "" if value is None else str(value)
        return cell + "e0" if isinstance(value, float) and _EITHER.fullmatch(cell) else cell

    sheets = {}
    with reading("an Excel workbook"), ignoring_others():
        for page in load_workbook(checked_zip(read_bytes(path)), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()
            rows = [(line, list(map(shown, row))) for line, row in enumerate(page.iter_rows(values_only=True), 1)]
            sheets[page.title] = Sheet.of(rows, "")
    return sheets


def read_sheets(path: Path) -> dict[str, Sheet]:
    """The sheets that hold anything. That of a text file has the name ""."""
    if path.suffix.lower() in (".xls", ".ods", ".xlsb", ".numbers"):
        raise InputError(f"{path.suffix} files are not read. Save it as .xlsx or .csv.")
    sheets = _workbook(path) if path.suffix.lower() in WORKBOOKS else {"": delimited(read_text(path))}
    if not any(sheet.rows for sheet in sheets.values()):
        raise InputError("the file is empty.")
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}
