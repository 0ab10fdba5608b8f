"""Every labelled argument gives the same result in any order of its labels, and refuses one that is unknown."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bigdemog as bd

STAGES, YEARS, RATES, GROUPS = (
    ["seed", "juvenile", "adult"],
    ["wet", "dry", "mild"],
    ["s", "f", "k"],
    ["low", "high", "mid"],
)
U = np.array([[0.2, 0.05, 0], [0.3, 0.4, 0.1], [0.05, 0.3, 0.7]])
F = np.array([[0, 0.3, 0.9], [0, 0, 0.05], [0, 0, 0]])
CHAIN = np.array([[0.6, 0.2, 0.1], [0.3, 0.5, 0.2], [0.1, 0.3, 0.7]])
COVARIANCE = np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]) / 1000
COUNTS, SHARES = np.array([90.0, 10, 3]), np.array([0.2, 0.5, 0.3])


def build(rate="s", move=U, fecundity="f * k", year=None, **options):
    return bd.Model(
        {"stage": bd.Classes(STAGES), **({"year": year} if year else {})},
        survival=bd.Kernel(rate, stage=move),
        reproduction=bd.Kernel(f"{fecundity} * (1 + year / 10)" if year else fecundity, stage=F),
        **{"parameters": {"s": 0.9, "f": 1.1, "k": 0.9}} | options,
    )


MODEL, RANDOM = build(), build(year=bd.Environment(CHAIN, labels=YEARS))
CROWDED = build(fecundity="3 * f / (1 + population / 100)")


def matrix_of(model):
    return model.A.toarray()


def grouped(**arguments):
    given = {"U": [U, 0.9 * U, 0.8 * U], "F": F, "stages": STAGES, "groups": GROUPS}
    return matrix_of(bd.Model.from_groups(**given | arguments))


def yearly(**arguments):
    return matrix_of(
        bd.Model.from_years(**{"U": [U, 0.9 * U, 0.8 * U], "F": F, "stages": STAGES, "years": YEARS} | arguments)
    )


def stable():
    return bd.growth(MODEL).sensitivity("stable")


#: For each axis and its labels, some values and the calls that take them.
CASES = [
    (
        "stage",
        STAGES,
        COUNTS,
        {
            **{
                analysis.__name__: lambda x, analysis=analysis, field=field: getattr(analysis(MODEL, x), field)
                for analysis, field in [
                    (bd.longevity, "mean"),
                    (bd.lifetime_reproduction, "variance"),
                    (bd.renewal, "cohort_generation_time"),
                    (bd.life_table, "entropy"),
                    (bd.maturity, "mean_age"),
                    (bd.transients, "inertia"),
                    (bd.quasi_stationary, "survival"),
                ]
            },
            "start along an axis": lambda x: bd.longevity(RANDOM, {"stage": x}).mean,
            "start of visits": lambda x: bd.visits(MODEL, {"stage": "adult"}, x).mean,
            "start of passage": lambda x: bd.first_passage(MODEL, {"stage": "adult"}, x).probability,
            "start of rewards": lambda x: bd.lifetime_reward(MODEL, bd.Reward("stage"), x).mean,
            "start of components": lambda x: bd.variance_components(MODEL, "longevity", start=x).icc,
            "start by environment": lambda x: bd.by_environment(RANDOM, "longevity", {"stage": x}).cohort_mean,
            "start of fixation": lambda x: bd.fixation(MODEL, 0.01, start=x).probability,
            "project": lambda x: bd.project(RANDOM, x, 3),
            "simulate": lambda x: bd.simulate(RANDOM, x, 3, 5, 0).totals,
            "equilibrium": lambda x: bd.equilibrium(CROWDED, x).total,
            "invasion": lambda x: bd.invasion(CROWDED, {"f": 1.2}, n0=x).log_rate,
            "diffusion": lambda x: bd.diffusion(MODEL).extinction_probability(x, 50),
            "its quantile": lambda x: bd.diffusion(build(0.7)).extinction_quantile(x),
            "its density": lambda x: bd.diffusion(MODEL).extinction_density(x, 30),
            "its paths": lambda x: bd.diffusion(MODEL).paths(x, 3, replicates=2, seed=0),
            "branching": lambda x: bd.branching(MODEL).extinction_probability(x, 30),
            "its mean": lambda x: bd.branching(MODEL).mean(x, 3, weights=x),
            "its variance": lambda x: bd.branching(MODEL).variance(x, 3, weights=x),
            "its covariance": lambda x: bd.branching(MODEL).covariance(x, 2),
            "a product": lambda x: MODEL.A @ x,
            "a transposed product": lambda x: MODEL.U.T @ x,
            "a solve": lambda x: bd.fundamental_matrix(MODEL) @ x,
            "the sensitivity of a solve": lambda x: (
                bd.fundamental_matrix(MODEL).sensitivity(x).along(parameters={"s": 1})
            ),
            "a product with derivatives": lambda x: bd.growth(MODEL).sensitivity("rate").U @ x,
        },
    ),
    (
        "stage",
        STAGES,
        SHARES,
        {
            "a rate": lambda x: matrix_of(build(x)),
            "destinations": lambda x: matrix_of(build(move=x)),
            "a parameter": lambda x: matrix_of(build("p[stage]", fecundity=1, parameters={"p": x})),
            "a changed parameter": lambda x: matrix_of(
                build("p[stage]", fecundity=1, parameters={"p": np.zeros(3)}).with_parameters(p=x)
            ),
            "values of classes": lambda x: bd.Classes(STAGES, x).values,
            "a reward": lambda x: bd.lifetime_reward(MODEL, bd.Reward(x)).variance,
            "a cause": lambda x: bd.longevity(MODEL).death_by_cause({"a": x, "b": 1}),
            "a chance of breeding": lambda x: (
                bd.lifetime_reproduction(build(offspring=bd.Offspring(probability=x))).variance
            ),
            "a total": lambda x: bd.project(build(fecundity="1 / (1 + mass)", totals={"mass": x}), COUNTS, 2),
            "a local total": lambda x: bd.project(
                build(fecundity="1 / (1 + mass)", totals={"mass": bd.Total(x, "stage", among="smaller")}), COUNTS, 2
            ),
            "a held total": lambda x: matrix_of(
                build(fecundity="1 / (1 + own)", totals={"own": bd.Total(by="stage")}).frozen(own=x)
            ),
            "a change in mortality": lambda x: stable().along(mortality=x),
            "a change in fecundity": lambda x: bd.growth(MODEL).hessian_product(fecundity=x).parameters["s"],
            "weights of a Jacobian": lambda x: stable().weighted(x).parameters["s"],
            "a block of it": lambda x: stable().mortality @ x,
        },
    ),
    (
        "stage",
        STAGES,
        np.array([False, True, True]),
        {
            "visits": lambda x: bd.visits(MODEL, x).mean,
            "a target": lambda x: bd.first_passage(MODEL, x).mean_age,
            "a ceiling": lambda x: bd.project(build(regulation=bd.Ceiling(5, x)), COUNTS, 2),
        },
    ),
    (
        "stage",
        STAGES,
        U,
        {
            "a move": lambda x: matrix_of(build(move=x)),
            "a function's move": lambda x: matrix_of(build(move=lambda s: x)),
            "from_matrices": lambda x: matrix_of(bd.Model.from_matrices(U, x, x, stages=STAGES)),
            "from_projection": lambda x: matrix_of(bd.Model.from_projection(x, stages=STAGES)),
            "from_groups": lambda x: grouped(U=[U, x, U], F=x),
            "from_years": lambda x: yearly(U=[x, U, 0.5 * U]),
            "a reward for moves": lambda x: bd.lifetime_reward(MODEL, bd.Reward(x, on="transition")).variance,
            "a change in entries": lambda x: stable().along(U=x, F=x),
        },
    ),
    ("stage", STAGES, F > 0, {"fertility": lambda x: bd.Model.from_projection(U + F, x, stages=STAGES).F.toarray()}),
    (
        "year",
        YEARS,
        CHAIN,
        {
            "a chain": lambda x: matrix_of(build(year=bd.Environment(x, labels=YEARS))),
            "another chain": lambda x: matrix_of(RANDOM.with_environment(year=x)),
            "a chain of years": lambda x: yearly(chain=x),
        },
    ),
    (
        "year",
        YEARS,
        SHARES,
        {
            "chances": lambda x: matrix_of(build(year=bd.Environment.independent(x, labels=YEARS))),
            "values of years": lambda x: matrix_of(build(year=bd.Environment(CHAIN, x, labels=YEARS))),
            "weights of years": lambda x: yearly(weights=x),
            "a first year": lambda x: bd.simulate(RANDOM, COUNTS, 2, 20, 0, environment={"year": x}).totals,
        },
    ),
    ("group", GROUPS, CHAIN, {"D": lambda x: grouped(D=x), "H": lambda x: grouped(H=x)}),
    (
        "rate",
        RATES,
        COVARIANCE,
        {
            "fluctuations": lambda x: (
                bd.environmental_variance(MODEL.with_fluctuations(bd.Fluctuations(RATES, x))).total
            ),
            "a standard error": lambda x: bd.growth(MODEL).sensitivity("rate").standard_error(x),
        },
    ),
]
CALLS = {name: (axis, labels, values, call) for axis, labels, values, calls in CASES for name, call in calls.items()}


def forms(axis, labels, values, rng):
    """The values with their labels, in random orders that are not the model's."""
    rows, columns = (np.roll(np.arange(3)[:: rng.choice([1, -1])], rng.integers(1, 3)) for _ in range(2))
    labels = np.array(labels)
    if values.ndim == 1:
        series = pd.Series(values[rows], labels[rows])
        return [series, series.rename_axis(axis).to_xarray(), *([series.to_dict()] if values.dtype != bool else [])]
    table = pd.DataFrame(values[np.ix_(rows, columns)], labels[rows], labels[columns])
    return [table, xr.DataArray(table.values, {f"{axis}_next": labels[rows], axis: labels[columns]})]


