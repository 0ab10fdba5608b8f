"""Mean years, cycles, rules at their limits, and equilibria that are slow to reach."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests.simulation.test_against_exact_results import assert_mean


def one(survival, fecundity, environment=None, **options):
    axes = {"s": bd.Classes(1)} | ({"e": environment} if environment else {})
    births = fecundity if isinstance(fecundity, bd.Kernel) else bd.Kernel(fecundity)
    return bd.Model(axes, survival=bd.Kernel(survival), reproduction=births, **options)


def test_a_mean_year_has_the_law_of_the_mean_rates():
    def model(s, p, b, environment=None):
        law = bd.Offspring(breeding="survivors", probability=p)
        return one(s, bd.Kernel(b).with_offspring(law), environment)

    varying = model("choose(e, 0.2, 0.8)", "choose(e, 0.5, 1)", "choose(e, 0, 4)", bd.Environment([0.5, 0.5]))
    totals = bd.simulate(varying, 1, 1, 40_000, 1, environmental=False).totals.values[:, 1]
    exact = bd.branching(model(0.5, 0.9, 2))
    assert_mean(totals, 2.5)
    assert_mean((totals - 2.5) ** 2, exact.variance(1, 1).values[1])


def test_offspring_of_a_mean_year_go_where_the_years_would_send_them():
    model = bd.Model(
        {"s": bd.Classes(2), "e": bd.Environment([0.25, 0.75])},
        survival=bd.Kernel(0),
        reproduction=bd.Kernel("choose(e, 4, 1) * (s == 0)", s=lambda e: np.eye(2)[e]),
    )
    assert_mean(bd.simulate(model, [1, 0], 2, 20_000, 1, environmental=False).totals.values[:, 2], 1.75)


def test_a_cycle_is_no_noise():
    model = one(0, "choose(e, 4, 0.25)", bd.Environment.periodic(2))
    assert_allclose(bd.project(model, 1, 4, environment=0).sum("s"), [1, 4, 1, 4, 1])
    assert_allclose(bd.project(model, 1, 4).sum("s"), [1, 2.125, 1, 2.125, 1])
    runs = bd.simulate(model, 1, 3, 2, environment=1, demographic=False, environmental=False)
    assert_allclose(runs.totals, [[1, 0.25, 1, 0.25]] * 2)
    with pytest.raises(bd.BigdemogError, match="goes round a cycle"):
        bd.equilibrium(one(0, "choose(e, 4, 0.2) / (1 + population)", bd.Environment.periodic(2)))
    with pytest.warns(bd.BigdemogWarning, match="cycle of e is averaged"):
        mixed = bd.Model({**model.axes, "rain": bd.Environment([0.5, 0.5])}, survival=bd.Kernel(0.5))
        bd.simulate(mixed, 1, 1, environmental=False)


def test_immigrants_refill_an_empty_replicate():
    model = one(0.3, 0.2, regulation=lambda survivors, rng: survivors + (rng.poisson(1, survivors.shape) if rng else 1))
    assert_mean(bd.simulate(model, 0, 30, 3000, 1).totals.values[:, -1], 2)
    assert_allclose(bd.equilibrium(model, 0).total, 2)


def test_immigrants_breed_in_the_environment_of_their_year():
    births = bd.Kernel("choose(e, 0, 3)").after_survival()
    model = one(0, births, bd.Environment([0.5, 0.5]), regulation=lambda survivors: survivors + 1)
    assert_allclose(bd.simulate(model, 0, 1, 2, environment=1, demographic=False).totals[:, 1], 4)
    assert_allclose(bd.project(model, 0, 1)[1], 2.5)


def test_a_function_that_reduces_its_argument_sees_one_replicate():
    model = one(0, lambda population: 0.5 if np.any(population > 100) else 1.5)
    assert_mean(bd.simulate(model, 40, 3, 300, 1).totals.values[:, 2], 90)
    found, twin = (bd.simulate(each, 60, 3, 300, 1) for each in (model, one(0, "ifelse(population > 100, 0.5, 1.5)")))
    assert_allclose(found.totals, twin.totals)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (bd.Vacancies("s", "a", 30, ["j", "j"]), "names a class twice"),
        (bd.Ceiling("K"), "is an array"),
        (lambda survivors: survivors - 5, "impossible count"),
    ],
)
def test_rules_that_would_give_impossible_counts(rule, message):
    with pytest.raises(bd.BigdemogError, match=message):
        model = bd.Model(
            {"s": bd.Classes(["j", "a"])}, survival=bd.Kernel(0.9), parameters={"K": [2, 3]}, regulation=rule
        )
        bd.project(model, [10, 10], 4)


@pytest.mark.filterwarnings("ignore:the population dies out")
@pytest.mark.parametrize(
    ("model", "total"),
    [
        (one(0.5, 0.501, regulation=bd.Ceiling(1e6)), 1e6),
        (one(0.5, 0.499, regulation=bd.Ceiling(100)), 0),
        (one(0.99, "0.0099 / (1 + population / 1e4)"), 0),
        (one(0.99, "0.0101 / (1 + population / 1e9)"), 1e7),
    ],
)
def test_an_equilibrium_that_is_slow_to_reach(model, total):
    assert_allclose(bd.equilibrium(model).total, total, 1e-6)
