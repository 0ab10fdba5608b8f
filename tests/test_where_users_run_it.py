"""Pickles, memory, signals, caches and consoles: with real limits where those can be had, and with mocks where not."""

import array
import copy
import gc
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import weakref

import joblib
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog import memory
from bigdemog.bench import workloads
from bigdemog.errors import quietly
from bigdemog.model.model import dynamic_core
from bigdemog.parallel import OnOwnThread

pytestmark = pytest.mark.filterwarnings("ignore::bigdemog.BigdemogWarning")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits and signals")

#: For each gallery model: calls, and what to ask of the result after it has been sent.
CALLS = [
    *(
        ("fire_plant", analysis, repr)
        for analysis in (bd.structure, bd.spectrum, bd.transients, bd.quasi_stationary, bd.maturity)
    ),
    *(
        ("fire_plant", analysis, repr)
        for analysis in (bd.life_table, bd.demographic_variance, bd.diffusion, bd.homogeneous)
    ),
    ("soay_sheep", bd.growth, lambda x: x.stable),
    ("soay_sheep", bd.renewal, lambda x: x.sensitivity("generation_time").parameters["lamb_sd"]),
    ("soay_sheep", lambda m: bd.longevity(m, {"size": 3}), lambda x: x.variance),
    ("soay_sheep", lambda m: bd.lifetime_reproduction(m).elasticity("variance"), lambda x: x.U.sum()),
    ("soay_sheep", lambda m: bd.growth(m).elasticity("rate").F, lambda x: x.sum()),
    ("soay_sheep", lambda m: m.U, lambda x: x @ np.ones(x.shape[0])),
    ("soay_sheep", bd.refine, lambda x: x.value),
    ("right_whale", bd.fundamental_matrix, lambda x: x.toarray()),
    ("right_whale", lambda m: bd.fundamental_matrix(m).sensitivity(), lambda x: x.parameters["sigma1"].toarray()),
    ("right_whale", bd.branching, lambda x: x.extinction_by_state),
    ("right_whale", lambda m: bd.growth(m).sensitivity("stable"), lambda x: x.parameters["sigma1"].toarray()),
    ("right_whale", lambda m: bd.growth(m).hessian_product(parameters={"sigma1": 1}), lambda x: x.mortality),
    ("right_whale", lambda m: bd.ltre(m.with_parameters(sigma1=0.8), m), lambda x: x.parameters["sigma1"]),
    ("right_whale", lambda m: bd.simulate(m, [5] * 5, 5, 9, 0), lambda x: x.totals),
    ("fire_plant", lambda m: bd.variance_components(m, "longevity"), lambda x: x.luck),
    (
        "fire_plant",
        lambda m: bd.stochastic_growth(m).simulated(50, seed=1).elasticity("rate"),
        lambda x: x.totals.means,
    ),
    ("tribolium", bd.equilibrium, lambda x: [x.adults, bd.longevity(x).sensitivity("mean").parameters["b"]]),
    ("plover", bd.growth, lambda x: x.reproductive_value),
    ("soay_crowded", bd.invasion, lambda x: x.sensitivity("log_rate").parameters["lamb_sd"]),
]


@pytest.mark.parametrize(("name", "call", "read"), CALLS)
def test_a_result_can_be_sent_and_its_model_is_freed_at_once(name, call, read):
    gc.collect()
    gc.disable()
    try:
        model = bd.example(name)
        parts = [weakref.ref(each) for each in (dynamic_core(model), *dynamic_core(model).pathways)]
        result = call(model)
        fresh, expected, used = pickle.dumps(result), read(result), pickle.dumps(result)
        del model, result
        assert not any(each() for each in parts)
    finally:
        gc.enable()
    for sent in (fresh, used):
        np.testing.assert_equal(np.asarray(read(pickle.loads(sent))), np.asarray(expected))


