"""Our time for the core job beside that of the strongest baseline."""

from __future__ import annotations

import multiprocessing
from math import prod
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from bigdemog.bench import baselines, workloads
from bigdemog.bench.measure import Job, seconds
from bigdemog.errors import ConvergenceError

BASELINES = ("matrix_free", "plain_scipy")
# The workloads on which plain SciPy is likely to be the faster, and so sets the limit for the other.
_ASSEMBLED_FIRST = ("tree", "stand", "landscape", "river")
# A job is run this many times, unless the runs so far have taken this many seconds.
_RUNS, _ENOUGH = 5, 1.0


def _best(job: Job, case: str) -> tuple[float, Any]:
    runs = [seconds(job, case)]
    while len(runs) < _RUNS and sum(taken for taken, _ in runs) < _ENOUGH:
        runs.append(seconds(job, case))
    return min(runs, key=lambda run: run[0])


def _baseline(name: str, case: str, threads: int | None) -> tuple[float, Any]:
    try:
        with threadpool_limits(threads):
            return _best(getattr(baselines, name), case)
    except (ArithmeticError, MemoryError, RuntimeError):
        return np.inf, None


class Referee:
    """Runs the baselines in a process of their own, so that one that is too slow can be stopped."""

    def __init__(self) -> None:
        self._pool: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.terminate()
        self._pool = None

    def _run(self, name: str, case: str, threads: int | None, limit: float) -> tuple[float, Any]:
        """The time and the answer; or the limit and no answer, if the baseline passes it or fails."""
        if not self._pool:
            self._pool = multiprocessing.get_context("spawn").Pool(1)
            self._pool.apply(_baseline, (name, "islands(2, 20)", 1))
        try:
            taken, answer = self._pool.apply_async(_baseline, (name, case, threads)).get(
                limit + _ENOUGH + min(limit, _ENOUGH)
            )
        except multiprocessing.TimeoutError:
            self.__exit__()
            return limit, None
        return (limit, None) if answer is None else (taken, answer)

    def compared(self, case: str, limit: float = 200.0) -> dict[str, Any]:
        """Our time, each baseline's, and the ratio to the faster one that gives our answers.

        A baseline is stopped once it has taken longer than the other, or than both `limit` and four times our time.
        That time then stands for its own. If both are stopped, "baseline" is empty and the ratio is a lower bound.
        BLAS's threads help a baseline on some models and harm it on others, so the faster is run with and without them.
        """
        first, found = seconds(workloads.core_job, case)
        theirs, fastest, wrong = max(limit, 4 * first), "", []
        row: dict[str, Any] = {"case": case, "states": prod(workloads.spec_of(case).shape)}
        for name in reversed(BASELINES) if workloads.parse(case)[0] in _ASSEMBLED_FIRST else BASELINES:
            row[name], answer = self._run(name, case, 1, theirs)
            if answer is not None and not np.allclose(found, answer, rtol=1e-7, atol=0):
                wrong.append(answer)
            elif answer is not None and row[name] < theirs:
                theirs, fastest = row[name], name
        if wrong and not fastest:
            raise ConvergenceError(f"on {case} the answers are {found}, and a baseline's {wrong[0]}. Report it.")
        ours = _best(workloads.core_job, case)[0]
        if fastest:
            row[fastest] = theirs = min(theirs, self._run(fastest, case, None, theirs)[0])
        # The faster baseline has had two turns, so we have two as well.
        ours = min(ours, _best(workloads.core_job, case)[0])
        return row | {"seconds": ours, "baseline": fastest, "speed_up": theirs / ours}


def overall(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The worst speed-up, the case that has it, and the geometric mean."""
    worst = min(rows, key=lambda row: row["speed_up"])
    mean = float(np.exp(np.mean(np.log([row["speed_up"] for row in rows]))))
    return {"worst": worst["speed_up"], "worst_case": worst["case"], "geometric_mean": mean}
