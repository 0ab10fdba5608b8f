"""How models and results show themselves: as text, as a table in a notebook, and as a figure."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigdemog.immutable import Immutable
from bigdemog.portable import picklable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Rows = Sequence[Sequence[str]]
_SPELLED = str.maketrans({"λ": "lambda", "σ": "sigma", "₀": "0", "′": "'", "−": "-", "→": "->"})
_LABELS = {
    "icc": "intraclass correlation",
    "rate": "rate (lambda)",
    "net_reproductive_rate": "net reproductive rate (R0)",
}


def label_of(name: str) -> str:
    """A field's name in words."""
    return _LABELS.get(name, name.replace("_", " "))


def printable(text: str) -> str:
    """The text, with what the console cannot encode spelled out or escaped, as λ is on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    with suppress(UnicodeError, LookupError):
        text.encode(encoding)
        return text
    return text.translate(_SPELLED).encode(encoding, "backslashreplace").decode(encoding)


def html_table(rows: Iterable[Sequence[str]], caption: str = "", header: Sequence[str] = ()) -> str:
    """A table whose first column names the rows. All that is given stays text, also to a notebook's MathJax."""

    def line(cells: Sequence[str], tag: str) -> str:
        first, *rest = map(escape, cells)
        others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><th style="text-align:left">{first}</th>{others}</tr>'

    parts = [f"<caption>{escape(caption)}</caption>"] if caption else []
    parts += [f"<thead>{line(header, 'th')}</thead>"] if header else []
    body = "".join(line(row, "td") for row in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<tbody>{body}</tbody></table>'


class Plotted:
    def plot(self, what: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw a figure on the matplotlib axes `ax`, or on new ones, and return them.

        `what` names the figure; an unknown name lists those there are. `x` and `by` name the axes of the model to
        show, and the others are summed or averaged out.
        """
        # The plots know every kind of result, so they lie above them all, and are looked up when called.
        drawn: Axes = import_module("bigdemog.plots.catalogue").draw(self, what, ax, options)
        return drawn


class Displayed(Immutable, Plotted):
    def __getstate__(self) -> Any:
        return picklable(vars(self))

    def _shown(self) -> tuple[str, Rows]:
        """A title, and rows of equally many cells."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return printable("\n  ".join([title, *lines]))

    def _repr_html_(self) -> str:
        title, rows = self._shown()
        return html_table(rows, title)


def title_and_rows(thing: Displayed) -> tuple[str, Rows]:
    return thing._shown()
