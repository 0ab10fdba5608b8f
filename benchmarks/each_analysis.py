"""Time, memory and solver work for each kind of job, on a new model at every size of every workload."""

import itertools

import numpy as np

import bigdemog as bd
from bigdemog.bench import measure, workloads

from .core_job import work


def simulation(model, start):
    shape = [axis.size for axis in model.axes.values() if not isinstance(axis, bd.Environment)]
    counts = np.random.default_rng(0).multinomial(1000, np.full(np.prod(shape), 1 / np.prod(shape))).reshape(shape)
    return bd.simulate(model, counts, 20, replicates=20, seed=0)


JOBS = {
    "construction": lambda model, start: None,
    "growth": lambda model, start: bd.growth(model).rate,
    "renewal": lambda model, start: bd.renewal(model).to_dict(),
    "longevity": lambda model, start: bd.longevity(model, start).to_dict(),
    "lifetime_reproduction": lambda model, start: bd.lifetime_reproduction(model, start).to_dict(),
    "maturity": lambda model, start: bd.maturity(model, start).to_dict(),
    "demographic_variance": lambda model, start: bd.demographic_variance(model).total,
    "gradient": lambda model, start: bd.longevity(model, start).sensitivity("variance").mortality,
    "simulation": simulation,
}


class Job:
    params = (["tree(2000)", *itertools.chain(*workloads.LADDERS.values())], list(JOBS))
    param_names = ("case", "job")
    timeout, number, repeat, rounds = 900, 1, (1, 3, 10.0), 1

    def time_job(self, case, job):
        measure.quietly(lambda: JOBS[job](*workloads.build(case)))

    def peakmem_job(self, case, job):
        self.time_job(case, job)

    def track_products(self, case, job):
        return work(JOBS[job], case)["products"]

    def track_solves(self, case, job):
        return work(JOBS[job], case)["solves"]

    track_products.unit, track_solves.unit = "products", "solves"
