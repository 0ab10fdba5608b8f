"""Refuse an allocation that cannot fit before making it."""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bigdemog.errors import InputError, TooLargeError

_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Smaller requests are not worth asking the system about.
_LARGE = 2e7
#: The states from which a model's use of memory is followed while it is analysed.
WATCHED_FROM = 50_000


def _group_limits() -> Iterator[float]:
    """Those of this process's control group and of all above it. Slurm sets its limit on a job's, not on the root."""
    groups = [("", "memory.max", "/"), ("memory", "memory.limit_in_bytes", "/")]
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            if not controllers or "memory" in controllers.split(","):
                groups.append((*groups[bool(controllers)][:2], path))
    for folder, name, path in groups:
        for each in (own := Path(path.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):
                yield float((_CGROUPS / folder / each / name).read_text())


@cache
def _machine() -> float:
    try:
        whole = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        whole = float(import_module("psutil").virtual_memory().total)
    return min([whole, *_group_limits()])


def _address_space() -> float:
    """What is left under `ulimit -v`, of which the libraries have taken much before any model exists."""
    if sys.platform == "win32":
        return np.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float(max(limit - _process(os.getpid()).memory_info().vms, 0)) if limit > 0 else np.inf


def _allowed() -> float:
    if not (stated := os.environ.get("BIGDEMOG_MEMORY_GB")):
        return _machine()
    with suppress(ValueError):
        if 0 < float(stated) < np.inf:
            return float(stated) * 1e9
    raise InputError(f"BIGDEMOG_MEMORY_GB is {stated!r}. Set it to a positive number, such as 8.")


#: For each large model that is alive, the memory that the process held before it was built.
_before: weakref.WeakKeyDictionary[object, float] = weakref.WeakKeyDictionary()


@cache
def _process(number: int) -> Any:
    return import_module("psutil").Process(number)


def _resident() -> float:
    return float(_process(os.getpid()).memory_info().rss)


def count_from_now(model: object) -> None:
    """Count what the process takes from here on against the limit, for as long as this model lives."""
    _before[model] = _resident()


def _taken() -> float:
    earliest = min((_before.get(model, np.inf) for each in _before.keyrefs() if (model := each())), default=np.inf)
    return max(_resident() - earliest, 0.0) if earliest < np.inf else 0.0


def available() -> float:
    """Bytes that this process may use: `BIGDEMOG_MEMORY_GB` if set, else what the system allows."""
    return min(_allowed(), _address_space())


def _left() -> float:
    """What is not yet in use of that. Methods are not chosen by it, so that results repeat exactly."""
    return max(min(_allowed() - _taken(), _address_space()), 0.0)


def require_room(states: int) -> None:
    """Stop long work while its next step still fits. No estimate made beforehand covers all that solvers hold."""
    if (left := _left()) < min(_allowed() / 10, 1e9) + 32 * states:
        raise TooLargeError(
            f"the work on {states:,} states has used nearly all of {readable(_allowed())} of memory, and "
            f"{readable(left)} is available. Use fewer cells or classes, or allow more memory."
        )


def readable(size: float) -> str:
    """A number of bytes in the unit that suits it."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require(size: float, what: str, remedy: str) -> None:
    """Raise, with both figures, unless `size` bytes fit."""
    if size > (_left() if size > _LARGE else _allowed()):
        whole = available()
        in_use = f", of which {readable(whole - _left())} is in use" if size <= whole else ""
        raise TooLargeError(
            f"{what} needs about {readable(size)} of memory, and {readable(whole)} is available{in_use}. {remedy}"
        )


@cache
def reuse_freed_blocks() -> None:
    """Have glibc keep freed arrays of up to 32 MB for reuse, and not map and clear fresh pages for each temporary.

    It raises its own thresholds to the size of the largest block that was freed. Elsewhere this does nothing.
    """
    np.empty(32 * 2**20 - 2**16, np.uint8)
