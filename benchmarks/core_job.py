"""The core job on each workload: time, memory, accuracy, and the speed-up over plain SciPy."""

import numpy as np

from . import measure, workloads


class CoreJob:
    params = ([case for case in workloads.ANSWERS if case != "hyper(100, 1000, 100)"],)
    param_names = ("case",)
    timeout, number, repeat, rounds = 900, 1, (1, 5, 10.0), 1

    def setup(self, case):
        # Imports and compiled loops are loaded before the clock starts.
        measure.quietly(workloads.core_job, "stand(1000, 10)")

    def time_core_job(self, case):
        measure.quietly(workloads.core_job, case)

    def peakmem_core_job(self, case):
        measure.quietly(workloads.core_job, case)

    def track_relative_error(self, case):
        return float(np.abs(np.divide(measure.quietly(workloads.core_job, case), workloads.ANSWERS[case]) - 1).max())

    track_relative_error.unit = "relative error"


class SpeedUp:
    params = (["tree(10000)", "hyper(100, 200, 5)", "stand(2000, 20)", "landscape(200)"],)
    param_names = ("case",)
    timeout = 900

    def track_speed_up(self, case):
        return measure.speed_up(case)

    track_speed_up.unit = "times plain SciPy"
