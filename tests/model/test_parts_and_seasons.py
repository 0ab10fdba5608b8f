import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests import oracle
from tests.derivatives.models import difference
from tests.simulation.test_against_exact_results import check_moments

Z = np.arange(1.25, 6, 0.5)


def orchid(g=0.8, **options):
    """Two ages of seed, plants, and dormant plants that keep their size, in two patches."""
    mesh = bd.Mesh(1, 6, 10)
    return bd.Model(
        {"z": bd.Parts(seed=2, plant=mesh, dormant=mesh), "patch": bd.Classes(2)},
        survival=[
            bd.Kernel([[0.5], [0.2]], z=[[0, 0], [0.6, 1]]).between("seed", "seed"),
            bd.Kernel("0.1 + 0.1 * z", z=bd.Normal(2, "g"), patch=lambda z: [z / 6, 1 - z / 6]).between(
                "seed", "plant"
            ),
            bd.Kernel("0.3 * log(z)", z=bd.Normal("1 + g * z + 0.1 * patch", 0.5)).between("plant", "plant"),
            bd.Kernel(0.2).between("plant", "dormant"),
            bd.Kernel(0.7, z=bd.Normal("z", 0.5)).between("dormant", "plant"),
        ],
        reproduction=[
            bd.Kernel("z", z=[1, 0]).between("plant", "seed"),
            bd.Kernel(0.1, z=bd.Normal(2, 0.6)).between("plant", "plant"),
        ],
        **{"parameters": {"g": g}} | options,
    )


def test_parts_make_the_block_matrix():
    U, F = np.zeros((2, 22, 2, 22, 2))
    seed, plant, dormant = slice(0, 2), slice(2, 12), slice(12, 22)
    for patch in range(2):
        U[seed, patch, seed, patch] = [[0, 0], [0.3, 0.2]]
        U[plant, :, seed, patch] = (oracle.normal_columns(Z, np.array([2]), 0.8) * np.column_stack([Z / 6, 1 - Z / 6]))[
            ..., None
        ] * [0.1, 0.2]
        U[plant, patch, plant, patch] = oracle.normal_columns(Z, 1 + 0.8 * Z + 0.1 * patch, 0.5) * 0.3 * np.log(Z)
        U[dormant, patch, plant, patch] = 0.2 * np.eye(10)
        U[plant, patch, dormant, patch] = 0.7 * oracle.normal_columns(Z, Z, 0.5)
        F[0, patch, plant, patch] = Z
        F[plant, patch, plant, patch] = 0.1 * oracle.normal_columns(Z, np.full(10, 2), 0.6)
    assert_allclose(orchid().U.toarray(), U.reshape(44, 44), atol=1e-14)
    assert_allclose(orchid().F.toarray(), F.reshape(44, 44), atol=1e-14)


def test_results_and_starts_name_the_part():
    model = orchid()
    life = bd.longevity(model, {"z": ("plant", 2.2), "patch": 0})
    assert_allclose(life.by_state.sel(part="plant").z, Z)
    assert_allclose(life.mean, life.by_state.sel(part="plant", patch=0).sel(z=2.25))
    assert_allclose(bd.visits(model, {"z": "dormant"}).mean, bd.longevity(model).visits.sel(part="dormant").sum())
    spread = bd.longevity(model, {"z": ("dormant", bd.Normal(3, 1)), "patch": 1})
    assert_allclose(spread.mean, life.by_state.values[12:, 1] @ oracle.normal_columns(Z, np.array([3]), 1)[:, 0])
    assert_allclose(model.density(life.visits)[:, 0], life.visits[:, 0] * np.repeat([1, 2], [2, 20]))
    assert model.with_cells(plant=20, dormant=20).shape == (42, 2)


def test_parts_have_sensitivities_and_can_be_simulated():
    expected = difference(lambda h: bd.demographic_variance(orchid(0.8 + h)).total)
    assert_allclose(bd.demographic_variance(orchid()).sensitivity("total").parameters["g"], expected, 1e-6)
    n0 = np.eye(22, 2, -4) * 3
    check_moments(orchid(), n0)
    driven = orchid(parameters={}, drivers={"g": bd.Driver(0.8)})
    assert_allclose(bd.project(driven, n0, 3), bd.project(orchid(), n0, 3), atol=1e-14)


def seasonal(k=0.9):
    summer, winter = (
        bd.Kernel("k", z=bd.Normal("1 + k * z + 0.1 * age", 0.5)),
        bd.Kernel("z / 6", z=bd.Normal("k * z", 0.4)),
    )
    births = [bd.Kernel("z * age", z=bd.Normal(2, 0.5)), bd.Kernel(0.1)]
    axes = {"age": bd.Ages(3), "year": bd.Environment([0.3, 0.7]), "z": bd.Mesh(1, 6, 10)}
    return bd.Model(axes, survival=summer.then(winter), reproduction=summer.then(births), parameters={"k": k})


def test_seasons_multiply_and_age_moves_once():
    model, years = seasonal(), np.array([[0.3, 0.3], [0.7, 0.7]])
    U, F = (each.toarray().reshape(3, 20, 3, 20) for each in (model.U, model.F))
    summer = 0.9 * oracle.normal_columns(Z, 1.1 + 0.9 * Z, 0.5)
    assert_allclose(U[2, :, 1], np.kron(years, oracle.normal_columns(Z, 0.9 * Z, 0.4) * Z / 6 @ summer), atol=1e-14)
    assert_allclose(
        F[0, :, 1],
        np.kron(years, (oracle.normal_columns(Z, np.full(10, 2), 0.5) * Z + 0.1 * np.eye(10)) @ summer),
        atol=1e-14,
    )
    assert_allclose(bd.growth(model).rate, oracle.perron(model.A.toarray())[0])
    assert_allclose(
        bd.growth(model).sensitivity("rate").parameters["k"],
        difference(lambda h: bd.growth(seasonal(0.9 + h)).rate),
        1e-6,
    )
    check_moments(model, np.eye(3, 10, 3), steps=3)


def test_seasons_in_a_model_file(tmp_path):
    (tmp_path / "model.toml").write_text("""format = 1
        axes.stage = { kind = "classes", n = 2 }
        survival = { moves.stage = [[0.5, 0], [0.5, 1]], then = [{ rate = [0.2, 0.8] }, { rate = 0.5 }] }""")
    assert_allclose(bd.load(tmp_path / "model.toml").U.toarray(), [[0.05, 0], [0.2, 0.4]])


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (bd.Kernel(1).between("seed", "plant"), "not where in it"),
        (bd.Kernel(1).between("seeds", "plant"), "Did you mean 'seed'"),
        (bd.Kernel(1, z=bd.Normal(2, 1)), r"between\(\)"),
        (bd.Kernel("2 - z").between("plant", "plant"), "lowest at z=plant 5.75"),
        (bd.Kernel(1, z=np.eye(2)).between("seed", "plant"), "10 × 2 matrix"),
    ],
)
def test_bad_kernels_between_parts_are_explained(kernel, message):
    with pytest.raises(bd.BigdemogError, match=message):
        bd.Model(orchid().axes, survival=kernel)
