"""Arithmetic written as text. It is parsed here against a whitelist, and never given to Python."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bigdemog.errors import InputError, unknown
from bigdemog.model.formulas.functions import BINARY, COMPARISON, CONSTANTS, FUNCTIONS, POWER, SPELLINGS, UNARY
from bigdemog.model.inputs import brief

MOST_CHARACTERS = 10_000
MOST_NESTING = 50
MOST_TERMS = 10_000

_SUM_HEAD = ["name", ",", "number", ","]
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|%%|&&|\|\||[<>=!]=|[-+*/^%<>&|!()\[\],])|(?P<other>\S))"
)


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


class _Call(NamedTuple):
    function: Callable[..., Any]
    arguments: int


class _Sum(NamedTuple):
    """The total of a program over `variable` = 1 … `terms`."""

    variable: str
    terms: int
    program: list[_Step]


_Step = float | str | _Call | _Sum


def _real(value: Any) -> Any:
    return value if getattr(value, "dtype", None) == np.float64 else np.multiply(value, 1.0)


def _element(array: Any, *indices: Any) -> Any:
    if np.ndim(array) != len(indices):
        raise InputError(f"an array of {np.ndim(array)} dimensions is given {len(indices)} indices. Give one each.")
    for index, length in zip(indices, np.shape(array), strict=True):
        wrong = ~((index >= 0) & (index < length) & (index == np.floor(index)))
        if np.any(wrong):
            raise InputError(
                f"the index {np.asarray(index)[wrong].flat[0]:g} is not a whole number from 0 to {length - 1}. "
                "Indices count from 0."
            )
    return array[tuple(np.asarray(index).astype(int) for index in indices)]


class _Parser:
    """Precedence climbing. The result is a program in postfix order: numbers, names and calls."""

    def __init__(self, text: str) -> None:
        self.program: list[_Step] = []
        self._text, self._place, self._depth = text, 0, 0
        self._tokens, self._in_sum = [], False
        for match in _TOKEN.finditer(text.rstrip()):
            kind = str(match.lastgroup)
            word = match[kind]
            self._tokens.append(
                _Token("symbol" if word in SPELLINGS else kind, SPELLINGS.get(word, word), match.start(kind) + 1)
            )
        self._tokens.append(_Token("end", "", len(text) + 1))
        self._expression(0)
        if self._next.kind != "end":
            raise self._unexpected("an operator, such as *")

    @property
    def _next(self) -> _Token:
        return self._tokens[self._place]

    def _accept(self, symbol: str) -> bool:
        found = self._next.text == symbol
        self._place += found
        return found

    def _unexpected(self, wanted: str) -> InputError:
        found = repr(self._next.text) if self._next.text else "the end"
        return InputError(f"found {found} at character {self._next.column} of {brief(self._text)}. Expected {wanted}.")

    def _expression(self, weakest: int) -> None:
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise InputError(f"{brief(self._text)} is nested more than {MOST_NESTING} deep. Simplify it.")
        self._operand()
        while self._next.text in BINARY and BINARY[self._next.text][0] >= weakest:
            strength, function = BINARY[self._next.text]
            self._place += 1
            self._expression(strength if strength == POWER else strength + 1)
            self.program.append(_Call(function, 2))
            if strength == COMPARISON == BINARY.get(self._next.text, (0,))[0]:
                raise self._unexpected("one comparison at a time, as in a < x & x < b")
        self._depth -= 1

    def _list(self, closing: str) -> int:
        count = 0
        while not count or self._accept(","):
            self._expression(0)
            count += 1
        if not self._accept(closing):
            raise self._unexpected(f"an operator or {closing!r}")
        return count

    def _operand(self) -> None:
        token = self._next
        if token.kind not in ("number", "name") and token.text not in (*UNARY, "("):
            raise self._unexpected("a number, a name or '('")
        self._place += 1
        if token.kind == "number":
            self.program.append(np.float64(token.text))
        elif token.text in UNARY:
            self._expression(UNARY[token.text][0])
            self.program.append(_Call(UNARY[token.text][1], 1))
        elif token.text == "(":
            self._expression(0)
            if not self._accept(")"):
                raise self._unexpected("an operator or ')'")
        elif self._accept("("):
            self._call(token.text)
        else:
            self.program.append(token.text)
            if self._accept("["):
                self.program.append(_Call(_element, self._list("]") + 1))

    def _sum(self) -> None:
        head = self._tokens[self._place : self._place + 4]
        is_well_formed = [each.text if each.kind == "symbol" else each.kind for each in head] == _SUM_HEAD
        if self._in_sum or not (is_well_formed and float(head[2].text) in range(1, MOST_TERMS + 1)):
            raise InputError(
                f"{brief(self._text)} has a sum() of another form than sum(i, n, term). "
                f"Give a name, a whole number from 1 to {MOST_TERMS:,}, and a term without a sum()."
            )
        self._place += len(head)
        outer, self.program, self._in_sum = self.program, [], True
        self._expression(0)
        if not self._accept(")"):
            raise self._unexpected("an operator or ')'")
        outer.append(_Sum(head[0].text, int(float(head[2].text)), self.program))
        self.program, self._in_sum = outer, False

    def _call(self, name: str) -> None:
        if name == "sum":
            return self._sum()
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        function, fewest, most = FUNCTIONS[name]
        count = self._list(")")
        if not fewest <= count <= most:
            takes = str(fewest) if fewest == most else f"{fewest} to {most}"
            raise InputError(f"{name}() is given {count} arguments in {brief(self._text)}. It takes {takes}.")
        self.program.append(_Call(function, count))


def _names(program: list[_Step]) -> Iterator[str]:
    for step in program:
        if isinstance(step, _Sum):
            yield from (name for name in _names(step.program) if name != step.variable)
        elif isinstance(step, str):
            yield step


def _run(program: list[_Step], known: Mapping[str, Any]) -> Any:
    stack: list[Any] = []
    for step in program:
        if isinstance(step, _Call):
            stack[-step.arguments :] = [step.function(*stack[-step.arguments :])]
        elif isinstance(step, _Sum):
            stack.append(sum(_run(step.program, {**known, step.variable: i}) for i in np.arange(step.terms) + 1.0))
        else:
            stack.append(known[step] if isinstance(step, str) else step)
    return stack[0]


class Expression:
    """A formula over axes and parameters, which may use `definitions`: named formulas, in order."""

    def __init__(self, text: str, definitions: Mapping[str, Expression] | None = None) -> None:
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"an expression has {len(text):,} characters. The limit is {MOST_CHARACTERS:,}.")
        self.text = text
        self._program = _Parser(text).program
        #: The definitions that it needs, each after those that it uses.
        self.definitions: dict[str, Expression] = {}
        names: list[str] = []
        for name in dict.fromkeys(_names(self._program)):
            if definitions and name in definitions:
                self.definitions |= definitions[name].definitions | {name: definitions[name]}
                names += definitions[name].names
            else:
                names.append(name)
        self.names: tuple[str, ...] = tuple(dict.fromkeys(names))
        #: The names that need no value from the model.
        self.optional = tuple(name for name in self.names if name in CONSTANTS)

    def __repr__(self) -> str:
        return repr(self.text)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.definitions)

    def __call__(self, /, **values: Any) -> Any:
        known = CONSTANTS | {name: _real(value) for name, value in values.items()}
        for name, definition in self.definitions.items():
            known[name] = _run(definition._program, known)
        return _run(self._program, known)
