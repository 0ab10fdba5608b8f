"""A model as the text of a model file, and the large arrays that go beside it."""

from __future__ import annotations

import hashlib
import io
import re
from typing import Any

import numpy as np
import scipy.sparse as sp
import tomlkit

from bigdemog.errors import InputError, located
from bigdemog.files.models.distributions import FAMILIES
from bigdemog.files.models.model_file import FORMAT
from bigdemog.model.axes import Ages, Axis, Classes, stated_states
from bigdemog.model.distributions import Family, Mixture, family_name
from bigdemog.model.drivers import Driver, stated_law
from bigdemog.model.environment import Environment
from bigdemog.model.formulas.expressions import Expression
from bigdemog.model.formulas.formula import Table, as_formula
from bigdemog.model.formulas.interpolated import Interpolated, table_in
from bigdemog.model.inputs import NEXT, brief, is_labelled, is_sparse_tensor
from bigdemog.model.kernel import Kernel, Season, definition_of
from bigdemog.model.labels import between_states, carries_labels
from bigdemog.model.lags import lag_of
from bigdemog.model.mesh import Mesh
from bigdemog.model.model import Model, about, arguments_of, dynamic_core
from bigdemog.model.moves.matrices import Matrix, MatrixFormula, MatrixList
from bigdemog.model.offspring import Offspring, quantities_of
from bigdemog.model.parts import AxisView, Parts
from bigdemog.model.regulation import Ceiling, Vacancies
from bigdemog.model.states.quantities import Quantity
from bigdemog.model.totals import Total
from bigdemog.model.user_density import Density
from bigdemog.version import __version__

#: An array with more entries goes into a file of its own.
_INLINE = 2500


