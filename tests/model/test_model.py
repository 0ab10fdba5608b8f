import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import bigdemog as bd
from tests import oracle
from tests.random_models import random_case, stochastic

AXES = {"stage": bd.Classes(["small", "medium", "large"]), "patch": bd.Classes(2, values=[0.5, 2.0])}


def surviving(kernel, axes=AXES, **options):
    return bd.Model(axes, survival=kernel, **options)


def test_every_way_to_give_a_rate_agrees():
    table = np.array([0.1, 0.2, 0.3])[:, None] * [0.5, 2.0]
    shuffled = xr.DataArray(table.T[:, ::-1], {"stage": ["large", "medium", "small"]}, ("patch", "stage"))
    for rate in ("k[stage] * patch", lambda patch, k, stage, one=1: one * k[stage] * patch, table, shuffled):
        model = surviving(bd.Kernel(rate), parameters={"k": [0.1, 0.2, 0.3]})
        assert_allclose(model.U.toarray(), np.diag(table.ravel()))


def test_every_way_to_give_a_move_that_depends_on_another_axis_agrees():
    blocks = stochastic(np.random.default_rng(0), 2, 3, 3)
    tensor = blocks.transpose(1, 2, 0)
    labelled = xr.DataArray(sparse.COO.from_numpy(blocks), dims=("patch", "stage_next", "stage"))
    for move in (lambda patch: sp.csr_array(blocks[int(patch > 1)]), tensor, sparse.COO.from_numpy(tensor), labelled):
        model = surviving(bd.Kernel(1, stage=move))
        assert_allclose(model.U.toarray(), oracle.along((3, 2), 0, lambda index: blocks[index[1]]))


def test_a_move_sees_the_new_value_of_axes_moved_before_it_and_the_old_age():
    axes = {"age": bd.Ages(3), "a": bd.Classes(2), "b": bd.Classes(2)}
    swap, copy = [[0, 1], [1, 0]], lambda a, age: np.eye(2)[(a + age) % 2]
    assert surviving(bd.Kernel(1, a=swap, b=copy), axes).U.to_tensor()[1, 1, 1, 0, 0, 0] == 1
    assert surviving(bd.Kernel(1, b=copy, a=swap), axes).U.to_tensor()[1, 1, 0, 0, 0, 0] == 1


def test_the_matrices_are_linear_operators_in_the_users_order():
    case = random_case(3)
    A, x = case.U + case.F, np.arange(case.model.size) * (1 + 2j)
    assert isinstance(case.model.A, LinearOperator)
    assert_allclose(case.model.A @ x, A @ x)
    assert_allclose(case.model.A.T @ np.eye(len(A)), A.T, atol=1e-15)
    assert_allclose(case.model.A.to_tensor().todense(), A.reshape(case.model.shape * 2), atol=1e-15)


@pytest.mark.parametrize(
    ("environment", "chain", "stationary"),
    [
        (bd.Environment.sequence(3), [[0, 0, 0], [1, 0, 0], [0, 1, 1]], [0, 0, 1]),
        (bd.Environment.periodic(3), [[0, 0, 1], [1, 0, 0], [0, 1, 0]], [1 / 3] * 3),
        (bd.Environment.independent([0.2, 0.8]), [[0.2, 0.2], [0.8, 0.8]], [0.2, 0.8]),
        (bd.Environment.markov([[0.8, 0.4], [0.2, 0.6]]), [[0.8, 0.4], [0.2, 0.6]], [2 / 3, 1 / 3]),
        (bd.Environment(np.eye(2)), np.eye(2), [0.5, 0.5]),
    ],
)
def test_the_kinds_of_environment(environment, chain, stationary):
    assert_allclose(surviving(bd.Kernel(0.5), {"e": environment}).U.toarray(), 0.5 * np.array(chain))
    assert_allclose(environment.stationary, stationary)


def test_changing_a_parameter_makes_a_new_model():
    model = surviving(bd.Kernel("s"), {"e": bd.Environment(["p", "1 - p"])}, parameters={"s": 0.5, "p": 0.1})
    assert_allclose(model.with_parameters(s=1, p=0.3).U.toarray(), [[0.3, 0.3], [0.7, 0.7]])
    assert_allclose(model.U.toarray()[0], 0.05)
    with pytest.raises(TypeError):
        model.parameters["s"] = 1
    with pytest.raises(AttributeError):
        model.offspring = "bernoulli"


def test_a_model_keeps_its_own_copy_of_the_matrices():
    U, F = np.array([[0.5]]), sp.csc_array([[1.0]])
    model = bd.Model.from_matrices(U, F)
    U[0, 0] = F.data[0] = model.F.tocsr().data[0] = 0
    assert bd.growth(model).rate == bd.growth(model.with_solver("lu")).rate == 1.5


def test_a_model_pickles_after_it_has_been_factorised():
    model = bd.example("soay_sheep")
    assert bd.longevity(model).mean == bd.longevity(pickle.loads(pickle.dumps(model))).mean


def test_the_leslie_shortcut():
    assert_allclose(bd.Model.from_leslie([0.4], [0, 2]).A.toarray(), [[0, 2], [0.4, 0]])
    assert_allclose(bd.Model.from_leslie([0.4, 0.7], [0, 2], open_ended=True).A.toarray(), [[0, 2], [0.4, 0.7]])


