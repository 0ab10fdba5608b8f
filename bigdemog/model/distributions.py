"""Distributions for the new value of a continuous trait."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from bigdemog.arrays import Array
from bigdemog.model.densities import Distribution

# Beyond this many standard deviations the density is under 1e-15 of its peak.
_REACH = 8.32


class Normal(Distribution):
    """The new value is normal.

    Parameters
    ----------
    mean, sd
        Each a number, an expression, a function of axes and parameters, or an array.
    """

    positive = ("sd",)

    def __init__(self, mean: Any, sd: Any) -> None:
        super().__init__(mean=mean, sd=sd)

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        mean, sd = arguments
        reach = np.hypot(_REACH * sd, nearest - mean)
        return mean - reach, mean + reach

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]:
        return arguments[0], arguments[1]

    def log_density(self, x: Array, *arguments: Array) -> Array:
        mean, sd = arguments
        z = x - mean
        z /= sd
        z *= z
        z *= -0.5
        return np.asarray(z)

    def log_constant(self, *arguments: Array) -> Array:
        return np.asarray(-np.log(arguments[1] * np.sqrt(2 * np.pi)))

    def log_tails(self, x: float, *arguments: Array) -> tuple[Array, Array]:
        z = (x - arguments[0]) / arguments[1]
        return special.log_ndtr(z), special.log_ndtr(-z)
