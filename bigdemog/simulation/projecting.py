"""`project`: the counts that a model gives without noise."""

from __future__ import annotations

from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog import memory
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.series import series
from bigdemog.analyses.machinery.start import counts
from bigdemog.analyses.machinery.unusual_years import warn_of_held_drivers
from bigdemog.errors import BigdemogError, located
from bigdemog.model.inputs import whole_number
from bigdemog.model.model import Model, dynamic_core
from bigdemog.simulation.expectation import Expectation, check_range
from bigdemog.simulation.job import check_averaging, first_chances
from bigdemog.simulation.weather import Weather, replayed
from bigdemog.trajectories.randomness import refuse_covariances, years_of

if TYPE_CHECKING:
    from xarray import DataArray


@checked("population", is_linear=False)
def project(model: Model, n0: Any, steps: int, *, environment: Any = None, replay: Any = None) -> DataArray:
    """The counts by state at times 0 … `steps`, without demographic or environmental noise.

    Each step is n(t + 1) = A n(t), where A may depend on the current totals and on time. Rates are their means over
    random environments, and each driver is at its mean, unless it is replayed. A cycle or a fixed sequence of
    environments is followed.

    Parameters
    ----------
    model
        Any model, with or without density dependence.
    n0
        Counts by state, without the environments' axes; or a dict from label to count, if one axis is left.
    steps
        The number of steps to project.
    environment
        Where a cycle or a fixed sequence starts. By default, the result is the mean over the stationary mix of starts.
    replay
        A dict or a table from drivers and environments to their values at each step, as for `simulate`.

    Returns
    -------
    xarray.DataArray
        The counts, as real numbers, along `time` and each of the model's axes but the environments.

    Examples
    --------
    >>> counts = bd.project(bd.example("right_whale"), {"mature": 100}, 10)
    >>> counts.sel(time=1).values.round(1).tolist()
    [13.0, 0.0, 71.0, 29.0, 0.0]
    >>> round(float(counts.sel(time=10).sum()), 1)
    145.7
    """
    core, steps = dynamic_core(model, split=False), whole_number(steps, "steps", least=0)
    space, years = core.space, years_of(core)
    axes = {name: axis.labels for name, axis in space.axes.items() if name not in space.environments}
    size = prod(space.individual_shape)
    memory.require(12.0 * size * (steps + 1), f"{steps:,} steps of {size:,} states", "Use simulate() for totals.")
    refuse_covariances(core)
    check_averaging(core, environment)
    if not (given := replayed(core, replay, steps, 1)):
        warn_of_held_drivers(core)
    firsts, shares = years.known_starts(first_chances(core, environment, given))
    averaged, start = [name for name in years.random if name not in given], counts(core, n0)
    # The rows are written in the engine's order, which is the quick one.
    rows, step = np.zeros((steps + 1, size)), Expectation(core)
    rows[0] = start.ravel()
    for part in np.arange(len(firsts)).reshape((-1, 1) if averaged else (1, -1)):
        weather, time = Weather(core, firsts[part], averaged, None, given=given), 0
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for _, n in step.run(start[..., None] * np.ones(len(part)), weather, steps):
                    check_range((n := n.reshape(size, -1)).sum(axis=0))
                    time += 1
                    rows[time] = n[:, 0] if len(firsts) == 1 else rows[time] + n @ shares[part]
        except BigdemogError:
            with located(f"step {time + 1}"):
                raise
    order = [0, *(1 + space.index(name) for name in space.axes)]
    values = rows.reshape(-1, *space.individual_shape).transpose(order).reshape(-1, *map(len, axes.values()))
    return space.with_parts(series(values, "counts", time=np.arange(steps + 1), **axes))
