"""The errors and warnings that bigdemog raises."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class BigdemogError(Exception):
    """Base of every error. The message says where, what, and how to mend it."""


class InputError(BigdemogError, ValueError):
    """An argument, a rate or a file is not valid."""


class ConvergenceError(BigdemogError, ArithmeticError):
    """A solver did not reach its accuracy, so there is no number to give."""


class TooLargeError(BigdemogError, MemoryError):
    """The request needs more memory than the machine has."""


class BigdemogWarning(UserWarning):
    """A result is given, but something about it needs attention."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the library."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("bigdemog", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BigdemogWarning, stacklevel=level)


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
def quietly() -> Iterator[None]:
    """Leave out our own warnings, for work on a model that the user has already been warned of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BigdemogWarning)
        yield


@contextmanager
def collected(tell: Callable[[str], None] = lambda message: None) -> Iterator[list[str]]:
    """Gather each distinct warning about the numbers as text, in place of showing it."""
    seen: list[str] = []

    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if not issubclass(category, BigdemogWarning | RuntimeWarning):
            usual(message, category, *details, **more)
        elif str(message) not in seen:
            seen.append(str(message))
            tell(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", BigdemogWarning)
        warnings.showwarning = show
        yield seen
