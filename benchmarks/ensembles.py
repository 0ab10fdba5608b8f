"""Many draws of one model, and a model with a memory, each beside what one would write with NumPy and SciPy."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs
from scipy.special import expit

import bigdemog as bd
from bigdemog.bench import measure
from bigdemog.files.models import gallery

MEANS = {"s0": -1.0, "s1": 0.5, "g0": 0.8, "g1": 0.85, "sd": 0.4, "f0": -1.4, "f1": 0.3, "r0": 1.0, "r1": 0.1}


def _normal(z, mean, sd):
    columns = np.exp(-0.5 * ((z[:, None] - mean) / sd) ** 2)
    return columns / columns.sum(axis=0)


def numpy_loop(draws, cells):
    """It builds each kernel, and iterates it from the last draw's vector."""
    z, rates, n = (np.arange(cells) + 0.5) * 10 / cells, [], np.ones(cells)
    for s0, s1, g0, g1, sd, f0, f1, r0, r1 in zip(*draws.values(), strict=True):
        K = _normal(z, g0 + g1 * z, sd) * expit(s0 + s1 * z) + _normal(z, r0 + r1 * z, 0.4) * np.exp(f0 + f1 * z)
        rate, before = 1.0, 0.0
        while abs(rate - before) > 1e-10:
            n = K @ n
            before, rate = rate, n.sum()
            n /= rate
        rates.append(rate)
    return rates


class Draws:
    params, param_names, timeout = ([100, 250, 1000],), ("cells",), 900

    def track_time_over_numpy_loop(self, cells):
        rng, count = np.random.default_rng(0), 1000 if cells < 1000 else 100
        draws = {name: mean * (1 + 0.03 * rng.normal(size=count)) for name, mean in MEANS.items()}
        model = bd.Model(
            {"z": bd.Mesh(0, 10, cells)},
            parameters=MEANS,
            survival=bd.Kernel("logistic(s0 + s1 * z)", z=bd.Normal("g0 + g1 * z", "sd")),
            reproduction=bd.Kernel("exp(f0 + f1 * z)", z=bd.Normal("r0 + r1 * z", 0.4)),
        )
        bd.ensemble(model, lambda m: bd.growth(m).rate, {"s0": [0.0]})
        ours, found = measure.seconds(bd.ensemble, model, lambda m: bd.growth(m).rate, draws)
        theirs, expected = measure.seconds(numpy_loop, draws, cells)
        assert np.allclose(found.outcome, expected, 1e-7)
        return ours / theirs

    track_time_over_numpy_loop.unit = "loops"


def with_memory(cells):
    return bd.growth(bd.load(gallery.files()["soay_memory"], cells={"size": cells})).rate


def matrix_free(cells):
    z = 1.2 + (np.arange(cells) + 0.5) * 2.6 / cells
    growth = _normal(z, (1.1409 + 0.729 * z[:, None] - 0.0882 * z).ravel(), 0.0792).reshape((cells,) * 3)
    growth, lambs, s = (
        np.ascontiguousarray(growth.transpose(1, 0, 2)),
        _normal(z, 0.3326 + 0.71 * z, 0.159),
        expit(-4.754 + 2.09 * z),
    )

    def step(x):
        n = x.reshape(cells, cells) * s[:, None]
        return (
            (growth @ n[..., None])[..., 0].T + np.diag(lambs @ (0.4059 * expit(-7.23 + 2.6 * z) * n.sum(axis=1)))
        ).ravel()

    return eigs(LinearOperator((cells**2,) * 2, step, dtype=float), 1, v0=np.ones(cells**2))[0][0].real


class Memory:
    timeout = 900

    def track_over_matrix_free_arpack(self):
        assert abs(with_memory(200) - matrix_free(200)) < 1e-10
        return measure.best_seconds(matrix_free, 200) / measure.best_seconds(with_memory, 200)

    track_over_matrix_free_arpack.unit = "times"

    def peakmem_a_million_states(self):
        assert abs(with_memory(1000) - 0.98778022) < 1e-8
