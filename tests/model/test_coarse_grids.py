"""A move that is factored through a coarse grid is the user's own discrete model, to rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bigdemog as bd
from bigdemog.model.model import core_of
from bigdemog.operators.factors import SmoothMove

pytestmark = pytest.mark.filterwarnings("ignore:.*(far outside|lost over the edge|nodes miss)")
EVICTIONS = ["rescale", "truncate", "clamp", "none"]


@pytest.fixture(autouse=True)
def _without_squaring(monkeypatch):
    monkeypatch.setattr("bigdemog.solvers.eigenproblems.squaring.MOST_NODES", 0)


def is_factored(model):
    return any(isinstance(factor, SmoothMove) for factor in core_of(model).survival[0].product.factors)


def written_out(mesh, law):
    """The columns from SciPy's densities alone. `law` has one set of arguments for each column."""
    if mesh.rule == "cdf":
        below, above = law.cdf(mesh.edges[:, None]), law.sf(mesh.edges[:, None])
        G = np.where(below[1:] < above[:-1], np.diff(below, axis=0), -np.diff(above, axis=0))
    else:
        G = law.pdf(mesh.values[:, None]) * mesh.widths[:, None]
    below, above = law.cdf(mesh.lower), law.sf(mesh.upper)
    mass = np.where(below < above, law.cdf(mesh.upper) - below, law.sf(mesh.lower) - above)
    if mesh.eviction == "clamp":
        loss = np.clip(1 - G.sum(axis=0), 0, 2 * (below + above))
        G *= (1 - loss) / G.sum(axis=0)
        G[[0, -1]] += loss * np.array([below, above]) / np.maximum(below + above, 1e-300)
    return G / {"rescale": G.sum(axis=0), "truncate": mass}.get(mesh.eviction, 1)


def assert_same_columns(model, expected, tolerance=5e-14):
    assert is_factored(model)
    for found in (model.U @ np.eye(model.size), (model.U.T @ np.eye(model.size)).T, model.U.tocsr().toarray()):
        assert found.min() >= 0
        assert (np.abs(found - expected).sum(axis=0) <= tolerance * expected.sum(axis=0)).all()


MESHES = {
    "even": lambda **options: bd.Mesh(1, 10, 420, **options),
    "cdf": lambda **options: bd.Mesh(1, 10, 420, "cdf", **options),
    "gauss": lambda **options: bd.Mesh(1, 10, 420, "gauss-legendre", **options),
    "log": lambda **options: bd.Mesh(1, 10, 420, spacing="log", **options),
    "uneven": lambda **options: bd.Mesh.from_edges(1 + 9 * np.linspace(0, 1, 421) ** 1.7, **options),
}


@pytest.mark.parametrize("eviction", EVICTIONS)
@pytest.mark.parametrize("kind", MESHES)
def test_normal_and_lognormal_moves(kind, eviction):
    mesh = MESHES[kind](eviction=eviction)
    z = mesh.values
    # Means beyond both ends, a threshold, and a spread that varies.
    mean, sd = 1.4 * z - 2 + (z > 5), 0.3 + 0.05 * z
    model = bd.Model({"z": mesh}, survival=bd.Kernel(0.9, z=bd.Normal(mean, sd)))
    assert_same_columns(model, 0.9 * written_out(mesh, stats.norm(mean, sd)), 3e-13 if kind == "cdf" else 5e-14)
    meanlog, sdlog = 1.3 * np.log(z) - 0.2, 0.3 - 0.02 * z
    model = bd.Model({"z": mesh}, survival=bd.Kernel(0.9, z=bd.LogNormal(meanlog, sdlog)))
    law = stats.lognorm(sdlog, scale=np.exp(meanlog))
    assert_same_columns(model, 0.9 * written_out(mesh, law), 3e-13 if kind == "cdf" else 5e-14)


