"""A set of states, as the user names it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located
from bigdemog.model.axes import Axis
from bigdemog.model.formulas.formula import as_formula
from bigdemog.model.inputs import brief, number
from bigdemog.model.labels import along_axis, carries_labels
from bigdemog.model.parts import Parts
from bigdemog.model.states.quantities import Quantity, Scope


def _along(axis: Axis, given: Any) -> Array:
    if isinstance(axis, Parts) and isinstance(given, str | tuple):
        part, within = (given, None) if isinstance(given, str) or len(given) != 2 else given
        mask = np.zeros(axis.size, bool)
        mask[axis.span(part)] = True if within is None else _along(axis.parts[part], within)  # type: ignore[index]
        return mask
    if (
        isinstance(axis, Parts)
        and isinstance(given, list)
        and not all(isinstance(each, bool | np.bool_) for each in given)
    ):
        return np.asarray(
            np.any([_along(axis, tuple(each) if isinstance(each, list) else each) for each in given], axis=0)
        )
    if isinstance(given, slice):
        if axis.labels.dtype.kind == "U" or given.step is not None:
            raise InputError(f"{given} is not a range of numeric labels. Give a list of labels.")
        lower = -np.inf if given.start is None else number(given.start, "the start of the range")
        upper = np.inf if given.stop is None else number(given.stop, "the end of the range")
        return np.asarray((axis.labels >= lower) & (axis.labels <= upper))
    if carries_labels(given) and not isinstance(given, Mapping) and np.asarray(given).dtype.kind == "b":
        return np.asarray(along_axis(given, axis, "the mask", absent=0), bool)
    if isinstance(given, Mapping):
        return np.asarray(along_axis(given, axis, "the mask", absent=0), bool)
    given = np.asarray(given).tolist() if carries_labels(given) else given
    labels = list(given) if isinstance(given, list | tuple | set | range) or np.ndim(given) else [given]
    if labels and all(isinstance(label, bool | np.bool_) for label in labels):
        if len(labels) != axis.size:
            raise InputError(f"the mask has {len(labels)} entries for {axis.size} states. Give one each.")
        return np.array(labels)
    return np.isin(np.arange(axis.size), [axis.position(label) for label in labels])


def names_in(given: Any) -> tuple[str, ...]:
    """The axes and parameters that a condition names."""
    formula = None if isinstance(given, Mapping) else as_formula(given)
    return formula.names if formula else ()


def state_mask(scope: Scope, given: Any, name: str = "states") -> Array:
    """A mask from a dict of axis to label, labels or slice, or from a rate that is true or false."""
    space = scope.space
    with located(name):
        if isinstance(given, Mapping):
            grid = np.ones((1,) * len(space.shape), bool)
            for axis, part in given.items():
                space.index(axis)
                with located(axis):
                    grid = grid & space.along(axis, _along(space.axes[axis], part))
        else:
            example = f"such as {{{next(iter(space.axes))!r}: ...}}"
            if np.isscalar(given) and not isinstance(given, str):
                raise InputError(f"{brief(given)} does not say which axis it is on. Give a dict, {example}.")
            grid = Quantity(given, "the condition")(scope)
            if not np.isin(grid, (0, 1)).all():
                raise InputError(
                    f"{brief(given)} is not true or false in every state. Give a condition, or a dict {example}."
                )
    return space.vector(grid).astype(bool)
