"""Lifetime reproduction: the offspring of each step begun alive, added up (van Daalen & Caswell 2020)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog import memory
from bigdemog.analyses.life_course.moments import LifetimeTotal, moment_meanings, over_lives
from bigdemog.analyses.life_course.step_rewards import ByFate, Part, StepReward, Term
from bigdemog.analyses.machinery.births import Brood, broods
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, always, profile, record_of, register
from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Array
from bigdemog.errors import warn
from bigdemog.model.inputs import whole_number
from bigdemog.model.model import Model

if TYPE_CHECKING:
    from xarray import DataArray

MOST_OFFSPRING = 10_000
_NEGLIGIBLE, _LEFT_OUT = 1e-14, 1e-10


class OffspringPerStep(StepReward):
    name = key = "lifetime reproduction"

    def parts(self, calculus: Calculus) -> Sequence[Part]:
        def part(brood: Brood) -> Part:
            def moment(order: int) -> ByFate | None:
                found = brood.moments(order)
                return None if found is None else ByFate([Term(found[0])], found[1])

            return moment

        return [part(brood) for brood in broods(calculus)]


def _counts(each: Sequence[Brood], alive: bool, size: int) -> Iterator[Array]:
    """The chance of 0, 1, … offspring in one step, by state, for a parent of one fate, until none is left."""
    if not each:
        yield np.ones(size)
        return
    chance, rest = each[0].if_alive if alive else each[0].if_dead, _counts(each[1:], alive, size)
    own: list[Array] = []
    others: list[Array] = []
    left = np.ones(size)
    for number in count():
        others += [found] if (found := next(rest, None)) is not None else []
        own.insert(0, chance * each[0].law.probability(number) + (1 - chance) * (number == 0))
        del own[len(others) + 1 :]
        yield (chances := np.sum([a * b for a, b in zip(own, others, strict=False)], axis=0))
        left -= chances
        if left.max() < 1e-9 and chances.max() < _NEGLIGIBLE:
            return


class LifetimeReproduction(LifetimeTotal):
    """The number of offspring over a life, from `lifetime_reproduction`."""

    def _fates(self) -> tuple[list[Brood], Array, Value]:
        """The broods; a mask of the mortal states; and the chance of ending in a state that never breeds or dies."""
        each, immortal = broods(self._calculus), self._calculus.absorbing_chain.immortal
        for brood in each:
            brood.require_distribution()
        return each, ~immortal, (immortal & ~self._moments.unbounded).astype(float)

    @property
    def probability_of_none(self) -> float:
        """The chance that a member of the cohort leaves no offspring."""
        return float(self.distribution(0)[0])

    def distribution(self, up_to: int | None = None) -> DataArray:
        """The chance of each number of offspring from 0 to `up_to`; by default, until under 1e-10 is left.

        The generating function of the total solves G = (1 − s) D(z) + S(z) U′G, where S and D are those of one
        step's offspring for a survivor and for one that dies. Each power of z costs one solve with I − S(0) U′.
        """
        calculus, size = self._calculus, self._calculus.space.size
        each, mortal, barren = self._fates()
        dying = np.maximum(1 - calculus.survival(), 0) * mortal
        for_survivors, for_dead = _counts(each, True, size), _counts(each, False, size)
        solve = calculus.solver(next(for_survivors) * mortal)
        finite = (
            1 - self._start @ calculus.N(1.0 * (~mortal & self._moments.unbounded), True) if not mortal.all() else 1
        )
        chances: list[float] = []
        # Row j of `sizes` is a survivor's chance of j + 1 offspring. `onward` holds U′ times the latest coefficients.
        sizes, onward = np.zeros((0, size)), np.zeros((0, size))
        for number in range(MOST_OFFSPRING + 1 if up_to is None else whole_number(up_to, "up_to", least=0) + 1):
            if number and (found := next(for_survivors, None)) is not None:
                memory.require(24.0 * size * number, f"the distribution up to {number} offspring", "Ask for fewer.")
                sizes = np.vstack([sizes, found * mortal])
            onward = onward[: len(sizes)]
            b = dying * next(for_dead, 0.0) + (barren if number == 0 else 0.0) + np.einsum("js,js->s", sizes, onward)
            by_state = np.maximum(solve(b, True), 0)
            chances.append(float(self._start @ by_state))
            finite -= chances[-1]
            if up_to is None and finite < _LEFT_OUT:
                break
            onward = np.vstack([calculus.U(by_state, transposed=True), onward])
        else:
            if up_to is None:
                warn(
                    f"{finite:.3g} of the cohort has over {MOST_OFFSPRING:,} offspring, where this stops. Give `up_to`."
                )
        return series(chances, "probability", offspring=np.arange(len(chances)))


@checked("cohort")
def lifetime_reproduction(model: Model, start: Any = None) -> LifetimeReproduction:
    """The number of offspring over a life: its moments, for a cohort and by starting state, and its distribution.

    It follows each kernel's offspring law and tie to survival. `start` is as for `longevity`.
    """
    return over_lives(LifetimeReproduction, model, OffspringPerStep(), start)


register(
    Analysis(
        lifetime_reproduction,
        LifetimeReproduction,
        title="Lifetime reproduction ({cohort})",
        applies=always,
        place=4,
        meanings=moment_meanings("number of offspring in a life, counting those who have none"),
        ranked=("mean", "variance"),
        figures={
            "distribution": Drawing("lives.distribution", caption="The chance of each number of offspring."),
            "by_state": profile(
                "by_state", "mean offspring still to come", caption="The offspring still to come, from each state."
            ),
        },
        pictures=lambda model, result, request: record_of(result).captioned(result) if result.mean else [],
    )
)
