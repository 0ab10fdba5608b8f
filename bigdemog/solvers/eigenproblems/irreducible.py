"""The Perron pair of one communicating class: race the methods that suit it, and certify the answer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from math import inf

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators import graph
from bigdemog.operators.columns import TINY
from bigdemog.operators.operator import Operator
from bigdemog.solvers.eigenproblems import generations, inverse_iteration, renewal_equation, searches
from bigdemog.solvers.eigenproblems.dominant import by_arpack, by_lapack
from bigdemog.solvers.eigenproblems.generations import Generations
from bigdemog.solvers.eigenproblems.pair import Pair, certify
from bigdemog.solvers.eigenproblems.polynomial import by_polynomial
from bigdemog.solvers.race import Entrant, Forecast, Run, at_once, race
from bigdemog.solvers.solves.choice import Choice
from bigdemog.solvers.solves.method import Candidate

# The relative error that is accepted in the births of the stable population, and the most steps taken to reach it.
_BIRTHS, _MOST_STEPS = 1e-10, 300


class _Class:
    """The methods for the Perron pair of U + F, whose only cycles lie in the class `states`."""

    def __init__(self, choice: Choice, F: Operator, states: Array, renews: bool) -> None:
        self.choice, survey = choice, choice.survey
        self.survey, self.F, self.A, self.states, self.renews = survey, F, survey.operator + F, states, renews
        self.of_sum = survey.of(self.A) if F.terms else survey
        self.problem = searches.Eigenproblem(choice, F, False, states.astype(float), (2e-13, 1e-15))

    def check(self, right: Array, left: Array, method: str) -> Pair:
        """The pair from the vectors of an iteration, which are accurate only beside their largest entries.

        Where a vector is zero it is made so. Power steps then wear away the rounding errors in its small entries,
        until the births that they make are accurate however rare they are: those are the default cohort.
        """
        A, F = self.A, self.F
        if not self.states.all():
            right = right * graph.reached(A, self.states)
            left = left * graph.reached(A, self.states, transposed=True)
        for _ in range(_MOST_STEPS):
            w, v = A.apply(right), A.apply(left, transposed=True)
            value = float(left @ w / (left @ right))
            births, off = F.apply(w), F.apply(np.abs(w - value * right))
            errors = off.sum(), v @ off, births @ np.abs(v - value * left)
            right, left = w / w.max(), v / v.max()
            if not (np.array(errors) > _BIRTHS * np.array([births.sum(), v @ births, v @ births])).any():
                return certify(A, right, left, self.states, method)
        raise ConvergenceError(f"{method} left the births of the stable population inexact.")

    def by_renewal(self, use_arpack: bool) -> Iterator[Entrant[Pair]]:
        def use(K: Generations) -> Run[Pair]:
            if use_arpack and not K.solver.exact:
                raise ConvergenceError("ARPACK on the renewal equation needs a factorisation.")
            found = yield from renewal_equation.vectors(K, use_arpack)
            name = "ARPACK on the renewal equation" if use_arpack else "Newton's method on the renewal equation"
            return certify(self.A, *found, self.states, name)

        return generations.entrants(self.choice, self.F, renewal_equation.SHIFTS, use) if self.renews else iter(())

    def by_inverse_iteration(self, use_arpack: bool) -> Iterator[Entrant[Pair]]:
        def run(candidate: Candidate) -> Run[Pair]:
            A, method = self.A, candidate.method
            yield Forecast(candidate.cost.setup, inverse_iteration.estimated_work(method.cost))

            def quotient(w: Array, v: Array) -> float:
                return float(v @ A.apply(w)) / max(float(v @ w), 1e-300)

            first = inverse_iteration.ceiling(A, int(min(20, method.cost.shift / A.work / 2)))
            steps = inverse_iteration.vectors(method.at, lambda x, _: x, quotient, A.size, first, method.cost)
            w, v, solve = yield from steps
            if not use_arpack:
                return certify(A, w, v, self.states, "inverse iteration")
            w, v = by_arpack(lambda x: solve(x, False), w, 1e-13), by_arpack(lambda x: solve(x, True), v, 1e-13)
            for _ in range(3):
                w, v = solve(w / w.max(), False), solve(v / v.max(), True)
            return certify(A, w, v, self.states, "ARPACK on the shifted inverse")

        exact = (each for each in self.of_sum.candidates if each.cost.exact)
        return (Entrant(inverse_iteration.estimated_work(each.cost), partial(run, each)) for each in exact)

    def by_polynomial(self, work: float) -> Iterator[Entrant[Pair]]:
        def compute() -> Pair:
            return certify(self.A, *by_polynomial(self.A), self.states, "ARPACK on a polynomial of A")

        if self.A.size >= 3:
            yield Entrant(work, partial(at_once, compute))

    def from_survey(self) -> Iterator[Entrant[Pair]]:
        """The methods that stand on one for U."""
        yield from self.by_renewal(False)
        yield from searches.with_inverses(self.problem, self.check) if self.A.size > TINY else ()

    def from_survey_of_sum(self) -> Iterator[Entrant[Pair]]:
        """The methods that stand on one for U + F, and the last resort."""
        yield from self.by_inverse_iteration(False)
        yield from searches.with_multigrid(self.problem, self.check, self.of_sum)
        yield from self.by_polynomial(inf)


def class_pair(
    choice: Choice, F: Operator, states: Array, renews: bool, use_arpack: bool, entrywise_accurate: bool = False
) -> Pair:
    """The Perron pair of U + F, whose only cycles lie in the class `states`. `choice` solves with U.

    `renews` says that one of those cycles passes through F.
    `entrywise_accurate` says that small entries are known to matter,
    so inverse iteration, which keeps each to full accuracy, comes first. `use_arpack` puts ARPACK first.
    """
    own, survey = _Class(choice, F, states, renews), choice.survey
    A, use_arpack = own.A, use_arpack and own.A.size >= 3
    if A.size <= TINY and not use_arpack and states.all():
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            pair = certify(A, by_lapack(dense := A.dense()), by_lapack(dense.T), states, "LAPACK")
            if pair.bounds[1] - pair.bounds[0] <= 1e-12 * pair.value:
                return pair
    with suppress(ConvergenceError):
        if use_arpack:
            return race([*own.by_renewal(True), *own.by_inverse_iteration(True), *own.by_polynomial(1000 * A.work)])
        if entrywise_accurate:
            return race(own.by_inverse_iteration(False))
    try:
        first = [searches.by_products(own.problem, own.check)] if survey.allows_products and A.size > TINY else []
        return race(first, (choice.survey_work, own.from_survey), (3 * own.of_sum.work, own.from_survey_of_sum))
    except ConvergenceError as error:
        raise ConvergenceError(
            f'the dominant eigenvalue was not found: {error} Try solver="lu", or look for states that are almost '
            "cut off from the rest."
        ) from None
