"""The distribution of states in which a cohort starts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, warn
from bigdemog.model.inputs import brief, finite_array, is_labelled
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.parts import Parts
from bigdemog.model.states.quantities import Scope, check
from bigdemog.model.states.space import Space


def weights_by_state(space: Space, given: Any, name: str) -> Array:
    """A vector of weights that are not negative, from a labelled array, or one of the model's shape, or flat."""
    if not is_labelled(given):
        given = np.asarray(given) if isinstance(given, np.matrix) else given
        array = finite_array(given, name)
        if array.shape not in (space.user_shape, (space.size,)):
            raise InputError(
                f"{name} has shape {array.shape}. Give the shape {space.user_shape}, over {', '.join(space.axes)}."
            )
        given = array.reshape(space.user_shape)
    grid = space.grid(given, name)
    check(grid, space, name, least=0)
    return space.vector(grid)


def weights_along(space: Space, name: str, given: Any) -> Array:
    """Weights along one axis, as a grid, from a label, a list, a dict of labels, or a distribution."""
    space.index(name)
    axis = space.axes[name]
    line = Space({name: axis})
    with located(name):
        if isinstance(axis, Parts) and isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str):
            weights, span = np.zeros(axis.size), axis.span(given[0])
            weights[span] = weights_along(Space({given[0]: axis.parts[given[0]]}), *given)
        elif isinstance(given, Distribution):
            if given.names:
                raise InputError(f"{given!r} names {given.names[0]}. Give it plain numbers here.")
            built = given.build(Scope(line, {}), name)
            for concern in built.concerns:
                warn(f"the distribution of {name}: {concern}")
            weights = built.factors[-1].apply(np.ones(1))
        elif isinstance(given, Mapping):
            weights = np.zeros(axis.size)
            np.add.at(
                weights,
                [axis.position(label) for label in given],
                finite_array([*given.values()], "a weight"),
            )
        elif isinstance(given, list | tuple) or np.ndim(given):
            if len(given) != axis.size:
                raise InputError(
                    f"there are {len(given)} weights for {axis.size} states. Give one each, or one label, "
                    "or a dict from label to weight."
                )
            weights = line.vector(line.grid(given, "the distribution"))
        else:
            weights = np.eye(1, axis.size, axis.position(np.asarray(given).item()))[0]
        check(weights, line, "the distribution", least=0)
    return space.along(name, weights)


class Start:
    """What the user said of the start, checked. Axes left out keep the default's marginal."""

    def __init__(self, space: Space, given: Any) -> None:
        self._space = space
        with located("start"):
            if given is None or isinstance(given, Mapping):
                weights = np.ones((1,) * len(space.shape))
                for name, part in (given or {}).items():
                    weights = weights * weights_along(space, name, part)
                self._named = tuple(space.index(name) for name in given or {})
            else:
                weights = weights_by_state(space, given, "the array").reshape(space.shape)
                self._named = tuple(range(len(space.shape)))
            if not weights.max() > 0:
                raise InputError(f"{brief(given)} is zero everywhere. Put some weight on at least one state.")
        weights = weights / weights.max()
        self._shares = weights / weights.sum()

    def __call__(self, calculus: Calculus) -> Value:
        """The share of the cohort in each state."""
        space = self._space
        if all(axis in self._named or n == 1 for axis, n in enumerate(space.shape)):
            return calculus.start(space.vector(self._shares))
        marginal = newborns(calculus).reshape(space.shape).sum(axis=self._named, keepdims=True)
        return calculus.start((marginal * self._shares).reshape(-1))


def newborns(calculus: Calculus) -> Value:
    """The newborns of the stable population or, if there are none, the first state in the stationary environment."""
    space = calculus.space
    if calculus.core.F.column_sums.any():
        if calculus.structure.multiplicity > 1 and calculus.structure.value > 0:
            warn("the stable distribution is not unique, so neither are its newborns, the default start. Give `start`.")
        births = calculus.F(calculus.perron()[1])
        if births.sum() > 0:
            return births / births.sum()
    first = np.ones((1,) * len(space.shape))
    for name, axis in space.axes.items():
        is_shared = name in space.environments
        first = first * (calculus.stationary(name) if is_shared else space.along(name, np.eye(1, axis.size)[0]))
    return first.reshape(-1)
