"""Both vectors of λ or of R₀ by Davidson's method, on products alone or with a preconditioner. Neither needs a solve.

λ is the rightmost eigenvalue of U + F. R₀ is the number that F must be divided by to make that eigenvalue 1, and
Newton's method corrects it while the vectors converge.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import exp, log
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, STREAM
from bigdemog.solvers.eigenproblems.davidson import Davidson, iteration_work
from bigdemog.solvers.eigenproblems.dominant import non_negative
from bigdemog.solvers.race import Entrant, Forecast, Run, finished, together
from bigdemog.solvers.solves.choice import Choice
from bigdemog.solvers.solves.krylov import degree, iterations, series, solve_work
from bigdemog.solvers.solves.method import Candidate, Cost, Products, Solve
from bigdemog.solvers.solves.multigrid import Hierarchy, Multigrid
from bigdemog.solvers.solves.survey import Survey

T = TypeVar("T")
#: From the two vectors and the method's name to a checked answer. It raises if they are not good enough.
Check = Callable[[Array, Array, str], T]

_MOST_SHIFTS, _MOST_CORRECTIONS = 5, 200
# How far a shift stays above the eigenvalue, and how far a power of the operator is lifted, as shares of it.
_MARGIN, _LIFT = 1e-5, 0.1


@dataclass(frozen=True)
class Eigenproblem:
    """That of λ or, if `per_generation`, of R₀. The search starts from `start`, and ends at each tolerance in turn."""

    choice: Choice
    F: Operator
    per_generation: bool
    start: Array
    tolerances: tuple[float, ...]

    @property
    def terms(self) -> int:
        """The products in an iteration that has no preconditioner."""
        return degree(self.choice.operator.work + self.F.work, iteration_work(len(self.start)))

    def step_work(self, cost: Cost) -> float:
        """The work of an iteration's products and preconditioner."""
        product = self.choice.operator.work + self.F.work + 4 * CALL + 4 * STREAM * len(self.start)
        return cost.solve + product * (1 if cost.solve else self.terms)

    def work(self, cost: Cost, whole: bool = False) -> float:
        """An estimate for the search with a method for U or, if `whole`, for U + F."""
        each, shifts = self.step_work(cost) + iteration_work(len(self.start)), 1 if self.per_generation or whole else 2
        # A method for U leaves the mixing of generations to the iteration.
        steps = iterations(cost, self.terms) + (0 if whole else 20 if cost.solve else 3)
        # Each correction of R₀ sets an iteration on products back a little.
        steps *= 1.6 if self.per_generation and not cost.solve else 1
        return cost.setup + shifts * cost.shift + 2 * steps * each


def _weighted_sum(U: Operator, F: Operator, weight: float, x: Array, transposed: bool) -> Array:
    image = U.apply(x, transposed)
    return np.asarray(daxpy(F.apply(x, transposed), image, a=weight) if F.terms else image)


