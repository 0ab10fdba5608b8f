"""The matrix-free baseline: one array for each move, and `eigs` and `gmres` on their product."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs, gmres

from bigdemog.arrays import Array
from bigdemog.bench.specs import Answers, KernelSpec, Spec, values


class Blocks:
    """Blocks [given, to, from] along one axis. One column stands for all where the origin is forgotten."""

    def __init__(self, axis: int, given: list[int], blocks: Any, size: int) -> None:
        self.front, self.size, self.blocks = (*given, axis), size, blocks
        if not sp.issparse(blocks) and blocks.shape[2] > 1 and np.count_nonzero(blocks) < 0.1 * blocks.size:
            self.blocks = sp.block_diag([sp.csr_array(block) for block in blocks], format="csr")

    def __call__(self, x: Array, transposed: bool) -> Array:
        k = len(self.front)
        x = np.moveaxis(x, self.front, range(k))
        shape, B = x.shape, self.blocks
        if sp.issparse(B):
            y = (B.T if transposed else B) @ x.reshape(B.shape[1], -1)
        else:
            x = x.reshape(len(B), self.size, -1)
            if transposed:
                y = np.broadcast_to(B.transpose(0, 2, 1) @ x, x.shape)
            else:
                y = B @ (x.sum(1, keepdims=True) if B.shape[2] == 1 else x)
        return np.asarray(np.moveaxis(y.reshape(shape), range(k), self.front))


def factors(spec: Spec, kernel: KernelSpec, births: bool) -> tuple[Array, list[Blocks]]:
    """A kernel's rate, and its moves in order."""
    names, shape, nodes = list(spec.axes), spec.shape, [values(*axis) for axis in spec.axes.values()]
    grids, moves, steps = {**dict(zip(names, np.ix_(*nodes), strict=True)), **spec.parameters}, dict(kernel[1]), []

    def at(f: Any) -> Array:
        found = f(**{name: grids[name] for name in inspect.signature(f).parameters}) if callable(f) else f
        return np.array(found, float, ndmin=len(shape))

    for name, (kind, *rest) in spec.axes.items():
        if kind == "ages":
            moves[name] = np.eye(rest[0])[0] if births else sp.eye_array(rest[0], k=-1, format="csr")
        if kind == "chain":
            moves[name] = rest[0]
    for name, move in moves.items():
        axis, given = names.index(name), []
        if isinstance(move, tuple):
            mean, sd = np.broadcast_arrays(at(move[0]), at(move[1]))
            given = [a for a, n in enumerate(mean.shape) if n > 1 and a != axis]
            mean, sd = (np.moveaxis(a, axis, -1).reshape(-1, 1, a.shape[axis]) for a in (mean, sd))
            squares = ((nodes[axis][:, None] - mean) / sd) ** 2
            if len(move) == 2:
                move = np.exp(-0.5 * squares, where=squares < 69, out=np.zeros_like(squares))
            else:
                move = (1 + squares / move[2]) ** (-(move[2] + 1) / 2)
            move /= move.sum(1, keepdims=True)
        elif not sp.issparse(move):
            move = np.reshape(move, (1, shape[axis], -1))
        steps.append(Blocks(axis, given, move, shape[axis]))
    return at(kernel[0]), steps


def _product(spec: Spec, kernel: KernelSpec, births: bool) -> Callable[..., Array]:
    (scale, steps), shape = factors(spec, kernel, births), spec.shape

    def apply(x: Array, transposed: bool = False) -> Array:
        x = x.reshape(shape) if transposed else x.reshape(shape) * scale
        for step in reversed(steps) if transposed else steps:
            x = step(x, transposed)
        return (x * scale if transposed else x).ravel()

    return apply


def cohort(spec: Spec, newborns: Array) -> Array:
    start = reduce(np.kron, (spec.start[name] for name in spec.axes)) if spec.start else newborns
    return np.asarray(start / start.sum())


def matrix_free(spec: Spec) -> Answers:
    U, F, n = _product(spec, spec.survival, False), _product(spec, spec.reproduction, True), prod(spec.shape)
    ages = [rest[0] for kind, *rest in spec.axes.values() if kind == "ages"]

    def operator(f: Callable[[Array], Array]) -> Any:
        return LinearOperator((n, n), f, dtype=float)

    def N(b: Array, transposed: bool = False) -> Array:
        if not ages:
            x, failed = gmres(operator(lambda x: x - U(x, transposed)), b, rtol=1e-12, restart=100)
            if failed:
                raise ArithmeticError("gmres did not converge")
            return np.asarray(x)
        x = b
        for _ in range(ages[0] - 1):
            x = b + U(x, transposed)
        return np.asarray(x)

    rate, w = eigs(operator(lambda x: U(x) + F(x)), 1, v0=np.ones(n), tol=1e-12)
    eigs(operator(lambda x: U(x, True) + F(x, True)), 1, v0=np.ones(n), tol=1e-12)
    born = F(np.abs(w[:, 0].real))
    born /= born.sum()
    R0 = eigs(operator(lambda x: F(N(x))), 1, v0=born, ncv=6, tol=1e-10)[0][0].real
    first, start = N(np.ones(n), True), cohort(spec, born)
    second = 2 * N(first, True) - first
    return rate[0].real, R0, float(start @ first), float(start @ second - (start @ first) ** 2)
