import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd


def test_a_leslie_model_gives_its_rates_back():
    table = bd.life_table(bd.Model.from_leslie([0.5, 0.8], [0, 2, 3])).to_dataframe()
    assert_allclose(table.survivorship, [1, 0.5, 0.4])
    assert_allclose(table.death_probability, [0.5, 0.2, 1])
    assert_allclose(table.mortality, [-math.log(0.5), -math.log(0.8), math.inf])
    assert_allclose(table.fertility, [0, 2, 3])
    assert_allclose(table.life_expectancy, [1.9, 1.8, 1])


def test_constant_mortality():
    table = bd.life_table(bd.Model.from_matrices([[0.9]]))
    assert_allclose([table.entropy, table.discrete_entropy], [-9 * math.log(0.9), 1], 1e-9)


def test_rates_stay_accurate_where_survivorship_underflows():
    table = bd.life_table(bd.Model.from_matrices([[0.01, 0], [0.01, 0.02]]), ages=400)
    assert table.survivorship[-1] == 0
    assert_allclose(table.death_probability[-1], 0.98)


def test_the_table_agrees_with_the_moments_of_an_ipm():
    model = bd.example("soay_sheep")
    table = bd.life_table(model)
    births = table.survivorship * table.fertility
    assert_allclose(table.survivorship.sum(), bd.longevity(model).mean)
    assert_allclose(births.sum(), bd.lifetime_reproduction(model).mean)
    assert_allclose(np.average(births.age + 1, weights=births), bd.renewal(model).cohort_generation_time)


def test_a_cohort_that_never_dies_out():
    with pytest.warns(bd.BigdemogWarning, match="never dies"):
        table = bd.life_table(bd.Model.from_matrices([[0, 0], [0.5, 1]]))
        assert math.isnan(table.entropy)
    assert list(table.survivorship) == [1, 0.5]


def test_entropy_is_that_of_the_whole_life_however_few_rows_are_shown():
    model = bd.Model.from_matrices([[0, 0], [0.5, 0.9]])
    assert_allclose(bd.life_table(model, ages=3).discrete_entropy, 4 / 3)
    with pytest.warns(bd.BigdemogWarning, match="leaves out"):
        assert bd.life_table(model, until=0.3).discrete_entropy < 1
