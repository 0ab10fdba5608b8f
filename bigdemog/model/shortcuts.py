"""Axes and kernels for the classical matrix models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from bigdemog.errors import InputError, located, warn
from bigdemog.model.axes import Ages, Axis, Classes, also_known_as, stated_states
from bigdemog.model.environment import Environment
from bigdemog.model.formulas.formula import Table, has_text
from bigdemog.model.inputs import brief, finite_array, is_labelled, real_array
from bigdemog.model.kernel import Kernel, redefined
from bigdemog.model.labels import along_axis, between_states, labels_along, names_of
from bigdemog.model.moves.matrices import Matrix, MatrixFormula, MatrixList, MatrixRule, matrix_rule


def _classes(count: int, labels: Any, name: str, aliases: Sequence[str] | None = None) -> Classes:
    """`aliases` are the names in the user's tables. They serve if they are not simply the labels in another order."""
    with located(name):
        axis = Classes(count if labels is None else labels)
    if axis.size != count:
        raise InputError(f"{name} has {axis.size} labels for {count} classes. Give one each.")
    own = axis.labels.tolist()
    if (
        aliases
        and len(aliases) == count
        and all(new == old or old not in own for old, new in zip(aliases, own, strict=True))
    ):
        also_known_as(axis, None if list(aliases) == own else aliases)
    return axis


def _shape(matrix: Any, name: str) -> tuple[int, ...]:
    with located(name):
        is_array = hasattr(matrix, "shape")
        shape: tuple[int, ...] = (
            matrix.shape
            if is_array
            else (Table(matrix) if has_text(matrix) else real_array(matrix, "the matrix")).shape
        )
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} has shape {shape}. Give a square matrix, with column = from.")
    return shape


def _square(matrix: Any, name: str, axis: Axis) -> Any:
    """A matrix of numbers or expressions, in the order of the axis."""
    if (shape := _shape(matrix, name))[0] != axis.size:
        raise InputError(f"{name} has shape {shape}, where {axis.size} × {axis.size} is needed. Make the sizes agree.")
    return between_states(matrix, axis, axis, name)


def _rule(matrix: Any, name: str, axis: Axis) -> MatrixRule:
    ordered = _square(matrix, name, axis)
    with located(name):
        return matrix_rule(ordered)


def _named(name: str, **moves: Any) -> Kernel:
    return redefined(Kernel(1, **moves), name=name)


def _first_names(*matrices: Any) -> list[str] | None:
    return next(filter(None, map(names_of, matrices)), None)


def stage_axis(stages: Any, name: str, *matrices: Any) -> Classes:
    """The stated names, or else those of the first matrix that has any."""
    size, names = _shape(matrices[0], name)[0], _first_names(*matrices)
    own = _first_names(*(each for each in matrices if not is_labelled(each)))
    return _classes(size, own if stages is None else stages, "stages", names)


def split(whole: Any, fertility: Any, axis: Axis) -> tuple[Any, Any]:
    """U and F from a matrix in the order of the axis, and a statement of which entries are births."""
    if isinstance(fertility, str):
        if fertility != "first_row":
            raise InputError(f'fertility is {fertility!r}. Give "first_row", or a matrix that marks the entries.')
        mask = sp.csc_array(np.arange(axis.size)[:, None] == 0)
    else:
        mask = sp.csc_array(Matrix(_square(fertility, "fertility", axis)).source)
        if not np.isin(mask.data, (0, 1)).all():
            raise InputError("fertility marks entries, so it holds only 0 and 1. For F itself, use from_matrices.")
    if has_text(whole):
        cells, marked = np.array(whole, object), mask.toarray() != 0
        return np.where(marked, 0, cells), np.where(marked, cells, 0)
    with located("A"):
        whole = sp.csc_array(Matrix(whole).source)
    return whole - (F := whole.multiply(mask)), F


def projection(A: Any, fertility: Any, stages: Any) -> dict[str, Any]:
    axis = stage_axis(stages, "A", A)
    if fertility is not None:
        return _on_stages(axis, *split(_square(A, "A", axis), fertility, axis), None)
    kernel = redefined(_named("A", stage=_rule(A, "A", axis)), is_unsplit=True)
    return {"axes": {"stage": axis}, "survival": [], "reproduction": kernel}