def test_computed_fields_arrive_without_being_computed_again(monkeypatch):
    start = np.ones((22, 100))
    result = bd.longevity(bd.example("soay_sheep"), start)
    mean, start[0] = result.mean, 0
    sent = pickle.loads(pickle.dumps(result))
    with monkeypatch.context() as patch:
        patch.setattr("bigdemog.solvers.solves.resolvent.Resolvent.estimate", None)
        assert sent.mean == mean
    assert sent.skewness == result.skewness


@pytest.mark.parametrize(
    "case", ["landscape(60)", "hyper(30, 100, 3)", "stand(600, 5)", "traits(60, 40)", "tree(2000)", "river(30)"]
)
def test_solvers_leave_nothing_for_the_collector(case):
    workloads.core_job(case)
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        workloads.core_job(case)
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < 0.05 * peak


def test_factors_are_dropped_by_the_thread_that_made_them():
    threads, dropped = [], threading.Event()

    class Factors:
        def __init__(self):
            threads.append(threading.get_ident())

        def __del__(self):
            threads.append(threading.get_ident())
            dropped.set()

    kept = OnOwnThread(Factors)
    assert isinstance(kept.value, Factors) and not dropped.is_set()
    del kept
    assert dropped.wait(10) and threads[0] == threads[1] != threading.get_ident()


def fail(kind):
    raise kind("no")


def test_results_and_errors_come_back_from_joblib_and_dask():
    distributed, model = pytest.importorskip("distributed"), bd.example("right_whale")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(processes=True, **options) as client:
        for run in (
            lambda *call: client.submit(*call).result(),
            lambda f, x: joblib.Parallel(2)([joblib.delayed(f)(x)])[0],
        ):
            assert_allclose(run(bd.longevity, model).variance, 1171.351736)
            for kind in (bd.InputError, bd.ConvergenceError, bd.TooLargeError):
                with pytest.raises(kind, match="no"):
                    run(fail, kind)
        draws = {"sigma4": np.linspace(0.6, 0.9, 20)}
        assert bd.ensemble(model, bd.longevity, draws, client=client).equals(bd.ensemble(model, bd.longevity, draws))


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu:/\n5:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_control_group_and_a_machine_without_sysconf(own, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_machine", memory._machine.__wrapped__)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.available() == psutil.virtual_memory().total
    (tmp_path / file).write_text("300000000\n")
    assert memory.available() == 3e8


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", f"import bigdemog as bd\n{code}"], capture_output=True, text=True, **options
    )


@on_linux
def test_the_limit_on_the_address_space_counts_what_is_in_use():
    code = """
import resource, psutil
bd.growth(bd.example("soay_sheep"))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2 * 10**8, -1))
bd.Model({"age": bd.Ages(1500), "x": bd.Classes(1500)}, survival=bd.Kernel(0.5))"""
    assert "TooLargeError" in python(code).stderr


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    whale = bd.example("right_whale")
    for call in (
        lambda: bd.life_table(whale, ages=10**9),
        lambda: bd.sweep(whale, id, dict.fromkeys(["sigma1", "sigma2", "sigma3"], np.ones(1000))),
    ):
        with pytest.raises(bd.TooLargeError):
            call()
    model = workloads.build("landscape(150)")[0].with_solver("lu")
    monkeypatch.setenv("BIGDEMOG_MEMORY_GB", "0.06")
    with pytest.raises(bd.TooLargeError, match="sparse LU"):
        bd.longevity(model, np.ones(model.shape))
    for stated in ("0", "-1", "nan", "inf", "much"):
        monkeypatch.setenv("BIGDEMOG_MEMORY_GB", stated)
        with pytest.raises(bd.InputError, match="positive number"):
            bd.example("right_whale")


