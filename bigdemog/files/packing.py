"""Compressed files, unpacked only up to a limit."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from bigdemog import memory
from bigdemog.errors import BigdemogError, InputError
from bigdemog.files import text

_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_PIECE = 1 << 22


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """For another library's parser, in which damaged input raises almost any kind of error."""
    try:
        yield
    except BigdemogError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"it is cut short, damaged, or not {kind} ({reason}). Get or save a new copy.") from None


def _check(size: int) -> None:
    if size > text.MOST_BYTES:
        raise InputError(f"it unpacks to more than {memory.readable(text.MOST_BYTES)}, which is the limit. Split it.")


def unpacked(data: bytes) -> bytes:
    """What is inside any layers of gzip, bzip2 or xz."""
    for _ in range(3):
        opener = next((each for mark, each in _OPENERS.items() if data.startswith(mark)), None)
        if opener is None:
            return data
        whole = bytearray()
        with opener(io.BytesIO(data)) as stream:  # type: ignore[operator]
            while piece := stream.read(_PIECE):
                whole += piece
                _check(len(whole))
        data = bytes(whole)
    raise InputError("it is compressed many times over. Unpack it first.")


def checked_zip(data: bytes) -> io.BytesIO:
    """A zip archive's members unpack to no more than their stated sizes, so those are enough to check."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check(sum(member.file_size for member in archive.infolist()))
    return io.BytesIO(data)


def checked_mat(data: bytes) -> io.BytesIO:
    """A MATLAB file whose variables are whole and, if compressed, pass their checksums and the limit."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("it is in MATLAB's format 7.3. Save it with save(name, '-v7').")
    place, size, little = 128, 0, data[126:128] == b"IM"
    while data.startswith(b"MATLAB") and place < len(data):
        kind, length = (int.from_bytes(data[at : at + 4], "little" if little else "big") for at in (place, place + 4))
        rest, place = data[place + 8 : place + 8 + length], place + 8 + length
        if len(rest) < length:
            raise EOFError("a variable ends early")
        stream = zlib.decompressobj()
        while kind == 15 and rest:
            size += len(stream.decompress(rest, _PIECE))
            _check(size)
            rest = stream.unconsumed_tail
    return io.BytesIO(data)
