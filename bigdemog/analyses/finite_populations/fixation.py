"""The chance that a new allele with a small advantage is fixed (Vindenes, Lee, Engen & Sæther 2010).

For advantage a, a carrier of reproductive value v and M gene copies in all, it is
(1 − exp(−2a v / σ²)) / (1 − exp(−2a M / σ²)), with σ² on the log scale.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdemog.analyses.finite_populations.demographic import demographic_variance_of
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, profile, register
from bigdemog.analyses.machinery.result import Result, per_state, scalar, settled, value_of
from bigdemog.analyses.machinery.start import Start
from bigdemog.errors import InputError, warn
from bigdemog.model.inputs import number, real_array
from bigdemog.model.model import Model, core_of

_SLIGHT = 0.1


class Fixation(Result):
    """The chance of fixation of one new copy of an allele, from `fixation`."""

    def __init__(
        self, calculus: Calculus, advantage: float, copies: float, variance: float | None, start: Start
    ) -> None:
        super().__init__(calculus, advantage, copies, variance, start)
        self._advantage, self._copies, self._variance, self._start = advantage, copies, variance, start

    def _chances(self) -> Value:
        calculus, copies = self._calculus, self._copies
        v = (np.minimum(shared_years(calculus).mean_v, copies) + np.zeros(calculus.space.shape)).reshape(-1)
        variance = self._variance or value_of(demographic_variance_of(calculus), "on_log_scale")
        if not variance > 0:
            raise InputError("the model has no demographic variance, and so no genetic drift. Give `genetic_variance`.")
        strength = 2 * abs(self._advantage) / variance
        if self._advantage == 0 or (self._advantage < 0 and copies == np.inf):
            return v / copies
        if copies == np.inf:
            return -np.expm1(-strength * v)
        chances = np.expm1(-strength * v) / np.expm1(-strength * copies)
        return chances if self._advantage > 0 else chances * np.exp(-strength * (copies - v))

    @scalar
    def probability(self) -> Value:
        """The chance for a carrier drawn from `start`."""
        return self._start(self._calculus) @ self._chances()

    @per_state
    def by_state(self) -> Value:
        """The chance for a carrier in each state."""
        return self._chances()


@checked("population")
def fixation(
    model: Model,
    advantage: float,
    size: float = np.inf,
    *,
    diploid: bool = False,
    genetic_variance: float | None = None,
    start: Any = None,
) -> Fixation:
    """The chance that one new copy of an allele is fixed, by the state of its carrier.

    For an advantage a, a carrier of reproductive value v and M gene copies in all, the diffusion approximation gives
    (1 − exp(−2a v / σ²)) / (1 − exp(−2a M / σ²)), where σ² is the genetic variance. A neutral allele has the chance
    v / M.

    Parameters
    ----------
    model
        A `Model`.
    advantage
        What one copy adds to the growth rate in a step. It should be small, and may be negative. Beyond ±0.1 there is a
        warning.
    size
        The number of individuals, as a total reproductive value. The default is an infinite population.
    diploid
        Whether each individual has two copies of the gene, so that M is twice `size`. Otherwise M is `size`.
    genetic_variance
        The demographic variance of allele counts, on the log scale. For haploids the default is the model's. Diploids
        need one that includes Mendelian sampling.
    start
        The carrier of `probability`, as for `longevity`: an array of the model's shape, or a dict from axis to a label
        or a distribution. The default is the newborns of the stable population.

    Returns
    -------
    Fixation
        `probability` is the chance for a carrier drawn from `start`, and `by_state` the chance for a carrier in each
        state.

    References
    ----------
    Vindenes et al. (2010).

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> round(bd.fixation(whale, advantage=0.005, size=300).probability, 4)
    0.1129
    >>> round(bd.fixation(whale, advantage=0, size=300).probability, 4)
    0.0023
    """
    core, advantage, individuals = core_of(model), number(advantage, "advantage"), real_array(size, "size")
    if individuals.ndim or not individuals > 0:
        raise InputError(f"size is {size}. Give one number above 0.")
    if genetic_variance is None and diploid:
        raise InputError("diploids add Mendelian sampling, which the model does not hold. Give `genetic_variance`.")
    if genetic_variance is not None and not number(genetic_variance, "genetic_variance") > 0:
        raise InputError(f"genetic_variance is {genetic_variance}. Give a number above 0.")
    if abs(advantage) > _SLIGHT:
        warn(
            f"an advantage of {advantage:g} is not slight, as the formula assumes. See branching() for the exact limit."
        )
    copies, carrier = float(individuals) * (2 if diploid else 1), Start(core.space, start)
    return settled(Fixation(checked_years(core), advantage, copies, genetic_variance, carrier), "probability")


register(
    Analysis(fixation, Fixation, title="Fixation", figures={"by_state": profile("by_state", "probability of fixation")})
)
