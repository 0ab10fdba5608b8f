"""Random years and feedback: steps beside NumPy loops, and sensitivities beside their values."""

import numpy as np
from scipy.special import expit

import bigdemog as bd
from bigdemog.bench import measure, workloads
from bigdemog.model.model import core_of


def driven(cells, patches=1, sd=0.4):
    """An IPM whose survival, growth and seed crop all change with the year."""
    axes = {"z": bd.Mesh(0, 10, cells)} | ({"patch": bd.Classes(patches)} if patches > 1 else {})
    quality, seeds = (f"+ patch / {patches}", {"patch": np.full(patches, 1 / patches)}) if patches > 1 else ("", {})
    return bd.Model(
        axes,
        parameters={"s0": -1.0, "s1": 0.5, "g0": 0.8, "g1": 0.85, "f0": -1.6},
        drivers={"rain": bd.Driver(0, 1), "heat": bd.Driver(0, 1)},
        survival=bd.Kernel(
            f"logistic(s0 + s1 * z + 0.3 * rain {quality})", z=bd.Normal("g0 + g1 * z + 0.1 * rain", sd)
        ),
        reproduction=bd.Kernel("exp(f0 + 0.2 * z + 0.3 * heat)", z=bd.Normal(1, 0.4), **seeds),
    )


def numpy_loop(cells, sd, steps):
    """It builds only what the year changes, and never adds the kernels up."""
    z, rng, n = (np.arange(cells) + 0.5) * 10 / cells, np.random.default_rng(0), np.ones(cells)
    recruits, gaps = np.exp(-0.5 * ((z - 1) / 0.4) ** 2), (z[:, None] - 0.8 - 0.85 * z) / sd
    recruits /= recruits.sum()
    for rain, heat in rng.standard_normal((steps, 2)):
        growth = np.exp(-0.5 * (gaps - 0.1 * rain / sd) ** 2)
        n = growth @ (expit(-1 + 0.5 * z + 0.3 * rain) * n / growth.sum(axis=0)) + recruits * (
            np.exp(-1.6 + 0.2 * z + 0.3 * heat) @ n
        )
    return n.sum()


class Stepping:
    params, param_names, timeout = ([120, 500], [0.15, 0.4], [1, 20]), ("cells", "sd", "replicates"), 600

    def track_over_numpy_loop(self, cells, sd, replicates):
        steps, model = 1000 if replicates == 1 else 100, driven(cells, sd=sd)
        ours = measure.best_seconds(lambda: bd.simulate(model, np.ones(cells), steps, replicates, 0, demographic=False))
        return replicates * measure.best_seconds(numpy_loop, cells, sd, steps) / ours

    track_over_numpy_loop.unit = "times"


class Projecting:
    params, param_names = (["herb(4000)", "traits(300, 200)", "hyper(100, 200, 5)", "landscape(200)"],), ("case",)

    def track_products_a_step(self, case):
        model = measure.quietly(workloads.build, case)[0]
        A, n0 = core_of(model).A, np.ones([x.size for x in model.axes.values() if not isinstance(x, bd.Environment)])

        def products():
            x = np.ones(A.size)
            for _ in range(100):
                x = A.apply(x)

        return measure.best_seconds(bd.project, model, n0, 100) / measure.best_seconds(products)

    track_products_a_step.unit = "products with A"


def _yearly(stages):
    rng = np.random.default_rng(0)
    return bd.Model.from_years(
        rng.uniform(0, 1 / stages, (10, stages, stages)), rng.uniform(0, 1 / stages, (10, stages, stages))
    )


RANDOM_YEARS = {
    "ten matrices": (lambda: _yearly(8), 2000, 50),
    "carlina": (lambda: bd.example("carlina"), 1000, 50),
    "carlina_mixed": (lambda: bd.example("carlina_mixed"), 500, 20),
    "100,000 states": (lambda: driven(500, 200), 300, 4),
}


def all_sensitivities(result):
    found = result.elasticity("rate")
    return found.parameters, found.driver_sds, found.mortality, found.fecundity, found.errors.parameters, found.totals


class StochasticSensitivities:
    params, param_names, timeout = (list(RANDOM_YEARS),), ("case",), 900

    def _times(self, case):
        build, steps, replicates = RANDOM_YEARS[case]
        result = measure.quietly(lambda: bd.stochastic_growth(build()))
        measure.quietly(lambda: all_sensitivities(result.simulated(5, replicates=2)))
        value, found = measure.seconds(lambda: result.simulated(steps, replicates=replicates))
        return value, measure.seconds(all_sensitivities, found)[0]

    def track_with_sensitivities_over_value(self, case):
        value, more = self._times(case)
        return 1 + more / value

    track_with_sensitivities_over_value.unit = "values"

    def peakmem_with_sensitivities(self, case):
        self._times(case)


def patches(ages, cells, count):
    """Age × size × patches, crowded within patches."""
    seeds = 0.9 * np.eye(count) + 0.05 * (np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0))
    return bd.Model(
        {"age": bd.Ages(ages), "z": bd.Mesh(0, 10, cells), "patch": bd.Classes(count, np.cos(np.arange(count) ** 2))},
        parameters={"s0": 0.0, "s1": 0.4, "c": 2e-4, "g0": 0.6, "g1": 0.9, "f0": -1.5, "k": 500.0},
        totals={"cover": bd.Total("z", by="patch")},
        survival=bd.Kernel(
            "logistic(s0 + s1 * z + 0.3 * patch - 0.02 * age - c * cover)", z=bd.Normal("g0 + g1 * z", 0.25)
        ),
        reproduction=bd.Kernel("exp(f0 + 0.4 * z) * (age >= 3) / (1 + cover / k)", z=bd.Normal(1, 0.3), patch=seeds),
    )


class Equilibria:
    """Beside the core job of the linear model, which has the totals held at their equilibrium."""

    params, param_names, timeout = (["10 30 10", "50 200 100"],), ("ages, cells and patches",), 900

    def _times(self, case):
        sizes = [*map(int, case.split())]
        bd.equilibrium(patches(10, 30, 2)).sensitivity("total").mortality.sum()
        value, steady = measure.seconds(lambda: bd.equilibrium(patches(*sizes)))

        def gradient():
            found = steady.sensitivity("total")
            return found.parameters, found.mortality, found.fecundity, found.U.sum(), found.F.sum()

        def core_job():
            return workloads.analysed(patches(*sizes).frozen(cover=steady.totals["cover"]), None)

        return value, measure.seconds(gradient)[0], measure.best_seconds(core_job, repeats=1)

    def track_over_core_job(self, case):
        value, _, linear = self._times(case)
        return value / linear

    def track_gradient_over_equilibrium(self, case):
        value, gradient, _ = self._times(case)
        return gradient / value

    track_over_core_job.unit, track_gradient_over_equilibrium.unit = "core jobs", "equilibria"

    def peakmem_with_gradient(self, case):
        self._times(case)