def _on_stages(axis: Classes, U: Any, F: Any, C: Any) -> dict[str, Any]:
    births = {name: matrix for name, matrix in (("F", F), ("C", C)) if matrix is not None}
    return {
        "axes": {"stage": axis},
        "survival": _named("U", stage=_rule(U, "U", axis)),
        "reproduction": [_named(name, stage=_rule(matrix, name, axis)) for name, matrix in births.items()],
    }


def matrices(U: Any, F: Any, C: Any, stages: Any) -> dict[str, Any]:
    return _on_stages(stage_axis(stages, "U", U, F, C), U, F, C)


def is_one_matrix(value: Any) -> bool:
    if sp.issparse(value) or hasattr(value, "ndim"):
        return bool(value.ndim == 2)
    first = value[0] if isinstance(value, Sequence) and value else None
    return isinstance(first, Sequence | np.ndarray) and len(first) > 0 and np.isscalar(first[0])


def listed(value: Any, by: str = "") -> tuple[list[Any], list[Any]]:
    """The matrices of a list, a dict or a stack, and their labels if they have any."""
    if is_one_matrix(value):
        return [value], []
    if is_labelled(value) and by in value.dims:
        value = value.transpose(by, ...)
    if not hasattr(value, "__len__") or isinstance(value, str):
        return [], []
    return list(value.values() if isinstance(value, Mapping) else value), labels_along(value, 0)


def by_state(value: Any, name: str, by: str, over: Axis) -> list[Any]:
    """One matrix for each state of the axis `by`, in its order."""
    each, labels = listed(value, by)
    if labels:
        places = dict(zip(labels, range(len(each)), strict=True))
        if isinstance(value, Mapping) or is_labelled(value) or labels != list(range(len(each))):
            each = [each[int(place)] for place in along_axis(places, over, name)]
    if len(each) != over.size:
        raise InputError(f"{name} is {brief(value)}. Give one matrix, or {over.size}: one for each {by}.")
    return each


def stack(value: Any, name: str, by: str, over: Axis, axis: Axis) -> MatrixRule:
    if is_one_matrix(value):
        return _rule(value, name, axis)
    return MatrixList(by, [_rule(each, f"{name}[{i}]", axis) for i, each in enumerate(by_state(value, name, by, over))])


def _year_axis(given: Sequence[Any], labels: Any, weights: Any, chain: Any) -> Environment:
    each, keys = max(
        (listed(value, "year") for value in given if value is not None), key=lambda x: (len(x[0]), len(x[1]))
    )
    if not each:
        raise InputError(f"the matrices are {brief(given[0])}. Give a list of them, or a dict by year.")
    if weights is not None and chain is not None:
        raise InputError("both `weights` and `chain` are given. Give the weights of independent years, or a chain.")
    named = _classes(len(each), (keys or None) if labels is None else labels, "years", None)
    if chain is None:
        shares = (
            np.ones(len(each)) if weights is None else finite_array(along_axis(weights, named, "weights"), "weights")
        )
        if shares.shape != (len(each),) or shares.min() < 0 or not shares.any():
            raise InputError(f"weights is {brief(weights)}. Give a number of at least 0 for each of {len(each)} years.")
        chain = shares / shares.sum()
    with located("chain"):
        return Environment(between_states(chain, named, named, "the matrix"), labels=stated_states(named)[0])


def _over_years(year: Environment, stage: Classes, **matrices: Any) -> dict[str, Any]:
    kernels = {
        name: _named(name, stage=stack(each, name, "year", year, stage))
        for name, each in matrices.items()
        if each is not None
    }
    if "A" in kernels:
        kernels["A"] = redefined(kernels["A"], is_unsplit=True)
    return {
        "axes": {"year": year, "stage": stage},
        "survival": kernels.pop("U", []),
        "reproduction": [*kernels.values()],
    }


def years(U: Any, F: Any, C: Any, stages: Any, labels: Any, weights: Any, chain: Any) -> dict[str, Any]:
    year = _year_axis((U, F, C), labels, weights, chain)
    each = [matrix for given in (U, F, C) if given is not None for matrix in listed(given, "year")[0]]
    return _over_years(year, stage_axis(stages, "U", *each), U=U, F=F, C=C)


