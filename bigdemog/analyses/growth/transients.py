"""How a population that is not at its stable structure departs from stable growth.

All indices are of total size under A / λ, from a start that sums to 1, so a stable population has 1 for each.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from bigdemog.analyses.growth.asymptotic import warn_of_structure
from bigdemog.analyses.growth.renewal import Renewal
from bigdemog.analyses.growth.structure import dominant_period
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.result import Result, Undefined, fact, scalar, value_of
from bigdemog.analyses.machinery.start import Start
from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.model import Model, core_of
from bigdemog.tracing.traced import plain

_MOST_STEPS = 50_000
_SETTLED = 1e-10


class Transients(Result):
    """Indices of transient dynamics, from `transients`. Bounds are over all possible starts."""

    _summary = ("reactivity_bounds", "size_bounds", "inertia_bounds")

    def __init__(self, calculus: Calculus, start: Start | None) -> None:
        super().__init__(calculus, start)
        self._start = start

    @cached_property
    def _n(self) -> Value:
        return self._calculus.perron()[1] if self._start is None else self._start(self._calculus)

    @cached_property
    def _possible(self) -> Array:
        """The states that a population can start in: all but those of environments that are never drawn."""
        space, mask = self._calculus.space, np.ones(self._calculus.space.shape, bool)
        for name, axis in space.environments.items():
            mask &= space.along(name, (axis.stationary > 0) | (not axis.is_independent))
        return np.asarray(mask.ravel() | (plain(self._n) > 0))

    @cached_property
    def _course(self) -> tuple[Array, float, float]:
        """Total size at times 0, 1, … until it settles; and the least and the most for any start and time."""
        calculus = self._calculus
        calculus.without_derivative("the extremes of transient size")
        rate, period = calculus.perron()[0], dominant_period(calculus)
        sizes, least, most = [1.0], 1.0, 1.0
        # Entry j is the size that one individual in state j has grown to.
        grown = before = np.ones(calculus.space.size)
        for step in range(1, _MOST_STEPS):
            grown = calculus.core.A.apply(grown, transposed=True) / rate
            sizes.append(float(grown @ self._n))
            least, most = min(least, grown[self._possible].min()), max(most, grown[self._possible].max())
            if step % period == 0:
                if (np.abs(grown - before) <= _SETTLED * (grown + 1e-3)).all():
                    break
                before = grown
        else:
            self._warn_once(
                f"the population has not settled after {_MOST_STEPS:,} steps, so its extremes may lie later."
            )
        return np.array(sizes), float(least), float(most)

    @scalar
    def reactivity(self) -> Value:
        """Size after the first step. Below 1 it is called first-step attenuation."""
        calculus = self._calculus
        return (calculus.U(self._n) + calculus.F(self._n)).sum() / calculus.perron()[0]

    @scalar
    def amplification(self) -> Value:
        """The largest size ever reached, at least 1."""
        return self._course[0].max()

    @scalar
    def attenuation(self) -> Value:
        """The smallest, at most 1."""
        return self._course[0].min()

    @fact
    def amplification_time(self) -> int:
        """When the largest is reached. If it is only approached, when size is within 1e-9 of it."""
        return int(np.argmax(self._course[0] >= self.amplification * (1 - 1e-9)))

    @fact
    def attenuation_time(self) -> int:
        """The same for the smallest."""
        return int(np.argmax(self._course[0] <= self.attenuation + 1e-9))

    @scalar
    def inertia(self) -> Value:
        """Size in the long run, v′n; for a periodic model, its mean over a cycle."""
        return self._calculus.perron()[2] @ self._n

    @scalar
    def momentum(self) -> Value:
        """The factor by which size still changes if fecundity is at once divided by R₀, so that λ becomes 1."""
        calculus = self._calculus
        renewal = Renewal(calculus, Start(calculus.space, None))
        if (
            not calculus.core.F.column_sums.any()
            or not value_of(renewal, "net_reproductive_rate") > 0
            or calculus.absorbing_chain.immortal.any()
        ):
            raise Undefined("there is no momentum, since scaling fecundity cannot bring λ to 1.")
        stationary, v = calculus.next_generation()[1], calculus.next_generation(transposed=True)[1]
        return (v @ self._n) * stationary.sum() / (v @ stationary)

    @scalar
    def distance(self) -> Value:
        """Keyfitz's Δ: half the sum of the absolute differences from the stable distribution."""
        return np.abs(self._n - self._calculus.perron()[1]).sum() / 2

    @fact
    def reactivity_bounds(self) -> tuple[float, float]:
        """The least and the most `reactivity`."""
        sums = self._calculus.core.A.column_sums[self._possible] / self._calculus.perron()[0]
        return float(sums.min()), float(sums.max())

    @fact
    def size_bounds(self) -> tuple[float, float]:
        """The least `attenuation` and the most `amplification`."""
        return self._course[1], self._course[2]

    @fact
    def inertia_bounds(self) -> tuple[float, float]:
        """The least and the most `inertia`."""
        v = self._calculus.perron()[2][self._possible]
        return float(v.min()), float(v.max())


