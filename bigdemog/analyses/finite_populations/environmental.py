"""The environmental variance: that of the growth of total reproductive value over years.

For independent years σ_e² = Var(v′A(Z) w) (Vindenes, Engen & Sæther 2011). For a Markov chain D it is the mean
of (v_e′A_e w / v_d′w − λ)² over last year d and this year e, which extends that formula.
"""

from __future__ import annotations

import numpy as np

from bigdemog.analyses.finite_populations.responses import covariance_of, responses
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, bars, if_years_differ, register
from bigdemog.analyses.machinery.result import Result, scalar, settled
from bigdemog.arrays import divided
from bigdemog.errors import InputError
from bigdemog.model.built.core import within_year
from bigdemog.model.model import Model, core_of
from bigdemog.tracing.traced import zeroed
from bigdemog.trajectories.randomness import Years
from bigdemog.trajectories.runs import Runs

#: Above this variance on the log scale, growth varies by over 30% a year.
LARGE_NOISE = 0.1
_ROUNDING, _NOTABLE_GAP, _TRIAL_WORK = 1e-13, 1e-3, 3e8


def _growth_by_year(year: Calculus, v: Value, w: Value, expected: Value) -> Value:
    """v′A w less its mean, and the square of that, in each state of each year."""
    space = year.space
    individual = tuple(axis for axis, name in enumerate(space.names[:-1]) if name not in space.environments)
    gain = w * (year.product(within_year(year.core, year.core.pathways), v, transposed=True) - expected)
    deviation = (gain.reshape(space.shape).sum(individual, keepdims=True) + np.zeros(space.shape)).reshape(-1)
    return np.stack([deviation, deviation**2])


class EnvironmentalVariance(Result):
    """The variance of growth from year to year, from `environmental_variance`."""

    def _on_log_scale(self) -> Value:
        calculus = self._calculus
        years = shared_years(calculus)
        # v_e′A_e w is λ times `now`′w, whose expectation from last year is v_d′w.
        deviation = years.total(years.now) - 1
        square = years.step(deviation**2, True)
        spread = square - years.step(deviation, True) ** 2
        spread = zeroed(spread, spread <= _ROUNDING * square + _ROUNDING**2)
        total = (years.mix * divided(spread, years.stock**2)).sum()
        if calculus.core.drawn:
            shape, w = calculus.space.shape, (years.w + np.zeros(calculus.space.shape)).reshape(-1)
            first_two = calculus.over_years(
                _growth_by_year, years.v.reshape(-1), w, (years.rate * years.now).reshape(-1)
            )
            mean, square = (years.total(first_two[row].reshape(shape)) for row in (0, 1))
            total = total + (years.weights(2) * np.maximum(square - mean**2, 0.0)).sum() / years.rate**2
        if calculus.core.fluctuating:
            blank = np.zeros(calculus.space.size)
            growth = [years.total((sum(parts) + blank).reshape(calculus.space.shape)) for parts in responses(calculus)]
            total = total + (years.weights(2) * covariance_of(calculus, growth, growth)).sum() / years.rate**2
        return total

    @scalar
    def total(self) -> Value:
        """σ_e² on the natural scale."""
        return self._on_log_scale() * shared_years(self._calculus).rate ** 2

    @scalar
    def on_log_scale(self) -> Value:
        """σ_e² / λ², as in Engen et al. 2005 and in the diffusion."""
        return self._on_log_scale()


def large_noise(calculus: Calculus, variance: float) -> str:
    """Why environmental noise of this variance, on the log scale, is not small; empty if it is."""
    if variance > LARGE_NOISE:
        return f"the environmental variance is {variance:.3g} on the log scale, which is not small"
    reason = _unlike_years(calculus, variance) if variance and calculus.space.environments else ""
    return reason or calculus.shared("trial run", lambda: _by_a_trial_run(calculus, variance))


