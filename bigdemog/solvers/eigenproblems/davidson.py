"""The rightmost eigenvalue of A, a weighted sum of parts, and its vector, by Davidson's method (Morgan & Scott 1986).

It adds the preconditioned residual to a basis, and takes the best vector in that. Without a preconditioner it spans
the same vectors as ARPACK's restarted Arnoldi method. Unlike ARPACK it can be paused, and shows how fast it converges.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dasum, daxpy

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.work import CALL
from bigdemog.solvers.race import Progress, Run
from bigdemog.solvers.solves import krylov
from bigdemog.solvers.solves.krylov import orthogonalised

#: From x to each part times x.
Parts = Callable[[Array], tuple[Array, ...]]

_LARGEST_BASIS, _SMALLEST_BASIS = 24, 10
_MOST_PRODUCTS, _TRIED = 20_000, 4
# Below this relative residual, an iteration that has stopped improving has reached the limit of rounding.
_NEARLY = 3e-12


def iteration_work(size: int) -> float:
    """The work of an iteration apart from its product."""
    return 1.5 * krylov.iteration_work(size) + 50 * CALL


def _by_real_part(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, the rightmost first, and a real basis for their vectors."""
    if not np.isfinite(matrix).all():
        raise ConvergenceError("the eigensolver met numbers that are not finite.")
    real, imaginary, _, vectors, failed = lapack.dgeev(matrix, compute_vl=0)
    if failed:
        raise ConvergenceError("LAPACK found no eigenvalues.")
    # LAPACK gives a complex pair as its real and imaginary parts, which this order keeps side by side.
    order = np.argsort(-real, kind="stable")
    return (real + 1j * imaginary)[order], vectors[:, order]


class Davidson:
    """The state of the iteration. `work` is that of one product with every part and one preconditioning."""

    def __init__(self, parts: Parts, start: Array, work: float, weights: Sequence[float] = (1.0,)) -> None:
        self._parts, self._work, size = parts, work + iteration_work(len(start)), len(start)
        #: An approximate inverse of θI − A, given a residual and this state. It may be changed between steps.
        self.precondition: Callable[[Array, Davidson], Array] | None = None
        fitting = krylov.BASIS_BYTES / (8 * size * (1 + len(weights)))
        self._most = most = int(min(size, _LARGEST_BASIS, max(_SMALLEST_BASIS, fitting)))
        # The rows of the basis V and of each part times V; and each part projected, V A V′.
        self._rows, self._projected = np.empty((1 + len(weights), most, size)), np.zeros((len(weights), most, most))
        self._count, self._products, self._idle, self._least = 0, 0, 0, inf
        self._progress: Progress | None = None
        self._add(start, float(np.linalg.norm(start)))
        self._project(0)
        self._extract(weights)

    def _add(self, x: Array, length: float) -> None:
        row = np.divide(x, length, out=self._rows[0, self._count])
        for rows, image in zip(self._rows[1:], self._parts(row), strict=True):
            rows[self._count] = image
        self._count, self._products = self._count + 1, self._products + 1

    def _project(self, known: int) -> None:
        """Bring the small matrices up to date with the rows from `known`."""
        k, V = self._count, self._rows[0]
        for images, small in zip(self._rows[1:], self._projected, strict=True):
            small[:k, known:k] = V[:k] @ images[known:k].T
            small[known:k, :known] = V[known:k] @ images[:known].T

    def _weighted(self, parts: Any) -> Array:
        total: Array = parts[0] * self.weights[0]
        for weight, part in zip(self.weights[1:], parts[1:], strict=True):
            total += weight * part
        return total

    def _extract(self, weights: Sequence[float]) -> None:
        """Find the best vector in the basis for these weights of the parts."""
        self.weights, k = weights, self._count
        values, self._ritz = _by_real_part(self._weighted(self._projected[:, :k, :k]))
        # Projecting a directed operator makes false eigenvalues, whose vectors are of mixed sign.
        for place in (*np.flatnonzero(values.imag[:_TRIED] >= 0), 0):
            y = self._ritz[:, place] + (self._ritz[:, place + 1] if values.imag[place] else 0)
            y /= np.linalg.norm(y)
            self.vector: Array = y @ self._rows[0, :k]
            if abs(self.vector.sum()) > 0.5 * dasum(self.vector):
                break
        self.value, self._is_paired = float(values[place].real), values.imag > 0
        #: Each part times the vector.
        self.images = [y @ rows[:k] for rows in self._rows[1:]]
        self._residual = daxpy(self.vector, self._weighted(self.images), a=-self.value)
        #: The length of the residual, relative to the eigenvalue.
        self.error = float(np.linalg.norm(self._residual)) / max(abs(self.value), 1e-300)

    def change(self, weights: Sequence[float]) -> None:
        """Go on with other weights."""
        self._extract(weights)
        self._least = max(self._least, self.error)
        if self._progress:
            self._progress.set_back(self.error)

    def _restart(self) -> None:
        """Keep the best vector, and with it those that would be slowest to leave it: a third of the basis in all."""
        k, kept = self._count, max(_TRIED, self._most // 3)
        turn = np.linalg.qr(self._ritz[:, : (kept := kept + bool(self._is_paired[kept - 1]))])[0]
        for rows in self._rows:
            rows[:kept] = turn.T @ rows[:k]
        self._projected[:, :kept, :kept] = turn.T @ self._projected[:, :k, :k] @ turn
        self._count = kept

    def _extend(self, steps: int) -> int:
        """Add up to so many vectors. All but the first follow from the one before, as in Arnoldi's method."""
        if self._count + min(steps, 3) > self._most >= _SMALLEST_BASIS:
            self._restart()
        known, rows = self._count, self._rows
        for k in range(known, min(known + steps, self._most)):
            x = daxpy(rows[0, k - 1], self._weighted(rows[1:, k - 1]), a=-self.value) if k > known else self._residual
            x = self.precondition(x, self) if self.precondition else x
            parts, length = orthogonalised(rows[0, :k], x)
            if not 1e-14 * np.abs(parts).max() < length < inf:
                break
            self._add(x, length)
        self._project(known)
        self._extract(self.weights)
        return self._count - known

    def run(self, tolerance: float, estimate: float = 0.0) -> Run[Array]:
        """Iterate until the error is within the tolerance, and give the vector. `estimate` is of the work in all."""
        progress = self._progress = self._progress or Progress(self.error, tolerance, estimate)
        progress.goal, left = tolerance, inf
        # The small eigenproblem and the passes over the basis are shared among several products.
        most_steps = int(min(4, 1 + (400 * CALL + 3 * iteration_work(len(self._residual))) / self._work))
        while self.error > tolerance:
            done = self._extend(int(min(most_steps, 1 + left / self._work)))
            self._least, self._idle = (
                (self.error, 0) if self.error < 0.7 * self._least else (self._least, self._idle + done)
            )
            stalled = not done or self._idle > (10 if self.error < _NEARLY else 500)
            if stalled and self.error < _NEARLY:
                break
            if stalled or self._products > _MOST_PRODUCTS:
                raise ConvergenceError(f"the eigensolver stopped at a relative residual of {self.error:.1e}.")
            left = (step := progress.after(done * self._work, self.error)).left
            if self.error > tolerance:
                yield step
        return self.vector
