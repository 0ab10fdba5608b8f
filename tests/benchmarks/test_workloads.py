import pytest
from numpy.testing import assert_allclose

from benchmarks import plain_scipy, workloads

pytestmark = pytest.mark.filterwarnings("ignore:.*too wide")


@pytest.mark.parametrize(
    "case", ["tree(2000)", "tree(10000)", "hyper(60, 100, 5)", "hyper(100, 200, 5)", "stand(1000, 10)", "landscape(50)"]
)
def test_the_reference_answers(case):
    assert_allclose(workloads.core_job(case), workloads.ANSWERS[case], 1e-9)


@pytest.mark.parametrize("case", ["tree(2000)", "hyper(20, 100, 2)", "stand(500, 2)", "landscape(12)"])
def test_the_baseline_solves_the_same_problem(case):
    assert_allclose(plain_scipy.core_job(case), workloads.core_job(case), 1e-8)
