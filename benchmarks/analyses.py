"""What the analyses cost on a million states, beside the core job. Each starts from a fresh model."""

import bigdemog as bd

from . import measure, workloads


def life_course(case):
    """Three moments of both outcomes, and their variance components."""
    model, start = workloads.build(case)
    found = []
    for outcome in ("longevity", "lifetime_reproduction"):
        total, split = getattr(bd, outcome)(model, start), bd.variance_components(model, outcome, "e", start)
        found += [total.mean, total.variance, total.skewness, split.icc]
    return found


def variances(case):
    """The demographic and the environmental variance."""
    model = workloads.build(case)[0]
    return bd.demographic_variance(model).total, bd.environmental_variance(model).total


JOBS = {job.__name__: job for job in (life_course, variances)}


class Analyses:
    params = (["hyper(60, 100, 5)", "hyper(100, 500, 20)"], list(JOBS))
    param_names = ("case", "job")
    timeout = 900

    def track_time_over_core_job(self, case, job):
        return measure.best_seconds(JOBS[job], case) / measure.best_seconds(workloads.core_job, case)

    track_time_over_core_job.unit = "core jobs"

    def peakmem_job(self, case, job):
        JOBS[job](case)
