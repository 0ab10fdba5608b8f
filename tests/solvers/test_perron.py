import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import bigdemog as bd
from bigdemog.solvers.eigenproblems import dominant


def quiet_growth(U, F=None, method="auto"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BigdemogWarning)
        return bd.growth(bd.Model.from_matrices(U, F), method=method)


def radius_by_class(A):
    """LAPACK on each class, which is accurate even where classes share a root."""
    count, labels = connected_components(sp.csr_array(A), connection="strong")
    return max(np.abs(np.linalg.eigvals(A[np.ix_(labels == c, labels == c)])).max() for c in range(count))


def check_sparse_matrix(seed, method):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 3, 5, 8, 20, 90]))
    U, F = (np.round(rng.random((n, n)), 1) * (rng.random((n, n)) < rng.uniform(0, 2.2) / n) for _ in range(2))
    A = U + F * rng.choice([0, 1, 1, 100])
    found, expected = quiet_growth(U, A - U, method), radius_by_class(A)
    w, v = found.stable.values, found.reproductive_value.values
    assert_allclose(found.rate, expected, 1e-10)
    assert found.bounds[0] <= found.rate <= found.bounds[1]
    assert found.bounds[0] * (1 - 1e-13) <= expected <= found.bounds[1] * (1 + 1e-13)
    assert w.min() >= 0 <= v.min()
    assert_allclose(w.sum(), 1)
    assert_allclose(A @ w, found.rate * w, atol=1e-9)
    assert_allclose(v @ A, found.rate * v, atol=1e-9 * v.max())
    assert not found.unique or v @ w == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "arpack"])
@pytest.mark.parametrize("seed", range(80))
def test_reducible_and_periodic_matrices(seed, method):
    check_sparse_matrix(seed, method)


@pytest.mark.parametrize("seed", range(80, 130))
def test_the_same_on_the_paths_for_large_models(seed, as_if_large):
    check_sparse_matrix(seed, "auto")


@pytest.mark.parametrize("method", ["auto", "arpack"])
@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize(("ages", "rate"), [(3, 1.08 ** (1 / 3)), (200, 1.05), (200, 0.5), (1500, 1.001)])
def test_one_long_cycle(ages, rate, split, method):
    U, F = 0.86 * sp.eye_array(ages, k=-1), sp.lil_array((ages, ages))
    F[0, -1] = rate**ages / 0.86 ** (ages - 1)
    found = quiet_growth(U, F, method) if split else quiet_growth(U + F, None, method)
    w = (0.86 / rate) ** np.arange(ages)
    assert_allclose(found.rate, rate, 1e-12)
    assert_allclose(found.stable, w / w.sum(), 1e-8)
    assert_allclose(found.reproductive_value * found.stable, 1 / ages, 1e-8)


def test_the_bounds_hold_in_exact_arithmetic():
    """The characteristic polynomial of a Leslie matrix changes sign between them."""
    p, f = [0.3, 0.7, 0.9], [0.0, 1.1, 2.3, 0.7]
    low, high = bd.growth(bd.Model.from_leslie(p, f)).bounds
    alive = np.cumprod([Fraction(1), *map(Fraction, p)])

    def lotka(rate):
        return sum(alive[age] * Fraction(f[age]) / Fraction(rate) ** (age + 1) for age in range(4))

    assert lotka(low) > 1 > lotka(high)
    assert high - low < 1e-13


def test_a_slower_part_that_leads_per_generation_does_not_hide_a_faster_one():
    """Two life cycles, barely joined: one has the larger R₀, and the other the larger λ."""
    n = 80
    U, F = np.eye(n, k=-1), np.zeros((n, n))
    U[78, 77] = 0
    F[0, 77], F[78, 79] = 1e6, 2.0
    F[78, 77] = F[0, 79] = 1e-40
    assert_allclose(quiet_growth(U, F).rate, np.sqrt(2), 1e-12)


def test_arpack_runs_when_it_is_asked_for(monkeypatch):
    calls, eigs = [], dominant.eigs
    monkeypatch.setattr(dominant, "eigs", lambda *a, **k: calls.append(1) or eigs(*a, **k))
    assert_allclose(bd.growth(bd.example("right_whale"), method="arpack").rate, 1.023939277, 1e-9)
    assert calls


def test_results_repeat_exactly_and_leave_the_global_generator_alone():
    from bigdemog.bench.workloads import core_job

    np.random.seed(1)
    first, drawn = core_job("landscape(45)"), np.random.random()
    np.random.seed(1)
    assert np.random.random() == drawn
    assert core_job("landscape(45)") == first


def test_of_many_fixed_groups_only_a_few_are_solved(monkeypatch):
    from bigdemog.solvers.eigenproblems import classes

    solved, class_pair = [], classes.class_pair
    monkeypatch.setattr(classes, "class_pair", lambda *given, **named: solved.append(1) or class_pair(*given, **named))
    model = bd.Model(
        {"age": bd.Ages(2, open_ended=True), "group": bd.Classes(2000)},
        survival=bd.Kernel(0.5),
        reproduction=bd.Kernel("age * (1 + group / 1999)"),
    )
    assert_allclose(bd.growth(model).rate, (0.5 + 4.25**0.5) / 2)
    assert 0 < len(solved) < 10


