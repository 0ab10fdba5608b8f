import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import lives, oracle, reference
from tests.analyses.test_reproduction import with_laws
from tests.random_models import random_case, stochastic

NO_ENVIRONMENT = [seed for seed in range(40) if "environment" not in random_case(seed).kinds.values()][:8]
WITH_ENVIRONMENT = [seed for seed in range(30) if "environment" in random_case(seed).kinds.values()][:8]


def given_matrices(given):
    return bd.Model.from_matrices(given["U"], given["F"], offspring=given["offspring"].lower())


@pytest.mark.parametrize("name", ["calathea", "calathea_four_decimals", "bernoulli_three_stage"])
def test_caswell_and_vindenes_2018(name):
    given, expected = reference.case(name)
    found = bd.demographic_variance(given_matrices(given))
    assert_allclose([found.total, found.on_log_scale], [expected["sigma_d2"], expected["sigma_d2_over_lambda2"]], 1e-9)
    assert_allclose(found.per_individual, expected["q"], 1e-8)
    assert_allclose(found.by_source[:2], [expected["contrib_U"], expected["contrib_F"]], 1e-8)
    assert_allclose(100 * found.from_survival / found.total, expected["percent_U"], 1e-9)


def test_the_gallery():
    assert_allclose(bd.demographic_variance(bd.example("calathea")).total, 3.067151874, 1e-9)
    mass = bd.example("body_mass")
    assert_allclose([bd.growth(mass).rate, bd.demographic_variance(mass).total], [1.00742392, 0.82099239], 1e-8)
    engen = bd.example("engen_four_ages")
    assert_allclose(bd.environmental_variance(engen).on_log_scale, 0.0106184846, 1e-8)
    assert_allclose(bd.demographic_variance(engen).on_log_scale, 0.4826445959, 1e-9)
    assert_allclose(bd.demographic_variance(engen.with_parameters(dispersion=9)).on_log_scale, 1.343984393, 1e-9)


def engen(given):
    offspring = bd.Offspring(dispersion=given["theta"]) if "theta" in given else "bernoulli"
    years = bd.Fluctuations([("U", 1, 0)], [given["var_P0"]]) if "var_P0" in given else None
    return bd.Model.from_leslie(given["p"], given["f"], open_ended=True, offspring=offspring, fluctuations=years)


@pytest.mark.parametrize("name", ["table1_theta1", "table1_theta9", "fig2", "fig3", "fig4a", "fig4b", "fig4c"])
def test_engen_et_al_2005(name):
    given, expected = reference.case(f"engen_{name}")
    model = engen(given)
    found = bd.demographic_variance(model)
    assert_allclose(found.on_log_scale, expected["sigma_d2"], 1e-9)
    assert_allclose(bd.environmental_variance(model).on_log_scale, expected["sigma_e2"], 1e-8)
    parts = [expected["survival_contrib"], expected["fecundity_contrib"]]
    assert_allclose(found.by_source[:2] / expected["lambda"] ** 2, parts, 1e-8, 1e-15)


def in_years(U, F, chain, **options):
    return bd.Model(
        {"stage": bd.Classes(len(U[0])), "year": bd.Environment(chain)},
        survival=bd.Kernel(1, stage=lambda year: U[year]),
        reproduction=bd.Kernel(1, stage=lambda year: F[year]),
        **options,
    )


@pytest.mark.parametrize("name", ["environment_fixed_transitions", "environment_varying_transitions"])
def test_vindenes_et_al_2011(name):
    given, expected = reference.case(name)
    U, F = (
        np.array(given[f"{moves}_transitions_by_environment"]) * np.array(given[f"{rate}_by_environment"])[:, None]
        for moves, rate in (("adult", "survival"), ("offspring", "fecundity"))
    )
    model = in_years(U, F, given["probabilities"])
    assert_allclose(bd.demographic_variance(model).total, expected["sigma_d2_exact"], 1e-9)
    assert_allclose(bd.environmental_variance(model).total, expected["sigma_e2_eq9"], 1e-9)