class _Search:
    """The iterations for the right and the left vector of U + F / `divisor`.

    Nothing that they hold refers back to them, so their vectors are freed as soon as the race is over.
    """

    def __init__(
        self, U: Operator, F: Operator, starts: tuple[Array, Array], work: float, divisor: float | None
    ) -> None:
        self._U, self._F, self._work, self.divisor, self._corrections = U, F, work, divisor, 0

        def parts(x: Array, transposed: bool) -> tuple[Array, ...]:
            if divisor:
                return U.apply(x, transposed), F.apply(x, transposed)
            return (_weighted_sum(U, F, 1.0, x, transposed),)

        weights = (1.0, 1 / divisor) if divisor else (1.0,)
        self.sides = [Davidson(partial(parts, transposed=side), starts[side], work, weights) for side in (False, True)]

    def use(self, solve: Solve) -> None:
        self.sides[0].precondition = lambda residual, _: solve(residual, False)
        self.sides[1].precondition = lambda residual, _: solve(residual, True)

    def use_series(self, terms: int) -> None:
        U, F, lift = self._U, self._F, _LIFT * min(abs(self.sides[0].value), 1.0)

        def by_series(residual: Array, side: Davidson, transposed: bool) -> Array:
            apply = partial(_weighted_sum, U, F, side.weights[-1], transposed=transposed)
            return series(apply, residual, abs(side.value) or 1.0, terms, lift)

        for transposed, side in zip((False, True), self.sides, strict=True):
            side.precondition = partial(by_series, transposed=transposed)

    @property
    def estimate(self) -> tuple[float, float]:
        """λ or R₀, and how far that may be off."""
        right, left = self.sides
        value = max(right.value, left.value)
        doubt = abs(right.value - left.value) + abs(value) * max(right.error * left.error, _MARGIN)
        return (self.divisor, self.divisor * (100 * abs(value - 1) + 100 * doubt)) if self.divisor else (value, doubt)

    def _corrected(self, tolerance: float) -> bool:
        """Take a step of Newton's method for the divisor, once the vectors are good enough to show that it is off."""
        right, left = self.sides
        if not self.divisor or not (overlap := float(left.vector @ right.vector)):
            return False
        survival, births = (float(left.vector @ image) / overlap for image in right.images)
        root, error = survival + births / self.divisor, max(right.error, left.error)
        if not (root > 0 < births and abs(log(root)) > max(tolerance / 2, 0.3 * error, 10 * right.error * left.error)):
            return False
        self._corrections += 1
        if self._corrections > _MOST_CORRECTIONS:
            raise ConvergenceError("Newton's method for R₀ did not converge.")
        self.divisor *= exp(float(np.clip(log(root) * root * self.divisor / births, -2, 2)))
        for side in self.sides:
            side.change((1.0, 1 / self.divisor))
        return True

    def run(self, tolerance: float, estimate: float = 0.0) -> Run[tuple[Array, Array]]:
        while True:
            right, left = (side.run(tolerance, estimate) for side in self.sides)
            for step in together(right, left, self._work):
                corrected = self._corrected(tolerance)
                yield step
                if corrected:
                    break
            else:
                if not self._corrected(tolerance):
                    return self.sides[0].vector, self.sides[1].vector


def _checked(
    problem: Eigenproblem,
    search: _Search,
    check: Callable[[Array, Array], T],
    cost: Cost,
    inverse: Callable[[float], Solve] | None = None,
    shift: float = 0.0,
) -> Run[T]:
    """`inverse` gives the preconditioner for a value near λ or R₀, which it then follows from `shift`."""
    estimate, shifts = problem.work(cost._replace(setup=0.0, shift=0.0), bool(cost.solve)) / 2, 0
    for tolerance in problem.tolerances:
        before = search.estimate[0]
        for step in search.run(tolerance, estimate):
            value, doubt = search.estimate
            doubt, before = doubt + abs(value - before), value
            is_far = value > 0 and abs(shift - value) > 5 * doubt
            if inverse and is_far and shifts < _MOST_SHIFTS and 5 * cost.shift < step.left:
                shifts += 1
                # A shift that is too low may have no factors. The last ones then stay.
                with suppress(ConvergenceError):
                    search.use(inverse(value + doubt))
                    shift = value + doubt
            yield step
        try:
            return check(*(non_negative(side.vector) for side in search.sides))
        except ConvergenceError:
            if tolerance == problem.tolerances[-1]:
                raise
    raise AssertionError("there is at least one tolerance")


def by_products(problem: Eigenproblem, check: Check[T]) -> Entrant[T]:
    """The search is taken to need as many iterations as a solve with U does on products."""
    U, cost = problem.choice.operator, Products.cost
    if not U.is_tiny and (known := problem.choice.rehearsal):
        cost = cost._replace(iterations=int(cost.iterations * known.by_products / solve_work(U, cost)))

    def run() -> Run[T]:
        starts, divisor = (problem.start, problem.start), 1.0 if problem.per_generation else None
        search = _Search(U, problem.F, starts, problem.step_work(cost), divisor)
        search.use_series(problem.terms)
        return _checked(problem, search, lambda w, v: check(w, v, "Arnoldi's method on products"), cost)

    return Entrant(problem.work(cost), run, True)


