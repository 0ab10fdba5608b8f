"""Files as people save them give the result of the clean file, and damaged ones give a clear error."""

import contextlib
import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import bigdemog as bd
from bigdemog.errors import quietly
from bigdemog.files import text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "latin-1"]
STAGES = ["graine", "jeune pousse", "âgé", "adulte"]


def resaved(rng, rows, path):
    """Rows of cells, in a form drawn at random."""
    separator, comma = [(",", False), (";", True), (";", False), ("\t", False), ("\t", True), ("xlsx", False)][
        rng.integers(6)
    ]
    rows = [list(row) for row in rows]
    if rng.random() < 0.5:
        rows = [["Données de terrain, 2019"], *[[]] * rng.integers(2), *rows]
    for _ in range(rng.integers(3)):
        rows.insert(rng.integers(len(rows) + 1), [])
    if separator == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path := path.with_suffix(".XLSX"))
        return path
    quote, width = rng.random() < 0.3, max(map(len, rows)) * rng.integers(2)

    def cell(value):
        shown = str(value).replace(".", ",") if comma and isinstance(value, float) else str(value)
        return f'"{shown}"' if quote or separator in shown else shown

    lines = [separator.join([*map(cell, row), *[""] * (width - len(row))]) for row in rows]
    end = str(rng.choice(["\n", "\r\n", "\r"]))
    (path := path.with_suffix(".csv")).write_bytes(
        (end.join(lines) + end * rng.integers(2)).encode(rng.choice(ENCODINGS))
    )
    return path


def cased(rng, names):
    return list(map([str, str.upper, str.title][rng.integers(3)], names))


@pytest.mark.parametrize("seed", range(8))
def test_a_matrix_in_every_form(seed, tmp_path):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        n = rng.integers(2, 5)
        A, names = (rng.random((n, n)) * (rng.random((n, n)) < 0.7)).round(4), STAGES[:n]
        A[0, -1] = 12.5
        rows, places = A.tolist(), [(i, j) for i in range(n) for j in range(n)]
        side = [[name, *row] for name, row in zip(names, rows, strict=True)]
        numbered = [[place + 1, *row] for place, row in enumerate(rows)]
        layouts = [
            (rows, None),
            ([names, *rows], names),
            (side, names),
            ([["", *names], *side], names),
            ([["stage", *names], *side], names),
            ([["", *range(1, n + 1)], *numbered], None),
            ([cased(rng, ["row", "col", "value"]), *([i + 1, j + 1, rows[i][j]] for i, j in places)], None),
            ([cased(rng, ["from", "to", "value"]), *([names[j], names[i], rows[i][j]] for i, j in places)], names),
            ([cased(rng, ["site", *(f"a{i + 1}{j + 1}" for i, j in places)]), ["north", *A.ravel().tolist()]], None),
            ([["site", "matA"], ["north", "[" + " ".join(map(str, A.ravel())) + "]"]], None),
        ]
        cells, stages = layouts[rng.integers(len(layouts))]
        path = resaved(rng, cells, tmp_path / "m")
        with quietly():
            found = bd.read_matrix(path)
        assert_array_equal(found, A, str(path.read_bytes()[:400]))
        assert stages == (list(found.columns) if hasattr(found, "columns") else None), path.read_bytes()[:400]


