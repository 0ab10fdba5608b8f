"""Reference values and data that belong to others, and so are not in the repository.

They are read from a folder `shared` beside it. Tests that need them are skipped where it is absent.
"""

import json
from functools import cache
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "shared"


def path(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"the reference file {name} is not beside this checkout")
    return FOLDER / name


@cache
def _read(name):
    return json.loads(path(name).read_text(encoding="utf-8"))


def case(name):
    """The inputs and the recomputed values of a case from the papers."""
    found = next(each for each in _read("reference/cases.json") if each["id"] == name)
    return found["inputs"], found["recomputed"]


def r_packages():
    return _read("reference/r_packages.json")


R_MATRICES = ["teasel", "whale", "hudsonia_A85", "hudsonia_A86", "hudsonia_mean", "leslie_mpm1"]


def r_matrix(name):
    """The inputs of a matrix, and what the R packages give for it."""
    found = r_packages()["matrices"][name]
    return found["inputs"], {key: each.get("value") for key, each in found["values"].items()}
