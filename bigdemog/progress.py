"""Signs of life on standard error, for work that takes more than a moment."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_PATIENCE = 3.0


_is_waiting = ContextVar("is_waiting", default=False)


def _is_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())


def progress(total: int, done: int, unit: str) -> Any:
    """A bar, which appears only if the work takes over a second."""
    from tqdm import tqdm

    options = {
        "unit": f" {unit}",
        "delay": 1,
        "mininterval": 0.2 if _is_terminal() else 5,
        "disable": sys.stderr is None,
    }
    return tqdm(total=total, initial=done, file=sys.stderr, **options)


@contextmanager
def waiting(what: str) -> Iterator[None]:
    """Show the time so far, for work whose length is not known."""
    if sys.stderr is None or _is_waiting.get():
        yield
        return
    finished, start, live, token = threading.Event(), time.monotonic(), _is_terminal(), _is_waiting.set(True)

    def tick() -> None:
        pause = _PATIENCE
        while not finished.wait(pause):
            print(
                f"{what}: {time.monotonic() - start:.0f} s so far",
                end="\r" if live else "\n",
                file=sys.stderr,
                flush=True,
            )
            pause = 1 if live else 15
        if live and pause != _PATIENCE:
            print(file=sys.stderr)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        _is_waiting.reset(token)
        finished.set()
        thread.join()


def shown(items: Iterable[T], total: int, unit: str) -> Iterator[T]:
    """The items, with a bar once they have taken a few seconds."""
    start, bar = time.monotonic(), None
    try:
        for done, item in enumerate(items, 1):
            if bar is None and done < total and time.monotonic() - start > _PATIENCE:
                bar = progress(total, done - 1, unit)
            if bar is not None:
                bar.update()
            yield item
    finally:
        if bar is not None:
            bar.close()
