"""Turn what users pass into checked numbers."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError

#: After the name of an axis, this stands for its new value.
NEXT = "_next"


def brief(value: object) -> str:
    """A value as it appears in a message."""
    text = f"{value:.15g}" if isinstance(value, float) else " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def whole_number(value: Any, name: str, least: int = 1) -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and abs(value) < 1e300 and value == int(value) and value >= least):
        raise InputError(f"{name} is {brief(value)}. Give a whole number of at least {least}.")
    return int(value)


def number(value: Any, name: str) -> float:
    array = finite_array(value, name)
    if array.ndim:
        raise InputError(f"{name} is {brief(value)}. Give one number.")
    return float(array)


def own_copy(value: Any) -> Any:
    """A labelled or sparse value that later changes by the user do not reach."""
    return dict(value) if isinstance(value, Mapping) else value.copy()


def real_array(value: Any, name: str) -> Array:
    """A read-only copy of `value` in double precision. Masked entries become NaN."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        rows = ", in rows of equal length" if isinstance(value, list | tuple) else ""
        raise InputError(f"{name} is {brief(value)}. Give real numbers{rows}.") from None
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    return frozen(array)


def finite_array(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0]
        where = f" at index {', '.join(map(str, place))}" if array.ndim else ""
        raise InputError(f"{name} is {array[tuple(place)]}{where}. Give finite numbers.")
    return array


def is_labelled(value: object) -> bool:
    """Whether `value` is an xarray.DataArray, without importing xarray."""
    return type(value).__module__.split(".")[0] == "xarray" and hasattr(value, "dims")


def is_sparse_tensor(value: object) -> bool:
    """Whether `value` is a pydata sparse array, without importing that package."""
    return type(value).__module__.split(".")[0] == "sparse"
