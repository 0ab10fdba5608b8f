"""The dominant eigenpair of a non-negative map that is known only by its action."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.solvers.eigenproblems.davidson import Davidson
from bigdemog.solvers.race import STEP, Forecast, Progress, Run, finished, repeated

# Up to the first size the map is written out sooner than an iteration is done; up to the second, if that fails.
_FEW, _SMALL = 16, 1500
_MOST_STEPS = 2000


class Dominant(NamedTuple):
    """`vector` sums to 1, and is the last one that the map was applied to, giving `image`."""

    value: float
    vector: Array
    image: Array
    residual: float


def non_negative(vector: Array, tolerance: float = 1e-4) -> Array:
    """An eigenvector, known up to a complex factor and rounding, scaled to sum to 1."""
    real = (vector / vector[np.argmax(np.abs(vector))]).real
    if not real.min() > -tolerance:
        raise ConvergenceError("the eigensolver returned a vector of mixed sign, not the dominant one.")
    clipped: Array = np.maximum(real, 0)
    return clipped / float(clipped.sum())


def by_lapack(matrix: Array) -> Array:
    try:
        values, vectors = np.linalg.eig(matrix)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError("LAPACK found no eigenvalues.") from error
    try:
        return non_negative(vectors[:, np.argmax(values.real)])
    except ConvergenceError:
        # A repeated root has eigenvectors of any sign. Inverse iteration picks a non-negative one.
        shifted = values.real.max() * (1 + 1e-9) * np.eye(len(matrix)) - matrix
        return non_negative(np.linalg.solve(shifted, np.linalg.solve(shifted, np.ones(len(matrix)))))


def by_arpack(apply: Callable[[Array], Array], start: Array, tolerance: float, restarts: int = 40) -> Array:
    """The eigenvector of the rightmost eigenvalue, which for a periodic map is not the only largest."""
    size = len(start)
    operator = LinearOperator((size, size), apply, dtype=float)
    failure: Exception | None = None
    for basis in dict.fromkeys((min(size, 20), min(size, 80))):
        try:
            _, vectors = eigs(operator, 1, which="LR", v0=start, ncv=basis, tol=tolerance, maxiter=restarts, rng=0)
            return non_negative(vectors[:, 0])
        except (ArpackError, ConvergenceError) as error:
            failure = error
    # ARPACK's own exception does not survive pickling, so only its text is kept.
    raise ConvergenceError(f"ARPACK did not find the dominant eigenvalue of {size:,} states ({failure}).")


def dominant(
    apply: Callable[[Array], Run[Array]], start: Array, tolerance: float, work: float, iterates: bool
) -> Run[Dominant]:
    """Power steps for as long as they converge quickly, then LAPACK if the map is tiny, else Davidson's method.

    `work` is that of one application. If that `iterates` itself, it gets power steps alone, and no second Krylov loop.
    """

    def step(x: Array) -> Run[Dominant]:
        x = x / x.sum()
        image = np.maximum((yield from repeated(apply(x), min(len(x) - 1, 2))), 0)
        value = float(image.sum())
        return Dominant(value, x, image, float(np.abs(image / value - x).sum()) if value else 0.0)

    size, before, unreported = len(start), np.inf, 0.0
    pair = yield from step(start)
    progress = Progress(pair.residual, tolerance, 3 * work)
    for _ in range(_MOST_STEPS):
        if not pair.residual > tolerance:
            return pair
        if not pair.residual < (0.9999 if iterates and size > _FEW else 0.25) * before:
            break
        if (unreported := unreported + work) > STEP:
            yield progress.after(unreported, pair.residual)
            unreported = 0.0
        before, pair = pair.residual, (yield from step(pair.image))
    if size > _FEW and not iterates:
        try:
            # The start keeps a part of every state in play, which power steps may have lost.
            search = Davidson(lambda x: (finished(apply(x)) / pair.value,), pair.vector + start / start.sum(), work)
            return (yield from step(non_negative((yield from search.run(tolerance)), max(1e-4, 100 * tolerance))))
        except ConvergenceError:
            if size > _SMALL:
                raise
    if size > _SMALL:
        raise ConvergenceError("power steps on the renewal equation did not converge.")
    columns = []
    for done, unit in enumerate(np.eye(size)):
        yield Forecast(work, (size - done) * work)
        columns.append((yield from repeated(apply(unit), size - done - 1)))
    return (yield from step(by_lapack(np.column_stack(columns))))