@pytest.mark.parametrize("seed", range(3))
def test_a_life_table_and_records_in_every_form(seed, tmp_path):
    rng = np.random.default_rng(seed)
    life = [[0, 0.5, 0.0], [1, 0.8, 1.25], [2, "NA", 2.5]]
    records = [["a", 2001, 1, 0, 1, 0.25], ["b", 2001, 2, 2, 0, "NA"], ["é", 2002, 2, 1, 1, -1.5]]
    for _ in range(30):
        with quietly():
            path = resaved(rng, [cased(rng, ["age", "survival", "fertility"]), *life], tmp_path / "life")
            model = bd.read_life_table(path, convention="same_age")
            assert_array_equal(model.A.tocsr().toarray(), [[0, 1.25, 2.5], [0.5, 0, 0], [0, 0.8, 0]])
            names = cased(rng, ["id", "year", "age", "offspring", "survived", "mass"])
            table = bd.read_table(resaved(rng, [names, *records], tmp_path / "records"))
        assert list(table.columns) == names
        assert table.fillna({names[-1]: -9}).to_numpy().tolist() == [
            [-9 if x == "NA" else x for x in row] for row in records
        ]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_model_file_in_every_form(encoding, end, tmp_path):
    lines = ["# Modèle", "", "format = 1", 'name = "âgé"', "axes.age = {kind = 'ages', n = 1, open_ended = true}"]
    lines += ["survival.rate = 0.5", "", "reproduction.rate = 0.75"]
    (tmp_path / "m.toml").write_bytes(end.join(lines).encode(encoding))
    legacy = not encoding.startswith("utf")
    with pytest.warns(bd.BigdemogWarning, match="Windows-1252") if legacy else contextlib.nullcontext():
        model = bd.load(tmp_path / "m.toml")
    assert (model.name, bd.growth(model).rate) == ("âgé", 1.25)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0\t1,250\n1\t0", "line 1, column 2 holds '1,250', where the mark may stand for decimals or for thousands"),
        ("0;1.250\n0,5;0", "decimals or for thousands"),
        ("0,2,3\n0.5,,0\n0,0.5,0", "line 2 has 2 of 3 entries"),
        ("0,2,3\n0.5,0,0\n0,0.", "line 3 has 2 of 3"),
        ("0,2,3.5\n0.5,0,0\n", "2 × 3, and a matrix must be square"),
        ("0,2\n50%,0", "line 2, column 1 holds '50%'"),
        ("row,col,value\n1,2,3\n1,2,4", "line 3 gives an entry for the second time"),
        ("k,to,from,U\nWet,1,1,0.5\nwet,2,1,0.1\nwet,2,2,0.1", "Spell them alike"),
        ("k,to,from,U\nname,no.,no.,rate\nname,2,1,0.1", "line 2, column U holds 'rate'"),
        (",a,b,c\na,#DIV/0!,1,2\nb,0,0,0\nc,0,0,0", "line 2, column 2 holds '#DIV/0!'"),
        (",j,a,Total\nj,0,1.5,1.5\na,.5,.8,1.3\nTotal,.5,2.3,2.8", "line 1 has totals"),
        ("from/to,j,a\nj,0,.5\na,1.5,.8", "rows are origins"),
        (",j,a\na,0,.5\nb,1.5,.8", "disagree"),
        ("[0 1; 0.5", "do not close"),
        ("[0 1 0.5]", "not a whole matrix"),
        ("\n\n", "no numbers"),
    ],
)
def test_what_is_ambiguous_is_refused(content, message, tmp_path):
    (tmp_path / "m.csv").write_text(content)
    with pytest.raises(bd.BigdemogError, match=re.escape(message)):
        bd.read_matrix(tmp_path / "m.csv")


@pytest.mark.parametrize(
    "content",
    [
        "[0 1.5; 0.3 0.9]",
        "A = [0, 1.5\n 0.3, 0.9];",
        "[0 1.5 .3 .9]",
        "[[0, 1.5], [0.3, 0.9]]",
        "[0 1,5; 0,3 0,9]",
        ",I,J\nI,0,1.5\nJ,0.3,0.9",
        ",Juv,Adult\nadult,.3,.9\njuv,0,1.5",
        '"1" "2"\n"1" 0 1.5\n"2" 0.3 0.9',
        "Teasel\nstage,1,2\n1,0,1.5\n2,.3,.9",
        "Teasel\n,0,1.5\n,.3,.9",
        "from,to,value,se\n1,2,.3,.01\n2,1,1.5,.2\n2,2,.9,.03",
        "Var1,Var2,value\n10,20,1.5\n20,10,.3\n20,20,.9",
        "a b\nb 0.3 0.9\na 0 1.5",
        "sep=;\n0;1,5\n0,3;0,9",
    ],
)
def test_other_ways_to_write_one_matrix(content, tmp_path):
    (tmp_path / "m.txt").write_text(content)
    assert_array_equal(bd.read_matrix(tmp_path / "m.txt"), [[0, 1.5], [0.3, 0.9]])


def binary_files(folder):
    A = np.array([[0, 1.5], [0.3, 0.9]])
    np.save(folder / "m.npy", A)
    sp.save_npz(folder / "m.npz", sp.csr_array(A))
    scipy.io.savemat(folder / "m.mat", {"A": A, "years": [1, 2, 3]}, do_compression=True)
    scipy.io.mmwrite(folder / "m.mtx", sp.coo_array(A))
    rdata.write_rds(folder / "m.rds", A)
    rdata.write_rda(folder / "m.rda", {"A": A}, compression="xz")
    pd.DataFrame(A, ["a", "b"], ["a", "b"]).to_excel(folder / "m.xlsx")
    return A, sorted(folder.iterdir())


