"""Perron vectors from a transformed operator on which the root is well ahead of all other eigenvalues."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg.blas import daxpy

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.parallel import both
from bigdemog.solvers.dominant import by_arpack
from bigdemog.solvers.krylov import Solver
from bigdemog.solvers.method import Cost
from bigdemog.solvers.race import Run, Step

_DEGREE = 12
_MOST_SHIFTS, _CLOSE = 400, 1e-10


def by_polynomial(A: Operator) -> tuple[Array, Array]:
    """ARPACK on (A + cI)¹², which needs only products. Adding cI puts the root ahead of its rotations."""
    x, rate = np.full(A.size, 1 / A.size), 1.0
    for _ in range(_DEGREE):
        x = A.apply(x) + 0.1 * rate * x
        rate = float(x.sum()) / 1.1
        x /= x.sum()

    def power(x: Array, transposed: bool) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(1, _DEGREE + 1):
                x = daxpy(x, A.apply(x, transposed), a=0.1 * rate)
                if step % 4 == 0:
                    x *= np.float64(1.1 * rate) ** -4
        if not np.isfinite(x).all():
            raise ConvergenceError("a power of A overflowed: its entries span too many orders of magnitude.")
        return x

    def vector(transposed: bool) -> Array:
        return power(by_arpack(partial(power, transposed=transposed), np.ones(A.size), 1e-13, restarts=15), transposed)

    return both(partial(vector, False), partial(vector, True), A.work)


def inverse_iteration_work(A: Operator, cost: Cost, shifts: float = 8) -> float:
    return cost.setup + shifts * (cost.shift + 7 * cost.solve + A.work)


def by_shift_invert(solver: Solver, use_arpack: bool) -> Run[tuple[Array, Array]]:
    """Inverse iteration with an exact (σI − A)⁻¹, with σ lowered towards the root but always proved above it."""
    A, cost = solver.operator, solver.method.cost._replace(setup=0.0)
    low, high = 0.0, float(A.column_grid.max()) * (1 + 10 * _CLOSE)
    shift, w, v = high, np.ones(A.size), np.ones(A.size)

    def inverse(x: Array, transposed: bool) -> Array:
        y = np.maximum(solver.method.at(shift)(x, transposed), 0)
        if not 0 < y.max() < np.inf:
            raise ConvergenceError("inverse iteration overflowed: the vectors span too many orders of magnitude.")
        return y / float(y.max())

    for done in range(_MOST_SHIFTS):
        yield Step(inverse_iteration_work(A, cost, 1), inverse_iteration_work(A, cost, max(8 - done, done / 4)))
        if not (yield from solver.exceeds_radius(shift)):
            low, shift = shift, (shift + high) / 2
            continue
        high = shift
        for _ in range(3):
            w, v = inverse(w + 1e-200, False), inverse(v + 1e-200, True)
        estimate = float(v @ A.apply(w)) / max(float(v @ w), 1e-300)
        if high - max(estimate, low) <= _CLOSE * high:
            break
        shift = estimate + 0.02 * (high - estimate) if low < estimate < high else (low + high) / 2
        shift = max(shift, estimate * (1 + _CLOSE / 4) if estimate < high else 0)
    else:
        raise ConvergenceError("inverse iteration did not converge.")
    if use_arpack:
        solve = solver.method.at(shift)
        w, v = by_arpack(lambda x: solve(x, False), w, 1e-13), by_arpack(lambda x: solve(x, True), v, 1e-13)
    for _ in range(3):
        w, v = inverse(w, False), inverse(v, True)
    return w, v
