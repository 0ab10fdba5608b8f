"""What is drawn is read back from the axes, and compared with dense NumPy."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog.model.built.projection import Projection, StateOperator
from bigdemog.plots.catalogue import views

EDGES = np.geomspace(0.5, 8, 41)
WIDTHS = np.diff(EDGES)


def new():
    return Figure().add_subplot()


def cells(ax):
    return np.ma.filled(ax.collections[0].get_array(), 0)


def heights(ax):
    return [bar.get_height() for bar in ax.patches]


@pytest.fixture(scope="module")
def plant():
    """Its axes are not in the engine's order, and its cells are uneven."""
    return bd.Model(
        {
            "size": bd.Mesh.from_edges(EDGES),
            "year": bd.Environment([0.3, 0.7], labels=["dry", "wet"]),
            "age": bd.Ages(9),
        },
        parameters={"slope": 0.3, "seeds": 0.1},
        survival=bd.Kernel("logistic(slope * size + year - 0.1 * age)", size=bd.Normal("1 + 0.6 * size", 0.7)),
        reproduction=bd.Kernel("seeds * size * (age > 0)", size=bd.Normal(1, 0.4)),
    )


@pytest.fixture(scope="module")
def dense(plant):
    A = plant.A.toarray()
    w, v = (np.abs(vectors[:, values.real.argmax()]) for values, vectors in map(np.linalg.eig, (A, A.T)))
    w /= w.sum()
    return A.reshape(plant.shape * 2), w.reshape(plant.shape), (v / (v @ w)).reshape(plant.shape)


def test_amounts_are_summed_and_are_densities_over_a_mesh(plant, dense):
    growth, w = bd.growth(plant), dense[1]
    ax = growth.plot(ax=new())
    assert_allclose(ax.lines[0].get_ydata(), w.sum((1, 2)) / WIDTHS, 1e-7)
    assert (ax.get_xlabel(), ax.get_title("right")) == ("size", "summed over year, age")
    assert_allclose(heights(growth.plot("stable", x="year", ax=new())), [0.3, 0.7])
    assert_allclose([line.get_ydata() for line in growth.plot(x="age", by="year", ax=new()).lines], w.sum(0), 1e-7)
    assert_allclose(cells(growth.plot(x="age", by="size", ax=new())), w.sum(1) / WIDTHS[:, None], 1e-6, 1e-12)


def test_values_are_means_in_the_stable_population(plant, dense):
    _, w, v = dense
    ax = bd.growth(plant).plot("reproductive_value", x="age", ax=new())
    assert_allclose(ax.lines[0].get_ydata(), (w * v).sum((0, 1)) / w.sum((0, 1)), 1e-7)


def test_the_kernel_is_the_density_of_destinations(plant, dense):
    A, w, _ = dense
    expected = np.einsum("iabjcd,jcd->ij", A, w / w.sum((1, 2), keepdims=True)) / WIDTHS[:, None]
    assert_allclose(cells(plant.plot(ax=new())), expected, 1e-6, 1e-12)


def test_binned_surfaces_keep_their_totals(plant, monkeypatch):
    monkeypatch.setattr("bigdemog.plots.matrices._BINS", 7)
    found = bd.growth(plant).elasticity("rate")
    for name in "UFA":
        ax = found.plot(name, ax=new())
        widths = np.diff(ax.collections[0].get_coordinates()[0, :, 0])
        assert cells(ax).shape == (7, 7)
        assert_allclose(widths @ cells(ax) @ widths, getattr(found, name).sum())


