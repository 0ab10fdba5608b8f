"""A kernel: a rate per individual, then one move per named axis."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar, overload

from bigdemog.errors import InputError, located
from bigdemog.immutable import Immutable
from bigdemog.model.inputs import brief
from bigdemog.model.moves.matrices import matrix_rule
from bigdemog.model.moves.rule import MoveRule
from bigdemog.model.offspring import Offspring, as_offspring, quantities_of
from bigdemog.model.states.quantities import Quantity

K = TypeVar("K", bound="Kernel")


@dataclass(frozen=True)
class Season:
    """One rate and its moves. A kernel is one or more of these in turn."""

    rate: Quantity
    moves: Mapping[str, MoveRule]
    #: For each joined axis, or None for the model's only one: the part that it leaves, and the one that it enters.
    parts: tuple[tuple[str | None, str, str], ...] = ()


@dataclass(frozen=True)
class KernelDefinition:
    """All that a kernel states. The engine reads it with `definition_of`."""

    seasons: tuple[Season, ...]
    #: What messages call it, if not "survival" or "reproduction".
    name: str = ""
    offspring: Offspring | None = None
    after_survival: bool = False
    #: True if it stands for all of A, whose split into survival and reproduction is not known.
    is_unsplit: bool = False

    @property
    def names(self) -> set[str]:
        """The axes and parameters that it names."""
        rules: list[Any] = [rule for season in self.seasons for rule in (season.rate, *season.moves.values())]
        rules += quantities_of(self.offspring).values() if self.offspring else ()
        return {name for rule in rules for name in rule.names}


class Kernel(Immutable):
    """What an individual leaves in the next step: how many, and where they go.

    The kernel from state x to state y is rate(x) × the chance that the moves lead from x to y. A model's survival
    kernels add up to U, and its reproduction kernels to F. Along `Classes` or a `Mesh` without a move, the state is
    kept or inherited. Use `then` for seasons, `between` for a `Parts` axis, and `with_offspring` or `after_survival`
    for births.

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
    >>> surviving = bd.Kernel("logistic(1 + 0.2 * size)", size=bd.Normal("1 + 0.7 * size", 0.3))
    >>> breeding = bd.Kernel("0.1 * size", size=bd.Normal(1.5, 0.3))
    >>> model = bd.Model({"size": bd.Mesh(0, 7, 70)}, survival=surviving, reproduction=breeding)
    >>> round(float(bd.growth(model).rate), 3)
    1.059
    """

    def __init__(self, rate: Any, /, **moves: Any) -> None:
        if isinstance(rate, MoveRule):
            raise InputError(
                f"{rate!r} is given as the rate. Give the rate first, as in Kernel(0.9, size=Normal(...))."
            )
        rules = {}
        for axis, move in moves.items():
            with located(f"the move of {axis}"):
                rules[axis] = move if isinstance(move, MoveRule) else matrix_rule(move)
        self._definition = KernelDefinition((Season(Quantity(rate, "the rate"), rules),))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of the first release hold the parts of the definition as attributes.
        former = ("_seasons", "_name", "_offspring", "_after_survival", "_is_whole")
        self._definition = state.get("_definition") or KernelDefinition(*map(state.__getitem__, former))

    def with_offspring(self, offspring: str | Offspring) -> Self:
        """A copy of a reproduction kernel with its own law and tie to survival, in place of the model's."""
        if "survival_variance" in quantities_of(as_offspring(offspring)):
            raise InputError("survival_variance belongs to no one kernel. Put it in the model's `offspring`.")
        return redefined(self, offspring=as_offspring(offspring))

    def after_survival(self) -> Self:
        """A copy of a reproduction kernel whose parents are the step's survivors, once moved and regulated.

        The model can then be simulated and projected, but is not one fixed matrix.
        """
        return redefined(self, after_survival=True)

    def between(self, leaves: str, enters: str, *, axis: str | None = None) -> Self:
        """A copy that leads from one part of a `Parts` axis to another, or to the same.

        Its rates see the values of the part that it leaves. `axis` is needed only if the model has several such axes.
        """
        if len(self._definition.seasons) > 1:
            raise InputError("this kernel has several seasons. Call between() on each, before then().")
        season = self._definition.seasons[0]
        parts = (*(each for each in season.parts if each[0] != axis), (axis, leaves, enters))
        return redefined(self, seasons=(replace(season, parts=parts),))

    @overload
    def then(self, following: Kernel) -> Self: ...
    @overload
    def then(self, following: Sequence[Kernel]) -> list[Self]: ...
    def then(self, following: Any) -> Any:
        """This kernel and then another, within one step: seasons, or growing and then breeding.

        The second sees the state that the first leads to. Ages and environments still move once, at the end.
        For a list of kernels, the result is a list.
        """
        if isinstance(following, list | tuple):
            return [self.then(each) for each in following]
        if not isinstance(following, Kernel):
            raise InputError(f"{brief(following)} is not a kernel. Give a Kernel, or a list of them.")
        return redefined(
            self,
            seasons=self._definition.seasons + following._definition.seasons,
            offspring=following._definition.offspring or self._definition.offspring,
            after_survival=following._definition.after_survival or self._definition.after_survival,
        )

    def __repr__(self) -> str:
        def shown(season: Season) -> str:
            arguments = [repr(season.rate), *(f"{axis}={move!r}" for axis, move in season.moves.items())]
            return f"Kernel({', '.join(arguments)})" + "".join(f".between({a!r}, {b!r})" for _, a, b in season.parts)

        return shown(self._definition.seasons[0]) + "".join(
            f".then({shown(season)})" for season in self._definition.seasons[1:]
        )


def definition_of(kernel: Kernel) -> KernelDefinition:
    return kernel._definition


def redefined(kernel: K, **changes: Any) -> K:
    """A copy of a kernel with some parts of its definition changed."""
    changed = copy.copy(kernel)
    changed._definition = replace(kernel._definition, **changes)
    return changed
