"""Seeded random models, so that speed is also measured on models that the engine was not tuned on.

They have one to four axes of every kind in any order, and 500 to 200,000 states. Moves are wide or narrow, lives
annual to very long, offspring like their parents or not, and mixing strong or weak.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
from scipy.special import expit

from bigdemog.arrays import Array
from bigdemog.bench.specs import Spec, function_of

#: The engine was tuned on the seeds below this one. Figures are reported for this one and those after it.
FIRST_UNSEEN = 3000
_KINDS = ("mesh", "mesh", "mesh", "ages", "classes", "classes", "chain")
# The least and most states of each kind of axis.
_LENGTHS = {"mesh": (20, 6000), "ages": (4, 120), "classes": (2, 60), "chain": (2, 30)}


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """A number that is uniform on the scale of its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _axes(rng: np.random.Generator) -> list[tuple[str, int]]:
    count = rng.integers(1, 5)
    while True:
        kinds = [str(kind) for kind in rng.permutation(_KINDS)[:count]]
        lengths = [round(_between(rng, *_LENGTHS[kind])) for kind in kinds]
        longest = max((n for kind, n in zip(kinds, lengths, strict=True) if kind == "mesh"), default=1)
        # The matrix-free baseline stores a square block for each state of the axes that a move depends on.
        if 500 <= prod(lengths) <= 200_000 and prod(lengths) * longest <= 6e7:
            return list(zip(kinds, lengths, strict=True))


def _linear(constant: float, coefficients: dict[str, float]) -> Any:
    return function_of(
        list(coefficients), lambda **at: constant + sum(coefficients[name] * at[name] for name in coefficients)
    )


def _mixing(rng: np.random.Generator, n: int) -> Array:
    """Moves among classes, to all or only to neighbours, from very rare to nearly certain."""
    rate = _between(rng, 1e-4, 0.05) if rng.random() < 0.4 else rng.uniform(0.2, 0.9)
    distance = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    where = rng.uniform(0.2, 1, (n, n)) if rng.random() < 0.6 else 1.0 * (distance == 1)
    return np.asarray((1 - rate) * np.eye(n) + rate * where / where.sum(axis=0))


@dataclass
class _Model:
    """A model in the making. Meshes and classes have values from −1 to 1."""

    rng: np.random.Generator
    lifespan: float
    axes: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    survivors: dict[str, Any] = field(default_factory=dict)
    offspring: dict[str, Any] = field(default_factory=dict)

    def add_mesh(self, name: str, n: int, others: list[str], role: str) -> None:
        rng, cell = self.rng, 2 / n
        self.axes[name] = "mesh", -1, 1, n
        sd, born_sd = (max(_between(rng, least, 0.25), cell) for least in (0.003, 0.02))
        pace = min(0.5, _between(rng, 0.5, 4) / self.lifespan) if role == "size" else rng.uniform(0.05, 0.8)
        coefficients = {name: 1 - pace} | {other: 0.2 * pace * rng.normal() for other in others if rng.random() < 0.4}
        spread = _linear(1.3 * sd, {name: 0.3 * sd}) if rng.random() < 0.4 else sd
        if role != "fixed":
            self.survivors[name] = _linear(0.6 * pace if role == "size" else 0.0, coefficients), spread
            self.survivors[name] += (5,) if rng.random() < 0.1 else ()
        inherited = rng.uniform(0.3, 1) if role == "fixed" else rng.uniform(0.1, 0.3)
        centre = -0.6 if role == "size" else 0.0
        inherits = rng.random() < (0.8 if role == "fixed" else 0.4)
        self.offspring[name] = _linear(centre, {name: inherited}) if inherits else centre, born_sd

    def add_classes(self, name: str, n: int) -> None:
        rng, role = self.rng, self.rng.choice(["stages", "patches", "groups"])
        self.axes[name] = "classes", np.linspace(-1, 1, n)
        if role == "stages":
            on, back = min(0.9, _between(rng, 0.5, 2) * n / self.lifespan), rng.choice([0, 0.05])
            matrix = on * np.eye(n, k=-1) + back * np.eye(n, k=1)
            self.survivors[name], self.offspring[name] = matrix + np.diag(1 - matrix.sum(axis=0)), np.eye(n)[0]
            return
        if role == "patches":
            self.survivors[name] = _mixing(rng, n)
        self.offspring[name] = _mixing(rng, n) if rng.random() < 0.7 else np.full(n, 1 / n)


def generated(seed: int) -> Spec:
    rng = np.random.default_rng(seed)
    kinds = {f"{kind}{place}": (kind, n) for place, (kind, n) in enumerate(_axes(rng))}
    model, age, role = _Model(rng, _between(rng, 1.1, 300)), None, "size"
    traits = [name for name, (kind, _) in kinds.items() if kind != "ages"]
    for name, (kind, n) in kinds.items():
        if kind == "mesh":
            model.add_mesh(name, n, [other for other in traits if other != name], role)
            role = str(rng.choice(["fading", "fixed"]))
        elif kind == "classes":
            model.add_classes(name, n)
        else:
            model.axes[name] = ("ages", n) if kind == "ages" else ("chain", _mixing(rng, n), np.linspace(-1, 1, n))
            age = name if kind == "ages" else age
    ages = kinds[age][1] if age else np.inf
    odds, mature = np.log(model.lifespan - 1), int(min(ages, model.lifespan) * rng.uniform(0, 0.4))
    survival = _linear(odds, {name: rng.uniform(-0.3, 1) for name in traits} | ({age: -1 / ages} if age else {}))
    coefficients = {name: rng.uniform(0, 1.2) for name in traits if rng.random() < 0.8}
    fecundity = _linear(np.log(_between(rng, 0.8, 4) / min(ages, model.lifespan)), coefficients)
    names = list(dict.fromkeys([*coefficients, *([age] if age else [])]))

    def births(**at: Array) -> Any:
        return np.exp(fecundity(**{name: at[name] for name in coefficients})) * (at[age] >= mature if age else 1)

    def in_any_order(moves: dict[str, Any]) -> dict[str, Any]:
        return {str(name): moves[name] for name in rng.permutation(list(moves))}

    return Spec(
        {name: model.axes[name] for name in kinds},
        (function_of(list(kinds), lambda **at: expit(survival(**at))), in_any_order(model.survivors)),
        (function_of(names, births), in_any_order(model.offspring)),
    )
