"""Results and tables as JSON, CSV and netCDF, each with the version that made it."""

from __future__ import annotations

import json
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from itertools import count
from math import prod
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.analyses.machinery.result import Result, calculus_of, fields_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity, gradient_of
from bigdemog.errors import BigdemogError, InputError, warn
from bigdemog.files.sheets import VERSION, is_number
from bigdemog.immutable import Immutable
from bigdemog.model.inputs import brief, is_labelled
from bigdemog.model.model import Model
from bigdemog.simulation.simulation import Simulation, stored_table
from bigdemog.version import __version__

_DENSE, _MOST_ENTRIES, _ROWS_AT_A_TIME, MOST_IN_NETCDF = 200, 1_000_000, 100_000, 2**31 - 2**20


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


def _entries(name: str, matrix: Any) -> dict[str, Any]:
    """A small matrix whole, with states numbered from 0, and a larger one as a list of its entries."""
    from xarray import DataArray

    if (size := matrix.shape[0]) <= _DENSE:
        return {name: DataArray(matrix.toarray(), {"to": np.arange(size), "from": np.arange(size)}, ("to", "from"))}
    if sp.issparse(matrix) or matrix.core.A.entries <= _MOST_ENTRIES:
        entries = matrix.tocsr().tocoo()
        columns = {"to": entries.row, "from": entries.col, "entries": entries.data}
        return {f"{name}_{key}": DataArray(x, dims=f"{name}_entry") for key, x in columns.items()}
    warn(f"{name} has too many entries for this file, and is left out. Save its tocsr() as .npz, or a sum() of it.")
    return {}


def _of_sensitivity(found: Sensitivity) -> dict[str, Any]:
    core = gradient_of(found).core
    parts: dict[str, Any] = {"parameter": dict(found.parameters)}
    for name in (*(["A"] if core.is_unsplit else ["mortality", "fecundity", "U", "F"]), "driver_means", "driver_sds"):
        try:
            parts |= _entries(name, getattr(found, name)) if name in "UFA" else {name: getattr(found, name)}
        except BigdemogError as error:
            warn(f"{name} is left out of the file: {error}")
    return parts


def _flattened(name: str, value: Any) -> dict[str, Any]:
    """Numbers, text and real labelled arrays, by name. What is none of those, such as a model, is left out."""
    from xarray import DataArray

    if isinstance(value, Result | Mapping):
        inner: Any = _fields(value) if isinstance(value, Result) else value
        return {k: x for key in inner for k, x in _flattened(f"{name}_{key}".strip("_"), inner[key]).items()}
    if sp.issparse(value):
        return _entries(name, value)
    if isinstance(value, tuple | list | np.ndarray):
        value = DataArray(np.asarray(value), dims=[f"{name}_{place}" for place in range(np.ndim(value))])
    if (is_labelled(value) and value.dtype.kind == "c") or isinstance(value, complex):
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
        result = _of_sensitivity(result)
    elif isinstance(result, Immutable) and not isinstance(result, Result | Model):
        result = {name: getattr(result, name) for name in dir(result) if name[0] != "_"}
    elif isinstance(result, Result) and (step := calculus_of(result).core.time_step):
        result = _fields(result) | {"time_step": step}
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
    """A DataFrame, or several in turn. Lines end in CRLF, whatever a text stream would make of that."""
    from pandas import DataFrame

    with open(path, "w", encoding="utf-8", newline="") if isinstance(path, Path) else nullcontext(path) as stream:
        for place, part in enumerate([table] if isinstance(table, DataFrame) else table):
            rows = part.reset_index(drop=not any(part.index.names) and part.index.dtype.kind == "i")
            rows = rows.assign(**{VERSION: __version__})
            for name in [name for name in rows.columns if rows[name].dtype.kind not in "biufc"]:
                rows[name] = rows[name].map(_as_text)
            rows.rename(columns=_as_text).to_csv(stream, index=False, header=not place, lineterminator="\r\n")


