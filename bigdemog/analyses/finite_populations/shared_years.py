"""λ, w and v for a population whose members all meet the same environment each year.

λ and the vectors come from the joint chain. w is its stable vector summed over environments, and v_d the
reproductive value given that last year's environment was d. Then v_d′n grows by exactly λ in expectation.
For independent years these are the λ, w and v of the mean matrix; without an environment, those of A.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.analyses.growth.asymptotic import warn_of_structure
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.start import counts, warn_of_last_year, weights_along
from bigdemog.arrays import divided
from bigdemog.errors import InputError
from bigdemog.model.built.core import Core, within_year
from bigdemog.model.states.space import Space


def named_environments(space: Space, given: Any) -> Mapping[str, Any]:
    """What is said of each environment's first state."""
    if given is None or (isinstance(given, Mapping) and given.keys() <= space.environments.keys()):
        return given or {}
    if len(space.environments) != 1:
        raise InputError(f"the model has {len(space.environments)} environments. Give a dict from each to a label.")
    return dict.fromkeys(space.environments, given)


def starting_environment(calculus: Calculus, given: Any) -> Value:
    """As `first_environment`, for a population that is followed from a start."""
    warn_of_last_year(calculus.space, named_environments(calculus.space, given), "environment={{{!r}: {!r}}}")
    return first_environment(calculus, given)


def first_environment(calculus: Calculus, given: Any) -> Value:
    """The chances of the first environment as a grid: a label or a dict by axis if given, else the stationary mix."""
    space, given = calculus.space, named_environments(calculus.space, given)
    mix = np.ones((1,) * len(space.shape))
    for name in space.environments:
        if name in given:
            weights = weights_along(space, name, given[name])
            if not weights.any():
                raise InputError(f"the chances of {name} are all zero. Give at least one some weight.")
            mix = mix * weights / weights.sum()
        else:
            mix = mix * calculus.stationary(name)
    return mix


class SharedYears:
    """The grids `w` (over individual states), `now` and `v`, and weights over environments."""

    def __init__(self, calculus: Calculus) -> None:
        space, found = calculus.space, calculus.structure
        within_year(calculus.core, [*calculus.core.survival, *calculus.core.reproduction])
        if found.value == 0 or found.defective:
            raise InputError(
                "this analysis needs a reproductive value, and there is none, since λ is "
                + ("a repeated root." if found.value else "0.")
                + " Check that the life cycle is complete."
            )
        self._calculus = calculus
        self.environments = tuple(space.index(name) for name in space.environments)
        self.individual = tuple(axis for axis in range(len(space.shape)) if axis not in self.environments)
        self.rate, joint, v = calculus.perron()
        self.w = joint.reshape(space.shape).sum(axis=self.environments, keepdims=True)
        self.mix = first_environment(calculus, None)
        v = v.reshape(space.shape)
        #: The reproductive value given this year's environment.
        self.now = v / (self.mix * self.total(v)).sum() if self.environments else v
        #: The same given last year's.
        self.v = calculus.next_environment(self.now.reshape(-1), space.environments).reshape(space.shape)
        #: v_d′w for each environment d.
        self.stock = self.total(self.v)
        if np.any((self.mix > 0) & ~(self.stock > 0)):
            raise InputError(
                "λ belongs to environments that the chain leaves for good, or never meets from some start. "
                "Use a chain that always settles among the same states, or see with_environment()."
            )

    def total(self, grid: Value) -> Value:
        """The sum under w, for each environment."""
        return (self.w * grid).sum(axis=self.individual, keepdims=True)

    def step(self, values: Value, transposed: bool) -> Value:
        """D, or D′, times a grid over environments."""
        return self._calculus.environment_step(values, transposed)

    def weights(self, power: int) -> Value:
        """Σ_d π_d D[e, d] / (v_d′w)^power, for each of this year's environments e."""
        return self.step(divided(self.mix, self.stock**power), False)

    def values_of(self, n0: Any, environment: Any = None) -> tuple[Value, Value]:
        """Chances, and the total reproductive value of some counts in each case, as vectors.

        The cases are the first environments if something is said of them, and otherwise last year's.
        """
        chances, v = (
            (self.mix, self.v) if environment is None else (first_environment(self._calculus, environment), self.now)
        )
        values = (v * counts(self._calculus.core, n0)).sum(axis=self.individual, keepdims=True)
        return chances.reshape(-1), values.reshape(-1)

    @cached_property
    def mean_v(self) -> Value:
        """The reproductive value before the environment is known."""
        return (self.mix * self.now).sum(axis=self.environments, keepdims=True)


def shared_years(calculus: Calculus) -> SharedYears:
    return calculus.shared("shared years", lambda: SharedYears(calculus.for_keeping()))


def checked_years(core: Core) -> Calculus:
    """The calculus of a model, once its λ, w and v have been found usable, with any warnings about them."""
    calculus = Calculus(core)
    shared_years(calculus)
    warn_of_structure(calculus)
    return calculus
