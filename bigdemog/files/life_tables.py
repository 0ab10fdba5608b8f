"""Life tables as Leslie models: the Human Mortality and Fertility Databases, and plain tables."""

from __future__ import annotations

import re
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown, warn
from bigdemog.files.tables import as_path, column_named, numbers_in, plain_name, read_table
from bigdemog.model.inputs import number
from bigdemog.model.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame

CONVENTIONS = ("same_age", "next_age", "post_breeding")
_DYING, _SURVIVING, _ALIVE = ("qx",), ("px", "sx", "survival"), ("lx", "survivorship")
_FERTILITY = ("asfr", "fertility", "fecundity", "fx", "bx")
_AGE = re.compile(r"([0-9]{1,6})(\.0)?[+-]?")


def _column(table: DataFrame, names: tuple[str, ...]) -> str:
    if found := column_named(table, names):
        return found
    raise InputError(f"it has no column {' or '.join(names)}, only {', '.join(table.columns)}. Rename one.")


def _is_hmd(table: DataFrame) -> bool:
    """In the Human Mortality Database, mx is the death rate."""
    return all(column_named(table, [name]) for name in ("qx", "ax", "tx", "ex"))


def _by_year(table: DataFrame) -> dict[Any, DataFrame]:
    year = column_named(table, ("year", "cohort"))
    if year and table[year].isna().any():
        raise InputError(f"line {table[year].isna().idxmax()} has no {year}. Add it.")
    return dict(iter(table.groupby(year, sort=False))) if year else {None: table}


def _schedule(table: DataFrame, column: str, most: float, last_may_lack: bool = False) -> tuple[int, Array]:
    """The first age, and the values in order of age."""
    ages = {}
    for line, cell in table[_column(table, ("age", "x"))].items():
        if not (found := _AGE.fullmatch(str(cell))):
            raise InputError(f"line {line} has the age {cell!r}. Give single ages, not groups of them.")
        if int(found[1]) in ages:
            raise InputError(f"line {line} repeats the age {cell}. Keep one population, and one row an age and year.")
        ages[int(found[1])] = line
    if gaps := [age + 1 for age in sorted(ages)[:-1] if age + 1 not in ages]:
        raise InputError(f"the age {gaps[0]} is missing. Give every age, in steps of 1.")
    ordered = table.loc[[ages[age] for age in sorted(ages)]]
    values = numbers_in(ordered, column)
    wrong = ~((values >= 0) & (values <= most) & np.isfinite(values))
    wrong[-1] &= not (last_may_lack and np.isnan(values[-1]))
    if wrong.any():
        wanted = "from 0 to 1" if most == 1 else "of at least 0"
        line, value = ordered.index[wrong.argmax()], values[wrong.argmax()]
        raise InputError(
            f"line {line} has {column} = {'nothing' if np.isnan(value) else value}. Give a number {wanted}."
        )
    return min(ages), values


def _survival(table: DataFrame, open_ended: bool) -> tuple[int, Array]:
    column = _column(table, (*_DYING, *_SURVIVING, *_ALIVE))
    kind = plain_name(column)
    first, values = _schedule(table, column, np.inf if kind in _ALIVE else 1, not open_ended)
    if kind in _ALIVE:
        if open_ended:
            raise InputError(f"{column} does not tell the survival of an open last class. Give px or qx.")
        if (np.diff(values) > 0).any():
            raise InputError(f"{column} rises after age {first + (np.diff(values) > 0).argmax()}. Mend it.")
        values = np.append(np.divide(values[1:], values[:-1], np.zeros(len(values) - 1), where=values[:-1] > 0), 0)
    elif kind in ("survival", "sx") and len(values) > 2 and values[0] == 1 and (np.diff(values) <= 0).all():
        warn(f"{column} falls from 1, as survival from birth does. It is read as yearly; if it is not, name it lx.")
    survival = np.nan_to_num(1 - values if kind in _DYING else values)
    if survival[-1] > 0 and not open_ended:
        warn(f"the last age has survival {survival[-1]:.3g}, and is taken to die. To keep it, give open_ended=True.")
    return first, survival


