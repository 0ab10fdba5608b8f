"""From derivatives with respect to the drivers' values in some years to those for their laws and their parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.derivatives.differences import CORNER
from bigdemog.derivatives.quantities import elements
from bigdemog.errors import InputError
from bigdemog.model.drivers import Draws, Perturbation
from bigdemog.model.fluctuations import Element

#: The keys under which a gradient holds the derivatives for a driver's mean and for its standard deviation.
MEAN, SD = "the mean of {}", "the sd of {}"
_STEP = 3e-4
_BERNOULLI = "it sets the chance of a Bernoulli driver, whose draws change by jumps"


def _derivative(draws: Draws, changed: Callable[[float], tuple[Any, Any]], step: float) -> tuple[dict[str, Any], Any]:
    """Of the values and the weights, for a function from a step to other parameters and perturbations."""
    found = [draws.evaluated(*changed(multiple * step)) for multiple in (1, -1, 2, -2)]

    def combined(each: list[Any]) -> Any:
        return (8 * (each[0] - each[1]) - (each[2] - each[3])) / (12 * step)

    return {name: combined([x[name] for x, _ in found]) for name in found[0][0]}, combined([x for _, x in found])


def push_drivers(draws: Draws, parameters: Mapping[str, Any], changes: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The changes in the values and in the weights, given those in some parameters."""
    named = draws.drivers.upstream(draws.drivers.each)
    changes = {name: each for name, each in changes.items() if name in named and np.any(each)}
    if not changes:
        return {}, 0.0
    return _derivative(draws, lambda step: (moved(parameters, changes, step), None), step_along(parameters, changes))


def pull_drivers(
    draws: Draws,
    parameters: Mapping[str, Any],
    gradients: Mapping[str, Array],
    outcomes: Any,
    reasons: Mapping[str, str],
) -> tuple[dict[str, Array], dict[str, str]]:
    """The gradient for parameters, means and sds; and the reason for each that has none.

    `gradients` are for each year's values, `outcomes` for each year's weight, and `reasons` for drivers without one.
    """
    drivers, found, nonsmooth = draws.drivers, dict[str, Array](), dict[str, str]()
    named = drivers.upstream([*gradients, *reasons])
    for name in named.intersection(drivers.each):
        is_binary = drivers.each[name].is_binary and draws.scores is not None
        if reason := _BERNOULLI * (name not in draws.both_ways) if is_binary else reasons.get(name):
            nonsmooth |= {key.format(each): reason for each in drivers.upstream([name]) for key in ("{}", MEAN, SD)}

    def along(key: str, changed: Callable[[float], tuple[Any, Any]], step: float) -> float:
        try:
            values, weights = _derivative(draws, changed, step)
        except InputError:
            nonsmooth[key] = CORNER
            return 0.0
        return float(sum(np.sum(x * values[name]) for name, x in gradients.items()) + np.sum(outcomes * weights))

    def of_element(element: Element, step: float) -> tuple[Any, Any]:
        return {element.name: element.shifted(parameters, step)}, None

    def of_law(name: str, moment: str, step: float) -> tuple[Any, Any]:
        return None, {name: Perturbation(**{moment: step})}

    for element in elements(named.difference(drivers.each), parameters):
        step = _STEP * (abs(np.asarray(parameters[element.name])[element.index]) or 1.0)
        whole = found.setdefault(element.name, np.zeros(np.shape(parameters[element.name])))
        whole[element.index] = along(element.name, partial(of_element, element), step)
    for name in named.intersection(drivers.each):
        (mean, sd), key = drivers.law(name), MEAN.format(name)
        step = _STEP * max(min(abs(mean) or np.inf, sd or np.inf, max(abs(mean), 1.0)), 1e-4 * sd)
        found[key] = np.array(along(key, partial(of_law, name, "mean"), step))
        if sd and draws.scores is not None and not drivers.each[name].is_binary:
            found[SD.format(name)] = np.array(along(SD.format(name), partial(of_law, name, "sd"), _STEP * sd))
    return found, nonsmooth


def moved(parameters: Mapping[str, Any], changes: Mapping[str, Any], step: float) -> dict[str, Any]:
    return {name: parameters[name] + step * each for name, each in changes.items()}


def step_along(parameters: Mapping[str, Any], changes: Mapping[str, Any]) -> float:
    """A step in some direction that changes no parameter by much of itself."""
    sizes = (np.abs(x) / np.where(parameters[name] == 0, 1.0, np.abs(parameters[name])) for name, x in changes.items())
    return _STEP / float(max(map(np.max, sizes)))
