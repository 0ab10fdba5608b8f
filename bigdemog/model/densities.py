"""A distribution as a move: its arguments vary with the state, and each set of them gives one column."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from math import ceil, prod
from typing import Any

import numpy as np

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import InputError
from bigdemog.model import bands
from bigdemog.model.bands import Band
from bigdemog.model.mesh import RULES, Mesh
from bigdemog.model.moves import Built, MoveRule, factors_of
from bigdemog.model.parts import Parts, Seen, seen
from bigdemog.model.quantities import Quantity, Scope
from bigdemog.operators.columns import compressed, compressed_like, index_type
from bigdemog.operators.factors import Factor

TOO_WIDE = "too wide"
_BYTES_PER_COLUMN = 100
_STEP = 1e-3
_FAR_OUTSIDE = np.log(1e-6)
# A resolved density that is cut by the end of the mesh can be off by 0.02.
_MISSED_MASS = 0.03
_MOST_POINTS = 48
_ROWS_AT_A_TIME = 2_000_000


def mesh_of(scope: Scope, axis: str) -> Mesh:
    """The mesh that a move along an axis leads into."""
    mesh = seen(scope.space.axes[axis]).destination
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


def _stacked(data: Array, band: Band, per_block: int, length: int, offset: int) -> Sparse:
    """Bands as the columns of blocks along a diagonal, each block `length` rows high."""
    first, counts = band
    starts, height = np.concatenate([[0], np.cumsum(counts)]), len(first) // per_block * length
    kind = index_type(max(starts[-1], height))
    rows = np.repeat((first + offset + np.arange(len(first)) // per_block * length - starts[:-1]).astype(kind), counts)
    for start in range(0, len(rows), _ROWS_AT_A_TIME):
        rows[start : start + _ROWS_AT_A_TIME] += np.arange(start, min(start + _ROWS_AT_A_TIME, len(rows)), dtype=kind)
    return compressed(data, rows, starts, (height, len(first)))


class _Layout:
    """A distribution's arguments in one scope, with one value for each column of its blocks."""

    def __init__(self, distribution: Distribution, scope: Scope, axis: str) -> None:
        self.scope, self.mesh, self._place = scope, mesh_of(scope, axis), scope.space.index(axis)
        self._axis = seen(scope.space.axes[axis])
        self.grids = np.broadcast_arrays(
            *(each(scope, *distribution.bound(name)) for name, each in distribution.arguments.items())
        )
        self.shape = self.grids[0].shape
        self.arguments = [np.moveaxis(grid, self._place, -1).ravel() for grid in self.grids]

    def as_grid(self, values: Array) -> Array:
        return np.moveaxis(values.reshape(np.moveaxis(self.grids[0], self._place, -1).shape), -1, self._place)

    def matrix(self, data: Array, band: Band) -> Sparse:
        return _stacked(data, band, self.shape[self._place], self._axis.size, self._axis.destinations.start)

    def factors(self, matrix: Sparse) -> list[Factor]:
        given = {other: n for other, n in enumerate(self.shape) if n > 1 and other != self._place}
        return factors_of(matrix, self._place, self._axis.size, given)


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

    def band(self, mesh: Mesh, arguments: Sequence[Array]) -> Band:
        with np.errstate(all="ignore"):
            return bands.band_of(self, mesh, arguments)  # type: ignore[arg-type]

    def entries(self, mesh: Mesh, arguments: Sequence[Array], band: Band) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return bands.entries(self, mesh, arguments, band)  # type: ignore[arg-type]

    def bound(self, name: str) -> tuple[float, bool]:
        """An argument's least value, and whether it must be above that."""
        return (0.0, True) if name in self.positive else (-np.inf, False)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in self.arguments.values() for name in each.names))

    def estimate_bytes(self, scope: Scope, axis: str) -> float:
        layout = _Layout(self, scope, axis)
        columns = prod(n for n, sampled in zip(scope.space.shape, layout.shape, strict=True) if sampled > 1)
        width = float(self.band(layout.mesh, [np.nan_to_num(each) for each in layout.arguments])[1].mean())
        return columns * (_BYTES_PER_COLUMN + bands.BYTES_PER_ENTRY * width)

    def origins(self, scope: Scope, axis: str) -> list[tuple[float, Scope]]:
        """Weights, and scopes that place the origin within its cell. Only bin-to-bin has several."""
        view = seen(scope.space.axes[axis])
        if mesh_of(scope, axis).rule != "bin-to-bin" or axis not in self.names or not isinstance(view.origin, Mesh):
            return [(1.0, scope)]
        spread = self.centre_and_spread(*_Layout(self, scope, axis).arguments)[1]
        # A fixed ladder, so that a small change of a parameter does not change the rule.
        points = 6 if np.min(spread) > 0.37 * view.origin.widths.max() else _MOST_POINTS
        within = view.origin.within_cells(points)
        return [
            (weight, scope.seeing({axis: Seen(view.whole, values, view.here, view.there)})) for weight, values in within
        ]

    def columns(self, mesh: Mesh, arguments: Sequence[Array]) -> Sparse:
        """One column over a mesh for each set of arguments."""
        band = self.band(mesh, arguments)
        return _stacked(self.entries(mesh, arguments, band)[0], band, max(len(band[0]), 1), mesh.size, 0)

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

    def slopes(self, scope: Scope, axis: str) -> Iterator[tuple[Quantity, Scope, list[Factor]]]:
        """For each argument that names a parameter: the derivative of each column with respect to its own value.

        A difference of fourth order on the same band serves every family, rule and kind of eviction.
        """
        for share, origin in self.origins(scope, axis):
            layout = _Layout(self, origin, axis)
            band = self.band(layout.mesh, layout.arguments)
            for which, argument in enumerate(self.arguments.values()):
                if scope.parameters.keys() & argument.names:
                    step, total = self._steps(which, layout.mesh, layout.arguments), 0.0
                    for multiple, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
                        moved = [
                            each + multiple * step if i == which else each for i, each in enumerate(layout.arguments)
                        ]
                        total += weight * self.entries(layout.mesh, moved, band)[0]
                    yield (
                        argument,
                        origin,
                        layout.factors(layout.matrix(total * np.repeat(share / (12 * step), band[1]), band)),
                    )

    def _concerns(self, layout: _Layout, log_mass: Array, matrix: Sparse) -> list[str]:
        mesh, space, concerns = layout.mesh, layout.scope.space, []
        with np.errstate(all="ignore"):
            centre, spread = map(layout.as_grid, self.centre_and_spread(*layout.arguments))
        widths = mesh.widths[mesh.cell_of(np.nan_to_num(centre))]
        worst = (ratio := np.where(spread > 0, spread / widths, np.inf)).argmin()
        if ratio.flat[worst] < RULES[mesh.rule]:
            concerns.append(too_wide(mesh, widths.flat[worst], spread.flat[worst], space.state(worst, layout.shape)))
        elif mesh.eviction in ("truncate", "none") and mesh.rule in ("midpoint", "gauss-legendre"):
            exact = np.exp(log_mass) if mesh.eviction == "none" else np.ones(layout.shape)
            sums = layout.as_grid(np.asarray(matrix.sum(axis=0)))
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

    def build(self, scope: Scope, axis: str) -> Built:
        outside: Any = 0.0
        matrix, log_mass = None, None
        for share, origin in self.origins(scope, axis):
            layout = _Layout(self, origin, axis)
            band = self.band(layout.mesh, layout.arguments)
            data, own_mass = self.entries(layout.mesh, layout.arguments, band)
            if not np.isfinite(data).all():
                column = np.searchsorted(np.cumsum(band[1]), np.argmin(np.isfinite(data)), "right")
                place = np.argmax(layout.as_grid(np.arange(len(band[1])) == column))
                raise InputError(
                    f"the density is NaN or infinite from {scope.space.state(place, layout.shape)}. "
                    'Check its arguments there. One that is infinite at a node needs rule="cdf".'
                )
            part = layout.matrix(data if share == 1 else share * data, band)
            matrix = part if matrix is None else compressed_like(matrix + part)
            outside = outside - share * np.expm1(layout.as_grid(own_mass))
            log_mass = layout.as_grid(own_mass) if log_mass is None else np.maximum(log_mass, layout.as_grid(own_mass))
        assert matrix is not None and log_mass is not None
        if not matrix.data.all():
            matrix.eliminate_zeros()
        return Built(
            layout.factors(matrix),
            np.asarray(outside),
            layout.mesh.eviction == "none",
            self._concerns(layout, log_mass, matrix),
        )
