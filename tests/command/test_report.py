import base64
import json
import time
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import bigdemog as bd
from bigdemog.analyses.machinery.record import records
from bigdemog.command.main import main
from bigdemog.errors import warn
from bigdemog.files.models import gallery
from bigdemog.model.model import with_caveats
from bigdemog.progress import waiting


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"

    @property
    def figures(self):
        return [
            ElementTree.fromstring(base64.b64decode(each.split(",")[1]))
            for each in self.addresses
            if "svg" in each[:20]
        ]


def test_a_report_has_each_result_with_its_meaning(tmp_path, capsys):
    path = tmp_path / "out.html"
    flags = ["--n0", "0.01", "--start", "stage=seedling", "--sensitivity", "--json"]
    assert main(["analyze", "fire_plant", "--report", str(path), *flags]) == 0
    printed, page = json.loads(capsys.readouterr().out), Page(path)
    for analysis in {name for name, each in records().items() if each.applies} - {"variance_components", "equilibrium"}:
        for name, value in printed[analysis].items():
            assert records()[analysis].meanings[name] in page.text
            assert not isinstance(value, float) or f"\n{value:.7g}\n" in page.text
    assert f"{printed['variance_components']['longevity']['icc']:.7g}" in page.text
    assert printed["warnings"] and all(each in page.text for each in printed["warnings"])
    assert "largest relative residual" in page.text and "growth.rate" in page.text and "No figure" not in page.text
    assert len(page.figures) > 15 and all(each.startswith("data:") for each in page.addresses)


def test_users_text_stays_text(tmp_path):
    hostile = "</title><script>alert(1)</script>$x^{$"
    model = bd.Model.from_matrices(
        [[0.1, 0], [0.5, 0.8]], [[0, 1], [0, 0]], stages=[hostile, '"><a>\x01'], name=hostile
    )
    bd.save(model, tmp_path / "m.toml")
    assert main(["analyze", str(tmp_path / "m.toml"), "--only", "growth", "--report", str(tmp_path / "m.html")]) == 0
    page = Page(tmp_path / "m.html")
    assert not page.tags & {"script", "a"} and hostile in page.text
    assert hostile in page.figures[1].itertext()


def test_an_analysis_that_fails_leaves_its_reason(tmp_path):
    (tmp_path / "A.csv").write_text("0,2\n0.5,0.1")
    arguments = ["analyze", str(tmp_path / "A.csv"), "--only", "growth,longevity", "--report", str(tmp_path / "A.html")]
    assert main(arguments) == 1
    page = Page(tmp_path / "A.html")
    assert "No result: this needs survival and reproduction apart" in page.text and len(page.figures) == 5


@pytest.mark.parametrize(("name", "message"), [("model.toml", "ends in .html"), ("nowhere/a.html", "no folder")])
def test_a_bad_report_path_is_refused_at_once(name, message, tmp_path, capsys):
    assert main(["analyze", "right_whale", "--report", str(tmp_path / name)]) == 1
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out


def test_the_gallery_is_listed_and_copied_without_overwriting(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["gallery"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(gallery.files())
    assert main(["gallery", "right_whale"]) == 0
    assert bd.growth(bd.load("right_whale.toml")).rate == bd.growth(bd.example("right_whale")).rate
    assert main(["gallery", "calathea", "-o", "right_whale.toml"]) == 1
    assert "exists" in capsys.readouterr().err and "whale" in bd.load("right_whale.toml").name


def test_long_work_shows_signs_of_life(monkeypatch, capsys):
    monkeypatch.setattr("bigdemog.progress._PATIENCE", 0.001)
    with waiting("Growth"):
        for _ in range(2000):
            if (printed := capsys.readouterr()).err:
                break
            time.sleep(0.01)
    assert printed.err.startswith("Growth: ") and not printed.out


def test_a_report_from_python_has_the_warnings_of_building_the_model(tmp_path):
    with pytest.warns(bd.BigdemogWarning, match="too wide"):
        model = bd.Model({"z": bd.Mesh(0, 9, 9)}, survival=bd.Kernel(lambda z: 0.5 + 0 * z, z=bd.Normal(4, 0.3)))
    with pytest.warns(bd.BigdemogWarning, match="too wide"):
        bd.report(model, tmp_path / "m.html", {"z": 4}, only=["longevity"])
    text = Page(tmp_path / "m.html").text
    assert "too wide" in text and "Longevity in steps (z=4)\n" in text and "mean\n2\n" in text


@pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")
def test_a_report_tells_of_cycles_and_of_what_the_reader_warned(tmp_path):
    def read():
        warn("a table was odd.")
        return bd.Model.from_leslie([0.5, 0.4], [0, 0, 6])

    bd.report(with_caveats(read).with_solver("lu"), tmp_path / "m.html", only=["growth"])
    text = Page(tmp_path / "m.html").text
    assert "a table was odd." in text and "has period 3" in text and "settles" not in text
