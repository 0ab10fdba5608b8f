from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import reference


def test_house_sparrows():
    found = bd.estimate(
        pd.read_csv(reference.database("individuals/sparrowdata.csv")), offspring="recruits", survived="survival"
    )
    assert_allclose([found.rate, found.demographic_variance], [0.90035618, 0.48827329], 1e-8)
    assert bd.demographic_variance(found.model).total == found.demographic_variance
    assert bd.lifetime_reproduction(found.model).variance > 0


def simulated(years, seed=0, steadiness=1):
    """Yearly samples of 3, 6 and 11, with survival Beta(2, 3) by year and Poisson(0.5 + survived) offspring."""
    rng = np.random.default_rng(seed)
    year = np.repeat(np.arange(years), np.resize([3, 6, 11], years))
    survived = rng.random(len(year)) < rng.beta(2 * steadiness, 3 * steadiness, years)[year]
    return {"year": year, "age": np.ones(len(year)), "survived": survived, "offspring": rng.poisson(0.5 + survived)}


def test_the_components_are_unbiased_in_small_yearly_samples():
    row = bd.estimate(simulated(30_000)).by_class.loc[1]
    assert_allclose(row[["offspring_variance", "survival_variance", "covariance"]], [1.1, 0.2, 0.2], 0.02)


@pytest.mark.parametrize(("resample", "steadiness"), [("records", 1000), ("years", 1)])
def test_intervals_have_the_width_of_the_sampling_error(resample, steadiness):
    spread = np.std([bd.estimate(simulated(90, seed, steadiness)).demographic_variance for seed in range(60)])
    found = bd.estimate(simulated(90, 0, steadiness))
    lower, upper = found.intervals(replicates=120, resample=resample).sel(quantity="demographic_variance")
    assert lower < found.demographic_variance < upper
    assert_allclose(upper - lower, 2 * 1.96 * spread, 0.35)


RECORDS = {
    "year": [1, 1, 1, 2, 2, 1, 1, 2, 2],
    "age": [1, 1, 1, 1, 1, 2, 3, 2, 2],
    "survived": [1, 0, 1, 0, 1, 1, 0, 1, 1],
    "offspring": [0, 1, 0, 0, 2, 1, 1, 0, 3],
}


def test_unknown_sex_is_the_average_over_all_assignments():
    unsexed = np.array([1, 0, 0, 0, 0, 1, 0, 0, 1])
    tables = []
    for daughters in product((0, 1), repeat=3):
        offspring = np.array(RECORDS["offspring"])
        offspring[unsexed > 0] += daughters
        tables.append(bd.estimate(RECORDS | {"offspring": offspring}, last_class=2).by_class)
    found = bd.estimate(RECORDS | {"unsexed": unsexed}, unknown_sex="unsexed", last_class=2)
    assert_allclose(found.by_class, np.mean(tables, axis=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, r"class 3 has too few records \(1\)"),
        ({"age": [1] * 5 + [3] * 4}, "class 2 has no records"),
        ({"survived": [1] * 8 + [2]}, "record 9 has survived = 2"),
        ({"offspring": [None] + [1] * 8}, "record 1 has offspring"),
        ({"age": [1.5] * 9}, "whole number"),
        ({"year": [1]}, "equal columns"),
    ],
)
def test_bad_records_are_explained(change, message):
    with pytest.raises(bd.BigdemogError, match=message):
        bd.estimate(RECORDS | change)