def river(n, up, down, births):
    D = sp.diags_array([down, 1 - up - down, up], offsets=[-1, 0, 1], shape=(n, n))
    return bd.Model.from_matrices(0.8 * D, D @ sp.diags_array(births * np.ones(n)))


@pytest.mark.parametrize(("n", "up", "down"), [(30, 0.02, 0.3), (200, 0.1, 0.2), (500, 0.1, 0.2), (1000, 0.1, 0.12)])
def test_a_drift_does_not_mislead_either_root(n, up, down):
    model, kept = river(n, up, down, 0.21), 1 - up - down + 2 * np.sqrt(up * down) * np.cos(np.pi / (n + 1))
    assert_allclose(bd.growth(model).rate, 1.01 * kept, 1e-10)
    found = bd.renewal(model)
    assert_allclose(found.net_reproductive_rate, 0.21 * kept / (1 - 0.8 * kept), 1e-9)
    assert_allclose(found.elasticity("net_reproductive_rate").F.sum(), 1, 1e-7)


@pytest.mark.parametrize(("n", "up", "down"), [(30, 0.02, 0.3), (200, 0.1, 0.2)])
def test_nor_the_damping_ratio(n, up, down):
    first, second = 1 - up - down + 2 * np.sqrt(up * down) * np.cos(np.pi * np.array([1, 2]) / (n + 1))
    assert_allclose(bd.spectrum(river(n, up, down, 0.21)).damping_ratio, first / second, 1e-9)


def test_a_drift_outside_the_dominant_class_is_reported():
    A = sp.block_diag([river(200, 0.1, 0.2, 0.21).A.tocsr(), [[1.2]]])
    with pytest.warns(bd.BigdemogWarning, match="sensitive to rounding"):
        bd.spectrum(bd.Model.from_projection(A))


def test_one_way_dispersal():
    found = bd.renewal(river(20, 0, 0.3, np.linspace(0.44, 0.36, 20)))
    assert_allclose(found.net_reproductive_rate, 0.44 * 0.7 / (1 - 0.8 * 0.7), 1e-9)
    with pytest.raises(bd.BigdemogError, match=r"λ is 0\.868, but its vectors span"):
        bd.growth(river(500, 0, 0.3, np.linspace(0.44, 0.36, 500)))


@pytest.mark.filterwarnings("ignore:.*(far outside|does not breed)")
@pytest.mark.parametrize(("sd", "cut"), [(1, 2), (0.7, 3)])
def test_the_default_cohort_is_right_where_the_stable_population_hardly_breeds(sd, cut):
    model = bd.Model(
        {"age": bd.Ages(2, open_ended=True), "size": bd.Mesh(0, 10, 300)},
        survival=bd.Kernel(0.95, size=bd.Normal("3 + size", sd)),
        reproduction=bd.Kernel(f"0.3 * (size < {cut})", size=bd.Normal("1 + 0.5 * size", 0.5)),
    )
    U, F = model.U.toarray(), model.F.toarray()
    w = np.ones(600)
    for _ in range(400):
        w = (U + F) @ w
    assert 0 < (F @ w).sum() < 1e-17 * w.sum()
    expected = F.sum(axis=0) @ np.linalg.solve(np.eye(600) - U, F @ w) / (F @ w).sum()
    assert_allclose(bd.lifetime_reproduction(model).mean, expected, 1e-8)


@pytest.mark.filterwarnings("ignore:.*does not breed")
@pytest.mark.parametrize("seed", range(30))
def test_models_that_pass_through_few_numbers(seed):
    rng = np.random.default_rng(seed)
    model = bd.Model(
        {"z": bd.Mesh(0, 10, int(rng.integers(70, 400)), eviction=["rescale", "clamp"][seed % 2])},
        survival=bd.Kernel(
            f"logistic({rng.uniform(-2, 3)} + 0.3 * z)",
            z=bd.Normal(f"1 + {rng.uniform(0.3, 0.9)} * z", rng.uniform(0.15, 1)),
        ),
        reproduction=bd.Kernel(
            f"{10 ** rng.uniform(-3, 2)} * (z > {rng.uniform(0, 5)})", z=bd.Normal(f"1 + {seed % 3 / 10} * z", 0.3)
        ),
    )
    found, A = bd.growth(model), model.A.toarray()
    rate = np.abs(np.linalg.eigvals(A)).max()
    assert found.bounds[0] * (1 - 1e-12) <= rate <= found.bounds[1] * (1 + 1e-12)
    assert_allclose(found.rate, rate, 1e-11)
    assert_allclose(found.reproductive_value.values @ A, rate * found.reproductive_value.values, 1e-8)
