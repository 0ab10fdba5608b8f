import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bigdemog as bd
from tests import lives
from tests.random_models import random_case

LAWS = ["poisson", "bernoulli", "negative_binomial", "poisson_lognormal"]


def moments_of(distribution):
    values, chances = distribution[distribution.dims[0]].values, distribution.values
    mean = values @ chances
    variance = (values - mean) ** 2 @ chances
    return chances.sum(), mean, variance, (values - mean) ** 3 @ chances / variance**1.5


def with_laws(seed):
    """A random model in which each kernel has its own law and tie; and, for each, what a simulation needs."""
    case, rng = random_case(seed), np.random.default_rng(seed)
    s, kernels, broods = case.U.sum(axis=0), [], []
    for place, (kernel, F) in enumerate(zip(case.model.reproduction, case.births, strict=True)):
        law, tie = LAWS[(seed + place) % 4], ["independent", "survivors", "fatal"][rng.integers(3)]
        tie = "independent" if law == "bernoulli" or s.min() == 0 else tie
        p = {"independent": 0.95, "survivors": 0.8, "fatal": 0.9 * (1 - s)}[tie] * np.ones(len(s))
        extra = {"dispersion": 1.2} if "_" in law else {}
        kernels.append(
            kernel.with_offspring(bd.Offspring(law, breeding=tie, probability=p.reshape(case.model.shape), **extra))
        )
        alive, dead = {"independent": (p, p), "survivors": (p, 0 * p), "fatal": (0 * p, p / (1 - s))}[tie]
        broods.append((law, alive, dead, F.sum(axis=0) / (s * alive + (1 - s) * dead)))
    return bd.Model(case.model.axes, survival=case.model.survival, reproduction=kernels), case.U, broods


@pytest.mark.parametrize("seed", range(12))
def test_moments_agree_with_distributions_and_with_simulated_lives(seed):
    (model, U, broods), rng, count = with_laws(seed), np.random.default_rng(seed), 40_000
    start = rng.dirichlet(np.ones(len(U)))
    ages, children = np.zeros((2, count), int)
    for who, state, following in lives.steps(rng, U, start, count):
        ages[who] += 1
        for law, alive, dead, mean in broods:
            breeds = rng.random(len(who)) < np.where(following < len(U), alive[state], dead[state])
            children[who] += breeds * lives.draw_counts(rng, law, mean[state], 1.2)
    for analysis, sample, least in ((bd.longevity, ages, 1), (bd.lifetime_reproduction, children, 0)):
        found = analysis(model, start)
        lives.assert_moments(sample, found)
        distribution = found.distribution(400)
        assert_allclose(moments_of(distribution), [1, found.mean, found.variance, found.skewness], 1e-5)
        assert_allclose(np.bincount(sample - least, minlength=5)[:5] / count, distribution[:5], atol=0.01)
        assert_allclose(found.distribution().sum(), 1, 1e-9)


def one_state(offspring, s=0.0, b=2.0):
    return bd.lifetime_reproduction(bd.Model.from_matrices([[s]], [[b]], offspring=offspring))


@pytest.mark.parametrize(
    ("offspring", "law"),
    [
        ("poisson", stats.poisson(2)),
        (bd.Offspring(dispersion=1), stats.poisson(2)),
        (bd.Offspring("poisson_lognormal", dispersion=1), stats.poisson(2)),
        (bd.Offspring("overdispersed", dispersion=5), stats.nbinom(0.5, 0.2)),
    ],
)
def test_one_step_follows_the_law(offspring, law):
    found = one_state(offspring)
    assert_allclose([found.mean, found.variance, found.skewness], law.stats("mvs"))
    assert_allclose(found.distribution(12), law.pmf(np.arange(13)), 1e-7)
    assert_allclose(found.probability_of_none, law.pmf(0))


def test_a_fixed_brood_scales_longevity():
    found = one_state("fixed", s=0.75)
    assert_allclose([found.mean, found.variance], [8, 4 * 12])
    assert_allclose(found.distribution(4), [0, 0, 0.25, 0, 0.1875], atol=1e-15)
    with pytest.raises(bd.BigdemogError, match="must be whole"):
        one_state("fixed", s=0.75, b=0.5).distribution()


