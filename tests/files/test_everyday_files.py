"""Small files as people save them: each gives the right model, or a message that names the cause."""

import json

import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose
from openpyxl import Workbook

import bigdemog as bd
from bigdemog.command.main import main
from bigdemog.errors import quietly
from bigdemog.files import result_files, sheets
from tests import reference

STAGES, A = ["seed", "juv", "adult"], np.array([[0, 0, 5], [0.3, 0.2, 0], [0, 0.4, 0.8]])
RATE = 1.253975073


def told(pattern):
    return pytest.warns(bd.BigdemogWarning, match=pattern)


def refused(pattern):
    return pytest.raises(bd.InputError, match=pattern)


@pytest.fixture
def file(tmp_path):
    def written(text, name="file.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n"), encoding="utf-8")
        return tmp_path / name

    return written


def shared(name):
    """Files that only R can write are not kept in the repository."""
    return reference.database(f"../reference/files/{name}")


def analysed(capsys, *arguments):
    assert main(["analyze", *map(str, arguments), "--json", "--only", "growth"]) == 0, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)["growth"]["rate"]


@pytest.mark.parametrize(
    ("text", "first", "count"),
    [
        ("tag,stage,height,fate|x1,seed,,seed|x2,seed,,dead|x3,adult,2.5,adult|x4,adult,3.5,dead", "tag", 4),
        ("Plot 4|tag,stage,height|x1,seed,|x2,seed,NA|x3,adult,2.5", "tag", 3),
        ("#,name,age|1,Ida,3|2,Eva,2", "#", 2),
        ("% cover,plot|4,A|2,B", "% cover", 2),
        ("# made in May|# age size|1 2.5|2 3.5", "age", 2),
        ("# a note, with a comma|age,size|1,2.5|# checked|2,3.5", "age", 2),
        ("site,2001,2002|hill,NA,NA|dale,1,2", "site", 2),
    ],
)
def test_no_record_is_lost_to_the_header(text, first, count, file):
    table = bd.read_table(file(text))
    assert (table.columns[0], len(table)) == (first, count)


def test_two_readings_of_a_header_are_told_and_can_be_settled(file):
    path = file("Species,Poa annua|age,qx|0,0.5|1,1")
    with told("header="):
        bd.read_table(path)
    assert list(bd.read_table(path, header=2)) == ["age", "qx"]
    assert list(bd.read_table(file('age,qx,lx|0,0.05,"100,000"|1,0.5,"95,000"')).lx) == [100000, 95000]


def test_lists_of_entries(file):
    with refused("'Adult', and another 'adult'"):
        bd.read_matrix(file("from,to,value|juv,Adult,0.4|adult,adult,0.8|adult,juv,5"))
    assert_allclose(
        bd.read_matrix(file("from,to,value,n|a,a,0.1,30|a,b,0.5,30|b,a,2,15|b,b,0.8,15")), [[0.1, 2], [0.5, 0.8]]
    )
    path = file("from,to,value,kind|a,a,0.1,stays|a,b,0.5,grows|b,a,2,breeds|b,b,0.8,stays")
    with told("by="):
        bd.read_matrices(path)
    assert_allclose(bd.read_matrix(path, by=[]), [[0.1, 2], [0.5, 0.8]])
    parts = bd.read_matrices(
        file("part,from,to,value|U,seed,juv,0.3|U,juv,juv,0.2|U,juv,adult,0.4|U,adult,adult,0.8|F,adult,seed,5")
    )
    assert_allclose(parts["U"] + parts["F"], A)


def test_parts_are_paired_by_model(file, capsys):
    rows = [
        f"{site},{part},{entry}"
        for site in ("hill", "dale")
        for part, entry in [("U", "1,1,0.1"), ("U", "2,1,0.5"), ("U", "2,2,0.8"), ("F", "1,2,0.6")]
    ]
    path = file("|".join(["site,part,row,col,value", *rows]))
    assert_allclose([analysed(capsys, path, "--matrix", "hill"), bd.growth(bd.read_models(path)["dale"]).rate], 1.1)
    assert main(["analyze", str(path), "--matrix", "hill U", "--F", str(path)]) == 1
    assert "both U and F" in capsys.readouterr().err
    plots = file("|".join(["plot,a11,a12,a21,a22", *(f"{plot},0,2,0.5,0.8" for plot in "ABCU")]))
    assert list(bd.read_models(plots)) == list("ABCU")


