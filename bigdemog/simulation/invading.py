"""`invasion`: the growth of a rare type that feels the totals of the residents (Metz, Nisbet & Geritz 1992)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bigdemog.analyses.finite_populations.stochastic_growth import SimulatedGrowth, estimated, runs_of
from bigdemog.analyses.growth.asymptotic import warn_of_structure
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.checks import check_meshes, checked
from bigdemog.analyses.machinery.record import Analysis, bars, register
from bigdemog.analyses.machinery.result import settled
from bigdemog.analyses.machinery.start import counts
from bigdemog.arrays import Array
from bigdemog.errors import InputError, warn
from bigdemog.model.built.core import Core
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model, dynamic_core
from bigdemog.simulation.equilibria import Equilibrium, settled_from, source_of
from bigdemog.simulation.expectation import Expectation
from bigdemog.simulation.weather import Weather
from bigdemog.trajectories.feedback import Feedback
from bigdemog.trajectories.randomness import years_of
from bigdemog.trajectories.settled import has_two_sexes

_LONGEST_PERIOD, _STEPS_TO_SETTLE = 64, 600


class Invasion(SimulatedGrowth):
    """A rare type's growth, from `invasion`. Its sensitivities are for its own rates, with the residents unchanged."""


def _period(core: Core, n: Array) -> int:
    """That of the cycle which residents settle on in years that are not random; 1 if they do not."""
    weather = Weather(core, years_of(core).known_starts(years_of(core).stationary)[0][:1], (), None)
    steps = Expectation(core).run(1.1 * n[..., None], weather, _STEPS_TO_SETTLE)
    *earlier, last = (np.append(x.sum(), year.environment) for year, x in steps)
    periods = range(1, _LONGEST_PERIOD + 1)
    return next((period for period in periods if np.allclose(earlier[-period], last, 1e-6, 0)), 1)


def _residents(given: Model | Equilibrium, n0: Any) -> tuple[Model, Feedback, bool]:
    """Their model, their counts at or near an equilibrium, and whether they stand still there."""
    model, found = source_of(given) if isinstance(given, Equilibrium) else (given, None)
    core = dynamic_core(model, split=False)
    if not core.dynamics.felt or not core.dynamics.is_plain:
        raise InputError(
            "a rare type meets the residents through the totals that its rates name, and through nothing else. "
            + ("Write the regulation as rates of totals." if not core.dynamics.is_plain else "Use growth().")
        )
    if has_two_sexes(model):
        raise InputError("the rates depend only on ratios, so the residents are not regulated. Use growth().")
    varies = bool(core.dynamics.drivers.random) or years_of(core).stationary.max() < 1 - 1e-9
    start = np.ones(core.space.individual_shape) if n0 is None else counts(core, n0)
    if found is None or n0 is not None:
        search, found = settled_from(model, start, n0 is None)
        if found and found.counts.any() and n0 is None and not varies and search.another(found, start):
            warn("the residents have several equilibria. Give `n0` to choose among them.")
    if found is not None and found.counts.any():
        return model, found, not varies and found.is_stable
    if not varies:
        raise InputError(
            f"the residents {'die out' if found else 'grow without bound'}, so there is nothing to invade."
        )
    return model, Feedback(core, start), False


@checked("graph", is_linear=False)
def invasion(
    model: Model | Equilibrium,
    parameters: Mapping[str, Any] | None = None,
    *,
    n0: Any = None,
    steps: int = 1000,
    replicates: int = 50,
    seed: Any = 0,
    workers: Any = None,
    client: Any = None,
) -> Invasion:
    """The growth of a rare type with other `parameters`, among residents that follow the model.

    The rare type feels the residents' totals and adds nothing to them. It invades if its `log_rate` is above 0. At a
    stable equilibrium that is ln λ of its own kernels. On a cycle or in random years it is simulated along the
    residents' path. Without `parameters` the type is like the residents, and its sensitivity is the selection gradient.

    Parameters
    ----------
    model
        The residents: a model whose rates name totals and that has no rules of regulation, or its `equilibrium`.
    parameters
        A dict of the values in which the rare type differs.
    n0
        Where the residents start, as for `equilibrium`.
    steps, replicates, seed
        The length of each run, the number of runs, and their seed, as for `simulated` in `stochastic_growth`. They are
        not used at a stable equilibrium in constant years.
    workers, client
        As for `simulate`.

    Returns
    -------
    Invasion
        `log_rate` is the rare type's mean growth of ln N in a step, and `rate` is exp(`log_rate`). `standard_error` is
        that of `log_rate`, and is 0 if nothing was simulated. Sensitivities are for the rare type's own rates, with the
        residents unchanged.

    Examples
    --------
    >>> crowded = bd.Model.from_matrices([[0.5]], [["b / (1 + population / 100)"]], parameters={"b": 2})
    >>> round(bd.invasion(crowded, {"b": 2.4}).rate, 4)
    1.1
    >>> round(float(bd.invasion(crowded).sensitivity("log_rate").parameters["b"]), 4)
    0.25
    """
    if parameters is not None and not hasattr(parameters, "items"):
        raise InputError(f'parameters is {brief(parameters)}. Give a dict such as {{"f0": -26}}.')
    resident, found, stands_still = _residents(model, n0)
    rare = resident.with_parameters(**parameters) if parameters is not None and len(parameters) else resident
    core, theirs = dynamic_core(rare, split=False), found.source
    for name, axis in theirs.space.environments.items():
        if (axis.chain != core.space.environments[name].chain).nnz:
            raise InputError(f"the rare type meets the residents' years, so leave the chain of {name} as it is.")
    calculus = Calculus(core.holding(found.values))
    check_meshes(calculus.core, "population", None, None)
    if stands_still:
        warn_of_structure(calculus)
        return Invasion(calculus, None, None)
    runs = runs_of(
        rare,
        steps,
        replicates,
        seed,
        start=found.counts + 1e-9 * found.counts.mean(),
        residents=(resident, found.counts),
    )
    if not (theirs.dynamics.drivers.random or years_of(theirs).is_random):
        runs = replace(runs, steps=runs.steps + -runs.steps % _period(theirs, found.counts))
    return settled(Invasion(calculus, *estimated(runs, workers, client)), "log_rate", "standard_error", "rate")


register(
    Analysis(
        invasion,
        Invasion,
        title="Invasion",
        figures={"log_rate": bars("growth when rare", "log_rate", "standard_error")},
    )
)
