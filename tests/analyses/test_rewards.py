import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import lives, oracle
from tests.random_models import random_case

seeds = pytest.mark.parametrize("seed", range(8))


@seeds
def test_rewards_by_transition_and_cause_follow_the_matrix_formula(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    n, shape, U = case.model.size, case.model.shape, case.U
    share, R1 = rng.random(n), rng.normal(size=(n + 2, n))
    R2 = R1**2 + rng.random((n + 2, n))
    P, N = np.vstack([U, np.outer([1, 0], share) + np.outer([0, 1], 1 - share)]), oracle.fundamental(U)
    P[n:] *= 1 - U.sum(axis=0)
    first = N.T @ (P * R1).sum(axis=0)
    second = N.T @ ((P * R2).sum(axis=0) + 2 * (U * R1[:n]).T @ first)

    causes = {"eaten": 3 * share.reshape(shape), "starved": 3 * (1 - share).reshape(shape)}
    at_death = [{"eaten": R[n].reshape(shape), "starved": R[n + 1].reshape(shape)} for R in (R1, R2)]
    rewards = [bd.Reward(R1[:n], R2[:n], on="transition"), bd.Reward(*at_death, on="death", causes=causes)]
    found = bd.lifetime_reward(case.model, rewards, np.ones(n))
    assert_allclose(found.by_state.values.ravel(), first, atol=1e-11)
    assert_allclose(found.variance_by_state.values.ravel(), second - first**2, atol=1e-10)
    assert_allclose(found.death_by_cause(causes), (P[n:] @ N).mean(axis=1))


@seeds
def test_a_sum_of_rewards_agrees_with_simulated_lives(seed):
    case, rng, count = random_case(seed), np.random.default_rng(seed), 40_000
    n, shape = case.model.size, case.model.shape
    a, arrival, start = rng.random(n), np.append(rng.random(n) < 0.5, False), rng.dirichlet(np.ones(n))
    total = np.zeros(count)
    for who, state, following in lives.steps(rng, case.U, start, count):
        total[who] += rng.exponential(a[state]) + 2 * arrival[following] - 3 * (following == n)
    a = a.reshape(shape)
    rewards = [
        bd.Reward(a, 2 * a**2, 6 * a**3),
        bd.Reward(2, on="survival", to=arrival[:n].reshape(shape)),
        bd.Reward(-3, on="death"),
    ]
    lives.assert_moments(total, bd.lifetime_reward(case.model, rewards, start))
    if "environment" in case.kinds.values():
        split = bd.variance_components(case.model, rewards, start=start)
        assert_allclose(split.luck.sum(), split.within)


@seeds
def test_visits_and_first_passage_agree_with_simulated_lives(seed):
    case, rng, count = random_case(seed), np.random.default_rng(seed), 40_000
    model, start = case.model, rng.dirichlet(np.ones(case.model.size))
    name, axis = next(iter(model.axes.items()))
    inside = np.arange(model.size) >= model.size - model.size // axis.size
    states = {name: axis.labels[-1]}
    stays, arrival = np.zeros((2, count))
    for age, (who, state, _) in enumerate(lives.steps(rng, case.U, start, count), 1):
        stays[who] += inside[state]
        arrival[who[inside[state] & (stays[who] == 1)]] = age
    lives.assert_moments(stays, bd.visits(model, states, start))
    found, ages = bd.first_passage(model, states, start), arrival[arrival > 0]
    assert abs(found.probability - len(ages) / count) < 0.01
    for sample, expected in ((ages, found.mean_age), (ages**2, found.age_variance + found.mean_age**2)):
        assert abs(sample.mean() - expected) <= 4.5 * sample.std() / np.sqrt(len(ages)) + 1e-12
    assert_allclose(bd.fundamental_matrix(model).T @ start, start @ oracle.fundamental(case.U))


def test_every_way_to_name_states_agrees():
    model = bd.example("soay_sheep")
    size = model.axes["size"].values
    forms = [
        {"size": slice(3, None)},
        "size >= 3",
        lambda size: size >= 3,
        {"size": size >= 3},
        {"size": list(size[size >= 3])},
    ]
    expected = bd.longevity(model).visits.sel(size=slice(3, None)).sum()
    assert_allclose([bd.visits(model, states).mean for states in forms], float(expected))


def test_a_start_that_cannot_mature():
    model = bd.Model.from_matrices([[0, 0, 0], [0.1, 0.1, 0], [0, 0, 0]], [[0, 0, 4.2], [0, 0, 0], [0, 0, 0]])
    with pytest.warns(bd.BigdemogWarning, match="cannot mature"):
        found = bd.maturity(model, {"stage": 0})
    assert found.probability == 0
    assert math.isnan(found.mean_age)
    with pytest.warns(bd.BigdemogWarning, match="from 2 of 3 states"):
        assert_allclose(found.mean_age_by_state, [np.nan, np.nan, 1])


def test_states_that_never_die():
    model = bd.Model.from_matrices([[0, 0, 0, 0], [0.5, 0.5, 1, 0], [0, 0.5, 0, 0], [0.25, 0, 0, 1]])
    passage = bd.first_passage(model, {"stage": 2})
    assert_allclose([passage.probability, passage.mean_age, passage.age_variance], [0.5, 4, 2])
    assert bd.visits(model, {"stage": 0}).mean == 1
    assert_allclose(bd.lifetime_reward(model, bd.Reward(1, on="death")).mean, 0.25)
    with pytest.warns(bd.BigdemogWarning, match="never dies"):
        assert list(bd.longevity(model).visits) == [1, math.inf, math.inf, math.inf]
    with pytest.warns(bd.BigdemogWarning, match="no limit"):
        assert math.isnan(bd.lifetime_reward(model, bd.Reward(-1)).mean)
    with pytest.raises(bd.BigdemogError, match="stage=1 never dies"):
        bd.fundamental_matrix(model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: bd.lifetime_reward(m, bd.Reward(2, 1)), "below the square"),
        (lambda m: bd.lifetime_reward(m, bd.Reward(np.ones((5, 5)), np.eye(5), on="transition")), "below the square"),
        (lambda m: bd.lifetime_reward(m, bd.Reward(np.eye(2), on="transition")), "shape of U"),
        (lambda m: bd.lifetime_reward(m, 1), "Give a Reward"),
        (lambda m: bd.Reward({"a": 1}, on="death", causes={"b": 1}), "unknown cause"),
        (lambda m: bd.longevity(m).death_by_cause({"ships": "stage > 0"}), "no cause, first at stage=calf"),
        (lambda m: bd.visits(m, {"stage": "mothers"}), "Did you mean 'mother'"),
        (lambda m: bd.visits(m, 1), "which axis"),
        (lambda m: bd.visits(m, "stage"), "not true or false"),
        (lambda m: bd.variance_components(m, "lifespan"), "unknown outcome"),
        (lambda m: bd.by_environment(m, "longevity"), "no Environment"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(bd.BigdemogError, match=message):
        call(bd.example("right_whale"))


def test_an_arrival_too_slow_for_double_precision_is_refused():
    model = bd.Model({"size": bd.Mesh(0, 10, 300)}, survival=bd.Kernel(1, size=bd.Normal("0.6 + 0.9 * size", 0.2)))
    with pytest.raises(bd.BigdemogError, match="almost never dies or gets there"):
        bd.first_passage(model, "size > 9.9")


def test_moments_that_a_huge_constant_hides_are_not_given_in_silence():
    def total(constant):
        return bd.lifetime_reward(
            bd.Model.from_matrices([[0, 0], [0.5, 0.6]]), [bd.Reward(constant, on="death"), bd.Reward(1)]
        )

    assert_allclose(total(1e3).skewness, total(0).skewness, 1e-5)
    with pytest.warns(bd.BigdemogWarning, match="lost in rounding"):
        assert math.isnan(total(1e5).skewness)
    with pytest.warns(bd.BigdemogWarning, match="large fixed reward"):
        total(1e8)
