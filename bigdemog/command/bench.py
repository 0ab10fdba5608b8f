"""`bigdemog bench`: speed-ups, and the growth of time and memory with size, on this machine."""

from __future__ import annotations

import argparse
import json
import os
import platform
from collections.abc import Callable
from typing import Any

from bigdemog import memory
from bigdemog.bench import baselines, measure, workloads
from bigdemog.bench.comparison import Referee, overall
from bigdemog.bench.generated import FIRST_UNSEEN
from bigdemog.errors import InputError, unknown
from bigdemog.progress import waiting
from bigdemog.version import __version__

# A baseline is stopped after this many seconds on a generated model.
_LIMIT = 10.0
_MODELS, _FEW_MODELS = 60, 6
_NAMES = {"matrix_free": "matrix-free", "plain_scipy": "plain SciPy", "": "both stopped"}


def _comparison(referee: Referee, case: str) -> dict[str, Any]:
    row = referee.compared(case)
    row["products"] = measure.in_products(case, row["seconds"])
    return row | ({"dense_numpy": measure.against(baselines.dense_numpy, case)[0]} if case in workloads.SMALL else {})


def _generated(referee: Referee, seeds: range) -> dict[str, Any]:
    rows = []
    for case in (f"generated({seed})" for seed in seeds):
        with waiting(case):
            rows.append(referee.compared(case, _LIMIT))
    return {"models": rows, **overall(rows)}


def _scaling(cases: tuple[str, ...]) -> dict[str, Any]:
    rows: list[dict[str, Any]] = [
        {"case": case, **measure.footprint(case), "seconds": measure.best_seconds(workloads.core_job, case, repeats=2)}
        for case in cases
    ]
    entries = [row["entries"] for row in rows]
    fitted = {key: measure.per_tenfold(entries, [row[key] for row in rows]) for key in ("seconds", "bytes")}
    last = measure.per_tenfold(entries[-2:], [row["seconds"] for row in rows[-2:]])
    return {"sizes": rows, **fitted, "seconds_at_last_step": last}


def _lines(found: dict[str, Any]) -> list[str]:
    def line(row: dict[str, Any]) -> str:
        ratio = f"{'' if row['baseline'] else 'over '}{row['speed_up']:,.1f}×"
        dense = f"{row['dense_numpy'] / row['seconds']:,.0f}×" if "dense_numpy" in row else "-"
        return layout(row["case"], f"{row['seconds']:.3g} s", ratio, _NAMES[row["baseline"]], dense)

    layout: Callable[..., str] = "{:<22}{:>10}{:>20}{:>20}{:>17}".format
    lines = [found["machine"], "", layout("core job", "bigdemog", "speed-up", "faster baseline", "dense NumPy")]
    lines += map(line, found["speed"])
    if generated := found.get("generated"):
        lines += ["", *map(line, generated["models"])]
        lines.append(
            f"{len(generated['models'])} generated models: worst {generated['worst']:.2f}×, on "
            f"{generated['worst_case']}; geometric mean {generated['geometric_mean']:.1f}×"
        )
    for name, ladder in found["scaling"].items():
        lines += [
            "",
            f"{name}: 10× the entries cost {ladder['seconds']:.1f}× the time "
            f"({ladder['seconds_at_last_step']:.1f}× at the last step), {ladder['bytes']:.1f}× the memory",
        ]
        for row in ladder["sizes"]:
            sizes = f"{row['states']:,} states", f"{row['entries']:,} entries", memory.readable(row["bytes"])
            lines.append(layout(f"  {row['case']}", f"{row['seconds']:.3g} s", *sizes))
    return lines


def run(options: argparse.Namespace) -> int:
    names = options.only.split(",") if options.only else list(workloads.WORKLOADS)
    for name in names:
        if name not in workloads.WORKLOADS:
            raise unknown("workload", name, workloads.WORKLOADS)
    machine = f"bigdemog {__version__} on {platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    found: dict[str, Any] = {"machine": machine, "speed": [], "scaling": {}}
    seed = FIRST_UNSEEN if options.seed is None else options.seed
    if seed < 0:
        raise InputError(f"--seed is {seed}. Give a whole number from 0.")
    with Referee() as referee:
        for case in workloads.SMALL if options.quick else dict.fromkeys([*workloads.STANDARD, *workloads.SMALL]):
            if workloads.parse(case)[0] in names:
                with waiting(case):
                    found["speed"].append(_comparison(referee, case))
        if "generated" in names:
            found["generated"] = _generated(referee, range(seed, seed + (_FEW_MODELS if options.quick else _MODELS)))
    for name in (name for name in names if name in workloads.LADDERS):
        with waiting(f"{name} at several sizes"):
            found["scaling"][name] = _scaling(
                workloads.LADDERS[name][1 if options.quick else 0 : 3 if options.quick else None]
            )
    print(json.dumps(found, indent=2) if options.json else "\n".join(_lines(found)))
    return 0
