import re
from contextlib import nullcontext
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from scripts import examples, validation
from scripts import reference as api
from tests import reference

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


@pytest.mark.parametrize("page", examples.PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_is_shown(page):
    # The page on Carlina explains its warnings. No other has any.
    with pytest.warns(bd.BigdemogWarning) if page.name == "carlina.md" else nullcontext():
        found = examples.with_results(page, reference.database("padrino") if page.name == "padrino.md" else None)
    shown, remedy = PAGES[page.name], f"Run python -m scripts.examples {page.relative_to(ROOT)}"
    assert NUMBER.sub("0", found).split() == NUMBER.sub("0", shown).split(), remedy
    # Residuals and last digits differ between machines.
    assert_allclose(*(list(map(float, NUMBER.findall(each))) for each in (found, shown)), 1e-5, 1e-9, err_msg=remedy)
    assert "nan" not in " ".join(blocks(page.name, "text")).split()
    assert all((page.parent / name).stat().st_size < 60_000 for name in re.findall(r"\]\((\S+\.png)\)", shown))


def test_every_block_is_of_a_kind_that_runs():
    assert {kind for text in PAGES.values() for kind in re.findall("^```(.*)", text, re.MULTILINE)[::2]} <= {
        "python",
        "pycon",
        "sh",
        "text",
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
