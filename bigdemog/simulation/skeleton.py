"""The model without noise: its projection, and for a density-dependent one its equilibrium and stability."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import NoConvergence, brentq, newton_krylov
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from bigdemog import memory
from bigdemog.analyses.finite_populations.shared_years import first_environment, starting_environment
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.series import series
from bigdemog.analyses.machinery.start import counts
from bigdemog.arrays import Array
from bigdemog.display import Displayed, Rows
from bigdemog.errors import ConvergenceError, InputError, located, warn
from bigdemog.model.axes import Axis
from bigdemog.model.inputs import whole_number
from bigdemog.model.model import Model, dynamic_core
from bigdemog.simulation.cells import Cells
from bigdemog.simulation.chance import Expected
from bigdemog.simulation.job import check_averaging, cycles, refuse_underflow, stepper

if TYPE_CHECKING:
    from xarray import DataArray

_ROUNDS, _STEPS_IN_A_ROUND = 12, 40
_MOST_DOUBLINGS = 20
_DENSE_JACOBIAN = 150
_SETTLED = 1e-11


class _Map:
    """One step on vectors over individual states, with rates at their mean over the stationary environment."""

    def __init__(self, model: Model) -> None:
        self.core = core = dynamic_core(model, split=False)
        space, self._step = core.space, stepper(core)
        self.mix = first_environment(Calculus(core), None)
        self.shape = tuple(
            1 if name in space.environments else n for name, n in zip(space.names, space.shape, strict=True)
        )
        self._states = np.arange(space.size).reshape(space.shape)[tuple(map(slice, self.shape))].ravel()
        self.size = len(self._states)

    def many(self, rows: Array, environments: Array | None = None) -> Array:
        cells = Cells.of_table(rows)
        cells = cells._replace(state=self._states[cells.state])
        met = self.mix.ravel() if environments is None else environments
        after = self._step(cells, len(rows), met, self.core.dynamics.drivers.at_mean, Expected())
        return (
            after._replace(state=np.searchsorted(self._states, after.state)).dense(len(rows), self.size).astype(float)
        )

    def __call__(self, n: Array) -> Array:
        return np.asarray(self.many(n[None])[0])

    def labelled(self, rows: Array, **leading: Any) -> DataArray:
        space = self.core.space
        axes = {name: axis.labels for name, axis in space.axes.items() if name not in space.environments}
        values = np.array([space.to_user(row.reshape(self.shape)) for row in rows])
        return space.with_parts(
            series(values.reshape([len(each) for each in (leading | axes).values()]), "counts", **leading, **axes)
        )


@checked("population")
def project(model: Model, n0: Any, steps: int, *, environment: Any = None) -> DataArray:
    """The counts by state at times 0 … `steps`, without noise of either kind. `n0` is as for `simulate`.

    A cycle or a fixed sequence is followed from `environment`; by default, the result is the mean over the stationary
    mix of starts.
    """
    step, steps = _Map(model), whole_number(steps, "steps", least=0)
    memory.require(24.0 * step.size * steps, f"{steps:,} steps of {step.size:,} states", "Use simulate() for totals.")
    check_averaging(step.core, environment)
    years = stepper(step.core).years
    now, shares = years.known_starts(starting_environment(Calculus(step.core), environment).ravel())
    n = np.tile(counts(step.core, n0).ravel(), (len(shares), 1))
    rows = [n[0]]
    for time in range(1, steps + 1):
        with located(f"step {time}"):
            if years.is_random:
                n = np.concatenate([step.many(row[None], years.averaged(at)) for row, at in zip(n, now, strict=True)])
            else:
                n = step.many(n, now)
            refuse_underflow(n.sum(axis=1))
        rows.append(shares @ n)
        now = years.after(now)
    return step.labelled(np.array(rows), time=np.arange(steps + 1))


def _polished(step: _Map, guess: Array) -> Array | None:
    """A fixed point near `guess`, by Newton's method. Dividing by the total keeps it away from extinction."""
    scale = guess.sum()

    def residual(x: Array) -> Array:
        n = np.abs(x) * scale
        return np.asarray((step(n) - x * scale) / n.sum())

    with suppress(NoConvergence, InputError, ValueError, ArithmeticError), np.errstate(all="ignore"):
        x = newton_krylov(
            residual, guess / scale, f_tol=_SETTLED, tol_norm=lambda r: np.abs(r).sum(), maxiter=25, inner_maxiter=60
        )
        # Far out, a population that merely keeps its size or grows ever more slowly also has a small residual.
        return np.asarray(np.abs(x) * scale) if 1e-4 < np.abs(x).sum() < 1e4 else None
    return None


def _hastened(step: _Map, n: Array) -> Array:
    """A population whose structure has settled, scaled to where its slow growth or decline ends, if that is near."""
    after = step(n)
    if not np.abs(after / (after.sum() or 1) - n / n.sum()).sum() < 1e-3:
        return n

    def growing(log_scale: float) -> float:
        return float(step(n * 2**log_scale).sum() / (n.sum() * 2**log_scale) - 1)

    sign = int(np.sign(round(growing(0), 12)))
    for doublings in range(1, _MOST_DOUBLINGS + 1) if sign else ():
        if sign * growing(sign * doublings) <= 0:
            return np.asarray(n * 2 ** brentq(growing, sign * (doublings - 1), sign * doublings))
    return n * 2.0 ** (sign * _MOST_DOUBLINGS)


