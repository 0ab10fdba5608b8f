"""The environmental variance: that of the growth of total reproductive value over years.

For independent years σ_e² = Var(v′A(Z) w) (Vindenes, Engen & Sæther 2011). For a Markov chain D it is the mean
of (v_e′A_e w / v_d′w − λ)² over last year d and this year e, which extends that formula.
"""

from __future__ import annotations

import numpy as np

from bigdemog.analyses.calculus import Value
from bigdemog.analyses.responses import covariance_of, responses
from bigdemog.analyses.result import Result, scalar
from bigdemog.analyses.shared_years import checked_years, shared_years
from bigdemog.model.laws import divided
from bigdemog.model.model import Model, core_of
from bigdemog.tracing.traced import zeroed

_ROUNDING = 1e-13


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


def environmental_variance(model: Model) -> EnvironmentalVariance:
    """The environmental variance σ_e², from the model's `Environment` axes and its `Fluctuations`; 0 without either."""
    return EnvironmentalVariance(checked_years(core_of(model)))._settled("total")
