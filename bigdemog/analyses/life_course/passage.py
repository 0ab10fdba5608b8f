"""First passage to a set of states, and maturity as the first passage to a state that breeds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.analyses.life_course.moments import variance
from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, if_it_breeds, register
from bigdemog.analyses.machinery.result import Result, Undefined, per_state, scalar, settled
from bigdemog.analyses.machinery.start import Start
from bigdemog.arrays import Array, divided
from bigdemog.derivatives.differences import THRESHOLD
from bigdemog.errors import InputError, quietly
from bigdemog.model.model import Model, core_of
from bigdemog.model.states.sets import names_in, state_mask
from bigdemog.operators import graph
from bigdemog.tracing.traced import zeroed


class FirstPassage(Result):
    """The first arrival in a set of states. Age counts the starting step as 1, and is given arrival."""

    def __init__(self, calculus: Calculus, targets: Array, start: Start, goal: str, names: Sequence[str]) -> None:
        super().__init__(calculus, targets, start, goal, names)
        calculus.nonsmooth_in(names, THRESHOLD)
        self._targets, self._given_start, self._goal = targets, start, goal

    @cached_property
    def _start(self) -> Value:
        return self._given_start(self._calculus)

    @cached_property
    def _can_arrive(self) -> Array:
        return graph.reaching(self._calculus.core.U, self._targets)

    @cached_property
    def _solve(self) -> Callable[[Value, bool], Value]:
        """With the chain that stops on arrival, or once it can neither arrive nor die."""
        ended = ~self._can_arrive
        # What becomes of those who have arrived does not matter, even if they would never die out.
        with suppress(InputError), quietly():
            ended = ended & self._calculus.absorbing_chain.immortal
        return self._calculus.solver(1.0 * ~(self._targets | ended))

    def _N(self, b: Value) -> Value:
        return self._solve(b, True)

    @cached_property
    def _chance(self) -> Value:
        chance = self._N(self._targets.astype(float))
        # Rounding must not turn an impossible arrival into a very unlikely one.
        return zeroed(chance, ~self._can_arrive)

    @cached_property
    def _ages(self) -> Value:
        return self._N(self._chance)

    def _given_arrival(self, values: Value) -> Value:
        chance = self._start @ self._chance
        if not chance > 0:
            raise Undefined(f"the cohort cannot {self._goal}, so it has no age of doing so.")
        return self._start @ values / chance

    @scalar
    def probability(self) -> Value:
        """The chance that a member of the cohort arrives before it dies."""
        return self._start @ self._chance

    @scalar
    def mean_age(self) -> Value:
        """The mean age on arrival."""
        return self._given_arrival(self._ages)

    @scalar
    def age_variance(self) -> Value:
        """The variance of the age on arrival."""
        return variance(self._given_arrival(self._ages), self._given_arrival(2 * self._N(self._ages) - self._ages))

    @per_state
    def state_on_arrival(self) -> Value:
        """The shares of the states in which the cohort first arrives. They can serve as a `start`."""
        arrivals = self._solve(self._start, False) * self._targets
        if not self._start @ self._chance > 0:
            raise Undefined(f"the cohort cannot {self._goal}, so it has no state on doing so.")
        return arrivals / arrivals.sum()

    @per_state
    def probability_by_state(self) -> Value:
        """The chance of arriving from each starting state."""
        return self._chance

    @per_state
    def mean_age_by_state(self) -> Value:
        """The mean age on arrival from each starting state; NaN, with a warning, where there is no arrival."""
        ages, never, space = divided(self._ages, self._chance), ~(self._chance > 0), self._calculus.space
        if never.any():
            where = f"{space.count(never)}, first at {space.state(never.argmax())}"
            raise Undefined(f"an individual cannot {self._goal} from {where}.", np.where(never, np.nan, ages))
        return ages


def _passage(model: Model, targets: Array, start: Any, goal: str, names: Sequence[str] = ()) -> FirstPassage:
    core = core_of(model)
    require_probabilities(core)
    return settled(
        FirstPassage(Calculus(core), targets, Start(core.space, start), goal, names), "probability", "mean_age"
    )


@checked("survivors")
def first_passage(model: Model, states: Any, start: Any = None) -> FirstPassage:
    """The chance of ever reaching a set of states, and the age of first doing so.

    Each individual is followed until it first arrives in the set, or dies. Age counts the starting step as 1, so one
    that starts in the set arrives at age 1. Ages are those of the individuals that do arrive.

    Parameters
    ----------
    model
        A `Model`.
    states
        A dict from axis to a label, a list of labels or a slice of values; or a condition such as "size > 5".
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population.

    Returns
    -------
    FirstPassage
        `probability` is the chance that a member of the cohort arrives before it dies. `mean_age` and `age_variance`
        describe the age on arrival among those who do. `state_on_arrival` holds the shares of the states first reached,
        and can serve as a `start`. `probability_by_state` and `mean_age_by_state` are for each starting state; the age
        is NaN, with a warning, where there is no arrival.

    Examples
    --------
    >>> result = bd.first_passage(bd.example("right_whale"), {"stage": "mother"})
    >>> round(result.probability, 3), round(result.mean_age, 1)
    (0.72, 12.1)
    """
    return _passage(model, state_mask(core_of(model).scope, states), start, "reach those states", names_in(states))


@checked("survivors")
def maturity(model: Model, start: Any = None) -> FirstPassage:
    """The chance and age of first reaching a state with any fecundity.

    This is `first_passage` to the states whose mean number of offspring is above 0, whether or not the individual then
    breeds. Age counts the starting step as 1. On a mesh, a smooth fecundity may be above 0 everywhere, so that all are
    mature at age 1. Use `first_passage` with a threshold there.

    Parameters
    ----------
    model
        A `Model`.
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population.

    Returns
    -------
    FirstPassage
        `probability` is the chance that a member of the cohort arrives before it dies. `mean_age` and `age_variance`
        describe the age on arrival among those who do. `state_on_arrival` holds the shares of the states first reached,
        and can serve as a `start`. `probability_by_state` and `mean_age_by_state` are for each starting state; the age
        is NaN, with a warning, where there is no arrival.

    Examples
    --------
    >>> result = bd.maturity(bd.example("right_whale"))
    >>> round(result.probability, 3), round(result.mean_age, 2)
    (0.72, 8.67)
    """
    return _passage(model, core_of(model).F.column_sums > 0, start, "mature")


register(Analysis(first_passage, FirstPassage, title="First passage"))


register(
    Analysis(
        maturity,
        FirstPassage,
        title="Maturity ({cohort})",
        applies=if_it_breeds,
        place=5,
        meanings={
            "probability": "The chance of ever reaching a state with any fecundity. On a mesh, all may have a little.",
            "mean_age": "The mean age on reaching one, among those who do. The first step is age 1.",
            "age_variance": "How much that age differs among them.",
        },
        ranked=("probability",),
    )
)
