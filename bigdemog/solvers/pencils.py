"""Both vectors of λ or of R₀ by Davidson's method, on products alone or with a preconditioner.

λ is the rightmost eigenvalue of (U + F) x = λ x, and R₀ that of F x = R₀ (I − U) x. Neither needs a solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.linalg.blas import daxpy

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.columns import by_rows
from bigdemog.operators.operator import Operator
from bigdemog.solvers.choice import Choice
from bigdemog.solvers.davidson import Davidson, iteration_work
from bigdemog.solvers.dominant import non_negative
from bigdemog.solvers.krylov import degree, series, solve_work
from bigdemog.solvers.method import Candidate, Cost, Products, Solve
from bigdemog.solvers.multigrid import Hierarchy, Multigrid
from bigdemog.solvers.race import Entrant, Run, Step, finished, together
from bigdemog.solvers.survey import Survey

T = TypeVar("T")
Apply = Callable[[Array], Array]

_MOST_SHIFTS, _LIFT = 5, 0.1
# How far a shift stays above the eigenvalue, as a share of it.
_MARGIN = 1e-5


@dataclass(frozen=True)
class Eigenproblem:
    """That of λ or, if `per_generation`, of R₀. The search starts from `start`, and ends at each tolerance in turn."""

    choice: Choice
    F: Operator
    per_generation: bool
    start: Array
    tolerances: tuple[float, ...]

    def images(self, U: Apply, F: Apply, identity: Apply | None, x: Array) -> tuple[Array, ...]:
        """B x and C x."""
        if self.per_generation:
            return F(x), (identity(x) if identity else x) - U(x)
        image = U(x)
        image += F(x)
        return (image, identity(x)) if identity else (image,)

    @property
    def terms(self) -> int:
        """The products in an iteration that has no preconditioner."""
        return degree(self.choice.operator.work + self.F.work, iteration_work(len(self.start)))

    def step_work(self, cost: Cost) -> float:
        """The work of an iteration's products and preconditioner."""
        return cost.solve + (self.choice.operator.work + self.F.work) * (1 if cost.solve else self.terms)

    def work(self, cost: Cost, whole: bool = False) -> float:
        """An estimate for the search with a method for U or, if `whole`, for U + F."""
        each, shifts = self.step_work(cost) + iteration_work(len(self.start)), 1 if self.per_generation else 2
        # A method for U leaves the mixing of generations to the iteration.
        iterations = cost.iterations + (0 if whole else 20 if cost.solve else 5)
        return cost.setup + (1 if whole else shifts) * cost.shift + 2 * iterations * each


#: From the two vectors and the method's name to a checked answer. It raises if they are not good enough.
Check = Callable[[Array, Array, str], T]


def _search(
    problem: Eigenproblem,
    check: Check[T],
    name: str,
    cost: Cost,
    starts: tuple[Array, Array],
    inverse: Callable[[float], Solve] | None = None,
    shift: float | None = None,
) -> Run[T]:
    """`inverse` gives the preconditioner for a value near the eigenvalue. That follows it from `shift`, unless None."""
    U, F, shifts, work = problem.choice.operator, problem.F, 0, problem.step_work(cost)

    def search(transposed: bool) -> Davidson:
        parts = partial(U.apply, transposed=transposed), partial(F.apply, transposed=transposed)
        return Davidson(partial(problem.images, *parts, None), starts[transposed], work)

    def use(solve: Solve) -> None:
        sides[0].precondition, sides[1].precondition = (lambda r: solve(r, False)), (lambda r: solve(r, True))

    def by_series(r: Array, transposed: bool) -> Array:
        value = abs(sides[transposed].value) or 1.0
        if not problem.per_generation:
            return series(partial(A.apply, transposed=transposed), r, value, problem.terms, lift)
        return series(
            lambda x: daxpy(F.apply(x, transposed), U.apply(x, transposed), a=1 / value), r, 1, problem.terms, _LIFT
        )

    sides, A = (search(False), search(True)), U + F
    lift = _LIFT * min(sides[0].value, 1.0)
    use(inverse(shift or 1.0) if inverse else by_series)
    estimate, failure = problem.work(cost._replace(setup=0.0, shift=0.0), bool(inverse)) / 2, None
    for tolerance in problem.tolerances:
        run, before = together(*(side.run(tolerance, estimate) for side in sides), work), sides[0].value
        try:
            while True:
                step = next(run)
                value = max(side.value for side in sides)
                doubt = abs(value - before) + abs(sides[0].value - sides[1].value) + _MARGIN * abs(value)
                is_far = shift is not None and value > 0 and abs(shift - value) > 5 * doubt
                if inverse and is_far and shifts < _MOST_SHIFTS and 3 * cost.shift < step.left:
                    shifts += 1
                    # A shift that is too low may have no factors. The last ones then stay.
                    with suppress(ConvergenceError):
                        use(inverse(value + doubt))
                        shift = value + doubt
                before = value
                yield step
        except StopIteration as end:
            try:
                return check(*map(non_negative, end.value), name)
            except ConvergenceError as error:
                failure, estimate = error, 0.0
    raise ConvergenceError(str(failure))


