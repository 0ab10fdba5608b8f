"""The main results of every model in a database. A bad model gets flags, and never stops the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.growth.asymptotic import growth
from bigdemog.analyses.growth.renewal import renewal
from bigdemog.analyses.growth.structure import structure
from bigdemog.analyses.life_course.longevity import longevity
from bigdemog.analyses.life_course.reproduction import lifetime_reproduction
from bigdemog.errors import BigdemogError, InputError, collected
from bigdemog.files.compadre import AGREEMENT, Database, Matrices, disagreement, is_usable, parts_of
from bigdemog.model.built.core import PRINTING_ERROR, ROUNDING_ERROR
from bigdemog.model.inputs import brief
from bigdemog.model.model import Model
from bigdemog.parallel import spread
from bigdemog.progress import progress

if TYPE_CHECKING:
    from pandas import DataFrame

_ANALYSES: dict[Any, dict[str, str]] = {
    renewal: {"net_reproductive_rate": "net_reproductive_rate", "generation_time": "generation_time"},
    longevity: {"longevity_mean": "mean", "longevity_variance": "variance"},
    lifetime_reproduction: {"lifetime_reproduction_mean": "mean", "lifetime_reproduction_variance": "variance"},
}
COLUMNS = ("stages", "growth_rate", *(name for each in _ANALYSES.values() for name in each), "flags", "notes")
_BATCH = 50


def _faults(matrices: Matrices, parts: Matrices | None) -> Iterator[str]:
    if "A" not in matrices:
        yield "no_A"
    elif not is_usable(matrices["A"]):
        yield "negative_entry" if np.isfinite(matrices["A"]).all() else "missing_entry"
    if not parts:
        yield "no_split"
    elif disagreement(matrices, parts) > AGREEMENT:
        yield "A_differs_from_parts"
    if parts and not parts["F"].any() and "C" not in parts:
        yield "no_reproduction"
    if "U" in matrices and (matrices["U"].sum(axis=0) > 1 + ROUNDING_ERROR).any():
        yield "survival_above_one"


def _row(matrices: Matrices) -> dict[str, Any]:
    parts = parts_of(matrices)
    flags, notes = list(_faults(matrices, parts)), []
    row: dict[str, Any] = {"stages": max(map(len, matrices.values()), default=0)}

    @contextmanager
    def attempt(name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            flags.append(f"no_{name}")
            notes.append(str(error) if isinstance(error, BigdemogError) else f"{type(error).__name__}: {error}")

    with collected() as caught:
        model = None
        with attempt("model"):
            model = Model.from_matrices(parts["U"], parts["F"], parts.get("C")) if parts else None
        if is_usable(matrices.get("A")) or (model and "A" not in matrices):
            with attempt("growth_rate"):
                same = parts and model and disagreement(matrices, parts) <= 1e-15
                whole = model if model and same else Model.from_projection(matrices["A"])
                row["growth_rate"], found = growth(whole).rate, structure(whole)
                flags += ["reducible"] if not found.is_irreducible else ["periodic"] * (found.period > 1)
        probabilities = parts and parts["U"].sum(axis=0).max() <= 1 + PRINTING_ERROR
        analysis: Any
        for analysis in (_ANALYSES if probabilities else [renewal]) if model else ():
            with attempt(analysis.__name__):
                result = analysis(model)
                row |= {name: getattr(result, field) for name, field in _ANALYSES[analysis].items()}
        if not parts and is_usable(U := matrices.get("U")) and U is not None and U.any():
            with attempt("longevity"):
                lives = longevity(Model.from_matrices(U))
                row |= {name: getattr(lives, field) for name, field in _ANALYSES[longevity].items()}
    if "longevity_mean" in row and not (parts and any(parts[role].any() for role in parts if role != "U")):
        notes.append("no births are known, so the cohort starts in the first stage.")
    if not all(map(math.isfinite, row.values())):
        flags.append("not_finite")
    notes += caught
    return row | {"flags": ";".join(flags), "notes": " | ".join(dict.fromkeys(notes))}


def _rows(batch: list[Matrices]) -> list[dict[str, Any]]:
    return [_row(each) for each in batch]


def scan(database: Database, *, workers: Any = None, client: Any = None) -> DataFrame:
    """A table with one row for each model of `read_compadre`: its metadata, main results, `flags` and `notes`.

    A faulty model gets flags, and never stops the rest. A result that cannot be computed is NaN. The growth rate is
    that of A as published, and the other results come from U, F and C.

    Parameters
    ----------
    database
        The result of `read_compadre`.
    workers, client
        A number of local processes, or a Dask client.

    Returns
    -------
    pandas.DataFrame
        After the metadata come `stages`, `growth_rate` (λ), `net_reproductive_rate` (R₀), `generation_time`,
        `longevity_mean`, `longevity_variance`, `lifetime_reproduction_mean` and `lifetime_reproduction_variance`.
        `flags` names a model's faults and oddities, such as "no_split" or "reducible", joined by semicolons. `notes`
        holds its errors and warnings. A column of the metadata with one of these names gets the ending "_given".

    Examples
    --------
    >>> lines = ["SpeciesAccepted,matA,matU,matF", "Planta ficta,[0 2 0.5 0.5],[0 0 0.5 0.5],[0 2 0 0]"]
    >>> _ = Path("flat.csv").write_text("\\n".join([*lines, "Planta dubia,[0 4 0.25 0],NA,NA"]))
    >>> table = bd.scan(bd.read_compadre("flat.csv"))
    >>> table.growth_rate.round(4).tolist(), table["flags"].tolist()
    ([1.2808, 1.0], ['', 'no_split;periodic'])
    """
    from pandas import DataFrame

    if not isinstance(database, Database):
        raise InputError(f"the database is {brief(database)}. Give the result of read_compadre.")
    count, rows = len(database), []
    batches = ([database.matrices(row) for row in range(at, min(at + _BATCH, count))] for at in range(0, count, _BATCH))
    with progress(count, 0, "models") as bar:
        for done in spread(_rows, batches, workers, client):
            rows += done
            bar.update(len(done))
    given = database.metadata.rename(columns={name: f"{name}_given" for name in COLUMNS})
    return given.reset_index(drop=True).join(DataFrame(rows, columns=COLUMNS))
