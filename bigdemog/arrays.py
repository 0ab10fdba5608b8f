"""Names for the kinds of array that the layers pass around."""

from __future__ import annotations

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
# A scipy.sparse array. SciPy ships no type information.
Sparse: TypeAlias = Any


def frozen(array: Array) -> Array:
    """A view of `array` that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view
