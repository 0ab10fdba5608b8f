"""From a translated formula to a kernel: the factors that name the new state are its move, and the rest its rate."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdemog.errors import InputError
from bigdemog.files.padrino.distributions import LAWS, as_move, spelled_out
from bigdemog.files.padrino.translation import WIDTH, Translation
from bigdemog.files.padrino.trees import Call, Tree, factors, names_in, product, replaced, written
from bigdemog.files.padrino.vectors import MAKERS, entries
from bigdemog.model.distributions import Beta
from bigdemog.model.kernel import Kernel
from bigdemog.model.mesh import Mesh
from bigdemog.model.user_density import Density


def _calls(tree: Tree, functions: Any) -> bool:
    return isinstance(tree, Call) and (
        tree.function in functions or any(_calls(each, functions) for each in tree.arguments)
    )


def _text(terms: list[Tree], mesh: Mesh | None) -> str:
    if any(_calls(each, MAKERS) for each in terms):
        raise InputError("a vector made with c(), rep() or ':' is translated only as a kernel's whole density.")
    return written(spelled_out(replaced(product(terms), {WIDTH: float(mesh.widths[0])} if mesh else {})))


def _matrix(vector: Call, origin: Mesh | None, mesh: Mesh) -> Any:
    """A density that is listed for every pair of nodes, with the old one fastest."""
    listed, pairs = entries(vector), mesh.cells**2
    if origin is not mesh or len(listed) != pairs or any(isinstance(each, str) for each in listed):
        raise InputError(
            f"a vector has {len(listed):,} entries. Give a number for each of the {pairs:,} pairs of nodes of one mesh."
        )
    matrix = np.reshape(listed, (mesh.cells, mesh.cells)) * mesh.widths[:, None]
    return matrix[:, 0] if (matrix == matrix[:, :1]).all() else matrix


def _move(terms: list[Tree], formula: Translation, mesh: Mesh) -> Any:
    if len(terms) == 1 and isinstance(only := terms[0], Call):
        if only.function in MAKERS:
            return _matrix(only, formula.origin, mesh)
        if only.function in LAWS and only.arguments[0] == formula.next and not _calls(only, MAKERS):
            law = Call(only.function, *(replaced(each, {WIDTH: float(mesh.widths[0])}) for each in only.arguments))
            if not any(formula.next in names_in(each) for each in law.arguments[1:]):
                return as_move(law)
    if mesh.eviction != "none":
        raise InputError(
            "its evict_type corrects one distribution of the new state, and the kernel has another formula of that "
            "state. Write the correction into the formula, and set eviction_used to FALSE."
        )
    return Density(_text(terms, mesh))


def kernel_of(formula: Translation) -> Kernel:
    terms = list(factors(formula.tree))
    if not (mesh := formula.destination):
        return Kernel(_text(terms, formula.origin))
    # Every move along a mesh brings the width of the cell that it enters.
    if WIDTH in terms:
        terms.remove(WIDTH)
    elif WIDTH in names_in(formula.tree):
        terms.append(Call("/", 1.0, WIDTH))
    moving = [each for each in terms if formula.next in names_in(each) or _calls(each, MAKERS)]
    rate = [each for each in terms if each not in moving]
    if moving:
        return Kernel(_text(rate, mesh), **{formula.now: _move(moving, formula, mesh)})
    return Kernel(_text([*rate, mesh.upper - mesh.lower], mesh), **{formula.now: Beta(1, 1, mesh.lower, mesh.upper)})
