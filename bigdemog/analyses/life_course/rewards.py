"""Markov chains with rewards: any quantity that adds up over a life (van Daalen & Caswell 2020)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.analyses.life_course.causes import cause_shares
from bigdemog.analyses.life_course.longevity import OnePerStep
from bigdemog.analyses.life_course.moments import LifetimeTotal, over_lives
from bigdemog.analyses.life_course.reproduction import OffspringPerStep
from bigdemog.analyses.life_course.step_rewards import ByFate, Part, StepReward, Term
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, register
from bigdemog.errors import InputError, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.built.projection import in_engine_order, over_all_states, sparse_matrix
from bigdemog.model.formulas.formula import as_formula, has_text
from bigdemog.model.inputs import brief, is_labelled, own_copy
from bigdemog.model.labels import carries_labels, labels_along, names_of
from bigdemog.model.model import Model
from bigdemog.model.states.quantities import Quantity
from bigdemog.model.states.sets import state_mask
from bigdemog.tracing.traced import plain

OCCASIONS = ("step", "survival", "death", "transition")
OUTCOMES = {"longevity": OnePerStep, "lifetime_reproduction": OffspringPerStep}
_ORDINALS = ("first", "second", "third")


class Reward(Immutable):
    """Something gained in a step, given by its raw moments E R, E R² and E R³.

    A reward is any quantity that adds up over a life, such as mates, food eaten or years in good health. Give it to
    `lifetime_reward`, `variance_components` or `by_environment`. The moments are raw, so the second is the variance
    plus the square of the mean.

    Parameters
    ----------
    first, second, third
        The moments. Each may vary with the state that the step begins in, as a rate does. With `first` alone the reward
        is fixed. Without `third` there is no skewness, unless the reward is fixed.
    on
        When it is paid: on each "step" begun alive, on "survival" of the step, on "death", or on each "transition"
        among living states, for which the moments are matrices like U.
    to
        With "survival", pay only on arrival in this set of states, given as for `visits`.
    causes
        With "death", a dict from each cause to its share of the deaths, or its hazard. A moment may then be a dict by
        cause, and causes that it leaves out pay nothing.

    Returns
    -------
    Reward
        A description that cannot be changed, and is tied to no model. `on` says when it is paid.

    References
    ----------
    van Daalen & Caswell (2020).

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> calving = bd.Reward(1, on="survival", to={"stage": "mother"})
    >>> round(bd.lifetime_reward(whale, calving).mean, 2)
    4.8
    >>> struck = bd.Reward({"ship": 1}, on="death", causes={"ship": 0.3, "other": 0.7})
    >>> round(bd.lifetime_reward(whale, struck).mean, 2)
    0.3
    """

    def __init__(
        self,
        first: Any,
        second: Any = None,
        third: Any = None,
        *,
        on: str = "step",
        to: Any = None,
        causes: Mapping[str, Any] | None = None,
    ) -> None:
        if on not in OCCASIONS:
            raise unknown("occasion for a reward", on, OCCASIONS)
        if first is None or (second is None and third is not None):
            raise InputError("a reward's moments have a gap. Give the first, then the second, then the third.")
        if (to is not None and on != "survival") or (causes is not None and on != "death"):
            raise InputError('`to` goes with on="survival", and `causes` with on="death". Set `on` to match.')
        causes = dict(causes) if causes is not None and names_of(causes) and not is_labelled(causes) else causes
        self.on, self._to, self._causes = on, to, causes
        given = zip(_ORDINALS, (first, second, third), strict=True)
        self._moments = [self._parsed(each, f"the reward's {name} moment") for name, each in given if each is not None]

    def _parsed(self, moment: Any, name: str) -> Any:
        if self.on == "transition":
            if has_text(moment) and not isinstance(moment, str):
                return own_copy(moment) if carries_labels(moment) else np.array(moment, object)
            return own_copy(moment) if carries_labels(moment) else sparse_matrix(moment, name)
        if self._causes is not None and set(names_of(moment) or ()) & set(self._causes) and np.ndim(moment) == 1:
            moment = dict(zip(labels_along(moment, 0), np.asarray(moment), strict=True))
        if not isinstance(moment, Mapping) or (self._causes is None and self.on != "death"):
            return Quantity(moment, name)
        for cause in moment:
            if cause not in (self._causes or ()):
                raise unknown("cause of death", cause, self._causes or ())
        return {cause: Quantity(each, f"{name} for {cause}") for cause, each in moment.items()}

    def __repr__(self) -> str:
        return f"Reward({', '.join(map(brief, self._moments))}, on={self.on!r})"

    def _values(self, calculus: Calculus, cause: str | None) -> list[Value]:
        """The moments in numbers, checked, with those of a fixed reward filled in."""
        space = calculus.space
        if self.on == "transition":
            own, slots = (space.with_slots(0), space.shape[-1]) if space.is_batch else (space, 1)
            values = [in_engine_order(_in_numbers(each, calculus), own, "a reward's matrix") for each in self._moments]
            values = [sp.kron(each, sp.eye_array(slots), "csc") for each in values] if slots > 1 else values
        else:
            given = [each.get(cause) if isinstance(each, dict) else each for each in self._moments]
            values = [0.0 if each is None else calculus.quantity(each) for each in given]
        if len(values) == 1:
            return [values[0], values[0] * values[0], values[0] * values[0] * values[0]]
        shortfall = plain(values[0] * values[0] * (1 - 1e-9) - values[1])
        worst = shortfall.max(axis=0).toarray() if sp.issparse(shortfall) else np.broadcast_to(shortfall, space.size)
        if worst.max() > 0:
            raise InputError(
                f"the reward's second moment is below the square of its first at {space.state(worst.argmax())}. "
                "Give raw moments: the second is the variance plus the square of the mean."
            )
        return values

    def _part(self, calculus: Calculus) -> Part:
        shares = {None: 1.0} if self._causes is None else cause_shares(calculus, self._causes)
        values = {cause: self._values(calculus, cause) for cause in shares}
        arrival = None if self._to is None else state_mask(calculus.core.scope, self._to, "to").astype(float)

        def moment(order: int) -> ByFate | None:
            if any(order > len(each) for each in values.values()):
                return None
            if self.on == "transition" and calculus.differentiates and any(map(has_text, self._moments)):
                is_fixed = len(self._moments) == 1
                return _by_destination(self._moments[0 if is_fixed else order - 1], order if is_fixed else 1, calculus)
            if self.on == "transition":
                return ByFate([Term(1.0, matrix=values[None][order - 1])], 0.0)
            value = sum(share * values[cause][order - 1] for cause, share in shares.items())
            if self.on == "step":
                return ByFate.constant(value)
            return ByFate([], value) if self.on == "death" else ByFate([Term(value, arrival)], 0.0)

        return moment


def _in_numbers(matrix: Any, calculus: Calculus) -> Any:
    formula = as_formula(matrix)
    return formula(calculus.core.scope.parameters) if formula else matrix


def _by_destination(matrix: Any, power: int, calculus: Calculus) -> ByFate:
    """A power of each entry of a matrix of expressions, with one term for each row, so that it has derivatives."""
    space = calculus.space
    if space.is_batch:
        calculus.without_derivative("a matrix of rewards with expressions, in a model with drivers")
    cells: Any = over_all_states(matrix, space, "a reward's matrix")
    cells = cells if sp.issparse(cells) else np.asarray(cells)
    order = space.from_user(np.arange(space.size).reshape(space.user_shape)).ravel()
    cells = (cells.toarray() if sp.issparse(cells) else cells)[np.ix_(order, order)]
    rows = [np.stack([calculus.quantity(Quantity(cell, "a reward")) for cell in row]) for row in cells]
    return ByFate([Term(row**power, unit) for row, unit in zip(rows, np.eye(space.size), strict=True)], 0.0)


class Rewards(StepReward):
    name, may_be_offset = "the reward", True

    def __init__(self, given: Any) -> None:
        self._rewards = list(given) if isinstance(given, list | tuple) else [given]
        if not all(isinstance(reward, Reward) for reward in self._rewards):
            raise InputError(f"the reward is {brief(given)}. Give a Reward, such as Reward(1), or a list of them.")
        if sum(reward._causes is not None for reward in self._rewards) > 1:
            raise InputError(
                "several rewards name causes of death. Put all causes in one, so that they exclude each other."
            )

    def parts(self, calculus: Calculus) -> Sequence[Part]:
        return [reward._part(calculus) for reward in self._rewards]


def as_step_reward(outcome: Any) -> StepReward:
    """The reward of one step for an outcome that is named, or given as rewards."""
    if not isinstance(outcome, str):
        return Rewards(outcome)
    if outcome not in OUTCOMES:
        raise unknown("outcome", outcome, OUTCOMES)
    return OUTCOMES[outcome]()


class LifetimeReward(LifetimeTotal):
    """A total over a life, from `lifetime_reward`."""


@checked("survivors")
def lifetime_reward(model: Model, reward: Reward | Sequence[Reward], start: Any = None) -> LifetimeReward:
    """The moments of a reward added up over a life, for a cohort and by starting state.

    An individual collects the reward as it moves through its states, until it dies. The total varies because lives
    differ, and because the reward of a step may itself be random.

    Parameters
    ----------
    model
        A `Model`.
    reward
        A `Reward`, or a list of them. Rewards in a list add up, and are independent once the transition is known.
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population.

    Returns
    -------
    LifetimeReward
        `mean`, `variance` and `skewness` are for the cohort, and include the differences among its starting states.
        `by_state`, `variance_by_state` and `skewness_by_state` are the same from each starting state.
        `death_by_cause(causes)` gives the chance of dying of each cause.

    References
    ----------
    van Daalen & Caswell (2020).

    Examples
    --------
    >>> sightings = bd.Reward([1, 0.5, 0.5, 2, 0.5])  # in a year, by stage
    >>> result = bd.lifetime_reward(bd.example("right_whale"), sightings)
    >>> round(result.mean, 1), round(result.variance, 1)
    (23.9, 672.5)
    """
    return over_lives(LifetimeReward, model, Rewards(reward), start)


register(Analysis(lifetime_reward, LifetimeReward, title="Lifetime reward"))
