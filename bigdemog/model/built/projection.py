"""A model's matrices as SciPy sees them, with states in the user's order."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.display import Plotted
from bigdemog.errors import InputError
from bigdemog.model.inputs import brief, finite_array
from bigdemog.model.states.space import Space
from bigdemog.operators.operator import Operator

if TYPE_CHECKING:
    from bigdemog.model.built.core import Core


class StateOperator(LinearOperator, Plotted):  # type: ignore[misc]
    """A linear map between states that is known by its action, and is written out only on request."""

    def __init__(self, core: Core, name: str) -> None:
        super().__init__(float, (core.space.size,) * 2)
        self.core, self.space, self.name = core, core.space, name

    def __repr__(self) -> str:
        return f"<{self.name}: {self.shape[0]:,} × {self.shape[1]:,} operator on ({', '.join(self.space.axes)})>"

    def _act(self, x: Array, transposed: bool) -> Array:
        """The map on vectors in the engine's order."""
        raise NotImplementedError

    def _in_user_order(self, x: Array, transposed: bool) -> Array:
        x = np.asarray(x)
        if np.iscomplexobj(x):
            return self._in_user_order(x.real, transposed) + 1j * self._in_user_order(x.imag, transposed)
        space = self.space
        vector = space.from_user(x.astype(float).reshape(space.user_shape)).ravel()
        return space.to_user(self._act(vector, transposed)).ravel()

    def _matvec(self, x: Array) -> Array:
        return self._in_user_order(x, False)

    def _rmatvec(self, x: Array) -> Array:
        return self._in_user_order(x, True)

    def _require_dense(self) -> None:
        size = self.shape[0]
        memory.require(8.0 * size**2, f"a dense copy of {self.name}, {size:,} × {size:,},", "Use it as an operator.")

    def toarray(self) -> Array:
        """The dense matrix, if it fits in memory."""
        self._require_dense()
        dense, unit = np.empty(self.shape), np.zeros(self.shape[1])
        for column in range(self.shape[1]):
            unit[column] = 1
            dense[:, column] = self._matvec(unit)
            unit[column] = 0
        return dense


class Projection(StateOperator):
    """U, F or A as a `LinearOperator` that stays factored. Column = from."""

    def __init__(self, operator: Operator, core: Core, name: str) -> None:
        super().__init__(core, name)
        self._operator = operator

    def _act(self, x: Array, transposed: bool) -> Array:
        return self._operator.apply(x, transposed)

    def tocsr(self) -> Sparse:
        """The assembled matrix as a `scipy.sparse.csr_array`, if it fits in memory."""
        matrix = self._operator.assemble()
        if tuple(self.space.axes) != self.space.names:
            order = self.space.to_user(np.arange(self.shape[0])).ravel()
            matrix = matrix[:, order][order, :]
        return sp.csr_array(matrix)

    def toarray(self) -> Array:
        self._require_dense()
        return np.asarray(self.tocsr().toarray())

    def to_tensor(self) -> Any:
        """A pydata `sparse.COO` with one dimension per axis for the destination, then as many for the origin."""
        return as_tensor(self.tocsr(), self.space)


def as_tensor(matrix: Sparse, space: Space) -> Any:
    import sparse

    entries, shape = matrix.tocoo(), space.user_shape
    memory.require(16.0 * entries.nnz * (2 * len(shape) + 1), f"a tensor of {entries.nnz:,} entries", "Use tocsr().")
    coordinates = np.array([*np.unravel_index(entries.row, shape), *np.unravel_index(entries.col, shape)])
    return sparse.COO(coordinates, entries.data, shape=shape + shape, has_duplicates=False)


def sparse_matrix(given: Any, name: str) -> Sparse:
    """A checked copy of a user's dense or sparse matrix."""
    matrix = given if sp.issparse(given) else finite_array(given, name)
    if matrix.ndim != 2:
        raise InputError(f"{name} is {brief(given)}. Give a matrix like U, with column = from.")
    matrix = sp.csc_array(matrix, dtype=float, copy=True)
    finite_array(matrix.data, name)
    return matrix


def in_engine_order(given: Any, space: Space, name: str) -> Sparse:
    """A user's matrix over all states, reordered."""
    matrix = sparse_matrix(given, name)
    if matrix.shape != (space.size, space.size):
        raise InputError(f"{name} has shape {matrix.shape}. Give it the shape of U, {(space.size,) * 2}.")
    order = space.from_user(np.arange(space.size).reshape(space.user_shape)).ravel()
    return matrix[:, order][order, :]
