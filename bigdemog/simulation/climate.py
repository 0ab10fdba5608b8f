"""How the median time to extinction T responds to a driver c (van de Pol et al. 2010).

dT = (∂T/∂E c) dE c + (∂T/∂sd c) d sd c, and each term splits over the vital rates x on their link scales:
Σ (∂T/∂E x)(∂E x/∂E c), and likewise for standard deviations. Slopes are central differences between
simulations in which each replicate meets the same years.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.arrays import Array
from bigdemog.display import Displayed, Rows
from bigdemog.errors import InputError, unknown
from bigdemog.model.drivers import Drivers, Perturbation
from bigdemog.model.inputs import number
from bigdemog.model.model import Model, dynamic_core
from bigdemog.parallel import spread
from bigdemog.simulation.estimates import smooth_median
from bigdemog.simulation.job import Job

if TYPE_CHECKING:
    from pandas import DataFrame

_YEARS_SAMPLED, _RESAMPLES = 200_000, 200


def _times(task: tuple[Job, int]) -> Array:
    """The time of extinction of each replicate in a batch; one past the end if there is none."""
    job, batch = task
    return job.run(batch).paths["times"][:, 0]


class ClimateSensitivity(Displayed):
    """The slopes of the median time to extinction, from `climate_sensitivity`. Each has its `_error`."""

    def __init__(self, driver: str, estimates: Array, errors: Array, rates: Sequence[str], responses: Array) -> None:
        self.driver = driver
        #: The median time T, and its slopes in the driver's mean and in its standard deviation.
        self.median, self.to_mean, self.to_sd = map(float, estimates[:3])
        self.median_error, self.to_mean_error, self.to_sd_error = map(float, errors[:3])
        self._rates, self._responses = list(rates), responses
        self._derivatives, self._errors = estimates[3:].reshape(-1, 2), errors[3:].reshape(-1, 2)

    @property
    def by_rate(self) -> DataFrame:
        """For each rate and each moment: the slope of T in it, its response to the driver's, and their product."""
        from pandas import DataFrame, Index

        columns: dict[str, Array] = {}
        for place, moment in enumerate(("mean", "sd")):
            derivative, error, response = (
                each[:, place] for each in (self._derivatives, self._errors, self._responses)
            )
            named = {"slope": derivative, "slope_error": error, "response": response}
            named |= {"contribution": derivative * response, "contribution_error": error * np.abs(response)}
            columns |= {f"{moment}_{name}": values for name, values in named.items()}
        return DataFrame(columns, Index(self._rates, name="rate"))

    def _shown(self) -> tuple[str, Rows]:
        return f"Median time to extinction {self.median:.4g} ± {self.median_error:.2g}", [
            (f"per unit of the mean of {self.driver}", f"{self.to_mean:.4g} ± {self.to_mean_error:.2g}"),
            ("per unit of its sd", f"{self.to_sd:.4g} ± {self.to_sd_error:.2g}"),
        ]


def _following(drivers: Drivers, driver: str) -> list[str]:
    """The drivers that depend on `driver` and that no other driver names."""
    reached = {driver}
    for name, each in drivers.each.items():
        reached |= {name} if each.names & reached else set()
    inner = {name for each in drivers.each.values() for name in each.names}
    return [name for name in drivers.each if name in reached - inner - {driver}]


