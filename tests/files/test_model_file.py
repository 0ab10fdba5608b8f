import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import bigdemog as bd

U = np.array([[0.1, 0.0], [0.5, 0.75]])
SIMPLE = """format = 1
name = "Süßgras"
[parameters]
s = 0.5
[axes]
stage = { kind = "classes", n = 2 }
[survival]
moves.stage = [[0.1, 0], ["s", 0.75]]
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return bd.load(tmp_path / "model.toml")

    return load


def test_a_file_states_the_same_model_as_python(load):
    loaded = load("""
        format = 1
        [parameters]
        s = [0.3, 0.4]
        p = 0.3
        [axes]
        group = { kind = "classes", labels = ["a", "b"] }
        size = { kind = "mesh", lower = 0, upper = 3, cells = 6, eviction = "clamp" }
        year = { kind = "environment", matrix = [["p", 0.5], ["1 - p", 0.5]], values = [-1, 1] }
        age = { kind = "ages", n = 3, open_ended = true }
        [definitions]
        base = "s[group]"
        lives = "base + 0.1 * year"
        [[survival]]
        rate = "lives"
        moves.group = { by = "year", matrices = [[[1, 0], [0, 1]], [[0.5, "p"], [0.5, "1 - p"]]] }
        moves.size = { distribution = "normal", mean = "size^2 / 4 + group", sd = 0.5 }
        [[survival]]
        rate = 0.1
        [reproduction]
        rate = "size * (age > 0)"
        moves.group = ["0.1 * age", "1 - 0.1 * age"]
    """)
    mixing = {-1: np.eye(2), 1: [[0.5, 0.3], [0.5, 0.7]]}
    built = bd.Model(
        {
            "group": bd.Classes(2),
            "size": bd.Mesh(0, 3, 6, eviction="clamp"),
            "year": bd.Environment([[0.3, 0.5], [0.7, 0.5]], [-1, 1]),
            "age": bd.Ages(3, open_ended=True),
        },
        survival=[
            bd.Kernel(
                lambda group, year: 0.3 + 0.1 * group + 0.1 * year,
                group=lambda year: mixing[year],
                size=bd.Normal(lambda size, group: size**2 / 4 + group, 0.5),
            ),
            bd.Kernel(0.1),
        ],
        reproduction=bd.Kernel(lambda size, age: size * (age > 0), group=lambda age: [0.1 * age, 1 - 0.1 * age]),
    )
    assert_allclose(loaded.U.toarray(), built.U.toarray())
    assert_allclose(loaded.F.toarray(), built.F.toarray())


def beside(name):
    return SIMPLE.replace('[[0.1, 0], ["s", 0.75]]', f'{{ file = "{name}" }}')


@pytest.mark.parametrize(
    "text",
    ["0.1,0\n0.5,0.75", "\ufeff0,1;0\r\n0,5;0,75\r\n;\r\n", "0.1\t0\n\n.5\t7.5E-1\n", '# U\n"0.1", "0"\n0.5, 0.75,'],
)
def test_matrices_in_delimited_files(load, tmp_path, text):
    (tmp_path / "U.csv").write_bytes(text.encode())
    assert_allclose(load(beside("U.csv")).U.toarray(), U)


def test_matrices_in_binary_and_sparse_files(load, tmp_path):
    np.save(tmp_path / "U.npy", U)
    scipy.io.mmwrite(tmp_path / "U.mtx", sp.coo_array(U))
    for name in ("U.npy", "U.mtx"):
        assert_allclose(load(beside(name)).U.toarray(), U)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("U.csv", b"0.1,0\n0.5,x7", "line 2, column 2 holds 'x7'"),
        ("U.csv", b"0.1,0\n0.5", "line 2 has 1 of 2 entries"),
        ("U.csv", b"", "no numbers"),
        ("U.mtx", b"nonsense", "not a valid Matrix Market"),
        ("U.mtx", b"%%MatrixMarket matrix coordinate real general\n2 2 1\n2 2 0,9", "line 3 holds ','"),
        ("U.npy", b"\x93NUMPY", "not an .npy file"),
        ("U.pkl", b"", "unknown kind of file"),
    ],
)
def test_a_bad_matrix_file_is_explained(load, tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(bd.BigdemogError, match=f"line 8.*{name}.*{message}"):
        load(beside(name))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_model_file_as_windows_saves_it(load, encoding):
    model = load(SIMPLE.replace("\n", "\r\n"), encoding)
    assert model.name == "Süßgras"
    assert_allclose(model.U.toarray(), U)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIMPLE.replace("format = 1", ""), "format is not stated"),
        (SIMPLE.replace("format = 1", "format = 2"), "Upgrade"),
        (SIMPLE.replace("s = 0.5", "s = = 0.5"), "not valid TOML.*line 4"),
        (SIMPLE.replace("s = 0.5", "s = nan"), r"line 4 \(parameters.s\).*nan"),
        (SIMPLE.replace("[survival]", "[survivl]"), "line 7.*Did you mean 'survival'"),
        (SIMPLE.replace('"s"', '"ss"'), "line 8.*Did you mean 's'"),
        (SIMPLE.replace('"s"', '"-s"'), "line 7.*stage=0 to stage=1 is negative"),
        (SIMPLE.replace('"s"', "\"open('f')\""), "line 8.*unknown function 'open'"),
        (SIMPLE.replace("classes", "clases"), "line 6.*Did you mean 'classes'"),
        (SIMPLE.replace("n = 2", "n = 3"), r"shape \(2, 2\)"),
        (SIMPLE.replace("0.75]", "0.75, 1]"), "rows of equal length"),
        (SIMPLE + "x = " + "[" * 3000 + "]" * 3000, "nested more than 20"),
        (SIMPLE + "#" * 10_000_000, "The limit is 10 MB"),
        (beside("../U.csv"), "outside the model file's folder"),
        (beside("missing.csv"), "no such file"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_bad_model_file_is_explained(load, text, message):
    with pytest.raises(bd.BigdemogError, match=f"model.toml.*{message}"):
        load(text)
