"""The axes whose product is a model's state space."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Sparse, frozen
from bigdemog.errors import InputError, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.inputs import brief, finite_array, whole_number
from bigdemog.model.labels import along_axis, carries_labels


class Axis(Immutable, ABC):
    """One dimension of the state."""

    size: int
    #: Names that the states have in the user's tables, though not in results.
    _aliases: tuple[str, ...] = ()

    @cached_property
    def values(self) -> Array:
        """What a rate sees."""
        return frozen(np.arange(self.size))

    @property
    def labels(self) -> Array:
        """The coordinates of results along this axis."""
        return self.values

    @property
    def aliases(self) -> tuple[str, ...]:
        return self._aliases

    def bound(self, parameters: Mapping[str, Any]) -> Self:
        """The axis for these parameter values."""
        return self

    @abstractmethod
    def default_move(self, offspring: bool) -> Array | Sparse | None:
        """What happens along the axis if a kernel gives no move: a matrix, one column for all, or nothing."""

    def position(self, label: Any) -> int:
        """The index that a label stands for."""
        if isinstance(label, str) and label in self._aliases:
            return self._aliases.index(label)
        for index, known in enumerate(self.labels.tolist()):
            if known == label or (isinstance(known, float) and _is_real(label) and abs(known - label) < 1e-9):
                return index
        if self.labels.dtype.kind == "U" and isinstance(label, numbers.Integral) and 0 <= int(label) < self.size:
            return int(label)
        raise unknown("label", label, self._aliases or self.labels.tolist())

    def name_of(self, index: int) -> str:
        label = self.labels[index]
        return f"{label:.6g}" if self.labels.dtype.kind == "f" else str(label)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real)


class Ages(Axis):
    """An axis of age classes 0 … n − 1.

    Survivors advance by one class in each step, and offspring start at 0, so kernels need no move along this axis. A
    rate that names the axis sees the age, in steps.

    Parameters
    ----------
    n
        The number of classes.
    open_ended
        If true, survivors of the last class stay in it. Otherwise they die.

    Examples
    --------
    >>> model = bd.Model({"age": bd.Ages(3)}, survival=bd.Kernel(0.5), reproduction=bd.Kernel("age"))
    >>> model.A.toarray().tolist()
    [[0.0, 1.0, 2.0], [0.5, 0.0, 0.0], [0.0, 0.5, 0.0]]
    """

    def __init__(self, n: int, open_ended: bool = False) -> None:
        if not isinstance(open_ended, bool | np.bool_):
            raise InputError(f"open_ended is {brief(open_ended)}. Give true or false.")
        self.size, self.open_ended = whole_number(n, "the number of ages"), bool(open_ended)

    def __repr__(self) -> str:
        return f"Ages({self.size}{', open_ended=True' if self.open_ended else ''})"

    def default_move(self, offspring: bool) -> Array | Sparse:
        if offspring:
            return (self.values == 0).astype(float)
        sources = np.arange(self.size if self.open_ended else self.size - 1)
        targets = np.minimum(sources + 1, self.size - 1)
        return sp.csc_array((np.ones(len(sources)), (targets, sources)), (self.size, self.size))


class Labelled(Axis):
    """An axis of discrete states, which may have names and values."""

    def _describe_states(self, size: int, labels: Any, values: Any) -> None:
        self.size = size
        self._labels = None if labels is None else _checked_labels(labels)
        self._values = None
        if carries_labels(values):
            names = self._labels if self._labels is not None else self._aliases
            values = along_axis(values, Classes(names), "values") if len(names) else values
            values = np.asarray(values).tolist() if len(names) else values
        self._values = None if values is None else finite_array(values, "values")
        for name, given in (("labels", self._labels), ("values", self._values)):
            if given is not None and given.shape != (size,):
                raise InputError(f"{name} has shape {given.shape}, and the axis has {size} states. Give one each.")
        if self._values is not None and np.asarray(values).dtype.kind in "iu":
            self._values = frozen(self._values.astype(int))

    @cached_property
    def values(self) -> Array:
        return frozen(np.arange(self.size)) if self._values is None else self._values

    @cached_property
    def labels(self) -> Array:
        if self._labels is not None:
            return self._labels
        return self.values if len(np.unique(self.values)) == self.size else frozen(np.arange(self.size))


def also_known_as(axis: Axis, names: Sequence[str] | None) -> None:
    """Let labelled input use these names for the states of a new axis."""
    axis._aliases = tuple(names or ())


def stated_states(axis: Labelled) -> tuple[Array | None, Array | None]:
    """The labels and the values that the user gave."""
    return axis._labels, axis._values


def _checked_labels(labels: Any) -> Array:
    listed = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str | set | dict) else []
    if not listed or not all(isinstance(label, str | numbers.Real) for label in listed):
        raise InputError(f"the labels are {brief(labels)}. Give a list of names or numbers.")
    array = np.array(listed)
    distinct, counts = np.unique(array, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the label {distinct[counts.argmax()].item()!r} stands more than once. Make them distinct.")
    return frozen(array)


class Classes(Labelled):
    """An axis of discrete states of an individual: stages, groups or patches.

    By default a survivor keeps its class, and offspring inherit their parent's. To change that, give a `Kernel` a move
    along the axis: a matrix with column = from, or one vector of shares for all origins.

    Parameters
    ----------
    labels
        The number of classes, or their names.
    values
        The number that a rate sees for each class. The default is 0 … n − 1.

    Examples
    --------
    >>> model = bd.Model(
    ...     {"stage": bd.Classes(["young", "adult"])},
    ...     survival=bd.Kernel([0.5, 0.9], stage=[[0.6, 0], [0.4, 1]]),
    ...     reproduction=bd.Kernel([0, 1.2], stage=[1, 0]),
    ... )
    >>> model.A.toarray().round(2).tolist()
    [[0.3, 1.2], [0.2, 0.9]]
    """

    def __init__(self, labels: int | Iterable[Any], values: Any = None) -> None:
        if isinstance(labels, Iterable):
            named = _checked_labels(labels)
            self._describe_states(len(named), named, values)
        else:
            self._describe_states(whole_number(labels, "the number of classes"), None, values)

    def __repr__(self) -> str:
        return f"Classes({self.size if self._labels is None else brief(self._labels.tolist())})"

    def default_move(self, offspring: bool) -> None:
        return None
