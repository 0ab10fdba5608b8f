"""The variance that one step adds to a lifetime total, split by its source.

The expected final total is a martingale, so the variance of the total is the sum over a life of the variances
of its steps. Each step is revealed in order: survival, the moves, the environment, and the reward itself.
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from bigdemog.analyses.life_course.moments import Moments
from bigdemog.analyses.life_course.step_rewards import ByFate, StepReward, Term
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.arrays import Array, divided
from bigdemog.errors import InputError

KINDS = ("survival", "growth", "environment", "fecundity")
_ROUNDING = 1e-14


def _before_the_environment(calculus: Calculus, outlook: ByFate) -> Array:
    """The mean square, among survivors, of what is expected just before the environment moves."""
    if any(term.matrix is not None for term in outlook.alive):
        raise InputError("luck cannot be split by environment for a matrix of rewards. Use Reward(..., to=...).")
    ones, total = np.ones(calculus.space.size), np.zeros(calculus.space.size)
    for pathway in calculus.core.survival:
        held = pathway.holding(calculus.space.environments)
        ahead = [
            (term.origin, calculus.next_environment(ones if term.destination is None else term.destination, held.held))
            for term in outlook.alive
        ]
        for (a, x), (b, y) in product(ahead, ahead):
            total += a * b * calculus.product([held], x * y, transposed=True)
    return total


def by_state(calculus: Calculus, moments: Moments) -> Array:
    """One row for each of `KINDS`. What the year's drivers change in the outlook is due to the environment."""
    parts = calculus.over_years(partial(_in_year, moments.step_reward), moments[1])
    parts[2] += parts[4]
    return np.asarray(parts[:4])


def _in_year(step_reward: StepReward, calculus: Calculus, to_come: Array) -> Array:
    step, s = step_reward.step(calculus), calculus.survival()
    first, second = step(1), step(2)
    assert first is not None and second is not None
    outlook = first + ByFate([Term(1.0, to_come)], 0.0)
    if_alive = divided(outlook.among_survivors(calculus), s)
    after = (outlook * outlook).among_survivors(calculus)
    before = _before_the_environment(calculus, outlook) if calculus.space.environments else after
    paid = second.expected(calculus)
    parts = np.stack(
        [
            s * (1 - s) * (if_alive - first.dead) ** 2,
            before - s * if_alive**2,
            after - before,
            paid - (first * first).expected(calculus),
            (outlook.expected(calculus) - to_come) ** 2 * calculus.space.is_batch,
        ]
    )
    parts[parts < _ROUNDING * (after + paid)] = 0
    return parts
