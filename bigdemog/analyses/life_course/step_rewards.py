"""The reward of one step, as a sum of parts that are independent once the transition is known."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import comb
from typing import TypeAlias

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import Sparse


@dataclass(frozen=True)
class Term:
    """A function of a transition from x to y: origin[x] · destination[y] · matrix[y, x]. None stands for 1."""

    origin: Value
    destination: Value | None = None
    matrix: Sparse | None = None

    def __mul__(self, other: Term) -> Term:
        def times(a: Value | None, b: Value | None) -> Value | None:
            return b if a is None else a if b is None else a * b

        return Term(
            self.origin * other.origin, times(self.destination, other.destination), times(self.matrix, other.matrix)
        )


@dataclass(frozen=True)
class ByFate:
    """A function of what happens in a step: a sum of terms for survivors, and a value by state for the dead."""

    alive: Sequence[Term]
    dead: Value

    def __add__(self, other: ByFate) -> ByFate:
        terms = [*self.alive, *other.alive]
        plain = [term for term in terms if term.destination is None and term.matrix is None]
        rest = [term for term in terms if term.destination is not None or term.matrix is not None]
        return ByFate([Term(sum(term.origin for term in plain)), *rest], self.dead + other.dead)

    def __mul__(self, other: ByFate) -> ByFate:
        return ByFate([a * b for a in self.alive for b in other.alive], self.dead * other.dead)

    @classmethod
    def constant(cls, value: Value) -> ByFate:
        return cls([Term(value)], value)

    def among_survivors(self, calculus: Calculus, y: Value | None = None) -> Value:
        """The expectation, by state, of this times y(next state), with 0 for the dead."""
        total: Value = np.zeros(calculus.space.size)
        for term in self.alive:
            weights = (term * Term(1.0, y)).destination
            if term.matrix is not None:
                weights = np.ones(calculus.space.size) if weights is None else weights
                total = total + term.origin * calculus.weighted_U(term.matrix, weights)
            else:
                total = total + term.origin * (calculus.survival() if weights is None else calculus.U(weights, True))
        return total

    def expected(self, calculus: Calculus) -> Value:
        if len(self.alive) == 1 and self.alive[0].origin is self.dead and self.alive[0].destination is None:
            return self.dead + np.zeros(calculus.space.size)
        return self.among_survivors(calculus) + (1 - calculus.survival()) * self.dead


#: The raw moment of a given order of one part of a reward; None if it is not known.
Part: TypeAlias = Callable[[int], ByFate | None]


def _added(first: Part, second: Part) -> Part:
    def moment(order: int) -> ByFate | None:
        a, b = first(order), second(order)
        if a is None or b is None:
            return None
        total = a + b
        for j in range(1, order):
            lower, other = first(j), second(order - j)
            assert lower is not None and other is not None
            total = total + ByFate.constant(comb(order, j)) * lower * other
        return total

    return moment


class StepReward(ABC):
    """What is added up over a life."""

    #: What the total is called in messages.
    name: str
    #: Equal for equal rewards, so that their moments are shared; None if they are not.
    key: str | None = None
    #: Whether a user's large constant could hide the variance.
    may_be_offset = False
    #: Whether it depends on the state alone, and so not on the year's drivers.
    is_fixed = False

    @abstractmethod
    def parts(self, calculus: Calculus) -> Sequence[Part]: ...

    def step(self, calculus: Calculus) -> Part:
        """The moments of the sum of the parts."""
        return reduce(_added, self.parts(calculus) or [lambda order: ByFate.constant(0.0)])
