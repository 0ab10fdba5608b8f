"""Inputs on which a number could be wrong in silence, each with its right value or the warning that is due."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bigdemog as bd
from tests import oracle, reference
from tests.derivatives.models import difference

STAGES = ["seed", "juvenile", "adult"]
U, F = np.array([[0.2, 0, 0], [0.3, 0.4, 0], [0, 0.3, 0.9]]), np.diag([3.0], 2)


def told(pattern):
    return pytest.warns(bd.BigdemogWarning, match=pattern)


def test_counts_and_starts_are_matched_by_label():
    model, n0 = bd.Model.from_matrices(U, F, stages=STAGES), pd.Series({"adult": 1, "juvenile": 10, "seed": 100})
    assert_allclose(bd.project(model, n0, 3)[3].sum(), 75.969)
    assert_allclose(bd.longevity(model, n0).mean, 4.0691, 2e-5)


def test_a_move_is_matched_by_label():
    table = pd.DataFrame(U, STAGES, STAGES).sort_index().sort_index(axis=1)
    model = bd.Model(
        {"stage": bd.Classes(STAGES)}, survival=bd.Kernel(1, stage=table), reproduction=bd.Kernel(1, stage=F)
    )
    assert_allclose(bd.growth(model).rate, oracle.perron(U + F)[0])


def patches(s, fecundity, H):
    survival = [np.diag(row * np.append(np.full(len(row) - 1, 0.5), 1)) + np.diag(row[:-1] / 2, -1) for row in s]
    return bd.Model.from_groups(survival, np.diag([fecundity], s.shape[1] - 1), H=H)


def on_a_line(count, share):
    H = share * (np.eye(count, k=1) + np.eye(count, k=-1))
    return H + np.diag(1 - H.sum(axis=0))


def test_twelve_patches():
    s = np.random.default_rng(0).uniform(0.4, 0.95, (12, 6)).round(2)
    assert_allclose(bd.growth(patches(s, 0.1, on_a_line(12, 0.05))).rate, 0.9142484216, 1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_patch_networks_of_uneven_quality(seed):
    rng = np.random.default_rng(seed)
    count, share = rng.integers(5, 40), np.geomspace(1e-8, 0.3, 40)[seed]
    links = rng.random((count, count)) * (rng.random((count, count)) < 0.2) + np.roll(np.eye(count), 1, 0)
    H = on_a_line(count, share) if seed % 2 else (1 - share) * np.eye(count) + share * links / links.sum(axis=0)
    model = patches(rng.uniform(0.4, 0.95, (count, rng.integers(3, 9))).round(2), rng.choice([0.1, 1, 10]), H)
    found, A = bd.growth(model), model.A.toarray()
    assert_allclose(found.rate, np.abs(np.linalg.eigvals(A)).max(), 1e-9)
    assert_allclose(A @ found.stable.values.ravel(), found.rate * found.stable.values.ravel(), atol=1e-9)
    R0 = oracle.net_reproductive_rate(model.U.toarray(), model.F.toarray())
    assert_allclose(bd.renewal(model, np.ones(model.shape)).net_reproductive_rate, R0, 1e-8)


def test_years_that_change_the_structure_are_told():
    mixing = [[0.99, 0.01], [0.01, 0.99]]
    model = bd.Model(
        {"p": bd.Classes(2, values=[-1, 1]), "e": bd.Environment([0.5, 0.5], values=[-1, 1])},
        survival=bd.Kernel(0.5, p=mixing),
        reproduction=bd.Kernel("0.51 + 0.3 * p * e", p=mixing),
    )
    with told("structure"):
        bd.diffusion(model).extinction_probability([250, 250], 500)
    with told("structure"):
        found = bd.stochastic_growth(model).simulated()
    assert abs(found.log_rate + 0.007) < 3 * found.standard_error < 0.004


def test_a_life_cycle_that_does_not_mix_is_told_and_its_error_covers_the_bias():
    with told("small-noise"):
        result = bd.stochastic_growth(bd.Model.from_projection([[[0, 4], [0.25, 0]], [[0, 2], [0.6, 0]]]))
    with told("mixes slowly"):
        found = result.simulated()
    assert abs(found.log_rate - np.log(1.2) / 4) < 2 * found.standard_error


def test_underflow_is_an_error_as_overflow_is():
    model = bd.Model.from_matrices([[0.01]])
    for call in (lambda: bd.project(model, 1, 500), lambda: bd.simulate(model, 1, 500, 2, demographic=False)):
        with pytest.raises(bd.InputError, match="underflows"):
            call()
    assert_allclose(bd.stochastic_growth(bd.Model.from_projection([[[1e-9]], [[1e-9]]])).simulated().rate, 1e-9)


ANALYSES = [
    bd.growth,
    bd.renewal,
    bd.lifetime_reproduction,
    bd.life_table,
    bd.demographic_variance,
    bd.branching,
    lambda model: bd.simulate(model, np.eye(1, model.size, 30)[0] * 10, 5, 3, 0),
    lambda model: bd.project(model, np.ones(model.size), 5),
]


def losing(eviction):
    return bd.Model(
        {"z": bd.Mesh(0, 10, 80, eviction=eviction)},
        survival=bd.Kernel("0.9 * logistic(z)", z=bd.Normal("2 + 0.6 * z", 0.5)),
        reproduction=bd.Kernel("0.05 * z", z=bd.Normal(0.3, 0.5)),
    )


@pytest.mark.parametrize("analysis", ANALYSES)
def test_eviction_is_told_by_every_result_that_it_changes(analysis):
    analysis(losing("rescale"))
    with told("lost over the edge"):
        analysis(losing("none"))


def test_the_net_reproductive_rate_without_eviction():
    assert_allclose(bd.renewal(losing("rescale")).net_reproductive_rate, 1.037, 5e-4)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_narrow_part_of_a_density_is_told(analysis):
    density = bd.Density(
        lambda z, z_next: 0.7 * norm.pdf(z_next, 0.2 + 0.96 * z, 0.03) + 0.3 * norm.pdf(z_next, 1.5 + 0.7 * z, 0.5)
    )
    with told("cells"):
        model = bd.Model(
            {"z": bd.Mesh(0, 10, 50)},
            survival=bd.Kernel("0.9 * logistic(z)", z=density),
            reproduction=bd.Kernel("0.02 * z^2", z=bd.Normal(2, 0.4)),
        )
    with told("cells"):
        analysis(model)


def test_birth_kernels_keep_their_own_laws_in_an_ltre():
    def model(clones):
        seeds = bd.Kernel(1, stage=[[0, 0.5], [0, 0]]).with_offspring(bd.Offspring("negative_binomial", dispersion=10))
        births = [seeds, bd.Kernel(1, stage=[[0, 0], [0, clones]]).with_offspring("bernoulli")]
        return bd.Model(
            {"stage": bd.Classes(2)}, survival=bd.Kernel(1, stage=[[0.1, 0], [0.4, 0.7]]), reproduction=births
        )

    found = bd.ltre(model(0.101), model(0.1), bd.demographic_variance, "total")
    assert_allclose([found.explained, found.observed], -0.00048, 0.01)


def test_an_ltre_in_which_the_last_survivors_breed():
    law = bd.Offspring("bernoulli", breeding="survivors")
    models = [bd.Model.from_leslie([0.5, s, 0.8], [0, 0.5, 0.6], offspring=law) for s in (0.81, 0.8)]
    assert_allclose(bd.ltre(*models, bd.lifetime_reproduction, "mean").explained, 0.003)


@pytest.mark.filterwarnings("ignore:survival exceeds 1")
def test_quadrature_that_lifts_survival_just_above_1():
    with told('eviction="truncate"'):
        model = bd.Model(
            {"z": bd.Mesh(0, 200, 200, eviction="truncate")},
            survival=bd.Kernel("logistic(-2 + 0.5 * z)", z=bd.Normal("10 + 0.98 * z", 12)),
            reproduction=bd.Kernel("0.02 * z * (z > 60)", z=bd.Normal(4, 1.5)),
        )
    assert_allclose(
        [bd.maturity(model).probability, bd.life_table(model, ages=5).survivorship[4]], [0.423, 0.429], 2e-3
    )
    with pytest.raises(bd.InputError, match="eviction"):
        bd.longevity(model)


def database(path, rows):
    pd.DataFrame(rows, columns=["SpeciesAccepted", "matA", "matU", "matF"]).to_csv(path / "db.csv", index=False)
    return bd.read_compadre(path / "db.csv")


def test_database_rows_with_a_gap_or_without_newborns(tmp_path):
    rows = [
        ["a", "[0 NA;0.5 0.5]", "[0 0;0.5 0.5]", "[0 NA;0 0]"],
        ["b", "[0.2 0;0.5 0.9]", "[0.1 0;0.5 0.9]", "[0.1 0;0 0]"],
    ]
    table = bd.scan(database(tmp_path, rows))
    assert_allclose(table.longevity_mean[0], 2)
    assert "starts in the first state" in table.notes[1]


def test_a_sequence_beside_random_weather():
    axes = {"year": bd.Environment.sequence(4, [1, 2, 3, 4]), "weather": bd.Environment([0.5, 0.5], [0.5, 1.5])}
    model = bd.Model(axes, survival=bd.Kernel(0), reproduction=bd.Kernel("year * weather"))
    assert_allclose(bd.project(model, 1, 4, environment={"year": 1}), [1, 1, 2, 6, 24])
    for call in (bd.project, bd.simulate):
        with told("first state of year is not given"):
            call(model, 1, 2)


def test_a_quasi_stationary_state_that_no_newborn_reaches():
    model = bd.Model.from_matrices([[0.7, 0, 0], [0.1, 0.3, 0.1], [0, 0.2, 0.4]], [[0, 0, 0], [0, 0, 3], [0, 0, 0]])
    with told("newborn"):
        assert_allclose(bd.quasi_stationary(model).survival, 0.7)
    found = bd.quasi_stationary(model, {"stage": 1})
    assert_allclose([found.survival, *found.distribution], [0.5, 0, 1 / 3, 2 / 3], atol=1e-12)


def test_transients_in_one_environment_are_those_of_the_plain_model():
    model = bd.Model(
        {"e": bd.Environment([0.5, 0.5], [0.3, 0.9]), "stage": bd.Classes(3)},
        survival=bd.Kernel("e", stage=U),
        reproduction=bd.Kernel(1, stage=F),
    )
    held, plain = bd.transients(model.with_environment(e=0.9)), bd.transients(bd.Model.from_matrices(0.9 * U, F))
    for field in ("reactivity_bounds", "size_bounds", "inertia_bounds"):
        assert_allclose(getattr(held, field), getattr(plain, field), 1e-7)


def test_the_default_cohort_starts_in_the_mix_of_the_stable_newborns():
    years = bd.Environment([[0.95, 0.05], [0.05, 0.95]], [0.3, 0.9])
    model = bd.Model({"e": years}, survival=bd.Kernel("e"), reproduction=bd.Kernel(0.3))
    newborns = model.F @ bd.growth(model).stable.values
    assert_allclose(bd.longevity(model).mean, bd.longevity(model, newborns).mean)
    assert bd.longevity(model).mean > 1.2 * bd.longevity(model, years.stationary).mean


def test_expressions_stand_wherever_a_matrix_does():
    values = {"parameters": {"j": 0.5, "a": 0.85, "m": 0.4}}
    for model in (
        bd.Model.from_matrices([[0, 0], ["j", "a"]], [[0, "a * m"], [0, 0]], **values),
        bd.Model.from_leslie(["j", "a"], [0, "a * m"], open_ended=True, **values),
        bd.Model.from_projection([[0, "a * m"], ["j", "a"]], **values),
    ):
        assert_allclose(bd.growth(model).rate, 1.017135964)


def test_counts_take_the_forms_of_a_start():
    model = losing("rescale")
    weights = norm.pdf(model.axes["z"].values, 2, 0.4)
    assert_allclose(bd.project(model, {"z": bd.Normal(2, 0.4)}, 3)[0], weights / weights.sum(), atol=1e-12)


@pytest.mark.parametrize("middle", [2, 3])
def test_seasons_have_derivatives_and_need_not_be_square(middle):
    first, second = np.random.default_rng(0).uniform(0.1, 0.3, (2, 2, middle))

    def model(change=0.0):
        seasons = bd.Kernel(1, stage=first.T + change * np.eye(middle, 2, -1)).then(bd.Kernel(1, stage=second))
        return bd.Model({"stage": bd.Classes(2)}, survival=seasons)

    assert_allclose(bd.growth(model()).rate, oracle.perron(second @ first.T)[0])
    found = bd.growth(model()).sensitivity("rate").matrices("survival", "stage", season=0)
    assert_allclose((found * np.eye(middle, 2, -1)).sum(), difference(lambda h: bd.growth(model(h)).rate))


def test_the_state_at_first_maturity():
    survival = [[0.1, 0, 0, 0], [0.3, 0.2, 0, 0], [0, 0.15, 0.7, 0.2], [0, 0.25, 0.1, 0.3]]
    model = bd.Model.from_matrices(survival, np.outer([1, 0, 0, 0], [0, 0, 2, 6]))
    arrival = bd.maturity(model).state_on_arrival
    assert_allclose([*arrival, bd.longevity(model, arrival).mean], [0, 0, 0.375, 0.625, 3.224], 2e-4)


def test_the_sensitivity_of_the_damping_ratio():
    model = bd.Model.from_projection([[0.2, 0.5, 2], [0.3, 0.4, 0.2], [0, 0.3, 0.7]])
    assert_allclose(bd.spectrum(model).sensitivity("damping_ratio").A[1, 0], -0.560697, 2e-6)


@pytest.mark.filterwarnings("ignore:.*Lower `until`")
def test_demetrius_entropy_of_a_leslie_matrix():
    survival, fecundity = np.array([0.6, 0.8, 0.7, 0]), np.array([0, 1, 2, 0.5])
    model = bd.Model.from_leslie(survival, fecundity)
    p = np.cumprod([1, *survival[:-1]])[1:] * fecundity[1:] / bd.growth(model).rate ** np.arange(2, 5)
    assert_allclose(bd.life_table(model).demetrius_entropy, -p @ np.log(p))
    inputs = reference.r_matrix("leslie_mpm1")[0]
    # Rage 1.8.0, entropy_d(type = "scaled").
    assert_allclose(
        bd.life_table(bd.Model.from_matrices(inputs["U"], inputs["F"]), until=0.01).demetrius_entropy,
        1.00773840518,
        1e-7,
    )


@pytest.mark.parametrize(
    "field",
    ["entropy", "discrete_entropy", "demetrius_entropy", "survivorship", "mortality", "fertility", "life_expectancy"],
)
def test_the_life_table_has_sensitivities(field):
    model = bd.example("right_whale").with_parameters(sigma3=0.9, sigma5=0.9)
    found = bd.life_table(model, ages=8).sensitivity(field)
    expected = difference(lambda h: getattr(bd.life_table(model.with_parameters(sigma2=0.97 + h), ages=8), field), 1e-4)
    found = found.along(parameters={"sigma2": 1}) if np.ndim(expected) else found.parameters["sigma2"]
    assert_allclose(found, expected, 1e-6, 1e-9)


def test_a_scan_on_threads_keeps_each_note_with_its_row(tmp_path):
    distributed = pytest.importorskip("distributed")
    sound, odd = (
        ["a", "[0.2 2;0.5 0.5]", "[0.2 0;0.5 0.5]", "[0 2;0 0]"],
        ["b", "[0.2 0;0.5 0.9]", "[0.1 0;0.5 0.9]", "[0.1 0;0 0]"],
    )
    rows = database(tmp_path, [sound, odd] * 100)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(processes=True, **options) as client:
        notes = bd.scan(rows, client=client).notes
    assert list(notes) == list(bd.scan(rows).notes)
    assert not any(notes[::2])
    assert all(notes[1::2])


def test_work_on_threads_leaves_warnings_on():
    filters, together = list(warnings.filters), threading.Barrier(2)

    def refined(_):
        together.wait()
        return bd.refine(losing("rescale"), tolerance=1e-3).value

    with ThreadPoolExecutor(2) as pool:
        assert len(set(pool.map(refined, range(2)))) == 1
    assert warnings.filters == filters
    with told("lost over the edge"):
        bd.growth(losing("none"))


def test_like_warnings_are_pooled():
    model = bd.Model.from_matrices([["s"]], [[0.1]], parameters={"s": 0.5})
    with told("5 warnings of this kind") as caught:
        bd.sweep(model, lambda each: bd.growth(each).rate, {"s": np.linspace(1.1, 1.5, 5)})
    assert len(caught) == 1
