"""Parameter sets: a suffix such as _yr that stands for each of several years, sites or treatments."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from math import prod

from bigdemog.errors import InputError, located, unknown
from bigdemog.files.padrino.r_syntax import parse
from bigdemog.files.padrino.tables import Record
from bigdemog.files.padrino.vectors import entries

#: The value of each suffix.
Level = dict[str, int | str]
_MOST_LEVELS = 100_000


def _value(entry: float | str) -> int | str:
    text = entry if isinstance(entry, str) else repr(entry).removesuffix(".0")
    return int(text) if text.isdecimal() and len(text) < 16 and str(int(text)) == text else text


def label(level: Level) -> str:
    """As in drop_levels and the names of targets."""
    return "_".join(map(str, level.values()))


def expanded(name: str, level: Level) -> str:
    """s_2013 for s_yr."""
    stem, *suffixes = name.split("_")
    return "_".join([stem, *(str(level.get(each, each)) for each in suffixes)])


def levels_of(indices: list[Record]) -> list[Level]:
    """Every combination that is not dropped. Without parameter sets there is one, which is empty."""
    ranges, dropped = {}, set()
    for index in indices:
        with located(index.where):
            ranges[index["vr_expr_name"]] = [_value(each) for each in entries(parse(index["range"]))]
            if not 0 < prod(map(len, ranges.values())) <= _MOST_LEVELS:
                raise InputError(f"there are no levels, or over {_MOST_LEVELS:,}. Check the range.")
            is_vector = "(" in index["drop_levels"]
            drops = entries(parse(index["drop_levels"])) if is_vector else index.listed("drop_levels")
            dropped |= {str(_value(each)) for each in drops}
    every = [dict(zip(ranges, values, strict=True)) for values in product(*ranges.values())]
    if not (kept := [level for level in every if label(level) not in dropped]):
        raise InputError(f"{indices[0].where}: every level is dropped. Check drop_levels.")
    return kept


def chosen_level(indices: list[Record], given: Mapping[str, object]) -> Level:
    """The one level that fits. Each set is named by its suffix, or by its env_variable in any letter case."""
    suffixes = {index["env_variable"].lower(): index["vr_expr_name"] for index in indices}
    suffixes |= {index["vr_expr_name"].lower(): index["vr_expr_name"] for index in indices}
    fitting = every = levels_of(indices)
    for name, value in given.items():
        if name.lower() not in suffixes:
            raise unknown("parameter set", name, suffixes)
        wanted = str(value).removesuffix(".0")
        fitting = [level for level in fitting if str(level[suffixes[name.lower()]]) == wanted]
    if len(fitting) == 1:
        return fitting[0]
    shown = [", ".join(f"{name}={value!r}" for name, value in level.items()) for level in fitting or every]
    asked = ", ".join(f"{name}={value!r}" for name, value in given.items())
    raise InputError(
        (f"it has {len(fitting)} parameter sets" if fitting else f"it has no parameter set with {asked}")
        + f". Choose one of: {'; '.join(shown[:12])}{'; ... (see levels())' if len(shown) > 12 else '.'}"
    )


def kernels_at(kernels: list[Record], indices: list[Record], level: Level) -> list[Record]:
    """Without those that are written out for another level, as F_2 is if the sets apply to F_sp."""
    patterns = [name for index in indices for name in index.listed("kernel_id")]
    others = {expanded(name, each) for name in patterns for each in levels_of(indices)}
    others -= {expanded(name, level) for name in patterns}
    return [kernel for kernel in kernels if kernel["kernel_id"] not in others]
