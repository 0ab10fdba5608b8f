"""A TOML document whose entries know their own line, so that a message can point at it."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bigdemog.errors import BigdemogError, InputError, located, unknown
from bigdemog.files.text import read_text
from bigdemog.model.inputs import brief

MOST_BYTES = 10e6
MOST_NESTING = 20

Key = tuple[str | int, ...]
_HEADER = re.compile(r"\s*(\[\[?)\s*([\w.\"' -]+?)\s*\]\]?\s*(#.*)?$")
_ASSIGNMENT = re.compile(r"\s*([\w.\"' -]+?)\s*=")
_KINDS: dict[type, str] = {dict: "a table", list: "a list", str: "text in quotes", bool: "true or false"}


def _key_lines(text: str) -> dict[Key, int]:
    """The line of each header and assignment. It only serves messages, so it need not be complete."""
    lines: dict[Key, int] = {}
    counts: dict[Key, int] = {}
    table: Key = ()

    def split(dotted: str) -> list[str]:
        return [part.strip(" \"'") for part in dotted.split(".")]

    for number, line in enumerate(text.split("\n"), 1):
        if len(line) < 300 and (header := _HEADER.match(line)) and not header[2][0].isdigit():
            table, parts = (), split(header[2])
            for place, part in enumerate(parts, 1):
                table += (part,)
                if header[1] == "[[" and place == len(parts):
                    counts[table] = counts.get(table, -1) + 1
                table += (counts[table],) if table in counts else ()
            lines.setdefault(table, number)
        elif assignment := _ASSIGNMENT.match(line[:300].lstrip()):
            lines.setdefault((*table, *split(assignment[1])), number)
    return lines


def _check_nesting(value: Any, depth: int = 0) -> None:
    if depth > MOST_NESTING:
        raise RecursionError
    for inner in value.values() if isinstance(value, dict) else value:
        if isinstance(inner, dict | list):
            _check_nesting(inner, depth + 1)


@dataclass(frozen=True)
class Entry:
    """A value in a document, and where it stands."""

    value: Any
    key: Key
    path: Path
    lines: Mapping[Key, int]

    @classmethod
    def read(cls, path: Path) -> Entry:
        with located(str(path)):
            text = read_text(path, MOST_BYTES)
            try:
                value = tomllib.loads(text)
                _check_nesting(value)
            except RecursionError:
                raise InputError(f"tables or lists are nested more than {MOST_NESTING} deep. Flatten them.") from None
            except ValueError as error:
                raise InputError(f"this is not valid TOML: {error}. Expressions and names go in quotes.") from None
        return cls(value, (), path, _key_lines(text))

    @property
    def place(self) -> str:
        found = [self.lines[self.key[:n]] for n in range(len(self.key), 0, -1) if self.key[:n] in self.lines]
        name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key)[1:]
        return str(self.path) + (f", line {found[0]}" if found else "") + (f" ({name})" if name else "")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Errors raised inside name this entry, unless they name one within it."""
        try:
            yield
        except BigdemogError as error:
            if str(error).startswith(str(self.path)):
                raise
            with located(self.place):
                raise

    def __getitem__(self, key: str | int) -> Entry:
        return Entry(self.value[key], (*self.key, key), self.path, self.lines)

    def expect(self, kind: type) -> Any:
        if not isinstance(self.value, kind):
            raise InputError(f"{self.place}: found {brief(self.value)}. Give {_KINDS[kind]}.")
        return self.value

    def items(self) -> dict[str, Entry]:
        return {name: self[name] for name in self.expect(dict)}

    def elements(self) -> list[Entry]:
        return [self[index] for index in range(len(self.expect(list)))]

    def fields(self, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Entry]:
        """The entries of a table that must have some keys, may have others, and has no more."""
        items = self.items()
        for name, entry in items.items():
            if name not in (*required, *optional):
                with entry.blamed():
                    raise unknown("key", name, (*required, *optional))
        for name in required:
            if name not in items:
                raise InputError(f"{self.place}: the key {name!r} is missing. Add it.")
        return items
