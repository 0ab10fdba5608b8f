"""Refuse an allocation that cannot fit before making it."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from bigdemog.errors import InputError, TooLargeError

_ASSUMED = 16e9
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _machine() -> float:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(float(Path(path).read_text()))
    if sys.platform != "win32":
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(float(address_space))
    return min(limits, default=_ASSUMED)


def available() -> float:
    """Bytes that this process may use: `BIGDEMOG_MEMORY_GB` if set, else what the system allows."""
    stated = os.environ.get("BIGDEMOG_MEMORY_GB")
    if not stated:
        return _machine()
    try:
        return float(stated) * 1e9
    except ValueError:
        raise InputError(f"BIGDEMOG_MEMORY_GB is {stated!r}. Set it to a number, such as 8.") from None


def readable(size: float) -> str:
    """A number of bytes in the unit that suits it."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require(size: float, what: str, remedy: str) -> None:
    """Raise, with both figures, unless `size` bytes fit."""
    if size > available():
        raise TooLargeError(
            f"{what} needs about {readable(size)} of memory, and {readable(available())} is available. {remedy}"
        )


@cache
def reuse_freed_blocks() -> None:
    """Have glibc keep freed arrays of up to 32 MB for reuse, and not map and clear fresh pages for each temporary.

    It raises its own thresholds to the size of the largest block that was freed. Elsewhere this does nothing.
    """
    np.empty(32 * 2**20 - 2**16, np.uint8)
