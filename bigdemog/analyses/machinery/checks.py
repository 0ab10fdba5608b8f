"""What is wrong with a model's meshes is told by every analysis whose result it changes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.analyses.machinery.start import Start, counts
from bigdemog.analyses.machinery.unusual_years import unusual_years
from bigdemog.arrays import Array, divided
from bigdemog.errors import BigdemogError, collected, pooled, quietly, warn, warn_of_each
from bigdemog.model.built.averaging import error_of_means
from bigdemog.model.built.core import PRINTING_ERROR, Core
from bigdemog.model.built.quadrature import NOTABLE_ERROR
from bigdemog.model.model import Model, as_model, dynamic_core
from bigdemog.portable import made_by
from bigdemog.progress import waiting
from bigdemog.trajectories.settled import at_stable_structure

P = ParamSpec("P")
R = TypeVar("R")
#: The share of individuals that may be lost over the edge of a mesh without a warning.
NOTABLE_EVICTION = 1e-3
_STEPS_FOLLOWED, _MANY_STATES = 50, 50_000
_REMEDY = 'Widen the mesh, or use eviction="rescale".'


def checked(
    follows: Literal["population", "cohort", "survivors", "graph"],
    *,
    is_linear: bool = True,
    takes_two_sexes: bool = False,
    omits_regulation: bool = False,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function of a model an analysis: it pools its warnings, and reports the faults of the model's meshes.

    It `follows` a whole "population", a "cohort" with its offspring, only a cohort's "survivors", or only the "graph"
    of the life cycle, which no such fault changes.

    If it `is_linear`, it takes an equilibrium in place of a model. A model whose rates depend only on ratios is taken
    at its stable structure by one that follows individuals, or that `takes_two_sexes`. One that follows numbers away
    from an equilibrium `omits_regulation`, and says so.
    """

    takes_two_sexes = takes_two_sexes or follows in ("cohort", "survivors")

    def resolved(given: Any) -> Any:
        given = as_model(given) if is_linear else given
        return at_stable_structure(given) if takes_two_sexes and isinstance(given, Model) else given

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)

        @wraps(function)
        def analysis(*arguments: P.args, **options: P.kwargs) -> R:
            is_long = is_linear and any(isinstance(each, Model) and each.size >= _MANY_STATES for each in arguments)
            with pooled(), waiting(function.__name__) if is_long else nullcontext():
                values: Any = [*map(resolved, arguments)], {name: resolved(x) for name, x in options.items()}
                result = function(*values[0], **values[1])
                given = signature.bind(*values[0], **values[1]).arguments
                for model in (each for each in given.values() if isinstance(each, Model) and follows != "graph"):
                    core = dynamic_core(model, split=False)
                    check_meshes(core.known("averaged") or core, follows, given.get("start"), given.get("n0"))
                    if core.dynamics.drivers.each or core.dynamics.has_time:
                        _check_years(core, given)
                    if omits_regulation and core.feedback:
                        warn(
                            f"{function.__name__} holds the totals at their equilibrium, so it leaves out the "
                            f"regulation "
                            "that draws numbers back. For that use simulate(), project(), or the equilibrium's "
                            "eigenvalue."
                        )
            return made_by(result, analysis, *arguments, **options)

        vars(analysis)["suits_feedback"] = takes_two_sexes
        return analysis

    return decorate


def _check_years(core: Core, given: Mapping[str, Any]) -> None:
    """Means over drivers have their own checks of the meshes, but hide a survival above 1."""
    steps, replay, n0 = given.get("steps"), given.get("replay"), given.get("n0")

    def faults() -> list[str]:
        for words, year in unusual_years(core, steps, replay):
            with collected() as found, suppress(BigdemogError):
                if year.U.column_grid.max() > 1 + PRINTING_ERROR and not core.dynamics.totals:
                    warn(year.excess_survival())
                if steps is not None:
                    check_meshes(year, "counts", None, n0)
            if found:
                return [f"{words}: {found[0]}"]
        return []

    with collected() as usual, suppress(BigdemogError):
        if steps is not None:
            check_meshes(core, "counts", None, n0)
    if steps is None:
        warn_of_each(core.shared("faults of unusual years", faults))
    elif not usual:
        warn_of_each(faults())


