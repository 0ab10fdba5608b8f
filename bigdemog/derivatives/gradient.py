"""The gradient of one scalar, kept as a few pairs of vectors for each kernel, and read out for each kind of input."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.arrays import Array, divided
from bigdemog.derivatives.differences import CORNER
from bigdemog.derivatives.drivers import pull_drivers, push_drivers
from bigdemog.derivatives.kernels import Direction, changes, needs_survival, per_offspring
from bigdemog.derivatives.quantities import QuantityDerivatives
from bigdemog.derivatives.steps import accumulate, pull_back, pull_steps
from bigdemog.errors import InputError
from bigdemog.model.built.averaging import MeanOverYears
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.built.quadrature import Batch
from bigdemog.model.built.steps import Step
from bigdemog.model.drivers import Draws
from bigdemog.model.moves.matrices import Matrix
from bigdemog.model.moves.rule import Built
from bigdemog.model.states.quantities import Quantity
from bigdemog.model.states.space import Space
from bigdemog.tracing.traced import Traced, plain


@dataclass(frozen=True, eq=False)
class KernelChange:
    """A source: the change in some pathways, or in their transposes, times a fixed vector or grid."""

    pathways: Sequence[Pathway]
    x: Array
    transposed: bool


@dataclass(frozen=True, eq=False)
class StartChange:
    """A source: the change in the starting shares."""

    shares: Array


#: A source: the change in the covariances of the fluctuating rates.
COVARIANCE = "covariance"
#: A source: the change in the counts at an equilibrium.
COUNTS = "counts"


@dataclass(frozen=True, eq=False)
class MeanChange:
    """A source: the change in the mean of a formula over drivers, with its own arguments held.

    `years` gives each batch with its core, the formula's traced value there, and what it found not to be smooth.
    """

    years: Callable[[], Iterator[tuple[Batch, Core, Any, Mapping[str, str]]]]


def by_slot(value: Array, batch: Batch) -> Array:
    """Vectors over the states of a batch, with the slots as a last dimension."""
    return np.reshape(value, (*np.shape(value)[:-1], -1, len(batch.weights)))


def seeded(value: Any, batch: Batch, weights: Array) -> list[tuple[Any, Any]]:
    """The sources of a batch's value, for some weights on the mean."""
    return (
        value.node.backward((weights[..., None] * batch.weights).reshape(value.shape))
        if isinstance(value, Traced)
        else []
    )


def _per_mean_offspring(core: Core, year: Core) -> Array:
    """The rise in each year's fecundity for a unit rise in the mean, which is shared in proportion."""
    mean = np.repeat(core.F.column_sums, year.space.shape[-1])
    return np.where(mean > 0, divided(year.F.column_sums, mean), 1.0)


def _change_in_mean(core: Core, along: Direction, source: MeanChange) -> Array:
    if along.is_proportional and (along.U is not None or along.F is not None):
        raise InputError(
            "with drivers, an elasticity to entries runs backwards only. Use weighted(), or a sensitivity."
        )
    total: Any = 0.0
    for batch, year, value, _ in source.years():
        count, ones = len(batch.weights), (1,) * len(core.space.shape)
        drivers, weights = push_drivers(batch.draws, core.scope.parameters, along.parameters)
        U, F = (None if x is None else sp.kron(x, sp.eye_array(count), "csc") for x in (along.U, along.F))
        own = Direction(
            {**along.parameters, **{name: np.resize(x, count).reshape(-1, *ones) for name, x in drivers.items()}},
            None if along.mortality is None else np.repeat(along.mortality, count),
            None if along.fecundity is None else np.repeat(along.fecundity, count) * _per_mean_offspring(core, year),
            U,
            F,
        )
        change = value.node.forward(partial(change_in, year, own)) if isinstance(value, Traced) else None
        total = total + (by_slot(plain(value), batch) * weights).sum(axis=-1)
        total = total if change is None else total + by_slot(change, batch) @ batch.weights
    return np.asarray(total)


def _as_grid(core: Core, x: Array) -> Array:
    return x if x.ndim == len(core.space.shape) else x.reshape(core.space.shape)


def change_in(core: Core, direction: Direction, source: Any) -> Array | None:
    """How a source changes when the inputs move in a direction; None if it does not."""
    if isinstance(source, Quantity):
        return QuantityDerivatives(source, core.scope).push(direction.parameters)
    if isinstance(source, MeanChange):
        return _change_in_mean(core, direction, source)
    if not isinstance(source, KernelChange):
        return direction.counts if source == COUNTS else None
    x = _as_grid(core, source.x)
    terms = [term for each in source.pathways for term in changes(core, each, direction, x, source.transposed)]
    return np.reshape(sum(terms), source.x.shape) if terms else None


