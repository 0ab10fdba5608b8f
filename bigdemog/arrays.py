"""Names for the kinds of array that the layers pass around."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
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


def divided(a: Any, b: Any) -> Any:
    """a / b, for an `a` that is zero wherever b is."""
    return a / np.where(b > 0, b, 1.0)


#: Below this a number is about to lose its digits, and then to pass for zero.
SMALLEST = 1e-290
