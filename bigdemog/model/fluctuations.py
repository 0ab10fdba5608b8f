"""Vital rates that vary from year to year, known by their covariances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdemog.arrays import Array, frozen
from bigdemog.errors import InputError, located, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.axes import Classes
from bigdemog.model.inputs import brief, finite_array, is_labelled
from bigdemog.model.labels import along_axis, between_states, carries_labels
from bigdemog.model.states.quantities import Scope
from bigdemog.model.states.space import Space


class _Rates(Classes):
    """Rates as an axis, so that their covariances are matched by label. An entry of a matrix is named by a tuple."""

    def position(self, label: Any) -> int:
        return super().position(label if isinstance(label, str | int) else str(label))


def _by_name(given: Any, names: Sequence[Any]) -> Any:
    """The part of a labelled covariance matrix, or list of variances, for these rates."""
    axis, what = _Rates([str(name) for name in names]), "the covariance matrix"
    given = given.to_pandas() if is_labelled(given) and given.ndim <= 2 else given
    if isinstance(given, Mapping):
        return along_axis({k: x for k, x in given.items() if str(k) in axis.labels} or given, axis, what)
    given = given.set_axis(given.index.to_flat_index())
    given = given if given.ndim == 1 else given.set_axis(given.columns.to_flat_index(), axis=1)
    if all(set(axis.labels) <= set(map(str, each)) for each in given.axes):
        for dimension, labels in enumerate(given.axes):
            given = given.take(np.flatnonzero([str(label) in axis.labels for label in labels]), axis=dimension)
    return between_states(given, axis, axis, what)


def covariance_matrix(given: Any, names: Sequence[Any]) -> Array:
    """A checked covariance matrix, from a matrix or a list of variances."""
    if carries_labels(given):
        given = _by_name(given, names)
    matrix = np.atleast_1d(finite_array(given, "the covariance matrix"))
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(names), len(names)):
        raise InputError(f"the covariance matrix has shape {matrix.shape} for {len(names)} rates. Give a row each.")
    variances = matrix.diagonal()
    if variances.min() < 0:
        raise InputError(f"the variance of {names[int(variances.argmin())]!r} is negative. Give at least 0.")
    sd = np.sqrt(np.where(variances > 0, variances, 1e-30))
    correlation = matrix / sd / sd[:, None]
    row, column = np.unravel_index(np.abs(correlation - correlation.T).argmax(), matrix.shape)
    if abs(correlation[row, column] - correlation[column, row]) > 1e-8:
        raise InputError(f"the covariance matrix is not symmetric at {names[row]!r} and {names[column]!r}. Make it so.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-8:
        involved = " and ".join(repr(names[each]) for each in np.argsort(-np.abs(vectors[:, 0]))[:2])
        raise InputError(
            f"the covariance matrix is not positive semi-definite: a combination, mostly of {involved}, "
            "has a negative variance. Lower their covariances, or estimate all of them from the same years."
        )
    return frozen((matrix + matrix.T) / 2)


@dataclass(frozen=True)
class Element:
    """A parameter, or one element of an array parameter."""

    name: str
    index: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(map(str, self.index))}]" if self.index else self.name

    @classmethod
    def parse(cls, text: Any, parameters: Mapping[str, Any]) -> Element:
        """From "s0", "s[2]" or "m[0, 1]"."""
        name, bracket, rest = str(text).partition("[")
        if name not in parameters:
            raise unknown("parameter", name, parameters)
        parts, shape = rest.removesuffix("]").split(",") if bracket else [], np.shape(parameters[name])
        index = tuple(int(part) if part.strip().isdecimal() else -1 for part in parts)
        if len(index) != len(shape) or not all(0 <= i < n for i, n in zip(index, shape, strict=True)):
            example = f"{name}[{', '.join('0' * len(shape))}]" if shape else name
            raise InputError(f"{text!r} is not one number of {name}, whose shape is {shape}. Write it as {example!r}.")
        return cls(name, index)

    def shifted(self, parameters: Mapping[str, Any], step: float) -> Any:
        value = np.array(parameters[self.name])
        value[self.index] += step
        return frozen(value) if value.ndim else float(value)


@dataclass(frozen=True)
class MatrixEntry:
    births: bool
    row: int
    column: int


def state_index(space: Space, state: Any) -> int:
    """The place in a vector of a state given as a dict of labels, a tuple of them, or one label."""
    if not isinstance(state, Mapping):
        labels = state if isinstance(state, list | tuple) else [state]
        state = dict(zip(space.axes, labels, strict=True)) if len(labels) == len(space.axes) else {}
    if set(state) != set(space.axes):
        raise InputError(f"a state needs one label for each of the axes {', '.join(space.axes)}.")
    return int(np.ravel_multi_index([space.axes[name].position(state[name]) for name in space.names], space.shape))


class Fluctuations(Immutable):
    """Rates that vary about their values in the model, independently from year to year.

    Give it as a model's `fluctuations` when only the covariances are known. They enter to first order: the
    environmental variance is σ_e² = Σᵢ Σⱼ (∂λ/∂θᵢ) (∂λ/∂θⱼ) Cov(θᵢ, θⱼ), over the rates θ. For a whole distribution,
    use a `Driver`.

    Parameters
    ----------
    rates
        A list of parameters, such as "s0" or "s[2]", or of matrix entries, such as ("U", to, from).
    covariance
        Their covariance matrix over years, or a list of their variances.

    References
    ----------
    Engen, Lande, Sæther & Weimerskirch (2005).

    Examples
    --------
    >>> years = bd.Fluctuations([("U", 0, 0), ("F", 0, 0)], [[0.01, 0.005], [0.005, 0.04]])
    >>> model = bd.Model.from_matrices([[0.5]], [[0.6]], fluctuations=years)
    >>> round(float(bd.environmental_variance(model).total), 3)
    0.06
    """

    def __init__(self, rates: Sequence[Any], covariance: Any) -> None:
        listed = [rates] if isinstance(rates, str) else rates
        if not isinstance(listed, list | tuple) or not listed:
            raise InputError(f'the rates are {brief(rates)}. Give a list such as ["s0", ("F", 0, 2)].')
        self.rates = tuple(tuple(rate) if isinstance(rate, list) else rate for rate in listed)
        self.covariance = covariance_matrix(covariance, self.rates)

    def __repr__(self) -> str:
        return f"Fluctuations({brief(list(self.rates))})"


def rates_in(fluctuations: Fluctuations, scope: Scope) -> list[Element | MatrixEntry]:
    """The rates, found in a model."""
    space = scope.space
    chains = {name for axis in space.environments.values() if axis.formula for name in axis.formula.names}
    found: list[Element | MatrixEntry] = []
    for rate in fluctuations.rates:
        with located(f"the fluctuating rate {rate!r}"):
            if isinstance(rate, str):
                found.append(element := Element.parse(rate, scope.parameters))
                if element.name in chains:
                    raise InputError("it sets an environment's chain. Put its variation into the chain itself.")
            elif not (isinstance(rate, tuple) and len(rate) == 3 and rate[0] in ("U", "F")):
                raise InputError('give the name of a parameter, or ("U", to, from), or ("F", to, from).')
            elif space.environments:
                raise InputError("in a model with an Environment, name parameters and not entries.")
            else:
                found.append(MatrixEntry(rate[0] == "F", state_index(space, rate[1]), state_index(space, rate[2])))
    return found
