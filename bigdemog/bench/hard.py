"""Four models that defeat a plain iteration: long lives, many ages, slow growth in changing weather, and a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from bigdemog.arrays import Array, Sparse
from bigdemog.bench.specs import Spec, values

STAGES = np.array([[0, 0, 0], [1, 0.7, 0], [0, 0.3, 1]])


def weather_chain(k: int) -> tuple[Array, Array]:
    e = np.linspace(-1, 1, k)
    chain = np.exp(-((e[:, None] - 0.6 * e) ** 2) / 0.5)
    return chain / chain.sum(axis=0), e


def stationary(chain: Array) -> Array:
    return np.asarray(np.linalg.matrix_power(chain, 2**10)[:, 0])


def increment(z: Array) -> Any:
    return np.sqrt(z / 20) * np.exp(-z / 60) * (1 - z / 201)


def step(m: int) -> Sparse:
    """One cell either way with probability 0.25 each; a step off the edge stays put."""
    stay = np.full(m, 0.5)
    stay[[0, -1]] = 0.75
    return sp.diags_array([np.full(m - 1, 0.25), stay, np.full(m - 1, 0.25)], offsets=[-1, 0, 1], format="csr")


def quality(x: Array, y: Array) -> Any:
    return np.sin(6 * np.pi * x) * np.cos(4 * np.pi * y) + x - 0.5


def _bell(mesh: tuple[Any, ...], mean: float, sd: float) -> Array:
    squares = ((values(*mesh) - mean) / sd) ** 2
    return np.asarray(np.exp(-0.5 * squares) * (squares < 69))


def tree(n: int) -> Spec:
    """One fine mesh, with slow growth."""
    size = "mesh", 1, 201, n
    return Spec(
        {"z": size},
        (
            lambda z: 0.995 * expit(2 + 0.15 * z),
            {"z": (lambda z: z + 0.25 * increment(z), lambda z: 0.02 + 0.0003 * z)},
        ),
        (lambda z: 0.3 * z * expit((z - 40) / 6), {"z": (1.5, 0.15)}),
        {"z": _bell(size, 1.5, 0.15)},
    )


def hyper(ages: int, n: int, k: int) -> Spec:
    """Age × environment × size."""
    size, (chain, weather) = ("mesh", 0, 10, n), weather_chain(k)
    return Spec(
        {"a": ("ages", ages), "e": ("chain", chain, weather), "z": size},
        (
            lambda a, e, z, s0, s1, s2, ageing: expit(s0 + s1 * z + s2 * e) * np.exp(-ageing * a**2),
            {"z": (lambda e, z, g0, g1, g2: g0 + g1 * z + g2 * e, lambda spread: spread)},
        ),
        (lambda a, e, z, f0, f1, f2: 0.25 * np.exp(f0 + f1 * z + f2 * e) * (a >= 15), {"z": (1, 0.3)}),
        {"a": np.eye(ages)[0], "e": stationary(chain), "z": _bell(size, 1, 0.3)},
        {
            **{"s0": 1, "s1": 0.4, "s2": 0.5, "ageing": 0.00002},
            **{"g0": 0.6, "g1": 0.92, "g2": 0.1, "spread": 0.1},
            **{"f0": -3, "f1": 0.4, "f2": 0.3},
        },
    )


def stand(n: int, k: int) -> Spec:
    """Slow growth in environments that mix."""
    size, (chain, weather) = ("mesh", 1, 201, n), weather_chain(k)
    return Spec(
        {"e": ("chain", chain, weather), "z": size},
        (
            lambda e, z: 0.995 * expit(2 + 0.15 * z + 0.5 * e),
            {"z": (lambda e, z: z + 0.5 * np.exp(0.5 * e) * increment(z), lambda z: 0.1 + 0.001 * z)},
        ),
        (lambda e, z: 0.03 * z * expit((z - 40) / 6) * np.exp(0.3 * e), {"z": (2, 0.3)}),
        {"e": stationary(chain), "z": _bell(size, 2, 0.3)},
    )


def landscape(m: int) -> Spec:
    """Three stages on a square grid, with local dispersal."""

    def survival(stage: Array, x: Array, y: Array) -> Array:
        return np.where(stage == 2, expit(3.5 + 0.8 * quality(x, y)), np.where(stage == 0, 0.5, 0.85))

    side, walk = ("mesh", 0, 1, m), {"x": step(m), "y": step(m)}
    return Spec(
        {"stage": ("classes", np.arange(3)), "x": side, "y": side},
        (survival, {"stage": STAGES, **walk}),
        (lambda stage, x, y: 0.15 * np.exp(0.3 * quality(x, y)) * (stage == 2), {"stage": np.eye(3)[0], **walk}),
        {"stage": np.eye(3)[0], "x": np.ones(m), "y": np.ones(m)},
    )


def river(m: int) -> Spec:
    """The landscape, with dispersal that goes only one way along x."""
    spec, stay = landscape(m), np.append(np.full(m - 1, 0.75), 1)
    downstream = {"x": sp.diags_array([np.full(m - 1, 0.25), stay], offsets=[-1, 0], format="csr")}
    kernels = ((rate, {**moves, **downstream}) for rate, moves in (spec.survival, spec.reproduction))
    return Spec(spec.axes, next(kernels), next(kernels), spec.start)
