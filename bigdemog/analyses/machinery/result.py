"""What all results share: fields that are computed when first read, and a readable summary."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.differentiation import differentiate
from bigdemog.arrays import frozen
from bigdemog.display import Displayed, Rows
from bigdemog.errors import InputError, unknown, warn
from bigdemog.parallel import one_blas_thread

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
        self.is_smooth = present in (_as_float, _as_labelled, _as_grouped)

    def axes(self, result: Result) -> tuple[str, ...]:
        """The dimensions of the value."""
        if self._present is _as_grouped:
            return result._over
        return tuple(result._calculus.space.axes) if self._present is _as_labelled else ()

    def outcome(self, result: Result) -> tuple[T, str]:
        """The value, and the reason if it is not finite."""
        if self.name not in result._outcomes:
            try:
                with one_blas_thread(result._calculus.space.size):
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

    is_smooth = True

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


class Result(Displayed):
    """The answer of an analysis. A subclass keeps its inputs, and states each field as a formula."""

    _over: tuple[str, ...] = ()
    #: The fields beside the floats that `to_dict` holds.
    _summary: tuple[str, ...] = ()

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

    def _formula(self, field: str) -> Field[Any] | Method:
        members = {name: each for base in reversed(type(self).__mro__) for name, each in vars(base).items()}
        known = {name: each for name, each in members.items() if isinstance(each, Field | Method) and each.is_smooth}
        if not known:
            raise InputError(
                f"{type(self).__name__} has no sensitivities. Take those of the analyses that it is made of."
            )
        if not isinstance(field, str) or field not in known:
            raise unknown("field with a sensitivity,", field, known)
        return known[field]

    def _derivative(self, field: str, arguments: Any, options: Any, proportional: bool) -> Any:
        member, space = self._formula(field), self._calculus.space
        try:
            inspect.signature(member.formula).bind(self, *arguments, **options)
        except TypeError as error:
            raise InputError(f"{field}: {error}. Give its arguments after its name.") from None
        over = None if not isinstance(member, Field) else member.axes(self)

        def formula(calculus: Calculus) -> Value:
            try:
                value = member.formula(type(self)(calculus, *self._inputs), *arguments, **options)
            except Undefined as reason:
                raise InputError(f"{field} has no derivative, since it is not finite. {reason}") from None
            if not over:
                return value
            return space.to_user(value).reshape([axis.size for name, axis in space.axes.items() if name in over])

        def label(values: Any) -> Any:
            coordinates = {name: axis.labels for name, axis in space.axes.items() if name in (over or ())}
            return series(values, field, **coordinates) if over else values

        return differentiate(self._calculus, formula, field, proportional, label)

    def sensitivity(self, field: str, /, *arguments: Any, **options: Any) -> Any:
        """The derivatives of a field with respect to every input: `parameters`, `mortality`, `fecundity`, `U`, `F`.

        Further arguments go to a field that is a method. A field that is an array gives a Jacobian.
        """
        return self._derivative(field, arguments, options, False)

    def elasticity(self, field: str, /, *arguments: Any, **options: Any) -> Any:
        """The proportional sensitivities (x / y) dy/dx."""
        return self._derivative(field, arguments, options, True)

    def to_dict(self) -> dict[str, Any]:
        """The fields that are not arrays."""
        return {
            name: getattr(self, name)
            for name, field in self._fields().items()
            if field.is_scalar or name in self._summary
        }

    def _shown(self) -> tuple[str, Rows]:
        rows = {}
        for name, field in self._fields().items():
            if field.is_scalar:
                value, reason = field.outcome(self)
                rows[name] = f"{value:.7g}" + (f"  ({reason})" if reason else "")
            elif name in self._summary:
                rows[name] = str(field.outcome(self)[0])
        if arrays := [name for name in self._fields() if name not in rows]:
            rows["also"] = ", ".join(arrays)
        return type(self).__name__, list(rows.items())
