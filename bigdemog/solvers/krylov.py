"""Solves with σI − U by one method: directly if it is exact, and otherwise by GMRES, judged by its true residual.

SciPy's GMRES cannot be paused, and spends more on each iteration than a product with a few thousand states takes.
"""

from __future__ import annotations

from collections.abc import Callable
from math import hypot, sqrt

import numpy as np
from scipy.linalg import lapack

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, READ
from bigdemog.solvers.method import Cost, Method
from bigdemog.solvers.race import Progress, Run, Step, repeated

#: The relative residual that an iteration aims for, and the largest backward error that is accepted from any method.
TIGHT, ACCEPTED = 1e-13, 1e-11
#: The memory that the vectors of one iteration may take.
BASIS_BYTES = 4e8
_RESTART, _MOST_CYCLES, _MOST_ROUNDS = 80, 60, 40
# A residual this small beside the terms that it is the difference of is rounding error.
_ROUNDING = 2e-15


def iteration_work(size: int) -> float:
    """The work of an iteration apart from its product: that of making a vector orthogonal to about twenty."""
    return 15 * CALL + 70 * READ * size


def solve_work(operator: Operator, cost: Cost) -> float:
    """An estimate of the work of one solve."""
    return cost.solve + cost.iterations * (cost.solve + operator.work + iteration_work(operator.size))


def orthogonalised(basis: Array, x: Array) -> tuple[Array, float]:
    """Take from x, in place, its parts along some orthonormal rows. Give those parts, and the length of the rest."""
    parts = basis @ x
    x -= parts @ basis
    left = float(x @ x)
    # What is left after a large cancellation is no longer orthogonal.
    if left < 0.02 * float(parts @ parts):
        x -= (more := basis @ x) @ basis
        parts, left = parts + more, float(x @ x)
    return parts, sqrt(left)


class Solver:
    """Solves with σI − U and its transpose, in steps."""

    def __init__(self, operator: Operator, method: Method) -> None:
        self.operator, self.method, self.exact = operator, method, method.cost.exact
        self.work = solve_work(operator, method.cost)
        inner = method.description
        self.description = inner if self.exact else f"GMRES with {inner}" if inner else "GMRES"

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
        left, progress = float(np.linalg.norm(residual)), Progress(max(tolerance, _ROUNDING) * start, self.work)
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
        inverse, plain, size = self.method.at(shift), not self.method.description, len(b)
        most = int(min(_RESTART, size, max(10, 2 * BASIS_BYTES / (8 * size))))
        basis, triangle = np.empty((most + 1, size)), np.zeros((most, most), order="F")
        rotations, ends = list[tuple[float, float]](), [float(np.linalg.norm(b))]
        np.divide(b, ends[0], out=basis[0])
        work = self.method.cost.solve + self.operator.work + iteration_work(size)
        for k in range(most):
            z = basis[k] if plain else inverse(basis[k], transposed)
            image = self.operator.apply(z, transposed)
            # The step is with the system less the identity, which spares a cancellation.
            if not plain:
                image += basis[k] - shift * z
            parts, length = orthogonalised(basis[: k + 1], image)
            if not np.isfinite(length):
                raise ConvergenceError("GMRES met numbers that are not finite.")
            column = (-parts).tolist()
            column[k] += shift if plain else 1.0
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
            if k % 4 == 3:
                yield progress.after(4 * work, abs(ends[-1]))
        count = len(rotations)
        y: Array = lapack.dtrtrs(triangle[:count, :count], ends[:count])[0] @ basis[:count]
        return y if plain else inverse(y, transposed)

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
            yield Step(self.operator.work, self.operator.work)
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
