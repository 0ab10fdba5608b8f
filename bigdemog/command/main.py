"""The `bigdemog` command. Results go to standard output, and messages to standard error.

The library is imported only once a command runs, so that help is instant.
"""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from bigdemog.errors import BigdemogError
from bigdemog.version import __version__

_EXAMPLES = {
    "analyze": (
        "bigdemog analyze soay_sheep --report report.html",
        "bigdemog analyze my_model.toml --set s0=1.2 --cells size=2000 --json",
        "bigdemog analyze U.csv --F F.csv",
        "bigdemog analyze A.xlsx --fertility first-row",
    ),
    "gallery": ("bigdemog gallery", "bigdemog gallery soay_sheep --output my_model.toml"),
    "scan": ("bigdemog scan COMPADRE.RData --output table.csv --workers 2",),
    "bench": ("bigdemog bench --quick",),
    "check": ("bigdemog check my_model.toml",),
    "simulate": ("bigdemog simulate right_whale --n0 50 --steps 100 --seed 1 --output runs.csv",),
}


def _style(*commands: str) -> dict[str, Any]:
    examples = "".join(f"\n  {line}" for command in commands for line in _EXAMPLES[command])
    return {"epilog": f"examples:{examples}", "formatter_class": argparse.RawDescriptionHelpFormatter}


def _model_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a model file, a name from the gallery, or a file of matrices: U and F, or A")
    add("--F", metavar="FILE", help="the fertility matrix, if MODEL is the file of U")
    add("--C", metavar="FILE", help="the matrix of clonal reproduction")
    add("--matrix", metavar="NAME", help="which of the models in a file of matrices")
    add("--header", type=int, metavar="LINE", help="the line of a table's column names")
    add("--rows", choices=("to", "from"), help="whether a matrix's rows are destinations or origins")
    add("--name-by", metavar="COLUMNS", help="the columns of a table that name its matrices, such as site,year")
    add("--years", nargs="?", const="", metavar="WEIGHTS", help="take the file's models as random years")
    add("--fertility", metavar="ENTRIES", help='which entries of A are births: first-row, or such as "1,6 2,*"')
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter")
    add("--cells", action="append", default=[], metavar="AXIS=N", help="change the cells of a mesh")
    add("--solver", help="how to solve: auto, substitution, lu, band, krylov or amg")


def _worker_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("--workers", type=int, metavar="N", help="use this many local processes")
    command.add_argument("--scheduler", metavar="ADDRESS", help="use the Dask cluster with this scheduler")


def _analyze_arguments(command: argparse.ArgumentParser) -> None:
    _model_arguments(command)
    add = command.add_argument
    add("--start", action="append", default=[], metavar="AXIS=LABEL", help="where the cohort starts")
    add("--by", action="append", default=[], metavar="AXIS", help="groups for variance components")
    add("--n0", type=float, metavar="N", help="give the risk of extinction from this population size")
    add("--sensitivity", action="store_true", help="rank the parameters for each outcome")
    add(
        "--refine",
        nargs="?",
        const="growth.rate",
        metavar="RESULT",
        help="refine the meshes until this result is stable",
    )
    add("--tolerance", type=float, default=1e-5, metavar="SHARE", help="for --refine; default 1e-5")
    add("--draws", metavar="FILE", help="add intervals, from a table with one row for each draw of the parameters")
    add("--workers", type=int, metavar="N", help="use this many local processes for the draws")
    add("--only", metavar="NAMES", help="run only these analyses, such as growth,longevity")
    add("--json", action="store_true", help="print results as JSON, by analysis and field")
    add("--report", metavar="FILE.html", help="also write one page with the results, their meaning and figures")


def _gallery_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("name", nargs="?", metavar="NAME", help="the model to copy; without it, all are listed")
    command.add_argument("--output", "-o", metavar="FILE", help="where the copy goes; default NAME.toml")


def _check_arguments(command: argparse.ArgumentParser) -> None:
    _model_arguments(command)
    command.add_argument("--json", action="store_true", help="print the findings as JSON")


def _simulate_arguments(command: argparse.ArgumentParser) -> None:
    _model_arguments(command)
    add = command.add_argument
    add(
        "--n0", default="100", metavar="COUNTS", help="a total (default 100), counts such as 10,5,4, or adult=20,calf=5"
    )
    add("--steps", type=int, default=100, metavar="N", help="default 100")
    add("--replicates", type=int, default=1000, metavar="N", help="default 1000")
    add("--seed", type=int, metavar="N", help="default: one is drawn, and printed")
    add("--threshold", type=float, default=0, metavar="N", help="the total at which a replicate is extinct")
    add("--environment", action="append", default=[], metavar="AXIS=LABEL", help="the first environment")
    add("--no-demographic-noise", action="store_true", help="let counts follow their expectations")
    add("--no-environmental-noise", action="store_true", help="hold rates at their means")
    add("--summary", action="store_true", help="keep means, quantiles and extinctions, and no single replicates")
    add("--keep", action="append", default=[], metavar="AXIS", help="keep counts along it, and the years drawn")
    add("--replay", metavar="FILE", help="a table with a row for each step, and columns of drivers or environments")
    add("--output", "-o", metavar="FILE", help="a .csv or .nc file; an interrupted run with one can be resumed")
    _worker_arguments(command)


def _scan_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="COMPADRE or COMADRE, as an R file or a flat table")
    command.add_argument("--output", "-o", metavar="FILE", help="a .csv, .json or .nc file; default: standard output")
    _worker_arguments(command)


def _bench_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--quick", action="store_true", help="small sizes only: two minutes, where the whole takes twenty and 6 GB")
    add("--only", metavar="NAMES", help="some workloads, such as herb,traits,tree,landscape,generated")
    add("--json", action="store_true", help="print the figures as JSON")
    add("--seed", type=int, metavar="N", help="the first seed of the generated models")


_COMMANDS = {
    "analyze": ("print the main results for a model", _analyze_arguments),
    "gallery": ("list the published models, or copy one as a starting point", _gallery_arguments),
    "check": ("report a model's structure, and every diagnostic", _check_arguments),
    "simulate": ("simulate finite populations", _simulate_arguments),
    "scan": ("tabulate the main results of every model in a database", _scan_arguments),
    "bench": ("measure speed and memory here, beside code written with SciPy alone", _bench_arguments),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "bigdemog", description="Analyse large structured population models.", **_style(*_EXAMPLES)
    )
    parser.add_argument("--version", action="version", version=f"bigdemog {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, add_arguments) in _COMMANDS.items():
        add_arguments(commands.add_parser(name, help=purpose, description=purpose, **_style(name)))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    # Without a console, as under pythonw, there are no streams.
    for name in (name for name in ("stdout", "stderr") if getattr(sys, name) is None):
        setattr(sys, name, io.StringIO())
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        status: int = import_module(f"bigdemog.command.{options.command}").run(options)
        sys.stdout.flush()
    except BigdemogError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("error: the machine ran out of memory. Use fewer cells or classes.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print(
                f"error: {error.filename or 'the output'} cannot be written: {error.strerror or error}.",
                file=sys.stderr,
            )
        # Python flushes the output once more as it ends.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status
