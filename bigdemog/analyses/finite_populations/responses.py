"""How what an individual leaves responds, to first order, to each fluctuating rate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdemog.analyses.finite_populations.shared_years import shared_years
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.directional import kernel_derivative
from bigdemog.model.fluctuations import Element, MatrixEntry


def _to_parameter(calculus: Calculus, rate: Element, v: Value) -> list[Value]:
    core = calculus.core
    unit = {rate.name: rate.shifted({rate.name: 0 * core.scope.parameters[rate.name]}, 1.0)}
    surviving = sum(kernel_derivative(calculus, pathway, unit, v, True, rate) for pathway in core.survival)
    return [surviving, *(kernel_derivative(calculus, pathway, unit, v, True, rate) for pathway in core.reproduction)]


def _to_entry(calculus: Calculus, rate: MatrixEntry, v: Value) -> list[Value]:
    core = calculus.core
    origin = np.eye(1, calculus.space.size, rate.column)[0]
    response = v[rate.row] * origin
    # An entry of F is shared among the kernels as its mean is.
    shares = np.array([pathway.operator.apply(origin)[rate.row] for pathway in core.reproduction]) + 1e-300
    if not rate.births:
        return [response, *0.0 * shares]
    return [0.0, *(share * response for share in shares / shares.sum())]


def responses(calculus: Calculus) -> list[list[Value]]:
    """For each rate: the derivative of U′v, and then of F′v for each kernel."""

    def compute() -> list[list[Value]]:
        core, v = calculus.core, shared_years(calculus).v.reshape(-1)
        return [
            _to_parameter(calculus, rate, v) if isinstance(rate, Element) else _to_entry(calculus, rate, v)
            for rate in core.fluctuating
        ]

    return calculus.shared("responses", compute)


def covariance_of(calculus: Calculus, a: Sequence[Value], b: Sequence[Value]) -> Value:
    """The covariance over years of two quantities, from their responses to each rate."""
    covariance = calculus.covariance()
    return sum(a[i] * sum(covariance[i, j] * b[j] for j in range(len(b))) for i in range(len(a)))
