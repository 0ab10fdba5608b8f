"""Whether memory is given back, whether the guard keeps its word, and how soon Ctrl-C is heard. For Linux."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil

import bigdemog as bd
from bigdemog.bench import measure, workloads

_JOB = """
import re, signal, sys, bigdemog as bd, scipy.sparse.linalg, pyamg, xarray, numba
from bigdemog.bench import measure, workloads
def status(name):
    return 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
numba.njit(lambda: 0)()
before = status("VmRSS")
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(120)
try:
    measure.quietly(workloads.core_job, sys.argv[1])
    print(status("VmHWM") - before)
except KeyboardInterrupt:
    print(status("VmHWM") - before)
except bd.TooLargeError:
    print(0)
"""


def used(case, limit=None):
    """The most bytes that the core job adds to a loaded process within two minutes. It is 0 if it is refused."""
    environment = os.environ | ({"BIGDEMOG_MEMORY_GB": str(limit / 1e9)} if limit else {})
    return json.loads(subprocess.check_output([sys.executable, "-c", _JOB, case], env=environment))


class Guard:
    params = (
        [
            *("herb(200000)", "heavy(6000)", "traits(800, 500)", "genes(400, 200)", "cube(80)", "meadow(100, 50)"),
            *("tree(100000)", "hyper(100, 500, 20)", "stand(4000, 20)", "landscape(250)", "river(150)"),
        ],
    )
    param_names, timeout = ("case",), 900

    def track_most_used_over_limit(self, case):
        """Over limits below what the job takes when it is free to. The guard keeps its word if this is at most 1."""
        free = used(case)
        return max(used(case, share * free) / (share * free) for share in (0.5, 0.95))

    track_most_used_over_limit.unit = "limits"


def resident(point):
    model = measure.quietly(workloads.build, "landscape(40)")[0].with_solver("lu")
    measure.quietly(lambda: bd.longevity(model).mean)
    return psutil.Process().memory_info().rss


class Sweep:
    params, param_names, timeout = (["process", "dask"],), ("where",), 900

    def track_last_points_over_first(self, where):
        """The resident memory at the last 20 of 200 points, over that at points 20 to 40. Each makes a sparse LU."""
        sweep = (bd.example("right_whale"), resident, {"sigma4": np.linspace(0.6, 0.85, 200)})
        if where == "dask":
            import dask
            from distributed import Client

            # Dask's own profiler keeps samples of the stack, which would be counted as ours.
            options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
            with dask.config.set({"distributed.worker.profile.enabled": False}), Client(**options) as client:
                found = np.asarray(bd.sweep(*sweep, client=client))
        else:
            found = np.asarray(bd.sweep(*sweep))
        return found[-20:].mean() / found[20:40].mean()

    track_last_points_over_first.unit = "times"


class Interrupt:
    params, param_names, timeout = (["landscape(600)", "herb(1000000)", "cube(100)"],), ("case",), 900

    def track_longest_wait(self, case):
        """From Ctrl-C to the end of the process, at several moments of the core job."""
        code = "from bigdemog.bench import measure, workloads as w\n"
        code += f"while not print(flush=True): measure.quietly(w.core_job, {case!r})"
        waits = []
        for delay in (1, 2.5, 4, 6):
            with subprocess.Popen(
                [sys.executable, "-c", "import signal; signal.signal(2, signal.default_int_handler)\n" + code],
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            ) as process:
                process.stdout.readline()
                time.sleep(delay)
                process.send_signal(signal.SIGINT)
                waits.append(measure.seconds(process.wait)[0])
        return max(waits)

    track_longest_wait.unit = "seconds"
