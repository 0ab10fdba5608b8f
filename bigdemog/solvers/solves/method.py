"""What every way of inverting σI − U has in common: set up once, shift, then solve often. None of them iterates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached

#: solve(b, transposed). The result is a new array.
Solve: TypeAlias = Callable[[Array, bool], Array]


class Cost(NamedTuple):
    """Work: once, for each shift, and for each solve. An approximation also takes some iterations of GMRES."""

    setup: float
    shift: float
    solve: float
    iterations: int = 0
    #: The part of a solve that several right-hand sides share.
    shared: float = 0.0

    @property
    def exact(self) -> bool:
        return not self.iterations


class Method(ABC):
    """An inverse of σI − U for one operator U: exact, or approximate and so a preconditioner."""

    #: What was built, in words.
    description: str
    #: The work that is still to do.
    cost: Cost
    #: The steps in the interpreter that one solve is cut into.
    steps = 1

    @abstractmethod
    def _at(self, shift: float) -> Solve: ...

    @cached
    def _prepared(self) -> dict[float, Solve]:
        return {}

    def at(self, shift: float) -> Solve:
        """Prepare to solve with shift · I − U and its transpose. The factors for 1 and the latest shift are kept."""
        if (solve := self._prepared.get(shift)) is None:
            for other in list(self._prepared) if shift != 1 else ():
                if other != 1:
                    self._prepared.pop(other, None)
            solve = self._prepared[shift] = self._at(shift)
        return solve

    def solve_columns(self, shift: float, columns: Array) -> Array:
        """Solve for each column of a matrix."""
        return np.column_stack([self.at(shift)(column, False) for column in columns.T])


class Products(Method):
    """No inverse at all: U is taken as zero, and the iteration does the rest by products."""

    description, cost = "", Cost(0.0, 0.0, 0.0, 32)

    def _at(self, shift: float) -> Solve:
        return lambda b, transposed: b / shift


class Candidate:
    """A method that is not built until it is needed, with an estimate of its cost."""

    def __init__(self, cost: Cost, build: Callable[[], Method]) -> None:
        self.cost, self._build = cost, build

    @classmethod
    def of(cls, method: Method) -> Candidate:
        return cls(method.cost, lambda: method)

    @property
    def known_cost(self) -> Cost:
        """The cost once the method is built. One with no set-up left has been built, and perhaps measured."""
        return self.method.cost if self.cost.setup else self.cost

    @cached
    def method(self) -> Method:
        return self._build()


class Approximate(Method):
    """The inverse for one operator, as the preconditioner of a larger one."""

    def __init__(self, method: Method, cost: Cost) -> None:
        self._method, self.description, self.cost = method, method.description, cost

    @classmethod
    def of(cls, candidate: Candidate) -> Candidate:
        def worse(cost: Cost) -> Cost:
            return cost._replace(iterations=cost.iterations + 15)

        return Candidate(worse(candidate.cost), lambda: cls(candidate.method, worse(candidate.known_cost)))

    def _at(self, shift: float) -> Solve:
        return self._method.at(shift)
