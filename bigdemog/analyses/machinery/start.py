"""The distribution of states in which a cohort starts."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, warn
from bigdemog.model.built.core import Core
from bigdemog.model.inputs import brief, finite_array
from bigdemog.model.labels import carries_labels, labels_along
from bigdemog.model.lags import lags_in
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.parts import Parts
from bigdemog.model.states.quantities import Scope, check
from bigdemog.model.states.space import Space

FIRST_STATE = "so the cohort starts in the first state. Give `start` to choose another."


def weights_by_state(space: Space, given: Any, name: str) -> Array:
    """A vector of weights that are not negative, from a labelled value, or an array of the model's shape, or flat."""
    is_flat = labels_along(given, 0) == list(range(space.size)) and np.ndim(given) == 1 and len(space.shape) > 1
    if is_flat or not carries_labels(given):
        array = finite_array(np.asarray(given) if isinstance(given, np.matrix) else given, name)
        if array.shape not in (space.user_shape, (space.size,)):
            raise InputError(
                f"{name} has shape {array.shape}. Give the shape {space.user_shape}, over {', '.join(space.axes)}."
            )
        given = array.reshape(space.user_shape)
    grid = space.grid(given, name, absent=0)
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
        elif isinstance(given, Mapping) and not given:
            weights = np.zeros(axis.size)
        elif carries_labels(given) and (isinstance(given, Mapping) or given.ndim):
            weights = line.vector(line.grid(given, "the distribution", absent=0))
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


def stated_weights(space: Space, given: Any, name: str) -> tuple[Array, tuple[str, ...]]:
    """A grid of weights from any form that a start or a population may have, and the axes that it speaks of."""
    implied = {*space.environments, *lags_in(space.axes).values()}
    individual = [each for each in space.axes if each not in implied] or list(space.axes)
    if isinstance(given, Mapping) and given and not given.keys() & space.axes.keys() and len(individual) == 1:
        # Labels of the only axis, unless they are none of its labels and so more likely a misspelt axis.
        if not any(isinstance(each, Mapping | Distribution | str | list) for each in given.values()):
            given = {individual[0]: given}
    elif isinstance(given, Distribution) and len(individual) == 1:
        given = {individual[0]: given}
    by_axis = isinstance(given, Mapping) and not any(isinstance(key, tuple) for key in given)
    if not (given is None or by_axis):
        return weights_by_state(space, given, name).reshape(space.shape), tuple(space.axes)
    weights = np.ones((1,) * len(space.shape))
    for axis, part in (given or {}).items():
        weights = weights * weights_along(space, axis, part)
    named = list(given or ())
    for source, lag in lags_in(space.axes).items():
        if source in named and lag not in named:
            each = np.arange(space.axes[source].size)
            weights, named = weights * (space.along(source, each) == space.along(lag, each)), [*named, lag]
    return weights, tuple(named)


def warn_of_last_year(space: Space, named: Collection[str], remedy: str) -> None:
    """The stationary mix of a sequence is its last state, which is seldom where the user means to begin."""
    for name, axis in space.environments.items():
        if name not in named and axis.passes_states:
            last = axis.name_of(int(axis.stationary.argmax()))
            warn(
                f"the first state of {name} is not given, so it starts where its chain ends, at {last}, and the "
                f"earlier states are never met. To follow them, give {remedy.format(name, axis.labels.tolist()[0])}."
            )


class Start:
    """What the user said of the start, checked. Axes left out keep the default's marginal."""

    def __init__(self, space: Space, given: Any) -> None:
        self._space = space
        with located("start"):
            weights, self._names = stated_weights(space, given, "the array")
            if not weights.max() > 0:
                raise InputError(f"{brief(given)} is zero everywhere. Put some weight on at least one state.")
        self._named, weights = tuple(map(space.index, self._names)), weights / weights.max()
        self._shares = weights / weights.sum()

    @property
    def is_complete(self) -> bool:
        """Whether it needs nothing of the default."""
        return all(axis in self._named or n == 1 for axis, n in enumerate(self._space.shape))

    def __call__(self, calculus: Calculus) -> Value:
        """The share of the cohort in each state."""
        space = self._space
        if self.is_complete:
            return calculus.start(space.vector(self._shares))
        warn_of_last_year(space, self._names, "start={{{!r}: {!r}}}")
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
        warn(f"the stable population has no newborns, {FIRST_STATE}")
    first = np.ones((1,) * len(space.shape))
    for name, axis in space.axes.items():
        is_shared = name in space.environments
        first = first * (calculus.stationary(name) if is_shared else space.along(name, np.eye(1, axis.size)[0]))
    return first.reshape(-1)


def counts(core: Core, given: Any) -> Array:
    """Numbers of individuals, which have no environment axis, as a grid. They take any form that a start does."""
    space = core.space
    axes = {name: axis for name, axis in space.axes.items() if name not in space.environments}
    shape = [n if name in axes else 1 for name, n in zip(space.names, space.shape, strict=True)]
    with located("n0"):
        if not axes:
            if (number := finite_array(given, "the count")).size != 1 or number.min() < 0:
                raise InputError("individuals have only one state in this model. Give one count of at least 0.")
            return number.reshape(shape)
        own = Space(axes)
        for name in space.environments.keys() & (given.keys() if isinstance(given, Mapping) else ()):
            raise InputError(f"{name} is shared by all individuals. Name its first state in `environment`.")
        if given is None or (own.size == 1 and np.isscalar(given)):
            given = [given]
        if isinstance(given, Mapping) and not given:
            return np.zeros(shape)
        if isinstance(given, Mapping) and len(axes) == 1 and given.keys() <= set(axes[own.names[0]].labels.tolist()):
            given = {own.names[0]: given}
        weights, named = stated_weights(own, given, "the array of counts")
        weights = weights.reshape([weights.shape[own.index(name)] if name in axes else 1 for name in space.names])
        if all(name in named or axis.size == 1 for name, axis in axes.items()):
            return weights
        summed = tuple(space.index(name) for name in (*named, *space.environments))
        return np.asarray(weights * newborns(Calculus(core)).reshape(space.shape).sum(summed, keepdims=True))
