import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, simpson

import bigdemog as bd
from bigdemog.analyses.finite_populations.hitting_times import Passage
from tests import reference
from tests.analyses.test_variances import engen


def three(r, demographic=0.0, environmental=0.0):
    return bd.diffusion(log_growth=r, demographic_on_log_scale=demographic, environmental_on_log_scale=environmental)


def test_ultimate_extinction_and_its_limits():
    found = [
        three(0.02, *variances).extinction_probability(20)
        for variances in ((0.5, 0.01), (0.5, 1e-12), (0.5, 0), (0, 0.01))
    ]
    assert_allclose(found, [0.3867376093, 0.218711887, 0.218711887, 0.000125], 1e-8)
    assert three(0.004, 0.5, 0.01).extinction_probability(20) == three(0, 0.5).extinction_probability(1e6) == 1
    assert three(0.02, 0.5).extinction_probability(5, threshold=5) == 1
    assert_allclose(three(0.02, 0.5, 0.01).critical_size, 0.5 / 0.03)


@pytest.mark.parametrize("threshold", [0, 1, 7])
def test_any_threshold_against_the_scale_function(threshold):
    def beyond(size):
        return quad(lambda n: (0.5 + 0.01 * n) ** -4, size, np.inf)[0]

    assert_allclose(
        three(0.02, 0.5, 0.01).extinction_probability(20, threshold=threshold), beyond(20) / beyond(threshold)
    )


def test_extinction_by_a_time_is_stable_through_zero_growth():
    found = [three(r, 0.5).extinction_probability(10, 40, threshold=0) for r in (-0.02, 0.02, 0, 1e-14)]
    assert_allclose(found, [0.5206001612, 0.2339207312, math.exp(-1), math.exp(-1)], 1e-9)


