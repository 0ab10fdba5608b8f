"""The gradient of one scalar, kept as a few pairs of vectors for each kernel, and read out for each kind of input."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.derivatives.differences import CORNER
from bigdemog.derivatives.kernels import Direction, changes, needs_survival, per_offspring, step_derivatives
from bigdemog.derivatives.quantities import QuantityDerivatives
from bigdemog.derivatives.steps import pull_back
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.built.steps import Step
from bigdemog.model.moves.matrices import Matrix
from bigdemog.model.moves.rule import Built
from bigdemog.model.states.quantities import Quantity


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


def _as_grid(core: Core, x: Array) -> Array:
    return x if x.ndim == len(core.space.shape) else x.reshape(core.space.shape)


def change_in(core: Core, direction: Direction, source: Any) -> Array | None:
    """How a source changes when the inputs move in a direction; None if it does not."""
    if isinstance(source, Quantity):
        return QuantityDerivatives(source, core.scope).push(direction.parameters)
    if not isinstance(source, KernelChange):
        return None
    x = _as_grid(core, source.x)
    terms = [term for each in source.pathways for term in changes(core, each, direction, x, source.transposed)]
    return np.reshape(sum(terms), source.x.shape) if terms else None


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
        merged: dict[Any, tuple[KernelChange, Array]] = {}
        for source, weights in sources:
            if isinstance(source, KernelChange):
                key = id(source.x), source.transposed, *source.pathways
                merged[key] = source, weights + merged[key][1] if key in merged else weights
            elif isinstance(source, Quantity):
                self._quantities.append((source, weights))
            elif isinstance(source, StartChange):
                self.start, self.start_shares = weights if self.start is None else self.start + weights, source.shares
            else:
                self.covariance = self.covariance + weights
        for source, weights in merged.values():
            x, weights = _as_grid(core, source.x), _as_grid(core, np.asarray(weights))
            for pathway in source.pathways if weights.any() else ():
                self.pairs[pathway].append((x, weights) if source.transposed else (weights, x))

    @cached_property
    def parameters(self) -> tuple[dict[str, Array], dict[str, str]]:
        """The gradient for each parameter, and the reason for each that has none."""
        core = self.core
        nonsmooth = dict(self._nonsmooth)
        found = {name: np.zeros(np.shape(value)) for name, value in core.scope.parameters.items()}

        def add(parts: Iterable[tuple[str, Array]]) -> None:
            for name, part in parts:
                found[name] = found[name] + part

        for pathway, pairs in self.pairs.items():
            derivatives = {step: each for step in pathway.steps if (each := step_derivatives(core, pathway, step))}
            for left, right in pairs if derivatives else ():
                for step, outer, inner in pull_back(
                    pathway.steps, left, right, pathway.steps.index(next(iter(derivatives)))
                ):
                    if step in derivatives:
                        add(derivatives[step].pull(outer, inner))
                        nonsmooth |= derivatives[step].nonsmooth
        for quantity, weights in self._quantities:
            of_quantity = QuantityDerivatives(quantity, core.scope)
            add(of_quantity.pull(weights))
            nonsmooth |= of_quantity.nonsmooth
        return found, {name: CORNER for name, value in found.items() if not np.isfinite(value).all()} | nonsmooth

    def mortality(self) -> Array:
        total = np.zeros(self.core.space.size)
        for pathway, pairs in self.pairs.items():
            for left, right in pairs if needs_survival(self.core, pathway) else ():
                total -= right.ravel() * pathway.operator.apply(left.ravel(), transposed=True)
        return total

    def fecundity(self) -> Array:
        total = np.zeros(self.core.space.size)
        for pathway, pairs in self.pairs.items():
            if pathway.offspring:
                operator = per_offspring(self.core, pathway)
                total += sum(right.ravel() * operator.apply(left.ravel(), transposed=True) for left, right in pairs)
        return total

    def outer_products(self, kernel: Pathway) -> Iterator[tuple[Array, Array]]:
        """Vectors whose outer products add up to the gradient with respect to the entries of a kernel.

        A pathway that stops before some axes move is the kernel summed over its destinations on those.
        """
        space = self.core.space
        for pathway, pairs in self.pairs.items():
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

    def blocks(self, kernel: Pathway | None, axis: str, by: Sequence[str], which: int | None = None) -> Array:
        """The gradient for a kernel's matrix along an axis, one block for each state of the axes `by`.

        Without a kernel, it is for the axis's own move wherever that is made. Dimensions are `by`, to, from.
        Where the kernel moves the axis several times, `which` picks one.
        """
        space = self.core.space
        place, kept = space.index(axis), [space.index(name) for name in by]
        shape = [space.shape[each] for each in (*kept, place, place)]
        memory.require(24.0 * np.prod(shape, dtype=float), f"the blocks of {axis}, of shape {shape},", "Use .U or .F.")
        total = np.zeros(shape)
        for pathway, pairs in self.pairs.items():
            steps = list(pathway.steps)
            if kernel and pathway.origin is kernel and axis not in [*pathway.held, *(step.axis for step in steps)]:
                # A kernel that leaves the axis alone has the identity there, after its other moves.
                steps.insert(sum(not step.default for step in steps), Step(Matrix([1]), axis, pathway.scope, Built([])))
            wanted = [s for s in steps if s.axis == axis and (pathway.origin is kernel if kernel else s.default)]
            wanted = wanted if which is None else wanted[which : which + 1]
            for left, right in pairs if wanted else ():
                for step, outer, inner in pull_back(steps, left, right, steps.index(wanted[0])):
                    if step in wanted:
                        outer, inner = (np.moveaxis(x, [*kept, place], range(len(kept) + 1)) for x in (outer, inner))
                        total += outer.reshape(*shape[:-1], -1) @ inner.reshape(*shape[:-1], -1).swapaxes(-1, -2)
        return total
