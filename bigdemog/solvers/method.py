"""What every way of solving (σI − U) x = b has in common: set up once, shift, then solve often."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from bigdemog.arrays import Array

# solve(b, transposed, tolerance). The tolerance is on the residual, relative to b; exact methods ignore it.
Solve: TypeAlias = Callable[[Array, bool, float], Array]


class Method(ABC):
    """A solver set up for one operator U, before the shift is known."""

    #: What was built, in words.
    description: str
    #: True if a solve is a fixed sequence of operations, and false if it iterates.
    exact = True
    #: The steps in the interpreter that one solve is cut into.
    steps = 1
    #: True if a new shift costs no more than a few dozen products.
    shifts_cheaply = True

    @abstractmethod
    def at(self, shift: float) -> Solve:
        """Prepare to solve with shift · I − U and with its transpose."""
