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
from bigdemog.analyses.machinery.jacobian import Jacobian
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Shape
from bigdemog.display import Displayed, Rows
from bigdemog.errors import InputError, quietly, unknown, warn
from bigdemog.model.axes import Ages, Axis
from bigdemog.parallel import one_blas_thread
from bigdemog.portable import Portable, made_by

if TYPE_CHECKING:
    from xarray import DataArray

T = TypeVar("T")
R = TypeVar("R", bound="Result")


class Undefined(Exception):
    """A field has no finite value. The user gets `value`, and the reason as a warning."""

    def __init__(self, reason: str, value: Any = math.nan) -> None:
        super().__init__(reason)
        self.value = value


class Field(Generic[T]):
    """A field of a result: a formula, and the way its value is presented."""

    def __init__(
        self, formula: Callable[[Any], Value], present: Callable[[Result, str, Value], T], over: tuple[str, ...] = ()
    ) -> None:
        self.formula, self._present, self._over = formula, present, over
        self.name, self.__doc__ = formula.__name__, formula.__doc__
        self.is_scalar = present is _as_float
        self.is_by_state = present in (_as_labelled, _as_grouped)
        self.is_by_age = present is _as_by_age
        self.is_smooth = self.is_scalar or self.is_by_state or self.is_by_age

    def axes(self, result: Result) -> tuple[str, ...]:
        """The dimensions of the value."""
        if self._present is _as_grouped:
            return result._over
        return tuple(result._calculus.space.axes) if self._present is _as_labelled else self._over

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


def _as_by_age(result: Result, name: str, value: Value) -> DataArray:
    return series(value, name, age=np.arange(len(value)))


def per_age(formula: Callable[[Any], Value]) -> Field[DataArray]:
    """A field over the ages of a cohort, from 0."""
    return Field(formula, _as_by_age)


def scalar(formula: Callable[[Any], Value]) -> Field[float]:
    return Field(formula, _as_float)


def scalar_on_request(formula: Callable[[Any], Value]) -> Field[float]:
    """A number that summaries leave out."""
    field = Field(formula, _as_float)
    field.is_scalar = False
    return field


def per_state(formula: Callable[[Any], Value]) -> Field[DataArray]:
    return Field(formula, _as_labelled)


def per_group(formula: Callable[[Any], Value]) -> Field[DataArray]:
    """A field over the axes in the result's `_over`."""
    return Field(formula, _as_grouped)


def along_axes(over: tuple[str, ...], formula: Callable[[Any], Value], name: str) -> Field[DataArray]:
    """A field over these axes."""
    return Field(formula, lambda result, _, value: result._calculus.space.labelled(value, name, over), over)


class FieldMethod:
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


method = FieldMethod


def fact(formula: Callable[[Any], T]) -> Field[T]:
    """A field that is given as it is computed."""
    return Field(formula, lambda result, name, value: value)


