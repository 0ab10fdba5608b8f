import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import oracle, reference
from tests.analyses.test_reproduction import with_laws
from tests.analyses.test_variances import in_years
from tests.random_models import stochastic


def groups(p, f, adults, young, **options):
    return bd.Model.from_matrices(np.multiply(adults, p), np.multiply(young, f), **options)


def staying(chance):
    return [[chance, 1 - chance], [1 - chance, chance]]


@pytest.mark.parametrize("example", ["B1", "B2"])
def test_appendix_b_of_vindenes_et_al_2008(example):
    (given, expected), full = reference.case(f"homogeneous_{example}"), reference.case(f"heterogeneous_{example}")[1]
    model = groups(given["p"], given["f"], given["adult_transitions"], given["offspring_transitions"])
    found = bd.homogeneous(model, {"stage": [[each - 1 for each in group] for group in given["pooled_groups"]]})
    assert_allclose(found.demographic_variance, full["sigma_d2_unscaled"], 1e-9)
    assert_allclose(found.pooled_demographic_variance, expected["sigma_d2_unscaled"], 1e-9)
    assert_allclose(found.poisson_demographic_variance, expected["sigma_d2_poisson_unscaled"], 1e-9)
    assert_allclose(bd.growth(found.model).reproductive_value, expected["v"], 1e-9)


@pytest.mark.parametrize("figure", ["1A", "1B"])
def test_figure_1(figure):
    for curve in reference.case(f"heterogeneity_fig{figure}")[1].values():
        for point in curve["points"]:
            found = bd.homogeneous(groups(point["p"], point["f"], staying(1), staying(0.5)))
            expected = [point[key] for key in ("var_w", "sigma_d2", "sigma_d2_hom", "beta")]
            both = [found.demographic_variance, found.pooled_demographic_variance]
            assert_allclose([found.degree, *both, found.demographic_effect], expected, 1e-7)


@pytest.mark.parametrize("figure", ["3A", "3B", "4A", "4B"])
def test_figures_3_and_4(figure):
    given, expected = reference.case(f"heterogeneity_fig{figure}")
    chances = np.broadcast(given["adults_stay"], given["offspring_stay"])
    for place, (adults, young) in enumerate(chances):
        for curve in expected.values():
            found = bd.homogeneous(groups(curve["p"][place], curve["f"][place], staying(adults), staying(young)))
            assert_allclose(found.demographic_effect, curve["beta"][place], atol=1e-8)


def test_single_births_can_raise_the_variance():
    found = bd.homogeneous(groups([0.55, 0.46], [0.4, 0.6], staying(1), staying(0.5), offspring="bernoulli"))
    assert_allclose([found.demographic_variance, found.demographic_effect], [0.5022157434, 0.02303206997], 1e-9)


def test_given_moments_with_equal_reproductive_values():
    given, expected = reference.case("equal_reproductive_values")
    moments = bd.Offspring(variance=given["var_offspring"], covariance=given["cov"])
    model = groups(
        given["p"], given["f"], given["adult_transitions"], given["offspring_transitions"], offspring=moments
    )
    found = bd.homogeneous(model)
    assert_allclose([found.demographic_variance, found.pooled_demographic_variance], expected["sigma_d2_unscaled"])


@pytest.mark.parametrize("seed", range(20))
def test_equal_reproductive_values_make_pooling_harmless(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    p, tie = rng.uniform(0.1, 0.9, n), ["independent", "survivors"][seed % 2]
    law = bd.Offspring(dispersion=rng.uniform(1, 3, n), breeding=tie)
    U, F, C = stochastic(rng, 3, n, n) * np.array([p, 0.3 * (1.1 - p), 0.7 * (1.1 - p)])[:, None]
    assert_allclose(bd.homogeneous(bd.Model.from_matrices(U, F, C, law)).demographic_effect, 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(1, 12))
def test_pooling_any_axis_keeps_the_growth_rate_and_the_stable_marginal(seed):
    model = with_laws(seed)[0]
    names = [name for name, axis in model.axes.items() if not isinstance(axis, bd.Environment)]
    years = [name for name in model.axes if name not in names]
    full, pooled = bd.growth(model), bd.growth(bd.homogeneous(model, names[:1] or None).model)
    assert_allclose(pooled.rate, full.rate)
    marginal = full.stable.sum(names[:1]).transpose(*years, *names[1:])
    assert_allclose(pooled.stable.values.ravel(), marginal.values.ravel(), atol=1e-12)


def test_the_pooled_environmental_variance_is_that_of_mean_fitness():
    rng = np.random.default_rng(1)
    U, F, chances = stochastic(rng, 3, 2, 2) * rng.random((3, 1, 2)), rng.random((3, 2, 2)), np.array([0.2, 0.3, 0.5])
    rate, w, _ = oracle.perron(np.tensordot(chances, U + F, 1))
    found, expected = bd.homogeneous(in_years(U, F, chances)), chances @ ((U + F).sum(axis=1) @ w - rate) ** 2
    assert_allclose(found.pooled_environmental_variance, expected)
    assert_allclose(found.environmental_effect, found.environmental_variance / expected - 1)


@pytest.mark.parametrize(
    ("over", "message"),
    [("fire", "shared by all"), ("stages", "Did you mean"), ({"stage": [[0, 1], [1]]}, "two groups")],
)
def test_bad_pools_are_explained(over, message):
    with pytest.raises(bd.BigdemogError, match=message):
        bd.homogeneous(bd.example("fire_plant"), over)
