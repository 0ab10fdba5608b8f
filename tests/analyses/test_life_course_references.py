import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import reference


@pytest.mark.parametrize("name", ["whale_rounded", "whale_unrounded", "whale_rates_matching_print"])
def test_caswell_2009(name):
    given, expected = reference.case(name)
    model = bd.Model.from_matrices(given["U"], given["F"])
    N, life = bd.fundamental_matrix(model), bd.longevity(model)
    assert_allclose(N.toarray(), expected["N"], 1e-8, 1e-12)
    assert_allclose(N.variances(), expected["var_visits"], 1e-8, 1e-12)
    assert_allclose(life.by_state, expected["life_expectancy"], 1e-8)
    assert_allclose(life.variance_by_state, expected["var_longevity"], 1e-8)
    assert_allclose(life.visits, np.array(expected["N"])[:, 0], 1e-8)
    assert_allclose(bd.lifetime_reproduction(model).by_state, expected["FN_row1"], 1e-8)
    assert_allclose(bd.visits(model, {"stage": 3}).variance_by_state, expected["var_visits"][3], 1e-8)


def test_caswell_2009_in_two_environments():
    given, expected = reference.case("whale_two_environments")
    life = bd.longevity(bd.Model.from_groups(given["U_by_environment"], D=given["D"]))
    assert_allclose(life.by_state.values.ravel(), expected["life_expectancy"], 1e-9)
    assert_allclose(life.variance_by_state.values.ravel(), expected["var_longevity"], 1e-9)


def two_groups():
    U = [[[0, 0, 0], [0.6, 0.4, 0.1], [0, 0.4, 0.7]], [[0, 0, 0], [0.3, 0.3, 0.2], [0, 0.2, 0.4]]]
    F = [np.outer([1, 0, 0], fertility) for fertility in ([0, 0.5, 2], [0, 0.2, 1])]
    return bd.Model.from_groups(U, F, D=[[0.9, 0.2], [0.1, 0.8]]), {"stage": 0, "group": [0.4, 0.6]}


@pytest.mark.parametrize(
    ("outcome", "totals", "means", "variances"),
    [
        (
            "longevity",
            [2.512726964, 7.175238466, 0.6454011458, 0.08252536594],
            [3.496648566, 1.85677923],
            [11.63627421, 4.201214636],
        ),
        (
            "lifetime_reproduction",
            [1.587953504, 15.4820028, 1.138807235, 0.0685169515],
            [2.894938911, 0.7166298999],
            [27.52169533, 7.45554111],
        ),
    ],
)
def test_the_formulas_of_van_daalen_and_caswell_2020(outcome, totals, means, variances):
    model, start = two_groups()
    found = bd.variance_components(model, outcome, by="group", start=start)
    assert_allclose([found.mean, found.within, found.between, found.icc], totals, 1e-9)
    assert_allclose(found.mean_by_group, means, 1e-9)
    assert_allclose(found.variance_by_group, variances, 1e-9)


def test_the_fire_chain():
    assert_allclose(bd.example("fire_plant").axes["fire"].stationary, [0.49, 0.2499, 0.127449, 0.132651])


def test_lomatium_in_a_fire_chain():
    U, F = np.zeros((2, 4, 9, 9))
    for row in csv.DictReader(reference.database("matrices/lomatium_stand_in.csv").read_text().splitlines()):
        at = int(row["fire_state"]) - 1, int(row["to"]) - 1, int(row["from"]) - 1
        U[at], F[at] = float(row["U"]), float(row["F"])
    fire = bd.example("fire_plant").axes["fire"]
    model = bd.Model.from_groups(U, F, D=fire.chain)
    found = bd.variance_components(model, "lifetime_reproduction", "group", {"stage": 0, "group": fire.stationary})
    assert_allclose([found.mean, found.within, found.between], [0.70225, 6.5937, 0.01764], 3e-4)


@pytest.mark.filterwarnings("ignore:survival exceeds 1", "ignore:the entropy leaves out")
@pytest.mark.parametrize("name", reference.R_MATRICES)
def test_popbio_and_rage(name):
    given, R = reference.r_matrix(name)
    model, first = bd.Model.from_matrices(given["U"], given["F"]), {"stage": 0}
    renewal, mixed, N = bd.renewal(model, start=first), bd.longevity(model, given["n0"]), bd.fundamental_matrix(model)
    table, mature = bd.life_table(model, first, until=0.01), bd.maturity(model, first)
    found = {
        "lambda": bd.growth(model).rate,
        "stable_stage": bd.growth(model).stable,
        "R0_Rage": renewal.net_reproductive_rate,
        "gen_time_R0": renewal.generation_time,
        "gen_time_age_diff": renewal.mean_parent_age,
        "gen_time_cohort_long": renewal.cohort_generation_time,
        "life_expect_mean_all": mixed.by_state,
        "life_expect_var_all": mixed.variance_by_state,
        "life_expect_mean_mix": mixed.mean,
        "life_expect_var_mix": mixed.variance,
        "mature_prob": mature.probability,
        "mature_age": mature.mean_age,
        "longevity": table.survivorship.age[-1],
        "lx": table.survivorship,
        "mx": table.fertility,
        "entropy_k": table.entropy,
    }
    if name == "hudsonia_A86":
        # Rage stops at 20,000 steps, when this cohort is still breeding.
        long = bd.life_table(model, first, ages=20_001)
        found["gen_time_cohort_long"] = np.average(long.fertility.age + 1, weights=long.survivorship * long.fertility)
    for key, value in found.items():
        assert_allclose(value, R[key], 1e-8, 1e-11, err_msg=key)
    assert_allclose(N.toarray(), R["fundamental_matrix"]["N"], 1e-9, 1e-11)
    assert_allclose(N.variances(), R["fundamental_matrix"]["var"], 1e-9, 1e-11)
