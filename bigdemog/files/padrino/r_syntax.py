"""The subset of R in which PADRINO is written. It is parsed into a tree, and never run."""

from __future__ import annotations

import re

from bigdemog.errors import InputError
from bigdemog.files.padrino.trees import Call, Tree
from bigdemog.model.formulas.expressions import MOST_CHARACTERS, MOST_NESTING
from bigdemog.model.formulas.functions import BINARY, COMPARISON, POWER, UNARY
from bigdemog.model.inputs import brief

#: The function that stands for a quoted string. Its one argument is the text.
QUOTED = "a quoted string"
_NAME = r"[A-Za-z.][A-Za-z0-9._]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)|(?P<name>{_NAME})"
    r"""|(?P<text>'[^']*'|"[^"]*")|(?P<symbol>\*\*|%[^%\s]*%|&&|\|\||<-|[<>=!]=|\S))"""
)
_DEFINITION = re.compile(rf"\s*({_NAME})\s*(?:=(?!=)|<-)(.*)", re.DOTALL)
_SPELLINGS = {"**": "^", "&&": "&", "||": "|"}
_STRENGTHS: dict[str, float] = {symbol: strength for symbol, (strength, _) in BINARY.items()} | {":": 7.5}
_TRUTH = {"TRUE": 1.0, "FALSE": 0.0}


class _RParser:
    def __init__(self, text: str) -> None:
        self._text, self._place, self._depth = text, 0, 0
        found = [(str(match.lastgroup), match[str(match.lastgroup)]) for match in _TOKEN.finditer(text)]
        self._tokens = [(kind, _SPELLINGS.get(word, word)) for kind, word in found] + [("end", "")] * 2

    @property
    def _next(self) -> str:
        return self._tokens[self._place][1]

    def _accept(self, symbol: str) -> bool:
        found = self._next == symbol
        self._place += found
        return found

    def _unexpected(self, wanted: str) -> InputError:
        found = brief(self._next) if self._next else "the end"
        return InputError(f"found {found} in {brief(self._text)}. Expected {wanted}.")

    def whole(self) -> Tree:
        tree = self._expression(0)
        if self._next:
            raise self._unexpected("an operator of arithmetic, comparison or logic")
        return tree

    def _expression(self, weakest: float) -> Tree:
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise InputError(f"{brief(self._text)} is nested more than {MOST_NESTING} deep. Simplify it.")
        tree = self._operand()
        while (strength := _STRENGTHS.get(symbol := self._next, -1)) >= weakest:
            self._place += 1
            tree = Call(symbol, tree, self._expression(strength if strength == POWER else strength + 0.1))
            if strength == COMPARISON == _STRENGTHS.get(self._next):
                raise self._unexpected("one comparison at a time")
        self._depth -= 1
        return tree

    def _operand(self) -> Tree:
        kind, word = self._tokens[self._place]
        if kind not in ("number", "name", "text") and word not in (*UNARY, "("):
            raise self._unexpected("a number, a name or '('")
        self._place += 1
        if kind == "number":
            return float(word.removesuffix("L"))
        if kind == "text":
            return Call(QUOTED, word[1:-1])
        if kind == "name":
            return self._call(word) if self._accept("(") else _TRUTH.get(word, word)
        if word in UNARY:
            return Call(word, self._expression(UNARY[word][0]))
        tree = self._expression(0)
        if not self._accept(")"):
            raise self._unexpected("an operator or ')'")
        return tree

    def _call(self, function: str) -> Call:
        arguments: list[Tree] = []
        keywords = []
        while not arguments or self._accept(","):
            named = self._tokens[self._place][0] == "name" and self._tokens[self._place + 1][1] == "="
            keywords.append(self._next if named else "")
            self._place += 2 * named
            arguments.append(self._expression(0))
        if not self._accept(")"):
            raise self._unexpected("an operator or ')'")
        return Call(function, *arguments, keywords=tuple(keywords))


def parse(text: str) -> Tree:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"a formula has {len(text):,} characters. The limit is {MOST_CHARACTERS:,}.")
    return _RParser(text.strip()).whole()


def sides(formula: str) -> tuple[str, str]:
    """The name that a formula defines, and the text of its value."""
    if not (found := _DEFINITION.fullmatch(formula)):
        raise InputError(f"{brief(formula)} defines no name. Write it as name = value.")
    return found[1], found[2].strip()


def matched(call: Call, names: tuple[str, ...]) -> dict[str, Tree]:
    """The arguments of a call by name, as R matches them: first those that are named, and then the rest in order."""
    pairs = list(zip(call.keywords, call.arguments, strict=True))
    given = {name: each for name, each in pairs if name}
    given |= zip(
        (name for name in names if name not in given), (each for name, each in pairs if not name), strict=False
    )
    if len(given) < len(pairs) or not given.keys() <= set(names):
        raise InputError(f"{call.function}() is given other arguments than {', '.join(names)}. Give only those.")
    return given
