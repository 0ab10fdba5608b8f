"""Four synthetic models, each of which stresses another structure, and the core job.

They use only the public interface, with no hints to the solver.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import bigdemog as bd
from bigdemog.arrays import Array, Sparse

#: A model, and the start of its cohort.
Workload = tuple[bd.Model, Any]
#: λ, R₀, and the mean and variance of longevity.
Answers = tuple[float, float, float, float]


def weather_chain(k: int) -> tuple[Array, Array]:
    e = np.linspace(-1, 1, k)
    chain = np.exp(-((e[:, None] - 0.6 * e) ** 2) / 0.5)
    return chain / chain.sum(axis=0), e


def increment(z: Array) -> Any:
    return np.sqrt(z / 20) * np.exp(-z / 60) * (1 - z / 201)


def step(m: int) -> Sparse:
    """One cell either way with probability 0.25 each; a step off the edge stays put."""
    stay = np.full(m, 0.5)
    stay[[0, -1]] = 0.75
    return sp.diags_array([np.full(m - 1, 0.25), stay, np.full(m - 1, 0.25)], offsets=[-1, 0, 1])


def quality(x: Array, y: Array) -> Any:
    return np.sin(6 * np.pi * x) * np.cos(4 * np.pi * y) + x - 0.5


STAGES = np.array([[0, 0, 0], [1, 0.7, 0], [0, 0.3, 1]])


def tree(n: int) -> Workload:
    recruits = bd.Normal(1.5, 0.15)
    model = bd.Model(
        {"z": bd.Mesh(1, 201, n)},
        survival=bd.Kernel(
            lambda z: 0.995 * expit(2 + 0.15 * z),
            z=bd.Normal(lambda z: z + 0.25 * increment(z), lambda z: 0.02 + 0.0003 * z),
        ),
        reproduction=bd.Kernel(lambda z: 0.3 * z * expit((z - 40) / 6), z=recruits),
    )
    return model, {"z": recruits}


def hyper(ages: int, n: int, k: int) -> Workload:
    weather, recruits = bd.Environment(*weather_chain(k)), bd.Normal(1, 0.3)
    model = bd.Model(
        {"a": bd.Ages(ages), "e": weather, "z": bd.Mesh(0, 10, n)},
        parameters={
            **{"s0": 1, "s1": 0.4, "s2": 0.5, "ageing": 0.00002},
            **{"g0": 0.6, "g1": 0.92, "g2": 0.1, "spread": 0.1},
            **{"f0": -3, "f1": 0.4, "f2": 0.3},
        },
        survival=bd.Kernel(
            lambda a, e, z, s0, s1, s2, ageing: expit(s0 + s1 * z + s2 * e) * np.exp(-ageing * a**2),
            z=bd.Normal(lambda e, z, g0, g1, g2: g0 + g1 * z + g2 * e, "spread"),
        ),
        reproduction=bd.Kernel(lambda a, e, z, f0, f1, f2: 0.25 * np.exp(f0 + f1 * z + f2 * e) * (a >= 15), z=recruits),
    )
    return model, {"a": 0, "e": weather.stationary, "z": recruits}


def stand(n: int, k: int) -> Workload:
    weather, recruits = bd.Environment(*weather_chain(k)), bd.Normal(2, 0.3)
    model = bd.Model(
        {"e": weather, "z": bd.Mesh(1, 201, n)},
        survival=bd.Kernel(
            lambda e, z: 0.995 * expit(2 + 0.15 * z + 0.5 * e),
            z=bd.Normal(lambda e, z: z + 0.5 * np.exp(0.5 * e) * increment(z), lambda z: 0.1 + 0.001 * z),
        ),
        reproduction=bd.Kernel(lambda e, z: 0.03 * z * expit((z - 40) / 6) * np.exp(0.3 * e), z=recruits),
    )
    return model, {"e": weather.stationary, "z": recruits}


def landscape(m: int) -> Workload:
    def survival(stage: Array, x: Array, y: Array) -> Array:
        return np.where(stage == 2, expit(3.5 + 0.8 * quality(x, y)), np.where(stage == 0, 0.5, 0.85))

    model = bd.Model(
        {"stage": bd.Classes(3), "x": bd.Mesh(0, 1, m), "y": bd.Mesh(0, 1, m)},
        survival=bd.Kernel(survival, stage=STAGES, x=step(m), y=step(m)),
        reproduction=bd.Kernel(
            lambda stage, x, y: 0.15 * np.exp(0.3 * quality(x, y)) * (stage == 2),
            stage=[1, 0, 0],
            x=step(m),
            y=step(m),
        ),
    )
    return model, {"stage": 0, "x": np.ones(m), "y": np.ones(m)}


WORKLOADS: dict[str, Callable[..., Workload]] = {build.__name__: build for build in (tree, hyper, stand, landscape)}


def parse(case: str) -> tuple[str, list[int]]:
    """The name and sizes in a case such as "hyper(100, 200, 5)"."""
    name, sizes = case.rstrip(")").split("(")
    return name, [int(size) for size in sizes.split(",")]


def build(case: str) -> Workload:
    """The model and the start of its cohort."""
    name, sizes = parse(case)
    return WORKLOADS[name](*sizes)


def analysed(model: bd.Model, start: Any) -> Answers:
    growth, life = bd.growth(model), bd.longevity(model, start)
    assert growth.stable.shape == growth.reproductive_value.shape == model.shape
    return growth.rate, bd.renewal(model).net_reproductive_rate, life.mean, life.variance


def core_job(case: str) -> Answers:
    """Build the model; find λ with both vectors, R₀, and the mean and variance of longevity."""
    return analysed(*build(case))


#: The size at which each workload's speed-up is stated.
STANDARD = ("tree(10000)", "hyper(100, 200, 5)", "stand(2000, 20)", "landscape(200)")
#: A size at which dense algebra still runs.
SMALL = ("tree(1500)", "hyper(20, 50, 2)", "stand(500, 3)", "landscape(24)")
#: Sizes over a hundredfold range of states.
LADDERS = {
    "tree": ("tree(1000)", "tree(3200)", "tree(10000)", "tree(32000)", "tree(100000)"),
    "hyper": ("hyper(60, 100, 2)", "hyper(100, 200, 5)", "hyper(100, 350, 10)", "hyper(100, 600, 20)"),
    "stand": ("stand(500, 4)", "stand(1000, 10)", "stand(2000, 20)", "stand(4000, 50)"),
    "landscape": ("landscape(60)", "landscape(100)", "landscape(200)", "landscape(600)"),
}

# λ, R₀, and the mean and variance of longevity, computed without this library.
ANSWERS = {
    "tree(2000)": (1.00130761777, 1.85019168206, 11.5525026408, 304.005261077),
    "tree(10000)": (1.00126461596, 1.82479578888, 11.2067704964, 288.697217468),
    "tree(100000)": (1.00126462085, 1.82479974978, 11.2067743139, 288.697619193),
    "hyper(60, 100, 5)": (0.997826772799, 0.931002965634, 11.4484783485, 227.523651638),
    "hyper(100, 200, 5)": (0.999454727773, 0.981307108204, 11.6420816363, 249.312279266),
    "hyper(100, 500, 20)": (0.999214029973, 0.97311754011, 11.6783641493, 250.485124347),
    "hyper(100, 1000, 100)": (0.999174277038, 0.97176716209, 11.6872635099, 250.769396346),
    "stand(1000, 10)": (1.01056488182, 15.2989658655, 22.8978002335, 4698.82100293),
    "stand(2000, 20)": (1.01048611358, 15.1197007065, 22.8140037774, 4664.76957396),
    "stand(4000, 50)": (1.01045312949, 15.0520419658, 22.7964144193, 4655.198929),
    "landscape(50)": (1.02994235391, 2.57612576441, 13.0666625927, 697.306234217),
    "landscape(200)": (1.04346436156, 4.64874709247, 13.9390975579, 902.092953868),
    "landscape(600)": (1.04861503496, 6.22861574422, 14.110362382, 958.826891272),
}
