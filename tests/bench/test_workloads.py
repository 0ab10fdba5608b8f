import numpy as np
import pytest
from numpy.testing import assert_allclose

from bigdemog.bench import baselines, workloads
from bigdemog.command.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*too wide")


@pytest.mark.parametrize(
    "case",
    [
        *("herb(500)", "herb(4000)", "heavy(2000)", "traits(100, 50)", "traits(300, 200)", "genes(200, 100)"),
        *("cube(50)", "meadow(60, 50)", "islands(40, 30)", "tree(2000)", "tree(10000)", "tree(100000)"),
        *("hyper(60, 100, 5)", "hyper(100, 200, 5)", "stand(1000, 10)", "landscape(50)", "landscape(200)"),
    ],
)
def test_the_reference_answers(case):
    assert_allclose(workloads.core_job(case), workloads.ANSWERS[case], 1e-9)


@pytest.mark.parametrize("case", ["tree(2000)", "hyper(20, 100, 2)", "stand(500, 2)", "landscape(12)"])
def test_the_baseline_solves_the_same_problem(case):
    assert_allclose(baselines.plain_scipy(case), workloads.core_job(case), 1e-8)


@pytest.mark.parametrize("case", ["herb(200)", "hyper(20, 100, 2)", "islands(5, 30)", "river(12)"])
def test_so_does_the_matrix_free_one(case):
    assert_allclose(baselines.matrix_free(case), workloads.core_job(case), 1e-8)


@pytest.mark.parametrize("seed", [0, 3, 6, 9, 11, 12, 13, 18, 22, 28, 29, 31, 32, 34, 39, 40, 44, 48, 53, 58])
def test_generated_models_agree_with_the_matrix_free_baseline(seed):
    assert_allclose(workloads.core_job(f"generated({seed})"), baselines.matrix_free(f"generated({seed})"), 1e-9)


def test_generated_models_cover_every_kind_and_size():
    specs = [workloads.spec_of(f"generated({seed})") for seed in range(60)]
    assert {len(spec.axes) for spec in specs} == {1, 2, 3, 4}
    assert {next(iter(spec.axes.values()))[0] for spec in specs} == {"mesh", "ages", "classes", "chain"}
    sizes = [np.prod(spec.shape) for spec in specs]
    assert 500 <= min(sizes) < 1000 and 100_000 < max(sizes) <= 200_000


def test_the_command_checks_answers_before_it_gives_times(monkeypatch, capsys):
    monkeypatch.setattr(workloads, "SMALL", ("landscape(8)",))
    monkeypatch.setitem(workloads.LADDERS, "landscape", ("landscape(4)", "landscape(8)", "landscape(12)"))
    assert main(["bench", "--quick", "--only", "landscape"]) == 0
    assert "432 states" in capsys.readouterr().out
    monkeypatch.setattr(baselines, "dense_numpy", lambda case: (1, 2, 3, 4))
    assert main(["bench", "--quick", "--only", "landscape"]) == 1
