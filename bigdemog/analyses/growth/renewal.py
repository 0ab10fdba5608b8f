"""Growth per generation: R₀ = ρ(F N), and the three generation times."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, always, bars, register
from bigdemog.analyses.machinery.result import Result, Undefined, scalar, settled
from bigdemog.analyses.machinery.start import Start
from bigdemog.model.model import Model, core_of
from bigdemog.operators import graph

# Nearer to 1 than this, ln R₀ / ln λ loses more to rounding than its expansion does to truncation.
_NEAR_REPLACEMENT = 3e-5


class Renewal(Result):
    """Growth per generation, from `renewal`."""

    def __init__(self, calculus: Calculus, start: Start) -> None:
        super().__init__(calculus, start)
        self._start = start

    @cached_property
    def _breeds(self) -> Any:
        return self._calculus.core.F.column_sums > 0

    def _R0(self) -> Value:
        core, chain = self._calculus.core, self._calculus.absorbing_chain
        if not self._breeds.any():
            self._calculus.without_derivative("R₀ in a model without reproduction")
            return 0.0
        if (for_ever := chain.immortal & self._breeds).any():
            offspring = core.F.apply(for_ever.astype(float)) > 0
            if graph.reaching(core.A, for_ever)[offspring].any():
                raise Undefined(f"R₀ is infinite: {chain.why_unbounded(self._breeds)}, and it breeds.", np.inf)
        return self._calculus.next_generation()[0]

    def _require_generations(self) -> None:
        found = self._calculus.structure
        if not found.renewing_value:
            raise Undefined("there is no generation time: no offspring has descendants in its own state.")
        if not found.renews or found.defective:
            raise Undefined("this generation time has no meaning: λ is not set by a single class that breeds.")

    def _parent_age(self) -> Value:
        self._require_generations()
        if self._calculus.structure.multiplicity > 1:
            self._warn_once("the stable distribution is not unique. Generation times are those of one class.")
        rate, w, v = self._calculus.perron()
        return rate / (v @ self._calculus.F(w))

    @scalar
    def net_reproductive_rate(self) -> Value:
        """R₀, the factor by which births grow from one generation to the next. Clonal offspring count."""
        return self._R0()

    @scalar
    def generation_time(self) -> Value:
        """The time in which the population grows by R₀: ln R₀ / ln λ, or its limit at λ = 1."""
        self._require_generations()
        calculus, R0 = self._calculus, self._R0()
        if abs(np.log(R0)) > _NEAR_REPLACEMENT:
            return np.log(R0) / np.log(calculus.perron()[0])
        # ln R₀ is the integral from 0 to ln λ of the mean age of parents. This is its trapezoid.
        visits, v = calculus.next_generation()[1], calculus.next_generation(transposed=True)[1]
        return (self._parent_age() + R0 * (v @ visits) / (v @ calculus.F(visits))) / 2

    @scalar
    def mean_parent_age(self) -> Value:
        """The mean age of the parents of the stable population's newborns: λ / (v′F w)."""
        return self._parent_age()

    @scalar
    def cohort_generation_time(self) -> Value:
        """The mean age at which a cohort has its offspring, with its first step counted as age 1."""
        calculus, start = self._calculus, self._start(self._calculus)
        if (start > 0)[calculus.absorbing_chain.unbounded(self._breeds)].any():
            raise Undefined(
                f"the cohort breeds for ever: {calculus.absorbing_chain.why_unbounded(self._breeds)}.", np.inf
            )
        visits = calculus.N(start)
        to_come = calculus.N(calculus.F(np.ones(calculus.space.size), transposed=True), transposed=True)
        if not to_come @ start > 0:
            raise Undefined("there is no cohort generation time: the cohort has no offspring.")
        return (to_come @ visits) / (to_come @ start)


@checked("cohort")
def renewal(model: Model, start: Any = None) -> Renewal:
    """The net reproductive rate R₀ and the generation times.

    R₀ is the factor by which births grow from one generation to the next. It is the dominant eigenvalue of F N, where F
    holds the births, U the survival and N = (I − U)⁻¹. Clonal offspring count. Generation time has three definitions,
    which in general differ. All are in steps of the model.

    Parameters
    ----------
    model
        A `Model`.
    start
        Where the cohort of `cohort_generation_time` starts, as for `longevity`: an array of the model's shape, or a
        dict from axis to a label or a distribution. The default is the newborns of the stable population.

    Returns
    -------
    Renewal
        `net_reproductive_rate` is R₀. `generation_time` is the time in which the population grows by R₀: ln R₀ / ln λ,
        or its limit at λ = 1. `mean_parent_age` is the mean age of the parents of the stable population's newborns,
        λ / (v′F w), with λ, w and v as in `growth`. `cohort_generation_time` is the mean age at which the cohort has
        its offspring, with its first step counted as age 1.

    References
    ----------
    Caswell (2009).

    Examples
    --------
    >>> result = bd.renewal(bd.example("right_whale"))
    >>> round(result.net_reproductive_rate, 3)
    2.152
    >>> round(result.generation_time, 1), round(result.mean_parent_age, 1), round(result.cohort_generation_time, 1)
    (32.4, 25.8, 42.0)
    """
    core = core_of(model)
    require_probabilities(core)
    calculus = Calculus(core)
    return settled(Renewal(calculus, Start(core.space, start)), "net_reproductive_rate")


register(
    Analysis(
        renewal,
        Renewal,
        title="Renewal",
        applies=always,
        place=2,
        meanings={
            "net_reproductive_rate": "The factor by which the population changes from one generation to the next.",
            "generation_time": "The steps that the population needs to change by that factor.",
            "mean_parent_age": "The mean age of the parents of newborns, in the stable population.",
            "cohort_generation_time": "The mean age at which the cohort has its offspring.",
        },
        ranked=("net_reproductive_rate", "generation_time"),
        figures={"generation_time": bars("steps", "generation_time", "mean_parent_age", "cohort_generation_time")},
    )
)
