import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import oracle
from tests.analyses.test_reproduction import with_laws
from tests.random_models import random_case


@pytest.mark.parametrize("seed", range(12))
def test_components_by_any_axes_follow_the_definition(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    model, shape = case.model, case.model.shape
    by = [name for name in model.axes if rng.random() < 0.5] or list(model.axes)[:1]
    others = tuple(place for place, name in enumerate(model.axes) if name not in by)
    start = rng.dirichlet(np.ones(model.size)).reshape(shape)
    shares = start.sum(others)
    m, second = ((start * each.reshape(shape)).sum(others) / shares for each in oracle.longevity_moments(case.U)[:2])
    found = bd.variance_components(model, "longevity", by[::-1], start)
    assert_allclose(found.within, np.sum(shares * (second - m**2)))
    assert_allclose(found.between, np.sum(shares * m**2) - np.sum(shares * m) ** 2, atol=1e-12)
    assert found.mean_by_group.dims == tuple(by)
    assert_allclose(found.mean_by_group, m)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("outcome", ["longevity", "lifetime_reproduction"])
def test_the_parts_of_luck_add_up(seed, outcome):
    model = with_laws(seed)[0]
    found = bd.variance_components(model, outcome, next(iter(model.axes)), np.ones(model.shape))
    assert found.luck.min() >= 0
    assert_allclose(found.luck.sum(), found.within, 1e-10)
    assert_allclose(found.within + found.between, found.variance, 1e-10)
    for ages in (None, 3):
        assert_allclose(found.luck_by_age(ages).sum("age"), found.luck, 1e-10, 1e-13)


def test_each_kind_of_luck_is_found_where_it_falls():
    """At age 0 an individual survives or not, draws a size, and meets a year. At age 1 it breeds, once."""
    model = bd.Model(
        {"year": bd.Environment([0.5, 0.5], values=[0, 2]), "size": bd.Classes(2, values=[1, 7]), "age": bd.Ages(2)},
        survival=bd.Kernel(0.8, size=[0.5, 0.5]),
        reproduction=bd.Kernel("(size + year) * age", size=[1, 0]),
    )
    found = bd.variance_components(model, "lifetime_reproduction", "age")
    assert list(found.luck.kind) == ["start", "survival", "growth", "environment", "fecundity"]
    expected = [[0, 0.8 * 0.2 * 25, 0.8 * 9, 0.8 * 1, 0], [0, 0, 0, 0, 0.8 * 5]]
    assert_allclose(found.luck_by_age(), expected, atol=1e-13)


def test_an_outcome_without_variance():
    model = bd.Model({"age": bd.Ages(30), "group": bd.Classes(3)}, survival=bd.Kernel(1))
    with pytest.warns(bd.BigdemogWarning, match="no variance"):
        found = bd.variance_components(model, "longevity", "group", {"group": [0.1, 0.2, 0.7]})
    assert found.within == found.between == found.luck.sum() == 0
    assert math.isnan(found.icc)


def test_the_frailty_mixture_follows_its_weibull_laws():
    model = bd.example("weibull_frailty")
    p = model.parameters
    means = np.exp(-((np.arange(100)[:, None] / p["scale"]) ** p["shape"])).sum(axis=0)
    found = bd.variance_components(model, "longevity", "group")
    assert_allclose(found.between, p["shares"] @ means**2 - (p["shares"] @ means) ** 2)


@pytest.mark.parametrize(
    ("environment", "cohort"),
    [
        (bd.Environment.sequence(2), [1 + 0.5 * 5, 5]),
        (bd.Environment.periodic(2), [1.5 / 0.6, 1.8 / 0.6]),
        (bd.Environment.independent([0.5, 0.5]), [1 + 0.5 / 0.35, 1 + 0.8 / 0.35]),
        (bd.Environment.markov([[0.8, 0.4], [0.2, 0.6]]), [0.62 / 0.28, 0.92 / 0.28]),
    ],
)
def test_cohort_and_period_results(environment, cohort):
    model = bd.Model({"year": environment}, survival=bd.Kernel([0.5, 0.8]))
    found = bd.by_environment(model, "longevity")
    assert_allclose(found.cohort_mean, cohort)
    assert_allclose([found.period_mean, found.period_variance], [[2, 5], [2, 20]])
    assert_allclose(bd.growth(model.with_environment(year=1)).rate, 0.8)
    assert "period_mean" in repr(found)
