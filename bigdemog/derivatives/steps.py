"""How one step of a kernel, a rate or a move, changes with the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from functools import partial
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.derivatives.differences import NotDifferentiable, derivative_of
from bigdemog.derivatives.drivers import MEAN, SD, moved, pull_drivers, step_along
from bigdemog.derivatives.quantities import QuantityDerivatives, elements, typical_size
from bigdemog.model.built.averaging import MeanOverYears
from bigdemog.model.built.quadrature import batches
from bigdemog.model.built.steps import Step, built_for
from bigdemog.model.fluctuations import Element
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.moves.rule import Differenced
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.operators.columns import compressed_like
from bigdemog.operators.factors import Factor, Scale

_JUMPS = "a rate jumps with the driver {}, as a steep logistic() would not"


def apply(factors: Sequence[Factor], x: Array, transposed: bool = False) -> Array:
    for factor in reversed(factors) if transposed else factors:
        x = factor.apply(x, transposed)
    return x


def pull_back(
    steps: Sequence[Step], left: Array, right: Array, first: int = 0, carried: dict[Step, Array] | None = None
) -> Iterator[tuple[Step, Array, Array]]:
    """Carry the pair of left′ · kernel · right to each step, from the last down to `first`.

    Each comes with the pair (l, r) for which that product is l′ · step · r, so l r′ is the step's gradient.
    A caller that finds step′ l on its way may put that in `carried`.
    """
    inputs = [right]
    for step in steps[:-1]:
        inputs.append(apply(step.built.factors, inputs[-1]))
    for place in range(len(steps) - 1, first - 1, -1):
        yield steps[place], left, inputs.pop()
        if carried:
            left = carried.pop(steps[place])
        elif place > first:
            left = apply(steps[place].built.factors, left, transposed=True)


class StepDerivatives:
    """The change in a step is a sum of terms: fixed factors, after a scaling by the change in some input."""

    def __init__(self, step: Step) -> None:
        self.nonsmooth: dict[str, str] = {}
        self._by_quantity: list[tuple[QuantityDerivatives, list[Factor]]] = []
        self._by_element: list[tuple[Element, list[Factor]]] = []
        self._parameters, rule, scope = step.scope.parameters, step.rule, step.scope
        self._by_products: Callable[[Array], list[Array]] | None = None
        if isinstance(rule, Quantity):
            self._by_quantity.append((QuantityDerivatives(rule, scope), []))
            self.nonsmooth = self._by_quantity[0][0].nonsmooth
            return
        assert step.axis is not None
        is_passing = scope.series is not None and not step.lag
        if isinstance(rule, Distribution) and is_passing and rule.has_products(scope, step.axis):
            # A move that serves for one batch only is not worth the matrices of its derivatives.
            self._by_products = partial(rule.pulled, scope, step.axis, step.built)
            self._by_quantity = [(QuantityDerivatives(argument, scope), []) for argument in rule.arguments.values()]
            self.nonsmooth = {name: why for each, _ in self._by_quantity for name, why in each.nonsmooth.items()}
        elif isinstance(rule, Distribution):
            own = built_for(rule, scope, step.axis) if step.lag else step.built
            for argument, seeing, factors in rule.derivatives(scope, step.axis, own):
                self._by_quantity.append((QuantityDerivatives(argument, seeing), factors))
                self.nonsmooth |= self._by_quantity[-1][0].nonsmooth
        else:
            assert isinstance(rule, Differenced)
            self._differences(rule, scope, step.axis)
        self._by_quantity = [(each, step.remembering(factors)) for each, factors in self._by_quantity]
        self._by_element = [(each, step.remembering(factors)) for each, factors in self._by_element]

    def _differences(self, rule: Differenced, scope: Scope, axis: str) -> None:
        def shifted(element: Element, step: float) -> Any:
            return rule.blocks(scope.with_parameters({element.name: element.shifted(scope.parameters, step)}), axis)

        def all_shifted(name: str, step: float) -> Any:
            value = scope.parameters[name]
            return rule.blocks(scope.with_parameters({name: value + step * typical_size(value)}), axis)

        for name in scope.varying.intersection(rule.names):
            # Each block sees only its own value, so one difference serves all.
            try:
                matrix = derivative_of(partial(all_shifted, name), 1.0) / typical_size(scope.parameters[name])
                own = QuantityDerivatives(Quantity(name, name), scope)
                self._by_quantity.append((own, rule.factors(scope, axis, compressed_like(matrix))))
            except NotDifferentiable as reason:
                self.nonsmooth[name] = str(reason)
        for element in elements([name for name in rule.names if name not in scope.varying], scope.parameters):
            try:
                matrix = derivative_of(
                    partial(shifted, element), np.asarray(scope.parameters[element.name])[element.index]
                )
                self._by_element.append((element, rule.factors(scope, axis, compressed_like(matrix))))
            except NotDifferentiable as reason:
                self.nonsmooth[element.name] = str(reason)

    def pull(self, left: Array, right: Array, carry: Callable[[Array], None]) -> Iterator[tuple[str, Array]]:
        """Parts of the gradient of left′ · step · right, each for one parameter. `carry` may be given step′ left."""
        if ready := self._by_products(left) if self._by_products else None:
            carry(ready.pop())
        for place, (derivatives, factors) in enumerate(self._by_quantity):
            if not derivatives.is_fixed:
                yield from derivatives.pull(right * (ready[place] if ready else apply(factors, left, transposed=True)))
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


class MeanDerivatives:
    """The same for the mean of some steps over years. Each year is built again when it is needed."""

    def __init__(self, step: Step) -> None:
        assert isinstance(step.rule, MeanOverYears)
        self._rule, self._scope, self._series = step.rule, step.scope, dict[Any, Any]()
        self.nonsmooth: dict[str, str] = {}
        # Where a rate jumps with a driver, years cross the jump as its law changes, which no slope shows.
        for name in step.kept.get("jumps", ()):
            sources = {name, *step.rule.draws.drivers.upstream([name])}
            self.nonsmooth |= {key.format(each): _JUMPS.format(name) for each in sources for key in ("{}", MEAN, SD)}

    def pull(self, left: Array, right: Array, carry: Callable[[Array], None]) -> Iterator[tuple[str, Array]]:
        (yearly, draws), drivers = self._rule.at(self._scope), self._rule.draws.drivers
        for batch in batches(draws, self._rule.entries + 2 * left.size):
            count = len(batch.weights)
            steps = [x.in_slots(batch.values, count, nearby=batch.is_rare, series=self._series) for x in yearly]
            outer, inner = left[..., None] * batch.weights, np.repeat(right[..., None], count, axis=-1)
            found, reasons = pull_steps(steps, [(outer, inner)])
            outcomes: Any = 0.0
            if batch.draws.both_ways:
                after = apply([factor for step in steps for factor in step.built.factors], inner)
                outcomes = left.ravel() @ after.reshape(-1, count)
            own = {name: found.pop(name).ravel() for name in drivers.each if name in found}
            more, reasons_too = pull_drivers(batch.draws, self._scope.parameters, own, outcomes, reasons)
            self.nonsmooth |= reasons | reasons_too
            yield from (*found.items(), *more.items())

    def push(self, changes: Mapping[str, Any], ndim: int) -> Iterator[list[Factor]]:
        changes = {name: x for name, x in changes.items() if name in self._rule.names and np.any(x)}
        step = step_along(self._scope.parameters, changes) if changes else 0.0
        for multiple, weight in ((1, 8), (-1, -8), (2, -1), (-2, 1)) if changes else ():
            nearby = self._scope.with_parameters(moved(self._scope.parameters, changes, multiple * step))
            yield [Scale(np.full((1,) * ndim, weight / (12 * step))), *self._rule.build(nearby, "").factors]


def step_derivatives(step: Step) -> StepDerivatives | MeanDerivatives | None:
    """None for a step that names no parameter."""
    if "derivatives" not in step.kept:
        kind = MeanDerivatives if isinstance(step.rule, MeanOverYears) else StepDerivatives
        is_fixed = kind is StepDerivatives and not step.scope.parameters.keys() & step.rule.names
        step.kept["derivatives"] = None if is_fixed else kind(step)
    found: StepDerivatives | MeanDerivatives | None = step.kept["derivatives"]
    return found


def pull_steps(
    steps: Sequence[Step], pairs: Iterable[tuple[Array, Array]], only: Set[str] | None = None
) -> tuple[dict[str, Array], dict[str, str]]:
    """The gradient of the sum of left′ · steps · right for each parameter, and the reason for each that has none.

    With `only`, it is right for those parameters alone.
    """
    found, nonsmooth = dict[str, Array](), dict[str, str]()
    derivatives = {
        step: each
        for step in steps
        if (only is None or only & set(step.rule.names)) and (each := step_derivatives(step))
    }
    for left, right in pairs if derivatives else ():
        carried: dict[Step, Array] = {}
        for step, outer, inner in pull_back(steps, left, right, steps.index(next(iter(derivatives))), carried):
            if step in derivatives:
                accumulate(found, derivatives[step].pull(outer, inner, partial(carried.__setitem__, step)))
                nonsmooth |= derivatives[step].nonsmooth
    return found, nonsmooth


def changed_steps(steps: Sequence[Step], changes: Mapping[str, Any], ndim: int) -> Iterator[list[Factor]]:
    """The terms of the change in some steps in turn, each as its factors."""
    factors = [step.built.factors for step in steps]
    for place, step in enumerate(steps):
        derivatives = step_derivatives(step) if changes.keys() & step.rule.names else None
        for term in derivatives.push(changes, ndim) if derivatives else ():
            yield [factor for group in (*factors[:place], term, *factors[place + 1 :]) for factor in group]


def accumulate(total: dict[Any, Any], parts: Iterable[tuple[Any, Any]]) -> None:
    for name, part in parts:
        total[name] = total[name] + part if name in total else part
