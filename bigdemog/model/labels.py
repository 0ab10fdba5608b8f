"""Labelled input in the model's order. A Series, DataFrame, DataArray or dict is matched by label, not position."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown, warn
from bigdemog.model.inputs import NEXT, brief, is_labelled, is_sparse_tensor, real_array


class LabelledAxis(Protocol):
    """What the matching needs of an axis."""

    size: int

    @property
    def labels(self) -> Array: ...

    @property
    def aliases(self) -> tuple[str, ...]: ...

    def position(self, label: Any) -> int: ...

    def name_of(self, index: int) -> str: ...


class _Labels(NamedTuple):
    """One label for each entry along a dimension of the data. A MultiIndex has several such levels."""

    name: Any
    labels: list[Any]
    dimension: int


def _is_pandas(value: object) -> bool:
    return type(value).__module__.split(".")[0] == "pandas" and hasattr(value, "index") and hasattr(value, "axes")


def carries_labels(value: object) -> bool:
    return isinstance(value, Mapping) or is_labelled(value) or _is_pandas(value)


def _levels(index: Any, dimension: int) -> list[_Labels]:
    return [_Labels(name, index.get_level_values(i).tolist(), dimension) for i, name in enumerate(index.names)]


def _taken_apart(value: Any, name: str) -> tuple[Any, list[_Labels]]:
    """The data, and the labels along its dimensions. A dimension of a DataArray may have none."""
    if is_labelled(value):
        levels = []
        for place, each in enumerate(value.dims):
            labels = value[each].values.tolist() if each in value.coords else []
            for part in {"part", f"{each}_part"} & set(value.coords) - set(value.dims):
                if value[part].dims == (each,) and labels:
                    labels = list(zip(value[part].values.tolist(), labels, strict=True))
            levels.append(_Labels(each, labels, place))
        return value.data, levels
    if not isinstance(value, Mapping):
        return value.to_numpy(), [level for place, index in enumerate(value.axes) for level in _levels(index, place)]
    if not value or any(np.ndim(each) or isinstance(each, Mapping) for each in value.values()):
        raise InputError(f"{name} is {brief(value)}. Give a dict from each label to one number, or a DataFrame.")
    return np.array(list(value.values()), object), [_Labels(None, list(value), 0)]


def labels_along(value: Any, dimension: int) -> list[Any]:
    """The labels along one dimension; none if it has none, or has several levels."""
    if not carries_labels(value):
        return []
    if isinstance(value, Mapping):
        return list(value)
    levels = _taken_apart(value, "")[1]
    own = [level for level in levels if level.dimension == dimension % (levels[-1].dimension + 1)] if levels else []
    return own[0].labels if len(own) == 1 else []


def names_of(value: Any) -> list[str] | None:
    """The names that a vector or a square matrix gives to its states, in the order of its columns."""
    for labels in (labels_along(value, -1), labels_along(value, 0)):
        if labels and all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels):
            return labels
    return None


def _only_counts(labels: Sequence[Any]) -> bool:
    """Whether the labels are 0, 1, … or 1, 2, …, perhaps after a prefix, as pandas and R make them up."""
    parts = [re.fullmatch(r"(\D*)(\d+)", str(label)) for label in labels]
    counted = [(part[1], int(part[2]) - place) if part else None for place, part in enumerate(parts)]
    return len(set(counted)) == 1 and counted[0] is not None and counted[0][1] in (0, 1)


def _known(axis: LabelledAxis, labels: Sequence[Any]) -> list[int | None]:
    """The position of each label; None if the axis does not have it."""
    is_joined = len(set(own := axis.labels.tolist())) < axis.size
    if list(labels) == own:
        return list(range(axis.size))
    places: dict[Any, int | None] = {} if is_joined else {label: place for place, label in enumerate(own)}
    for label in labels:
        if label not in places:
            try:
                places[label] = axis.position(label)
            except (InputError, KeyError):
                places[label] = None
    return [places[label] for label in labels]


def _positions(axis: LabelledAxis, labels: Sequence[Any], name: str, may_be_unnamed: bool) -> Array:
    """With `may_be_unnamed`, the labels of a pandas index may be made up, or be names that the axis does not have."""
    found = _known(axis, labels)
    if may_be_unnamed and len(labels) == axis.size and (None in found or len(set(found)) < axis.size):
        is_named, in_order = axis.labels.dtype.kind == "U" or axis.aliases, np.arange(axis.size)
        are_names = all(isinstance(label, str) for label in labels)
        if _only_counts(labels) and (labels[0] == 0 or is_named or are_names):
            if not are_names or all(place in (None, own) for own, place in enumerate(found)):
                return in_order
        elif not is_named and len(set(labels)) == axis.size and (are_names or _only_counts(labels)):
            warn(
                f"{name} has the labels {brief(list(labels))}, which the axis {axis!r} does not, so it is taken in "
                "order. Give the axis those labels, or give the values alone."
            )
            return in_order
    if None in found:
        label = labels[found.index(None)]
        with located(name):
            axis.position(label)
    return np.array(found, int)


def _axis_of(level: _Labels, free: Mapping[str, LabelledAxis], last: bool, name: str) -> str:
    """The axis that an index without the name of one runs along: the only one that has its labels."""
    if len(free) == 1:
        return next(iter(free))
    distinct = list(dict.fromkeys(level.labels))
    shares = {each: sum(place is not None for place in _known(axis, distinct)) for each, axis in free.items()}
    fitting = [each for each in free if shares[each] == len(distinct)]
    for narrower in (
        [each for each in fitting if set(distinct) <= set(free[each].labels.tolist())],
        [each for each in fitting if free[each].size == len(distinct)],
    ):
        fitting = [each for each in fitting if each in narrower] or fitting
    if len(fitting) == 1:
        return fitting[0]
    if last:
        return (fitting or list(free))[0]
    if not fitting and max(shares.values()):
        return max(shares, key=shares.__getitem__)
    raise InputError(
        f"{name} has the labels {brief(distinct)}, which fit {' and '.join(fitting) or 'no axis'}. "
        f"Name its index for one of the axes {', '.join(free)}."
    )


def _assigned(levels: list[_Labels], groups: Sequence[Mapping[str, LabelledAxis]], name: str) -> dict[str, _Labels]:
    """The level for each axis. Those of dimension d come from the group d, or from the only group."""
    found: dict[str, _Labels] = {}

    def free(level: _Labels) -> dict[str, LabelledAxis]:
        return {each: axis for each, axis in groups[level.dimension % len(groups)].items() if each not in found}

    unnamed = []
    for level in levels:
        own = [each for each in free(level) if level.name in (each, each.removesuffix(NEXT))]
        found |= dict.fromkeys(own[:1], level)
        unnamed += [] if own else [level]
    for place, level in enumerate(unnamed):
        if not free(level):
            raise InputError(f"{name} has more levels of labels than the model has axes for. Drop one.")
        # With one level for each axis, those that their labels do not tell apart are in the order of the axes.
        is_complete = len(free(level)) <= len(unnamed) - place
        found[_axis_of(level, free(level), is_complete, name)] = level
    return found


def _split(levels: list[_Labels], axes: Mapping[str, LabelledAxis]) -> list[_Labels]:
    """The keys of a dict are one label each or, for several axes, tuples of one label for each."""
    keys = levels[0].labels
    if len(axes) > 1 and all(isinstance(key, tuple) and len(key) == len(axes) for key in keys):
        return [_Labels(each, list(labels), 0) for each, labels in zip(axes, zip(*keys, strict=True), strict=True)]
    return levels


def in_model_order(value: Any, axes: Mapping[str, LabelledAxis], name: str, *, absent: float | None = None) -> Any:
    """The data of a labelled value, with one dimension for each axis: of length 1 if the value does not run along it.

    Axes whose names end in "_next" are destinations, and are the rows of a table. A state without an entry gets
    `absent`, or is refused if that is None.
    """
    data, levels = _taken_apart(value, name)
    origins = {each: axis for each, axis in axes.items() if not (each.endswith(NEXT) and each[: -len(NEXT)] in axes)}
    destinations = {each: axis for each, axis in axes.items() if each not in origins}
    if is_labelled(value):
        for level in levels:
            if level.name not in axes:
                raise unknown(f"dimension of {name},", level.name, axes)
        by_axis = {level.name: level for level in levels}
    else:
        if data.ndim == 2 and data.shape[1] == 1 and not _names_a_state(levels[-1], origins):
            data, levels = data[:, 0], [level for level in levels if level.dimension == 0]
        elif data.ndim == 2 and len(data) == 1 and not destinations and not _names_a_state(levels[0], origins):
            data, levels = data[0], [level._replace(dimension=0) for level in levels if level.dimension == 1]
        if destinations and len(levels) == 2 and data.ndim == 2 and len(data) == data.shape[1]:
            levels = _with_one_side_named(levels)
        levels = _split(levels, destinations or origins) if isinstance(value, Mapping) else levels
        by_axis = _assigned(levels, [destinations, origins] if destinations else [origins], name)
    index = {}
    for each, level in by_axis.items():
        axis, length = axes[each], data.shape[level.dimension]
        if not level.labels and length != axis.size:
            raise InputError(f"{name} has {length} entries along {each}, which has {axis.size} states. Give one each.")
        index[each] = _positions(axis, level.labels, name, _is_pandas(value)) if level.labels else np.arange(length)
    for dimension in range(data.ndim):
        own = {each: axes[each] for each, level in by_axis.items() if level.dimension == dimension}
        places = np.ravel_multi_index([index[each] for each in own], [axis.size for axis in own.values()])
        labels = list(zip(*(by_axis[each].labels for each in own), strict=True))
        data = _placed(data, dimension, np.asarray(places), own, labels, name, absent)
    order = sorted(by_axis, key=lambda each: by_axis[each].dimension)
    data = data.reshape(tuple(axes[each].size for each in order))
    data = data.transpose(tuple(order.index(each) for each in axes if each in order))
    return data.reshape(tuple(axis.size if each in order else 1 for each, axis in axes.items()))


def _names_a_state(level: _Labels, axes: Mapping[str, LabelledAxis]) -> bool:
    """Whether a table's only row or column is labelled for a state, and is not just named for its contents."""
    label = level.labels[0]
    return isinstance(label, str) and any(_known(axis, [label]) != [None] for axis in axes.values())


