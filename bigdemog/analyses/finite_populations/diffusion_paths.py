"""Sample paths of dN = r N dt + √(σ_d² N + σ_e² N²) dW."""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from bigdemog import memory
from bigdemog.arrays import SMALLEST, Array
from bigdemog.errors import InputError

_SUBSTEPS = 4
# A Poisson number with a mean this large is as good as normal.
_LARGE_MEAN = 1e12


def sample_paths(rng: np.random.Generator, n: Array, steps: int, numbers: list[float], threshold: float) -> Array:
    """One row for each start in `n`. Each kind of noise takes its exact step in turn, and a path ends at zero."""
    (r, demographic, environmental), dt = numbers, 1 / _SUBSTEPS
    memory.require(16.0 * len(n) * (steps + 1), f"{len(n):,} paths of {steps:,} steps", "Ask for fewer.")
    paths, n = np.zeros((len(n), steps + 1)), n * (n > threshold)
    paths[:, 0], unit = n, demographic * dt * exprel(r * dt) / 2
    for step in range(steps * _SUBSTEPS):
        after = n * np.exp(r * dt + np.sqrt(environmental * dt) * rng.standard_normal(len(n)) - environmental * dt / 2)
        if demographic:
            # Feller's diffusion: a Poisson number of lineages, each of exponential size.
            lineages = after / unit
            few = rng.poisson(np.minimum(lineages, _LARGE_MEAN))
            after = rng.gamma(np.where(lineages < _LARGE_MEAN, few, lineages)) * unit
        if after.max() > 1e150:
            raise InputError(f"step {step // _SUBSTEPS + 1}: the population overflows. Ask for fewer steps.")
        if not (threshold or demographic) and (after < SMALLEST)[n > 0].any():
            raise InputError(f"step {step // _SUBSTEPS + 1}: the population underflows. Ask for fewer steps.")
        if threshold and (demographic or environmental):
            # The chance that the path touched the threshold in between, as for a Brownian bridge.
            middle = (np.sqrt(n * after) + threshold) / 2
            variance = dt * middle * (demographic + environmental * middle)
            touched = rng.random(len(n)) < np.exp(-2 * np.abs((n - threshold) * (after - threshold)) / variance)
            after[touched] = 0
        n = after * (after > threshold)
        paths[:, step // _SUBSTEPS + 1] = n
    return paths
