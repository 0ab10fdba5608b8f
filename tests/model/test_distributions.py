import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bigdemog as bd
from tests.derivatives.models import difference

RULES = ["midpoint", "cdf", "bin-to-bin", "gauss-legendre"]


class Both:
    """A mixture of two frozen distributions."""

    def __init__(self, z, k):
        self.parts = [(0.3, stats.norm(k + 0.5 * z, 0.4)), (0.7, stats.gamma(6, scale=0.2 + 0.1 * z))]

    def pdf(self, x):
        return sum(share * part.pdf(x) for share, part in self.parts)

    def cdf(self, x):
        return sum(share * part.cdf(x) for share, part in self.parts)


# Each as Python states it, as a model file does, and as SciPy does.
FAMILIES = {
    "lognormal": (
        bd.LogNormal("0.2 * z", "0.3 * k"),
        'meanlog = "0.2 * z", sdlog = "0.3 * k"',
        lambda z, k: stats.lognorm(0.3 * k, 0, np.exp(0.2 * z)),
    ),
    "gamma": (
        bd.Gamma("9 * k", "0.1 + 0.05 * z"),
        'shape = "9 * k", scale = "0.1 + 0.05 * z"',
        lambda z, k: stats.gamma(9 * k, 0, 0.1 + 0.05 * z),
    ),
    "student_t": (
        bd.StudentT("k + 0.6 * z", 0.4, "3 * k"),
        'location = "k + 0.6 * z", scale = 0.4, df = "3 * k"',
        lambda z, k: stats.t(3 * k, k + 0.6 * z, 0.4),
    ),
    "skew_normal": (
        bd.SkewNormal("0.7 * z", 0.9, "2 * k"),
        'location = "0.7 * z", scale = 0.9, shape = "2 * k"',
        lambda z, k: stats.skewnorm(2 * k, 0.7 * z, 0.9),
    ),
    "beta": (
        bd.Beta("3 + k * z", 5, -1, 7),
        'a = "3 + k * z", b = 5, lower = -1, upper = 7',
        lambda z, k: stats.beta(3 + k * z, 5, -1, 8),
    ),
    "scipy": (
        bd.Family(stats.gumbel_r, loc="0.7 * z", scale="0.4 * k"),
        'family = "gumbel_r", loc = "0.7 * z", scale = "0.4 * k"',
        lambda z, k: stats.gumbel_r(0.7 * z, 0.4 * k),
    ),
    "mixture": (
        bd.Mixture([bd.Normal("k + 0.5 * z", 0.4), bd.Gamma(6, "0.2 + 0.1 * z")], [3, 7]),
        'weights = [3, 7], components = [{ distribution = "normal", mean = "k + 0.5 * z", sd = 0.4 },'
        '{ distribution = "gamma", shape = 6, scale = "0.2 + 0.1 * z" }]',
        Both,
    ),
    "density": (
        bd.Density("dnorm(z_next, k + 0.6 * z, 0.4)"),
        'density = "dnorm(z_next, k + 0.6 * z, 0.4)"',
        lambda z, k: stats.norm(k + 0.6 * z, 0.4),
    ),
    "deterministic": (bd.Deterministic("k + 0.613 * z"), 'value = "k + 0.613 * z"', None),
}


def growing(move, mesh, k=1.1):
    return bd.Model({"z": mesh}, survival=bd.Kernel("0.5 + 0.08 * z", z=move), parameters={"k": k})


