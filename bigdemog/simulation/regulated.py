"""Feedback through rules that act on individuals. It has no formula, so its derivatives are differences of the step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bigdemog.arrays import Array, divided
from bigdemog.caching import cached
from bigdemog.derivatives.differences import NotDifferentiable, derivative_of
from bigdemog.derivatives.drivers import MEAN
from bigdemog.derivatives.kernels import Direction
from bigdemog.derivatives.quantities import elements
from bigdemog.derivatives.steps import accumulate
from bigdemog.errors import InputError, quietly
from bigdemog.model.built.core import Core
from bigdemog.model.fluctuations import Element
from bigdemog.model.model import Model, dynamic_core
from bigdemog.simulation.expectation import Expectation
from bigdemog.trajectories.feedback import Feedback, Pairs
from bigdemog.trajectories.fixed_points import Search
from bigdemog.trajectories.randomness import years_of

_STEP, _DENSE_STATES = 3e-5, 600


def _step_of(core: Core) -> Callable[[Array], Array]:
    return partial(Expectation(core).by_cells, met=years_of(core).stationary, values=core.dynamics.drivers.at_mean)


def search_by_cells(model: Model) -> Search:
    step = _step_of(dynamic_core(model, split=False))
    return Search(step, partial(Regulated, model, step))


class Regulated(Feedback):
    """Each state is measured in units of its own count, so that one step suits eggs and adults alike."""

    accuracy = 1e-7

    def __init__(self, model: Model, step: Callable[[Array], Array], counts: Array) -> None:
        super().__init__(dynamic_core(model, split=False), counts)
        self._model, self._step = model, step
        self.units = np.maximum(counts.ravel(), 1e-8 * counts.max() or 1e-3)
        self._changes: dict[str, Array] = {}

    @cached
    def _unscaled(self) -> Array:
        return self._step(self.counts[..., None])[..., 0]

    def _differences(self, directions: Array) -> Array:
        sides, lengths = (1, -1) if self.counts.any() else (1, 0), np.abs(directions).max(axis=0)
        moves = (_STEP * self.units[:, None] * divided(directions, lengths)).reshape(*self.counts.shape, -1)
        ahead, behind = (self._step(self.counts[..., None] + side * moves).reshape(directions.shape) for side in sides)
        return np.asarray((ahead - behind) * lengths / (_STEP * (sides[0] - sides[1]) * self.units[:, None]))

    def apply(self, x: Array, transposed: bool = False) -> Array:
        assert not transposed
        return self._differences(x.reshape(-1, 1))[:, 0]

    @cached
    def dense(self) -> Array | None:
        return self._differences(np.eye(size)) if (size := self.counts.size) <= _DENSE_STATES else None

    def _preconditioners(self, b: Array, transposed: bool) -> list[Callable[[Array], Array] | None]:
        return [None]

    def require_entries(self) -> None:
        raise InputError(
            "with rules of regulation, or births that follow survival, the equilibrium has derivatives for its "
            "parameters alone. Write the rate with a parameter."
        )

    def _require_derivatives(self, reasons: Mapping[str, str]) -> None:
        self._require_isolated()

    def _change_with(self, element: Element) -> Array:
        parameters = self._model.parameters

        def after(step: float) -> Array:
            with quietly():
                other = self._model.with_parameters(**{element.name: element.shifted(parameters, step)})
            return np.ravel(_step_of(dynamic_core(other, split=False))(self.counts[..., None]).ravel() / self.units)

        if str(element) not in self._changes:
            change = derivative_of(after, np.asarray(parameters[element.name])[element.index])
            self._changes[str(element)] = change * self.units
        return self._changes[str(element)]

    def _change_in_step(self, along: Direction, totals: Mapping[str, Array], shift: Array) -> Array:
        if any(each is not None for each in (along.mortality, along.fecundity, along.U, along.F)):
            self.require_entries()
        amounts = [(x, along.parameters[x.name][x.index]) for x in elements(along.parameters, self._model.parameters)]
        return np.asarray(sum((x * self._change_with(element) for element, x in amounts if x), 0 * self.units))

    def pull(
        self, direct: Mapping[str, Array], counts: Any, reasons: Mapping[str, str]
    ) -> tuple[Pairs, dict[str, Array], dict[str, str]]:
        self._require_isolated()
        totals, parameters = self._as_grids(direct), self._model.parameters
        found, nonsmooth = self._of_weights(totals)
        weights = counts + self._of_individuals(self._weighed_back(totals) * self._mix)
        for element in elements(parameters, parameters):
            try:
                part = np.zeros(np.shape(parameters[element.name]))
                part[element.index] = np.sum(weights * self.solve(self._change_with(element)))
                accumulate(found, [(element.name, part)])
            except NotDifferentiable as reason:
                nonsmooth[element.name] = str(reason)
        for name in self.source.drivers.each:
            nonsmooth[MEAN.format(name)] = "rules of regulation allow derivatives for parameters alone"
        return list(self._of_chains(self._weighed_back(totals))), found, nonsmooth
