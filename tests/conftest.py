import os

# The tests run one process a core, and their matrices are too small for threads to help.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def as_if_large(monkeypatch):
    """Send small models down the paths that large ones take."""
    for name in (
        "operators.graph.ASSEMBLE_UP_TO",
        "operators.layouts.DENSE_ENTRIES",
        "solvers.eigenproblems.irreducible.TINY",
        "operators.work.COMPILE_FROM",
        "solvers.eigenproblems.squaring.MOST_NODES",
        "solvers.eigenproblems.classes._MOST_ASSEMBLED",
    ):
        monkeypatch.setattr(f"bigdemog.{name}", 0)
    for name in ("perron", "classes"):
        monkeypatch.setattr(f"bigdemog.solvers.eigenproblems.{name}.TINY", 1)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BIGDEMOG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
