"""What the analyses cost on a million states, beside the core job. Each starts from a fresh model."""

import numpy as np

import bigdemog as bd
from bigdemog.bench import measure, workloads
from bigdemog.model.model import core_of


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


class TwoMeshes:
    """The core job on size × quality. Assembled on 400 × 250 cells, its kernel would take about 120 GB."""

    params, param_names, timeout = (["80 50", "400 250"],), ("cells",), 900

    def peakmem_core_job(self, cells):
        model = bd.example("size_quality").with_cells(
            **dict(zip(("size", "quality"), map(int, cells.split()), strict=True))
        )
        assert abs(bd.growth(model).rate - 1.215207) < 2e-6
        measure.quietly(lambda: (bd.renewal(model), bd.longevity(model)))


class Analyses:
    params = (["hyper(60, 100, 5)", "hyper(100, 500, 20)"], list(JOBS))
    param_names = ("case", "job")
    timeout = 900

    def track_time_over_core_job(self, case, job):
        return measure.best_seconds(JOBS[job], case) / measure.best_seconds(workloads.core_job, case)

    track_time_over_core_job.unit = "core jobs"

    def peakmem_job(self, case, job):
        JOBS[job](case)


def _group(model):
    """The environment, or else the first axis."""
    return "e" if "e" in model.axes else next(iter(model.axes))


OUTCOMES = {
    "growth": (lambda model, start: bd.growth(model), "rate"),
    "reproduction": (bd.lifetime_reproduction, "variance"),
    "icc": (lambda model, start: bd.variance_components(model, "lifetime_reproduction", _group(model), start), "icc"),
    "demographic": (lambda model, start: bd.demographic_variance(model), "total"),
}


def whole_gradient(result, field):
    found = result.sensitivity(field)
    return dict(found.parameters), found.mortality, found.fecundity, found.U.sum(), found.F.sum()


class Gradients:
    """The gradient for every parameter, mortality, fecundity, U and F, beside the value on a model already built."""

    params = (["herb(4000)", "traits(300, 200)", "hyper(60, 100, 5)", "hyper(100, 500, 20)"], list(OUTCOMES))
    param_names = ("case", "outcome")
    timeout = 900

    def _times(self, case, outcome):
        analysis, field = OUTCOMES[outcome]
        value, result = measure.seconds(analysis, *workloads.build(case))
        return value, measure.seconds(whole_gradient, result, field)[0]

    def track_gradient_over_value(self, case, outcome):
        value, gradient = np.min([self._times(case, outcome) for _ in range(3)], axis=0)
        return gradient / value

    track_gradient_over_value.unit = "values"

    def peakmem_gradient(self, case, outcome):
        self._times(case, outcome)


class GradientSolves:
    """The solves in one gradient, when survival has one coefficient for all ages or one for each."""

    params = ([1, 100], list(OUTCOMES))
    param_names = ("parameters", "outcome")

    def track_solves(self, parameters, outcome):
        plain, start = workloads.build("hyper(100, 100, 3)")
        coefficients = np.ones(parameters)
        survival = bd.Kernel(
            lambda a, e, z, s: s[a % parameters] / (1 + np.exp(-1 - 0.4 * z - 0.5 * e)),
            z=bd.Normal("0.6 + 0.92 * z + 0.1 * e", 0.1),
        )
        births = bd.Kernel("0.25 * exp(-3 + 0.4 * z + 0.3 * e) * (a >= 15)", z=bd.Normal(1, 0.3))
        model = bd.Model(plain.axes, survival=survival, reproduction=births, parameters={"s": coefficients})
        analysis, field = OUTCOMES[outcome]
        result, resolvent = analysis(model, start), core_of(model).resolvent
        before = resolvent.solves
        whole_gradient(result, field)
        return resolvent.solves - before

    track_solves.unit = "solves"