def _in_parts(data: Any) -> Iterator[Any]:
    """A Dataset's rows, a few at a time."""
    sizes = dict(data.sizes)
    if prod(sizes.values()) <= _ROWS_AT_A_TIME:
        yield data.to_dataframe(list(sizes)) if sizes else data.expand_dims("_").to_dataframe().reset_index(drop=True)
        return
    name = next(name for name, length in sizes.items() if length > 1)
    data, step = (
        data.assign_coords({name: data[name]}) if name not in data.coords else data,
        max(1, _ROWS_AT_A_TIME * sizes[name] // prod(sizes.values())),
    )
    for start in range(0, sizes[name], step):
        yield from _in_parts(data.isel({name: slice(start, start + step)}))


def _long(found: dict[str, Any]) -> Iterator[Any]:
    """One value a row. Words go to a column of their own, so that `value` holds only numbers."""
    from xarray import DataArray

    arrays = {name: each if is_labelled(each) else DataArray(each) for name, each in found.items()}
    own = {name: f"{name}_axis" for name in ("field", "value", "text", VERSION)}
    arrays = {name: x.rename({k: own[k] for k in own.keys() & {*x.dims, *x.coords}}) for name, x in arrays.items()}
    columns = [
        "field",
        *dict.fromkeys(str(key) for x in arrays.values() for key in (*x.dims, *x.coords) if x.ndim),
        "value",
    ]
    columns += ["text"] * any(x.dtype.kind not in "iuf" for x in arrays.values())
    for name, array in arrays.items():
        for part in _in_parts(array.to_dataset(name="value")):
            rows = part.reset_index().astype(object).assign(field=name)
            if array.dtype.kind not in "iuf":
                rows = rows.assign(
                    text=rows["value"], value=part["value"].to_numpy(int) if array.dtype.kind == "b" else None
                )
            yield rows.reindex(columns=columns)


def _plain_name(name: str) -> str:
    def spelled(letter: str) -> str:
        plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        return plain or (unicodedata.name(letter, "x").partition(" WITH")[0].split()[-1].lower())

    return re.sub(r"^(?=\W)|/", "_", "".join(map(spelled, name)))


def _write_netcdf(whole: Any, path: Path) -> None:
    if (size := sum(8 * each.size for each in whole.variables.values())) > MOST_IN_NETCDF:
        raise InputError(
            f"it takes {memory.readable(size)}, and a netCDF file of this kind holds 2 GB. Use .csv, or a part of it."
        )
    names, taken = {}, {*map(str, whole.variables), *map(str, whole.dims)}
    for name in sorted(each for each in taken if _plain_name(each) != each):
        names[name] = next(plain for extra in count() if (plain := _plain_name(name) + "_" * extra) not in taken)
        taken.add(names[name])
    whole = whole.rename(names)
    for name, plain in names.items():
        warn(f"netCDF names are plain letters here, so {name} is written as {plain}, with {name} as its long_name.")
        if plain in whole.variables:
            whole[plain] = whole[plain].assign_attrs(long_name=name)
    whole.map(lambda each: each.astype(float) if each.dtype.kind in "iu" else each, keep_attrs=True).to_netcdf(
        path, engine="scipy"
    )


def write_result(result: Any, path: Path) -> None:
    """By the ending of the path: .json, .csv or .nc."""
    from pandas import DataFrame
    from xarray import Dataset, merge

    ending, about = path.suffix.lower(), {VERSION: __version__, "result": type(result).__name__}
    result = stored_table(result) if isinstance(result, Simulation) else result
    if ending == ".csv":
        result = DataFrame(result) if isinstance(result, np.ndarray) and result.ndim == 2 else result
        rows = (
            _in_parts(result)
            if isinstance(result, Dataset)
            else result
            if isinstance(result, DataFrame)
            else _long(contents(result))
        )
        return write_csv(rows, path)
    if isinstance(result, DataFrame):
        result = result.fillna({name: "" for name in result if result[name].dtype.kind == "O"}).to_xarray()
    found, about = contents(result), getattr(result, "attrs", {}) | about
    if ending == ".json":
        arrays = {name: each.to_dict() for name, each in found.items() if is_labelled(each)}
        path.write_text(json.dumps(for_json(about | found | arrays), allow_nan=False), encoding="utf-8")
        return None
    # Two fields may use one dimension, such as time, with different coordinates: those are joined.
    whole = merge([Dataset({name: each}) for name, each in found.items()], join="outer", compat="override")
    return _write_netcdf(whole.assign_attrs(about), path)
