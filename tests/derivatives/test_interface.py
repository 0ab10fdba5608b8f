import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bigdemog as bd
from benchmarks.analyses import OUTCOMES, GradientSolves
from tests.derivatives.models import difference
from tests.random_models import random_case, stochastic


@pytest.mark.parametrize("kind", ["sensitivity", "elasticity"])
@pytest.mark.parametrize("seed", [1, 2, 6])
def test_every_view_of_the_entries_is_the_same_matrix(kind, seed):
    case = random_case(seed)
    model, result = case.model, bd.demographic_variance(case.model)
    found, dense = getattr(result, kind)("total").U, result.sensitivity("total").U.toarray()
    assert_allclose(sum(np.outer(*pair) for pair in result.sensitivity("total").U.outer_products()), dense, atol=1e-14)
    dense = dense * case.U / result.total if kind == "elasticity" else dense
    tensor, names, x = dense.reshape(model.shape * 2), list(model.axes), np.arange(model.size)
    views = [
        (found.toarray(), dense),
        (found[2, 1], dense[2, 1]),
        (found[1:4, [0, 2]], dense[1:4, [0, 2]]),
        (found[[1, 2], [0, 2]], dense[[1, 2], [0, 2]]),
        (found[3], dense[3]),
        (found @ x, dense @ x),
        (found.T @ x, x @ dense),
        (found.tocsr().toarray(), dense * (case.U > 0)),
        (found.to_tensor().todense(), tensor * (case.U > 0).reshape(tensor.shape)),
        (found.sum(), dense.sum()),
        (found.sum(names[0]), tensor.sum(len(names))),
        (found.sum([f"{names[-1]}_next"]), tensor.sum(len(names) - 1)),
    ]
    for value, expected in views:
        assert_allclose(value, expected, 1e-9, 1e-13)


def test_a_large_gradient_is_not_made_dense(monkeypatch):
    monkeypatch.setenv("BIGDEMOG_MEMORY_GB", "2")
    model = bd.Model({"age": bd.Ages(50), "patch": bd.Classes(2000)}, survival=bd.Kernel(0.9))
    found = bd.longevity(model, np.ones(model.shape)).sensitivity("mean").U
    assert found.sum(["patch", "patch_next"]).shape == (50, 50)
    with pytest.raises(bd.BigdemogError, match="needs about 80 GB"):
        found.toarray()


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_hundred_parameters_take_no_more_solves_than_one(outcome):
    assert GradientSolves().track_solves(100, outcome) == GradientSolves().track_solves(1, outcome) < 40


def sized(rate, value, **moves):
    return bd.Model({"z": bd.Mesh(0, 4, 8)}, survival=bd.Kernel(rate, **moves), parameters={"k": value, "other": 0.1})


@pytest.mark.parametrize(
    "rate",
    [
        "min(0.6, k * z / 4)",
        "ifelse(k * z < 1, k * z, 1) / 2",
        "0.5 * pnorm(z, k, 2) + 0.1 * abs(z - 1.25)^k",
        "0.5 * dt(z, 3, k) + max(0, k * (z - 1.25)) / 9",
        lambda z, k: 0.5 * stats.gamma.cdf(z, k),
        lambda z, k: 0.5 * math.exp(-k) + 0 * z,
        lambda z, k: np.interp(z, [0, 4], [0.1, k / 2]),
        lambda z, k: np.clip(k * z, 0.1, 0.8) if k > 0 else 0 * z,
    ],
)
def test_any_smooth_rate_has_a_derivative(rate):
    def life(k):
        return bd.longevity(sized(rate, k), np.ones(8))

    assert_allclose(life(1.3).sensitivity("mean").parameters["k"], difference(lambda h: life(1.3 + h).mean), 1e-7)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: sized("other + 0.5 * (z > k)", 2), "threshold"),
        (lambda: sized("other + 0.1 * k * (z > k)", 2), "threshold"),
        (lambda: sized("other + floor(k * z) / 10", 1.1), "threshold"),
        (lambda: sized(lambda z, k, other: other + 0.5 * np.heaviside(z - k, 0), 2), "threshold"),
        (lambda: sized("other", 2, z=lambda k: np.eye(8) * (1 + (k > 3))), "threshold"),
        (lambda: sized("other + min(k, 0.5)", 0.5), "corner"),
        (lambda: sized("other + sqrt(k)", 0), "no finite slope"),
        (lambda: sized("other", 1, z=lambda k: np.eye(8) * max(k, 1)), "corner"),
    ],
)
def test_a_parameter_without_a_derivative_is_named(model, reason):
    found = bd.longevity(model(), np.ones(8)).sensitivity("mean")
    with pytest.warns(bd.BigdemogWarning, match=f"respect to k, since .*{reason}"):
        assert math.isnan(found.parameters["k"])
    assert found.parameters["other"] > 0


@pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bd.growth(bd.Model.from_matrices(np.eye(2) / 2)).sensitivity("rate").U, "repeated root"),
        (lambda: bd.growth(bd.Model.from_matrices([[0.5, 0], [0.1, 0.5]])).sensitivity("rate"), "repeated root"),
        (lambda: bd.longevity(bd.Model.from_matrices([[1]])).sensitivity("mean"), "not finite"),
        (lambda: bd.growth(bd.example("calathea")).sensitivity("lambda"), "Choose from: rate"),
        (lambda: bd.growth(bd.example("calathea")).sensitivity("rate").start, "does not depend on a start"),
        (lambda: bd.environmental_variance(bd.example("calathea")).elasticity("total"), "no elasticity"),
    ],
)
def test_what_has_no_derivative_says_so(call, message):
    with pytest.raises(bd.BigdemogError, match=message):
        call()


def test_a_repeated_root_does_not_stop_what_does_not_depend_on_it():
    model = bd.Model.from_matrices(np.eye(2) / 2, np.eye(2))
    assert_allclose(bd.longevity(model, [1, 0]).sensitivity("mean").U[0, 0], 4)


def test_a_matrix_of_rewards():
    rng = np.random.default_rng(0)
    U, change, reward = (
        0.8 * stochastic(rng, 3, 3),
        rng.normal(size=(3, 3)),
        bd.Reward(rng.random((3, 3)), on="transition"),
    )
    found = bd.lifetime_reward(bd.Model.from_matrices(U), reward).sensitivity("variance").U.toarray()
    expected = difference(lambda h: bd.lifetime_reward(bd.Model.from_matrices(U + h * change), reward).variance, 1e-4)
    assert_allclose(np.sum(found * change), expected, 1e-7)


def test_standard_errors_match_the_spread_of_sampled_parameters():
    model, names, rng = bd.example("right_whale"), ["sigma2", "gamma3"], np.random.default_rng(0)
    covariance = pd.DataFrame([[4e-6, 2e-6], [2e-6, 1e-5]], names, names)
    draws = rng.multivariate_normal([model.parameters[name] for name in names], covariance, 200)
    spread = np.std([bd.longevity(model.with_parameters(sigma2=a, gamma3=b), {"stage": 0}).mean for a, b in draws])
    found = bd.longevity(model).sensitivity("mean")
    assert_allclose(found.standard_error(covariance), spread, 0.15)
    assert found.standard_error(covariance.values, names) == found.standard_error(covariance)
    assert found.to_dataframe().index[0] == "sigma3"


@pytest.mark.parametrize("by", ["parameters", "entries"])
@pytest.mark.parametrize(
    "outcome", [(bd.growth, "rate"), (bd.lifetime_reproduction, "variance"), (bd.demographic_variance, "total")]
)
def test_contributions_add_up_to_the_difference_and_to_the_variance(by, outcome):
    plant, rng = bd.example("fire_plant"), np.random.default_rng(0)
    models = [
        plant.with_parameters(growth=0.55 + a, seedling_decline=0.45 + b) for a, b in rng.normal(0, 0.001, (6, 2))
    ]
    fixed, random = bd.ltre(models[1], models[0], *outcome, by=by), bd.random_ltre(models, *outcome, by=by)
    assert_allclose(fixed.explained, fixed.observed, 1e-4)
    assert_allclose(random.explained, random.observed, 0.02)
    assert set(fixed.parameters) == ({"growth", "seedling_decline"} if by == "parameters" else set())