@pytest.mark.parametrize("eviction", EVICTIONS)
def test_compiled_loops_give_the_same_columns(eviction, as_if_large):
    mesh = bd.Mesh(0, 10, 700, eviction=eviction)
    for sd in (0.4, 0.02):
        model = bd.Model({"z": mesh}, survival=bd.Kernel(0.9, z=bd.Normal("0.05 + 0.999 * z", sd)))
        expected = 0.9 * written_out(mesh, stats.norm(0.05 + 0.999 * mesh.values, sd))
        assert is_factored(model) == (sd == 0.4)
        assert np.abs(model.U @ np.eye(700) - expected).sum(axis=0).max() < 1e-13


def test_a_mean_far_beyond_the_mesh_keeps_the_shape_of_its_tail():
    mesh = bd.Mesh(0, 10, 500)
    model = bd.Model({"z": mesh}, survival=bd.Kernel(0.9, z=bd.Normal("1.8 * z", 0.4)))
    assert_same_columns(model, 0.9 * written_out(mesh, stats.norm(1.8 * mesh.values, 0.4)), 2e-13)


def test_arguments_that_depend_on_another_axis():
    mesh, q = bd.Mesh(0, 10, 200), np.array([0.0, 1.0, 2.0])
    move = bd.Normal("1 + 0.8 * z + 0.3 * q", "0.6 + 0.2 * q")
    model = bd.Model({"q": bd.Classes(3), "z": mesh}, survival=bd.Kernel(0.9, z=move))
    expected = np.zeros((3, 200, 3, 200))
    for at in range(3):
        expected[at, :, at] = written_out(mesh, stats.norm(1 + 0.8 * mesh.values + 0.3 * q[at], 0.6 + 0.2 * q[at]))
    assert_same_columns(model, 0.9 * expected.reshape(600, 600))


def test_a_band_that_the_user_cuts_short_is_kept():
    move = bd.LogNormal("0.2 + 0.8 * log(z)", 0.3, tolerance=1e-4)
    assert not is_factored(bd.Model({"z": bd.Mesh(1, 10, 400)}, survival=bd.Kernel(0.9, z=move)))


class Mixed:
    def __init__(self, *laws):
        self.laws = laws

    def __getattr__(self, name):
        return lambda x: sum(getattr(law, name)(x) for law in self.laws) / len(self.laws)


FAMILIES = {
    "t": (lambda m: bd.StudentT(m, 0.5, 4), lambda m: stats.t(4, m, 0.5)),
    "gamma": (lambda m: bd.Gamma(60, (m + 3) / 60), lambda m: stats.gamma(60, scale=(m + 3) / 60)),
    "skew": (lambda m: bd.SkewNormal(m, 0.8, 2), lambda m: stats.skewnorm(2, m, 0.8)),
    "mixture": (
        lambda m: bd.Mixture([bd.Normal(m, 0.4), bd.Normal(m + 1, 0.8)], [1, 1]),
        lambda m: Mixed(stats.norm(m, 0.4), stats.norm(m + 1, 0.8)),
    ),
}


@pytest.mark.parametrize("eviction", EVICTIONS)
@pytest.mark.parametrize("family", FAMILIES)
def test_other_smooth_densities(family, eviction):
    mesh, (ours, theirs) = bd.Mesh(0, 10, 800, eviction=eviction), FAMILIES[family]
    mean = 1 + 0.5 * mesh.values
    model = bd.Model({"z": mesh}, survival=bd.Kernel(0.9, z=ours(mean)))
    assert_same_columns(model, 0.9 * written_out(mesh, theirs(mean)), 3e-12)


@pytest.mark.parametrize(
    "move",
    [
        bd.Family("laplace", loc="1 + 0.8 * z", scale=0.8),
        bd.Gamma(2.5, "1 + 0.1 * z"),
        # The fault is in columns that the first trial does not meet.
        bd.StudentT("1 + 0.8 * z", 0.8, "where(abs(z - 3.2) < 0.02, 0.6, 30)"),
    ],
)
def test_a_density_that_is_not_smooth_enough_keeps_its_band(move):
    assert not is_factored(bd.Model({"z": bd.Mesh(0, 10, 600)}, survival=bd.Kernel(0.9, z=move)))


