"""Run independent tasks here, on threads, on local cores (joblib), or on a Dask cluster. Results keep their order."""

from __future__ import annotations

import contextvars
import numbers
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from importlib import import_module
from typing import Any, Generic, TypeVar

from bigdemog.errors import InputError

S = TypeVar("S")
T = TypeVar("T")
_THREADS_FROM, _ONE_BLAS_THREAD = 600_000, (100, 3_000_000)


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

    parallel = Parallel(workers, return_as="generator", batch_size=1, initializer=_end_with, initargs=(os.getpid(),))
    results: Iterator[Any] = parallel(map(delayed(function), tasks))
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


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


_limited = contextvars.ContextVar("limited", default=False)


@contextmanager
def _one_thread() -> Iterator[None]:
    token = _limited.set(True)
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limited.reset(token)


def one_blas_thread(size: float) -> AbstractContextManager[Any]:
    """For work on vectors of this size. BLAS's threads take milliseconds to wake, so they help only with huge ones."""
    low, high = _ONE_BLAS_THREAD
    return _one_thread() if low <= size < high and not _limited.get() and _is_main() else nullcontext()


def both(first: Callable[[], S], second: Callable[[], T], work: float) -> tuple[S, T]:
    """Two independent results, on two threads if each of their steps takes enough `work`."""
    if work < _THREADS_FROM or (os.cpu_count() or 1) < 2 or not _is_main():
        return first(), second()
    with nullcontext() if _limited.get() else _one_thread():
        later = _started(second)
        try:
            return first(), _awaited(later)
        except Exception:
            later.exception()
            raise


def _started(function: Callable[[], T], then: Callable[[], Any] = lambda: None) -> Future[T]:
    """A call on a thread that the interpreter does not wait for, so that Ctrl-C need not either."""
    future, context, calls = Future[T](), contextvars.copy_context(), [function]

    def run(futures: list[Future[T]]) -> None:
        try:
            futures[0].set_result(context.run(calls.pop()))
        except BaseException as error:
            futures[0].set_exception(error)
        futures.clear()
        then()

    threading.Thread(target=run, args=([future],), daemon=True).start()
    return future


def _awaited(future: Future[T]) -> T:
    # On Windows, a wait without a limit is deaf to Ctrl-C.
    while not wait([future], 0.2).done:
        pass
    return future.result()


def interruptible(function: Callable[[], T]) -> T:
    """For one long call into compiled code, during which Python would not look for signals."""
    return _awaited(_started(function)) if _is_main() else function()


class OnOwnThread(Generic[T]):
    """A value that is made and dropped on one thread. SuperLU's factors leak if another thread drops them."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._values = values = list[T]()
        is_dropped = threading.Event()
        weakref.finalize(self, is_dropped.set).atexit = False

        def keep() -> None:
            if values:
                is_dropped.wait()
                values.clear()

        makers = [make]
        _awaited(_started(lambda: values.append(makers.pop()()), keep))

    @property
    def value(self) -> T:
        return self._values[0]


def _end_with(parent: int) -> None:
    """Have a worker end when its parent does, however that dies."""

    def watch(process: Any) -> None:
        with suppress(Exception):
            while process.is_running() and process.status() != "zombie":
                time.sleep(0.5)
        os._exit(1)

    if os.getpid() != parent:
        with suppress(import_module("psutil").NoSuchProcess):
            threading.Thread(target=watch, args=(import_module("psutil").Process(parent),), daemon=True).start()
            return
        os._exit(1)
