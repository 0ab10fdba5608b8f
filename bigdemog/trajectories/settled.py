"""The linear model at an equilibrium, or at the stable structure of a model whose rates depend only on ratios."""

from __future__ import annotations

from contextlib import suppress
from math import prod
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import BigdemogError, InputError, warn
from bigdemog.model.built.core import Core
from bigdemog.model.model import Model, changed, dynamic_core
from bigdemog.trajectories.feedback import Feedback
from bigdemog.trajectories.fixed_points import Search, depends_on_ratios, keeps_ratios
from bigdemog.trajectories.randomness import years_of

UNBOUNDED = "the population grows without bound, so it has no equilibrium."


class SettledModel(Model):
    """It has the definition of `source`, and the kernels of its fixed point. A changed copy settles anew."""

    def __init__(self, source: Model, feedback: Feedback) -> None:
        vars(self).update(vars(source))
        self._source, self._core = source, feedback.linear_core()
        self._core.warn_of_excess()

    def _changed(self, **changes: Any) -> Any:
        source, before = changed(self._source, **changes), self._core.feedback
        core = dynamic_core(source, split=False)
        if not core.dynamics.felt:
            return source
        if before.by_ratios:
            return at_stable_structure(source)
        shape, search = core.space.individual_shape, Search.of(core)
        start = before.counts if before.counts.shape == shape else np.full(shape, before.counts.sum() / prod(shape))
        found = search.polished(start) or search.settled(start if start.any() else np.ones(shape))
        if found is None:
            raise InputError(f"{UNBOUNDED} Check the density dependence.")
        return SettledModel(source, found)

    def __reduce__(self) -> tuple[Any, ...]:
        return _settled_at, (self._source, self._core.feedback.counts, self._core.feedback.by_ratios)


def _settled_at(source: Model, counts: Array, by_ratios: bool) -> SettledModel:
    return SettledModel(source, Feedback(dynamic_core(source, split=False), counts, by_ratios))


def has_two_sexes(model: Model) -> bool:
    """Whether its rates depend on totals, and only on their ratios."""
    core = dynamic_core(model, split=False)
    return bool(core.dynamics.felt) and core.shared("depends on ratios", lambda: depends_on_ratios(core))


def _structure(core: Core) -> Feedback:
    if core.dynamics.drivers.random or years_of(core).stationary.max() < 1 - 1e-9:
        raise InputError(
            "the rates depend on ratios of totals and also differ among years, so the structure never stands still. "
            "Use simulate(), or hold the years fixed, which leaves out their variation."
        )
    start = np.ones(shape := core.space.individual_shape) / prod(shape)
    found = Search.of(core, by_ratios=True).settled(start)
    if found is None or not found.counts.any():
        raise InputError("every population dies out within a few steps, so there is no stable structure.")
    if not keeps_ratios(core, found.counts):
        core.dynamics.require_fixed()
    return found


def _another(core: Core, found: Feedback) -> float | None:
    """The growth rate of another stable structure, if one of a few lopsided starts leads to one."""
    search, shape = Search.of(core, by_ratios=True), found.counts.shape
    for total in [core.dynamics.totals[name] for name in core.dynamics.felt][:4] if found.counts.size <= 2000 else ():
        weights = np.abs(total.grid[tuple(map(slice, shape))])
        start = np.ones(shape) + 100 * weights / (weights.max() or 1)
        with suppress(BigdemogError), np.errstate(all="ignore"):
            other = search.settled(start / start.sum(), 2)
            if other and other.counts.any() and abs(other.rate - found.rate) > 1e-6 * found.rate and other.is_stable:
                return other.rate
    return None


def at_stable_structure(model: Model) -> Model:
    """The linear model at the structure that it keeps, if its rates depend only on ratios; otherwise the model."""
    if not has_two_sexes(model):
        return model
    core = dynamic_core(model, split=False)
    feedback = (
        Feedback(core, core.known("stable structure"), True)
        if core.known("stable structure") is not None
        else _structure(core)
    )
    core.shared("stable structure", lambda: feedback.counts)
    settled = SettledModel(model, feedback)
    if (
        growth := core.shared("instability", lambda: 0.0 if feedback.is_stable else abs(feedback.eigenvalue))
    ) > 1 + 1e-6:
        warn(
            f"the structure is unstable: a disturbance grows {growth:.4g} times a step, so a real "
            "population leaves it, and may grow at another rate. See project()."
        )
    if (other := core.shared("another structure", lambda: _another(core, feedback))) is not None:
        warn(
            f"this is one of several stable structures: from another start, the population grows at {other:.6g}. "
            f"See project()."
        )
    return settled
