"""Results and tables as JSON, CSV and netCDF, each with the version that made it."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from bigdemog.analyses.machinery.result import Result, fields_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.errors import BigdemogError, InputError, warn
from bigdemog.files.sheets import is_number
from bigdemog.immutable import Immutable
from bigdemog.model.inputs import brief, is_labelled
from bigdemog.model.model import Model
from bigdemog.simulation.simulation import Simulation, stored_table
from bigdemog.version import __version__

VERSION = "bigdemog_version"


def for_json(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null and "Infinity"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def _flattened(name: str, value: Any) -> dict[str, Any]:
    """Numbers, text and real labelled arrays, by name. What is none of those, such as a model, is left out."""
    from xarray import DataArray

    if isinstance(value, Result | Mapping):
        inner: Any = _fields(value) if isinstance(value, Result) else value
        return {k: x for key in inner for k, x in _flattened(f"{name}_{key}".strip("_"), inner[key]).items()}
    if isinstance(value, tuple | list | np.ndarray):
        value = DataArray(np.asarray(value), dims=[f"{name}_{place}" for place in range(np.ndim(value))])
    if is_labelled(value) and value.dtype.kind == "c":
        return {f"{name}_real": value.real, f"{name}_imaginary": value.imag}
    return {name: value} if is_labelled(value) or isinstance(value, str | int | float | np.generic) else {}


def _fields(result: Result) -> dict[str, Any]:
    found = {}
    for name in fields_of(result):
        try:
            found[name] = getattr(result, name)
        except BigdemogError as error:
            warn(f"{name} is left out of the file: {error}")
    return found


def contents(result: Any) -> dict[str, Any]:
    if isinstance(result, Sensitivity):
        result = {"parameter": dict(result.parameters), "mortality": result.mortality, "fecundity": result.fecundity}
    elif isinstance(result, Immutable) and not isinstance(result, Result | Model):
        result = {name: getattr(result, name) for name in dir(result) if name[0] != "_"}
    found = _flattened(
        str(result.name or "value") if hasattr(result, "dims") and not isinstance(result, Mapping) else "", result
    )
    if not found or "" in found:
        raise InputError(f"{brief(result)} is not a result. Give a result, a labelled array, or a table.")
    return found


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and (cell[:1] in "\t\r" or cell.lstrip()[:1] in "=+-@") and cell.strip()
    return f"'{cell}" if risky and not is_number(cell) else cell


def write_csv(table: Any, path: Path | TextIO) -> None:
    table = table.reset_index(drop=not any(table.index.names) and table.index.dtype.kind == "i").assign(
        **{VERSION: __version__}
    )
    texts = {name: table[name].map(_as_text) for name in table.columns if table[name].dtype.kind not in "biufc"}
    for name, column in texts.items():
        table[name] = column
    table.rename(columns=_as_text).to_csv(path, index=False, lineterminator="\r\n")


def _long(found: dict[str, Any]) -> Any:
    from pandas import DataFrame, concat

    parts = [
        each.to_dataframe("value").reset_index().astype(object).assign(field=name)
        if np.ndim(each)
        else DataFrame({"field": [name], "value": [np.asarray(each).item()]}, dtype=object)
        for name, each in found.items()
    ]
    table = concat(parts, ignore_index=True)
    return table[["field", *(name for name in table.columns if name not in ("field", "value")), "value"]]


def write_result(result: Any, path: Path) -> None:
    """By the ending of the path: .json, .csv or .nc."""
    from pandas import DataFrame
    from xarray import Dataset, merge

    ending, about = path.suffix.lower(), {VERSION: __version__, "result": type(result).__name__}
    result = stored_table(result) if isinstance(result, Simulation) else result
    if ending == ".csv":
        table = result.to_dataframe() if isinstance(result, Dataset) else result
        return write_csv(table if isinstance(table, DataFrame) else _long(contents(result)), path)
    if isinstance(result, DataFrame):
        result = result.fillna({name: "" for name in result if result[name].dtype.kind == "O"}).to_xarray()
    found, about = contents(result), getattr(result, "attrs", {}) | about
    if ending == ".json":
        arrays = {name: each.to_dict() for name, each in found.items() if is_labelled(each)}
        path.write_text(json.dumps(for_json(about | found | arrays), allow_nan=False), encoding="utf-8")
        return None
    # Two fields may use one dimension, such as time, with different coordinates: those are joined.
    whole = merge([Dataset({name: each}) for name, each in found.items()], join="outer", compat="override")
    whole = whole.map(lambda each: each.astype(float) if each.dtype.kind in "iu" else each)
    whole.assign_attrs(about).to_netcdf(path, engine="scipy")
    return None
