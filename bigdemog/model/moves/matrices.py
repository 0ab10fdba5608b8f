"""Moves given as matrices: one, a stack over other axes, or a function that returns one."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import InputError, located
from bigdemog.model.axes import Axis
from bigdemog.model.formulas.formula import Formula, Table, as_formula
from bigdemog.model.inputs import NEXT, brief, is_labelled, is_sparse_tensor, own_copy, real_array
from bigdemog.model.labels import between_states, carries_labels, in_model_order
from bigdemog.model.moves.rule import Built, Differenced, MoveRule, factors_of
from bigdemog.model.parts import view_of
from bigdemog.model.states.quantities import Scope
from bigdemog.operators.columns import compressed, compressed_like, from_dense, starts_of
from bigdemog.operators.factors import Factor, Move


def _own_copy(source: Any) -> Any:
    if carries_labels(source) or is_sparse_tensor(source):
        return own_copy(source)
    if sp.issparse(source):
        if source.dtype.kind == "c":
            raise InputError("the matrix is complex. Give real numbers.")
        return sp.csc_array(source, dtype=float, copy=True) if source.ndim == 2 else sp.coo_array(source, copy=True)
    return real_array(source, "the matrix")


def _block(matrix: Any, axis: Axis) -> Sparse:
    """One matrix over the whole axis, or one vector of destinations as a single column."""
    matrix = between_states(matrix, view_of(axis).origin, view_of(axis).destination, "the matrix")
    if is_sparse_tensor(matrix) and matrix.ndim <= 2:
        matrix = matrix.tocsc() if matrix.ndim == 2 else matrix.todense()
    matrix, view = matrix if sp.issparse(matrix) else real_array(matrix, "the matrix"), view_of(axis)
    rows, columns = view.destination.size, view.origin.size
    if matrix.shape not in ((rows, columns), (rows, 1), (rows,)):
        raise InputError(
            f"the matrix has shape {matrix.shape}, and the move leads from {columns} states to {rows}. "
            f"Give a {rows} × {columns} matrix with column = from, or {rows} shares for all origins."
        )
    matrix = matrix.reshape(rows, -1) if matrix.ndim == 1 else matrix
    block = sp.csc_array(matrix, dtype=float) if sp.issparse(matrix) else from_dense(matrix)
    if rows == columns == axis.size:
        return block
    entries, is_vector = block.tocoo(), block.shape[1] == 1
    places = entries.row + view.destinations.start, entries.col + (0 if is_vector else view.origins.start)
    return sp.csc_array((entries.data, places), (axis.size, 1 if is_vector else axis.size))


def _block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    if len(blocks) == 1:
        return blocks[0]
    length = blocks[0].shape[0]
    if len({block.shape for block in blocks}) > 1:
        blocks = [block if block.shape[1] == length else block[:, np.zeros(length, int)] for block in blocks]
    rows = np.concatenate([block.indices + np.int64(place * length) for place, block in enumerate(blocks)])
    starts = np.cumsum(np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)]))
    data = np.concatenate([block.data for block in blocks])
    return compressed(data, rows, starts, (length * len(blocks), len(starts) - 1))


class MatrixRule(Differenced):
    """A move whose entries are given directly."""

    @property
    def names(self) -> tuple[str, ...]:
        return ()

    @abstractmethod
    def stacked(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        """The blocks along the diagonal of one matrix, unchecked, and the axes that they run over."""

    def _by_origin(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        """Each column sees the totals that are felt in its own state."""
        place, size = list(scope.space.axes).index(axis) - len(scope.space.axes), scope.space.axes[axis].size
        felt = {name: x for name in scope.varying.intersection(self.names) if np.ndim(x := scope.parameters[name])}
        total: Any = 0
        for origin in range(size):
            own = {name: x.take([origin % x.shape[place]], place) for name, x in felt.items()}
            matrix, others = self._all_blocks(scope.with_parameters(own, scope.nearby), axis)
            if matrix.shape[1] != size * prod(scope.space.axes[name].size for name in others):
                raise InputError(f"its shares name a total by {axis}, so they differ by origin. Give a whole matrix.")
            total = total + matrix @ sp.diags_array(1.0 * (np.arange(matrix.shape[1]) % size == origin))
        return sp.csc_array(total), others

    def _all_blocks(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        """The same, with a block for each value of any varying parameter too."""
        if not scope.varying.intersection(self.names):
            matrix, others = self.stacked(scope, axis)
            if any(scope.parameters[name] == 0 for name in scope.totals.intersection(self.names)):
                matrix.data[np.isnan(matrix.data)] = 0
            return matrix, others
        if axis in scope.axes_of(scope.varying.intersection(self.names)):
            return self._by_origin(scope, axis)
        others = scope.axes_of(self.names)
        if (matrix := self._at_once(scope, axis, others)) is not None:
            return matrix, others
        blocks = []
        for places in product(*map(scope.states_of, others)):
            at = dict(zip(others, places, strict=True))
            one = replace(
                scope.with_parameters(scope.at(at, self.names), scope.nearby), varying=frozenset(), positions=at
            )
            blocks.append(self._all_blocks(one, axis)[0])
        return _block_diagonal(blocks), others

    def _at_once(self, scope: Scope, axis: str, others: list[str]) -> Sparse | None:
        """Those blocks, if they can be had without a call for each."""
        return None

    def blocks(self, scope: Scope, axis: str) -> Sparse:
        return self._all_blocks(scope, axis)[0]

    def factors(self, scope: Scope, axis: str, blocks: Sparse) -> list[Factor]:
        space = scope.space
        given = {space.index(name): space.axes[name].size for name in scope.axes_of(self.names) if name != axis}
        return factors_of(compressed_like(blocks), space.index(axis), space.axes[axis].size, given)

    def build(self, scope: Scope, axis: str) -> Built:
        space = scope.space
        matrix, others = self._all_blocks(scope, axis)
        if not (matrix.data.all() and matrix.has_canonical_format):
            matrix = matrix.copy()
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        given = {space.index(name): space.axes[name].size for name in others}
        length = space.axes[axis].size
        wrong = np.flatnonzero(~(np.isfinite(matrix.data) & ((matrix.data > 0) | scope.nearby)))
        if len(wrong):
            column = np.searchsorted(matrix.indptr, wrong[0], side="right") - 1
            *combination, row = np.unravel_index(matrix.indices[wrong[0]], (*given.values(), length))
            origin = dict(zip(others, map(int, combination), strict=True))
            origin |= {axis: int(column % length)} if matrix.shape[0] == matrix.shape[1] else {}
            value, arrival = matrix.data[wrong[0]], view_of(space.axes[axis]).whole.name_of(int(row))
            kind = "NaN" if np.isnan(value) else f"negative ({value:.6g})" if value < 0 else "infinite"
            raise InputError(
                f"the entry from {space.where(origin)} to {axis}={arrival} is {kind}. "
                f"Give a finite number that is not negative ({len(wrong):,} to mend in all)."
            )
        return Built(factors_of(compressed_like(matrix), space.index(axis), length, given))


class Matrix(MatrixRule):
    """One matrix or vector; or an array with the destination first and then one dimension per axis."""

    def __init__(self, source: Any) -> None:
        self.source = _own_copy(source)

    def __repr__(self) -> str:
        return brief(self.source) if isinstance(self.source, Mapping) else f"<matrix {self.source.shape}>"

    def stacked(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        space, array = scope.space, self.source
        length = space.axes[axis].size
        if is_labelled(array) and array.dims != (axis,):
            destination = axis + NEXT
            if destination not in array.dims:
                raise InputError(f"the labelled matrix has no dimension {destination!r}. Name its destinations so.")
            array = in_model_order(array, {destination: space.axes[axis], **space.axes}, "the matrix")
        elif carries_labels(array):
            return _block(array, space.axes[axis]), []
        if is_sparse_tensor(array) and array.fill_value != 0:
            raise InputError(f"the sparse array has the fill value {array.fill_value}. Use 0.")
        if array.ndim <= 2:
            return _block(array, space.axes[axis]), []
        full = (length, *space.user_shape)
        fits = array.ndim == len(full) and all(n in (1, size) for n, size in zip(array.shape, full, strict=True))
        if not fits or array.shape[0] != length:
            raise InputError(
                f"the array has shape {array.shape}. Give it the dimensions (new {axis}, {', '.join(space.axes)}), "
                f"that is {full}, with length 1 for an axis that it does not depend on."
            )
        entries = array.asformat("coo") if is_sparse_tensor(array) else sp.coo_array(array)
        index = dict(zip(space.axes, entries.coords[1:], strict=True))
        lengths = dict(zip(space.axes, array.shape[1:], strict=True))
        others = [name for name in space.names if name != axis and lengths[name] > 1]
        block: Array = np.zeros(len(entries.data), np.int64)
        for name in others:
            block = block * lengths[name] + index[name]
        count = prod(lengths[name] for name in others)
        places = (block * length + entries.coords[0], block * lengths[axis] + index[axis])
        return sp.csc_array((entries.data, places), (count * length, count * lengths[axis]), float), others


class MatrixFormula(MatrixRule):
    """A function of other axes and of parameters, called once for each combination of those axes."""

    def __init__(self, source: Any) -> None:
        formula = as_formula(source)
        assert formula is not None
        self.formula = formula

    def __repr__(self) -> str:
        return repr(self.formula)

    @property
    def names(self) -> tuple[str, ...]:
        return self.formula.names

    def _at_once(self, scope: Scope, axis: str, others: list[str]) -> Sparse | None:
        space, table, length = scope.space, self.formula.function, scope.space.axes[axis].size
        if not isinstance(table, Table) or table.has_labels or table.shape not in ((length, length), (length,)):
            return None
        values = {name: scope.grid_of(name) for name in self.names if name in scope.known}
        shape = [n if name in others else 1 for name, n in zip(space.names, space.shape, strict=True)]
        entries = sorted(table.entries(), key=lambda entry: entry[0][::-1])
        with np.errstate(all="ignore"):
            grids = [scope.where_empty(x(**values), x.names) if callable(x) else x for _, x in entries]
        data = np.stack([np.broadcast_to(grid, shape).ravel() for grid in grids], axis=1, dtype=float)
        rows = np.arange(len(data))[:, None] * length + [place[0] for place, _ in entries]
        width = prod(table.shape[1:])
        counts = np.bincount([sum(place[1:]) for place, _ in entries], minlength=width)
        starts = starts_of(np.tile(counts, len(data)))
        return compressed(data.ravel(), rows.ravel(), starts, (len(data) * length, len(data) * width))

    def stacked(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        space = scope.space
        self.formula.check_names(scope.known)
        if axis in self.names:
            raise InputError(
                f"it names {axis}, the axis that it moves. Return the whole matrix over {axis}, "
                "or use a distribution such as Normal(mean, sd)."
            )
        others = [name for name in space.names if name in self.names]
        blocks = []
        for places in product(*map(scope.states_of, others)):
            at = dict(zip(others, places, strict=True))
            values = {name: space.axes[name].values[place].item() for name, place in at.items()}
            try:
                blocks.append(_block(self.formula({**scope.parameters, **values}), space.axes[axis]))
            except InputError:
                if not at:
                    raise
                with located(f"at {space.where(at)}"):
                    raise
        return _block_diagonal(blocks), others


class MatrixList(MatrixRule):
    """One matrix for each state of the axis `by`."""

    def __init__(self, by: str, matrices: Sequence[Any]) -> None:
        self.by = by
        self.rules = tuple(matrix_rule(matrix) for matrix in matrices)

    def __repr__(self) -> str:
        return f"<{len(self.rules)} matrices by {self.by}>"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.by, *(name for rule in self.rules for name in rule.names)]))

    def stacked(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        count = scope.space.shape[scope.space.index(self.by)]
        if self.by == axis or len(self.rules) != count:
            raise InputError(
                f"there are {len(self.rules)} matrices by {self.by}, which has {count} states. "
                "Give one for each state of another axis."
            )
        blocks = []
        for place in scope.states_of(self.by):
            with located(f"at {scope.space.where({self.by: place})}"):
                block, others = self.rules[place].stacked(scope, axis)
                if others:
                    raise InputError(f"a matrix in a list names the axis {others[0]}. Use only parameters there.")
            blocks.append(block)
        return _block_diagonal(blocks), [self.by]


class Stacked(MatrixRule):
    """Blocks that are already along the diagonal of one matrix, for the axes `others` in the engine's order."""

    def __init__(self, matrix: Sparse, others: Sequence[str]) -> None:
        self.matrix, self.others = matrix, list(others)

    def __repr__(self) -> str:
        return f"<matrices by {', '.join(self.others)}>" if self.others else f"<matrix {self.matrix.shape}>"

    def stacked(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        return self.matrix, self.others


class OwnChain(MatrixRule):
    """The move of an environment whose chain is a formula in the parameters, with each column rescaled to sum to 1."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula

    @property
    def names(self) -> tuple[str, ...]:
        return self.formula.names

    def stacked(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        block = _block(self.formula(scope.parameters), scope.space.axes[axis])
        block = block[:, np.zeros(block.shape[0], int)] if block.shape[1] == 1 else block
        return sp.csc_array(block / block.sum(axis=0)), []


class Assembled(MoveRule):
    """A joint move of all axes but the `held` ones, from a matrix over all states in the engine's order."""

    #: Ages that it leaves to move by themselves, as it does all environments.
    held: Collection[str] = ()

    def __init__(self, matrix: Sparse, held: Collection[str] = ()) -> None:
        self.matrix = matrix
        vars(self)["held"] = held

    @property
    def names(self) -> tuple[str, ...]:
        return ()

    def moved(self, scope: Scope, axis: str) -> list[str]:
        return [name for name in scope.space.names if name not in (*scope.space.environments, *self.held)]

    def build(self, scope: Scope, axis: str) -> Built:
        space = scope.space
        given = {place: n for place, n in enumerate(space.shape) if space.names[place] not in self.moved(scope, axis)}
        moved = {space.index(name): (space.axes[name].size,) * 2 for name in self.moved(scope, axis)}
        order = np.arange(space.size).reshape(space.shape).transpose([*given, *moved]).ravel()
        return Built([Move(compressed_like(self.matrix[:, order][order, :]), moved, given)])


def matrix_rule(source: Any) -> MatrixRule:
    if isinstance(source, MatrixRule):
        return source
    return MatrixFormula(source) if as_formula(source) else Matrix(source)
