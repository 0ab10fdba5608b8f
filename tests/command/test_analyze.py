import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog.command.main import main
from bigdemog.files.models import gallery


def as_json(capsys, *arguments, status=0):
    assert main(["analyze", *map(str, arguments), "--json"]) == status
    return json.loads(capsys.readouterr().out)


def test_the_summary_is_readable(capsys):
    assert main(["analyze", str(gallery.files()["soay_sheep"])]) == 0
    out, err = capsys.readouterr()
    assert all(part in out for part in ("2,200 states", "1.014833", "1.094814"))
    assert not err


def test_flags_change_the_model(capsys):
    found = as_json(capsys, "soay_sheep", "--set", "growth_sd=0.09", "--cells", "size=60", "--solver", "lu")
    model = bd.example("soay_sheep").with_parameters(growth_sd=0.09).with_cells(size=60)
    assert found["model"]["states"] == 22 * 60
    assert found["growth"]["rate"] == pytest.approx(bd.growth(model).rate, 1e-12)


def test_an_analysis_that_fails_does_not_lose_the_others(capsys):
    found = as_json(capsys, "right_whale", "--set", "sigma1=1.5", status=1)
    assert found["growth"]["rate"] > 1
    assert "stage=calf" in found["errors"]["longevity"]


def test_json_has_no_nan(capsys):
    found = as_json(capsys, "right_whale", "--set", "fertility=0", "--set", "sigma4=1")
    assert found["renewal"]["generation_time"] is None
    assert found["longevity"]["mean"] == "Infinity"
    assert found["warnings"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["soay"], "Did you mean 'soay_sheep'"),
        (["nowhere.toml"], "no such file"),
        (["soay_sheep", "--set", "growth_s=1"], "Did you mean 'growth_sd'"),
        (["soay_sheep", "--set", "growth_sd"], "name=number"),
        (["soay_sheep", "--cells", "age=3"], "unknown mesh 'age'"),
        (["soay_sheep", "--cells", "size=1e9"], "needs about"),
    ],
)
def test_errors_go_to_standard_error(capsys, arguments, message):
    assert main(["analyze", *arguments]) == 1
    out, err = capsys.readouterr()
    assert message in err
    assert not out


def test_a_small_model_needs_no_compiler():
    script = "import sys; from bigdemog.command.main import main; main(['analyze', 'soay_sheep']); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "scipy" in modules
    assert not {"numba", "sparse", "pyamg"} & set(modules)


def test_starts_groups_and_a_choice_of_analyses(capsys):
    found = as_json(
        capsys, "fire_plant", "--start", "stage=vegetative", "--by", "fire", "--only", "variance_components"
    )
    expected = bd.variance_components(bd.example("fire_plant"), "longevity", "fire", {"stage": "vegetative"})
    assert found["variance_components"]["longevity"]["icc"] == expected.icc
    assert "growth" not in found


@pytest.mark.parametrize("name", sorted(set(gallery.files()) - {"oystercatcher"}))
def test_every_gallery_model_is_analysed(name, capsys):
    found = as_json(capsys, name)
    assert found["growth"]["bounds"][0] <= found["growth"]["rate"] <= found["growth"]["bounds"][1]
    assert found["lifetime_reproduction"]["variance"] > 0


@pytest.mark.parametrize(("names", "flags"), [(["1999", "2000"], []), (["wet", "dry"], ["--years", "1,3"])])
def test_a_file_of_yearly_matrices(names, flags, tmp_path, capsys):
    matrices = np.array([[[0.2, 2], [0.4, 0.6]], [[0.1, 1], [0.3, 0.7]]])
    np.savez(path := tmp_path / "years.npz", **dict(zip(names, matrices, strict=True)))
    assert main(["analyze", str(path), "--json", *flags]) == 0
    printed, mean = json.loads(capsys.readouterr().out), np.average(matrices, 0, [1, 3 if flags else 1])
    assert_allclose(printed["growth"]["rate"], np.linalg.eigvals(mean).max())
    assert printed["simulated"]["rate"] < printed["growth"]["rate"]
    assert main(["analyze", str(path)]) == bool(flags)
