"""The textbook formulas, written densely. Nothing here uses bigdemog."""

from itertools import product
from math import prod

import numpy as np
from scipy.linalg import block_diag


def vec_permutation(m, n):
    """K with K vec(X) = vec(X′) for X of size m × n, as Σ E_ij ⊗ E_ij′ (Henderson & Searle)."""
    K = np.zeros((m * n, m * n))
    for i, j in product(range(m), range(n)):
        E = np.zeros((m, n))
        E[i, j] = 1
        K += np.kron(E, E.T)
    return K


def along(shape, axis, block_at):
    """K′ 𝔹 K, where K makes `axis` the fastest and 𝔹 holds block_at(index) for each index of the other axes."""
    before, after = prod(shape[:axis]), prod(shape[axis + 1 :])
    K = np.kron(np.eye(before), vec_permutation(after, shape[axis]))
    others = [[None] if each == axis else range(n) for each, n in enumerate(shape)]
    return K.T @ block_diag(*(block_at(index) for index in product(*others))) @ K


def normal_columns(nodes, means, sd):
    density = np.exp(-0.5 * ((nodes[:, None] - means) / sd) ** 2)
    return density / density.sum(axis=0)


def perron(A):
    def vector(M):
        values, vectors = np.linalg.eig(M)
        return values.real.max(), np.abs(vectors[:, values.real.argmax()])

    (rate, w), (_, v) = vector(A), vector(A.T)
    w = w / w.sum()
    return rate, w, v / (v @ w)


def fundamental(U):
    return np.linalg.inv(np.eye(len(U)) - U)


def net_reproductive_rate(U, F):
    return np.abs(np.linalg.eigvals(F @ fundamental(U))).max()


def longevity_moments(U):
    N, one = fundamental(U).T, np.eye(len(U))
    first = N.sum(axis=1)
    return first, (2 * N - one) @ first, (6 * N @ N - 6 * N + one) @ first


def summary(start, first, second, third):
    """Mean, variance and skewness for a mixed start."""
    m1, m2, m3 = (start @ moment for moment in (first, second, third))
    return m1, m2 - m1**2, (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5
