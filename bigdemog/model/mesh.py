"""A continuous trait, cut into cells."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError, unknown
from bigdemog.model.axes import Axis
from bigdemog.model.inputs import brief, number, whole_number

RULES = ("midpoint",)
EVICTIONS = ("rescale", "truncate", "clamp", "none")


class Mesh(Axis):
    """A continuous trait on [lower, upper]. It is kept and inherited by default.

    Parameters
    ----------
    lower, upper
        The bounds of the domain.
    cells
        The number of cells, of equal width.
    rule
        How a density becomes probabilities. "midpoint" takes the density at each node times the width.
    eviction
        What becomes of the mass that a density puts beyond the domain. "rescale" makes each column
        sum to 1, "truncate" divides by the exact mass on the domain, "clamp" adds the loss to the
        end cells, and "none" loses it.
    """

    def __init__(
        self, lower: float, upper: float, cells: int, rule: str = "midpoint", eviction: str = "rescale"
    ) -> None:
        self.lower, self.upper = number(lower, "lower"), number(upper, "upper")
        if not self.lower < self.upper:
            raise InputError(f"the mesh runs from {self.lower:g} to {self.upper:g}. Give the smaller bound first.")
        self.size = self.cells = whole_number(cells, "the number of cells")
        if rule not in RULES:
            raise unknown("rule", rule, RULES)
        if eviction not in EVICTIONS:
            raise unknown("eviction", eviction, EVICTIONS)
        self.rule, self.eviction = rule, eviction
        self.width = (self.upper - self.lower) / self.size

    def __repr__(self) -> str:
        eviction = "" if self.eviction == "rescale" else f", eviction={self.eviction!r}"
        return f"Mesh({self.lower:g}, {self.upper:g}, {self.size}{eviction})"

    def with_cells(self, cells: int) -> Mesh:
        return Mesh(self.lower, self.upper, cells, self.rule, self.eviction)

    @cached_property
    def values(self) -> Array:
        return frozen(self.lower + (np.arange(self.size) + 0.5) * self.width)

    def default_move(self, offspring: bool) -> None:
        return None

    def cell_of(self, x: Array) -> Array:
        """The cell that holds each value, or the end cell for a value outside."""
        return np.asarray(np.clip(np.floor((x - self.lower) / self.width), 0, self.size - 1), np.int64)

    def position(self, label: Any) -> int:
        if not (isinstance(label, numbers.Real) and self.lower <= float(label) <= self.upper):
            raise InputError(f"{brief(label)} is not on the mesh. Give a value from {self.lower:g} to {self.upper:g}.")
        return int(self.cell_of(np.array(float(label))))