def test_the_command_ranks_parameters(capsys):
    from tests.command.test_analyze import as_json

    ranked = as_json(capsys, "right_whale", "--sensitivity")["sensitivity"]["longevity"]["mean"]
    assert (ranked[0]["name"], ranked[0]["elasticity"]) == ("sigma3", pytest.approx(17.51635559))
    assert (
        as_json(capsys, "calathea", "--sensitivity")["sensitivity"]["growth"]["rate"][0]["name"]
        == "mortality at stage=seedling"
    )


@pytest.mark.parametrize(
    ("rate", "at"),
    [
        ("logistic(where(k == 0, log(z), (z^k - 1) / k))", 0),
        (lambda z, k: 0.5 + (k * z / 9 if k else 0), 0),
        (lambda k: k if np.isscalar(k) else k.sum() / 2, 0.5),
        (lambda k: k if isinstance(k, float) else 0.5, 0.5),
        ("0.5 + 0.1 * k^floor(z / 2)", 0),
        (lambda z, k: 0.9 * stats.norm.cdf(k + z), 6),
        (lambda z, k: 0.9 * stats.norm.cdf(k + z), 9),
    ],
)
def test_rates_that_branch_or_saturate(rate, at):
    def life(k):
        return bd.longevity(sized(rate, k), np.ones(8))

    assert_allclose(life(at).sensitivity("mean").parameters["k"], difference(lambda h: life(at + h).mean), 1e-6, 1e-10)


def test_parameters_that_the_analysis_itself_has_no_derivative_for():
    model = bd.Model(
        {"age": bd.Ages(3)},
        parameters={"early": 0, "late": 0.5, "s": 0.5},
        survival=bd.Kernel("s"),
        reproduction=bd.Kernel("4 * ifelse(age, late, early)"),
        offspring=bd.Offspring(probability="ifelse(age, late, early)"),
    )
    for result, name in ((bd.lifetime_reproduction(model), "early"), (bd.visits(model, "age > s"), "s")):
        with pytest.warns(bd.BigdemogWarning, match=f"respect to {name},"):
            found = result.sensitivity("variance").parameters
        assert [each for each in found if math.isnan(found[each])] == [name]


def test_labels_pick_rows_of_a_covariance_matrix():
    found, variances = (
        bd.growth(bd.example("right_whale")).sensitivity("rate"),
        pd.Series({"gamma3": 0.04, "sigma1": 0.01}),
    )
    table = pd.DataFrame(np.diag(variances), variances.index, variances.index)
    assert_allclose(found.standard_error(table, ["sigma1"]), 0.1 * found.parameters["sigma1"])
    assert_allclose(found.standard_error(table, ["sigma1", "gamma3"]), found.standard_error(variances))


def test_an_ltre_ignores_what_does_not_vary_and_refuses_other_states():
    def model(s):
        return bd.Model(
            {"age": bd.Ages(3)},
            survival=bd.Kernel("s"),
            reproduction=bd.Kernel("age >= k"),
            parameters={"s": s, "k": 0.7},
        )

    assert list(bd.random_ltre([model(s) for s in (0.5, 0.55, 0.6)]).parameters) == ["s"]
    with pytest.raises(bd.BigdemogError, match="different axes, or labels"):
        bd.ltre(*(bd.Model.from_matrices([[0, 0.5], [0.5, 0]], stages=names) for names in (["a", "b"], ["b", "a"])))


def test_derivatives_for_the_whole_matrix():
    whale = bd.example("right_whale")
    A = whale.A.toarray()
    alone = bd.Model.from_projection(A, stages=whale.axes["stage"].labels)
    for kind in ("sensitivity", "elasticity"):
        split, whole = (getattr(bd.growth(each), kind)("rate").A.toarray() for each in (whale, alone))
        assert_allclose(split, whole, atol=1e-12)
    with pytest.raises(bd.BigdemogError, match="act differently"):
        bd.renewal(whale).sensitivity("net_reproductive_rate").A.toarray()
    assert_allclose(bd.project(alone, np.ones(5), 2)[2], A @ A @ np.ones(5))
    worse = whale.with_parameters(sigma4=0.7, fertility=0.1)
    parts = bd.ltre(worse, whale, by="entries")
    assert_allclose(bd.ltre(worse, alone).A.toarray(), (parts.U + parts.F).toarray(), atol=1e-15)