def test_stacks_are_years(tmp_path, capsys):
    scipy.io.savemat(tmp_path / "years.mat", {"stages": 3, "years": np.dstack([A, 0.9 * A])})
    np.save(tmp_path / "years.npy", [A, 0.9 * A])
    for ending in ("mat", "npy"):
        assert_allclose([*bd.read_matrices(tmp_path / f"years.{ending}").values()], [A, 0.9 * A])
        assert_allclose(analysed(capsys, tmp_path / f"years.{ending}"), 0.95 * RATE)


def test_files_from_r():
    for name in ("rows.rds", "stage_column.rds"):
        assert_allclose(bd.read_matrix(shared(name)), A)
    assert_allclose(sum(bd.read_matrices(shared("triangular.rds")).values()), A)
    assert [x.shape for x in bd.read_matrices(shared("wide.rds")).values()] == [(2, 2)] * 4
    assert_allclose([*bd.read_matrices(shared("years.rds")).values()], [A, 0.9 * A])
    assert_allclose(bd.read_matrix(shared("workspace.RData")), [[0.1, 1.5], [0.5, 0.8]])


def test_published_collections():
    with quietly():
        models = bd.read_models(reference.database("matrices/anthyllis.rda"))
    assert len(models) == 27
    assert_allclose(bd.growth(models["1"]).rate, 0.5857338, 1e-7)
    ours, theirs = (bd.read_matrices(reference.database(f"matrices/monkeyflower.{end}")) for end in ("rda", "csv"))
    assert list(ours) == list(theirs)
    assert_allclose([*ours.values()], [*theirs.values()])


def layouts(matrix, rng):
    """Each as a table, with what its first column says."""
    order, square = rng.permutation(3), pd.DataFrame(matrix, STAGES, STAGES)
    long = square.rename_axis(index="to", columns="from").T.stack().rename("value").reset_index()
    return {
        "bare": pd.DataFrame(matrix, columns=["V1", "V2", "V3"]),
        "named above": square.reset_index(drop=True),
        "named beside": square.iloc[order].rename_axis("stage").reset_index(),
        "pivot": square.T.rename_axis("from").reset_index(),
        "long": long[long.value > 0].assign(n=lambda x: 20 + (x["from"] == "juv")),
        "numbered": long.assign(row=np.tile([1, 2, 3], 3), col=np.repeat([1, 2, 3], 3))[["row", "col", "value"]],
        "wide": pd.DataFrame(
            [["hill", *matrix.ravel()]], columns=["site", *(f"a{i}_{j}" for i in "123" for j in "123")]
        ),
        "strings": pd.DataFrame({"site": ["hill"], "matA": ["[" + " ".join(map(str, matrix.ravel())) + "]"]}),
    }


def as_workbook(table, path):
    book = Workbook()
    book.active["B1"], book.active["XFD9"].number_format = "Transitions", "0.0"
    for line, row in enumerate([list(table), *table.values.tolist()], 3):
        for column, value in enumerate(row, 2):
            book.active.cell(line, column, value)
    book.save(path)


CONTAINERS = {
    "plain.csv": lambda table, path: table.to_csv(path, index=False),
    "excel.csv": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "unicode.txt": lambda table, path: table.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "quoted.csv": lambda table, path: path.write_text("Transitions in 2001\n\n" + table.to_csv(index=False, quoting=2)),
    "book.xlsx": as_workbook,
    "frame.rds": lambda table, path: rdata.write_rds(
        path, table.reset_index(drop=True).astype({x: "string" for x in table if table[x].dtype.kind == "O"})
    ),
    "cells.mat": lambda table, path: scipy.io.savemat(
        path, {"cells": np.array([list(table), *table.values.tolist()], object)}
    ),
    "saved.csv": lambda table, path: bd.save(table.reset_index(drop=True), path),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("seed", range(3))
def test_each_layout_in_each_container(container, seed, tmp_path):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0.05, 0.9, (3, 3)).round(rng.integers(2, 6)) * (A > 0)
    for name, table in layouts(matrix, rng).items():
        CONTAINERS[container](table, tmp_path / container)
        found = bd.read_matrix(tmp_path / container)
        assert_allclose(found.loc[STAGES, STAGES] if hasattr(found, "loc") else found, matrix, err_msg=name)


def test_rows_can_be_stated(file):
    path = file("from/to,a,b|a,0.1,0.5|b,2,0.8")
    with refused("rows="):
        bd.read_matrix(path)
    assert_allclose(bd.read_matrix(path, rows="from"), bd.read_matrix(path, rows="to").T)


