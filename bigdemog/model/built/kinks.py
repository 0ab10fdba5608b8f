"""Which drivers meet a step or a corner in a rate. A mean over years needs more care there."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.model.built.steps import Step
from bigdemog.model.drivers import Draws, Drivers
from bigdemog.model.formulas.expressions import Expression
from bigdemog.model.formulas.formula import Table
from bigdemog.model.states.quantities import Scope

_SCORES = np.linspace(-6, 6, 1201)


def _sharpness(values: Array) -> tuple[bool, bool]:
    """Whether rows of values at evenly spaced points have a step, and whether they have a step or a corner."""
    first, fourth = (np.abs(np.diff(values, order, axis=0)) for order in (1, 4))
    floor = 1e-9 * np.abs(values).max(axis=0)
    # Beside the slope nearby, the fourth difference is tiny where a function is smooth.
    nearby = np.max([first[shift : len(first) - 3 + shift] for shift in range(4)], axis=0)
    is_sharp = fourth > 0.2 * nearby + floor
    beside = np.maximum(first[:-2], first[2:])
    return bool((first[1:-1] > 20 * beside + 1e3 * floor).any()), bool(is_sharp.any())


def kinks(steps: Sequence[Step], drivers: Drivers) -> dict[str, bool]:
    """For each continuous driver along which some step is not smooth, whether it jumps there."""
    found: dict[str, bool] = {}
    for step in steps:
        sources = [
            name for name in drivers.random if name in drivers.upstream(step.rule.names) and not drivers.outcomes(name)
        ]
        scope, count = step.scope, len(_SCORES)
        for name in [*sources, *[None] * (len(sources) > 1)]:
            # With several drivers, a step may lie only where all of them are extreme.
            scores = np.outer([each == name or (name is None and each in sources) for each in drivers.random], _SCORES)
            with suppress(InputError), np.errstate(all="ignore"):
                values = Draws(drivers, scores).evaluated()[0]
                for grid in _inputs(
                    step, scope, {key: x for key, x in values.items() if key in step.rule.names}, count
                ):
                    jumps, is_sharp = _sharpness(np.nan_to_num(grid))
                    for each in ([name] if name else sources if not found.keys() & sources else []) * is_sharp:
                        found[each] = found.get(each, False) or jumps
    return found


def _inputs(step: Step, scope: Scope, values: Mapping[str, Any], count: int) -> Iterator[Array]:
    """What a step is made from, at a few states, with one row for each year."""
    rule = step.rule
    formulas = [getattr(each, "formula", None) for each in (rule, *getattr(rule, "arguments", {}).values())]
    for formula in (each for each in formulas if each and values.keys() & each.names):
        axes = [name for name in formula.names if name in scope.space.axes]
        picks = {name: scope.space.axes[name].values for name in axes}
        picks = {name: x[np.linspace(0, len(x) - 1, 5).astype(int)] for name, x in picks.items()}
        if isinstance(formula.function, Expression):
            years = {name: np.resize(x, count)[:, None] for name, x in values.items()}
            yield np.broadcast_to(formula({**scope.parameters, **picks, **years}), (count, 5))
        elif isinstance(formula.function, Table) and not formula.function.has_labels:
            known = {**scope.parameters, **{name: x[2] for name, x in picks.items()}, **values}
            yield formula.function.for_each({k: known[k] for k in formula.names if k in known}, count).reshape(
                count, -1
            )
        else:
            middle = {name: x[2] for name, x in picks.items()}
            years = {name: np.resize(x, count) for name, x in values.items()}
            each_year = (
                formula({**scope.parameters, **middle, **{k: x[i] for k, x in years.items()}}) for i in range(count)
            )
            with suppress(TypeError, ValueError):
                yield np.array([np.ravel(np.asarray(x, float))[:50] for x in each_year])
