"""From a translated formula to a kernel: the factors that name the new state are its move, and the rest its rate."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdemog.errors import InputError
from bigdemog.files.padrino.distributions import LAWS, as_move, spelled_out
from bigdemog.files.padrino.translation import WIDTH, Translation
from bigdemog.files.padrino.trees import Call, Tree, factors, names_in, product, written
from bigdemog.files.padrino.vectors import MAKERS, entries
from bigdemog.model.distributions import Beta, Deterministic
from bigdemog.model.formulas.formula import Formula
from bigdemog.model.kernel import Kernel
from bigdemog.model.mesh import Mesh
from bigdemog.model.moves.densities import Distribution
from bigdemog.model.user_density import Density

#: A rate this little below zero is a fitted zero, such as a mean of −4e-15 seeds.
_ROUNDING = 1e-12


def _has_vector(tree: Tree) -> bool:
    return isinstance(tree, Call) and (tree.function in MAKERS or any(map(_has_vector, tree.arguments)))


def _text(terms: list[Tree]) -> str:
    if any(map(_has_vector, terms)):
        raise InputError("a vector made with c(), rep() or ':' is translated only as a kernel's whole density.")
    return written(spelled_out(product(terms)))


def _values(text: str, formula: Translation) -> Any:
    return Formula(text)(formula.typical | ({formula.now: formula.origin.values} if formula.origin else {}))


def _rate(terms: list[Tree], formula: Translation) -> str:
    if -_ROUNDING < (least := np.min(_values(text := _text(terms), formula))) < 0:
        formula.concerns.append(f"its rate falls to {least:.2g}, which is taken as 0.")
        return f"max({text}, 0)"
    return text


def _matrix(vector: Call, origin: Mesh | None, mesh: Mesh) -> Any:
    """A density that is listed for every pair of nodes, with the old one fastest."""
    listed, pairs = entries(vector), mesh.cells**2
    if origin is not mesh or len(listed) != pairs or any(isinstance(each, str) for each in listed):
        raise InputError(
            f"a vector has {len(listed):,} entries. Give a number for each of the {pairs:,} pairs of nodes of one mesh."
        )
    matrix = np.reshape(listed, (mesh.cells, mesh.cells)) * mesh.widths[:, None]
    return matrix[:, 0] if (matrix == matrix[:, :1]).all() else matrix


def _distribution(law: Call, formula: Translation) -> Distribution:
    if law.function == "Norm" and not np.any(_values(_text([law.arguments[2]]), formula)):
        formula.concerns.append("a normal distribution has the sd 0, so it is taken as a point at its mean.")
        return Deterministic(_text([law.arguments[1]]))
    return as_move(law)


def _as_one_law(tree: Tree, formula: Translation) -> Tree:
    """A choice between two densities of one family, as that family with a choice of arguments."""
    if isinstance(tree, Call) and tree.function == "ifelse" and formula.next not in names_in(tree.arguments[0]):
        test, yes, no = tree.arguments
        if isinstance(yes, Call) and isinstance(no, Call) and yes.function == no.function and yes.function in LAWS:
            pairs = zip(yes.arguments, no.arguments, strict=True)
            return Call(yes.function, *(a if a == b else Call("ifelse", test, a, b) for a, b in pairs))
    return tree


def _move(terms: list[Tree], formula: Translation, mesh: Mesh) -> Any:
    terms = [_as_one_law(each, formula) for each in terms]
    if len(terms) == 1 and isinstance(only := terms[0], Call):
        if only.function in MAKERS:
            return _matrix(only, formula.origin, mesh)
        first, *others = only.arguments
        is_plain = not _has_vector(only) and not any(formula.next in names_in(each) for each in others)
        if only.function in LAWS and first == formula.next and is_plain:
            return _distribution(only, formula)
    if mesh.eviction != "none":
        raise InputError(
            "its evict_type corrects one distribution of the new state, and the kernel has another formula of that "
            "state. Write the correction into the formula, and set eviction_used to FALSE."
        )
    return Density(_text(terms))


def kernel_of(formula: Translation) -> Kernel:
    terms, mesh = list(factors(formula.tree)), formula.destination
    # The factor d_size marks an integral. Our states are counts per cell, so a move into a mesh brings the width of
    # the cell that it enters, and a sum over the cells that a kernel leaves needs none.
    if WIDTH in terms:
        terms.remove(WIDTH)
    if any(WIDTH in names_in(each) for each in terms):
        raise InputError("the cell width d_… is translated only as one factor of the whole kernel. Write it so.")
    if not mesh:
        return Kernel(_rate(terms, formula))
    moving = [each for each in terms if formula.next in names_in(each) or _has_vector(each)]
    rate = [each for each in terms if each not in moving]
    if moving:
        return Kernel(_rate(rate, formula), **{formula.now: _move(moving, formula, mesh)})
    formula.concerns.append("it does not name the new state, so it has the same value all over the mesh.")
    return Kernel(_rate([*rate, mesh.upper - mesh.lower], formula), **{formula.now: Beta(1, 1, mesh.lower, mesh.upper)})
