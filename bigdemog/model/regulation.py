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
    """A rule that removes individuals beyond a capacity, at random, at the end of each step.

    After survival and births, a count N in the chosen states becomes min(N, capacity). Give it as a model's
    `regulation`. It acts in `simulate`, and in `project`, where those states all lose the same share.

    Parameters
    ----------
    capacity
        A number, or an expression or function of parameters and drivers. For whole individuals it is rounded down.
    states
        The states that count and are removed, given as for `visits`: a dict from axis to a label, a list of labels or a
        slice of values; or a condition such as "size > 5". The default is all.

    Examples
    --------
    >>> model = bd.Model.from_matrices([[0.5]], [[1.5]], regulation=bd.Ceiling(50))
    >>> bd.project(model, [10], 4).sum("stage").values.round(1).tolist()
    [10.0, 20.0, 40.0, 50.0, 50.0]
    """

    def __init__(self, capacity: Any, states: Any = None) -> None:
        super().__init__(capacity)
        self.states = {} if states is None else states

    def __repr__(self) -> str:
        return f"Ceiling({brief(self.capacity)}, {brief(self.states)})"


class Vacancies(_Limited):
    """A rule by which survivors fill the free places in one class, such as territories.

    The free places are the capacity less the survivors in that class. Nobody is put out, even if they exceed the
    capacity. Candidates that find no place stay as they are, and the step's newborns do not compete. Give it as a
    model's `regulation`. It acts in `simulate` and `project`.

    Parameters
    ----------
    axis, into
        The name of the axis, and the label of the class on it.
    capacity
        The number of places: as for `Ceiling`, a number, or an expression or function of parameters and drivers.
    candidates
        The labels of the classes that move in, in order of priority. Within each, the winners are drawn at random.

    Examples
    --------
    >>> rule = bd.Vacancies("stage", into="owner", capacity=10, candidates=["floater"])
    >>> model = bd.Model({"stage": bd.Classes(["floater", "owner"])}, survival=bd.Kernel(0.8), regulation=rule)
    >>> bd.project(model, [20, 10], 1).sel(time=1).values.round(1).tolist()
    [14.0, 10.0]
    """

    def __init__(self, axis: str, into: Any, capacity: Any, candidates: Sequence[Any]) -> None:
        super().__init__(capacity)
        self.axis, self.into = axis, into
        self.candidates = tuple(candidates) if isinstance(candidates, list | tuple) else (candidates,)

    def __repr__(self) -> str:
        return f"Vacancies({self.axis!r}, {self.into!r}, {brief(self.capacity)}, {list(self.candidates)})"
