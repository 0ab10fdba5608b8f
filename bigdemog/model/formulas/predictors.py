"""Rates that come from a fitted model or from a table, and so must be told what the model's axes are."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from bigdemog.arrays import Array, Shape
from bigdemog.errors import InputError
from bigdemog.immutable import Immutable


class Predictor(Immutable):
    """A function of named variables. Before use it is `bound` to a model's axes."""

    #: The variables, and then any parameters. Empty if it is to see all the axes.
    names: tuple[str, ...]
    optional: tuple[str, ...] = ()
    #: For each variable that is to be seen as a label: the axis's values, and their labels.
    _labels: Mapping[str, tuple[Array, Array]] = MappingProxyType({})

    def __call__(self, /, **values: Any) -> Any:
        raise NotImplementedError

    def bound(self, axes: Mapping[str, Any], taken: dict[str, Any]) -> Predictor:
        """The predictor for these axes. `taken` holds the fits that parameters are named after, and may gain one."""
        raise NotImplementedError

    @property
    def estimates(self) -> dict[str, tuple[Any, Array]]:
        """The parameters that it brings, each with its value and its covariance matrix."""
        return {}

    @property
    def terms(self) -> dict[str, list[str]]:
        """The names of the elements of those."""
        return {}

    def seeing(self, axes: Mapping[str, Any], by_label: Collection[str]) -> Self:
        """A copy that sees an axis's labels where it needs categories, or where the user gave labels and no values."""
        bound = copy.copy(self)
        bound._labels = {}
        for name in axes.keys() & set(self.names):
            axis = axes[name]
            is_counted = np.array_equal(axis.values, np.arange(axis.size)) and axis.labels.dtype.kind != "U"
            if not np.array_equal(axis.values, axis.labels) and (name in by_label or is_counted):
                if len(set(axis.values)) < axis.size:
                    raise InputError(
                        f"the states of {name} share values, so their labels cannot be told. Leave `values` out."
                    )
                bound._labels[name] = axis.values, axis.labels
        return bound

    def _columns(self, values: Mapping[str, Any], names: Sequence[str]) -> tuple[dict[str, Array], Shape]:
        """One row for each combination of some variables, and the shape that they make."""
        arrays = np.broadcast_arrays(*(np.asarray(values[name]) for name in names))
        columns = {name: x.ravel() for name, x in zip(names, arrays, strict=True)}
        for name in self._labels.keys() & columns.keys():
            known, labels = self._labels[name]
            order = np.argsort(known)
            columns[name] = labels[order[np.searchsorted(known[order], columns[name]).clip(0, len(known) - 1)]]
        return columns, arrays[0].shape if arrays else ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_kept"}
