"""Published figures, which are under tests/figures, and other people's databases, which are not in the repository.

CONTRIBUTING.md says where to get the databases. A test that needs one is skipped where it is absent.
"""

import json
import os
from functools import cache
from pathlib import Path

import pytest

DATABASES = Path(os.environ.get("BIGDEMOG_DATABASES") or Path(__file__).parents[2] / "shared" / "data")
R_MATRICES = ["teasel", "whale", "hudsonia_A85", "hudsonia_A86", "hudsonia_mean", "leslie_mpm1"]


def database(name):
    if not (DATABASES / name).exists():
        pytest.skip(f"the database {name} is absent: see CONTRIBUTING.md")
    return DATABASES / name


@cache
def _read(name):
    return json.loads((Path(__file__).parent / "figures" / name).read_text(encoding="utf-8"))


def case(name):
    """The inputs and the recomputed values of a case from the papers."""
    found = _read("papers.json")[name]
    return found["inputs"], found["values"]


def r_matrix(name):
    """The inputs of a matrix, and what the R packages give for it."""
    found = _read("r_packages.json")[name]
    return found["inputs"], found["values"]
