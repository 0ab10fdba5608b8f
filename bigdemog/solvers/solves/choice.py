"""The method that solves with σI − U: the winner of a race among the candidates of the survey.

The race is run on the expected lengths of life, (I − U′)⁻¹ 1, which nearly every analysis needs. So the choice does not
depend on which solve is asked for first, and the eigenproblems learn from it what solves cost.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError, TooLargeError
from bigdemog.solvers.race import Entrant, Forecast, Run, race, repeated
from bigdemog.solvers.solves.krylov import TIGHT, Solver, solve_work
from bigdemog.solvers.solves.method import Candidate
from bigdemog.solvers.solves.survey import SOLVES, Survey, total_work

# A checked iterative solve resolves entries this far below its largest.
_DEPTH = 1e-35


@dataclass(frozen=True)
class Solution:
    """The solution; the method that found it, with its cost as measured; and the work of a solve on products alone."""

    x: Array
    winner: Candidate
    by_products: float


class Choice:
    """Solves for one survey. Without `rehearse`, the first solve that is asked for chooses the method."""

    def __init__(self, survey: Survey, rehearse: bool = True) -> None:
        self.survey, self.operator, self._rehearse = survey, survey.operator, rehearse
        self._holder: Candidate | None = None
        largest = float(self.operator.column_grid.max())
        #: A shift that is above the spectral radius: 1, unless there is a state in which no one dies.
        self.safe_shift = 1.0 if largest < 1 - 1e-9 else largest * (1 + 1e-4)

    @cached
    def rehearsal(self) -> Solution | None:
        """The race on the lengths of life. None if every method failed."""
        try:
            return self._race(np.ones(self.operator.size), self.safe_shift, True, TIGHT, False)
        except (ConvergenceError, TooLargeError):
            return None

    @property
    def holder(self) -> Candidate:
        """The method that solves at present. It changes only if it fails, or falls far behind its own record."""
        if self._holder is None and self.operator.is_tiny and self.survey.solver == "auto":
            self._holder = self.survey.cheapest()
        if self._holder is None and self._rehearse and self.rehearsal:
            self._holder = self.rehearsal.winner
        return self._holder or self.survey.cheapest()

    def solve(self, b: Array, shift: float, transposed: bool, tolerance: float, sharp: bool) -> Array:
        """If `sharp`, the small entries of the solution are accurate too."""
        known = vars(self).get("rehearsal") if self._rehearse and self.holder else None
        # The lengths of life are all at least 1, so they have no small entries.
        if known and transposed and shift == self.safe_shift and abs(b[0] - 1) < 1e-13 > np.abs(b - 1).max():
            return np.array(known.x)
        if self._holder and self._holder.cost.exact:
            return self._holder.method.at(shift)(b, transposed)
        outcome = self._race(b, shift, transposed, tolerance, sharp)
        if not self._holder or outcome.winner.method is not self._holder.method:
            self._holder = outcome.winner
        return outcome.x

    def _race(self, b: Array, shift: float, transposed: bool, tolerance: float, sharp: bool) -> Solution:
        operator, survey, holder = self.operator, self.survey, self._holder
        solves, by_products = 1 if holder else SOLVES, [solve_work(operator, survey.products.cost)]
        work = partial(total_work, operator, solves=solves)

        def run(candidate: Candidate) -> Run[Solution]:
            solver = Solver(operator, candidate.method)
            if candidate is not holder:
                yield Forecast(candidate.cost.setup, work(solver.method.cost))
            steps, spent = solver.estimate(b, shift, transposed, tolerance), 0.0
            try:
                while True:
                    spent += (step := next(steps)).spent
                    if candidate is survey.products:
                        by_products[0] = spent + step.left * (2 if step.left >= spent else 1)
                    yield step._replace(left=step.left + (solves - 1) * (spent + step.left))
            except StopIteration as end:
                x = end.value
            if sharp:
                x = yield from repeated(
                    solver.sharpened(b, x, shift, transposed, lambda x: _DEPTH * np.abs(x).max()), 0
                )
            # Products take at least as many steps to pass through the levels of a substitution as it does.
            least = solve_work(operator, survey.products.cost._replace(iterations=2 * solver.method.steps))
            return Solution(x, Candidate(solver.measured(spent), lambda: solver.method), max(by_products[0], least))

        def entrants(candidates: Sequence[Candidate]) -> Iterator[Entrant[Solution]]:
            return (Entrant(work(each.cost), partial(run, each)) for each in candidates)

        products = [survey.products] if survey.allows_products else []
        if holder:
            later = max(survey.work, 4 * work(holder.cost))
            return race(
                [Entrant(0.0, partial(run, holder))], (later, lambda: entrants([*products, *survey.candidates]))
            )
        return race(entrants(products), (survey.work, lambda: entrants(survey.candidates)))

    @property
    def survey_work(self) -> float:
        """The work that `for_eigenproblems` still takes: none if the rehearsal's winner came from the survey."""
        known = None if self.operator.is_tiny else self.rehearsal
        return 0.0 if known and known.winner.cost.solve else 2 * self.survey.work

    def for_eigenproblems(self) -> list[Candidate]:
        """The winner of the rehearsal, and the exact methods. It is the same whatever has been solved since."""
        known = None if self.operator.is_tiny else self.rehearsal
        if known is None:
            return self.survey.with_products
        if known.winner.cost.exact:
            return [known.winner]
        return [known.winner, *(each for each in self.survey.candidates if each.cost.exact)]
