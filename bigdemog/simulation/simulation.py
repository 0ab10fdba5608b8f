"""`simulate`, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog import memory
from bigdemog.analyses.finite_populations.diffusion import diffusion
from bigdemog.analyses.finite_populations.shared_years import shared_years
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Array, frozen
from bigdemog.display import Displayed, Rows
from bigdemog.errors import BigdemogError, InputError, unknown, warn
from bigdemog.model.inputs import number
from bigdemog.model.model import Model, core_of, dynamic_core
from bigdemog.parallel import spread
from bigdemog.progress import shown
from bigdemog.simulation import estimates
from bigdemog.simulation.cells import look_up
from bigdemog.simulation.job import DRAWN, Job
from bigdemog.simulation.tally import Tally, added, size_of
from bigdemog.trajectories.randomness import years_of

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MEASURES = ("totals", "reproductive_value")
# On a larger model, finding v may cost more than the simulation, so it waits until it is asked for.
_QUICK_VECTORS = 20_000


def valued(job: Job) -> Job:
    """The job that also records total reproductive value."""
    core = core_of(job.model)
    years = shared_years(Calculus(core))
    now = (job.first.reshape(years.mix.shape) * years.now).sum(axis=years.environments, keepdims=True)
    reproductive_value = np.array(years.v if not job.averaged else years.mean_v)
    return replace(
        job,
        reproductive_value=reproductive_value,
        first_reproductive_value=float(job.count @ look_up(core.space, now, job.state)),
    )


def prepared(job: Job) -> Job:
    """The job, checked for size, and with reproductive values if they come cheaply."""
    drivers = dynamic_core(job.model).dynamics.drivers.each
    if not job.summary:
        what = f"{job.replicates:,} replicates of {job.steps:,} steps"
        more = 0 if job.kept is None else job.counts_kept + len(drivers) + 1
        remedy = "Keep only a summary: summary=True." if job.kept is None else "Keep fewer axes."
        memory.require(20.0 * job.replicates * (job.steps + 1) * (1 + more), what, remedy)
        if job.model.size <= _QUICK_VECTORS and not drivers:
            with suppress(BigdemogError):
                return valued(job)
    return job


def _dataset(coordinates: dict[str, Any], **columns: Any) -> Dataset:
    from xarray import Dataset

    return Dataset({name: series(values, name, **coordinates) for name, values in columns.items()})


class Simulation(Displayed):
    """Replicate populations, from `simulate`. Each estimate comes as a Dataset with its `standard_error`."""

    def __init__(self, job: Job, tally: Tally, again: Callable[[Job], Tally]) -> None:
        self._job, self._tally, self._again = job, tally, again
        self.replicates, self.steps, self.threshold = job.replicates, job.steps, job.threshold
        #: The seed that repeats this simulation.
        self.seed = job.seed
        self._time = {"time": np.arange(job.steps + 1)}

    def _shown(self) -> tuple[str, Rows]:
        extinct, tally = self._tally.extinctions.sum() / self.replicates, self._tally
        median = estimates.time_quantile(tally.extinctions, self.replicates, np.array(0.5))
        return f"Simulation of {self.replicates:,} replicates for {self.steps:,} steps (seed {self.seed})", [
            ("mean total at the end", f"{tally.mean[-1]:.6g} ± {self._mean_error[-1]:.2g}"),
            ("share extinct by the end", f"{extinct:.4g} ± {np.sqrt(extinct * (1 - extinct) / self.replicates):.2g}"),
            ("median time to extinction", f"{median:g}" if median < np.inf else f"over {self.steps:,}"),
        ]

    def _paths(self, name: str) -> Array:
        if name not in _MEASURES:
            raise unknown("measure", name, _MEASURES)
        if self._job.summary:
            raise InputError("a summary keeps no single replicates. Simulate with summary=False.")
        if name not in self._tally.paths:
            self._tally.paths[name] = self._again(valued(self._job)).paths[name]
        return self._tally.paths[name]

    def _labelled(self, name: str) -> DataArray:
        from xarray import DataArray

        coordinates = {"replicate": np.arange(self.replicates), **self._time}
        return DataArray(frozen(self._paths(name)), coordinates, tuple(coordinates), name)

    @cached_property
    def totals(self) -> DataArray:
        """The number of individuals in each replicate at each time, from 0."""
        return self._labelled("totals")

    @cached_property
    def reproductive_value(self) -> DataArray:
        """The total reproductive value v′n in each replicate at each time. It needs a linear model."""
        return self._labelled("reproductive_value")

    @cached_property
    def counts(self) -> DataArray:
        """The individuals in each replicate at each time, along the axes named in `keep`."""
        job = self._job
        if job.kept is None:
            raise InputError('only the totals were kept. Simulate with `keep`, as in keep="stage".')
        labels = {"replicate": np.arange(self.replicates), **self._time}
        for name in labels.keys() & job.kept:
            raise InputError(f"the axis {name} has the name of a dimension of the result. Rename it.")
        labels |= {name: job.model.axes[name].labels for name in job.kept}
        values = self._tally.paths["counts"].reshape([len(each) for each in labels.values()])
        return dynamic_core(job.model).space.with_parts(series(values, "counts", **labels))

    @cached_property
    def drawn(self) -> Dataset:
        """Each driver and environment of the step from each time. Drivers are NaN once a replicate has died out."""
        from xarray import Dataset

        self._paths("totals")
        job, core = self._job, dynamic_core(self._job.model)
        paths = (self._tally if job.kept is not None else self._again(replace(job, kept=()))).paths
        met = years_of(core).along_each(paths["environments"])
        found = {name: core.space.axes[name].labels[x] for name, x in met.items() if name not in job.averaged}
        found |= {name: paths[DRAWN + name] for name in core.dynamics.drivers.each}
        coordinates = {"replicate": np.arange(self.replicates), "time": np.arange(self.steps)}
        for name in coordinates.keys() & found.keys():
            raise InputError(f"{name} is also the name of a dimension of the result. Rename it.")
        return Dataset({name: (tuple(coordinates), frozen(x)) for name, x in found.items()}, coordinates)

    @property
    def _mean_error(self) -> Array:
        if self.replicates == 1:
            return np.full(self.steps + 1, np.inf)
        return np.asarray(np.sqrt(self._tally.squares / (self.replicates - 1) / self.replicates))

    @cached_property
    def mean(self) -> Dataset:
        """The mean `total` at each time, extinct replicates included."""
        return _dataset(self._time, total=self._tally.mean, standard_error=self._mean_error)

    def _binned_quantiles(self, q: Array) -> Array:
        counts = self._tally.histogram
        assert counts is not None
        found = np.zeros((len(q), self.steps + 1))
        for time in range(self.steps + 1):
            row = slice(*counts.indptr[time : time + 2])
            running = np.cumsum([self.replicates - counts.data[row].sum(), *counts.data[row]])
            found[:, time] = size_of(
                np.append(0, counts.indices[row])[np.searchsorted(running, q * self.replicates - 1e-9)]
            )
        return np.rint(found) if self._job.has_demographic_noise else found

    def quantiles(self, q: Any = QUANTILES, of: str = "totals") -> Dataset:
        """The `size` that a share q of the replicates does not exceed, by time. A summary has it to within 0.6%."""
        shares = np.atleast_1d(estimates.shares(q))
        binned = self._job.summary and of == "totals"
        quantile = (
            self._binned_quantiles if binned else partial(np.quantile, self._paths(of), axis=0, method="inverted_cdf")
        )
        size, error = estimates.with_error(quantile, shares, self.replicates)
        return _dataset({"quantile": shares, **self._time}, size=size, standard_error=error)

    def _first_falls(self, threshold: float | None, of: str) -> Array:
        """The time at which each replicate first falls to the threshold; one past the end if it does not."""
        fallen = self._paths(of) <= (self.threshold if threshold is None else number(threshold, "threshold"))
        return np.where(fallen.any(axis=1), fallen.argmax(axis=1), self.steps + 1)

    def _extinctions(self, threshold: float | None, of: str) -> Array:
        if (threshold is None or number(threshold, "threshold") == self.threshold) and of == "totals":
            return self._tally.extinctions
        return np.bincount(self._first_falls(threshold, of), minlength=self.steps + 2)[:-1]

    def extinction_times(self, threshold: float | None = None, of: str = "totals") -> Dataset:
        """For each replicate, the `time` at which it first falls to the threshold, or the end if it is `censored`."""
        times, coordinates = self._first_falls(threshold, of), {"replicate": np.arange(self.replicates)}
        return _dataset(coordinates, time=np.minimum(times, self.steps)).assign(
            censored=("replicate", times > self.steps)
        )

    def extinction_curve(self, threshold: float | None = None, of: str = "totals") -> Dataset:
        """The `probability` of having fallen to the threshold by each time."""
        curve = np.cumsum(self._extinctions(threshold, of)) / self.replicates
        return _dataset(self._time, probability=curve, standard_error=np.sqrt(curve * (1 - curve) / self.replicates))

    def extinction_quantile(self, q: Any = 0.5, threshold: float | None = None, of: str = "totals") -> Dataset:
        """The `time` by which a share q of the replicates is extinct. Censored runs count as living longer."""
        shares = estimates.shares(q)
        quantile = partial(estimates.time_quantile, self._extinctions(threshold, of), self.replicates)
        time, error = estimates.with_error(quantile, shares, self.replicates)
        if np.isinf(time).any():
            warn(f"too few are extinct after {self.steps:,} steps, so a quantile is given as inf. Simulate longer.")
        return _dataset({"quantile": shares} if shares.ndim else {}, time=time, standard_error=error)

    def _table(self) -> Dataset:
        """What a file holds of it."""
        from xarray import Dataset, merge

        job = self._job
        about = {"model": job.model.name, "seed": str(job.seed), "threshold": job.threshold}
        if not job.summary:
            values = {} if job.reproductive_value is None else {"reproductive_value": self.reproductive_value}
            if job.kept is not None:
                values |= {"counts": self.counts, **{str(name): x for name, x in self.drawn.items()}}
            return merge([{"total": self.totals}, *({k: x} for k, x in values.items())], join="outer").assign_attrs(
                about
            )
        curve, sizes = self.extinction_curve(), self.quantiles()
        columns = {"mean": self.mean.total, "mean_error": self.mean.standard_error}
        columns |= {"extinct": curve.probability, "extinct_error": curve.standard_error}
        for q in sizes["quantile"].values:
            row = sizes.sel(quantile=q, drop=True)
            columns |= {f"q{100 * q:02.0f}": row["size"], f"q{100 * q:02.0f}_error": row.standard_error}
        return Dataset(columns, attrs=about)

    def compare_with_diffusion(self, q: Any = QUANTILES, threshold: float = 1) -> Dataset:
        """The extinction curve and the quantiles of total reproductive value, beside those of the model's diffusion.

        In both, a population that falls to the threshold counts as zero from then on.
        """
        job, shares, values = self._job, np.atleast_1d(estimates.shares(q)), self._paths("reproductive_value")
        full = diffusion(job.model)
        approximation = diffusion(
            log_growth=full.log_growth,
            demographic_on_log_scale=full.demographic_on_log_scale * job.has_demographic_noise,
            environmental_on_log_scale=full.environmental_on_log_scale * job.environmental,
        )
        curve, start = self.extinction_curve(threshold, "reproductive_value"), float(values[0, 0])
        paths = approximation.paths(
            start, self.steps, replicates=min(max(self.replicates, 2000), 20_000), seed=job.seed, threshold=threshold
        )
        absorbed = values * (self._time["time"] < self._first_falls(threshold, "reproductive_value")[:, None])
        over_time = _dataset(
            self._time,
            simulated_extinction=curve.probability,
            standard_error=curve.standard_error,
            diffusion_extinction=approximation.extinction_probability(start, self._time["time"], threshold),
        )
        sizes = {
            "simulated_size": np.quantile(absorbed, shares, axis=0),
            "diffusion_size": np.quantile(paths, shares, axis=0),
        }
        return over_time.merge(_dataset({"quantile": shares, **self._time}, **sizes))


def stored_table(simulation: Simulation) -> Dataset:
    return simulation._table()


@checked("population", is_linear=False)
def simulate(
    model: Model,
    n0: Any,
    steps: int,
    replicates: int = 1000,
    seed: int | None = None,
    *,
    threshold: float = 0,
    environment: Any = None,
    demographic: bool = True,
    environmental: bool = True,
    summary: bool = False,
    keep: Any = None,
    replay: Any = None,
    workers: Any = None,
    client: Any = None,
) -> Simulation:
    """Simulate replicate populations of whole individuals.

    In each step a replicate draws its environment and its drivers once. It then draws the survivors of each occupied
    state, their destinations, and the offspring, under the model's offspring laws. Density dependence and rules of
    regulation act on the individuals who are there.

    Parameters
    ----------
    model
        The model to simulate.
    n0
        Counts by state, without the environments' axes; or a dict from label to count, if one axis is left.
    steps
        The number of steps in each replicate.
    replicates
        The number of independent populations.
    seed
        The same seed gives the same result, however the work is spread. The default draws one.
    threshold
        A replicate is extinct once its total is no more than this. It still runs on.
    environment
        The first environment. The default draws it from the stationary mix.
    demographic
        If false, counts follow their expectations, and are real numbers.
    environmental
        If false, rates are their means over the stationary mix, and each driver is at its mean. A cycle or a fixed
        sequence is still followed.
    summary
        Keep no single replicates, so that memory does not grow with their number.
    keep
        An axis or a list of axes, or True for all. The result's `counts` then run along them.
    replay
        A dict or a table from drivers and environments to their values at each step, such as a result's `drawn`. What
        it leaves out is drawn as usual.
    workers, client
        A number of local processes, or a `dask.distributed.Client`.

    Returns
    -------
    Simulation
        `totals` is the number of individuals by replicate and time, and `reproductive_value` is v′n, for a linear
        model. `counts` runs along the kept axes, and `drawn` holds the years that each replicate met. `mean` and
        `quantiles()` give the size by time, `extinction_curve()` the probability of extinction by each time, and
        `extinction_quantile()` the time by which a share is extinct; each is an xarray Dataset with a `standard_error`.
        `extinction_times()` gives each replicate's time, `compare_with_diffusion()` sets the results beside the
        diffusion's, and `seed` repeats the run.

    Examples
    --------
    >>> runs = bd.simulate(bd.example("right_whale"), {"mature": 100}, steps=10, replicates=500, seed=1)
    >>> runs.totals.shape
    (500, 11)
    >>> round(float(runs.mean.total.sel(time=10)), -1)
    150.0
    >>> float(runs.extinction_curve().probability.sel(time=10))
    0.0
    """
    dynamic_core(model)
    options = threshold, environment, demographic, environmental, summary, keep, replay
    job = prepared(Job.of(model, n0, steps, replicates, seed, *options))
    return Simulation(job, run(job, workers, client), run)


def run(job: Job, workers: Any = None, client: Any = None) -> Tally:
    return added(shown(spread(job.run, job.batches, workers, client), len(job.batches), "batches"), job.replicates)


register(
    Analysis(
        simulate,
        Simulation,
        title="Simulation",
        figures={"fan": Drawing("populations.fan"), "extinction": Drawing("populations.simulated_extinction")},
    )
)
