"""Derivatives of the stochastic growth rate for the entries of the kernels (Tuljapurkar, Horvitz & Pascarella 2003)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array, divided
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core, within_year
from bigdemog.model.inputs import NEXT
from bigdemog.model.states.space import Space
from bigdemog.operators.operator import Operator
from bigdemog.trajectories import readings
from bigdemog.trajectories.flow import Flow
from bigdemog.trajectories.randomness import years_of
from bigdemog.trajectories.readings import Reader, Replay, Sums
from bigdemog.trajectories.runs import Passed

if TYPE_CHECKING:
    from xarray import Dataset

KINDS, PARTS = ("U", "F", "A"), ("overall", "means", "sds")
# Up to this many entries in all years together, tables of them are kept. Beyond, each reading goes through the runs.
_TABULATED, _MOST_COLUMNS = 5_000_000, 20


def _exact_moments(core: Core) -> tuple[Array, Array]:
    """The means of U, F and A over years, and their variances over the environments."""
    core = readings.typical(core)
    matrices = np.tensordot(
        readings.kinds_of(core), [readings.yearly_matrices(x) for x in within_year(core, core.pathways)], 1
    )
    mean = np.einsum("e,keij->kij", mix := years_of(core).stationary, matrices)
    return mean, np.einsum("e,keij->kij", mix, (matrices - mean[:, None]) ** 2)


def _with_parts(passed: Passed) -> Iterator[tuple[Any, Array]]:
    """`tables`, and their sums over years split into the parts due to means and to deviations."""
    core, found = passed.stretch.core, dict(readings.tables(passed))
    yield from found.items()
    added, scaled = found["added"].sum(axis=0), np.tensordot(readings.kinds_of(core), found["scaled"].sum(axis=1), 1)
    yield from (("added over years", added), ("overall", scaled))
    if not core.dynamics.reasons:
        means = added * core.shared("moments of entries", partial(_exact_moments, core))[0]
        yield from (("means", means), ("sds", scaled - means))
        yield "totals", np.sum([scaled, means, scaled - means], axis=(2, 3)).T


def _totals(passed: Passed) -> Iterator[tuple[str, Array]]:
    core = passed.stretch.core
    mean = Flow(readings.typical(core)).stretch({}, 1, len(passed.met))
    means = [np.vdot(passed.left, x) for x in mean.apply(0, passed.right, years_of(core).stationary, by_kernel=True)]
    overall = [np.vdot(passed.right, x) for x in passed.back]
    yield "totals", readings.kinds_of(core) @ np.array([overall, means, np.subtract(overall, means)]).T


def _is_cheap_to_tabulate(core: Core) -> bool:
    return core.space.size * prod(core.space.individual_shape) <= _TABULATED / 10 and not core.dynamics.reference


def main_reading(passed: Passed) -> Iterator[tuple[Any, Array]]:
    """All that the first pass backwards adds up, beside the parameters."""
    yield from readings.by_origin(passed)
    if _is_cheap_to_tabulate(core := passed.stretch.core):
        yield from _with_parts(passed)
    elif not core.dynamics.reasons:
        yield from _totals(passed)


class Tables:
    """What some runs say of entries, found when it is first needed."""

    def __init__(self, replay: Replay) -> None:
        self.replay, self.core = replay, replay.runs.core
        self.entries = self.core.space.size * prod(self.core.space.individual_shape)
        self.is_small = self.entries <= _TABULATED
        self._sums: dict[Any, Sums] = {}

    def summed(self, name: Any, read: Reader) -> Sums:
        if name not in self._sums:
            self._sums[name] = self.replay.summed(read, with_parameters=read is main_reading)
        return self._sums[name]

    @cached_property
    def sums(self) -> Sums:
        if _is_cheap_to_tabulate(self.core):
            return self.summed("main", main_reading)
        needed = 60.0 * (len(self.core.pathways) + 4) * self.entries
        memory.require(needed, "a table of the derivatives for all entries", "Use .totals, .mortality and .fecundity.")
        return self.replay.summed(_with_parts)

    def _require_means(self) -> None:
        if self.core.dynamics.reasons:
            raise InputError("among residents, entries have no means of their own. Use .U and .F.")

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the sd of each entry of U, F and A. Under drivers, the sd is that of the years in the runs."""
        self._require_means()
        (mean, variance), values = _exact_moments(self.core), self.sums.values
        if "moments" in values:
            first, second = values["moments"] / values["years"]
            variance = np.maximum(second - first**2, 0)
        return mean, np.sqrt(variance * (variance > 1e-13 * mean**2))

    def labelled(self, table: Array) -> tuple[tuple[str, ...], Array]:
        space = self.core.space
        own = Space({name: axis for name, axis in space.axes.items() if name not in space.environments})
        order = own.to_user(np.arange(own.size)).ravel()
        return (*(name + NEXT for name in own.axes), *own.axes), table[np.ix_(order, order)].reshape(own.user_shape * 2)

    def by_entry(self, kind: str, proportional: bool, scale: float) -> Dataset:
        from xarray import Dataset

        row, sd, found = KINDS.index(kind), self.moments[1][KINDS.index(kind)], dict[str, Any]()
        for ending, sums, factor in (("", self.sums.values, scale), ("_error", self.sums.errors, abs(scale))):
            parts = [sums[name][row] for name in PARTS]
            if not proportional:
                parts = [sums["added over years"]] * 2 + [divided(parts[2] * (sd > 0), sd)]
            found |= {name + ending: self.labelled(x * factor) for name, x in zip(PARTS, parts, strict=True)}
        axes = self.core.space.axes
        return Dataset(found, {name: axes[name.removesuffix(NEXT)].labels for name in found[PARTS[0]][0]})

    def totals(self, scale: float) -> Dataset:
        from xarray import Dataset

        self._require_means()
        sums = self.summed("main", main_reading)
        found = {name: sums.values["totals"][:, place] * scale for place, name in enumerate(PARTS)}
        found |= {f"{name}_error": sums.errors["totals"][:, place] * abs(scale) for place, name in enumerate(PARTS)}
        table = Dataset({name: ("kernel", x) for name, x in found.items()}, {"kernel": list(KINDS)})
        return table.sel(kernel=["A"]) if self.core.is_unsplit else table


