"""From a distribution's arguments to columns over a mesh. Only the band that matters is evaluated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.model.mesh import Mesh
from bigdemog.model.moves import band_loops
from bigdemog.operators.columns import starts_of

BYTES_PER_ENTRY = 16
# Entries evaluated at a time: few enough to stay in the processor's cache.
_CHUNK = 30_000

#: The first cell and the number of cells of each column.
Extent = tuple[Array, Array]
#: The rules that take a density's value at each node, and not its integral over each cell.
AT_NODES = ("midpoint", "gauss-legendre")
# Beyond this many standard deviations a normal density is under 1e-15 of its peak.
REACH = 8.32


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


class Bell:
    """The normal density, of a mean and a standard deviation."""

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        mean, sd = arguments
        reach = np.sqrt((REACH * sd) ** 2 + (nearest - mean) ** 2)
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

    def log_tails(self, x: Array | float, *arguments: Array) -> tuple[Array, Array]:
        z = (x - arguments[0]) / arguments[1]
        return special.log_ndtr(z), special.log_ndtr(-z)


def logarithm(x: Array | float) -> Array:
    """ln x, which is −∞ up to 0."""
    return np.asarray(np.log(np.maximum(x, 0)))


class LogBell:
    """The lognormal density, of the mean and the standard deviation of the logarithm."""

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        low, high = Bell().window(np.where(nearest > 0, logarithm(nearest), arguments[0]), *arguments)
        return np.exp(low), np.exp(high)

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]:
        median = np.exp(arguments[0])
        return median, 2 / 1.349 * median * np.sinh(special.ndtri(0.75) * arguments[1])

    def log_density(self, x: Array, *arguments: Array) -> Array:
        return np.where(x > 0, Bell().log_density(log_x := logarithm(x), *arguments) - log_x, -np.inf)

    def log_constant(self, *arguments: Array) -> Array:
        return Bell().log_constant(*arguments)

    def log_tails(self, x: Array | float, *arguments: Array) -> tuple[Array, Array]:
        return Bell().log_tails(logarithm(x), *arguments)


def finite(x: Array) -> Array:
    return x if np.isfinite(x).all() else np.nan_to_num(x)


def band_of(shape: Shape, mesh: Mesh, arguments: Sequence[Array]) -> Extent:
    nearest = mesh.cell_of(finite(shape.centre_and_spread(*arguments)[0]))
    low, high = (finite(each) for each in shape.window(mesh.values[nearest], *arguments))
    first, last = mesh.cell_of(low), mesh.cell_of(high)
    if mesh.rule in AT_NODES:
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
    if mesh.rule not in AT_NODES:
        return _log_between(shape, mesh.edges[cells], mesh.edges[cells + 1], arguments)[1]
    values = shape.log_density(mesh.values[cells], *arguments)
    return values if mesh.is_even else values + np.log(mesh.widths[cells])


class Columns(NamedTuple):
    """Columns before eviction, end to end. Each is exp(log_scale) times its entries, whose sum is `total`."""

    data: Array
    starts: Array
    log_scale: Array
    total: Array


def evaluated(shape: Shape, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Columns:
    """Each column divided by its peak, which keeps one whose mean lies outside the mesh from underflowing."""
    first, counts = band
    starts = starts_of(counts)
    memory.require(BYTES_PER_ENTRY * float(starts[-1]), f"a band of {starts[-1]:,} entries", "Use fewer cells.")
    found = Columns(np.empty(starts[-1]), starts, *np.empty((2, len(first))))
    if isinstance(shape, Bell) and mesh.is_even and mesh.rule in AT_NODES and band_loops.is_long(starts):
        offset, step = (mesh.values[first] - arguments[0]) / arguments[1], mesh.widths[0] / arguments[1]
        # Far from the mean, or with cells far too wide, the ratios of neighbours would overflow.
        if np.abs(offset).max() < 100 and step.max() < 5:
            band_loops.bell_curves(found.data, starts, offset, step, found.log_scale, found.total)
            return found._replace(log_scale=found.log_scale + np.log(step / np.sqrt(2 * np.pi)))
    cuts = sorted({*np.searchsorted(starts, np.arange(0, starts[-1], _CHUNK)).tolist(), len(first)})
    for left, right in pairwise(cuts):
        part, count, heads = slice(left, right), counts[left:right], starts[left:right] - starts[left]
        own = [argument[part] for argument in arguments]
        if count.min() == mesh.size:
            values = _log_cells(shape, mesh, np.arange(mesh.size)[None], [each[:, None] for each in own]).ravel()
        else:
            cells = np.arange(starts[right] - starts[left]) + np.repeat(first[part] - heads, count)
            values = _log_cells(shape, mesh, cells, [np.repeat(each, count) for each in own])
        log_scale = np.maximum.reduceat(values, heads)
        values -= np.repeat(log_scale, count)
        if (empty := log_scale == -np.inf).any():
            # No node has any density, so the nearest one stands for them all.
            nearest = mesh.cell_of(np.nan_to_num(shape.centre_and_spread(*own)[0])) - first[part]
            values[np.repeat(empty, count)] = -np.inf
            values[(heads + nearest.clip(0, count - 1))[empty]] = 0
        values = np.exp(values, out=found.data[starts[left] : starts[right]])
        if mesh.rule in AT_NODES:
            log_scale += shape.log_constant(*own) + (np.log(mesh.widths[0]) if mesh.is_even else 0)
        found.log_scale[part], found.total[part] = log_scale, np.add.reduceat(values, heads)
    return found


def tails(shape: Shape, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Array:
    """The log of each density's exact mass below the mesh, on it, and above it."""
    first, counts = band
    found = np.zeros((3, len(first)))
    found[::2] = -np.inf
    # Only bands at an end of the mesh lose any mass.
    ends = np.flatnonzero((first == 0) | (first + counts == mesh.size))
    found[:, ends] = _log_between(shape, mesh.lower, mesh.upper, [argument[ends] for argument in arguments])
    return found


def evicted(rule: str, columns: Columns, log_masses: Callable[[], Array]) -> Array:
    """The entries under a rule of eviction, which "clamp" applies to each column's first and last. It works in place.

    `log_masses` gives the `tails`, for the rules that need them.
    """
    data, starts, log_scale, total = columns
    if rule == "rescale":
        band_loops.scale_columns(data, starts, 1 / total)
    elif rule == "none":
        band_loops.scale_columns(data, starts, np.exp(log_scale))
    elif rule == "truncate":
        band_loops.scale_columns(data, starts, np.where(log_scale == -np.inf, 1.0, np.exp(log_scale - log_masses()[1])))
    else:
        log_below, log_mass, log_above = log_masses()
        # A shortfall far beyond the true tails comes from cells that are too wide, and is not moved.
        loss = np.clip(1 - total * np.exp(log_scale), 0, -2 * np.expm1(log_mass))
        band_loops.scale_columns(data, starts, (1 - loss) / total)
        below, above = np.exp(log_below), np.exp(log_above)
        loss /= np.maximum(below + above, 1e-300)
        data[starts[:-1]] += loss * below
        data[starts[1:] - 1] += loss * above
    return data


def entries(shape: Shape, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Array:
    """The entries of each column's band, end to end."""
    return evicted(mesh.eviction, evaluated(shape, mesh, arguments, band), lambda: tails(shape, mesh, arguments, band))
