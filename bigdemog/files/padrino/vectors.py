"""R's literal vectors, such as 2004:2012 and c(rep(0.5, 3), 0)."""

from __future__ import annotations

import operator

from bigdemog.errors import InputError
from bigdemog.files.padrino.r_syntax import QUOTED, matched
from bigdemog.files.padrino.trees import Call, Tree

MAKERS = ("c", "rep", ":")
_MOST_ENTRIES = 4_000_000
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def _number(tree: Tree) -> float:
    if len(found := entries(tree)) != 1 or isinstance(found[0], str):
        raise InputError("a vector or a string stands where one number belongs. Give a number.")
    return found[0]


def _whole(tree: Tree) -> int:
    if not (value := _number(tree)).is_integer():
        raise InputError(f"a vector has the count or bound {value:g}. Give a whole number.")
    return int(value)


def _check_length(length: int) -> None:
    if not 0 <= length <= _MOST_ENTRIES:
        raise InputError(f"a vector's length is not from 0 to {_MOST_ENTRIES:,}. Check its counts and bounds.")


def entries(tree: Tree) -> list[float | str]:
    if isinstance(tree, str):
        raise InputError(f"a vector holds the name {tree}. Give only numbers, or strings in quotes.")
    if not isinstance(tree, Call):
        return [tree]
    function, arguments = tree.function, tree.arguments
    if function == QUOTED:
        return [str(arguments[0])]
    if function in _ARITHMETIC:
        first, second = (0.0, *map(_number, arguments))[-2:]
        return [_ARITHMETIC[function](first, second)]
    if function == ":":
        start, end = map(_whole, arguments)
        _check_length(abs(end - start) + 1)
        step = 1 if end >= start else -1
        return [float(each) for each in range(start, end + step, step)]
    if function == "rep" and len(given := matched(tree, ("x", "times"))) == 2:
        repeated, times = entries(given["x"]), _whole(given["times"])
        _check_length(max(len(repeated), 1) * times)
        return repeated * times
    if function != "c":
        raise InputError(f"a vector is made with {function}. Use c(...), rep(x, times) or first:last.")
    joined: list[float | str] = []
    for each in arguments:
        joined += entries(each)
        _check_length(len(joined))
    return joined
