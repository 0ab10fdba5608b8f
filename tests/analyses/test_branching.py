import math
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bigdemog as bd
from tests import reference
from tests.analyses.test_reproduction import with_laws
from tests.analyses.test_variances import NO_ENVIRONMENT, given_matrices, in_years
from tests.random_models import stochastic


def test_the_covariance_recursion_of_caswell_and_vindenes():
    given, expected = reference.case("moment_projection")
    model = given_matrices(given)
    found, v = bd.branching(model), bd.growth(model).reproductive_value
    assert_allclose(found.mean(given["n0"], 10)[-1], sum(expected["mean"]), 1e-9)
    assert_allclose(found.covariance(given["n0"], 10), expected["cov"], 1e-9)
    assert_allclose(found.variance(given["n0"], 10, weights=v)[-1], expected["var_V_eq6"], 1e-9)


@pytest.mark.parametrize("seed", NO_ENVIRONMENT)
def test_the_two_recursions_agree_and_the_ultimate_risk_is_the_limit(seed):
    model, rng = with_laws(seed)[0], np.random.default_rng(seed)
    found, n0, c = bd.branching(model), rng.integers(5, size=model.shape), rng.normal(size=model.shape)
    assert_allclose(found.variance(n0, 6, weights=c)[-1], c.ravel() @ found.covariance(n0, 6) @ c.ravel())
    if abs(bd.growth(model).rate - 1) > 0.08:
        assert_allclose(found.extinction_by_state, found.extinction_by_state_at(300), atol=1e-9)


@pytest.mark.parametrize(
    "offspring",
    [
        "poisson",
        "fixed",
        bd.Offspring(dispersion=3),
        bd.Offspring("poisson_lognormal", dispersion=2),
        bd.Offspring(breeding="survivors"),
        bd.Offspring(breeding="fatal", probability=0.3),
    ],
)
def test_extinction_is_the_fixed_point_of_lifetime_reproduction(offspring):
    model = bd.Model.from_matrices([[0, 0], [0.5, 0.5]], [[0, 2], [0, 0]], offspring=offspring)
    chances = bd.lifetime_reproduction(model).distribution().values
    expected = brentq(lambda z: np.polyval(chances[::-1], z) - z, 0, 0.99)
    assert_allclose(bd.branching(model).extinction_probability([3, 0]), expected**3, 1e-8)


@pytest.mark.parametrize("excess", [0, 1e-9, 1e-5, -1e-5])
def test_near_the_critical_point(excess):
    """Dividing in two with chance p, or dying: the lineage survives with chance 2 − 1/p."""
    p = 0.5 + excess
    model = bd.Model.from_matrices([[p]], [[p]], offspring=bd.Offspring("bernoulli", breeding="survivors"))
    assert_allclose(1 - bd.branching(model).extinction_by_state, max(0, 2 - 1 / p), 1e-5)


def test_lineages_that_cannot_die_out():
    assert list(bd.branching(bd.Model.from_matrices([[0, 0], [0.25, 1]])).extinction_by_state) == pytest.approx(
        [0.75, 0]
    )
    assert bd.branching(bd.Model.from_matrices([[0]], [[1]], offspring="bernoulli")).extinction_probability(1) == 0


def test_moments_in_a_random_environment_mix_those_of_every_sequence():
    rng = np.random.default_rng(0)
    U, F, D = 0.8 * stochastic(rng, 2, 3, 3), 0.3 * rng.random((2, 3, 3)), stochastic(rng, 2, 2)
    found, n0, first, second = bd.branching(in_years(U, F, D)), [4, 0, 2], 0, 0
    for later in product(range(2), repeat=2):
        years = [1, *later]
        known = bd.branching(in_years(U[years], F[years], bd.Environment.sequence(3).chain))
        mean, variance = (each(n0, 3, environment=0)[-1] for each in (known.mean, known.variance))
        chance = D[years[1], years[0]] * D[years[2], years[1]]
        first, second = first + chance * mean, second + chance * (variance + mean**2)
    assert_allclose(found.mean(n0, 3, environment=1)[-1], first)
    assert_allclose(found.variance(n0, 3, environment=1)[-1], second - first**2)
    with pytest.raises(bd.BigdemogError, match="share their luck"):
        found.extinction_probability(n0)


def test_extinction_in_a_periodic_environment():
    found = bd.branching(bd.Model({"year": bd.Environment.periodic(2)}, survival=bd.Kernel([0.5, 0.8])))
    assert_allclose(found.extinction_probability(2, [0, 1, 2], environment=1), [0, 0.2**2, 0.6**2])
    assert_allclose(found.extinction_probability(2, 1), (0.5**2 + 0.2**2) / 2)
    assert found.extinction_probability(2, 10**9) == 1
    assert_allclose(found.variance(10, 1)[-1], (2.5 + 1.6) / 2 + 1.5**2)


def test_fixation_in_a_wright_fisher_population():
    model = bd.Model.from_matrices([[0]], [[1]])
    for name, expected in reference.case("fixation_wright_fisher")[1].items():
        advantage = float(name[2:])
        assert_allclose(
            bd.fixation(model, advantage, 100, diploid=True, genetic_variance=1).probability, expected["eq7"]
        )
        assert_allclose(bd.fixation(model, advantage, 200).probability, expected["eq7"])
        assert_allclose(bd.fixation(model, advantage).probability, expected["infinite_N_limit"])


def test_fixation_by_age():
    given, cases = reference.case("fixation_age_structured")
    for name, expected in cases.items():
        model = bd.Model.from_leslie(given["p"], expected["f"], open_ended=True)
        assert_allclose(bd.fixation(model, float(name[2:])).by_state, expected["eq7_infinite_N"], 1e-8)
        assert_allclose(1 - bd.branching(model).extinction_by_state, expected["branching_exact"], 1e-6)


def test_fixation_of_neutral_and_harmful_alleles():
    model = bd.Model.from_matrices([[0]], [[1]])
    assert_allclose([bd.fixation(model, advantage, 50).probability for advantage in (0, 1e-15)], 0.02)
    assert_allclose(bd.fixation(model, -0.01, 50).probability, math.expm1(0.02) / math.expm1(1))
    assert bd.fixation(model, -0.01, 1e9).probability == bd.fixation(model, -0.01).probability == 0
    with pytest.raises(bd.BigdemogError, match="Mendelian"):
        bd.fixation(model, 0.01, diploid=True)
