"""The operator of one generation, K(σ) = F (σI − U)⁻¹, on the narrow space that F passes through, and its vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError
from bigdemog.operators.low_rank import LowRank
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, READ, STREAM
from bigdemog.solvers.eigenproblems.davidson import iteration_work
from bigdemog.solvers.eigenproblems.dominant import Dominant, by_lapack, dominant
from bigdemog.solvers.race import STEP, Entrant, Forecast, Run, at_once, repeated, together
from bigdemog.solvers.solves.choice import Choice
from bigdemog.solvers.solves.krylov import Solver, solve_work
from bigdemog.solvers.solves.method import Candidate, Cost

T = TypeVar("T")

TOLERANCE = 1e-12
# K is not written out if that takes more solves than this.
_MOST_INLETS = 64
# Up to this rank, LAPACK finds the vectors of a K that is written out.
_BY_LAPACK = 48
# Up to this many numbers, all those solves are made at once.
_AT_ONCE = 10_000_000


class ShiftTooLow(ConvergenceError):
    """A solve showed that the shift is not above the spectral radius of U."""

    def __init__(self, message: str = "a solve showed that U has no inverse at this shift.") -> None:
        super().__init__(message)


class Generations:
    """K(σ) for one method of solving with U: applied by a solve each time, or `written_out` first.

    Along axes that U does not move, such as a fixed trait or a plant's place, one solve serves all states at once.
    So K is written out with as many solves as there are ways to be born within one of those states.
    """

    def __init__(self, solver: Solver, F: LowRank, written_out: bool) -> None:
        self.solver, self.F, self.written_out = solver, F, written_out
        self._table = self._matrix = np.zeros(0)
        self._lives: Array | None = None

    @property
    def is_solved_afresh(self) -> bool:
        """Whether the vectors at each shift owe nothing to those at the last."""
        return self.written_out and self.F.rank <= _BY_LAPACK

    @staticmethod
    def work(U: Operator, F: LowRank, cost: Cost, written_out: bool, shifts: int, steps: float = 0.0) -> float:
        """An estimate for both vectors of K at several shifts, each of which starts from the last.

        `steps` is how often K is applied at each, if that is known. With exact solves that are set up and cost much,
        the estimate is hopeful, since the first shift soon shows whether generations mix quickly.
        """
        solve = solve_work(U, cost) * (1 if cost.exact else 1.2) + F.operator.work + 50 * CALL
        if written_out:
            each = F.mix_work + READ * F.rank * F.inlets + iteration_work(F.rank)
            inner = 40 * (1 + shifts) * each if F.rank > _BY_LAPACK else shifts * (200 * CALL + 16 * F.rank**3)
            shared = cost.shared if cost.exact and F.inlets * U.size <= _AT_ONCE else 0.0
            return cost.setup + shifts * (cost.shift + (F.inlets + 2) * solve - (F.inlets - 1) * shared) + inner
        is_hopeful = cost.exact and not cost.setup and solve > STEP
        steps = steps or min(2 * F.rank - 1, 5 if is_hopeful else 16) * (1 + 1 / shifts)
        return cost.setup + shifts * (cost.shift + steps * solve)

    @cached
    def _weights(self) -> tuple[float, ...]:
        return tuple(float(self.F.gather(np.ones(self.F.operator.size), side).sum()) for side in (False, True))

    def _solved(self, b: Array, shift: float, transposed: bool, tolerance: float, guess: Array | None) -> Run[Array]:
        def negligible(y: Array) -> float:
            """An error in every entry of y that would hardly change what F makes of it."""
            return (
                min(0.01, 30 * tolerance)
                * float(np.abs(self.F.gather(y, transposed)).sum())
                / self._weights[transposed]
            )

        y = yield from self.solver.estimate(b, shift, transposed, tolerance / 10, guess)
        if not np.isfinite(y.sum()) or (y.min() < -max(1e-6, tolerance) * y.max() and b.min() >= 0):
            raise ShiftTooLow
        return (yield from self.solver.sharpened(b, y, shift, transposed, negligible))

    def _each_born(self) -> Iterator[Array]:
        """For each way to be born, one newborn in every group."""
        return (self.F.emit(np.tile(unit, self.F.groups)) for unit in np.eye(self.F.inlets))

    @cached
    def _born(self) -> Array:
        return np.column_stack(list(self._each_born()))

    def prepare(self, shift: float, tolerance: float) -> Run[None]:
        F, solver = self.F, self.solver
        solver.method.at(shift)
        if not self.written_out:
            return
        if solver.exact and F.inlets * solver.operator.size <= _AT_ONCE:
            self._lives = lives = solver.method.solve_columns(shift, self._born)
            if not np.isfinite(lives.sum()) or lives.min() < -1e-6 * lives.max():
                raise ShiftTooLow
            columns = [F.gather(y) for y in lives.T]
        else:
            columns = []
            for done, b in enumerate(self._each_born()):
                y = yield from repeated(self._solved(b, shift, False, tolerance, None), F.inlets - done + 1)
                columns.append(F.gather(y))
        self._table = np.maximum(np.stack(columns, axis=1), 0).reshape(F.groups, F.outlets, F.inlets)
        if F.rank <= _BY_LAPACK:
            self._matrix = block_diag(*self._table) @ self._mixing

    @cached
    def _mixing(self) -> Array:
        F = self.F
        return np.column_stack([F.mix(unit) for unit in np.eye(F.rank)]) if F.groups > 1 else np.eye(F.rank)

    def _from_table(self, x: Array, transposed: bool) -> Array:
        F, table = self.F, self._table
        if transposed:
            return F.mix(np.einsum("goi,go->gi", table, x.reshape(F.groups, -1)), True)
        return np.ravel(np.einsum("goi,gi->go", table, F.mix(x).reshape(F.groups, -1)))

    def find(self, side: Side, shift: float, tolerance: float = TOLERANCE) -> Run[Dominant]:
        """The dominant eigenvector of K(σ) or its transpose, once the shift is prepared."""
        F, transposed = self.F, side.transposed

        def apply(x: Array) -> Run[Array]:
            guess = side.states if len(side.states) else None
            side.states = yield from self._solved(F.spread(x, transposed), shift, transposed, tolerance, guess)
            side.solves += 1
            return F.gather(side.states, transposed)

        if self.written_out:
            if self._matrix.any():
                with suppress(ConvergenceError, np.linalg.LinAlgError):
                    side.start = by_lapack(self._matrix.T if transposed else self._matrix)
            work = F.mix_work + 10 * CALL + STREAM * self._table.size
            search = dominant(
                lambda x: at_once(partial(self._from_table, x, transposed)), side.start, tolerance, work, False
            )
            pair = yield from repeated(search, 0, self.solver.work)
            if transposed or self._lives is None or F.groups > 1:
                yield from apply(pair.vector)
            else:
                side.states = self._lives @ F.mix(pair.vector)
        else:
            pair = yield from dominant(
                apply, side.start, tolerance, self.solver.work + F.operator.work, not self.solver.exact
            )
        if not np.isfinite(pair.value):
            raise ShiftTooLow
        if pair.value > 0:
            side.start = pair.image / pair.value
        return pair

    def both_sides(
        self, right: Side, left: Side, shift: float, tolerance: float = TOLERANCE
    ) -> Run[tuple[Dominant, Dominant]]:
        yield from self.prepare(shift, tolerance)
        work = self.solver.operator.work / self.solver.method.steps
        first, second = (self.find(side, shift, tolerance) for side in (right, left))
        return (yield from together(first, second, 0 if self.written_out else work))


class Side:
    """The right or the left eigenvector of K(σ), followed as σ changes."""

    def __init__(self, rank: int, transposed: bool) -> None:
        self.start, self.transposed, self.solves = np.ones(rank), transposed, 0
        #: (σI − U)⁻¹ applied to the latest vector: an eigenvector of (σI − U)⁻¹ F.
        self.states = np.zeros(0)


def entrants(choice: Choice, F: Operator, shifts: int, use: Callable[[Generations], Run[T]]) -> Iterator[Entrant[T]]:
    """One for each method of solving with U, and each way to apply K."""
    U = choice.operator
    moved = U.moved_axes
    fixed = [axis for axis, n in enumerate(U.shape) if n > 1 and axis not in moved]
    ways = [(thin := LowRank(F), False), (thin, True), *([(LowRank(F, fixed), True)] if fixed else [])]

    def run(candidate: Candidate, thin: LowRank, written_out: bool) -> Run[T]:
        cost = candidate.known_cost
        # The estimate stays as cautious as it was.
        hope = 0.0 if candidate.cost.exact and not candidate.cost.setup else min(2 * thin.rank, 20)
        yield Forecast(candidate.cost.setup, Generations.work(U, thin, cost, written_out, shifts, hope))
        return (yield from use(Generations(Solver(U, candidate.method, cost), thin, written_out)))

    for candidate in choice.for_eigenproblems():
        for thin, written_out in ways:
            if not written_out or (thin.rank > 1 and max(thin.inlets, thin.outlets) <= _MOST_INLETS):
                work = Generations.work(U, thin, candidate.cost, written_out, shifts)
                yield Entrant(work, partial(run, candidate, thin, written_out), thin.rank > 2 and not written_out)
