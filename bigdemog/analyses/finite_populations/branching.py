"""Exact results for the population as a branching process, to set beside the diffusion."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.finite_populations import lineages, projection_moments
from bigdemog.analyses.finite_populations.shared_years import starting_environment
from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.births import broods
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.result import Result, method, per_state
from bigdemog.analyses.machinery.series import series
from bigdemog.analyses.machinery.start import counts
from bigdemog.arrays import SMALLEST, Array
from bigdemog.display import Rows
from bigdemog.errors import InputError
from bigdemog.model.built.core import within_year
from bigdemog.model.inputs import finite_array, whole_number
from bigdemog.model.model import Model, core_of
from bigdemog.model.states.quantities import Quantity
from bigdemog.tracing.traced import plain
from bigdemog.trajectories.randomness import Years

if TYPE_CHECKING:
    from xarray import DataArray


class Branching(Result):
    """Exact extinction risk and moments of population size, from `branching`.

    Counts `n0` have no environment axis. `environment` names the first one; by default it is drawn from the
    stationary mix.
    """

    def _shown(self) -> tuple[str, Rows]:
        return f"Branching process on {self._calculus.space.size:,} states", []

    def _require_lineages(self) -> None:
        if Years(self._calculus.space).is_random or self._calculus.core.drawn:
            raise InputError(
                "in a random environment lineages share their luck, so extinction has no exact formula. "
                "Use diffusion(), or hold the environment with with_environment()."
            )
        for brood in broods(self._calculus):
            brood.require_distribution()

    def _refuse_drivers(self) -> None:
        if self._calculus.core.drawn:
            raise InputError("with drivers, only the mean has an exact formula here. Use simulate() for the variance.")

    def _survival_at(self, times: Array) -> dict[int, Array]:
        self._calculus.without_derivative("the chance of extinction by a given time")
        wanted = {whole_number(float(t), "t", least=0) for t in times.ravel()}
        y, found = np.ones(self._calculus.space.size), dict[int, Array]()
        for t in range(max(wanted, default=0) + 1):
            found |= {t: y} if t in wanted else {}
            before, y = y, np.clip(lineages.step_back(self._calculus, y), 0, 1)
            if (np.abs(y - before) <= 1e-16 * y + 1e-300).all():
                break
        return dict.fromkeys(wanted, y) | found

    @per_state
    def extinction_by_state(self) -> Value:
        """The chance that the lineage of one individual in each state ultimately dies out."""
        self._require_lineages()
        return 1 - lineages.ultimate_survival(self._calculus)

    def extinction_by_state_at(self, t: int) -> DataArray:
        """The chance that it has died out by time `t`."""
        self._require_lineages()
        y = self._survival_at(np.array(whole_number(t, "t", least=0)))[int(t)]
        return self._calculus.space.labelled(1 - y, "extinction_by_state")

    @method
    def extinction_probability(self, n0: Any, t: Any = None, *, environment: Any = None) -> Value:
        """The chance that no individual is left: ever, or by each time `t`."""
        self._require_lineages()
        calculus, space = self._calculus, self._calculus.space
        n, first = counts(calculus.core, n0), starting_environment(calculus, environment)
        individual = tuple(axis for axis, name in enumerate(space.names) if name not in space.environments)

        def all_lost(y: Value) -> Value:
            certain = (y >= 1).reshape(space.shape)
            logs = np.log1p(-np.where(certain, 0.0, y.reshape(space.shape)))
            possible = ~(certain & (n > 0)).any(axis=individual, keepdims=True)
            return (first * possible * np.exp((n * logs).sum(axis=individual, keepdims=True))).sum()

        if t is None:
            return all_lost(lineages.ultimate_survival(calculus))
        times = finite_array(t, "t")
        found = self._survival_at(times)
        return np.array([all_lost(found[int(each)]) for each in times.ravel()]).reshape(times.shape)

    def _begin(self, n0: Any, steps: int, environment: Any) -> tuple[Array, Array, int]:
        first = plain(starting_environment(self._calculus, environment))
        return counts(self._calculus.core, n0), first, whole_number(steps, "steps", least=0)

    def _weights(self, weights: Any) -> Array:
        """A grid of what each individual counts for."""
        space = self._calculus.space
        grid = Quantity(weights, "weights")(self._calculus.core.scope)
        if any(grid.shape[space.index(name)] > 1 for name in space.environments):
            raise InputError("the weights vary with the environment. Give one weight for each individual state.")
        return grid

    def _over_time(self, values: Any, name: str) -> DataArray:
        if not np.isfinite(values).all():
            raise InputError(f"the {name} overflows at step {np.argmin(np.isfinite(values))}. Ask for fewer steps.")
        if (tiny := (np.abs(values) < SMALLEST) & (np.asarray(values) != 0)).any():
            raise InputError(f"the {name} underflows at step {tiny.argmax()}. Ask for fewer steps.")
        return series(values, name, time=np.arange(len(values)))

    def mean(self, n0: Any, steps: int, *, weights: Any = 1, environment: Any = None) -> DataArray:
        """The mean of total size at times 0 … `steps`. With `weights`, given as a rate is, of the weighted total."""
        space, (n, first, steps) = self._calculus.space, self._begin(n0, steps, environment)
        path, c = projection_moments.means(self._calculus, space.vector(n * first), steps), self._weights(weights)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._over_time([np.sum(c * each.reshape(space.shape)) for each in path], "mean")

    def variance(self, n0: Any, steps: int, *, weights: Any = 1, environment: Any = None) -> DataArray:
        """The variance of that total. In a random environment it needs the whole covariance matrix."""
        calculus, space, (n, first, steps) = self._calculus, self._calculus.space, self._begin(n0, steps, environment)
        c = self._weights(weights)
        self._refuse_drivers()
        with np.errstate(over="ignore", invalid="ignore"):
            if Years(space).is_random:
                c = np.broadcast_to(c, n.shape).ravel()
                values = [c @ G @ c for G in projection_moments.covariances(calculus, n.ravel(), first.ravel(), steps)]
                return self._over_time(np.maximum(values, 0), "variance")
            # Each first environment fixes all later ones.
            cases = np.flatnonzero(first)
            starts = (space.vector(n * (np.arange(first.size) == case).reshape(first.shape)) for case in cases)
            found = np.array([projection_moments.total_moments(calculus, x, space.vector(c), steps) for x in starts])
            chances = first.ravel()[cases]
            total = chances @ (found[:, 1] + (found[:, 0] - chances @ found[:, 0]) ** 2)
        return self._over_time(np.maximum(total, 0), "variance")

    def covariance(self, n0: Any, steps: int, *, environment: Any = None) -> Array:
        """The dense covariance matrix of the counts at time `steps`, over flattened states, if it fits in memory."""
        n, first, steps = self._begin(n0, steps, environment)
        self._refuse_drivers()
        with np.errstate(over="ignore", invalid="ignore"):
            G = deque(projection_moments.covariances(self._calculus, n.ravel(), first.ravel(), steps), 1)[0]
        if not np.isfinite(G).all():
            raise InputError(f"the covariance overflows within {steps:,} steps. Ask for fewer.")
        order = self._calculus.space.to_user(np.arange(n.size).reshape(n.shape)).ravel()
        return np.asarray(G[np.ix_(order, order)])


@checked("population", omits_regulation=True)
def branching(model: Model) -> Branching:
    """The exact chance of extinction, and the exact mean and variance of size over time.

    The population is a branching process: given the environment, individuals survive and breed independently, by the
    model's offspring laws. Extinction means that no individual is left. Unlike `diffusion`, this holds for the smallest
    populations.

    In a random environment, lineages share their luck and extinction has no exact formula, so only the moments are
    given. With random drivers, only the mean is.

    Parameters
    ----------
    model
        A `Model` without `Fluctuations`.

    Returns
    -------
    Branching
        `extinction_by_state` is the chance that the lineage of one individual in each state ever dies out, and
        `extinction_by_state_at(t)` the chance by time t. `extinction_probability(n0, t)` is that for a population with
        the counts n0, by time t or, without t, ever. `mean(n0, steps)` and `variance(n0, steps)` follow total size from
        time 0, and `covariance(n0, steps)` is that of the last counts. Counts have no environment axis: the keyword
        `environment` names the first one, which is otherwise drawn from the stationary mix.

    Examples
    --------
    >>> result = bd.branching(bd.example("right_whale"))
    >>> round(float(result.extinction_probability({"mature": 5})), 3)
    0.017
    >>> result.mean({"mature": 5}, 2).values.round(2).tolist()
    [5.0, 5.65, 5.83]
    """
    core = core_of(model)
    require_probabilities(core)
    within_year(core, [*core.survival, *core.reproduction])
    if core.fluctuating:
        raise InputError("exact results need the years themselves, not their covariances. Use an Environment axis.")
    calculus = Calculus(core)
    if not core.drawn:
        broods(calculus)
    return Branching(calculus)


register(
    Analysis(
        branching, Branching, title="Branching process", figures={"extinction": Drawing("populations.exact_extinction")}
    )
)
