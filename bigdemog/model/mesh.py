"""A continuous trait, cut into cells."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import roots_legendre

from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError, unknown
from bigdemog.model.axes import Axis
from bigdemog.model.inputs import brief, finite_array, number, whole_number

# For each rule, the smallest spread of a density, in cell widths, that it resolves. For a normal density the
# midpoint rule's error is 2 exp(−2π² sd²/h²): 1e-4 at this ratio, and 5e-9 at 1.
RULES = {"midpoint": 0.7, "cdf": 0.5, "bin-to-bin": 0.2, "gauss-legendre": 0.7}
EVICTIONS = ("rescale", "truncate", "clamp", "none")
SPACINGS = ("even", "log")
_MOST_GAUSS_NODES = 30_000


class Mesh(Axis):
    """An axis for a continuous trait on [lower, upper], cut into cells.

    The trait is kept and inherited by default. A `Kernel` changes it by a distribution such as `Normal`, which makes an
    integral projection model. Rates see the node of each cell, which is its midpoint except under "gauss-legendre".
    Results are counts or shares by cell, and `Model.density` turns them into densities. Check the bounds with
    `eviction`, and the number of cells with `refine`. For uneven cells, use `Mesh.from_edges`.

    Parameters
    ----------
    lower, upper
        The bounds of the domain.
    cells
        The number of cells.
    rule
        How a density becomes probabilities. "midpoint" takes its value at each node times the cell's width.
        "cdf" takes its integral over each cell, and "bin-to-bin" also averages that over the cell of origin.
        "gauss-legendre" uses that rule's nodes and weights.
    eviction
        What becomes of the mass that a density puts beyond the domain. "rescale" makes each column
        sum to 1, "truncate" divides by the exact mass on the domain, "clamp" adds the loss to the
        end cells, and "none" loses it.
    spacing
        "even", or "log" for cells whose widths grow in proportion to the trait.

    Examples
    --------
    >>> mesh = bd.Mesh(0, 2, 4)
    >>> mesh.values.tolist()
    [0.25, 0.75, 1.25, 1.75]
    >>> mesh.edges.tolist()
    [0.0, 0.5, 1.0, 1.5, 2.0]
    """

    def __init__(
        self,
        lower: float,
        upper: float,
        cells: int,
        rule: str = "midpoint",
        eviction: str = "rescale",
        *,
        spacing: str = "even",
    ) -> None:
        self.lower, self.upper = number(lower, "lower"), number(upper, "upper")
        if not self.lower < self.upper:
            raise InputError(f"the mesh runs from {self.lower:g} to {self.upper:g}. Give the smaller bound first.")
        self.size = self.cells = whole_number(cells, "the number of cells")
        for kind, given, known in (
            ("rule", rule, tuple(RULES)),
            ("eviction", eviction, EVICTIONS),
            ("spacing", spacing, SPACINGS),
        ):
            if given not in known:
                raise unknown(kind, given, known)
        if spacing == "log" and self.lower <= 0:
            raise InputError(f"a logarithmic mesh starts at {self.lower:g}. Give a lower bound above 0.")
        if rule == "gauss-legendre" and self.size > _MOST_GAUSS_NODES:
            raise InputError(f'"gauss-legendre" takes at most {_MOST_GAUSS_NODES:,} cells. Use fewer, or "midpoint".')
        self.rule, self.eviction, self.spacing = rule, eviction, spacing
        self._knots: Array | None = None

    @classmethod
    def from_edges(cls, edges: Any, rule: str = "midpoint", eviction: str = "rescale") -> Self:
        """A mesh of uneven cells, from the rising list of their boundaries."""
        knots = finite_array(edges, "edges")
        if knots.ndim != 1 or len(knots) < 2 or not (np.diff(knots) > 0).all():
            raise InputError(f"the edges are {brief(edges)}. Give at least two numbers, each above the one before.")
        if rule == "gauss-legendre":
            raise InputError('"gauss-legendre" places its own nodes. Use Mesh(lower, upper, cells), or another rule.')
        mesh = cls(knots[0], knots[-1], len(knots) - 1, rule, eviction)
        mesh._knots = knots
        return mesh

    def __repr__(self) -> str:
        options = {
            "rule": (self.rule, "midpoint"),
            "eviction": (self.eviction, "rescale"),
            "spacing": (self.spacing, "even"),
        }
        chosen = "".join(f", {name}={given!r}" for name, (given, default) in options.items() if given != default)
        return f"Mesh({self.lower:g}, {self.upper:g}, {self.size}{'' if self._knots is None else ' uneven'}{chosen})"

    def with_cells(self, cells: int) -> Mesh:
        """The same domain in another number of cells, as uneven as these."""
        mesh = Mesh(self.lower, self.upper, cells, self.rule, self.eviction, spacing=self.spacing)
        mesh._knots = self._knots
        return mesh

    def _at(self, share: Array) -> Array:
        """The trait at a share of the way through the cells."""
        if self._knots is not None:
            return np.interp(share, np.linspace(0, 1, len(self._knots)), self._knots)
        if self.spacing == "log":
            return np.asarray(self.lower * (self.upper / self.lower) ** share)
        return self.lower + (self.upper - self.lower) * share

    @property
    def knots(self) -> Array | None:
        """The edges that the user gave, which every finer mesh keeps."""
        return self._knots

    @property
    def is_even(self) -> bool:
        return self.spacing == "even" and self._knots is None and self.rule != "gauss-legendre"

    @cached_property
    def _gauss(self) -> tuple[Array, Array]:
        nodes, weights = roots_legendre(self.size)
        values = self._at((nodes + 1) / 2)
        derivative = values * np.log(self.upper / self.lower) if self.spacing == "log" else self.upper - self.lower
        return values, weights / 2 * derivative

    @cached_property
    def edges(self) -> Array:
        """The boundaries of the cells."""
        if self.rule != "gauss-legendre":
            edges = self._at(np.arange(self.size + 1) / self.size)
        else:
            edges = self.lower + np.concatenate([[0], np.cumsum(self.widths)])
        edges[-1] = self.upper
        return frozen(edges)

    @cached_property
    def widths(self) -> Array:
        """The weight of each node: a count in a cell, over this, is a density."""
        if self.is_even:
            return np.broadcast_to((self.upper - self.lower) / self.size, self.size)
        return frozen(self._gauss[1] if self.rule == "gauss-legendre" else np.diff(self.edges))

    @cached_property
    def values(self) -> Array:
        if self.is_even:
            return frozen(self.lower + (np.arange(self.size) + 0.5) * self.widths[0])
        return frozen(self._gauss[0] if self.rule == "gauss-legendre" else (self.edges[1:] + self.edges[:-1]) / 2)

    def default_move(self, offspring: bool) -> None:
        return None

    def cell_of(self, x: Array) -> Array:
        """The cell that holds each value, or the end cell for a value outside."""
        place = (
            np.floor((x - self.lower) / self.widths[0]) if self.is_even else np.searchsorted(self.edges, x, "right") - 1
        )
        return np.asarray(np.minimum(np.maximum(place, 0), self.size - 1), np.int64)

    def position(self, label: Any) -> int:
        if not (isinstance(label, numbers.Real) and self.lower <= float(label) <= self.upper):
            raise InputError(f"{brief(label)} is not on the mesh. Give a value from {self.lower:g} to {self.upper:g}.")
        return int(self.cell_of(np.array(float(label))))

    def within_cells(self, points: int) -> list[tuple[float, Array]]:
        """A Gauss–Legendre rule for the mean over each cell: pairs of a weight and one value per cell."""
        nodes, weights = roots_legendre(points)
        return [(weight / 2, self.values + node * self.widths / 2) for node, weight in zip(nodes, weights, strict=True)]
