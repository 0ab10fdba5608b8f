"""Time, memory and work, measured so that ratios come from one run on one machine."""

from __future__ import annotations

import multiprocessing
import time
import tracemalloc
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from bigdemog import errors
from bigdemog.bench import baselines, workloads
from bigdemog.model.model import core_of

Job = Callable[..., Any]
# A job that takes longer is not repeated.
_LONG = 5.0
# The workloads on which plain SciPy is likely to be the faster, and so sets the limit for the other.
_ASSEMBLED_FIRST = ("tree", "stand", "landscape", "river")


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


def _timed_baseline(name: str, case: str) -> tuple[float, Any]:
    """The best of up to three runs; or no answer, if the baseline cannot give one."""
    try:
        runs = [seconds(getattr(baselines, name), case)]
        while len(runs) < 3 and sum(each for each, _ in runs) < 1:
            runs.append(seconds(getattr(baselines, name), case))
    except (ArithmeticError, MemoryError, RuntimeError):
        return np.inf, None
    return min(runs, key=lambda run: run[0])


def _within(limit: float, name: str, case: str) -> tuple[float, Any]:
    """A baseline's time and answer, from a process of its own so that it can be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_timed_baseline, (name, "islands(2, 20)"))
        try:
            return pool.apply_async(_timed_baseline, (name, case)).get(max(limit, 1 + 2 * min(limit, 1)))
        except multiprocessing.TimeoutError:
            return limit, None


def compared(case: str, limit: float = 120.0) -> dict[str, Any]:
    """Our time for the core job, and that of the faster baseline that gives the same answers.

    A baseline is stopped once it has taken longer than the other, or than `limit`. If both are, then "baseline" is
    empty and the ratio is a lower bound.
    """
    found, wrong = quietly(workloads.core_job, case), []
    ours, theirs, fastest = best_seconds(workloads.core_job, case), limit, ""
    names = ("matrix_free", "plain_scipy")
    for name in reversed(names) if workloads.parse(case)[0] in _ASSEMBLED_FIRST else names:
        taken, answer = _within(theirs, name, case)
        if answer is not None and not np.allclose(found, answer, rtol=1e-7, atol=0):
            wrong.append(answer)
        elif answer is not None and taken < theirs:
            theirs, fastest = taken, name
    if wrong and not fastest:
        raise errors.ConvergenceError(f"on {case} the answers are {found}, and the baseline's {wrong[0]}. Report it.")
    states = prod(workloads.spec_of(case).shape)
    return {
        "case": case,
        "states": states,
        "seconds": ours,
        "baseline": fastest,
        "theirs": theirs,
        "ratio": theirs / ours,
    }


def overall(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The worst ratio, the case that has it, and the geometric mean."""
    worst = min(rows, key=lambda row: row["ratio"])
    mean = float(np.exp(np.mean(np.log([row["ratio"] for row in rows]))))
    return {"worst": worst["ratio"], "worst_case": worst["case"], "geometric_mean": mean}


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
