"""The resolvent (σI − U)⁻¹ of an operator: set up once, solved often, and checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import ConvergenceError
from bigdemog.operators.operator import Operator
from bigdemog.parallel import one_blas_thread
from bigdemog.solvers.choice import FEW_ENTRIES, choose
from bigdemog.solvers.krylov import Krylov
from bigdemog.solvers.method import Method, Solve

#: The relative residual that an iterative method aims for.
TIGHT = 1e-13
# The largest backward error that is accepted from any method.
_ACCEPTED = 1e-11
# A checked iterative solve resolves entries this far below its largest.
_DEPTH = 1e-35
_MOST_ROUNDS = 40


def is_small_sum(total: Operator) -> bool:
    """Whether a sum such as U + F gets a solver of its own, and not that of U as its preconditioner."""
    return total.entries <= 30 * FEW_ENTRIES


class _Preconditioner(Method):
    """A resolvent as the preconditioner of another, so that its factors are shared and its solves are counted."""

    def __init__(self, resolvent: Resolvent) -> None:
        self._resolvent, inner = resolvent, resolvent.method
        self.description, self.exact, self.shifts_cheaply = inner.description, inner.exact, inner.shifts_cheaply

    def at(self, shift: float) -> Solve:
        return lambda b, transposed, tolerance: self._resolvent.estimate(b, shift, transposed, tolerance)


class Resolvent:
    """Solves with σI − U and its transpose. It keeps the factors for σ = 1 and for the latest other σ."""

    def __init__(self, operator: Operator, solver: str = "auto", names: Sequence[str] = ()) -> None:
        self.operator, self.solver, self.names = operator, solver, names
        #: How many solves were made, and the largest backward error among those checked.
        self.solves, self.worst_residual = 0, 0.0
        self._prepared: dict[float, Solve] = {}

    @cached_property
    def method(self) -> Method:
        return choose(self.operator, self.solver, self.names)

    def leaving(self, mask: Array) -> Resolvent:
        """The resolvent of the operator with only the columns in `mask`."""
        return Resolvent(self.operator.leaving(mask), self.solver, self.names)

    def plus(self, other: Operator) -> Resolvent:
        """The resolvent of U + `other`. Unless the sum is small, this one preconditions it."""
        if not other.terms:
            return self
        total = Resolvent(self.operator + other, "auto", self.names)
        if not is_small_sum(total.operator):
            total.method = Krylov(total.operator, _Preconditioner(self))
        return total

    def prepare(self, shift: float) -> Solve:
        if shift not in self._prepared:
            if shift != 1:
                self._prepared = {key: solve for key, solve in self._prepared.items() if key == 1}
            self._prepared[shift] = self.method.at(shift)
        return self._prepared[shift]

    def _residual(self, b: Array, x: Array, shift: float, transposed: bool) -> Array:
        residual = self.operator.apply(x, transposed)
        residual += b
        residual -= shift * x
        return residual

    def estimate(
        self,
        b: Array,
        shift: float,
        transposed: bool = False,
        tolerance: float = TIGHT,
        guess: Array | None = None,
    ) -> Array:
        """A solve without the check, for an iteration that checks its own result."""
        self.solves += 1
        solve = self.prepare(shift)
        with np.errstate(all="ignore"), one_blas_thread(0 if self.method.exact else len(b)):
            if guess is not None and not self.method.exact:
                residual = self._residual(b, guess, shift, transposed)
                ratio = float(np.linalg.norm(residual) / np.linalg.norm(b))
                if ratio < 1:
                    return guess + solve(residual, transposed, min(0.1, tolerance / max(ratio, 1e-300)))
            return solve(b, transposed, tolerance)

    def sharpened(
        self, b: Array, x: Array, shift: float, transposed: bool, negligible: Callable[[Array], float]
    ) -> Array:
        """An iterative solution with its small entries made accurate too, down to a residual of negligible(x).

        An iteration is accurate only beside the largest entry, yet a rare state may have a huge fecundity.
        Each round solves for what is left of the residual once the entries that are right are set aside.
        """
        for _ in range(0 if self.method.exact else _MOST_ROUNDS):
            residual = self._residual(b, x, shift, transposed)
            residual[np.abs(residual) <= _ACCEPTED * (np.abs(b) + shift * np.abs(x))] = 0
            worst, floor = np.abs(residual).max(), max(negligible(x), 1e-290)
            if not worst > floor:
                break
            x = x + self.estimate(residual, shift, transposed, max(1e-11, 0.01 * floor / worst))
        return x

    def solve(self, b: Array, shift: float = 1.0, transposed: bool = False) -> Array:
        """x with (shift · I − U) x = b, or with the transpose. Raises unless the true residual is small."""
        x = self.estimate(b, shift, transposed)
        x = self.sharpened(b, x, shift, transposed, lambda x: _DEPTH * np.abs(x).max())
        for refined in (False, True):
            with np.errstate(all="ignore"):
                residual = self._residual(b, x, shift, transposed)
                error = np.abs(residual).max() / max(np.abs(b).max() + shift * np.abs(x).max(), 1e-300)
            if error <= _ACCEPTED:
                self.worst_residual = max(self.worst_residual, float(error))
                return x
            if refined or not np.isfinite(error):
                break
            x = x + self.estimate(residual, shift, transposed, 1e-6)
        raise ConvergenceError(
            f"a solve by {self.method.description} left a relative residual of {error:.1e}. "
            'Try another solver, such as solver="lu".'
        )

    def exceeds_radius(self, shift: float) -> bool:
        """Whether `shift` is above the spectral radius, as it is just when (σI − U′)⁻¹ 1 is positive."""
        if shift > self.operator.column_sums.max() * (1 + 1e-12):
            return True
        try:
            x = self.estimate(np.ones(self.operator.size), shift, transposed=True)
        except ConvergenceError:
            return False
        return bool(np.isfinite(x).all() and x.min() * shift > 0.5)
