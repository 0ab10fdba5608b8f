"""An operator: a sum of products, acting on flat vectors with the last axis fastest."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from math import prod

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.arrays import Array, Shape, Sparse, frozen
from bigdemog.caching import cached
from bigdemog.operators import assembly
from bigdemog.operators.columns import TINY, compressed_like, from_dense
from bigdemog.operators.factors import Move, Scale
from bigdemog.operators.product import Product
from bigdemog.operators.work import CALL, STREAM

# An entry takes 12 bytes, and assembly holds about three copies at its peak.
_BYTES_TO_ASSEMBLE_AN_ENTRY = 36


class Operator:
    """A sum of products from arrays of shape `shape` to arrays of shape `result_shape`."""

    def __init__(self, shape: Shape, terms: Iterable[Product], result_shape: Shape | None = None) -> None:
        self.shape, self.result_shape = shape, result_shape or shape
        self.terms = tuple(terms)
        self.size = prod(shape)
        self.is_tiny = 0 < self.size <= TINY and prod(self.result_shape) <= TINY

    @classmethod
    def of_matrix(cls, matrix: Sparse) -> Operator:
        """A square sparse matrix as an operator on one axis."""
        shape = (matrix.shape[0],)
        move = Move(compressed_like(matrix), {0: matrix.shape})
        return cls(shape, [Product(shape, [move])] if matrix.nnz else [])

    def __add__(self, other: Operator) -> Operator:
        return Operator(self.shape, self.terms + other.terms, self.result_shape)

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """The operator, or its transpose, times a flat vector. The result is a new array."""
        before, after = (self.result_shape, self.shape) if transposed else (self.shape, self.result_shape)
        if not self.terms:
            return np.zeros(prod(after))
        if x.size >= memory.WATCHED_FROM:
            memory.require_room(x.size)
        x = x.reshape(before)
        total = self.terms[0].apply(x, transposed)
        total = np.array(total, float, order="C", copy=True if np.may_share_memory(total, x) else None)
        for term in self.terms[1:]:
            total += term.apply(x, transposed)
        return total.reshape(-1)

    @cached
    def column_grid(self) -> Array:
        """The column sums, with length 1 along the axes that no factor makes them vary with."""
        ndim = len(self.shape)
        total = np.zeros((1,) * ndim)
        for term in self.terms:
            sums = np.ones((1,) * ndim)
            for factor, shape in zip(reversed(term.factors), reversed(term.shapes), strict=False):
                # Sums stay as small as the axes that they vary along, until a move mixes those.
                if isinstance(factor, Move) and all(sums.shape[axis] == 1 for axis in factor.axes):
                    factor = factor.column_sums(ndim)
                elif isinstance(factor, Move):
                    full = [n if axis in factor.involved else sums.shape[axis] for axis, n in enumerate(shape)]
                    sums = np.broadcast_to(sums, full)
                sums = factor.apply(sums, transposed=True)
            total = total + sums
        return total

    @cached
    def column_sums(self) -> Array:
        return frozen(np.ascontiguousarray(np.broadcast_to(self.column_grid, self.shape)).reshape(-1))

    @cached
    def entries(self) -> float:
        """An estimate of the entries that the assembled matrix would have."""
        return min(sum(term.entries for term in self.terms), self.size * prod(self.result_shape))

    @cached
    def work(self) -> float:
        """The work of one application."""
        return sum(term.work + CALL + STREAM * self.size for term in self.terms) + CALL

    @property
    def moved_axes(self) -> set[int]:
        """The axes that some factor moves along."""
        return {axis for term in self.terms for factor in term.factors for axis in factor.axes}

    @property
    def expanded(self) -> Operator:
        """The same operator, with each smooth move replaced by its two parts."""
        terms = tuple(term.expanded for term in self.terms)
        return self if terms == self.terms else Operator(self.shape, terms, self.result_shape)

    def dense(self) -> Array:
        """The matrix as a new array, for a small operator."""
        return sum((term.dense for term in self.terms), np.zeros((prod(self.result_shape), self.size)))

    def assemble(self, states: Array | None = None) -> Sparse:
        """The matrix, stored by columns, or its columns for a sorted list of states."""
        if self.is_tiny:
            return from_dense(self.dense() if states is None else self.dense()[:, states])
        count = self.size if states is None else len(states)
        entries = self.entries * count / self.size
        memory.require(
            _BYTES_TO_ASSEMBLE_AN_ENTRY * entries,
            f"a sparse matrix of {count:,} states and about {entries:.2g} entries",
            "Keep the operator factored, or use fewer states.",
        )
        states = np.arange(self.size) if states is None else states
        parts = [assembly.columns(term, states) for term in self.terms]
        return reduce(lambda a, b: a + b, parts) if parts else sp.csc_array((prod(self.result_shape), count))

    def marginal(self, axis: int) -> Sparse:
        """A matrix on one axis that has an entry wherever the operator can lead along that axis."""
        parts = [term.marginal(axis) for term in self.terms]
        return reduce(lambda a, b: a + b, parts) if parts else sp.csc_array((self.shape[axis],) * 2)

    def block(self, axis: int, targets: Array, sources: Array) -> Operator:
        """The part that leads from `sources` to `targets` along an axis."""
        parts = (term.block(axis, targets, sources) for term in self.terms)
        before, after = list(self.shape), list(self.result_shape)
        before[axis], after[axis] = len(sources), len(targets)
        return Operator(tuple(before), [part for part in parts if part is not None], tuple(after))

    def times(self, number: float) -> Operator:
        """The operator multiplied by a number."""
        return self._after(Scale(np.full((1,) * len(self.shape), number)))

    def leaving(self, weights: Array) -> Operator:
        """The operator with each column multiplied by a weight. A mask keeps only some sources."""
        return self._after(Scale(weights.astype(float).reshape(self.shape)))

    def _after(self, scale: Scale) -> Operator:
        terms = [Product(self.shape, [scale, *term.factors]) for term in self.terms]
        return Operator(self.shape, terms, self.result_shape)
