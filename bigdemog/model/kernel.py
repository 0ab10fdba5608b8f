"""A kernel: a rate per individual, then one move per named axis."""

from __future__ import annotations

import copy
from typing import Any, Self

from bigdemog.errors import InputError, located
from bigdemog.immutable import Immutable
from bigdemog.model.matrices import matrix_rule
from bigdemog.model.moves import MoveRule
from bigdemog.model.offspring import Offspring, as_offspring
from bigdemog.model.quantities import Quantity


class Kernel(Immutable):
    """What an individual leaves in the next step: how many, and where they go.

    Parameters
    ----------
    rate
        The chance of surviving, or the mean number of offspring: a number, an expression, an array,
        or a function whose argument names pick axes and parameters.
    **moves
        For each axis named, a distribution, a matrix (column = from), one vector of shares for all
        origins, or a function of other axes and parameters that returns a matrix. Moves act in the
        order written, and each sees the new value of the axes moved before it. Ages and
        environments that are not named move last.

    Examples
    --------
    >>> Kernel("logistic(1 + 0.4 * size)", size=Normal("0.6 + 0.92 * size", 0.1))
    """

    def __init__(self, rate: Any, /, **moves: Any) -> None:
        if isinstance(rate, MoveRule):
            raise InputError(
                f"{rate!r} is given as the rate. Give the rate first, as in Kernel(0.9, size=Normal(...))."
            )
        #: What messages call it, if not "survival" or "reproduction".
        self._name = ""
        self._offspring: Offspring | None = None
        self._after_survival = False
        self._rate = Quantity(rate, "the rate")
        self._moves: dict[str, MoveRule] = {}
        for axis, move in moves.items():
            with located(f"the move of {axis}"):
                self._moves[axis] = move if isinstance(move, MoveRule) else matrix_rule(move)

    def with_offspring(self, offspring: str | Offspring) -> Self:
        """A copy of a reproduction kernel with its own law and tie to survival, in place of the model's."""
        kernel = copy.copy(self)
        kernel._offspring = as_offspring(offspring)
        if kernel._offspring._survival_variance:
            raise InputError("survival_variance belongs to no one kernel. Put it in the model's `offspring`.")
        return kernel

    def after_survival(self) -> Self:
        """A copy of a reproduction kernel whose parents are the step's survivors, once moved and regulated.

        The model can then be simulated and projected, but is not one fixed matrix.
        """
        kernel = copy.copy(self)
        kernel._after_survival = True
        return kernel

    def _names(self) -> set[str]:
        rules: list[Any] = [
            self._rate,
            *self._moves.values(),
            *(self._offspring._quantities().values() if self._offspring else ()),
        ]
        return {name for rule in rules for name in rule.names}

    def __repr__(self) -> str:
        return f"Kernel({', '.join([repr(self._rate), *(f'{axis}={move!r}' for axis, move in self._moves.items())])})"
