"""The Perron pair of one communicating class: try the methods that suit it, and certify the answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.columns import TINY
from bigdemog.operators.low_rank import LowRank
from bigdemog.operators.operator import Operator
from bigdemog.solvers import generations
from bigdemog.solvers.dominant import by_lapack
from bigdemog.solvers.pair import Pair, certify
from bigdemog.solvers.resolvent import Resolvent, is_small_sum
from bigdemog.solvers.transforms import by_polynomial, by_shift_invert

LOW_RANK = 64


def _attempts(
    resolvent: Resolvent, F: Operator, renews: bool, use_arpack: bool, delicate: bool
) -> Iterator[tuple[str, Callable[[], tuple[Array, Array]]]]:
    A, thin = resolvent.operator + F, LowRank(F)
    polynomial = "ARPACK on a polynomial of A", lambda: by_polynomial(A)
    by = "ARPACK" if use_arpack else "Newton's method"
    method = resolvent.method
    products_first = not method.shifts_cheaply and thin.rank > LOW_RANK
    if not renews:
        products_first = not (method.shifts_cheaply and method.exact)
    products_first = products_first and A.size > TINY
    name = "ARPACK on the shifted inverse" if use_arpack else "inverse iteration"
    inverse = name, lambda: by_shift_invert(resolvent.plus(F), use_arpack)
    # What defeats ARPACK on a polynomial also defeats it inside the renewal equation, only more slowly.
    inverse_early = products_first and is_small_sum(A)
    if delicate:
        yield inverse
    if products_first:
        yield polynomial
    if inverse_early and not delicate:
        yield inverse
    if renews:
        yield f"{by} on the renewal equation", lambda: generations.vectors(resolvent, thin, use_arpack)
    if not (inverse_early or delicate):
        yield inverse
    if not products_first and A.size >= 3:
        yield polynomial


def class_pair(
    resolvent: Resolvent, F: Operator, states: Array, renews: bool, use_arpack: bool, delicate: bool = False
) -> Pair:
    """The Perron pair of U + F, whose only cycles lie in the class `states`.

    `renews` says that one of those cycles passes through F. `delicate` says that small entries are known to matter,
    so inverse iteration, which keeps each to full accuracy, comes first.
    """
    A = resolvent.operator + F
    use_arpack = use_arpack and A.size >= 3
    failures = []
    if A.size <= TINY and not use_arpack and states.all():
        dense = A.dense()
        try:
            pair = certify(A, by_lapack(dense), by_lapack(dense.T), states, "LAPACK")
            if pair.upper - pair.lower <= 1e-12 * pair.value:
                return pair
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            failures.append(str(error))
    for name, attempt in _attempts(resolvent, F, renews, use_arpack, delicate):
        try:
            return certify(A, *attempt(), states, name)
        except ConvergenceError as error:
            failures.append(str(error))
    raise ConvergenceError(
        f"the dominant eigenvalue was not found: {' '.join(failures)} "
        'Try solver="lu", or look for states that are almost cut off from the rest.'
    )
