"""The page itself. Every text is escaped, figures are images, and a policy forbids loading or running anything."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any, cast

from bigdemog.analyses.growth.asymptotic import growth
from bigdemog.analyses.machinery.record import Picture
from bigdemog.display import html_table, label_of, title_and_rows
from bigdemog.errors import BigdemogError
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model, core_of
from bigdemog.summary import figures, intervals, ranking
from bigdemog.summary.intervals import Spread
from bigdemog.summary.section import for_text
from bigdemog.summary.summary import Summary
from bigdemog.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1b1b1b; background: white; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 2px solid #0072B2; break-after: avoid }
table { border-collapse: collapse; width: 100%; margin: .8rem 0 }
caption { text-align: left; font-weight: bold }
th, td { text-align: left; vertical-align: top; padding: .3rem .7rem .3rem 0; border-bottom: 1px solid #ddd }
th:first-child { width: 26% } tbody th { font-weight: 500 } td { font-variant-numeric: tabular-nums }
td:nth-child(2):not(:last-child) { width: 20% }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1rem 2rem }
figure { margin: 0; break-inside: avoid } img { width: 100% } figcaption, footer { color: #555; font-size: .9rem }
.notice { background: #fff4e0; border-left: 4px solid #D55E00; padding: .5rem .8rem } footer { margin-top: 2rem }
"""


def _notice(text: str) -> str:
    return f'<p class="notice">{escape(text)}</p>'


def _figures(pictures: Iterator[Picture]) -> str:
    """A figure that cannot be drawn leaves its reason, and the rest of the page stands."""
    parts = []
    try:
        for picture in pictures:
            caption = escape(picture.caption)
            try:
                encoded = base64.b64encode(figures.svg(picture)).decode()
                image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{encoded}">'
            except BigdemogError as error:
                image = _notice(f"No figure: {error}")
            parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
    except BigdemogError as error:
        parts.append(_notice(f"No figure: {error}"))
    return f'<div class="figures">{"".join(parts)}</div>'


def _tables(meanings: Mapping[str, str], fields: Mapping[str, Any], caption: str = "") -> Iterator[str]:
    inner = [name for name, value in fields.items() if isinstance(value, dict) and name not in meanings]
    rows = [
        (label_of(name), for_text(name, x), meanings.get(name, "")) for name, x in fields.items() if name not in inner
    ]
    if rows:
        yield html_table(rows, caption)
    for name in inner:
        yield from _tables(meanings, fields[name], label_of(name).capitalize())


def _accuracy(model: Model, results: Mapping[str, Any]) -> str:
    resolvent, rows = core_of(model, split=False).resolvent, []
    if "growth" in results:
        low, high = results["growth"]["bounds"]
        rows.append(("growth rate found by", growth(model).method))
        rows.append(("width of its bracket", f"{high - low:.1e}. The error in the growth rate is no more than this."))
    if resolvent.solves:
        rows.append(("linear systems solved by", model.solver))
        worst = resolvent.worst_residual
        rows.append(
            ("largest relative residual", f"{worst:.1e}. A solve above 1e-11 is an error, and gives no number.")
        )
    note = "These figures are for the model as it is stated. They leave out the error of a mesh and that of the data."
    return f"<h2>Accuracy</h2>{html_table(rows)}<p>{note}</p>"


def page(summary: Summary, warned: list[str], title: str, spreads: Sequence[Spread] = ()) -> str:
    """`warned` may grow while the figures are drawn, so it is read last."""
    model, sections, results, errors = summary.model, summary.sections, summary.results, summary.errors
    about, rows = title_and_rows(model)
    parts = ["<h2>The model</h2>", html_table([row for row in rows if row[0] in model.axes], about)]
    if model.parameters:
        values = [
            (name, brief(value if isinstance(value, float) else value.tolist()))
            for name, value in model.parameters.items()
        ]
        parts.append(f"<details><summary>Parameters</summary>{html_table(values)}</details>")
    linear = summary.linear_model
    parts += [_figures(figures.of_model(linear))] if linear else []
    for name, section in sections.items():
        parts.append(f"<h2>{escape(section.title)}</h2>")
        if name in errors:
            parts.append(_notice(f"No result: {errors[name]}"))
        elif section.analysis:
            parts += [
                *_tables(section.analysis.meanings, results[name]),
                _figures(figures.of_result(linear or model, section.analysis, section.result, summary.request)),
            ]
    if spreads:
        caption = "{} in each draw, with its 95% interval shaded. The line is the model's own value."
        parts += [
            f"<h2>Uncertainty</h2><p>These intervals come from {len(spreads[0].values):,} draws of the parameters.</p>",
            html_table(intervals.rows(spreads), "", intervals.HEADER),
            _figures(Picture(caption.format(each.name), cast(Any, each), "") for each in spreads),
        ]
    if "sensitivity" in results:
        parts.append(
            "<h2>Sensitivities</h2><p>An elasticity is the percent change in a result for 1% more of an input."
        )
        parts.append("A sensitivity is its change for one unit more.</p>")
        parts += [html_table(rows, path, ranking.HEADER) for path, rows in ranking.tables(results["sensitivity"])]
    parts += [_accuracy(linear, results)] if linear else []
    step = model.time_step or "its projection interval"
    notices = [*(f"{label_of(name)} has no result: {error}" for name, error in errors.items()), *warned]
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1><p>Time is in steps of the model: {escape(step)}.</p>
<h2>Warnings</h2>{"".join(map(_notice, notices)) or "<p>There are none.</p>"}
{chr(10).join(parts)}
<footer>Made by bigdemog {__version__}.</footer></body></html>
"""
