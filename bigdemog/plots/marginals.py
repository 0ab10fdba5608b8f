"""Reduce arrays and operators over all states to one or two axes, without making anything dense."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

import numpy as np

from bigdemog.arrays import Array, divided
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.model.axes import Axis
from bigdemog.model.built.projection import StateOperator

#: Weights by state, in the user's order of axes. They are computed only if an axis has to be averaged out.
Weights = Callable[[], Array]


def _others(axes: Mapping[str, Axis], kept: Collection[str]) -> tuple[int, ...]:
    return tuple(place for place, name in enumerate(axes) if name not in kept)


def mix(axes: Mapping[str, Axis], kept: Collection[str], weights: Weights) -> Array:
    """Shares of the other axes within each kept state. A state of no weight takes those of the whole."""
    others = _others(axes, kept)
    if not others:
        return np.ones([axis.size for axis in axes.values()])
    whole = weights()
    within, overall = (
        whole.sum(others, keepdims=True),
        whole.sum(tuple(set(range(whole.ndim)) - set(others)), keepdims=True),
    )
    return np.asarray(np.where(within > 0, divided(whole, within), overall / overall.sum()))


def marginal(axes: Mapping[str, Axis], values: Array, kept: list[str], weights: Weights | None) -> Array:
    """The sum over the other axes or, with weights, the mean. Its dimensions are in the order of `kept`."""
    if weights:
        shares = mix(axes, kept, weights)
        values = np.where(shares > 0, values, 0) * shares
    order = [name for name in axes if name in kept]
    return np.asarray(values.sum(_others(axes, kept)).transpose([order.index(name) for name in kept]))


def bin_starts(count: int, most: int) -> Array:
    """The first of each run of states that is drawn as one, and then their number."""
    return np.unique(np.linspace(0, count, min(count, most) + 1).round().astype(int))


def flows(operator: StateOperator, x: str, starts: Array, weights: Weights | None) -> Array:
    """An operator between bins of one axis, at one product a bin.

    Destinations are summed, and origins within a bin averaged. Other axes are summed or, with weights, averaged.
    """
    axes = operator.space.axes
    shape = operator.space.user_shape
    shares = mix(axes, [x], weights) if weights else np.ones(shape)
    place = np.arange(axes[x].size).reshape([-1 if name == x else 1 for name in axes])
    columns = []
    for first, end in pairwise(starts):
        origin = shares * ((place >= first) & (place < end)) / (end - first)
        arrivals = marginal(axes, (operator @ origin.ravel()).reshape(shape), [x], None)
        columns.append(np.add.reduceat(arrivals, starts[:-1]))
    return np.array(columns).T


def responses(derivatives: EntryDerivatives, x: str, starts: Array) -> Array:
    """The sensitivity to a transition along one axis that is raised in every state of the others, by bins.

    Those who make it move along the other axes as the kernel's own individuals do, so no impossible step counts.
    """
    space, kernel = derivatives.space, derivatives.kernel
    place, counts = space.index(x), np.diff(starts)
    others = tuple(each for each in range(len(space.shape)) if each != place)
    table = np.zeros((len(counts), len(counts)))
    for left, right in derivatives.pairs():
        arriving = np.add.reduceat(left.reshape(space.shape), starts[:-1], place)
        leaving = divided(right, kernel.column_sums)
        for row in range(len(counts)):
            v = kernel.apply(space.vector(arriving.take([row], place)), transposed=True)
            table[row] += np.add.reduceat((leaving * v).reshape(space.shape).sum(others), starts[:-1])
    return np.asarray(table / np.outer(counts, counts))
