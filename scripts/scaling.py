"""Draw docs/scaling.svg: bigdemog bench --json | python scripts/scaling.py"""

from __future__ import annotations

import json
import sys
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from bigdemog.plots import marks

if __name__ == "__main__":
    ladders, figure = json.load(sys.stdin)["scaling"], Figure((9, 3.6), layout="constrained")
    for place, (key, what) in enumerate({"seconds": "seconds", "bytes": "peak bytes in arrays"}.items(), 1):
        ax = figure.add_subplot(1, 2, place, xscale="log", yscale="log")
        for (name, ladder), colour, marker in zip(ladders.items(), marks.COLOURS, "os^Dv", strict=False):
            x, y = ([row[each] for row in ladder["sizes"]] for each in ("entries", key))
            ax.plot(x, y, color=colour, marker=marker, label=name)
        marks.label(ax, "stored entries", what)
    ax.legend(frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "scaling"}):
        figure.savefig(Path(__file__).parent.parent / "docs" / "scaling.svg", metadata={"Date": None})
