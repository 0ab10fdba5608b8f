"""The baselines: what a capable person writes with SciPy alone, or with dense NumPy. They use none of the engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs, splu
from scipy.special import expit

from bigdemog.arrays import Array, Sparse
from bigdemog.bench.workloads import STAGES, Answers, increment, parse, quality, step, weather_chain

#: U, F, and the start of the cohort.
Matrices = tuple[Sparse, Sparse, Array]


def nodes(lower: float, upper: float, n: int) -> Any:
    return lower + (np.arange(n) + 0.5) * (upper - lower) / n


def normal(z: Array, mean: Any, sd: Any) -> Sparse:
    """Columns of normal densities, cut at 8 standard deviations and rescaled to sum to 1."""
    mean, sd = np.broadcast_arrays(np.atleast_1d(mean), sd)
    first = np.searchsorted(z, mean - 8 * sd)
    counts = np.searchsorted(z, mean + 8 * sd) - first
    starts = np.concatenate([[0], np.cumsum(counts)])
    rows = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
    data = np.exp(-0.5 * ((z[rows] - np.repeat(mean, counts)) / np.repeat(sd, counts)) ** 2)
    data /= np.repeat(np.add.reduceat(data, starts[:-1]), counts)
    return sp.csc_array((data, rows.astype(np.int32), starts.astype(np.int32)), (len(z), len(mean)))


def stationary(chain: Array) -> Any:
    return np.linalg.matrix_power(chain, 2**14)[:, 0]


def in_weather(chain: Array, blocks: list[Sparse]) -> Sparse:
    return sp.kron(chain, sp.eye_array(blocks[0].shape[0]), format="csr") @ sp.block_diag(blocks, format="csr")


def tree(n: int) -> Matrices:
    z = nodes(1, 201, n)
    recruits = normal(z, 1.5, 0.15)
    U = normal(z, z + 0.25 * increment(z), 0.02 + 0.0003 * z) @ sp.diags_array(0.995 * expit(2 + 0.15 * z))
    return U, recruits @ sp.csr_array([0.3 * z * expit((z - 40) / 6)]), recruits.toarray().ravel()


def hyper(ages: int, n: int, k: int) -> Matrices:
    z, a, (chain, values) = nodes(0, 10, n), np.arange(ages), weather_chain(k)
    recruits = normal(z, 1, 0.3)
    growth = [normal(z, 0.6 + 0.92 * z + 0.1 * e, 0.1) * expit(1 + 0.4 * z + 0.5 * e) for e in values]
    births = [recruits @ sp.csr_array([0.25 * np.exp(-3 + 0.4 * z + 0.3 * e)]) for e in values]
    U = sp.kron(sp.diags_array(np.exp(-0.00002 * a[:-1] ** 2), offsets=-1), in_weather(chain, growth))
    F = sp.kron(sp.csr_array(np.outer(a == 0, a >= 15)), in_weather(chain, births))
    return U, F, np.kron(a == 0, np.kron(stationary(chain), recruits.toarray().ravel()))


def stand(n: int, k: int) -> Matrices:
    z, (chain, values) = nodes(1, 201, n), weather_chain(k)
    recruits = normal(z, 2, 0.3)
    growth = [
        normal(z, z + 0.5 * np.exp(0.5 * e) * increment(z), 0.1 + 0.001 * z) * (0.995 * expit(2 + 0.15 * z + 0.5 * e))
        for e in values
    ]
    births = [recruits @ sp.csr_array([0.03 * z * expit((z - 40) / 6) * np.exp(0.3 * e)]) for e in values]
    start = np.kron(stationary(chain), recruits.toarray().ravel())
    return in_weather(chain, growth), in_weather(chain, births), start


def landscape(m: int) -> Matrices:
    q = quality(nodes(0, 1, m)[:, None], nodes(0, 1, m)).ravel()
    walk, zero, one = sp.kron(step(m), step(m), format="csr"), np.zeros(m * m), np.ones(m * m)
    survival = np.concatenate([0.5 * one, 0.85 * one, expit(3.5 + 0.8 * q)])
    fecundity = np.concatenate([zero, zero, 0.15 * np.exp(0.3 * q)])
    U = sp.kron(sp.csr_array(STAGES), walk, format="csr") @ sp.diags_array(survival)
    F = sp.kron(sp.csr_array(np.outer([1, 0, 0], [0, 0, 1])), walk, format="csr") @ sp.diags_array(fecundity)
    return U, F, np.concatenate([one, zero, zero]) / m**2


def assembled(case: str) -> Matrices:
    name, sizes = parse(case)
    builders: dict[str, Callable[..., Matrices]] = {build.__name__: build for build in (tree, hyper, stand, landscape)}
    return builders[name](*sizes)


def dense_numpy(case: str) -> Answers:
    sparse_U, sparse_F, start = assembled(case)
    U, F = sparse_U.toarray(), sparse_F.toarray()
    rate, _ = (np.linalg.eig(matrix)[0].real.max() for matrix in (U + F, (U + F).T))
    N = np.linalg.inv(np.eye(len(U)) - U)
    first = N.sum(axis=0)
    second = 2 * first @ N - first
    return rate, np.linalg.eigvals(F @ N).real.max(), start @ first, start @ second - (start @ first) ** 2


def plain_scipy(case: str) -> Answers:
    U, F, start = assembled(case)
    U, F, size = U.tocsr(), F.tocsr(), len(start)
    A = U + F

    def root(operator: Any) -> float:
        return float(abs(eigs(operator, k=1, tol=1e-12, v0=np.ones(size), maxiter=100_000)[0][0]))

    rate, _ = root(A), root(A.T)
    lu = splu((sp.eye_array(size) - U).tocsc())
    R0 = root(LinearOperator((size, size), lambda x: F @ lu.solve(x), dtype=float))
    first = lu.solve(np.ones(size), "T")
    second = 2 * lu.solve(first, "T") - first
    return rate, R0, start @ first, start @ second - (start @ first) ** 2
