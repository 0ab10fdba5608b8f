"""The rightmost eigenvalue of B x = θ C x and its vector, by Davidson's method (Morgan & Scott 1986).

It adds the preconditioned residual to a basis, and takes the best vector in that. Without a preconditioner and with
C = I it spans the same vectors as ARPACK's restarted Arnoldi method. Unlike ARPACK it can be paused, and shows how
fast it is converging.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dasum

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.work import CALL
from bigdemog.solvers import krylov
from bigdemog.solvers.krylov import orthogonalised
from bigdemog.solvers.race import Progress, Run, Step

#: x ↦ (B x,), or (B x, C x).
Pencil = Callable[[Array], tuple[Array, ...]]

_LARGEST_BASIS, _SMALLEST_BASIS = 24, 9
_MOST_PRODUCTS, _TRIED = 20_000, 4
# Below this relative residual, an iteration that has stopped improving has reached the limit of rounding.
_NEARLY = 3e-12


def iteration_work(size: int) -> float:
    """The work of an iteration apart from its product."""
    return 1.5 * krylov.iteration_work(size) + 20 * CALL


def _rightmost(matrix: Array, count: int) -> tuple[Array, Array]:
    """The real parts of the rightmost few eigenvalues, and a real basis for their vectors."""
    if not np.isfinite(matrix).all():
        raise ConvergenceError("the eigensolver met numbers that are not finite.")
    real, imaginary, _, vectors, failed = lapack.dgeev(matrix, compute_vl=0)
    if failed:
        raise ConvergenceError("LAPACK found no eigenvalues.")
    # LAPACK gives a complex pair as its real and imaginary parts, which this order keeps side by side.
    order = np.argsort(-real, kind="stable")
    order = order[: count + bool(imaginary[order[count - 1]] > 0)]
    return real[order], vectors[:, order]


class Davidson:
    """The state of the iteration. `work` is that of one product with the pencil and one preconditioning."""

    def __init__(self, pencil: Pencil, start: Array, work: float) -> None:
        self._pencil, self._work, size = pencil, work + iteration_work(len(start)), len(start)
        #: An approximate inverse of θC − B, which may be changed between steps.
        self.precondition: Callable[[Array], Array] | None = None
        images = pencil(first := start / np.linalg.norm(start))
        fitting = krylov.BASIS_BYTES / (8 * size * (1 + len(images)))
        self._most = most = int(min(size, _LARGEST_BASIS, max(_SMALLEST_BASIS, fitting)))
        # The rows of the basis V, of B V and of C V; and V B V′ and V C V′.
        self._rows, self._projected = np.empty((1 + len(images), most, size)), np.zeros((len(images), most, most))
        self._rows[:, 0], self._count, self._products = (first, *images), 1, 1
        self._project(0)

    def _project(self, known: int) -> None:
        """Bring the small matrices up to date with the rows from `known`, and find their rightmost eigenvector."""
        k, V = self._count, self._rows[0]
        for images, small in zip(self._rows[1:], self._projected, strict=True):
            small[:k, known:k] = V[:k] @ images[known:k].T
            small[known:k, :known] = V[known:k] @ images[:known].T
        small = self._projected[0, :k, :k]
        if len(self._projected) == 2:
            small = lapack.dgesv(self._projected[1, :k, :k], small)[2]
        values, vectors = _rightmost(small, min(k, _TRIED))
        # Projecting a directed operator makes false eigenvalues, whose vectors are of mixed sign.
        for place in (*range(len(values)), 0):
            y = vectors[:, place] / np.linalg.norm(vectors[:, place])
            self.vector: Array = y @ V[:k]
            if abs(self.vector.sum()) > 0.5 * dasum(self.vector):
                break
        self.value, self._weights = float(values[place]), y
        image = y @ self._rows[1, :k]
        self._residual = image - self.value * (y @ self._rows[2, :k] if len(self._rows) == 3 else self.vector)
        #: The length of the residual, relative to that of B x.
        self.error = float(np.linalg.norm(self._residual)) / max(float(np.linalg.norm(image)), 1e-300)

    def _restart(self) -> None:
        """Keep the best vector, and with it those that would be slowest to leave it: a third of the basis in all."""
        k, small = self._count, self._projected[:, : self._count, : self._count]
        vectors = _rightmost(
            small[0] - self.value * small[1] if len(small) == 2 else small[0], max(2, self._most // 3)
        )[1]
        # The best vector is among them, unless the projection has strayed.
        turn, triangle = np.linalg.qr(np.column_stack([vectors, self._weights]))
        kept = vectors.shape[1] + bool(abs(triangle[-1, -1]) > 1e-8)
        turn = turn[:, :kept]
        for rows in self._rows:
            rows[:kept] = turn.T @ rows[:k]
        self._projected[:, :kept, :kept] = turn.T @ self._projected[:, :k, :k] @ turn
        self._count = kept

    def _extend(self, steps: int) -> int:
        """Add up to so many vectors. All but the first follow from the one before, as in Arnoldi's method."""
        if self._count + min(steps, 3) > self._most >= _SMALLEST_BASIS:
            self._restart()
        known, x, rows = self._count, self._residual, self._rows
        for k in range(known, min(known + steps, self._most)):
            x = self.precondition(x) if self.precondition else x
            parts, length = orthogonalised(rows[0, :k], x)
            if not 1e-14 * np.abs(parts).max() < length < inf:
                break
            np.divide(x, length, out=rows[0, k])
            rows[1, k], *rest = self._pencil(rows[0, k])
            rows[2:, k] = rest[0] if rest else 0
            x, self._count = rows[1, k] - self.value * rows[2 if rest else 0, k], k + 1
        self._products += self._count - known
        self._project(known)
        return self._count - known

    def run(self, tolerance: float, estimate: float = 0.0) -> Run[Array]:
        """Iterate until the error is within the tolerance, and give the vector."""
        progress, least, idle, left = Progress(tolerance, estimate), self.error, 0, inf
        # The small eigenproblem and the passes over the basis are shared among several products.
        most_steps = int(min(4, 1 + (300 * CALL + 3 * iteration_work(len(self._residual))) / self._work))
        while self.error > tolerance:
            done = self._extend(int(min(most_steps, 1 + left / self._work)))
            least, idle = (self.error, 0) if self.error < 0.7 * least else (least, idle + done)
            stalled = not done or idle > (10 if self.error < _NEARLY else 500)
            if stalled and self.error < _NEARLY:
                break
            if stalled or self._products > _MOST_PRODUCTS:
                raise ConvergenceError(f"the eigensolver stopped at a relative residual of {self.error:.1e}.")
            step: Step = progress.after(done * self._work, self.error)
            left = step.left
            if self.error > tolerance:
                yield step
        return self.vector
