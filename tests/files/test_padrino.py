"""PADRINO: invented tables against dense kernels written out in NumPy, and the real tables where they are at hand."""

import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bigdemog as bd
from bigdemog.errors import quietly
from bigdemog.files.padrino.r_syntax import parse
from bigdemog.files.padrino.trees import written
from bigdemog.model.formulas.expressions import Expression
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:.*(eviction|of the stable population):bigdemog.BigdemogWarning")

HEADERS = {
    "Metadata": "species_accepted eviction_used evict_type has_time_lag has_age has_dd is_periodic pub_year",
    "StateVectors": "expression n_bins",
    "ContinuousDomains": "state_variable lower upper",
    "IntegrationRules": "state_variable n_meshpoints integration_rule",
    "IpmKernels": "kernel_id formula model_family domain_start domain_end",
    "VitalRateExpr": "demographic_parameter formula model_type kernel_id",
    "ParameterValues": "parameter_name parameter_value",
    "EnvironmentalVariables": "vr_expr_name env_function",
    "ParSetIndices": "env_variable vr_expr_name range kernel_id drop_levels",
    "TestTargets": "target_name target_value",
}
CELLS, H = 40, 0.2
Z = (np.arange(CELLS) + 0.5) * H
NEW = Z[:, None]
VALUES = {"s.int": -0.5, "s_z": 0.3, "g0": 1.0, "g1": 0.8, "g_sd": 0.6, "b": 0.2, "mu": 1.5}
RATES = {
    "g": ("Growth", "Norm(g_mean, g_sd)", "Substituted", "P"),
    "s": ("Survival", "1/(1 + exp(-(s.int + s_z * size_1)))", "Evaluated", "P; F"),
    "g_mean": ("Growth", "g0 + g1 * size_1", "Evaluated", "P"),
    "f": ("Fecundity", "ifelse(size_1 < 2, 0, b * size_1^2)", "Evaluated", "F"),
    "d": ("Fecundity", "Norm(mu, 0.7)", "Substituted", "F"),
}
KERNELS = [("P", "P = s * g * d_size", "CC", "size", "size"), ("F", "F = (s * f * d)/2", "CC", "size", "size")]
S, FECUNDITY = expit(-0.5 + 0.3 * Z), np.where(Z < 2, 0, 0.2 * Z**2)
G, D = stats.norm.pdf(NEW, 1 + 0.8 * Z, 0.6) * H, stats.norm.pdf(NEW, 1.5, 0.7) * H


def about(eviction=None, dd=False):
    return [("Planta_ficta", eviction is not None, eviction, False, False, dd, None, 2020)]


def cell(value):
    return "NA" if value is None else f'"{value}"' if isinstance(value, str) else str(value).upper()


def write(folder, rates=(), values=(), **changes):
    """One model. A changed rate keeps its process, and is Substituted if it begins with a capital."""
    formulas = dict(RATES)
    for name, text in dict(rates).items():
        process, _, _, users = RATES.get(name, RATES["f"])
        formulas[name] = (process, text, "Substituted" if text[:1].isupper() else "Evaluated", users)
    tables = {
        "Metadata": about(),
        "StateVectors": [("n_size", CELLS)],
        "ContinuousDomains": [("size", 0, 8)],
        "IntegrationRules": [("size", CELLS, "midpoint")],
        "IpmKernels": KERNELS,
        "VitalRateExpr": [(process, f"{name} = {text}", *rest) for name, (process, text, *rest) in formulas.items()],
        "ParameterValues": (VALUES | dict(values)).items(),
    } | changes
    for name, header in HEADERS.items():
        rows = [("ipm_id", *header.split()), *(("x1", *row) for row in tables.get(name, ()))]
        (folder / f"{name}.txt").write_text("".join("\t".join(map(cell, row)) + "\n" for row in rows), "utf-8")
    return folder


@pytest.fixture
def read(tmp_path):
    return lambda *given, **changes: bd.read_padrino(write(tmp_path, *given, **changes))


def same(operator, expected):
    np.testing.assert_allclose(operator.toarray(), expected, rtol=1e-9, atol=1e-11)


def check_slopes(model):
    found = bd.growth(model).sensitivity("rate").parameters
    for name, value in model.parameters.items():
        low, high = (bd.growth(model.with_parameters(**{name: value + step})).rate for step in (-1e-5, 1e-5))
        assert found[name] == pytest.approx((high - low) / 2e-5, rel=1e-4, abs=1e-7)


