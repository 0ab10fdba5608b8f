"""Drivers as an environment, and the exact derivatives of the simulated growth rate."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bigdemog as bd
from bigdemog.trajectories import runs
from tests.derivatives.models import difference, outcomes, value_of
from tests.random_models import stochastic

pytestmark = pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")


def within_three(found, error, expected, its_error):
    assert abs(found - expected) < 3 * np.hypot(error, its_error)


def test_carlina_in_twenty_years():
    """Ellner, Childs & Rees 2016, chapter 7; the values are from long runs of a plain NumPy loop."""
    model = bd.example("carlina")
    assert_allclose(bd.growth(model).rate, 1.2106269, 1e-7)
    found = bd.stochastic_growth(model).simulated()
    within_three(found.log_rate, found.standard_error, -0.04533, 0.00007)
    elasticity = found.elasticity("rate")
    for part, kernel, value, error in [
        ("overall", "U", 0.59067, 0.00025),
        ("overall", "F", 0.40933, 0.00025),
        ("means", "A", 1.6915, 0.0009),
        ("sds", "A", -0.6915, 0.0009),
    ]:
        row = elasticity.totals.sel(kernel=kernel)
        within_three(row[part], row[f"{part}_error"], value, error)
    assert_allclose([elasticity.U.sum() + elasticity.F.sum(), elasticity.by_entry().overall.sum()], 1, 1e-9)
    flowering = found.sensitivity("log_rate")
    error = np.linalg.norm(flowering.errors.parameters["flowering_intercept"])
    within_three(flowering.parameters["flowering_intercept"].sum(), error, 0.08308, 0.00007)


def test_carlina_with_normal_year_effects():
    found = bd.stochastic_growth(bd.example("carlina_mixed")).simulated(500, replicates=30)
    within_three(found.log_rate, found.standard_error, 0.1081, 0.0019)
    assert_allclose(found.elasticity("rate").A.sum(), 1, 1e-9)


SHAPES = [("stage",), ("size",), ("age", "size"), ("stage", "year"), ("size", "year", "stage")]


def driven(seed, fine=False, **changes):
    """With `fine`, the driver `rain` is written as an environment, on Gauss–Hermite nodes."""
    rng, names = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    every = {
        "stage": bd.Classes(3),
        "size": bd.Mesh(0, 3, 8 if seed < 5 else 60, eviction=["rescale", "none", "clamp"][seed % 3]),
        "age": bd.Ages(3, open_ended=True),
        "year": bd.Environment(stochastic(rng, 2, 2)),
    }
    axes, state = {name: every[name] for name in names}, " + ".join(f"{rng.uniform(-0.2, 0.2)} * {x}" for x in names)
    parameters = {"s0": 0.4, "f0": -0.9, "g": 0.5, "sd": 0.6, "wet": 0.1, "varies": 0.5, "share": 0.45, "theta": 1.4}
    rain, moves, births = "(wet + varies * score)" if fine else "rain", {}, {}
    if "size" in names:
        moves["size"] = bd.Normal(f"0.7 + g * size + 0.3 * {rain}", "sd")
        births["size"] = bd.Normal(f"g - 0.2 * {rain}", 0.5)
    if "stage" in names:
        up = f"logistic(g + {rain})"
        moves["stage"], births["stage"] = [[f"1 - {up}", 0, 0.1], [up, "1 - g", 0], [0, "g", 0.9]], [1, 0, 0]
    if fine:
        nodes, weights = np.polynomial.hermite_e.hermegauss(16)
        axes["score"] = bd.Environment(weights / weights.sum(), nodes)
    options = {"parameters": parameters, "drivers": None if fine else {"rain": bd.Driver("wet", "varies")}}
    return bd.Model(
        axes,
        survival=bd.Kernel(f"logistic(s0 + {state} + 0.6 * {rain})", **moves),
        reproduction=bd.Kernel(f"exp(f0 + {state} - 0.3 * {rain})", **births),
        offspring=bd.Offspring(dispersion="theta", breeding="survivors") if seed % 2 else "poisson",
        **options | changes,
    )


def compared(model):
    listed = [
        each for each in outcomes(model) if each[0] is not bd.branching and each[1] not in ("within", "between", "icc")
    ]
    counts = listed[-1][2][0]
    return [*listed, (bd.diffusion, "extinction_probability", (counts * 3, 20))]


@pytest.mark.parametrize("seed", [0, 2, 3, 6])
def test_drivers_are_a_fine_environment(seed):
    model, fine = driven(seed), driven(seed, fine=True)
    for outcome in compared(model):
        assert_allclose(value_of(model, *outcome), value_of(fine, *outcome), 2e-6, 1e-9, err_msg=str(outcome))
        ours, theirs = (outcome[0](each).sensitivity(outcome[1], *outcome[2]).parameters for each in (model, fine))
        assert_allclose(list(ours.values()), list(theirs.values()), 2e-5, 1e-6, err_msg=str(outcome))


def test_luck_due_to_drivers_is_that_of_the_environment():
    ours, theirs = (
        bd.variance_components(driven(0, fine), "lifetime_reproduction", "stage", {"stage": 0}).luck
        for fine in (False, True)
    )
    assert ours.sel(kind="environment") > 0.001
    assert_allclose(ours.sum(), theirs.sum(), 1e-6)
    for kind in ("survival", "growth", "fecundity"):
        assert_allclose(ours.sel(kind=kind), theirs.sel(kind=kind), 1e-6)


def test_many_drivers_state_their_error():
    drivers = {f"d{i}": bd.Driver(0, 0.2) for i in range(6)}
    births = bd.Kernel(f"exp({' + '.join(drivers)})")
    found = bd.growth(bd.Model({"stage": bd.Classes(1)}, survival=bd.Kernel(0.5), reproduction=births, drivers=drivers))
    assert 0 < found.integration_error("rate") < 1e-3
    assert abs(found.rate - 0.5 - np.exp(0.12)) < 3 * found.integration_error("rate")


def test_a_mean_that_is_hard_to_find_is_told():
    births = bd.Kernel("exp(a + b + c + d + e)")
    model = bd.Model(
        {"stage": bd.Classes(1)},
        survival=bd.Kernel(0.5),
        reproduction=births,
        drivers=dict.fromkeys("abcde", bd.Driver(0, 1.5)),
    )
    with pytest.warns(bd.BigdemogWarning, match="means over the drivers may be off"):
        bd.growth(model)


def simulated(model, **options):
    return bd.stochastic_growth(model).simulated(40, replicates=4, seed=3, **options)


@pytest.mark.parametrize(("seed", "fine"), [*((seed, False) for seed in range(7)), (2, True), (4, True)])
def test_sensitivities_equal_differences_under_common_random_numbers(seed, fine):
    model = driven(seed, fine)
    found = simulated(model).sensitivity("log_rate")
    for name in ("s0", "f0", "g", "sd", "wet", "varies"):
        ahead, behind = (simulated(model.with_parameters(**{name: model.parameters[name] + h})) for h in (1e-5, -1e-5))
        assert_allclose(found.parameters[name], (ahead.log_rate - behind.log_rate) / 2e-5, 1e-6, 1e-8, err_msg=name)
    if not fine:
        assert_allclose(
            [found.driver_means["rain"], found.driver_sds["rain"]], [found.parameters[x] for x in ("wet", "varies")]
        )
    assert_allclose(simulated(model).elasticity("rate").fecundity.sum(), found.parameters["f0"], 1e-8)


def yearly(seed=0):
    rng = np.random.default_rng(seed)
    return (
        0.8 * stochastic(rng, 3, 4, 4) * rng.uniform(0.5, 1, (3, 1, 4)),
        rng.uniform(0, 0.3, (3, 4, 4)),
        stochastic(rng, 3, 3),
    )


def test_entries_their_means_and_sds_mortality_and_single_years():
    U, F, chain = yearly()
    model = bd.Model.from_years(U, F, chain=chain)
    found, elasticity = simulated(model).sensitivity("log_rate"), simulated(model).elasticity("rate")
    change, mean = np.random.default_rng(1).normal(0, 0.02, (4, 4)), np.tensordot(model.axes["year"].stationary, U, 1)

    def along(dU):
        return difference(lambda h: simulated(bd.Model.from_years(U + h * dU, F, chain=chain)).log_rate)

    table, shares = found.by_entry("U"), elasticity.by_entry("U")
    assert_allclose((table.overall * change).sum(), along(change), 1e-7)
    assert_allclose((shares.means * change).sum(), along(change * mean), 1e-7)
    assert_allclose((shares.sds * change).sum(), along(change * (U - mean)), 1e-7)
    assert_allclose((found.mortality * change[:3]).sum(), along(-U * change[:3, None]), 1e-7)
    in_one = change * np.eye(3)[1, :, None, None]
    assert_allclose((found.in_environment(year=1).by_entry("U").overall * change).sum(), along(in_one), 1e-7)
    assert_allclose((found.matrices("survival", "stage", "year") * in_one).sum(), along(in_one), 1e-7)


def test_stated_errors_are_the_spread_over_seeds():
    result = bd.stochastic_growth(driven(3))
    found = [result.simulated(100, replicates=10, seed=seed) for seed in range(25)]
    pairs = [(x.log_rate, x.standard_error) for x in found]
    more = [(y.parameters["s0"], y.errors.parameters["s0"]) for y in (x.sensitivity("log_rate") for x in found)]
    for values, errors in (np.transpose(pairs), np.transpose(more)):
        assert 0.5 < np.mean(errors) / np.std(values, ddof=1) < 2


def test_checkpoints_and_workers_change_nothing(monkeypatch):
    model = driven(4)

    @cache
    def gradient(**options):
        found = simulated(model, **options)
        return [found.log_rate, *found.sensitivity("log_rate").parameters.values()]

    assert gradient(workers=2) == gradient()
    monkeypatch.setattr("bigdemog.trajectories.flow.BATCH_ENTRIES", 1)
    monkeypatch.setattr(runs, "_CHECKPOINT_BYTES", 1)
    monkeypatch.setattr(runs, "_PASS_BYTES", 1)
    assert_allclose(gradient(workers=1), gradient(), 1e-9, 1e-13)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_runs_neither_overflow_nor_underflow(scale):
    A = sum(yearly()[:2])
    assert_allclose(*(simulated(bd.Model.from_projection(x * A)).log_rate - np.log(x) for x in (scale, 1)), atol=1e-10)


def test_a_stochastic_ltre_explains_a_small_difference():
    U, F, _ = yearly()
    mean = (A := U + F).mean(axis=0)
    found = bd.stochastic_ltre(*map(bd.Model.from_projection, (1.005 * mean + 1.03 * (A - mean), A)), 200)
    assert_allclose(found.explained, found.observed, 1e-3)
    assert found.means.sum() > 0 > found.sds.sum()
    by_parameter = bd.stochastic_ltre(driven(0).with_parameters(varies=0.55), driven(0), 100)
    assert_allclose(by_parameter.parameters["varies"], by_parameter.observed, 1e-2)


def test_yearly_matrices_in_every_form():
    U, F, chain = yearly()
    expected = np.block([[chain[i, j] * (U + F)[j] for j in range(3)] for i in range(3)])
    labels = [2001, 2002, 2003]
    for model in (
        bd.Model.from_years(U, F, chain=chain),
        bd.Model.from_years(list(U), list(F / 2), F / 2, chain=chain),
        bd.Model.from_years(
            dict(zip(labels, U, strict=True)), dict(zip(labels[::-1], F[::-1], strict=True)), chain=chain
        ),
        bd.Model.from_projection(list(U + F), chain=chain),
    ):
        assert list(model.axes) == ["year", "stage"]
        assert_allclose(model.A.toarray(), expected)
    assert_allclose(bd.Model.from_years(U, F[0], weights=[1, 1, 2]).axes["year"].stationary, [0.25, 0.25, 0.5])


def single(survival, births, correlations=None, parameters=None, **drivers):
    kernels = {"survival": bd.Kernel(survival), "reproduction": bd.Kernel(births)}
    return bd.Model({"x": bd.Classes(1)}, **kernels, drivers=drivers, parameters=parameters, correlations=correlations)


def told(pattern):
    return pytest.warns(bd.BigdemogWarning, match=pattern)


def test_second_derivatives_with_drivers():
    for model in (
        single(0.5, "exp(z + m)", None, {"m": 0}, z=bd.Driver(0, 0.5)),
        single(0.5, "exp(z)", None, {"m": 0}, z=bd.Driver("m", 0.5)),
    ):
        assert_allclose(bd.growth(model).hessian_product(parameters={"m": 1}).parameters["m"], np.exp(0.125), 1e-6)


def test_corners_and_steps_in_a_driver():
    found = bd.growth(single(0.5, "max(0, z)", z=bd.Driver(0, 1))).sensitivity("rate")
    assert_allclose([found.driver_means["z"], found.driver_sds["z"]], [0.5, stats.norm.pdf(0)], 1e-5)
    window = bd.growth(single(0.5, "0.1 + 2 * (z > 0.1) * (z < 0.6)", z=bd.Driver(0, 1)))
    assert_allclose(window.rate, 0.6 + 2 * (stats.norm.cdf(0.6) - stats.norm.cdf(0.1)), 1e-3)
    with told("no derivative with respect to the mean of z"):
        assert np.isnan(window.sensitivity("rate").driver_means["z"])


def test_drivers_with_few_values():
    law = stats.rv_discrete(values=([0.8, 1, 1.3], [0.3, 0.4, 0.3]))
    assert_allclose(bd.growth(single(0.5, "y", y=bd.Driver(distribution=law))).rate, 1.53)
    indexed = single("s[y]", 0.2, None, {"s": [0.9, 0.1, 0.5, 0.5]}, y=bd.Driver(distribution=[0, 1, 2, 3]))
    assert_allclose(bd.growth(indexed).rate, 0.7)
    for model in (indexed, single("ifelse(y, 0.1, 0.9)", 0.2, y=bd.Driver(0.05, distribution="bernoulli"))):
        with told("y is held at"):
            bd.project(model, 1, 2)


def test_faults_of_unusual_years_are_told():
    def moving(mean, sd=0.4, **options):
        axes = {"z": bd.Mesh(0, 10, 60, eviction="none")}
        return bd.Model(axes, survival=bd.Kernel(0.8, z=bd.Normal(f"2.5 + 0.5 * z + {mean}", sd)), **options)

    with told("with time = 29: .* outside the mesh"):
        bd.project(moving("0.2 * time"), {"z": 5}, 30)
    with told("with a = .* outside the mesh"):
        bd.simulate(moving("a", drivers={"a": bd.Driver(0, 2)}), {"z": {5: 100}}, 30, 2)
    with told("with time = 29: .* too wide"):
        bd.project(moving(0, "0.4 * exp(-time) + 0.02"), {"z": 5}, 30)
    with told("with a = 1.3: survival exceeds 1"):
        bd.longevity(single("a", 0.1, a=bd.Driver(distribution=[0.5, 1.3])))


def test_correlations_from_a_table_and_in_a_replay():
    table = pd.DataFrame([[1, 0.9], [0.9, 1]], ["b", "a"], ["b", "a"])
    model = single(0.5, "exp(0.1 * (a + b))", table, a=bd.Driver(0, 1), b=bd.Driver(0, 1))
    assert_allclose(bd.growth(model).rate, 0.5 + np.exp(0.019))
    with told("b does not follow the replay of a"):
        bd.simulate(model, 1, 1, replay={"a": [2]})
