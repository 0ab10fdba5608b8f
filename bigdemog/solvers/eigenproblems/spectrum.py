"""The eigenvalues of largest modulus."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError, warn
from bigdemog.operators.operator import Operator
from bigdemog.solvers.eigenproblems.perron import Perron

_DENSE = 700
# Primes, so that the rotations of a periodic operator stay apart.
_POWERS = (1, 7, 43, 251, 1499)
_AGREEMENT = 1e-6


def _by_modulus(values: Array) -> Array:
    scale = np.abs(values).max(initial=0) or 1
    return values[np.lexsort((-values.imag, -values.real.round(12), -(np.abs(values) / scale).round(11)))]


def _arpack(A: Operator, mask: Array, radius: float, count: int, power: int, transposed: bool) -> Array:
    """ARPACK on a power of A, which spreads the moduli apart. The eigenvalues then come from A on that subspace."""

    def apply(x: Array, times: int) -> Array:
        for _ in range(times):
            x = mask * A.apply(x * mask, transposed) / radius
        return x

    operator, start = (
        LinearOperator((A.size,) * 2, lambda x: apply(x, power), dtype=float),
        np.random.default_rng(0).random(A.size),
    )
    vectors = eigs(operator, count + 1, ncv=max(40, 3 * count), v0=start * mask, tol=1e-12, maxiter=8, rng=0)[1]
    basis, sizes, _ = np.linalg.svd(np.hstack([vectors.real, vectors.imag]), full_matrices=False)
    basis = basis[:, sizes > 1e-11 * sizes[0]]
    return _by_modulus(radius * np.linalg.eigvals(basis.T @ np.column_stack([apply(x, 1) for x in basis.T])))[:count]


def _balanced(block: Array, w: Array, v: Array) -> Array:
    """A similar matrix whose Perron vectors are equal. That takes out a drift, which magnifies rounding errors."""
    if not min(w.min(), v.min()) > 0:
        return block
    scale = np.sqrt(w) / np.sqrt(v)
    return np.asarray(block * scale / scale[:, None])


def _by_lapack(A: Operator, labels: Array, root: Perron, count: int) -> Array:
    cyclic, sizes = np.flatnonzero(labels >= 0), np.bincount(labels[labels >= 0])
    matrix, order = A.assemble(cyclic)[cyclic, :], np.argsort(labels[cyclic], kind="stable")
    known = [*matrix.diagonal()[sizes[labels[cyclic]] == 1], *np.zeros(min(count, A.size - len(cyclic)))]
    sides = [np.array(known, complex)], [np.array(known, complex)]
    for members in (each for each in np.split(order, np.cumsum(sizes)[:-1]) if len(each) > 1):
        block = _balanced(
            matrix[:, members][members, :].toarray(), root.right[cyclic[members]], root.left[cyclic[members]]
        )
        sides[0].append(np.linalg.eigvals(block))
        sides[1].append(np.linalg.eigvals(block.T))
    right, left = (_by_modulus(np.concatenate(each))[:count] for each in sides)
    doubt = max(np.abs(np.abs(right) - np.abs(left)).max(), abs(abs(right[0]) - root.value))
    if doubt > _AGREEMENT * root.value:
        warn(f"the eigenvalues after the first are sensitive to rounding, and may be off by {doubt:.1g} or more.")
    return right


def leading_eigenvalues(A: Operator, labels: Array, root: Perron, count: int) -> Array:
    """Up to `count` eigenvalues, the largest in modulus first, given the classes of A and its Perron root.

    States on no cycle have eigenvalue 0, and are left out, since rounding would scatter those zeros far.
    """
    sizes, radius = np.bincount(labels[labels >= 0]), root.value
    if sizes.max(initial=0) <= _DENSE or sizes.sum() <= 3 * count + 41:
        return _by_lapack(A, labels, root, count)
    for power in _POWERS:
        try:
            right, left = (_arpack(A, 1.0 * (labels >= 0), radius, count, power, side) for side in (False, True))
        except ArpackError:
            continue
        # The eigenvalues of a strongly directed operator can be lost in rounding, differently from each side.
        if len(right) == len(left) == count and np.abs(right - left).max() <= _AGREEMENT * radius:
            return right
    raise ConvergenceError(
        f"the leading {count} eigenvalues were not found: they lie too close, or are too sensitive to rounding. "
        "Ask for fewer, or use fewer cells."
    )


def eigenvectors(A: Operator, value: complex) -> tuple[Array, Array]:
    """The right and the left vector of a simple eigenvalue among the leading ones, with left′right = 1."""

    def nearest(transposed: bool) -> Array:
        if A.size <= 3 * _DENSE:
            matrix = A.assemble().toarray()
            values, vectors = np.linalg.eig(matrix.T if transposed else matrix)
        else:
            operator = LinearOperator((A.size,) * 2, lambda x: A.apply(x, transposed), dtype=float)
            try:
                values, vectors = eigs(
                    operator, 5, ncv=60, v0=np.random.default_rng(0).random(A.size), tol=1e-13, rng=0
                )
            except ArpackError:
                values, vectors = np.zeros(1), np.zeros((A.size, 1))
        if np.abs(values - value).min() > _AGREEMENT * abs(value):
            raise ConvergenceError(f"the vectors of the eigenvalue {value:.6g} were not found. Use fewer cells.")
        return np.asarray(vectors[:, np.abs(values - value).argmin()], complex)

    right, left = nearest(False), nearest(True)
    return right, left / (left @ right)