def test_a_simple_model(read, tmp_path):
    database = read(TestTargets=[("lambda", 1.25)])
    model = database.model("x1")
    same(model.U, S * G)
    same(model.F, S * FECUNDITY * D / 2)
    assert model.parameters["s_int"] == -0.5
    assert database.metadata.loc["x1", "pub_year"] == 2020
    assert database.targets.to_numpy().tolist() == [["x1", {}, 1.25]]
    assert (len(database), database.levels("x1"), database.kernels("x1")["P"]) == (1, [{}], KERNELS[0][1])
    check_slopes(model)
    bd.save(model, tmp_path / "saved.toml")
    same(bd.load(tmp_path / "saved.toml").A, model.A.toarray())


@pytest.mark.parametrize(
    ("formula", "density"),
    [
        ("Norm(sd = 0.7, mu)", stats.norm.pdf(NEW, 1.5, 0.7)),
        ("Lognorm(log(mu), 0.4)", stats.lognorm.pdf(NEW, 0.4, scale=1.5)),
        ("Expo(1/mu)", stats.expon.pdf(NEW, scale=1.5)),
        ("Gamma(4, mu)", stats.gamma.pdf(NEW, 4, scale=1 / 1.5)),
        ("Unif(1, 3)", stats.uniform.pdf(NEW, 1, 2)),
        ("Lognorm(size_2 - size_1, 0, 0.5, first_arg = TRUE)", stats.lognorm.pdf(NEW - Z, 0.5)),
        ("Gamma(size_2 + 1, 4, mu, first_arg = TRUE)", stats.gamma.pdf(NEW + 1, 4, scale=1 / 1.5)),
        ("Expo(size_2 - 1, 0.5, first_arg = TRUE)", stats.expon.pdf(NEW - 1, scale=2)),
        ("Unif(size_2 - 1, 1, 3, first_arg = TRUE)", stats.uniform.pdf(NEW, 2, 2)),
        ("ifelse(is.na(sqrt(size_2 - 1)), 0, exp(-size_2))", (NEW > 1) * np.exp(-NEW)),
        ("sign(size_2) * dnorm(size_2, mu)", stats.norm.pdf(NEW, 1.5)),
        ("c(rep(3, 40), rep(2, 40), rep(0, 40 * 38))", np.r_[3, 2, np.zeros(38)][:, None]),
        ("rep(1:40, 40)", np.arange(1, 41) + 0 * NEW),
    ],
)
def test_densities(read, formula, density):
    with quietly():
        same(read({"d": formula}).model("x1").F, S * FECUNDITY * density * H / 2)


def test_a_signed_cube_root_has_derivatives(read):
    model = read({"g_mean": "sign(volume) * abs(volume)^(1/3)", "volume": "g0 + g1 * size_1^3"}).model("x1")
    same(model.U, S * stats.norm.pdf(NEW, np.cbrt(1 + 0.8 * Z**3), 0.6) * H)
    check_slopes(model)


def test_eviction(read):
    inside = np.diff(stats.norm.cdf([[0], [8]], 1 + 0.8 * Z, 0.6), axis=0)
    same(read(Metadata=about("truncated_distributions")).model("x1").U, S * G / inside)
    same(read(Metadata=about("stretched_domain")).model("x1").U, S * G)
    clamped = read(Metadata=about("discrete_extrema")).model("x1").U.toarray()
    np.testing.assert_allclose(clamped.sum(axis=0), S)
    np.testing.assert_allclose(clamped[1:-1], (S * G)[1:-1], atol=1e-7)


def test_a_sum_runs_over_the_published_nodes(read):
    with pytest.warns(bd.BigdemogWarning, match="not over individuals"):
        model = read({"f": "9 * size_1 / sum(exp(b * size_1))"}).model("x1")
    same(model.F, S * 9 * Z / np.exp(0.2 * Z).sum() * D / 2)
    check_slopes(model)
    assert bd.growth(model.with_cells(size=160)).rate == pytest.approx(bd.growth(model).rate, rel=1e-3)


@pytest.mark.parametrize(
    ("rates", "message", "expected"),
    [
        ({"d": "Norm(mu, 0)"}, "sd 0", S * FECUNDITY * np.isclose(NEW, 1.5) / 2),
        ({"f": "-3e-15"}, "taken as 0", 0 * G),
        ({"d": "0.1"}, "does not name the new state", S * FECUNDITY * (0.1 + 0 * NEW) * H / 2),
    ],
)
def test_readings_that_warn(read, rates, message, expected):
    with pytest.warns(bd.BigdemogWarning, match=message):
        same(read(rates).model("x1").F, expected)


