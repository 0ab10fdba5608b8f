"""`--workers` and `--scheduler`, and the progress bar."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bigdemog.errors import InputError


@contextmanager
def workers_from(options: argparse.Namespace) -> Iterator[Any]:
    """A number of processes, a Dask client, or None."""
    if not options.scheduler:
        yield options.workers
        return
    if options.workers:
        raise InputError("--workers is for local processes, and --scheduler for a cluster. Give one.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install the extra: pip install ".[dask]".') from None
    try:
        client = Client(options.scheduler, timeout=10)  # type: ignore[no-untyped-call, unused-ignore]
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {options.scheduler} ({error}). Start `dask scheduler`."
        ) from None
    with client:
        yield client
