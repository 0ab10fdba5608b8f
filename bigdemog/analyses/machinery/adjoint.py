"""The same pieces as `Calculus`, with their derivatives. Running a formula on these gives its adjoint.

Each piece is its plain value plus a term that is zero, but whose change is the piece's change: for a solve
x = N b it is N (db + dU x), and for the Perron pair dλ = v′dA w and dw = (λI − A)^# dA w.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from bigdemog import memory
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import Array, Sparse
from bigdemog.derivatives.gradient import (
    COUNTS,
    COVARIANCE,
    Gradient,
    KernelChange,
    MeanChange,
    StartChange,
    by_slot,
    seeded,
)
from bigdemog.derivatives.kernels import stationary_change
from bigdemog.errors import InputError, quietly
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.built.quadrature import Batch
from bigdemog.model.states.quantities import Quantity
from bigdemog.solvers.solves.deflation import GroupInverse
from bigdemog.solvers.solves.resolvent import Resolvent
from bigdemog.tracing.graph import Edge, Node
from bigdemog.tracing.traced import Traced, plain

T = TypeVar("T")
Map = Callable[[Array, bool], Array]


def _change(pathways: Sequence[Pathway], x: Array, transposed: bool = False) -> Traced:
    """Zero, whose change is that of the pathways times x."""
    return Traced.source(np.broadcast_to(0.0, x.shape), KernelChange(tuple(pathways), x, transposed))


def _known(value: Any, *inputs: tuple[Value, Map | None]) -> Traced:
    """A value that is already computed, whose change is the sum of linear maps of the changes in some inputs."""

    def edge(x: Traced, apply: Map | None) -> Edge:
        if apply is None:
            return Edge(x.node, lambda change: change, lambda weights: weights)
        return Edge(x.node, lambda change: apply(change, False), lambda weights: apply(weights, True))

    return Traced(value, Node([edge(x, apply) for x, apply in inputs if isinstance(x, Traced)]))


def _flipped(apply: Map, flip: bool) -> Map:
    return lambda x, transposed: apply(np.ascontiguousarray(x), transposed != flip)


class Adjoint(Calculus):
    differentiates = True

    def __init__(self, core: Core, use_arpack: bool = False) -> None:
        super().__init__(core, use_arpack)
        self._plain = Calculus(core, use_arpack)
        self._shared: dict[Any, Any] = {}
        self._solved_with_N = False
        #: Parameters that the formulas themselves have no derivative for, and why.
        self.nonsmooth: dict[str, str] = {}

    @property
    def met_immortals(self) -> bool:
        return self._solved_with_N and bool(self.absorbing_chain.immortal.any())

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        if key not in self._shared:
            self._shared[key] = compute()
        found: T = self._shared[key]
        return found

    def finish(self) -> None:
        """Drop the shared values. They refer back to this, and so would outlive the derivative."""
        self._shared.clear()

    def without_derivative(self, what: str) -> NoReturn:
        raise InputError(f"there is no sensitivity of {what}. Compare models made with with_parameters() instead.")

    def nonsmooth_in(self, names: Iterable[str], reason: str) -> None:
        self.nonsmooth |= {name: reason for name in names if name in self.core.scope.parameters}

    def zero_over_zero(self, a: Value, b: Value, reason: str) -> None:
        weights = (b == 0) * (2 + np.cos(np.arange(self.space.size)))
        if weights.any() and isinstance(a, Traced) and isinstance(b, Traced):
            held = self.core.variant(self.core.scope, self.core.pathways, feedback=None)
            tops, bottoms = (Gradient(held, (weights * x).sum().node.backward(1.0)).parameters[0] for x in (a, b))
            self.nonsmooth_in((name for name in tops if np.any((tops[name] != 0) & (bottoms[name] != 0))), reason)

    def product(self, pathways: Sequence[Pathway], x: Value, transposed: bool = False) -> Value:
        apply = _flipped(lambda x, transposed: self._plain.product(pathways, x, transposed), transposed)
        return _known(apply(plain(x), False), (x, apply), (_change(pathways, plain(x), transposed), None))

    def over_years(self, formula: Callable[..., Value], *vectors: Value) -> Value:
        if not (drawn := self.core.drawn):
            return formula(self, *vectors)
        values = list(map(plain, vectors))

        def years() -> Iterator[tuple[Batch, Core, Value, Mapping[str, str]]]:
            for batch, year in drawn:
                own = (Traced.source(np.repeat(x, len(batch.weights)), place) for place, x in enumerate(values))
                with quietly():
                    value = formula(adjoint := Adjoint(year), *own)
                yield batch, year, value, adjoint.nonsmooth

        def through(place: int, x: Array, transposed: bool) -> Array:
            total = np.zeros(np.shape(values[place] if transposed else mean))
            for batch, _, value, _ in years():
                if transposed:
                    total += sum(by_slot(y, batch).sum(-1) for each, y in seeded(value, batch, x) if each == place)
                elif isinstance(value, Traced):
                    change = value.node.forward({place: np.repeat(x, len(batch.weights))}.get)
                    total += 0 if change is None else by_slot(change, batch) @ batch.weights
            return total

        mean = self._plain.over_years(formula, *values)
        own_change = Traced.source(np.zeros(mean.shape), MeanChange(years))
        return _known(mean, (own_change, None), *((x, partial(through, place)) for place, x in enumerate(vectors)))

    def counts(self) -> Value:
        return Traced.source(self._plain.counts(), COUNTS)

    def survival(self) -> Value:
        change = _change(self.core.survival, np.broadcast_to(1.0, self.space.size), transposed=True)
        return self.shared("survival", lambda: _known(self._plain.survival(), (change, None)))

    def environment_step(self, grid: Value, transposed: bool) -> Value:
        moves = self.core.environment_moves(self.space.environments)
        apply = _flipped(moves.product.apply, transposed)
        return _known(apply(plain(grid), False), (grid, apply), (_change([moves], plain(grid), transposed), None))

    def stationary(self, name: str) -> Value:
        shares, respond = self._plain.stationary(name), partial(stationary_change, self.space.environments[name])
        return _known(shares, (_change([self.core.environment_moves([name])], shares), respond))

    def quantity(self, quantity: Quantity, least: float = -np.inf) -> Value:
        if not self.core.scope.parameters.keys() & quantity.names:
            return super().quantity(quantity, least)
        grid = Traced.source(quantity(self.core.scope, least), quantity)
        return grid.reshape(()) if grid.size == 1 else np.broadcast_to(grid, self.space.shape).reshape(-1)

    def covariance(self) -> Value:
        return self.shared(COVARIANCE, lambda: Traced.source(self.core.covariance, COVARIANCE))

    def start(self, shares: Value) -> Value:
        fixed = plain(shares)
        change = Traced.source(np.broadcast_to(0.0, fixed.shape), StartChange(fixed))
        return _known(fixed, (shares, None), (change, lambda x, back: x - (fixed @ x if back else fixed * x.sum())))

    def linear(self, apply: Map, x: Value) -> Value:
        return _known(apply(plain(x), False), (x, apply))

    def weighted_U(self, weights: Sparse, y: Value) -> Value:
        rows, size = np.unique(weights.indices), self.space.size
        memory.require(40.0 * size * len(rows), "the sensitivity of a matrix of rewards", "Use Reward(..., to=...).")
        weights = weights.tocsr()
        return (
            sum(y[row] * weights[[row], :].toarray()[0] * self.U(np.eye(1, size, row)[0], True) for row in rows) + 0 * y
        )

    def _solved(self, resolvent: Resolvent, kept: Any, b: Value, transposed: bool, x: Array | None) -> Value:
        x = resolvent.solve(plain(b), transposed=transposed) if x is None else x
        if kept is None:
            change = _change(self.core.survival, x, transposed)
        else:
            change = (
                kept * _change(self.core.survival, x, True) if transposed else _change(self.core.survival, kept * x)
            )
        solve = _flipped(lambda x, transposed: resolvent.solve(x, transposed=transposed), transposed)
        return _known(x, (_known(plain(b), (b, None), (change, None)), solve))

    @property
    def _mortal(self) -> Array | None:
        self._solved_with_N = True
        return 1.0 * ~self.absorbing_chain.immortal if self.absorbing_chain.immortal.any() else None

    def N(self, x: Value, transposed: bool = False, known: Array | None = None) -> Value:
        return self._solved(self.absorbing_chain.resolvent, self._mortal, x, transposed, known)

    def solver(self, kept: Value) -> Callable[[Value, bool], Value]:
        resolvent = self.core.resolvent.leaving(kept)
        return lambda x, transposed: self._solved(resolvent, kept, x, transposed, None)

    def _require_simple(self, value: Value, what: str) -> Value:
        """The value, with a derivative that raises if it is used and the root is repeated."""

        def refuse(x: Array, transposed: bool) -> NoReturn:
            raise InputError(
                f"{what} has no derivative, since λ is a repeated root: it belongs to several classes of states. "
                "Analyse them one at a time, or give `start` if it is the default start that depends on λ."
            )

        return value if self.structure.multiplicity == 1 else _known(plain(value), (value, refuse))

    def perron(self) -> tuple[Value, Value, Value]:
        def traced() -> tuple[Value, Value, Value]:
            core, (rate, w, v) = self.core, self._plain.perron()
            kernels = [*core.survival, *core.reproduction]
            inverse = core.shared("group inverse", lambda: GroupInverse(core.resolvent, core.F, rate, w, v))
            forward = _change(kernels, w)
            right = _known(w, (forward, inverse))
            right = right / right.sum()
            left = _known(v, (_change(kernels, v, True), _flipped(inverse, True)))
            found = rate + v @ forward, right, left / (left @ right) if not self.structure.defective else left
            return tuple(self._require_simple(each, "it") for each in found)

        return self.shared("perron", traced)

    def next_generation(self, transposed: bool = False) -> tuple[Value, Value]:
        def traced() -> tuple[Value, Value, Value]:
            core, mortal = self.core, 1.0 if self._mortal is None else self._mortal
            (R0, y), z = self._plain.next_generation(), self._plain.next_generation(True)[1]
            Fy, Fz = core.F.apply(y), core.F.apply(z, transposed=True)
            if not z @ Fy > 0:
                self.without_derivative("R₀ where it is 0 or a repeated root")
            # y and z are the vectors of U + F / R₀, whose root is 1.
            forward = _change(core.survival, mortal * y) + _change(core.reproduction, y) / R0
            backward = mortal * _change(core.survival, z, True) + _change(core.reproduction, z, True) / R0
            relative = z @ forward * R0 / (z @ Fy)
            inverse = GroupInverse(self.absorbing_chain.resolvent, core.F.leaving(np.full(len(y), 1 / R0)), 1.0, y, z)
            return (
                self._require_simple(R0 + R0 * relative, "R₀"),
                _known(y, (forward - relative * Fy / R0, inverse)),
                _known(z, (backward - relative * Fz / R0, _flipped(inverse, True))),
            )

        found = self.shared("next generation", traced)
        return found[0], found[2 if transposed else 1]
