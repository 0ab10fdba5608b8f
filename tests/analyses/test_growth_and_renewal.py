import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import bigdemog as bd

matrices = bd.Model.from_matrices
TWO_STAGES = [[0, 0], [0.5, 0.5]]


def test_ages_that_are_past_breeding_have_no_reproductive_value():
    growth = bd.growth(bd.Model.from_leslie([0.5] * 3, [1, 2, 0, 0]))
    assert_allclose(growth.rate, (1 + 5**0.5) / 2)
    assert_allclose(growth.reproductive_value / growth.reproductive_value[0], [1, 5**0.5 - 1, 0, 0])


def test_a_rate_set_by_a_class_that_does_not_breed_is_explained():
    model = matrices([[0, 0, 0], [0.5, 0.2, 0], [0, 0.3, 0.95]], [[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    with pytest.warns(bd.BigdemogWarning, match=r"stage=2, which does not breed.*0\.814143"):
        growth = bd.growth(model)
    assert_allclose([growth.rate, growth.breeding_rate], [0.95, 0.1 + 0.51**0.5])
    assert_allclose(growth.stable, [0, 0, 1])
    with pytest.warns(bd.BigdemogWarning, match="no meaning"):
        assert math.isnan(bd.renewal(model).mean_parent_age)


def test_unconnected_copies_have_no_unique_stable_distribution():
    F = [[0, 2], [0, 0]]
    with pytest.warns(bd.BigdemogWarning, match="not unique"):
        growth = bd.growth(matrices(block_diag(TWO_STAGES, TWO_STAGES), block_diag(F, F)))
    assert not growth.unique
    assert_allclose(growth.rate, (0.5 + 4.25**0.5) / 2)


def test_a_repeated_root_in_series_is_reported():
    with pytest.warns(bd.BigdemogWarning, match="repeated root"):
        growth = bd.growth(matrices([[0.5, 0], [0.3, 0.5]]))
    assert growth.rate == 0.5
    assert_allclose(growth.stable, [0, 1])


def test_a_model_without_a_cycle_has_rate_zero():
    with pytest.warns(bd.BigdemogWarning, match="λ is 0"):
        assert bd.growth(bd.Model({"age": bd.Ages(5)}, survival=bd.Kernel(0.9))).rate == 0


def test_net_reproductive_rate_counts_every_kind_of_newborn():
    assert_allclose(bd.renewal(matrices(TWO_STAGES, [[0, 2], [0, 1]])).net_reproductive_rate, 4)
    assert_allclose(bd.renewal(matrices(TWO_STAGES, [[0, 2], [0, 0]], [[0, 0], [0, 1]])).net_reproductive_rate, 4)


def generation_times(fecundity):
    renewal = bd.renewal(matrices(TWO_STAGES, [[0, fecundity], [0, 0]]))
    return renewal.generation_time, renewal.mean_parent_age, renewal.cohort_generation_time


def test_the_three_generation_times():
    assert_allclose(generation_times(2), [2.800974, 2.640388, 3], atol=1e-6)
    assert_allclose(generation_times(1), 3, 1e-12)


@pytest.mark.parametrize("gap", [1e-13, 1e-9, -1e-6, 2e-5, 1e-4])
def test_the_generation_time_is_smooth_through_replacement(gap):
    # λ = 1 + g needs the fecundity (1 + g)(1 + 2g).
    expected = 1 + math.log1p(2 * gap) / math.log1p(gap)
    assert_allclose(generation_times((1 + gap) * (1 + 2 * gap))[0], expected, 1e-9)


def test_one_state_and_no_reproduction():
    assert_allclose(bd.growth(matrices([[0.5]], [[0.7]])).rate, 1.2)
    assert_allclose(bd.renewal(matrices([[0.5]], [[0.7]])).net_reproductive_rate, 1.4)
    renewal = bd.renewal(matrices(TWO_STAGES))
    assert renewal.net_reproductive_rate == 0
    assert "no generation time" in repr(renewal)
    for field in ("generation_time", "cohort_generation_time"):
        with pytest.warns(bd.BigdemogWarning, match="there is no"):
            assert math.isnan(getattr(renewal, field))


def test_a_state_that_never_dies_makes_r0_infinite_only_if_it_breeds():
    U = [[0, 0, 0], [0.5, 0.2, 0], [0, 0.3, 1]]
    assert_allclose(bd.renewal(matrices(U, [[0, 4, 0], [0, 0, 0], [0, 0, 0]])).net_reproductive_rate, 2.5)
    with pytest.warns(bd.BigdemogWarning, match="stage=2 never dies"):
        assert bd.renewal(matrices(U, [[0, 0, 1], [0, 0, 0], [0, 0, 0]])).net_reproductive_rate == math.inf


def test_growth_of_the_mean_in_a_random_environment():
    model = bd.Model(
        {"year": bd.Environment.independent([0.5, 0.5], values=[2, 0.4])},
        survival=bd.Kernel(0),
        reproduction=bd.Kernel("year"),
    )
    assert_allclose(bd.growth(model).rate, 1.2)


def test_results_cannot_be_changed():
    growth = bd.growth(bd.example("right_whale"))
    with pytest.raises(AttributeError):
        growth.rate = 2
    with pytest.raises(ValueError, match=r"read-only|view"):
        growth.stable[0] = 1
    assert isinstance(growth.rate, float)
    assert np.isclose(growth.stable.sel(stage="mature"), 0.4343649636)
