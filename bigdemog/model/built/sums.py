"""A total in numbers: a linear map from counts to the value that each state feels."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError, located, warn
from bigdemog.model.built.steps import Step, built_for
from bigdemog.model.mesh import Mesh
from bigdemog.model.moves.densities import Distribution, mesh_of
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.model.states.sets import state_mask
from bigdemog.model.totals import Total
from bigdemog.operators.product import Product


class Summation:
    """Weights, a sum over the axes that the total does not keep, and then its spreading."""

    def __init__(self, name: str, given: Any, scope: Scope) -> None:
        space, self._scope = scope.space, scope
        with located(f"the total {name}"):
            total = given if isinstance(given, Total) else Total(given)
            weight = total.weight
            if isinstance(weight, Mapping) and not weight.keys() & space.axes.keys() and weight:
                is_by_label = all(isinstance(each, numbers.Real) for each in weight.values())
                weight = Quantity(weight, "the weight") if is_by_label else weight
            if not isinstance(weight, Quantity):
                mask = state_mask(scope, weight, "the states").reshape(space.shape)
                weight = Quantity(space.to_user(1.0 * mask), "the weight")
            self.weight: Quantity = weight
            self.grid = self.weight(scope)
            kept = [space.index(axis) for axis in total.by]
            for axis in space.environments.keys() & total.by:
                raise InputError(f"{axis} is shared by all individuals. Leave it out of `by`.")
            self.steps = [Step(x, axis, scope, built_for(x, scope, axis)) for axis, x in total.spread.items()]
            for step in self.steps:
                if other := {each for factor in step.built.factors for each in factor.given} - set(kept):
                    raise InputError(f"its spread depends on {space.names[other.pop()]}. Add that axis to `by`.")
                for concern in step.built.concerns:
                    warn(f"the total {name}: its spread along {step.axis}: {concern}")
        self._summed = tuple(axis for axis in range(len(space.shape)) if axis not in kept)
        self.shape = tuple(n if axis in kept else 1 for axis, n in enumerate(space.shape))
        self.by = total.by
        self.is_local, self._among, self._ranked = bool(kept), total.among, kept[:1]
        self._per_width = np.ones((1,) * len(space.shape))
        for axis, rule in total.spread.items():
            if isinstance(rule, Distribution) and not (total.among and axis == total.by[0]):
                self._per_width = self._per_width / space.along(axis, mesh_of(scope, axis).widths)
        compared = space.axes[total.by[0]].values if total.among else np.zeros(0)
        if len(np.unique(compared)) < len(compared):
            raise InputError(
                f"the total {name}: states of {total.by[0]} share a value, so none is larger. Make them distinct."
            )
        self._order = np.argsort(compared)
        self._own_share = 0.5 * (bool(kept) and isinstance(space.axes[total.by[0]], Mesh))

    @property
    def names(self) -> set[str]:
        return {*self.weight.names, *(name for step in self.steps for name in step.rule.names)}

    def summed(self, weighted: Array) -> Array:
        """From a grid of weighted counts, which may have slots, to the sums before any spreading."""
        return np.asarray(weighted.sum(axis=self._summed, keepdims=True))

    def ranked(self, x: Array, transposed: bool = False) -> Array:
        """What follows the spreading: a division by the widths of cells, and the sum over the larger or the smaller."""
        x = x * self._per_width.reshape(self._per_width.shape + (1,) * (x.ndim - self._per_width.ndim))
        if not self._among:
            return x
        (axis,), order = self._ranked, self._order[:: -1 if (self._among == "larger") != transposed else 1]
        return np.asarray(
            np.cumsum(x.take(order, axis), axis).take(np.argsort(order), axis) - (1 - self._own_share) * x
        )

    def felt(self, sums: Array, transposed: bool = False) -> Array:
        """From those sums to the total; or the transpose."""
        if not self.steps:
            return self.ranked(sums, transposed)
        spread = Product(self.shape, [factor for step in self.steps for factor in step.built.factors]).apply
        return spread(self.ranked(sums, True), True) if transposed else self.ranked(spread(sums))

    def as_parameter(self, grid: Array) -> Any:
        """The value that formulas get for a total without slots."""
        return frozen(self._scope.space.to_user(grid.reshape(self.shape))) if self.is_local else np.float64(grid.sum())

    def as_grid(self, value: Any) -> Array:
        return self._scope.space.from_user(value) if self.is_local else np.reshape(value, self.shape)
