"""R's .rda and .rds files as plain Python: arrays, DataFrames, lists and dicts. Nothing in them is run."""

from __future__ import annotations

import gc
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bigdemog.errors import ignoring_others
from bigdemog.files.packing import reading, unpacked
from bigdemog.files.text import read_bytes
from bigdemog.progress import waiting

R_FILES = (".rda", ".rdata", ".rds")


class Named(NamedTuple):
    """A matrix, dense or sparse, and the names of its stages if it has any."""

    values: Any
    stages: list[str] | None = None


def _text(item: Any) -> str | None:
    data: bytes | None = (item.referenced_object or item).value
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace") if data else None


def _pairs(item: Any) -> dict[str, Any]:
    found = {}
    while item is not None and item.info.type.name == "LIST":
        tag = item.tag and (item.tag.referenced_object or item.tag).value
        found[_text(tag) or "" if tag else ""] = item.value[0]
        item = item.value[1]
    return found


def _plain(item: Any, frames: bool) -> Any:
    """Without `frames`, a data frame is a dict of columns, which is far quicker to make."""
    item = item.referenced_object or item
    kind = item.info.type.name
    if kind not in ("STR", "VEC", "REAL", "INT", "LGL", "S4"):
        return None
    about = {name: _plain(each, frames) for name, each in _pairs(item.attributes).items() if name != "row.names"}
    if kind == "S4":
        if about.get("class") == ["dgCMatrix"]:
            return Named(
                sp.csc_array((about["x"], about["i"].astype(int), about["p"].astype(int)), _shape(about["Dim"]))
            )
        return about
    if kind == "STR":
        return [_text(each) for each in item.value]
    if kind == "VEC":
        values = [_plain(each, frames) for each in item.value]
        names = about.get("names") or ()
        listed = dict(zip(names, values, strict=True)) if all(names) and len(set(names)) == len(values) else values
        flat = not any(isinstance(each, Named | dict) for each in values)
        if frames and flat and "data.frame" in about.get("class", ()):
            from pandas import DataFrame

            return DataFrame(listed)
        return listed
    numbers = np.ma.filled(item.value.astype(float), np.nan)
    # R's NA is a signalling NaN, on which arithmetic warns.
    numbers[np.isnan(numbers)] = np.nan
    if "levels" in about:
        return [None if np.isnan(code) else about["levels"][int(code) - 1] for code in numbers]
    if "dim" in about:
        rows, columns, *_ = (*_values(about.get("dimnames") or []), None, None)
        return Named(numbers.reshape(_shape(about["dim"]), order="F"), columns or rows)
    return numbers


def _shape(lengths: Any) -> tuple[int, ...]:
    return tuple(map(int, lengths))


def _values(listed: Any) -> list[Any]:
    return list(listed.values() if isinstance(listed, dict) else listed)


def read_r(path: Path, frames: bool = True) -> dict[str, Any]:
    """The objects in a file, by name. That of an .rds file has the name ""."""
    from rdata.parser import parse_data

    # A large file is millions of small objects, and the collector would go over them again and again.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with reading("an R data file"), waiting(f"reading {path.name}"), ignoring_others():
            data = unpacked(read_bytes(path))
            top = parse_data(data).object
            objects = _pairs(top) if data.startswith(b"RD") else {"": top}
            return {name: _plain(each, frames) for name, each in objects.items()}
    finally:
        if collecting:
            gc.enable()
