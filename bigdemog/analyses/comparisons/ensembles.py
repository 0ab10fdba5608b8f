"""An outcome for many sets of parameters: draws that carry their uncertainty, or a grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigdemog import memory
from bigdemog.analyses.comparisons.draws import ParameterSets, parameter_sets
from bigdemog.analyses.machinery.result import Result, fields_of
from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Array
from bigdemog.errors import BigdemogError, InputError, collected, located, warn, warn_of_each
from bigdemog.model.inputs import brief, finite_array, is_labelled
from bigdemog.model.model import Model, as_model, changed_parameters, dynamic_core
from bigdemog.parallel import one_blas_thread, spread
from bigdemog.progress import shown

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Outcome = Callable[[Model], Any]
FAILURE = "failure"
_TASKS, _MOST_IN_A_TASK, _BYTES_FOR_A_SET = 16, 200, 400


class _Evaluation(NamedTuple):
    """What came of one set, with its warnings, which would be lost in another process."""

    value: Any
    failure: str
    warnings: list[str]


def _in_turn(
    model: Model, read: Callable[[Model, dict[str, Any]], Any], forgiving: bool, values: dict[str, Array]
) -> list[_Evaluation]:
    found = []
    for row in zip(*values.values(), strict=True):
        with collected() as caught:
            try:
                value, failure = read(model, dict(zip(values, row, strict=True))), ""
            except Exception as error:
                if not forgiving:
                    raise
                value, failure = (
                    None,
                    str(error) if isinstance(error, BigdemogError) else f"{type(error).__name__}: {error}",
                )
        found.append(_Evaluation(value, failure, caught))
    return found


def _evaluated(
    model: Model, read: Any, sets: ParameterSets, forgiving: bool, workers: Any, client: Any
) -> list[_Evaluation]:
    is_here = client is None and workers in (None, 1)
    length = 1 if is_here else int(np.clip(sets.size // _TASKS, 1, _MOST_IN_A_TASK))
    tasks = (sets.part(slice(start, start + length)) for start in range(0, sets.size, length))
    with one_blas_thread(model.size):
        batches = spread(partial(_in_turn, model, read, forgiving), tasks, workers, client)
        return list(shown((each for batch in batches for each in batch), sets.size, "sets"))


def _require_function(outcome: Any) -> None:
    if not callable(outcome):
        raise InputError(f"the outcome is {brief(outcome)}. Give a function, such as lambda m: growth(m).rate.")


def _named(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Result):
        value = {field: getattr(value, field) for field, each in fields_of(value).items() if each.is_scalar}
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _named(each, f"{name}_{key}" if name else str(key))
        return
    value = value.to_xarray() if hasattr(value, "to_xarray") and np.ndim(value) == 1 else value
    if np.asarray(value).dtype.kind not in "biufc":
        raise InputError(
            f"the outcome {name} is {brief(value)}. Return a number, an array, or a dict of them.".replace("  ", " ")
        )
    yield name or "outcome", value if is_labelled(value) else np.asarray(value)


def _of_draw(outcome: Outcome, model: Model, values: dict[str, Any]) -> dict[str, Any]:
    return dict(_named(outcome(model.with_parameters(**values)), ""))


def _stacked(name: str, values: Sequence[Any]) -> DataArray:
    """One row for each draw. Arrays whose lengths or labels differ are filled up with NaN."""
    from xarray import DataArray, concat

    first = next(each for each in values if each is not None)
    arrays = [each for each in values if each is not None]
    if is_labelled(first) and not all(
        is_labelled(x) and x.dims == first.dims and x.coords.equals(first.coords) for x in arrays
    ):
        with suppress(ValueError, TypeError):
            joined: DataArray = concat(
                [first * np.nan if x is None else x for x in values],
                "draw",
                join="outer",
                coords="minimal",
                compat="override",
            )
            return joined
    if any(np.ndim(each) != np.ndim(first) for each in arrays):
        raise InputError(f"the outcome {name} has other dimensions in some draws than in others. Return the same.")
    shape = np.max([np.shape(each) for each in arrays], axis=0).astype(int)
    rows = np.full((len(values), *shape), np.nan, np.result_type(float, *{each.dtype for each in arrays}))
    for place, each in enumerate(values):
        if each is not None:
            rows[place, ...][tuple(map(slice, np.shape(each)))] = each
    if is_labelled(first) and first.shape == rows.shape[1:]:
        return DataArray(rows, first.coords, ("draw", *first.dims))
    return DataArray(rows, dims=("draw", *(f"{name}_{axis}" for axis in range(len(shape)))))


def ensemble(
    model: Model, outcome: Outcome, draws: Any, *, seed: Any = 0, workers: Any = None, client: Any = None
) -> Dataset:
    """An outcome for each of many sets of parameters, such as posterior or bootstrap draws.

    The model is given each set in turn, and the outcome is computed afresh. The spread of the results is the
    uncertainty that the parameters carry into the outcome.

    Parameters
    ----------
    model
        A model with parameters.
    outcome
        A function of a model that gives a number, an array, a result, or a dict of those.
    draws
        A DataFrame with one row for each set, and columns such as "s0" or "s[2]"; a dict of arrays with the sets first;
        or an xarray Dataset with `chain` and `draw`. Parameters that it leaves out keep their values. A number asks for
        so many normal draws of the coefficients of the model's fitted rates.
    seed
        The seed of those normal draws.
    workers, client
        As for `simulate`. They do not change the result.

    Returns
    -------
    xarray.Dataset
        A variable along `draw` for each outcome; a single one is named `outcome`. A result gives a variable for each of
        its fields that is one number. A draw that fails has NaN, and its reason in the coordinate `failure`.

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> found = bd.ensemble(whale, lambda m: bd.growth(m).rate, {"sigma4": [0.6, 0.85]})
    >>> found.outcome.values.round(4).tolist()
    [0.9895, 1.0239]
    """
    from xarray import Dataset

    dynamic_core(model := as_model(model), split=False)
    _require_function(outcome)
    sets = parameter_sets(model, draws, seed)
    found = _evaluated(model, partial(_of_draw, outcome), sets, True, workers, client)
    names = dict.fromkeys(name for each in found for name in each.value or ())
    for name in names.keys() & {FAILURE, *sets.coordinates}:
        raise InputError(f"an outcome is named {name}, as a coordinate of the result is. Rename it.")
    variables: dict[str, Any] = {
        name: _stacked(name, [(each.value or {}).get(name) for each in found]) for name in names
    }
    first_with: dict[Any, Any] = {}
    for name, array in variables.items():
        for axis in array.dims[1:]:
            # Outcomes share a dimension only if they share its labels.
            if not np.array_equal(first_with.setdefault(axis, array[axis].values), array[axis].values):
                variables[name] = variables[name].rename({axis: f"{name}_{axis}"})
    warn_of_each(f"draw {place}: {message}" for place, each in enumerate(found) for message in each.warnings)
    if failed := [place for place, each in enumerate(found) if each.failure]:
        warn(
            f"{len(failed):,} of {len(found):,} draws failed and are NaN, so intervals from the rest may be too "
            f"narrow. "
            f"Their reasons are in `{FAILURE}`. That of draw {failed[0]} is: {found[failed[0]].failure}"
        )
    coordinates = sets.coordinates | {FAILURE: ("draw", np.array([each.failure for each in found], object))}
    return Dataset(variables or {"outcome": ("draw", np.full(len(found), np.nan))}).assign_coords(coordinates)


def _where(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in values.items())


def _at_point(outcome: Outcome, model: Model, values: dict[str, Any]) -> float:
    with located(_where(values)):
        value = np.asarray(outcome(model.with_parameters(**values)))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise InputError(f"the outcome is {brief(value)}. Return one number, as in lambda m: growth(m).rate.")
    return float(value.item())


def sweep(
    model: Model, outcome: Outcome, values: Mapping[str, Any], *, workers: Any = None, client: Any = None
) -> DataArray:
    """`outcome(model)`, a number, for every combination of some parameters' values.

    The other parameters keep their values. An error at any point of the grid stops the sweep.

    Parameters
    ----------
    model
        A model with parameters.
    outcome
        A function of a model that returns one number.
    values
        A dict from parameter to a list of numbers.
    workers, client
        As for `simulate`.

    Returns
    -------
    xarray.DataArray
        The outcome, with one dimension for each parameter in `values`, labelled by that parameter's values.

    Examples
    --------
    >>> grid = {"sigma4": [0.6, 0.85], "gamma3": [0.2, 0.29]}
    >>> rates = bd.sweep(bd.example("right_whale"), lambda m: bd.growth(m).rate, grid)
    >>> rates.sel(gamma3=0.29).values.round(4).tolist()
    [0.9895, 1.0239]
    """
    dynamic_core(model := as_model(model), split=False)
    _require_function(outcome)
    if not isinstance(values, Mapping) or not values:
        raise InputError(f'values is {brief(values)}. Give a dict such as {{"s0": [0.5, 1.0]}}.')
    longest = max((len(each) for each in values.values() if isinstance(each, range)), default=0)
    memory.require(float(_BYTES_FOR_A_SET * longest), f"a sweep of {longest:,} points", "Use fewer values.")
    changed_parameters(model.parameters, values)
    grids = {name: finite_array(each, f"the values of {name}").ravel() for name, each in values.items()}
    count = prod(map(len, grids.values()))
    memory.require(float(_BYTES_FOR_A_SET * count), f"a sweep of {count:,} points", "Use fewer values.")
    points = {name: x.ravel() for name, x in zip(grids, np.meshgrid(*grids.values(), indexing="ij"), strict=True)}
    found = _evaluated(model, partial(_at_point, outcome), ParameterSets(points, {}), False, workers, client)
    warn_of_each(
        f"{_where({name: x[place] for name, x in points.items()})}: {message}"
        for place, each in enumerate(found)
        for message in each.warnings
    )
    return series(
        np.reshape([each.value for each in found], [len(each) for each in grids.values()]), "outcome", **grids
    )
