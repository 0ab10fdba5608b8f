"""A distribution as a move: its arguments vary with the state, and each set of them gives one column."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from math import ceil, prod
from typing import Any

import numpy as np

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import InputError
from bigdemog.model.mesh import RULES, Mesh
from bigdemog.model.moves import band_loops, bands
from bigdemog.model.moves.bands import Extent
from bigdemog.model.moves.coarse_grids import CoarseGrid
from bigdemog.model.moves.rule import Built, MoveRule, factors_of
from bigdemog.model.parts import AxisView, Parts, view_of
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.operators.columns import Band, compressed_like, starts_of
from bigdemog.operators.factors import Factor, Move, SmoothMove

TOO_WIDE = "too wide"
_BYTES_PER_COLUMN = 100
_STEP = 1e-3
_FAR_OUTSIDE = np.log(1e-6)
# A resolved density that is cut by the end of the mesh can be off by 0.02.
_MISSED_MASS = 0.03
_MOST_POINTS = 48


def mesh_of(scope: Scope, axis: str) -> Mesh:
    """The mesh that a move along an axis leads into."""
    mesh = view_of(scope.space.axes[axis]).destination
    if not isinstance(mesh, Mesh):
        remedy = (
            "Say which part the kernel enters, with between()" if isinstance(mesh, Parts) else "Give a matrix for it"
        )
        raise InputError(f"a distribution moves along a Mesh, and {axis} is {mesh!r}. {remedy}.")
    return mesh


def too_wide(mesh: Mesh, width: float, spread: float, where: str) -> str:
    return (
        f"cells of width {width:.3g} are {TOO_WIDE} for a spread of {spread:.3g} at {where}, so results may be "
        f"far off. Use at least {ceil(mesh.size * width / spread - 1e-9)} cells."
    )


def _stacked(data: Array, band: Extent, per_block: int, length: int, offset: int) -> Band:
    """Bands as the columns of blocks along a diagonal, each block `length` rows high."""
    first, counts = band
    rows = first + offset + np.arange(len(first)) // per_block * length
    return Band(data, rows, starts_of(counts), (len(first) // per_block * length, len(first)))


class _Layout:
    """A distribution's arguments in one scope, with one value for each column of its blocks."""

    def __init__(self, distribution: Distribution, scope: Scope, axis: str) -> None:
        self.scope, self.mesh, self._place = scope, mesh_of(scope, axis), scope.space.index(axis)
        self._axis = view_of(scope.space.axes[axis])
        self.grids = np.broadcast_arrays(
            *(each(scope, *distribution.bound(name)) for name, each in distribution.arguments.items())
        )
        self.shape = self.grids[0].shape
        self._order = [*(each for each in range(len(self.shape)) if each != self._place), self._place]
        self.arguments = [grid.transpose(self._order).ravel() for grid in self.grids]

    def as_grid(self, values: Array) -> Array:
        return values.reshape([self.shape[each] for each in self._order]).transpose(
            [*map(self._order.index, range(len(self.shape)))]
        )

    def matrix(self, data: Array, band: Extent, grid: CoarseGrid | None) -> Band:
        """The blocks, which lead onto the coarse grid if there is one."""
        length, offset = (grid.size, 0) if grid else (self._axis.size, self._axis.destinations.start)
        return _stacked(data, band, self.shape[self._place], length, offset)

    @property
    def _given(self) -> dict[int, int]:
        return {other: n for other, n in enumerate(self.shape) if n > 1 and other != self._place}

    def factors(self, matrix: Sparse | Band) -> list[Factor]:
        return factors_of(matrix, self._place, self._axis.size, self._given)

    def parts(self, matrix: Sparse | Band, grid: CoarseGrid) -> tuple[Move, Move]:
        """The moves onto the grid, and from there onto the axis."""
        onto, size = grid.onto_mesh, self._axis.size
        onto_axis = Band(onto.data, onto.first + self._axis.destinations.start, onto.starts, (size, grid.size))
        return (
            Move(matrix, {self._place: (grid.size, self.shape[self._place])}, self._given),
            Move(onto_axis, {self._place: (size, grid.size)}),
        )

    def forgetting(self) -> list[Factor]:
        """The sum over origins that comes first, if the arguments do not vary with them."""
        return [Move.total(self._place, self._axis.size)] if self.shape[self._place] < self._axis.size else []


