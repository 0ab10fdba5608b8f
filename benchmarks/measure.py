"""Time and memory, measured so that ratios come from one run on one machine."""

import time
import warnings

import numpy as np

import bigdemog as bd

from . import plain_scipy, workloads


def quietly(job, *arguments):
    """Some workloads have cells that are too wide on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BigdemogWarning)
        return job(*arguments)


def seconds(job, *arguments):
    """The time that one call takes, and its answer."""
    start = time.perf_counter()
    answer = quietly(job, *arguments)
    return time.perf_counter() - start, answer


def best_seconds(job, *arguments, repeats=3):
    """The least time of several calls, after one that loads and compiles what it needs."""
    return min(seconds(job, *arguments)[0] for _ in range(1 + repeats))


def speed_up(case):
    """Plain SciPy's time for the core job over ours, once their answers agree."""
    baseline, expected = seconds(plain_scipy.core_job, case)
    np.testing.assert_allclose(quietly(workloads.core_job, case), expected, rtol=1e-8)
    return baseline / best_seconds(workloads.core_job, case)
