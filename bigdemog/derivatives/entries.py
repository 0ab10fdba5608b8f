"""The derivative with respect to every entry of U or F, as a sum of outer products that is never made dense unasked."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.arrays import Array, Sparse, frozen
from bigdemog.errors import InputError, unknown
from bigdemog.model.built.core import Core
from bigdemog.model.built.projection import StateOperator, as_tensor
from bigdemog.operators.operator import Operator

if TYPE_CHECKING:
    from xarray import DataArray

Pairs = Callable[[], Iterator[tuple[Array, Array]]]


class EntryDerivatives(StateOperator):
    """One derivative for each entry, with column = from. For an elasticity, each is weighted by the entry itself.

    Index it as a matrix over flattened states, sum it over axes, restrict it to the kernel's own entries, or
    apply it as a `LinearOperator`.
    """

    def __init__(self, core: Core, name: str, kernel: Operator, parts: Sequence[tuple[Pairs, Operator | None]]) -> None:
        super().__init__(core, name)
        self.kernel, self._parts = kernel, parts
        #: The engine's index of each state, in the user's order.
        self._order = core.space.to_user(np.arange(core.space.size)).ravel()
        self.is_weighted = any(weights is not None for _, weights in parts)

    def _act(self, x: Array, transposed: bool) -> Array:
        total = np.zeros(len(x))
        for pairs, weights in self._parts:
            for pair in pairs():
                out, into = pair[::-1] if transposed else pair
                total += out * (into @ x if weights is None else weights.apply(into * x, transposed))
        return total

    def pairs(self) -> Iterator[tuple[Array, Array]]:
        # The outer products as vectors in the engine's order.
        return (pair for pairs, _ in self._parts for pair in pairs())

    def outer_products(self) -> list[tuple[DataArray, DataArray]]:
        """Pairs of arrays over destinations and origins. Their outer products add up to a sensitivity."""
        if self.is_weighted:
            raise InputError("an elasticity is not a sum of outer products. Take them from the sensitivity.")
        label = self.space.labelled
        return [(label(left, "to"), label(right, "from")) for left, right in self.pairs()]

    def _at(self, rows: Array, columns: Array) -> Array:
        """The entries at the engine's indices, which broadcast."""
        shape = np.broadcast_shapes(rows.shape, columns.shape)
        memory.require(32.0 * prod(shape), f"{prod(shape):,} entries of {self.name}", "Take fewer, or use sum().")
        total = np.zeros(shape)
        for pairs, weights in self._parts:
            part: Any = sum(left[rows] * right[columns] for left, right in pairs())
            if weights is not None and total.size:
                used, place = np.unique(columns, return_inverse=True)
                at = (np.broadcast_to(each, shape).ravel() for each in (rows, place.reshape(columns.shape)))
                part = part * weights.assemble(used)[tuple(at)].reshape(shape)
            total += part
        return total

    def __getitem__(self, index: Any) -> Any:
        try:
            row, column = index if isinstance(index, tuple) else (index, slice(None))
            rows, columns = np.asarray(self._order[row]), np.asarray(self._order[column])
        except (IndexError, ValueError):
            raise InputError(
                f"the index is {index!r}. Give a row and a column, each from 0 to {self.shape[0] - 1}."
            ) from None
        if isinstance(row, slice) or isinstance(column, slice):
            rows = rows.reshape(rows.shape + (1,) * columns.ndim)
        found = self._at(rows, columns)
        return found if found.ndim else float(found)

    def toarray(self) -> Array:
        self._require_dense()
        return self._at(self._order[:, None], self._order)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.toarray()

    def tocsr(self) -> Sparse:
        """The derivatives for only those entries that the kernel has, as a `scipy.sparse.csr_array`."""
        entries, user = self.kernel.assemble().tocoo(), np.argsort(self._order)
        return sp.csr_array((self._at(entries.row, entries.col), (user[entries.row], user[entries.col])), self.shape)

    def to_tensor(self) -> Any:
        """The same as a pydata `sparse.COO`, with the axes of the destination and then those of the origin."""
        return as_tensor(self.tocsr(), self.space)

    def sum(self, over: str | Sequence[str] | None = None) -> Any:
        """The sum over some dimensions, as a DataArray; by default over all, as a float.

        An axis's name stands for the origin, and the name with "_next" for the destination.
        """
        from xarray import DataArray

        space = self.space
        axes = {f"{name}_next": axis for name, axis in space.axes.items()} | space.axes
        over = list(axes) if over is None else list(over) if isinstance(over, list | tuple) else [str(over)]
        for name in over:
            if name not in axes:
                raise unknown("dimension", name, axes)
        summed = [tuple(i for i, name in enumerate(space.names) if name + end in over) for end in ("_next", "")]
        shapes = [tuple(1 if axis in each else n for axis, n in enumerate(space.shape)) for each in summed]
        memory.require(
            24.0 * prod(shapes[0]) * prod(shapes[1]), f"that sum of {self.name}", "Sum over more dimensions."
        )

        def reduced(x: Array, side: int) -> Array:
            return np.asarray(space.to_user(x.reshape(space.shape).sum(summed[side], keepdims=True)).ravel())

        if not self.is_weighted:
            table = np.zeros((prod(shapes[0]), prod(shapes[1])))
            for left, right in self.pairs():
                table += np.outer(reduced(left, 0), reduced(right, 1))
        else:
            # One product for each state that is left on the smaller side.
            side = int(prod(shapes[1]) < prod(shapes[0]))
            numbers = space.to_user(np.arange(prod(shapes[side])).reshape(shapes[side])).ravel()
            cell = space.vector(np.arange(prod(shapes[side])).reshape(shapes[side]))
            table = np.array([reduced(self._act(1.0 * (cell == each), not side), 1 - side) for each in numbers])
            table = table.T if side else table
        kept = {name: axis.labels for name, axis in axes.items() if name not in over}
        if not kept:
            return float(table.sum())
        return DataArray(frozen(table.reshape([len(labels) for labels in kept.values()])), kept, tuple(kept))