def test_names_that_would_clash(read):
    values = {"size": 2, "population": 3, "s_int": 5, "pi": 7, "or": 0.001}
    model = read({"f": "size * population * s_int * pi * or"}, values).model("x1")
    same(model.F, S * 0.21 * D / 2)


@pytest.mark.parametrize("width", ["", " * d_size"])
def test_a_seed_bank_is_split_only_when_told(read, width):
    kernels = [
        KERNELS[0],
        ("F", "F = f" + width, "CD", "size", "seed"),
        ("stay", "stay = 0.3", "DD", "seed", "seed"),
        ("sprout", "sprout = 0.1 * d" + width, "DC", "seed", "size"),
    ]
    database = read(IpmKernels=kernels, StateVectors=[("n_size", CELLS), ("n_seed", 1)])
    U, F = np.block([[S * G, 0.1 * D], [0 * Z, 0.3]]), np.zeros((CELLS + 1, CELLS + 1))
    F[-1, :-1] = FECUNDITY
    with pytest.warns(bd.BigdemogWarning, match="births="):
        whole = database.model("x1")
    same(whole.A, U + F)
    check_slopes(whole)
    unsplit = bd.growth(bd.Model.from_projection(U + F))
    for kind in ("sensitivity", "elasticity"):
        same(getattr(bd.growth(whole), kind)("rate").A, getattr(unsplit, kind)("rate").A.toarray())
    with pytest.raises(bd.BigdemogError, match="only their sum A"):
        bd.longevity(whole)
    same(database.model("x1", births=["F"]).U, U)
    same(database.model("x1", births="F").F, F)
    for births in (["G"], 3):
        with pytest.raises(bd.BigdemogError, match="P, F, stay, sprout"):
            database.model("x1", births=births)


