"""The pieces that every analysis is written from: product, solve and Perron pair."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bigdemog.analyses.machinery.absorbing_chain import AbsorbingChain, check_longest_life
from bigdemog.arrays import Array, Sparse
from bigdemog.derivatives.gradient import by_slot
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.states.quantities import Quantity
from bigdemog.solvers.eigenproblems.next_generation import Radius, radius
from bigdemog.solvers.eigenproblems.perron import Perron, perron

T = TypeVar("T")
#: A number or an array in a formula.
Value: TypeAlias = Any


class Calculus:
    """Operations on vectors over the states of one model."""

    #: Whether values carry their derivatives.
    differentiates = False

    def __init__(self, core: Core, use_arpack: bool = False) -> None:
        self.core, self.space, self.use_arpack = core, core.space, use_arpack

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        """A value that several analyses of the model need, computed once."""
        return self.core.shared(key, compute)

    def for_keeping(self) -> Calculus:
        """The calculus as a shared value may hold it: without keeping alive the core that keeps the value."""
        return (
            self
            if self.differentiates or isinstance(self.core, weakref.ProxyType)
            else Calculus(weakref.proxy(self.core), self.use_arpack)
        )

    def product(self, pathways: Sequence[Pathway], x: Value, transposed: bool = False) -> Value:
        """The sum of some kernels, or its transpose, times x."""
        parts = [pathway.operator.apply(x, transposed) for pathway in pathways]
        return sum(parts[1:], parts[0]) if parts else np.zeros(self.space.size)

    def U(self, x: Value, transposed: bool = False) -> Value:
        return self.product(self.core.survival, x, transposed)

    def F(self, x: Value, transposed: bool = False) -> Value:
        return self.product(self.core.reproduction, x, transposed)

    def over_years(self, formula: Callable[..., Value], *vectors: Value) -> Value:
        """The mean over the drivers of formula(a year's calculus, *vectors), which is one vector or a stack of them."""
        if not (drawn := self.core.drawn):
            return formula(self, *vectors)
        total: Any = 0.0
        for batch, year in drawn:
            value = formula(Calculus(year), *(np.repeat(x, len(batch.weights)) for x in vectors))
            total = total + by_slot(value, batch) @ batch.weights
        return total

    def counts(self) -> Value:
        """The counts of the equilibrium that the model stands at."""
        return self.core.feedback.counts

    def start(self, shares: Value) -> Value:
        """The starting shares of a cohort."""
        return shares

    def quantity(self, quantity: Quantity, least: float = -np.inf) -> Value:
        """A rate or the like as a vector, or as a number if it is the same in all states."""
        grid = quantity(self.core.scope, least)
        return grid.flat[0] if grid.size == 1 else self.space.vector(grid)

    def survival(self) -> Value:
        """s, the column sums of U."""
        return self.core.U.column_sums

    def weighted_U(self, weights: Sparse, y: Value) -> Value:
        """(U ∘ weights)′ y."""
        return (self.core.shared("assembled U", self.core.U.assemble) * weights).T @ y

    def next_environment(self, y: Value, axes: Collection[str]) -> Value:
        """The expectation of y after these environments have moved."""
        return self.product([self.core.environment_moves(axes)], y, transposed=True) if axes else y

    def environment_step(self, grid: Value, transposed: bool) -> Value:
        """The chain of all environments, or its transpose, times a grid over them."""
        return self.core.environment_moves(self.space.environments).product.apply(grid, transposed)

    def stationary(self, name: str) -> Value:
        """An environment's long-run mix, as a grid."""
        return self.space.along(name, self.space.environments[name].stationary)

    def covariance(self) -> Value:
        """The covariance matrix of the fluctuating rates."""
        return self.core.covariance

    def linear(self, apply: Callable[[Array, bool], Array], x: Value) -> Value:
        """A fixed linear map, given as a function (x, transposed), applied to x."""
        return apply(x, False)

    def without_derivative(self, what: str) -> None:
        """Mark a formula that has a value but no sensitivity."""

    def nonsmooth_in(self, names: Iterable[str], reason: str) -> None:
        """Mark parameters with respect to which the formula has no derivative."""

    def zero_over_zero(self, a: Value, b: Value, reason: str) -> None:
        """Mark the parameters that move both a and b where a / b is 0 / 0."""

    def solver(self, kept: Value) -> Callable[[Value, bool], Value]:
        """A function (x, transposed) that applies the inverse of I − U diag(kept), or its transpose."""
        resolvent = self.core.resolvent.leaving(kept)
        check_longest_life(self.core, resolvent, "dies or gets there")
        return lambda x, transposed: resolvent.solve(x, transposed=transposed)

    @property
    def absorbing_chain(self) -> AbsorbingChain:
        return self.core.shared("absorbing chain", lambda: AbsorbingChain(self.core))

    def N(self, x: Value, transposed: bool = False, known: Array | None = None) -> Value:
        """(I − U)⁻¹ x, with the life of an individual that will never die cut off when that becomes so.

        `known` is the answer, if it has been found before.
        """
        return self.absorbing_chain.resolvent.solve(x, transposed=transposed) if known is None else known

    @property
    def structure(self) -> Perron:
        """The Perron pair with all that is known about it."""
        core = self.core
        return core.shared(("perron", self.use_arpack), lambda: perron(core.resolvent, core.F, self.use_arpack))

    def perron(self) -> tuple[Value, Value, Value]:
        """λ, w and v."""
        return self.structure.value, self.structure.right, self.structure.left

    def next_generation(self, transposed: bool = False) -> tuple[Value, Value]:
        """R₀, and the right eigenvector of N F or the left one of F N."""
        return self._radius.value, self._radius.vector(transposed)

    @property
    def _radius(self) -> Radius:
        return self.core.shared("next generation", lambda: radius(self.absorbing_chain.resolvent, self.core.F))
