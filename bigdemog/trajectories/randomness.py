"""Seeds, and sequences of environments drawn from their chains."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core
from bigdemog.model.inputs import brief
from bigdemog.model.states.space import Space


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"the seed is {brief(seed)}. Give a whole number of at least 0.") from None


class Years:
    """A model's environments as one chain, whose states are numbered as in a grid over them."""

    def __init__(self, space: Space) -> None:
        names = [name for name in space.names if name in space.environments]
        self._axes = [space.index(name) for name in names]
        self._shape = tuple(space.axes[name].size for name in names)
        self.chain: Sparse = sp.csc_array([[1.0]])
        for name in names:
            self.chain = sp.kron(self.chain, space.environments[name].chain, format="csc")
        self.chain.eliminate_zeros()
        self.size = self.chain.shape[0]
        self._environments = {name: space.environments[name] for name in names}
        #: The environments that are left to chance. The others are cycles and sequences.
        self.random = [name for name, axis in self._environments.items() if axis.chain.count_nonzero() > axis.size]
        # Each column sums to 1, so in the running total of all entries column j spans (j, j + 1].
        self._running = np.cumsum(self.chain.data)

    @property
    def stationary(self) -> Array:
        return reduce(np.kron, (axis.stationary for axis in self._environments.values()), np.ones(1))

    @property
    def is_random(self) -> bool:
        return bool(self.chain.nnz > self.size)

    def positions(self, state: int) -> dict[int, int]:
        """The index along each environment axis."""
        return dict(zip(self._axes, map(int, np.unravel_index(state, self._shape)), strict=True)) if self._axes else {}

    def averaged(self, state: int, names: Collection[str]) -> Array:
        """The chances of each state, if these environments are in their stationary mix and the rest as in `state`."""
        mix = np.ones(1)
        for (name, axis), place in zip(self._environments.items(), self.positions(state).values(), strict=True):
            mix = np.kron(mix, axis.stationary if name in names else np.eye(1, axis.size, place)[0])
        return mix

    def along_each(self, states: Array) -> dict[str, Array]:
        """Each environment's own index in some states."""
        return dict(zip(self._environments, np.unravel_index(states, self._shape), strict=True)) if self._axes else {}

    def with_indices(self, states: Array, indices: Mapping[str, Array]) -> Array:
        """The states, with those of some environments replaced."""
        return np.asarray(np.ravel_multi_index(tuple((self.along_each(states) | dict(indices)).values()), self._shape))

    def known_starts(self, first: Array) -> tuple[Array, Array]:
        """One state for each way in which the cycles and sequences may start, and its chance."""
        random = tuple(place for place, name in enumerate(self._environments) if name in self.random)
        chances = first.reshape(self._shape).sum(axis=random, keepdims=True)
        states = np.arange(self.size).reshape(self._shape)[tuple(map(slice, chances.shape))]
        return np.atleast_1d(states[chances > 0]), np.atleast_1d(chances[chances > 0])

    def first(self, rng: np.random.Generator, mix: Array, count: int) -> Array:
        return rng.choice(self.size, count, p=mix / mix.sum())

    def following(self, rng: np.random.Generator, states: Array) -> Array:
        return self.following_by(rng.random(len(states)), states)

    def along(self, uniforms: Array, states: Array) -> Array:
        """The states that follow these, with one row for each row of uniform numbers."""
        if all(axis.is_independent for axis in self._environments.values()):
            return self.following_by(uniforms, states[:1] * 0)
        rows = [states]
        for row in uniforms:
            rows.append(self.following_by(row, rows[-1]))
        return np.array(rows[1:])

    def following_by(self, uniforms: Array, states: Array) -> Array:
        entries = np.searchsorted(self._running, states + uniforms, side="right")
        starts = self.chain.indptr
        return np.asarray(self.chain.indices[np.clip(entries, starts[states], starts[states + 1] - 1)])


def years_of(core: Core) -> Years:
    return core.shared("years", lambda: Years(core.space))


def refuse_covariances(core: Core) -> None:
    if core.fluctuating:
        raise InputError("covariances alone do not say how to draw a year. Give drivers, or an Environment axis.")


def repeatable(seed: Any) -> Any:
    """A seed that gives the same numbers each time that it is used."""
    return int(generator(seed).integers(2**63)) if seed is None or isinstance(seed, np.random.Generator) else seed
