"""Whether U describes lives that end, and which states never die if it does not."""

from __future__ import annotations

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, warn
from bigdemog.model.core import PRINTING_ERROR, ROUNDING_ERROR, Core
from bigdemog.operators import graph

# A chance of death below this is lost in the rounding of a column sum.
_NO_DEATH = 1e-12
_NOTABLE_EVICTION = 1e-3


def require_probabilities(core: Core) -> None:
    """Warn of survival above 1 by as much as rounded rates can be, and refuse more."""
    excess = core.U.column_sums.max() - 1
    if excess > PRINTING_ERROR:
        raise InputError(f"this analysis needs probabilities, but {core.excess_survival()}")
    if excess > ROUNDING_ERROR:
        warn(core.excess_survival())


def warn_of_eviction(core: Core, lost: Array, of_what: str) -> None:
    """Warn if the shares `lost` over the edge of a mesh, by state, add up to enough to matter."""
    if lost.sum() > _NOTABLE_EVICTION:
        warn(
            f'{100 * lost.sum():.3g}% of {of_what} are lost over the edge of a mesh with eviction="none", most from '
            f'{core.space.state(lost.argmax())}, and count as dead. Widen the mesh, or use eviction="rescale".'
        )


class Lives:
    """The solver for (I − U), made regular by leaving out the classes that no individual ever leaves."""

    def __init__(self, core: Core) -> None:
        self._core = core
        s = core.U.column_sums
        #: A mask of the states in those classes.
        self.immortal = np.zeros(core.space.size, bool)
        if s.max() >= 1 - _NO_DEATH and not (mortal := graph.reaching(core.U, s < 1 - _NO_DEATH)).all():
            self.immortal = graph.closed(core.U, graph.classes(core.U)) & ~mortal
        self.resolvent = core.resolvent.leaving(~self.immortal) if self.immortal.any() else core.resolvent
        growing = s.max() > 1 + _NO_DEATH and not self.resolvent.exceeds_radius(1.0)
        if growing or (s[self.immortal] > 1 + ROUNDING_ERROR).any():
            raise InputError(f"a cohort would grow instead of dying out, because {core.excess_survival()}")

    def endless(self, paying: Array) -> Array:
        """A mask of the states whose total is infinite, if a visit to a state in `paying` adds to it."""
        return graph.reaching(self._core.U, self.immortal & paying)

    def visits(self, until_immortal: Array) -> Array:
        """The visits to each state, from those made up to the first one in a state that never dies."""
        if not (until_immortal[self.immortal] > 0).any():
            return until_immortal
        labels = graph.classes(self._core.U)
        entered = self.immortal & np.isin(labels, labels[self.immortal & (until_immortal > 0)])
        warn(f"some visits are infinite: {self.why_endless(entered)}.")
        return np.where(entered, np.inf, until_immortal)

    def why_endless(self, paying: Array) -> str:
        space, states = self._core.space, self.immortal & paying
        others = f" ({space.count(states)} are alike)" if np.count_nonzero(states) > 1 else ""
        return f"an individual that reaches {space.state(states.argmax())} never dies{others}"
