"""What each release offered still exists, and what it stored still opens. `scripts/release.py` records a release."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from scripts import release

pytestmark = pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")

FOLDERS = sorted(path.parent for path in release.RELEASES.glob("*/values.json"))
VALUES = {
    folder / name: value
    for folder in FOLDERS
    for name, value in json.loads((folder / "values.json").read_text(encoding="utf-8")).items()
}
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def test_the_first_release_is_held():
    assert "92a0ce3" in [folder.name for folder in FOLDERS]


@each_release
def test_every_name_argument_and_flag_is_still_offered(folder):
    promised = set((folder / "offered.txt").read_text(encoding="utf-8").splitlines())
    assert sorted(promised - release.offered()) == [], f"Release {folder.name} offered these. Put them back."


@pytest.mark.parametrize("path", VALUES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_stored_file_gives_the_value_that_it_gave(path):
    assert_allclose(release.fingerprint(release.opened(path)), VALUES[path], rtol=1e-9)


@each_release
def test_pickled_models_still_open(folder):
    models, reward = pickle.loads((folder / "models.pickle").read_bytes())
    for name, model in models.items():
        assert_allclose(release.fingerprint(model), VALUES[folder / f"{name}.toml"], rtol=1e-9)
    whale = models["right_whale"]
    assert bd.lifetime_reward(whale, reward).mean == bd.lifetime_reward(whale, bd.Reward("2 * stage")).mean


@each_release
@pytest.mark.parametrize("name", ["growth", "life_table"])
def test_result_files_keep_their_keys_and_columns(folder, name, tmp_path):
    for ending in ("json", "csv"):
        bd.save(release.results()[name], tmp_path / f"result_{name}.{ending}")
    old, new = (json.loads((each / f"result_{name}.json").read_text(encoding="utf-8")) for each in (folder, tmp_path))
    assert old.keys() <= new.keys()
    for key, value in old.items():
        if isinstance(value, float):
            assert_allclose(new[key], value, rtol=1e-9)
        elif isinstance(value, dict) and "bounds" not in key:
            assert_allclose(np.array(new[key]["data"], float), np.array(value["data"], float), rtol=1e-9, atol=1e-14)
    old, new = (pd.read_csv(each / f"result_{name}.csv") for each in (folder, tmp_path))
    assert set(old.columns) <= set(new.columns)
    assert set(old.iloc[:, 0]) <= set(new.iloc[:, 0])