def _outer_products(
    space: Space, by_pathway: Mapping[Pathway, list[tuple[Array, Array]]], kernel: Pathway
) -> Iterator[tuple[Array, Array]]:
    for pathway, pairs in by_pathway.items():
        held = sorted(map(space.index, pathway.held))
        for left, right in pairs if pathway.origin is kernel else ():
            for at in np.ndindex(*(space.shape[axis] for axis in held)):
                part = [slice(None)] * len(space.shape)
                for axis, position in zip(held, at, strict=True):
                    part[axis] = slice(position, position + 1)
                origins = np.zeros(space.shape) if held else right
                if held:
                    origins[tuple(part)] = right[tuple(part)]
                if origins.any():
                    yield space.vector(left[tuple(part)]), origins.ravel()


class Gradient:
    """With respect to each pathway P, the scalar changes by the sum of left′ · dP · right over its pairs."""

    def __init__(
        self, core: Core, sources: Iterable[tuple[Any, Any]], nonsmooth: Mapping[str, str] | None = None
    ) -> None:
        self.core, self._nonsmooth = core, nonsmooth or {}
        self.pairs: dict[Pathway, list[tuple[Array, Array]]] = defaultdict(list)
        self._quantities: list[tuple[Quantity, Array]] = []
        self.start: Array | None = None
        self.start_shares: Array | None = None
        self.covariance = np.zeros(core.covariance.shape)
        self._means: list[tuple[MeanChange, Array]] = []
        self._through_totals: Mapping[str, Array] = {}
        merged: dict[Any, tuple[KernelChange, Array]] = {}
        counts: Any = 0.0
        for source, weights in sources:
            if isinstance(source, KernelChange):
                key = id(source.x), source.transposed, *source.pathways
                merged[key] = source, weights + merged[key][1] if key in merged else weights
            elif isinstance(source, Quantity):
                self._quantities.append((source, weights))
            elif isinstance(source, StartChange):
                self.start, self.start_shares = weights if self.start is None else self.start + weights, source.shares
            elif isinstance(source, MeanChange):
                self._means.append((source, weights))
            elif source == COUNTS:
                counts = counts + weights
            elif source == COVARIANCE:
                self.covariance = self.covariance + weights
        for source, weights in merged.values():
            x, weights = _as_grid(core, source.x), _as_grid(core, np.asarray(weights))
            for pathway in source.pathways if weights.any() else ():
                self.pairs[pathway].append((x, weights) if source.transposed else (weights, x))
        if core.feedback:
            direct, reasons = self._direct()
            pairs, self._through_totals, more = core.feedback.pull(direct, counts, reasons)
            self._nonsmooth = {**self._nonsmooth, **more}
            for pathway, pair in pairs:
                self.pairs[pathway].append(pair)

    def _years(self) -> Iterator[tuple[Batch, Gradient, Array]]:
        """The gradient within each batch of years, and what each year adds to the scalar for a unit of weight."""
        for source, weights in self._means:
            for batch, year, value, nonsmooth in source.years():
                outcomes = np.ravel(weights) @ np.reshape(plain(value), (-1, len(batch.weights)))
                yield batch, Gradient(year, seeded(value, batch, weights), nonsmooth), outcomes

    def _direct(self) -> tuple[dict[str, Array], dict[str, str]]:
        core, nonsmooth = self.core, dict(self._nonsmooth)
        found = {name: np.zeros(np.shape(value)) for name, value in core.scope.parameters.items()}
        for pathway, pairs in self.pairs.items():
            parts, reasons = pull_steps(pathway.steps, pairs)
            accumulate(found, parts.items())
            nonsmooth |= reasons
        for quantity, weights in self._quantities:
            of_quantity = QuantityDerivatives(quantity, core.scope)
            accumulate(found, of_quantity.pull(weights))
            nonsmooth |= of_quantity.nonsmooth
        return found, nonsmooth

    @cached_property
    def parameters(self) -> tuple[dict[str, Array], dict[str, str]]:
        """The gradient for each parameter and each moment of a driver, and the reason for each that has none."""
        (found, nonsmooth), core = self._direct(), self.core
        accumulate(found, self._through_totals.items())
        drivers, years = core.drivers, [(x.draws, each.parameters, y) for x, each, y in self._years()]
        if held := core.hidden.intersection(drivers.each):
            years.append((Draws(drivers, None), ({name: found[name] for name in held}, nonsmooth), np.zeros(())))
        for draws, (parts, reasons), outcomes in years:
            own = {name: parts.pop(name).ravel() for name in drivers.each if name in parts}
            more, reasons_too = pull_drivers(draws, core.scope.parameters, own, outcomes, reasons)
            accumulate(found, (*parts.items(), *more.items()))
            nonsmooth = nonsmooth | reasons | reasons_too
        return found, {name: CORNER for name, value in found.items() if not np.isfinite(value).all()} | nonsmooth

    def _require_entries(self) -> None:
        if self.core.feedback:
            self.core.feedback.require_entries()

    def mortality(self) -> Array:
        self._require_entries()
        total = np.zeros(self.core.space.size)
        for pathway, pairs in self.pairs.items():
            for left, right in pairs if needs_survival(self.core, pathway) else ():
                total -= right.ravel() * pathway.operator.apply(left.ravel(), transposed=True)
        for batch, year, _ in self._years():
            total += by_slot(year.mortality(), batch).sum(axis=-1)
        return total

    def fecundity(self) -> Array:
        self._require_entries()
        total = np.zeros(self.core.space.size)
        for pathway, pairs in self.pairs.items():
            if pathway.offspring:
                operator = per_offspring(self.core, pathway)
                total += sum(right.ravel() * operator.apply(left.ravel(), transposed=True) for left, right in pairs)
        for batch, year, _ in self._years():
            total += by_slot(year.fecundity() * _per_mean_offspring(self.core, year.core), batch).sum(axis=-1)
        return total

    def outer_products(self, kernel: Pathway) -> Iterator[tuple[Array, Array]]:
        """Vectors whose outer products add up to the gradient with respect to the entries of a kernel.

        A pathway that stops before some axes move is the kernel summed over its destinations on those.
        """
        self._require_entries()
        yield from _outer_products(self.core.space, self.pairs, kernel)
        for _, year, _ in self._years():
            own = year.core.pathways[self.core.pathways.index(kernel)]
            slots = range(year.core.space.shape[-1])
            pairs = {k: [(a[..., i], b[..., i]) for a, b in each for i in slots] for k, each in year.pairs.items()}
            yield from _outer_products(self.core.space, pairs, own)

    def blocks(self, kernel: Pathway | None, axis: str, by: Sequence[str], which: int | None = None) -> Array:
        """The gradient for a kernel's matrix along an axis, one block for each state of the axes `by`.

        Without a kernel, it is for the axis's own move wherever that is made. Dimensions are `by`, to, from.
        Where the kernel moves the axis several times, `which` picks one.
        """
        self._require_entries()
        space = self.core.space
        place, kept = space.index(axis), [space.index(name) for name in by]
        shape = [space.shape[each] for each in (*kept, place, place)]
        memory.require(24.0 * np.prod(shape, dtype=float), f"the blocks of {axis}, of shape {shape},", "Use .U or .F.")
        total = np.zeros(shape)
        for _, year, _ in self._years():
            total += year.blocks(kernel and year.core.pathways[self.core.pathways.index(kernel)], axis, by, which)
        for pathway, pairs in self.pairs.items():
            steps = list(pathway.steps)
            for run in (step.rule.steps for step in steps if isinstance(step.rule, MeanOverYears)):
                if pathway.origin is kernel and len(run) > 1 and any(step.axis == axis for step in run):
                    raise InputError(f"the move of {axis} varies together with other rates. Use .U or .F.")
            if kernel and pathway.origin is kernel and axis not in [*pathway.held, *(step.axis for step in steps)]:
                # A kernel that leaves the axis alone has the identity there, after its other moves.
                steps.insert(sum(not step.default for step in steps), Step(Matrix([1]), axis, pathway.scope, Built([])))
            wanted = [s for s in steps if s.axis == axis and (pathway.origin is kernel if kernel else s.default)]
            if any(step.lag for step in wanted):
                raise InputError(f"the move of {axis} also sets its lag, so it is not one matrix. Use .U or .F.")
            wanted = wanted if which is None else wanted[which : which + 1]
            for left, right in pairs if wanted else ():
                for step, outer, inner in pull_back(steps, left, right, steps.index(wanted[0])):
                    if step in wanted:
                        outer, inner = (np.moveaxis(x, [*kept, place], range(len(kept) + 1)) for x in (outer, inner))
                        total += outer.reshape(*shape[:-1], -1) @ inner.reshape(*shape[:-1], -1).swapaxes(-1, -2)
        return total
