"""A kernel in numbers: the product of its factors, each with the rule that it came from."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import located, warn
from bigdemog.model.kernel import Kernel
from bigdemog.model.matrices import Matrix, OwnChain
from bigdemog.model.moves import Built, MoveRule
from bigdemog.model.offspring import Offspring
from bigdemog.model.quantities import Quantity, Scope
from bigdemog.operators.factors import Scale
from bigdemog.operators.low_rank import narrowed
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product


@dataclass(frozen=True, eq=False)
class Step:
    """A rate, which has no axis, or a move."""

    rule: Quantity | MoveRule
    axis: str | None
    built: Built
    #: True for the move that an axis makes by itself, when the kernel gives none.
    default: bool = False


def estimate_bytes(kernel: Kernel, scope: Scope) -> float:
    return sum(move.estimate_bytes(scope, axis) for axis, move in kernel._moves.items() if axis in scope.space.axes)


def built_for(rule: Quantity | MoveRule, scope: Scope, axis: str | None) -> Built:
    if isinstance(rule, Quantity):
        return Built([Scale(rule(scope, least=0))])
    assert axis is not None
    scope.space.index(axis)
    with located(f"the move of {axis}"):
        return rule.build(scope, axis)


def _steps(kernel: Kernel, scope: Scope, births: bool, name: str) -> Iterator[Step]:
    """A kernel's rate and moves in the order in which they act, the default moves included."""
    yield Step(kernel._rate, None, built_for(kernel._rate, scope, None))
    for axis, rule in kernel._moves.items():
        built = built_for(rule, scope, axis)
        for concern in built.concerns:
            warn(f"{name}: the move of {axis}: {concern}")
        yield Step(rule, axis, built)
    moved = {name for axis, rule in kernel._moves.items() for name in rule.moved(scope, axis)}
    for axis in scope.space.names:
        if axis not in moved and (matrix := scope.space.axes[axis].default_move(births)) is not None:
            formula = getattr(scope.space.axes[axis], "formula", None)
            rule = OwnChain(formula) if formula else Matrix(matrix)
            yield Step(rule, axis, rule.build(scope, axis), default=True)


class Pathway:
    """One way from a state now to a state in the next step.

    `name` says which in messages, and `offspring` is the law of a pathway of births, or None for survivors.
    """

    def __init__(self, scope: Scope, steps: Sequence[Step], name: str, offspring: Offspring | None) -> None:
        self.scope, self.steps, self.name, self.offspring = scope, tuple(steps), name, offspring
        self.shape = shape = scope.space.shape
        #: The factors as the user wrote them.
        self.product = Product(shape, [factor for step in self.steps for factor in step.built.factors])
        #: The same operator, arranged for speed.
        self.operator = Operator(shape, [narrowed(self.product) if offspring else self.product.tidied()])
        #: The model's pathway that this one was derived from, and the axes whose own moves it leaves out.
        self._origin: Pathway | None = None
        self._held = frozenset[str]()
        self._parts: dict[frozenset[str], Pathway] = {}

    @property
    def origin(self) -> Pathway:
        return self._origin or self

    @property
    def held(self) -> frozenset[str]:
        return self._held

    def _derived(self, scope: Scope, steps: Sequence[Step], held: frozenset[str]) -> Pathway:
        pathway = Pathway(scope, steps, self.name, self.offspring)
        pathway._origin, pathway._held = self.origin, held
        return pathway

    @classmethod
    def of(cls, kernel: Kernel, scope: Scope, name: str, offspring: Offspring | None) -> Pathway:
        with located(name):
            for quantity in offspring._quantities().values() if offspring else ():
                quantity(scope)
            return cls(scope, list(_steps(kernel, scope, offspring is not None, name)), name, offspring)

    @cached_property
    def names(self) -> frozenset[str]:
        """The axes and parameters that its rate and moves name."""
        return frozenset(name for step in self.steps for name in step.rule.names)

    def with_parameters(self, values: Mapping[str, Any]) -> Pathway:
        """The pathway for other values of some parameters. Steps that name none of them are shared."""
        scope = self.scope.with_parameters(values)
        with located(self.name):
            steps = [
                replace(step, built=built_for(step.rule, scope, step.axis)) if values.keys() & step.rule.names else step
                for step in self.steps
            ]
        return self._derived(scope, steps, self.held)

    def holding(self, axes: Collection[str]) -> Pathway:
        """The pathway up to the point where these ages or environments would move by themselves."""
        held = frozenset(step.axis for step in self.steps if step.default and step.axis and step.axis in axes)
        if held and held not in self._parts:
            steps = [step for step in self.steps if not (step.default and step.axis in held)]
            self._parts[held] = self._derived(self.scope, steps, held)
        return self._parts[held] if held else self

    @cached_property
    def evicted(self) -> Array | None:
        """The individuals lost over the edge of a mesh, per individual in each state; None if none can be."""
        losses, done = [], 0
        for step in self.steps:
            if step.built.evicted is not None:
                before = Product(self.shape, self.product.factors[:done])
                losses.append(before.apply(np.broadcast_to(step.built.evicted, self.shape), transposed=True))
            done += len(step.built.factors)
        return np.sum(losses, axis=0).ravel() if losses else None
