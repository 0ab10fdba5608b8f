import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bigdemog as bd
from bigdemog.command.main import main
from bigdemog.simulation.job import Job

WHALES = ["simulate", "right_whale", "--n0", "mature=5,calf=2", "--steps", "10", "--replicates", "10000"]


def test_csv_and_netcdf_hold_the_simulation(tmp_path, capsys):
    expected = bd.simulate(bd.example("right_whale"), [2, 0, 5, 0, 0], 10, 10000, 4)
    for name in ("runs.csv", "runs.nc"):
        assert main([*WHALES, "--seed", "4", "--output", str(tmp_path / name)]) == 0
    assert_array_equal(pd.read_csv(tmp_path / "runs.csv").total, expected.totals.values.ravel())
    assert_array_equal(xr.load_dataset(tmp_path / "runs.nc").reproductive_value, expected.reproductive_value)
    assert "seed 4" in capsys.readouterr().out
    assert sorted(each.name for each in tmp_path.iterdir()) == ["runs.csv", "runs.nc"]


@pytest.mark.parametrize("mode", [[], ["--summary"]])
def test_an_interrupted_run_resumes_without_repeating_work(tmp_path, monkeypatch, capsys, mode):
    run, seen = Job.run, []

    def interrupted(job, batch):
        seen.append(batch)
        if len(seen) == 4:
            raise KeyboardInterrupt
        return run(job, batch)

    monkeypatch.setattr(Job, "run", interrupted)
    command = [*WHALES, *mode, "--output", str(tmp_path / "runs.csv")]
    assert main(command) == 130
    assert main([*command, "--set", "gamma3=0.2"]) == 1
    assert "another model" in capsys.readouterr().err
    (tmp_path / "runs.csv.partial" / "batch-1.npz").write_bytes(b"damaged")
    assert main(command) == 0
    assert seen == [0, 1, 2, 3, 1, 3, 4]
    seed = capsys.readouterr().out.split("seed ")[1].split(")")[0]
    assert main([*WHALES, *mode, "--seed", seed, "--output", str(tmp_path / "again.csv")]) == 0
    assert (tmp_path / "runs.csv").read_bytes() == (tmp_path / "again.csv").read_bytes()


def test_one_total_is_spread_as_the_stable_distribution(tmp_path):
    assert (
        main(
            [
                "simulate",
                "soay_sheep",
                "--n0",
                "300",
                "--steps",
                "0",
                "--replicates",
                "1",
                "-o",
                str(tmp_path / "a.csv"),
            ]
        )
        == 0
    )
    row = pd.read_csv(tmp_path / "a.csv").iloc[0]
    assert (row.total, row.reproductive_value) == (300, pytest.approx(300, 0.02))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["oystercatcher"], "Give counts by state"),
        (["right_whale", "--n0", "1,2"], "n0"),
        (["right_whale", "--n0", "many"], "give one total"),
        (["right_whale", "--output", "runs.xlsx"], "unknown kind of output"),
        (["right_whale", "--workers", "0"], "number of processes"),
    ],
)
def test_bad_arguments_are_explained(arguments, message, capsys):
    assert main(["simulate", *arguments]) == 1
    assert message in capsys.readouterr().err


def test_counts_are_kept_and_years_replayed(tmp_path):
    (tmp_path / "years.csv").write_text("time,year\n1,4\n0,7\n")
    flags = [
        "--n0",
        "50",
        "--steps",
        "2",
        "--replicates",
        "2",
        "--keep",
        "size",
        "--replay",
        str(tmp_path / "years.csv"),
    ]
    assert main(["simulate", "carlina", *flags, "--output", str(tmp_path / "runs.csv")]) == 0
    table = pd.read_csv(tmp_path / "runs.csv").groupby(["replicate", "time"])
    assert list(table.counts.sum()) == list(table.total.first())
    assert list(table.year.first()[0][:2]) == [7, 4]