def _fixed_point(step: _Map, n: Array) -> Array:
    """Damped steps, whose mean lies near the equilibrium even if they cycle, until Newton's method takes over."""
    start = n.sum()
    for round_ in range(_ROUNDS):
        mean, steps = np.zeros(len(n)), int(_STEPS_IN_A_ROUND * 1.6**round_)
        for _ in range(steps):
            n = (n + step(n)) / 2
            mean += n / steps
            if n.sum() < 1e-12 * start:
                return np.zeros(len(n))
            if n.sum() > 1e30 * start:
                raise InputError(
                    "the population grows without bound, so it has no equilibrium. Check the density dependence."
                )
        if (found := _polished(step, mean)) is not None:
            return found
        n = _hastened(step, n) if round_ >= 2 else n
    raise ConvergenceError("no equilibrium was found. Start from other counts, or look at project().")


class Equilibrium(Displayed):
    """A state that the model without noise keeps, from `equilibrium`."""

    def __init__(self, model: Model, step: _Map, n: Array) -> None:
        self._model, self._step, self._n = model, step, n
        #: The number of individuals.
        self.total = float(n.sum())
        #: The Jacobian's eigenvalue of largest modulus. If it is negative or complex, disturbances oscillate.
        self.eigenvalue = self._leading_eigenvalue()
        #: Whether small disturbances die away: |eigenvalue| < 1.
        self.is_stable = bool(abs(self.eigenvalue) < 1 - 1e-7)

    def _leading_eigenvalue(self) -> complex:
        step, n = self._step, self._n
        h, sides = 1e-6 * (self.total or 1e-3), (1, -1) if self.total else (1, 0)

        def derivatives(directions: Array) -> Array:
            ahead, behind = (step.many(n + side * h * directions) for side in sides)
            return np.asarray((ahead - behind) / (h * (sides[0] - sides[1])))

        if step.size <= _DENSE_JACOBIAN:
            values = np.linalg.eigvals(derivatives(np.eye(step.size)))
        else:
            jacobian = LinearOperator(
                (step.size,) * 2, lambda x: derivatives(x[None] / np.abs(x).sum())[0] * np.abs(x).sum(), dtype=float
            )
            try:
                values = eigs(
                    jacobian, 4, v0=np.ones(step.size), ncv=60, tol=1e-7, maxiter=100, rng=0, return_eigenvectors=False
                )
            except ArpackError:
                raise ConvergenceError("ARPACK did not find the leading eigenvalue at the equilibrium.") from None
        leading = values[np.abs(values).argmax()]
        return complex(leading.real, abs(leading.imag))

    @cached_property
    def counts(self) -> DataArray:
        """The individuals in each state."""
        return self._step.labelled(self._n[None])

    @cached_property
    def model(self) -> Model:
        """The linear model with every total held at its value here, for the other analyses."""
        step, n = self._step, self._n.reshape(self._step.shape)
        if step.core.dynamics.rules:
            warn("the linear model has no rules of regulation, so it need not stand still at this equilibrium.")
        return self._model.frozen(
            **{name: np.sum(step.mix * n * each) for name, each in step.core.dynamics.totals.items()}
        )

    def _shown(self) -> tuple[str, Rows]:
        rows = [("stable", "yes" if self.is_stable else "no"), ("leading eigenvalue", f"{self.eigenvalue:.5g}")]
        return f"Equilibrium of {self.total:.7g} individuals", rows


def individual_axes(steady: Equilibrium) -> dict[str, Axis]:
    """The axes that its counts run over."""
    return {str(name): steady._model.axes[str(name)] for name in steady.counts.dims}


@checked("population")
def equilibrium(model: Model, n0: Any = None) -> Equilibrium:
    """An equilibrium of a density-dependent model without noise, stable or not, and its stability.

    If there are several, `n0` says where to search from. The default is one individual in each state.
    """
    step = _Map(model)
    if not (step.core.dynamics.totals or step.core.dynamics.rules):
        raise InputError("no rate depends on current numbers, so there is no equilibrium. Use growth().")
    for name in cycles(step.core):
        raise InputError(
            f"{name} goes round a cycle, so numbers do not stand still. Use project(), or with_environment()."
        )
    start = np.ones(step.size) if n0 is None else counts(step.core, n0).ravel()
    start = start if start.any() else step(start)
    n = _fixed_point(step, start) if start.any() else start
    if not n.any():
        warn("the population dies out from this start, so the equilibrium is extinction. A larger n0 may find another.")
    return Equilibrium(model, step, n)


register(
    Analysis(
        equilibrium, Equilibrium, title="Equilibrium", figures={"counts": Drawing("populations.equilibrium_counts")}
    )
)
