"""Seasons whose stages differ: matrices that are not square, and whose product is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import InputError, located
from bigdemog.model.axes import Classes
from bigdemog.model.inputs import finite_array
from bigdemog.model.labels import between_states, labels_along
from bigdemog.model.moves.matrices import Matrix, MatrixFormula, MatrixRule
from bigdemog.model.moves.rule import MoveRule
from bigdemog.model.parts import view_of
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.model.states.space import Space


def stated_shape(rule: MoveRule) -> tuple[int, ...] | None:
    """The shape of a move that is one matrix, if it is known before any parameter is."""
    source = rule.formula.function if isinstance(rule, MatrixFormula) else getattr(rule, "source", None)
    shape = getattr(source, "shape", ())
    return tuple(shape) if len(shape) == 2 else None


class SeasonalMatrices(MatrixRule):
    """Matrices in the order in which they act. Each season after the first has a rate over its own stages."""

    def __init__(self, rules: Sequence[Any], rates: Sequence[Quantity]) -> None:
        self.rules, self.rates = tuple(rules), tuple(rates)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in (*self.rules, *self.rates) for name in each.names))

    def seasons(self, scope: Scope, axis: str) -> list[tuple[Array, Array]]:
        """Each season's matrix, and the rate that comes before it."""
        for name in set(self.names) & set(scope.space.axes):
            raise InputError(f"seasons with stages of their own name the axis {name}. Use only parameters in them.")
        found, before, last = [], view_of(scope.space.axes[axis]).origin, len(self.rules) - 1
        for place, rule in enumerate(self.rules):
            with located(f"season {place}"):
                matrix = rule.formula(scope.parameters) if isinstance(rule, MatrixFormula) else rule.source
                if matrix.shape[1] != before.size:
                    raise InputError(
                        f"the matrix has shape {matrix.shape}. Give a column for each of {before.size} stages."
                    )
                after = view_of(scope.space.axes[axis]).destination
                after = after if place == last else Classes(labels_along(matrix, 0) or matrix.shape[0])
                matrix = between_states(matrix, before, after, "the matrix")
                matrix = matrix.toarray() if sp.issparse(matrix) else finite_array(matrix, "the matrix")
                if matrix.min() < 0 and not scope.nearby:
                    raise InputError(f"the matrix has the entry {matrix.min():g}. Give numbers that are not negative.")
                rate = self.rates[place - 1](replace(scope, space=Space({axis: before})), 0) if place else np.ones(1)
            found.append((matrix, rate))
            before = after
        return found

    def stacked(self, scope: Scope, axis: str) -> tuple[Sparse, list[str]]:
        whole = reduce(lambda a, b: b @ a, (matrix * rate for matrix, rate in self.seasons(scope, axis)))
        return Matrix(whole).stacked(scope, axis)

    def in_season(self, scope: Scope, axis: str, season: int, gradient: Array) -> tuple[Array, Array]:
        """From the gradient for the product, that for one season's matrix; and the matrix."""
        seasons = self.seasons(scope, axis)
        for matrix, rate in seasons[:season]:
            gradient = gradient @ (matrix * rate).T
        for matrix, rate in reversed(seasons[season + 1 :]):
            gradient = (matrix * rate).T @ gradient
        return gradient * seasons[season][1], seasons[season][0]
