"""Perron vectors by ARPACK, from a power of the operator on which the root is well ahead of the other eigenvalues."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg.blas import daxpy

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.parallel import both
from bigdemog.solvers.eigenproblems.dominant import by_arpack

_DEGREE = 12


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
