"""The Perron pair of an operator that passes through few numbers, by squaring the small matrix between those.

With A = L R, the matrix R L has the same root. If a power of it is positive on all the nodes that lie on a cycle, they
are one class with no period. No choice of method is needed, which is most of the time that a small model takes.
"""

from __future__ import annotations

from contextlib import suppress
from math import prod

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.factors import Move
from bigdemog.operators.operator import Operator
from bigdemog.solvers.eigenproblems.pair import Pair, certify

METHOD = "repeated squaring"
MOST_NODES, _MOST_ENTRIES, _MOST_SQUARINGS = 260, 300_000, 12


def _sides(A: Operator, F: Operator) -> tuple[Array, Array, int] | None:
    """L and R′, with each product cut where it is narrowest; and how many of the nodes, the last, are F's alone."""
    terms = A.expanded.terms
    cuts = [(sizes := [*map(prod, term.shapes)]).index(min(sizes)) for term in terms]
    nodes = sum(prod(term.shapes[cut]) for term, cut in zip(terms, cuts, strict=True))
    if nodes >= A.size:
        return (A.dense(), np.eye(A.size), 0) if A.size <= MOST_NODES else None
    if not 0 < nodes <= MOST_NODES or nodes * A.size > _MOST_ENTRIES:
        return None
    sides: tuple[list[Array], list[Array]] = [], []
    for term, cut in zip(terms, cuts, strict=True):
        count = prod(term.shapes[cut])
        for transposed, factors in enumerate((term.factors[cut:], term.factors[:cut][::-1])):
            x = np.eye(count).reshape(*term.shapes[cut], count)
            for place, factor in enumerate(factors):
                if not place and x.ndim == 2 and isinstance(factor, Move):
                    x = factor.dense[0].T if transposed else factor.dense[0]
                else:
                    x = factor.apply(x, bool(transposed))
            sides[transposed].append(x.reshape(A.size, count))
    return np.hstack(sides[0]), np.hstack(sides[1]), sum(x.shape[1] for x in sides[0][len(terms) - len(F.terms) :])


def _limit(power: Array, x: Array) -> Array | None:
    """Each entry must settle, however small it is."""
    gap = np.inf
    for _ in range(8):
        before = power @ (power @ (power @ (power @ (power @ (x / x.sum())))))
        x = power @ (before := before / before.sum())
        earlier, gap = gap, (np.abs((x := x / x.sum()) - before) / (x + 1e-300)).max()
        if gap <= 1e-13 or gap > 0.02 * earlier:
            break
    return x if gap <= 1e-13 else None


def by_squaring(A: Operator, F: Operator) -> tuple[Pair, Array] | None:
    """The pair of A = U + F and the mask of its class, if that renews itself; None if this way does not suit A."""
    if not (sides := _sides(A, F)):
        return None
    (left_side, right_side, births), power = sides, sides[1].T @ sides[0]
    for _ in range(_MOST_SQUARINGS):
        if not 0 < (largest := power.max()) < np.inf:
            return None
        power *= 1 / largest
        # Smaller entries would make BLAS slow, and to drop them can only spoil the test of positivity.
        power[power < 1e-140] = 0
        before, power = power.trace(), power @ power
        if not abs(before * before - (trace := power.trace())) < 2 * trace:
            continue
        into, out_of = power.sum(axis=1), power.sum(axis=0)
        if np.count_nonzero(power) < np.count_nonzero(into) * np.count_nonzero(out_of):
            continue
        if (right := _limit(power, into)) is None or (left := _limit(power.T, out_of)) is None:
            continue
        w, v = left_side @ right, right_side @ left
        states = (w > 0) & (v > 0)
        if (right * left)[-births:].any() if births else F.apply(1.0 * states)[states].any():
            with suppress(ConvergenceError):
                images = left_side @ (w @ right_side), right_side @ (v @ left_side)
                return certify(A, w, v, states, METHOD, (images[0] / w.max(), images[1] / v.max())), states
        return None
    return None
