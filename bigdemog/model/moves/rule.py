"""What every kind of move has in common: it becomes factors along one axis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from bigdemog.arrays import Array, Sparse
from bigdemog.immutable import Immutable
from bigdemog.model.moves.coarse_grids import CoarseGrid
from bigdemog.model.states.quantities import Scope
from bigdemog.operators.columns import Band
from bigdemog.operators.factors import Factor, Move


@dataclass(frozen=True)
class Built:
    """A move in numbers. Its last factor holds everything that can depend on a parameter."""

    factors: list[Factor]
    #: The mass that a density puts beyond its mesh, as a grid; and whether it is lost, and not corrected.
    outside: Array | None = None
    is_lost: bool = False
    #: What the user should be warned of.
    concerns: list[str] = field(default_factory=list)
    #: The grid that a smooth move is factored through.
    grid: CoarseGrid | None = None


class MoveRule(Immutable, ABC):
    """A move as the user states it, before it meets an axis."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The axes and parameters that it names."""

    @abstractmethod
    def build(self, scope: Scope, axis: str) -> Built: ...

    def moved(self, scope: Scope, axis: str) -> list[str]:
        """The axes that it moves: the one that it is given for and, if it is a joint move, others."""
        return [axis]

    def estimate_bytes(self, scope: Scope, axis: str) -> float:
        """The memory that `build` would take, found without taking it."""
        return 0.0


class Differenced(MoveRule):
    """A move whose dependence on the parameters is found from differences of its matrix."""

    @abstractmethod
    def blocks(self, scope: Scope, axis: str) -> Sparse:
        """Its blocks along the diagonal of one matrix."""

    @abstractmethod
    def factors(self, scope: Scope, axis: str, blocks: Sparse) -> list[Factor]:
        """The factors for any matrix of that layout."""


def factors_of(matrix: Sparse | Band, axis: int, length: int, given: Mapping[int, int]) -> list[Factor]:
    """Factors for stacked blocks that have `length` rows, and as many columns or one for all origins."""
    before = matrix.shape[1] * length // matrix.shape[0]
    move = Move(matrix, {axis: (length, before)}, given)
    return [move] if before == length else [Move.total(axis, length), move]