@checked("population", is_linear=False)
def climate_sensitivity(
    model: Model,
    n0: Any,
    steps: int,
    driver: str,
    *,
    rates: Sequence[str] | None = None,
    change: float = 0.05,
    replicates: int = 10_000,
    seed: int | None = None,
    threshold: float = 0,
    workers: Any = None,
    client: Any = None,
) -> ClimateSensitivity:
    """The sensitivity of the median time to extinction to the mean and the standard deviation of a driver.

    The median time T responds to a driver c as dT = (∂T/∂E c) dE c + (∂T/∂sd c) d sd c, where E is the mean. Each term
    splits over the vital rates x, on their link scales, as Σ (∂T/∂E x)(∂E x/∂E c), and likewise for standard
    deviations. The slopes are central differences between simulations in which each replicate meets the same years.

    Parameters
    ----------
    model
        A model with drivers. It may be density dependent.
    n0
        The counts at the start, as for `simulate`.
    steps
        How long to simulate. Over half of the replicates must be extinct by then, in every variant.
    driver
        The name of a driver that varies among years. It may not be binary, since its mean would then set its sd.
    rates
        The drivers that are vital rates, to split the effect over. The default is those that depend on `driver` and
        that no other driver names. Each costs four more simulations.
    change
        The step of the differences, as a share of the standard deviation of what is changed.
    replicates
        The number of populations in each simulation.
    seed, threshold, workers, client
        As for `simulate`.

    Returns
    -------
    ClimateSensitivity
        `median` is T, in steps. `to_mean` and `to_sd` are its slopes per unit of the driver's mean and standard
        deviation. Their standard errors are `median_error`, `to_mean_error` and `to_sd_error`. `by_rate` is a table
        with each rate's slope, response and contribution, for the mean and for the sd. The contributions for the sd
        need not add up to `to_sd`, since it also changes the correlations between rates.

    References
    ----------
    van de Pol et al. (2010)

    Examples
    --------
    >>> birds = bd.Model.from_matrices([["logistic(warmth)"]], [[0.3]], drivers={"warmth": bd.Driver(0, 0.5)})
    >>> found = bd.climate_sensitivity(birds, [20], 40, "warmth", change=0.3, replicates=2000, seed=1)
    >>> round(found.median, -1), found.to_mean > 0
    (10.0, True)
    """
    drivers = dynamic_core(model).dynamics.drivers
    rates = _following(drivers, driver) if rates is None else list(rates)
    for name, known in ((driver, drivers.random), *((rate, drivers.each) for rate in rates)):
        if name not in known:
            raise unknown("driver that varies,", name, known)
    if drivers.each[driver].is_binary:
        raise InputError(f"the mean of {driver} sets its sd, so the two have no separate slopes. Use sweep().")
    if not 0 < number(change, "change") < 1:
        raise InputError(f"change is {change}. Give a share of a standard deviation, such as 0.05.")
    job = replace(Job.of(model, n0, steps, replicates, seed, threshold, summary=True), aligned=True)
    scores = np.random.default_rng(job.seed).standard_normal((len(drivers.random), _YEARS_SAMPLED))

    def moments(perturbation: Perturbation) -> Array:
        drawn = drivers.on_link_scale(scores, {driver: perturbation})
        return np.array([[np.mean(drawn[name]), np.std(drawn[name])] for name in (driver, *rates)])

    means, sds = moments(Perturbation()).T
    if not sds.all():
        raise InputError(f"{[driver, *rates][sds.argmin()]} does not vary. Leave it out.")
    h = change * sds
    responses = np.column_stack(
        [
            (moments(Perturbation(**{name: h[0]})) - moments(Perturbation(**{name: -h[0]})))[1:, place]
            for place, name in enumerate(("mean", "sd"))
        ]
    ) / (2 * h[0])
    variants: list[dict[str, Perturbation]] = [{}]
    for place, name in enumerate((driver, *rates)):
        variants += [{name: Perturbation(mean=side * h[place])} for side in (1, -1)]
        stretched = (
            Perturbation(stretch=side * change, centre=means[place]) if place else Perturbation(sd=side * h[0])
            for side in (1, -1)
        )
        variants += [{name: perturbation} for perturbation in stretched]
    tasks = [(replace(job, perturbations=perturbations), batch) for perturbations in variants for batch in job.batches]
    times = np.concatenate(list(spread(_times, tasks, workers, client))).reshape(len(variants), -1)

    def estimate(weights: Array | None) -> Array:
        medians = np.array(
            [smooth_median(np.bincount(row, weights, job.steps + 2)[:-1], job.replicates) for row in times]
        )
        if np.isinf(medians).any():
            raise InputError(f"under half of the replicates may be extinct after {job.steps:,} steps. Simulate longer.")
        return np.append(medians[0], (medians[1::2] - medians[2::2]) / (2 * np.repeat(h, 2)))

    # Resampling whole replicates keeps the pairing between variants.
    rng = np.random.default_rng([job.seed, 1])
    resamples = [
        estimate(np.bincount(rng.integers(job.replicates, size=job.replicates), None, job.replicates))
        for _ in range(_RESAMPLES)
    ]
    return ClimateSensitivity(driver, estimate(None), np.std(resamples, axis=0, ddof=1), rates, responses)


register(
    Analysis(
        climate_sensitivity,
        ClimateSensitivity,
        title="Sensitivity to a driver",
        figures={name: Drawing("results.climate", (name,)) for name in ("mean", "sd")},
    )
)
