import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigdemog as bd
from bigdemog.command.main import main
from bigdemog.errors import quietly
from bigdemog.files import cache, compadre
from tests import reference

FLAT = """SpeciesAccepted,MatrixClassAuthor,matA,matU,matF,matC
Bona planta,young||old,[0 2 0.5 0.5],[0 0 0.5 0.5],[0 2 0 0],[0 0 0 0]
=1+1,a||b,[0 NA 0.5 0.5],[0 0 0.5 0.5],[0 NA 0 0],NA
Negativa,a||b,[0 2 -0.5 0.5],NA,NA,NA
Indivisa,a||b,[0 4 0.25 0],[NA NA NA NA],[NA NA NA NA],NA
Diversa,a||b,[2 0 0 1],[0 0 1.5 0.5],[0 2 0 0],NA
Fracta,a||b,[0 4 0.25,NA,NA,NA
"""


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def test_a_flat_table_is_scanned_whatever_its_faults(tmp_path):
    (path := tmp_path / "flat.csv").write_text(FLAT)
    assert main(["scan", str(path), "--output", str(tmp_path / "table.csv"), "--workers", "2"]) == 0
    table = pd.read_csv(tmp_path / "table.csv").fillna({"flags": ""})
    assert_allclose(table.growth_rate, [(0.5 + 4.25**0.5) / 2, np.nan, np.nan, 1, 2, np.nan])
    assert_allclose(table.loc[0, ["net_reproductive_rate", "longevity_mean"]].tolist(), [2, 2])
    assert table["flags"].tolist() == [
        "",
        "missing_entry;no_split",
        "negative_entry;no_split",
        "no_split;periodic",
        "A_differs_from_parts;survival_above_one;reducible;no_renewal",
        "no_A;no_split",
    ]
    assert table.SpeciesAccepted[1] == "'=1+1"
    database = bd.read_compadre(path)
    assert list(bd.growth(database.model(0)).stable.stage) == ["young", "old"]
    with pytest.warns(bd.BigdemogWarning, match="only the analyses of A"):
        database.model(3)
    with pytest.raises(bd.BigdemogError, match="from 0 to 5"):
        database.model(6)


@pytest.mark.parametrize("name", ["Rcompadre_Compadre.rda", "Rcompadre_CompadreLegacy.rda", "Rcompadre_Comadre.rda"])
def test_both_layouts_against_dense_algebra(name):
    database = bd.read_compadre(reference.database(f"compadre/{name}"))
    table = bd.scan(database)
    assert table.SpeciesAccepted.notna().all()
    for row, found in table.iterrows():
        given = database.matrices(row)
        assert len(given["A"]) == int(found.MatrixDimension)
        assert_allclose(found.growth_rate, radius(given["A"]) if np.isfinite(given["A"]).all() else np.nan, 1e-9)
        if not found["flags"]:
            lives = np.linalg.inv(np.eye(found.stages) - given["U"])
            assert_allclose(found.net_reproductive_rate, radius((given["F"] + given["C"]) @ lives), 1e-9)


def test_the_cache_is_used_and_mended(monkeypatch, tmp_path):
    monkeypatch.setenv("BIGDEMOG_CACHE", str(tmp_path))
    path = reference.database("compadre/Rcompadre_Compadre.rda")
    first = bd.read_compadre(path)
    (entry,) = cache.folder().iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    bd.read_compadre(path)
    monkeypatch.delattr(compadre, "read_r")
    again = bd.read_compadre(path)
    pd.testing.assert_frame_equal(first.metadata, again.metadata)
    assert_array_equal(first.matrices(149)["U"], again.matrices(149)["U"])


def test_sweden_from_the_databases_own_files():
    files = [reference.database(f"human/{name}") for name in ("SWE.fltper_1x1.txt", "asfrRR.txt")]
    own, early = (
        bd.read_life_table(*files, convention=each, year="all", offspring="bernoulli")
        for each in ("same_age", "next_age")
    )
    expected = reference.case("sweden")[1]
    for year in (1891, 2010):
        model, values = own[year], expected["fertility_at_own_age"][str(year)]
        life = bd.longevity(model)
        found = [bd.growth(model).rate, bd.renewal(model).net_reproductive_rate, life.mean, life.variance]
        assert_allclose(found, [values[key] for key in ("lambda", "R0", "longevity_mean", "longevity_variance")], 3e-4)
        assert_allclose(bd.demographic_variance(model).total, values["sigma_d2"], atol=5e-6)
        variance, values = bd.demographic_variance(early[year]), expected["fertility_one_class_early"][str(year)]
        found = [variance.total, variance.from_reproduction, variance.from_survival]
        assert_allclose(found, [values[key] for key in ("sigma_d2", "from_F", "from_U")], atol=5e-5)
    with pytest.raises(bd.BigdemogError, match="Give year="):
        bd.read_life_table(*files, convention="same_age")


@pytest.mark.parametrize("name", ["teasel", "hudsonia"])
def test_r_files_agree_with_their_csv(name):
    ours, theirs = (bd.read_matrices(reference.database(f"matrices/{name}.{end}")) for end in ("csv", "rda"))
    for first, second in zip(ours.values(), theirs.values(), strict=True):
        pd.testing.assert_frame_equal(first, second)


U, F = np.array([[0.1, 0], [0.5, 0.8]]), np.array([[0, 1.5], [0, 0]])


@pytest.mark.parametrize(
    "arguments",
    ["U.csv --F F.csv", "both.xlsx", "both.mat", "A.csv --fertility 1,2", "two.npz --matrix wet --fertility 1,2"],
)
def test_the_command_takes_matrices(arguments, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, matrix in {"U": U, "F": F, "A": U + F}.items():
        np.savetxt(f"{name}.csv", matrix, delimiter=",")
    with pd.ExcelWriter("both.xlsx") as book:
        for name, matrix in {"Notes": [["from the field"]], "matU": U, "f": F}.items():
            pd.DataFrame(matrix).to_excel(book, sheet_name=name, index=False, header=False)
    bd.save({"U": U, "F": F}, "both.mat")
    bd.save({"dry": U, "wet": U + F}, "two.npz")
    assert main(["analyze", *arguments.split(), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["renewal"]["net_reproductive_rate"]
    assert_allclose(found, radius(F @ np.linalg.inv(np.eye(2) - U)))


def test_the_split_of_a_projection_matrix_is_never_guessed(tmp_path, capsys):
    model = bd.Model.from_projection(A := U + F)
    found = bd.growth(model)
    assert_allclose(found.rate, radius(A))
    elasticity = np.outer(found.reproductive_value, found.stable) * A / found.rate
    assert_allclose(found.elasticity("rate").A.tocsr().toarray(), elasticity)
    refused = [bd.longevity, bd.renewal, bd.demographic_variance, lambda m: m.U, lambda m: bd.simulate(m, 10, 2)]
    for call in [*refused, lambda m: bd.growth(m).elasticity("rate").F]:
        with pytest.raises(bd.BigdemogError, match="only their sum A"):
            call(model)
    with quietly():
        assert_array_equal(bd.Model.from_projection(A, "first_row").U.tocsr().toarray(), [[0, 0], [0.5, 0.8]])
    np.savetxt(tmp_path / "A.txt", A)
    for command in ("check", "analyze"):
        assert main([command, str(tmp_path / "A.txt")]) == 0
        assert "Longevity" not in capsys.readouterr().out