def _stated(**entries: Any) -> dict[str, Any]:
    return {
        name: each for name, each in entries.items() if each is not None and not (isinstance(each, dict) and not each)
    }


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [_plain(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if not isinstance(value, str | int | float | None):
        raise _unwritable(value)
    return value


def _unwritable(value: Any) -> InputError:
    return InputError(
        f"{brief(value)} has no form in a model file, which holds no code. "
        "State it as an expression, an array or an Interpolated table, or save the matrices as .npz."
    )


class Writer:
    def __init__(self, model: Model, stem: str) -> None:
        self._model, self._stem = model, stem
        self._definitions: dict[str, str] = {}
        #: The contents of each file that the text names.
        self.beside: dict[str, bytes] = {}

    def text(self) -> str:
        model, given = self._model, arguments_of(self._model)
        correlations: dict[str, Any] = {}
        for (first, second), value in (given["correlations"] or {}).items():
            correlations.setdefault(first, {})[second] = float(value)
        rules = given["regulation"] if isinstance(given["regulation"], list | tuple | None) else [given["regulation"]]
        varying = model.fluctuations
        sections = _stated(
            axes={name: self._axis(axis) for name, axis in model.axes.items()},
            survival=self._kernels(model.survival, "survival"),
            reproduction=self._kernels(model.reproduction, "reproduction") or None,
            offspring=self._offspring(model.offspring),
            fluctuations=varying and {"rates": _plain(varying.rates), "covariance": varying.covariance.tolist()},
            drivers={name: self._driver(each) for name, each in (given["drivers"] or {}).items()},
            correlations=correlations,
            totals={name: self._total(each) for name, each in (given["totals"] or {}).items()},
            regulation=[self._rule(each) for each in rules or ()] or None,
        )
        parameters = {name: self._value(each, whole=True) for name, each in model.parameters.items()}
        head = _stated(
            format=FORMAT,
            name=model.name or None,
            **about(model),
            time_step=model.time_step or None,
            solver=given["solver"],
        )
        body = head | _stated(parameters=parameters, definitions=self._definitions) | sections
        return f"# Written by bigdemog {__version__}.\n{tomlkit.dumps(body)}"

    def _expression(self, expression: Expression) -> str:
        """Its text. A definition whose name is taken by another gets a new one."""
        names: dict[str, str] = {}

        def renamed(text: str) -> str:
            return re.sub(r"(?<![\w.])[^\W\d]\w*(?![\w(])", lambda found: names.get(found[0], found[0]), text)

        for name, definition in expression.definitions.items():
            text, free = renamed(definition.text), name
            while self._definitions.get(free, text) != text or free in self._model.parameters:
                free += "_"
            self._definitions[free], names[name] = text, free
        return renamed(expression.text)

    def _value(self, value: Any, whole: bool = False) -> Any:
        """An array that must keep its `whole` shape stays in the text if the reader would flatten it."""
        value = value.source if isinstance(value, Quantity) else value
        if formula := as_formula(value):
            if isinstance(formula.function, Expression):
                return self._expression(formula.function)
            if isinstance(curve := formula.function, Interpolated):
                *by, name = table = table_in(curve)
                return {"table": table, "value": name, "by": by, "link": curve.link, "method": curve.method}
            if not isinstance(formula.function, Table):
                raise _unwritable(formula)
            if formula.function.has_labels:
                raise _unwritable(formula)
            cells = np.zeros(formula.function.shape, object)
            for place, each in formula.function.entries():
                cells[place] = self._value(each)
            return cells.tolist()
        if carries_labels(value):
            space = dynamic_core(self._model, split=False).space
            if not set(getattr(value, "dims", ())) <= set(space.axes):
                raise _unwritable(value)
            value = space.to_user(space.grid(value, "the array"))
        if is_sparse_tensor(value):
            value = value.tocsc() if value.ndim == 2 else value.todense()
        if np.prod(np.shape(value)) <= _INLINE or (whole and 1 in np.shape(value)):
            return (value.toarray() if sp.issparse(value) else np.asarray(value, float)).tolist()
        stream = io.BytesIO()
        sp.save_npz(stream, value) if sp.issparse(value) else np.savez_compressed(stream, values=value)
        # Named by content, so that a save that fails half way leaves the old model whole.
        name = f"{self._stem}.{hashlib.sha256(stream.getvalue()).hexdigest()[:12]}.npz"
        self.beside[name] = stream.getvalue()
        return {"file": name}

    def _axis(self, axis: Axis) -> dict[str, Any]:
        if lag := lag_of(axis):
            return {"kind": "lag", "of": lag.axis, "newborn": lag.newborn}
        if isinstance(axis, Ages):
            return {"kind": "ages", "n": axis.size, "open_ended": axis.open_ended}
        if isinstance(axis, Mesh):
            options = {"kind": "mesh", "rule": axis.rule, "eviction": axis.eviction}
            if axis.knots is not None:
                return options | {"edges": (axis.knots if len(axis.knots) == axis.cells + 1 else axis.edges).tolist()}
            return options | {"lower": axis.lower, "upper": axis.upper, "cells": axis.cells, "spacing": axis.spacing}
        if isinstance(axis, Parts):
            return {"kind": "parts"} | {name: self._axis(each) for name, each in axis.parts.items()}
        assert isinstance(axis, Classes | Environment)
        labels, values = map(_plain, stated_states(axis))
        states = _stated(labels=labels, values=values)
        if isinstance(axis, Environment):
            return {"kind": "environment", "matrix": self._value(axis.formula or axis.chain)} | states
        return {"kind": "classes"} | ({} if "labels" in states else {"n": axis.size}) | states

    def _kernels(self, kernels: tuple[Kernel, ...], role: str) -> list[dict[str, Any]]:
        written = []
        for kernel in map(definition_of, kernels):
            if kernel.is_unsplit:
                raise InputError("a model file states survival and reproduction apart. Save A alone as a matrix.")
            with located(kernel.name or role):
                first, *later = map(self._season, kernel.seasons)
                law = self._offspring(kernel.offspring) if kernel.offspring else None
            written.append(
                first | _stated(offspring=law, after_survival=kernel.after_survival or None, then=later or None)
            )
        return written

    def _season(self, season: Season) -> dict[str, Any]:
        if len(season.parts) > 1:
            raise InputError("a model file gives a kernel the parts of one axis only. Save the matrices as .npz.")
        ends = _stated(**dict(zip(("axis", "leaves", "enters"), season.parts[0], strict=True))) if season.parts else {}
        moves = {axis: self._move(self._in_order(move, axis, season)) for axis, move in season.moves.items()}
        # Inline, since the order of moves matters and TOML puts plain keys before tables.
        return _stated(
            rate=self._value(season.rate), **ends, moves={axis: _inline(each) for axis, each in moves.items()}
        )

    def _in_order(self, move: Any, axis: str, season: Season) -> Any:
        """A file holds no labels, so a labelled matrix is put into the order of its axis."""
        if not (isinstance(move, Matrix) and carries_labels(move.source) and np.ndim(move.source) <= 2):
            return move
        view = AxisView(self._model.axes[axis], None, *(season.parts[0][1:] if season.parts else ()))
        if is_labelled(move.source) and not set(move.source.dims) <= {axis, axis + NEXT}:
            return move
        return Matrix(between_states(move.source, view.origin, view.destination, "the matrix"))

    def _move(self, move: Any) -> Any:
        if isinstance(move, Matrix | MatrixFormula):
            return self._value(move.source if isinstance(move, Matrix) else move.formula)
        if isinstance(move, MatrixList):
            return {"by": move.by, "matrices": [self._move(each) for each in move.rules]}
        if isinstance(move, Density):
            return {"distribution": "density", "density": self._value(move.formula), "tolerance": move.tolerance}
        if isinstance(move, Mixture):
            weights = [self._value(each) for each in list(move.arguments.values())[: len(move.components)]]
            return {"distribution": "mixture", "components": [*map(self._move, move.components)], "weights": weights}
        kind = next((name for name, each in FAMILIES.items() if type(move) is each[0]), None)
        if kind is None and not isinstance(move, Family):
            raise _unwritable(move)
        head = {"distribution": kind or "scipy"}
        if kind is None:
            head["family"] = family_name(move)
            Family(head["family"], **move.arguments)
        arguments = {name: self._value(each) for name, each in move.arguments.items()}
        return head | arguments | ({"tolerance": move.tolerance} if isinstance(move, Family) else {})

    def _offspring(self, law: str | Offspring) -> Any:
        if isinstance(law, str):
            return law
        return _stated(law=law.law, breeding=law.breeding) | {k: self._value(x) for k, x in quantities_of(law).items()}

    def _driver(self, driver: Driver) -> dict[str, Any]:
        mean, sd, bound = (None if each is None else self._value(each) for each in stated_law(driver))
        law = _plain(driver.distribution)
        return _stated(mean=mean, sd=sd, distribution=law, link=driver.link, bound=bound)

    def _states(self, states: Any) -> Any:
        return _plain(states) if isinstance(states, dict) else self._value(states, whole=True)

    def _total(self, total: Any) -> Any:
        if not isinstance(total, Total):
            return self._states(total)
        spread = {axis: _inline(self._move(each)) for axis, each in total.spread.items()}
        return _stated(weight=self._states(total.weight), by=list(total.by), among=total.among, spread=spread)

    def _rule(self, rule: Any) -> dict[str, Any]:
        if isinstance(rule, Ceiling):
            return _stated(kind="ceiling", capacity=self._value(rule.capacity), states=self._states(rule.states))
        if not isinstance(rule, Vacancies):
            raise _unwritable(rule)
        places = _plain({"axis": rule.axis, "into": rule.into, "candidates": rule.candidates})
        return {"kind": "vacancies", "capacity": self._value(rule.capacity), **places}


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({name: _inline(each) for name, each in value.items()})
        return table
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value
