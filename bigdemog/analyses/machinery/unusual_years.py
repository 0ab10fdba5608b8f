"""A model is built and checked for its mean year. These are other years, in which its rates may go wrong."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from bigdemog.errors import InputError, warn
from bigdemog.model.built.core import Core
from bigdemog.model.formulas.formula import TIME

_UNUSUAL, _MOST_OUTCOMES = 2.5, 20


def _years(core: Core, steps: Any, replay: Any) -> Iterator[dict[str, Any]]:
    """The drivers and the time in each, after the name of the one that is unusual."""
    drivers, named = core.dynamics.drivers, {name for pathway in core.pathways for name in pathway.names}
    for name in (name for name in drivers.random if name in drivers.upstream(named)):
        outcomes = drivers.outcomes(name)
        scores = outcomes[0] if outcomes and len(outcomes[0]) <= _MOST_OUTCOMES else (-_UNUSUAL, _UNUSUAL)
        for score in scores:
            values = drivers.values(score * (np.array(drivers.random) == name)[:, None])
            yield {name: 0} | {key: float(np.ravel(x)[0]) for key, x in values.items()}
    for name in drivers.each.keys() & set(getattr(replay, "keys", tuple)()):
        for pick in (np.nanmin, np.nanmax):
            yield {name: 0} | drivers.values(None, given={name: float(pick(np.asarray(replay[name], float)))})
    if core.dynamics.has_time and isinstance(steps, numbers.Integral) and int(steps) > 1:
        for time in (float(int(steps) - 1), float(int(steps) // 2)):
            yield {TIME: time} | drivers.values(None, parameters={TIME: time})


def unusual_years(core: Core, steps: Any, replay: Any) -> Iterator[tuple[str, Core]]:
    """Each in words, with its core. One whose rates are not valid is left to whatever meets it."""
    for values in _years(core, steps, replay):
        with suppress(InputError):
            name = next(iter(values))
            yield (
                f"with {name} = {values[name]:.4g}",
                core.with_values({k: x for k, x in values.items() if x != core.scope.parameters[k]}),
            )


def warn_of_held_drivers(core: Core) -> None:
    """A driver with two or a few values has a mean that it never takes, where a rate may mean something else."""
    drivers = core.dynamics.drivers
    for name in drivers.random:
        chance, is_odd = drivers.at_mean[name], name in drivers.at_medians
        if drivers.each[name].is_binary and not is_odd:
            with suppress(InputError):
                without, within = (core.with_values({name: x}).A.column_sums for x in (0.0, 1.0))
                is_odd = not np.allclose(core.A.column_sums, without + chance * (within - without), 0.01, 0)
        if is_odd:
            warn(
                f"{name} is held at {chance:.4g}, where the rates are not their means over the years. To average them, "
                "make it an Environment."
            )