def sizes_over_time(result: Transients) -> Array:
    """Size beside that of a stable population, until it settles."""
    return result._course[0]


@checked("population", omits_regulation=True)
def transients(model: Model, start: Any = None) -> Transients:
    """Reactivity, amplification, attenuation, inertia, momentum and Keyfitz's distance, with bounds over all starts.

    A population that is not at its stable structure grows faster or slower than λ for a while. The indices follow total
    size under A / λ, from a start n that sums to 1, so they compare it with a stable population of the same first size.
    λ must be above 0, and not repeated.

    Parameters
    ----------
    model
        A `Model`.
    start
        The population's structure, given as for `longevity`: an array of the model's shape, or a dict from axis to a
        label or a distribution. The default is the stable one, which leaves the bounds and `momentum` of interest.

    Returns
    -------
    Transients
        `reactivity` is the relative size after one step, and `inertia` that in the long run, v′n. `amplification` and
        `attenuation` are the largest and the smallest ever reached, at `amplification_time` and `attenuation_time`.
        `momentum` is the factor by which size still changes if fecundity is at once divided by R₀, so that λ becomes 1.
        `distance` is Keyfitz's Δ, half the sum of the absolute differences from the stable distribution.
        `reactivity_bounds`, `size_bounds` and `inertia_bounds` give the least and the most over all starts.

    Examples
    --------
    >>> result = bd.transients(bd.example("right_whale"), start={"stage": "mature"})
    >>> round(result.reactivity, 3), round(result.inertia, 3)
    (1.104, 1.157)
    >>> [round(bound, 3) for bound in result.inertia_bounds]
    [0.702, 1.157]
    """
    core = core_of(model, split=False)
    calculus, given = Calculus(core), None if start is None else Start(core.space, start)
    if calculus.structure.multiplicity > 1 or not calculus.structure.value:
        raise InputError("there is no single stable growth to compare with: λ is 0, or repeated. See structure().")
    warn_of_structure(calculus)
    return Transients(calculus, given)


register(
    Analysis(
        transients,
        Transients,
        title="Transients",
        applies=lambda core, request: request.start is not None,
        place=9,
        meanings={
            "reactivity": "Size after one step from this start, beside a stable population of the same size.",
            "amplification": "The largest that this ratio becomes.",
            "attenuation": "The smallest that it becomes.",
            "inertia": "The ratio in the long run.",
            "momentum": "The factor by which size still changes if fecundity is at once set to replacement.",
            "distance": "The share of individuals who would have to change state to make the structure stable.",
            "reactivity_bounds": "The least and the most reactivity, over all starts.",
            "size_bounds": "The least attenuation and the most amplification, over all starts.",
            "inertia_bounds": "The least and the most inertia, over all starts.",
        },
        figures={"size": Drawing("results.transient_size", caption="How size departs from stable growth.")},
        needs_split=False,
    )
)
