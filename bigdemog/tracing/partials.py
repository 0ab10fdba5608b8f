"""The partial derivatives of elementwise functions: one for each argument, given all of them and the result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

#: A constant, or the places of the values that it needs (−1 for the result) and a function of them.
Partial = float | tuple[tuple[int, ...], Callable[..., Any]]


def _of_x(function: Callable[[Any], Any]) -> list[Partial]:
    return [((0,), function)]


def _of_result(function: Callable[[Any], Any]) -> list[Partial]:
    return [((-1,), function)]


PARTIALS: dict[Any, list[Partial]] = {
    np.add: [1.0, 1.0],
    np.subtract: [1.0, -1.0],
    np.negative: [-1.0],
    np.positive: [1.0],
    np.multiply: [((1,), lambda y: y), ((0,), lambda x: x)],
    np.divide: [((1,), lambda y: 1 / y), ((1, -1), lambda y, out: -out / y)],
    np.power: [
        ((0, 1), lambda x, y: y * x ** np.where(y == 0, 1, y - 1.0)),
        ((0, -1), lambda x, out: special.xlogy(out, x)),
    ],
    np.maximum: [((0, 1), np.greater_equal), ((0, 1), np.less)],
    np.minimum: [((0, 1), np.less_equal), ((0, 1), np.greater)],
    np.absolute: _of_x(np.sign),
    np.square: _of_x(lambda x: 2 * x),
    np.sqrt: _of_result(lambda out: 0.5 / out),
    np.exp: _of_result(lambda out: out),
    np.expm1: _of_x(np.exp),
    np.log: _of_x(lambda x: 1 / x),
    np.log1p: _of_x(lambda x: 1 / (1 + x)),
    np.log2: _of_x(lambda x: 1 / (x * np.log(2))),
    np.log10: _of_x(lambda x: 1 / (x * np.log(10))),
    np.sin: _of_x(np.cos),
    np.cos: _of_x(lambda x: -np.sin(x)),
    np.tan: _of_result(lambda out: 1 + out**2),
    np.arctan: _of_x(lambda x: 1 / (1 + x**2)),
    np.tanh: _of_x(lambda x: np.cosh(x) ** -2.0),
    special.expit: [((0, -1), lambda x, out: out * special.expit(-x))],
    special.logit: _of_x(lambda x: 1 / (x * (1 - x))),
    special.ndtr: _of_x(lambda x: np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi)),
    special.gammaln: _of_x(special.digamma),
    special.gamma: [((0, -1), lambda x, out: out * special.digamma(x))],
}

#: Functions that are constant between jumps.
STEPS = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_not, np.floor, np.ceil, np.rint, np.sign),
}
#: Functions with a corner where their arguments, or their argument and zero, meet.
CORNERS = {np.maximum, np.minimum, np.absolute}