def test_parameter_sets(read):
    database = read(
        {"f": "b_yr_site * (yr - 2000)"},
        {"b_2001_wet": 1, "b_2002_wet": 2, "b_2001_dry": 3},
        IpmKernels=[*KERNELS, ("C_wet", "C_wet = f * d", "CC", "size", "size")],
        ParSetIndices=[
            ("Year", "yr", "2001:2002", "F", "2002_dry"),
            ("place", "site", "c('wet', 'dry')", "C_site", None),
        ],
        TestTargets=[("lambda_2001_dry", 1.5)],
    )
    assert [tuple(each.values()) for each in database.levels("x1")] == [(2001, "wet"), (2001, "dry"), (2002, "wet")]
    assert database.targets.level[0] == {"yr": 2001, "site": "dry"}
    same(database.model("x1", yr=2001, site="dry").F, S * 3 * D / 2)
    same(database.model("x1", year="2002", place="wet").F, S * 4 * D / 2 + 4 * D)
    for level in ({}, {"yr": 2001}, {"yr": 2002, "site": "dry"}):
        with pytest.raises(bd.BigdemogError, match="Choose one of: yr=2001, site='wet'; yr=2001, site='dry'"):
            database.model("x1", **level)
    with pytest.raises(bd.BigdemogError, match="unknown parameter set 'month'"):
        database.model("x1", month=3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": {"f": "kronecker(size_1, 2)"}}, r"kernel F .*f \(VitalRateExpr.txt, line 5\).*kronecker\(\)"),
        ({"rates": {"f": "system('ls')"}}, r"system\(\) has no translation"),
        ({"rates": {"f": "b[1]"}}, r"found '\['"),
        ({"rates": {"f": "b %*% b"}}, r"found '%\*%'"),
        ({"rates": {"f": "g_sdd"}}, "Did you mean 'g_sd'"),
        ({"rates": {"f": "2 * e", "e": "f"}}, "f → e → f"),
        ({"rates": {"f": "max(size_1, 2)"}}, "pmax"),
        ({"rates": {"f": "log(size_1, 2)"}}, "other arguments than x"),
        ({"rates": {"f": "sum(d)"}}, "current state alone"),
        ({"rates": {"f": "b * d_size * d_size"}}, "cell width"),
        ({"rates": {"f": "-b"}}, "F: the rate is negative"),
        ({"rates": {"d": "Weib(1, 2)"}}, "unknown distribution 'Weib'"),
        ({"rates": {"d": "Norm(1)"}}, "argument sd"),
        ({"rates": {"d": "c(1, 2)"}}, "2 entries"),
        ({"rates": {"d": "rep(1, 1e12)"}}, "length"),
        ({"rates": {"d": "exp(c(1, 2))"}}, "whole density"),
        ({"rates": {"f": "e0", "e40": "b"} | {f"e{i}": f"e{i + 1} + e{i + 1}" for i in range(40)}}, "Simplify"),
        ({"rates": {"f": "e0"} | {f"e{i}": f"e{i + 1}" for i in range(2000)}}, "Simplify"),
        ({"rates": {"d": "exp(-size_2)"}, "Metadata": about("discrete_extrema")}, "evict_type"),
        ({"values": {"b": None}}, "ParameterValues.txt, line 7: parameter_value is missing"),
        ({"ParameterValues": [*VALUES.items(), ("b", 9)]}, "b has two values"),
        ({"Metadata": about(dd=True)}, "density dependence"),
        ({"Metadata": about("folding")}, "unknown evict_type"),
        ({"EnvironmentalVariables": [("rain", "Cauchy(0, 1)")]}, r"Cauchy\(0, 1\)"),
        ({"IntegrationRules": [("size", CELLS, "trapezoid")]}, "trapezoid"),
        ({"IpmKernels": KERNELS[:1]}, "kernel F, which IpmKernels.txt lacks"),
        ({"IpmKernels": KERNELS * 2}, "stands twice"),
        ({"IpmKernels": [KERNELS[0], ("F", "F = f", "CD", "size", "seed")]}, "the state 'seed'"),
        ({"IpmKernels": [KERNELS[0], ("F", "F = f", "CD", "size", "size")]}, "family"),
    ],
)
def test_an_error_names_the_construct(read, changes, message):
    database = read(**changes)
    with pytest.raises(bd.BigdemogError, match=f"^model x1: .*{message}"):
        database.model("x1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_other_encodings_and_line_ends(tmp_path, encoding):
    for path in write(tmp_path).iterdir():
        path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    same(bd.read_padrino(tmp_path).model("x1").U, S * G)


def test_missing_things(tmp_path):
    with pytest.raises(bd.BigdemogError, match="unknown ipm_id"):
        bd.read_padrino(write(tmp_path)).model("x2")
    with pytest.raises(bd.BigdemogError, match="not a folder"):
        bd.read_padrino(tmp_path / "Metadata.txt")
    (tmp_path / "IpmKernels.txt").unlink()
    with pytest.raises(bd.BigdemogError, match=r"has no IpmKernels\.txt"):
        bd.read_padrino(tmp_path)


@pytest.mark.parametrize("table", ["IpmKernels", "VitalRateExpr", "ContinuousDomains"])
def test_a_table_cut_anywhere_is_refused(tmp_path, table):
    whole = (path := write(tmp_path) / f"{table}.txt").read_text("utf-8")
    # The last cell of the vital rates only says which kernel uses one.
    for length in range(0, whole.rindex("\t") + 1, 3):
        path.write_text(whole[:length], "utf-8")
        with pytest.raises(bd.BigdemogError):
            bd.read_padrino(tmp_path).model("x1")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("-2^2", -4), ("(-2)^2", 4), ("2^-1^2", 0.5), ("(2^3)^2", 64), ("2**3**2", 512), ("8/(4/2)", 4)],
        *[("1-(2-3)", 2), ("-(1+2)*3", -9), ("!1 == 2", 1), ("(1 < 2) < 3", 1), ("2 * 7 %% 4", 6), ("TRUE + 2L", 3)],
    ],
)
def test_precedence_is_that_of_r(text, value):
    assert Expression(written(parse(text)))() == value


def test_only_our_errors_escape_from_random_formulas(read):
    luck = random.Random(1)
    atoms = ["b", "s", "d", "size_1", "size_2", "d_size", "0", "2", ".5", "1e999", "TRUE", "NA", "'a'", "1:3", "pi"]
    functions = ["exp", "sum", "c", "rep", "max", "pmin", "ifelse", "Norm", "Unif", "is.na", "pnorm", "", "-", "!"]
    operators = ["+", "-", "*", "/", "^", "<", "==", "&", ":", "%%"]
    junk = [*"()[],=$`\\#;é'\0 ", "<-", "first_arg = ", "sd = "]

    def formula(depth):
        if not depth or luck.random() < 0.25:
            return luck.choice(atoms)
        if luck.random() < 0.5:
            return formula(depth - 1) + luck.choice(operators) + formula(depth - 1)
        return f"{luck.choice(functions)}({', '.join(formula(depth - 1) for _ in range(luck.choice([1, 1, 2, 3])))})"

    texts = [formula(3) for _ in range(3000)]
    for text in texts:
        at = luck.randrange(len(text))
        with suppress(bd.BigdemogError):
            parse(text[:at] + luck.choice(junk) + text[at + luck.randrange(2) :])
    for text in ["(" * 5000, "-" * 5000, "1+" * 4000 + "1", "1" * 20_000, "", *texts[:250]]:
        with suppress(bd.BigdemogError), quietly():
            read({luck.choice("fd"): text}).model("x1")


