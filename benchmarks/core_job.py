"""The core job on each workload: time, memory, work, accuracy, and the speed-up over the baselines."""

import itertools
import subprocess
import sys
from unittest import mock

import numpy as np

import bigdemog as bd
from bigdemog.bench import baselines, measure, workloads
from bigdemog.bench.comparison import Referee, overall
from bigdemog.bench.generated import FIRST_UNSEEN
from bigdemog.model.model import core_of
from bigdemog.operators.operator import Operator

SIZES = list(dict.fromkeys([*workloads.ANSWERS, *itertools.chain(*workloads.LADDERS.values())]))


def work(job, case):
    """The products with whole operators, and the solves with σI − U, that a job makes on a new model."""
    model, start = measure.quietly(workloads.build, case)
    with mock.patch.object(Operator, "apply", autospec=True, side_effect=Operator.apply) as apply:
        measure.quietly(job, model, start)
    return {"products": apply.call_count, "solves": core_of(model).resolvent.solves}


class CoreJob:
    params, param_names = (SIZES,), ("case",)
    timeout, number, repeat, rounds = 900, 1, (1, 5, 10.0), 1

    def setup(self, case):
        # Imports and compiled loops are loaded before the clock starts.
        measure.quietly(workloads.core_job, "stand(1000, 10)")

    def time_core_job(self, case):
        measure.quietly(workloads.core_job, case)

    def peakmem_core_job(self, case):
        measure.quietly(workloads.core_job, case)

    def track_time_in_products(self, case):
        return measure.in_products(case, measure.best_seconds(workloads.core_job, case))

    track_time_in_products.unit = "products with A"


class Accuracy:
    params, param_names, timeout = (list(workloads.ANSWERS),), ("case",), 900

    def track_relative_error(self, case):
        return float(np.abs(np.divide(measure.quietly(workloads.core_job, case), workloads.ANSWERS[case]) - 1).max())

    track_relative_error.unit = "relative error"


class SpeedUp:
    params, param_names, timeout = (list(dict.fromkeys([*workloads.STANDARD, *workloads.SMALL])),), ("case",), 900

    def track_over_faster_baseline(self, case):
        with Referee() as referee:
            return referee.compared(case)["speed_up"]

    track_over_faster_baseline.unit = "times"

    def track_slowest_axis_order(self, case):
        def job(order):
            model, start = workloads.build(case)
            axes = {name: model.axes[name] for name in order}
            kernels = {"survival": model.survival, "reproduction": model.reproduction}
            return workloads.analysed(bd.Model(axes, **kernels, parameters=model.parameters), start)

        orders = itertools.permutations(measure.quietly(workloads.build, case)[0].axes)
        times = [measure.best_seconds(job, order, repeats=2) for order in orders]
        return max(times) / min(times)

    track_slowest_axis_order.unit = "times the fastest"


class Generated:
    """Sixty models that the engine was not tuned on."""

    timeout = 3600

    def setup_cache(self):
        with Referee() as referee:
            return overall([referee.compared(f"generated({FIRST_UNSEEN + each})", 10) for each in range(60)])

    def track_worst(self, found):
        return found["worst"]

    def track_geometric_mean(self, found):
        return found["geometric_mean"]

    track_worst.unit = track_geometric_mean.unit = "times"


class Dense:
    params, param_names, timeout = (workloads.SMALL,), ("case",), 900

    def track_over_dense_numpy(self, case):
        return np.divide(*measure.against(baselines.dense_numpy, case))

    track_over_dense_numpy.unit = "times"


class Undeclared:
    """A workload given only as assembled U and F. Both sides' times include the assembly."""

    params, param_names, timeout = (["hyper(20, 50, 2)", "hyper(100, 200, 5)"],), ("case",), 900

    def track_over_plain_scipy(self, case):
        def job(case):
            U, F, start = baselines.assembled(case)
            return workloads.analysed(bd.Model.from_matrices(U, F), start)

        return np.divide(*measure.against(baselines.plain_scipy, case, job))

    track_over_plain_scipy.unit = "times"


class Small:
    def setup(self):
        self.U = np.diag(np.full(8, 0.5)) + np.diag(np.full(7, 0.3), -1)
        self.F = np.outer(np.eye(8)[0], np.arange(8.0))

    def time_eight_stages(self):
        workloads.analysed(bd.Model.from_matrices(self.U, self.F), None)

    def time_help(self):
        subprocess.run([sys.executable, "-m", "bigdemog", "--help"], check=True, capture_output=True)
