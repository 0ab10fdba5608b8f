import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import oracle
from tests.random_models import random_case, stochastic

pytestmark = pytest.mark.filterwarnings("ignore:.*does not breed")


def check(case):
    model, U, F = case.model, case.U, case.F
    assert_allclose(model.U.tocsr().toarray(), U, atol=1e-14)
    assert_allclose(model.F.tocsr().toarray(), F, atol=1e-14)
    rate, w, v = oracle.perron(U + F)
    for method in ("auto", "arpack"):
        growth = bd.growth(model, method=method)
        assert_allclose(growth.rate, rate, 1e-11)
        assert growth.bounds[0] - 1e-14 <= rate <= growth.bounds[1] + 1e-14
        assert growth.stable.dims == tuple(model.axes)
        assert_allclose(growth.stable.values.ravel(), w, atol=1e-10)
        assert_allclose(growth.reproductive_value.values.ravel(), v, atol=1e-9 * v.max())

    renewal, R0, N = bd.renewal(model), oracle.net_reproductive_rate(U, F), oracle.fundamental(U)
    newborns, b = F @ w / (F @ w).sum(), F.sum(axis=0)
    assert_allclose(renewal.net_reproductive_rate, R0, 1e-10)
    assert_allclose(renewal.generation_time, np.log(R0) / np.log(rate), 1e-8)
    assert_allclose(renewal.mean_parent_age, rate / (v @ F @ w), 1e-9)
    assert_allclose(renewal.cohort_generation_time, b @ N @ N @ newborns / (b @ N @ newborns), 1e-9)

    life, moments = bd.longevity(model), oracle.longevity_moments(U)
    assert_allclose([life.mean, life.variance, life.skewness], oracle.summary(newborns, *moments), 1e-9)
    assert_allclose(life.by_state.values.ravel(), moments[0], 1e-10)
    assert_allclose(life.variance_by_state.values.ravel(), moments[1] - moments[0] ** 2, atol=1e-9)


@pytest.mark.parametrize("seed", range(32))
@pytest.mark.parametrize("solver", ["auto", "lu", "band", "krylov", "amg"])
def test_random_models_under_every_solver(seed, solver):
    check(random_case(seed, solver=solver))


@pytest.mark.parametrize("seed", [s for s in range(40) if "ages" in random_case(s).kinds.values()])
def test_random_models_with_ages_by_substitution(seed):
    case = random_case(seed, solver="substitution")
    assert case.model.solver.startswith("substitution")
    check(case)


@pytest.mark.parametrize("seed", range(40, 72))
def test_random_models_on_the_paths_for_large_ones(seed, as_if_large):
    check(random_case(seed))


@pytest.mark.parametrize(("s", "g"), [(3, 2), (2, 4), (3, 3)])
def test_groups_follow_the_vec_permutation_formula(s, g):
    from scipy.linalg import block_diag

    rng = np.random.default_rng(s + g)
    U, F, D, H = (
        0.8 * stochastic(rng, g, s, s),
        rng.random((g, s, s)),
        stochastic(rng, s, g, g),
        stochastic(rng, s, g, g),
    )
    model, K = bd.Model.from_groups(list(U), list(F), list(D), list(H)), oracle.vec_permutation(s, g)
    assert tuple(model.axes) == ("stage", "group")
    assert_allclose(model.U.toarray(), block_diag(*D) @ K @ block_diag(*U) @ K.T)
    assert_allclose(model.F.toarray(), block_diag(*H) @ K @ block_diag(*F) @ K.T)
    assert_allclose(bd.Model.from_groups(U, D=D[0]).U.toarray(), np.kron(np.eye(s), D[0]) @ K @ block_diag(*U) @ K.T)
