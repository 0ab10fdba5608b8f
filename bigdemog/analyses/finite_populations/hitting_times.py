"""When the diffusion dN = r N dt + √(σ_d² N + σ_e² N²) dW first falls to a threshold.

Closed forms serve where one variance is zero. Otherwise the backward equation is solved in the Laplace domain.
In the coordinate y that gives the noise unit variance, φ(y) = E exp(−pT) solves φ″/2 + b(y) φ′ = p φ. That is
integrated exactly for a drift b that is constant in each of many cells, refined until the answer settles, and
inverted by the Euler method of Abate and Whitt.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import asinh, sqrt

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError

# The inversion's aliasing error is exp(−_DAMPING); it amplifies rounding by exp(_DAMPING / 2).
_DAMPING, _AVERAGED = 23.0, 14
_TOLERANCE = 1e-7
_MOST_TERMS, _MOST_CELLS = 5000, 20_000


@dataclass(frozen=True)
class Passage:
    """From `start` down to `threshold`, with both variances on the log scale and not both zero."""

    r: float
    demographic: float
    environmental: float
    start: float
    threshold: float

    @property
    def s(self) -> float:
        return self.r - self.environmental / 2

    def by_time(self, t: Array, density: bool) -> Array:
        """The chance of having arrived by each positive time, or the density of the time of arrival."""
        if self.demographic == 0:
            return self._inverse_gaussian(t, density)
        if self.environmental == 0 and self.threshold == 0:
            return self._feller(t, density)
        return self._interpolated(t, density)

    def _interpolated(self, t: Array, density: bool) -> Array:
        """For many times, a spline in log time through few, doubled until it predicts the new ones."""
        nodes = np.linspace(np.log(t.min()), np.log(t.max()), 33)
        values = self.numerical(np.exp(nodes), density) if len(t) > 4 * len(nodes) and t.min() < t.max() else None
        while values is not None and 2 * len(nodes) < len(t):
            between = (nodes[1:] + nodes[:-1]) / 2
            found, places = self.numerical(np.exp(between), density), np.arange(1, len(nodes))
            error = np.abs(make_interp_spline(nodes, values, 5)(between) - found) * (np.exp(between) if density else 1)
            nodes, values = np.insert(nodes, places, between), np.insert(values, places, found)
            if error.max() < 30 * _TOLERANCE:
                return np.asarray(np.maximum(make_interp_spline(nodes, values, 5)(np.log(t)), 0))
        return self.numerical(t, density)

    def _inverse_gaussian(self, t: Array, density: bool) -> Array:
        if self.threshold == 0:
            return np.zeros(len(t))
        depth, s, sd = np.log(self.start / self.threshold), self.s, np.sqrt(self.environmental * t)
        if density:
            return np.asarray(depth / (t * sd * sqrt(2 * np.pi)) * np.exp(-0.5 * ((depth + s * t) / sd) ** 2))
        reflected = special.log_ndtr((s * t - depth) / sd) - 2 * s * depth / self.environmental
        return np.asarray(special.ndtr(-(depth + s * t) / sd) + np.exp(reflected))

    def _feller(self, t: Array, density: bool) -> Array:
        """Engen et al. 2005, Eq. 15. exprel(x) = (eˣ − 1) / x holds the limit at r = 0."""
        with np.errstate(over="ignore"):
            exponent = 2 * self.start / (self.demographic * t * special.exprel(-self.r * t))
            derivative = exponent / (t * special.exprel(self.r * t))
        return np.asarray(np.exp(-exponent) * (derivative if density else 1))

    def _coordinate(self, size: float) -> float:
        x = sqrt(self.environmental * size / self.demographic)
        return 2 * sqrt(size / self.demographic) * (asinh(x) / x if x else 1)

    def _drift(self, y: Array) -> Array:
        z = np.maximum(sqrt(self.environmental) * y / 2, 1e-150)
        return np.asarray(self.s * y / 2 * np.tanh(z) / z - z / np.sinh(np.minimum(2 * z, 700)) / y)

    def _transform(self, p: Array, longest: float, cells: int) -> Array:
        """E exp(−pT), from the ratio φ′/φ carried down from a height that no path comes back from in time."""
        start = self._coordinate(self.start)
        bottom = max(self._coordinate(self.threshold), 1e-6 * min(start, 1 / sqrt(np.abs(self.r) + 1e-3)))
        above = np.geomspace(start + 8 * sqrt(longest), start, cells // 2 + 1)
        edges = np.concatenate([above, np.geomspace(start, bottom, cells + 1)[1:]])
        drifts = self._drift(np.sqrt(edges[1:] * edges[:-1]))
        ratio, log_total = -drifts[0] - np.sqrt(drifts[0] ** 2 + 2 * p), np.zeros(p.shape, complex)
        for cell, (b, width) in enumerate(zip(drifts, -np.diff(edges), strict=True)):
            root = np.sqrt(b * b + 2 * p)
            falling = -b - root if b > 0 else -2 * p / (root - b)
            # φ is the solution that falls with y, and a share of the other, which fades on the way down.
            share, fading = (ratio - falling) / (2 * root), np.exp(-2 * root * width)
            factor = 1 + share * (fading - 1)
            ratio = falling + 2 * root * share * fading / factor
            if cell >= cells // 2:
                log_total += falling * width - np.log(factor)
        return np.exp(log_total)

    def _inverted(self, t: Array, density: bool, terms: int, cells: int) -> tuple[Array, float]:
        """The inverse transform, and how much its last term changed it."""
        k = np.arange(terms + _AVERAGED + 2)
        p = (_DAMPING + 2j * np.pi * k) / (2 * t[:, None])
        values = (self._transform(p, t.max(), cells) / (1 if density else p)).real * (-1.0) ** k
        sums = (np.cumsum(values, axis=1) - values[:, :1] / 2) * np.exp(_DAMPING / 2) / t[:, None]
        weights = special.comb(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
        earlier, latest = sums[:, terms:-1] @ weights, sums[:, terms + 1 :] @ weights
        return latest, float((np.abs(latest - earlier) * (t if density else 1)).max())

    def numerical(self, t: Array, density: bool) -> Array:
        terms, cells = 24, 40
        coarse, change = self._inverted(t, density, terms, cells)
        while change > _TOLERANCE / 100 and terms < _MOST_TERMS:
            terms *= 2
            coarse, change = self._inverted(t, density, terms, cells)
        before = coarse
        while cells < _MOST_CELLS and change <= _TOLERANCE:
            cells *= 2
            fine, change = self._inverted(t, density, terms, cells)
            extrapolated = fine + (fine - coarse) / 3
            if (np.abs(extrapolated - before) * (t if density else 1)).max() <= 10 * _TOLERANCE:
                return np.asarray(np.maximum(extrapolated, 0))
            coarse, before = fine, extrapolated
        raise ConvergenceError(
            "the time to extinction is too nearly fixed for the numerical solution, which did not settle. "
            "With so little noise, extinction comes at about ln(threshold / n0) / r."
        )