@pytest.mark.parametrize("flaw", ["", "# a note", "site,row,col,value,code", "hill,1,1", ""])
def test_a_large_table_is_read_as_a_small_one_is(flaw, file, monkeypatch):
    rng = np.random.default_rng(0)
    rows = [f'"é {i % 7}",{i},{i % 3},{"NA" if i == 350 else rng.random()},0{i % 5}' for i in range(400)]
    path = file("|".join(["A title", "site,row,col,value,code", *rows[:380], *[flaw] * bool(flaw), *rows[380:]]))

    def read():
        try:
            return bd.read_table(path)
        except bd.InputError as error:
            return pd.DataFrame([str(error)])

    expected = read()
    monkeypatch.setattr(sheets, "_LARGE", 0)
    if not flaw:
        monkeypatch.setattr(sheets.Sheet, "whole", None)
    pd.testing.assert_frame_equal(read(), expected)


def R0(model):
    return bd.renewal(model).net_reproductive_rate


def test_life_tables(file):
    cohort = file(
        "x,ax,lx,qx,Tx,ex,Fx,mx|0,800,1,0.5,1.2,1.2,0,0|1,400,0.5,0.6,0.45,0.9,400,1|2,160,0.2,1,0.1,0.5,320,2"
    )
    assert_allclose(R0(bd.read_life_table(cohort, convention="same_age")), 0.9)
    rows = zip(
        range(0, 40, 5), [0.1, 0.01, 0.01, 0.02, 0.03, 0.03, 0.04, 1], [0, 0, 0, 0.2, 0.5, 0.5, 0.25, 0], strict=True
    )
    path = file("|".join(["Alter,q,Kinder", *(",".join(map(str, row)) for row in rows)]))
    with refused("columns="):
        bd.read_life_table(path)
    model = bd.read_life_table(path, convention="same_age", columns={"age": "Alter", "qx": "q", "fertility": "Kinder"})
    assert_allclose(R0(model), 1.231239305)
    assert all("5 years" in repr(each) for each in (model, bd.growth(model), bd.longevity(model.with_solver("lu"))))
    deaths, births = (
        file("age,qx|0,0.1|1-4,0.2|5-9,0.5|10+,1"),
        file("Code,Year,Age,ASFR|X,2000,5,0.2|X,2000,6,0.3|Y,2000,5,0.1", "births.csv"),
    )
    with refused("2 countries"):
        bd.read_life_table(deaths, births, convention="same_age", year=2000)
    assert_allclose(R0(bd.read_life_table(deaths, births, convention="same_age", year=2000, country="X")), 0.72 * 0.25)
    with refused("age 2 is missing"):
        bd.read_life_table(file("age,qx|0,0.1|1,0.2|3,1"))


