"""Lifetime reproduction: the offspring of each step begun alive, added up (van Daalen & Caswell 2020)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from bigdemog import memory
from bigdemog.analyses.life_course.moments import LifetimeTotal, moment_meanings, over_lives
from bigdemog.analyses.life_course.step_rewards import ByFate, Part, StepReward, Term
from bigdemog.analyses.machinery.births import Brood, broods
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, always, profile, record_of, register
from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Array
from bigdemog.derivatives.gradient import by_slot
from bigdemog.derivatives.steps import accumulate
from bigdemog.errors import InputError, warn
from bigdemog.model.inputs import whole_number
from bigdemog.model.model import Model

if TYPE_CHECKING:
    from xarray import DataArray

MOST_OFFSPRING, _MOST_IN_A_STEP = 10_000, 2000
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


def _by_fate(calculus: Calculus) -> tuple[Iterator[Array], Iterator[Array]]:
    """`_counts` for survivors, and for the dead times their share."""
    for brood in (each := broods(calculus)):
        brood.require_distribution()
    dying, size = np.maximum(1 - calculus.survival(), 0), calculus.space.size
    return _counts(each, True, size), (dying * chance for chance in _counts(each, False, size))


def _coefficients(calculus: Calculus, mortal: Array, barren: Array) -> Iterator[Array]:
    """The chance of 0, 1, … offspring in a life, by state. Those who are `barren` neither breed nor die."""
    size, (for_survivors, for_dead) = calculus.space.size, _by_fate(calculus)
    solve = calculus.solver(next(for_survivors) * mortal)
    # Row j of `sizes` is a survivor's chance of j + 1 offspring. `onward` holds U′ times the latest coefficients.
    sizes, onward = np.zeros((0, size)), np.zeros((0, size))
    for number in count():
        if number and (found := next(for_survivors, None)) is not None:
            memory.require(24.0 * size * number, f"the distribution up to {number} offspring", "Ask for fewer.")
            sizes = np.vstack([sizes, found * mortal])
        onward = onward[: len(sizes)]
        b = mortal * next(for_dead, 0.0) + barren * (number == 0) + np.einsum("js,js->s", sizes, onward)
        yield (by_state := np.maximum(solve(b, True), 0))
        onward = np.vstack([calculus.U(by_state, transposed=True), onward])


def _in_drawn_years(calculus: Calculus, mortal: Array, barren: Array) -> Iterator[Array]:
    """The same where a year's drivers set both births and moves, so that each count has a kernel of its own."""
    size, kernels, deaths = calculus.space.size, dict[int, Array](), dict[int, Array]()
    for batch, year in calculus.core.drawn or ():
        slots, (for_survivors, for_dead) = len(batch.weights), _by_fate(Calculus(year))
        what = "the distribution of offspring under drivers", "Use fewer states, or the moments."
        memory.require(32.0 * size**2 * slots, *what)
        unit = np.repeat(np.eye(size), slots, axis=0).reshape(*year.space.shape, size)
        back = sum((term.apply(unit, True) for term in year.U.terms), 0 * unit).reshape(size, slots, size)
        alive = np.array([by_slot(each, batch) * batch.weights for each in islice(for_survivors, _MOST_IN_A_STEP)])
        memory.require(24.0 * size**2 * len(alive), *what)
        accumulate(kernels, enumerate((alive.transpose(1, 0, 2) @ back).transpose(1, 0, 2) * mortal[:, None]))
        accumulate(deaths, enumerate(by_slot(x, batch) @ batch.weights for x in islice(for_dead, _MOST_IN_A_STEP)))
    if max(len(kernels), len(deaths)) == _MOST_IN_A_STEP:
        raise InputError(f"some years give over {_MOST_IN_A_STEP:,} offspring in one step. Use the moments.")
    factors, earlier = lu_factor(np.eye(size) - kernels.pop(0)), deque[Array](maxlen=len(kernels))
    for number in count():
        b = mortal * deaths.get(number, 0.0) + barren * (number == 0)
        earlier.appendleft(
            found := np.maximum(lu_solve(factors, sum((kernels[j] @ x for j, x in enumerate(earlier, 1)), b)), 0)
        )
        yield found


class LifetimeReproduction(LifetimeTotal):
    """The number of offspring over a life, from `lifetime_reproduction`."""

    @property
    def probability_of_none(self) -> float:
        """The chance that a member of the cohort leaves no offspring."""
        return float(self.distribution(0)[0])

    def distribution(self, up_to: int | None = None) -> DataArray:
        """The chance of each number of offspring from 0 to `up_to`; by default, until under 1e-10 is left.

        The generating function of the total solves G = (1 − s) D(z) + S(z) U′G, where S and D are those of one
        step's offspring for a survivor and for one that dies. Each power of z costs one solve with I − S(0) U′.
        """
        calculus, immortal = self._calculus, self._calculus.absorbing_chain.immortal
        mortal, barren = ~immortal, (immortal & ~self._moments.unbounded).astype(float)
        last = MOST_OFFSPRING if up_to is None else whole_number(up_to, "up_to", least=0)
        finite = (
            1 - self._start @ calculus.N(1.0 * (~mortal & self._moments.unbounded), True) if not mortal.all() else 1
        )
        chances: list[float] = []
        for by_state in islice(
            (_in_drawn_years if calculus.core.drawn else _coefficients)(calculus, mortal, barren), last + 1
        ):
            chances.append(float(self._start @ by_state))
            finite -= chances[-1]
            if up_to is None and finite < _LEFT_OUT:
                break
        else:
            if up_to is None:
                warn(
                    f"{finite:.3g} of the cohort has over {MOST_OFFSPRING:,} offspring, where this stops. Give `up_to`."
                )
        return series(chances, "probability", offspring=np.arange(len(chances)))


@checked("cohort")
def lifetime_reproduction(model: Model, start: Any = None) -> LifetimeReproduction:
    """The number of offspring over a life: its moments, for a cohort and by starting state, and its distribution.

    The offspring of each step begun alive are added up, and individuals that die without any count as 0. It follows
    each kernel's offspring law and tie to survival. If all newborns start in one state, their mean is R₀.

    Parameters
    ----------
    model
        A `Model`.
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population.

    Returns
    -------
    LifetimeReproduction
        `mean`, `variance` and `skewness` are for the cohort, and include the differences among its starting states.
        `by_state`, `variance_by_state` and `skewness_by_state` are the same from each starting state.
        `probability_of_none` is the chance of leaving no offspring, and `distribution(up_to)` gives the chance of each
        number from 0.

    References
    ----------
    van Daalen & Caswell (2020).

    Examples
    --------
    >>> result = bd.lifetime_reproduction(bd.example("right_whale"))
    >>> round(result.mean, 2), round(result.variance, 2)
    (2.15, 9.82)
    >>> round(result.probability_of_none, 3)
    0.442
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