def _difference(source: Distribution | CoarseGrid, layout: _Layout, band: Extent, which: int, step: Array) -> Array:
    """The entries with one argument raised by a step, less those with it lowered."""
    ahead, behind = (
        source.entries(layout.mesh, [x + change if i == which else x for i, x in enumerate(layout.arguments)], band)
        for change in (step, -step)
    )
    ahead -= behind
    return np.asarray(ahead)


class Distribution(MoveRule):
    """A family of densities whose arguments may vary with the state. `bands.Shape` describes its methods."""

    #: The arguments that must be above zero.
    positive: tuple[str, ...] = ()

    def __init__(self, **arguments: Any) -> None:
        self.arguments = {
            name: each if isinstance(each, Quantity) else Quantity(each, name) for name, each in arguments.items()
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.arguments.values()))})"

    @abstractmethod
    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]: ...

    def band(self, mesh: Mesh, arguments: Sequence[Array]) -> Extent:
        with np.errstate(all="ignore"):
            return bands.band_of(self, mesh, arguments)  # type: ignore[arg-type]

    def entries(self, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Array:
        """The entries of each column's band, end to end."""
        with np.errstate(all="ignore"):
            return bands.entries(self, mesh, arguments, band)  # type: ignore[arg-type]

    def log_mass(self, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Array:
        """The log of each density's exact mass on the domain."""
        with np.errstate(all="ignore"):
            return np.asarray(bands.tails(self, mesh, arguments, band)[1])  # type: ignore[arg-type]

    def coarse_grid(self, mesh: Mesh, arguments: Sequence[Array]) -> CoarseGrid | None:
        """A grid through which these columns can be factored, if the family has one and it saves work."""
        return None

    def _grid_for(self, layouts: Sequence[_Layout]) -> CoarseGrid | None:
        arguments = [np.concatenate(each) for each in zip(*(layout.arguments for layout in layouts), strict=True)]
        with np.errstate(all="ignore"):
            return self.coarse_grid(layouts[0].mesh, arguments) if len(layouts[0].arguments[0]) > 1 else None

    def bound(self, name: str) -> tuple[float, bool]:
        """An argument's least value, and whether it must be above that."""
        return (0.0, True) if name in self.positive else (-np.inf, False)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in self.arguments.values() for name in each.names))

    def estimate_bytes(self, scope: Scope, axis: str) -> float:
        layout = _Layout(self, scope, axis)
        columns = prod(n for n, sampled in zip(scope.space.shape, layout.shape, strict=True) if sampled > 1)
        layout.arguments = [np.nan_to_num(each) for each in layout.arguments]
        width = float((self._grid_for([layout]) or self).band(layout.mesh, layout.arguments)[1].mean())
        return columns * (_BYTES_PER_COLUMN + bands.BYTES_PER_ENTRY * width)

    def origins(self, scope: Scope, axis: str) -> list[tuple[float, Scope]]:
        """Weights, and scopes that place the origin within its cell. Only bin-to-bin has several."""
        view = view_of(scope.space.axes[axis])
        if mesh_of(scope, axis).rule != "bin-to-bin" or axis not in self.names or not isinstance(view.origin, Mesh):
            return [(1.0, scope)]
        spread = self.centre_and_spread(*_Layout(self, scope, axis).arguments)[1]
        # A fixed ladder, so that a small change of a parameter does not change the rule.
        points = 6 if np.min(spread) > 0.37 * view.origin.widths.max() else _MOST_POINTS
        within = view.origin.within_cells(points)
        return [
            (weight, scope.seeing({axis: AxisView(view.whole, values, view.here, view.there)}))
            for weight, values in within
        ]

    def columns(self, mesh: Mesh, arguments: Sequence[Array]) -> Sparse:
        """One column over a mesh for each set of arguments."""
        band = self.band(mesh, arguments)
        return _stacked(self.entries(mesh, arguments, band), band, max(len(band[0]), 1), mesh.size, 0).tocsc()

    def _steps(self, which: int, mesh: Mesh, arguments: Sequence[Array]) -> Array:
        """A change in one argument that is small beside its own size, and moves the density by little."""
        value, (centre, spread) = arguments[which], self.centre_and_spread(*arguments)
        size = (
            np.abs(value)
            if self.bound(list(self.arguments)[which])[1]
            else np.maximum(np.abs(value), np.maximum(spread, 1))
        )
        moved = self.centre_and_spread(
            *(each + 1e-6 * size if index == which else each for index, each in enumerate(arguments))
        )
        pace = np.maximum(np.abs(moved[0] - centre), np.abs(moved[1] - spread)) / 1e-6
        return np.asarray(_STEP * size / np.maximum(1, pace / np.where(spread > 0, spread, mesh.widths.min())))

    def derivatives(self, scope: Scope, axis: str, built: Built) -> Iterator[tuple[Quantity, Scope, list[Factor]]]:
        """For each argument that names a parameter: the derivative of each column with respect to its own value.

        Where there is no formula, a difference of fourth order on the same band and the same coarse grid serves every
        family, rule and kind of eviction.
        """
        grid, last = built.grid, built.factors[-1]
        source = grid or self
        for share, origin in self.origins(scope, axis):
            layout = _Layout(self, origin, axis)
            band = source.band(layout.mesh, layout.arguments)
            for which, argument in enumerate(self.arguments.values()):
                if not scope.parameters.keys() & argument.names:
                    continue
                data = grid.derivative(layout.arguments, band, which) if grid else None
                if data is None:
                    step = self._steps(which, layout.mesh, layout.arguments)
                    data = 8 * _difference(source, layout, band, which, step)
                    data -= _difference(source, layout, band, which, 2 * step)
                    band_loops.scale_columns(data, starts_of(band[1]), 1 / (12 * step))
                matrix = layout.matrix(data if share == 1 else share * data, band, grid)
                if grid and isinstance(last, SmoothMove):
                    yield argument, origin, [*built.factors[:-1], layout.parts(matrix, grid)[0], last.parts[1]]
                else:
                    yield argument, origin, layout.factors(matrix)

    def _concerns(self, layout: _Layout, log_mass: Array, move: Factor) -> list[str]:
        mesh, space, concerns = layout.mesh, layout.scope.space, []
        with np.errstate(all="ignore"):
            centre, spread = map(layout.as_grid, self.centre_and_spread(*layout.arguments))
        widths = mesh.widths[mesh.cell_of(bands.finite(centre))]
        worst = (ratio := np.where(spread > 0, spread / widths, np.inf)).argmin()
        if ratio.flat[worst] < RULES[mesh.rule]:
            concerns.append(too_wide(mesh, widths.flat[worst], spread.flat[worst], space.state(worst, layout.shape)))
        elif mesh.eviction in ("truncate", "none") and mesh.rule in bands.AT_NODES:
            exact = np.exp(log_mass) if mesh.eviction == "none" else np.ones(layout.shape)
            sums = move.as_move().column_sums(len(layout.shape)).values
            worst = (gap := np.abs(sums - exact)).argmax()
            if gap.flat[worst] > _MISSED_MASS:
                concerns.append(
                    f"the nodes miss the shape of the density from {space.state(worst, layout.shape)}: they give a "
                    f'mass of {sums.flat[worst]:.3g} for {exact.flat[worst]:.3g}. Use rule="cdf", or more cells.'
                )
        if mesh.eviction != "clamp" and log_mass.min() < _FAR_OUTSIDE:
            concerns.append(
                f"the mean is far outside the mesh [{mesh.lower:g}, {mesh.upper:g}] in "
                f"{space.count(log_mass < _FAR_OUTSIDE)}, most at {space.state(log_mass.argmin(), layout.shape)} "
                f"({centre.flat[log_mass.argmin()]:.6g}). Check the mean, or widen the mesh."
            )
        return concerns

    def _matrix(self, origins: Sequence[tuple[float, _Layout]], grid: CoarseGrid | None) -> Sparse | Band:
        """The blocks, averaged over the origins. They lead onto the coarse grid, if there is one."""
        source, parts = grid or self, list[Sparse]()
        for share, layout in origins:
            band = source.band(layout.mesh, layout.arguments)
            data = source.entries(layout.mesh, layout.arguments, band)
            if not np.isfinite(data.sum()) and (grid is None or grid.is_exact):
                column = np.searchsorted(np.cumsum(band[1]), np.argmin(np.isfinite(data)), "right")
                place = np.argmax(layout.as_grid(np.arange(len(band[1])) == column))
                raise InputError(
                    f"the density is NaN or infinite from {layout.scope.space.state(place, layout.shape)}. "
                    'Check its arguments there. One that is infinite at a node needs rule="cdf".'
                )
            if len(origins) == 1:
                return layout.matrix(data, band, grid)
            part = layout.matrix(share * data, band, grid).tocsc()
            parts = [compressed_like(parts[0] + part) if parts else part]
        return parts[0]

    def has_products(self, scope: Scope, axis: str) -> bool:
        """Whether products with the move give its derivatives."""
        return False

    def pulled(self, scope: Scope, axis: str, built: Built, left: Array) -> list[Array]:
        """If so, the derivative of the move's transpose times `left`, for each argument."""
        raise NotImplementedError

    def grid_for_all(self, scopes: Iterable[Scope], axis: str) -> CoarseGrid | None:
        """One coarse grid that serves in all these scopes, if the family has such."""
        return None

    def build(self, scope: Scope, axis: str) -> Built:
        origins = [(share, _Layout(self, origin, axis)) for share, origin in self.origins(scope, axis)]
        return self._built(origins, self._grid_for([each for _, each in origins]))

    def build_through(self, grid: CoarseGrid | None, scope: Scope, axis: str) -> Built:
        return self._built([(share, _Layout(self, origin, axis)) for share, origin in self.origins(scope, axis)], grid)

    def _built(self, origins: Sequence[tuple[float, _Layout]], grid: CoarseGrid | None) -> Built:
        layout, is_checked = origins[-1][1], origins[-1][1].scope.series is None
        outside, log_masses, entries = np.zeros(layout.shape), [], len(layout.arguments[0]) * layout.mesh.size
        for share, each in origins if is_checked else ():
            band = self.band(each.mesh, each.arguments)
            log_masses.append(each.as_grid(self.log_mass(each.mesh, each.arguments, band)))
            outside, entries = outside - share * np.expm1(log_masses[-1]), int(band[1].sum())
        onto_grid = self._matrix(origins, grid) if grid else None
        grid = grid if grid and grid.is_exact else None
        if grid:
            parts = layout.parts(onto_grid, grid)
            factors = [*layout.forgetting(), SmoothMove(parts, entries, grid.error)]
        else:
            factors = layout.factors(self._matrix(origins, None))
        if not is_checked:
            return Built(factors, grid=grid)
        is_batch = layout.scope.space.is_batch
        concerns = [] if is_batch else self._concerns(layout, np.max(log_masses, axis=0), factors[-1])
        return Built(factors, outside, layout.mesh.eviction == "none", concerns, grid)