def test_repr_shows_axes_states_and_memory():
    text = repr(bd.example("soay_sheep"))
    assert all(part in text for part in ("2,200 states", "MB", "Ages(22, open_ended=True)", "Mesh(1.6, 3.7, 100"))


MESH = {"age": bd.Ages(3), "size": bd.Mesh(0, 4, 4)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: surviving(bd.Kernel("log(size - 1)"), MESH), r"survival: the rate is NaN in 3 of 12 states.*size=0.5"),
        (lambda: surviving(bd.Kernel("1 - age"), MESH), r"negative in 4 of 12 states, lowest at age=2 \(-1\)"),
        (lambda: surviving(bd.Kernel(lambda sise: sise), MESH), "Did you mean 'size'"),
        (lambda: surviving(bd.Kernel(1, sise=bd.Normal(1, 1)), MESH), "Did you mean 'size'"),
        (lambda: surviving(bd.Kernel(1, size=bd.Normal(1, "1 - age")), MESH), "sd is not positive.*age=2"),
        (lambda: surviving(bd.Kernel(1, age=bd.Normal(1, 1)), MESH), "moves along a Mesh"),
        (lambda: surviving(bd.Kernel(lambda size: 1 if size > 1 else 0), MESH), "np.where"),
        (lambda: surviving(bd.Kernel(1), parameters={"population": 1}), "reserved"),
        (lambda: surviving(bd.Kernel([0.1, 0.2, 0.3])), "one dimension per axis"),
        (lambda: surviving(bd.Kernel(1, stage=np.eye(2))), r"shape \(2, 2\).*3 × 3"),
        (lambda: surviving(bd.Kernel(1, stage=lambda stage: np.eye(3))), "the axis that it moves"),
        (lambda: surviving(0.5), "Give a Kernel"),
        (lambda: surviving(bd.Kernel(1), parameters={"stage": 1}), "both an axis and a parameter"),
        (lambda: surviving(bd.Kernel(1), parameters={"s": np.nan}), "parameter s is nan"),
        (lambda: surviving(bd.Kernel(1), offspring="poison"), "Did you mean 'poisson'"),
        (lambda: bd.example("right_whale").with_parameters(sigma=1), "Did you mean 'sigma"),
        (lambda: bd.Model.from_matrices([[0, 0], [0.5, 0.5]], [[0, np.nan], [0, 0]]), "F:.*stage=1 to stage=0 is NaN"),
        (lambda: bd.Model.from_matrices([[0, -0.1], [0.5, 0.5]]), "U:.*stage=1 to stage=0 is negative"),
        (lambda: bd.Model.from_matrices([[0, 1]]), "square"),
        (lambda: bd.Model.from_matrices(np.eye(2), np.eye(3)), r"F has shape \(3, 3\)"),
        (lambda: bd.Model.from_groups([np.eye(2)] * 3, D=[np.eye(3)] * 3), "one for each stage"),
        (lambda: bd.Model.from_groups([np.eye(2)] * 2, D=[[0.9, 0.1], [0.5, 0.5]]), "transpose"),
        (lambda: bd.Model.from_leslie([0.5], [1, 2, 3]), "1 survivals and 3 fecundities"),
        (lambda: bd.Environment([[0.7, 0.3], [0.4, 0.6]]), "transpose"),
        (lambda: bd.Environment([0.5, 0.6]), "sum to 1.1"),
        (lambda: bd.Environment([0.5, 0.5], values=[1]), "Give one each"),
        (lambda: bd.Mesh(3, 1, 10), "smaller bound first"),
        (lambda: bd.Mesh(0, 1, 10.5), "whole number"),
        (lambda: bd.Mesh(0, 1, 10, eviction="clip"), "unknown eviction"),
        (lambda: bd.Classes(["a", "a"]), "more than once"),
        (lambda: bd.growth(np.eye(2)), "Give a Model"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises(bd.BigdemogError, match=message):
        build()


@pytest.mark.parametrize(
    "request_",
    [
        lambda: surviving(bd.Kernel(0.5), {"z": bd.Mesh(0, 1, 10**13)}),
        lambda: surviving(bd.Kernel(0.5, z=bd.Normal("z", 0.1)), {"z": bd.Mesh(0, 1, 30_000_000)}),
        lambda: surviving(bd.Kernel(0.5), {"z": bd.Mesh(0, 1, 500_000)}).U.toarray(),
        lambda: surviving(bd.Kernel(0.5, z=bd.Normal(0.5, 0.1)), {"z": bd.Mesh(0, 1, 500_000)}).U.tocsr(),
    ],
)
def test_what_cannot_fit_is_refused_with_both_figures(request_, monkeypatch):
    monkeypatch.setenv("BIGDEMOG_MEMORY_GB", "4")
    with pytest.raises(bd.BigdemogError, match=r"needs about [\d.]+ [GTP]B of memory, and 4 GB is available"):
        request_()


def test_powers_of_whole_numbers_do_not_wrap_around():
    model = surviving(bd.Kernel(lambda age: 2**-age * age**12 / 1e20), {"age": bd.Ages(70, open_ended=True)})
    assert_allclose(model.U.toarray()[-1, -1], 69**12 / 2**69 / 1e20)
