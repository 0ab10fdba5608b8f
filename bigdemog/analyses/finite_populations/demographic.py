"""The demographic variance (Engen et al. 2005; Vindenes et al. 2011; Caswell & Vindenes 2018).

With μ_s, σ_s² the mean and variance of v over a survivor's destinations, and μ_b, σ_b² over one offspring's,
an individual's contribution to next year's total reproductive value has the variance

    q = [s σ_s² + μ_s² s(1 − s)] + [b σ_b² + μ_b² σ_B²] + 2 μ_s μ_b σ_BS,

and σ_d² = w′q. Every term is a product of U′ or F′ with v or v∘v, so no covariance matrix is formed.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from bigdemog.analyses.finite_populations.responses import covariance_of, responses
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years
from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.births import broods, survival_variance
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, if_it_breeds, profile, register
from bigdemog.analyses.machinery.result import Result, fact, per_state, scalar, settled
from bigdemog.arrays import divided
from bigdemog.errors import InputError
from bigdemog.model.built.core import within_year
from bigdemog.model.laws import Bernoulli
from bigdemog.model.model import Model, core_of
from bigdemog.tracing.traced import plain, zeroed

if TYPE_CHECKING:
    from xarray import DataArray

SOURCES = ("survival", "reproduction", "covariance")
_ROUNDING = 1e-13


def contribution_variance(calculus: Calculus, v: Value) -> list[Value]:
    """The three parts of q, for any value v of next year's states, given this year's environment."""
    core, s, square = calculus.core, calculus.survival(), v * v
    survivors = within_year(core, core.survival)
    Uv, Uvv = (calculus.product(survivors, x, transposed=True) for x in (v, square))
    from_survival = Uvv - Uv**2
    if (given := survival_variance(calculus)) is not None:
        from_survival = from_survival + divided(Uv, s) ** 2 * (given - s * (1 - s))
    from_survival = zeroed(from_survival, from_survival < _ROUNDING * plain(Uvv))

    from_births: Value = np.zeros(calculus.space.size)
    gains = []
    for brood in broods(calculus):
        births = within_year(core, [brood.pathway])
        Fv, Fvv = (calculus.product(births, x, transposed=True) for x in (v, square))
        # b μ_b². Where b = 0 both forms are 0, and the second has the derivative of a first offspring.
        alike = np.where(brood.mean > 0, divided(Fv**2, brood.mean), Fvv)
        from_births = from_births + Fvv + alike * brood.extra_dispersion
        if brood.is_tied:
            gains.append(Fv * brood.gain_by_surviving)
    for first, second in combinations(gains, 2):
        from_births = from_births + 2 * s * (1 - s) * first * second
    return [from_survival, from_births, 2 * (1 - s) * Uv * sum(gains)]


def _without_years(calculus: Calculus, parts: list[Value]) -> list[Value]:
    """Take out what fluctuating rates put down to the year: p(1 − p) − Var(P) is the variance within one."""
    surviving, *breeding = zip(*responses(calculus), strict=True)
    from_survival, from_births, from_both = parts
    if survival_variance(calculus) is None:
        from_survival = from_survival - covariance_of(calculus, surviving, surviving)
    for brood, response in zip(broods(calculus), breeding, strict=False):
        if isinstance(brood.law, Bernoulli):
            from_births = from_births - covariance_of(calculus, response, response)
        if brood.is_tied and brood.covariance is None:
            from_both = from_both - 2 * covariance_of(calculus, surviving, response)
    for name, before, after in (("survival", parts[0], from_survival), ("fecundity", parts[1], from_births)):
        if (wrong := after < -1e-7 * np.abs(plain(before)) - 1e-12).any():
            raise InputError(
                f"{name} at {calculus.space.state(wrong.argmax())} varies more over years than a probability with "
                "its mean can, which is p (1 − p). Lower its variance in the fluctuations."
            )
    return [from_survival, from_births, from_both]


class DemographicVariance(Result):
    """The variance of one individual's contribution to the next year, from `demographic_variance`."""

    @cached_property
    def _q(self) -> list[Value]:
        def compute() -> list[Value]:
            v = shared_years(calculus).v.reshape(-1)
            stack = (
                calculus.over_years(lambda year, x: np.stack(contribution_variance(year, x)), v)
                if calculus.core.drawn
                else None
            )
            parts = contribution_variance(calculus, v) if stack is None else [stack[place] for place in range(3)]
            return _without_years(calculus, parts) if calculus.core.fluctuating else parts

        calculus = self._calculus
        return calculus.shared("contribution variance", compute)

    @cached_property
    def _weights(self) -> Value:
        years = shared_years(self._calculus)
        return (years.w * years.weights(1)).reshape(-1)

    def _total(self) -> Value:
        return np.maximum(sum(self._weights @ part for part in self._q), 0.0)

    def _on_log_scale(self) -> Value:
        return self._total() / shared_years(self._calculus).rate ** 2

    @scalar
    def total(self) -> Value:
        """σ_d² on the natural scale. With an environment, the mean within-year variance."""
        return self._total()

    @scalar
    def on_log_scale(self) -> Value:
        """σ_d² / λ², as in Engen et al. 2005 and in the diffusion."""
        return self._on_log_scale()

    @scalar
    def from_survival(self) -> Value:
        """The part due to survival and transitions."""
        return self._weights @ self._q[0]

    @scalar
    def from_reproduction(self) -> Value:
        """The part due to the number of offspring and their states."""
        return self._weights @ self._q[1]

    @scalar
    def from_covariance(self) -> Value:
        """The part due to the covariance of survival and reproduction, which may be negative."""
        return self._weights @ self._q[2]

    @per_state
    def by_state(self) -> Value:
        """Each state's part of `total`: w∘q."""
        return self._weights * sum(self._q)

    @per_state
    def per_individual(self) -> Value:
        """q, the variance for one individual in each state."""
        return sum(self._q)

    @fact
    def by_source(self) -> DataArray:
        """`by_state` split along a first dimension, `source`."""
        import xarray

        parts = [self._calculus.space.labelled(self._weights * part, "by_source") for part in self._q]
        return xarray.concat(parts, xarray.DataArray(list(SOURCES), dims="source"))


