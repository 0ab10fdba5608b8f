"""GMRES on the factored operator, judged by its true residual."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.solvers.method import Method, Solve

_RESTART = 60
_BASIS_BYTES = 1e9
_MOST_CYCLES = 40
# A residual this small beside the terms that it is the difference of is rounding error.
_ROUNDING = 2e-15


def iterate(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    tolerance: float,
    norm: float,
) -> Array:
    """Solve multiply(x) = b by restarted GMRES, preconditioned on the right.

    `norm` is the size of the operator, which sets the smallest residual that can be reached.
    """
    size, scale = len(b), float(np.abs(b).max())
    if scale == 0:
        return np.zeros(size)
    if not np.isfinite(scale):
        raise ConvergenceError("GMRES was given a right-hand side that is not finite.")
    b = b / scale
    system = LinearOperator((size, size), lambda y: multiply(precondition(y)), dtype=float)
    restart = int(min(_RESTART, max(10, _BASIS_BYTES / (8 * size))))
    x, residual = np.zeros(size), b
    start = left = float(np.linalg.norm(b))
    goal = max(tolerance, _ROUNDING) * start
    for _ in range(_MOST_CYCLES):
        step, _ = gmres(system, residual, rtol=0.0, atol=0.7 * goal, restart=restart, maxiter=1)
        x += precondition(step)
        residual = b - multiply(x)
        before, left = left, float(np.linalg.norm(residual))
        floor = _ROUNDING * (start + norm * float(np.linalg.norm(x)))
        goal = max(goal, floor)
        stalled = not left < 0.8 * before
        if left <= goal or (stalled and left <= 100 * floor):
            return x * scale
        if stalled:
            break
    raise ConvergenceError(
        f"GMRES stopped at a relative residual of {left / start:.1e} on {size:,} states. "
        'Try solver="lu", or fewer states.'
    )


class Krylov(Method):
    """GMRES, with another method as its preconditioner if one is given."""

    exact = False

    def __init__(self, operator: Operator, preconditioner: Method | None = None) -> None:
        self._operator, self._preconditioner = operator, preconditioner
        self.shifts_cheaply = preconditioner is not None and preconditioner.shifts_cheaply
        self.description = "GMRES" + (f" with {preconditioner.description}" if preconditioner else "")

    def at(self, shift: float) -> Solve:
        inner = self._preconditioner.at(shift) if self._preconditioner else None

        def solve(b: Array, transposed: bool, tolerance: float) -> Array:
            return iterate(
                lambda x: shift * x - self._operator.apply(x, transposed),
                lambda y: inner(y, transposed, 0.0) if inner else y,
                b,
                tolerance,
                shift,
            )

        return solve
