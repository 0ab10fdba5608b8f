"""How a kernel changes with mortality, fecundity, its own entries and the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog import memory
from bigdemog.arrays import Array, Sparse, divided
from bigdemog.derivatives.steps import changed_steps
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.environment import Environment
from bigdemog.operators.columns import compressed_like
from bigdemog.operators.factors import Factor, Move
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product


@dataclass(frozen=True)
class Direction:
    """A change in a model's inputs, in the engine's order. U and F stand for the first kernel of each kind."""

    parameters: Mapping[str, Any] = field(default_factory=dict)
    mortality: Array | None = None
    fecundity: Array | None = None
    U: Sparse | None = None
    F: Sparse | None = None
    #: If true, U and F are proportional changes, which apply to every kernel.
    is_proportional: bool = False
    #: At an equilibrium, the change in its counts that follows.
    counts: Array | None = None


def needs_survival(core: Core, pathway: Pathway) -> bool:
    """Whether mortality scales the pathway."""
    return pathway.offspring.breeding == "survivors" if pathway.offspring else pathway.origin in core.survival


def _with_every_column(factor: Factor) -> Factor:
    """A move whose empty columns lead where its other columns do on average: in their block, or else in all."""
    if not isinstance(factor, Move) or np.diff(factor.matrix.indptr).all():
        return factor
    matrix, (after, before) = factor.matrix, factor.block_shape
    empty = np.flatnonzero(np.diff(matrix.indptr) == 0)
    usual = matrix.sum(axis=1).reshape(-1, after)
    usual[~usual.any(axis=1)] = usual.sum(axis=0) if usual.any() else np.eye(1, after)
    rows = np.flatnonzero(usual)
    columns = sp.csc_array((usual.ravel()[rows], (rows, rows // after)), (matrix.shape[0], factor.blocks))
    memory.require(30.0 * len(empty) * columns.nnz / factor.blocks, "the sensitivity to fecundity", "Use that to F.")
    chosen = sp.csc_array((np.ones(len(empty)), (empty // before, empty)), (factor.blocks, matrix.shape[1]))
    return Move(compressed_like(matrix + columns @ chosen), factor.lengths, factor.given_lengths)


def per_offspring(core: Core, pathway: Pathway) -> Operator:
    """The change in a pathway of births for a unit rise in each state's fecundity, with destinations held."""
    b = core.F.column_sums
    scaled = pathway.operator.leaving(divided(1.0 * (b > 0), b))
    return scaled if b.all() else scaled + first_offspring(core, pathway)


def first_offspring(core: Core, pathway: Pathway) -> Operator:
    """The part of that for states which have no offspring."""
    b = core.F.column_sums
    moves = [_with_every_column(factor) for step in pathway.steps if step.axis for factor in step.built.factors]
    first = Operator(pathway.shape, [Product(pathway.shape, moves).tidied()])
    return first.leaving(divided((b == 0) / len(core.reproduction), first.column_sums))


def _within_year(core: Core, pathway: Pathway, matrix: Sparse) -> Sparse:
    """A change in the entries, summed over the destinations on the axes that the pathway holds."""
    entries, shape = sp.coo_array(matrix), pathway.shape
    rows, columns = list(np.unravel_index(entries.row, shape)), np.unravel_index(entries.col, shape)
    for axis in map(core.space.index, pathway.held):
        rows[axis] = columns[axis]
    return sp.csc_array((entries.data, (np.ravel_multi_index(rows, shape), entries.col)), matrix.shape)


def changes(core: Core, pathway: Pathway, direction: Direction, x: Array, transposed: bool) -> Iterator[Array]:
    """The terms of (the change in a pathway) x, or of its transpose times x, for a grid x."""
    for changed in changed_steps(pathway.steps, direction.parameters, x.ndim):
        yield Product(pathway.shape, changed).apply(x, transposed)
    operators = []
    if direction.mortality is not None and needs_survival(core, pathway):
        operators.append(pathway.operator.leaving(-direction.mortality))
    if direction.fecundity is not None and pathway.offspring:
        operators.append(per_offspring(core, pathway).leaving(direction.fecundity))
    for matrix, kernels in ((direction.U, core.survival), (direction.F, core.reproduction)):
        if matrix is not None and pathway.origin in (kernels if direction.is_proportional else kernels[:1]):
            if direction.is_proportional:
                matrix = matrix * pathway.origin.operator.assemble()
            operators.append(Operator.of_matrix(_within_year(core, pathway, matrix)))
    for operator in operators:
        yield operator.apply(x.ravel(), transposed).reshape(x.shape)


def stationary_change(environment: Environment, x: Array, transposed: bool) -> Array:
    """From the change in a chain times its stationary mix, to the change in that mix; or the transpose."""
    system = np.eye(environment.size) - environment.chain.toarray() + environment.stationary.reshape(-1, 1)
    return np.reshape(np.linalg.lstsq(system.T if transposed else system, x.ravel())[0], x.shape)
