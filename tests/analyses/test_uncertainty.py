"""From fits and censuses to models, and from draws to intervals."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import bigdemog as bd
from bigdemog.command.main import main
from bigdemog.errors import ignoring_others, quietly
from bigdemog.model.model import changed, dynamic_core
from tests import reference
from tests.analyses.test_random_years import driven
from tests.derivatives.models import parametrised
from tests.simulation.test_feedback import crowded

WHALE = bd.example("right_whale")


def rate(model):
    return bd.growth(model).rate


def told(pattern):
    return pytest.warns(bd.BigdemogWarning, match=pattern)


@pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_changed_model_is_the_model_built_afresh(seed):
    model, rng = [parametrised, driven, crowded][seed % 3](seed), np.random.default_rng(seed)
    for _ in range(3):
        names = rng.choice(list(model.parameters), 2, replace=False)
        model = model.with_parameters(**{name: model.parameters[name] * rng.uniform(0.9, 1) for name in names})
    each = [bd.equilibrium(x) if seed % 3 == 2 else x for x in (model, changed(model))]
    ours, fresh = (bd.lifetime_reproduction(x).sensitivity("variance") for x in each)
    assert_allclose(*([x.value, *map(np.sum, x.parameters.values())] for x in (ours, fresh)), 1e-8, 1e-11)


def test_a_change_rebuilds_only_what_names_it_and_is_checked():
    model = bd.example("soay_sheep")
    before, after = (dynamic_core(each).survival[0].steps for each in (model, model.with_parameters(survival_age=-0.3)))
    assert [a is b for a, b in zip(before, after, strict=True)] == [False, True, True]
    with told("too wide"):
        bd.example("soay_memory").with_parameters(growth_sd=0.001)
    with pytest.raises(bd.InputError, match="not positive"):
        model.with_parameters(growth_sd=-1)


def test_draws_in_every_form_and_on_any_number_of_workers():
    model = bd.Model.from_leslie(["s[0]", "s[1]"], [0.2, "f"], parameters={"s": [0.5, 0.4], "f": 1.0}, open_ended=True)
    s, f = np.random.default_rng(0).uniform(0.3, 0.6, (6, 2)), np.linspace(1, 2, 6)
    expected = [np.linalg.eigvals([[0.2, b], a]).max() for a, b in zip(s, f, strict=True)]
    posterior = xr.Dataset(
        {
            "s": (("draw", "age", "chain"), s.reshape(2, 3, 2).transpose(1, 2, 0)),
            "f": (("chain", "draw"), f.reshape(2, 3)),
            "sigma": 1,
        }
    )
    for draws in ({"s": s, "f": f}, pd.DataFrame({"f": f, "s[1]": s[:, 1], "s[0]": s[:, 0], "lp__": 0}), posterior):
        assert_allclose((found := bd.ensemble(model, rate, draws)).outcome, expected)
    assert list(found.chain) == [0, 0, 0, 1, 1, 1]
    assert bd.ensemble(model, rate, posterior, workers=2).equals(found)
    for draws, message in [
        ({"g": f}, "unknown parameter 'g'"),
        ({"s": f}, "shape"),
        ({"s": s, "f": f[1:]}, "equally many"),
        (10, "no fitted"),
    ]:
        with pytest.raises(bd.InputError, match=message):
            bd.ensemble(model, rate, draws)


def test_a_failed_draw_loses_no_other(tmp_path):
    def outcome(model):
        return {"stable": bd.growth(model).stable, "life": bd.longevity(model), "plain": np.arange(2)}

    with told("1 of 3 draws failed"):
        found = bd.ensemble(WHALE, outcome, {"sigma4": [0.6, -1, 0.85]})
    assert found.stable.dims == ("draw", "stage")
    assert_allclose(found.life_mean[1:], [np.nan, bd.longevity(WHALE).mean])
    assert ["negative" in each for each in found.failure.values] == [False, True, False]
    for ending in ("csv", "nc", "json"):
        bd.save(found, tmp_path / f"draws.{ending}")
    assert_allclose(xr.load_dataset(tmp_path / "draws.nc").life_mean, found.life_mean)


def test_the_command_and_the_report_give_intervals(tmp_path, capsys):
    pd.DataFrame({"sigma4": (values := np.linspace(0.6, 0.9, 21))}).to_csv(tmp_path / "draws.csv")
    flags = [
        "--draws",
        str(tmp_path / "draws.csv"),
        "--only",
        "growth,longevity",
        "--report",
        str(tmp_path / "page.html"),
    ]
    assert main(["analyze", "right_whale", "--json", *flags]) == 0
    expected = np.quantile([rate(WHALE.with_parameters(sigma4=x)) for x in values], [0.5, 0.025, 0.975])
    assert_allclose(list(json.loads(capsys.readouterr().out)["intervals"]["growth.rate"].values()), expected)
    assert "growth.rate in each draw" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert main(["analyze", "right_whale", *flags[:4]]) == 0
    assert f"{expected[2]:.5g}" in capsys.readouterr().out


@pytest.fixture(scope="module")
def census():
    rng, count = np.random.default_rng(1), 3000
    size, year = rng.uniform(0, 6, count), rng.choice([2003, 2001, 2002], count)
    alive, later = rng.random(count) < expit(np.sin(size) + 0.3 * (year - 2002)), rng.normal(1 + 0.7 * size, 0.4)
    site = rng.choice(["north", "south"], count)
    return pd.DataFrame(
        {
            "size": size,
            "year": year,
            "site": site,
            "alive": 1 * alive,
            "later": later,
            "seeds": rng.poisson(np.exp(-2 + 0.4 * size)),
        }
    )


AXES = {
    "year": bd.Environment([0.2, 0.3, 0.5], labels=[2002, 2001, 2003]),
    "size": bd.Mesh(0.2, 5.8, 14),
    "site": bd.Classes(["south", "north"]),
}


class Tree:
    def predict(self, table):
        return 0.1 + 0.1 * (table["size"] > 3) + 0.2 * (table.site == "north")


@pytest.mark.parametrize(
    "fitted",
    [
        lambda x: smf.logit("alive ~ bs(size, 4) + C(year)", x).fit(disp=False),
        lambda x: smf.probit("alive ~ cr(size, 3) * site - 1 - site", x).fit_regularized(disp=False),
        lambda x: smf.glm(
            "alive ~ size + I(size ** 2) + year", x, family=sm.families.Binomial(sm.families.links.CLogLog())
        ).fit(),
        lambda x: smf.negativebinomial("seeds ~ np.log1p(size):site", x).fit(disp=False),
        lambda x: smf.ols("later ~ 1", x).fit(),
        lambda x: Tree(),
    ],
)
@pytest.mark.filterwarnings("ignore:.*[Ii]nverting hessian", "ignore:Maximum Likelihood", "ignore::RuntimeWarning")
def test_a_fit_is_a_rate(fitted, census):
    fit = fitted(census)
    model = bd.Model(AXES, survival=bd.Kernel(0), reproduction=bd.Kernel(fit))
    grid = pd.MultiIndex.from_product([axis.labels for axis in AXES.values()], names=AXES).to_frame(index=False)
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.F.T @ np.ones(model.size), fit.predict(grid), 1e-10)
    assert len(model.parameters) == (not isinstance(fit, Tree))


def test_arrays_smooths_random_effects_and_splines_beyond_their_data(census):
    def births(fit, mesh=AXES["size"], **options):
        model = bd.Model({"z": mesh}, survival=bd.Kernel(0), reproduction=bd.Kernel(fit), **options)
        return model.F.T @ np.ones(model.size)

    z, names = AXES["size"].values, {"size": "z"}
    plain = sm.Poisson(census.seeds, sm.add_constant(census[["size"]])).fit(disp=False)
    assert_allclose(births(bd.Fitted(plain, variables=names)), plain.predict(sm.add_constant(z)))
    smoother = sm.gam.BSplines(census[["size"]], [6], [3])
    smooth = sm.GLMGam.from_formula(
        "alive ~ 1", census, smoother=smoother, alpha=[1], family=sm.families.Binomial()
    ).fit()
    assert_allclose(births(bd.Fitted(smooth, variables=names)), smooth.predict(pd.DataFrame({"size": z}), z[:, None]))
    with ignoring_others():
        mixed = smf.mixedlm("later ~ size", census, groups="year").fit()
    with told("without its random effects"):
        births(bd.Fitted(mixed, variables=names))
    found = births(bd.Fitted(mixed, variables=names, offset="effect"), parameters={"effect": 0.5})
    assert_allclose(found, mixed.predict({"size": z}) + 0.5)
    with told("held at its last value"):
        found = births(bd.Fitted(smf.ols("later ~ bs(size, 4)", census).fit(), variables=names), bd.Mesh(0, 10, 10))
    assert found[6] == found[9] > found[5]


def test_draws_of_the_coefficients_agree_with_the_delta_method(census):
    growth = smf.ols("later ~ size", census).fit()
    model = bd.Model(
        {"size": bd.Mesh(0.1, 5.9, 40)},
        survival=bd.Kernel(smf.logit("alive ~ bs(size, 4)", census).fit(disp=False), size=bd.Normal(growth)),
        reproduction=bd.Kernel(smf.poisson("seeds ~ size", census).fit(disp=False), size=bd.Normal(1, 0.3)),
    )
    assert_allclose(model.parameters["later_coefficients_sd"], growth.scale**0.5)
    assert_allclose(model.covariance.loc["later_coefficients[1]", "later_coefficients[1]"], growth.bse["size"] ** 2)
    draws, error = bd.ensemble(model, rate, 800).outcome, bd.growth(model).sensitivity("rate").standard_error()
    assert_allclose(draws.quantile([0.025, 0.975]), rate(model) + 1.96 * error * np.array([-1, 1]), atol=0.3 * error)


def test_a_surface_is_interpolated_and_saved(tmp_path):
    table = pd.MultiIndex.from_product([np.linspace(0, 6, 25), ["north", "south"]], names=["size", "site"]).to_frame(
        index=False
    )
    table = table.assign(fit=np.sin(table["size"] / 4) + (table.site == "north"), **{"se.fit": 0.1}).sample(
        frac=1, random_state=0
    )
    axes = {name: AXES[name] for name in ("size", "site")}
    model = bd.Model(axes, survival=bd.Kernel(bd.Interpolated(table, link="logit")))
    bd.save(model, tmp_path / "model.toml")
    for each in (model, bd.load(tmp_path / "model.toml")):
        assert_allclose(
            each.U.toarray().diagonal(), expit(np.sin(axes["size"].values / 4)[:, None] + [0, 1]).ravel(), 1e-6
        )
    with told("covers size from 0 to 6"):
        bd.Model(axes | {"size": bd.Mesh(0, 9, 9)}, survival=bd.Kernel(bd.Interpolated(table, link="logit")))
    with pytest.raises(bd.InputError, match="49 rows for the 50"):
        bd.Interpolated(table[1:])


FATES = pd.DataFrame(
    {
        "year": [1] * 6 + [2] * 4,
        "stage": ["small"] * 4 + ["large"] * 2 + ["small"] * 2 + ["large"] * 2,
        "fate": ["small", "large", "dead", "dead", "large", "dead", "large", "Dead", "large", "large"],
        "small": [0, 0, 0, 0, 3, 1, 0, 0, 2, 0],
    }
)


def test_a_census_of_stages_and_fates():
    pooled, yearly = bd.estimate(FATES), bd.estimate(FATES, by_year=True)
    assert_allclose(
        [pooled.model.U.toarray(), pooled.model.F.toarray()], [[[1 / 6, 0], [1 / 3, 0.75]], [[0, 1.5], [0, 0]]]
    )
    assert_allclose(yearly.model.with_environment(year=2).A.toarray()[2:, 2:], [[0, 1], [0.5, 1]])
    bounds = pooled.intervals(replicates=400)
    assert bounds.sel(quantity="rate")[0] < pooled.rate < bounds.sel(quantity="rate")[1]
    assert_allclose(bounds.sel(quantity="U[large, large]"), [0.25, 1])
    with told("nobody was seen to leave the stage huge"):
        bd.estimate(FATES.replace({"fate": {"Dead": "huge"}}))


def test_aquilegia():
    table = bd.read_table(reference.database("individuals/aq.trans.rda"))
    with quietly():
        found = bd.estimate(table, offspring={"recruit": "fruits"})
    counts = pd.crosstab(table.fate, table.stage, normalize="columns")
    stages = list(counts.columns)
    U = pd.DataFrame(found.model.U.toarray(), *[found.by_class.index] * 2)
    assert_allclose(U.loc[stages, stages], counts.reindex(stages, fill_value=0))


def test_fits_whose_predictions_could_mislead(census):
    def births(fit, **axes):
        model = bd.Model(axes or AXES, survival=bd.Kernel(0), reproduction=bd.Kernel(fit))
        return (model.F.T @ np.ones(model.size)).reshape(model.shape)

    for fit in (smf.rlm("later ~ size", census).fit(), smf.wls("later ~ size", census, weights=np.full(3000, 4)).fit()):
        with pytest.raises(bd.InputError, match="Give an sd"):
            bd.Normal(fit)
    with pytest.raises(bd.InputError, match="takes a mean"):
        births(smf.ols("later ~ I(size - size.mean())", census).fit())
    with told("exposure of 1"):
        births(smf.poisson("seeds ~ size", census, exposure=np.full(3000, 2)).fit(disp=False))
    with told(r"chance of I\(alive > 0\)\[False\]"):
        births(smf.glm("I(alive > 0) ~ size", census, family=sm.families.Binomial()).fit())
    fit = smf.ols("later ~ I(site == 'north')", census).fit()
    assert_allclose(births(fit)[0, 0], fit.predict(pd.DataFrame({"site": ["south", "north"]})))
    fit = smf.ols("later ~ bs(size, 4) + year", census).fit()
    with told(r"\(size from [^,]*\)"):
        assert_allclose(
            births(fit, size=bd.Mesh(0, 8, 4), year=bd.Classes([2010]))[0], fit.predict({"size": [1], "year": [2010]})
        )
    smoother = sm.gam.BSplines(census[["size"]], [5], [3])
    fit = sm.GLMGam.from_formula("later ~ site", census, smoother=smoother, alpha=[1]).fit()
    assert_allclose(
        births(fit)[0, 3],
        [fit.predict(pd.DataFrame({"site": [x]}), AXES["size"].values[3:4, None])[0] for x in ("south", "north")],
    )
    with told("For 20, the value at its edge"):
        bd.Model(
            {"z": bd.Classes(1)},
            survival=bd.Kernel(bd.Interpolated({"t": [0, 8], "fit": [0, 0.8]})),
            parameters={"t": 20},
        )


def test_coefficients_are_matched_by_label(census):
    fit = smf.logit("alive ~ size", census).fit(disp=False)
    model, turned = bd.Model({"size": AXES["size"]}, survival=bd.Kernel(fit)), fit.params[::-1]
    assert_allclose(model.with_parameters(alive_coefficients=turned).parameters["alive_coefficients"], fit.params)
    posterior = xr.Dataset({"alive_coefficients": (("draw", "term"), turned.values[None])}, {"term": turned.index})
    for draws in (
        posterior,
        xr.DataTree.from_dict({"posterior": posterior}),
        {"alive_coefficients": turned.to_frame().T},
    ):
        assert_allclose(bd.ensemble(model, lambda m: m.parameters["alive_coefficients"], draws).outcome[0], fit.params)
