"""Choose how to solve with σI − U from the structure of U."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import ConvergenceError, InputError, TooLargeError
from bigdemog.operators.operator import Operator
from bigdemog.solvers.band import BandLU
from bigdemog.solvers.coarse import Averaged, CoarseCorrection
from bigdemog.solvers.krylov import Krylov
from bigdemog.solvers.lu import DenseLU, SparseLU
from bigdemog.solvers.method import Method, Solve
from bigdemog.solvers.multigrid import Multigrid
from bigdemog.solvers.substitution import Substitution, levels

SOLVERS = ("auto", "substitution", "lu", "band", "krylov", "amg")

#: With no more entries than this, any structure is quickest factorised whole.
FEW_ENTRIES = 30_000
# A step of substitution costs as much in Python as this many entries do in compiled code.
_ENTRIES_PER_STEP = 2_000
_MOST_ASSEMBLED = 60_000_000
_MOST_DENSE = 6_000
# Fill grows with the cube of the widest front, for which the mean bandwidth stands in.
_WIDEST_FOR_LU = 2_000
_WIDEST_BAND = 400
_LOCAL_ENTRIES = 30


def choose(operator: Operator, solver: str = "auto", names: Sequence[str] = ()) -> Method:
    """The method that `solver` names, or for "auto" the one that suits the operator."""
    names = names or [f"axis {axis}" for axis in range(len(operator.shape))]
    if solver == "lu" or (solver == "auto" and operator.entries <= FEW_ENTRIES):
        return SparseLU(operator.assemble())
    if solver == "band":
        return _narrowest_band(operator.assemble())
    if solver == "amg":
        if operator.entries > max(30 * FEW_ENTRIES, 1e6, 5 * _LOCAL_ENTRIES * operator.size):
            raise InputError(
                f'solver="amg" is for local moves, but a state leads to {operator.entries / operator.size:.0f} '
                'others. Use solver="auto".'
            )
        return _FirstThatWorks(_multigrids(operator.assemble()))

    marginals = []
    most_steps = np.inf if solver == "substitution" else max(8, operator.entries / _ENTRIES_PER_STEP)
    for axis, name in enumerate(names):
        marginals.append(operator.marginal(axis))
        if solver != "krylov" and (groups := levels(marginals[axis], most_steps)):
            return Substitution(operator, axis, marginals[axis], groups, partial(choose, names=names), name)
    if solver == "substitution":
        raise InputError(
            'solver="substitution" needs an axis that is passed through in one direction, such as age, '
            'and this model has none. Use solver="auto".'
        )

    iterative = partial(_with_coarse_correction, operator, marginals, names)
    if solver == "krylov":
        return iterative()
    if operator.entries <= max(2 * operator.work, 10 * FEW_ENTRIES):
        return _for_matrix(operator.assemble(), iterative)
    if operator.entries > _MOST_ASSEMBLED:
        return iterative()
    return _FirstThatWorks([iterative, lambda: _for_matrix(operator.assemble())])


def _for_matrix(matrix: Sparse, iterative: Callable[[], Method] | None = None) -> Method:
    size = matrix.shape[0]
    if size <= _MOST_DENSE and matrix.nnz > max(FEW_ENTRIES, size**2 / 5):
        return DenseLU(matrix)
    if matrix.nnz <= 2 * FEW_ENTRIES and size <= _MOST_DENSE:
        return SparseLU(matrix)
    band = _narrowest_band(matrix)
    if band.area <= 8 * (matrix.nnz + size):
        return band
    width, local = band.area / size, matrix.nnz <= _LOCAL_ENTRIES * size
    factorised = partial(SparseLU, matrix)
    if not local and width > _WIDEST_BAND:
        direct = (lambda: DenseLU(matrix)) if size <= _MOST_DENSE else (lambda: band) if band.area < 3e8 else factorised
        return _FirstThatWorks([iterative or partial(Krylov, Operator.of_matrix(matrix)), direct])
    if not local:
        return band
    if width <= _WIDEST_FOR_LU or size <= _MOST_DENSE:
        return factorised()
    plain = partial(Krylov, Operator.of_matrix(matrix))
    # On a grid the band is a vanishing part of the whole; on a well-mixed graph it is most of it.
    return _FirstThatWorks([*(_multigrids(matrix) if width < size / 10 else []), plain, factorised])


def _narrowest_band(matrix: Sparse) -> BandLU:
    band = BandLU(matrix)
    if band.area <= 3 * (matrix.nnz + matrix.shape[0]):
        return band
    return min(band, BandLU(matrix, reverse_cuthill_mckee(matrix)), key=lambda each: each.area)


def _multigrids(matrix: Sparse) -> list[Callable[[], Method]]:
    operator = Operator.of_matrix(matrix)
    return [partial(Krylov, operator, Multigrid(matrix, advective)) for advective in (False, True)]


def _with_coarse_correction(operator: Operator, marginals: Sequence[Sparse], names: Sequence[str]) -> Method:
    """GMRES, corrected on the axes that take longest to cross: as many as can be factorised."""
    moving = [axis for axis, matrix in enumerate(marginals) if matrix.nnz > np.count_nonzero(matrix.diagonal())]
    moving.sort(key=lambda axis: (operator.shape[axis] ** 2 / marginals[axis].nnz, operator.shape[axis]))
    for count in range(1, len(moving)):
        averaged = Averaged(operator, moving[:count], marginals)
        if averaged.cost <= min(_MOST_ASSEMBLED, 4 * operator.work):
            over = " and ".join(names[axis] for axis in moving[:count])
            return Krylov(operator, CoarseCorrection(averaged, _for_matrix, over))
    return Krylov(operator)


class _FirstThatWorks(Method):
    """Several methods, each set up only once the one before has failed to converge."""

    exact = False

    def __init__(self, builders: Sequence[Callable[[], Method]]) -> None:
        self._builders, self._lock = list(builders), threading.Lock()
        self._advance()

    def _advance(self) -> None:
        self._method = self._builders.pop(0)()
        self.description, self.shifts_cheaply = self._method.description, self._method.shifts_cheaply

    def at(self, shift: float) -> Solve:
        prepared = cache(lambda method: method.at(shift))
        prepared(self._method)

        def solve(b: Array, transposed: bool, tolerance: float) -> Array:
            while True:
                method = self._method
                try:
                    return np.asarray(prepared(method)(b, transposed, tolerance))
                except ConvergenceError as failure:
                    # Two threads may fail with the same method, and must not pass over the next.
                    with self._lock:
                        if self._method is not method:
                            continue
                        if not self._builders:
                            raise
                        try:
                            self._advance()
                        except TooLargeError:
                            raise failure from None

        return solve