def test_a_sensitivity_surface_is_the_response_to_raising_a_transition_at_every_age():
    def model(young=0.3, adult=0.5):
        stages = np.array([[0.2, 0.1], [young, adult]])
        axes = {"stage": bd.Classes(2), "age": bd.Ages(6), "year": bd.Environment([[0.6, 0.3], [0.4, 0.7]])}
        return bd.Model(
            axes, survival=bd.Kernel(1, stage=stages), reproduction=bd.Kernel("stage * (1 + year)", stage=[1, 0])
        )

    table = cells(bd.growth(model()).sensitivity("rate").plot("U", x="stage", ax=new()))
    slopes = [
        (bd.growth(model(*(np.array([0.3, 0.5]) + h))).rate - bd.growth(model()).rate) / 1e-7 for h in 1e-7 * np.eye(2)
    ]
    assert_allclose(table[1], slopes, 1e-5)


def test_areas_on_a_logarithmic_mesh_are_amounts():
    mesh = bd.Mesh(0.1, 30, 60, spacing="log")
    ax = bd.growth(bd.Model({"z": mesh}, survival=[], reproduction=bd.Kernel(1, z=bd.LogNormal(0.5, 0.5)))).plot(
        ax=new()
    )
    x, y = ax.lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert_allclose([np.trapezoid(y, np.log(x)), np.trapezoid(y * np.log(x), np.log(x))], [1, 0.5], 5e-3)


@pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")
def test_what_is_infinite_is_not_drawn_as_zero():
    ax = bd.longevity(bd.Model.from_matrices([[1, 0], [0, 0.5]])).plot("by_state", ax=new())
    assert [each.get_text() for each in ax.texts] == ["infinite"] and ax.get_title("right") == "1 of 2 infinite"


def test_no_figure_assembles_a_kernel_of_a_large_model(plant, monkeypatch):
    for kind, name in ((StateOperator, "toarray"), (Projection, "toarray"), (Projection, "tocsr")):
        monkeypatch.setattr(kind, name, None)
    assert len(plant.plot("life_cycle", x="age", ax=new()).texts) == 9 + 8 + 8
    assert cells(plant.plot("U", ax=new())).shape == (40, 40)
    with pytest.raises(bd.BigdemogError, match="size has 40 states"):
        plant.plot("life_cycle", ax=new())


def test_the_life_cycle_names_each_stage_and_transition():
    model = bd.Model.from_matrices([[0.1, 0], [0.25, 0.8]], [[0, 1.5], [0, 0]], stages=["young", "old"])
    assert {each.get_text() for each in model.plot(ax=new()).texts} == {"young", "old", "0.1", "0.25", "0.8", "1.5"}


def test_a_seed_bank_is_not_drawn_as_a_size():
    model = bd.example("ligustrum")
    ax, w = bd.growth(model).plot(ax=new()), bd.growth(model).stable.values
    assert_allclose(ax.lines[0].get_ydata() * model.axes["height"].parts["plant"].widths, w[1:])
    assert f"seed: {w[0]:.3g}" in [each.get_text() for each in ax.get_legend().texts]
    assert model.plot(ax=new()).get_yticklabels()[0].get_text() == "seed"


def test_a_distribution_says_what_it_leaves_out():
    ax = bd.longevity(bd.Model.from_matrices([[0.5]])).plot(up_to=3, ax=new())
    assert_allclose(ax.patches[0].get_data().values, [0.5, 0.25, 0.125])
    assert ax.get_title("right") == "a share of 0.12 lies above 3"


def test_the_bars_of_luck_add_up_to_the_variance(plant):
    split = bd.variance_components(plant, "longevity", "year")
    assert_allclose(sum(bar.get_width() for bar in split.plot(ax=new()).patches), bd.longevity(plant).variance)


def test_fans_and_extinction_curves():
    model = bd.example("engen_four_ages")
    runs = bd.simulate(model, [10] * 4, 40, 101, 1)
    assert_allclose(runs.plot(ax=new()).lines[0].get_ydata(), np.median(runs.totals, axis=0))
    assert_allclose(runs.plot("extinction", ax=new()).lines[0].get_ydata(), (runs.totals == 0).mean("replicate"))
    assert len(runs.plot(diffusion=True, ax=new()).lines) == 1 + 5
    beside = runs.plot("extinction", diffusion=True, ax=new()).lines[1].get_ydata()
    assert_allclose(beside, bd.diffusion(model).plot(n0=[10] * 4, steps=40, ax=new()).lines[0].get_ydata(), atol=1e-5)


