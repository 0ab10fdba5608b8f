"""The individuals of a batch of replicates, stored only for the states that are occupied."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bigdemog.arrays import Array
from bigdemog.model.states.space import Space
from bigdemog.operators.assembly import strides


class Cells(NamedTuple):
    """`count` individuals of the replicate `run` are in the flat state `state`."""

    run: Array
    state: Array
    count: Array  # type: ignore[assignment]

    def where(self, chosen: Array) -> Cells:
        return Cells(self.run[chosen], self.state[chosen], self.count[chosen])

    def counting(self, count: Array) -> Cells:
        """The same cells with other counts, less those that are empty."""
        return Cells(self.run, self.state, count).where(np.flatnonzero(count != 0))

    def totals(self, runs: int, weights: Any = None) -> Array:
        return np.bincount(self.run, self.count if weights is None else self.count * weights, runs)

    def dense(self, runs: int, size: int) -> Array:
        table = np.bincount(self.run * size + self.state, self.count, runs * size)
        return table.astype(self.count.dtype).reshape(runs, size)

    @classmethod
    def of_table(cls, table: Array) -> Cells:
        occupied = np.flatnonzero(table != 0)
        run = occupied // table.shape[1]
        return cls(run, occupied - run * table.shape[1], table.ravel()[occupied])


def joined(parts: Sequence[Cells]) -> Cells:
    return parts[0] if len(parts) == 1 else Cells(*map(np.concatenate, zip(*parts, strict=True)))


def merged(parts: Sequence[Cells], runs: int, size: int) -> Cells:
    """One cell for each occupied state of each replicate, in order."""
    cells = joined(parts)
    if runs * size <= 10 * len(cells.run) + 1000:
        return Cells.of_table(cells.dense(runs, size))
    keys, which = np.unique(cells.run * size + cells.state, return_inverse=True)
    return Cells(keys // size, keys % size, keys).counting(
        np.bincount(which, cells.count, len(keys)).astype(cells.count.dtype)
    )


def position(space: Space, state: Array, axis: int) -> Array:
    """The index of flat states along one axis."""
    stride = strides(space.shape)[axis]
    index = state // stride if stride > 1 else state
    return index % space.shape[axis] if stride * space.shape[axis] < space.size else index


def flat_index(space: Space, state: Array, axes: Sequence[int], lengths: Sequence[int]) -> Any:
    """The place of each state in an array over some axes. An axis of length 1 is broadcast."""
    index: Any = None
    for axis, length in zip(axes, lengths, strict=True):
        if length > 1:
            index = position(space, state, axis) if index is None else index * length + position(space, state, axis)
    return np.zeros(len(state), np.int64) if index is None else index


def look_up(space: Space, grid: Array, state: Array) -> Array:
    """A grid's value at each state."""
    index = state if grid.size == space.size else flat_index(space, state, range(grid.ndim), grid.shape)
    return np.asarray(grid.reshape(-1)[index])
