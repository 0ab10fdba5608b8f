"""Whether U describes lives that end, and which states never die if it does not."""

from __future__ import annotations

import weakref

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError, InputError, warn
from bigdemog.model.built.core import PRINTING_ERROR, ROUNDING_ERROR, Core
from bigdemog.operators import graph
from bigdemog.solvers.solves.resolvent import Resolvent

# A chance of death below this is lost in the rounding of a column sum.
_NO_DEATH = 1e-12
# Rounding spoils a share of about 1e-16 times the longest life expectancy.
_LONG_LIFE, _TOO_LONG = 1e9, 1e13


def require_probabilities(core: Core) -> None:
    """Warn of survival above 1 by as much as rounded rates can be, and refuse more."""
    excess = core.U.column_sums.max() - 1
    if excess > PRINTING_ERROR:
        raise InputError(f"this analysis needs probabilities, but {core.excess_survival()}")
    if excess > ROUNDING_ERROR:
        warn(core.excess_survival())


def check_longest_life(core: Core, resolvent: Resolvent, ending: str) -> None:
    """Warn, or raise, if the chain of `resolvent` can run for so long that rounding spoils a solve."""
    space, s = core.space, resolvent.operator.column_sums
    if s.max() <= 1 - 1 / _LONG_LIFE:
        return
    try:
        lengths = resolvent.estimate(np.ones(space.size), 1.0, transposed=True)
    except ConvergenceError:
        if not resolvent.is_exact:
            raise
        lengths = np.where(s == s.max(), np.inf, 1)
    where = space.state(np.nan_to_num(np.abs(lengths), nan=np.inf).argmax())
    if not (lengths.min() > 0.5 and lengths.max() < _TOO_LONG):
        raise InputError(
            f"an individual at {where} almost never {ending}: that takes over {_TOO_LONG:.0e} steps, which "
            "rounding cannot tell from infinity. Keep survival below 1 there."
        )
    if lengths.max() > _LONG_LIFE:
        warn(
            f"an individual at {where} takes {lengths.max():.1e} steps until it {ending}, so rounding leaves only "
            f"about {15 - np.log10(lengths.max()):.0f} correct digits. Check that survival should be so near 1."
        )


class AbsorbingChain:
    """The solver for (I − U), made regular by leaving out the classes that no individual ever leaves."""

    def __init__(self, core: Core) -> None:
        # The core keeps this, and would never be freed at once if this kept the core.
        self._core = weakref.proxy(core)
        s = core.U.column_sums
        #: A mask of the states in those classes.
        self.immortal = np.zeros(core.space.size, bool)
        if s.max() >= 1 - _NO_DEATH and not (mortal := graph.reaching(core.U, s < 1 - _NO_DEATH)).all():
            self.immortal = graph.closed(core.U, graph.classes(core.U)) & ~mortal
        self.resolvent = core.resolvent.leaving(~self.immortal) if self.immortal.any() else core.resolvent
        excess = s.max() > 1 + ROUNDING_ERROR
        if excess and ((s[self.immortal] > 1 + ROUNDING_ERROR).any() or not self.resolvent.exceeds_radius(1.0)):
            raise InputError(f"a cohort would grow instead of dying out, because {core.excess_survival()}")
        check_longest_life(core, self.resolvent, "dies")

    def unbounded(self, rewarded: Array) -> Array:
        """A mask of the states whose total is infinite, if a visit to a state in `rewarded` adds to it."""
        return graph.reaching(self._core.U, self.immortal & rewarded)

    def visits(self, until_immortal: Array) -> Array:
        """The visits to each state, from those made up to the first one in a state that never dies."""
        if not (until_immortal > 0)[self.immortal].any():
            return until_immortal
        labels = graph.classes(self._core.U)
        entered = self.immortal & np.isin(labels, labels[self.immortal & (until_immortal > 0)])
        warn(f"some visits are infinite: {self.why_unbounded(entered)}.")
        return np.where(entered, np.inf, until_immortal)

    def why_unbounded(self, rewarded: Array) -> str:
        space, states = self._core.space, self.immortal & rewarded
        others = f" ({space.count(states)} are alike)" if np.count_nonzero(states) > 1 else ""
        return f"an individual that reaches {space.state(states.argmax())} never dies{others}"
