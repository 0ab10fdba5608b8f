"""The Perron pair of U + F from the operator K(σ) = F (σI − U)⁻¹, which has radius 1 at the root.

K acts on the narrow space that F passes through, often of a few dimensions. ln ρ(K) is convex and
falling in ln σ, so Newton's method finds the root in a few solves, whatever the period.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from math import exp, expm1, log, sqrt
from typing import TypeVar

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError
from bigdemog.operators.low_rank import LowRank
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, READ, STREAM
from bigdemog.solvers.choice import Choice
from bigdemog.solvers.davidson import iteration_work
from bigdemog.solvers.dominant import FEW, Dominant, by_arpack, dominant
from bigdemog.solvers.krylov import Solver, solve_work
from bigdemog.solvers.method import Candidate, Cost
from bigdemog.solvers.race import Entrant, Run, Step, at_once, repeated, together

T = TypeVar("T")

TOLERANCE = 1e-12
#: Newton's method takes about this many shifts.
SHIFTS = 5
_MOST_STEPS = 120
# K is not written out if that takes more solves than this.
_MOST_INLETS = 64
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
        self._table = np.zeros(0)
        self._lives: Array | None = None

    @staticmethod
    def work(U: Operator, F: LowRank, cost: Cost, written_out: bool, shifts: int) -> float:
        """An estimate for both vectors of K at several shifts, each of which starts from the last."""
        solve = solve_work(U, cost) * (1 if cost.exact else 1.2) + F.operator.work + 20 * CALL
        steps = 2 * min(2 * F.rank - 1, 12 if F.rank <= 100 else 25) * (1 + shifts) / 2
        if written_out:
            each = F.mix_work + READ * F.rank * F.inlets + iteration_work(F.rank)
            inner = 2 * steps * each if F.rank > FEW else 300 * CALL * shifts
            shared = cost.shared if cost.exact and F.inlets * U.size <= _AT_ONCE else 0.0
            return cost.setup + shifts * (cost.shift + (F.inlets + 2) * solve - (F.inlets - 1) * shared) + inner
        return cost.setup + shifts * cost.shift + steps * solve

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

    def prepare(self, shift: float, tolerance: float) -> Run[None]:
        F, solver = self.F, self.solver
        solver.method.at(shift)
        if not self.written_out:
            return
        born = (F.emit(np.tile(unit, F.groups)) for unit in np.eye(F.inlets))
        if solver.exact and F.inlets * solver.operator.size <= _AT_ONCE:
            self._lives = lives = solver.method.solve_columns(shift, np.column_stack(list(born)))
            if not np.isfinite(lives.sum()) or lives.min() < -1e-6 * lives.max():
                raise ShiftTooLow
            columns = [F.gather(y) for y in lives.T]
        else:
            columns = []
            for done, b in enumerate(born):
                y = yield from repeated(self._solved(b, shift, False, tolerance, None), F.inlets - done + 1)
                columns.append(F.gather(y))
        self._table = np.maximum(np.stack(columns, axis=1), 0).reshape(F.groups, F.outlets, F.inlets)

    def _from_table(self, x: Array, transposed: bool) -> Array:
        F, table = self.F, self._table
        if transposed:
            return F.mix(np.einsum("goi,go->gi", table, x.reshape(F.groups, -1)), True)
        return np.ravel(np.einsum("goi,gi->go", table, F.mix(x).reshape(F.groups, -1)))

    def find(self, side: Side, shift: float, tolerance: float = TOLERANCE) -> Run[Dominant]:
        """The dominant eigenvector of K(σ) or its transpose, once the shift is prepared."""
        F, transposed = self.F, side.transposed

        def apply(x: Array) -> Run[Array]:
            side.states = yield from self._solved(F.spread(x, transposed), shift, transposed, tolerance, side.states)
            return F.gather(side.states, transposed)

        if self.written_out:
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
        self.start, self.transposed = np.ones(rank), transposed
        #: (σI − U)⁻¹ applied to the latest vector: an eigenvector of (σI − U)⁻¹ F.
        self.states: Array = None  # type: ignore[assignment]


def entrants(choice: Choice, F: Operator, shifts: int, use: Callable[[Generations], Run[T]]) -> Iterator[Entrant[T]]:
    """One for each method of solving with U, and each way to apply K."""
    U = choice.operator
    moved = {axis for term in U.terms for factor in term.factors for axis in factor.axes}
    fixed = [axis for axis, n in enumerate(U.shape) if n > 1 and axis not in moved]
    ways = [(thin := LowRank(F), False), (thin, True), *([(LowRank(F, fixed), True)] if fixed else [])]

    def run(candidate: Candidate, thin: LowRank, written_out: bool) -> Run[T]:
        cost = candidate.known_cost
        yield Step(candidate.cost.setup, Generations.work(U, thin, cost, written_out, shifts))
        return (yield from use(Generations(Solver(U, candidate.method, cost), thin, written_out)))

    for candidate in choice.for_eigenproblems():
        for thin, written_out in ways:
            if not written_out or (thin.rank > 1 and max(thin.inlets, thin.outlets) <= _MOST_INLETS):
                work = Generations.work(U, thin, candidate.cost, written_out, shifts)
                yield Entrant(work, partial(run, candidate, thin, written_out))


def vectors(K: Generations, use_arpack: bool) -> Run[tuple[Array, Array]]:
    """The right and left Perron vectors of U + F, for a class in which some cycle passes through F."""
    solver, F = K.solver, K.F
    safe = float(solver.operator.column_grid.max()) * (1 + 1e-3)
    low, high = 0.0, float((solver.operator.column_grid + F.operator.column_grid).max()) * (1 + 1e-3)
    shift, tolerance, previous = min(1.0, high), 1e-2, None
    sides = right, left = Side(F.rank, False), Side(F.rank, True)
    restarted, clashes, cost = False, 0, solver.cost._replace(setup=0.0)
    each = Generations.work(solver.operator, F, cost, K.written_out, SHIFTS) / SHIFTS
    for done in range(_MOST_STEPS):
        to_come = max(SHIFTS - done, 1 + done / 4)
        yield Step(cost.shift, to_come * each)
        try:
            x, u = yield from repeated(
                K.both_sides(right, left, shift, tolerance), 0.5 * (to_come - 1), to_come * cost.shift
            )
        except ConvergenceError as failure:
            if shift >= safe and not (solver.exact and isinstance(failure, ShiftTooLow)):
                raise
            low, previous = shift, None
            shift = safe if low < safe < high else sqrt(low * high)
            continue
        overlap = float(u.vector @ x.image)
        if overlap <= 0 or u.vector @ x.vector <= 0 or left.states @ right.states <= 0:
            # The vectors miss each other if they are rough, or if K has underflowed.
            if tolerance > TOLERANCE and x.value > 0:
                tolerance = TOLERANCE
            else:
                high, shift = shift, max(sqrt(low * shift), shift / 2)
            continue
        excess = log(overlap / float(u.vector @ x.vector))
        slope = shift * float(left.states @ right.states) / overlap
        rough = x.residual + u.residual + (0 if solver.exact else tolerance)
        settled = abs(excess) <= max(TOLERANCE / 5, 1e-15 * slope) or high - low <= 1e-15 * high
        if settled and (tolerance <= TOLERANCE or rough <= TOLERANCE):
            # A part of the vector that has become tiny may be the one that dominates at this shift.
            if restarted or min(side.start.min() / side.start.max() for side in sides) > 1e-3:
                break
            if (yield from K.find(fresh := Side(F.rank, False), shift)).value <= x.value * (1 + 1e-9):
                break
            right.start, left.start = fresh.start, np.ones(F.rank)
            low, high, previous, restarted = shift, max(high, 2 * shift), None, True
            continue
        if tolerance <= TOLERANCE and abs(x.value - u.value) > 1e-6 * x.value and (clashes := clashes + 1) > 3:
            raise ConvergenceError("the two sides of the renewal equation disagree, as they do under a strong drift.")
        if abs(excess) > 30 * rough:
            low, high = (shift, high) if excess > 0 else (low, shift)
        step = _step(excess, slope, log(shift), previous)
        previous, proposed = (log(shift), slope), shift * exp(min(step, 50))
        shift = proposed if low <= proposed <= high else sqrt(low * high)
        tolerance = max(TOLERANCE, min(tolerance, 1e-3 * excess**2))
    else:
        raise ConvergenceError("Newton's method on the renewal equation did not converge.")
    if not (yield from solver.exceeds_radius(shift)):
        raise ConvergenceError("the root of the renewal equation is not the dominant eigenvalue.")
    w, v = np.maximum(right.states, 0), np.maximum(left.states, 0)
    if use_arpack:
        w, v = _by_arpack(solver, F, shift, w, False), _by_arpack(solver, F, shift, v, True)
    return w, v


def _step(excess: float, slope: float, at: float, previous: tuple[float, float] | None) -> float:
    """Newton's step in ln σ, bent as if 1/slope were linear, which it is near a pole of K."""
    if previous is None or at == previous[0]:
        return excess / slope
    bend = min(1.0, (1 / slope - 1 / previous[1]) / (at - previous[0]))
    return expm1(min(bend * excess, 5)) / (bend * slope) if bend > 1e-8 else excess / slope


def _by_arpack(solver: Solver, F: LowRank, shift: float, start: Array, transposed: bool) -> Array:
    """ARPACK on (σI − U)⁻¹ F over all states, then one more step for the signs and the small entries."""

    def apply(x: Array) -> Array:
        return solver.method.at(shift)(F.operator.apply(x, transposed), transposed)

    scale = start + 1e-30 * start.max()
    x = scale * by_arpack(lambda y: apply(scale * y) / scale, start / scale, TOLERANCE)
    return np.maximum(apply(x), 0)