def _with_inverse_of_U(problem: Eigenproblem, check: Check[T], candidate: Candidate) -> Run[T]:
    method, cost, U, F = candidate.method, candidate.known_cost, problem.choice.operator, problem.F
    yield Forecast(candidate.cost.setup, problem.work(cost))
    shift = 1.0 if problem.per_generation else problem.choice.safe_shift
    # One generation spreads the start over the life cycle.
    solve, name = method.at(shift), f"Davidson's method with {method.description}"
    y, z = (np.abs(solve(F.apply(problem.start, side), side)) for side in (False, True))
    y, z = (y, z) if y.any() and z.any() else (problem.start, problem.start)
    divisor = None
    if problem.per_generation:
        divisor = float(z @ F.apply(y) / (z @ (y - U.apply(y))))
        divisor = divisor if 0 < divisor < np.inf else 1.0
    search = _Search(U, F, (y, z), problem.step_work(cost), divisor)
    search.use(solve)
    inverse = None if problem.per_generation else method.at
    return (yield from _checked(problem, search, lambda w, v: check(w, v, name), cost, inverse, shift))


def _with_multigrid(problem: Eigenproblem, check: Check[T], hierarchy: Hierarchy, whole: Multigrid) -> Run[T]:
    """The eigenvalue and vectors of the coarsest grid, whose identity is taken as diagonal, are the start."""
    operators, identity = [problem.choice.operator, problem.F], hierarchy.identities[-1]
    U, F = (hierarchy.coarsened(each)[1][-1] for each in operators)
    share = sp.diags_array(1 / (weights := identity.sum(axis=0)))
    U, F = Operator.of_matrix(share @ (U - identity) + sp.eye_array(len(weights))), Operator.of_matrix(share @ F)
    terms = degree(U.work + F.work, iteration_work(U.size))
    rough = _Search(
        U, F, (np.ones(U.size), weights), terms * (U.work + F.work), 1.0 if problem.per_generation else None
    )
    rough.use_series(terms)
    right, left = map(np.abs, finished(rough.run(1e-4)))
    right, left = (hierarchy.refined(x + 1e-3 * x.max()) for x in (right, left / weights))
    yield Forecast(whole.cost.setup, problem.work(whole.cost._replace(setup=0.0), True))

    def inverse(value: float) -> Solve:
        return Multigrid(hierarchy, operators, (1.0, 1 / value)).at(1.0) if problem.per_generation else whole.at(value)

    search = _Search(operators[0], operators[1], (right, left), problem.step_work(whole.cost), rough.divisor)
    name = f"Davidson's method with {whole.description}"
    shift = rough.estimate[0] * (1.02 if problem.per_generation else 1.0003)
    search.use(inverse(shift))
    return (yield from _checked(problem, search, lambda w, v: check(w, v, name), whole.cost, inverse, shift))


def with_inverses(problem: Eigenproblem, check: Check[T]) -> Iterator[Entrant[T]]:
    """With each method for U as the preconditioner. Multigrid does better on U + F."""
    for each in problem.choice.for_eigenproblems():
        if each.cost.solve and (each.cost.exact or problem.choice.survey.grid_axes is None):
            yield Entrant(problem.work(each.cost), partial(_with_inverse_of_U, problem, check, each), True)


def with_multigrid(problem: Eigenproblem, check: Check[T], of_sum: Survey) -> Iterator[Entrant[T]]:
    """With multigrid for U + F, if its survey finds a grid."""
    survey = problem.choice.survey
    if survey.solver in ("auto", "amg") and (axes := of_sum.grid_axes) is not None:
        hierarchy = (survey if axes else of_sum).hierarchy(axes)
        whole = Multigrid(hierarchy, [survey.operator, problem.F])
        # Most of the set-up is that for U, which its solves need too. The search on the coarsest grid is added.
        cost = whole.cost._replace(setup=whole.cost.setup / 3 + 60_000 * CALL)
        yield Entrant(problem.work(cost, True), partial(_with_multigrid, problem, check, hierarchy, whole))
