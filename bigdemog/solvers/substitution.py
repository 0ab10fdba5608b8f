"""Substitution along an axis on which the operator is block triangular, such as age."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bigdemog.arrays import Array, Sparse
from bigdemog.operators.columns import as_slice, rows_reached
from bigdemog.operators.operator import Operator
from bigdemog.solvers.method import Method, Solve


def levels(marginal: Sparse, most: float) -> list[Array] | None:
    """Groups of indices such that no entry leads to an earlier group; None unless there are 2 to `most`."""
    count, labels = connected_components(marginal.T, connection="strong")
    if count == 1:
        return None
    if count == len(labels):
        # With no cycles the matrix is its own graph of classes. An entry on the diagonal is not waited for.
        labels, links = np.arange(count), marginal
        unmet = np.bincount(links.indices, minlength=count) - (marginal.diagonal() != 0)
    else:
        sources, targets = np.repeat(labels, np.diff(marginal.indptr)), labels[marginal.indices]
        across = sources != targets
        links = sp.csr_array((np.ones(across.sum(), bool), (sources[across], targets[across])), (count, count))
        unmet = np.bincount(links.indices, minlength=count)
    level_of, ready, level = np.zeros(count, int), np.flatnonzero(unmet == 0), 0
    while len(ready):
        if level >= most:
            return None
        level_of[ready] = level
        reached = np.concatenate([links.indices[links.indptr[each] : links.indptr[each + 1]] for each in ready])
        if len(reached) > count / 4:
            unmet -= (met := np.bincount(reached, minlength=count))
            ready = np.flatnonzero((unmet == 0) & (met > 0))
        else:
            np.subtract.at(unmet, reached, 1)
            ready = np.unique(reached[unmet[reached] == 0])
        level += 1
    if level == 1:
        return None
    order = np.argsort(level_of[labels], kind="stable")
    return np.split(order, np.cumsum(np.bincount(level_of[labels]))[:-1])


@dataclass
class _Level:
    here: tuple[slice | Array, ...]
    later: tuple[slice | Array, ...]
    onward: Operator | None
    diagonal: Method | None


class Substitution(Method):
    """Solve one level at a time. Only diagonal blocks that are not zero get a solver of their own."""

    def __init__(
        self,
        operator: Operator,
        axis: int,
        marginal: Sparse,
        groups: list[Array],
        solver_for: Callable[[Operator], Method],
        axis_name: str,
    ) -> None:
        self._shape = operator.shape
        self._levels, self.steps = [], len(groups)
        before, done = (slice(None),) * axis, np.zeros(operator.shape[axis], bool)
        for group in groups:
            reached = rows_reached(marginal, group)
            done[group] = True
            later = reached[~done[reached]]
            onward = operator.block(axis, later, group) if len(later) else None
            block = operator.block(axis, group, group) if len(later) < len(reached) else None
            diagonal = solver_for(block) if block and block.terms else None
            self._levels.append(_Level((*before, as_slice(group)), (*before, as_slice(later)), onward, diagonal))
        inner = [level.diagonal for level in self._levels if level.diagonal]
        self.exact = all(method.exact for method in inner)
        self.shifts_cheaply = all(method.shifts_cheaply for method in inner)
        kinds = Counter(method.description for method in inner).most_common(3)
        blocks = "; ".join(f"{count} by {kind}" for kind, count in kinds)
        self.description = f"substitution along {axis_name} in {len(groups)} steps" + (
            f" (diagonal blocks: {blocks})" if inner else ""
        )

    def at(self, shift: float) -> Solve:
        steps = [(level, level.diagonal.at(shift) if level.diagonal else None) for level in self._levels]

        def solve(b: Array, transposed: bool, tolerance: float) -> Array:
            x = np.array(b, float).reshape(self._shape)
            for level, diagonal in reversed(steps) if transposed else steps:
                terms = level.onward.terms if level.onward else ()
                part = x[level.here]
                if transposed:
                    for term in terms:
                        part += term.apply(x[level.later], True)
                if diagonal:
                    part = diagonal(part.ravel(), transposed, tolerance).reshape(part.shape)
                elif shift != 1:
                    part /= shift
                x[level.here] = part
                if not transposed:
                    for term in terms:
                        x[level.later] += term.apply(part)
            return x.reshape(-1)

        return solve
