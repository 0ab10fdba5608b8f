import math
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bigdemog as bd
from benchmarks.oystercatcher import START, by_hand
from tests.simulation.test_against_exact_results import assert_mean
from tests.simulation.test_results import one_state


@pytest.mark.parametrize(
    ("driver", "law"),
    [
        (bd.Driver(2, 0.3), stats.norm(2, 0.3)),
        (bd.Driver(0.1, 0.4, link="log"), stats.lognorm(0.4, scale=math.exp(0.1))),
        (bd.Driver(2, 1, distribution="gamma"), stats.gamma(4, scale=0.5)),
        (bd.Driver(0.4, 0.2, distribution="beta"), stats.beta(2, 3)),
        (bd.Driver(2, 3**-0.5, distribution="uniform"), stats.uniform(1, 2)),
        (bd.Driver(3, 2, distribution="lognormal", bound=1), stats.lognorm(math.log(2) ** 0.5, 1, 2**0.5)),
        (bd.Driver(distribution=stats.weibull_min(2)), stats.weibull_min(2)),
        (bd.Driver(5, 3, distribution=stats.expon()), stats.expon(2, 3)),
    ],
)
def test_drivers_follow_their_laws(driver, law):
    drawn = bd.simulate(one_state("0", "d", drivers={"d": driver}), 1, 1, 4000, 0, demographic=False).totals[:, 1]
    assert stats.kstest(drawn, law.cdf).pvalue > 1e-3


def test_drivers_are_correlated_and_may_depend_on_each_other():
    drivers = {
        "a": bd.Driver(0, 0.2),
        "b": bd.Driver(0, 0.1),
        "c": bd.Driver("a + b", link="log"),
        "d": bd.Driver(distribution=[1, 1, 4]),
    }
    model = one_state("0", "c * d", drivers=drivers, correlations={("a", "b"): -0.5})
    logs = np.log(bd.simulate(model, 1, 1, 20_000, 0, demographic=False).totals.values[:, 1])
    assert_mean((logs - math.log(4) / 3) ** 2, 0.03 + math.log(4) ** 2 * 2 / 9)
    assert_allclose(bd.growth(model.frozen()).rate, 2)


@pytest.mark.parametrize(
    "survival",
    [
        lambda: bd.Kernel(
            "logistic(z + e)",
            z=bd.Normal("0.5 + 0.7 * z + 0.2 * e", "0.4 + 0.1 * e"),
            s=[["0.2 + 0.5 * e", 0], ["0.8 - 0.5 * e", 1]],
        ),
        lambda: bd.Kernel(
            lambda z, e: expit(np.cumsum(z, axis=0) / 10) * (0.9 if e else 0.5),
            s=lambda e: [[0.2 + 0.5 * e, 0], [0.5, 1]],
        ),
        lambda: bd.Kernel(lambda z, e: np.array([0.5, 0.9]) * expit(z * e), s=["0.3 + 0.4 * e", "0.7 - 0.4 * e"]),
    ],
)
def test_a_driver_anywhere_in_a_kernel_acts_as_the_same_environment_would(survival):
    axes, births = (
        {"z": bd.Mesh(0, 3, 8), "s": bd.Classes(2)},
        bd.Kernel("0.3 * z * s", z=bd.Normal(0.5, 0.4), s=[1, 0]),
    )
    driven = bd.Model(
        axes, survival=survival(), reproduction=births, drivers={"e": bd.Driver(0.3, distribution="bernoulli")}
    )
    matrices = [driven.frozen(e=each).A.toarray() for each in (0, 1)]
    n0 = np.arange(16).reshape(8, 2) % 3
    expected = (np.linalg.matrix_power(0.7 * matrices[0] + 0.3 * matrices[1], 3) @ n0.ravel()).sum()
    assert_mean(bd.simulate(driven, n0, 3, 600, 0).totals.values[:, -1], expected)
    after = bd.simulate(driven, n0, 1, 30, 0, demographic=False).totals[:, 1]
    assert_allclose(np.unique(np.round(after, 10)), sorted((each @ n0.ravel()).sum() for each in matrices))


@pytest.mark.parametrize("r", [0.5, 1.5, 2.3, 3.5])
def test_the_ricker_model(r):
    model = one_state("0", f"exp({r} * (1 - population / 80))")
    with nullcontext() if r < 2 else pytest.warns(bd.BigdemogWarning, match="unstable"):
        found = bd.equilibrium(model)
    assert_allclose([found.total, found.eigenvalue], [80, 1 - r], 1e-7)
    assert found.is_stable == (r < 2)
    assert_allclose(bd.project(model, 10, 1)[-1], 10 * math.exp(r * 7 / 8))


@pytest.mark.parametrize("cells", [30, 200])
def test_the_equilibrium_of_an_ipm(cells):
    model = bd.Model(
        {"z": bd.Mesh(0, 6, cells)},
        totals={"cover": "z^2"},
        survival=bd.Kernel("logistic(0.4 * z)", z=bd.Normal("0.8 + 0.8 * z - 0.0001 * population", 0.3)),
        reproduction=bd.Kernel("z / (1 + cover / 200)", z=bd.Normal(1, 0.3)),
    )
    found = bd.equilibrium(model)
    growth = bd.growth(found.model)
    assert_allclose(growth.rate, 1, 1e-9)
    assert_allclose(growth.stable * found.total, found.counts, atol=1e-7)
    gaps = np.abs(bd.project(model, 1.01 * found.counts, 30) - found.counts).sum("z")
    assert found.is_stable
    assert_allclose((gaps[30] / gaps[10]) ** (1 / 20), abs(found.eigenvalue), 0.08)