def test_an_ipm_in_independent_years():
    given, expected = reference.case("ipm_body_mass")
    model = bd.Model(
        {"x": bd.Mesh(0, 50, 200), "z": bd.Environment([0.2] * 5, given["z"])},
        survival=bd.Kernel("0.9 * logistic(-1 + 0.15 * x + z)", x=bd.Normal("x + 5 * exp(-0.2 * x)", 1)),
        reproduction=bd.Kernel("exp(-1.5 + 0.04 * x + 0.5 * z)", x=bd.Normal(10, 1)),
    )
    found = bd.demographic_variance(model).total, bd.environmental_variance(model).total
    assert_allclose(found, [expected["mesh_200"][key] for key in ("sigma_d2_exact", "sigma_e2_eq9")], 1e-8)


@pytest.mark.parametrize("kind", ["independent", "persistent", "alternating", "periodic"])
def test_markov_environments(kind):
    given, expected = reference.case("markov_environments")
    expected = expected[kind]
    model = in_years(given["U_by_environment"], given["F_by_environment"], expected["D"])
    found = bd.growth(model).rate, bd.demographic_variance(model).total, bd.environmental_variance(model).total
    assert_allclose(found, [expected[key] for key in ("rate", "sigma_d2", "sigma_e2")], 1e-8, 1e-20)
    simulated = bd.stochastic_growth(model).simulated()
    assert abs(simulated.log_rate - expected["simulated_log_growth"]) < 4 * simulated.standard_error + 2e-4


@pytest.mark.parametrize("seed", NO_ENVIRONMENT)
def test_every_law_and_tie_against_simulated_steps(seed):
    (model, U, broods), rng, count = with_laws(seed), np.random.default_rng(seed), 100_000
    births = random_case(seed).births
    _, w, v = oracle.perron(U + sum(births))
    _, state, following = next(lives.steps(rng, U, w, count))
    left = np.append(v, 0)[following]
    for F, (law, alive, dead, mean) in zip(births, broods, strict=True):
        breeds = rng.random(count) < np.where(following < len(U), alive[state], dead[state])
        parents = np.repeat(np.arange(count), breeds * lives.draw_counts(rng, law, mean[state], 1.2))
        ends = np.cumsum(F / F.sum(axis=0), axis=0).T[state[parents]]
        left += np.bincount(parents, v[(rng.random((len(parents), 1)) > ends).sum(axis=1)], count)
    squares = (left - (v @ (U + sum(births)))[state]) ** 2
    found = bd.demographic_variance(model)
    assert abs(found.total - squares.mean()) < 4.5 * squares.std() / np.sqrt(count)
    assert_allclose(found.from_survival + found.from_reproduction + found.from_covariance, found.by_state.sum())


@pytest.mark.parametrize("seed", WITH_ENVIRONMENT)
def test_markov_variances_follow_their_definition(seed):
    case = random_case(seed)
    model = case.model
    place, name = next((i, name) for i, (name, kind) in enumerate(case.kinds.items()) if kind == "environment")
    D, k = model.axes[name].chain.toarray(), model.shape[place]
    index = np.moveaxis(np.arange(model.size).reshape(model.shape), place, 0).reshape(k, -1)
    rate, W, V = oracle.perron(case.U + case.F)
    mix, w, v = oracle.perron(D)[1], W[index].sum(axis=0), D.T @ V[index]
    v /= mix @ v @ w
    environmental = demographic = 0
    for e in range(k):
        U, F = (M[:, index[e]][index].sum(axis=0) for M in (case.U, case.F))
        environmental += np.sum(mix * D[e] * (v[e] @ (U + F) @ w / (v @ w) - rate) ** 2)
        demographic += np.sum(mix * D[e] / (v @ w)) * w @ (v[e] ** 2 @ (U + F) - (v[e] @ U) ** 2)
    assert_allclose(bd.environmental_variance(model).total, environmental, 1e-8, 1e-14)
    assert_allclose(bd.demographic_variance(model).total, demographic, 1e-9)


