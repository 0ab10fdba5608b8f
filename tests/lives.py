"""Lives simulated one step at a time from dense matrices. Nothing here uses bigdemog."""

import numpy as np


def draw_counts(rng, law, mean, dispersion):
    if law == "bernoulli":
        return rng.random(len(mean)) < mean
    if law == "negative_binomial":
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)
    if law == "poisson_lognormal":
        variance = np.log1p((dispersion - 1) / np.maximum(mean, 1e-9))
        mean = mean * rng.lognormal(-variance / 2, np.sqrt(variance))
    return rng.poisson(mean)


def steps(rng, U, start, count):
    """For each age: who is alive, their states, and their next states, with len(U) for death."""
    ends = np.cumsum(U, axis=0).T
    who, state = np.arange(count), rng.choice(len(U), count, p=start)
    while len(who):
        following = (rng.random(len(who))[:, None] > ends[state]).sum(axis=1)
        yield who, state, following
        who, state = who[following < len(U)], following[following < len(U)]


def assert_moments(sample, found):
    """The first three raw moments agree within four and a half standard errors."""
    mean, variance = found.mean, found.variance
    third = found.skewness * variance**1.5 + 3 * mean * variance + mean**3
    for order, expected in enumerate((mean, variance + mean**2, third), 1):
        powers = sample.astype(float) ** order
        assert abs(powers.mean() - expected) < 4.5 * powers.std() / np.sqrt(len(sample)), order
