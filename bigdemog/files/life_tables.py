"""Life tables as Leslie models: the Human Mortality and Fertility Databases, and plain tables."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, located, unknown, warn
from bigdemog.files.tables import as_path, chosen, column_named, numbers_in, plain_name, read_table
from bigdemog.model.inputs import brief, number
from bigdemog.model.model import Model

if TYPE_CHECKING:
    from pandas import DataFrame

CONVENTIONS = ("same_age", "next_age", "post_breeding")
_DYING, _SURVIVING, _ALIVE = ("qx",), ("px", "sx", "survival"), ("lx", "survivorship")
_FERTILITY = ("asfr", "fertility", "fecundity", "fx", "bx")
_AGE = re.compile(r"([0-9]{1,6})(\.0)?(?:[+-]?|\s*(?:-|–|to)\s*([0-9]{1,6}))")
_COUNTRY = ("country", "code", "popname", "cntry")
_KNOWN = ("age", "qx", "px", "lx", "fertility", "asfr", "year", "country")


class _Schedule(NamedTuple):
    """Values for classes of equal width."""

    first: int
    width: int
    values: Array


def _column(table: DataFrame, names: tuple[str, ...]) -> str:
    if found := column_named(table, names):
        return found
    unknown_ones = [x for x in table.columns if plain_name(x) not in (*_KNOWN, *_SURVIVING, *_ALIVE, *_FERTILITY, "mx")]
    raise InputError(
        f"it has no column {' or '.join(names)}, only {', '.join(table.columns)}. Say which it is, as in "
        f"columns={{{names[0]!r}: {[*unknown_ones, table.columns[-1]][0]!r}}}."
    )


def _has_death_rates(table: DataFrame) -> bool:
    """In the Human Mortality Database, mx is the death rate, and so is above 0 wherever qx is, and rises with it."""
    if not all(names := [column_named(table, [name]) for name in ("qx", "mx")]):
        return False
    if any(table[name].dtype.kind not in "if" for name in names):
        return True
    q, m = table[names].dropna().to_numpy(float).T
    return bool(np.mean((m < 3 * q + 1e-4) & (q < 15 * m + 1e-4) | (q == 1)) > 0.9)


def _split(table: DataFrame, names: tuple[str, ...]) -> dict[Any, DataFrame]:
    column = column_named(table, names)
    if column and table[column].isna().any():
        raise InputError(f"line {table[column].isna().idxmax()} has no {column}. Add it.")
    return dict(iter(table.groupby(column, sort=False))) if column else {None: table}


def _schedule(table: DataFrame, column: str, most: float, last_may_lack: bool = False) -> tuple[list[int], Array]:
    """The first age of each class, and the values, in order. Classes are equal, but the first may be 0 and 1 to 4."""
    ages, ends = {}, dict[int, Any]()
    for line, cell in table[_column(table, ("age", "x"))].items():
        if not (found := _AGE.fullmatch(str(cell))):
            raise InputError(f"line {line} has the age {cell!r}. Give whole ages, or classes such as 5-9.")
        if int(found[1]) in ages:
            raise InputError(f"line {line} repeats the age {cell}. Keep one population, and one row an age and year.")
        ages[int(found[1])], ends[int(found[1])] = line, int(found[3]) if found[3] else None
    starts = sorted(ages)
    steps = np.diff([0, *starts[2:]] if starts[:4] == [0, 1, 5, 10] else starts)
    for start, following in pairwise(starts):
        if following - start > steps.min() or ends[start] not in (None, following - 1, following):
            gap = start + steps.min() if ends[start] is None else min(ends[start] + 1, following)
            raise InputError(
                f"the age {gap} is missing, or its class is of another width. Give every age, in equal steps."
            )
    ordered = table.loc[[ages[age] for age in starts]]
    values = numbers_in(ordered, column)
    wrong = ~((values >= 0) & (values <= most) & np.isfinite(values))
    wrong[-1] &= not (last_may_lack and np.isnan(values[-1]))
    if wrong.any():
        wanted = "from 0 to 1" if most == 1 else "of at least 0"
        line, value = ordered.index[wrong.argmax()], values[wrong.argmax()]
        raise InputError(
            f"line {line} has {column} = {'nothing' if np.isnan(value) else value}. Give a number {wanted}."
        )
    return starts, values


def _check_against_survivorship(table: DataFrame, column: str, survival: Array) -> None:
    if column == "Lx":
        warn("Lx is taken as survivorship. If it is the years lived in each class, give lx or qx in its place.")
    if (other := column_named(table, _ALIVE)) and other not in (column, "Lx"):
        with suppress(InputError):
            alive = _schedule(table, other, np.inf)[1]
            if (abs(alive[1:] - alive[:-1] * survival[:-1]) > 0.02 * alive[0]).any():
                warn(
                    f"{column} and {other} disagree, and {column} is used. For the other, give "
                    f"columns={{'lx': {other!r}}}."
                )


def _survival(table: DataFrame, open_ended: bool) -> _Schedule:
    column = _column(table, (*_DYING, *_SURVIVING, *_ALIVE))
    kind = plain_name(column)
    ages, values = _schedule(table, column, np.inf if kind in _ALIVE else 1, not open_ended)
    if kind in _ALIVE:
        if open_ended:
            raise InputError(f"{column} does not tell the survival of an open last class. Give px or qx.")
        if (np.diff(values) > 0).any():
            raise InputError(f"{column} rises after age {ages[(np.diff(values) > 0).argmax()]}. Mend it.")
        values = np.append(np.divide(values[1:], values[:-1], np.zeros(len(values) - 1), where=values[:-1] > 0), 0)
    elif kind in ("survival", "sx") and len(values) > 2 and values[0] == 1 and (np.diff(values) <= 0).all():
        warn(f"{column} falls from 1, as survival from birth does. It is read as yearly; if it is not, name it lx.")
    survival = np.nan_to_num(1 - values if kind in _DYING else values)
    _check_against_survivorship(table, column, survival)
    if survival[-1] > 0 and not open_ended:
        warn(f"the last age has survival {survival[-1]:.3g}, and is taken to die. To keep it, give open_ended=True.")
    if ages[:4] == [0, 1, 5, 10]:
        return _Schedule(0, 5, np.append(survival[0] * survival[1], survival[2:]))
    return _Schedule(ages[0], ages[1] - ages[0] if len(ages) > 1 else 1, survival)


def _births_column(table: DataFrame) -> str:
    is_deaths = _has_death_rates(table)
    found = [name for each in (*_FERTILITY, *["mx"] * (not is_deaths)) if (name := column_named(table, [each]))]
    numeric = table.select_dtypes("number")
    is_cohort = [*map(plain_name, found)] == ["fx", "mx"] and set(found) <= set(numeric)
    # In a cohort's table, Fx is all the offspring of the individuals that another column counts.
    for name in numeric.columns.difference(found) if is_cohort else ():
        if plain_name(name) in ("nx", "ax") and np.allclose(
            numeric[found[0]], numeric[found[1]] * numeric[name], 0.05, 1e-3
        ):
            return found[1]
    if len(found) > 1:
        raise InputError(
            f"both {found[0]} and {found[1]} may be the births per individual. Choose one, as in "
            f"columns={{'fertility': {found[1]!r}}}."
        )
    # A death rate is never 0 where some die.
    is_doubtful = [*map(plain_name, found)] == ["mx"] and column_named(table, _DYING) and (table[found[0]] != 0).all()
    if is_doubtful or (is_deaths and not found):
        raise InputError(
            'beside qx, the column mx may be the death rate. If it is fertility, give columns={"fertility": "mx"}.'
        )
    counts = column_named(numeric, ("nx", "ax"))
    if found and plain_name(found[0]) == "fx" and counts and numeric[counts].max() > 5:
        warn(f"{found[0]} is taken as births per individual. If it counts those of all {counts}, divide it by that.")
    return found[0] if found else _column(table, (*_FERTILITY, "mx"))


def _end(table: DataFrame, ages: list[int], width: int) -> int:
    """The first age after the last class. Five years may be written as 5-9 or as 5-10."""
    classes = (_AGE.fullmatch(str(cell)) for cell in table[_column(table, ("age", "x"))])
    ends = {int(each[1]): int(each[3]) for each in classes if each and each[3]}
    if ages[-1] not in ends:
        return 2 * ages[-1] - ages[-2] if len(ages) > 1 else ages[0] + 1
    is_exclusive = ends.get(ages[-2]) == ages[-1] if len(ages) > 1 else ends[ages[0]] - ages[0] == width
    return ends[ages[-1]] + (not is_exclusive)


def _fertility(table: DataFrame, survival: _Schedule, female_share: float | None) -> Array:
    """Births in one step, by class. ASFR is a rate for each year of a class, and others are for the whole class."""
    column, (first, width, p) = _births_column(table), survival
    ages, values = _schedule(table, column, np.inf)
    lengths = np.diff([*ages, _end(table, ages, width)])
    if is_rate := column.lower() == "asfr":
        if values.max() > 1:
            raise InputError(f"{column} reaches {values.max():g}. Give births per woman, not per thousand.")
    elif (((np.array(ages) - first) % width + lengths > width) & (values > 0)).any():
        raise InputError(f"the classes of {column} do not lie within those of survival. Give it for the same classes.")
    yearly = np.repeat(values if is_rate else values / lengths, lengths)
    places = (np.flatnonzero(yearly) + ages[0] - first) // width
    if len(places) and (places[0] < 0 or places[-1] >= len(p)):
        raise InputError(
            f"there are births outside the ages {first} to {first + width * len(p) - 1}, which have a survival."
        )
    share = female_share if female_share is not None else 0.5 if is_rate else 1.0
    return np.bincount(places, yearly[yearly > 0], len(p)) * share


def _renamed(tables: Sequence[DataFrame], columns: Any) -> list[DataFrame]:
    """The tables with the user's columns under our names, and without any that would compete with those."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f'columns is {brief(columns)}. Give a dict such as {{"age": "Alter"}}.')
    tables = list(tables)
    for ours, theirs in (columns or {}).items():
        kind = {"mx": "fertility", "survival": "px", "survivorship": "lx"}.get(plain_name(ours), plain_name(ours))
        if kind not in _KNOWN:
            raise unknown("kind of column", ours, _KNOWN)
        if not any(column_named(table, [theirs]) for table in tables):
            raise unknown("column", theirs, dict.fromkeys(name for table in tables for name in table))
        groups = ((*_DYING, *_SURVIVING, *_ALIVE), (*_FERTILITY, "mx"), (kind,))
        rivals, wanted = (
            next(each for each in groups if kind in each),
            {plain_name(x) for x in (columns or {}).values()},
        )
        for place, table in enumerate(tables):
            if name := column_named(table, [theirs]):
                others = [
                    x
                    for x in table
                    if plain_name(x) in rivals and (plain_name(x) not in wanted or plain_name(x) == kind)
                ]
                tables[place] = (
                    table.drop(columns=others)
                    .assign(**{kind: table[name]})
                    .drop(columns=[name] * (name != kind and name not in others))
                )
    return tables