def by_products(problem: Eigenproblem, check: Check[T]) -> Entrant[T]:
    """The search is taken to need as many iterations as a solve with U does on products."""
    name = "Davidson's method on products" if problem.per_generation else "Arnoldi's method on products"
    cost, known = Products.cost, None if problem.choice.operator.is_tiny else problem.choice.rehearsal
    if known:
        cost = cost._replace(
            iterations=int(cost.iterations * known.by_products / solve_work(problem.choice.operator, cost))
        )
    return Entrant(problem.work(cost), partial(_search, problem, check, name, cost, (problem.start, problem.start)))


def _with_inverse_of_U(problem: Eigenproblem, check: Check[T], candidate: Candidate) -> Run[T]:
    method, cost = candidate.method, candidate.known_cost
    yield Step(candidate.cost.setup, problem.work(cost))
    shift = None if problem.per_generation else problem.choice.safe_shift
    # One step spreads the start over the life cycle.
    solve, name = method.at(shift or 1.0), f"Davidson's method with {method.description}"
    right, left = (np.abs(solve(problem.F.apply(problem.start, side), side)) for side in (False, True))
    starts = (right, left) if right.any() and left.any() else (problem.start, problem.start)
    return (yield from _search(problem, check, name, cost, starts, method.at, shift))


def _with_multigrid(problem: Eigenproblem, check: Check[T], hierarchy: Hierarchy, whole: Multigrid) -> Run[T]:
    """The eigenvalue and vectors of the coarsest grid are the start."""
    operators = [problem.choice.operator, problem.F]
    matrices = [*(hierarchy.coarsened(each)[-1] for each in operators), hierarchy.identities[-1]]
    searches = []
    for transposed in (False, True):
        parts = [(by_rows(matrix) if transposed else matrix).__matmul__ for matrix in matrices]
        searches.append(Davidson(partial(problem.images, *parts), np.ones(matrices[0].shape[0]), 2 * matrices[0].nnz))
        finished(searches[-1].run(1e-4))
    right, left = (hierarchy.refined(np.abs(each.vector) + 1e-3 * np.abs(each.vector).max()) for each in searches)
    yield Step(whole.cost.setup, problem.work(whole.cost._replace(setup=0.0), True))

    def inverse(value: float) -> Solve:
        return Multigrid(hierarchy, operators, (1.0, 1 / value)).at(1.0) if problem.per_generation else whole.at(value)

    shift = searches[0].value * (1.01 if problem.per_generation else 1.0003)
    name = f"Davidson's method with {whole.description}"
    return (yield from _search(problem, check, name, whole.cost, (right, left), inverse, shift))


def preconditioned(problem: Eigenproblem, check: Check[T], of_sum: Survey | None) -> Iterator[Entrant[T]]:
    """With each method for U, and with multigrid for U + F if its survey is given and finds a grid."""
    survey, axes = problem.choice.survey, of_sum.grid_axes if of_sum else None
    candidates = [each for each in problem.choice.for_eigenproblems() if each.cost.solve]
    for candidate in (each for each in candidates if axes is None or each.cost.exact):
        yield Entrant(problem.work(candidate.cost), partial(_with_inverse_of_U, problem, check, candidate))
    if of_sum and axes is not None:
        hierarchy = (survey if axes else of_sum).hierarchy(axes)
        whole = Multigrid(hierarchy, [survey.operator, problem.F])
        # Most of the set-up is that for U, which its solves need too.
        cost = whole.cost._replace(setup=whole.cost.setup / 3)
        yield Entrant(problem.work(cost, True), partial(_with_multigrid, problem, check, hierarchy, whole))