def _with_one_side_named(levels: list[_Labels]) -> list[_Labels]:
    """A square table whose rows, or columns, are merely counted has them in the order of the others."""
    rows, columns = levels
    if set(rows.labels) != set(columns.labels):
        if _only_counts(rows.labels) and (not _only_counts(columns.labels) or rows.labels[0] == 0):
            return [rows._replace(labels=columns.labels), columns]
        if _only_counts(columns.labels):
            return [rows, columns._replace(labels=rows.labels)]
    return levels


def _placed(
    data: Any,
    dimension: int,
    places: Array,
    axes: Mapping[str, LabelledAxis],
    labels: list[Any],
    name: str,
    absent: Any,
) -> Any:
    """The data with its entries along one dimension at `places`, among all states of some axes."""
    shape = [axis.size for axis in axes.values()]
    counts = np.bincount(places, minlength=prod(shape))
    before: Any = (slice(None),) * dimension
    if (counts == 1).all():
        return data if (np.diff(places) == 1).all() else data[(*before, np.argsort(places))]

    def state(place: Any) -> str:
        at = zip(axes.items(), np.unravel_index(place, shape), strict=True)
        return ", ".join(f"{each}={axis.name_of(int(i))}" for (each, axis), i in at)

    # Amounts at different values within one cell of a mesh add up.
    if counts.max() > 1 and (absent is None or len(set(labels)) < len(labels)):
        raise InputError(f"{name} has {counts.max()} entries for {state(counts.argmax())}. Give each state once.")
    if absent is None:
        raise InputError(f"{name} has no entry for {state(counts.argmin())}. Give each state once.")
    data = data.todense() if is_sparse_tensor(data) else data
    data = data if data.dtype.kind == "O" and counts.max() == 1 else real_array(data, name)
    whole = np.full((*data.shape[:dimension], len(counts), *data.shape[dimension + 1 :]), absent, data.dtype)
    whole[(*before, places)] = 0 if counts.max() > 1 else data
    if counts.max() > 1:
        np.add.at(whole, (*before, places), data)
    return whole


