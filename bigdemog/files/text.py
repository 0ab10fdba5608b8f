"""The one place where bytes from a user's file become text."""

from __future__ import annotations

import codecs
from pathlib import Path

from bigdemog import memory
from bigdemog.errors import InputError, warn

#: The limit on a file of data, packed or unpacked.
MOST_BYTES = 1e9
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, most_bytes: float) -> None:
    try:
        if not path.is_file():
            raise InputError(f"{'this is a folder' if path.is_dir() else 'there is no such file'}. Check the path.")
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"the file cannot be read ({error}).") from None
    if size > most_bytes:
        raise InputError(f"the file has {memory.readable(size)}. The limit is {memory.readable(most_bytes)}.")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of plain letters.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_bytes(path: Path, most_bytes: float = MOST_BYTES) -> bytes:
    check_file(path, most_bytes)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}).") from None


def read_text(path: Path, most_bytes: float = MOST_BYTES) -> str:
    """The text of a file in UTF-8, -16, -32 or a legacy code page, with every kind of line end as a newline."""
    data = read_bytes(path, most_bytes)
    try:
        text = data.decode(encoding := _encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8" or b"\0" in data:
            raise InputError(f"line {line} is not valid {encoding.upper()} text. Save the file as UTF-8.") from None
        # Code pages agree on digits and plain letters, so only names can come out wrong.
        text = data.decode("cp1252", "replace")
        warn(
            f"{path.name}, line {line} is not UTF-8, so the file is read as Windows-1252. Numbers are not affected. "
            "If accented letters look wrong, save it as UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