def fire():
    return bd.example("fire_plant")


def whale():
    return bd.example("right_whale")


RECORDS = {"year": [1] * 4, "age": [1, 1, 2, 2], "offspring": [0, 1, 2, 1], "survived": [1, 0, 1, 0]}
THINGS = {
    **{
        analysis.__name__: lambda analysis=analysis: analysis(fire())
        for analysis in (
            *(bd.growth, bd.renewal, bd.longevity, bd.lifetime_reproduction, bd.life_table, bd.maturity, bd.spectrum),
            *(bd.structure, bd.quasi_stationary, bd.transients, bd.demographic_variance, bd.environmental_variance),
            *(bd.homogeneous, bd.fundamental_matrix, bd.stochastic_growth),
        )
    },
    "model": fire,
    "components": lambda: bd.variance_components(fire(), "longevity"),
    "environments": lambda: bd.by_environment(fire(), "longevity"),
    "sensitivity": lambda: bd.longevity(whale()).elasticity("variance"),
    "A alone": lambda: bd.growth(bd.Model.from_projection([[0, 2], [0.5, 0.1]])).elasticity("rate"),
    "ltre": lambda: bd.ltre(whale().with_parameters(sigma4=0.6), whale()),
    "fixation": lambda: bd.fixation(whale(), 0.01),
    "estimate": lambda: bd.estimate(RECORDS),
    "refinement": lambda: bd.refine(bd.example("oenothera").with_cells(size=30), tolerance=1e-2),
    "equilibrium": lambda: bd.equilibrium(
        bd.Model({"s": bd.Classes(1)}, survival=bd.Kernel(0.5), reproduction=bd.Kernel("2 / (1 + population)"))
    ),
    "climate": lambda: bd.climate_sensitivity(
        bd.Model({"s": bd.Classes(1)}, survival=bd.Kernel("logistic(z)"), drivers={"z": bd.Driver(1, 0.3)}),
        *([5], 60, "z"),
        replicates=200,
        seed=1,
    ),
}


@pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")
@pytest.mark.parametrize("name", THINGS)
def test_every_figure_draws_on_the_axes_given(name):
    thing = THINGS[name]()
    for what in [None, *views(thing)]:
        ax = new()
        assert thing.plot(what, ax=ax) is ax and ax.has_data()
    if hasattr(thing, "_repr_html_"):
        assert thing._repr_html_().count("<tr>") == repr(thing).count("\n")


def test_users_text_stays_text():
    names = [r"$\bad{$", "_<b>old</b>"]
    model = bd.Model(
        {"stage": bd.Classes(names), "age": bd.Ages(3)},
        survival=bd.Kernel(0.5, stage=[0.5, 0.5]),
        reproduction=bd.Kernel(1),
        name="<script>",
    )
    for ax in (model.plot(ax=new()), model.plot("U", x="stage", ax=new()), bd.growth(model).plot(by="stage", ax=new())):
        ax.figure.savefig(io.BytesIO(), format="svg")
    assert len(ax.get_legend().texts) == 2
    assert "<script>" not in model._repr_html_() and "&lt;b&gt;old" in model._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"what": "stabel"}, "Did you mean 'stable'"),
        ({"x": "height"}, "unknown axis"),
        ({"x": "age", "by": "age"}, "Name two axes"),
        ({"colour": "red"}, "Choose from: x, by"),
        ({"ax": 3}, "one matplotlib Axes"),
    ],
)
def test_a_wrong_request_leaves_no_figure_open(plant, arguments, message):
    with pytest.raises(bd.BigdemogError, match=message):
        bd.growth(plant).plot(**arguments)
    assert not plt.get_fignums()
