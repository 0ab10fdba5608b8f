"""One cycle of multigrid as a preconditioner, for local dispersal on a large grid.

A few Jacobi steps with the factored operator remove the rough part of an error. The smooth rest is solved for on a grid
of half the resolution, in the same way but by Gauss–Seidel sweeps, down to a grid that is factorised. The coarse
operators are Galerkin's, P′ U P.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy
from scipy.sparse.linalg import splu

from bigdemog.arrays import Array, Sparse
from bigdemog.caching import cached
from bigdemog.compiled import compiled
from bigdemog.errors import ConvergenceError, InputError, ignoring_others
from bigdemog.operators.columns import by_rows, compressed_like
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import ASSEMBLE, CALL, INDEXED, STREAM
from bigdemog.solvers.solves.lu import singular
from bigdemog.solvers.solves.method import Cost, Method, Solve

#: The coarsest grid has at most this many states, or this share of them all.
COARSEST, _COARSEST_SHARE = 3000, 1 / 100
_LOCAL_ENTRIES, _SHORTEST_AXIS = 30, 12
# The Jacobi steps before a coarse correction, and as many after it.
_STEPS, _DAMPING = 2, 0.9


def is_local(operator: Operator) -> bool:
    return operator.entries <= _LOCAL_ENTRIES * operator.size


def require_local(operator: Operator) -> None:
    if operator.entries > max(1e6, 5 * _LOCAL_ENTRIES * operator.size):
        raise InputError(
            f'solver="amg" is for local moves, but a state leads to {operator.entries / operator.size:.0f} '
            'others. Use solver="auto".'
        )


def is_diffusive(marginal: Sparse) -> bool:
    """Whether the steps along an axis are short beside it, and spread more than they drift."""
    length, counts = marginal.shape[0], np.diff(marginal.indptr)
    if length < _SHORTEST_AXIS or not counts.all():
        return False
    steps = (marginal.indices - np.repeat(np.arange(length), counts) + length // 2) % length - length // 2
    total, first, second = (np.add.reduceat(marginal.data * steps**power, marginal.indptr[:-1]) for power in (0, 1, 2))
    drift, variance = np.median(np.abs(first) / total), np.median(second / total)
    return bool(0 < variance <= (length / _SHORTEST_AXIS) ** 2 and drift <= 0.15 * np.sqrt(variance))


def _interpolation(length: int) -> Sparse:
    """Linear interpolation from every second index, and the last."""
    nodes, index = np.unique(np.append(np.arange(0, length, 2), length - 1)), np.arange(length)
    below, above = np.searchsorted(nodes, index, "right") - 1, np.searchsorted(nodes, index)
    return sp.csc_array((np.full(2 * length, 0.5), (np.tile(index, 2), np.concatenate([below, above]))))


class Hierarchy:
    """Ever coarser grids: by halving the given axes or, if there are none, by pyamg's Ruge–Stüben coarsening."""

    def __init__(self, operator: Operator, axes: Sequence[int]) -> None:
        self._operator, self.axes = operator, tuple(axes)
        self._coarsened: dict[Operator, tuple[Array, list[Sparse]]] = {}

    @cached
    def prolongations(self) -> list[Sparse]:
        """P from each grid to the next finer one, the finest first."""
        shape, size, found = list(self._operator.shape), self._operator.size, []
        coarsest = min(max(COARSEST, _COARSEST_SHARE * size), size / 2)
        if not self.axes:
            levels = _by_pyamg("ruge_stuben_solver", self._operator, None, False, max(int(coarsest), 1)).levels
            found = [compressed_like(sp.csr_array(level.P)) for level in levels[:-1]]
            return found or [sp.eye_array(size, format="csc")]
        while np.prod(shape) > coarsest and max(shape[axis] for axis in self.axes) >= _SHORTEST_AXIS:
            parts = [
                _interpolation(n) if axis in self.axes and n >= _SHORTEST_AXIS else sp.eye_array(n, format="csc")
                for axis, n in enumerate(shape)
            ]
            found.append(compressed_like(reduce(lambda a, b: sp.kron(a, b, format="csc"), parts)))
            shape = [part.shape[1] for part in parts]
        return found

    def _galerkin(self, matrix: Sparse) -> list[Sparse]:
        found = []
        for P in self.prolongations:
            found.append(matrix := compressed_like(compressed_like(P.T) @ (matrix @ P)))
        return found

    @cached
    def identities(self) -> list[Sparse]:
        """What the identity becomes on each coarse grid."""
        return self._galerkin(sp.eye_array(self._operator.size, format="csc"))

    def coarsened(self, operator: Operator) -> tuple[Array, list[Sparse]]:
        """An operator's diagonal, and its matrix on each coarse grid."""
        if operator not in self._coarsened:
            matrix = compressed_like(operator.assemble())
            self._coarsened[operator] = matrix.diagonal(), self._galerkin(matrix)
        return self._coarsened[operator]

    def refined(self, x: Array) -> Array:
        """A vector on the coarsest grid, interpolated to the finest."""
        for P in reversed(self.prolongations):
            x = P @ x
        return x


