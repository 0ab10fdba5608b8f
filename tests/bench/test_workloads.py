import pytest
from numpy.testing import assert_allclose

from bigdemog.bench import baselines, workloads
from bigdemog.command.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*too wide")


@pytest.mark.parametrize(
    "case", ["tree(2000)", "tree(10000)", "hyper(60, 100, 5)", "hyper(100, 200, 5)", "stand(1000, 10)", "landscape(50)"]
)
def test_the_reference_answers(case):
    assert_allclose(workloads.core_job(case), workloads.ANSWERS[case], 1e-9)


@pytest.mark.parametrize("case", ["tree(2000)", "hyper(20, 100, 2)", "stand(500, 2)", "landscape(12)"])
def test_the_baseline_solves_the_same_problem(case):
    assert_allclose(baselines.plain_scipy(case), workloads.core_job(case), 1e-8)


def test_the_command_checks_answers_before_it_gives_times(monkeypatch, capsys):
    monkeypatch.setattr(workloads, "SMALL", ("landscape(8)",))
    monkeypatch.setitem(workloads.LADDERS, "landscape", ("landscape(4)", "landscape(8)", "landscape(12)"))
    assert main(["bench", "--quick", "--only", "landscape"]) == 0
    assert "432 states" in capsys.readouterr().out
    monkeypatch.setattr(baselines, "dense_numpy", lambda case: (1, 2, 3, 4))
    assert main(["bench", "--quick", "--only", "landscape"]) == 1
