"""`bigdemog gallery`: list the models that ship with the package, or copy one as a starting point."""

from __future__ import annotations

import argparse
import sys
import tomllib
from pathlib import Path

from bigdemog.errors import InputError, unknown
from bigdemog.files.atomic import replacing
from bigdemog.files.models import gallery


def run(options: argparse.Namespace) -> int:
    files = gallery.files()
    if options.name is None:
        if options.output:
            raise InputError("--output is for a copy. Name the model to copy.")
        for name, path in files.items():
            print(f"{name:<{max(map(len, files))}}  {tomllib.loads(path.read_text(encoding='utf-8'))['name']}")
        return 0
    if options.name not in files:
        raise unknown("gallery model", options.name, files)
    target = Path(options.output or files[options.name].name)
    target = target / files[options.name].name if target.is_dir() else target
    if target.exists():
        raise InputError(f"{target} exists, and is left as it is. Name another file with --output.")
    with replacing(target) as scratch:
        scratch.write_bytes(files[options.name].read_bytes())
    print(f"copied to {target}. Edit it, then run: bigdemog analyze {target}", file=sys.stderr)
    return 0
