import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bigdemog as bd
from bigdemog.model.formulas.expressions import Expression
from bigdemog.model.formulas.formula import Formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3", 8),
        ("2 * x^2 + 1", 19),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2^-1 * 4", 2),
        ("x ** -1", 1 / 3),
        ("10 - 4 - 3", 3),
        ("12 / 4 / 3", 1),
        ("x > 1 & x < 2", 0),
        ("x > 5 | x == 3 and not x < 0", 1),
        ("(x > 1) + (x > 2)", 2),
        ("ifelse(x >= 3, 1e-1, .5)", 0.1),
        ("min(x, 2, 7) + pmax(x, 4)", 6),
        ("plogis(0) + cos(pi)", -0.5),
        ("dnorm(1, 0, 2)", math.exp(-1 / 8) / math.sqrt(8 * math.pi)),
        ("7 %% x", 1),
        ("s[x - 2]", 20),
        ("+".join(["1"] * 4000), 4000),
    ],
)
def test_arithmetic_follows_r(text, value):
    assert Expression(text)(x=3, s=np.array([10, 20])) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "unknown function"),
        ("x.real", "found '.' at character 2"),
        ("lambda: 1", "found ':'"),
        ("[x for x in s]", "found '\\['"),
        ("2 x", "Expected an operator"),
        ("expp(x)", "Did you mean 'exp'"),
        ("exp(x, 2)", "takes 1"),
        ("1 < x < 2", "one comparison at a time"),
        ("(x", "found the end"),
        ("", "found the end"),
        ("s[2]", "count from 0"),
        ("s[-1]", "count from 0"),
        ("(" * 60 + "1" + ")" * 60, "nested more than 50"),
        ("-" * 5000 + "1", "nested more than 50"),
        ("1+" * 6000 + "1", "limit is 10,000"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(bd.BigdemogError, match=message):
        Expression(text)(x=3, s=np.array([10, 20]))


@pytest.mark.parametrize("text", ["9^9^9^9", "ifelse(log(-1) > 0, 1, 0)"])
def test_overflow_and_missing_values_reach_the_rate_check(text):
    with pytest.raises(bd.BigdemogError, match=r"the rate is (infinite|NaN)"):
        bd.Model({"age": bd.Ages(2)}, survival=bd.Kernel(text))


@given(st.lists(st.sampled_from([*"x12+-*/^()[],<&! .'", "exp", "min", "e"]), max_size=12).map("".join))
def test_any_text_gives_a_number_or_our_error(text):
    with contextlib.suppress(bd.BigdemogError):
        assert np.ndim(Formula(text)({"x": 2.0})) == 0
