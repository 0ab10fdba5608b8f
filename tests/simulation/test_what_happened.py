"""Counts and years that a simulation keeps, series that it replays, and rates that name the time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigdemog as bd
from tests.analyses.test_random_years import driven

pytestmark = pytest.mark.filterwarnings("ignore:.*lost over the edge")


def ones(model):
    return np.full([axis.size for name, axis in model.axes.items() if name != "year"], 5)


@pytest.mark.parametrize("seed", range(7))
def test_a_run_is_the_product_of_the_kernels_that_were_drawn(seed):
    model = driven(seed)
    runs = bd.simulate(model, ones(model), 6, 3, seed, demographic=False, keep=True)
    n, drawn = ones(model).astype(float), runs.drawn.sel(replicate=2)
    for time in range(6):
        year = model.frozen(rain=float(drawn.rain[time]))
        year = year.with_environment(year=int(drawn.year[time])) if "year" in drawn else year
        x = np.stack([n * (i == drawn.year[time].item()) for i in range(2)], 1) if "year" in drawn else n
        n = (year.A @ x.ravel()).reshape(model.shape)
        n = n.sum(axis=1) if "year" in drawn else n
    assert_allclose(runs.counts[2, 6], n, 1e-10)
    assert_allclose(bd.project(model, ones(model), 6, replay=drawn)[6], n, 1e-10)
    assert_allclose(bd.simulate(model, ones(model), 6, 3, 99, demographic=False, replay=runs.drawn).totals, runs.totals)


def test_keeping_changes_no_draw():
    model = driven(4)
    plain, kept = (bd.simulate(model, ones(model), 8, 40, 1, keep=keep) for keep in (None, "stage"))
    assert_array_equal(kept.counts.sum("stage"), plain.totals)
    assert plain.drawn.equals(kept.drawn)
    assert_array_equal(bd.simulate(model, ones(model), 8, 40, 1, keep="stage", workers=2).counts, kept.counts)
    with pytest.raises(bd.InputError, match="keep"):
        _ = plain.counts


def scalar(rate, **options):
    return bd.Model(
        {"stage": bd.Classes(1)}, survival=bd.Kernel(0), reproduction=bd.Kernel(rate), offspring="fixed", **options
    )


def test_rates_and_drivers_name_the_time():
    for model in (scalar("1 + time"), scalar("heat", drivers={"heat": bd.Driver("1 + time")})):
        assert_allclose(bd.project(model, 1, 4).values.ravel(), [1, 1, 2, 6, 24])
        for options in ({}, {"demographic": False}, {"environmental": False}):
            assert_allclose(bd.simulate(model, 1, 4, 2, **options).totals[1], [1, 1, 2, 6, 24])
        with pytest.raises(bd.InputError, match="change with time"):
            bd.growth(model)
    assert_allclose(bd.growth(scalar("1 + time", parameters={"time": 2})).rate, 3)


def test_a_release_for_five_years_and_a_falling_ceiling():
    model = bd.Model.from_matrices(
        np.eye(2), regulation=lambda survivors, time: survivors + np.array([0, 10]) * (time < 5)
    )
    assert_array_equal(bd.simulate(model, [0, 0], 7, 3).totals[0], [0, 10, 20, 30, 40, 50, 50, 50])
    assert_allclose(bd.project(scalar(2, regulation=bd.Ceiling("9 - time")), 4, 3).values.ravel(), [4, 8, 8, 7])


def test_a_replayed_series_is_read_by_label_and_checked():
    model = bd.Model.from_years({2001: [[0.5]], 2002: [[1.0]]}, [[1.0]])
    table = pd.DataFrame({"year": [2001, 2002, 2002]}, index=[2, 0, 1])
    assert_allclose(bd.project(model, 1, 3, replay=table).values.ravel(), [1, 2, 4, 6])
    for replay, message in [
        ({"year": [2001]}, "each of the 3 steps"),
        ({"year": [1999] * 3}, "1999"),
        ({"yr": [1]}, "year"),
        ([1], "dict"),
    ]:
        with pytest.raises(bd.InputError, match=message):
            bd.project(model, 1, 3, replay=replay)
    with pytest.raises(bd.InputError, match="no value at time 1"):
        bd.project(scalar("x", drivers={"x": bd.Driver(1, 0.1)}), 1, 3, replay={"x": [1, np.nan, 1]})
