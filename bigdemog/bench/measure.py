"""Time, memory and work, measured so that ratios come from one run on one machine."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

from bigdemog import errors
from bigdemog.bench import workloads
from bigdemog.model.model import core_of

Job = Callable[..., Any]
# A job that takes longer is not repeated.
_LONG = 5.0


def quietly(job: Job, *arguments: Any) -> Any:
    """Some workloads have cells that are too wide on purpose."""
    with errors.quietly():
        return job(*arguments)


def seconds(job: Job, *arguments: Any) -> tuple[float, Any]:
    """The time that one call takes, and its answer."""
    start = time.perf_counter()
    answer = quietly(job, *arguments)
    return time.perf_counter() - start, answer


def best_seconds(job: Job, *arguments: Any, repeats: int = 4) -> float:
    """The least time of several calls, of which the first may load and compile what it needs."""
    times = [seconds(job, *arguments)[0]]
    while len(times) <= repeats and min(times) < _LONG:
        times.append(seconds(job, *arguments)[0])
    return min(times)


def against(baseline: Job, case: str, job: Job = workloads.core_job) -> tuple[float, float]:
    """A baseline's time for the core job and ours, once their answers agree."""
    theirs, expected = seconds(baseline, case)
    found = quietly(job, case)
    if not np.allclose(found, expected, rtol=1e-8, atol=0):
        raise errors.ConvergenceError(f"on {case} the answers are {found}, and the baseline's {expected}. Report it.")
    return theirs, best_seconds(job, case)


def in_products(case: str, total: float) -> float:
    """A time, as a number of products with A."""
    A = core_of(quietly(workloads.build, case)[0]).A
    return total / best_seconds(A.apply, np.ones(A.size), repeats=10)


def footprint(case: str) -> dict[str, float]:
    """The states, the numbers that the model stores or holds in one vector, and the peak bytes of NumPy arrays."""
    tracemalloc.start()
    try:
        model, start = quietly(workloads.build, case)
        quietly(workloads.analysed, model, start)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    pathways = (*core_of(model).survival, *core_of(model).reproduction)
    factors = [factor for pathway in pathways for factor in pathway.product.expanded.factors]
    entries = model.size + sum(factor.as_move().entries for factor in factors)
    return {"states": model.size, "entries": entries, "bytes": peak}


def per_tenfold(entries: list[float], costs: list[float]) -> float:
    """The fitted factor by which a cost grows with ten times the entries."""
    return float(10 ** np.polyfit(np.log10(entries), np.log10(costs), 1)[0])
