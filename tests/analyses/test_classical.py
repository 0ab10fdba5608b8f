import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bigdemog as bd
from bigdemog.command.main import main
from bigdemog.solvers.eigenproblems import spectrum
from tests import oracle, reference
from tests.random_models import random_case


@pytest.mark.filterwarnings("ignore:survival exceeds 1")
@pytest.mark.parametrize("name", [*reference.R_MATRICES, "hudsonia_A88"])
def test_popdemo(name):
    given, R = reference.r_matrix(name)
    model = bd.Model.from_matrices(given["U"], given["F"])
    found, first = bd.transients(model, given["n0"]), bd.transients(model, given["e1"])
    computed = {
        **dict(zip(("reac_lower", "reac_upper"), found.reactivity_bounds, strict=True)),
        **dict(zip(("inertia_lower", "inertia_upper"), found.inertia_bounds, strict=True)),
        **{"reac_n0": found.reactivity, "inertia_n0": found.inertia, "KeyfitzD_n0": found.distance},
        "damping_ratio_popdemo": bd.spectrum(model).damping_ratio,
    }
    for key in (key for key in computed if R[key] is not None):
        assert_allclose(computed[key], R[key], 1e-9, err_msg=key)
    assert_allclose(bd.spectrum(model).damping_ratio, R["damping_ratio_popbio"], 1e-5)
    # popdemo stops searching once size has converged to 1e-5, short of an extreme that is only approached.
    extremes = {
        "maxatt": found.size_bounds[0],
        "maxamp": found.size_bounds[1],
        "maxamp_n0": found.amplification,
        "maxatt_e1": first.attenuation,
    }
    for key in (key for key in extremes if R[key] is not None):
        approached = key == "maxamp_n0" and abs(R[key]["maxamp"] / R["inertia_n0"] - 1) < 1e-4
        assert_allclose(
            extremes[key], R["inertia_n0"] if approached else R[key][key[:6]], 1e-8 if approached else 2e-5, err_msg=key
        )
    assert bd.structure(model).is_irreducible == (R["inertia_n0"] is not None)


def test_momentum_is_the_growth_left_after_fecundity_falls_to_replacement():
    whale = bd.example("right_whale")
    stationary = whale.U.toarray() + whale.F.toarray() / bd.renewal(whale).net_reproductive_rate
    expected = (np.linalg.matrix_power(stationary, 2000) @ bd.growth(whale).stable.values).sum()
    assert_allclose([bd.transients(whale).momentum, bd.transients(whale).inertia], [expected, 1])


def test_a_cycle_of_three():
    model = bd.Model.from_leslie([0.3, 0.6], [0, 0, 6])
    found, rate = bd.transients(model, {"age": 0}), 1.08 ** (1 / 3)
    assert (bd.structure(model).period, bd.structure(model).is_primitive, bd.spectrum(model).damping_ratio) == (
        3,
        False,
        1,
    )
    assert_allclose(bd.spectrum(model).eigenvalues, rate * np.exp(2j * np.pi * np.array([0, 1, -1]) / 3))
    assert (found.attenuation, found.attenuation_time) == (pytest.approx(0.18 / rate**2), 2)


@pytest.mark.parametrize("large", [False, True])
def test_classes_period_and_ergodicity(large, request):
    if large:
        request.getfixturevalue("as_if_large")
    axes = {"age": bd.Ages(8), "year": bd.Environment.periodic(3)}
    found = bd.structure(bd.Model(axes, survival=bd.Kernel(0.9), reproduction=bd.Kernel("(age == 1) + (age == 3)")))
    assert (found.class_count, found.period, found.is_irreducible, found.is_ergodic) == (1, 6, False, False)
    assert (found.classes.values == np.where(np.arange(8) < 4, 0, -1)[:, None]).all()
    assert bd.structure(bd.Model.from_matrices([[0, 0], [0.5, 0.9]])).is_ergodic


@pytest.mark.parametrize("seed", [2, 3, 6, 7, 11, 15])
@pytest.mark.parametrize("dense", [0, 700])
def test_eigenvalues_and_the_quasi_stationary_distribution(seed, dense, monkeypatch):
    monkeypatch.setattr(spectrum, "_DENSE", dense)
    case = random_case(seed)
    expected = np.sort(np.abs(np.linalg.eigvals(case.U + case.F)))[::-1]
    assert_allclose(np.abs(bd.spectrum(case.model).eigenvalues), expected[:3], 1e-6)
    found = bd.quasi_stationary(case.model)
    if found.survival:
        assert_allclose(found.distribution.values.ravel(), oracle.perron(case.U)[1], atol=1e-8)
    else:
        with pytest.warns(bd.BigdemogWarning, match="fixed number of steps"):
            assert math.isnan(found.distribution.values.flat[0])


