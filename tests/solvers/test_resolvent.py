import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog.bench import workloads
from bigdemog.errors import collected, warn
from bigdemog.model.model import core_of
from bigdemog.operators.operator import Operator
from bigdemog.parallel import both
from bigdemog.solvers.solves import krylov
from bigdemog.solvers.solves.lu import DenseLU
from bigdemog.solvers.solves.resolvent import Resolvent


@pytest.mark.filterwarnings("ignore:.*too wide")
@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("tree(5000)", "^band LU"),
        ("hyper(30, 100, 3)", r"^substitution along a in 30 steps$"),
        ("stand(2000, 20)", "^GMRES with the mean over e as coarse correction"),
        ("landscape(120)", "^GMRES with multigrid"),
        ("herb(2000)", r"^dense LU of 180 states, with z on 180 nodes$"),
        ("traits(100, 50)", "^GMRES$"),
    ],
)
def test_the_method_follows_the_structure(case, expected):
    import re

    assert re.search(expected, workloads.build(case)[0].solver)


def test_multigrid_agrees_with_a_factorisation():
    model, start = workloads.build("landscape(110)")
    assert "multigrid" in bd.growth(model).method
    assert_allclose(workloads.analysed(model, start), workloads.analysed(model.with_solver("lu"), start), 1e-10)


@pytest.mark.parametrize("solver", ["lu", "band", "krylov", "amg"])
@pytest.mark.parametrize("shift", [1.0, 1.3])
def test_solves_and_transposed_solves(solver, shift):
    rng = np.random.default_rng(1)
    matrix = sp.random_array((300, 300), density=0.02, rng=rng) + sp.eye_array(300, k=1)
    matrix = sp.csc_array(matrix * (0.99 / np.maximum(matrix.sum(axis=0), 1)))
    resolvent, b = Resolvent(Operator.of_matrix(matrix), solver), rng.normal(size=300)
    dense = shift * np.eye(300) - matrix.toarray()
    assert_allclose(resolvent.solve(b, shift), np.linalg.solve(dense, b), atol=1e-10)
    assert_allclose(resolvent.solve(b, shift, transposed=True), np.linalg.solve(dense.T, b), atol=1e-10)
    assert resolvent.exceeds_radius(0.995)
    assert not resolvent.exceeds_radius(0.5)


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_CYCLES", 1)
    model, start = workloads.build("tree(8000)")
    with pytest.raises(bd.BigdemogError, match=r"GMRES stopped at a relative residual.*solver=") as caught:
        bd.longevity(model.with_solver("krylov"), start)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_wrong_solution_is_caught_by_the_true_residual(monkeypatch):
    model = bd.Model.from_matrices([[0.5, 0], [0.2, 0.7]])
    monkeypatch.setattr(core_of(model).resolvent.choice.holder.method, "at", lambda shift: lambda b, *_: 0.9 * b)
    with pytest.raises(bd.BigdemogError, match="left a relative residual"):
        bd.longevity(model)


@pytest.mark.filterwarnings("ignore:.*too wide")
def test_a_failed_iteration_falls_back_on_factorisation(monkeypatch):
    assert "GMRES" in workloads.build("islands(40, 30)")[0].solver
    monkeypatch.setattr(krylov, "_MOST_CYCLES", 1)
    monkeypatch.setattr(krylov, "_RESTART", 2)
    model, start = workloads.build("islands(40, 30)")
    assert_allclose(bd.longevity(model, start).mean, workloads.ANSWERS["islands(40, 30)"][2], 1e-9)
    assert "GMRES" not in model.solver


def test_substitution_is_refused_without_a_one_way_axis():
    with pytest.raises(bd.BigdemogError, match="needs an axis that is passed through in one direction"):
        bd.longevity(bd.Model.from_matrices([[0.1, 0.2], [0.3, 0.4]], solver="substitution"))


@pytest.mark.parametrize(("ages", "survival"), [(200, 0.86), (8, 0.01), (25, 0.1)])
def test_an_iteration_resolves_rare_states_with_huge_fecundity(ages, survival):
    fecundity = 2 / survival ** (ages - 1) * (np.arange(ages) == ages - 1)
    model = bd.Model.from_leslie([survival] * (ages - 1), fecundity, solver="krylov")
    renewal = bd.renewal(model)
    found = renewal.net_reproductive_rate, renewal.generation_time, renewal.cohort_generation_time
    assert_allclose(found, [2, ages, ages], 1e-8)
    assert_allclose(bd.lifetime_reproduction(model).mean, 2, 1e-8)


def test_the_same_with_two_meshes():
    def plant(**neutral):
        return bd.Model(
            {"x": bd.Mesh(0, 10, 100)} | {name: bd.Mesh(0, 10, 40) for name in neutral},
            survival=bd.Kernel(0.2, x=bd.Normal("0.5 + 0.95 * x", 0.12), **neutral),
            reproduction=bd.Kernel("(x > 8) * 5^24", x=bd.Normal(0.5, 0.1), **neutral),
        )

    model = plant(y=bd.Normal("1 + 0.8 * y", 0.3))
    assert "GMRES" in model.solver
    assert_allclose(bd.growth(model).rate, bd.growth(plant()).rate, 1e-9)


def test_two_threads_can_share_a_dense_factorisation():
    rng = np.random.default_rng(0)
    U, b = rng.random((300, 300)) / 400, rng.random(300)
    solve = DenseLU(Operator.of_matrix(sp.csc_array(U))).at(1.0)
    for found in both(*[lambda: [solve(b, False) for _ in range(500)]] * 2, np.inf):
        assert_allclose(found, np.tile(np.linalg.solve(np.eye(300) - U, b), (500, 1)), 1e-6)


def test_a_second_thread_is_as_quiet_as_the_first(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    before = list(warnings.filters)
    with collected() as heard:
        both(lambda: warn("first"), lambda: warn("second"), np.inf)
    assert sorted(heard) == ["first", "second"]
    assert warnings.filters == before
