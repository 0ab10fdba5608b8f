"""The radius of K = F (I − U)⁻¹, with a check that it is right.

A small residual is no such check. Under a steady drift the eigenvector spans more orders of magnitude than double
precision holds, and numbers far from the radius then have residuals at the level of rounding.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from math import exp, log

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError, located
from bigdemog.operators import graph
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import ASSEMBLE
from bigdemog.parallel import one_blas_thread
from bigdemog.solvers.eigenproblems import generations, inverse_iteration, searches
from bigdemog.solvers.eigenproblems.dominant import Dominant
from bigdemog.solvers.eigenproblems.generations import Generations, Side
from bigdemog.solvers.eigenproblems.perron import reduced_perron, renewing_root
from bigdemog.solvers.race import Entrant, Forecast, Run, at_once, race
from bigdemog.solvers.solves.choice import Choice
from bigdemog.solvers.solves.method import Candidate, Cost, Solve
from bigdemog.solvers.solves.resolvent import Resolvent
from bigdemog.solvers.solves.survey import Survey

_ACCEPTED = 1e-9
_MOST_STEPS, _LONGEST_STEP = 60, 5.0
_NOT_CERTAIN = "the next generation's vectors are too inexact to prove R₀."

#: The radius, the right eigenvector of (I − U)⁻¹ F, and the left one of F (I − U)⁻¹.
Found = tuple[float, Array, Array]


def _error(pair: Dominant) -> Array:
    return np.asarray(np.abs(pair.image - pair.value * pair.vector))


def _directly(K: Generations) -> Run[Found]:
    """Raises unless each entry of the vectors is accurate, or those that the other vector gives weight to."""
    right, left = Side(K.F.rank, False), Side(K.F.rank, True)
    x, u = yield from K.both_sides(right, left, 1.0)
    if not all((_error(each) <= _ACCEPTED * each.image).all() for each in (x, u)):
        errors = u.vector @ _error(x), x.vector @ _error(u)
        if not (max(x.residual, u.residual) <= _ACCEPTED and max(errors) < _ACCEPTED * (u.vector @ x.image)):
            raise ConvergenceError(_NOT_CERTAIN)
    return x.value, np.maximum(right.states, 0), np.maximum(left.states, 0)


def _checked(U: Operator, F: Operator, y: Array, z: Array, method: str) -> Found:
    """The Rayleigh quotient, if each residual, weighted by the other vector, bounds its error well enough."""
    births, deaths = F.apply(y), y - U.apply(y)
    value = float(z @ births / (z @ deaths))
    errors = z @ np.abs(births - value * deaths), y @ np.abs(F.apply(z, True) - value * (z - U.apply(z, True)))
    if not (value > 0 and max(errors) < _ACCEPTED * (z @ births)):
        raise ConvergenceError(_NOT_CERTAIN)
    return value, y, z


def _divided(F: Operator, by: float) -> Operator:
    return F.times(1 / by)


def _with_assembly(cost: Cost, once: float) -> Cost:
    """The cost of factors whose matrix is assembled anew for each value."""
    return cost._replace(setup=0.0, shift=cost.shift + once)


def _by_inverse_iteration(survey: Survey, F: Operator, usual: Candidate, once: float) -> Run[Found]:
    """With the factors of I − U − F / r, which has an inverse that is not negative just when r is above R₀."""
    U, cost = survey.operator, _with_assembly(usual.known_cost, once)
    yield Forecast(once, inverse_iteration.estimated_work(cost))

    def inverse(value: float) -> Solve:
        return survey.of(U + _divided(F, value)).cheapest_exact().method.at(1.0)

    def quotient(y: Array, z: Array) -> float:
        return float(z @ F.apply(y)) / max(float(z @ (y - U.apply(y))), 1e-300)

    first = max(1.0, 2 * float(F.column_grid.max()))
    y, z, _ = yield from inverse_iteration.vectors(inverse, F.apply, quotient, U.size, first, cost)
    return _checked(U, F, y, z, "inverse iteration")


def _by_scaling(choice: Choice, F: Operator) -> float:
    """The number that F must be divided by for U + F to have the root 1, which is found class by class.

    ln λ is convex and falling in the logarithm of that number, so Newton's method converges.
    """
    value = 1.0
    for _ in range(_MOST_STEPS):
        root, derivative = renewing_root(choice, _divided(F, value))
        if not root:
            return 0.0
        step = float(np.clip(log(root) / max(derivative, 1e-300), -_LONGEST_STEP, _LONGEST_STEP))
        value *= exp(step)
        if abs(step) <= _ACCEPTED:
            return value
    raise ConvergenceError("R₀ was not found. Look for states that are almost cut off from the rest.")


def _by_classes(choice: Choice, F: Operator) -> Found:
    if not (value := _by_scaling(choice, F)):
        return 0.0, np.zeros(F.size), np.zeros(F.size)
    with located(f"R₀ is {value:.10g}, but with F divided by that"):
        stationary = reduced_perron(choice, _divided(F, value), entrywise_accurate=True)
    return value, stationary.right, stationary.left


@dataclass(frozen=True)
class Radius:
    """ρ(F (I − U)⁻¹). `vector(False)` is the right eigenvector of (I − U)⁻¹ F, and `vector(True)` the left of F N."""

    value: float
    vector: Callable[[bool], Array]


def _raced(choice: Choice, F: Operator) -> Found:
    U, survey = choice.operator, choice.survey
    problem = searches.Eigenproblem(choice, F, True, np.ones(U.size), (3e-11, 3e-12, 2e-13, 1e-15))
    check = partial(_checked, U, F)

    def from_survey() -> Iterator[Entrant[Found]]:
        yield from generations.entrants(choice, F, 1, _directly)
        yield from () if U.is_tiny else searches.with_inverses(problem, check)

    def from_survey_of_sum() -> Iterator[Entrant[Found]]:
        yield from searches.with_multigrid(problem, check, of_sum)
        labels = graph.classes(of_sum.operator)
        if 2 * np.bincount(labels + 1)[1:].max(initial=0) <= np.count_nonzero(labels >= 0):
            # Each step of Newton's method bounds all classes, and solves a few small ones.
            each = of_sum.work + 100 * of_sum.operator.work + 2 * ASSEMBLE * of_sum.operator.entries
            yield Entrant(6 * each, partial(at_once, partial(_by_classes, choice, F)))
        usual = of_sum.cheapest_exact()
        if not U.is_tiny and usual.cost.shift < np.inf:
            once = usual.cost.setup + of_sum.work
            work = inverse_iteration.estimated_work(_with_assembly(usual.cost, once))
            yield Entrant(work, partial(_by_inverse_iteration, survey, F, usual, once))

    first, of_sum = [searches.by_products(problem, check)] if survey.allows_products else [], survey.of(U + F)
    return race(first, (choice.survey_work, from_survey), (3 * of_sum.work, from_survey_of_sum))


def radius(resolvent: Resolvent, F: Operator) -> Radius:
    """The radius of F (I − U)⁻¹, where U is the operator of `resolvent`."""
    own, found = resolvent.along_with(F), None
    with np.errstate(all="ignore"), one_blas_thread(F.size):
        reduction = own.reduction
        with suppress(ConvergenceError):
            found = _raced(own.choice, reduction.reduced[1])
        if found is None and not resolvent.exceeds_radius(1.0):
            raise ConvergenceError("I − U has no non-negative inverse. Check the survival rates.")
        value, y, z = found or _by_classes(own.choice, reduction.reduced[1])

    @cache
    def vector(transposed: bool) -> Array:
        return reduction.left(z, (1.0, 1 / (value or 1))) if transposed else reduction.right(y)

    return Radius(value, vector)
