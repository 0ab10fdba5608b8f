"""An axis joined from named parts, such as a seed bank beside a mesh of heights."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np

from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError, unknown
from bigdemog.model.axes import Axis, Classes
from bigdemog.model.inputs import brief
from bigdemog.model.mesh import Mesh


class Parts(Axis):
    """One axis made of several, end to end, such as a seed bank beside a mesh of heights.

    Each kernel says with `between` which part it leaves and which it enters. Its rates see the values of the part that
    it leaves. A state is named by its part if that has one state, and otherwise by a pair such as ("plant", 2.0).
    Results have the coordinate `part`.

    Parameters
    ----------
    **parts
        For each name, a `Mesh`, `Classes`, or a number of classes.

    Examples
    --------
    >>> model = bd.Model(
    ...     {"height": bd.Parts(seed=1, plant=bd.Mesh(0, 10, 100))},
    ...     survival=[
    ...         bd.Kernel(0.5).between("seed", "seed"),
    ...         bd.Kernel(0.1, height=bd.Normal(4, 1)).between("seed", "plant"),
    ...     ],
    ...     reproduction=bd.Kernel("1.5 * height").between("plant", "seed"),
    ... )
    >>> model.size
    101
    >>> round(float(bd.growth(model).rate), 3)
    1.064
    """

    def __init__(self, /, **parts: Mesh | Classes | int) -> None:
        if not parts or any(isinstance(each, Axis) and not isinstance(each, Mesh | Classes) for each in parts.values()):
            raise InputError(
                f"the parts are {brief(parts)}. Give each a name and a Mesh, Classes, or a number of classes."
            )
        self._parts = {name: each if isinstance(each, Axis) else Classes(each) for name, each in parts.items()}
        self.size = sum(each.size for each in self._parts.values())

    @property
    def parts(self) -> Mapping[str, Axis]:
        return MappingProxyType(self._parts)

    def __repr__(self) -> str:
        return f"Parts({', '.join(f'{name}={each!r}' for name, each in self._parts.items())})"

    def span(self, part: Any) -> slice:
        """Where a part lies along the axis."""
        start = 0
        for name, each in self._parts.items():
            if name == part:
                return slice(start, start + each.size)
            start += each.size
        raise unknown("part", part, self._parts)

    @cached_property
    def values(self) -> Array:
        return frozen(np.concatenate([each.values for each in self._parts.values()]))

    @cached_property
    def part_names(self) -> Array:
        """The part of each state."""
        return frozen(np.repeat(list(self._parts), [each.size for each in self._parts.values()]))

    def default_move(self, offspring: bool) -> None:
        return None

    def position(self, label: Any) -> int:
        if isinstance(label, tuple | list) and len(label) == 2:
            span, part = self.span(label[0]), self._parts[label[0]]
            # Results give the values of a part's classes as their coordinates.
            same: Any = np.flatnonzero(part.values == label[1]) if isinstance(label[1], float) else []
            return int(span.start + (same[0] if len(same) == 1 else part.position(label[1])))
        whole = self.span(label) if isinstance(label, str) else None
        if whole is None or whole.stop - whole.start > 1:
            raise InputError(f"{brief(label)} is not one state. Give a part of one state, or a pair (part, label).")
        return int(whole.start)

    def name_of(self, index: int) -> str:
        name = str(self.part_names[index])
        part = self._parts[name]
        return name if part.size == 1 else f"{name} {part.name_of(index - self.span(name).start)}"


class AxisView(Axis):
    """An axis as one step of a kernel sees it: with other values, and perhaps confined to a part.

    On a joined axis, states outside the part `here` repeat one of its values, so that a rate is valid everywhere.
    The kernel is zero there. A move along the axis leads into the part `there`.
    """

    def __init__(
        self, whole: Axis, values: Array | None = None, here: str | None = None, there: str | None = None
    ) -> None:
        self.whole, self.size, self.here, self.there = whole, whole.size, here, there
        self.origins, self.origin = self._part(here)
        self.destinations, self.destination = self._part(there)
        self._values = values

    def _part(self, name: str | None) -> tuple[slice, Axis]:
        if name is None or not isinstance(self.whole, Parts):
            return slice(0, self.size), self.whole
        return self.whole.span(name), self.whole.parts[name]

    def padded(self, array: Array, dimension: int = 0) -> Array:
        """An array over the part `here`, extended over the whole axis."""
        index = np.clip(np.arange(self.size) - self.origins.start, 0, self.origin.size - 1)
        return np.asarray(array.take(index, dimension))

    @cached_property
    def values(self) -> Array:
        return frozen(self.padded(self.origin.values if self._values is None else self._values))

    @property
    def labels(self) -> Array:
        return self.whole.labels

    @property
    def aliases(self) -> tuple[str, ...]:
        return self.whole.aliases

    def default_move(self, offspring: bool) -> None:
        return None

    def position(self, label: Any) -> int:
        return self.whole.position(label)

    def name_of(self, index: int) -> str:
        return self.whole.name_of(int(np.clip(index, self.origins.start, self.origins.stop - 1)))


def view_of(axis: Axis) -> AxisView:
    return axis if isinstance(axis, AxisView) else _whole(axis) if axis.size < 5000 else AxisView(axis)


_whole = lru_cache(64)(AxisView)


def meshes(axes: Mapping[str, Axis]) -> dict[str, tuple[str, str | None, Mesh]]:
    """Each mesh with its axis and part, by the name of its axis or, where that has several, of its part."""
    found: dict[str, tuple[str, str | None, Mesh]] = {}
    for name, axis in axes.items():
        parts: Mapping[Any, Axis] = axis.parts if isinstance(axis, Parts) else {None: axis}
        own = {part: each for part, each in parts.items() if isinstance(each, Mesh)}
        found |= {name if len(own) == 1 else part: (name, part, each) for part, each in own.items()}
    return found
