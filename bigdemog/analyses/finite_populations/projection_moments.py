"""The mean and the covariances of a finite population over time (Caswell & Vindenes 2018).

The covariance follows G ← A G A′ + Σ n_j C_j, where C_j is that of what one individual in state j leaves.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bigdemog import memory
from bigdemog.analyses.finite_populations.demographic import contribution_variance
from bigdemog.analyses.machinery.births import broods, survival_variance
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.arrays import Array, divided
from bigdemog.model.built.core import within_year
from bigdemog.model.built.pathway import Pathway
from bigdemog.trajectories.randomness import Years


def means(calculus: Calculus, n: Array, steps: int) -> Iterator[Array]:
    """The mean of the joint vector at times 0 … steps."""
    yield n
    for _ in range(steps):
        with np.errstate(over="ignore", invalid="ignore"):
            n = calculus.core.A.apply(n)
        yield n


def total_moments(calculus: Calculus, n0: Array, weights: Array, steps: int) -> tuple[Array, Array]:
    """The mean and variance of weights′n over time, in a known sequence of environments, without forming G."""
    memory.require(16.0 * len(n0) * steps, f"{steps:,} steps of {len(n0):,} states", "Ask for fewer steps.")
    path, variances = np.array(list(means(calculus, n0, steps))), np.zeros(steps + 1)
    mean = path @ weights
    for ahead in range(1, steps + 1):
        # Chance at time τ adds this much to the variance at time τ + ahead.
        q = sum(contribution_variance(calculus, calculus.next_environment(weights, calculus.space.environments)))
        variances[ahead:] += path[: steps + 1 - ahead] @ q
        weights = calculus.core.A.apply(weights, transposed=True)
    return mean, variances


class _Year:
    """The dense matrices of one environment."""

    def __init__(self, calculus: Calculus, states: Array) -> None:
        def dense(pathways: list[Pathway]) -> Array:
            parts = [
                each.operator.assemble(states)[states, :].toarray() for each in within_year(calculus.core, pathways)
            ]
            return np.asarray(sum(parts, np.zeros((len(states),) * 2)))

        def here(values: Array) -> Array:
            return np.broadcast_to(values, calculus.space.size)[states]

        self._U, self._s = dense(calculus.core.survival), here(calculus.survival())
        given = survival_variance(calculus)
        self._spread = -1 if given is None else divided(here(given) - self._s, self._s**2)
        self._broods = [
            (dense([brood.pathway]), here(divided(brood.extra_dispersion, brood.mean)), here(brood.gain_by_surviving))
            for brood in broods(calculus)
        ]
        self.A = self._U + sum(F for F, _, _ in self._broods)

    def noise(self, n: Array) -> Array:
        """Σ n_j C_j."""
        U, s = self._U, self._s
        total = np.diag(self.A @ n) + (U * n * self._spread) @ U.T
        earlier = np.zeros_like(U)
        for F, crowding, gain in self._broods:
            tied = ((U + earlier * s) * n * (1 - s)) @ (F * gain).T
            total += (F * n * crowding) @ F.T + tied + tied.T
            earlier += F * gain
        return np.asarray(total)


def covariances(calculus: Calculus, n0: Array, first: Array, steps: int) -> Iterator[Array]:
    """G over individual states at times 0 … steps, where `first` holds the chances of the first environment."""
    space, years, size = calculus.space, Years(calculus.space), len(n0)
    needed = 8.0 * size**2 * (years.size * (5 + len(calculus.core.reproduction)) + 4)
    memory.require(needed, f"the covariance matrix of {size:,} states", "Use the diffusion, or simulate.")
    environments = [space.index(name) for name in space.names if name in space.environments]
    index = np.moveaxis(np.arange(space.size).reshape(space.shape), environments, range(len(environments)))
    matrices, D = [_Year(calculus, states) for states in index.reshape(years.size, -1)], years.chain.toarray()

    def mixed(weights: Array, mean: Array, G: Array) -> tuple[Array, Array]:
        weights = divided(weights, weights.sum())
        centre = weights @ mean
        return centre, np.tensordot(weights, G, 1) + (weights * (mean - centre).T) @ (mean - centre)

    # The mean and covariance given each environment of the coming step.
    chances, mean, G = first, np.tile(n0, (years.size, 1)), np.zeros((years.size, size, size))
    yield G[0]
    for _ in range(steps):
        G = np.array([each.A @ g @ each.A.T + each.noise(n) for each, n, g in zip(matrices, mean, G, strict=True)])
        mean = np.array([each.A @ n for each, n in zip(matrices, mean, strict=True)])
        yield mixed(chances, mean, G)[1]
        mean, G = map(np.array, zip(*(mixed(row * chances, mean, G) for row in D), strict=True))
        chances = D @ chances
