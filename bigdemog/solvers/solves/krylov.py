"""Solves with σI − U by one method: directly if it is exact, and otherwise by GMRES, judged by its true residual.

SciPy's GMRES cannot be paused, and spends more on each iteration than a product with a few thousand states takes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import hypot, sqrt

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import daxpy

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, READ
from bigdemog.solvers.race import Forecast, Progress, Run, repeated
from bigdemog.solvers.solves.method import Cost, Method

#: The relative residual that an iteration aims for, and the largest backward error that is accepted from any method.
TIGHT, ACCEPTED = 1e-13, 1e-11
#: The memory that the vectors of one iteration may take.
BASIS_BYTES = 4e8
_RESTART, _MOST_CYCLES, _MOST_ROUNDS, _HIGHEST_DEGREE = 80, 60, 40, 8
# A residual this small beside the terms that it is the difference of is rounding error.
_ROUNDING = 2e-15


def iteration_work(size: int) -> float:
    """The work of an iteration apart from its product: that of making a vector orthogonal to a dozen, twice."""
    return 20 * CALL + 60 * READ * size


def degree(product: float, overhead: float) -> int:
    """How many products an iteration takes if it has no preconditioner: enough to cost as much as the rest of it."""
    return int(min(_HIGHEST_DEGREE, 1 + overhead / product))


def series(apply: Callable[[Array], Array], x: Array, value: float, terms: int, lift: float = 0.0) -> Array:
    """A multiple of (I + B + B² + …) x, with B = (A + lift) / (value + lift): the first terms of (value − A)⁻¹ x.

    An iteration with it is one on a power of B. `lift` keeps apart the eigenvalues of a periodic A.
    """
    y, weight = x, 1.0
    for _ in range(terms - 1):
        image, weight = apply(y), weight * (value + lift)
        y = daxpy(x, daxpy(y, image, a=lift) if lift else image, a=weight)
    return y


def iterations(cost: Cost, terms: int) -> float:
    """The iterations that a method takes. That of products is stated for one product each, and falls with more."""
    return cost.iterations if cost.solve else cost.iterations * (0.25 + 0.75 / terms)


def _step_work(operator: Operator, cost: Cost) -> float:
    overhead = iteration_work(operator.size)
    return overhead + (cost.solve + operator.work if cost.solve else degree(operator.work, overhead) * operator.work)


def solve_work(operator: Operator, cost: Cost) -> float:
    """An estimate of the work of one solve."""
    terms = degree(operator.work, iteration_work(operator.size))
    return cost.solve + iterations(cost, terms) * _step_work(operator, cost)


def orthogonalised(basis: Array, x: Array) -> tuple[Array, float]:
    """Take from x, in place, its parts along some orthonormal rows. Give those parts, and the length of the rest."""
    parts = basis @ x
    x -= parts @ basis
    left = float(x @ x)
    # What is left after a cancellation has lost its orthogonality (Daniel, Gragg, Kaufman & Stewart 1976).
    if left < float(parts @ parts):
        x -= (more := basis @ x) @ basis
        parts, left = parts + more, float(x @ x)
    return parts, sqrt(left)


class Solver:
    """Solves with σI − U and its transpose, in steps."""

    def __init__(self, operator: Operator, method: Method, cost: Cost | None = None) -> None:
        self.operator, self.method, self.exact = operator, method, method.cost.exact
        #: The method's cost, as measured if it has been; and the work of one solve.
        self.cost = cost or method.cost
        self.work = solve_work(operator, self.cost)
        inner = method.description
        self.description = inner if self.exact else f"GMRES with {inner}" if inner else "GMRES"

    def measured(self, spent: float) -> Cost:
        """The method's cost once it is set up, given the work that a solve took."""
        cost = self.method.cost._replace(setup=0.0)
        each = solve_work(self.operator, cost._replace(iterations=1)) - cost.solve
        return cost if self.exact or not each > 0 else cost._replace(iterations=2 + int(spent / each))

    def residual(self, b: Array, x: Array, shift: float, transposed: bool) -> Array:
        residual = self.operator.apply(x, transposed)
        residual += b
        residual -= shift * x
        return residual

    def estimate(
        self, b: Array, shift: float, transposed: bool, tolerance: float = TIGHT, guess: Array | None = None
    ) -> Run[Array]:
        """A solution whose error is small beside its largest entry."""
        inverse = self.method.at(shift)
        if self.exact:
            return inverse(b, transposed)
        if not np.isfinite(scale := float(np.abs(b).max())):
            raise ConvergenceError("GMRES was given a right-hand side that is not finite.")
        if scale == 0:
            return np.zeros(len(b))
        b, x = b / scale, np.zeros(len(b))
        residual, start = b, float(np.linalg.norm(b))
        if guess is not None:
            improved = self.residual(b, guess / scale, shift, transposed)
            x, residual = (guess / scale, improved) if np.linalg.norm(improved) < start else (x, residual)
        left = float(np.linalg.norm(residual))
        progress = Progress(left, max(tolerance, _ROUNDING) * start, self.work)
        for _ in range(_MOST_CYCLES):
            if left <= progress.goal:
                return x * scale
            x += yield from self._cycle(residual, shift, transposed, progress)
            residual = self.residual(b, x, shift, transposed)
            before, left = left, float(np.linalg.norm(residual))
            floor = _ROUNDING * (start + shift * float(np.linalg.norm(x)))
            progress.goal, stalled = max(progress.goal, floor), not left < 0.8 * before
            if left <= progress.goal or (stalled and left <= 100 * floor):
                return x * scale
            if stalled:
                break
        raise ConvergenceError(
            f"GMRES stopped at a relative residual of {left / start:.1e} on {len(b):,} states. "
            'Try solver="lu", or fewer states.'
        )

    def _cycle(self, b: Array, shift: float, transposed: bool, progress: Progress) -> Run[Array]:
        """One cycle of GMRES, preconditioned on the right (Saad & Schultz 1986)."""
        size, plain, apply = len(b), not self.method.cost.solve, partial(self.operator.apply, transposed=transposed)
        inverse, terms = self.method.at(shift), degree(self.operator.work, iteration_work(size))

        def less_identity(x: Array) -> Array:
            """(I − the preconditioned system) x. Iterating on this spares a cancellation."""
            if plain:
                for _ in range(terms):
                    x = apply(x) if shift == 1 else apply(x) / shift
                return x
            z = inverse(x, transposed)
            return np.asarray(daxpy(z, daxpy(x, apply(z)), a=-shift))

        most = int(min(_RESTART, size, max(10, 2 * BASIS_BYTES / (8 * size))))
        basis, triangle = np.empty((most + 1, size)), np.zeros((most, most), order="F")
        rotations, ends = list[tuple[float, float]](), [float(np.linalg.norm(b))]
        np.divide(b, ends[0], out=basis[0])
        work = _step_work(self.operator, self.method.cost)
        for k in range(most):
            parts, length = orthogonalised(basis[: k + 1], image := less_identity(basis[k]))
            if not np.isfinite(length):
                raise ConvergenceError("GMRES met numbers that are not finite.")
            column = (-parts).tolist()
            column[k] += 1
            for row, (cos, sin) in enumerate(rotations):
                a, c = column[row], column[row + 1]
                column[row], column[row + 1] = cos * a + sin * c, cos * c - sin * a
            if not (pivot := hypot(column[k], length)):
                raise ConvergenceError(f"the system is singular at the shift {shift:.9g}.")
            rotations.append((column[k] / pivot, -length / pivot))
            column[k] = pivot
            triangle[: k + 1, k] = column
            ends[k:] = rotations[k][0] * ends[k], -rotations[k][1] * ends[k]
            if abs(ends[-1]) <= max(0.7 * progress.goal, 1e-16 * abs(ends[0])):
                break
            np.divide(image, length, out=basis[k + 1])
            if k % 2:
                yield progress.after(2 * work, abs(ends[-1]))
        count = len(rotations)
        y: Array = lapack.dtrtrs(triangle[:count, :count], ends[:count])[0] @ basis[:count]
        return series(apply, y, shift, terms) / shift**terms if plain else inverse(y, transposed)

    def sharpened(
        self, b: Array, x: Array, shift: float, transposed: bool, negligible: Callable[[Array], float]
    ) -> Run[Array]:
        """An iterative solution with its small entries made accurate too, down to a residual of negligible(x).

        An iteration is accurate only beside the largest entry, yet a rare state may have a huge fecundity.
        Each round solves for what is left of the residual once the entries that are right are set aside.
        """
        for _ in range(0 if self.exact else _MOST_ROUNDS):
            residual = self.residual(b, x, shift, transposed)
            residual[np.abs(residual) <= ACCEPTED * (np.abs(b) + shift * np.abs(x))] = 0
            worst, floor = np.abs(residual).max(), max(negligible(x), 1e-290)
            if not worst > floor:
                break
            x = x + (
                yield from repeated(self.estimate(residual, shift, transposed, max(1e-11, 0.01 * floor / worst)), 0.5)
            )
            yield Forecast(self.operator.work, self.operator.work)
        return x

    def exceeds_radius(self, shift: float) -> Run[bool]:
        """Whether `shift` is above the spectral radius, as it is just when (σI − U′)⁻¹ 1 is positive."""
        if shift > self.operator.column_grid.max() * (1 + 1e-12):
            return True
        try:
            x = yield from self.estimate(np.ones(self.operator.size), shift, transposed=True)
        except ConvergenceError:
            return False
        return bool(np.isfinite(x).all() and x.min() * shift > 0.5)