def yearly_projection(A: Any, fertility: Any, stages: Any, labels: Any, weights: Any, chain: Any) -> dict[str, Any]:
    year = _year_axis((A,), labels, weights, chain)
    stage = stage_axis(stages, "A", *(each := by_state(A, "A", "year", year)))
    if fertility is None:
        return _over_years(year, stage, A=each)
    U, F = zip(*(split(_square(x, f"A[{i}]", stage), fertility, stage) for i, x in enumerate(each)), strict=True)
    return _over_years(year, stage, U=list(U), F=list(F))


def _check_shares(rule: MatrixRule, name: str, parameters: Any) -> None:
    """D and H only move individuals, so their columns should sum to 1."""
    for place, each in enumerate(rule.rules if isinstance(rule, MatrixList) else [rule]):
        label = f"{name}[{place}]" if isinstance(rule, MatrixList) else name
        if isinstance(each, MatrixFormula) and not (
            isinstance(parameters, Mapping) and set(each.names) <= set(parameters)
        ):
            continue
        matrix = each.formula(parameters) if isinstance(each, MatrixFormula) else cast(Matrix, each).source
        if (wrong := (np.abs((sums := matrix.sum(axis=0)) - 1) > 0.01) & (sums != 0)).any():
            found = f"column {wrong.argmax()} of {label} sums to {sums[wrong.argmax()]:.6g}, not 1"
            if np.allclose(matrix.sum(axis=1), 1, rtol=0, atol=0.01):
                raise InputError(f"{found}, but its rows do. Give its transpose: column = from.")
            warn(f"{found}, so it changes the number of individuals as well as their group.")


def groups(U: Any, F: Any, D: Any, H: Any, stages: Any, labels: Any, parameters: Any) -> dict[str, Any]:
    within, keys = listed(U, "group")
    if is_one_matrix(U) or not within:
        raise InputError(f"U is {brief(U)}. Give a list of matrices, one for each group, or use from_matrices.")
    if F is None and H is not None:
        raise InputError("H allocates newborns to groups, and there is no F. Give F too.")
    stage = _classes(_shape(within[0], "U[0]")[0], stages, "stages", _first_names(*within, *listed(F, "group")[0]))
    is_named = keys and all(isinstance(key, str) for key in keys)
    names = keys if is_named else _first_names(*listed(D, "stage")[0], *listed(H, "stage")[0])
    group = _classes(
        len(within), keys if labels is None and isinstance(U, Mapping) and is_named else labels, "groups", names
    )

    def kernel(within: Any, name: str, between: Any, between_name: str) -> Kernel:
        moves = {"stage": stack(within, name, "group", group, stage)}
        if between is not None:
            moves["group"] = stack(between, between_name, "stage", stage, group)
            _check_shares(moves["group"], between_name, parameters)
            name = f"{name} and {between_name}"
        return _named(name, **moves)

    return {
        "axes": {"stage": stage, "group": group},
        "survival": kernel(U, "U", D, "D"),
        "reproduction": [] if F is None else kernel(F, "F", H, "H"),
    }


def _by_age(given: Any, name: str, ages: list[Any]) -> Any:
    """The rates in the order of `ages`, as numbers or as a list with expressions."""
    own = labels_along(given, 0)
    if own and ages and set(own) & set(ages) and (isinstance(given, Mapping) or own != list(range(len(own)))):
        given = along_axis(given, Classes(ages[: max(len(own), len(ages) - 1)]), name)
    return np.array(given, object).tolist() if has_text(given) else real_array(given, name)


def leslie(survival: Any, fecundity: Any, open_ended: bool) -> dict[str, Any]:
    ages = labels_along(fecundity, 0) or labels_along(survival, 0)
    ages = ages if any(isinstance(age, str) for age in ages) else sorted(ages)
    p, f = _by_age(survival, "survival", ages), _by_age(fecundity, "fecundity", ages)
    if np.ndim(p) != 1 or np.ndim(f) != 1 or not len(f):
        raise InputError("survival and fecundity must each be a list with one number per age.")
    if len(p) == len(f) - 1 and not open_ended:
        p = [*p, 0.0]
    elif len(p) != len(f):
        raise InputError(
            f"there are {len(p)} survivals and {len(f)} fecundities. Give one survival for each age but the last, "
            "and one for the last too if it is open-ended."
        )
    axis = Ages(len(f), open_ended)
    also_known_as(axis, ages if len(ages) == len(f) and all(isinstance(age, str) for age in ages) else None)
    return {"axes": {"age": axis}, "survival": Kernel(p), "reproduction": Kernel(f)}
