"""PADRINO's tables, and the rows that each has for one model."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING

from bigdemog.errors import InputError, located
from bigdemog.files.r_files import R_FILES, read_r
from bigdemog.files.sheets import WORKBOOKS, Row, Sheet, read_sheets, sheet_of
from bigdemog.files.tables import plain_name, table_of
from bigdemog.files.text import read_text

if TYPE_CHECKING:
    from pandas import DataFrame

#: The columns that are read, beside ipm_id. StateVariables only repeats StateVectors, and less reliably.
COLUMNS = {
    "Metadata": ("species_accepted", "eviction_used", "evict_type", "has_time_lag", "has_age", "has_dd", "is_periodic"),
    "StateVectors": ("expression", "n_bins"),
    "ContinuousDomains": ("state_variable", "lower", "upper"),
    "IntegrationRules": ("state_variable", "n_meshpoints", "integration_rule"),
    "IpmKernels": ("kernel_id", "formula", "model_family", "domain_start", "domain_end"),
    "VitalRateExpr": ("demographic_parameter", "formula", "model_type", "kernel_id"),
    "ParameterValues": ("parameter_name", "parameter_value"),
    "EnvironmentalVariables": ("vr_expr_name", "env_function"),
    "ParSetIndices": ("env_variable", "vr_expr_name", "range", "kernel_id", "drop_levels"),
    "TestTargets": ("target_name", "target_value"),
}
_NOT_FOR_EVERY_MODEL = ("EnvironmentalVariables", "ParSetIndices", "TestTargets")
_CUT_SHORT = "Check that the file is not cut short"


@dataclass(frozen=True)
class Record:
    """One row. A missing cell is ""."""

    table: str
    sheet: Sheet
    row: Row
    places: Mapping[str, int]

    @property
    def where(self) -> str:
        return f"{self.table}, line {self.row.line}"

    def __getitem__(self, column: str) -> str:
        cell = self.row.cells[place] if (place := self.places[column]) < len(self.row.cells) else ""
        return (
            ""
            if cell in ("NA", "NULL")
            else cell
            if self.sheet.separator
            else re.sub(r"^([-+]?\d+\.\d{3})e0$", r"\1", cell)
        )

    def listed(self, column: str) -> list[str]:
        return [each.strip() for each in self[column].split(";") if each.strip()]

    def number(self, column: str) -> float:
        with located(self.table):
            value = self.sheet.number(self.row, self.places[column])
        if not isfinite(value):
            raise InputError(f"{self.where}: {column} is missing or infinite. Give a number.")
        return value

    def is_true(self, column: str) -> bool:
        if (cell := {"1": "TRUE", "0": "FALSE"}.get(self[column], self[column].upper())) not in ("TRUE", "FALSE", ""):
            raise InputError(f"{self.where}: {column} is {self[column]!r}. Give TRUE, FALSE or NA.")
        return cell == "TRUE"


#: The rows of one model, by table.
Records = dict[str, list[Record]]


def _sheet(path: Path) -> Sheet:
    # The separator is not guessed, since formulas hold more commas and spaces than a row has tabs.
    reader = csv.reader(io.StringIO(read_text(path)), delimiter="\t", strict=True)
    try:
        return Sheet.of([(reader.line_num, cells) for cells in reader], "\t")
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be split at tabs ({error}). {_CUT_SHORT}, and that tabs part its cells."
        ) from None


def _records(table: str, title: str, sheet: Sheet) -> list[Record]:
    if not sheet.rows:
        raise InputError("the file is empty. Download it again.")
    header, *rows = sheet.rows
    places = {name.lower(): place for place, name in enumerate(header.cells)}
    if lacking := [name for name in ("ipm_id", *COLUMNS[table]) if name not in places]:
        raise InputError(f"line {header.line} has no column {lacking[0]}. Give a header with tabs between its names.")
    for row in rows:
        if len(row.cells) > len(header.cells) or (sheet.separator and row.length < len(header.cells)):
            raise InputError(
                f"line {row.line} has {row.length} cells, and the header has {len(header.cells)}. "
                f"{_CUT_SHORT}, or mend the line."
            )
    return [Record(title, sheet, row, places) for row in rows]


def _sheets(path: Path) -> dict[str, tuple[str, Sheet]]:
    """Each table's title for messages, and its cells: from a folder, an R file or a workbook."""
    if path.is_dir():
        found = {}
        for table in (table for table in COLUMNS if (path / f"{table}.txt").is_file()):
            with located(f"{table}.txt"):
                found[table] = f"{table}.txt", _sheet(path / f"{table}.txt")
        return found
    with located(path.name):
        if path.suffix.lower() in WORKBOOKS:
            sheets = read_sheets(path)
        elif path.suffix.lower() in R_FILES:
            objects = read_r(path)
            objects = next((x for x in objects.values() if isinstance(x, dict) and "Metadata" in x), objects)
            sheets = {name: sheet_of(x.reset_index(drop=True)) for name, x in objects.items() if hasattr(x, "columns")}
        else:
            raise InputError(
                "it is not a folder, an R file or a workbook. Give pdb.rda, or the folder that holds Metadata.txt."
            )
    named = {plain_name(name).replace("hierarchtable", "parsetindices"): sheet for name, sheet in sheets.items()}
    return {table: (table, named[table.lower()]) for table in COLUMNS if table.lower() in named}


def read_tables(path: Path) -> tuple[DataFrame, dict[str, Records]]:
    """The metadata, and each model's rows."""
    sheets = _sheets(path)
    if lacking := [table + ".txt" * path.is_dir() for table in COLUMNS if table not in (*sheets, "TestTargets")]:
        raise InputError(f"{path} has no {', '.join(lacking)}. Put all of PADRINO's tables in it.")
    models: dict[str, Records] = {}
    for table, (title, sheet) in sheets.items():
        with located(title):
            records = _records(table, title, sheet)
            if table == "Metadata":
                metadata = (
                    table_of(sheet, sheet.rows[0].line)
                    .set_axis([each["ipm_id"] for each in records])
                    .rename_axis("ipm_id")
                )
                models = {each["ipm_id"]: {name: [] for name in COLUMNS} for each in records}
        for record in records:
            if (name := record["ipm_id"]) not in models:
                raise InputError(f"Metadata.txt has no row for {name!r} of {record.where}. {_CUT_SHORT}.")
            if table == "Metadata" and models[name][table]:
                raise InputError(f"{record.where}: {name} stands twice. Remove one row.")
            models[name][table].append(record)
        if table not in _NOT_FOR_EVERY_MODEL and (absent := [name for name in models if not models[name][table]]):
            raise InputError(
                f"{title} has no rows for {len(absent)} of the models in Metadata.txt, first {absent[0]}. {_CUT_SHORT}."
            )
    return metadata.drop(columns=[name for name in metadata.columns if name.lower() == "ipm_id"]), models