@pytest.mark.parametrize("name", [name for name in FAMILIES if FAMILIES[name][2]])
@pytest.mark.parametrize("rule", ["midpoint", "cdf"])
@pytest.mark.parametrize("eviction", ["none", "rescale"])
def test_every_family_against_scipy(name, rule, eviction):
    mesh = bd.Mesh.from_edges(5 * np.linspace(0, 1, 41) ** 1.2, rule, eviction)
    law = FAMILIES[name][2](mesh.values, 1.1)
    G = (
        law.pdf(mesh.values[:, None]) * mesh.widths[:, None]
        if rule == "midpoint"
        else np.diff(law.cdf(mesh.edges[:, None]), axis=0)
    )
    G = G / G.sum(axis=0) if eviction == "rescale" else G
    assert_allclose(growing(FAMILIES[name][0], mesh).U.toarray(), G * (0.5 + 0.08 * mesh.values), atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_in_a_model_file(name, tmp_path):
    (tmp_path / "model.toml").write_text(f"""format = 1
        parameters.k = 1.1
        axes.z = {{ kind = "mesh", lower = 0.5, upper = 5, cells = 40, spacing = "log", rule = "cdf" }}
        survival.rate = "0.5 + 0.08 * z"
        survival.moves.z = {{ distribution = "{name}", {FAMILIES[name][1]} }}""")
    expected = growing(FAMILIES[name][0], bd.Mesh(0.5, 5, 40, "cdf", spacing="log"))
    assert_allclose(bd.load(tmp_path / "model.toml").U.toarray(), expected.U.toarray())


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("rule", RULES)
def test_every_family_has_sensitivities(name, rule):
    def life(k):
        return bd.longevity(growing(FAMILIES[name][0], bd.Mesh(0, 5, 36, rule), k), np.ones(36))

    assert_allclose(life(1.1).sensitivity("mean").parameters["k"], difference(lambda h: life(1.1 + h).mean, 2e-5), 1e-6)


def test_a_deterministic_map_keeps_the_mean():
    mesh = bd.Mesh(0.5, 5, 30, spacing="log")
    U = growing(FAMILIES["deterministic"][0], mesh).U.toarray()
    assert_allclose(mesh.values @ U / U.sum(axis=0), 1.1 + 0.613 * mesh.values)
    assert np.count_nonzero(U, axis=0).max() == 2


def test_heavy_tails_are_cut_by_the_tolerance_on_lost_mass():
    def column(tolerance):
        model = bd.Model(
            {"z": bd.Mesh(-5000, 5000, 20_000, "cdf", "none")},
            survival=bd.Kernel(1, z=bd.StudentT(0, 1, 3, tolerance=tolerance)),
        )
        return model.U @ np.eye(1, 20_000)[0]

    assert 5e-5 < 1 - column(1e-4).sum() <= 1e-4
    assert np.count_nonzero(column(1e-4)) < 150 < 5000 < np.count_nonzero(column(1e-10))


@pytest.mark.parametrize("rule", ["midpoint", "bin-to-bin"])
def test_a_joint_density_sees_the_old_values_of_both_axes(rule):
    axes = {"x": bd.Mesh(-3, 3, 12, rule), "age": bd.Ages(2, True), "y": bd.Mesh(-3, 3, 10, rule)}

    def density(x, y, x_next, y_next, age, k):
        a, b = x_next - 0.5 * y - 0.1 * age, y_next - 0.5 * x
        return np.exp(-(a * a - 2 * k * a * b + b * b) / 1.5)

    def model(k):
        return bd.Model(axes, survival=bd.Kernel("0.7 + 0.02 * x * y", x=bd.Density(density)), parameters={"k": k})

    if rule == "midpoint":
        x, y = axes["x"].values, axes["y"].values
        G = density(x[:, None], y, x[:, None, None, None], y[:, None, None], 0, 0.4)
        expected = G / G.sum(axis=(0, 1)) * (0.7 + 0.02 * np.outer(x, y))
        assert_allclose(model(0.4).U.toarray().reshape(12, 2, 10, 12, 2, 10)[:, 1, :, :, 0], expected, atol=1e-14)
    found = bd.longevity(model(0.4), np.ones(240)).sensitivity("mean").parameters["k"]
    assert_allclose(found, difference(lambda h: bd.longevity(model(0.4 + h), np.ones(240)).mean), 1e-6)
    n0 = np.eye(1, 240, 100).reshape(12, 2, 10)
    assert_allclose(bd.project(model(0.4), n0, 1)[-1].values.ravel(), model(0.4).U @ n0.ravel(), atol=1e-15)


def smooth(cells, rule, spacing="even"):
    """A narrow domain, so that the densities do not vanish at its ends, which would hide each rule's order."""
    mesh = bd.Mesh(1, 4, cells, rule, "truncate", spacing=spacing)
    kernels = {
        "survival": bd.Kernel("logistic(z - 2)", z=bd.Normal("1 + 0.7 * z", 0.6)),
        "reproduction": bd.Kernel("0.2 * z", z=bd.Normal(1.5, 0.5)),
    }
    return bd.Model({"z": mesh}, **kernels)


@pytest.mark.parametrize("spacing", ["even", "log"])
@pytest.mark.parametrize("rule", RULES)
def test_the_order_of_convergence(rule, spacing):
    exact = bd.growth(smooth(80, "gauss-legendre")).rate
    cells = np.array([9, 11, 13] if rule == "gauss-legendre" else [20, 40, 80, 160])
    errors = [abs(bd.growth(smooth(each, rule, spacing)).rate - exact) for each in cells]
    order = -np.polyfit(np.log(cells), np.log(errors), 1)[0]
    assert order > 10 if rule == "gauss-legendre" else order == pytest.approx(2, abs=0.05)


def test_bin_to_bin_keeps_growth_that_is_far_smaller_than_a_cell():
    def steps_to_cross(rule):
        model = bd.Model({"z": bd.Mesh(0, 10, 10, rule)}, survival=bd.Kernel(0.999, z=bd.Normal("z + 0.1", 0.05)))
        return model.U.toarray()[5, 4] / 0.999

    with pytest.warns(bd.BigdemogWarning, match="too wide"):
        assert_allclose([steps_to_cross("bin-to-bin"), steps_to_cross("cdf")], [0.1, 0], atol=1e-3)


def test_results_read_as_densities_between_the_nodes():
    fine, coarse, at = smooth(80, "gauss-legendre"), smooth(60, "midpoint", "log"), [1, 1.7, 3.33]
    found = [each.interpolate(each.density(bd.growth(each).stable), z=at) for each in (fine, coarse)]
    assert_allclose(*found, 1e-3)
    grid = np.linspace(1, 4, 2001)
    assert_allclose(np.trapezoid(fine.interpolate(fine.density(bd.growth(fine).stable), z=grid), grid), 1, 1e-5)
    assert fine.interpolate(bd.longevity(fine).by_state, z=2).shape == ()


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda: bd.Gamma("z - 1", 1), "shape is not positive.*z=0.25"),
        (lambda: bd.StudentT(1, 1, 0), "df is not positive"),
        (lambda: bd.Family("weibull_min", "z - 1"), "NaN or infinite from z=0.25"),
        (lambda: bd.Family("weibul_min"), "Did you mean 'weibull_m"),
        (lambda: bd.Family(stats.gamma), "takes the arguments a, loc, scale"),
        (lambda: bd.Density("sqrt(z_next - z)"), "NaN from z=0.75 to z=0.25"),
        (lambda: bd.Density("z_next - 1"), "is -0.75 from"),
        (lambda: bd.Density("z"), "does not name z_next"),
        (lambda: bd.Density("z_next > z + 1"), "0 on the whole mesh from z=3.75"),
        (lambda: bd.Mixture([bd.Normal(1, 1)], [-1]), "negative"),
    ],
)
def test_bad_densities_name_the_state(move, message):
    with pytest.raises(bd.BigdemogError, match=message):
        growing(move(), bd.Mesh(0, 5, 10))


@pytest.mark.parametrize("move", [bd.Gamma(400, "z / 400"), bd.Density("dnorm(z_next, z, 0.1)")])
def test_any_density_warns_of_cells_that_are_too_wide(move):
    with pytest.warns(bd.BigdemogWarning, match=r"too wide.*at least \d+ cells"):
        growing(move, bd.Mesh(1, 5, 10))
