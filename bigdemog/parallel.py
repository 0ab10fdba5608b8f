"""Run independent tasks here, on local cores (joblib), or on a Dask cluster. Results come back in order."""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from bigdemog.errors import InputError


def spread(
    function: Callable[[Any], Any], tasks: Iterable[Any], workers: Any = None, client: Any = None
) -> Iterator[Any]:
    """`workers` is a number of processes, or −1 for one a core. A Dask client may stand in either place."""
    if hasattr(workers, "submit") and client is None:
        workers, client = None, workers
    if client is not None:
        if workers is not None or not hasattr(client, "scheduler_info"):
            raise InputError("give either `workers`, a number, or `client`, a dask.distributed.Client.")
        return _on_cluster(function, tasks, client)
    if workers is None or workers == 1:
        return map(function, tasks)
    if not isinstance(workers, numbers.Integral) or not (int(workers) > 0 or workers == -1):
        raise InputError(f"workers is {workers!r}. Give a number of processes, or -1 for one a core.")
    from joblib import Parallel, delayed

    results: Iterator[Any] = Parallel(workers, return_as="generator", batch_size=1)(map(delayed(function), tasks))
    return results


def _on_cluster(function: Callable[[Any], Any], tasks: Iterable[Any], client: Any) -> Iterator[Any]:
    """A few tasks per thread run at a time. Nothing is scattered, so a lost worker's share is simply redone."""
    ahead, running = 4 * max(2, sum(client.nthreads().values())), deque[Any]()
    try:
        for task in tasks:
            running.append(client.submit(function, task, pure=False))
            if len(running) >= ahead:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        client.cancel(list(running))
