import math

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import oracle

matrices = bd.Model.from_matrices


def test_a_mixed_start_includes_the_spread_of_the_means():
    life = bd.longevity(matrices([[0.5, 0], [0, 0.8]]), [0.5, 0.5])
    assert_allclose([life.mean, life.variance], [3.5, 13.25])


def test_a_state_that_never_dies_is_named():
    model = matrices([[0, 0, 0], [0.5, 1, 0], [0, 0, 0.5]], stages=["seed", "tree", "herb"])
    assert bd.growth(model).rate == 1
    with pytest.warns(bd.BigdemogWarning, match="infinite.*stage=tree never dies"):
        life = bd.longevity(model)
    assert life.mean == life.variance == math.inf
    assert list(life.by_state) == [math.inf, math.inf, 2]
    assert bd.longevity(model, {"stage": "herb"}).mean == 2


def test_a_class_of_several_states_that_never_dies():
    with pytest.warns(bd.BigdemogWarning, match="never dies"):
        assert bd.longevity(matrices([[0.1, 0, 0], [0.2, 0.3, 0.9], [0, 0.7, 0.1]])).mean == math.inf


def test_a_life_of_fixed_length_has_no_variance():
    life = bd.longevity(bd.Model({"age": bd.Ages(40)}, survival=bd.Kernel(1)))
    assert (life.mean, life.variance) == (40, 0)
    with pytest.warns(bd.BigdemogWarning, match="no variance"):
        assert math.isnan(life.skewness)


@pytest.mark.parametrize(
    ("U", "column"),
    [
        ([[0.2, 0], [0.5, 1.02]], 1),
        ([[0.6, 0], [0.5, 0.5]], 0),
        ([[0.2, 0], [0.5, 1.002]], 1),
        ([[0, 0.999], [1.005, 0]], 0),
    ],
)
def test_survival_too_far_above_one_is_an_error_that_names_the_column(U, column):
    with pytest.warns(bd.BigdemogWarning, match="survival exceeds 1"):
        model = matrices(U)
        assert_allclose(bd.growth(model).rate, np.abs(np.linalg.eigvals(U)).max())
        with pytest.raises(bd.BigdemogError, match=f"column of U for stage={column}.*rescale"):
            bd.longevity(model)


def test_survival_slightly_above_one_is_graded():
    assert_allclose(bd.longevity(matrices([[0.5, 0], [0.5 + 1e-12, 0.5]])).mean, 4)
    with pytest.warns(bd.BigdemogWarning, match="1.002"):
        model = matrices([[0.5, 0], [0.502, 0.5]])
    with pytest.warns(bd.BigdemogWarning, match="1.002"):
        assert_allclose(bd.longevity(model).mean, 4.008)


@pytest.fixture
def plant():
    return bd.Model(
        {
            "size": bd.Mesh(0, 4, 8),
            "weather": bd.Environment([[0.7, 0.4], [0.3, 0.6]], labels=["dry", "wet"]),
            "age": bd.Ages(4),
        },
        survival=bd.Kernel("0.4 + 0.1 * size + 0.1 * weather", size=bd.Normal("0.5 + 0.8 * size", 0.5)),
        reproduction=bd.Kernel("0.2 * size", size=bd.Normal("1 + 0.5 * weather", 0.5)),
    )


def test_axes_left_out_of_a_start_keep_the_default_marginal(plant):
    U, F = plant.U.toarray(), plant.F.toarray()
    newborns = (F @ oracle.perron(U + F)[1]).reshape(plant.shape)
    start = newborns.sum(axis=1, keepdims=True) * np.array([0, 1])[:, None] / newborns.sum()
    expected = start.ravel() @ oracle.longevity_moments(U)[0]
    labelled = xr.DataArray(start, dims=tuple(plant.axes)).transpose("age", "size", "weather")
    for given in ({"weather": "wet"}, {"weather": [0, 3]}, {"weather": {"wet": 1}}, start, 7 * start.ravel(), labelled):
        assert_allclose(bd.longevity(plant, given).mean, expected)
    one = bd.longevity(plant, {"size": 1.3, "weather": "dry", "age": 2})
    assert_allclose(one.mean, one.by_state.sel(size=1.25, weather="dry", age=2))


def test_without_newborns_the_start_is_the_first_state_in_the_stationary_environment(plant):
    life = bd.longevity(bd.Model(plant.axes, survival=plant.survival))
    assert_allclose(life.mean, life.by_state.values[0, :, 0] @ [4 / 7, 3 / 7])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"wether": "wet"}, "Did you mean 'weather'"),
        ({"weather": "wett"}, "Did you mean 'wet'"),
        ({"size": 7}, "not on the mesh"),
        ({"age": [1, 2]}, "2 weights for 4 states"),
        ({"weather": [1, -1]}, "negative"),
        (np.ones(3), r"shape \(3,\)"),
        (np.zeros(64), "zero everywhere"),
        (np.full(64, np.nan), "finite"),
    ],
)
def test_a_bad_start_is_explained(plant, start, message):
    with pytest.raises(bd.BigdemogError, match=f"start: .*{message}"):
        bd.longevity(plant, start)


@pytest.mark.parametrize("solver", ["auto", "band"])
@pytest.mark.parametrize("sd", [0.1, 0.15, 0.2])
def test_a_life_too_long_for_double_precision_is_refused(sd, solver):
    """Only the small die, and the large almost never shrink. Life expectancies are 2e52, 1e24 and 2e14."""
    survival = bd.Kernel("ifelse(z < 3, 0.5, 1)", z=bd.Normal("0.5 + 0.93 * z", sd))
    with pytest.raises(bd.BigdemogError, match="almost never dies"):
        bd.longevity(bd.Model({"z": bd.Mesh(0, 10, 200)}, survival=survival, solver=solver))


def test_a_very_long_life_comes_with_its_accuracy():
    with pytest.warns(bd.BigdemogWarning, match="correct digits"):
        assert_allclose(bd.longevity(matrices([[1 - 1e-11]])).mean, 1e11, 1e-4)


def test_a_start_far_off_the_mesh_warns(plant):
    with pytest.warns(bd.BigdemogWarning, match="far outside"):
        bd.longevity(plant, {"size": bd.Normal(100, 1)})