def test_binary_formats_and_their_truncations(tmp_path):
    A, paths = binary_files(tmp_path)
    for path in paths:
        found, data = bd.read_matrix(path), path.read_bytes()
        assert_array_equal(found.toarray() if sp.issparse(found) else found, A)
        for share in (0, 0.1, 0.5, 0.85):
            path.write_bytes(data[: int(share * len(data))])
            with pytest.raises(bd.BigdemogError, match=path.name):
                bd.read_matrix(path)


@pytest.mark.parametrize("seed", range(3))
def test_damage_gives_our_error_or_a_result(seed, tmp_path):
    rng, refused = np.random.default_rng(seed), 0
    samples = {path: path.read_bytes() for path in binary_files(tmp_path)[1]}
    texts = [",a,b\na,0,1.5\nb,0.3,0.9", "k,to,from,U\nx,1,1,0.5\nx,2,1,0.1", "k,a11,a12,a21,a22\nx,0,1,2,3"]
    texts += ["k;matA\nx;[0 1 2 3]\ny;[1]", "[0 1; 2 3]", "Year Age qx fx\n1 0 0.5 0\n1 1+ 1 2\n"]
    samples |= {tmp_path / f"{place}.csv": each.encode() for place, each in enumerate(texts)}
    for path, data in samples.items():
        readers = [bd.read_matrices]
        if path.suffix == ".csv":
            readers += [bd.read_table, bd.read_compadre, lambda path: bd.read_life_table(path, convention="next_age")]
        for _ in range(25):
            damaged = bytearray(data)
            for place in rng.integers(len(data), size=rng.integers(1, 4)):
                damaged[place : place + rng.integers(3)] = [rng.choice(list(b'019,;.\n"[]-e x\0\xff'))]
            path.write_bytes(damaged)
            for read in readers:
                try:
                    with quietly():
                        read(path)
                except bd.BigdemogError:
                    refused += 1
    assert refused > 200


def test_the_limit_on_unpacking(tmp_path, monkeypatch):
    zeros = np.zeros((400, 400))
    np.savez_compressed(tmp_path / "m.npz", A=zeros)
    scipy.io.savemat(tmp_path / "m.mat", {"A": zeros}, do_compression=True)
    (tmp_path / "m.rds").write_bytes(gzip.compress(zeros.tobytes()))
    with zipfile.ZipFile(tmp_path / "m.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", zeros.tobytes())
    monkeypatch.setattr(text, "MOST_BYTES", 1e6)
    for path in tmp_path.iterdir():
        with pytest.raises(bd.BigdemogError, match="unpacks to more than"):
            bd.read_matrix(path)


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.savez(tmp_path / "m.npz", A=np.array([{}], object))
    with pytest.raises(bd.BigdemogError, match=r"not an \.npz file of numbers"):
        bd.read_matrix(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("convention", "births"), [("same_age", [0, 1, 2]), ("next_age", [1, 2, 0]), ("post_breeding", [0.5, 1.6, 0])]
)
def test_age_conventions(convention, births, tmp_path):
    (path := tmp_path / "life.csv").write_text("x,lx,mx\n0,1000,0\n1,500,1\n2,400,2")
    assert_allclose(
        bd.read_life_table(path, convention=convention).A.tocsr().toarray(), [births, [0.5, 0, 0], [0, 0.8, 0]]
    )
    with pytest.raises(bd.BigdemogError, match="convention is one of"):
        bd.read_life_table(path)


def test_columns_that_could_be_mistaken(tmp_path):
    (path := tmp_path / "t.csv").write_text("age,ax,l(x),m_x\n0,1000,1,0\n1,500,.5,1\n2,400,.4,2")
    assert_allclose(bd.renewal(bd.read_life_table(path, convention="same_age")).net_reproductive_rate, 1.3)
    path.write_text("age,lx,Fx,mx\n0,1000,0,0\n1,500,500,1")
    with pytest.raises(bd.BigdemogError, match="both Fx and mx"):
        bd.read_life_table(path, convention="same_age")
    path.write_text("id,fate,seeds\nx,dead,-\n007,juv,-\n7,adult,3")
    assert bd.read_table(path).id.tolist() == ["x", "007", "7"]
    path.write_text("year,from,to,value\n1,j,a,.5\n1,a,j,2\n2,a,j,2\n2,j,a,.5")
    pd.testing.assert_frame_equal(*bd.read_matrices(path).values())
