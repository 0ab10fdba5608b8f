"""Expected counts through given years. Counts are grids without environments, with one slot for each replicate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import compress, product
from math import prod
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.model.built.core import Core, within_year
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.states.space import Space
from bigdemog.operators.windows import Windows
from bigdemog.trajectories.randomness import years_of

#: A batch of years holds about this many entries of kernels.
BATCH_ENTRIES = 1_000_000
# From this many states an individual, each environment's own product is quicker than one over all environments.
_MANY_STATES = 2000


class Placement:
    """Puts each slot into its environment. If kernels are the same in all slots, those of different years share one."""

    def __init__(self, space: Space, met: Array, is_shared: bool) -> None:
        self._space, self._met, self._count = space, met, prod(axis.size for axis in space.environments.values())
        self._ages = prod(space.shape[: min(map(space.index, space.environments), default=0)])
        self._columns, self.width = np.arange(len(met)), len(met)
        if is_shared and self._count > 1:
            order = np.argsort(met, kind="stable")
            self._columns[order] = self._columns - np.searchsorted(ordered := met[order], ordered)
            self.width = int(self._columns.max()) + 1

    def placed(self, n: Array) -> Array:
        if self._count == 1:
            return n
        own = n.reshape(self._ages, -1, len(self._met))
        grid = np.zeros((self._ages, self._count, own.shape[1], self.width))
        grid[:, self._met, :, self._columns] = own.transpose(2, 0, 1)
        return grid.reshape(*self._space.shape, -1)

    def taken(self, grid: Array) -> Array:
        if self._count == 1:
            return grid
        own = grid.reshape(self._ages, self._count, -1, self.width)[:, self._met, :, self._columns]
        return own.transpose(1, 2, 0).reshape(*self._space.individual_shape, -1)

    def by_environment(self, n: Array) -> Array:
        """The sum over the slots in each environment, as a grid."""
        return np.asarray(self.placed(n).sum(axis=-1))


def in_environment(space: Space, n: Array, met: Array) -> Array:
    """`met` is one state of the environments for each slot; or, as chances, a mix that each individual draws from."""
    if not space.environments:
        return n
    if met.dtype.kind == "i":
        return Placement(space, met, False).placed(n)
    return np.asarray(
        n
        * met.reshape(
            [size if name in space.environments else 1 for name, size in zip(space.names, space.shape, strict=True)]
            + [1]
        )
    )


class Stretch:
    """The kernels of some steps for `width` replicates, built at once. Values run by step, and then by replicate."""

    def __init__(self, core: Core, values: Mapping[str, Any], steps: int, width: int, series: dict[Any, Any]) -> None:
        self.core, self.steps, self.width, self._series = core, steps, width, series
        self.held = core.shared("within a year", lambda: within_year(core, core.pathways))
        self.changes = [bool(values.keys() & each.names) for each in self.held]
        self._values, self._years = values, dict[int, Core]()
        self._windows: dict[int, Windows] = {}
        for place in compress(range(len(self.held)), self.changes):
            self._windows[place] = Windows(self.pathways(steps * width)[place].operator.terms[0], width)

    def year(self, slots: int) -> Core:
        """The core of the whole batch."""
        if slots not in self._years:
            self._years[slots] = self.core.in_slots(
                self._values if any(self.changes) else {}, slots, series=self._series
            )
        return self._years[slots]

    def pathways(self, slots: int) -> list[Pathway]:
        return within_year(year := self.year(slots), year.pathways)

    def _product(self, step: int, x: Array, transposed: bool, which: Iterable[int]) -> Array:
        parts = [
            self._windows[i].apply(x, step, transposed)
            if self.changes[i]
            else self.held[i].operator.terms[0].apply(x, transposed)
            for i in which
        ]
        return sum(parts[1:], parts[0])

    def _in_each_environment(self, n: Array, met: Array, transposed: bool, which: Iterable[int]) -> Array:
        found, core = np.zeros(n.shape), self.core
        for state, place in product(np.unique(met), which):
            term, members = self.held[place].operator.terms[0], np.flatnonzero(met == state)
            own = core.shared(("in year", place, state), partial(term.fixing, years_of(core).positions(state)))
            found[..., members] += own.apply(n[..., members], transposed)
        return found

    def apply(self, step: int, n: Array, met: Array, transposed: bool = False, by_kernel: bool = False) -> list[Array]:
        """The projection of one step, or its transpose, times n: as one array, or as one for each kernel."""
        space, everyone = self.core.space, range(len(self.held))
        groups: list[Iterable[int]] = [[place] for place in everyone] if by_kernel else [everyone]
        if not space.environments:
            return [self._product(step, n, transposed, which) for which in groups]
        if met.dtype.kind != "i":
            x, axes = in_environment(space, n, met), tuple(map(space.index, space.environments))
            return [self._product(step, x, False, which).sum(axis=axes, keepdims=True) for which in groups]
        size = n.size // self.width
        if not any(self.changes) and (size >= _MANY_STATES or space.size > 30 * n.size):
            return [self._in_each_environment(n, met, transposed, which) for which in groups]
        placement = Placement(space, met, not any(self.changes))
        x = placement.placed(n)
        return [placement.taken(self._product(step, x, transposed, which)) for which in groups]


class Flow:
    """Steps of a model that has no rules of regulation."""

    def __init__(self, core: Core) -> None:
        self.core, self._series = core, dict[Any, Any]()
        self._fixed: dict[int, Stretch] = {}

    def steps_at_once(self, width: int) -> int:
        """How many steps a stretch should have, if their drivers are known beforehand."""
        entries = self.core.entries_of_a_year + self.core.space.size * bool(self.core.dynamics.reference)
        return max(1, self.worth_batching(min(BATCH_ENTRIES // (entries * width), 500) * width) // width)

    def worth_batching(self, slots: int) -> int:
        """NumPy is slow along a short last axis, so a few slots of a large model are better taken one at a time."""
        return 1 if slots < 16 and self.core.space.size > 5 * _MANY_STATES else max(slots, 1)

    def stretch(self, values: Mapping[str, Any], steps: int, width: int) -> Stretch:
        if values:
            return Stretch(self.core, values, steps, width, self._series)
        if width not in self._fixed:
            self._fixed[width] = Stretch(self.core, {}, 1, width, self._series)
        return self._fixed[width]

    def totals(self, n: Array, met: Array, values: Mapping[str, Any]) -> dict[str, Array]:
        """The totals that rates name, with one entry or one array for each replicate."""
        core, found, width = self.core, {}, n.shape[-1]
        x = in_environment(core.space, n, met) if core.dynamics.felt else n
        for name in core.dynamics.felt:
            total = core.dynamics.totals[name]
            is_changing = values.keys() & total.weight.names
            weights = total.weight(core.scope.in_slots(values, width)) if is_changing else total.grid[..., None]
            felt = total.felt(total.summed(x * weights))
            found[name] = core.space.with_slots(width).to_user(felt) if total.is_local else felt.ravel()
        return found

    def step(self, n: Array, met: Array, values: Mapping[str, Any]) -> Array:
        return self.stretch({**values, **self.totals(n, met, values)}, 1, n.shape[-1]).apply(0, n, met)[0]
