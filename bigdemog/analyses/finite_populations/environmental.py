"""The environmental variance: that of the growth of total reproductive value over years.

For independent years σ_e² = Var(v′A(Z) w) (Vindenes, Engen & Sæther 2011). For a Markov chain D it is the mean
of (v_e′A_e w / v_d′w − λ)² over last year d and this year e, which extends that formula.
"""

from __future__ import annotations

import numpy as np

from bigdemog.analyses.finite_populations.randomness import Years
from bigdemog.analyses.finite_populations.responses import covariance_of, responses
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, bars, if_years_differ, register
from bigdemog.analyses.machinery.result import Result, scalar, settled
from bigdemog.arrays import divided
from bigdemog.model.model import Model, core_of
from bigdemog.tracing.traced import zeroed

#: Above this variance on the log scale, growth varies by over 30% a year.
LARGE_NOISE = 0.1
_ROUNDING, _NOTABLE_GAP = 1e-13, 1e-3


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
    if not (variance and calculus.space.environments):
        return ""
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
    """The environmental variance σ_e², from the model's `Environment` axes and its `Fluctuations`; 0 without either."""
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
