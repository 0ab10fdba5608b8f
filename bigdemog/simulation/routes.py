"""Where the individuals of each cell go by one kernel within a year, and how many are expected to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdemog.arrays import Array, Sparse, divided
from bigdemog.errors import located
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.built.steps import Step, built_for
from bigdemog.model.formulas.formula import Table
from bigdemog.model.moves.densities import Distribution, mesh_of
from bigdemog.model.parts import view_of
from bigdemog.model.states.quantities import Quantity
from bigdemog.model.states.space import Space
from bigdemog.operators.assembly import strides
from bigdemog.operators.factors import Move, SmoothMove
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product
from bigdemog.simulation.cells import Cells, flat_index, look_up, merged, position
from bigdemog.simulation.chance import Expected, every_entry
from bigdemog.simulation.rates import CellRate, Year, of_run

# Without demographic noise all states fill up, and from this many a product with the operator is quicker.
_MANY_STATES = 1000
# A smooth move with more entries than this is not written out, and individuals pass through its coarse grid.
_MOST_WRITTEN_OUT = 30_000_000


class Plan(NamedTuple):
    """The expected number per individual in each cell, and a function (cells, numbers, chance) that sends them."""

    mean: Any
    send: Callable[[Any, Array, Expected], Cells]


class _Columns:
    """The columns of one move, addressed by flat state."""

    def __init__(self, space: Space, move: Move) -> None:
        self._space, self._move, self.matrix = space, move, move.matrix
        self._strides = strides(space.shape)
        rows = np.unravel_index(np.arange(move.matrix.shape[0]), move.row_shape)[len(move.given) :]
        self._offsets: Any = np.dot([self._strides[axis] for axis in move.axes], rows)

        #: If no column has two entries, what each adds to a flat state.
        self.leaps: Array | None = None
        if move.row_shape == move.column_shape and np.diff(move.matrix.indptr).max() == 1:
            entries = np.minimum(move.matrix.indptr[:-1], move.matrix.nnz - 1)
            self.leaps = (self._offsets[move.matrix.indices[entries]] - self._offsets) * np.diff(move.matrix.indptr)

    def column(self, state: Array) -> Any:
        return flat_index(self._space, state, self._move.involved, self._move.column_shape)

    def ranges(self, state: Array) -> tuple[Array, Array]:
        column = self.column(state)
        return self.matrix.indptr[column].astype(np.int64), self.matrix.indptr[column + 1].astype(np.int64)

    def arrival(self, state: Array, entry: Array) -> Array:
        moved = sum(position(self._space, state, axis) * self._strides[axis] for axis in self._move.axes)
        return np.asarray(state - moved + self._offsets[self.matrix.indices[entry]])

    def spread(self, state: Array) -> tuple[Array, Array, Array]:
        owner, entry = every_entry(*self.ranges(state))
        return owner, self.arrival(state[owner], entry), self.matrix.data[entry]


def _running(matrix: Sparse) -> Array:
    """The running total of the entries, with each column scaled to sum to 1."""
    return np.concatenate([[0], np.cumsum(matrix.data / np.repeat(matrix.sum(axis=0), np.diff(matrix.indptr)))])


class _ChangingMove:
    """A move that depends on the year: for each path, every (path, next state, weight) that continues it."""

    def __init__(self, core: Core, step: Step) -> None:
        assert step.axis is not None
        self._core, self._step, self._axis = core, step, core.space.index(step.axis)
        self._stride, rule = strides(core.space.shape)[self._axis], step.rule
        table = getattr(getattr(rule, "formula", None), "function", None)
        self._entries = self._arguments = None
        self._view = view_of(step.scope.space.axes[step.axis])
        if isinstance(rule, Distribution) and len(rule.origins(step.scope, step.axis)) == 1:
            self._arguments = [
                CellRate(core, each, *rule.bound(name), step.scope) for name, each in rule.arguments.items()
            ]
        elif isinstance(table, Table) and not table.has_labels and self._view.here is None:
            self._entries = [
                (at, CellRate(core, Quantity(entry, "an entry"), 0, scope=step.scope)) for at, entry in table.entries()
            ]
            self._is_vector = table.shape[1:] in ((), (1,))

    def __call__(self, run: Array, state: Array, year: Year) -> tuple[Array, Array, Array]:
        owner, arrivals, weights = self._along_its_axis(run, state, year)
        if self._step.lag:
            lag = (space := self._core.space).index(self._step.lag)
            change = position(space, state, self._axis) - position(space, state, lag)
            arrivals = arrivals + change[owner] * strides(space.shape)[lag]
        return owner, arrivals, weights

    def _along_its_axis(self, run: Array, state: Array, year: Year) -> tuple[Array, Array, Array]:
        space, step = self._core.space, self._step
        here, parts = position(space, state, self._axis), []
        if self._arguments is not None:
            assert isinstance(step.rule, Distribution) and step.axis is not None
            arguments = [np.broadcast_to(each(run, state, year), state.shape) for each in self._arguments]
            matrix = step.rule.columns(mesh_of(step.scope, step.axis), arguments)
            owner = np.repeat(np.arange(len(state)), np.diff(matrix.indptr))
            return (
                owner,
                state[owner] + (matrix.indices + self._view.destinations.start - here[owner]) * self._stride,
                matrix.data,
            )
        if self._entries is not None:
            for (row, *column), rate in self._entries:
                owner = np.arange(len(state)) if self._is_vector else np.flatnonzero(here == column[0])
                weights = np.broadcast_to(rate(run[owner], state[owner], year), owner.shape)
                parts.append((owner, state[owner] + (row - here[owner]) * self._stride, weights))
        else:
            for each in np.unique(run):
                own, scope = (
                    np.flatnonzero(run == each),
                    step.scope.with_parameters(of_run(year, each), nearby=False),
                )
                owner, arrivals, weights = _Columns(
                    space, built_for(step.rule, scope, step.axis).factors[-1].as_move()
                ).spread(state[own])
                parts.append((own[owner], arrivals, weights))
        owner, arrivals, weights = map(np.concatenate, zip(*parts, (run[:0], run[:0], np.zeros(0)), strict=True))
        order = np.argsort(owner, kind="stable")
        return owner[order], arrivals[order], weights[order]


def _for_cells(core: Core, step: Step, changes: bool) -> list[CellRate | _ChangingMove | _Columns]:
    if isinstance(step.rule, Quantity):
        return [CellRate(core, step.rule, 0, scope=step.scope)]
    if changes:
        return [_ChangingMove(core, step)]
    move = step.built.factors[-1].as_move()
    first = [_Columns(core.space, step.built.factors[0].as_move())] if step.lag else []
    if isinstance(move, SmoothMove) and move.entries > _MOST_WRITTEN_OUT:
        # Between the two draws, a node of the grid stands in the place of a cell.
        return [*first, *(_Columns(core.space, part) for part in move.parts)]
    return [*first, _Columns(core.space, move)]


class Route:
    """A pathway for cells. Where it can, it draws one move at a time; otherwise it lists each cell's destinations."""

    def __init__(self, core: Core, pathway: Pathway) -> None:
        self.name, self._space = pathway.name, core.space
        first, *steps = pathway.steps
        assert isinstance(first.rule, Quantity)
        self._rate = CellRate(core, first.rule, least=0, scope=first.scope)
        changing = [bool(core.dynamics.reference.keys() & step.rule.names) for step in steps]
        self._steps: list[Any] = [
            each for step, changes in zip(steps, changing, strict=True) for each in _for_cells(core, step, changes)
        ]
        self._moves = (
            None if any(changing) else Product(pathway.shape, [f for step in steps for f in step.built.factors])
        )
        self._one_at_a_time = self._moves is not None and self._is_stepwise(steps)
        if self._moves is not None:
            self._sums = Operator(pathway.shape, [self._moves]).column_grid
            self._sums = self._sums.ravel()[:1] if np.ptp(self._sums) == 0 else self._sums
        if self._one_at_a_time:
            self._running = [(each, _running(each.matrix)) for each in self._steps if isinstance(each, _Columns)]

    def _is_stepwise(self, steps: Sequence[Step]) -> bool:
        """Whether no move's destination changes the weight that the later ones give."""
        for place, step in enumerate(steps):
            later = Product(self._space.shape, [factor for each in steps[place + 1 :] for factor in each.built.factors])
            sums = Operator(self._space.shape, [later]).column_grid
            if step.axis is not None and (np.ptp(sums, axis=step.built.factors[-1].axes) > 1e-12 * sums.max()).any():
                return False
        return True

    def plan(self, cells: Cells, year: Year, runs: int, chance: Expected) -> Plan:
        with located(self.name):
            rate = self._rate(cells.run, cells.state, year)
            by_product = self._moves is not None and chance.rng is None and self._space.size >= _MANY_STATES
            if not (by_product or self._one_at_a_time):
                return self._listed(cells, rate, year)
        sums = self._sums.flat[0] if self._sums.size == 1 else look_up(self._space, self._sums, cells.state)

        def send(which: Any, count: Array, chance: Expected) -> Cells:
            leaving = Cells(cells.run[which], cells.state[which], count)
            if by_product:
                return self._multiplied(
                    leaving._replace(count=divided(count, sums[which] if np.ndim(sums) else sums)), runs
                )
            return self._stepped(leaving, chance, runs)

        return Plan(rate if np.ndim(sums) == 0 and sums == 1 else rate * sums, send)

    def _stepped(self, cells: Cells, chance: Expected, runs: int) -> Cells:
        for place, (columns, running) in enumerate(self._running):
            if columns.leaps is not None:
                cells = cells._replace(state=cells.state + columns.leaps[columns.column(cells.state)])
                continue
            cells = (
                merged([cells], runs, self._space.size) if place and chance.rng is None else cells.counting(cells.count)
            )
            start, stop = columns.ranges(cells.state)
            owner, entry, count = chance.scatter(cells.count, start, stop, running)
            cells = Cells(cells.run[owner], columns.arrival(cells.state[owner], entry), count)
        return cells

    def _multiplied(self, cells: Cells, runs: int) -> Cells:
        assert self._moves is not None
        moves, table = self._moves.tidied(), cells.dense(runs, self._space.size)
        return Cells.of_table(np.array([moves.apply(row.reshape(self._space.shape)).ravel() for row in table]))

    def _listed(self, cells: Cells, rate: Any, year: Year) -> Plan:
        cell, state, weight = np.arange(len(cells.run)), cells.state, np.ones(len(cells.run))
        for step in self._steps:
            if isinstance(step, CellRate):
                weight = weight * step(cells.run[cell], state, year)
                continue
            owner, state, more = (
                step.spread(state) if isinstance(step, _Columns) else step(cells.run[cell], state, year)
            )
            cell, weight = cell[owner], weight[owner] * more
        sums, edges = np.bincount(cell, weight, len(cells.run)), np.searchsorted(cell, np.arange(len(cells.run) + 1))
        running = np.concatenate([[0], np.cumsum(divided(weight, sums[cell]))])

        def send(which: Any, count: Array, chance: Expected) -> Cells:
            occupied = np.arange(len(cells.run))[which][count != 0]
            owner, entry, shares = chance.scatter(count[count != 0], edges[occupied], edges[occupied + 1], running)
            return Cells(cells.run[occupied[owner]], state[entry], shares)

        return Plan(rate * sums, send)
