"""A lag against dense matrices that are written out state by state."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog.model.model import changed, dynamic_core
from tests import oracle
from tests.derivatives.models import difference
from tests.derivatives.test_against_differences import check
from tests.random_models import stochastic


@pytest.mark.parametrize(("cells", "rate"), [(50, 0.98778022081), (200, 0.98778022093)])
def test_sheep_with_a_memory(cells, rate):
    assert_allclose(bd.growth(bd.example("soay_memory").with_cells(size=cells)).rate, rate, 1e-11)


def lagged(seed, **options):
    """The model, and its U and F over (z, p, q)."""
    rng, newborn, n = np.random.default_rng(seed), ["own", "parent"][seed % 2], 5
    axis = bd.Mesh(0, 3, n) if seed % 3 else bd.Classes(n)
    axes, z = {"z": axis, "p": bd.Lag("z", newborn=newborn), "q": bd.Classes(2)}, axis.values
    on_z, on_p = rng.choice([0, 0.4]), rng.choice([0, -0.3, 0.2])
    if seed % 3:
        move = bd.Normal("g + 0.1 * q" + f" + {on_z} * z" * bool(on_z) + f" + {on_p} * p" * bool(on_p), 0.6)
        table = np.array(
            [[oracle.normal_columns(z, 1 + 0.1 * q + on_z * z + on_p * p, 0.6) for p in z] for q in (0, 1)]
        )
    else:
        table = stochastic(rng, 2, n, n, n)

        def move(p, q, g):
            return table[int(q), int(p)] * g

    mixing, stays, U, F = stochastic(rng, 2, 2), seed % 5 == 4, np.zeros((n, n, 2) * 2), np.zeros((n, n, 2) * 2)
    for i, j, q, to in np.ndindex(n, n, 2, n):
        U[to, i, :, i, j, q] = (0.5 + 0.05 * z[j]) * (to == i if stays else table[q, j, to, i]) * mixing[:, q]
        F[to, i if newborn == "parent" else to, q, i, j, q] = (0.2 + 0.1 * z[i]) * table[q, j, to, i]
    order = list(rng.permutation(3))
    model = bd.Model(
        {name: axes[name] for name in np.array(list(axes))[order].tolist()},
        parameters={"g": 1.0, "s": 0.5, "f": 0.2},
        survival=bd.Kernel("s + 0.05 * p", **({} if stays else {"z": move}), q=mixing),
        reproduction=bd.Kernel("f + 0.1 * z", z=move),
        **options,
    )
    return model, *(x.transpose(order + [3 + k for k in order]).reshape(model.size, -1) for x in (U, F))


@pytest.mark.parametrize("seed", range(24))
def test_against_the_dense_oracle(seed, request):
    if seed >= 18:
        request.getfixturevalue("as_if_large")
    model, U, F = lagged(seed)
    assert_allclose([model.U.toarray(), model.F.toarray()], [U, F], atol=1e-14)
    assert_allclose(bd.growth(model).rate, oracle.perron(U + F)[0], 1e-10)
    assert_allclose(bd.renewal(model).net_reproductive_rate, oracle.net_reproductive_rate(U, F), 1e-9)
    assert_allclose(bd.longevity(model).by_state.values.ravel(), oracle.fundamental(U).sum(axis=0), 1e-9)


@pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")
@pytest.mark.parametrize("seed", [1, 3])
def test_every_sensitivity(seed):
    model = lagged(seed)[0]
    model = bd.Model(
        model.axes,
        survival=model.survival,
        reproduction=model.reproduction,
        parameters={**model.parameters, "share": 0.4, "theta": 1.5, "f0": 1},
    )
    check(
        model,
        lambda h: model.with_parameters(g=1 + h / 4, s=0.5 + h / 8),
        lambda x: x.parameters["g"] / 4 + x.parameters["s"] / 8,
    )


def test_a_fine_mesh_has_sensitivities_and_stores_only_its_bands():
    model = bd.example("soay_memory").with_cells(size=300)
    found = bd.growth(model).sensitivity("rate").parameters["growth_previous"]
    assert_allclose(
        found, difference(lambda h: bd.growth(model.with_parameters(growth_previous=h - 0.0882)).rate, 1e-4), 1e-7
    )
    assert dynamic_core(model).nbytes < 8 * 50 * model.size


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_simulation_drivers_and_files(seed, tmp_path):
    model, U, F = lagged(seed)
    n0 = np.zeros(model.shape)
    n0.flat[7] = 1e7
    expected = (np.linalg.matrix_power(U + F, 2) @ n0.ravel()).reshape(model.shape)
    driven = changed(model, parameters={"s": 0.5, "f": 0.2}, drivers={"g": bd.Driver(1, 1e-9)})
    for each in (model, driven):
        assert_allclose(bd.simulate(each, n0, 2, 1, 0, keep=True).counts[0, 2], expected, 0, 5e3)
        assert_allclose(bd.simulate(each, n0, 2, 1, 0, keep=True, demographic=False).counts[0, 2], expected, 1e-6)
        assert_allclose(bd.growth(each).rate, oracle.perron(U + F)[0], 1e-7)
    if seed % 3:
        bd.save(model, tmp_path / "model.toml")
        assert_allclose(bd.load(tmp_path / "model.toml").A.toarray(), U + F, atol=1e-14)


def test_a_start_is_its_own_lag_and_figures_and_refinement_follow():
    model = bd.example("soay_memory")
    assert_allclose(*(bd.longevity(model, start).mean for start in ({"size": 2.5}, {"size": 2.5, "previous": 2.5})))
    assert bd.growth(model).plot("stable", x="previous", ax=Figure().add_subplot()).get_xlabel() == "previous"
    assert (finer := bd.refine(model).model).shape[0] == finer.shape[1] > 50


@pytest.mark.parametrize("order", [1, -1])
def test_a_copy_that_loses_its_memory_points_to_lag(order):
    moves = dict([("p", bd.Deterministic("z")), ("z", bd.Normal("1 + 0.7 * z - 0.1 * p", 0.3))][::order])
    with pytest.warns(bd.BigdemogWarning, match=r"Lag\('z'\)"):
        bd.Model({"z": bd.Mesh(0, 5, 20), "p": bd.Mesh(0, 5, 20)}, survival=bd.Kernel(0.5, **moves))