def test_models_without_an_equilibrium():
    with pytest.warns(bd.BigdemogWarning, match="dies out"):
        found = bd.equilibrium(one_state("0.2", "0.5 / (1 + population)"))
    assert_allclose([found.total, found.eigenvalue], [0, 0.7], 1e-6)
    with pytest.raises(bd.BigdemogError, match="without bound"):
        bd.equilibrium(one_state("0.5", "1 + 1 / (1 + population)"))
    with pytest.raises(bd.BigdemogError, match="Use growth"):
        bd.equilibrium(one_state())


def test_a_ceiling_removes_individuals_at_random():
    model = bd.Model(
        {"x": bd.Classes(3)},
        survival=bd.Kernel("ifelse(population > 20, 1, x == 0)"),
        regulation=bd.Ceiling(10, {"x": [0, 1]}),
    )
    totals = bd.simulate(model, [12, 18, 5], 2, 5000, 0).totals.values
    assert (totals[:, 1] == 15).all()
    assert_mean((totals[:, 2] - 4) ** 2, stats.hypergeom(30, 12, 10).var())
    assert_allclose(bd.project(model, [12, 18, 5], 1)[-1], [4, 6, 5])
    assert_allclose(bd.equilibrium(one_state("0.5", "1", regulation=bd.Ceiling(40))).total, 40)


def test_vacancies_are_filled_in_order_of_priority_and_a_users_rule_can_do_the_same():
    def by_function(survivors):
        counts = survivors.copy()
        for candidate in (1, 0):
            moving = np.minimum(counts[:, candidate], np.maximum(10 - counts[:, 2], 0))
            counts[:, candidate], counts[:, 2] = counts[:, candidate] - moving, counts[:, 2] + moving
        return counts

    for rule in (bd.Vacancies("x", "owner", 10, ["heir", "floater"]), by_function):
        axes = {"x": bd.Classes(["floater", "heir", "owner"]), "year": bd.Environment([0.5, 0.5])}
        model = bd.Model(
            axes,
            survival=bd.Kernel(0.5),
            reproduction=bd.Kernel("x == 2", x=[1, 0, 0]).after_survival(),
            regulation=rule,
            offspring="fixed",
        )
        assert_allclose(bd.project(model, [40, 6, 8], 1)[-1], [27, 0, 10])
        totals = bd.simulate(model, [400, 6, 8], 1, 2000, 0).totals.values
        assert_mean(totals[:, 1], 217)


@pytest.mark.parametrize(
    "analysis", [bd.growth, bd.longevity, bd.demographic_variance, bd.diffusion, bd.branching, lambda m: m.A]
)
def test_linear_analyses_refuse_and_say_why(analysis):
    with pytest.raises(bd.BigdemogError, match=r"depend on current numbers \(population\).*frozen"):
        analysis(one_state(fecundity="1 / population"))
    with pytest.raises(bd.BigdemogError, match="rules of regulation"):
        analysis(bd.example("oystercatcher"))


def test_the_oystercatcher():
    found = bd.simulate(bd.example("oystercatcher"), START, 500, 4000, 0, summary=True)
    assert 390 <= found.extinction_quantile().time <= 425
    assert_allclose(found.quantiles(0.5)["size"][0, [50, 100, 200]], [76, 51, 23], atol=3)
    assert abs(found.extinction_curve().probability[300] - np.mean(by_hand(4000, 300) <= 300)) < 0.045


def test_climate_slopes_against_a_random_walk():
    """ln N falls by 0.1 − 0.2 c a step through two rates, so T is about 20 / (0.1 − 0.2 E c), whatever the sd."""
    drivers = {
        "c": bd.Driver(0, 0.2),
        "f": bd.Driver("0.15 * c - 0.1", link="log"),
        "g": bd.Driver("0.05 * c", 0.02, link="log"),
    }
    found = bd.climate_sensitivity(
        one_state("0", "f * g", drivers=drivers), 5e8, 300, "c", replicates=1500, seed=0, threshold=1e3, change=0.1
    )
    time = math.log(5e5) / 0.1
    assert abs(found.median - time) < 1.5
    assert abs(found.to_mean - time * 2) < 4 * found.to_mean_error < 0.1 * time * 2
    assert abs(found.to_sd) < 5 + 4 * found.to_sd_error
    assert_allclose(found.by_rate.mean_response, [0.15, 0.05])
    assert_allclose(found.by_rate.mean_contribution, [1.5 * time, 0.5 * time], 0.15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: one_state(drivers={"a": bd.Driver("b", 1), "b": bd.Driver(0, 1)}), "driver a: unknown"),
        (lambda: one_state(drivers={"a": bd.Driver(0.5, 2, distribution="beta")}), "suit its distribution"),
        (lambda: one_state(drivers={"x": bd.Driver(0, 1)}), "used twice"),
        (
            lambda: one_state(
                drivers=dict.fromkeys("abc", bd.Driver(0, 1)), correlations={("a", "b"): 0.9, ("b", "c"): 0.9}
            ),
            "semi-definite",
        ),
        (lambda: bd.Driver(0, 1, link="probit"), "unknown link"),
        (lambda: one_state(regulation=bd.Vacancies("x", "only", 3, ["other"])), "unknown label 'other'"),
        (lambda: one_state(regulation=lambda n: n), "function of `survivors`"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises(bd.BigdemogError, match=message):
        build()
