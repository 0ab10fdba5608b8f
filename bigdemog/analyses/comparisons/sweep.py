"""One outcome over a grid of parameter values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.machinery.series import series
from bigdemog.errors import InputError, collected, located, warn_of_each
from bigdemog.model.inputs import brief, finite_array
from bigdemog.model.model import Model, changed_parameters, dynamic_core
from bigdemog.parallel import spread

if TYPE_CHECKING:
    from xarray import DataArray


def _at(model: Model, outcome: Callable[[Model], Any], point: dict[str, float]) -> tuple[float, list[str]]:
    """The outcome at one point, with its warnings, which would be lost in another process."""
    where = ", ".join(f"{name}={value:g}" for name, value in point.items())
    with collected() as caught, located(where):
        value = np.asarray(outcome(model.with_parameters(**point)))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise InputError(f"the outcome is {brief(value)}. Return one number, as in lambda m: growth(m).rate.")
    return float(value.item()), [f"{where}: {each}" for each in caught]


def sweep(
    model: Model, outcome: Callable[[Model], Any], values: Mapping[str, Any], *, workers: Any = None, client: Any = None
) -> DataArray:
    """`outcome(model)`, a number, for every combination of some parameters' values.

    `values` is a dict from parameter to a list of numbers. `workers` and `client` are as for `simulate`.
    """
    dynamic_core(model)
    if not isinstance(values, Mapping) or not values:
        raise InputError(f'values is {brief(values)}. Give a dict such as {{"s0": [0.5, 1.0]}}.')
    changed_parameters(model.parameters, values)
    grids = {name: finite_array(each, f"the values of {name}").ravel() for name, each in values.items()}
    points = [dict(zip(grids, map(float, point), strict=True)) for point in product(*grids.values())]
    found = list(spread(partial(_at, model, outcome), points, workers, client))
    warn_of_each(message for _, messages in found for message in messages)
    return series(np.reshape([value for value, _ in found], [len(each) for each in grids.values()]), "outcome", **grids)
