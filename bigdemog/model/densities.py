"""From a density to the columns of a matrix on a mesh. Only the band that matters is evaluated."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from math import ceil, prod
from typing import Any, ClassVar

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.errors import InputError
from bigdemog.model.mesh import Mesh
from bigdemog.model.moves import Built, MoveRule, factors_of
from bigdemog.model.quantities import Quantity, Scope
from bigdemog.operators.factors import Factor, compressed, index_type

_BYTES_PER_ENTRY, _BYTES_PER_COLUMN = 16, 100
# Entries evaluated at a time: few enough to stay in the processor's cache.
_CHUNK = 30_000
# The midpoint rule's error on a normal density is 2 exp(−2π² sd²/h²): 1e-4 at this ratio, 5e-9 at 1.
_NARROWEST = 0.7
_STEP = 3e-4
_FAR_OUTSIDE = np.log(1e-6)


class Distribution(MoveRule):
    """A family of densities whose arguments may vary with the state."""

    #: The arguments that must be above zero.
    positive: ClassVar[tuple[str, ...]] = ()

    def __init__(self, **arguments: Any) -> None:
        self.arguments = {name: Quantity(value, name) for name, value in arguments.items()}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.arguments.values()))})"

    @abstractmethod
    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        """The range in which the density matters beside its value at the node nearest its centre."""

    @abstractmethod
    def log_density(self, x: Array, *arguments: Array) -> Array:
        """The part of the log density that varies with x."""

    @abstractmethod
    def log_constant(self, *arguments: Array) -> Array:
        """The rest of it."""

    @abstractmethod
    def log_tails(self, x: float, *arguments: Array) -> tuple[Array, Array]:
        """The log of the mass below x, and above it."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in self.arguments.values() for name in each.names))

    def _grids(self, scope: Scope) -> Sequence[Array]:
        bounds = {name: (0.0, True) if name in self.positive else () for name in self.arguments}
        return np.broadcast_arrays(*(each(scope, *bounds[name]) for name, each in self.arguments.items()))

    def _band(self, mesh: Mesh, arguments: Sequence[Array]) -> tuple[Array, Array]:
        """The first cell and the number of cells of each column."""
        nearest = mesh.cell_of(self.centre_and_spread(*arguments)[0])
        low, high = self.window(mesh.values[nearest], *arguments)
        first = np.minimum(mesh.cell_of(low + mesh.width / 2), nearest)
        return first, np.maximum(mesh.cell_of(high - mesh.width / 2), nearest) - first + 1

    def estimate_bytes(self, scope: Scope, axis: str) -> float:
        grids = [np.nan_to_num(grid) for grid in self._grids(scope)]
        columns = prod(n for n, seen in zip(scope.space.shape, grids[0].shape, strict=True) if seen > 1)
        with np.errstate(all="ignore"):
            width = float(self._band(_mesh(scope, axis), grids)[1].mean())
        return columns * (_BYTES_PER_COLUMN + _BYTES_PER_ENTRY * width)

    def _laid_out(self, scope: Scope, axis: str) -> tuple[Sequence[Array], list[Array], dict[int, int]]:
        """The arguments as grids, and with one value per column of the blocks; and the axes that those run over."""
        place, grids = scope.space.index(axis), self._grids(scope)
        given = {other: n for other, n in enumerate(grids[0].shape) if n > 1 and other != place}
        return grids, [np.moveaxis(grid, place, -1).ravel() for grid in grids], given

    def slope(self, scope: Scope, axis: str, argument: str) -> list[Factor]:
        """Factors for the derivative of each column with respect to its own value of one argument.

        A difference of fourth order on the same band serves every family and every rule of eviction.
        """
        mesh, place, which = _mesh(scope, axis), scope.space.index(axis), list(self.arguments).index(argument)
        grids, arguments, given = self._laid_out(scope, axis)
        band, step = self._band(mesh, arguments), _STEP * self.scale_of(which, *arguments)
        total: Any = 0.0
        for multiple, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
            moved = [each + multiple * step if index == which else each for index, each in enumerate(arguments)]
            with np.errstate(all="ignore"):
                matrix = self._columns(mesh, moved, grids[0].shape[place], band)[0]
            total += weight * matrix.data
        matrix.data = total / np.repeat(12 * step, band[1])
        return factors_of(matrix, place, mesh.size, given)

    def columns(self, mesh: Any, arguments: Sequence[Array]) -> Sparse:
        """One column over a mesh for each set of arguments."""
        with np.errstate(all="ignore"):
            return self._columns(mesh, arguments, max(len(arguments[0]), 1), self._band(mesh, arguments))[0]

    def scale_of(self, which: int, *arguments: Array) -> Array:
        """A change in one argument that alters the density a good deal."""
        return self.centre_and_spread(*arguments)[1]

    def build(self, scope: Scope, axis: str) -> Built:
        space, mesh, place = scope.space, _mesh(scope, axis), scope.space.index(axis)
        grids, arguments, given = self._laid_out(scope, axis)
        shape = grids[0].shape

        def as_grid(values: Array) -> Array:
            return np.moveaxis(values.reshape(np.moveaxis(grids[0], place, -1).shape), -1, place)

        with np.errstate(all="ignore"):
            matrix, log_mass = self._columns(mesh, arguments, shape[place], self._band(mesh, arguments))
        if not matrix.data.all():
            matrix.eliminate_zeros()
        concerns = []
        centre, spread = self.centre_and_spread(*grids)
        if spread.min() < _NARROWEST * mesh.width:
            concerns.append(
                f"cells of width {mesh.width:.3g} are too wide for a spread of {spread.min():.3g} at "
                f"{space.state(spread.argmin(), shape)}, so results may be far off. "
                f"Use at least {ceil((mesh.upper - mesh.lower) / spread.min() - 1e-9)} cells."
            )
        log_mass = as_grid(log_mass)
        if mesh.eviction != "clamp" and log_mass.min() < _FAR_OUTSIDE:
            concerns.append(
                f"the mean is far outside the mesh [{mesh.lower:g}, {mesh.upper:g}] in "
                f"{space.count(log_mass < _FAR_OUTSIDE)}, most at {space.state(log_mass.argmin(), shape)} "
                f"({centre.flat[log_mass.argmin()]:.6g}). Check the mean, or widen the mesh."
            )
        evicted = -np.expm1(log_mass) if mesh.eviction == "none" else None
        return Built(factors_of(matrix, place, mesh.size, given), evicted, concerns)

    def _columns(
        self, mesh: Mesh, arguments: Sequence[Array], per_block: int, band: tuple[Array, Array]
    ) -> tuple[Sparse, Array]:
        """The stacked blocks, and the log of each density's exact mass on the domain."""
        first, counts = band
        starts = np.concatenate([[0], np.cumsum(counts)])
        memory.require(_BYTES_PER_ENTRY * float(starts[-1]), f"a band of {starts[-1]:,} entries", "Use fewer cells.")
        shape = (len(first) // per_block * mesh.size, len(first))
        data, rows = np.empty(starts[-1]), np.empty(starts[-1], index_type(max(starts[-1], shape[0])))
        below, above, log_mass = self._masses(mesh, arguments, first, counts)
        block_rows = np.arange(len(first)) // per_block * mesh.size

        cuts = np.unique(np.append(np.searchsorted(starts, np.arange(0, starts[-1], _CHUNK)), len(first)))
        for left, right in pairwise(cuts):
            part, entries = slice(left, right), slice(starts[left], starts[right])
            count, heads = counts[part], starts[part] - starts[left]
            cells = np.arange(starts[right] - starts[left]) + np.repeat(first[part] - heads, count)
            own = [argument[part] for argument in arguments]
            values = self.log_density(mesh.values[cells], *(np.repeat(each, count) for each in own))
            # Dividing by the peak keeps a column whose mean lies outside the mesh from underflowing.
            peak = np.maximum.reduceat(values, heads)
            values -= np.repeat(peak, count)
            np.exp(values, out=values)
            total = np.add.reduceat(values, heads)
            log_scale = peak + self.log_constant(*own) + np.log(mesh.width)
            scale, clamped = _evict(mesh.eviction, total, log_scale, log_mass[part])
            values *= np.repeat(scale, count)
            if mesh.eviction == "clamp":
                tails = np.maximum(below[part] + above[part], 1e-300)
                values[heads] += clamped * below[part] / tails
                values[heads + count - 1] += clamped * above[part] / tails
            data[entries], rows[entries] = values, cells + np.repeat(block_rows[part], count)
        if not np.isfinite(data).all():
            raise InputError("the density is not finite on the mesh. Check that its mean and spread suit the mesh.")
        return compressed(data, rows, starts, shape), log_mass

    def _masses(
        self, mesh: Mesh, arguments: Sequence[Array], first: Array, counts: Array
    ) -> tuple[Array, Array, Array]:
        """The mass below the mesh, above it, and the log of that on it. Only bands at an end lose any."""
        below, above, log_mass = np.zeros((3, len(first)))
        ends = np.flatnonzero((first == 0) | (first + counts == mesh.size))
        own = [argument[ends] for argument in arguments]
        (under_lower, over_lower), (under_upper, over_upper) = (
            self.log_tails(x, *own) for x in (mesh.lower, mesh.upper)
        )
        below[ends], above[ends] = np.exp(under_lower), np.exp(over_upper)
        # Of the two ways to take the difference, the one between small numbers keeps its digits.
        log_mass[ends] = np.where(
            under_lower < over_upper,
            under_upper + np.log1p(-np.exp(under_lower - under_upper)),
            over_lower + np.log1p(-np.exp(over_upper - over_lower)),
        )
        return below, above, log_mass


def _evict(rule: str, total: Array, log_scale: Array, log_mass: Array) -> tuple[Array, Array | float]:
    """The factor for each column, whose entries sum to `total`, and the mass to add to its end cells."""
    if rule == "rescale":
        return 1 / total, 0.0
    if rule == "clamp":
        # A shortfall far beyond the true tails comes from cells that are too wide, and is not moved.
        loss = np.clip(1 - total * np.exp(log_scale), 0, -2 * np.expm1(log_mass))
        return (1 - loss) / total, loss
    return np.exp(log_scale - log_mass if rule == "truncate" else log_scale), 0.0


def _mesh(scope: Scope, axis: str) -> Mesh:
    mesh = scope.space.axes[axis]
    if not isinstance(mesh, Mesh):
        raise InputError(f"a distribution moves along a Mesh, and {axis} is {mesh!r}. Give a matrix for it.")
    return mesh
