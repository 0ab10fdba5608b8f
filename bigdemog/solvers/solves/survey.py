"""The ways to invert σI − U that the structure of U allows, each with an estimate of its cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from math import inf, prod

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bigdemog import memory
from bigdemog.arrays import Array, Sparse
from bigdemog.caching import cached
from bigdemog.errors import InputError
from bigdemog.operators.columns import extents
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import ASSEMBLE, CALL, COMPILE_FROM
from bigdemog.solvers.solves import multigrid
from bigdemog.solvers.solves.band import BandLU
from bigdemog.solvers.solves.coarse import Averaged, CoarseCorrection, mixes_quickly
from bigdemog.solvers.solves.krylov import solve_work
from bigdemog.solvers.solves.lu import DenseLU, SparseLU
from bigdemog.solvers.solves.method import Approximate, Candidate, Cost, Method, Products
from bigdemog.solvers.solves.multigrid import Hierarchy, Multigrid
from bigdemog.solvers.solves.substitution import Levels, Substitution, levels

SOLVERS = ("auto", "substitution", "lu", "band", "krylov", "amg")
#: Methods are compared by their set-up, and this many solves.
SOLVES = 4
_MOST_DENSE = 6_000


def total_work(operator: Operator, cost: Cost, solves: int = SOLVES) -> float:
    return cost.setup + cost.shift + solves * solve_work(operator, cost)


class Survey:
    """The candidates for one operator: all of them for the solver "auto", and else those of the kind named.

    A candidate holds a shallow copy of its survey, since a reference cycle would keep the factors in memory.
    """

    def __init__(
        self,
        operator: Operator,
        solver: str = "auto",
        names: Sequence[str] = (),
        of_part: Callable[[], list[Candidate]] = list,
    ) -> None:
        """`of_part` gives the candidates for a part of the operator, which serve it as preconditioners."""
        self.operator, self.solver, self._of_part = operator, solver, of_part
        self.products = Candidate.of(Products())
        self.names = names or [f"axis {axis}" for axis in range(len(operator.shape))]
        self._long = [axis for axis, n in enumerate(operator.shape) if n > 1]
        self._hierarchies: dict[tuple[int, ...], Hierarchy] = {}
        #: Whether iterations on products alone take part. They need no survey.
        self.allows_products = solver == "krylov" or (solver == "auto" and not operator.is_tiny)

    def of(self, operator: Operator) -> Survey:
        """The survey of another operator on the same axes, with no solver named."""
        return Survey(operator, "auto", self.names)

    @property
    def work(self) -> float:
        """The work of finding the candidates, and of the least that one of them could then take."""
        return (600 * CALL + 10 * self.operator.work) * len(self._long) if self.allows_products else 0.0

    @cached
    def candidates(self) -> list[Candidate]:
        if self.solver == "auto":
            if (
                len(self._long) > 1
                and not self.operator.is_tiny
                and (sweep := self._sweep(self._long[0]))
                and not sweep.staying
            ):
                # Ages come first, and nothing beats a sweep along them.
                return [self._substitution(sweep, sweep.cost, Survey.direct)]
            found = self.factorisations
            if not self.operator.is_tiny:
                found = [*found, *self._substitutions, *self._coarse_corrections, *self._multigrids]
                found += [Approximate.of(each) for each in self._of_part() if each.cost.solve]
            return [each for each in found if each.cost.shift < inf]
        if self.solver == "substitution":
            if not self._substitutions:
                raise InputError(
                    'solver="substitution" needs an axis that is passed through in one direction, such as age, '
                    'and this model has none. Use solver="auto".'
                )
            return self._substitutions
        if self.solver == "krylov":
            return self._coarse_corrections
        if self.solver == "amg":
            multigrid.require_local(self.operator)
            algebraic = [Candidate.of(Multigrid(self.hierarchy(()), [self.operator]))]
            return [*algebraic, Candidate.of(multigrid.Advective(self.operator))]
        matrix = self.operator.assemble()
        return [Candidate.of(SparseLU(matrix) if self.solver == "lu" else self._narrowest_band(matrix))]

    @property
    def with_products(self) -> list[Candidate]:
        """The candidates, and products alone if those take part."""
        return [*self.candidates, *([self.products] if self.allows_products else [])]

    def cheapest(self, among: Sequence[Candidate] = ()) -> Candidate:
        """The candidate with the least estimated work, of those given or else of all."""
        return min(among or self.with_products, key=lambda each: total_work(self.operator, each.cost))

    def direct(self) -> Candidate:
        """The cheapest factorisation."""
        best = self.cheapest(self.factorisations)
        # On one axis only the matrix itself shows the cost.
        return Candidate.of(best.method) if len(self._long) == 1 else best

    def cheapest_exact(self) -> Candidate:
        return self.cheapest([*self.factorisations, *(each for each in self._substitutions if each.cost.exact)])

    def approximate(self) -> Candidate:
        """The cheapest approximation that does more than products do, if there is one."""
        return (
            self.direct()
            if self.operator.is_tiny
            else self.cheapest([*self._multigrids, *self._coarse_corrections] or [self.products])
        )

    @cached
    def marginals(self) -> dict[int, Sparse]:
        """For each axis that the operator moves along, a matrix of where it can lead."""
        moved = self.operator.moved_axes
        return {axis: self.operator.marginal(axis) for axis in self._long if axis in moved}

    @cached
    def _reaches(self) -> dict[int, tuple[float, float]]:
        """For each of those axes, how far a factorisation's band would reach below its diagonal, and above it."""
        found = {}
        for axis, marginal in self.marginals.items():
            (first, counts), own = extents(marginal), np.arange(marginal.shape[1])
            below = np.maximum.accumulate(np.maximum(first + counts - 1, own)) - own
            found[axis] = float(below.mean()), float((np.maximum(own - first, 0) * (counts > 0)).mean())
        return found

    @cached
    def _band_order(self) -> list[int]:
        """The axes in the order that gives the narrowest band: those that do not move, and then the slowest."""
        shape, reaches = self.operator.shape, self._reaches
        return sorted(
            range(len(shape)), key=lambda axis: (sum(reaches[axis]) + 1) / shape[axis] if axis in reaches else 0
        )

    def _factorisation_cost(self, lengths: dict[int, int], entries: float) -> Cost:
        """The cost of assembling and factorising, if the operator moved only within parts of these lengths."""
        size, moved = self.operator.size, [axis for axis in self._band_order if lengths.get(axis, 1) > 1]
        if 50 * entries > memory.available():
            return Cost(0.0, inf, inf)
        if moved:
            across, length = prod(lengths[axis] for axis in moved[1:]), lengths[moved[0]]
            below, above = ((min(reach, length / 2) + 0.5) * across for reach in self._reaches[moved[0]])
            sparse = SparseLU.cost_of(size, entries, across * length, (below + above) / 2)
            band = BandLU.cost_of(size, size * (below + above), size * (below + 25) * above)
            cost = min(band, sparse, key=partial(total_work, self.operator))
        else:
            cost = BandLU.cost_of(size, entries + size, 0.0)
        return cost._replace(setup=400 * CALL + 1.3 * ASSEMBLE * (entries + size))

    @cached
    def factorisations(self) -> list[Candidate]:
        operator, size, entries = self.operator, self.operator.size, self.operator.entries
        dense = [Candidate.of(DenseLU(operator))] if size <= _MOST_DENSE else []
        if operator.is_tiny or size * size <= min(4 * entries, 200_000):
            return dense
        if len(self._long) > 1 or 50 * entries > memory.available():
            cost = self._factorisation_cost({axis: operator.shape[axis] for axis in self._reaches}, entries)
        else:
            # Only the matrix itself can show more, so the estimate is that for the narrowest band it could have.
            cost = BandLU.cost_of(size, entries + size, entries**2 / size / 4)._replace(
                setup=400 * CALL + ASSEMBLE * entries
            )
        return [*dense, Candidate(cost, copy(self)._factorisation)]

    def _factorisation(self) -> Method:
        matrix = self.operator.assemble()
        if len(self._long) == 1 and matrix.nnz > COMPILE_FROM:
            # A matrix that comes assembled may hide ages or stages.
            whole = self.of(Operator.of_matrix(matrix))
            if (sweep := whole._sweep(0)) and len(sweep.groups) * 200 < matrix.shape[0]:
                return Substitution(sweep, lambda block: self.of(block).direct(), self.names[self._long[0]])
        band = self._narrowest_band(matrix)
        if band.area <= 3 * (matrix.nnz + matrix.shape[0]) and band.is_worth_compiling:
            return band
        sparse = SparseLU(matrix, band.area / matrix.shape[0] / 2)
        if not band.is_worth_compiling:
            return sparse
        return min(band, sparse, key=lambda each: total_work(self.operator, each.cost))

    def _narrowest_band(self, matrix: Sparse) -> BandLU:
        order: Array | None = None
        if len(self._long) > 1 and (long := [axis for axis in self._band_order if axis in self._long]) != sorted(long):
            order = np.arange(matrix.shape[0]).reshape(self.operator.shape).transpose(self._band_order).ravel()
        band = BandLU(matrix, order)
        if band.area <= 3 * (matrix.nnz + matrix.shape[0]) or len(self._long) > 1:
            return band
        return min(band, BandLU(matrix, reverse_cuthill_mckee(matrix)), key=lambda each: each.area)

    def _sweep(self, axis: int) -> Levels | None:
        """The levels of an axis that is passed through in one direction."""
        operator, named = self.operator, self.solver == "substitution"
        marginal = (
            self.marginals[axis] if "marginals" in vars(self) and axis in self.marginals else operator.marginal(axis)
        )
        # With more levels than this, the calls alone cost more than a sparse factorisation.
        groups = levels(marginal, inf if named else 8 + operator.entries * ASSEMBLE / (100 * CALL))
        # One level that is nearly the whole axis leaves the problem as large as it was.
        if groups and (named or max(map(len, groups)) <= 0.6 * operator.shape[axis]):
            return Levels(operator, axis, marginal, groups)
        return None

    def _substitution(self, sweep: Levels, cost: Cost, method_for: Callable[[Survey], Candidate]) -> Candidate:
        name, of = self.names[sweep.axis], copy(self).of
        return Candidate(cost, lambda: Substitution(sweep, lambda block: method_for(of(block)), name))

    @cached
    def _substitutions(self) -> list[Candidate]:
        """Along the one-way axis that leaves least to its diagonal blocks: with those solved exactly, and not."""
        operator, named = self.operator, self.solver == "substitution"
        axes = self._long if named else self.marginals if len(self._long) > 1 else ()
        if not (found := [sweep for axis in axes if (sweep := self._sweep(axis))]):
            return []
        best = min(found, key=lambda each: (each.staying, each.cost.solve))
        candidate = partial(self._substitution, best)
        if not best.staying:
            return [candidate(best.cost, Survey.direct)]
        lengths = {axis: operator.shape[axis] for axis in self._reaches} | {best.axis: max(map(len, best.groups))}
        blocks = self._factorisation_cost(lengths, operator.entries / 2)
        setup, shift, solve = (own + best.staying * more for own, more in zip(best.cost[:3], blocks[:3], strict=True))
        exact = best.cost._replace(setup=setup, shift=shift, solve=solve)
        # Sweeps help only where most levels are left at once, as with an open last age.
        approximate = (
            [candidate(best.cost._replace(iterations=30), Survey.approximate)] if best.staying < 0.5 or named else []
        )
        return [candidate(exact, Survey.direct), *approximate]

    @cached
    def _coarse_corrections(self) -> list[Candidate]:
        """The operator averaged over the axes that mix quickly, but for the longest if all do."""
        if len(self._long) < 2:
            return []
        quick = [axis for axis, marginal in self.marginals.items() if mixes_quickly(marginal)]
        quick = sorted(quick, key=self.operator.shape.__getitem__)[: len(self._long) - 1]
        if not quick:
            return []
        size, entries = self.operator.size, self.operator.work / prod(self.operator.shape[axis] for axis in quick)

        def build(survey: Survey) -> Method:
            averaged = Averaged(survey.operator, quick, survey.marginals)
            coarse = survey.of(averaged.operator).cheapest_exact()
            return CoarseCorrection(averaged, coarse, " and ".join(survey.names[axis] for axis in quick))

        cost = Cost(1500 * CALL + 30 * self.operator.work, 10 * entries, 3 * size + entries, 60)
        return [Candidate(cost, partial(build, copy(self)))]

    @cached
    def grid_axes(self) -> tuple[int, ...] | None:
        """The axes of a grid on which the operator moves locally; () if only its matrix could show one; or None."""
        if self.operator.size < multigrid.COARSEST or 100 * self.operator.entries > memory.available():
            return None
        if len(self._long) == 1:
            return () if multigrid.is_local(self.operator) else None
        axes = tuple(axis for axis, marginal in self.marginals.items() if multigrid.is_diffusive(marginal))
        return axes if len(axes) > 1 else None

    def hierarchy(self, axes: tuple[int, ...]) -> Hierarchy:
        if axes not in self._hierarchies:
            self._hierarchies[axes] = Hierarchy(self.operator, axes)
        return self._hierarchies[axes]

    @property
    def _multigrids(self) -> list[Candidate]:
        if (axes := self.grid_axes) is None:
            return []
        return [Candidate.of(Multigrid(self.hierarchy(axes), [self.operator]))]
