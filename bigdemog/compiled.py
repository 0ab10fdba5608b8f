"""Loops that numba compiles on first use, so that small models never import it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(loop: Loop) -> Loop:
    """Compile `loop` when it is first called, and keep the machine code on disk."""

    @cache
    def build(is_kept: bool) -> Any:
        import numba

        # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
        return numba.njit(cache=is_kept, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")(loop)

    is_kept = True

    @wraps(loop)
    def call(*arguments: Any) -> Any:
        nonlocal is_kept
        if is_kept:
            try:
                return build(True)(*arguments)
            except MemoryError:
                raise
            except Exception:
                # The cache is read and written before the loop runs. A full disk or a damaged file may raise anything.
                is_kept = False
        return build(False)(*arguments)

    return cast(Loop, call)
