"""The errors and warnings that bigdemog raises."""

from __future__ import annotations

import difflib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any


class BigdemogError(Exception):
    """The base of every error that bigdemog raises.

    The message says where, what, and how to mend it. Catch this class to catch `InputError`, `ConvergenceError` and
    `TooLargeError` together.

    Examples
    --------
    >>> try:
    ...     bd.Ages(0)
    ... except bd.BigdemogError as error:
    ...     print(error)
    the number of ages is 0. Give a whole number of at least 1.
    """


class InputError(BigdemogError, ValueError):
    """An argument, a rate or a file is not valid.

    The message names the fault, and says what to give instead. It is both a `BigdemogError` and a `ValueError`.

    Examples
    --------
    >>> try:
    ...     bd.Mesh(5, 0, 100)
    ... except bd.InputError as error:
    ...     print(error)
    the mesh runs from 5 to 0. Give the smaller bound first.
    """


class ConvergenceError(BigdemogError, ArithmeticError):
    """A solver did not reach its accuracy, so there is no number to give.

    The message says what failed. Another method, chosen by `Model.with_solver`, may succeed. It is both a
    `BigdemogError` and an `ArithmeticError`.

    Examples
    --------
    >>> model = bd.Model.from_matrices([[0.5]], [[0.6]])
    >>> try:
    ...     rate = bd.growth(model).rate
    ... except bd.ConvergenceError:
    ...     rate = np.nan
    >>> round(float(rate), 3)
    1.1
    """


class TooLargeError(MemoryError, BigdemogError):
    """The request needs more memory than the machine has.

    It is also raised for a `Density` with too many pairs of nodes to evaluate. Fewer cells or states are the usual
    remedy. It is both a `BigdemogError` and a `MemoryError`.

    Examples
    --------
    >>> model = bd.Model.from_matrices([[0.5]], [[0.5]])
    >>> try:
    ...     bd.project(model, [10], steps=10**15)
    ... except bd.TooLargeError:
    ...     print("too many steps to hold")
    too many steps to hold
    """


class BigdemogWarning(UserWarning):
    """A result is given, but something about it needs attention.

    A mesh may be too coarse for its density, for example, or a table may not cover an axis. It is a `UserWarning`, so
    Python's `warnings` filters can hide it, or turn it into an error.

    Examples
    --------
    >>> import warnings
    >>> short = bd.Interpolated({"size": [0, 1], "fit": [0.5, 0.8]})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = bd.Model({"size": bd.Mesh(0, 4, 4)}, survival=bd.Kernel(short))
    >>> caught[0].category is bd.BigdemogWarning
    True
    """


#: Who takes the warnings of this thread or task, in place of the user. Python's own filters are global to the process.
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_ignoring: ContextVar[bool] = ContextVar("ignoring", default=False)
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the library."""
    if (listener := _listener.get()) is not None:
        return listener(message)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("bigdemog", "functools", "contextlib"):
        frame, level = frame.f_back, level + 1
    return warnings.warn(message, BigdemogWarning, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = [str(each) for each in known]
    by_lower = {each.lower(): each for each in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    choices = f" Choose from: {listed}." if names else " There are none to choose from."
    return InputError(f"unknown {kind} {name!r}.{hint}{choices}")


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of the message of any error of ours raised inside."""
    try:
        yield
    except BigdemogError as error:
        error.args = (f"{where}: {error}",)
        raise


@contextmanager
def _heard_by(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Leave out our own warnings, for work on a model that the user has already been warned of."""
    with _heard_by(lambda message: None):
        yield


@contextmanager
def collected(tell: Callable[[str], None] = lambda message: None) -> Iterator[list[str]]:
    """Gather each distinct warning about the numbers as text, in place of showing it. NumPy's count too."""
    import numpy as np

    seen: list[str] = []

    def hear(message: str) -> None:
        if message not in seen:
            seen.append(message)
            tell(message)

    faults: Any = {kind: "call" for kind, response in np.geterr().items() if response in ("warn", "call")}
    with _heard_by(hear), np.errstate(call=lambda fault, _: hear(f"{fault} encountered in the arithmetic."), **faults):
        yield seen


def warn_of_each(messages: Iterable[str]) -> None:
    """One warning for each kind of message, with a count. Messages are of a kind if they differ only in numbers."""
    kinds: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        kinds.setdefault(_NUMBER.sub("", message), []).append(message)
    for first, *others in kinds.values():
        warn(f"{first} ({len(others) + 1:,} warnings of this kind; this is the first.)" if others else first)


@contextmanager
def pooled() -> Iterator[None]:
    """Hold the warnings back until the end, and then give one of each kind."""
    messages: list[str] = []
    try:
        with _heard_by(messages.append):
            yield
    finally:
        warn_of_each(messages)


class _WhileIgnoring:
    """Stands for the pattern of a filter's message, and matches only in the context that asked for the filter."""

    def __init__(self, start: str) -> None:
        self._start = start

    def match(self, message: str) -> bool:
        return _ignoring.get() and message.startswith(self._start)


@contextmanager
def ignoring_others(start: str = "") -> Iterator[None]:
    """Leave out another library's warnings whose text begins so, without changing what other threads are shown."""
    filters: Any = warnings.filters
    entry, token = ("ignore", _WhileIgnoring(start), Warning, None, 0), _ignoring.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _ignoring.reset(token)
        with suppress(ValueError):
            filters.remove(entry)