class Result(Portable, Displayed):
    """The answer of an analysis. A subclass keeps its inputs, and states each field as a formula.

    Subclasses use `_calculus` and `_warn_once`. All other code goes through the functions below the class.
    """

    _over: tuple[str, ...] = ()
    _sent = ("_outcomes", "_warned", "_time_step", "_over")
    #: The fields beside the floats that `to_dict` holds.
    _summary: tuple[str, ...] = ()

    def __init__(self, calculus: Calculus, *inputs: Any) -> None:
        self._calculus, self._inputs = calculus, inputs
        self._outcomes: dict[str, tuple[Any, str]] = {}
        self._warned: set[str] = set()
        self._time_step = calculus.core.time_step

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            warn(message)
            self._warned.add(message)

    def _member(self, name: str) -> Field[Any] | FieldMethod:
        return differentiable_field(self, name)

    def _derivative(self, field: str, arguments: Any, options: Any, proportional: bool) -> Sensitivity | Jacobian:
        member, space = self._member(field), self._calculus.space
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

        def axes(shape: Shape) -> dict[str, Axis]:
            return (
                {"age": Ages(shape[0])}
                if by_age
                else {name: x for name, x in space.axes.items() if name in (over or ())}
            )

        by_age = isinstance(member, Field) and member.is_by_age
        return differentiate(self._calculus, formula, field, proportional, axes, bool(over or by_age))

    def sensitivity(self, field: str, /, *arguments: Any, **options: Any) -> Sensitivity | Jacobian:
        """The derivatives of a field with respect to every input: `parameters`, `mortality`, `fecundity`, `U`, `F`.

        Further arguments go to a field that is a method. A field that is an array gives a Jacobian.
        """
        found = self._derivative(field, arguments, options, False)
        return made_by(found, Result.sensitivity, self, field, *arguments, **options)

    def elasticity(self, field: str, /, *arguments: Any, **options: Any) -> Sensitivity | Jacobian:
        """The proportional sensitivities (x / y) dy/dx."""
        found = self._derivative(field, arguments, options, True)
        return made_by(found, Result.elasticity, self, field, *arguments, **options)

    def integration_error(self, field: str, /, *arguments: Any, **options: Any) -> float:
        """How far a field changes under the next coarser rule for means over drivers: 0 if the model has none.

        For an array it is the largest change. The field's own error is usually far smaller.
        """
        formula, drawn = differentiable_field(self, field).formula, self._calculus.core.drawn
        if not drawn:
            return 0.0
        with quietly():
            coarser = type(self)(Calculus(drawn.core.averaged(is_coarser=True)), *self._inputs)
            try:
                return float(
                    np.max(np.abs(formula(self, *arguments, **options) - formula(coarser, *arguments, **options)))
                )
            except Undefined:
                return math.nan

    def to_dict(self) -> dict[str, Any]:
        """The fields that are not arrays."""
        return {name: getattr(self, name) for name in shown_fields(self)}

    def _shown(self) -> tuple[str, Rows]:
        rows = {}
        for name, field in fields_of(self).items():
            if field.is_scalar:
                value, reason = field.outcome(self)
                rows[name] = f"{value:.7g}" + (f"  ({reason})" if reason else "")
            elif name in self._summary:
                rows[name] = str(field.outcome(self)[0])
        if arrays := [name for name in fields_of(self) if name not in rows]:
            rows["also"] = ", ".join(arrays)
        if step := self._time_step:
            rows["time step"] = step
        return type(self).__name__, list(rows.items())


def calculus_of(result: Result) -> Calculus:
    return result._calculus


def fields_of(result: Result | type[Result]) -> dict[str, Field[Any]]:
    """The fields that take no arguments."""
    return {name: each for name, each in _members(result).items() if isinstance(each, Field)}


def differentiable_fields(result: Result | type[Result]) -> dict[str, Field[Any] | FieldMethod]:
    members = _members(result).items()
    return {name: each for name, each in members if isinstance(each, Field | FieldMethod) and each.is_smooth}


def shown_fields(result: Result | type[Result]) -> list[str]:
    """Those that `to_dict` holds."""
    return [name for name, field in fields_of(result).items() if field.is_scalar or name in result._summary]


def _members(result: Result | type[Result]) -> dict[str, Any]:
    kind = result if isinstance(result, type) else type(result)
    return {name: each for base in reversed(kind.__mro__) for name, each in vars(base).items()}


def differentiable_field(result: Result, name: str) -> Field[Any] | FieldMethod:
    """The field of that name, or the error that says which have a sensitivity."""
    known = differentiable_fields(result)
    if not known:
        raise InputError(
            f"{type(result).__name__} has no sensitivities. Take those of the analyses that it is made of."
        )
    if not isinstance(name, str) or name not in known:
        raise unknown("field with a sensitivity,", name, known)
    return known[name]


def member_of(result: Result, name: str) -> Field[Any] | FieldMethod:
    """The same, with any fields that this one result has beside those of its class."""
    return result._member(name)


def value_of(result: Result, field: str) -> Value:
    """A field as its formula gives it, for use in another formula: unlabelled, and with its derivative."""
    return getattr(type(result), field).formula(result)


def settled(result: R, *fields: str) -> R:
    """Compute these fields now, so that their errors and warnings come from the call."""
    for name in fields:
        getattr(result, name)
    return result


def sensitivity_of(result: Result, field: str, *arguments: Any) -> Sensitivity:
    """The sensitivity of a field that is one number."""
    found = result.sensitivity(field, *arguments)
    if not isinstance(found, Sensitivity):
        raise InputError(f"{field} is an array. Choose a field that is one number.")
    return found
