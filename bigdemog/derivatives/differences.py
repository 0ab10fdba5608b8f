"""Differences of a user's own cheap function, for what cannot be traced, and tests for jumps and corners."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bigdemog.errors import BigdemogError

THRESHOLD = "it acts through a threshold"
CORNER = "a rate has a corner, or no finite slope, at its value"

#: A function of a step away from a parameter's value. It gives a dense or a sparse array.
Shifted = Callable[[float], Any]


class NotDifferentiable(Exception):
    """There is no derivative, for the reason given."""


def _largest(array: Any) -> float:
    return float(abs(array).max())


def _tried(function: Shifted, step: float) -> Any:
    try:
        return function(step)
    except BigdemogError:
        return None


def scan(scale: float) -> list[float]:
    """Steps each way, from tiny to several times the scale."""
    return [sign * scale * 4.0**power for power in range(-10, 2) for sign in (1, -1)]


def derivative_of(function: Shifted, value: float) -> Any:
    """The derivative at step 0, by central differences of fourth order. Raises `NotDifferentiable` if there is none."""
    centre, scale = function(0.0), abs(value) or 1.0
    best, least = None, np.inf
    for step in (3e-4 * scale, 1e-5 * scale, 3e-4 * max(scale, 1.0), 1e-7 * scale):
        around = [_tried(function, multiple * step) for multiple in (-2, -1, 1, 2)]
        if any(each is None for each in around):
            continue
        near, far = (around[2] - around[1]) / (2 * step), (around[3] - around[0]) / (4 * step)
        # The fourth difference is tiny for a smooth function, and as large as the change in slope at a corner.
        bend = _largest(around[0] + around[3] - 4 * (around[1] + around[2]) + 6 * centre) / step
        size = _largest(near)
        error = (bend + 1e-3 * _largest(near - far) + 1e-16 * _largest(centre) / step) / size if size else np.inf
        if size == 0 and bend == 0 and best is None and step >= 3e-4:
            if any(
                (moved := _tried(function, each)) is not None and _jumps(function, centre, moved, each)
                for each in scan(scale)
            ):
                raise NotDifferentiable(THRESHOLD)
            return near
        if (
            (size or bend)
            and max(size, bend) < 1e-6 * _largest(centre) / scale
            and bend < 1e-10 * _largest(centre) / scale
        ):
            # So flat that only rounding is left.
            return near
        if error < least:
            best, least = near + (near - far) / 3, error
        if least < 1e-9:
            break
    if not least < 1e-4:
        raise NotDifferentiable(CORNER)
    return best


def _jumps(function: Shifted, centre: Any, moved: Any, step: float) -> bool:
    """Whether a function that is flat at 0, and differs at `step`, begins to differ by a jump."""
    if not _largest(moved - centre) > 1e-7 * _largest(centre):
        return False
    flat, changed = narrowed(lambda each: _largest(function(each) - centre) > 0, step)
    return _largest(function(changed) - function(flat)) > 1e-6 * _largest(moved - centre)


def narrowed(differs: Callable[[float], bool], step: float) -> tuple[float, float]:
    """Two steps very close together, between 0 and `step`, of which only the second `differs`."""
    same = 0.0
    for _ in range(36):
        middle = (same + step) / 2
        same, step = (same, middle) if differs(middle) else (middle, step)
    return same, step
