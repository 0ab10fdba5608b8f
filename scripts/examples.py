"""Run the manual's examples, and put what each prints and draws below it: python -m scripts.examples [PAGE ...]"""

from __future__ import annotations

import io
import os
import re
import shlex
import shutil
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

from bigdemog.command.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PICTURES = ROOT / "docs" / "pictures"
_EXAMPLE = re.compile(
    r"(```(python|sh)\n(.*?)```\n)(?:\n```text\n.*?```\n)?((?:\n!\[[^\n]*\]\([^\n]*pictures/[^\n]*\)\n)*)", re.DOTALL
)
_MOST_LINES, _DPI = 32, 80


def commands(block: str) -> list[list[str]]:
    """The calls of bigdemog in a shell block. `.ci/run` runs the rest: installs, tests and benchmarks."""
    calls = (shlex.split(each, comments=True) for each in re.split("\n|&&", block))
    return [each[1:] for each in calls if each[:1] == ["bigdemog"] and each[1] != "bench"]


def _printed(language: str, code: str, known: dict[str, Any]) -> str:
    with redirect_stdout(io.StringIO()) as stream:
        if language == "python":
            exec(compile(code, "example.py", "exec"), known)  # noqa: S102  (the manual is our own code)
        elif any(main(command) for command in commands(code)):
            raise RuntimeError(f"a command failed: {code}")
    lines = [line.rstrip() for line in stream.getvalue().strip("\n").splitlines()]
    return "\n".join(lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 8], "..."])


def _save(figure: Any, name: str) -> None:
    PICTURES.mkdir(exist_ok=True)
    figure.savefig(stream := io.BytesIO(), dpi=_DPI, bbox_inches="tight")
    Image.open(stream).convert("RGB").quantize(128).save(PICTURES / name, optimize=True)


def _described(figure: Any) -> str:
    panels = (ax.get_title() or ax.get_ylabel() or ax.get_xlabel() for ax in figure.axes)
    return re.sub(r"[\[\]\s]+", " ", "; ".join(filter(None, panels))) or "The figure that this code draws"


def with_results(page: Path, padrino: Path | None = None, draws: bool = False) -> str:
    """The page with its outputs as they are now. Its pictures are written only if it `draws`."""
    known: dict[str, Any] = {"__name__": "example"}
    names: list[str] = []

    def run(example: re.Match[str]) -> str:
        printed = _printed(example[2], example[3], known)
        # The README opens with its two commands, and keeps its room for one example.
        printed = "" if (page.name, example[2]) == ("README.md", "sh") else printed
        shown = example[1] + (f"\n```text\n{printed}\n```\n" if printed else "")
        for figure in map(plt.figure, plt.get_fignums()):
            names.append(f"{page.stem.lower()}-{len(names) + 1}.png")
            if draws:
                _save(figure, names[-1])
            shown += f"\n![{_described(figure)}]({(PICTURES / names[-1]).relative_to(page.parent).as_posix()})\n"
        plt.close("all")
        return shown

    plt.close("all")
    with TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "kernels", "kernels")
        if padrino:
            shutil.copytree(padrino, "padrino")
        return _EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    plt.switch_backend("agg")
    database = Path(found).resolve() if (found := os.environ.get("BIGDEMOG_PADRINO")) else None
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if each.name == "padrino.md" and not database:
            print("padrino.md is left as it is. Set BIGDEMOG_PADRINO to the folder of the database's tables.")
        else:
            each.write_text(with_results(each, database if each.name == "padrino.md" else None, True), encoding="utf-8")
