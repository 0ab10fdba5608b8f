"""The radius of K = F (I − U)⁻¹, with a check that it is right.

A small residual is no such check. Under a steady drift the eigenvector spans more orders of magnitude than double
precision holds, and numbers far from the radius then have residuals at the level of rounding.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from math import exp, log

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError, located
from bigdemog.operators.low_rank import LowRank
from bigdemog.operators.operator import Operator
from bigdemog.parallel import both
from bigdemog.solvers.dominant import Dominant
from bigdemog.solvers.generations import Generation, ShiftTooLow
from bigdemog.solvers.irreducible import LOW_RANK
from bigdemog.solvers.perron import perron, renewing_root
from bigdemog.solvers.resolvent import Resolvent

_ACCEPTED = 1e-9
_MOST_STEPS, _LONGEST_STEP = 60, 5.0


def _error(pair: Dominant) -> Array:
    return np.asarray(np.abs(pair.image - pair.value * pair.vector))


def _directly(resolvent: Resolvent, F: LowRank, transposed: bool) -> tuple[float, Array] | None:
    """None unless each entry of the vector is accurate, or those that the other eigenvector gives weight to."""
    wanted, other = Generation(resolvent, F, transposed), Generation(resolvent, F, not transposed)
    resolvent.prepare(1.0)
    if F.rank > LOW_RANK:
        x, u = both(
            partial(wanted.find, 1.0), partial(other.find, 1.0), resolvent.operator.work / resolvent.method.steps
        )
    else:
        x, u = wanted.find(1.0), None
    if not (_error(x) <= _ACCEPTED * x.image).all():
        u = u or other.find(1.0)
        errors = u.vector @ _error(x), x.vector @ _error(u)
        if not (x.residual <= _ACCEPTED and max(errors) < _ACCEPTED * (u.vector @ x.image)):
            return None
    return x.value, np.maximum(wanted.states, 0)


def _divided(F: Operator, by: float) -> Operator:
    return F.leaving(np.full(F.size, 1 / by))


def _by_scaling(resolvent: Resolvent, F: Operator) -> float:
    """The number that F must be divided by for U + F to have the root 1, which is found class by class.

    ln λ is convex and falling in the logarithm of that number, so Newton's method converges.
    """
    value = 1.0
    for _ in range(_MOST_STEPS):
        root, slope = renewing_root(resolvent, _divided(F, value))
        if not root:
            return 0.0
        step = float(np.clip(log(root) / max(slope, 1e-300), -_LONGEST_STEP, _LONGEST_STEP))
        value *= exp(step)
        if abs(step) <= _ACCEPTED:
            return value
    raise ConvergenceError("R₀ was not found. Look for states that are almost cut off from the rest.")


def radius(resolvent: Resolvent, F: Operator, transposed: bool = False) -> tuple[float, Array]:
    """ρ(F (I − U)⁻¹), and the right eigenvector of (I − U)⁻¹ F or the left one of F (I − U)⁻¹."""
    with suppress(ConvergenceError, ShiftTooLow):
        if found := _directly(resolvent, LowRank(F), transposed):
            return found
    if not resolvent.exceeds_radius(1.0):
        raise ConvergenceError("I − U has no non-negative inverse. Check the survival rates.")
    if not (value := _by_scaling(resolvent, F)):
        return 0.0, np.zeros(F.size)
    with located(f"R₀ is {value:.10g}, but with F divided by that"):
        stationary = perron(resolvent, _divided(F, value), delicate=True)
    return value, stationary.left if transposed else stationary.right
