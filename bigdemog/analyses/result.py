"""What all results share: fields that are computed when first read, and a readable summary."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

import numpy as np

from bigdemog.analyses.calculus import Calculus, Value
from bigdemog.arrays import frozen
from bigdemog.errors import warn
from bigdemog.immutable import Immutable

if TYPE_CHECKING:
    from xarray import DataArray

T = TypeVar("T")


class Undefined(Exception):
    """A field has no finite value. The user gets `value`, and the reason as a warning."""

    def __init__(self, reason: str, value: Any = math.nan) -> None:
        super().__init__(reason)
        self.value = value


class Field(Generic[T]):
    """A field of a result: a formula, and the way its value is presented."""

    def __init__(self, formula: Callable[[Any], Value], present: Callable[[Result, str, Value], T]) -> None:
        self.formula, self._present = formula, present
        self.name, self.__doc__ = formula.__name__, formula.__doc__
        self.is_scalar = present is _as_float

    def outcome(self, result: Result) -> tuple[T, str]:
        """The value, and the reason if it is not finite."""
        if self.name not in result._outcomes:
            try:
                value, reason = self.formula(result), ""
            except Undefined as undefined:
                value, reason = undefined.value, str(undefined)
            result._outcomes[self.name] = self._present(result, self.name, value), reason
        outcome: tuple[T, str] = result._outcomes[self.name]
        return outcome

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...
    @overload
    def __get__(self, result: Result, owner: type) -> T: ...
    def __get__(self, result: Result | None, owner: type) -> T | Self:
        if result is None:
            return self
        value, reason = self.outcome(result)
        if reason:
            result._warn_once(reason)
        return value


def _as_float(result: Result, name: str, value: Value) -> float:
    return float(value)


def _as_labelled(result: Result, name: str, value: Value) -> DataArray:
    space = result._calculus.space
    return space.labelled(np.full(space.size, value) if isinstance(value, float) else value, name)


def _as_grouped(result: Result, name: str, value: Value) -> DataArray:
    return result._calculus.space.labelled(value, name, result._over)


def series(values: Any, name: str, /, **coordinates: Any) -> DataArray:
    """A read-only DataArray over dimensions that are not the model's axes."""
    from xarray import DataArray

    return DataArray(frozen(np.array(values, float)), coordinates, tuple(coordinates), name)


def scalar(formula: Callable[[Any], Value]) -> Field[float]:
    return Field(formula, _as_float)


def per_state(formula: Callable[[Any], Value]) -> Field[DataArray]:
    return Field(formula, _as_labelled)


def per_group(formula: Callable[[Any], Value]) -> Field[DataArray]:
    """A field over the axes in the result's `_over`."""
    return Field(formula, _as_grouped)


class Method:
    """A field that takes arguments. It gives a float, or an array if an argument is one."""

    def __init__(self, formula: Callable[..., Value]) -> None:
        self.formula, self.__doc__ = formula, formula.__doc__

    def __get__(self, result: Result | None, owner: type) -> Callable[..., Any]:
        @wraps(self.formula.__get__(result) if result else self.formula)
        def call(*arguments: Any, **options: Any) -> Any:
            value = self.formula(result, *arguments, **options)
            return value if np.ndim(value) else float(value)

        return call


method = Method


def fact(formula: Callable[[Any], T]) -> Field[T]:
    """A field that is given as it is computed."""
    return Field(formula, lambda result, name, value: value)


class Result(Immutable):
    """The answer of an analysis. A subclass keeps its inputs, and states each field as a formula."""

    _over: tuple[str, ...] = ()

    def __init__(self, calculus: Calculus, *inputs: Any) -> None:
        self._calculus, self._inputs = calculus, inputs
        self._outcomes: dict[str, tuple[Any, str]] = {}
        self._warned: set[str] = set()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            warn(message)
            self._warned.add(message)

    def _settled(self, *names: str) -> Self:
        """Compute these fields now, so that their errors and warnings come from the call."""
        for name in names:
            getattr(self, name)
        return self

    @classmethod
    def _fields(cls) -> dict[str, Field[Any]]:
        found = {name: each for base in reversed(cls.__mro__) for name, each in vars(base).items()}
        return {name: each for name, each in found.items() if isinstance(each, Field)}

    def to_dict(self) -> dict[str, Any]:
        """The fields that are not arrays."""
        return {name: getattr(self, name) for name, field in self._fields().items() if field.is_scalar}

    def __repr__(self) -> str:
        rows = {}
        for name, field in self._fields().items():
            if field.is_scalar:
                value, reason = field.outcome(self)
                rows[name] = f"{value:.7g}" + (f"  ({reason})" if reason else "")
        if arrays := [name for name in self._fields() if name not in rows]:
            rows["also"] = ", ".join(arrays)
        width = max(map(len, rows))
        return "\n".join([type(self).__name__, *(f"  {name:<{width}}  {text}" for name, text in rows.items())])
