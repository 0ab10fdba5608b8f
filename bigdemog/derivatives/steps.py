"""How one step of a kernel, a rate or a move, changes with the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.derivatives.differences import NotDifferentiable, derivative_of
from bigdemog.derivatives.quantities import QuantityDerivatives, elements
from bigdemog.model.built.steps import Step
from bigdemog.model.fluctuations import Element
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.moves.rule import Differenced
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.operators.columns import compressed_like
from bigdemog.operators.factors import Factor, Scale


def apply(factors: Sequence[Factor], x: Array, transposed: bool = False) -> Array:
    for factor in reversed(factors) if transposed else factors:
        x = factor.apply(x, transposed)
    return x


def pull_back(steps: Sequence[Step], left: Array, right: Array, first: int = 0) -> Iterator[tuple[Step, Array, Array]]:
    """Carry the pair of left′ · kernel · right to each step, from the last down to `first`.

    Each comes with the pair (l, r) for which that product is l′ · step · r, so l r′ is the step's gradient.
    """
    inputs = [right]
    for step in steps[:-1]:
        inputs.append(apply(step.built.factors, inputs[-1]))
    for place in range(len(steps) - 1, first - 1, -1):
        yield steps[place], left, inputs.pop()
        if place > first:
            left = apply(steps[place].built.factors, left, transposed=True)


class StepDerivatives:
    """The change in a step is a sum of terms: fixed factors, after a scaling by the change in some input."""

    def __init__(self, step: Step) -> None:
        self.nonsmooth: dict[str, str] = {}
        self._by_quantity: list[tuple[QuantityDerivatives, list[Factor]]] = []
        self._by_element: list[tuple[Element, list[Factor]]] = []
        self._parameters, rule, scope = step.scope.parameters, step.rule, step.scope
        if isinstance(rule, Quantity):
            self._by_quantity.append((QuantityDerivatives(rule, scope), []))
            self.nonsmooth = self._by_quantity[0][0].nonsmooth
            return
        assert step.axis is not None
        if isinstance(rule, Distribution):
            for argument, seeing, factors in rule.derivatives(scope, step.axis, step.built):
                self._by_quantity.append((QuantityDerivatives(argument, seeing), factors))
                self.nonsmooth |= self._by_quantity[-1][0].nonsmooth
        else:
            assert isinstance(rule, Differenced)
            self._differences(rule, scope, step.axis)

    def _differences(self, rule: Differenced, scope: Scope, axis: str) -> None:
        def shifted(element: Element, step: float) -> Any:
            return rule.blocks(scope.with_parameters({element.name: element.shifted(scope.parameters, step)}), axis)

        for element in elements(rule.names, scope.parameters):
            try:
                matrix = derivative_of(
                    partial(shifted, element), np.asarray(scope.parameters[element.name])[element.index]
                )
                self._by_element.append((element, rule.factors(scope, axis, compressed_like(matrix))))
            except NotDifferentiable as reason:
                self.nonsmooth[element.name] = str(reason)

    def pull(self, left: Array, right: Array) -> Iterator[tuple[str, Array]]:
        """Parts of the gradient of left′ · step · right, each for one parameter."""
        for derivatives, factors in self._by_quantity:
            yield from derivatives.pull(right * apply(factors, left, transposed=True))
        for element, factors in self._by_element:
            gradient = np.zeros(np.shape(self._parameters[element.name]))
            gradient[element.index] = np.sum(left * apply(factors, right))
            yield element.name, gradient

    def push(self, changes: Mapping[str, Any], ndim: int) -> Iterator[list[Factor]]:
        """The terms of the change in the step, given the changes in some parameters."""
        for derivatives, factors in self._by_quantity:
            if (change := derivatives.push(changes)) is not None:
                yield [Scale(np.asarray(change)), *factors]
        for element, factors in self._by_element:
            if element.name in changes and (amount := np.asarray(changes[element.name])[element.index]):
                yield [Scale(np.full((1,) * ndim, amount)), *factors]
