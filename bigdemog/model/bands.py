"""From a distribution's arguments to columns over a mesh. Only the band that matters is evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.model.mesh import Mesh

BYTES_PER_ENTRY = 16
# Entries evaluated at a time: few enough to stay in the processor's cache.
_CHUNK = 30_000

#: The first cell and the number of cells of each column.
Band = tuple[Array, Array]


class Shape(Protocol):
    """A family of densities, given arrays of its arguments."""

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]: ...

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        """The range in which the density matters, even if the node `nearest` its centre is far from it."""

    def log_density(self, x: Array, *arguments: Array) -> Array:
        """The part of the log density that varies with x."""

    def log_constant(self, *arguments: Array) -> Array | float:
        """The rest of it."""

    def log_tails(self, x: Array | float, *arguments: Array) -> tuple[Array, Array]:
        """The log of the mass below x, and above it."""


def band_of(shape: Shape, mesh: Mesh, arguments: Sequence[Array]) -> Band:
    nearest = mesh.cell_of(np.nan_to_num(shape.centre_and_spread(*arguments)[0]))
    low, high = (np.nan_to_num(each) for each in shape.window(mesh.values[nearest], *arguments))
    first, last = mesh.cell_of(low), mesh.cell_of(high)
    if mesh.rule in ("midpoint", "gauss-legendre"):
        first, last = first + (mesh.values[first] < low), last - (mesh.values[last] > high)
    first = np.minimum(first, nearest)
    return first, np.maximum(last, nearest) - first + 1


def _log_between(
    shape: Shape, low: Array | float, high: Array | float, arguments: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The log of the mass below `low`, between the two, and above `high`."""
    (under_low, over_low), (under_high, over_high) = (shape.log_tails(x, *arguments) for x in (low, high))
    # Of the two ways to take the difference, the one between small numbers keeps its digits.
    more, less = np.where(under_low < over_high, [under_high, under_low], [over_low, over_high])
    between = np.where(more == -np.inf, -np.inf, more + np.log1p(-np.exp(np.minimum(less - more, 0))))
    return under_low, between, over_high


def _log_cells(shape: Shape, mesh: Mesh, cells: Array, arguments: Sequence[Array]) -> Array:
    if mesh.rule in ("cdf", "bin-to-bin"):
        return _log_between(shape, mesh.edges[cells], mesh.edges[cells + 1], arguments)[1]
    values = shape.log_density(mesh.values[cells], *arguments)
    return values if mesh._is_even else values + np.log(mesh.widths[cells])


def _evict(rule: str, total: Array, log_scale: Array, log_mass: Array) -> tuple[Array, Array | float]:
    """The factor for each column, whose entries sum to `total`, and the mass to add to its end cells."""
    if rule == "rescale":
        return 1 / total, 0.0
    if rule == "clamp":
        # A shortfall far beyond the true tails comes from cells that are too wide, and is not moved.
        loss = np.clip(1 - total * np.exp(log_scale), 0, -2 * np.expm1(log_mass))
        return (1 - loss) / total, loss
    return np.exp(log_scale - log_mass if rule == "truncate" else log_scale), 0.0


def entries(shape: Shape, mesh: Mesh, arguments: Sequence[Array], band: Band) -> tuple[Array, Array]:
    """The entries of each column's band, end to end; and the log of each density's exact mass on the domain."""
    first, counts = band
    starts = np.concatenate([[0], np.cumsum(counts)])
    memory.require(BYTES_PER_ENTRY * float(starts[-1]), f"a band of {starts[-1]:,} entries", "Use fewer cells.")
    data, (below, above, log_mass) = np.empty(starts[-1]), np.zeros((3, len(first)))
    # Only bands at an end of the mesh lose any mass.
    ends = np.flatnonzero((first == 0) | (first + counts == mesh.size))
    tails = _log_between(shape, mesh.lower, mesh.upper, [argument[ends] for argument in arguments])
    below[ends], log_mass[ends], above[ends] = np.exp(tails[0]), tails[1], np.exp(tails[2])

    cuts = np.unique(np.append(np.searchsorted(starts, np.arange(0, starts[-1], _CHUNK)), len(first)))
    for left, right in pairwise(cuts):
        part, count, heads = slice(left, right), counts[left:right], starts[left:right] - starts[left]
        cells = np.arange(starts[right] - starts[left]) + np.repeat(first[part] - heads, count)
        own = [argument[part] for argument in arguments]
        values = _log_cells(shape, mesh, cells, [np.repeat(each, count) for each in own])
        # Dividing by the peak keeps a column whose mean lies outside the mesh from underflowing.
        log_scale = np.maximum.reduceat(values, heads)
        values -= np.repeat(log_scale, count)
        if (empty := log_scale == -np.inf).any():
            # No node has any density, so the nearest one stands for them all.
            values[np.repeat(empty, count)] = -np.inf
            values[
                (
                    heads
                    + mesh.cell_of(np.nan_to_num(shape.centre_and_spread(*own)[0])).clip(
                        first[part], first[part] + count - 1
                    )
                    - first[part]
                )[empty]
            ] = 0
        np.exp(values, out=values)
        if mesh.rule in ("midpoint", "gauss-legendre"):
            log_scale += shape.log_constant(*own) + (np.log(mesh.widths[0]) if mesh._is_even else 0)
        scale, clamped = _evict(mesh.eviction, np.add.reduceat(values, heads), log_scale, log_mass[part])
        values *= np.repeat(np.where(empty & (mesh.eviction == "truncate"), 1.0, scale), count)
        if mesh.eviction == "clamp":
            lost = np.maximum(below[part] + above[part], 1e-300)
            values[heads] += clamped * below[part] / lost
            values[heads + count - 1] += clamped * above[part] / lost
        data[starts[left] : starts[right]] = values
    return data, log_mass
