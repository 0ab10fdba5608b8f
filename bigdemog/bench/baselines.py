"""The baselines: what a capable person writes with SciPy alone, or with dense NumPy. They use none of the engine."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs, splu
from scipy.special import expit

from bigdemog.arrays import Array, Sparse
from bigdemog.bench import matrix_free as by_moves
from bigdemog.bench.hard import STAGES, increment, quality, stationary, step, weather_chain
from bigdemog.bench.specs import Answers, KernelSpec, Spec
from bigdemog.bench.workloads import parse, spec_of

#: U, F, and the start of the cohort, unless it is the stable population's newborns.
Matrices = tuple[Sparse, Sparse, Array | None]
# Beyond this many entries in one matrix, assembling is not tried.
_MOST_ENTRIES = 1.5e8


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


def _kernel(spec: Spec, kernel: KernelSpec, births: bool) -> Sparse:
    """Any kernel, as the product of one sparse matrix over all states for each move."""
    (rate, moves), shape = by_moves.factors(spec, kernel, births), spec.shape
    states = np.arange(size := prod(shape)).reshape(shape)
    total = sp.diags_array(np.broadcast_to(rate, shape).ravel(), format="csr")
    for move in moves:
        blocks = move.blocks
        if not sp.issparse(blocks):
            full = np.broadcast_to(blocks, (len(blocks), move.size, move.size))
            blocks = sp.block_diag([sp.csr_array(block) for block in full], format="coo")
        if total.nnz * blocks.nnz / blocks.shape[0] > _MOST_ENTRIES:
            raise MemoryError("too many entries to assemble")
        index, blocks = (
            np.moveaxis(states, move.front, range(len(move.front))).reshape(blocks.shape[0], -1),
            blocks.tocoo(),
        )
        places = index[blocks.row].ravel(), index[blocks.col].ravel()
        total = sp.csr_array((np.repeat(blocks.data, index.shape[1]), places), (size, size)) @ total
    return total


def assembled(case: str) -> Matrices:
    name, sizes = parse(case)
    builders: dict[str, Callable[..., Matrices]] = {build.__name__: build for build in (tree, hyper, stand, landscape)}
    if name in builders:
        return builders[name](*sizes)
    spec = spec_of(case)
    start = by_moves.cohort(spec, np.empty(0)) if spec.start else None
    return _kernel(spec, spec.survival, False), _kernel(spec, spec.reproduction, True), start


def _answers(rate: float, R0: float, start: Array, first: Array, second: Array) -> Answers:
    start = start / start.sum()
    return rate, R0, start @ first, start @ second - (start @ first) ** 2


def matrix_free(case: str) -> Answers:
    return by_moves.matrix_free(spec_of(case))


def dense_numpy(case: str) -> Answers:
    sparse_U, sparse_F, start = assembled(case)
    U, F = sparse_U.toarray(), sparse_F.toarray()
    (values, vectors), _ = (np.linalg.eig(matrix) for matrix in (U + F, (U + F).T))
    start = F @ np.abs(vectors[:, values.real.argmax()]) if start is None else start
    N = np.linalg.inv(np.eye(len(U)) - U)
    first = N.sum(axis=0)
    return _answers(values.real.max(), np.linalg.eigvals(F @ N).real.max(), start, first, 2 * first @ N - first)


def plain_scipy(case: str) -> Answers:
    U, F, start = assembled(case)
    U, F, size = U.tocsr(), F.tocsr(), U.shape[0]
    A = U + F

    def root(operator: Any) -> tuple[float, Array]:
        values, vectors = eigs(operator, k=1, tol=1e-12, v0=np.ones(size), maxiter=100_000)
        return float(abs(values[0])), np.abs(vectors[:, 0])

    (rate, w), _ = root(A), root(A.T)
    lu = splu((sp.eye_array(size) - U).tocsc())
    R0 = root(LinearOperator((size, size), lambda x: F @ lu.solve(x), dtype=float))[0]
    first = lu.solve(np.ones(size), "T")
    return _answers(rate, R0, F @ w if start is None else start, first, 2 * lu.solve(first, "T") - first)
