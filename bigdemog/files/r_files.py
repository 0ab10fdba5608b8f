"""R's .rda and .rds files as plain Python: arrays, DataFrames, lists and dicts. Nothing in them is run."""

from __future__ import annotations

import gc
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bigdemog.errors import InputError, ignoring_others
from bigdemog.files.packing import reading, unpacked
from bigdemog.files.text import read_bytes
from bigdemog.progress import waiting

R_FILES = (".rda", ".rdata", ".rds")
# A list with any other class, such as a fitted model, holds matrices that are not the user's.
_CONTAINERS = re.compile(r"data\.frame|list|AsIs|compadre|pdb|mat|mpm", re.IGNORECASE)


class Named(NamedTuple):
    """A matrix, dense or sparse, and the names of its stages if it has any."""

    values: Any
    stages: list[str] | None = None
    #: As R gives them: the names along each dimension, and the name of the first dimension itself.
    dimnames: Sequence[list[str] | None] = ()
    corner: str = ""
    #: Whether it is one layer of a stack.
    is_year: bool = False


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
    attributes = _pairs(item.attributes)
    classes = _plain(attributes["class"], frames) if "class" in attributes else []
    if kind == "VEC" and classes and not _CONTAINERS.search(" ".join(classes)):
        return None
    rows = attributes.pop("row.names", None)
    about = {name: _plain(each, frames) for name, each in attributes.items()}
    if kind == "S4":
        return _of_package_matrix(about) if "Dim" in about and "Dimnames" in about else about
    if kind == "STR":
        return [_text(each) for each in item.value]
    if kind == "VEC":
        values = [_plain(each, frames) for each in item.value]
        names = about.get("names") or ()
        listed = dict(zip(names, values, strict=True)) if all(names) and len(set(names)) == len(values) else values
        flat = not any(isinstance(each, Named | dict) for each in values)
        if frames and flat and "data.frame" in about.get("class", ()):
            from pandas import DataFrame

            index = (
                _plain(rows, frames)
                if rows is not None and (rows.referenced_object or rows).info.type.name == "STR"
                else None
            )
            return DataFrame(listed, None if not index or all(map(str.isdecimal, index)) else index)
        return listed
    numbers = np.ma.filled(item.value.astype(float), np.nan)
    # R's NA is a signalling NaN, on which arithmetic warns.
    numbers[np.isnan(numbers)] = np.nan
    if "levels" in about:
        return [None if np.isnan(code) else about["levels"][int(code) - 1] for code in numbers]
    if "dim" in about:
        return _named(numbers.reshape(_shape(about["dim"]), order="F"), about.get("dimnames"))
    return numbers


def _named(values: Any, dimnames: Any) -> Named:
    names = _values(dimnames or [])
    rows, columns, *_ = (*names, None, None)
    return Named(
        values, columns or rows, names, next(iter(dimnames)) if isinstance(dimnames, dict) and dimnames else ""
    )


def _of_package_matrix(about: dict[str, Any]) -> Named:
    """Its classes are named for the kind of entry; general, triangular, symmetric or diagonal; and the storage."""
    (name,), shape = about["class"], _shape(about["Dim"])
    indices = {key: about[key].astype(int) for key in "ijp" if about.get(key) is not None}
    x = about["x"] if about.get("x") is not None else np.ones(len(indices.get("i", indices.get("j", ()))))
    if name[1:3] == "di":
        matrix = sp.diags_array(x if len(x) else np.zeros(shape[0]))
    elif name[2] in "CR":
        matrix = (sp.csc_array if name[2] == "C" else sp.csr_array)(
            (x, indices["i" if name[2] == "C" else "j"], indices["p"]), shape
        )
        matrix.check_format(full_check=True)
    elif name[2] == "T":
        matrix = sp.coo_array((x, (indices["i"], indices["j"])), shape)
    elif len(x) == shape[0] * shape[1]:
        matrix = sp.csc_array(x.reshape(shape, order="F"))
    else:
        raise InputError(f"it holds a {name}, which is not read. Save as.matrix() of it.")
    if name[1] in "ts":
        half = sp.triu if about["uplo"] == ["U"] else sp.tril
        matrix = half(matrix)
        matrix = matrix + matrix.T - sp.diags_array(matrix.diagonal()) if name[1] == "s" else matrix
    if about.get("diag") == ["U"]:
        matrix = matrix - sp.diags_array(matrix.diagonal()) + sp.eye_array(shape[0])
    return _named(sp.csc_array(matrix), about["Dimnames"])


def _shape(lengths: Any) -> tuple[int, ...]:
    return tuple(map(int, lengths))


def _values(listed: Any) -> list[Any]:
    return list(listed.values() if isinstance(listed, dict) else listed)


def read_r(path: Path, frames: bool = True) -> dict[str, Any]:
    """The objects in a file, by name. That of an .rds file has the name ""."""
    from bigdemog.files.r_parser import parsed

    # A large file is millions of small objects, and the collector would go over them again and again.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with reading("an R data file"), waiting(f"reading {path.name}"), ignoring_others():
            data = unpacked(read_bytes(path))
            top = parsed(data)
            objects = _pairs(top) if data.startswith(b"RD") else {"": top}
            return {name: _plain(each, frames) for name, each in objects.items()}
    finally:
        if collecting:
            gc.enable()
