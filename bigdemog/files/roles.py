"""Which of a file's matrices are the U, F and C of one model, and the stages that they share."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from bigdemog.files.r_files import Named

_WORD = re.compile(r"(?<![^\W\d_])(?:clonal|(?:mat_?)?[^\W\d_](?:_?mat)?)(?![^\W\d_])", re.IGNORECASE)


def role_of(name: str) -> str | None:
    """ "A", "U", "F" or "C", if the name of a matrix says which it is."""
    letter = name.rpartition("/")[2].lower().removeprefix("mat").removesuffix("mat").strip("_ ")
    return letter[0].upper() if letter in ("a", "u", "f", "c", "clonal") else None


def pairing(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """For each model that has U beside another part, the name of each part: "north U", "U/3", "U2001" and the like.

    Names that differ in one letter are parts only if all such letters are roles, since plots are named A, B, C too.
    """
    groups: dict[tuple[str, str], dict[str | None, str]] = {}
    for name in names:
        for word in _WORD.finditer(name):
            groups.setdefault((name[: word.start()], name[word.end() :]), {})[role_of(word[0])] = name
    found = {}
    for (before, after), members in groups.items():
        if "U" in members and len(members) > 1 and None not in members:
            mark = "/" if "/" in before[-1:] + after[:1] else " "
            found[mark.join(filter(None, (x.strip(" /_.-") for x in (before, after))))] = {
                str(k): x for k, x in members.items()
            }
    return found


def on_common_stages(matrices: Sequence[Named], order: Sequence[str] = ()) -> list[Named]:
    """The matrices over all the stages that any of them has. A list of entries need not mention every stage."""
    if all(each.stages for each in matrices):
        seen = dict.fromkeys(
            name for each in sorted(matrices, key=lambda x: -len(x.stages or ())) for name in each.stages or ()
        )
        stages = [*(name for name in order if name in seen), *(name for name in seen if name not in order)]
        place = {name: index for index, name in enumerate(stages)}
        return [_padded(each, [place[name] for name in each.stages or ()], len(stages), stages) for each in matrices]
    if not order:
        return list(matrices)
    largest = max(matrices, key=lambda each: each.values.shape[0])
    return [_padded(each, range(each.values.shape[0]), largest.values.shape[0], largest.stages) for each in matrices]


def _padded(matrix: Named, places: Sequence[int], size: int, stages: list[str] | None) -> Named:
    entries, index = sp.coo_array(matrix.values), np.array(places)
    whole = sp.csc_array((entries.data, (index[entries.row], index[entries.col])), (size, size))
    return matrix._replace(values=whole if sp.issparse(matrix.values) else whole.toarray(), stages=stages)


def in_order_of(first: Named, matrix: Named) -> Named:
    """A matrix whose stages are numbered, in the order in which another has the same numbers."""
    wanted, own = (list(map(str, next(iter(each.dimnames), None) or ())) for each in (first, matrix))
    if wanted == own or sorted(wanted) != sorted(own) or not len(set(own)) == len(own) == matrix.values.shape[0]:
        return matrix
    place = {name: index for index, name in enumerate(wanted)}
    return _padded(matrix, [place[name] for name in own], len(own), None)
