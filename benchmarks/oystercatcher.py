"""The oystercatcher: our general simulator beside a loop written for this one model, and its climate slopes."""

import numpy as np
from scipy.special import expit

import bigdemog as bd
from bigdemog.bench import measure

START = [10, 5, 4, 30, 50, 30]
STEPS = 3000
PUBLISHED = {"median": 413, "to_mean": 543, "to_sd": -364}
RESIDUALS = [
    [0.3, 0.021, -0.114, -0.116, -0.163, -0.119],
    [0.021, 0.617, 0.114, -0.078, 0.01, -0.03],
    [-0.114, 0.114, 0.513, 0.143, 0.221, 0.239],
    [-0.116, -0.078, 0.143, 0.216, 0.147, 0.124],
    [-0.163, 0.01, 0.221, 0.147, 0.295, 0.108],
    [-0.119, -0.03, 0.239, 0.124, 0.108, 0.674],
]


def by_hand(runs, steps=STEPS, seed=0):
    """The time of extinction of each run, vectorised over the runs that are still alive. It uses NumPy alone."""
    rng, root = np.random.default_rng(seed), np.linalg.cholesky(RESIDUALS)
    spread = np.log1p((1.71 / 6.33) ** 2)
    intercepts = np.array([0.126, 1.203, 3.358, 2.83, 3.057, 3.213])[:, None]
    slopes = np.array([0.19, 0.182, 0.2, 0.195, 0.235, 0.344])[:, None]
    n, who, times = np.tile(np.array(START)[:, None], runs), np.arange(runs), np.full(runs, steps + 1)
    for year in range(1, steps + 1):
        count = len(who)
        warmth = 6.33 - rng.lognormal(np.log(6.33) - spread / 2, np.sqrt(spread), count)
        food, flood = rng.normal(0, 31.5, count), (rng.random(count) < 0.375) - 0.375
        u = root @ rng.standard_normal((6, count))
        a = rng.binomial(n, expit(intercepts + slopes * warmth + u[[2, 3, 3, 3, 4, 5]]))
        seeking, free = a[2] + a[3], np.maximum(60 - a[5], 0)
        promoted = np.minimum(free, a[4])
        to_good = np.minimum(free - promoted, seeking)
        to_poor = np.minimum(np.maximum(150 - a[4] + promoted, 0), seeking - to_good)
        poor, good = a[4] - promoted + to_poor, a[5] + promoted + to_good
        births = poor * np.exp(-2.712 - 0.169 * warmth + 0.0132 * food - 1.229 * flood + u[0])
        births += good * np.exp(-1.821 - 0.182 * warmth + 0.0142 * food - 1.318 * flood + u[1])
        n = np.array([rng.poisson(0.5 * births), a[0], a[1], seeking - to_good - to_poor, poor, good])
        alive = n.any(axis=0)
        times[who[~alive]] = year
        n, who = n[:, alive], who[alive]
        if not len(who):
            break
    return times


def simulated(runs, workers=2):
    return bd.simulate(bd.example("oystercatcher"), START, STEPS, runs, seed=0, summary=True, workers=workers)


class Oystercatcher:
    params, param_names, timeout = ([2000, 300_000],), ("runs",), 1800

    def track_speed_over_a_loop_by_hand(self, runs):
        """Two cores of ours over one core by hand."""
        by_hand_seconds, times = measure.seconds(by_hand, runs)
        seconds, result = measure.seconds(simulated, runs)
        median = result.extinction_quantile()
        assert abs(median.time - np.median(times)) < 1 + 6 * median.standard_error
        return by_hand_seconds / seconds

    track_speed_over_a_loop_by_hand.unit = "times as fast"

    def peakmem_in_one_process(self, runs):
        simulated(runs, workers=1)


class ClimateSlopes:
    """The study gives 413 years, 543 years a degree of the mean, and −364 a degree of the standard deviation."""

    params, param_names, timeout = (
        ([f"{name} (published {value})" for name, value in PUBLISHED.items()],),
        ("result",),
        1800,
    )

    def setup_cache(self):
        found = bd.climate_sensitivity(
            bd.example("oystercatcher"),
            START,
            600,
            "temperature",
            rates=[],
            change=0.03,
            replicates=40_000,
            seed=0,
            workers=2,
        )
        return {name: getattr(found, name) for name in PUBLISHED}

    def track_result(self, found, result):
        return found[result.split()[0]]

    track_result.unit = "years"
