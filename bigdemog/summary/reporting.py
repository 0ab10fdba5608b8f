"""`report`: the main results of a model as one web page that stands alone."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bigdemog.analyses.machinery.record import Request
from bigdemog.errors import InputError, collected, warn
from bigdemog.files.atomic import replacing
from bigdemog.files.tables import as_path
from bigdemog.model.inputs import number
from bigdemog.model.model import Model, caveats_of, changed, dynamic_core
from bigdemog.progress import waiting
from bigdemog.simulation.equilibria import Equilibrium, source_of
from bigdemog.summary import intervals
from bigdemog.summary.intervals import Spread
from bigdemog.summary.summary import Summary


def checked_path(given: Any) -> Path:
    """Checked before the work starts, and so that no model or data is written over."""
    path = as_path(given)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page. Give a name that ends in .html.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it first.")
    return path


@waiting("The report")
def write(summary: Summary, warned: list[str], path: Path, source: str, spreads: Sequence[Spread] = ()) -> None:
    # Only a report needs matplotlib, which is slow to import.
    from bigdemog.summary.page import page

    text = page(summary, warned, summary.model.name or source, spreads)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def report(
    model: Model,
    path: Any,
    start: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    n0: float | None = None,
    only: Sequence[str] | None = None,
    sensitivity: bool = False,
    draws: Any = None,
) -> None:
    """Write one web page with the main results, their meaning, figures, every warning, and the solver's accuracy.

    The page stands alone, so it can be sent as one file. With density dependence, the results are those at the
    equilibrium. An analysis that fails gives a warning, and does not stop the rest.

    Parameters
    ----------
    model
        A model, or its `equilibrium`.
    path
        The file to write. Its name must end in .html or .htm, and its folder must exist.
    start
        Where the cohort starts, as for `longevity`.
    by
        The axes to split variance by. The default is the environments, and any classes after the first axis.
    n0
        A total reproductive value, to add the diffusion's risk of extinction from it. With density dependence, it is
        the number of individuals from which the equilibrium is sought.
    only
        The analyses to run, such as ["growth", "longevity"]. The default is all that apply.
    sensitivity
        Rank the parameters for each main outcome.
    draws
        Draws of the parameters, as for `ensemble`, to add intervals for the main outcomes.

    Returns
    -------
    None
        The page is written to `path`.

    Examples
    --------
    >>> bd.report(bd.example("right_whale"), "whale.html", only=["growth"])
    >>> "North Atlantic right whale" in Path("whale.html").read_text(encoding="utf-8")
    True
    """
    model, counts = (source_of(model)[0], model.counts) if isinstance(model, Equilibrium) else (model, None)
    dynamic_core(model, split=False)
    page, request = (
        checked_path(path),
        Request(start, by, None if n0 is None else number(n0, "n0"), only, sensitivity, counts),
    )
    with collected() as warned:
        # The model is built again, so that the warnings which building gives are on the page.
        warned += caveats_of(model)
        summary = Summary(changed(model), request)
        write(summary, warned, page, page.stem, () if draws is None else intervals.spreads(summary, draws))
    for message in [*warned, *(f"the report has no {name}: {error}" for name, error in summary.errors.items())]:
        warn(message)
