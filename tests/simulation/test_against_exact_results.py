import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigdemog as bd
from bigdemog.simulation import routes
from tests.analyses.test_reproduction import with_laws
from tests.analyses.test_variances import in_years
from tests.random_models import random_case


def individual_shape(model):
    return [axis.size for axis in model.axes.values() if not isinstance(axis, bd.Environment)]


def assert_mean(sample, expected):
    """Within four and a half standard errors."""
    assert abs(sample.mean() - expected) <= 4.5 * sample.std() / np.sqrt(sample.size) + 1e-9


def check_moments(model, n0, steps=4, replicates=6000, seed=0):
    totals, exact = bd.simulate(model, n0, steps, replicates, seed).totals.values[:, -1], bd.branching(model)
    mean = float(exact.mean(n0, steps)[-1])
    assert_mean(totals, mean)
    assert_mean((totals - mean) ** 2, float(exact.variance(n0, steps)[-1]))
    if not any(isinstance(axis, bd.Environment) for axis in model.axes.values()):
        assert_mean(totals == 0, exact.extinction_probability(n0, steps))


@pytest.mark.parametrize("seed", range(24))
def test_mean_variance_and_extinction_for_every_structure_law_and_tie(seed):
    model = with_laws(seed)[0]
    n0 = np.zeros(individual_shape(model))
    n0.flat[0], n0.flat[n0.size // 2] = 1, 1
    check_moments(model, n0, seed=seed)


@pytest.mark.parametrize(
    "offspring", ["fixed", bd.Offspring("poisson_lognormal", dispersion=2), bd.Offspring(dispersion=3)]
)
def test_a_million_individuals(offspring):
    model = bd.Model.from_matrices([[0.2, 0.1], [0.5, 0.7]], [[0, 1], [0, 0]], offspring=offspring)
    check_moments(model, [400_000, 600_000], replicates=3000)


def test_moves_whose_destination_changes_what_follows():
    """The second move carries survival, which depends on where the first one led."""
    model = bd.Model(
        {"a": bd.Classes(2), "b": bd.Classes(2)},
        survival=bd.Kernel(1, a=[[0.5, 0.2], [0.5, 0.8]], b=lambda a: (0.1 + 0.8 * a) * np.eye(2)[::-1]),
        reproduction=bd.Kernel("0.5 * a * b"),
    )
    check_moments(model, [[2, 0], [0, 1]])


def test_survivors_of_the_last_age_breed():
    offspring = bd.Offspring("bernoulli", breeding="survivors")
    check_moments(
        bd.Model({"age": bd.Ages(2)}, survival=bd.Kernel(0.7), reproduction=bd.Kernel(0.5), offspring=offspring), [1, 1]
    )


def plant(**options):
    return bd.Model(
        {"size": bd.Mesh(0, 6, 40), "year": bd.Environment([0.5, 0.5], [-1, 1])},
        survival=bd.Kernel("logistic(0.5 * size + 0.3 * year)", size=bd.Normal("0.8 + 0.8 * size + 0.1 * year", 0.3)),
        reproduction=bd.Kernel("0.1 * size * exp(0.2 * year)", size=bd.Normal(1, 0.3)),
        **options,
    )


def test_an_ipm():
    check_moments(plant().with_environment(year=1), np.eye(40)[10] * 2)
    sheep = bd.example("soay_sheep")
    n0 = np.zeros(sheep.shape)
    n0[3, 70] = 2
    check_moments(sheep, n0, steps=6)


@pytest.mark.parametrize("build", [lambda: bd.example("engen_four_ages"), plant])
def test_both_variances_are_recovered_from_simulated_steps(build):
    model = build()
    growth, size = bd.growth(model), 3000
    n0 = np.rint(size * growth.stable.sum("year")).values
    change = bd.simulate(model, growth.stable.sum("year"), 1, 6000, 1, demographic=False).reproductive_value.values
    assert_mean((change[:, 1] / change[:, 0] - growth.rate) ** 2, bd.environmental_variance(model).total)
    within = []
    for year in model.axes["year"].labels:
        after = bd.simulate(model, n0, 1, 3000, 2, environment=year).reproductive_value.values[:, 1]
        within.append((after - after.mean()) ** 2 / n0.sum())
    assert_mean(np.array(within), bd.demographic_variance(model).total)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("many", [0, 10**6])
def test_without_noise_it_is_the_projection_by_the_mean_matrix(seed, many, monkeypatch):
    monkeypatch.setattr(routes, "_MANY_STATES", many)
    case = random_case(seed)
    model, n0 = case.model, np.random.default_rng(seed).random(individual_shape(case.model))
    years = tuple(place for place, kind in enumerate(case.kinds.values()) if kind == "environment")
    mix = np.ones(model.shape)
    for place in years:
        mix = np.moveaxis(np.moveaxis(mix, place, -1) * list(model.axes.values())[place].stationary, -1, place)
    path = [n0]
    for _ in range(3):
        path.append(
            ((case.U + case.F) @ (np.expand_dims(path[-1], years) * mix).ravel()).reshape(model.shape).sum(years)
        )
    assert_allclose(bd.project(model, n0, 3), path)
    totals = bd.simulate(model, n0, 3, 2, demographic=False, environmental=False).totals
    assert_allclose(totals, [[each.sum() for each in path]] * 2)


def test_the_environment_is_shared_by_a_replicate():
    found = bd.simulate(in_years([[[0]], [[0]]], [[[2]], [[0.4]]], [0.5, 0.5]), 1, 200, 300, 0, demographic=False)
    assert_mean(np.log(found.totals.values[:, -1]) / 200, -0.111572)
    assert_array_equal(np.unique(found.totals[:, 1]), [0.4, 2])


def test_work_follows_the_occupied_states(monkeypatch):
    from bigdemog.bench import workloads
    from bigdemog.simulation.chance import Random

    model, largest, thin = workloads.build("hyper(100, 500, 20)")[0], [], Random.thin
    monkeypatch.setattr(
        Random, "thin", lambda self, count, chance: largest.append(len(count)) or thin(self, count, chance)
    )
    n0 = np.zeros((100, 500))
    n0[20, 300] = 200
    assert bd.simulate(model, n0, 5, 1, 0).totals[0, -1] > 100
    assert max(largest) < 1000


def test_the_full_model_beside_its_diffusion():
    model = bd.example("engen_four_ages")
    both = bd.simulate(model, [50] * 4, 120, 3000, 0).compare_with_diffusion()
    assert both.simulated_extinction[-1] > 0.4
    assert_allclose(both.simulated_extinction, both.diffusion_extinction, atol=0.05)
    assert_allclose(both.simulated_size.sel(time=30), both.diffusion_size.sel(time=30), 0.2)


@pytest.mark.parametrize("threshold", [0, 3])
def test_paths_of_the_diffusion(threshold):
    found = bd.diffusion(log_growth=-0.01, demographic_on_log_scale=0.5, environmental_on_log_scale=0.03)
    paths = found.paths(12, 20, 20_000, 0, threshold=threshold).values
    assert_mean(paths[:, -1] == 0, found.extinction_probability(12, 20, threshold))
    if not threshold:
        assert_mean(paths[:, -1], 12 * np.exp(-0.2))
