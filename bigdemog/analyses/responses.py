"""How what an individual leaves responds, to first order, to each fluctuating rate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdemog.analyses.calculus import Calculus, Value
from bigdemog.analyses.shared_years import shared_years, within_year
from bigdemog.model.fluctuations import Element, MatrixEntry

# A central difference over this share of a rate's standard deviation is exact for a rate that enters linearly.
_STEP = 1e-4


def _to_parameter(calculus: Calculus, rate: Element, sd: float, v: Value) -> list[Value]:
    core = calculus.core
    step = _STEP * sd
    found = []
    for pathway in (*core.survival, *core.reproduction):
        if not sd or rate.name not in pathway.names:
            found.append(0.0)
            continue

        def shifted(sign: int, pathway: Value = pathway) -> Value:
            value = {rate.name: rate.shifted(core.scope.parameters, sign * step)}
            moved = core.shared((pathway, rate, sign), lambda: pathway.with_parameters(value))
            return calculus.product(within_year(core, [moved]), v, transposed=True)

        found.append((shifted(1) - shifted(-1)) / (2 * step))
    return [sum(found[: len(core.survival)]), *found[len(core.survival) :]]


def _to_entry(calculus: Calculus, rate: MatrixEntry, v: Value) -> list[Value]:
    core = calculus.core
    origin = np.eye(1, calculus.space.size, rate.column)[0]
    response = v[rate.row] * origin
    # An entry of F is shared among the kernels as its mean is.
    shares = np.array([pathway.operator.apply(origin)[rate.row] for pathway in core.reproduction]) + 1e-300
    if not rate.births:
        return [response, *0.0 * shares]
    return [0.0, *(share * response for share in shares / shares.sum())] if len(shares) else [0.0, response]


def responses(calculus: Calculus) -> list[list[Value]]:
    """For each rate: the derivative of U′v, and then of F′v for each kernel."""

    def compute() -> list[list[Value]]:
        core, v = calculus.core, shared_years(calculus).v.reshape(-1)
        return [
            _to_parameter(calculus, rate, float(np.sqrt(variance)), v)
            if isinstance(rate, Element)
            else _to_entry(calculus, rate, v)
            for rate, variance in zip(core.fluctuating, core.covariance.diagonal(), strict=True)
        ]

    return calculus.shared("responses", compute)


def covariance_of(calculus: Calculus, a: Sequence[Value], b: Sequence[Value]) -> Value:
    """The covariance over years of two quantities, from their responses to each rate."""
    covariance = calculus.covariance()
    return sum(a[i] * sum(covariance[i, j] * b[j] for j in range(len(b))) for i in range(len(a)))
