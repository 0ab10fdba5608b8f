"""The mean of a kernel over its drivers, and the years that other means are taken over.

The mean of a product of independent steps is the product of their means. So each run of steps that share a source of
chance becomes one factor, and the rest of the kernel stays as it is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array, Shape, Sparse, divided
from bigdemog.caching import cached
from bigdemog.errors import located
from bigdemog.model.built.kinks import kinks
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.built.quadrature import Batch, Refined, batches, refined, rules
from bigdemog.model.built.steps import Step
from bigdemog.model.drivers import Draws, Drivers
from bigdemog.model.moves.coarse_grids import CoarseGrid
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.moves.rule import Built, MoveRule
from bigdemog.model.offspring import quantities_of
from bigdemog.model.states.quantities import Scope
from bigdemog.operators.columns import compressed_like, without_zeros
from bigdemog.operators.factors import Factor, Move, Scale, SmoothMove, with_dimensions
from bigdemog.operators.layouts import orders
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product

if TYPE_CHECKING:
    from bigdemog.model.built.core import Core

_KEPT_BYTES = 2e8


def _probes(shape: Shape) -> list[Array]:
    """Grids that a mean is judged by: ones, and a slow wave."""
    waves = np.ix_(*(np.linspace(0, 3, n) for n in shape))
    return [np.ones(shape), 1 + np.cos(sum(waves))]


class MeanOverYears(MoveRule):
    """Some steps of a kernel in turn, averaged by one rule of quadrature."""

    def __init__(self, steps: Sequence[Step], draws: Draws) -> None:
        self.steps, self.draws = tuple(steps), draws
        self.entries = sum(step.entries for step in steps)

    @property
    def names(self) -> tuple[str, ...]:
        own = {name for step in self.steps for name in step.rule.names}
        return tuple(sorted(own | self.draws.drivers.upstream(own)))

    def at(self, scope: Scope) -> tuple[list[Step], Draws]:
        """Its steps and its years for the parameters of a scope."""
        moved = {name: scope.parameters[name] for name in self.names if name in scope.parameters}
        steps = [
            x.rebuilt(x.scope.with_parameters(moved))
            if any(moved[name] is not x.scope.parameters[name] for name in moved.keys() & x.rule.names)
            else x
            for x in self.steps
        ]
        return steps, replace(self.draws, drivers=self.draws.drivers.with_parameters(moved))

    def _years(self, scope: Scope) -> Iterator[tuple[Batch, list[Step], CoarseGrid | None]]:
        steps, draws = self.at(scope)
        last, grid = steps[-1], None

        def scope_of(batch: Batch) -> Scope:
            return last.scope.in_slots(batch.values, len(batch.weights), nearby=batch.is_rare or scope.nearby)

        is_smooth = isinstance(last.rule, Distribution) and not last.lag
        if isinstance(last.rule, Distribution) and last.axis and is_smooth:
            grid = last.rule.grid_for_all(map(scope_of, batches(draws, self.entries)), last.axis)
        for batch in batches(draws, self.entries * (1 if grid or not last.built.grid else 4)):
            count, nearby = len(batch.weights), batch.is_rare or scope.nearby
            built = [
                step.in_slots(batch.values, count, nearby=nearby) for step in steps[: len(steps) - bool(is_smooth)]
            ]
            if isinstance(last.rule, Distribution) and last.axis and not last.lag:
                built.append(replace(last, built=last.rule.build_through(grid, scope_of(batch), last.axis)))
            yield batch, built, grid

    def build(self, scope: Scope, axis: str) -> Built:
        whole = Product(scope.space.shape, [factor for step in self.steps for factor in step.built.factors])
        # A move that forgets its origin begins with a sum, which is the same in all years.
        leading, ndim = self.steps[0].built.factors[:-1], len(scope.space.shape)
        moved = sorted({each for factor in whole.factors[len(leading) :] for each in factor.axes})
        total: Any = 0
        outside: Any = 0
        for batch, steps, grid in self._years(scope):
            count = len(batch.weights)
            factors = [with_dimensions(factor, ndim + 1) for step in steps for factor in step.built.factors]
            outside = outside + self._outside(steps, (*whole.shapes[0], count)) @ batch.weights
            if not moved:
                grids = reduce(np.multiply, (cast(Scale, factor).values for factor in factors))
                total = total + (grids * batch.weights).sum(axis=-1)
                continue
            factors, onto_mesh = factors[len(leading) :], None
            if grid:
                factors[-1], onto_mesh = cast(SmoothMove, factors[-1]).parts
            used = {each for factor in factors for each in (*factor.axes, *factor.given)}
            shape = tuple(n if each in used else 1 for each, n in enumerate(whole.shapes[len(leading)]))
            years = [Move.along(ndim, batch.weights[:, None]), *factors, Move.total(ndim, count)]
            product = Product((*shape, 1), years)
            total = total + Operator(product.shapes[0], [product], product.shapes[-1]).assemble()
        concerns = [each for step in self.steps for each in step.built.concerns]
        is_lost = any(step.built.is_lost for step in self.steps)
        outside = outside if any(step.built.outside is not None for step in self.steps) else None
        if not moved:
            return Built([Scale(np.maximum(total, 0))])
        total.data = np.maximum(total.data, 0)
        move = _as_move(without_zeros(total), shape, product.shapes[-1][:-1], moved)
        if onto_mesh and grid:
            onto_grid = Move(move.band, move.lengths, move.given_lengths)
            entries = move.entries * onto_mesh.block_shape[0] // grid.size
            smooth = [SmoothMove((onto_grid, onto_mesh), entries, grid.error)] if len(moved) == 1 else [move, onto_mesh]
            return Built([*leading, *smooth], outside, is_lost, concerns)
        return Built([*leading, move], outside, is_lost, concerns)

    @staticmethod
    def _outside(steps: Sequence[Step], shape: Shape) -> Array:
        """The mass that these steps put beyond their meshes, by origin and year."""
        found, before = np.zeros((1,) * (len(shape) - 1) + shape[-1:]), list[Factor]()
        for step in steps:
            if (grid := step.built.outside) is not None:
                grid = grid.reshape(grid.shape + (1,) * (len(shape) - grid.ndim))
                is_moved = any(factor.axes for factor in before)
                found = found + Product(shape, before).apply(np.broadcast_to(grid, shape) if is_moved else grid, True)
            before += step.built.factors
        return found


def _as_move(matrix: Sparse, before: Shape, after: Shape, moved: list[int]) -> Move:
    """A matrix between grids, as blocks along the axes that it does not move."""
    given = {axis: n for axis, n in enumerate(before) if n > 1 and axis not in moved}
    order = orders((*given, *moved), len(before))[0]
    rows, columns = (np.arange(prod(shape)).reshape(shape).transpose(order).ravel() for shape in (after, before))
    blocks = compressed_like(matrix[:, columns][rows, :])
    blocks.sort_indices()
    return Move(blocks, {axis: (after[axis], before[axis]) for axis in moved}, given)


def _runs(steps: Sequence[Step], drivers: Drivers) -> Iterator[Sequence[Step]]:
    """The steps, cut wherever those before are independent of those after."""
    sources = np.array([[name in drivers.upstream(step.rule.names) for name in drivers.random] for step in steps], int)
    linked, start = sources @ (drivers.correlation != 0) @ sources.T > 0, 0
    for end in range(1, len(steps) + 1):
        if not linked[:end, end:].any():
            yield steps[start:end]
            start = end


def mean_pathway(pathway: Pathway, drivers: Drivers, scope: Scope, is_coarser: bool) -> Pathway:
    steps: list[Step] = []
    for run in _runs(pathway.steps, drivers):
        names = {name for step in run for name in step.rule.names}
        if not drivers.each.keys() & names:
            steps += run
            continue
        axis = next((step.axis for step in reversed(run) if step.axis), None)

        def mean(draws: Draws, run: Sequence[Step] = run, axis: str | None = axis) -> tuple[Step, Array]:
            rule = MeanOverYears(run, draws)
            back = Product(pathway.shape, (built := rule.build(scope, "")).factors).apply
            return Step(rule, axis, scope, built), np.array([back(x, True).ravel() for x in _probes(pathway.shape)])

        with located(pathway.name):
            sharp = kinks(run, drivers)
            found = refined(rules(drivers, names), sum(step.entries for step in run), mean, is_coarser, not sharp)
        found.result.kept.update(error=found.error, jumps=[name for name, jumps in sharp.items() if jumps])
        steps.append(found.result)
    return Pathway(scope, steps, pathway.name, pathway.offspring)


def error_of_means(core: Core) -> float:
    """The relative error of the kernels of a model that is averaged over drivers; 0 for any other."""
    return float(sum(step.kept.get("error", 0.0) for pathway in core.pathways for step in pathway.steps))


class DrawnYears:
    """The years of one rule over all drivers, for means of what is not linear in the kernels."""

    def __init__(self, core: Core, is_coarser: bool) -> None:
        self._is_coarser = is_coarser
        self.core, self._kept = core, list[tuple[Batch, "Core"]]()

    @property
    def _entries(self) -> int:
        return self.core.entries_of_a_year + 10 * self.core.space.size

    def _built(self, draws: Draws) -> Iterator[tuple[Batch, Core]]:
        for batch in batches(draws, self._entries):
            yield batch, self.core.in_slots(batch.values, len(batch.weights), nearby=batch.is_rare)

    @cached
    def rule(self) -> Refined[None]:
        """It is judged by the mean and the mean square of what the stable population leaves in a year."""
        probe, drivers = _probes(self.core.space.shape)[1], self.core.dynamics.drivers
        quantities = [
            x for each in self.core.reproduction if each.offspring for x in quantities_of(each.offspring).values()
        ]
        # A few steps from an even start give most weight to the states that hold individuals.
        n = np.ones(probe.size)
        for _ in range(20):
            n = divided(n := self.core.A.apply(n), n.sum()) + 1e-12

        def judged(draws: Draws) -> tuple[None, Array]:
            total: Any = 0
            for batch, year in self._built(draws):
                y = year.space.vector(probe[..., None])
                rows = [each.operator.apply(y, transposed=True) for each in year.pathways]
                rows += [year.space.vector(each(year.scope)) for each in quantities]
                total = (
                    total + n @ np.reshape([*rows, *np.square(rows)], (-1, len(n), len(batch.weights))) @ batch.weights
                )
            return None, total[:, None]

        sharp = kinks([step for each in self.core.pathways for step in each.steps], drivers)
        return refined(rules(drivers, drivers.each), self._entries, judged, self._is_coarser, not sharp)

    @property
    def error(self) -> float:
        """The relative error of the rule, if it has been needed."""
        return self.rule.error if "rule" in vars(self) else 0.0

    def __iter__(self) -> Iterator[tuple[Batch, Core]]:
        draws = self.rule.draws
        if not self._kept and 24 * self._entries * len(draws.shares) < min(_KEPT_BYTES, memory.available() / 10):
            self._kept = list(self._built(draws))
        return iter(self._kept) if self._kept else self._built(draws)
