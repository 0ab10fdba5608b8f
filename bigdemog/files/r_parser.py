"""The parser of the package rdata, taught to pass over the kinds of object that fitted models and functions hold."""

from __future__ import annotations

import io
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

# R's codes for special environments and values, for lists of names, and for raw bytes.
_BARE, _NAMED, _WEAK, _RAW = (241, 250, 251, 252, 253), (247, 248), 23, 24


class _Lenient(ParserXDR):  # type: ignore[misc]
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        flags = self.parse_int() if info_int is None or info_int not in (6, 2, 239, 240, 243, 244) else None
        if flags is None or (kind := flags & 255) not in (*_BARE, *_NAMED, _WEAK, _RAW):
            self.file.seek(0 if flags is None else -4, io.SEEK_CUR)
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        nothing = RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)
        if kind in _NAMED:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(reference_list)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if kind in (*_NAMED, _WEAK):
            reference_list.append(nothing)
        if kind in (_WEAK, _RAW) and flags & 512:
            self.parse_R_object(reference_list)
        return nothing


def parsed(data: bytes) -> Any:
    """The top object of an unpacked file."""
    try:
        return parse_data(data).object
    except (ValueError, NotImplementedError):
        if (start := data.find(b"X\n", 0, 7)) < 0:
            raise
    parser = _Lenient(memoryview(data)[start + 2 :], expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    found = parser.parse_all().object
    parser.check_complete()
    return found