def test_the_damping_ratio_of_a_model_with_thousands_of_states():
    sheep = bd.example("soay_sheep").with_cells(size=40)
    moduli = np.sort(np.abs(np.linalg.eigvals(sheep.A.toarray())))
    assert_allclose(bd.spectrum(sheep).damping_ratio, moduli[-1] / moduli[-2], 1e-8)


def test_eviction_is_measured_even_where_it_is_corrected():
    mesh = bd.Mesh(0, 10, 100)
    model = bd.Model({"z": mesh}, survival=bd.Kernel(0.9, z=bd.Normal("z + 0.5", 1)))
    expected = 0.9 * (norm.cdf(0, mesh.values + 0.5) + norm.sf(10, mesh.values + 0.5))
    assert_allclose(bd.eviction(model).survivors_by_state, expected, atol=1e-14)
    assert_allclose(bd.eviction(model).survivors, expected @ bd.growth(model).stable.values)


@pytest.mark.filterwarnings("ignore:.*lost over the edge")
def test_refinement_reaches_its_tolerance_and_its_error_estimate_holds():
    from tests.model.test_distributions import smooth

    exact = bd.longevity(smooth(80, "gauss-legendre")).mean
    found = bd.refine(smooth(10, "cdf"), lambda model: bd.longevity(model).mean, 1e-5)
    assert_allclose(abs(found.value - exact), found.error, 0.1)
    assert found.error < 1e-5 * exact
    with pytest.raises(bd.BigdemogError, match="has not settled"):
        bd.refine(smooth(10, "cdf"), tolerance=1e-9, most_states=100)


def test_the_command_refines_a_mesh_that_is_far_too_coarse(capsys):
    assert main(["analyze", "slow_tree", "--cells", "size=100", "--refine", "--only", "growth", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose([found["refinement"]["value"], found["growth"]["rate"]], 1.008397, 2e-5)
    assert not any("too wide" in each for each in found["warnings"])


def test_the_command_checks_a_model(capsys):
    assert main(["check", "slow_tree", "--cells", "size=100"]) == 0
    assert "at least 1167 cells" in capsys.readouterr().out
    assert main(["check", "ligustrum", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["structure"]["is_primitive"]
    assert found["eviction"]["worst"] > 0


def test_refinement_is_not_fooled_by_a_threshold_near_an_edge():
    def plant(mesh):
        survival = bd.Kernel("logistic(z - 1)", z=bd.Normal("1 + 0.8 * z", 0.3))
        return bd.Model(
            {"z": mesh}, survival=survival, reproduction=bd.Kernel("0.3 * z * (z > 2.51)", z=bd.Normal(1, 0.3))
        )

    exact = bd.refine(plant(bd.Mesh.from_edges([0, 2.51, 5, 7.5, 10]).with_cells(52)))
    assert_allclose(exact.value, 1.1677199, 1e-5)
    with pytest.warns(bd.BigdemogWarning, match="edge at the threshold"):
        found = bd.refine(plant(bd.Mesh(0, 10, 50)))
    assert 1e-4 < abs(found.value - exact.value) < found.error
    with pytest.raises(bd.BigdemogError, match="Give a function"):
        bd.refine(exact.model, 1e-3)


@pytest.mark.parametrize(("eviction", "move"), [("truncate", bd.Gamma(0.5, 1)), ("none", bd.Beta(0.5, 0.5, 0, 5))])
def test_nodes_that_miss_a_pole_are_reported(eviction, move):
    def rate(rule):
        mesh = bd.Mesh(0, 5, 50, rule, eviction)
        return bd.growth(
            bd.Model({"z": mesh}, survival=bd.Kernel(0.9, z=move), reproduction=bd.Kernel(0.2, z=move))
        ).rate

    with pytest.warns(bd.BigdemogWarning, match="miss the shape"):
        rate("midpoint")
    assert_allclose(rate("cdf"), 1.1)


def test_a_model_with_no_matrix_can_be_checked(capsys):
    assert main(["check", "oystercatcher"]) == 0
    assert "only its rates are checked" in capsys.readouterr().out