def test_the_counted_sum_of_our_own_language():
    total = Expression("i + sum(i, 3, i * x) * sum(j, 2, j)")
    assert total.names == ("i", "x")
    np.testing.assert_array_equal(total(i=100, x=np.array([1.0, 2.0])), [118, 136])
    for text in ("sum(x)", "sum(i, n, i)", "sum(i, 1.5, i)", "sum(i, 1e999, i)", "sum(i, 2, sum(j, 2, j))", "sum("):
        with pytest.raises(bd.BigdemogError, match=r"sum\(i, n, term\)"):
            Expression(text)


@pytest.fixture(scope="module")
def published():
    return bd.read_padrino(reference.database("padrino"))


def test_published_growth_rates(published):
    assert (len(published), len(published.targets)) == (280, 86)
    missed = []
    for ipm_id, level, rate in published.targets.itertuples(index=False):
        if ipm_id not in ("dddd40", "dddd41"):
            with quietly():
                missed += [ipm_id] * int(abs(bd.growth(published.model(ipm_id, **level)).rate - rate) > 0.03)
    assert sorted(missed) == ["aaa312", "ccccc2", "ccccc2", "ccccc3", "dddd13"]


def test_published_models_without_a_target(published):
    for ipm_id in ("aaa144", "aaa227", "aaa311", "aaa344", "aaa346", "aaa380", "aaaa17", "aaaa24", "aaaa55", "bbbb21"):
        with quietly():
            assert published.model(ipm_id, **published.levels(ipm_id)[-1]).size > 1, ipm_id


@pytest.mark.parametrize(
    ("ipm_id", "construct"),
    [("aaa348", "'seedbank'"), ("dddd40", "kronecker"), ("dddd41", "max")],
)
def test_published_models_that_are_refused(published, ipm_id, construct):
    with pytest.raises(bd.BigdemogError, match=construct):
        published.model(ipm_id)


def test_the_reader_can_change_the_rule_of_eviction(published):
    with quietly():
        with pytest.raises(bd.InputError, match="eviction"):
            bd.longevity(published.model("aaa341"))
        assert 1 < bd.longevity(published.model("aaa341", eviction="rescale")).mean < np.inf


def test_the_r_file_and_a_workbook_give_the_models_of_the_folder(published, tmp_path):
    chosen = ["aaaa15", "aaaa34", "aaaa54", "aaa329"]
    with pd.ExcelWriter(tmp_path / "pdb.xlsx") as book:
        for path in reference.database("padrino").glob("[!T]*.txt"):
            table = pd.read_csv(path, sep="\t", encoding_errors="replace")
            table[table.ipm_id.isin(chosen)].to_excel(book, sheet_name=path.stem, index=False)
    with quietly():
        for other in map(bd.read_padrino, (reference.database("pdb.rda"), tmp_path / "pdb.xlsx")):
            for name in chosen:
                assert_allclose(
                    *(
                        each.model(name).frozen(**({"total_1": 9} if name == "aaa329" else {})).A.toarray()
                        for each in (other, published)
                    ),
                    1e-9,
                )


def test_random_environments_and_density_dependence(published):
    with quietly():
        for name in ("aaaa15", "aaaa16", "aaaa21", "aaaa59"):
            model = published.model(name, **published.levels(name)[0])
            assert bd.simulate(model, np.ones(model.size), 2, 3, 0, demographic=False).totals[:, 2].std() > 0
        # The database rounds the coefficients of the gallery's Carlina.
        assert_allclose(bd.growth(published.model("aaaa54")).rate, bd.growth(bd.example("carlina_mixed")).rate, 0.02)
        thistle = published.model("aaa329")
        steady, values = bd.equilibrium(thistle), thistle.parameters
    assert_allclose(steady.total_1, steady.counts @ np.exp(values["ni"] + values["ns"] * steady.counts.rcd))
