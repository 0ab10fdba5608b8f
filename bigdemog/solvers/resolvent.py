"""The resolvent (σI − U)⁻¹ of an operator: set up once, solved often, and checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.operators.reduction import Reduction
from bigdemog.parallel import one_blas_thread
from bigdemog.solvers.krylov import ACCEPTED, TIGHT, Solver, solve_work
from bigdemog.solvers.method import Approximate, Candidate, Cost, Products
from bigdemog.solvers.race import Entrant, Run, Step, race, repeated
from bigdemog.solvers.survey import SOLVES, Survey

# A checked iterative solve resolves entries this far below its largest.
_DEPTH = 1e-35


class Resolvent:
    """Solves with σI − U and its transpose, on the reduced operator, by the method that last won the race.

    `beside` is an operator that will be added to U in eigenproblems, so that the two are reduced together.
    """

    def __init__(
        self, operator: Operator, solver: str = "auto", names: Sequence[str] = (), beside: Operator | None = None
    ) -> None:
        self.operator, self.solver, self.names = operator, solver, names
        self.beside = beside or Operator(operator.shape, [])
        #: How many solves were made, and the largest backward error among those checked.
        self.solves, self.worst_residual = 0, 0.0
        self._winner: tuple[Candidate, float] | None = None
        self._lifetimes: Array | None = None

    @cached_property
    def reduction(self) -> Reduction:
        # A named solver works on the matrix as the user stated it.
        return Reduction([self.operator, self.beside], reduce=self.solver == "auto")

    @cached_property
    def survey(self) -> Survey:
        """The methods for the reduced U."""
        return Survey(self.reduction.reduced[0], self.solver, self.names)

    def along_with(self, F: Operator) -> Resolvent:
        """A resolvent of U that is reduced together with F."""
        return self if F.terms == self.beside.terms else Resolvent(self.operator, self.solver, self.names, F)

    def leaving(self, mask: Array) -> Resolvent:
        """The resolvent of the operator with only the columns in `mask`."""
        return Resolvent(self.operator.leaving(mask), self.solver, self.names)

    def plus(self, other: Operator) -> Resolvent:
        """The resolvent of U + `other`, for which the methods for U serve as preconditioners too."""
        return _SumResolvent(self, other) if other.terms else self

    def _candidates(self) -> list[Candidate]:
        return self.survey.candidates

    def _gathered(self, x: Array, transposed: bool) -> Array:
        return self.reduction.R[0].apply(x, transposed)

    @cached_property
    def _products(self) -> Candidate:
        return Candidate.of(Products())

    def _race(self, b: Array, shift: float, transposed: bool, tolerance: float, sharp: bool) -> Array:
        """Solve with the reduced operator. The first solve chooses the method for several; a later one, for itself."""
        operator, holder = self.survey.operator, self._winner
        solves = 1 if holder else SOLVES

        def work(cost: Cost) -> float:
            return cost.setup + cost.shift + solves * solve_work(operator, cost)

        def solution(solver: Solver) -> Run[Array]:
            x = yield from solver.estimate(b, shift, transposed, tolerance)
            if sharp:
                x = yield from solver.sharpened(b, x, shift, transposed, lambda x: _DEPTH * np.abs(x).max())
            return x

        def run(candidate: Candidate) -> Run[Array]:
            solver = Solver(operator, candidate.method)
            if not (holder and candidate is holder[0]):
                yield Step(candidate.cost.setup, work(solver.method.cost))
            x = yield from repeated(solution(solver), solves - 1)
            self._winner = candidate, solver.work
            return x

        def entrants(candidates: Sequence[Candidate]) -> Iterator[Entrant[Array]]:
            return (
                Entrant(work(each.cost), partial(run, each))
                for each in candidates
                if not holder or each is not holder[0]
            )

        if holder and holder[0].method.cost.exact:
            return holder[0].method.at(shift)(b, transposed)
        first = [Entrant(0.0, partial(run, holder[0]))] if holder else []
        first += entrants([self._products] if self.survey.allows_products else [])
        return race(first, (self.survey.work, lambda: entrants(self._candidates())))

    def _choose(self) -> None:
        """Choose the method on the expected lengths of life, so that it does not depend on which solve comes first."""
        if self._winner is None:
            largest = float(self.operator.column_grid.max())
            # If no one dies in some state, I − U may be singular.
            shift = 1.0 if largest < 1 - 1e-9 else largest * (1 + 1e-4)
            x = self._solution(np.ones(self.operator.size), shift, True, TIGHT, True)
            self._lifetimes = x if shift == 1 else None

    @property
    def _solver(self) -> Solver:
        self._choose()
        assert self._winner is not None
        return Solver(self.survey.operator, self._winner[0].method)

    @property
    def is_exact(self) -> bool:
        return self._solver.exact

    @property
    def description(self) -> str:
        """The method, in words."""
        return self.described(self._solver.description)

    def described(self, method: str) -> str:
        """A method's name, with the grid that it ran on if that is not the model's own."""
        reduction, names = self.reduction, self.survey.names
        grid = ", ".join(f"{names[axis]} on {reduction.Q.shape[axis]:,} nodes" for axis in reduction.axes)
        return f"{method}, with {grid}" if grid else method

    def _solution(self, b: Array, shift: float, transposed: bool, tolerance: float, sharp: bool) -> Array:
        with np.errstate(all="ignore"), one_blas_thread(len(b)):
            if not self.reduction.axes:
                return self._race(b, shift, transposed, tolerance, sharp)
            Q = self.reduction.Q.apply
            down, up = (Q, self._gathered) if transposed else (self._gathered, Q)
            x = up(self._race(down(b, transposed), shift, transposed, tolerance, sharp), transposed)
            x += b
            return x if shift == 1 else np.divide(x, shift, out=x)

    def estimate(
        self, b: Array, shift: float, transposed: bool = False, tolerance: float = TIGHT, sharp: bool = False
    ) -> Array:
        """A solve without the check, for a caller that checks its own result."""
        self.solves += 1
        if not self.operator.is_tiny:
            self._choose()
        if self._lifetimes is not None and transposed and shift == 1 and b[0] == 1 and (b == 1).all():
            return self._lifetimes.copy()
        return self._solution(b, shift, transposed, tolerance, sharp)

    def solve(self, b: Array, shift: float = 1.0, transposed: bool = False) -> Array:
        """x with (shift · I − U) x = b, or with the transpose. Raises unless the true residual is small."""
        x = self.estimate(b, shift, transposed, sharp=True)
        for refined in (False, True):
            with np.errstate(all="ignore"), one_blas_thread(len(b)):
                residual = self.operator.apply(x, transposed)
                residual += b
                residual -= x if shift == 1 else shift * x
                error = _largest(residual) / max(_largest(b) + shift * _largest(x), 1e-300)
            if error <= ACCEPTED:
                self.worst_residual = max(self.worst_residual, float(error))
                return x
            if refined or not np.isfinite(error):
                break
            x = x + self.estimate(residual, shift, transposed, 1e-6)
        raise ConvergenceError(
            f"a solve by {self.description} left a relative residual of {error:.1e}. "
            'Try another solver, such as solver="lu".'
        )

    def exceeds_radius(self, shift: float) -> bool:
        """Whether `shift` is above the spectral radius, as it is just when (σI − U′)⁻¹ 1 is positive."""
        if shift > self.operator.column_grid.max() * (1 + 1e-12):
            return True
        try:
            x = self.estimate(np.ones(self.operator.size), shift, transposed=True)
        except ConvergenceError:
            return False
        return bool(np.isfinite(x).all() and x.min() * shift > 0.5)


def _largest(x: Array) -> float:
    return float(np.maximum(x.max(), -x.min()))


class _SumResolvent(Resolvent):
    """Its shift is close to its radius, so the first solve that is asked for chooses its method."""

    def __init__(self, part: Resolvent, other: Operator) -> None:
        super().__init__(part.operator + other, "auto", part.names)
        self._part = part.along_with(other)
        self._original = part

    @cached_property
    def reduction(self) -> Reduction:
        return self._part.reduction

    @cached_property
    def survey(self) -> Survey:
        U, other = self.reduction.reduced
        return Survey(U + other, "auto", self.names)

    def _candidates(self) -> list[Candidate]:
        # Where nothing is reduced, the methods that were built for U serve again.
        part = self._part if self.reduction.axes or self._original.reduction.axes else self._original

        def approximate(each: Candidate) -> Candidate:
            return Candidate(Approximate.cost_of(each.cost), lambda: Approximate(each.method))

        return [*self.survey.candidates, *map(approximate, [] if self.operator.is_tiny else part.survey.candidates)]

    def _gathered(self, x: Array, transposed: bool) -> Array:
        return self.reduction.R[0].apply(x, transposed) + self.reduction.R[1].apply(x, transposed)

    def estimate(
        self, b: Array, shift: float, transposed: bool = False, tolerance: float = TIGHT, sharp: bool = False
    ) -> Array:
        self.solves += 1
        self._original.solves += 1
        return self._solution(b, shift, transposed, tolerance, sharp)
