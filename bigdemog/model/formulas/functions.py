"""The whitelist: every operator, function and constant that an expression may use."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Function(NamedTuple):
    evaluate: Callable[..., Any]
    fewest: int = 1
    most: int = 1


def _counted(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test whose answer is 1 or 0, so that answers add up, and NaN if it was given NaN."""

    def evaluate(*values: Any) -> Any:
        missing = reduce(np.logical_or, map(np.isnan, values))
        return np.where(missing, np.nan, test(*values))

    return evaluate


def _if_else(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _choose(index: Any, *values: Any) -> Any:
    """The value at `index`, counting from 0; NaN if there is none."""
    chosen: Any = np.nan
    if np.size(index) <= len(values) and all(isinstance(each, np.ndarray | float) for each in (index, *values)):
        # A short index picks whole slices, which is far quicker than a test of every entry.
        chosen = np.full(np.broadcast_shapes(*map(np.shape, (index, *values))), np.nan)
        for at, place in np.ndenumerate(index):
            part = (..., *(slice(None) if n == 1 else i for i, n in zip(at, np.shape(index), strict=True)))
            if place in range(len(values)):
                chosen[part] = np.broadcast_to(values[int(place)], chosen.shape)[part]
        return chosen
    for place, value in enumerate(values):
        chosen = np.where(index == place, value, chosen)
    return chosen


def _normal_density(x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    return np.where(sd > 0, np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)), np.nan)


def _normal_probability(x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    return np.where(sd > 0, special.ndtr((x - mean) / sd), np.nan)


def _t_density(x: Any, df: Any, noncentrality: Any = 0.0) -> Any:
    from scipy.stats import nct

    return nct.pdf(x, df, noncentrality)


# Symbol: binding strength, function. Precedence is R's, so `a > 1 & b < 2` needs no brackets.
BINARY: dict[str, tuple[int, Callable[..., Any]]] = {
    "|": (1, _counted(np.logical_or)),
    "&": (2, _counted(np.logical_and)),
    "<": (4, _counted(np.less)),
    "<=": (4, _counted(np.less_equal)),
    ">": (4, _counted(np.greater)),
    ">=": (4, _counted(np.greater_equal)),
    "==": (4, _counted(np.equal)),
    "!=": (4, _counted(np.not_equal)),
    "+": (5, np.add),
    "-": (5, np.subtract),
    "*": (6, np.multiply),
    "/": (6, np.divide),
    "%%": (7, np.mod),
    "^": (9, np.power),
}
COMPARISON, POWER = 4, 9
UNARY: dict[str, tuple[int, Callable[..., Any]]] = {
    "!": (3, _counted(np.logical_not)),
    "-": (8, np.negative),
    "+": (8, np.positive),
}
SPELLINGS = {"**": "^", "and": "&", "&&": "&", "or": "|", "||": "|", "not": "!", "%": "%%"}
CONSTANTS = {"pi": np.pi}

_MANY = 100
FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(np, name)) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt")},
    **{name: Function(getattr(np, name)) for name in ("cbrt", "abs", "sign", "floor", "sin", "cos", "tan", "tanh")},
    **dict.fromkeys(("ceil", "ceiling"), Function(np.ceil)),
    **dict.fromkeys(("logistic", "expit", "plogis"), Function(special.expit)),
    **dict.fromkeys(("logit", "qlogis"), Function(special.logit)),
    **dict.fromkeys(("min", "pmin"), Function(lambda *values: reduce(np.minimum, values), 2, _MANY)),
    **dict.fromkeys(("max", "pmax"), Function(lambda *values: reduce(np.maximum, values), 2, _MANY)),
    **dict.fromkeys(("ifelse", "where"), Function(_if_else, 3, 3)),
    "isnan": Function(lambda value: np.isnan(value) * 1.0),
    "choose": Function(_choose, 2, _MANY),
    "gamma": Function(special.gamma),
    "lgamma": Function(special.gammaln),
    "dnorm": Function(_normal_density, 1, 3),
    "pnorm": Function(_normal_probability, 1, 3),
    "dt": Function(_t_density, 2, 3),
}
