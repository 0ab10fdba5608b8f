"""Record what the installed bigdemog offers and stores, for the tests to hold: python scripts/release.py NAME"""

from __future__ import annotations

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import bigdemog as bd
from bigdemog.command.main import main

ROOT = Path(__file__).parent.parent
RELEASES = ROOT / "tests" / "releases"


def _arguments(name: str, thing: Any) -> Iterator[str]:
    yield name
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    with contextlib.suppress(ValueError):
        given = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
        for place, each in enumerate(given):
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
                yield f"{name}({each.name}=)"
            if each.kind in (each.POSITIONAL_OR_KEYWORD, each.POSITIONAL_ONLY):
                yield f"{name}({each.name} at {place})"


def _members(name: str, kind: type) -> Iterator[str]:
    for base in (base for base in kind.__mro__ if base.__module__.startswith("bigdemog")):
        for member in (member for member in vars(base) if not member.startswith("_")):
            found = inspect.getattr_static(kind, member)
            function = found.formula if type(found).__name__.endswith("Method") else getattr(kind, member)
            yield from _arguments(f"{name}.{member}", function)


def _printed(*words: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(list(words))
    return text.getvalue()


def offered() -> set[str]:
    """Every exported name, with its arguments, its members and those of its result; and every flag and JSON key."""
    found: set[str] = set()
    for name in bd.__all__:
        found.update(_arguments(name, thing := getattr(bd, name)))
        kind = (
            thing
            if inspect.isclass(thing)
            else inspect.unwrap(thing).__globals__.get(thing.__annotations__["return"].split(" | ")[0])
        )
        if inspect.isclass(kind) and (kind is thing or kind is not bd.Model):
            found.update(_members(name if kind is thing else f"{name}()", kind))
    growth = bd.growth(whale := bd.example("right_whale"))
    derived = {"sensitivity": growth.sensitivity("rate"), "jacobian": growth.sensitivity("stable"), "U": whale.U}
    for name, each in (derived | {"entries": growth.sensitivity("rate").U}).items():
        found.update(_members(name, type(each)))
    for verb in re.findall(r"^    (\w+) ", _printed("--help"), re.MULTILINE):
        found.update(f"bigdemog {verb} {flag}" for flag in re.findall(r" (--[\w-]+)", _printed(verb, "--help")))
    for name, fields in json.loads(_printed("analyze", "fire_plant", "--json", "--n0", "50")).items():
        found.update(f"--json {name}.{field}" for field in (fields if isinstance(fields, dict) else ()))
    return found


def fingerprint(thing: Any) -> float:
    """A number that changes with any rate of a model, or any entry of some matrices."""
    if isinstance(thing, bd.Model):
        shape = [axis.size for axis in thing.axes.values() if not isinstance(axis, bd.Environment)]
        counts = bd.project(thing, np.ones(shape), 3).values[-1].ravel()
        return float(counts @ np.linspace(1, 2, counts.size))
    return float(sum(np.linspace(1, 2, m.shape[0]) @ (m @ np.linspace(3, 1, m.shape[1])) for m in thing.values()))


def opened(path: Path) -> Any:
    return bd.load(path) if path.suffix == ".toml" else bd.read_matrices(path)


def results() -> dict[str, Any]:
    whale = bd.example("right_whale")
    return {"growth": bd.growth(whale), "life_table": bd.life_table(whale, ages=4)}


def record(folder: Path) -> None:
    folder.mkdir(parents=True)
    # A kernel remembers the path that it was read from, so that path is a relative one.
    with contextlib.chdir(ROOT):
        models = {path.stem: bd.load(path) for path in sorted(Path("kernels").glob("*.toml"))}
    ladder = 0.8 * np.eye(55, k=-1) + 0.1 * np.eye(55)
    for name, model in (models | {"ladder": bd.Model.from_matrices(ladder, 0.3 * np.eye(55, k=54))}).items():
        bd.save(model, folder / f"{name}.toml")
    bd.save(models["right_whale"], folder / "matrices.npz")
    bd.save(models["right_whale"], folder / "matrices.mat")
    bd.save(models["right_whale"].A.tocsr(), folder / "matrices.mtx")
    for name, result in results().items():
        for ending in ("json", "csv"):
            bd.save(result, folder / f"result_{name}.{ending}")
    (folder / "models.pickle").write_bytes(pickle.dumps((models, bd.Reward("2 * stage"))))
    # Members that the API reference does not list are the engine's own.
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")))
    public = [each for each in offered() if each[:2] == "--" or set(re.findall(r"\.(\w+)", each)) <= listed]
    (folder / "offered.txt").write_text("".join(f"{each}\n" for each in sorted(public)), encoding="utf-8")
    values = {path.name: fingerprint(opened(path)) for path in sorted([*folder.glob("*.toml"), *folder.glob("matri*")])}
    (folder / "values.json").write_text(json.dumps(values, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(RELEASES / sys.argv[1])
