"""Rules that act on the individuals who are actually there: ceilings, and competition for vacancies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from bigdemog.immutable import Immutable
from bigdemog.model.formulas.formula import as_formula
from bigdemog.model.inputs import brief, number


class _Limited(Immutable):
    def __init__(self, capacity: Any) -> None:
        self.capacity = as_formula(capacity) or number(capacity, "the capacity")


class Ceiling(_Limited):
    """At the end of each step, individuals beyond a capacity are removed at random.

    Parameters
    ----------
    capacity
        A number, or an expression or function of parameters and drivers.
    states
        The states that count and are removed, given as for `visits`. The default is all.
    """

    def __init__(self, capacity: Any, states: Any = None) -> None:
        super().__init__(capacity)
        self.states = {} if states is None else states

    def __repr__(self) -> str:
        return f"Ceiling({brief(self.capacity)}, {brief(self.states)})"


class Vacancies(_Limited):
    """Survivors fill the free places in one class, such as territories. Nobody is put out.

    Parameters
    ----------
    axis, into
        The axis, and the label of the class on it.
    capacity
        The number of places, as for `Ceiling`.
    candidates
        The labels of the classes that move in, in order of priority. Within each, the winners are drawn at random.
    """

    def __init__(self, axis: str, into: Any, capacity: Any, candidates: Sequence[Any]) -> None:
        super().__init__(capacity)
        self.axis, self.into = axis, into
        self.candidates = tuple(candidates) if isinstance(candidates, list | tuple) else (candidates,)

    def __repr__(self) -> str:
        return f"Vacancies({self.axis!r}, {self.into!r}, {brief(self.capacity)}, {list(self.candidates)})"
