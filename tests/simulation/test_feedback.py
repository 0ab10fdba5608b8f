"""Equilibria, two sexes and invasion: against published values, dense algebra and finite differences."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bigdemog as bd
from bigdemog.model.model import arguments_of, changed
from tests.derivatives.models import difference
from tests.random_models import stochastic


def told(pattern):
    return pytest.warns(bd.BigdemogWarning, match=pattern)


def test_soay_sheep():
    """Ellner, Childs & Rees 2016, chapter 5, by differences of their R code."""
    steady = bd.equilibrium(bd.example("soay_crowded"))
    assert_allclose([steady.total, steady.eigenvalue], [322.6735861, 0.5509334], 1e-7)
    expected = [50.636698, 149.270479, 16339.1251, 264.026923, 797.427703, 4.959684, 9.872429, 30.173217]
    expected += [6.132944, 1978.93893, 50.120988, 155.307522, 16172.7188, 6.723097]
    assert_allclose(list(steady.sensitivity("total").parameters.values()), expected, 2e-7)
    assert_allclose(bd.longevity(steady).sensitivity("mean").parameters["survival_intercept"], 0.328, 2e-3)
    with told("holds population fixed"):
        assert_allclose(bd.longevity(steady.model).sensitivity("mean").parameters["survival_intercept"], 5.04, 1e-3)


def test_soay_sheep_on_a_cycle():
    model = bd.example("soay_crowded").with_parameters(
        recruitment_intercept=4.43 + 0.08 * 322.6735861, recruitment_crowding=-0.08919
    )
    with told("unstable.*oscillate"):
        steady = bd.equilibrium(model)
    assert_allclose(steady.eigenvalue, -1.3784082, 1e-7)
    path = bd.project(model, 1.1 * steady.counts, 200).sum("size")[-2:]
    assert_allclose(sorted(path), [294.2120469, 338.2754079], 1e-9)
    rare = model.with_parameters(survival_intercept=1.1)
    first, second = (rare.frozen(population=float(n)).A.toarray() for n in path)
    found = bd.invasion(model, {"survival_intercept": 1.1}, steps=301, replicates=2)
    assert_allclose(found.log_rate, np.log(np.abs(np.linalg.eigvals(first @ second)).max()) / 2, 1e-5)


def test_tribolium():
    steady = bd.equilibrium(bd.example("tribolium"))
    assert_allclose([*steady.counts, steady.eigenvalue], [22.60808824, 17.96212611, 385.18098442, 0.95617938], 1e-8)
    expected = {
        "b": [0.399916, 0.399916, 0.142301, 0.166850],
        "c_ea": [-1.779163, -1.779163, -0.633075, -0.742287],
        "c_el": [-0.109310, -0.109310, -0.038895, -0.045605],
        "c_pa": [0.888473, 0.888473, -0.328029, -0.212108],
        "mu_l": [0.126940, -0.131713, -0.046867, -0.041217],
        "mu_a": [0.490774, 0.490774, -0.181197, -0.117164],
    }
    for name, row in expected.items():
        found = [*steady.elasticity("counts").along(parameters={name: 1}), steady.elasticity("total").parameters[name]]
        assert_allclose([*found, steady.elasticity("adults").parameters[name]], [*row, row[2]], atol=6e-7)


def test_the_plover():
    """Eberhart-Phillips et al. 2017."""
    model = bd.example("plover")
    found = bd.growth(model)
    _, females, _, males = found.stable.values
    assert_allclose([found.rate, males / (females + males)], [0.8511694, 0.6328887], 1e-7)
    ratio = found.sensitivity("stable").weighted(np.array([0, -males, 0, females]) / (females + males) ** 2)
    assert_allclose(
        [list(each.parameters.values())[:6] for each in (found.sensitivity("rate"), ratio)],
        [
            [0.1925129, 0.6273779, 0.5646656, 0.0823446, 0.1978088, 0.2751735],
            [-0.4905075, -1.5985086, -1.4387227, 0.4319921, 1.0377351, 1.4436023],
        ],
        atol=1e-7,
    )

    def later(change):
        return float(bd.project(model, found.stable.values + change, 150)[-1].sum()) / found.rate**150

    assert_allclose(found.reproductive_value, [difference(lambda h, x=x: later(h * x), 1e-4) for x in np.eye(4)], 1e-6)
    assert not bd.project(model, [5, 0, 5, 0], 1).sel(stage="young male")[1]
    assert not bd.simulate(model, [5, 0, 5, 0], 1, 3, keep="stage").counts.sel(stage="young male", time=1).any()


def test_dependence_on_ratios_is_checked():
    with pytest.raises(bd.InputError, match="equilibrium"):
        bd.growth(bd.example("tribolium"))
    plover = bd.example("plover")
    crowded = changed(
        plover,
        survival=bd.Kernel("exp(-c * population)").then(plover.survival[0]),
        parameters={**plover.parameters, "c": 0},
    )
    with told("no derivative with respect to c,"):
        assert np.isnan(bd.growth(crowded).sensitivity("rate").parameters["c"])
    with pytest.raises(bd.InputError, match="current numbers"):
        bd.growth(crowded.with_parameters(c=1e-9))
    with pytest.raises(bd.InputError, match="current numbers"):
        bd.spectrum(plover)


@pytest.mark.filterwarnings("ignore:.*lost over the edge")
def test_a_monocarps_size_at_flowering():
    """Ellner, Childs & Rees 2016, chapter 9."""
    flowers = "logistic(f0 + 6.9 * z)"
    seeds = f"{flowers} * exp(1 + 2.2 * z)"
    model = bd.Model(
        {"z": bd.Mesh(-5.5, 6.5, 100, eviction="none")},
        parameters={"f0": -28},
        totals={"seeds": seeds},
        survival=bd.Kernel(f"(1 - {flowers}) * logistic(-0.65 + 0.75 * z)", z=bd.Normal("0.96 + 0.59 * z", 0.67)),
        reproduction=bd.Kernel(f"{seeds} * 100 / seeds", z=bd.Normal(-0.08, 0.76)),
    )

    def gradient(f0):
        return bd.invasion(model.with_parameters(f0=f0)).sensitivity("log_rate").parameters["f0"]

    found = [100 / bd.equilibrium(model).totals["seeds"], gradient(-28), bd.invasion(model, {"f0": -26}).rate]
    assert_allclose(found, [0.003839539763, 0.01133881435, 1.01654324022], 2e-9)
    assert_allclose(brentq(gradient, -26, -24, xtol=1e-6), -24.92354, 3e-7)


@pytest.mark.filterwarnings("ignore:.*lost over the edge")
@pytest.mark.parametrize(("mean", "gradient"), [(-16.19, 0.0740), (-14, -0.0048)])
def test_carlinas_lottery(mean, gradient):
    plain = bd.example("carlina_mixed")
    drivers = arguments_of(plain)["drivers"]
    drivers = drivers | {
        "recruits": bd.Driver(distribution=[20, 42, 12, 17, 8, 19, 58, 45, 44, 2, 56, 25, 75, 92, 94, 6])
    }
    seeds = "logistic(survival_intercept + survival_size * size)"
    seeds += " * logistic(flowering_intercept + 3.883 * size) * exp(1 + 2 * size)"
    inside = "(pnorm(5.170528, recruit_mean, recruit_sd) - pnorm(1.4481, recruit_mean, recruit_sd))"
    model = changed(
        plain.with_parameters(mean_flowering=mean),
        axes={"size": bd.Mesh(1.4481, 5.170528, 50, eviction="none")},
        drivers=drivers,
        totals={"crop": seeds},
        reproduction=bd.Kernel(f"recruits * {seeds} / crop / {inside}", size=bd.Normal("recruit_mean", "recruit_sd")),
    )
    found = bd.invasion(model, steps=300, replicates=25)
    assert abs(found.log_rate) < 1e-9
    slope = found.sensitivity("log_rate")
    assert abs(slope.parameters["mean_flowering"] - gradient) < 3 * np.hypot(
        slope.errors.parameters["mean_flowering"], 0.001
    )
    if mean == -16.19:
        means = bd.simulate(model, np.ones(50), 250, 20, 0, demographic=False).totals[:, 50:].mean("time")
        assert abs(means.mean() - 76.1) < 3 * np.hypot(means.std() / np.sqrt(20), 0.4)


@pytest.mark.parametrize("eggs", [1e6, 5e6])
@pytest.mark.parametrize("regulation", [None, bd.Ceiling(1e20)])
def test_a_million_eggs(eggs, regulation):
    survival = [[0, 0], [f"{5 / eggs} / (1 + adults / 1000)", 0.5]]
    steady = bd.equilibrium(
        bd.Model.from_matrices(survival, [[0, eggs], [0, 0]], totals={"adults": {"stage": 1}}, regulation=regulation)
    )
    assert_allclose([steady.totals["adults"], steady.eigenvalue], [9000, (0.05 + np.sqrt(0.05**2 + 2)) / 2], 1e-7)
    assert steady.is_stable


SHAPES = [
    ("stage", "patch"),
    ("size", "patch"),
    ("age", "size", "patch"),
    ("size", "year", "stage"),
    ("patch", "year", "size"),
]


def crowded(seed, ratios=False, **options):
    rng, names = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    every = {
        "stage": bd.Classes(3),
        "patch": bd.Classes(4),
        "size": bd.Mesh(0, 3, 7),
        "age": bd.Ages(3, open_ended=True),
        "year": bd.Environment([[1.0, 1.0], [0, 0]] if ratios else [["p", 0.3], ["1 - p", 0.7]]),
    }
    state, kind = " + ".join(f"{rng.uniform(-0.2, 0.2)} * {x}" for x in names), "size" if "size" in names else "stage"
    totals = {
        "mass": f"exp(w * {kind} + 0.1 * rain + {state})",
        "local": bd.Total(f"1 + w * {kind}", by=[x for x in names if x in ("patch", "stage")]),
        "shade": bd.Total("w", by=kind, among="larger"),
        "near": bd.Total(spread={"size": bd.Normal("size", "reach")}) if "size" in names else {"stage": [1, 2]},
    }
    mass, local, shade, near = (f"({x} / {'population' if ratios else 100})" for x in totals)
    moves, births = {}, {}
    if "size" in names:
        moves["size"], births["size"] = bd.Normal(f"0.7 + g * size - 0.3 * {shade}", 0.6), bd.Normal("g", 0.5)
    if "stage" in names:
        up = f"logistic(g - {local})"
        moves["stage"], births["stage"] = [[f"1 - {up}", 0, 0.1], [up, "1 - g", 0], [0, "g", 0.9]], [1, 0, 0]
    if "patch" in names:
        births["patch"] = 0.7 * np.eye(4) + 0.3 * stochastic(rng, 4, 4)
    return bd.Model(
        {name: every[name] for name in names},
        parameters={"s0": 0.6, "f0": 0.4, "g": 0.5, "w": 0.3, "reach": 0.8, "p": 0.6, "wet": 0.2},
        drivers={"rain": bd.Driver("wet")},
        totals=totals,
        survival=bd.Kernel(f"logistic(s0 + {state} - 0.3 * {mass} - {near} + rain)", **moves),
        reproduction=bd.Kernel(f"exp(f0 + {state}) / (1 + 2 * {local} + {shade})", **births),
        **options,
    )


@pytest.fixture
def either_solver(seed, monkeypatch):
    """Odd seeds take the path of large models. No other equilibria are looked for."""
    monkeypatch.setattr("bigdemog.trajectories.fixed_points.Search.another", lambda *_: None)
    if seed % 2:
        monkeypatch.setattr("bigdemog.trajectories.feedback.DENSE_STATES", 0)
        monkeypatch.setattr("bigdemog.simulation.regulated._DENSE_STATES", 0)


OF_INDIVIDUALS = [
    (bd.growth, "rate"),
    (bd.longevity, "variance"),
    (bd.lifetime_reproduction, "skewness"),
    (bd.renewal, "mean_parent_age"),
    (bd.life_table, "discrete_entropy"),
    (bd.growth, "stable"),
]


def check(model, settle, outcomes, seed, rtol=1e-6):
    rng = np.random.default_rng(seed)
    change = {name: 0.3 * rng.normal() for name in model.parameters}
    nearby = cache(
        lambda h: settle(model.with_parameters(**{k: model.parameters[k] + h * x for k, x in change.items()}))
    )
    for analysis, field in outcomes:

        def value(h, analysis=analysis, field=field):
            result = analysis(nearby(h))
            return getattr(result, field) if hasattr(result, field) else result.totals[field]

        found, expected = analysis(nearby(0)).sensitivity(field), difference(value)
        if np.ndim(expected):
            assert_allclose(found.along(parameters=change), expected, rtol, 1e-8, err_msg=field)
            weights = rng.normal(size=expected.shape)
            found, expected = found.weighted(weights), (weights * expected).sum()
        assert_allclose(sum(found.parameters[k] * x for k, x in change.items()), expected, rtol, 1e-8, err_msg=field)


OWN = [(lambda steady: steady, field) for field in ("total", "counts", "mass", "local", "shade", "near")]


@pytest.mark.filterwarnings("ignore:.*small", "ignore:.*leaves out the regulation", "ignore:.*years persist")
@pytest.mark.parametrize("seed", range(5))
def test_sensitivities_at_an_equilibrium_equal_differences(seed, either_solver):
    more = [(bd.demographic_variance, "total"), (bd.spectrum, "damping_ratio"), (bd.diffusion, "log_stochastic_growth")]
    check(crowded(seed), bd.equilibrium, [*OWN, *OF_INDIVIDUALS, *more], seed)


@pytest.mark.parametrize("seed", range(5))
def test_sensitivities_with_two_sexes_equal_differences(seed, either_solver):
    model = crowded(seed, ratios=True)
    check(model, lambda each: each, OF_INDIVIDUALS, seed)
    path = bd.project(model, np.ones([x.size for name, x in model.axes.items() if name != "year"]), 400)
    assert_allclose(bd.growth(model).rate, path[-1].sum() / path[-2].sum(), 1e-9)


@pytest.mark.parametrize("seed", [1, 4])
def test_sensitivities_under_a_ceiling_equal_differences(seed, either_solver):
    model = crowded(seed, regulation=bd.Ceiling("40 * g"))
    check(model, bd.equilibrium, OWN, seed, 1e-5)
    with pytest.raises(bd.InputError, match="parameters alone"):
        _ = bd.equilibrium(model).sensitivity("total").mortality
    with pytest.raises(bd.InputError, match="no part of a linear model"):
        bd.longevity(bd.equilibrium(model))


@pytest.mark.parametrize("seed", range(5))
def test_the_eigenvalue_is_that_of_the_step_and_cells_feel_the_same_totals(seed, either_solver):
    model = crowded(seed)
    steady, by_cells = bd.equilibrium(model), changed(model, regulation=bd.Ceiling(1e9))
    n = steady.counts.values
    assert_allclose(bd.project(by_cells, n, 1)[1], n, 1e-10)

    def step(x):
        return bd.project(model, x, 1)[1].values.ravel()

    J = (
        [
            (step(n * (1 + x)) - step(n * (1 - x))) / (2 * (n * x).sum())
            for x in 1e-5 * np.eye(n.size).reshape(-1, *n.shape)
        ]
        if n.all()
        else None
    )
    assert_allclose(bd.equilibrium(by_cells).eigenvalue, steady.eigenvalue, 1e-5)
    if J:
        assert_allclose(abs(steady.eigenvalue), np.abs(np.linalg.eigvals(J)).max(), 1e-6)


def test_mortality_fecundity_and_entries_at_an_equilibrium():
    rng = np.random.default_rng(0)
    U, F, change = 0.7 * stochastic(rng, 3, 3), rng.uniform(0.2, 0.5, (3, 3)), rng.normal(0, 0.1, (3, 3))

    def total(dU=0, dF=0):
        births = [bd.Kernel("2 / (1 + population / 50)", stage=F), bd.Kernel(1, stage=0.02 + dF + 0 * F)]
        return bd.equilibrium(
            bd.Model({"stage": bd.Classes(3)}, survival=bd.Kernel(1, stage=U + dU), reproduction=births)
        )

    found = total().sensitivity("total")
    assert_allclose((found.U.toarray() * change).sum(), difference(lambda h: total(h * change).total), 1e-7)
    assert_allclose((found.F.toarray() * change).sum(), difference(lambda h: total(dF=h * change).total), 1e-7)
    assert_allclose(found.mortality.values @ change[0], difference(lambda h: total(-h * U * change[0]).total), 1e-7)
    assert_allclose(total().sensitivity("counts").along(fecundity=change[0]).sum(), found.fecundity.values @ change[0])


def test_totals_are_sums_within_among_and_around():
    model = crowded(1)
    steady, size = bd.equilibrium(model), model.axes["size"].values
    n, by_size = steady.counts.values, steady.counts.sum("patch").values
    assert_allclose(steady.totals["local"], (1 + 0.3 * size) @ n)
    assert_allclose(steady.totals["shade"], 0.3 * (np.sign(size - size[:, None]) + 1) / 2 @ by_size)
    around = np.exp(-0.5 * ((size - size[:, None]) / 0.8) ** 2)
    assert_allclose(steady.totals["near"], around / around.sum(axis=0) @ by_size * 7 / 3)


def test_a_model_file_holds_every_kind_of_total(tmp_path):
    bd.save(model := crowded(4), tmp_path / "crowded.toml")
    assert_allclose(bd.equilibrium(bd.load(tmp_path / "crowded.toml")).counts, bd.equilibrium(model).counts)


def single(births, survival=0.5):
    return bd.Model({"stage": bd.Classes(1)}, survival=bd.Kernel(survival), reproduction=bd.Kernel(births))


def test_one_of_several_equilibria_says_so():
    allee = single("2 * population / (20 + population) * exp(-population / 100)")
    with told("one of several.*dies out"):
        assert not bd.equilibrium(allee, 100).unique
    with told("extinction. From a larger n0, there is one"):
        bd.equilibrium(allee)
    rivals = bd.Model(
        {"kind": bd.Classes(2)},
        totals={"own": bd.Total(by="kind")},
        survival=bd.Kernel(0.5),
        reproduction=bd.Kernel("2 / (1 + (own + 2 * (population - own)) / 50)"),
    )
    with told("one of several"):
        assert_allclose(bd.equilibrium(rivals, [10, 1]).counts, [150, 0], atol=1e-8)
    assert bd.equilibrium(single("2 / (1 + population)")).unique


def test_a_patch_that_would_come_back_is_not_left_empty():
    model = bd.Model(
        {"patch": bd.Classes(2, [2.0, 0.52])},
        totals={"own": bd.Total(by="patch")},
        survival=bd.Kernel(0.5),
        reproduction=bd.Kernel("patch / (1 + own / 1000)"),
    )
    assert_allclose(bd.equilibrium(model).counts, [3000, 40])


@pytest.mark.filterwarnings("ignore:the runs have not forgotten", "ignore:.*respect to p, since it sets")
@pytest.mark.parametrize("seed", [0, 1, 4])
def test_an_invaders_sensitivities_leave_the_residents_alone(seed):
    model = crowded(seed)
    model = changed(model, drivers={"rain": bd.Driver("wet", 0.3)}) if seed else model

    residents = bd.equilibrium(model)

    def found(**values):
        return bd.invasion(residents, {"g": 0.55} | values, steps=30, replicates=2)

    for name, value in [("g", 0.55), ("wet", 0.2), ("w", 0.3)]:
        expected = (found(**{name: value + 1e-5}).log_rate - found(**{name: value - 1e-5}).log_rate) / 2e-5
        assert_allclose(found().sensitivity("log_rate").parameters[name], expected, 1e-6, 1e-9)


def test_an_ltre_and_a_refinement_follow_the_equilibrium():
    model = bd.example("soay_crowded").with_cells(size=60)
    other = model.with_parameters(survival_intercept=1.1, lamb_intercept=0.53)
    for found in (
        bd.ltre(other, model, bd.equilibrium, "total"),
        bd.ltre(*map(bd.equilibrium, (other, model)), bd.longevity, "mean"),
    ):
        assert_allclose(found.explained, found.observed, 1e-3)
    assert_allclose(bd.refine(bd.equilibrium(model), lambda each: bd.growth(each).rate).value, 1)


@pytest.mark.parametrize(
    ("name", "words"), [("tribolium", "425.7512"), ("plover", "0.8511694"), ("carlina", "Elasticity to sds")]
)
def test_the_report_needs_no_options(name, words, tmp_path, capsys):
    from bigdemog.command.main import main

    assert main(["analyze", name, "--sensitivity", "--report", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert words.lower() in page.lower()
    assert "No figure" not in page


def in_years(years, births, survival=0.2):
    return bd.Model({"y": years}, parameters={"s": survival}, survival=bd.Kernel("s"), reproduction=bd.Kernel(births))


@pytest.mark.parametrize("analysis", [bd.diffusion, bd.branching, bd.transients, bd.spectrum, bd.stochastic_growth])
def test_what_follows_numbers_away_from_an_equilibrium_says_what_it_leaves_out(analysis):
    with told("leaves out the regulation"):
        analysis(bd.equilibrium(bd.example("tribolium")))


def test_years_that_persist_are_told_and_residents_that_dwindle_are_refused():
    with told("years persist"):
        bd.growth(
            bd.equilibrium(in_years(bd.Environment([[0.9, 0.1], [0.1, 0.9]], [0.5, 2]), "y / (1 + population / 100)"))
        )
    with pytest.raises(bd.InputError, match="keep falling"):
        bd.invasion(in_years(bd.Environment([0.5, 0.5], [0.5, 1.2]), "y / (1 + population / 100)"), {"s": 0.205})


def test_neighbours_do_not_depend_on_the_mesh():
    totals, births = (
        {"c": bd.Total(spread={"x": bd.Normal("x", 2)})},
        bd.Kernel("1 / (1 + c / 10)", x=bd.Normal("x", 1)),
    )
    steady = bd.equilibrium(
        bd.Model({"x": bd.Mesh(0, 20, 40)}, totals=totals, survival=bd.Kernel(0.5), reproduction=births)
    )
    assert_allclose(bd.refine(steady, tolerance=1e-3).value, [steady.total, 200], 5e-3)


def test_larger_goes_by_the_values_of_classes():
    model = bd.Model(
        {"s": bd.Classes(3, [9, 1, 4])},
        totals={"t": bd.Total(by="s", among="larger")},
        survival=bd.Kernel("1 / (1 + t)"),
    )
    assert_allclose(bd.project(model, [1, 2, 4], 1)[1], [1, 2 / 6, 4 / 2])


def test_rates_that_are_valid_only_in_a_small_population():
    assert_allclose(bd.equilibrium(single("1 - population / 0.5")).population, 0.25)


def two_sexes(survival, births):
    totals = {"females": {"sex": 0}, "males": {"sex": 1}}
    return bd.Model(
        {"sex": bd.Classes(2)},
        totals=totals,
        survival=bd.Kernel(survival),
        reproduction=bd.Kernel(births, sex=[0.5, 0.5]),
    )


def test_several_structures_and_a_missing_sex():
    with told("several stable structures"):
        assert not bd.growth(two_sexes("0.8 - 0.5 * sex", "(sex == 0) * 12 * (males / (females + males))^2")).unique
    model = two_sexes(0.6, lambda sex, females, males: (sex == 0) * 2 * np.minimum(1, males / females))
    assert bd.simulate(model, [0, 5], 5, 20, 1).totals.max() == 5


def test_a_report_keeps_the_equilibrium_that_it_is_given(tmp_path):
    with told("one of several"):
        steady = bd.equilibrium(single("2 * population / (50 + population) * exp(-population / 500)"), 600)
    with told("one of several"):
        bd.report(steady, tmp_path / "page.html", only=["equilibrium"])
    assert f"{steady.total:.7g}" in (tmp_path / "page.html").read_text(encoding="utf-8")
