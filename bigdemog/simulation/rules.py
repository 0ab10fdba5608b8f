"""Ceilings, vacancies and users' own rules, applied to cells."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core
from bigdemog.model.built.dynamics import SURVIVORS
from bigdemog.model.formulas.formula import TIME, Formula
from bigdemog.model.inputs import real_array
from bigdemog.model.regulation import Ceiling, Vacancies
from bigdemog.model.states.sets import state_mask
from bigdemog.operators.assembly import strides
from bigdemog.simulation.cells import Cells, joined, merged, position
from bigdemog.simulation.chance import Expected
from bigdemog.simulation.rates import Year, refuse


def _capacity(core: Core, rule: Ceiling | Vacancies, year: Year, chance: Expected) -> Any:
    capacity = rule.capacity({**core.scope.parameters, **year}) if callable(rule.capacity) else rule.capacity
    if not np.all(np.asarray(capacity) >= 0):
        raise InputError(f"the capacity of {rule!r} is {np.min(capacity):g}. Bound it with max().")
    return capacity if chance.rng is None else np.floor(capacity + 1e-9)


def _take(cells: Cells, among: Array, wanted: Array, chance: Expected) -> tuple[Array, Array, Array]:
    """Pick up to `wanted` individuals of each replicate from the cells listed: which cells, how many, and in all."""
    run, count = cells.run[among], cells.count[among]
    there = np.bincount(run, count, len(wanted))
    taken = np.minimum(there, wanted)
    all_taken = (taken == there)[run]
    whole = among[all_taken]
    if len(whole) == len(among):
        return among, count, taken
    among = among[~all_taken & (taken > 0)[run]]
    among = among[np.argsort(cells.run[among], kind="stable")]
    run, count = cells.run[among], cells.count[among]
    start = np.flatnonzero(np.diff(run, prepend=-1))
    stop, running = np.append(start[1:], len(run))[: len(start)], np.concatenate([[0], np.cumsum(count)])
    _, entry, shares = chance.pick(taken[run[start]].astype(count.dtype), start, stop, running)
    shares = np.concatenate([cells.count[whole], np.minimum(shares, count[entry])])
    return np.concatenate([whole, among[entry]]), shares, taken


def cap(core: Core, rule: Ceiling, cells: Cells, year: Year, runs: int, chance: Expected) -> Cells:
    counted = core.shared(rule, lambda: state_mask(core.scope, rule.states))[cells.state]
    excess = np.maximum(cells.totals(runs, counted) - _capacity(core, rule, year, chance), 0)
    which, removed, _ = _take(cells, np.flatnonzero(counted), excess, chance)
    count = cells.count.copy()
    count[which] -= removed
    return cells.counting(count)


def fill(core: Core, rule: Vacancies, cells: Cells, year: Year, runs: int, chance: Expected) -> Cells:
    space, axis = core.space, core.space.index(rule.axis)
    into, here = space.axes[rule.axis].position(rule.into), position(space, cells.state, axis)
    holders = cells.where(np.flatnonzero(here == into))
    free = np.maximum(_capacity(core, rule, year, chance) - holders.totals(runs), 0)
    count, arrivals = cells.count.copy(), []
    for candidate in map(space.axes[rule.axis].position, rule.candidates):
        if not free.any():
            break
        which, moving, taken = _take(cells, np.flatnonzero(here == candidate), free, chance)
        count[which] -= moving
        free -= taken
        arrivals.append(
            Cells(cells.run[which], cells.state[which] + (into - candidate) * strides(space.shape)[axis], moving)
        )
    return joined([cells._replace(count=count), *arrivals])


def by_function(core: Core, rule: Formula, cells: Cells, year: Year, runs: int, chance: Expected) -> Cells:
    """The rule gets, and returns, counts with one dimension for the replicates and one for each individual axis.

    The cells that come of it are in the first state of every environment.
    """
    space = core.space
    memory.require(24.0 * runs * space.size, "a table of survivors for a rule", "Use Ceiling or Vacancies.")
    order = space.to_user(np.arange(space.size).reshape(space.shape)).transpose(
        np.argsort([name not in space.environments for name in space.axes], kind="stable")
    )
    shape = order.shape[len(space.environments) :]
    table = cells.dense(runs, space.size)[:, order.reshape(-1, prod(shape))]
    given = {**core.scope.parameters, **year, SURVIVORS: table.sum(axis=1).reshape(runs, *shape), "rng": chance.rng}
    given |= {TIME: year[TIME][0]} if core.dynamics.has_time else {}
    counts = real_array(rule(given), "what a rule returns")
    if counts.shape != (runs, *shape):
        raise InputError(
            f"a rule returns the shape {counts.shape}. Return counts of the shape it got, {(runs, *shape)}."
        )
    found = Cells.of_table(counts.reshape(runs, -1))
    state = order.reshape(-1, prod(shape))[0, found.state]
    # Without noise, the differences that give a Jacobian step a little below zero.
    least = 0 if chance.rng else -1e-3 * (np.abs(table).sum(axis=(1, 2))[found.run] + 1e-3)
    fault = ~(found.count >= least) | np.isinf(found.count) | (found.count != np.rint(found.count)) & bool(chance.rng)
    refuse(
        space, fault, state, found.count, "a rule returns an impossible count", "Return whole numbers of at least 0."
    )
    return merged([Cells(found.run, state, found.count.astype(cells.count.dtype))], runs, space.size)
