"""Quantiles and shares from a sample, with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.inputs import finite_array


def shares(given: Any) -> Array:
    q = finite_array(given, "q")
    if q.ndim > 1 or not ((q > 0) & (q < 1)).all():
        raise InputError(f"q is {given}. Give a share between 0 and 1, or a list of them.")
    return q


def with_error(quantile: Callable[[Array], Array], q: Array, runs: int) -> tuple[Array, Array]:
    """Quantiles, and a quarter of the distance between those two binomial standard errors below and above."""
    reach = 2 * np.sqrt(q * (1 - q) / runs)
    low, middle, high = (quantile(np.clip(q + side * reach, 1e-12, 1)) for side in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        return middle, np.where(np.isinf(high), np.inf, (high - low) / 4)


def time_quantile(extinctions: Array, runs: int, q: Array) -> Array:
    """The first time by which a share q of the runs is extinct; infinite if that is beyond the end."""
    times = np.searchsorted(np.cumsum(extinctions), q * runs - 1e-9)
    return np.where(times < len(extinctions), times, np.inf)


def smooth_median(extinctions: Array, runs: int) -> float:
    """The median time, with the extinctions of each step spread evenly through it."""
    curve = np.cumsum(extinctions) / runs
    time = int(np.searchsorted(curve, 0.5))
    if time in (0, len(curve)):
        return np.inf if time else 0.0
    return float(time - (curve[time] - 0.5) / (curve[time] - curve[time - 1]))
