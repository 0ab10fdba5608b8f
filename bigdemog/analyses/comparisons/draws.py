"""Sets of parameters, from a table, from a posterior sample, or from the covariance of fitted rates."""

from __future__ import annotations

import difflib
import numbers
import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.errors import InputError, warn
from bigdemog.model.drivers import root_of
from bigdemog.model.fluctuations import Element
from bigdemog.model.inputs import brief, real_array, whole_number
from bigdemog.model.labels import by_its_labels
from bigdemog.model.model import Model, axes_of_parameter
from bigdemog.trajectories.randomness import generator

#: Columns that samplers add, and that are no parameters.
_BOOKKEEPING = re.compile(
    r"\.?(chain|draw|iter|iteration|sample)|\w+__|lprior|Unnamed.*|column_1|bigdemog_version|", re.IGNORECASE
)


class ParameterSets(NamedTuple):
    """For each parameter that varies, its values with the sets first; and the coordinates of the sets."""

    values: dict[str, Array]
    coordinates: dict[str, Any]

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    def part(self, chosen: slice) -> dict[str, Array]:
        return {name: each[chosen] for name, each in self.values.items()}


def _from_fits(model: Model, count: int, seed: Any) -> dict[str, Array]:
    covariance = model.covariance
    memory.require(24.0 * count * len(covariance), f"{count:,} draws", "Ask for fewer.")
    scale = np.sqrt(np.diag(covariance))
    root = root_of(covariance.to_numpy() / np.outer(scale + (scale == 0), scale + (scale == 0))) * scale[:, None]
    noise = root @ generator(seed).standard_normal((count, len(root))).T
    centres = (
        np.asarray(model.parameters[x.name])[x.index]
        for x in map(partial(Element.parse, parameters=model.parameters), covariance)
    )
    return {name: centre + row for name, centre, row in zip(covariance, centres, noise, strict=True)}


def _from_dataset(model: Model, given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A posterior has variables that are no parameters of the model, and those are passed over."""
    over = [name for name in ("chain", "draw", "sample") if name in given.dims]
    if not over:
        raise InputError(
            f"the draws have the dimensions {', '.join(map(str, given.dims))}. Name the one of the sets `draw`."
        )
    columns, sizes = {}, {name: given.sizes[name] for name in over}
    for name, array in given.data_vars.items():
        if name not in model.parameters:
            for near in difflib.get_close_matches(str(name), model.parameters.keys() - given.keys(), 1, 0.8):
                warn(f"the draws of {name} are not used, and {near} keeps its value. If they are the same, rename it.")
            continue
        array = array.expand_dims({k: n for k, n in sizes.items() if k not in array.dims}).transpose(*over, ...)
        first = array.isel(dict.fromkeys(over, 0), drop=True)
        order = by_its_labels(
            first.copy(data=np.arange(first.size).reshape(first.shape)),
            axes_of_parameter(model, name),
            f"the draws of {name}",
        )
        columns[name] = np.asarray(array).reshape(-1, first.size)[:, np.asarray(order).astype(int)]
    grids = dict(zip(over, np.meshgrid(*(given[name] for name in over), indexing="ij"), strict=True))
    if "chain" not in over:
        return columns, {"draw": grids[over[0]]} if over == ["draw"] else {}
    return columns, {"iteration" if name == "draw" else name: ("draw", x.ravel()) for name, x in grids.items()}


def parameter_sets(model: Model, draws: Any, seed: Any) -> ParameterSets:
    draws, parameters, coordinates = getattr(draws, "posterior", draws), model.parameters, dict[str, Any]()
    if isinstance(draws, numbers.Integral):
        draws = _from_fits(model, whole_number(draws, "the number of draws"), seed)
    elif hasattr(draws, "data_vars"):
        draws, coordinates = _from_dataset(model, draws.to_dataset() if hasattr(draws, "children") else draws)
    elif hasattr(draws, "columns"):
        coordinates = {"draw": draws.index.to_numpy()} if draws.index.is_unique and draws.index.nlevels == 1 else {}
    elif not isinstance(draws, Mapping):
        raise InputError(f"the draws are {brief(draws)}. Give a DataFrame, a dict of arrays, a Dataset, or a number.")
    values, lengths, seen = dict[str, Array](), dict[int, str](), set[str]()
    for text, column in draws.items():
        if text not in parameters and _BOOKKEEPING.fullmatch(str(text)):
            continue
        element = Element(text) if text in parameters else Element.parse(text, parameters)
        if hasattr(column, "columns") and len(column):
            places = column.iloc[0].copy()
            places[:] = np.arange(len(places))
            order = by_its_labels(places, axes_of_parameter(model, element.name), f"the draws of {text}")
            column = column.iloc[:, np.asarray(order).astype(int)]
        array, own = real_array(np.asarray(column), f"the draws of {text}"), np.asarray(parameters[element.name])
        if str(element) in seen:
            raise InputError(f"{text} stands twice among the draws. Drop one.")
        if array.shape[1:] != own[element.index].shape or not array.size or not array.ndim:
            raise InputError(
                f"the draws of {text} have the shape {array.shape}. Give one row of the shape "
                f"{own[element.index].shape} for each draw."
            )
        seen.add(str(element))
        lengths.setdefault(len(array), text)
        if len(lengths) > 1:
            raise InputError(
                f"there are {' and '.join(f'{n:,} draws of {x}' for n, x in lengths.items())}. Give equally many."
            )
        rows = values.setdefault(element.name, np.repeat(own[None], len(array), axis=0))
        np.moveaxis(rows, 0, -1)[element.index] = np.moveaxis(array, 0, -1)
    if not values:
        raise InputError(
            f"the draws hold none of the model's parameters, which are: {', '.join(parameters) or 'none'}."
        )
    return ParameterSets(values, {"draw": np.arange(next(iter(lengths)))} | coordinates)
