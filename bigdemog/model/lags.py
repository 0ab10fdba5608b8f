"""An axis that remembers last step's value of another."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from bigdemog.errors import InputError, located, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.axes import Classes
from bigdemog.model.inputs import brief
from bigdemog.model.mesh import Mesh

_NEWBORN = ("own", "parent")


class Lag(Immutable):
    """An axis that holds last step's value of a `Mesh` or `Classes` axis.

    It has that axis's states, and needs no move. Rates can then depend on both the present and the previous value. An
    axis may have only one lag, and a lag cannot have one.

    Parameters
    ----------
    axis
        The name of the axis that it remembers.
    newborn
        "own" gives a newborn its own first value as its lag, and "parent" gives it its parent's value.

    Examples
    --------
    >>> axes = {"size": bd.Mesh(0, 5, 50), "previous": bd.Lag("size")}
    >>> growing = bd.Kernel(0.8, size=bd.Normal("1 + 0.7 * size - 0.1 * previous", 0.3))
    >>> bd.Model(axes, survival=growing).size
    2500
    """

    def __init__(self, axis: str, *, newborn: str = "own") -> None:
        if not isinstance(axis, str):
            raise InputError(f'a Lag is given {brief(axis)}. Give the name of an axis, as in Lag("size").')
        if newborn not in _NEWBORN:
            raise unknown("choice of `newborn`,", newborn, _NEWBORN)
        self.axis, self.newborn = axis, newborn

    def __repr__(self) -> str:
        return f"Lag({self.axis!r}" + f", newborn={self.newborn!r}" * (self.newborn != "own") + ")"


def lag_of(axis: Any) -> Lag | None:
    """What an axis remembers, if it is a lag."""
    return axis if isinstance(axis, Lag) else getattr(getattr(axis, "whole", axis), "_lag", None)


def with_lags(axes: Mapping[str, Any]) -> dict[str, Any]:
    """The axes, with each lag as a copy of the axis that it remembers."""
    found, remembered = dict(axes), set[str]()
    for name, axis in axes.items():
        if lag := lag_of(axis):
            with located(f"the axis {name}"):
                if lag.axis not in axes:
                    raise unknown("axis", lag.axis, [each for each in axes if each != name])
                if not isinstance(source := axes[lag.axis], Mesh | Classes) or lag_of(source):
                    raise InputError(f"{lag.axis} is {lag_of(source) or source!r}. Give a Lag a Mesh or Classes.")
                if lag.axis in remembered:
                    raise InputError(f"{lag.axis} already has a Lag. Remove one.")
            remembered.add(lag.axis)
            found[name] = copy.copy(source)
            vars(found[name])["_lag"] = lag
    return found


def lags_in(axes: Mapping[str, Any]) -> dict[str, str]:
    """For each axis that is remembered, the name of its lag."""
    return {lag.axis: name for name, axis in axes.items() if (lag := lag_of(axis)) and lag.axis in axes}