def test_an_abridged_table_by_country_and_year():
    files = [reference.database(f"human/{name}.txt") for name in ("USA.fltper_5x1", "asfrRR_countries")]
    deaths, births = (pd.read_csv(path, sep=r"\s+", skiprows=2) for path in files)
    deaths, births = deaths[deaths.Year == 2000], births[(births.Year == 2000) & (births.Code == "USA")]
    alive = deaths.lx.to_numpy()[1 + births.Age.str[:2].astype(int) // 5] / 1e5
    model = bd.read_life_table(*files, year=2000, convention="same_age")
    assert_allclose(R0(model), alive @ births.ASFR / 2, 1e-4)
    assert model.time_step == "5 years"


def test_records_in_capitals(file):
    table = bd.read_table(file("ID,Year,Age,Offspring,Survived|1,7,1,0,1|2,7,1,1,0|3,7,2,2,1|4,7,2,1,0"))
    assert_allclose(bd.estimate(table).rate, 0.5 + 0.75**0.5)


def test_what_is_written_reads_back(tmp_path):
    model = bd.Model(
        {"field": bd.Classes(["=a", "b"])},
        survival=bd.Kernel("β", field=[[0.1, 0], [0.5, 0.8]]),
        reproduction=bd.Kernel(1, field=[[0, 1], [0, 0]]),
        parameters={"β": 1},
    )
    bd.save(found := bd.growth(model), path := tmp_path / "result.csv")
    table = pd.read_csv(path).set_index("field")
    assert table.value.dtype == float
    assert (table.text["method"], table.value["unique"], list(table.field_axis["stable"])) == (
        found.method,
        1,
        ["'=a", "b"],
    )
    bd.save(elasticity := found.elasticity("rate"), path)
    assert_allclose(pd.read_csv(path).query("field == 'U'").value, elasticity.U.toarray().ravel())
    bd.save(parts := bd.ltre(model.with_parameters(β=0.9), model, by="entries"), tmp_path / "parts.nc")
    assert_allclose(xr.load_dataset(tmp_path / "parts.nc").U, parts.U.toarray())
    with told("written as parameter_beta"):
        bd.save(elasticity, tmp_path / "parts.nc")
    assert xr.load_dataset(tmp_path / "parts.nc").parameter_beta.long_name == "parameter_β"
    labels = ["=1+", "b", "c"]
    for matrix in (pd.DataFrame(A, labels, labels), xr.DataArray(A, {"stage_next": STAGES, "stage": STAGES}), A):
        bd.save(matrix, path)
        assert_allclose(bd.read_matrix(path), A)
    bd.save(bd.example("right_whale").with_parameters(sigma1=0.8), tmp_path / "whale.toml")
    assert "Caswell 2009" in (tmp_path / "whale.toml").read_text(encoding="utf-8")


def test_large_results_are_written_in_parts_or_refused_before_the_work(tmp_path, monkeypatch, capsys):
    runs = bd.simulate(bd.example("right_whale"), [5] * 5, 6, 4, 0, keep=True)
    for thing in (runs, bd.longevity(bd.example("fire_plant"))):
        bd.save(thing, tmp_path / "whole.csv")
        with monkeypatch.context() as patch:
            patch.setattr(result_files, "_ROWS_AT_A_TIME", 3)
            bd.save(thing, tmp_path / "parts.csv")
        assert (tmp_path / "whole.csv").read_bytes() == (tmp_path / "parts.csv").read_bytes()
    assert (
        main(["simulate", "right_whale", "--steps", "2000", "--replicates", "100000", "-o", str(tmp_path / "x.nc")])
        == 1
    )
    assert "2 GB" in capsys.readouterr().err


@pytest.mark.parametrize(
    "top",
    [",to_s,to_a|from_s,0.1,0.5|from_a", "from (rows),s,a|s,0.1,0.5|a", "rows: from; columns: to|,s,a|s,0.1,0.5|a"],
)
def test_rows_that_are_said_to_be_origins(file, top):
    found = bd.read_matrix(file(top + ",1.5,0.8"))
    assert list(found) == ["s", "a"] and found.to_numpy().tolist() == [[0.1, 1.5], [0.5, 0.8]]


def test_parts_with_numbered_stages_or_a_clonal_column(file, tmp_path):
    with pd.ExcelWriter(tmp_path / "parts.xlsx") as book:
        pd.DataFrame([[0.1, 0], [0.5, 0.8]], [1, 2], [1, 2]).to_excel(book, sheet_name="U")
        pd.DataFrame([[0, 0], [1.5, 0]], [2, 1], [2, 1]).to_excel(book, sheet_name="F")
    assert bd.read_models(tmp_path / "parts.xlsx")[""].A.toarray().tolist() == [[0.1, 1.5], [0.5, 0.8]]
    (model,) = bd.read_models(file("from,to,U,F,Clonal|s,a,0.5,0,0|a,a,0.8,0,0.2|a,s,0,1.5,0")).values()
    assert_allclose(bd.growth(model).rate, 1.5)


def test_what_is_missing_or_could_be_either_is_named(file, tmp_path):
    with refused("line 3 has no site"):
        bd.read_matrices(file("site,from,to,value|N,s,a,0.5|,a,a,0.8|,a,s,1.5|S,s,a,0.4|,s,s,0.1"))
    with refused("3 columns for the 4 entries"):
        bd.read_matrices(file("year,a12,a21,a22|2001,1.5,0.5,0.8"))
    np.save(tmp_path / "cube.npy", np.dstack([A, A, A]))
    with told("taken to come first"):
        bd.read_matrices(tmp_path / "cube.npy")
    with told("px and lx disagree"):
        bd.read_life_table(file("age,lx,px,mx|0,1,0.9,0|1,0.5,0.9,1|2,0.4,0,2"), convention="same_age")
    with told("years lived"):
        bd.read_life_table(file("age,Lx,mx|0,900,0|1,600,1|2,200,2"), convention="same_age")


@pytest.mark.parametrize(("rows", "expected"), [("5-9,0.1", 0.2), ("5-14,0.1", 0.3), ("5-9,0.1|10-19,0.2", 0.5)])
def test_the_last_class_of_births_has_its_stated_width(file, rows, expected):
    files = file("age,lx|0,1|1,0.9|5,0.8|10,0.4|15,0.2"), file("age,ASFR|" + rows, "births.csv")
    assert_allclose(bd.renewal(bd.read_life_table(*files, convention="same_age")).net_reproductive_rate, expected)


def test_a_bad_cell_in_the_first_row_is_named(file):
    with refused("line 2, column 2 holds '#DIV/0!'"):
        bd.read_matrix(file(",seed,adult|seed,#DIV/0!,1.5|adult,0.5,0.8"))
