"""A sensitivity equals the finite difference of the same call."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from tests.derivatives.models import LAWS, difference, outcomes, parametrised, value_of
from tests.random_models import stochastic

pytestmark = pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")


def defined(model):
    """The outcomes that this model's laws and environment allow."""
    found = []
    for outcome in outcomes(model):
        try:
            found += [outcome] if np.isfinite(value_of(model, *outcome)) else []
        except bd.BigdemogError:
            assert outcome[0] is bd.branching
    assert len(found) >= len(outcomes(model)) - 2
    return found


def check(model, nearby, predicted):
    nearby = cache(nearby)
    for analysis, field, arguments in defined(model):
        expected = difference(lambda h, at=(analysis, field, arguments): value_of(nearby(h), *at))
        found = analysis(model).sensitivity(field, *arguments)
        assert_allclose(predicted(found), expected, 1e-6, 1e-9, err_msg=f"{analysis} {field}")


def check_parameters(model, seed):
    rng = np.random.default_rng(seed)
    change = {name: 0.3 * rng.normal(size=np.shape(value)) for name, value in model.parameters.items()}
    b = (model.F.T @ np.ones(model.size)).reshape(model.shape)

    def predicted(found):
        assert_allclose(found.mortality, found.parameters["mu"], 1e-8, 1e-11)
        assert_allclose(found.fecundity * b, found.parameters["more"], 1e-8, 1e-11)
        return sum(np.sum(found.parameters[name] * change[name]) for name in change)

    check(model, lambda h: model.with_parameters(**{k: model.parameters[k] + h * change[k] for k in change}), predicted)


@pytest.mark.parametrize("seed", range(24))
def test_parameters_mortality_and_fecundity(seed):
    check_parameters(parametrised(seed), seed)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_same_on_the_paths_for_large_models(seed, as_if_large):
    check_parameters(parametrised(seed), seed)


@pytest.mark.parametrize("seed", [0, 1, 3, 9])
def test_with_fluctuating_parameters(seed):
    years = bd.Fluctuations(["s0", "f0", "g"], [[0.01, 0.002, 0], [0.002, 0.003, 0], [0, 0, 0.002]])
    model = parametrised(seed, fluctuations=years)
    check_parameters(model, seed)
    change = np.array([[1, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0.4]]) / 100
    check(
        model,
        lambda h: model.with_fluctuations(bd.Fluctuations(years.rates, years.covariance + h * change)),
        lambda found: np.sum(found.covariance * change),
    )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("years", [1, 3])
def test_entries_of_u_and_f_and_of_the_chain(seed, years):
    rng = np.random.default_rng(seed)
    U, F = 0.7 * stochastic(rng, years, 3, 3) * rng.uniform(0.7, 1, (years, 1, 3)), rng.uniform(0.1, 0.2, (years, 3, 3))
    D, dU, dF = stochastic(rng, years, years), *rng.normal(0, 0.2, (2, years, 3, 3))
    dD = rng.normal(0, 0.2, (years, years))

    def nearby(h, k=1):
        chain = D + k * h * dD
        return bd.Model(
            {"stage": bd.Classes(3), "year": bd.Environment(chain / chain.sum(axis=0))},
            parameters={"share": 0.45, "theta": 1.4, "f0": 1, "g": 2},
            survival=bd.Kernel(1, stage=lambda year: U[year] + h * dU[year]),
            reproduction=bd.Kernel(1, stage=lambda year: F[year] + h * dF[year]),
            offspring=LAWS[seed](),
        )

    def predicted(found):
        total = np.sum(found.environments["year"].values * dD)
        for entries, kernel, change in ((found.U, "survival", dU), (found.F, "reproduction", dF)):
            by_year = np.sum(found.matrices(kernel, "stage", "year").values * change)
            joint = np.einsum("yx,xij->iyjx", D, change).reshape(3 * years, -1)
            assert_allclose(np.sum(entries.toarray() * joint), by_year, 1e-8, 1e-12)
            total += by_year
        return total

    check(nearby(0), nearby, predicted)


@pytest.mark.parametrize(
    "offspring", ["poisson", "bernoulli", bd.Offspring(dispersion=2), bd.Offspring(breeding="survivors")]
)
def test_entries_that_are_zero(offspring):
    U, F = np.array([[0.1, 0, 0], [0.6, 0.4, 0], [0, 0.4, 0.8]]), np.outer([1, 0, 0], [0, 0.3, 0.9])
    dU, dF = np.eye(3, k=1), np.outer([0, 1, 0], [1, 0, 0])
    cases = [
        (bd.growth, "rate", ()),
        (bd.lifetime_reproduction, "variance", ()),
        (bd.demographic_variance, "total", ()),
    ]
    for outcome in [*cases, (bd.branching, "extinction_probability", ([2, 0, 0],))]:
        values = [
            value_of(bd.Model.from_matrices(U + h * dU, F + h * dF, offspring=offspring), *outcome)
            for h in (0, 1e-5, 2e-5)
        ]
        found = outcome[0](bd.Model.from_matrices(U, F, offspring=offspring)).sensitivity(outcome[1], *outcome[2])
        assert_allclose(
            np.sum(found.U.toarray() * dU + found.F.toarray() * dF), np.dot([-3, 4, -1], values) / 2e-5, 1e-6
        )


