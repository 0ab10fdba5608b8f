"""One description of a model, from which both the library and the baselines build it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdemog.arrays import Array

#: A rate, and for each axis a move: a matrix, a vector, (mean, sd), or (location, scale, degrees of freedom).
KernelSpec = tuple[Any, Mapping[str, Any]]
#: λ, R₀, and the mean and variance of longevity.
Answers = tuple[float, float, float, float]


@dataclass(frozen=True)
class Spec:
    """An axis is ("mesh", lower, upper, cells), ("ages", n), ("classes", values) or ("chain", matrix, values).

    `start` has the cohort's weights along every axis. Without it, the cohort is the stable population's newborns.
    """

    axes: Mapping[str, tuple[Any, ...]]
    survival: KernelSpec
    reproduction: KernelSpec
    start: Mapping[str, Array] | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values(*axis)) for axis in self.axes.values())


def values(kind: str, *rest: Any) -> Array:
    """What a rate sees along an axis."""
    if kind == "mesh":
        return np.asarray(rest[0] + (np.arange(rest[2]) + 0.5) * (rest[1] - rest[0]) / rest[2])
    return np.arange(rest[0]) if kind == "ages" else np.asarray(rest[-1], float)


def function_of(names: list[str], body: Callable[..., Any]) -> Callable[..., Any]:
    """A function whose arguments are `names`, which it hands on to `body` by name."""

    def function(**given: Any) -> Any:
        return body(**given)

    arguments = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    return function
