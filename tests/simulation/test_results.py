import os
import signal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bigdemog as bd
from tests.analyses.test_estimation import simulated


def dying(**options):
    return bd.simulate(bd.Model.from_matrices([[0.9]]), 20, 40, 20_000, 0, **options)


def test_estimates_and_their_errors_follow_the_binomial_law():
    found, t = dying(threshold=2), np.arange(41)
    law, curve = stats.binom(20, 0.9**t), found.extinction_curve()
    assert (np.abs(found.mean.total - law.mean()) <= 4.5 * found.mean.standard_error).all()
    assert_allclose(found.mean.standard_error, law.std() / np.sqrt(20_000), 0.05)
    assert (np.abs(curve.probability - law.cdf(2)) <= 4.5 * curve.standard_error + 2e-4).all()
    assert np.abs(found.quantiles(0.75)["size"] - law.ppf(0.75)).max() <= 1
    assert found.extinction_quantile().time == np.searchsorted(law.cdf(2), 0.5)


def test_runs_alive_at_the_end_are_censored():
    found = dying()
    times = found.extinction_times()
    assert_array_equal(times.censored, found.totals[:, -1] > 0)
    assert (times.time[times.censored] == 40).all()
    assert found.extinction_curve().probability[-1] == pytest.approx(1 - times.censored.mean())
    with pytest.warns(bd.BigdemogWarning, match="Simulate longer"):
        assert found.extinction_quantile(0.9).time == np.inf


def test_a_summary_gives_the_same_estimates_and_keeps_no_replicates():
    full, summary = dying(), dying(summary=True)
    for name in ("quantiles", "extinction_curve", "extinction_quantile"):
        assert getattr(summary, name)().identical(getattr(full, name)())
    assert not summary._tally.paths
    with pytest.raises(bd.BigdemogError, match="summary=False"):
        summary.extinction_times()
    large = [
        bd.simulate(bd.example("engen_four_ages"), [5000] * 4, 20, 500, 0, summary=each).quantiles() for each in (0, 1)
    ]
    assert_allclose(large[1]["size"], large[0]["size"], 0.006)


def test_a_drawn_seed_repeats_the_run():
    first = bd.simulate(bd.example("right_whale"), {"mature": 10}, 5, 3)
    assert first.totals.dims == ("replicate", "time")
    assert_array_equal(first.totals, bd.simulate(bd.example("right_whale"), [0, 0, 10, 0, 0], 5, 3, first.seed).totals)


def with_lambdas():
    return bd.Model(
        {"age": bd.Ages(3, True)},
        parameters={"s": 0.6},
        drivers={"rain": bd.Driver(0, 0.3)},
        survival=bd.Kernel(lambda s: s),
        reproduction=bd.Kernel(lambda age, rain, population: age * np.exp(rain - population / 30)),
    )


def test_local_workers_give_the_serial_results():
    model, records = with_lambdas(), bd.estimate(simulated(30))
    assert_array_equal(*(bd.simulate(model, [5, 5, 5], 20, 8000, 1, workers=each).totals for each in (None, 2)))
    assert_array_equal(*(records.intervals(replicates=60, workers=each) for each in (None, 2)))
    found = bd.sweep(model, lambda m: bd.equilibrium(m).total, {"s": [0.5, 0.7]}, workers=2)
    assert_allclose(found.sel(s=0.7), bd.equilibrium(model.with_parameters(s=0.7)).total)


def test_a_dask_cluster_gives_the_serial_result_even_if_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    parent, fuse = os.getpid(), str(tmp_path / "fuse")

    def dies_once(survivors):
        # Only a worker that has already run some steps dies, and only the first to get here.
        steps = Path(f"{fuse}-{os.getpid()}")
        with steps.open("a") as log:
            log.write(".")
        if os.getpid() != parent and steps.stat().st_size > 30 and not os.path.exists(fuse):
            Path(fuse).touch()
            os.kill(os.getpid(), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
        return survivors

    plain = with_lambdas()
    model = bd.Model(
        plain.axes,
        survival=plain.survival,
        reproduction=plain.reproduction,
        parameters={"s": 0.6},
        drivers={"rain": bd.Driver(0, 0.3)},
        regulation=dies_once,
    )
    serial = bd.simulate(model, [5, 5, 5], 20, 15_000, 1)
    options = {"processes": True, "host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        spread = bd.simulate(model, [5, 5, 5], 20, 15_000, 1, client=client)
        assert os.path.exists(fuse)
        assert len(list(tmp_path.glob("fuse-*"))) >= 3
    assert_array_equal(spread.totals, serial.totals)
    assert spread.mean.identical(serial.mean)


def one_state(survival="0.5", fecundity="0.5", **options):
    return bd.Model(
        {"x": bd.Classes(["only"])}, survival=bd.Kernel(survival), reproduction=bd.Kernel(fecundity), **options
    )


@pytest.mark.parametrize(
    ("build", "n0", "message"),
    [
        (one_state, 2.5, r"step 0.*x=only \(2.5\).*whole"),
        (one_state, -1, "n0.*negative.*x=only"),
        (lambda: one_state(fecundity="10"), 1000, r"step 1\d: .*overflows at x=only"),
        (lambda: one_state("0.5 + population / 400", "1"), 50, r"step \d+: survival exceeds 1 at x=only"),
        (
            lambda: one_state(fecundity="1 + rain", drivers={"rain": bd.Driver(0, 1)}),
            50,
            "step 1: .*left its range at x=only",
        ),
        (lambda: one_state(fecundity="2", offspring="bernoulli"), 5, "step 1: .*cannot exceed 1"),
        (lambda: one_state(offspring=bd.Offspring(variance=1)), 5, "only moments"),
        (lambda: one_state(regulation=lambda survivors: survivors / 2), 51, "step 1: .*impossible count at x=only"),
        (lambda: one_state(regulation=lambda survivors: survivors - 99), 5, "step 1: .*impossible count"),
        (lambda: one_state(fluctuations=bd.Fluctuations([("U", 0, 0)], [0.01])), 5, "how to draw a year"),
    ],
)
def test_what_cannot_be_simulated_names_its_step_and_state(build, n0, message):
    with pytest.raises(bd.BigdemogError, match=message):
        bd.simulate(build(), n0, 60, 50, 0)