def check_meshes(core: Core, follows: str, start: Any, n0: Any) -> None:
    """As `checked` does. An analysis may also follow only the "counts" `n0`."""
    by_newborns = follows == "population" or not (start is not None and Start(core.space, start).is_complete)
    kinds = [False, True] if by_newborns or follows == "cohort" else [False]
    for pathway in (*core.survival, *core.reproduction[: len(core.reproduction) * (True in kinds)]):
        pathway.warn_of_concerns()
    error = max(error_of_means(core), core.drawn.error if core.drawn else 0.0)
    if error > NOTABLE_ERROR:
        warn(
            f"the means over the drivers may be off by {100 * error:.1g}%, as they can be if a rate has a threshold or "
            "very long tails, or if there are many drivers. See the result's integration_error()."
        )
    for offspring in kinds:
        if (evicted := core.evicted(offspring)) is None or not evicted.any():
            continue
        found = []
        with suppress(BigdemogError), quietly():
            calculus = Calculus(core)
            if follows == "cohort" or (follows == "survivors" and not offspring):
                found.append(_from_cohort(calculus, evicted, offspring, Start(core.space, start)(calculus)))
            if n0 is not None and (np.ndim(n0) or not np.isscalar(n0)):
                found.append(_from_counts(core, evicted, offspring, core.space.vector(counts(core, n0))))
            if by_newborns and not any(found) and not core.dynamics.totals and follows != "counts":
                found.append(_from_stable(calculus, evicted, offspring, follows == "population"))
        for message in list(filter(None, found))[:1]:
            warn(message)


def _message(core: Core, lost: Array, of_what: str) -> str:
    """What to say if the shares `lost`, by state, add up to enough to matter."""
    if not lost.sum() > NOTABLE_EVICTION:
        return ""
    return (
        f'{100 * lost.sum():.3g}% of {of_what} are lost over the edge of a mesh with eviction="none", most from '
        f"{core.space.state(lost.argmax())}, and count as dead. {_REMEDY}"
    )


def _share_lost(core: Core, evicted: Array, offspring: bool, n: Array) -> Array:
    lost = evicted * n
    return np.asarray(lost / max((core.F if offspring else core.U).column_sums @ n + lost.sum(), 1e-300))


def _from_cohort(calculus: Calculus, evicted: Array, offspring: bool, start: Array) -> str:
    core, visits = calculus.core, calculus.N(start)
    if offspring:
        return _message(core, _share_lost(core, evicted, True, visits), "the cohort's offspring")
    return _message(core, evicted * visits, "the cohort")


def _from_counts(core: Core, evicted: Array, offspring: bool, n: Array) -> str:
    for step in range(1, _STEPS_FOLLOWED + 1):
        who = f"the {'offspring' if offspring else 'survivors'} of step {step}"
        if message := _message(core, _share_lost(core, evicted, offspring, n), who):
            return message
        n = divided(n := core.A.apply(n), n.sum())
    return ""


def _from_stable(calculus: Calculus, evicted: Array, offspring: bool, by_value: bool) -> str:
    core, found = calculus.core, calculus.structure
    who = f"the stable population's {'offspring' if offspring else 'survivors'}"
    if (message := _message(core, _share_lost(core, evicted, offspring, found.right), who)) or not by_value:
        return message
    # The few who are lost may be the most valuable. Each is taken to be worth about as much as the best who stay.
    v, kernel = found.left / found.left.max(), core.F if offspring else core.U
    best = found.left.max() * divided(*(kernel.apply(v**power, transposed=True) for power in (9, 8)))
    effect = evicted * found.right * best / (found.value or 1)
    if effect.sum() > NOTABLE_EVICTION and not found.defective:
        return (
            f'those lost over the edge of a mesh with eviction="none" may lower λ by up to {100 * effect.sum():.1g}%, '
            f"most from {core.space.state(effect.argmax())}. {_REMEDY}"
        )
    return ""
