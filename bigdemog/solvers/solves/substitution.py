"""Substitution along an axis on which the operator is block triangular, such as age."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bigdemog.arrays import Array, Shape, Sparse
from bigdemog.caching import cached
from bigdemog.operators.columns import as_slice, rows_reached
from bigdemog.operators.operator import Operator
from bigdemog.operators.work import CALL, STREAM
from bigdemog.solvers.solves.method import Candidate, Cost, Method, Solve


def levels(marginal: Sparse, most: float) -> list[Array] | None:
    """Groups of indices such that no entry leads to an earlier group; None unless there are 2 to `most`."""
    length, rows = marginal.shape[0], marginal.indices[: marginal.nnz]
    # Ages, the commonest case, need no search.
    are_ages = np.array_equal(marginal.indptr[:length], np.arange(length)) and len(rows) <= length
    if are_ages and 1 < length <= most and np.array_equal(rows, np.minimum(np.arange(len(rows)) + 1, length - 1)):
        return list(np.arange(length)[:, None])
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
    diagonal: Operator | None


class Levels:
    """An operator cut into levels along an axis: for each, the block that stays in it and the block that leads on."""

    def __init__(self, operator: Operator, axis: int, marginal: Sparse, groups: list[Array]) -> None:
        self.operator, self.axis, self._marginal, self.groups = operator, axis, marginal, groups
        level_of = np.empty(operator.shape[axis], int)
        level_of[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        sources = np.repeat(level_of, np.diff(marginal.indptr))
        #: The share of the states that are in a level which can be stayed in.
        self.staying = float(np.isin(level_of, sources[sources == level_of[marginal.indices]]).mean())
        factors = sum(len(term.factors) + 1 for term in operator.terms)
        sweep, calls = 1.5 * operator.work + 4 * STREAM * operator.size, len(groups) * 1.5 * CALL * (factors + 2)
        #: The cost without the diagonal blocks.
        self.cost = Cost(
            len(groups) * (factors * 15 + 1500 * self.staying) * CALL, 0.0, sweep + calls, 0, calls + sweep / 3
        )

    @cached
    def each(self) -> list[_Level]:
        operator, axis, found = self.operator, self.axis, []
        before, done = (slice(None),) * axis, np.zeros(operator.shape[axis], bool)
        for group in self.groups:
            reached = rows_reached(self._marginal, group)
            done[group] = True
            later = reached[~done[reached]]
            onward = operator.block(axis, later, group) if len(later) else None
            block = operator.block(axis, group, group) if len(later) < len(reached) else None
            here, there = (*before, as_slice(group)), (*before, as_slice(later))
            found.append(_Level(here, there, onward, block if block and block.terms else None))
        return found


class Substitution(Method):
    """Solve one level at a time. Only diagonal blocks that are not zero get a method of their own."""

    def __init__(self, levels: Levels, candidate_for: Callable[[Operator], Candidate], axis_name: str) -> None:
        self._shape, self._levels, self._axis_name = levels.operator.shape, levels.each, axis_name
        self._diagonals = [candidate_for(level.diagonal) if level.diagonal else None for level in self._levels]
        self.steps = len(self._levels)
        costs = [levels.cost._replace(setup=0.0), *(each.cost for each in self._diagonals if each)]
        setup, shift, solve, iterations, shared = zip(*costs, strict=True)
        self.cost = Cost(sum(setup), sum(shift), sum(solve), max(iterations), sum(shared))

    @property
    def description(self) -> str:  # type: ignore[override]
        kinds = Counter(each.method.description or "products" for each in self._diagonals if each).most_common(3)
        blocks = f" (diagonal blocks: {'; '.join(f'{count} by {kind}' for kind, count in kinds)})" if kinds else ""
        return f"substitution along {self._axis_name} in {len(self._levels)} steps{blocks}"

    def _at(self, shift: float) -> Solve:
        return partial(
            _sweep, self._shape, self._levels, shift, [each and each.method.at(shift) for each in self._diagonals]
        )

    def solve_columns(self, shift: float, columns: Array) -> Array:
        def for_block(method: Method) -> Solve:
            return lambda b, _: method.solve_columns(shift, b.reshape(-1, columns.shape[1]))

        diagonals = [each and for_block(each.method) for each in self._diagonals]
        return _sweep((*self._shape, -1), self._levels, shift, diagonals, columns, False).reshape(columns.shape)


def _sweep(shape: Shape, levels: list[_Level], shift: float, diagonals: list[Any], b: Array, transposed: bool) -> Array:
    x, steps = np.array(b, float, order="C").reshape(shape), list(zip(levels, diagonals, strict=True))
    for level, diagonal in reversed(steps) if transposed else steps:
        terms, part = level.onward.terms if level.onward else (), x[level.here]
        if transposed:
            for term in terms:
                part += term.apply(x[level.later], True)
        if diagonal:
            part = diagonal(part.ravel(), transposed).reshape(part.shape)
        elif shift != 1:
            part /= shift
        if diagonal or not isinstance(level.here[-1], slice):
            x[level.here] = part
        if not transposed:
            for term in terms:
                x[level.later] += term.apply(part)
    return x.reshape(-1)
