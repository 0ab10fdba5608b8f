"""The diffusion approximation for total reproductive value N (Engen, Lande, Sæther & Weimerskirch 2005).

With both variances on the log scale and s = r − σ_e²/2, ln N has drift s − σ_d²/(2N) and variance σ_e² + σ_d²/N.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from bigdemog.analyses.finite_populations.demographic import demographic_variance_of
from bigdemog.analyses.finite_populations.diffusion_paths import sample_paths
from bigdemog.analyses.finite_populations.environmental import LARGE_NOISE, EnvironmentalVariance, large_noise
from bigdemog.analyses.finite_populations.hitting_times import Passage
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, Picture, Request, if_it_breeds, register
from bigdemog.analyses.machinery.result import Result, Undefined, calculus_of, method, scalar, value_of
from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Array
from bigdemog.errors import InputError, warn
from bigdemog.model.axes import Classes
from bigdemog.model.inputs import number, real_array, whole_number
from bigdemog.model.model import Model, core_of
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.states.quantities import Quantity
from bigdemog.tracing.traced import Traced, plain
from bigdemog.trajectories.randomness import generator

if TYPE_CHECKING:
    from xarray import DataArray

_NUMBERS = ("log_growth", "demographic_on_log_scale", "environmental_on_log_scale")
_FAST = 0.25
_LONGEST = 1e12


def _at_least_zero(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if not (array >= 0).all():
        raise InputError(f"{name} is {array.min():g}. Give at least 0.")
    return array


def _threshold(given: Any) -> float:
    return float(_at_least_zero(number(given, "threshold"), "threshold"))


class Diffusion(Result):
    """The risk of extinction that follows from three numbers, from `diffusion`. All are on the log scale."""

    def __init__(self, calculus: Calculus, structured: bool) -> None:
        super().__init__(calculus, structured)
        self._structured = structured

    @cached_property
    def _numbers(self) -> list[Value]:
        calculus = self._calculus
        if not self._structured:
            return [calculus.quantity(Quantity(name, name)) for name in _NUMBERS]
        variances = demographic_variance_of(calculus), EnvironmentalVariance(calculus)
        return [np.log(shared_years(calculus).rate), *(value_of(each, "on_log_scale") for each in variances)]

    @scalar
    def log_growth(self) -> Value:
        """r = ln λ."""
        return self._numbers[0]

    @scalar
    def demographic_on_log_scale(self) -> Value:
        """σ_d² / λ²."""
        return self._numbers[1]

    @scalar
    def environmental_on_log_scale(self) -> Value:
        """σ_e² / λ²."""
        return self._numbers[2]

    @scalar
    def log_stochastic_growth(self) -> Value:
        """s = r − σ_e²/2, the drift of ln N in a large population."""
        return self._numbers[0] - self._numbers[2] / 2

    @scalar
    def critical_size(self) -> Value:
        """σ_d² / (2s), below which ln N tends to fall. It is infinite if s ≤ 0, since ln N then falls at every size."""
        r, demographic, environmental = self._numbers
        if not r - environmental / 2 > 0:
            raise Undefined("", np.inf)
        return demographic / (2 * r - environmental)

    def _starts(self, n0: Any, environment: Any) -> list[tuple[Value, Value]]:
        """Each total reproductive value that the population may start with, after its chance."""
        if np.ndim(n0) == 0 and not isinstance(n0, Mapping | Distribution):
            if environment is not None:
                raise InputError(
                    "a total reproductive value already allows for the environment. Give counts, or omit it."
                )
            chances, sizes = np.ones(1), _at_least_zero([number(n0, "n0")], "n0")
        elif self._structured:
            chances, sizes = shared_years(self._calculus).values_of(n0, environment)
            if environment is None:
                self._warn_of_first_year(n0)
            if np.ptp(plain(sizes)) <= 1e-12 * plain(sizes).max():
                chances, sizes = np.ones(1), (chances @ sizes).reshape(1)
        else:
            raise InputError("this diffusion has no states. Give n0 as one number, the total reproductive value.")
        if 0 < 0.5 * (size := plain(chances @ sizes)) < self._numbers[1]:
            self._warn_once(
                f"a reproductive value of {size:.3g} is small beside the demographic variance "
                f"({plain(self._numbers[1]):.3g}), so one step's change is not small, as the diffusion assumes. "
                "Use branching() for the exact risk."
            )
        return [(chances[case], sizes[case]) for case in np.flatnonzero(chances > 0)]

    def _warn_of_first_year(self, n0: Any) -> None:
        years = shared_years(Calculus(self._calculus.core))
        (chances, expected), realised = years.values_of(n0), years.values_of(n0, {})[1]
        if chances @ (realised**2 - expected**2) > LARGE_NOISE * (chances @ expected) ** 2:
            self._warn_once(
                "these counts are far from the stable structure, and the first year's environment changes their "
                "reproductive value by much, which the diffusion does not allow for. Compare values of `environment`."
            )

    def _ultimate(self, size: Value, threshold: float) -> Value:
        r, demographic, environmental = self._numbers
        s, base = r - environmental / 2, demographic + environmental * threshold
        if size <= threshold:
            return 1.0
        if base == 0:
            return float(s < 0 and threshold > 0)
        if s == 0:
            self._calculus.without_derivative("ultimate extinction where the stochastic growth rate is exactly 0")
        if s <= 0:
            return 1.0
        # ((σ_d² + σ_e² threshold) / (σ_d² + σ_e² N))^(2s/σ_e²), in a form that holds as σ_e² vanishes.
        x = environmental * (size - threshold) / base
        return np.exp(-2 * s * (size - threshold) / base * (np.log1p(x) / x if x > 1e-6 else 1 - x / 2 + x**2 / 3))

    def _by_time(self, size: float, t: Array, threshold: float, density: bool = False) -> Array:
        r, demographic, environmental = (float(each) for each in self._numbers)
        ultimate = float(plain(self._ultimate(size, threshold)))
        result = np.where((np.isinf(t) | (size <= threshold)) & (not density), ultimate, 0.0)
        if size > threshold and ultimate > 0 and (inside := (t > 0) & np.isfinite(t)).any():
            if demographic or environmental:
                result[inside] = Passage(r, demographic, environmental, size, threshold).by_time(t[inside], density)
            elif density:
                raise InputError(
                    "without noise the time to extinction is fixed, and has no density. Ask for a quantile."
                )
            else:
                result[inside] = r * t[inside] <= np.log(threshold / size)
        return result if density else np.minimum(result, ultimate)

    @method
    def extinction_probability(self, n0: Any, t: Any = None, threshold: float = 1, *, environment: Any = None) -> Value:
        """The chance that total reproductive value falls to `threshold`: ever, or by each time `t`.

        `n0` is a total reproductive value, or counts by state. With counts, `environment` names the first one.
        """
        starts, threshold = self._starts(n0, environment), _threshold(threshold)
        if t is None:
            return sum(chance * self._ultimate(size, threshold) for chance, size in starts)
        if self._calculus.differentiates:
            return sum(
                chance * self._traced_by_time(size, _at_least_zero(t, "t"), threshold) for chance, size in starts
            )
        return self._mixed(starts, _at_least_zero(t, "t"), threshold)

    def _traced_by_time(self, size: Value, t: Array, threshold: float) -> Value:
        """The chance depends on the model through four numbers, so its derivatives in those are differences."""
        inputs, finite = [*self._numbers, size], (t > 0) & np.isfinite(t)
        at, total = (
            np.array([float(plain(each)) for each in inputs]),
            np.where(np.isinf(t), self._ultimate(size, threshold), 0.0),
        )
        if at[3] <= threshold or not finite.any():
            return np.ones(t.shape) if at[3] <= threshold else total
        if not (variance := at[2] + at[1] / at[3]):
            self._calculus.without_derivative("the time of extinction without noise")

        def chance(numbers: Array) -> Array:
            found = np.zeros(t.shape)
            found[finite] = Passage(numbers[0], numbers[1], numbers[2], numbers[3], threshold).by_time(t[finite], False)
            return found

        longest, middle = t[finite].max(), chance(at)
        scales = [
            min(1 / longest, np.sqrt(variance / longest)),
            at[1],
            at[2],
            min(at[3] - threshold, at[3] * np.sqrt(variance * longest)),
        ]
        for place in (place for place, each in enumerate(inputs) if isinstance(each, Traced)):
            step = np.eye(4)[place] * (0.01 * scales[place] or 1e-3 * variance * (threshold or 1 if place == 1 else 1))
            rule = {1: 2 / 3, -1: -2 / 3, 2: -1 / 12, -2: 1 / 12} if scales[place] else {1: 2.0, 2: -0.5}
            slope = sum(weight * (chance(at + k * step) - middle) for k, weight in rule.items()) / step[place]
            total = total + slope * (inputs[place] - at[place])
        return total + middle

    def _mixed(self, starts: list[tuple[Value, Value]], t: Array, threshold: float, density: bool = False) -> Value:
        return sum(chance * self._by_time(float(size), t, threshold, density) for chance, size in starts)

    @method
    def extinction_density(self, n0: Any, t: Any, threshold: float = 1, *, environment: Any = None) -> Value:
        """The density of the time to extinction at each time `t`. It integrates to the ultimate chance."""
        self._calculus.without_derivative("the density of the time to extinction")
        return self._mixed(self._starts(n0, environment), _at_least_zero(t, "t"), _threshold(threshold), density=True)

    @method
    def extinction_quantile(self, n0: Any, q: Any = 0.5, threshold: float = 1, *, environment: Any = None) -> Value:
        """The time by which a share `q` of populations is extinct: infinite if fewer ever are."""
        self._calculus.without_derivative("a quantile of the time to extinction")
        starts, shares, threshold = self._starts(n0, environment), real_array(q, "q"), _threshold(threshold)
        at_once, ultimate = self._mixed(starts, np.array([0, np.inf]), threshold)
        if not ((shares > 0) & (shares < 1)).all():
            raise InputError(f"q is {q}. Give shares between 0 and 1.")

        def quantile(share: float) -> float:
            @cache
            def excess(log_time: float) -> float:
                return float(self._mixed(starts, np.exp([log_time]), threshold)[0]) - share

            if not at_once < share < ultimate:
                return 0.0 if share <= at_once else np.inf
            low, high = 0.0, 2.0
            while excess(high) < 0:
                if high > np.log(_LONGEST):
                    return np.inf
                low, high = high, high + 2
            while low <= 0 and excess(low) > 0:
                low, high = low - 2, low
            return float(np.exp(brentq(excess, low, high, xtol=1e-8)))

        return np.vectorize(quantile, otypes=[float])(shares)

    def paths(
        self, n0: Any, steps: int, replicates: int = 1000, seed: Any = None, *, threshold: float = 1
    ) -> DataArray:
        """Sample paths of total reproductive value. One that reaches `threshold` is 0 from then on."""
        rng, (chances, sizes) = generator(seed), np.array(self._starts(n0, None)).T
        starts = rng.choice(sizes, whole_number(replicates, "replicates"), p=chances / chances.sum())
        found = sample_paths(rng, starts, whole_number(steps, "steps", least=0), self._numbers, _threshold(threshold))
        return series(found, "reproductive_value", replicate=np.arange(len(found)), time=np.arange(found.shape[1]))


@checked("population", omits_regulation=True)
def diffusion(
    model: Model | None = None,
    *,
    log_growth: float | None = None,
    demographic_on_log_scale: float | None = None,
    environmental_on_log_scale: float | None = None,
) -> Diffusion:
    """The diffusion approximation, from a model or from three numbers.

    It gives the risk of extinction of a population of total reproductive value N = v′n. With both variances on the log
    scale and s = r − σ_e²/2, ln N has drift s − σ_d²/(2N) and variance σ_e² + σ_d²/N. It assumes that each step's
    change is small, and warns if growth is fast, the noise is large or the population is tiny. `branching` gives the
    exact risk in a constant environment.

    Parameters
    ----------
    model
        A `Model`, from which the three numbers are computed. Give it or the numbers, and not both.
    log_growth
        r = ln λ.
    demographic_on_log_scale, environmental_on_log_scale
        σ_d² and σ_e² on the log scale, that is divided by λ². One that is left out is 0.

    Returns
    -------
    Diffusion
        It holds the three numbers under their names above. `log_stochastic_growth` is s, and `critical_size` is
        σ_d² / (2s), below which ln N tends to fall; it is infinite if s ≤ 0. `extinction_probability(n0, t)` is the
        chance that N falls to a `threshold`, by default 1, by time t or, without t, ever. Here n0 is a total
        reproductive value or, with a model, counts by state. `extinction_quantile(n0, q)` is the time by which a share
        q is extinct, `extinction_density(n0, t)` is the density of that time, and `paths(n0, steps)` draws sample
        paths.

    References
    ----------
    Engen, Lande, Sæther & Weimerskirch (2005).

    Examples
    --------
    >>> result = bd.diffusion(log_growth=0.02, demographic_on_log_scale=0.5, environmental_on_log_scale=0.01)
    >>> round(result.log_stochastic_growth, 3), round(result.critical_size, 1)
    (0.015, 16.7)
    >>> round(float(result.extinction_probability(50)), 3)
    0.133
    >>> round(float(result.extinction_probability(50, t=100)), 3)
    0.069
    """
    given = dict(zip(_NUMBERS, (log_growth, demographic_on_log_scale, environmental_on_log_scale), strict=True))
    if model is not None and all(value is None for value in given.values()):
        result = Diffusion(checked_years(core_of(model)), True)
    elif model is None and log_growth is not None:
        numbers = {name: number(0 if value is None else value, name) for name, value in given.items()}
        for name in _NUMBERS[1:]:
            _at_least_zero(numbers[name], name)
        # As parameters of an empty model, the numbers have sensitivities like any others.
        result = Diffusion(Calculus(core_of(Model({"state": Classes(1)}, survival=[], parameters=numbers))), False)
    else:
        raise InputError("diffusion takes a model, or log_growth and the two variances. Give one or the other.")
    if reason := large_noise(calculus_of(result), result.environmental_on_log_scale):
        warn(f"{reason}, and the diffusion assumes small changes. Its results may be far off.")
    if abs(result.log_growth) > _FAST:
        warn(f"r is {result.log_growth:.3g}, and the diffusion assumes small changes. Its results may be far off.")
    return result


def _risk(result: Diffusion, request: Request) -> dict[str, Any]:
    if request.n0 is None:
        return {}
    return {
        "extinction_probability": result.extinction_probability(request.n0),
        "median_extinction_time": result.extinction_quantile(request.n0),
    }


def _pictures(model: Model, result: Diffusion, request: Request) -> Iterator[Picture]:
    for steps in () if request.n0 is None else (100, 1000):
        caption = f"The risk of extinction over {steps:,} steps, from a total reproductive value of {request.n0:g}."
        yield Picture(caption, result, "extinction", {"n0": request.n0, "steps": steps})


register(
    Analysis(
        diffusion,
        Diffusion,
        title="Diffusion, on the log scale",
        applies=if_it_breeds,
        place=13,
        meanings={
            "log_growth": "The logarithm of the growth rate.",
            "demographic_on_log_scale": "The noise from individual fates, which matters in small populations.",
            "environmental_on_log_scale": "The noise from good and bad years, which matters at any size.",
            "log_stochastic_growth": "The approximate drift of log size when large. "
            "At or below 0, extinction is certain.",
            "critical_size": "The total reproductive value below which a population tends to shrink.",
            "extinction_probability": "The approximate chance that reproductive value ever falls from n0 to 1.",
            "median_extinction_time": "The time by which half of such populations have done so; "
            "infinite if fewer ever do.",
        },
        figures={"extinction": Drawing("populations.diffusion_extinction")},
        more=_risk,
        pictures=_pictures,
    )
)
