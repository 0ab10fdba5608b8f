"""The state space: named axes in the user's order, and the order in which the engine lays them out.

The engine puts ages first, then environments, then the rest from short to long, so that speed does
not depend on the order in which axes were written. A *grid* is an array with one dimension per axis
in the engine's order, of length 1 where it is constant. A *vector* is a full grid, flattened.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.arrays import Array, Shape, frozen
from bigdemog.errors import InputError, unknown
from bigdemog.model.axes import Ages, Axis, Classes
from bigdemog.model.environment import Environment
from bigdemog.model.inputs import is_sparse_tensor, real_array
from bigdemog.model.labels import carries_labels, in_model_order
from bigdemog.model.parts import AxisView, Parts

if TYPE_CHECKING:
    from xarray import DataArray


#: The axis along which a batch holds several years or replicates. It is first for formulas, and last in a grid.
SLOT = "one of a batch"


class Space:
    def __init__(self, axes: Mapping[str, Axis]) -> None:
        self.axes, self.is_batch = dict(axes), SLOT in axes
        self.user_shape = tuple(axis.size for axis in axes.values())

        def rank(name: str) -> tuple[bool, bool, bool, int]:
            axis = axes[name]
            return name == SLOT, not isinstance(axis, Ages), not isinstance(axis, Environment), axis.size

        #: The axis names in the engine's order.
        self.names = tuple(sorted(axes, key=rank))
        self.shape = tuple(axes[name].size for name in self.names)
        self.size = prod(self.shape)
        self._to_engine = [list(axes).index(name) for name in self.names]
        self._to_user = [self.names.index(name) for name in axes]
        self._templates: dict[tuple[str, ...], DataArray] = {}
        self._with_slots: dict[int, Space] = {}
        self.environments = {name: axis for name, axis in axes.items() if isinstance(axis, Environment)}

    def swapped(self, axes: Mapping[str, Axis]) -> Space:
        space = copy.copy(self)
        space.axes, space._templates, space._with_slots = self.axes | dict(axes), {}, {}
        return space

    def with_slots(self, count: int) -> Space:
        """The space of a batch; for a count of 0, that of one of its slots."""
        if count not in self._with_slots:
            own = {name: axis for name, axis in self.axes.items() if name != SLOT}
            space = Space({name: getattr(axis, "whole", axis) for name, axis in own.items()})
            space = Space({SLOT: Classes(count), **space.axes}) if count else space
            self._with_slots[count] = space.swapped(own)
        return self._with_slots[count]

    @property
    def individual_shape(self) -> Shape:
        """The shape of a grid of counts, which have no environment."""
        return tuple(1 if name in self.environments else n for name, n in zip(self.names, self.shape, strict=True))

    def index(self, name: str) -> int:
        """The place of an axis in the engine's order."""
        if name not in self.names:
            raise unknown("axis", name, self.axes)
        return self.names.index(name)

    def along(self, name: str, values: Array) -> Array:
        """One value per state of an axis, as a grid."""
        return values.reshape([-1 if each == name else 1 for each in self.names])

    def vector(self, grid: Array) -> Array:
        return np.broadcast_to(grid, self.shape).reshape(-1)

    def to_user(self, x: Array) -> Array:
        """A vector or a grid with its dimensions in the user's order."""
        return (x if x.ndim == len(self.shape) else x.reshape(self.shape)).transpose(self._to_user)

    def from_user(self, array: Array) -> Array:
        return array.transpose(self._to_engine)

    def grid(self, value: Any, name: str, absent: float | None = None) -> Array:
        """A number, a labelled value, or an array with one dimension per axis, as a grid."""
        if carries_labels(value):
            value = in_model_order(value, self.axes_seen_by(value), name, absent=absent)
        array = real_array(value.todense() if is_sparse_tensor(value) else value, name)
        if array.ndim == 0:
            return array.reshape((1,) * len(self.shape))
        for place, axis in enumerate(self.axes.values() if array.ndim == len(self.shape) else ()):
            if isinstance(axis, AxisView) and 1 < array.shape[place] == axis.origin.size:
                array = axis.padded(array, place)
        fits = zip(array.shape, self.user_shape, strict=False)
        if array.ndim != len(self.shape) or any(n not in (1, size) for n, size in fits):
            raise InputError(
                f"{name} has shape {array.shape}, and the axes ({', '.join(self.axes)}) have {self.user_shape}. "
                "Give one dimension per axis, of length 1 where it is constant, or an xarray.DataArray."
            )
        return self.from_user(array)

    def axes_seen_by(self, value: Any) -> dict[str, Axis]:
        """The axes. In a kernel that leaves one part, a value of that part's length runs along the part alone."""
        lengths = (len(value),) if isinstance(value, Mapping) else value.shape
        return {
            name: axis.origin if isinstance(axis, AxisView) and axis.size not in lengths else axis
            for name, axis in self.axes.items()
        }

    def labelled(self, x: Array, name: str, over: Iterable[str] | None = None) -> DataArray:
        """A vector as a read-only DataArray; or a grid, as one over just the axes in `over`."""
        from xarray import DataArray

        kept = self.axes if over is None else {each: self.axes[each] for each in self.axes if each in over}
        data = self.to_user(x).reshape([axis.size for axis in kept.values()])
        # Indexing the coordinates takes far longer than the rest, so it is done once.
        if (dimensions := tuple(kept)) not in self._templates:
            coordinates = {each: axis.labels for each, axis in kept.items()}
            empty = np.broadcast_to(0.0, data.shape)
            self._templates[dimensions] = self.with_parts(DataArray(empty, coordinates, dimensions))
        array = self._templates[dimensions].copy(deep=False, data=frozen(data))
        array.name = name
        return array

    def with_parts(self, array: DataArray) -> DataArray:
        """The array with a coordinate `part` along a joined axis; with several, `<axis>_part` along each."""
        joined = {name: axis for name, axis in self.axes.items() if isinstance(axis, Parts)}
        for name, axis in joined.items():
            if name in array.dims:
                coordinate = "part" if len(joined) == 1 and "part" not in self.axes else f"{name}_part"
                array = array.assign_coords({coordinate: (name, axis.part_names)}).set_xindex(coordinate)
        return array

    def where(self, positions: Mapping[str, int]) -> str:
        """A state, or part of one, in words: "age=0, size=3.69"."""
        shown = {name: axis for name, axis in self.axes.items() if name in positions and name != SLOT}
        named = [f"{name}={axis.name_of(positions[name])}" for name, axis in shown.items()]
        return ", ".join(named) or "any state"

    def state(self, index: Any, shape: tuple[int, ...] | None = None) -> str:
        """The state at a flat index into a vector, or into a grid of the given shape."""
        shape = shape or self.shape
        places = zip(self.names, np.unravel_index(int(index), shape), shape, self.shape, strict=True)
        return self.where({name: int(place) for name, place, n, full in places if n == full})

    def count(self, mask: Array) -> str:
        """How many states a mask holds, in words."""
        if self.is_batch:
            return self.with_slots(0).count(np.max(mask if mask.ndim > 1 else mask.reshape(self.shape), axis=-1))
        return f"{np.count_nonzero(mask) * (self.size // mask.size):,} of {self.size:,} states"
