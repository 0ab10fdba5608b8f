"""Arrays that took long to read, kept under the digest of the file that they came from."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, warn
from bigdemog.files.atomic import replacing
from bigdemog.files.packing import checked_zip, reading
from bigdemog.files.text import read_bytes
from bigdemog.version import __version__


def folder() -> Path:
    if stated := os.environ.get("BIGDEMOG_CACHE"):
        return Path(stated)
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache") / "bigdemog"
    )


def cached(source: Path, read: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """What `read` gives, from the cache if that holds a sound copy."""
    entry = folder() / f"{hashlib.sha256(__version__.encode() + read_bytes(source)).hexdigest()[:32]}.npz"
    with suppress(InputError), reading("a cache"), np.load(checked_zip(read_bytes(entry))) as archive:
        return dict(archive)
    arrays = read()
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        with replacing(entry) as scratch:
            np.savez_compressed(scratch, allow_pickle=False, **arrays)
    except (OSError, InputError):
        warn(f"{entry.parent} cannot be written, so the next read is as slow. Set BIGDEMOG_CACHE to another folder.")
    return arrays