class Multigrid(Method):
    """For a sum of operators, each with a weight."""

    def __init__(self, hierarchy: Hierarchy, operators: Sequence[Operator], weights: Sequence[float] = ()) -> None:
        self._hierarchy, self._terms = hierarchy, list(zip(operators, weights or [1.0] * len(operators), strict=True))
        size = operators[0].size
        entries = sum(operator.entries for operator in operators) + size
        self.description = f"{'' if hierarchy.axes else 'Ruge–Stüben '}multigrid on {size:,} states"
        setup = 5000 * CALL + (3 if hierarchy.axes else 40) * ASSEMBLE * entries
        smoothing = 2 * _STEPS * (sum(operator.work for operator in operators) + 8 * STREAM * size)
        solve = 300 * CALL + smoothing + (2 if hierarchy.axes else 15) * INDEXED * entries
        self.cost = Cost(setup, 8000 * CALL + ASSEMBLE * entries / 2, solve, 12 if hierarchy.axes else 25)

    def _at(self, shift: float) -> Solve:
        hierarchy, terms = self._hierarchy, self._terms
        diagonal, systems = np.array(shift), [shift * identity for identity in hierarchy.identities]
        for operator, weight in terms:
            own, parts = hierarchy.coarsened(operator)
            diagonal = diagonal - weight * own
            systems = [system - weight * part for system, part in zip(systems, parts, strict=True)]
        finest, *others = hierarchy.prolongations
        coarse = _Cycle(systems, others, shift)
        if not np.min(diagonal) > 0:
            raise singular(shift)
        damped = _DAMPING / diagonal

        def residual(b: Array, x: Array, transposed: bool) -> Array:
            found = b - shift * x
            for operator, weight in terms:
                found = daxpy(operator.apply(x, transposed), found, a=weight)
            return found

        def cycle(b: Array, transposed: bool) -> Array:
            x = damped * b
            for step in range(1, 2 * _STEPS + 1):
                r = residual(b, x, transposed)
                x += (
                    finest @ coarse(by_rows(finest) @ r, transposed)
                    if step == _STEPS
                    else np.multiply(damped, r, out=r)
                )
            return np.asarray(x)

        return cycle


class _Cycle:
    """The cycle on the coarse grids, whose systems are assembled."""

    def __init__(self, systems: list[Sparse], prolongations: list[Sparse], shift: float) -> None:
        self._levels = [(system, system.diagonal(), P) for system, P in zip(systems, prolongations, strict=False)]
        if not all((diagonal > 0).all() for _, diagonal, _ in self._levels):
            raise singular(shift)
        try:
            self._factors = splu(systems[-1], "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise singular(shift) from None

    def __call__(self, b: Array, transposed: bool, level: int = 0) -> Array:
        if level == len(self._levels):
            return np.asarray(self._factors.solve(b, "T" if transposed else "N"))
        (system, diagonal, P), x = self._levels[level], np.zeros(len(b))
        arrays = system.data, system.indices, system.indptr, diagonal, x
        if transposed:
            _sweep_rows(*arrays, b)
            x += P @ self(by_rows(P) @ (b - by_rows(system) @ x), True, level + 1)
            _sweep_rows(*arrays, b)
        else:
            _sweep_columns(*arrays, residual := np.array(b))
            x += (correction := P @ self(by_rows(P) @ residual, False, level + 1))
            _sweep_columns(*arrays, residual - system @ correction)
        return x


@compiled
def _sweep_columns(data: Array, rows: Array, starts: Array, diagonal: Array, x: Array, r: Array) -> None:
    """A Gauss–Seidel sweep that keeps the residual r up to date."""
    for j in range(len(x)):
        change = r[j] / diagonal[j]
        x[j] += change
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            r[np.uint64(rows[entry])] -= change * data[entry]


@compiled
def _sweep_rows(data: Array, rows: Array, starts: Array, diagonal: Array, x: Array, b: Array) -> None:
    """A Gauss–Seidel sweep for the transposed system."""
    for j in range(len(x) - 1, -1, -1):
        total = 0.0
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total += data[entry] * x[np.uint64(rows[entry])]
        x[j] += (b[j] - total) / diagonal[j]


def _by_pyamg(kind: str, operator: Operator, shift: float | None, transposed: bool, coarsest: int) -> Any:
    """pyamg's hierarchy for the shifted system; by default, at the largest column sum. It draws no random numbers."""
    import pyamg

    shift = max(float(operator.column_grid.max()), 1e-300) * 1.001 if shift is None else shift
    system = shift * sp.eye_array(operator.size, format="csc") - operator.assemble()
    system = (system.T if transposed else system).tocsr()
    system.indices, system.indptr = system.indices.astype(np.int32), system.indptr.astype(np.int32)
    try:
        with ignoring_others():
            return getattr(pyamg, kind)(system, max_coarse=coarsest, coarse_solver="splu")
    except (ValueError, RuntimeError) as error:
        raise ConvergenceError('algebraic multigrid broke down. Try solver="lu".') from error


class Advective(Method):
    """pyamg's AIR cycle, made for strongly directed flow. Its own stopping test can pass too early."""

    def __init__(self, operator: Operator) -> None:
        self._operator, entries = operator, operator.entries + operator.size
        self.description = f"AIR multigrid on {operator.size:,} states"
        self.cost = Cost(0.0, 30_000 * CALL + 40 * ASSEMBLE * entries, 500 * CALL + 20 * INDEXED * entries, 15)

    def _at(self, shift: float) -> Solve:
        @cache
        def cycle(transposed: bool) -> Any:
            return _by_pyamg("air_solver", self._operator, shift, transposed, 30).aspreconditioner()

        def solve(b: Array, transposed: bool) -> Array:
            try:
                return np.asarray(cycle(transposed) @ b)
            except (ValueError, RuntimeError) as error:
                raise ConvergenceError(f'{self.description} broke down. Try solver="lu".') from error

        return solve
