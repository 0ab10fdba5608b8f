"""The rule that chooses methods, and each method on its own."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog.bench import workloads
from bigdemog.errors import ConvergenceError
from bigdemog.solvers import race
from bigdemog.solvers.eigenproblems import irreducible, next_generation
from bigdemog.solvers.race import Entrant, Forecast, Progress

pytestmark = pytest.mark.filterwarnings("ignore:.*too wide")


@pytest.fixture(autouse=True)
def _without_squaring(monkeypatch):
    monkeypatch.setattr("bigdemog.solvers.eigenproblems.squaring.MOST_NODES", 0)


def iteration(name, digits_per_step, log):
    progress, error = Progress(1.0, 1e-12), 1.0
    while error > 1e-12:
        log.append(name)
        error *= 10.0**-digits_per_step
        yield progress.after(1.0, error)
    return name


def direct(name, work, log):
    log.append(name)
    yield Forecast(work, 0.0)
    return name


@pytest.mark.parametrize(
    ("pace", "winner", "most_steps"), [(1, "iteration", 13), (0.01, "direct", 35), (0, "direct", 35)]
)
def test_an_iteration_gives_way_once_its_forecast_is_the_dearer(pace, winner, most_steps):
    log = []
    entrants = [
        Entrant(10, lambda: iteration("iteration", pace, log)),
        Entrant(100, lambda: direct("direct", 100, log)),
    ]
    assert race.race(entrants) == winner
    assert 0 < log.count("iteration") <= most_steps
    assert ("direct" in log) == (winner == "direct")


def test_stalled_iterations_share_their_patience():
    log = []
    stalled = [Entrant(1, lambda: iteration("iteration", 0, log)) for _ in range(4)]
    assert race.race([*stalled, Entrant(300, lambda: direct("direct", 300, log))]) == "direct"
    assert log.count("iteration") <= 105


def test_a_failure_leads_to_the_next_and_all_reasons_are_kept():
    def failing(reason):
        raise ConvergenceError(reason)

    first, second = Entrant(1, lambda: failing("one.")), Entrant(2, lambda: failing("two."))
    assert race.race([first], (5, lambda: [Entrant(np.inf, lambda: direct("last", 1, []))])) == "last"
    with pytest.raises(ConvergenceError, match=r"one\. two\."):
        race.race([first, second])


def test_a_survey_is_not_made_for_a_quick_iteration():
    assert race.race([Entrant(10, lambda: iteration("quick", 3, []))], (50, pytest.fail)) == "quick"


def test_no_clock_is_read(monkeypatch):
    expected = workloads.core_job("stand(500, 3)")
    for name in ("time", "perf_counter", "monotonic", "process_time"):
        monkeypatch.setattr(time, name, None)
    found = workloads.core_job("stand(500, 3)")
    monkeypatch.undo()
    assert found == expected


@pytest.mark.parametrize("case", ["traits(40, 20)", "stand(500, 4)", "landscape(70)", "genes(60, 30)"])
def test_results_do_not_depend_on_the_order_of_the_analyses(case):
    model, start = workloads.build(case)
    life, R0 = bd.longevity(model, start), bd.renewal(model).net_reproductive_rate
    assert (bd.growth(model).rate, R0, life.mean, life.variance) == workloads.core_job(case)


@pytest.mark.parametrize("case", ["genes(40, 24)", "hyper(20, 30, 3)", "islands(8, 30)", "landscape(34)", "herb(400)"])
def test_every_entrant_gives_the_same_answer(case, monkeypatch):
    """Each runs alone to its end. Those that cannot finish must say so."""
    answers = {irreducible: [], next_generation: []}

    def each_alone(module):
        def run(entrants, *later):
            for entrant in [*entrants, *(each for _, more in later for each in more())]:
                if entrant.work < 1e10:
                    answers[module].append(race.race([entrant]))
            return answers[module][0]

        return run

    for module in answers:
        monkeypatch.setattr(module, "race", each_alone(module))
    workloads.core_job(case)
    rates, R0s = [pair.value for pair in answers[irreducible]], [found[0] for found in answers[next_generation]]
    assert len(rates) >= 4 <= len(R0s)
    assert_allclose(rates, rates[0], 1e-11)
    assert_allclose(R0s, R0s[0], 1e-10)


def patches(seed):
    """A network of unequal patches, with migration from almost none to much."""
    rng = np.random.default_rng(seed)
    k, rate = int(rng.integers(3, 25)), 10 ** rng.uniform(-8, -0.5)
    links = (rng.random((k, k)) < 0.2) + np.roll(np.eye(k), 1, axis=0)
    migration = (1 - rate) * np.eye(k) + rate * links / links.sum(axis=0)
    return bd.Model(
        {"q": bd.Classes(k, values=rng.uniform(0.5, 0.99, k)), "z": bd.Mesh(0, 10, int(rng.integers(20, 40)))},
        survival=bd.Kernel(
            "q * logistic(z)", z=bd.Normal("1 + 0.8 * z", 0.5), **({"q": migration} if seed % 2 else {})
        ),
        reproduction=bd.Kernel(f"{10 ** rng.uniform(-3, 0)} * z", z=bd.Normal("1 + 0.1 * z", 0.5), q=migration),
    )


@pytest.mark.parametrize("seed", range(24))
def test_networks_of_patches(seed):
    model = patches(seed)
    U, F = model.U.toarray(), model.F.toarray()
    N, growth = np.linalg.inv(np.eye(len(U)) - U), bd.growth(model)
    assert_allclose(growth.rate, np.linalg.eigvals(U + F).real.max(), 1e-10)
    assert_allclose(bd.renewal(model).net_reproductive_rate, np.linalg.eigvals(F @ N).real.max(), 1e-9)
    assert_allclose(bd.longevity(model).by_state.values.ravel(), N.sum(axis=0), 1e-10)


@pytest.mark.parametrize("up", [0, 0.05])
def test_directed_dispersal_on_a_grid(up):
    """With even quality both roots follow from the share that the dispersal keeps."""
    m, down = 24, 0.4
    along, across = (
        sp.diags_array([b, 1 - a - b, a], offsets=[-1, 0, 1], shape=(m, m)) for a, b in ((up, down), (0.2, 0.2))
    )
    if not up:
        along = along @ sp.diags_array(np.linspace(1, 0.7, m))
    model = bd.Model(
        {"x": bd.Classes(m), "y": bd.Classes(m)},
        survival=bd.Kernel(0.8, x=along, y=across),
        reproduction=bd.Kernel(0.5, x=along, y=across),
    )
    cosine = np.cos(np.pi / (m + 1))
    kept = (1 - up - down + 2 * np.sqrt(up * down) * cosine) * (0.6 + 0.4 * cosine)
    assert_allclose(bd.growth(model).rate, 1.3 * kept, 1e-10)
    assert_allclose(bd.renewal(model).net_reproductive_rate, 0.5 * kept / (1 - 0.8 * kept), 1e-9)