@pytest.mark.filterwarnings("ignore:.*diffusion assumes small")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("seed", range(2))
def test_the_order_of_labels_does_not_matter(name, seed):
    axis, labels, values, call = CALLS[name]
    for given in forms(axis, labels, values, np.random.default_rng(seed)):
        assert_allclose(call(given), call(values), 1e-9, 1e-14, err_msg=type(given).__name__)


@pytest.mark.parametrize("name", [name for name in CALLS if "parameter" not in name])
def test_an_unknown_label_is_named(name):
    axis, labels, values, call = CALLS[name]
    for given in forms(axis, [*labels[:2], "sapling"], values, np.random.default_rng(0)):
        with pytest.raises(bd.InputError, match=f"sapling|{labels[2]}"):
            call(given)


def test_several_axes_in_any_order_and_form():
    model = bd.Model.from_groups([U, 0.9 * U, 0.8 * U], F, stages=STAGES, groups=GROUPS)
    counts = xr.DataArray(np.arange(9.0).reshape(3, 3), {"stage": STAGES, "group": GROUPS})
    turned = counts.sortby(["stage", "group"]).T
    series = turned.to_series()
    for given in (turned, series, series.rename_axis([None, None]), turned.to_pandas(), counts.to_series().to_dict()):
        assert_allclose(bd.project(model, given, 2), bd.project(model, counts.values, 2))


def test_matrices_by_label_of_year_and_group():
    matrices = dict(zip(YEARS, [U, 0.9 * U, 0.8 * U], strict=True))
    assert_allclose(yearly(U=dict(sorted(matrices.items()))), yearly())
    assert_allclose(grouped(U=dict(sorted(zip(GROUPS, matrices.values(), strict=True), key=lambda x: x[0]))), grouped())