def started(code):
    process = subprocess.Popen(
        [sys.executable, "-uc", f"import bigdemog as bd\n{code}"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    process.stdout.readline()
    return process


@on_linux
def test_ctrl_c_does_not_wait_for_work_on_another_thread():
    code = """
import signal, threading
from bigdemog.parallel import both
signal.signal(signal.SIGINT, signal.default_int_handler)
both(print, threading.Event().wait, 1e9)"""
    with started(code) as process:
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT


@on_linux
def test_workers_end_with_their_parent():
    code = """
import time
whale = bd.example("right_whale")
bd.sweep(whale, lambda m: print(flush=True) or time.sleep(600), {"sigma1": [0.1, 0.2]}, workers=2)"""
    with started(code) as process:
        workers = psutil.Process(process.pid).children()
        process.terminate()

    def left():
        return [each for each in workers if each.is_running() and each.status() != "zombie"]

    for _ in range(600):
        time.sleep(0.1 * bool(left()))
    assert len(workers) >= 2 and not left()


def test_a_damaged_or_full_cache_stops_nothing(tmp_path):
    code = "from bigdemog.model.moves import band_loops as b; import numpy as np; b.work.COMPILE_FROM = 0\n"
    code += "x = np.ones(2); b.scale_columns(x, np.array([0, 2]), np.array([3.0])); print(x.sum())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    full = "import numba.core.caching as c\ndef full(*_): raise OSError(122, 'Disk quota exceeded')\n"
    full += "c.IndexDataCacheFile.save = full\n"
    assert [python(each, env=environment).stdout for each in (full + code, code)] == ["6.0\n"] * 2
    for index in (indices := list(tmp_path.rglob("*.nbi"))):
        index.write_bytes(b"")
    assert indices and python(code, env=environment).stdout == "6.0\n"


def test_a_windows_console(tmp_path, monkeypatch):
    from bigdemog.command.main import main

    def console():
        monkeypatch.setattr(
            sys, "stdout", io.TextIOWrapper(stream := io.BytesIO(), "cp1252", newline="\r\n", write_through=True)
        )
        return stream

    stream = console()
    with quietly():
        print(bd.renewal(bd.Model.from_matrices([[0.5]])), bd.Model.from_matrices([[0.5]], name="λ"))
    assert b"lambda" in stream.getvalue()
    (tmp_path / "db.csv").write_text("SpeciesAccepted,matA\nŁąka,[0 2;0.5 0.5]\n", encoding="utf-8")
    stream = console()
    assert main(["scan", str(tmp_path / "db.csv")]) == 0
    assert "Łąka" in stream.getvalue().decode() and b"\r\r" not in stream.getvalue()
    monkeypatch.setattr(sys, "stderr", None)
    bd.report(bd.example("right_whale"), tmp_path / "page.html", only=["growth"])
    assert (tmp_path / "page.html").exists()


@on_linux
def test_a_full_disk_behind_the_output():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "bigdemog", "gallery"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, done.stderr) == (1, "error: the output cannot be written: No space left on device.\n")


def test_a_copy_does_not_see_inputs_change(monkeypatch):
    sheep, results = bd.example("soay_sheep"), []
    for cut in (2.8, 3.2):
        results.append(bd.visits(sheep, lambda size: size > cut))  # noqa: B023
    start = array.array("d", [1, 0, 0, 0, 0])
    results.append(bd.longevity(bd.example("right_whale"), start))
    start[0], start[3] = 0, 1
    for own, copied in zip(results, copy.deepcopy(results), strict=True):
        assert_allclose(copied.sensitivity("mean").mortality, own.sensitivity("mean").mortality)
    result = bd.visits(sheep, is_heavy)
    assert result.mean > 0
    sent = pickle.dumps(result)
    monkeypatch.setitem(globals(), "HEAVY", 3.2)
    with pytest.raises(bd.InputError, match="reads a variable that has changed"):
        pickle.loads(sent).sensitivity("mean")


HEAVY = 2.8


def is_heavy(size):
    return size > HEAVY


def test_work_stops_before_it_passes_the_limit():
    code = """
from bigdemog.bench import workloads
try:
    workloads.core_job("cube(80)")
except bd.TooLargeError as error:
    print(error)"""
    assert "has used nearly all of 200 MB" in python(code, env=os.environ | {"BIGDEMOG_MEMORY_GB": "0.2"}).stdout


def test_a_long_range_is_refused_before_it_is_listed():
    with pytest.raises(bd.TooLargeError, match="1,000,000,000,000 points"):
        bd.sweep(bd.example("right_whale"), bd.growth, {"sigma1": range(10**12)})