def demographic_variance_of(calculus: Calculus) -> DemographicVariance:
    require_probabilities(calculus.core)
    return DemographicVariance(calculus)


@checked("population")
def demographic_variance(model: Model) -> DemographicVariance:
    """The demographic variance σ_d², by state and by source.

    It measures the chance in individual fates, which adds σ_d² / N to the variance of one step's growth in a population
    of total reproductive value N. Let q be the variance, for each state, of the reproductive value that one individual
    leaves to the next step, in itself and its offspring. Then σ_d² = w′q, where w is the stable distribution and
    v′w = 1.

    It follows each kernel's offspring law. In a variable environment it is the mean of the variance within years.

    Parameters
    ----------
    model
        A `Model`.

    Returns
    -------
    DemographicVariance
        `total` is σ_d² on the natural scale. `on_log_scale` is σ_d² / λ², which `diffusion` uses. `from_survival`,
        `from_reproduction` and `from_covariance` add up to `total`, and the last may be negative. `per_individual` is
        q, `by_state` is each state's part of `total`, and `by_source` splits that by the three sources.

    References
    ----------
    Engen, Lande, Sæther & Weimerskirch (2005); Vindenes, Engen & Sæther (2011); Caswell & Vindenes (2018).

    Examples
    --------
    >>> result = bd.demographic_variance(bd.example("right_whale"))
    >>> round(result.total, 3), round(result.from_survival, 3), round(result.from_reproduction, 3)
    (0.061, 0.037, 0.024)
    """
    return settled(demographic_variance_of(checked_years(core_of(model))), "total")


register(
    Analysis(
        demographic_variance,
        DemographicVariance,
        title="Demographic variance",
        applies=if_it_breeds,
        place=10,
        meanings={
            "total": "The variance of what one individual adds to next step's reproductive value, by chance alone.",
            "on_log_scale": "The same, divided by the square of the growth rate.",
            "from_survival": "The part due to who survives, and in which state.",
            "from_reproduction": "The part due to the number and the states of offspring.",
            "from_covariance": "The part due to a tie between breeding and survival.",
        },
        ranked=("total",),
        figures={
            "by_source": Drawing("results.by_source", caption="Which states the demographic variance comes from."),
            "by_state": profile("by_state", "demographic variance", adds_up=True),
        },
    )
)