def along_axis(value: Any, axis: LabelledAxis, name: str, *, absent: float | None = None) -> Any:
    """A vector over one axis, whatever its dimension is called. One without labels is returned as it is."""
    if not carries_labels(value) or (is_labelled(value) and value.ndim != 1):
        return value
    return in_model_order(value, {value.dims[0] if is_labelled(value) else "state": axis}, name, absent=absent)


def between_states(value: Any, origin: LabelledAxis, destination: LabelledAxis, name: str) -> Any:
    """A matrix with column = from, or a vector of destinations, over one axis. Destinations left out get nothing."""
    if not carries_labels(value):
        return value
    if isinstance(value, Mapping) or value.ndim == 1:
        return along_axis(value, destination, name, absent=0 if isinstance(value, Mapping) else None)
    if is_labelled(value):
        if value.ndim != 2:
            return value
        if str(value.dims[1]).endswith(NEXT) or value.dims[1] == "to" or value.dims[0] == "from":
            value = value.T
        if not is_sparse_tensor(value.data):
            return between_states(value.to_pandas(), origin, destination, name)
        value = value.rename(dict(zip(value.dims, ("state" + NEXT, "state"), strict=True)))
    elif str(value.columns.name).endswith(NEXT) or value.columns.name == "to" or value.index.name == "from":
        value = value.T
    return in_model_order(value, {"state" + NEXT: destination, "state": origin}, name)


def by_its_labels(value: Any, axes: Mapping[str, LabelledAxis], name: str) -> Any:
    """An array parameter, with each dimension whose labels are those of an axis put into that axis's order."""
    if not carries_labels(value):
        return value
    data, levels = _taken_apart(value, name)
    for level in levels if len(levels) == data.ndim else ():
        labels = set(level.labels)
        named = [axes[level.name]] if level.name in axes and labels else []
        same = [axis for axis in axes.values() if labels & set(axis.aliases or axis.labels.tolist())]
        if not all(isinstance(label, str) for label in labels):
            same = [axis for axis in same if labels == set(axis.labels.tolist())]
        for axis in (named or [each for each in same if each.size == len(level.labels)])[:1]:
            places = _positions(axis, level.labels, name, _is_pandas(value))
            data = _placed(data, level.dimension, places, {str(level.name or "state"): axis}, level.labels, name, None)
    return data
