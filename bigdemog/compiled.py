"""Loops that numba compiles on first use, so that small models never import it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(loop: Loop) -> Loop:
    """Compile `loop` when it is first called, and keep the machine code on disk."""

    @cache
    def build() -> Any:
        import numba

        # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
        options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
        try:
            return numba.njit(cache=True, **options)(loop)
        except RuntimeError:  # no folder to write the cache to
            return numba.njit(**options)(loop)

    @wraps(loop)
    def call(*arguments: Any) -> Any:
        return build()(*arguments)

    return cast(Loop, call)
