"""The chance y that an individual's lineage survives, from the generating function of what it leaves.

One step further back, y becomes Φ(y) = (1 − S) U′y + s S + (1 − s) D, where S and D are the chances that some
offspring's lineage survives, for a parent that lives and for one that dies. Ultimately y is the largest fixed point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bigdemog.analyses.finite_populations.demographic import contribution_variance
from bigdemog.analyses.machinery.births import broods
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import Array, divided
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.tracing.traced import plain, zeroed

_MOST_STEPS = 200
_CRITICAL = 1e-12
# A lineage that can never die out makes Newton's system singular, where its right-hand side is zero.
_SHIFT = 1 + 1e-13


def _combined(calculus: Calculus, Uy: Value, at_least_one: Sequence[Value]) -> Value:
    alive: Value = 0.0
    dead: Value = 0.0
    for brood, chance in zip(broods(calculus), at_least_one, strict=True):
        alive, dead = alive + (1 - alive) * brood.if_alive * chance, dead + (1 - dead) * brood.if_dead * chance
    s = calculus.survival()
    return (1 - alive) * Uy + s * alive + (1 - s) * dead


def step_back(calculus: Calculus, y: Array) -> Value:
    """Φ(y)."""
    return _combined(calculus, calculus.U(y, True), [brood.at_least_one(y) for brood in broods(calculus)])


def _linearised(calculus: Calculus, y: Array) -> Callable[[Array, bool], Array]:
    """A function that applies the inverse of I − Φ′(y), or its transpose. Derivatives come from a complex step."""
    core, each, tiny = calculus.core, broods(calculus), 1e-100
    Uy, at_least_one = calculus.U(y, True), [brood.at_least_one(y) for brood in each]
    F = Operator(core.space.shape, [])
    for place, brood in enumerate(each):
        per_offspring = divided(calculus.product([brood.pathway], y, True) + tiny * 1j, brood.mean)
        moved = [*at_least_one[:place], brood.law.at_least_one(per_offspring), *at_least_one[place + 1 :]]
        F += brood.pathway.operator.leaving(np.maximum(_combined(calculus, Uy, moved).imag / tiny, 0))
    kept = np.maximum(_combined(calculus, Uy + tiny * 1j, at_least_one).imag / tiny, 0)
    resolvent = core.resolvent.leaving(kept).plus(F)
    return lambda b, transposed: resolvent.solve(b, _SHIFT, not transposed)


def _fixed_point(calculus: Calculus) -> Array:
    """Newton's method from y = 1, which falls steadily to the largest fixed point, since Φ is concave."""
    found, size = calculus.structure, calculus.space.size
    if found.value < 1 - _CRITICAL:
        return np.zeros(size)
    critical = found.value <= 1 + _CRITICAL and found.multiplicity == 1
    if critical and found.right @ sum(contribution_variance(calculus, found.left)) > 1e-9:
        return np.zeros(size)
    y = np.ones(size)
    for _ in range(_MOST_STEPS):
        residual = y - np.clip(step_back(calculus, y), 0, 1)
        if np.abs(residual).max() <= 1e-15 * y.max():
            return y
        step = _linearised(calculus, y)(residual * (np.abs(residual) > 2e-16 * y), False)
        y = np.clip(y - step, 0, 1)
        if np.abs(step).max() <= 1e-9 * y.max():
            return y
    raise ConvergenceError("the chance of ultimate extinction did not converge. Ask for it by a time t.")


def ultimate_survival(calculus: Calculus) -> Value:
    """The largest fixed point of Φ."""
    exact = Calculus(calculus.core)
    y = exact.shared("lineage survival", lambda: _fixed_point(exact))
    if not y.any():
        if exact.structure.value >= 1 - _CRITICAL:
            calculus.without_derivative("ultimate extinction at λ = 1")
        return y
    # One more Newton step polishes the value, and carries the derivative of the fixed point.
    solve = exact.shared("lineage derivatives", lambda: _linearised(exact, y))
    residual = step_back(calculus, y) - y
    residual = zeroed(residual, np.abs(plain(residual)) <= 1e-15 * y)
    return np.minimum(np.maximum(y + calculus.linear(solve, residual), 0.0), 1.0)
