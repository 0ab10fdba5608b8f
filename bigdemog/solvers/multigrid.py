"""One cycle of algebraic multigrid (pyamg) as a preconditioner, for large blocks of local dispersal."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.arrays import Array, Sparse
from bigdemog.errors import ConvergenceError
from bigdemog.solvers.method import Method, Solve


class Multigrid(Method):
    """Ruge–Stüben coarsening, or with `advective` the AIR variant, made for strongly directed flow.

    Neither draws random numbers. pyamg's own stopping test is not used: it can report success early.
    """

    exact = False
    shifts_cheaply = False

    def __init__(self, matrix: Sparse, advective: bool = False) -> None:
        self._matrix, self._advective = matrix, advective
        self.description = f"{'AIR' if advective else 'Ruge–Stüben'} multigrid on {matrix.shape[0]:,} states"

    def at(self, shift: float) -> Solve:
        import pyamg

        @cache
        def cycle(transposed: bool) -> Any:
            shifted = shift * sp.eye_array(self._matrix.shape[0], format="csc") - self._matrix
            shifted = (shifted.T if transposed else shifted).tocsr()
            shifted.indices, shifted.indptr = (
                shifted.indices.astype(np.int32),
                shifted.indptr.astype(np.int32),
            )
            build = pyamg.air_solver if self._advective else pyamg.ruge_stuben_solver
            return build(shifted, max_coarse=30, coarse_solver="splu").aspreconditioner()

        def solve(b: Array, transposed: bool, tolerance: float) -> Array:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    return np.asarray(cycle(transposed) @ b)
            except (ValueError, RuntimeError) as error:
                raise ConvergenceError(f'{self.description} broke down. Try solver="lu".') from error

        return solve