def plant(move, cells, **options):
    return bd.Model(
        {"z": bd.Mesh(1, 10, cells, **options)},
        parameters={"a": 0.8, "s": 0.6},
        survival=bd.Kernel("logistic(0.5 * z - 1)", z=move),
        reproduction=bd.Kernel("0.1 * z", z=bd.Normal("1.5 + 0.2 * a * z", 0.4)),
    )


MOVES = {
    "normal": bd.Normal("1 + a * z", "s + 0.02 * z"),
    "lognormal": bd.LogNormal("0.4 + a * log(z)", "s / 3"),
    "t": bd.StudentT("1 + a * z", "s", 5),
}


@pytest.mark.parametrize("options", [*({"eviction": each} for each in EVICTIONS), {"rule": "bin-to-bin"}], ids=str)
@pytest.mark.parametrize("move", MOVES)
def test_results_bounds_and_sensitivities(move, options):
    model = plant(MOVES[move], 600 if move == "t" else 350, **options)
    assert is_factored(model)
    U, F = model.U.toarray(), model.F.toarray()
    rate, N = np.abs(np.linalg.eigvals(U + F)).max(), np.linalg.inv(np.eye(len(U)) - U)
    growth = bd.growth(model)
    assert "nodes" in growth.method and "nodes" in model.solver
    assert growth.bounds[0] <= rate <= growth.bounds[1] < growth.bounds[0] + 1e-9
    assert_allclose(growth.reproductive_value.values @ (U + F), rate * growth.reproductive_value, 1e-10)
    assert_allclose((U + F) @ growth.stable.values, rate * growth.stable, atol=1e-13)
    assert_allclose(bd.renewal(model).net_reproductive_rate, np.abs(np.linalg.eigvals(F @ N)).max(), 1e-10)
    assert_allclose(bd.longevity(model).by_state, N.sum(axis=0), 1e-10)
    found = bd.longevity(model).sensitivity("mean").parameters
    for name, value in model.parameters.items():
        ahead, behind = (bd.longevity(model.with_parameters(**{name: value + h})).mean for h in (1e-5, -1e-5))
        assert_allclose(found[name], (ahead - behind) / 2e-5, 1e-6)


@pytest.mark.parametrize("most", [0, np.inf])
def test_simulation_with_and_without_the_band(most, monkeypatch):
    """The mean count by size is within five standard errors of the projection."""
    monkeypatch.setattr("bigdemog.simulation.routes._MOST_WRITTEN_OUT", most)
    model = bd.Model(
        {"z": bd.Mesh(1, 10, 300, eviction="clamp")},
        survival=bd.Kernel("logistic(0.5 * z - 1)", z=MOVES["normal"]),
        reproduction=bd.Kernel("0.1 * z", z=bd.Normal(2, 0.4)),
        parameters={"a": 0.8, "s": 0.6},
    )
    n0 = 1000 * np.eye(300)[200]
    totals = bd.simulate(model, n0, 3, replicates=400, seed=1).totals.isel(time=-1)
    expected = (model.A @ (model.A @ (model.A @ n0))).sum()
    assert abs(totals.mean() - expected) < 5 * totals.std() / 20


def test_bounds_hold_the_root_of_the_written_matrix_where_the_far_tail_matters():
    model = bd.Model(
        {"z": bd.Mesh(0, 15, 600)},
        survival=bd.Kernel(0.5, z=bd.Normal("0.3 + 0.8 * z", 0.4)),
        reproduction=bd.Kernel("exp(3 * z - 8)", z=bd.StudentT("2 + 0.01 * z", 0.6, 30)),
    )
    assert "nodes" in bd.growth(model).method
    low, high = bd.growth(model).bounds
    assert low <= bd.growth(bd.Model.from_matrices(model.U.tocsr(), model.F.tocsr(), solver="lu")).rate <= high
    assert high - low < 1e-9
