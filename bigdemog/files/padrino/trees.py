"""A formula as a tree, and its text in our own expression language."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from math import isinf

from bigdemog.errors import InputError
from bigdemog.model.formulas.functions import BINARY, COMPARISON, POWER, UNARY

MOST_NODES, MOST_DEPTH = 5000, 120
_ATOM = 10


class Call:
    """An operator or function with its arguments. `keywords` holds the name of each, or ""."""

    def __init__(self, function: str, *arguments: Tree, keywords: tuple[str, ...] = ()) -> None:
        self.function, self.arguments, self.keywords = function, arguments, keywords or ("",) * len(arguments)
        calls = [each for each in arguments if isinstance(each, Call)]
        self.nodes: int = 1 + len(arguments) + sum(each.nodes - 1 for each in calls)
        self.depth: int = 1 + max((each.depth for each in calls), default=0)
        self.names: frozenset[str] = frozenset().union(*map(names_in, arguments))
        if self.nodes > MOST_NODES or self.depth > MOST_DEPTH:
            raise InputError(
                f"written out, the formula has over {MOST_NODES:,} terms or is over {MOST_DEPTH} deep. Simplify it."
            )


#: A number, a name, or a call.
Tree = float | str | Call


def names_in(tree: Tree) -> frozenset[str]:
    return tree.names if isinstance(tree, Call) else frozenset([tree] if isinstance(tree, str) else [])


def replaced(tree: Tree, values: dict[str, Tree]) -> Tree:
    if isinstance(tree, Call):
        return Call(tree.function, *(replaced(each, values) for each in tree.arguments), keywords=tree.keywords)
    return values.get(tree, tree) if isinstance(tree, str) else tree


def factors(tree: Tree) -> Iterator[Tree]:
    """Terms whose product is the tree. A divisor d gives 1 / d."""
    if isinstance(tree, Call) and tree.function == "*":
        for each in tree.arguments:
            yield from factors(each)
    elif isinstance(tree, Call) and tree.function == "/":
        yield from factors(tree.arguments[0])
        yield Call("/", 1.0, tree.arguments[1])
    elif tree != 1.0:
        yield tree


def product(terms: list[Tree]) -> Tree:
    def times(first: Tree, second: Tree) -> Tree:
        if isinstance(second, Call) and second.function == "/" and second.arguments[0] == 1.0:
            return Call("/", first, second.arguments[1])
        return Call("*", first, second)

    return reduce(times, terms) if terms else 1.0


def _strength(tree: Tree) -> int:
    if isinstance(tree, Call):
        operators = UNARY if len(tree.arguments) == 1 else BINARY
        return operators[tree.function][0] if tree.function in operators else _ATOM
    return UNARY["-"][0] if isinstance(tree, float) and tree < 0 else _ATOM


def written(tree: Tree, weakest: int = 0) -> str:
    """Its text, in brackets if it binds less than `weakest`."""
    if (strength := _strength(tree)) < weakest:
        return f"({written(tree)})"
    if isinstance(tree, str):
        return tree
    if not isinstance(tree, Call):
        return repr(tree).replace("inf", "1e999") if isinf(tree) else repr(tree).removesuffix(".0")
    if strength == _ATOM:
        return f"{tree.function}({', '.join(map(written, tree.arguments))})"
    if len(tree.arguments) == 1:
        return tree.function + written(tree.arguments[0], strength)
    left, right = tree.arguments
    first = written(left, strength + (strength in (POWER, COMPARISON)))
    return f"{first} {tree.function} {written(right, strength + (strength != POWER))}"