def _fertility(table: DataFrame, first: int, count: int, female_share: float | None) -> Array:
    column = column_named(table, _FERTILITY)
    if len(
        found := [name for each in (*_FERTILITY, "mx") if (name := column_named(table, [each]))]
    ) > 1 and not _is_hmd(table):
        raise InputError(f"both {found[0]} and {found[1]} may be the births per individual. Remove or rename one.")
    if not column and column_named(table, ["mx"]) and column_named(table, _DYING):
        raise InputError("beside qx, the column mx may be the death rate. If it is fertility, name it so.")
    column = column or _column(table, (*_FERTILITY, "mx"))
    start, values = _schedule(table, column, np.inf)
    places = np.flatnonzero(values) + start - first
    if len(places) and (places[0] < 0 or places[-1] >= count):
        raise InputError(f"there are births outside the ages {first} to {first + count - 1}, which have a survival.")
    if column.lower() == "asfr" and values.max() > 1:
        raise InputError(f"{column} reaches {values.max():g}. Give births per woman, not per thousand.")
    fertility = np.zeros(count)
    fertility[places] = values[values > 0]
    return fertility * (female_share if female_share is not None else 0.5 if column.lower() == "asfr" else 1.0)


def read_life_table(
    path: str | PathLike[str],
    fertility: str | PathLike[str] | None = None,
    *,
    convention: str | None = None,
    year: Any = None,
    female_share: float | None = None,
    open_ended: bool = False,
    **options: Any,
) -> Any:
    """A Leslie model from a table of age, survival (`qx`, `px` or `lx`) and fertility. Options go to `Model`.

    Parameters
    ----------
    fertility
        A second file, if fertility is not in the first.
    convention
        Needed wherever there is fertility m. The class of age x bears m(x) under "same_age", m(x + 1) under
        "next_age", and p(x) m(x + 1) under "post_breeding".
    year
        One year of the table, or "all" for a dict from year to model.
    female_share
        The share of births that count: by default 0.5 for a column `ASFR`, which holds both sexes, and 1 for others.
    """
    files = as_path(path), as_path(path if fertility is None else fertility)
    if female_share is not None and not 0 < number(female_share, "female_share") <= 1:
        raise InputError(f"female_share is {female_share}. Give a share above 0, and at most 1.")
    deaths = read_table(files[0])
    births = deaths if fertility is None else read_table(files[1])
    names = (*_FERTILITY, *(() if _is_hmd(births) else ["mx"]))
    breeds = fertility is not None or convention is not None or column_named(births, names) is not None
    if convention not in CONVENTIONS and breeds:
        if convention is None:
            raise InputError(f"state which class bears the births of each age: convention is one of {CONVENTIONS}.")
        raise unknown("convention", convention, CONVENTIONS)
    with located(" or ".join(dict.fromkeys(file.name for file in files))):
        dying, bearing = _by_year(deaths), _by_year(births)
    years = [each for each in dying if each in bearing or None in bearing]

    def model(when: Any) -> Model:
        with located(files[0].name):
            first, p = _survival(dying[when], open_ended)
        with located(files[1].name):
            m = _fertility(bearing.get(when, bearing.get(None)), first, len(p), female_share) if breeds else 0 * p
        if first:
            warn(f"{files[0].name} starts at age {first}. Newborns enter that class, which the model numbers 0.")
        if convention != "same_age":
            if m[0]:
                raise InputError(f"the first age has births, which {convention!r} would drop. Use 'same_age'.")
            m = np.append(m[1:], m[-1] if open_ended else 0) * (p if convention == "post_breeding" else 1)
        return Model.from_leslie(p, m, open_ended=open_ended, **{"name": str(when or "")} | options)

    if year == "all" and years:
        return {when: model(when) for when in years}
    if len(years) == 1 and year is None:
        return model(years[0])
    if year is None or not years:
        raise InputError(f'there are {len(years)} years with both survival and fertility. Give year=, or year="all".')
    if not (alike := [each for each in years if each == year or str(each) == str(year)]):
        raise unknown("year", year, years)
    return model(alike[0])
