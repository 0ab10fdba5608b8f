"""A smooth move along a fine mesh, factored through a grid whose spacing depends on the spread and not on the cells.

A normal move is two narrower ones: N(z′; m, s²) = ∫ N(z′; u, s₀²) N(u; m, s² − s₀²) du. With s₀ = s_min / √2, the
trapezoid rule on an even grid u of spacing 0.37 s_min has a relative error below 2 exp(−π² / (2 × 0.37²)) = 5e-16.
So the move's matrix is Q C. C leads onto the grid, and holds all that depends on the state, eviction included.
Q leads from the grid onto the mesh, by the mesh's own rule, and its columns sum to 1. Neither has a negative entry.
A lognormal move is the same on the scale of the logarithm.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from math import ceil, floor, log2

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.model.mesh import Mesh
from bigdemog.model.moves import band_loops, bands
from bigdemog.model.moves.bands import AT_NODES, REACH, Bell, Columns, Extent, LogBell, Shape, logarithm
from bigdemog.operators.columns import Band, starts_of

#: The spacing of a grid, in units of the spread s₀ with which its nodes reach the mesh.
SPACING = 0.37 * np.sqrt(2)
#: A grid is used if the mesh has this many cells for each of its nodes.
LEAST_GAIN = 1.5
# With a mean further than this many standard deviations from any node, the two factors could underflow.
_FARTHEST = 24.0
_SHARED_UP_TO = 1200


class CoarseGrid(ABC):
    """Even nodes from `low` to `high`, each of which reaches the mesh by the density `kernel` with the spread s₀.

    It has one more node at each end. Under "clamp" those stand for the mesh's end cells.
    """

    #: The share of a column by which Q C may differ from the move's own matrix.
    error = 2e-14
    #: False once a column has been found to differ by more.
    is_exact = True

    def __init__(self, shape: Shape, kernel: Shape, mesh: Mesh, low: float, high: float, s0: float) -> None:
        self.shape, self._kernel, self._mesh, self._s0 = shape, kernel, mesh, s0
        spacing = SPACING * s0
        self.size = ceil((high - low) / spacing) + 3
        self.nodes = Mesh(low - 1.5 * spacing, low + (self.size - 1.5) * spacing, self.size)

    @cached
    def _reaching(self) -> tuple[Band, Array]:
        """Q, and the mass that each node put on the mesh before its column was scaled to sum to 1."""
        mesh, arguments = self._mesh, (self.nodes.values, np.full(self.size, self._s0))
        with np.errstate(all="ignore"):
            first, counts = bands.band_of(self._kernel, mesh, arguments)
            if mesh.eviction == "clamp":
                first[[0, -1]], counts[[0, -1]] = (0, mesh.size - 1), 1
            data, starts, log_scale, total = bands.evaluated(self._kernel, mesh, arguments, (first, counts))
        band_loops.scale_columns(data, starts, 1 / total)
        masses = total * np.exp(log_scale)
        masses[[0, -1]] = 0
        return Band(data, first, starts, (mesh.size, self.size)), masses

    @property
    def onto_mesh(self) -> Band:
        """Q."""
        return self._reaching[0]

    @abstractmethod
    def _window(self, arguments: Sequence[Array]) -> tuple[Array, Array]:
        """The range of nodes that each column needs."""

    @abstractmethod
    def _weights(self, arguments: Sequence[Array], band: Extent) -> Columns:
        """The weight of each node in each column."""

    def band(self, mesh: Mesh, arguments: Sequence[Array]) -> Extent:
        """The nodes that each column of C leads to."""
        with np.errstate(all="ignore"):
            low, high = self._window(arguments)
        half = self.nodes.widths[0] / 2
        first, last = self.nodes.cell_of(low + half), self.nodes.cell_of(high - half)
        last = np.maximum(first, last)
        if mesh.eviction == "clamp":
            with np.errstate(all="ignore"):
                own, counts = bands.band_of(self.shape, mesh, arguments)
            first[own == 0], last[own + counts == mesh.size] = 0, self.size - 1
        return first, last - first + 1

    def entries(self, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Array:
        """The entries of C, end to end."""

        def tails() -> Array:
            return bands.tails(self.shape, mesh, arguments, bands.band_of(self.shape, mesh, arguments))

        with np.errstate(all="ignore"):
            columns = self._weights(arguments, band)
            total = band_loops.scale_rows(columns.data, columns.starts, band[0], self._reaching[1])
            return bands.evicted(mesh.eviction, columns._replace(total=total), tails)

    def derivative(self, arguments: Sequence[Array], band: Extent, which: int) -> Array | None:
        """The derivative of those entries with respect to one argument, if it has a formula."""
        return None


class _NormalGrid(CoarseGrid):
    def __init__(self, shape: Shape, mesh: Mesh, low: float, high: float, s0: float, logarithmic: bool) -> None:
        super().__init__(shape, shape, mesh, low, high, s0)
        self._logarithmic = logarithmic

    def _window(self, arguments: Sequence[Array]) -> tuple[Array, Array]:
        return _window(arguments, self._s0, _distance(self._mesh, arguments, self._logarithmic))

    def _weights(self, arguments: Sequence[Array], band: Extent) -> Columns:
        mean, sd = arguments
        return bands.evaluated(Bell(), self.nodes, (mean, np.sqrt(sd * sd - self._s0**2)), band)

    def derivative(self, arguments: Sequence[Array], band: Extent, which: int) -> Array | None:
        if self._mesh.eviction not in ("rescale", "none"):
            return None
        (mean, sd), (first, counts), starts = arguments, band, starts_of(band[1])
        data, variance, spacing = self.entries(self._mesh, arguments, band), sd * sd - self._s0**2, self.nodes.widths[0]
        # The derivative of the log of a weight is (u − m) / s₁² for the mean, and s ((u − m)² / s₁² − 1) / s₁² for s.
        score = np.arange(len(data), dtype=float) - np.repeat(starts[:-1], counts)
        score += np.repeat((self.nodes.values[first] - mean) / spacing, counts)
        if which:
            score *= score
            score -= np.repeat(variance / spacing**2, counts)
        score *= data
        if self._mesh.eviction == "rescale":
            band_loops.scale_columns(data, starts, np.add.reduceat(score, starts[:-1]))
            score -= data
        band_loops.scale_columns(score, starts, sd * (spacing / variance) ** 2 if which else spacing / variance)
        return np.asarray(score)


def ends_of(mesh: Mesh) -> Array:
    """The least and the greatest value at which the mesh's rule reads a density."""
    return np.asarray(mesh.values[[0, -1]] if mesh.rule in AT_NODES else [mesh.lower, mesh.upper])


