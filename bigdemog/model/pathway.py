"""A kernel in numbers: the product of its factors, each with the rule that it came from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import located, warn
from bigdemog.model.kernel import Kernel
from bigdemog.model.matrices import Matrix
from bigdemog.model.moves import Built, MoveRule
from bigdemog.model.quantities import Quantity, Scope
from bigdemog.operators.factors import Scale
from bigdemog.operators.low_rank import narrowed
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product


@dataclass(frozen=True)
class Step:
    """A rate, which has no axis, or a move."""

    rule: Quantity | MoveRule
    axis: str | None
    built: Built


def rules(kernel: Kernel, scope: Scope, offspring: bool) -> Iterator[tuple[str | None, Quantity | MoveRule]]:
    """A kernel's rate and moves in the order in which they act, the default moves included."""
    yield None, kernel._rate
    for axis, move in kernel._moves.items():
        scope.space.index(axis)
        yield axis, move
    for name in scope.space.names:
        if name not in kernel._moves and (matrix := scope.space.axes[name].default_move(offspring)) is not None:
            yield name, Matrix(matrix)


def estimate_bytes(kernel: Kernel, scope: Scope) -> float:
    total = 0.0
    for axis, move in kernel._moves.items():
        scope.space.index(axis)
        with located(f"the move of {axis}"):
            total += move.estimate_bytes(scope, axis)
    return total


class Pathway:
    """One way from a state now to a state in the next step. `name` says which, in messages."""

    def __init__(self, kernel: Kernel, scope: Scope, offspring: bool, name: str) -> None:
        self.kernel, self.offspring, self.name = kernel, offspring, name
        self._space = scope.space
        self.steps = []
        for axis, rule in rules(kernel, scope, offspring):
            if isinstance(rule, Quantity):
                built = Built([Scale(rule(scope, least=0))])
            else:
                assert axis is not None
                with located(f"the move of {axis}"):
                    built = rule.build(scope, axis)
            for concern in built.concerns:
                warn(f"{name}: the move of {axis}: {concern}")
            self.steps.append(Step(rule, axis, built))
        #: The factors as the user wrote them.
        self.product = Product(scope.space.shape, [factor for step in self.steps for factor in step.built.factors])
        #: The same operator, arranged for speed.
        self.operator = Operator(scope.space.shape, [narrowed(self.product) if offspring else self.product.tidied()])

    @cached_property
    def evicted(self) -> Array | None:
        """The individuals lost over the edge of a mesh, per individual in each state; None if none can be."""
        shape, losses, done = self._space.shape, [], 0
        for step in self.steps:
            if step.built.evicted is not None:
                before = Product(shape, self.product.factors[:done])
                losses.append(before.apply(np.broadcast_to(step.built.evicted, shape), transposed=True))
            done += len(step.built.factors)
        return np.sum(losses, axis=0).ravel() if losses else None
