"""`bigdemog simulate`: replicates to a CSV or netCDF file, in a run that can be interrupted and resumed."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bigdemog.analyses.finite_populations.shared_years import shared_years
from bigdemog.analyses.machinery.calculus import Calculus
from bigdemog.command.models import label_from, model_from, reported_warnings
from bigdemog.command.workers import workers_from
from bigdemog.errors import InputError, unknown
from bigdemog.files.checkpoints import Checkpoints
from bigdemog.files.result_files import MOST_IN_NETCDF
from bigdemog.files.saving import save
from bigdemog.files.tables import read_table
from bigdemog.model.formulas.formula import TIME
from bigdemog.model.model import Model, dynamic_core
from bigdemog.parallel import spread
from bigdemog.progress import progress
from bigdemog.simulation.job import Job
from bigdemog.simulation.simulation import Simulation, prepared
from bigdemog.simulation.simulation import run as run_job
from bigdemog.simulation.tally import Tally, added
from bigdemog.version import __version__

_FORMATS = (".csv", ".nc")


def _counts(model: Model, text: str) -> Any:
    """From a list of counts, from label=count pairs, or from one number to spread as the stable distribution."""
    core = dynamic_core(model)
    individual = [name for name in model.axes if name not in core.space.environments]
    try:
        if "=" in text and len(individual) == 1:
            pairs = [part.rpartition("=") for part in text.split(",")]
            named: dict[Any, float] = {}
            for label, _, count in pairs:
                key = label_from(model, individual[0], label)
                named[key] = named.get(key, 0) + float(count)
            return named
        counts = np.array(json.loads(text if text.startswith("[") else f"[{text}]"), float)
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"--n0 {text}: give one total, counts such as 10,5,4, or labels such as adult=20.") from None
    if counts.size > 1 or core.space.size == np.prod([axis.size for axis in core.space.environments.values()]):
        return counts
    if core.dynamics.reasons or not (counts.size and 0 <= counts[0] == np.floor(counts[0]) < 1e15):
        raise InputError("one total must be whole, and needs a linear model to spread it. Give counts by state.")
    # Rounding the running total keeps the sum, and is as even as whole numbers allow.
    running = np.rint(np.cumsum(core.space.to_user(shared_years(Calculus(core)).w)) * counts[0])
    return np.diff(running, prepend=0)


def _series(model: Model, path: Path) -> dict[str, Any]:
    """The columns of a table. One of times only puts the rows in order."""
    table = read_table(path)
    if TIME in table.columns and TIME not in model.axes:
        table = table.sort_values(TIME, kind="stable").drop(columns=TIME)
    return {
        str(name): [label_from(model, str(name), str(x)) for x in column] if name in model.axes else column.to_numpy()
        for name, column in table.items()
    }


def _settings(job: Job, fingerprint: str) -> dict[str, Any]:
    plain = {
        name: getattr(job, name) for name in ("steps", "replicates", "seed", "threshold", "environmental", "summary")
    }
    start = [job.state.tolist(), job.count.tolist(), job.first.round(12).tolist(), job.has_demographic_noise]
    plain |= {} if job.kept is None else {"keep": list(job.kept)}
    plain |= {"replay": {name: rows.tolist() for name, rows in job.given.items()}} if job.given else {}
    return {"version": [__version__, np.__version__], "model": fingerprint, "start": start, **plain}


def run(options: argparse.Namespace) -> int:
    output = Path(options.output) if options.output else None
    if output and output.suffix.lower() not in _FORMATS:
        raise unknown("kind of output", output.suffix, _FORMATS)
    store = Checkpoints(output.with_name(f"{output.name}.partial")) if output else None
    with reported_warnings(), workers_from(options) as workers:
        model, fingerprint = model_from(options)
        stored = store.settings() if store else None
        seed = stored.get("seed") if stored and options.seed is None else options.seed
        first = dict(text.partition("=")[::2] for text in options.environment)
        environment = {name: label_from(model, name, label) for name, label in first.items()} or None
        noise = not options.no_demographic_noise, not options.no_environmental_noise
        sizes = options.steps, options.replicates, seed, options.threshold
        replay = _series(model, Path(options.replay)) if options.replay else None
        job = prepared(
            Job.of(
                model,
                _counts(model, options.n0),
                *sizes,
                environment,
                *noise,
                options.summary,
                options.keep or None,
                replay,
            )
        )
        kept = 0 if job.summary else job.replicates * (job.steps + 1) * (2 if job.kept is None else 4 + job.counts_kept)
        if output and output.suffix.lower() == ".nc" and 8 * kept > MOST_IN_NETCDF:
            raise InputError("these runs would not fit in a netCDF file of 2 GB. Use --summary, or a .csv file.")
        if store:
            store.begin(_settings(job, fingerprint))
        done = {batch for batch in job.batches if store and store.has(batch)}
        if done:
            print(f"resuming: {len(done)} of {len(job.batches)} batches are already finished", file=sys.stderr)

        def tallies() -> Iterator[Tally]:
            fresh = spread(job.run, [batch for batch in job.batches if batch not in done], workers)
            with progress(job.replicates, min(len(done) * job.batch_size, job.replicates), "replicates") as bar:
                for batch in job.batches:
                    if store and batch in done:
                        yield Tally.of_arrays(store.load(batch))
                        continue
                    tally = next(fresh)
                    if store:
                        store.save(batch, tally.arrays())
                    bar.update(tally.runs)
                    yield tally

        try:
            result = Simulation(job, added(tallies(), job.replicates), run_job)
        except KeyboardInterrupt:
            if store:
                print(
                    f"interrupted. Finished replicates are in {store.folder}; the same command resumes.",
                    file=sys.stderr,
                )
            raise
        except InputError:
            if store and not any(map(store.has, job.batches)):
                store.clear()
            raise
        if output and store:
            save(result, output)
            store.clear()
    print(result)
    return 0
