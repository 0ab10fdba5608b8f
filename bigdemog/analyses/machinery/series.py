"""Labelled arrays over dimensions that are not a model's axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.arrays import frozen

if TYPE_CHECKING:
    from xarray import DataArray


def series(values: Any, name: str, /, **coordinates: Any) -> DataArray:
    """A read-only DataArray over dimensions that are not the model's axes."""
    from xarray import DataArray

    return DataArray(frozen(np.array(values, float)), coordinates, tuple(coordinates), name)