def test_fluctuations_match_the_environment_that_they_summarise():
    """Two years, a standard deviation above and below the mean, in rates that enter linearly."""

    def model(axes, shift, **options):
        return bd.Model(
            {"age": bd.Ages(2, open_ended=True)} | axes,
            parameters={"s": [0.4, 0.7], "f": 0.5},
            survival=bd.Kernel(f"s[age] + 0.1 * {shift} * (age == 1)"),
            reproduction=bd.Kernel(f"(f - 0.05 * {shift}) * age"),
            offspring=bd.Offspring("bernoulli", breeding="survivors"),
            **options,
        )

    years, covariance = model({"e": bd.Environment([0.5, 0.5], [-1, 1])}, "e"), np.outer([0.1, -0.05], [0.1, -0.05])
    for rates in (["s[1]", "f"], [("U", 1, 1), ("F", 0, {"age": 1})]):
        summary = model({}, 0, fluctuations=bd.Fluctuations(rates, covariance))
        assert_allclose(bd.environmental_variance(summary).total, bd.environmental_variance(years).total, 1e-9)
        assert_allclose(bd.demographic_variance(summary).total, bd.demographic_variance(years).total, 1e-9)


def test_small_noise_growth_agrees_with_popbio():
    given, R = reference.r_matrix("several_matrices")
    A = np.array(list(given["hudsonia"].values()))
    growth = bd.stochastic_growth(in_years(0 * A, A, [0.25] * 4))
    assert_allclose(growth.small_noise_log_rate, R["small_noise_log_rate"])
    assert -0.03723 < growth.simulated().log_rate < -0.03608


def test_doubling_or_shrinking_with_equal_odds():
    with pytest.warns(bd.BigdemogWarning, match="not small"):
        growth = bd.stochastic_growth(in_years([[[0]], [[0]]], [[[2]], [[0.4]]], [0.5, 0.5]))
    assert_allclose(
        [growth.mean_rate, growth.simulated().rate, growth.simulated().log_rate], [1.2, 0.894427, -0.111572], atol=1e-6
    )


def test_simulated_growth_against_a_long_product_of_matrices():
    rng = np.random.default_rng(0)
    U, F, D = 0.7 * stochastic(rng, 3, 4, 4), 0.25 * rng.random((3, 4, 4)) ** 2, stochastic(rng, 3, 3)
    n, year, logs = np.ones((2000, 4)), rng.integers(3, size=2000), []
    for _ in range(220):
        year = (rng.random((2000, 1)) > D.cumsum(axis=0).T[year]).sum(axis=1)
        n = np.einsum("rij,rj->ri", (U + F)[year], n / n.sum(axis=1, keepdims=True))
        logs.append(np.log(n.sum(axis=1)))
    runs, growth = np.mean(logs[20:], axis=0), bd.stochastic_growth(in_years(U, F, D))
    found = growth.simulated(seed=1)
    assert abs(found.log_rate - runs.mean()) < 4 * np.hypot(found.standard_error, runs.std() / np.sqrt(2000))
    assert found.log_rate == growth.simulated(seed=1).log_rate
    shortfall = bd.demographic_variance(in_years(U, F, D)).on_log_scale / 2 / np.array([10, 100])
    assert_allclose(growth.small_noise_log_rate_at([10, 100]), growth.small_noise_log_rate - shortfall)


@pytest.mark.parametrize(
    ("rates", "covariance", "message"),
    [
        (["sigma1", "gamma3"], [[1, 2], [2, 1]], "not positive semi-definite.*'sigma1'"),
        (["sigma1", "gamma3"], [[1, 0.5], [0, 1]], "not symmetric"),
        (["sigma1"], [-1], "variance of 'sigma1' is negative"),
        (["sigma1"], [1, 2], "shape"),
        (["sigma1"], [0.2], "survival at stage=calf varies more"),
        (["sigma"], [1], "Did you mean"),
        (["sigma1[0]"], [1], "not one number"),
        ([("U", "calf", "whale")], [1], "unknown label"),
        ([("A", 0, 0)], [1], "name of a parameter"),
    ],
)
def test_impossible_fluctuations_are_explained(rates, covariance, message):
    with pytest.raises(bd.BigdemogError, match=message):
        bd.demographic_variance(bd.example("right_whale").with_fluctuations(bd.Fluctuations(rates, covariance)))


def test_an_environment_that_is_not_shared_is_refused():
    model = bd.Model({"e": bd.Environment([0.5, 0.5])}, survival=bd.Kernel(0.5, e=[0.1, 0.9]))
    with pytest.raises(bd.BigdemogError, match="own move for e"):
        bd.demographic_variance(model)
