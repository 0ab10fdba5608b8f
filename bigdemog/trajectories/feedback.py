"""A step of a model whose rates name totals, linearised at some counts (Caswell 2008).

With totals T = W n the Jacobian is J = A + B W, where B = (∂A/∂T) n. It stays an operator. Where rates depend only on
ratios, the step is followed by a division by the total, and all that holds for an equilibrium holds for the structure.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil, prod
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.derivatives.drivers import push_drivers
from bigdemog.derivatives.kernels import Direction, changes, stationary_change
from bigdemog.derivatives.quantities import QuantityDerivatives
from bigdemog.derivatives.steps import accumulate, apply, changed_steps, pull_steps, step_derivatives
from bigdemog.errors import BigdemogError, ConvergenceError, InputError
from bigdemog.model.built.core import Core, within_year
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.drivers import Draws
from bigdemog.parallel import one_blas_thread
from bigdemog.solvers.solves.krylov import BASIS_BYTES
from bigdemog.solvers.solves.resolvent import Resolvent
from bigdemog.tracing.traced import summed_to

#: Up to this many states the Jacobian is written out. So are the columns of B, for a few totals.
DENSE_STATES, _FEW_TOTALS = 300, 6
_PRODUCTS_ALONE, _MOST_ITERATIONS = 200, 2000
Pairs = list[tuple[Pathway, tuple[Array, Array]]]


class Feedback:
    """`counts` is a grid over an individual's states. Each individual meets the stationary mix of environments."""

    def __init__(self, source: Core, counts: Array, by_ratios: bool = False) -> None:
        self.source, self.counts, self.by_ratios, space = source, counts, by_ratios, source.space
        self._mixes = {name: space.along(name, axis.stationary) for name, axis in space.environments.items()}
        self._mix, self._shared_axes = prod(self._mixes.values()), tuple(map(space.index, space.environments))
        self._x, self._totals, self._felt = counts * self._mix, source.dynamics.totals, source.dynamics.felt
        #: Each total as a grid.
        self.totals = self._weighed(self._x, self._totals)
        #: What an iteration measures each state in.
        self.units: Any = 1.0
        self._resolvent: Resolvent | None = None

    def _weighed(self, x: Array, names: Iterable[str]) -> dict[str, Array]:
        return {name: (total := self._totals[name]).felt(total.summed(x * total.grid)) for name in names}

    def _weighed_back(self, gradients: Mapping[str, Array]) -> Any:
        return sum(self._totals[name].felt(x, True) * self._totals[name].grid for name, x in gradients.items())

    def _as_parameters(self, grids: Mapping[str, Array]) -> dict[str, Any]:
        return {name: np.asarray(self._totals[name].as_parameter(x)) for name, x in grids.items()}

    def _as_grids(self, values: Mapping[str, Any]) -> dict[str, Array]:
        return {name: total.as_grid(values[name]) for name, total in self._totals.items() if name in values}

    def _of_individuals(self, grid: Any) -> Array:
        whole = np.broadcast_to(grid, self.source.space.shape)
        return whole.sum(axis=self._shared_axes, keepdims=True) if self._shared_axes else whole

    @property
    def values(self) -> dict[str, Any]:
        """The totals as formulas see them."""
        return {name: self._totals[name].as_parameter(x) for name, x in self.totals.items()}

    @cached
    def core(self) -> Core:
        """The linear model with the totals held."""
        return self.source.holding(self.values)

    @cached
    def _held(self) -> list[Pathway]:
        return within_year(self.core, self.core.pathways)

    def _product(self, x: Array, transposed: bool = False) -> Array:
        return np.asarray(sum(each.operator.terms[0].apply(x, transposed) for each in self._held))

    def _everywhere(self, n: Array) -> Array:
        return np.ascontiguousarray(np.broadcast_to(n, self.source.space.shape))

    @cached
    def _unscaled(self) -> Array:
        return self._of_individuals(self._product(self._x))

    @cached
    def rate(self) -> float:
        """What the step divides by."""
        return float(self._unscaled.sum()) if self.by_ratios else 1.0

    @cached
    def after(self) -> Array:
        """The counts a step later."""
        return np.asarray(self._unscaled / (self.rate or 1.0))

    def _normalised(self, y: Array, transposed: bool) -> Array:
        if not self.by_ratios:
            return y
        return np.asarray((y - (np.vdot(self.after, y) if transposed else self.after * y.sum())) / self.rate)

    def _response(self, along: Direction) -> Array:
        terms = (term for each in self._held for term in changes(self.core, each, along, self._x, False))
        return self._of_individuals(sum(terms, np.zeros(())))

    @cached
    def _columns(self) -> dict[str, Array] | None:
        """Those of B, as rows, if they are few."""
        sizes = {name: self.totals[name].size for name in self._felt}
        most = _FEW_TOTALS * (4 if self.counts.size < 100 * DENSE_STATES else 1)
        if sum(sizes.values()) > most and self.counts.size > DENSE_STATES:
            return None
        return {
            name: np.array([self._response(Direction(self._as_parameters({name: x}))).ravel() for x in np.eye(size)])
            for name, size in sizes.items()
        }

    def _through_totals(self, grids: Mapping[str, Array]) -> Any:
        """B times the changes in the totals."""
        if (columns := self._columns) is None:
            return self._response(Direction(self._as_parameters(grids)))
        return sum((grids[name].ravel() @ columns[name]).reshape(self.counts.shape) for name in self._felt)

    def _to_totals(self, y: Array) -> dict[str, Array]:
        """B′y."""
        if (columns := self._columns) is not None:
            return {name: (x @ y.ravel()).reshape(self.totals[name].shape) for name, x in columns.items()}
        found, pairs = dict[str, Array](), [(self._everywhere(y), self._x)]
        for pathway in self._held:
            accumulate(found, self._as_grids(pull_steps(pathway.steps, pairs, set(self._felt))[0]).items())
        return found

    def _jacobian(self, y: Array, transposed: bool) -> Array:
        if transposed:
            back = self._product(self._everywhere(y), True) + self._weighed_back(self._to_totals(y))
            return self._of_individuals(back * self._mix if self._mixes else back)
        x = y * self._mix if self._mixes else y
        return np.asarray(self._of_individuals(self._product(x)) + self._through_totals(self._weighed(x, self._felt)))

    def apply(self, x: Array, transposed: bool = False) -> Array:
        """The Jacobian of the step, or its transpose, times a flat vector."""
        grid = x.reshape(self.counts.shape)
        if not self.counts.any():
            return (self._of_individuals(self._product(grid * self._mix))).ravel()
        if transposed:
            return self._jacobian(self._normalised(grid, True), True).ravel()
        return self._normalised(self._jacobian(grid, False), False).ravel()

    @cached
    def dense(self) -> Array | None:
        """That Jacobian, if it is small."""
        if (size := self.counts.size) > DENSE_STATES:
            return None
        units = np.eye(size).reshape(*self.counts.shape, size) * np.asarray(self._mix)[..., None]
        matrix = self._product(units).sum(axis=self._shared_axes).reshape(size, size)
        for name, columns in (self._columns or {}).items() if self.counts.any() else ():
            total = self._totals[name]
            matrix += columns.T @ total.felt(total.summed(units * total.grid[..., None])).reshape(-1, size)
        if self.by_ratios:
            matrix = (matrix - np.outer(self.after, matrix.sum(axis=0))) / self.rate
        return np.asarray(matrix)

    def borrow(self, other: Feedback) -> None:
        """Precondition with another's solves, if its totals are near these."""
        gaps = (np.abs(x - other.totals[name]).max() / (np.abs(x).max() or 1) for name, x in self.totals.items())
        self._resolvent = other._resolvent if max(gaps, default=0) < 0.03 else None

    def _lifetimes(self, x: Array, transposed: bool) -> Array:
        """About (I − U)⁻¹ x. What that leaves of I − J are the births and the feedback."""
        self._resolvent, grid = self._resolvent or self.core.resolvent, x.reshape(self.counts.shape)
        given = self._everywhere(grid) if transposed else grid * self._mix
        found = self._resolvent.estimate(given.ravel(), self.rate, transposed).reshape(given.shape) * self.rate
        return self._of_individuals(found * self._mix if transposed else found).ravel()

    def _preconditioners(self, b: Array, transposed: bool) -> list[Callable[[Array], Array] | None]:
        """The cheaper first. Where the solves with I − U iterate, products alone usually win."""
        with suppress(BigdemogError):
            if self._resolvent or self.core.resolvent.exceeds_radius(self.rate):
                inverse = partial(self._lifetimes, transposed=transposed)
                if self._resolvent is None:
                    inverse(b)
                return [inverse, None] if self._resolvent and self._resolvent.is_exact else [None, inverse]
        return [None]

    def _iterated(self, b: Array, transposed: bool, tolerance: float, inverse: Any, most: int) -> tuple[Array, bool]:
        def system(y: Array) -> Array:
            x = inverse(y) if inverse else y
            return x - self.apply(x, transposed)

        restart = int(np.clip(BASIS_BYTES / 8 / len(b), 20, 100))
        operator = LinearOperator((len(b),) * 2, system, dtype=float)
        y, failed = gmres(operator, b, rtol=tolerance, restart=restart, maxiter=ceil(most / restart))
        return inverse(y) if inverse else y, not failed

    def solve(self, b: Array, transposed: bool = False, tolerance: float = 0.0) -> Array:
        """x with (I − J) x = b. Without a tolerance, it is accurate in small entries too."""
        units = 1 / self.units if transposed else self.units
        flat = np.ravel(b) / units
        if not flat.any():
            return np.zeros(self.counts.shape)
        if not np.isfinite(flat if self.dense is None else self.dense + flat).all():
            raise ConvergenceError("the Jacobian is not finite. Look for a rate with an infinite slope in a total.")
        if self.dense is not None:
            balanced, (scale, _) = matrix_balance(np.eye(len(flat)) - self.dense, permute=False, separate=True)
            matrix, scale = (balanced.T, 1 / scale) if transposed else (balanced, scale)
            found = np.linalg.lstsq(matrix, flat / scale, 1e-13)[0]
            found += np.linalg.lstsq(matrix, flat / scale - matrix @ found, 1e-13)[0]
            return np.reshape(found * scale * units, self.counts.shape)
        x, left, ways = np.zeros(len(flat)), flat, self._preconditioners(flat, transposed)
        with one_blas_thread(len(flat)):
            for place, inverse in enumerate(ways):
                most = _MOST_ITERATIONS if inverse or place == len(ways) - 1 else _PRODUCTS_ALONE
                goal = (tolerance or self.accuracy) * np.linalg.norm(flat) / np.linalg.norm(left)
                more, is_done = self._iterated(left, transposed, goal, inverse, most // (10 if tolerance else 1))
                x += more
                if is_done and tolerance:
                    return np.reshape(x * units, self.counts.shape)
                left = flat - x + self.apply(x, transposed)
                if is_done:
                    x += self._iterated(left, transposed, 1e-3, inverse, 20)[0]
                    return np.reshape(x * units, self.counts.shape)
        raise ConvergenceError("GMRES did not solve with the Jacobian. The equilibrium may be close to a bifurcation.")

    #: The relative residual that a solve can be sure to reach.
    accuracy = 1e-10

    def _leading(self, tolerance: float) -> complex:
        size = self.counts.size
        if self.dense is not None:
            values = np.linalg.eigvals(self.dense)
        else:
            first = (1.5 + np.cos(np.arange(size) ** 2.0)) * (self.counts.ravel() + (self.counts.mean() or 1.0))
            many, kept = (4, int(np.clip(BASIS_BYTES / 8 / size, 30, 60))) if tolerance < 1e-4 else (1, 24)
            operator = LinearOperator((size, size), self.apply, dtype=float)
            try:
                with one_blas_thread(size):
                    values = eigs(
                        operator,
                        many,
                        v0=first / self.units,
                        ncv=kept,
                        tol=tolerance,
                        maxiter=300,
                        rng=0,
                        return_eigenvectors=False,
                    )
            except ArpackError:
                raise ConvergenceError("ARPACK did not find the leading eigenvalue at the equilibrium.") from None
        leading = values[np.abs(values).argmax()]
        return complex(leading.real, abs(leading.imag))

    @cached
    def eigenvalue(self) -> complex:
        """The Jacobian's of largest modulus."""
        return self._leading(1e-8)

    @cached
    def is_stable(self) -> bool:
        if self.dense is None and "eigenvalue" not in vars(self):
            with suppress(ConvergenceError):
                for tolerance in (1e-2, 1e-3):
                    if abs(self._leading(tolerance)) < 1 - 3 * tolerance:
                        return True
        return abs(self.eigenvalue) < 1 - 1e-7

    @cached
    def reproductive_value(self) -> Array:
        """Where rates depend on ratios: the left eigenvector of J, whose product with the structure is 1."""
        ones = np.ones(self.counts.shape)
        return np.asarray(1 + self._normalised(self.solve(self._jacobian(ones, True), True), True))

    def require_entries(self) -> None:
        """Raise unless there are derivatives for the kernels' entries, mortality and fecundity."""

    def _require_isolated(self) -> None:
        if not self.is_stable and abs(self.eigenvalue - 1) < 1e-7:
            raise InputError(
                "the equilibrium has no derivative, since its Jacobian has the eigenvalue 1: it is not isolated."
            )

    def _require_derivatives(self, reasons: Mapping[str, str]) -> None:
        self._require_isolated()
        steps = (step for each in self._held for step in each.steps if set(self._felt) & set(step.rule.names))
        found = {k: x for step in steps if (each := step_derivatives(step)) for k, x in each.nonsmooth.items()}
        for name, reason in (found | dict(reasons)).items():
            if name in self._felt and self.counts.any():
                raise InputError(f"there is no derivative through {name}, since {reason}. Compare equilibria instead.")

    def _of_weights(self, gradients: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, str]]:
        """From gradients for the totals to those for the parameters of their weights and their spreading."""
        found, nonsmooth = dict[str, Array](), dict[str, str]()
        for name, gradient in gradients.items():
            total = self._totals[name]
            if self.core.scope.parameters.keys() & total.weight.names:
                weight = QuantityDerivatives(total.weight, self.core.scope)
                accumulate(found, weight.pull(total.felt(gradient, True) * self._x))
                nonsmooth |= weight.nonsmooth
            parts, reasons = pull_steps(
                total.steps, [(total.ranked(gradient, True), total.summed(self._x * total.grid))]
            )
            accumulate(found, parts.items())
            nonsmooth |= reasons
        return found, nonsmooth

    def _of_chains(self, gradient: Any) -> Iterator[tuple[Pathway, tuple[Array, Array]]]:
        """From the gradient for the counts in each environment to that for each chain, by way of its mix."""
        for name, mix in self._mixes.items():
            others = prod(each for key, each in self._mixes.items() if key != name)
            weights = summed_to(self._everywhere(gradient * self.counts * others), mix.shape)
            left = stationary_change(self.source.space.environments[name], weights, True)
            yield self.core.environment_moves([name]), (left, mix)

    def pull(
        self, direct: Mapping[str, Array], counts: Any, reasons: Mapping[str, str]
    ) -> tuple[Pairs, dict[str, Array], dict[str, str]]:
        """What the feedback adds to a gradient, given that for the counts and, among `direct`, for the totals."""
        self._require_derivatives(reasons)
        totals = self._as_grids(direct)
        if not self.counts.any():
            return [], {}, {}
        y = self._normalised(
            self.solve(counts + self._of_individuals(self._weighed_back(totals) * self._mix), True), True
        )
        accumulate(totals, self._to_totals(y).items())
        pair = self._everywhere(y), self._x
        pairs = [(pathway, pair) for pathway in self._held]
        if self._mixes:
            pairs += self._of_chains(self._product(pair[0], True) + self._weighed_back(totals))
        found, nonsmooth = self._of_weights(totals)
        return pairs, found, nonsmooth | (self._break_ratios if self.by_ratios else {})

    @cached
    def _break_ratios(self) -> dict[str, str]:
        """The parameters whose effect depends on the size of the population, such as a crowding that is set to 0."""
        found, left = (
            [dict[str, Array](), dict[str, Array]()],
            2 + np.cos(np.arange(self._x.size)).reshape(self._x.shape),
        )
        for each, size in zip(found, (1.0, 1000.0), strict=True):
            for pathway in Feedback(self.source, self.counts * size)._held:
                accumulate(each, pull_steps(pathway.steps, [(left, self._x)])[0].items())
        reason = "a change in it would make the rates depend on numbers, and not only on their ratios"
        return {
            name: reason
            for name, x in found[0].items()
            if name not in self._totals and not np.allclose(x, found[1][name], 1e-5, 1e-9, equal_nan=True)
        }

    def _at_fixed_counts(self, along: Direction) -> tuple[Direction, dict[str, Array], Array]:
        """The direction with the drivers' changes; the totals' changes; and those of the counts in each environment."""
        core, shift = self.core, np.zeros(self._x.shape)
        drivers = push_drivers(Draws(core.drivers, None), core.scope.parameters, along.parameters)[0]
        along = replace(along, parameters={**along.parameters, **drivers})
        for name, mix in self._mixes.items():
            for term in changes(core, core.environment_moves([name]), Direction(along.parameters), mix, False):
                others = prod(each for key, each in self._mixes.items() if key != name)
                shift += stationary_change(core.space.environments[name], term, False) * others * self.counts
        totals = self._weighed(shift, self._totals)
        for name, total in self._totals.items():
            is_moved = along.parameters.keys() & total.weight.names
            if (
                is_moved
                and (weights := QuantityDerivatives(total.weight, core.scope).push(along.parameters)) is not None
            ):
                totals[name] = totals[name] + total.felt(total.summed(self._x * weights))
            for factors in changed_steps(total.steps, along.parameters, self._x.ndim):
                totals[name] = totals[name] + total.ranked(apply(factors, total.summed(self._x * total.grid)))
        return along, totals, shift

    def _change_in_step(self, along: Direction, totals: Mapping[str, Array], shift: Array) -> Array:
        change = self._response(along) + self._through_totals(totals)
        return self._normalised(change + self._of_individuals(self._product(shift)) if self._mixes else change, False)

    def push(self, along: Direction) -> Direction:
        """The direction, with the changes in the counts, the totals and the held drivers that follow from it."""
        self._require_derivatives({})
        along, totals, shift = self._at_fixed_counts(along)
        counts = self.solve(self._change_in_step(along, totals, shift)) if self.counts.any() else 0 * self.counts
        accumulate(totals, self._weighed(counts * self._mix, self._totals).items())
        return replace(along, parameters={**along.parameters, **self._as_parameters(totals)}, counts=counts)

    def linear_core(self) -> Core:
        """The linear model here, whose sensitivities let the counts respond."""
        return self.core.variant(self.core.scope, self.core.pathways, feedback=self)
