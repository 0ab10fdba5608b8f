"""Results that can be sent to another process: as the call that made them, and the fields that have been computed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, MutableSequence
from copy import copy
from functools import partial
from types import CellType, CodeType, FunctionType, MappingProxyType
from typing import Any, TypeVar

from bigdemog.errors import InputError, quietly

T = TypeVar("T")
# Attributes without an underscore that hold the built model, and so stay out of a pickle.
_OF_THE_ENGINE = ("core", "space", "kernel")


class _ReadOnly(dict[Any, Any]):
    """Stands for a MappingProxyType in a pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _read_only, (dict(self),)


def _read_only(items: dict[Any, Any]) -> Mapping[Any, Any]:
    return MappingProxyType(items)


def picklable(value: Any) -> Any:
    if isinstance(value, dict | MappingProxyType):
        return (dict if isinstance(value, dict) else _ReadOnly)({name: picklable(each) for name, each in value.items()})
    return tuple(map(picklable, value)) if type(value) is tuple else value


class Portable:
    """A copy from a pickle has no operators. It makes its call again only when it is asked for something new."""

    #: The private attributes that a pickle holds, beside the public ones.
    _sent: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        if "_again" not in vars(self):
            raise TypeError(f"this {type(self).__name__} is part of another result. Pickle that one.")
        state = {
            name: x
            for name, x in vars(self).items()
            if name in (*self._sent, "_again") or not (name.startswith("_") or name in _OF_THE_ENGINE)
        }
        return _restored, (type(self), picklable(state))

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_repr_", "_ipython_")) or not vars(self).get("_is_bare"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        with quietly():
            made = (again := vars(self)["_again"])()
            if any(isinstance(each, FunctionType) for each in (*again.args, *again.keywords.values())):
                _require_same(vars(self), made)
        vars(self).update(vars(made) | vars(self), _is_bare=False)
        return getattr(self, name)


def _require_same(known: Mapping[str, Any], made: Any) -> None:
    for name, value in {**known, **{name: x for name, (x, _) in known.get("_outcomes", {}).items()}}.items():
        if (
            isinstance(value, float)
            and not name.startswith("_")
            and abs(getattr(made, name) - value) > 1e-7 * abs(value)
        ):
            raise InputError(
                f"{name} has changed since this result was copied, since a function that it was given reads a variable "
                "that has changed. Give an expression or an array in its place."
            )


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(each) for each in code.co_consts if isinstance(each, CodeType)))


def _as_it_is_now(function: FunctionType) -> FunctionType:
    """A lambda with the present values of the variables that it reads, which a loop may go on to change."""
    read = _names_in(function.__code__)
    known = {name: x for name, x in function.__globals__.items() if name in read or name[:2] == "__"}
    try:
        cells = tuple(CellType(each.cell_contents) for each in function.__closure__ or ())
    except ValueError:
        return function
    copied = FunctionType(function.__code__, known, function.__name__, function.__defaults__, cells)
    copied.__kwdefaults__ = function.__kwdefaults__
    return copied


def _restored(kind: type, state: dict[str, Any]) -> Any:
    copied: Any = object.__new__(kind)
    vars(copied).update(state, _is_bare=True)
    return copied


def _own(value: Any) -> Any:
    """A copy of an input that its owner may change later."""
    if type(value) is dict:
        return {name: _own(each) for name, each in value.items()}
    if isinstance(value, FunctionType) and "<" in value.__qualname__:
        return _as_it_is_now(value)
    if isinstance(value, MutableSequence):
        return copy(value)
    is_data = type(value).__module__.split(".")[0] in ("numpy", "pandas", "xarray")
    return value.copy() if is_data and hasattr(value, "copy") else picklable(value)


def made_by(made: T, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> T:
    """Note the call that would make something again. Where the work is done is no part of that."""
    if isinstance(made, Portable):
        kept = {name: _own(x) for name, x in options.items() if name not in ("workers", "client")}
        vars(made)["_again"] = partial(function, *map(_own, arguments), **kept)
    return made


def _of(again: Callable[[], Any], name: str, place: int | None) -> Any:
    found = getattr(again(), name)
    return found if place is None else found[place]


def part_of(made: T, owner: Any, name: str, place: int | None = None) -> T:
    """The same for an attribute that its owner keeps, and that must not keep the owner alive in its turn."""
    again = vars(owner).get("_again")
    return made_by(made, _of, again, name, place) if again else made
