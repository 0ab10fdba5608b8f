"""A model's matrices as SciPy sees them, with states in the user's order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.display import Plotted
from bigdemog.errors import InputError
from bigdemog.model.axes import Axis
from bigdemog.model.inputs import NEXT, brief, finite_array, is_labelled, real_array
from bigdemog.model.labels import between_states, carries_labels, in_model_order
from bigdemog.model.states.space import Space
from bigdemog.operators.operator import Operator
from bigdemog.portable import Portable

if TYPE_CHECKING:
    from bigdemog.model.built.core import Core


class LabelledOperator(LinearOperator):  # type: ignore[misc]
    """An operator that puts a labelled vector into the order of its own states, which SciPy would not."""

    #: The axes that its rows and its columns run over, where it has any.
    _row_axes: Mapping[str, Axis] | None = None
    _column_axes: Mapping[str, Axis] | None = None

    @staticmethod
    def _ordered(x: Any, axes: Mapping[str, Axis] | None) -> Any:
        if not (axes and carries_labels(x)):
            return x
        if len(axes) == 1 and getattr(x, "ndim", 1) == 2:
            table = x.to_pandas() if is_labelled(x) else x
            return np.column_stack([LabelledOperator._ordered(column, axes) for _, column in table.items()])
        grid = in_model_order(x, axes, "the vector", absent=0)
        return np.broadcast_to(real_array(grid, "the vector"), [axis.size for axis in axes.values()]).ravel()

    def dot(self, x: Any) -> Any:
        return super().dot(self._ordered(x, self._column_axes))

    def matvec(self, x: Any) -> Any:
        return super().matvec(self._ordered(x, self._column_axes))

    def matmat(self, x: Any) -> Any:
        return super().matmat(self._ordered(x, self._column_axes))

    def rmatvec(self, x: Any) -> Any:
        return super().rmatvec(self._ordered(x, self._row_axes))

    def _adjoint(self) -> LinearOperator:
        return _Transposed(self)

    _transpose = _adjoint


class _Transposed(LabelledOperator):
    def __init__(self, operator: LabelledOperator) -> None:
        super().__init__(float, operator.shape[::-1])
        self._operator, self._row_axes, self._column_axes = operator, operator._column_axes, operator._row_axes

    def _matvec(self, x: Array) -> Any:
        return self._operator.rmatvec(x)

    def _rmatvec(self, x: Array) -> Any:
        return self._operator.matvec(x)


class StateOperator(Portable, LabelledOperator, Plotted):
    """A linear map between states that is known by its action, and is written out only on request."""

    _sent = ("_row_axes", "_column_axes")

    def __init__(self, core: Core, name: str) -> None:
        super().__init__(float, (core.space.size,) * 2)
        self.core, self.space, self.name = core, core.space, name
        self._row_axes = self._column_axes = core.space.axes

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


def over_all_states(given: Any, space: Space, name: str) -> Any:
    """A labelled matrix as a plain one over flattened states, in the user's order. Any other is returned as it is."""
    if not carries_labels(given):
        return given
    if len(space.axes) == 1:
        (axis,) = space.axes.values()
        return between_states(given, axis, axis, name)
    if not is_labelled(given) and not isinstance(given, Mapping) and given.shape == (space.size,) * 2:
        if given.index.nlevels == 1 and all(list(each) == list(range(space.size)) for each in given.axes):
            return given.to_numpy()
    elif is_labelled(given) and not given.coords and not set(given.dims) & set(space.axes):
        return given.data
    grid = in_model_order(given, {each + NEXT: axis for each, axis in space.axes.items()} | space.axes, name)
    memory.require(8.0 * space.size**2, f"{name} over all states", "Give a sparse matrix.")
    return np.broadcast_to(grid, space.user_shape * 2).reshape(space.size, space.size)


def in_engine_order(given: Any, space: Space, name: str) -> Sparse:
    """A user's matrix over all states, reordered."""
    matrix = sparse_matrix(over_all_states(given, space, name), name)
    if matrix.shape != (space.size, space.size):
        raise InputError(f"{name} has shape {matrix.shape}. Give it the shape of U, {(space.size,) * 2}.")
    order = space.from_user(np.arange(space.size).reshape(space.user_shape)).ravel()
    return matrix[:, order][order, :]