def test_each_groups_matrices_and_the_start():
    rng = np.random.default_rng(0)
    given = {
        "U": 0.8 * stochastic(rng, 2, 3, 3),
        "F": rng.random((2, 3, 3)),
        "D": stochastic(rng, 3, 2, 2),
        "H": stochastic(rng, 3, 2, 2),
    }
    change, shares, start = (
        {name: rng.normal(0, 0.1, each.shape) for name, each in given.items()},
        np.array([0.3, 0.7]),
        rng.dirichlet(np.ones(6)),
    )

    def split(h=0, start=None):
        moved = {name: given[name] + h * change[name] for name in given}
        moved |= {name: moved[name] / moved[name].sum(axis=1, keepdims=True) for name in "DH"}
        return bd.variance_components(bd.Model.from_groups(**moved), "lifetime_reproduction", "group", start)

    found = split().sensitivity("icc").groups
    assert_allclose(
        sum(np.sum(found[name].values * change[name]) for name in given), difference(lambda h: split(h).icc), 1e-6
    )
    expected = difference(lambda h: split(start={"group": shares + np.array([h, 0])}).icc)
    assert_allclose(split(start={"group": shares}).sensitivity("icc").start_along("group")[0], expected, 1e-6)
    expected = difference(lambda h: split(start=start + h * np.eye(6)[3]).icc, 1e-4)
    assert_allclose(split(start=start).sensitivity("icc").start[1, 1], expected, 1e-6)


@pytest.mark.parametrize("gap", [0, 1e-6])
def test_the_generation_time_at_replacement(gap):
    model = bd.Model(
        {"age": bd.Ages(3, True)},
        survival=bd.Kernel("s"),
        reproduction=bd.Kernel("age * (2 + gap) / 3"),
        parameters={"s": 0.5, "gap": gap},
    )
    expected = difference(lambda h: bd.renewal(model.with_parameters(s=0.5 + h)).generation_time)
    assert_allclose(bd.renewal(model).net_reproductive_rate, 1, 1e-6)
    assert_allclose(bd.renewal(model).sensitivity("generation_time").parameters["s"], expected, 1e-6)


@pytest.mark.parametrize("seed", range(7))
def test_jacobians_work_in_both_directions(seed):
    model, rng = parametrised(seed), np.random.default_rng(seed)
    change = {name: 0.3 * rng.normal(size=np.shape(value)) for name, value in model.parameters.items()}
    nearby = cache(lambda h: model.with_parameters(**{k: model.parameters[k] + h * change[k] for k in change}))
    x = rng.random(model.size)
    fields = [
        (bd.growth, "stable"),
        (bd.growth, "reproductive_value"),
        (bd.longevity, "by_state"),
        (bd.demographic_variance, "by_state"),
    ]
    cases = [(lambda m, a=a, f=f: getattr(a(m), f).values, a(model).sensitivity(f)) for a, f in fields]
    for value, jacobian in [
        *cases,
        (lambda m: bd.fundamental_matrix(m) @ x, bd.fundamental_matrix(model).sensitivity(x)),
    ]:
        expected = difference(lambda h, value=value: value(nearby(h)))
        assert_allclose(np.ravel(jacobian.along(parameters=change)), np.ravel(expected), 1e-6, 1e-9)
        assert_allclose(jacobian.mortality @ x, jacobian.parameters["mu"] @ x, 1e-8, 1e-11)
        for block in (jacobian.parameters["sd"], jacobian.mortality, jacobian.fecundity, jacobian.U, jacobian.F):
            inputs = rng.normal(size=block.shape[1])
            assert_allclose(x @ (block @ inputs), (block.T @ x) @ inputs, 1e-8, 1e-11)


@pytest.mark.parametrize("seed", range(7))
def test_the_hessian_of_lambda(seed):
    model, rng = parametrised(seed), np.random.default_rng(seed)
    change = {name: 0.3 * rng.normal(size=np.shape(value)) for name, value in model.parameters.items()}
    slopes = cache(
        lambda h: bd.growth(
            model.with_parameters(**{k: model.parameters[k] + h * change[k] for k in change})
        ).sensitivity("rate")
    )
    found = bd.growth(model).hessian_product(parameters=change)
    for name in change:
        assert_allclose(found.parameters[name], difference(lambda h, name=name: slopes(h).parameters[name]), 1e-6, 1e-8)
    by_state = bd.growth(model).hessian_product(mortality=change["mu"], fecundity=change["more"])
    expected = difference(
        lambda h: float((slopes(h).mortality * change["mu"] + slopes(h).fecundity * change["more"]).sum())
    )
    assert_allclose(sum(np.sum(by_state.parameters[name] * change[name]) for name in change), expected, 1e-6)