def _of_country(tables: Sequence[DataFrame], country: Any, file: Path) -> list[DataFrame]:
    """The Human Mortality Database has the country in the name of a file, as in USA.fltper_5x1.txt."""
    split, named = [_split(table, _COUNTRY) for table in tables], re.match(r"([A-Z][A-Z_]{2,6})\.", file.name)
    if named and None in split[0] and country is not None and str(country).upper() != named[1]:
        warn(f"{file.name} seems to be for {named[1]}, and is used with the births of {country}.")
    if country is None and named and any(named[1] in each for each in split):
        country = named[1]
    if country is not None and all(None in each for each in split):
        raise InputError('no table has a column of countries. Name it, as in columns={"country": "Land"}.')
    alone = [next(iter(each)) for each in split if len(each) == 1 and None not in each]
    name = None if (stated := country if country is not None else next(iter(alone), None)) is None else str(stated)
    return [
        each[None] if None in each else chosen({str(k): x for k, x in each.items()}, name, "countries", "country=")
        for each in split
    ]


def read_life_table(
    path: str | PathLike[str],
    fertility: str | PathLike[str] | None = None,
    *,
    convention: str | None = None,
    year: Any = None,
    female_share: float | None = None,
    open_ended: bool = False,
    country: Any = None,
    columns: Mapping[str, str] | None = None,
    header: int | None = None,
    **options: Any,
) -> Any:
    """A Leslie model from a table of age, survival (`qx`, `px` or `lx`) and fertility.

    `qx` is the probability of dying in a class, `px` that of surviving it, and `lx` the number or share alive at its
    start. The age classes must be of equal width, but the classes 0 and 1 to 4 of a five-year table are joined. Files
    of the Human Mortality and Fertility Databases are read as they come.

    Parameters
    ----------
    path
        The file with ages and survival, in any format that `read_table` takes.
    fertility
        A second file, if fertility is not in the first.
    convention
        Needed wherever there is fertility m. The class of age x bears m(x) under "same_age", m(x + 1) under "next_age",
        and p(x) m(x + 1) under "post_breeding".
    year
        One year of the table, or "all" for a dict from year to model.
    female_share
        The share of births that count: by default 0.5 for a column `ASFR`, which holds both sexes, and 1 for others.
    open_ended
        Whether the survivors of the last class stay in it.
    country
        One of those in a file that has several.
    columns
        A dict from "age", "qx", "px", "lx", "fertility", "asfr", "year" or "country" to your name for that column.
    header
        The line of the column names in the first file, as for `read_table`.
    **options
        These go to `Model`.

    Returns
    -------
    Model
        Its step is the width of the age classes, which its `time_step` states if that is not 1. With year="all", the
        result is a dict of such models.

    Examples
    --------
    >>> _ = Path("life.csv").write_text("age,lx,mx\\n0,1000,0\\n5,500,1.2\\n10,400,2.5")
    >>> model = bd.read_life_table("life.csv", convention="same_age")
    >>> round(bd.renewal(model).net_reproductive_rate, 6)
    1.6
    """
    files = as_path(path), as_path(path if fertility is None else fertility)
    if female_share is not None and not 0 < number(female_share, "female_share") <= 1:
        raise InputError(f"female_share is {female_share}. Give a share above 0, and at most 1.")
    tables = [read_table(files[0], header=header), *([] if fertility is None else [read_table(files[1])])]
    with located(" or ".join(dict.fromkeys(file.name for file in files))):
        tables = _of_country(_renamed(tables, columns), country, files[0])
    deaths, births = tables[0], tables[-1]
    names = (*_FERTILITY, *(() if _has_death_rates(births) and column_named(births, ["ax"]) else ["mx"]))
    breeds = fertility is not None or convention is not None or column_named(births, names) is not None
    if convention not in CONVENTIONS and breeds:
        if convention is None:
            raise InputError(f"state which class bears the births of each age: convention is one of {CONVENTIONS}.")
        raise unknown("convention", convention, CONVENTIONS)
    with located(" or ".join(dict.fromkeys(file.name for file in files))):
        dying, bearing = (_split(each, ("year", "cohort")) for each in (deaths, births))
    years = list(bearing) if None in dying else [each for each in dying if each in bearing or None in bearing]

    def model(when: Any) -> Model:
        with located(files[0].name):
            first, width, p = survival = _survival(dying.get(when, dying.get(None)), open_ended)
        with located(files[1].name):
            m = _fertility(bearing.get(when, bearing.get(None)), survival, female_share) if breeds else 0 * p
        if first:
            warn(f"{files[0].name} starts at age {first}. Newborns enter that class, which the model numbers 0.")
        if convention != "same_age":
            if m[0]:
                raise InputError(f"the first age has births, which {convention!r} would drop. Use 'same_age'.")
            m = np.append(m[1:], m[-1] if open_ended else 0) * (p if convention == "post_breeding" else 1)
        is_human = when is not None or column_named(births, ["asfr"])
        step = "" if width == 1 else f"{width} years" + ", or whatever unit the ages have" * (not is_human)
        return Model.from_leslie(p, m, open_ended=open_ended, **{"name": str(when or ""), "time_step": step} | options)

    if year == "all" and years:
        return {when: model(when) for when in years}
    if len(years) == 1 and year is None:
        return model(years[0])
    if year is None or not years:
        raise InputError(f'there are {len(years)} years with both survival and fertility. Give year=, or year="all".')
    if years == [None]:
        raise InputError('no table has a column of years. Leave year= out, or name it, as in columns={"year": "Jahr"}.')
    if not (alike := [each for each in years if each == year or str(each) == str(year)]):
        raise unknown("year", year, years)
    return model(alike[0])