class YearlyEntries(EntryDerivatives):
    """An entry's origin names the year. Whichever year it leads to, it changes that year's matrix alike."""

    def __init__(
        self, tables: Tables, name: str, kernel: Operator, places: Sequence[int] | None, scale: float, total: float
    ) -> None:
        super().__init__(tables.core, name, kernel, [])
        self._tables, self._places, self._scale, self._total = tables, places, scale, total
        self.is_weighted, years = places is not None, years_of(tables.core)
        self._chain = years.chain if self.is_weighted else None
        #: The engine's index of each state, by environment.
        self._index = readings.by_year(self.space, np.arange(self.space.size).reshape(self.space.shape))

    @cached_property
    def _table(self) -> Array:
        values = self._tables.sums.values
        return np.asarray(
            self._scale * (values["added"] if self._places is None else values["scaled"][list(self._places)].sum(0))
        )

    def _onward(self, x: Array, transposed: bool) -> Array:
        if self._chain is None:
            return np.broadcast_to(x.sum(axis=0), x.shape)
        return np.asarray((self._chain.T if transposed else self._chain) @ x)

    def _replayed(self, x: Array, transposed: bool) -> Array:
        total, shape = np.zeros(x.shape), (*self.space.individual_shape, -1)
        for passed in self._tables.replay:
            out, into = (passed.right, passed.left) if transposed else (passed.left, passed.right)
            y, placement = into * x[passed.met].T.reshape(shape), passed.placement
            if self._places is None:
                y = y.reshape(-1, y.shape[-1]).sum(axis=0)
            else:
                terms = (passed.pathways[place].operator.terms[0] for place in self._places)
                y = np.sum([placement.taken(term.apply(placement.placed(y), transposed)) for term in terms], axis=0)
            total += readings.by_year(self.space, placement.by_environment(out * y))
        return self._scale * total

    def _act(self, x: Array, transposed: bool) -> Array:
        x = self._onward(x[self._index], True) if transposed else x[self._index]
        if self._tables.is_small:
            y = np.einsum("eij,ei->ej" if transposed else "eij,ej->ei", self._table, x)
        else:
            y = self._replayed(x, transposed)
        found = np.empty(self.space.size)
        found[self._index] = y if transposed else self._onward(y, False)
        return found

    def _at(self, rows: Array, columns: Array) -> Array:
        rows, columns = np.broadcast_arrays(rows, columns)
        used, place = np.unique(columns, return_inverse=True)
        if not self._tables.is_small and len(used) <= _MOST_COLUMNS:
            found = [self._act(np.eye(1, self.space.size, each)[0], False) for each in used]
            return np.asarray(np.array(found)[place.reshape(rows.shape), rows])
        memory.require(80.0 * rows.size, f"{rows.size:,} entries of {self.name}", "Take fewer, or use sum().")
        year, state = np.divmod(np.argsort(self._index.ravel()), self._index.shape[1])
        chances = 1.0 if self._chain is None else self._chain.toarray()[year[rows], year[columns]]
        return np.asarray(self._table[year[columns], state[rows], state[columns]] * chances)

    def pairs(self) -> Iterator[tuple[Array, Array]]:
        def pair(year: int, left: Array, right: Array) -> tuple[Array, Array]:
            both = np.zeros((2, self.space.size))
            both[0][self._index], both[1][self._index[year]] = left, right
            return both[0], both[1]

        if self._tables.is_small:
            for year, table in enumerate(self._table):
                yield from (pair(year, left, unit) for left, unit in zip(table.T, np.eye(len(table)), strict=True))
            return
        for passed in self._tables.replay:
            for slot, year in enumerate(passed.met):
                yield pair(year, self._scale * passed.left[..., slot].ravel(), passed.right[..., slot].ravel())

    def sum(self, over: str | Sequence[str] | None = None) -> Any:
        return self._total if over is None and self.is_weighted else super().sum(over)
