"""`bigdemog scan`: one row of results for each model in COMPADRE or COMADRE."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from bigdemog.command.models import reported_warnings
from bigdemog.command.workers import workers_from
from bigdemog.errors import InputError, unknown
from bigdemog.files.compadre import read_compadre
from bigdemog.files.result_files import write_csv
from bigdemog.files.saving import RESULTS, save
from bigdemog.summary.scan import scan


def run(options: argparse.Namespace) -> int:
    output = Path(options.output) if options.output else None
    if output and output.suffix.lower() not in RESULTS:
        raise unknown("kind of file", output.suffix, RESULTS)
    if output and (not output.parent.is_dir() or output.resolve() == Path(options.file).resolve()):
        raise InputError(f"--output {output}: give a new name, in a folder that exists.")
    with reported_warnings(), workers_from(options) as workers:
        table = scan(read_compadre(options.file), workers=workers)
        if not output and hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            # The table has its own line ends, and a file is UTF-8 whatever the console is.
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        save(table, output) if output else write_csv(table, sys.stdout)
    missing, flagged = table["growth_rate"].isna().sum(), (table["flags"] != "").sum()
    print(f"{len(table):,} models: {missing:,} without a growth rate, {flagged:,} with flags", file=sys.stderr)
    return 0
