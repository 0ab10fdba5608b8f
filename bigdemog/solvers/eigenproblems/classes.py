"""The communicating classes of U + F: a cheap bound on the root of each, and the exact pair of those that may lead."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigdemog.arrays import Array, Sparse
from bigdemog.operators.columns import TINY, by_rows, compressed, starts_of, submatrix
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import ASSEMBLE
from bigdemog.solvers.eigenproblems.irreducible import class_pair
from bigdemog.solvers.eigenproblems.pair import Pair
from bigdemog.solvers.solves.choice import Choice
from bigdemog.solvers.solves.survey import Survey

#: Roots this close cannot be told apart.
TIE = 1e-11
# Solving a class takes about this many products. Bounds, and assembling, are worth no more.
_PRODUCTS = 60
_MOST_ASSEMBLED = 5_000_000


class CommunicatingClasses:
    """`labels` are those of `graph.classes`, and `choice` solves with U."""

    def __init__(
        self, choice: Choice, F: Operator, labels: Array, use_arpack: bool, entrywise_accurate: bool = False
    ) -> None:
        self._U, self._F = U, F = choice.operator.expanded, F.expanded
        self._survey, self._labels, self._A = choice.survey, labels, U + F
        self._class_pair = partial(class_pair, use_arpack=use_arpack, entrywise_accurate=entrywise_accurate)
        cyclic = np.flatnonzero(labels >= 0)
        self.sizes = sizes = np.bincount(labels[cyclic])
        self._sorted, self._starts = cyclic[np.argsort(labels[cyclic], kind="stable")], np.cumsum(sizes) - sizes
        self._pairs: dict[int, Pair] = {}

        # The smallest classes are assembled, in one go; the rest stay factored.
        by_size, most = np.argsort(sizes, kind="stable"), min(_MOST_ASSEMBLED, _PRODUCTS * self._A.work / ASSEMBLE)
        self.assembled = np.zeros(len(sizes), bool)
        self.assembled[by_size] = np.cumsum(sizes[by_size]) * self._A.entries / U.size <= most
        self.assembled |= sizes <= TINY
        self._states = cyclic[self.assembled[labels[cyclic]]]
        self._within = U_within, F_within = self._inside(U), self._inside(F)

        self._renews = dict.fromkeys(np.unique(labels[self._states[F_within.indices]]).tolist(), True)
        sums = U.column_sums + F.column_sums
        sums[self._states] = U_within.sum(axis=0) + F_within.sum(axis=0)
        #: An upper bound on the root of each class.
        self.ceilings = self._largest(sums)
        self._vectors = np.ones((2, U.size))
        if np.count_nonzero(self.assembled & (sizes > 1)) > 3:
            self._lower_assembled_ceilings(by_rows(U_within + F_within))

    def members(self, label: int) -> Array:
        return self._sorted[self._starts[label] : self._starts[label] + self.sizes[label]]

    def renews(self, label: int) -> bool:
        """Whether a cycle of the class passes through F."""
        if label not in self._renews and not self.assembled[label]:
            mask = (self._labels == label).astype(float)
            self._renews[label] = bool(mask @ self._F.apply(mask) > 0)
        return self._renews.get(label, False)

    def renewing(self) -> Array:
        """The labels of the classes that renew."""
        return np.array([label for label in range(len(self.sizes)) if self.renews(label)], int)

    def _largest(self, values: Array) -> Array:
        return np.asarray(np.maximum.reduceat(values[self._sorted], self._starts))

    def _lower_assembled_ceilings(self, within: Sparse) -> None:
        """Power steps on all assembled classes at once tighten their bounds, so that few need solving."""
        labels, x = self._labels[self._states], np.ones(len(self._states))
        for _ in range(_PRODUCTS):
            image = within @ x
            bounds = np.where(self.assembled, 0.0, np.inf)
            np.maximum.at(bounds, labels, image / x * (1 + 1e-12))
            self.ceilings = np.minimum(self.ceilings, bounds)
            x = np.maximum((x + image / self.ceilings[labels]) / 2, 1e-200)

    def _lower_ceilings(self, among: Array, best: float, steps: int) -> Array:
        """Those of some factored classes whose bounds stay above `best`, after power steps on them all, both ways.

        Flows between the classes only raise a bound. Each class that falls below takes its flows with it.
        """
        kept, before = np.zeros(0, bool), 0
        for _ in range(steps):
            if not len(among := among[self.ceilings[among] >= best]):
                break
            if len(among) != before:
                kept, before = np.isin(self._labels, among), len(among)
            for transposed, x in enumerate(self._vectors):
                image = self._A.apply(x * kept, bool(transposed)) * kept
                bounds = self._largest(image / x)[among] * (1 + 1e-10)
                self.ceilings[among] = np.minimum(self.ceilings[among], bounds)
                np.maximum(0.1 * x * kept + image * (x @ kept / max(image.sum(), 1e-300)), 1e-140, out=x)
        return among[self.ceilings[among] >= best]

    def _inside(self, operator: Operator) -> Sparse:
        """The entries that stay in their class, among the assembled states."""
        block = submatrix(operator.assemble(self._states), self._states, np.arange(len(self._states)))
        labels = self._labels[self._states]
        kept = labels[block.indices] == np.repeat(labels, np.diff(block.indptr))
        starts = starts_of(kept)[block.indptr]
        return compressed(block.data[kept], block.indices[kept], starts, block.shape)

    def pair(self, label: int) -> Pair:
        """The pair of one class, with vectors over its members."""
        if label not in self._pairs:
            self._pairs[label] = self._solve(label)
        return self._pairs[label]

    def _solve(self, label: int) -> Pair:
        members, renews = self.members(label), self.renews(label)
        if len(members) == 1:
            value, one = float(self.ceilings[label]), np.ones(1)
            return Pair(value, one, one, "a diagonal entry", lambda: (value * (1 - 1e-14), value * (1 + 1e-14)))
        if self.assembled[label]:
            index = np.searchsorted(self._states, members)
            U, F = (Operator.of_matrix(submatrix(matrix, index, index)) for matrix in self._within)
            return self._class_pair(Choice(Survey(U)), F, np.ones(len(members), bool), renews)
        U, F, mask = self._U, self._F, (self._labels == label).reshape(self._U.shape)
        for axis, length in enumerate(U.shape):
            used = np.flatnonzero(mask.any(axis=tuple(other for other in range(mask.ndim) if other != axis)))
            if 2 * len(used) <= length:
                U, F, mask = U.block(axis, used, used), F.block(axis, used, used), mask.take(used, axis)
        mask = mask.ravel()
        U, F = (U, F) if mask.all() else (U.leaving(mask), F.leaving(mask))
        solver = self._survey.solver if U.shape == self._U.shape else "auto"
        pair = self._class_pair(Choice(Survey(U, solver, self._survey.names)), F, mask, renews)
        return replace(pair, right=pair.right[mask], left=pair.left[mask])

    def leaders(self, among: Array, known: float = 0.0) -> list[int]:
        """The classes that share the largest root, if it reaches `known`. Those bounded below it are not solved."""
        best, solved = known, list[int]()
        factored, assembled = among[~self.assembled[among]], among[self.assembled[among]]
        while len(factored):
            if len(factored) > 1 or best:
                factored = self._lower_ceilings(factored, best * (1 - TIE), _PRODUCTS if best else 10)
            if len(factored):
                # The product of the two vectors gathers in the class with the largest root.
                shares = np.add.reduceat(self._vectors.prod(axis=0)[self._sorted], self._starts)
                solved.append(int(factored[shares[factored].argmax()]))
                best, factored = max(best, self.pair(solved[-1]).value), factored[factored != solved[-1]]
        for label in assembled[np.argsort(-self.ceilings[assembled], kind="stable")].tolist():
            if self.ceilings[label] < best * (1 - TIE):
                break
            best = max(best, self.pair(label).value)
            solved.append(label)
        return sorted(label for label in solved if self.pair(label).value >= best * (1 - TIE))

    def bracket(self) -> Callable[[], tuple[float, float]]:
        """A function that gives bounds on the largest root, once `leaders` has been run on all classes."""
        pairs = list(self._pairs.values())
        return lambda: (max(pair.bounds[0] for pair in pairs), max(pair.bounds[1] for pair in pairs))
