"""The `bigdemog` command. Results go to standard output, and messages to standard error.

The library is imported only once a command runs, so that help is instant.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from bigdemog import __version__
from bigdemog.errors import BigdemogError

_EXAMPLES = """examples:
  bigdemog analyze soay_sheep
  bigdemog analyze my_model.toml --set s0=1.2 --cells size=2000 --json
"""


def _parser() -> argparse.ArgumentParser:
    style = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser(
        prog="bigdemog",
        description="Analyse large structured population models.",
        **style,  # type: ignore[arg-type]
    )
    parser.add_argument("--version", action="version", version=f"bigdemog {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    analyze = commands.add_parser("analyze", help="print the main results for a model", **style)  # type: ignore[arg-type]
    analyze.add_argument("model", metavar="MODEL", help="the path of a model file, or a name from the gallery")
    analyze.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter")
    analyze.add_argument("--cells", action="append", default=[], metavar="AXIS=N", help="change the cells of a mesh")
    analyze.add_argument("--start", action="append", default=[], metavar="AXIS=LABEL", help="where the cohort starts")
    analyze.add_argument("--by", action="append", default=[], metavar="AXIS", help="groups for variance components")
    analyze.add_argument("--n0", type=float, metavar="N", help="give the risk of extinction from this population size")
    analyze.add_argument("--sensitivity", action="store_true", help="rank the parameters for each outcome")
    analyze.add_argument("--only", metavar="NAMES", help="run only these analyses, such as growth,longevity")
    analyze.add_argument("--solver", help="how to solve: auto, substitution, lu, band, krylov or amg")
    analyze.add_argument("--json", action="store_true", help="print results as JSON, by analysis and field")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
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
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status