def _distance(mesh: Mesh, arguments: Sequence[Array], logarithmic: bool) -> Array:
    """From each mean to the nearest node of the mesh, in standard deviations."""
    mean, sd = arguments
    nearest = mesh.values[mesh.cell_of(np.exp(mean) if logarithmic else mean)]
    return np.asarray(np.abs((logarithm(nearest) if logarithmic else nearest) - mean) / sd)


def _window(arguments: Sequence[Array], s0: float, distance: Array) -> tuple[Array, Array]:
    """Both steps together reach as far as the move does, so the first reaches no further in its own spreads."""
    mean, sd = arguments
    reach = np.sqrt((sd * sd - s0 * s0) * (REACH**2 + distance * distance))
    return mean - reach, mean + reach


def for_normal(shape: Shape, mesh: Mesh, arguments: Sequence[Array], logarithmic: bool) -> CoarseGrid | None:
    """The grid for normal or lognormal columns, or None if it would save nothing."""
    s0 = float(arguments[1].min()) / np.sqrt(2)
    if not s0 > 0 or mesh.size < LEAST_GAIN * 2 * REACH / SPACING:
        return None
    farthest = float((distance := _distance(mesh, arguments, logarithmic)).max())
    if not farthest <= _FARTHEST:
        return None
    ends, margin = logarithm(ends_of(mesh)) if logarithmic else ends_of(mesh), s0 * np.hypot(REACH, farthest)
    lows, highs = _window(arguments, s0, distance)
    low, high = max(lows.min(), ends[0] - margin), min(highs.max(), ends[1] + margin)
    first, last = mesh.cell_of(np.exp([low, high]) if logarithmic else np.array([low, high]))
    if not last - first + 1 >= LEAST_GAIN * ((high - low) / (SPACING * s0) + 3):
        return None
    if mesh.size > _SHARED_UP_TO:
        return _NormalGrid(shape, mesh, low, high, s0, logarithmic)
    # Rounded, the same grid serves models whose parameters are alike.
    s0 = 2 ** (floor(16 * log2(s0)) / 16)
    unit = 4 * SPACING * s0
    return _shared_grid(mesh, unit * floor(low / unit), unit * ceil(high / unit), s0, logarithmic)


@lru_cache(maxsize=64)
def _shared_grid(mesh: Mesh, low: float, high: float, s0: float, logarithmic: bool) -> CoarseGrid:
    return _NormalGrid(LogBell() if logarithmic else Bell(), mesh, low, high, s0, logarithmic)
