"""The resolvent (σI − U)⁻¹ of an operator: set up once, solved often, and checked."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.operators.reduction import Reduction
from bigdemog.parallel import one_blas_thread
from bigdemog.solvers.solves.choice import Choice
from bigdemog.solvers.solves.krylov import ACCEPTED, TIGHT, Solver
from bigdemog.solvers.solves.survey import Survey


class Resolvent:
    """Solves with σI − U and its transpose, on the reduced operator.

    `beside` is an operator that will be added to U in eigenproblems, so that the two are reduced together.
    """

    def __init__(
        self, operator: Operator, solver: str = "auto", names: Sequence[str] = (), beside: Operator | None = None
    ) -> None:
        self.operator, self.solver, self.names = operator, solver, names
        self.beside = beside or Operator(operator.shape, [])
        #: How many solves were made, and the largest backward error among those checked.
        self.solves, self.worst_residual = 0, 0.0

    @cached
    def reduction(self) -> Reduction:
        # A named solver works on the matrix as the user stated it.
        return Reduction([self.operator, self.beside], reduce=self.solver == "auto")

    @cached
    def choice(self) -> Choice:
        """The solves with the reduced U."""
        return Choice(Survey(self.reduction.reduced[0], self.solver, self.names))

    def along_with(self, F: Operator) -> Resolvent:
        """A resolvent of U that is reduced together with F."""
        return self if F.terms == self.beside.terms else Resolvent(self.operator, self.solver, self.names, F)

    def leaving(self, mask: Array) -> Resolvent:
        """The resolvent of the operator with only the columns in `mask`."""
        return Resolvent(self.operator.leaving(mask), self.solver, self.names)

    def plus(self, other: Operator) -> Resolvent:
        """The resolvent of U + `other`, for which the methods for U serve as preconditioners too."""
        return _SumResolvent(self, other) if other.terms else self

    def _gathered(self, x: Array, transposed: bool) -> Array:
        return self.reduction.R[0].apply(x, transposed)

    @property
    def _solver(self) -> Solver:
        with np.errstate(all="ignore"), one_blas_thread(self.operator.size):
            return Solver(self.choice.operator, self.choice.holder.method)

    @property
    def is_exact(self) -> bool:
        return self._solver.exact

    @property
    def description(self) -> str:
        """The method, in words."""
        return self.described(self._solver.description)

    def described(self, method: str) -> str:
        """A method's name, with the grid that it ran on if that is not the model's own."""
        reduction, names = self.reduction, self.choice.survey.names
        grid = ", ".join(f"{names[axis]} on {reduction.Q.shape[axis]:,} nodes" for axis in reduction.axes)
        return f"{method}, with {grid}" if grid else method

    def estimate(
        self, b: Array, shift: float, transposed: bool = False, tolerance: float = TIGHT, sharp: bool = False
    ) -> Array:
        """A solve without the check, for a caller that checks its own result."""
        self.solves += 1
        with np.errstate(all="ignore"), one_blas_thread(len(b)):
            if not self.reduction.axes:
                return self.choice.solve(b, shift, transposed, tolerance, sharp)
            Q = self.reduction.Q.apply
            down, up = (Q, self._gathered) if transposed else (self._gathered, Q)
            x = up(self.choice.solve(down(b, transposed), shift, transposed, tolerance, sharp), transposed)
            x += b
            return x if shift == 1 else np.divide(x, shift, out=x)

    def solve(self, b: Array, shift: float = 1.0, transposed: bool = False) -> Array:
        """x with (shift · I − U) x = b, or with the transpose. Raises unless the true residual is small."""
        x = self.estimate(b, shift, transposed, sharp=True)
        for refined in (False, True):
            with np.errstate(all="ignore"), one_blas_thread(len(b)):
                residual = self.operator.apply(x, transposed)
                residual += b
                residual -= x if shift == 1 else shift * x
                error = _largest(residual) / max(_largest(b) + shift * _largest(x), 1e-300)
            if error <= ACCEPTED:
                self.worst_residual = max(self.worst_residual, float(error))
                return x
            if refined or not np.isfinite(error):
                break
            x = x + self.estimate(residual, shift, transposed, 1e-6)
        raise ConvergenceError(
            f"a solve by {self.description} left a relative residual of {error:.1e}. "
            'Try another solver, such as solver="lu".'
        )

    def exceeds_radius(self, shift: float) -> bool:
        """Whether `shift` is above the spectral radius, as it is just when (σI − U′)⁻¹ 1 is positive."""
        if shift > self.operator.column_grid.max() * (1 + 1e-12):
            return True
        try:
            x = self.estimate(np.ones(self.operator.size), shift, transposed=True)
        except ConvergenceError:
            return False
        return bool(np.isfinite(x).all() and x.min() * shift > 0.5)


def _largest(x: Array) -> float:
    return float(np.maximum(x.max(), -x.min()))


class _SumResolvent(Resolvent):
    """Its shift is close to its radius, so the first solve that is asked for chooses its method."""

    def __init__(self, part: Resolvent, other: Operator) -> None:
        super().__init__(part.operator + other, "auto", part.names)
        self._part, self._along = part, part.along_with(other)

    @cached
    def reduction(self) -> Reduction:
        return self._along.reduction

    @cached
    def choice(self) -> Choice:
        # Where nothing is reduced, the methods that were built for U serve again.
        part = self._along if self.reduction.axes or self._part.reduction.axes else self._part
        U, other = self.reduction.reduced
        return Choice(Survey(U + other, "auto", self.names, part.choice.for_eigenproblems), rehearse=False)

    def _gathered(self, x: Array, transposed: bool) -> Array:
        return self.reduction.R[0].apply(x, transposed) + self.reduction.R[1].apply(x, transposed)
