"""Moves that keep a lag up to date.

An axis and its lag first change places. The move then leads from the old lag, which now stands on the axis, given the
old value, which now stands on the lag. So it has the same columns in another order, and no more entries.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile
from math import prod

import numpy as np

from bigdemog.model.mesh import Mesh
from bigdemog.model.moves.rule import Built, MoveRule, factors_of
from bigdemog.model.states.quantities import Scope
from bigdemog.operators.columns import Band, compressed
from bigdemog.operators.factors import Factor, Move, SmoothMove


class CopyOf(MoveRule):
    """The value of another axis that has the same states."""

    def __init__(self, source: str) -> None:
        self.source = source

    @property
    def names(self) -> tuple[str, ...]:
        return (self.source,)

    def build(self, scope: Scope, axis: str) -> Built:
        index, n = scope.space.index, scope.space.axes[axis].size
        matrix = compressed(np.ones(n), np.arange(n) * (n + 1), np.arange(n + 1), (n * n, n))
        return Built(factors_of(matrix, index(axis), n, {index(self.source): n}))


@lru_cache(maxsize=2)
def _exchange(first: int, second: int, n: int) -> Move:
    rows = np.arange(n * n).reshape(n, n).T.ravel()
    return Move(compressed(np.ones(n * n), rows, np.arange(n * n + 1), (n * n, n * n)), {first: (n, n), second: (n, n)})


def _reordered(move: Move, axis: int, lag: int) -> Move:
    if isinstance(move, SmoothMove):
        return SmoothMove((_reordered(move.parts[0], axis, lag), move.parts[1]), move.entries, move.error)
    old = dict(zip(move.involved, move.column_shape, strict=True))
    old = old if lag in old else {lag: 1} | old
    places = np.arange(prod(old.values())).reshape(list(old.values())).swapaxes(*map(list(old).index, (axis, lag)))
    sizes = dict(zip(old, places.shape, strict=True))
    given = {each: sizes[each] for each in sorted(old.keys() - set(move.axes)) if sizes[each] > 1}
    order = [*sorted(old.keys() - set(move.axes)), *move.axes]
    columns = places.transpose([list(old).index(each) for each in order]).ravel()
    lengths = {each: (after, sizes[each]) for each, (after, _) in move.lengths.items()}
    after, before = move.block_shape[0], prod(sizes[each] for each in move.axes)
    if isinstance(move.stored, Band):
        return Move(move.stored.blocks_of(columns, (after, before)), lengths, given)
    part = move.matrix[:, columns]
    rows = part.indices % after + np.repeat(np.arange(len(columns)) // before * after, np.diff(part.indptr))
    return Move(
        compressed(part.data, rows, part.indptr, (len(columns) // before * after, len(columns))), lengths, given
    )


def remembering(factors: Sequence[Factor], axis: int, lag: int, n: int) -> list[Factor]:
    """The factors of a move along `axis`, after which `lag` holds the value that the axis had before."""
    sums = list(takewhile(lambda x: isinstance(x, Move) and x.block_shape[0] == 1 and not x.given, factors[:-1]))
    move = _reordered(factors[len(sums)].as_move(), axis, lag)
    forgetting = [each for each in sums if each.axes != (axis,)] + [Move.total(axis, n)] * (move.lengths[axis][1] < n)
    return [_exchange(*sorted((axis, lag)), n), *forgetting, move, *factors[len(sums) + 1 :]]


def copied_axis(built: Built, scope: Scope, axis: str) -> str | None:
    """The axis that a move merely copies, if there is one."""
    last, space = built.factors[-1], scope.space
    if not (isinstance(last, Move) and len(last.given) == 1 and last.block_shape[1] == 1 and last.spread <= 2):
        return None
    source, n = space.axes[name := space.names[last.given[0]]], last.block_shape[0]
    if isinstance(source, Mesh) and isinstance(mesh := space.axes[axis], Mesh):
        means = last.matrix.T @ np.tile(mesh.values, source.size)
        return name if np.allclose(means, source.values.clip(*mesh.values[[0, -1]])) else None
    is_alike = type(source) is type(space.axes[axis]) and np.array_equal(source.labels, space.axes[axis].labels)
    return name if is_alike and np.allclose(last.matrix.T @ np.tile(np.arange(n), n), np.arange(n)) else None
