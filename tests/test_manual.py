import re
import runpy
from pathlib import Path

import pytest

import bigdemog as bd

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("example.py")
    assert "nan" not in capsys.readouterr().out.split()


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml") if text.startswith("format")])
def test_the_model_files_load(text, tmp_path):
    (tmp_path / "model.toml").write_text(text, encoding="utf-8")
    assert bd.growth(bd.load(tmp_path / "model.toml")).rate > 0


@pytest.mark.parametrize("name", bd.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(bd, name).__doc__
    assert any(re.search(rf"\b{name}\b", text) for text in PAGES.values())
