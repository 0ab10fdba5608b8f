"""The fundamental matrix N = (I − U)⁻¹, and the visits to a set of states (Caswell 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from bigdemog import memory
from bigdemog.analyses.life_course.moments import LifetimeTotal, over_lives
from bigdemog.analyses.life_course.step_rewards import ByFate, Part, StepReward
from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.differentiation import differentiate
from bigdemog.analyses.machinery.jacobian import Jacobian
from bigdemog.analyses.machinery.record import Analysis, register
from bigdemog.analyses.machinery.start import weights_by_state
from bigdemog.arrays import Array
from bigdemog.derivatives.differences import THRESHOLD
from bigdemog.errors import InputError
from bigdemog.model.built.projection import StateOperator
from bigdemog.model.model import Model, core_of
from bigdemog.model.states.sets import names_in, state_mask
from bigdemog.portable import made_by


class FundamentalMatrix(StateOperator):
    """N as a `LinearOperator`: entry (i, j) is the mean number of visits to i from j, the start included."""

    def __init__(self, calculus: Calculus) -> None:
        super().__init__(calculus.core, "N")
        self._calculus = calculus

    def _act(self, x: Array, transposed: bool) -> Array:
        return np.asarray(self._calculus.N(x, transposed))

    def sensitivity(self, x: Any = None) -> Jacobian:
        """The Jacobian of N x, the visits from the numbers x by state; by default of all of N, if that fits."""
        space = self._calculus.space
        if x is None:
            memory.require(60.0 * space.size**2, "the Jacobian of all of N", "Give one vector x.")
            order = space.to_user(np.arange(space.size)).ravel()

            def formula(calculus: Calculus) -> Any:
                return np.stack([calculus.N(np.eye(1, space.size, row)[0], transposed=True)[order] for row in order])
        else:
            numbers = weights_by_state(space, x, "x")

            def formula(calculus: Calculus) -> Any:
                return space.to_user(calculus.N(numbers))

        found = differentiate(self._calculus, formula, "N", axes=lambda shape: {} if x is None else space.axes)
        return made_by(cast(Jacobian, found), type(self).sensitivity, self, x)

    def variances(self) -> Array:
        """The dense matrix of the variances of those visits, (2 diag(N) − I) N − N∘N, if it fits in memory."""
        memory.require(
            24.0 * self.shape[0] ** 2, "the dense variances of N", "Use visits() for the states of interest."
        )
        N = self.toarray()
        return np.asarray(np.maximum((2 * N.diagonal()[:, None] - 1 - N) * N, 0))


@checked("survivors")
def fundamental_matrix(model: Model) -> FundamentalMatrix:
    """N = (I − U)⁻¹ as an operator that solves when it is applied.

    U holds survival and the moves of survivors. Entry (i, j) of N is the mean number of steps that an individual now in
    state j will begin in state i, the present one included. So column j sums to the life expectancy from state j. If
    some individuals never die, N is infinite and an `InputError` is raised; `visits` still applies.

    Parameters
    ----------
    model
        A `Model`.

    Returns
    -------
    FundamentalMatrix
        A SciPy `LinearOperator` over the flattened states: `N @ x` gives the visits from the numbers x. `toarray()`
        forms the matrix, if it fits in memory. `variances()` gives the variances of the visits, (2 diag(N) − I)
        N − N∘N, and `sensitivity(x)` the Jacobian of N x.

    References
    ----------
    Caswell (2009).

    Examples
    --------
    >>> N = bd.fundamental_matrix(bd.example("right_whale"))
    >>> N.toarray()[:, 0].round(2).tolist()  # the years that a calf will spend in each stage
    [1.0, 6.0, 16.55, 4.8, 4.08]
    """
    calculus = Calculus(core_of(model))
    require_probabilities(calculus.core)
    if (immortal := calculus.absorbing_chain.immortal).any():
        raise InputError(
            f"N is infinite: {calculus.absorbing_chain.why_unbounded(immortal)}. "
            "Give that state some mortality, or use visits()."
        )
    return FundamentalMatrix(calculus)


class _OnePerVisit(StepReward):
    name, is_fixed = "the number of visits", True

    def __init__(self, mask: Array, names: Sequence[str]) -> None:
        self._mask, self._names = mask.astype(float), names

    def parts(self, calculus: Calculus) -> Sequence[Part]:
        calculus.nonsmooth_in(self._names, THRESHOLD)
        return [lambda order: ByFate.constant(self._mask)]


class Visits(LifetimeTotal):
    """The steps spent in a set of states, from `visits`."""


@checked("survivors")
def visits(model: Model, states: Any, start: Any = None) -> Visits:
    """The number of steps begun in a set of states over a life: its moments, for a cohort and by starting state.

    The starting step counts if it is in the set, and individuals that never get there count as 0. With all states in
    the set, this is `longevity`.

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
    Visits
        `mean`, `variance` and `skewness` are for the cohort, and include the differences among its starting states.
        `by_state`, `variance_by_state` and `skewness_by_state` are the same from each starting state.

    References
    ----------
    Caswell (2009).

    Examples
    --------
    >>> result = bd.visits(bd.example("right_whale"), {"stage": "mother"})
    >>> round(result.mean, 2), round(result.variance, 2)
    (4.8, 36.16)
    """
    return over_lives(Visits, model, _OnePerVisit(state_mask(core_of(model).scope, states), names_in(states)), start)


register(Analysis(visits, Visits, title="Visits"))
