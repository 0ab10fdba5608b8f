"""The papers' formulas with Kronecker products, written densely, and the values that they and the R packages give."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import oracle, reference
from tests.analyses.test_life_course_references import two_groups
from tests.analyses.test_variances import given_matrices
from tests.random_models import stochastic


def vec(matrix):
    return np.asarray(matrix).ravel(order="F")


@pytest.mark.parametrize("offspring", ["poisson", "bernoulli"])
@pytest.mark.parametrize("seed", range(3))
def test_the_kronecker_formulas(seed, offspring):
    rng, n = np.random.default_rng(seed), 4
    U, F = stochastic(rng, n, n) * rng.uniform(0.3, 0.9, n), rng.random((n, n)) / n
    model, A, eye, one = bd.Model.from_matrices(U, F, offspring=offspring), U + F, np.eye(n), np.ones((1, n))
    rate, w, v = oracle.perron(A)
    N, W, V, growth = oracle.fundamental(U), w[:, None], v[:, None], bd.growth(model)

    def by_columns(jacobian):
        """Ours runs over the entries row by row, and vec column by column."""
        return jacobian.toarray().reshape(-1, n, n).transpose(0, 2, 1).reshape(-1, n * n)

    # Caswell 2009: the fundamental matrix, and the mean and variance of longevity.
    dN, eta = np.kron(N.T, N), N.sum(axis=0)
    d_eta = np.kron(eye, one) @ dN
    d_variance = 2 * np.kron(eye, eta[None]) @ dN + (2 * N.T - eye - 2 * np.diag(eta)) @ d_eta
    assert_allclose(oracle.vec_permutation(n, n) @ by_columns(bd.fundamental_matrix(model).sensitivity().U), dN)
    assert_allclose(by_columns(bd.longevity(model).sensitivity("by_state").U), d_eta)
    assert_allclose(by_columns(bd.longevity(model).sensitivity("variance_by_state").U), d_variance)

    # Caswell & Vindenes 2018, Eqs. 19 to 25: the vectors, and the demographic variance.
    dw = np.linalg.solve(rate * eye - A + W @ one @ A, np.kron(W.T, eye) - np.kron(W.T, W @ one))
    dv = np.linalg.solve(rate * eye - A.T + rate * V @ W.T, np.kron(eye - V @ W.T, V.T) - rate * V @ V.T @ dw)
    assert_allclose(vec(growth.sensitivity("rate").U), np.kron(w, v))
    assert_allclose(by_columns(growth.sensitivity("stable").F), dw)
    assert_allclose(by_columns(growth.sensitivity("reproductive_value").U), dv)
    found, multinomial = bd.demographic_variance(model).sensitivity("total"), {"U": True, "F": offspring == "bernoulli"}
    columns = {"U": U, "F": F}
    C = [
        sum(np.diag(M[:, j]) - multinomial[k] * np.outer(M[:, j], M[:, j]) for k, M in columns.items())
        for j in range(n)
    ]
    shared = np.array([v @ c @ v for c in C]) @ dw + 2 * sum(w[j] * v @ C[j] for j in range(n)) @ dv
    for name, M in columns.items():
        direct = 0
        for j in range(n):
            m = M[:, [j]]
            dC = np.diag(vec(eye)) @ np.kron(one.T, eye) - multinomial[name] * (np.kron(eye, m) + np.kron(m, eye))
            direct = direct + w[j] * np.kron(v, v) @ dC @ np.kron(eye[[j]], eye)
        assert_allclose(vec(getattr(found, name)), shared + direct)


@pytest.mark.parametrize("name", ["calathea_sensitivity", "bernoulli_three_stage"])
def test_caswell_and_vindenes_2018(name):
    given, expected = reference.case(name)
    model = given_matrices(given)
    found, r = bd.demographic_variance(model).sensitivity("total"), bd.diffusion(model).sensitivity("log_growth")
    computed = {
        **{"dsigma_dU": found.U, "dsigma_dF": found.F, "dsigma_dmortality": found.mortality},
        **{"dsigma_dfertility_row1": found.fecundity, "dr_dmortality": r.mortality, "dr_dfertility_row1": r.fecundity},
    }
    if given["offspring"] == "Bernoulli":
        # The paper makes each entry of F a draw of its own, and here a kernel has one draw in all. The two agree
        # while all offspring are alike. A second kind of offspring excludes the first, which is this covariance.
        (_, w, v), F = oracle.perron(model.A.toarray()), np.array(given["F"])
        computed["dsigma_dF"] = found.F.toarray() + 2 * np.outer(v * [0, 1, 1], w * (v @ F))
    for key, value in computed.items():
        assert_allclose(np.asarray(value), expected[key], 1e-8, err_msg=key)


def test_the_sensitivity_of_extinction():
    given, expected = reference.case("extinction_sensitivity")
    model = given_matrices(given)
    r, variance = bd.diffusion(model).sensitivity("log_growth"), bd.demographic_variance(model).sensitivity("total")
    found = bd.diffusion(log_growth=r.value, demographic_on_log_scale=variance.value).sensitivity(
        "extinction_probability", 5
    )
    chain = (
        found.parameters["log_growth"] * r.mortality + found.parameters["demographic_on_log_scale"] * variance.mortality
    )
    assert_allclose(chain / found.value, expected["dlogPe_corrected"], 1e-8)


@pytest.mark.parametrize("name", ["whale_rounded", "whale_unrounded"])
def test_the_whale(name):
    given, expected = reference.case(name)
    names = given["parameter_order"].split()
    model = bd.example("right_whale").with_parameters(**dict(zip(names, given["parameters"], strict=True)))
    life, births = bd.longevity(model), bd.visits(model, {"stage": "mother"})
    computed = {
        **{"life_expectancy_calf": life.elasticity("mean"), "var_longevity_calf": life.elasticity("variance")},
        **{"births_N41": births.elasticity("mean"), "var_births": births.elasticity("variance")},
        "R0_fixed_fertility": bd.renewal(model).elasticity("net_reproductive_rate"),
    }
    for key, found in computed.items():
        assert_allclose([found.parameters[each] for each in names], expected[f"elasticity_{key}"], 1e-7, 1e-9)


def test_the_whale_by_starting_stage():
    given, expected = reference.case("whale_rates_matching_print")
    model = bd.example("right_whale").with_parameters(
        **dict(zip(given["parameter_order"].split(), given["parameters"], strict=True))
    )
    found = bd.longevity(model).elasticity("by_state").parameters["gamma3"].toarray()
    assert_allclose(found.ravel(), expected["elasticity_life_expectancy_to_gamma3_by_stage"], 1e-8)


@pytest.mark.parametrize(
    ("name", "outcome", "rate", "key"),
    [
        ("longevity", "longevity", "mortality", "mortality"),
        ("lro", "lifetime_reproduction", "mortality", "mortality"),
        ("lro", "lifetime_reproduction", "fecundity", "fertility"),
    ],
)
def test_van_daalen_and_caswell_2020(name, outcome, rate, key):
    expected, (model, start) = reference.case(f"variance_components_{name}")[1][key], two_groups()
    split = bd.variance_components(model, outcome, "group", start)
    for field, label in (("within", "dVw"), ("between", "dVb"), ("icc", "dK")):
        assert_allclose(getattr(split.sensitivity(field), rate).T.values.ravel(), expected[label], 1e-8)


@pytest.mark.filterwarnings("ignore:survival exceeds 1")
@pytest.mark.parametrize("name", [*reference.R_MATRICES, "hudsonia_A88"])
def test_popbio(name):
    given, R = reference.r_matrix(name)
    growth = bd.growth(bd.Model.from_matrices(given["U"], given["F"]))
    elasticity = growth.elasticity("rate")
    assert_allclose(growth.sensitivity("rate").U.toarray(), R["sensitivity"], 1e-9, 1e-13)
    assert_allclose(elasticity.U.toarray() + elasticity.F.toarray(), R["elasticity"], 1e-9, 1e-13)
    for key in (key for key in R if key.startswith("secder")):
        change = np.zeros(np.shape(given["U"]))
        change[tuple(int(each) - 1 for each in key.split("_")[1:])] = 1
        assert_allclose(growth.hessian_product(U=change).U.toarray() * np.not_equal(given["A"], 0), R[key], 1e-7, 1e-12)


def test_the_ltre_of_popbio():
    given, R = reference.r_matrix("several_matrices")
    for key, pair in (
        ("LTRE_A86_vs_A85", ("hudsonia", "A86", "A85")),
        ("LTRE_tortoise_high_vs_med_high", ("tortoise", "high", "med.high")),
    ):
        matrices = (np.array(given[pair[0]][name]) for name in pair[1:])
        assert_allclose(
            bd.ltre(*(bd.Model.from_matrices(0 * A, A) for A in matrices)).F.toarray(),
            R[key],
            1e-8,
        )


def test_a_cycle_of_three_has_equal_elasticities():
    found = bd.growth(bd.Model.from_leslie([0.3, 0.6], [0, 0, 6])).elasticity("rate")
    assert_allclose([found.U[1, 0], found.U[2, 1], found.F[0, 2], found.U.sum()], [1 / 3, 1 / 3, 1 / 3, 2 / 3])
    assert_allclose(found.mortality, [math.log(0.3) / 3, math.log(0.6) / 3, 0])
