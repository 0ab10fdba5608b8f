"""Axes and kernels for the classical matrix models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.errors import InputError, located, warn
from bigdemog.model.axes import Ages, Classes
from bigdemog.model.inputs import brief, real_array
from bigdemog.model.kernel import Kernel, redefined
from bigdemog.model.moves.matrices import Matrix, MatrixList


def _square(matrix: Any, name: str, size: int | None = None) -> Matrix:
    with located(name):
        rule = Matrix(np.asarray(matrix) if hasattr(matrix, "dims") else matrix)
    shape = rule.source.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} has shape {shape}. Give a square matrix, with column = from.")
    if size not in (None, shape[0]):
        raise InputError(f"{name} has shape {shape}, where {size} × {size} is needed. Make the sizes agree.")
    return rule


def _classes(count: int, labels: Any, name: str) -> Classes:
    with located(name):
        axis = Classes(count if labels is None else labels)
    if axis.size != count:
        raise InputError(f"{name} has {axis.size} labels for {count} classes. Give one each.")
    return axis


def _named(name: str, **moves: Any) -> Kernel:
    return redefined(Kernel(1, **moves), name=name)


def _names_of(stages: Any, **given: Any) -> Any:
    """The stated names, or else those of the columns of any DataFrames, which must agree."""
    named = {name: list(each.columns) for name, each in given.items() if hasattr(each, "columns")}
    named = {name: each for name, each in named.items() if all(isinstance(label, str) for label in each)}
    first = next(iter(named.values()), None)
    for name, each in named.items():
        for other in (each, list(given[name].index)):
            if first and other != first and set(other) == set(first):
                raise InputError(f"{name} has its stages in another order, {brief(other)}. Use {brief(first)}.")
    return first if stages is None else stages


def projection(A: Any, fertility: Any, stages: Any) -> dict[str, Any]:
    whole, stages = sp.csc_array(_square(A, "A").source), _names_of(stages, A=A)
    if fertility is None:
        kernel = redefined(_named("A", stage=whole), is_unsplit=True)
        return {"axes": {"stage": _classes(whole.shape[0], stages, "stages")}, "survival": [], "reproduction": kernel}
    if isinstance(fertility, str):
        if fertility != "first_row":
            raise InputError(f'fertility is {fertility!r}. Give "first_row", or a matrix that marks the entries.')
        mask = sp.csc_array(np.arange(whole.shape[0])[:, None] == 0)
    else:
        mask = sp.csc_array(_square(fertility, "fertility", whole.shape[0]).source)
        if not np.isin(mask.data, (0, 1)).all():
            raise InputError("fertility marks entries, so it holds only 0 and 1. For F itself, use from_matrices.")
    F = whole.multiply(mask)
    return matrices(whole - F, F, None, stages)


def matrices(U: Any, F: Any, C: Any, stages: Any) -> dict[str, Any]:
    survival = _square(U, "U")
    size = survival.source.shape[0]
    births = {name: matrix for name, matrix in (("F", F), ("C", C)) if matrix is not None}
    return {
        "axes": {"stage": _classes(size, _names_of(stages, U=U, **births), "stages")},
        "survival": _named("U", stage=survival),
        "reproduction": [_named(name, stage=_square(matrix, name, size)) for name, matrix in births.items()],
    }


def _is_one_matrix(value: Any) -> bool:
    if sp.issparse(value) or hasattr(value, "ndim"):
        return bool(value.ndim == 2)
    first = value[0] if isinstance(value, Sequence) and value else None
    return isinstance(first, Sequence | np.ndarray) and len(first) > 0 and np.isscalar(first[0])


def _stack(value: Any, name: str, by: str, count: int, size: int) -> Matrix | MatrixList:
    if _is_one_matrix(value):
        return _square(value, name, size)
    if not hasattr(value, "__len__") or len(value) != count:
        raise InputError(f"{name} is {brief(value)}. Give one {size} × {size} matrix, or {count}: one for each {by}.")
    return MatrixList(by, [_square(matrix, f"{name}[{place}]", size) for place, matrix in enumerate(value)])


def _check_shares(rule: Matrix | MatrixList, name: str) -> None:
    """D and H only move individuals, so their columns should sum to 1."""
    for place, each in enumerate(rule.rules if isinstance(rule, MatrixList) else [rule]):
        assert isinstance(each, Matrix)
        label, sums = f"{name}[{place}]" if isinstance(rule, MatrixList) else name, each.source.sum(axis=0)
        if (wrong := (np.abs(sums - 1) > 0.01) & (sums != 0)).any():
            found = f"column {wrong.argmax()} of {label} sums to {sums[wrong.argmax()]:.6g}, not 1"
            if np.allclose(each.source.sum(axis=1), 1, rtol=0, atol=0.01):
                raise InputError(f"{found}, but its rows do. Give its transpose: column = from.")
            warn(f"{found}, so it changes the number of individuals as well as their group.")


def groups(U: Any, F: Any, D: Any, H: Any, stages: Any, labels: Any) -> dict[str, Any]:
    if _is_one_matrix(U) or not hasattr(U, "__len__") or not len(U):
        raise InputError(f"U is {brief(U)}. Give a list of matrices, one for each group, or use from_matrices.")
    if F is None and H is not None:
        raise InputError("H allocates newborns to groups, and there is no F. Give F too.")
    count, size = len(U), _square(U[0], "U[0]").source.shape[0]

    def kernel(within: Any, name: str, between: Any, between_name: str) -> Kernel:
        moves = {"stage": _stack(within, name, "group", count, size)}
        if between is not None:
            moves["group"] = _stack(between, between_name, "stage", size, count)
            _check_shares(moves["group"], between_name)
            name = f"{name} and {between_name}"
        return _named(name, **moves)

    return {
        "axes": {"stage": _classes(size, stages, "stages"), "group": _classes(count, labels, "groups")},
        "survival": kernel(U, "U", D, "D"),
        "reproduction": [] if F is None else kernel(F, "F", H, "H"),
    }


def leslie(survival: Any, fecundity: Any, open_ended: bool) -> dict[str, Any]:
    p, f = real_array(survival, "survival"), real_array(fecundity, "fecundity")
    if p.ndim != 1 or f.ndim != 1 or not len(f):
        raise InputError("survival and fecundity must each be a list with one number per age.")
    if len(p) == len(f) - 1 and not open_ended:
        p = np.append(p, 0.0)
    elif len(p) != len(f):
        raise InputError(
            f"there are {len(p)} survivals and {len(f)} fecundities. Give one survival for each age but the last, "
            "and one for the last too if it is open-ended."
        )
    return {"axes": {"age": Ages(len(f), open_ended)}, "survival": Kernel(p), "reproduction": Kernel(f)}
