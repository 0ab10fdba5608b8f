"""The environment: an axis that the whole population shares, and that moves by its own Markov chain."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from bigdemog.arrays import Array, Sparse, frozen
from bigdemog.errors import InputError
from bigdemog.model.axes import Classes, Labelled, also_known_as
from bigdemog.model.formulas.formula import as_formula
from bigdemog.model.inputs import finite_array, whole_number
from bigdemog.model.labels import along_axis, between_states, carries_labels, labels_along, names_of

_ROUNDING = 1e-6


def _chain(given: Any) -> Sparse:
    """A checked column-stochastic matrix from a matrix or a vector of probabilities."""
    matrix = given if sp.issparse(given) else finite_array(given, "the environment's matrix")
    independent = matrix.ndim == 1
    if independent:
        matrix = np.tile(matrix[:, None], len(matrix))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(
            f"the environment's matrix has shape {matrix.shape}. Give a square matrix, or a list of probabilities."
        )
    chain = sp.csc_array(matrix, dtype=float, copy=True)
    chain.eliminate_zeros()
    if not (chain.data > 0).all():
        raise InputError(f"the environment has the probability {chain.data.min():g}. Give numbers from 0 to 1.")
    sums = chain.sum(axis=0)
    worst = int(np.argmax(np.abs(sums - 1)))
    if abs(sums[worst] - 1) > _ROUNDING:
        if independent:
            raise InputError(f"the environment's probabilities sum to {sums[0]:.7g}, not 1. Divide them by their sum.")
        by_rows = np.allclose(chain.sum(axis=1), 1, rtol=0, atol=0.011)
        remedy = "Its rows do: give its transpose" if by_rows else "Divide each column by its sum"
        raise InputError(
            f"column {worst} of the environment's matrix sums to {sums[worst]:.7g}, not 1. "
            f"{remedy}. Each column holds the chances of next year's states, given this year's."
        )
    chain.data /= np.repeat(sums, np.diff(chain.indptr))
    return chain


class Environment(Labelled):
    """An axis of states of the world that all individuals share, such as good and bad years.

    It moves by its own Markov chain, after all else, so the rates of a step see the state at its start. Build one with
    `Environment.independent`, `markov`, `periodic` or `sequence`, or directly from a matrix.

    Parameters
    ----------
    matrix
        Transition probabilities with column = from, or one vector for independent draws. It may
        be a function of parameters, or hold expressions in them.
    values
        The number that a rate sees for each state. The default is 0 … n − 1.
    labels
        Names for the states.

    Examples
    --------
    >>> weather = bd.Environment.markov([[0.9, 0.3], [0.1, 0.7]], values=[0, 1], labels=["wet", "dry"])
    >>> weather.stationary.round(2).tolist()
    [0.75, 0.25]
    >>> model = bd.Model({"drought": weather, "age": bd.Ages(5)}, survival=bd.Kernel("0.8 - 0.3 * drought"))
    >>> model.shape
    (2, 5)
    """

    def __init__(self, matrix: Any, values: Any = None, *, labels: Any = None) -> None:
        self.formula = as_formula(matrix)
        if self.formula is None:
            self._settle(matrix, labels, values)
        else:
            self._pending = labels, values

    def _settle(self, matrix: Any, labels: Any, values: Any) -> None:
        if isinstance(matrix, Mapping) and labels is None:
            labels = list(matrix)
        if carries_labels(matrix):
            also_known_as(self, self._aliases or (names_of(matrix) if labels is None else None))
            numbers = labels_along(matrix, -1)
            own = labels if labels is not None else self._aliases or _numbered(numbers, values) or np.shape(matrix)[0]
            states = Classes(own)
            if labels is None and carries_labels(values) and numbers and not self._aliases:
                values = along_axis(values, states, "values")
            also_known_as(states, self._aliases)
            matrix = between_states(matrix, states, states, "the environment's matrix")
        self.chain = _chain(matrix)
        self._describe_states(self.chain.shape[0], labels, values)

    def bound(self, parameters: Mapping[str, Any]) -> Self:
        if self.formula is None:
            return self
        labels, values = self._pending
        axis = type(self)(self.formula, values, labels=labels)
        also_known_as(axis, self._aliases)
        axis._settle(self.formula(parameters), labels, values)
        return axis

    def moved_by(self, chain: Any) -> Self:
        """The same states under another matrix or probabilities, or held at one label."""
        if np.isscalar(chain):
            chain = np.eye(1, self.size, self.position(chain))[0]
        chain = between_states(chain, self, self, "the environment's matrix")
        moved = type(self)(chain, self.values, labels=self.labels)
        also_known_as(moved, self._aliases)
        return moved

    @classmethod
    def markov(cls, matrix: Any, values: Any = None, *, labels: Any = None) -> Self:
        """Next year's state depends on this year's, by a matrix with column = from."""
        return cls(matrix, values, labels=labels)

    @classmethod
    def independent(cls, probabilities: Any, values: Any = None, *, labels: Any = None) -> Self:
        """Each year is drawn afresh with these probabilities."""
        if as_formula(probabilities) is None and np.ndim(probabilities) != 1 and not isinstance(probabilities, Mapping):
            raise InputError("independent draws take one list of probabilities. For a matrix, use Environment.markov.")
        return cls(probabilities, values, labels=labels)

    @classmethod
    def periodic(cls, n: int, values: Any = None, *, labels: Any = None) -> Self:
        """The `n` states come in order, and the last returns to the first."""
        return cls(_in_order(n, then=0), values, labels=labels)

    @classmethod
    def sequence(cls, n: int, values: Any = None, *, labels: Any = None) -> Self:
        """The `n` states come in order, and the last repeats for ever."""
        return cls(_in_order(n, then=-1), values, labels=labels)

    def __repr__(self) -> str:
        return f"Environment({f'{self.size} states' if 'size' in vars(self) else self.formula})"

    def default_move(self, offspring: bool) -> Sparse:
        return self.chain

    @cached_property
    def is_independent(self) -> bool:
        # Whether next year's state does not depend on this year's.
        first = self.chain[:, np.zeros(self.size, int)] if self.chain.nnz == self.size * self.chain.indptr[1] else None
        return first is not None and not (first != self.chain).nnz

    @property
    def passes_states(self) -> bool:
        # Whether the chain leads through states that it then leaves for good, as a sequence does.
        return not self.is_independent and not self.stationary.all()

    @cached_property
    def stationary(self) -> Array:
        """The long-run share of each state. If the chain can settle in several ways, from an even start."""
        chain = self.chain.tocoo()
        _, labels = connected_components(chain, connection="strong")
        passing = np.isin(labels, labels[chain.col[labels[chain.row] != labels[chain.col]]])

        def visits(states: Array, start: Array) -> Array:
            inside = self.chain[:, states][states, :]
            return np.asarray(spsolve(sp.eye_array(len(states), format="csc") - inside, start))

        arrivals = np.full(self.size, 1 / self.size)
        if len(left := np.flatnonzero(passing)):
            arrivals += self.chain[:, left] @ visits(left, arrivals[left])
        shares = np.zeros(self.size)
        for label in np.unique(labels[~passing]):
            # Shares are the visits between two returns to one state of the class.
            first, rest = np.split(np.flatnonzero(labels == label), [1])
            shares[first] = 1
            if len(rest):
                shares[rest] = visits(rest, self.chain[:, first].toarray()[rest, 0])
            shares[labels == label] *= arrivals[labels == label].sum() / shares[labels == label].sum()
        return frozen(shares)


def _numbered(labels: list[Any], values: Any) -> list[Any]:
    """The order of states that a table labels by numbers: that of `values` if those are the numbers, else rising."""
    listed = [] if values is None or carries_labels(values) else np.ravel(values).tolist()
    return listed if set(listed) == set(labels) and len(listed) == len(labels) else sorted(labels)


def _in_order(n: int, then: int) -> Sparse:
    states = np.arange(whole_number(n, "the number of environments"))
    return sp.csc_array((np.ones(len(states)), (np.append(states[1:], states[then]), states)), (len(states),) * 2)
