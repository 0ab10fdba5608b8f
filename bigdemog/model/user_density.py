"""A user's own density of the new state given the old one, over one mesh or jointly over several."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from math import prod
from typing import Any

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.errors import InputError, TooLargeError
from bigdemog.model.distributions import checked_tolerance
from bigdemog.model.formulas.formula import Formula
from bigdemog.model.inputs import NEXT, brief, real_array
from bigdemog.model.mesh import RULES, Mesh
from bigdemog.model.moves.densities import TOO_WIDE, mesh_of, too_wide
from bigdemog.model.moves.rule import Built, Differenced
from bigdemog.model.parts import view_of
from bigdemog.model.states.quantities import Scope, evaluate
from bigdemog.operators.columns import compressed
from bigdemog.operators.factors import Factor, Move

_AT_A_TIME, _MOST_EVALUATIONS = 500_000, 2e10
_POINTS = 4
# Some columns are integrated finely. The midpoint rule misplaces 0.02 of a normal density that it just resolves.
_COLUMNS_CHECKED, _FINE_POINTS, _MISPLACED = 48, 24, 0.03


class Density(Differenced):
    """A move along one or several meshes by a density of your own.

    The density is an expression or function in which `size_next` is the new value of the axis `size`. If it names the
    new values of several meshes, it is their joint density, and sees all their old values. It is evaluated at every
    pair of nodes, so it costs more than a named distribution. Each column is rescaled to sum to 1 unless the mesh's
    eviction is "none". The eviction "clamp" is refused.

    Parameters
    ----------
    density
        An expression, or a function whose argument names pick new values, axes and parameters. It must work entry by
        entry on arrays, and be finite and at least 0.
    tolerance
        Of each column, the smallest entries are dropped up to this share.

    Examples
    --------
    >>> bell = "exp(-2 * (size_next - size - 1) ** 2) * 0.7979"
    >>> growing = bd.Kernel(1, size=bd.Density(bell))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    3.05
    """

    def __init__(self, density: str | Callable[..., Any], *, tolerance: float = 1e-14) -> None:
        if not (isinstance(density, str) or callable(density)):
            raise InputError(f"the density is {brief(density)}. Give an expression or a function.")
        self.formula, self.tolerance = Formula(density), checked_tolerance(tolerance)

    def __repr__(self) -> str:
        return f"Density({self.formula!r})"

    @property
    def names(self) -> tuple[str, ...]:
        return self.formula.names

    def moved(self, scope: Scope, axis: str) -> list[str]:
        if axis + NEXT not in self.names:
            raise InputError(f"the density does not name {axis}{NEXT}, the new value. Write it in terms of that.")
        return [name for name in scope.space.names if name + NEXT in self.names]

    def _lay_out(self, scope: Scope, axis: str) -> tuple[list[str], list[str], list[int]]:
        """The axes moved; those that blocks run over; and the length of each of both among the columns."""
        space, moved = scope.space, self.moved(scope, axis)
        named = scope.axes_of(self.names)
        given = [name for name in named if name not in moved]
        return moved, given, [space.axes[name].size if name in named else 1 for name in (*given, *moved)]

    def _points(self, scope: Scope, moved: list[str], fine: bool) -> Iterator[tuple[float, dict[str, Array]]]:
        """Weights, and the old and new values at which to evaluate, for each mesh's rule."""
        choices: list[list[tuple[float, dict[str, Array]]]] = []
        for name in moved:
            mesh, view = mesh_of(scope, name), view_of(scope.space.axes[name])
            within = mesh.within_cells(_POINTS) if mesh.rule in ("cdf", "bin-to-bin") else [(1.0, mesh.values)]
            within = mesh.within_cells(_FINE_POINTS if len(moved) == 1 else _POINTS) if fine else within
            choices.append([(weight, {name + NEXT: values}) for weight, values in within])
            if mesh.rule == "bin-to-bin" and name in self.names and isinstance(view.origin, Mesh):
                choices.append(
                    [(weight, {name: view.padded(values)}) for weight, values in view.origin.within_cells(_POINTS)]
                )
        for chosen in product(*choices):
            yield (
                prod(weight for weight, _ in chosen),
                {name: each for _, values in chosen for name, each in values.items()},
            )

    def _raw(
        self, scope: Scope, axis: str, only: Array | None = None, fine: bool = False
    ) -> Iterator[tuple[dict[str, Array], Array]]:
        """Runs of columns: each one's index along the axes, and its probabilities over the cells that it may enter."""
        space, (moved, given, lengths) = scope.space, self._lay_out(scope, axis)
        self.formula.check_names([*scope.known, *(name + NEXT for name in moved)])
        meshes = [mesh_of(scope, name) for name in moved]
        cells = np.unravel_index(np.arange(prod(mesh.size for mesh in meshes)), [mesh.size for mesh in meshes])
        widths = np.prod([mesh.widths[index] for mesh, index in zip(meshes, cells, strict=True)], axis=0)
        if prod(lengths) * len(widths) > _MOST_EVALUATIONS:
            raise TooLargeError(
                f"the density would be evaluated at {prod(lengths) * len(widths):.1e} pairs of nodes, and the limit is "
                f"{_MOST_EVALUATIONS:.0e}. Use fewer cells, or one distribution for each axis."
            )
        wanted = np.arange(prod(lengths)) if only is None else only
        for columns in np.array_split(wanted, min(len(wanted), 1 + len(wanted) * len(widths) // _AT_A_TIME)):
            index = dict(zip((*given, *moved), np.unravel_index(columns, lengths), strict=True))
            total = np.zeros((len(columns), len(widths)))
            for weight, points in self._points(scope, moved, fine):
                values = {
                    name: points.get(name, space.axes[name].values)[index[name], None]
                    for name in index
                    if name in self.names
                }
                values |= {
                    name + NEXT: points[name + NEXT][each][None] for name, each in zip(moved, cells, strict=True)
                }
                local = scope.at({name: each[:, None] for name, each in index.items()}, self.names)
                found = real_array(evaluate(self.formula, {**scope.parameters, **local}, values), "the density")
                if found.shape not in ((), (1, len(widths)), (len(columns), 1), total.shape):
                    raise InputError("the density is not computed entry by entry. Use functions that broadcast.")
                total += weight * found
            if (wrong := ~(np.isfinite(total) & ((total >= 0) | scope.nearby))).any():
                column, cell = np.argwhere(wrong)[0]
                origin = space.where({name: each[column] for name, each in index.items() if name in self.names})
                arrival = ", ".join(
                    f"{name}={mesh.name_of(each[cell])}" for name, mesh, each in zip(moved, meshes, cells, strict=True)
                )
                value = "NaN" if np.isnan(total[column, cell]) else f"{total[column, cell]:.3g}"
                raise InputError(f"the density is {value} from {origin} to {arrival}. Make it finite, and at least 0.")
            yield index, total * widths

    def _matrix(self, scope: Scope, axis: str) -> tuple[Sparse, Array, list[str]]:
        """The stacked blocks, the mass of each column on the mesh, and any concerns."""
        space, (moved, given, lengths) = scope.space, self._lay_out(scope, axis)
        meshes, views = [mesh_of(scope, name) for name in moved], [view_of(space.axes[name]) for name in moved]
        if any(mesh.eviction == "clamp" for mesh in meshes):
            raise InputError('a density of your own has no known tails to clamp. Use eviction="rescale" or "none".')
        spans = [np.arange(view.size)[view.destinations] for view in views]
        rows_of, height = (
            np.ravel_multi_index(np.ix_(*spans), [view.size for view in views]).ravel(),
            prod(v.size for v in views),
        )
        data, rows, counts, masses, narrowest, stored = [], [], [], [], (np.inf, ""), 0
        for index, table in self._raw(scope, axis):
            masses.append(mass := table.sum(axis=1))
            narrowest = min(
                narrowest, _narrowest(scope, meshes, table, {n: each for n, each in index.items() if n in self.names})
            )
            if any(mesh.eviction != "none" for mesh in meshes):
                if not mass.all():
                    where = space.where(
                        {name: each[mass.argmin()] for name, each in index.items() if name in self.names}
                    )
                    raise InputError(f"the density is 0 on the whole mesh from {where}. Widen the mesh, or refine it.")
                table = table / mass[:, None]
            column, cell = np.nonzero(
                np.abs(table) > self.tolerance * table.sum(axis=1, keepdims=True) / table.shape[1]
            )
            block = np.ravel_multi_index([index[name] for name in given], lengths[: len(given)])[column] if given else 0
            data.append(table[column, cell])
            rows.append(rows_of[cell] + block * height)
            counts.append(np.bincount(column, minlength=len(table)))
            memory.require(40.0 * (stored := stored + len(cell)), "the density's entries", "Use fewer cells.")
        starts, shape = np.cumsum(np.concatenate([[0], *counts])), (prod(lengths[: len(given)]) * height, prod(lengths))
        matrix = compressed(np.concatenate(data), np.concatenate(rows), starts, shape)
        return matrix, np.concatenate(masses), [narrowest[1]] if narrowest[0] < 1 else []

    def _unresolved(self, scope: Scope, axis: str) -> list[str]:
        """A narrow peak on a broad base has a wide spread, so some columns are compared with finer quadrature."""
        count = prod(self._lay_out(scope, axis)[2])
        # Steps of the golden ratio cannot fall in with a regular pattern of the cells.
        only = np.unique((np.arange(_COLUMNS_CHECKED) * 0.6180339887 % 1 * count).astype(int))
        with suppress(InputError):
            for (index, own), (_, fine) in zip(
                *(self._raw(scope, axis, only, each) for each in (False, True)), strict=True
            ):
                gaps = np.abs(np.cumsum(own - fine, axis=1)).max(axis=1) / np.maximum(fine.sum(axis=1), 0.5)
                if gaps.max() > _MISPLACED:
                    where = scope.space.where({n: each[gaps.argmax()] for n, each in index.items() if n in self.names})
                    return [
                        f"the cells are {TOO_WIDE} for the shape of the density from {where}: their nodes misplace "
                        f"{gaps.max():.2g} of its mass, so results may be far off. Use more cells, and see refine()."
                    ]
        return []

    def blocks(self, scope: Scope, axis: str) -> Sparse:
        return self._matrix(scope, axis)[0]

    def factors(self, scope: Scope, axis: str, blocks: Sparse) -> list[Factor]:
        space, (moved, given, lengths) = scope.space, self._lay_out(scope, axis)
        sizes = {
            space.index(name): (space.axes[name].size, n) for name, n in zip(moved, lengths[len(given) :], strict=True)
        }
        totals = [Move.total(place, after) for place, (after, before) in sizes.items() if before != after]
        return [*totals, Move(blocks, sizes, {space.index(name): space.axes[name].size for name in given})]

    def build(self, scope: Scope, axis: str) -> Built:
        matrix, masses, concerns = self._matrix(scope, axis)
        factors = self.factors(scope, axis, matrix)
        concerns = concerns or ([] if scope.nearby or scope.space.is_batch else self._unresolved(scope, axis))
        assert isinstance(factors[-1], Move)
        outside = factors[-1].on_columns(np.maximum(1 - masses, 0), len(scope.space.shape))
        return Built(
            factors, outside, all(mesh_of(scope, name).eviction == "none" for name in self.moved(scope, axis)), concerns
        )


def _narrowest(scope: Scope, meshes: list[Mesh], table: Array, index: dict[str, Array]) -> tuple[float, str]:
    """The least ratio of a column's spread to what its rule resolves, with the message for it."""
    worst, mass = (np.inf, ""), table.sum(axis=1)
    # A density that lies mostly beyond the mesh looks narrow on it.
    whole = np.flatnonzero((mass > 0.5) | (table.argmax(axis=1) % (table.shape[1] - 1 or 1) > 0))
    for place, mesh in enumerate(meshes if len(whole) else ()):
        shaped = table[whole].reshape(len(whole), *(each.size for each in meshes)) / np.maximum(
            mass[whole], 1e-300
        ).reshape(-1, *(1,) * len(meshes))
        shares = shaped.sum(axis=tuple(1 + other for other in range(len(meshes)) if other != place))
        mean = shares @ mesh.values
        widths, spread = (
            mesh.widths[mesh.cell_of(mean)],
            np.sqrt(np.sum(shares * (mesh.values - mean[:, None]) ** 2, axis=1)),
        )
        inside = (shares[:, 0] < 0.05) & (shares[:, -1] < 0.05)
        column = (ratio := np.where(inside, spread / widths / RULES[mesh.rule], np.inf)).argmin()
        where = scope.space.where({name: each[whole[column]] for name, each in index.items()})
        worst = min(
            worst, (ratio[column], too_wide(mesh, widths[column], max(spread[column], 0.1 * widths[column]), where))
        )
    return worst