def test_ties_to_survival():
    survivors = one_state(bd.Offspring("bernoulli", breeding="survivors"), s=0.75, b=0.75)
    assert_allclose(survivors.distribution(3), stats.geom(0.25, loc=-1).pmf(range(4)))
    fatal = one_state(bd.Offspring("fixed", breeding="fatal", probability=0.1), s=0.75, b=0.3)
    assert_allclose(fatal.distribution(), [0.6, 0, 0, 0.4], atol=1e-15)


def test_survivors_of_the_last_age_breed_before_they_are_removed():
    offspring = bd.Offspring("bernoulli", breeding="survivors")
    model = bd.Model({"age": bd.Ages(2)}, survival=bd.Kernel(0.5), reproduction=bd.Kernel(0.5), offspring=offspring)
    assert_allclose(bd.lifetime_reproduction(model).distribution(), [0.5, 0.25, 0.25])


def test_given_moments_stand_in_for_a_law_and_a_tie():
    tied = one_state(bd.Offspring(breeding="survivors"), s=0.6)
    given = one_state(bd.Offspring(variance=2 + 4 * 0.4 / 0.6, covariance=2 * 0.4), s=0.6)
    assert_allclose([given.mean, given.variance], [tied.mean, tied.variance])
    with pytest.warns(bd.BigdemogWarning, match="third moment"):
        assert math.isnan(given.skewness)
    with pytest.raises(bd.BigdemogError, match="only moments are given"):
        given.distribution()
    assert_allclose(
        one_state(bd.Offspring(variance=2, third_moment=2), 0.6).skewness, one_state("poisson", 0.6).skewness
    )


def test_a_kernel_without_a_law_takes_the_models():
    births = bd.Kernel(0.25).with_offspring(bd.Offspring(breeding="survivors"))
    model = bd.Model({"x": bd.Classes(1)}, survival=bd.Kernel(0.5), reproduction=births, offspring="bernoulli")
    assert_allclose(bd.lifetime_reproduction(model).probability_of_none, 2 / 3)


def test_an_endless_life_gives_endless_offspring_only_if_it_breeds():
    U = [[0, 0, 0], [0.25, 1, 0], [0.5, 0, 1]]
    found = bd.lifetime_reproduction(bd.Model.from_matrices(U, np.diag([2, 0, 0])), {"stage": 0})
    assert_allclose([found.mean, found.variance, found.probability_of_none], [2, 2, math.exp(-2)])
    with pytest.warns(bd.BigdemogWarning, match="stage=1 never dies"):
        found = bd.lifetime_reproduction(bd.Model.from_matrices(U, np.diag([2, 1, 0])), {"stage": 0})
    assert found.mean == math.inf
    assert_allclose(found.distribution().sum(), 0.75)


def test_no_reproduction():
    found = bd.lifetime_reproduction(bd.Model.from_matrices([[0.5]]))
    assert (found.mean, found.variance, found.probability_of_none) == (0, 0, 1)


@pytest.mark.parametrize(
    ("offspring", "message"),
    [
        (lambda: "bernoulli", r"F: .*stage=0 \(2\).*cannot exceed 1"),
        (lambda: bd.Offspring(breeding="fatal", probability=0.6), "add up to over 1"),
        (lambda: bd.Offspring(breeding="fatal"), "Give `probability`"),
        (lambda: bd.Offspring(probability=0), "no breeders"),
        (lambda: bd.Offspring(probability=1.5), "exceeds 1"),
        (lambda: bd.Offspring(dispersion=0.5), "dispersion is below 1"),
        (lambda: bd.Offspring(variance=-1), "variance is negative"),
        (lambda: bd.Offspring(covariance=0.9), "covariance .* is impossible.*stage=0"),
        (lambda: bd.Offspring("poisson", dispersion=2), "takes no dispersion"),
        (lambda: "negative_binomial", "needs a dispersion"),
        (lambda: bd.Offspring(dispersion="thetta"), "unknown axis or parameter 'thetta'"),
    ],
)
def test_an_impossible_law_is_explained(offspring, message):
    with pytest.raises(bd.BigdemogError, match=message):
        one_state(offspring(), s=0.5)