@pytest.mark.parametrize("name", ["fig4a", "fig4b", "fig4c"])
def test_engen_figure_4_approximate_and_exact(name):
    given, expected = reference.case(f"engen_{name}")
    found = bd.diffusion(engen(given))
    assert_allclose(found.extinction_probability(100, given["t"], threshold=0), expected["cdf_eq15"], 1e-7)
    assert_allclose(found.extinction_probability(100, threshold=0), expected["ultimate"], 1e-8)
    exact = bd.branching(engen(given)).extinction_probability(given["n0_for_exact"], given["t"])
    assert_allclose(exact, expected["cdf_exact_branching"], 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_the_numerical_solution_meets_each_closed_form_in_its_limit(seed):
    rng = np.random.default_rng(seed)
    r, demographic, environmental = rng.uniform(-0.06, 0.03), rng.uniform(0.1, 2), rng.uniform(0.001, 0.05)
    n0, t = 10 ** rng.uniform(0.7, 4), np.array([0.5, 20, 100, 400, 3000])
    for density in (False, True):
        feller = Passage(r, demographic, 0, n0, 0)
        assert_allclose(
            Passage(r, demographic, 1e-13, n0, 0).numerical(t, density), feller.by_time(t, density), atol=1e-6
        )
        wald = Passage(r, 0, environmental, n0, 2)
        assert_allclose(
            Passage(r, 1e-11, environmental, n0, 2).numerical(t, density), wald.by_time(t, density), atol=1e-6
        )
    both = three(abs(r) + environmental, demographic, environmental)
    assert_allclose(
        Passage(both.log_growth, demographic, environmental, 8, 1).numerical(np.array([3e4]), False),
        both.extinction_probability(8),
        atol=1e-6,
    )


def test_both_variances_against_simulated_paths():
    rng, n, step = np.random.default_rng(0), np.full(20_000, 12.0), 0.02
    variance = lambda n: 0.5 * n + 0.03 * n * n  # noqa: E731
    alive = np.ones(len(n))
    for _ in range(round(20 / step)):
        after = np.maximum(n - 0.01 * n * step + np.sqrt(variance(n) * step) * rng.normal(size=len(n)), 3)
        # A path may cross the threshold and come back within one step.
        alive *= -np.expm1(-2 * (n - 3) * (after - 3) / (variance(n) * step))
        n = after
    assert abs(three(-0.01, 0.5, 0.03).extinction_probability(12, 20, threshold=3) - (1 - alive.mean())) < 0.012


@pytest.mark.parametrize("variances", [(0.5, 0.01), (0, 0.01), (0.5, 0)])
def test_density_and_quantiles_agree_with_the_probability(variances):
    found, t = three(-0.02, *variances), np.linspace(0, 120, 61)
    assert_allclose(simpson(found.extinction_density(50, t), x=t), found.extinction_probability(50, 120), 1e-4)
    assert_allclose(found.extinction_probability(50, found.extinction_quantile(50, [0.05, 0.5])), [0.05, 0.5], 1e-5)


def test_no_noise_and_no_extinction():
    assert_allclose(three(-0.1).extinction_quantile(100), math.log(100) / 0.1)
    assert list(three(-0.1).extinction_probability(100, [0, 46, 47, np.inf])) == [0, 0, 1, 1]
    assert three(0.1).extinction_probability(100) == three(-0.1, 0, 0.01).extinction_probability(9, threshold=0) == 0
    assert three(0.05, 0.5).extinction_quantile(100) == math.inf


def test_counts_are_weighted_by_reproductive_value():
    found = bd.diffusion(bd.example("engen_four_ages"))
    n0 = dict.fromkeys(range(4), 50)
    assert_allclose(found.extinction_probability([50] * 4, 60), found.extinction_probability(232.6192506, 60))
    poor, good = (found.extinction_probability(n0, 60, environment=year) for year in ("poor", "good"))
    assert good < found.extinction_probability(n0, 60) < poor


def test_a_model_divides_its_variance_by_lambda_squared():
    model = bd.Model.from_matrices(
        [[0.1, 0, 0], [0.5, 0.4, 0.05], [0, 0.4, 0.8]], np.outer([1, 0, 0], [0, 0.2, 0.6]), offspring="bernoulli"
    )
    assert_allclose(bd.diffusion(model).extinction_probability(5), 0.1460, atol=5e-5)
    assert_allclose(three(math.log(1.060495868), 0.2746441648).extinction_probability(5), 0.1807003956, 1e-7)


def test_large_fluctuations_warn():
    with pytest.warns(bd.BigdemogWarning, match="small changes"):
        three(0, 0.1, 0.5)
    with pytest.warns(bd.BigdemogWarning, match="small beside the demographic variance"):
        bd.diffusion(bd.example("calathea")).extinction_probability(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: three(0, -1), "at least 0"),
        (lambda: bd.diffusion(), "one or the other"),
        (lambda: three(0, 1).extinction_probability([1, 2]), "no states"),
        (lambda: three(0, 1).extinction_probability(10, -1), "t is -1"),
        (lambda: three(0, 1).extinction_probability(-1), "n0 is -1"),
        (lambda: three(0, 1).extinction_quantile(10, 1), "between 0 and 1"),
        (lambda: bd.diffusion(bd.example("engen_four_ages")).extinction_probability(np.ones((4, 2))), r"n0.*\(4,\)"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(bd.BigdemogError, match=message):
        call()


def test_the_risk_is_averaged_over_the_phases_of_a_cycle():
    model = bd.Model(
        {"e": bd.Environment.periodic(2), "age": bd.Ages(2)},
        survival=bd.Kernel("0.5 * (e == 0)"),
        reproduction=bd.Kernel("2.4 * age * (e == 1)"),
    )
    assert_allclose([each(model).extinction_probability([200, 0]) for each in (bd.diffusion, bd.branching)], 0.5, 1e-6)


@pytest.mark.parametrize(
    ("environment", "fecundity", "message"),
    [
        (bd.Environment([[0.999, 0.001], [0.001, 0.999]]), "exp(0.002 * e)", "last about 500 steps"),
        (bd.Environment([0.99, 0.01]), "1.02 * (e == 0)", "worst year leaves only 0"),
    ],
)
def test_long_spells_and_catastrophes_warn(environment, fecundity, message):
    model = bd.Model({"e": environment}, survival=[], reproduction=bd.Kernel(fecundity))
    for analysis in (bd.diffusion, bd.stochastic_growth):
        with pytest.warns(bd.BigdemogWarning, match=message):
            analysis(model)


def test_a_first_year_that_matters_much_warns():
    survival = bd.Kernel("ifelse(age == 0, 0.7 - 0.65 * e, 0.8)")
    model = bd.Model(
        {"e": bd.Environment([0.8, 0.2]), "age": bd.Ages(2, True)}, survival=survival, reproduction=bd.Kernel("age / 2")
    )
    with pytest.warns(bd.BigdemogWarning, match="first year"):
        bd.diffusion(model).extinction_probability([100, 0])


def test_many_times_at_once_agree_with_a_few():
    found = three(0.01, 0.5, 0.01)
    assert_allclose(
        found.extinction_probability(50, np.arange(3000))[[7, 90, 2500]],
        found.extinction_probability(50, [7, 90, 2500]),
        atol=2e-6,
    )


def test_skewed_years_that_change_the_sign_of_growth_are_reported():
    years = bd.Environment([[0.5, 0.2], [0.5, 0.8]])
    model = bd.Model({"year": years}, survival=bd.Kernel(0.5), reproduction=bd.Kernel("0.22 + 0.415 * year"))
    with pytest.warns(bd.BigdemogWarning, match="may be off by 0.005"):
        found = bd.stochastic_growth(model).small_noise_log_rate
    assert_allclose(found - (2 * np.log(0.72) + 5 * np.log(1.135)) / 7, 0.005, atol=5e-4)
