"""`bigdemog bench`: speed-ups, and the growth of time and memory with size, on this machine."""

from __future__ import annotations

import argparse
import json
import os
import platform
from typing import Any

from bigdemog import memory
from bigdemog.bench import baselines, measure, workloads
from bigdemog.errors import unknown
from bigdemog.progress import waiting
from bigdemog.version import __version__


def _comparison(case: str, dense: bool) -> dict[str, Any]:
    scipy, ours = measure.against(baselines.plain_scipy, case)
    row = {"case": case, "seconds": ours, "plain_scipy": scipy, "products": measure.in_products(case, ours)}
    return row | ({"dense_numpy": measure.against(baselines.dense_numpy, case)[0]} if dense else {})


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
    def beside(row: dict[str, Any], name: str) -> str:
        return f"{row[name]:.3g} s, {row[name] / row['seconds']:,.1f}×" if name in row else "-"

    layout = "{:<22}{:>10}{:>20}{:>20}{:>17}".format
    lines = [found["machine"], "", layout("core job", "bigdemog", "plain SciPy", "dense NumPy", "products with A")]
    for row in found["speed"]:
        times = f"{row['seconds']:.3g} s", beside(row, "plain_scipy"), beside(row, "dense_numpy")
        lines.append(layout(row["case"], *times, f"{row['products']:,.0f}"))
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
    for case in workloads.SMALL if options.quick else (*workloads.SMALL, *workloads.STANDARD):
        if workloads.parse(case)[0] in names:
            with waiting(case):
                found["speed"].append(_comparison(case, case in workloads.SMALL))
    for name in names:
        with waiting(f"{name} at several sizes"):
            found["scaling"][name] = _scaling(
                workloads.LADDERS[name][1 if options.quick else 0 : 3 if options.quick else None]
            )
    print(json.dumps(found, indent=2) if options.json else "\n".join(_lines(found)))
    return 0
