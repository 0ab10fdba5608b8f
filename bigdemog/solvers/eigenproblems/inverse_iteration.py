"""Inverse iteration with exact factors, at a value that is lowered towards λ or R₀ but always proved above it.

Above that value a solve only adds terms of one sign. So every entry of the vectors is accurate, however small, and a
drift that defeats other iterations does no harm.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, sqrt

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.solvers.race import Forecast, Run
from bigdemog.solvers.solves.method import Cost, Solve

_USUAL_SHIFTS, _MOST_SHIFTS, _CLOSE = 5, 400, 1e-10


def _steps(cost: Cost) -> int:
    """The steps with one set of factors: as many as cost half as much as new factors would."""
    return int(min(max(cost.shift / cost.solve / 4, 3), 25))


def estimated_work(cost: Cost, shifts: float = _USUAL_SHIFTS) -> float:
    return cost.setup + shifts * (cost.shift + (2 * _steps(cost) + 3) * cost.solve)


def ceiling(A: Operator, steps: int) -> float:
    """A value above the spectral radius: the least of the Collatz–Wielandt bounds from some power steps."""
    x, least = np.ones(A.size), float(A.column_grid.max())
    for _ in range(steps):
        image = A.apply(x, transposed=True)
        least = min(least, float((image / x).max()))
        x = np.maximum(image + 0.1 * least * x, 1e-100 * image.max()) / image.max()
    return least * (1 + 1e-9)


def vectors(
    inverse: Callable[[float], Solve],
    source: Callable[[Array, bool], Array],
    quotient: Callable[[Array, Array], float],
    size: int,
    first: float,
    cost: Cost,
) -> Run[tuple[Array, Array, Solve]]:
    """The right and the left vector, and the last factors.

    `inverse` gives the factors at a value, starting from `first`. A step solves with them for the `source` of the
    last vector. `quotient` estimates the value from the two vectors.
    """
    low, high, value, cost = 0.0, inf, first, cost._replace(setup=0.0)
    w, v, estimate = np.ones(size), np.ones(size), 0.0

    def above(value: float) -> Solve | None:
        """The factors, if the value is high enough: that is, if a positive vector has a positive solution."""
        try:
            x = (found := inverse(value))(np.ones(size), True)
        except ConvergenceError:
            return None
        return found if np.isfinite(x).all() and x.min() > 0 else None

    def step(solve: Solve, x: Array, transposed: bool) -> Array:
        y = np.maximum(solve(source(x, transposed), transposed), 0)
        if not 0 < y.max() < inf:
            raise ConvergenceError("inverse iteration overflowed: the vectors span too many orders of magnitude.")
        return y / float(y.max())

    for done in range(_MOST_SHIFTS):
        yield Forecast(estimated_work(cost, 1), estimated_work(cost, max(_USUAL_SHIFTS - done, 1 + done / 4)))
        if (found := above(value)) is None:
            # The estimate was too low. The next value is further above it, but not past half of what is left.
            low, value = value, 4 * value if high == inf else min(value + 10 * (value - estimate), sqrt(value * high))
            continue
        solve, high, w, v = found, value, w + 1e-200, v + 1e-200
        for _ in range(_steps(cost) - 1):
            w, v = step(solve, w, False), step(solve, v, True)
        earlier, before = quotient(w, v), (w, v)
        w, v = step(solve, w, False), step(solve, v, True)
        estimate = quotient(w, v)
        is_steady = all((np.abs(x - y) <= 1e-13 * x + 1e-190).all() for x, y in zip((w, v), before, strict=True))
        if is_steady or high - max(estimate, low) <= _CLOSE * high:
            for _ in range(3):
                w, v = step(solve, w, False), step(solve, v, True)
            return w, v, solve
        if low < estimate < high:
            share = min(max(10 * abs(estimate - earlier) / (high - estimate), 0.003), 0.2)
            value = estimate + max(share * (high - estimate), estimate * _CLOSE / 4)
        else:
            value, estimate = (low + high) / 2, 0.0
    raise ConvergenceError("inverse iteration did not converge.")
