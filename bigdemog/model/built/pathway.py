"""A kernel in numbers: the product of its factors, each with the rule that it came from."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import located, warn
from bigdemog.model.built.steps import Step, steps_of
from bigdemog.model.kernel import Kernel
from bigdemog.model.offspring import Offspring, quantities_of
from bigdemog.model.states.quantities import Scope
from bigdemog.operators.factors import with_dimensions
from bigdemog.operators.low_rank import narrowed
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product


class Pathway:
    """One way from a state now to a state in the next step.

    `name` says which in messages, and `offspring` is the law of a pathway of births, or None for survivors.
    """

    def __init__(self, scope: Scope, steps: Sequence[Step], name: str, offspring: Offspring | None) -> None:
        self.scope, self.steps, self.name, self.offspring = scope, tuple(steps), name, offspring
        self.shape = scope.space.shape
        #: The model's pathway that this one was derived from, and the axes whose own moves it leaves out.
        self._origin: Callable[[], Pathway | None] | None = None
        self._held = frozenset[str]()
        self._parts: dict[frozenset[str], Pathway] = {}

    @cached
    def product(self) -> Product:
        """The factors as the user wrote them."""
        factors = [factor for step in self.steps for factor in step.built.factors]
        return Product(self.shape, [with_dimensions(factor, len(self.shape)) for factor in factors])

    @cached
    def operator(self) -> Operator:
        """The same operator, arranged for speed."""
        is_lasting = self.offspring and not self.scope.space.is_batch
        return Operator(self.shape, [narrowed(self.product) if is_lasting else self.product.tidied()])

    @property
    def origin(self) -> Pathway:
        return (self._origin and self._origin()) or self

    @property
    def held(self) -> frozenset[str]:
        return self._held

    def _derived(self, scope: Scope, steps: Sequence[Step], held: frozenset[str]) -> Pathway:
        pathway = Pathway(scope, steps, self.name, self.offspring)
        pathway._origin, pathway._held = weakref.ref(self.origin), held
        return pathway

    @classmethod
    def of(cls, kernel: Kernel, scope: Scope, name: str, offspring: Offspring | None) -> Pathway:
        with located(name):
            pathway = cls(scope, list(steps_of(kernel, scope, offspring is not None)), name, offspring)
        pathway.check()
        return pathway

    def check(self) -> None:
        for quantity in quantities_of(self.offspring).values() if self.offspring else ():
            with located(self.name):
                quantity(self.scope)
        self.warn_of_concerns()

    def warn_of_concerns(self) -> None:
        for step in self.steps:
            for concern in step.built.concerns:
                warn(f"{self.name}: the move of {step.axis}: {concern}")

    @cached_property
    def names(self) -> frozenset[str]:
        """The axes and parameters that its rate and moves name."""
        return frozenset(name for step in self.steps for name in step.rule.names)

    def with_parameters(self, values: Mapping[str, Any]) -> Pathway:
        """The pathway for other values of some parameters. Steps that name none of them are shared."""
        return self._derived(self.scope.with_parameters(values), self._rebuilt(values, True), self.held)

    def _rebuilt(self, values: Mapping[str, Any], nearby: bool) -> list[Step]:
        with located(self.name):
            return [
                step.rebuilt(step.scope.with_parameters(values, nearby)) if values.keys() & step.rule.names else step
                for step in self.steps
            ]

    def in_scope(self, scope: Scope, values: Mapping[str, Any]) -> Pathway:
        """The same for another model, whose scope differs by these values; or for a batch, which has one a slot."""
        if not scope.space.is_batch:
            pathway = Pathway(scope, self._rebuilt(values, False), self.name, self.offspring)
            if pathway.steps == self.steps:
                vars(pathway).update(product=self.product, operator=self.operator)
            return pathway
        with located(self.name):
            count = scope.space.shape[-1]
            steps = [step.in_slots(values, count, nearby=scope.nearby, series=scope.series) for step in self.steps]
        return Pathway(scope, steps, self.name, self.offspring)

    def holding(self, axes: Collection[str]) -> Pathway:
        """The pathway up to the point where these ages or environments would move by themselves."""
        held = frozenset(step.axis for step in self.steps if step.default and step.axis and step.axis in axes)
        if held and held not in self._parts:
            steps = [step for step in self.steps if not (step.default and step.axis in held)]
            self._parts[held] = self._derived(self.scope, steps, held)
        return self._parts[held] if held else self

    def evicted(self, corrected: bool) -> Array | None:
        """The individuals lost over the edge of a mesh, per individual in each state; None if none can be.

        With `corrected`, those whom a rule of eviction puts back count too.
        """
        losses, done = [], 0
        for step in self.steps:
            if step.built.outside is not None and (corrected or step.built.is_lost):
                before = Product(self.shape, self.product.factors[:done])
                losses.append(before.apply(np.broadcast_to(step.built.outside, self.shape), transposed=True))
            done += len(step.built.factors)
        return np.sum(losses, axis=0).ravel() if losses else None
