"""Read a result over a mesh as a density, or between its nodes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.errors import InputError, unknown
from bigdemog.model.axes import Ages, Axis
from bigdemog.model.environment import Environment
from bigdemog.model.inputs import brief, finite_array, is_labelled
from bigdemog.model.labels import along_axis
from bigdemog.model.parts import Parts, meshes

if TYPE_CHECKING:
    from xarray import DataArray


def _in_order(axes: Mapping[str, Axis], array: Any, name: str) -> DataArray:
    if not is_labelled(array) or array.sizes.get(name, axes[name].size) != axes[name].size:
        raise InputError(f"the array is {brief(array)}. Give a result of this model, over the whole of {name}.")
    if name in array.dims:
        from xarray import DataArray

        along = {key: each for key, each in array.coords.items() if each.dims == (name,)}
        array = array.isel(
            {name: along_axis(DataArray(np.arange(axes[name].size), along, name), axes[name], "the array")}
        )
    ordered: DataArray = array
    return ordered


def density(axes: Mapping[str, Axis], counts: DataArray) -> DataArray:
    for name, part, mesh in meshes(axes).values():
        counts = _in_order(axes, counts, name)
        if name in counts.dims:
            axis, widths = axes[name], np.ones(axes[name].size)
            widths[axis.span(part) if isinstance(axis, Parts) else slice(None)] = mesh.widths
            counts = counts / widths.reshape([-1 if each == name else 1 for each in counts.dims])
    return counts


def interpolate(axes: Mapping[str, Axis], array: DataArray, at: Mapping[str, Any]) -> DataArray:
    from scipy.interpolate import make_interp_spline
    from xarray import DataArray

    known = meshes(axes)
    for key, given in at.items():
        if key not in known:
            raise unknown("mesh", key, known)
        (name, part, mesh), points = known[key], finite_array(given, key)
        array = _in_order(axes, array, name)
        if name not in array.dims or points.ndim > 1 or not ((points >= mesh.lower) & (points <= mesh.upper)).all():
            raise InputError(
                f"{key} is {brief(given)}. Give values from {mesh.lower:g} to {mesh.upper:g}, for an array over {name}."
            )
        axis, place = axes[name], array.dims.index(name)
        values = finite_array(array.isel({name: axis.span(part)}) if isinstance(axis, Parts) else array, "the array")
        found = make_interp_spline(mesh.values, values, min(3, mesh.size - 1), axis=place)(np.atleast_1d(points))
        # A cubic can dip below zero between tiny values.
        found = np.maximum(found, 0) if values.min() >= 0 else found
        others = {each: coordinate for each, coordinate in array.coords.items() if name not in coordinate.dims}
        array = DataArray(found, others | {name: np.atleast_1d(points)}, array.dims, array.name)
        array = array if points.ndim else array.isel({name: 0})
    return array


def main_axis(axes: Mapping[str, Axis], given: str | None) -> str:
    """The axis that is named, or else the most telling: a mesh, then ages or stages, then the rest."""
    if given is not None and (not isinstance(given, str) or given not in axes):
        raise unknown("axis", given, axes)
    meshed = {name for name, _, _ in meshes(axes).values()}

    def rank(name: str) -> tuple[bool, ...]:
        axis = axes[name]
        return axis.size == 1, name not in meshed, isinstance(axis, Environment), not isinstance(axis, Ages)

    return given or min(axes, key=rank)