def _by_a_trial_run(calculus: Calculus, variance: float) -> str:
    """Years can change the structure, and so later growth, without changing this year's reproductive value."""
    core = calculus.core.drawn.core if calculus.core.drawn else calculus.core
    if core.fluctuating or not (core.dynamics.drivers.random or Years(core.space).is_random):
        return ""
    years, affordable = (
        shared_years(calculus),
        _TRIAL_WORK / (core.entries_of_a_year + core.A.work / Years(core.space).size),
    )
    replicates = int(np.clip(affordable / 300, 4, 64))
    runs = Runs(core, 250 if replicates > 4 else 100, replicates, 0, max(4, replicates // 8), years.w, years.mean_v)
    try:
        found = runs.estimate()
    except InputError as error:
        return str(error).rstrip(".")
    expected = np.log(years.rate) - variance / 2
    if abs(found.log_rate - expected) > max(4 * found.sampling_error, _NOTABLE_GAP, 0.1 * abs(expected)):
        return (
            f"years change the structure, or it does not mix: a short run gives a log growth rate of "
            f"{found.log_rate:.3g} ± {found.standard_error:.1g}, and small noise gives {expected:.3g}"
        )
    if replicates >= 32 and abs(found.variance - variance) > max(_NOTABLE_GAP, 1.5 * min(found.variance, variance)):
        return (
            f"in a short run, the variance of log size grows by {found.variance:.2g} a step, and not by {variance:.2g}"
        )
    return ""


def _unlike_years(calculus: Calculus, variance: float) -> str:
    years, chain = shared_years(calculus), Years(calculus.space).chain.tocoo()
    value, expected, met = years.total(years.now).ravel(), years.stock.ravel(), years.mix.ravel()[chain.col] > 0
    ratios, chances = value[chain.row[met]] / expected[chain.col[met]], (years.mix.ravel()[chain.col] * chain.data)[met]
    if (worst := ratios.min()) < 1 / 3:
        return f"the worst year leaves only {worst:.2g} of the reproductive value that was expected"
    # How long a good or a bad spell lasts, from the correlation of one year's value with the next's.
    deviation = value - years.mix.ravel() @ value
    weighted = years.mix.ravel() * deviation
    spell = (weighted @ deviation) / max(weighted @ (deviation - chain.T @ deviation), 1e-300)
    if variance * spell > 3 * LARGE_NOISE:
        return f"environments last about {spell:.0f} steps, over which their effects add up to much"
    # The mean log of each year's growth needs no expansion in the noise, so the gap shows what the expansion omits.
    gap = abs(chances @ np.log(ratios) + chances @ (ratios - 1) ** 2 / 2)
    if gap > max(_NOTABLE_GAP, 0.1 * abs(np.log(years.rate) - variance / 2)):
        return f"good and bad years are so unlike that the log growth rate may be off by {gap:.1g}"
    return ""


@checked("population")
def environmental_variance(model: Model) -> EnvironmentalVariance:
    """The environmental variance σ_e², from `Environment` axes, drivers and `Fluctuations`; 0 without any.

    It is the variance, from year to year, of the growth of a large population's total reproductive value. For
    independent years Z, σ_e² = Var(v′A(Z) w), where w and v belong to the mean matrix. For a Markov chain of
    environments it is the mean of (v_e′A_e w / v_d′w − λ)² over last year d and this year e, where v_d is the
    reproductive value after a year d. That form is this package's extension of the published one, and is 0 for a
    periodic chain.

    Parameters
    ----------
    model
        A `Model`.

    Returns
    -------
    EnvironmentalVariance
        `total` is σ_e² on the natural scale. `on_log_scale` is σ_e² / λ², which `diffusion` and `stochastic_growth`
        use.

    References
    ----------
    Engen, Lande, Sæther & Weimerskirch (2005); Vindenes, Engen & Sæther (2011).

    Examples
    --------
    >>> model = bd.example("engen_four_ages")
    >>> result = bd.environmental_variance(model)
    >>> round(result.total, 4), round(result.on_log_scale, 4)
    (0.0101, 0.0106)
    """
    return settled(EnvironmentalVariance(checked_years(core_of(model))), "total")


register(
    Analysis(
        environmental_variance,
        EnvironmentalVariance,
        title="Environmental variance",
        applies=if_years_differ,
        place=11,
        meanings={
            "total": "The variance of a large population's growth from one step to the next.",
            "on_log_scale": "The same, divided by the square of the growth rate.",
        },
        ranked=("total",),
        figures={"total": bars("environmental variance", "total", "on_log_scale")},
    )
)
