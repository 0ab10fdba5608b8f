import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bigdemog as bd
from bigdemog.command.main import main
from scripts import reference as api
from scripts import validation
from tests import reference

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    """The calls of bigdemog in a page's shell blocks. `.ci/run` runs the rest: installs, tests and benchmarks."""
    calls = (shlex.split(each, comments=True) for block in blocks(page, "sh") for each in re.split("\n|&&", block))
    return [each[1:] for each in calls if each[:1] == ["bigdemog"] and each[1] != "bench"]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python") or commands(page)])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "kernels", "kernels")
    if page == "padrino.md":
        shutil.copytree(reference.database("padrino"), "padrino")
    Path("example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("example.py")
    plt.close("all")
    for command in commands(page):
        assert main(command) == 0
    assert "nan" not in capsys.readouterr().out.split()


def test_every_block_is_of_a_kind_that_runs():
    assert {kind for text in PAGES.values() for kind in re.findall("^```(.*)", text, re.MULTILINE)[::2]} <= {
        "python",
        "sh",
        "toml",
    }


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")])
def test_the_model_files_load(text, tmp_path):
    (tmp_path / "model.toml").write_text(text, encoding="utf-8")
    assert bd.growth(bd.load(tmp_path / "model.toml")).rate > 0


@pytest.mark.parametrize("name", bd.__all__)
def test_every_public_name_is_in_the_guide(name):
    assert getattr(bd, name).__doc__
    assert any(re.search(rf"\b{name}\b", text) for page, text in PAGES.items() if page != "reference.md")


def test_the_api_reference_is_current():
    assert api.page() == PAGES["reference.md"], "Run scripts/reference.py."


def test_the_validation_page_is_current():
    assert all(table in PAGES["validation.md"] for table in validation.tables()), "Run scripts/validation.py."
    with pytest.raises(ValueError, match="is published"):
        str(validation.Row("λ", "1.02", 1.026))


def test_the_validation_page_has_the_values_for_sweden():
    files = [reference.database(f"human/{name}") for name in ("SWE.fltper_1x1.txt", "asfrRR.txt")]
    assert validation.page(files) == PAGES["validation.md"]


def test_the_citation_has_the_version():
    assert f"version: {bd.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
