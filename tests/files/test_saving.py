import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bigdemog as bd
from bigdemog.errors import quietly
from bigdemog.files.models import gallery


def assert_loads_back(model, folder):
    bd.save(model, folder / "first.toml")
    again = bd.load(folder / "first.toml")
    assert repr(again) == repr(model)
    if model._core.dynamics.reasons:
        runs = [bd.simulate(each, np.full(model.shape, 20), 5, replicates=3, seed=1).totals for each in (model, again)]
        assert_array_equal(*runs)
        return
    x = np.random.default_rng(0).random(model.size)
    assert_array_equal(again.U @ x, model.U @ x)
    assert_array_equal(again.F @ x, model.F @ x)
    if model.size < 1000 and model.reproduction:
        assert_allclose(bd.lifetime_reproduction(again).variance, bd.lifetime_reproduction(model).variance, 1e-12)


@pytest.mark.parametrize("name", gallery.files())
def test_the_gallery_loads_back(name, tmp_path):
    with quietly():
        assert_loads_back(bd.example(name), tmp_path)


def test_models_built_in_python_load_back(tmp_path):
    rng = np.random.default_rng(1)
    large = sp.random_array((300, 300), density=0.02, rng=rng) / 20
    mixed = bd.Mixture([bd.Normal("size", 0.5), bd.Family("logistic", loc="size + a[1]", scale=0.4)], [0.3, 0.7])
    axes = {"kind": bd.Classes(["x", 'say "y"']), "size": bd.Mesh.from_edges(np.linspace(0, 2, 30) ** 2)}
    axes["year"] = bd.Environment([["p", 0.5], ["1 - p", 0.5]], values=[-1, 1])
    survival = bd.Kernel(xr.DataArray([0.5, 0.7], dims="kind"), size=mixed, kind=[[0.9, 0], [0.1, 1]])
    births = bd.Kernel(0.9).then(bd.Kernel("0.1 * size", size=bd.Density("exp(-size_next)")))
    for model in [
        bd.Model.from_matrices(large, large.T.toarray()),
        bd.Model.from_leslie([0.5, 0.4], [0, 1, 2], offspring=bd.Offspring(dispersion=2)),
        bd.Model.from_groups([np.eye(2) / 2, np.eye(2) / 3], np.ones((2, 2)), [[0.5, 0.1], [0.5, 0.9]]),
        bd.Model(axes, survival=survival, reproduction=births, parameters={"a": [0, 0.1], "p": 0.2}),
    ]:
        assert_loads_back(model, tmp_path)


def test_a_failed_save_keeps_the_old_file(tmp_path):
    (path := tmp_path / "m.toml").write_text("old")
    with pytest.raises(bd.BigdemogError, match="holds no code"):
        bd.save(bd.Model({"age": bd.Ages(2)}, survival=bd.Kernel(lambda age: 0.5)), path)
    with pytest.raises(bd.BigdemogError, match="one matrix"):
        bd.save(bd.example("right_whale"), tmp_path / "m.mtx")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("ending", ["mtx", "npz", "mat"])
def test_matrices_load_back(ending, tmp_path):
    model, path = bd.example("right_whale"), tmp_path / f"m.{ending}"
    bd.save(model.U, path)
    assert_array_equal(bd.read_matrix(path).toarray(), model.U.tocsr().toarray())
    if ending != "mtx":
        bd.save(model, path)
        assert_array_equal(bd.read_matrix(path, "F").toarray(), model.F.tocsr().toarray())


def test_a_result_in_each_format(tmp_path):
    found = bd.growth(bd.Model.from_matrices([[0, 0], [0.5, 0.8]], [[0, 1], [0, 0]], stages=["=cmd()", "âgé"]))
    for ending in ("json", "csv", "nc"):
        bd.save(found, tmp_path / f"r.{ending}")
    stored, table = json.loads((tmp_path / "r.json").read_text()), pd.read_csv(tmp_path / "r.csv")
    arrays = xr.load_dataset(tmp_path / "r.nc")
    assert stored["rate"] == arrays.rate == float(table.value[table.field == "rate"].item()) == found.rate
    assert stored["stable"]["data"] == arrays.stable.values.tolist() == found.stable.values.tolist()
    assert table.stage[table.field == "stable"].tolist() == ["'=cmd()", "âgé"]
    assert stored["bigdemog_version"] == arrays.bigdemog_version == table.bigdemog_version[0] == bd.__version__


@pytest.mark.parametrize("ending", ["json", "csv", "nc"])
def test_every_kind_of_result_can_be_saved(ending, tmp_path):
    model = bd.example("right_whale")
    analyses = [bd.renewal, bd.longevity, bd.life_table, bd.spectrum, bd.structure, bd.diffusion, bd.maturity]
    results = [analysis(model) for analysis in analyses] + [bd.simulate(model, [5] * 5, 3, replicates=4, seed=1)]
    results += [bd.growth(model).sensitivity("rate"), bd.growth(model).stable, pd.DataFrame({"a": ["x"], "b": [1]})]
    for place, result in enumerate(results):
        with quietly():
            bd.save(result, path := tmp_path / f"{place}.{ending}")
        assert bd.__version__.encode() in path.read_bytes()
