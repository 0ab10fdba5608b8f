"""Read a model file. The manual's page on model files is the specification."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bigdemog.errors import InputError, unknown
from bigdemog.files.layouts import Reading
from bigdemog.files.matrix_files import arrays_in, presented
from bigdemog.files.models.distributions import distribution_from
from bigdemog.files.models.document import Entry
from bigdemog.files.models.dynamics import dynamics_from
from bigdemog.files.r_files import Named
from bigdemog.files.tables import as_path, chosen, read_table
from bigdemog.model.axes import Ages, Axis, Classes
from bigdemog.model.environment import Environment
from bigdemog.model.fluctuations import Fluctuations
from bigdemog.model.formulas.expressions import Expression
from bigdemog.model.formulas.formula import POPULATION, TIME, Formula
from bigdemog.model.formulas.interpolated import Interpolated
from bigdemog.model.inputs import NEXT, brief, finite_array
from bigdemog.model.kernel import Kernel, redefined
from bigdemog.model.lags import Lag
from bigdemog.model.mesh import Mesh
from bigdemog.model.model import Model, about, changed_cells, changed_parameters
from bigdemog.model.moves.matrices import MatrixList, matrix_rule
from bigdemog.model.moves.rule import MoveRule
from bigdemog.model.offspring import Offspring
from bigdemog.model.parts import Parts

FORMAT = 1
MOST_DEFINITIONS = 200

_TEXTS = ("name", "description", "source", "solver", "time_step")
_SECTIONS = ("parameters", "definitions", "reproduction", "offspring", "fluctuations")
_DYNAMIC = ("drivers", "correlations", "totals", "regulation")
_CHAINS: dict[str, Callable[..., Environment]] = {
    "matrix": Environment.markov,
    "probabilities": Environment.independent,
    "periodic": Environment.periodic,
    "sequence": Environment.sequence,
}


class _Reader:
    def __init__(self, root: Entry) -> None:
        stated = root.value.get("format")
        if type(stated) is not int or stated != FORMAT:
            newer = type(stated) is int and stated > FORMAT
            remedy = "Upgrade bigdemog to read it." if newer else f"Put `format = {FORMAT}` on the first line."
            raise InputError(
                f"{root.path}: the format is {'not stated' if stated is None else brief(stated)}. {remedy}"
            )
        self._root = root
        self._top = root.fields(("format", "axes", "survival"), (*_TEXTS, *_SECTIONS, *_DYNAMIC))
        self._known = [
            POPULATION,
            TIME,
            *(name for each in ("axes", "parameters", "drivers", "totals") for name in self._section(each)),
        ]
        #: Every file that was read.
        self.files = [root.path]
        self._definitions: dict[str, Expression] = {}

    def _section(self, name: str) -> dict[str, Entry]:
        return self._top[name].items() if name in self._top else {}

    def definition(self) -> dict[str, Any]:
        """The arguments of `Model`."""
        for name, entry in self._section("definitions").items():
            with entry.blamed():
                if name in self._known[:1] + self._known[2:]:
                    raise InputError(f"{name} is already an axis or a parameter. Rename it.")
                if len(self._definitions) >= MOST_DEFINITIONS:
                    raise InputError(f"there are more than {MOST_DEFINITIONS} definitions, which is the limit.")
                self._definitions[name] = self._density(entry)
        texts = {name: self._top[name].expect(str) for name in _TEXTS if name in self._top}
        return {
            "parameters": {name: self._parameter(entry) for name, entry in self._section("parameters").items()},
            "axes": {name: self._axis(entry) for name, entry in self._section("axes").items()},
            **{role: self._kernels(self._top[role]) for role in ("survival", "reproduction") if role in self._top},
            **{name: texts[name] for name in ("name", "solver", "time_step") if name in texts},
            "offspring": self._offspring(self._top["offspring"]) if "offspring" in self._top else "poisson",
            **dynamics_from(self._top, self._value, self._move),
            "fluctuations": self._fluctuations(self._top["fluctuations"]) if "fluctuations" in self._top else None,
        }

    def _density(self, entry: Entry) -> Expression:
        return self._expression(entry.expect(str), [name + NEXT for name in self._section("axes")])

    def _expression(self, text: str, more: Sequence[str] = ()) -> Expression:
        expression = Expression(text, self._definitions)
        Formula(expression).check_names([*self._known, *self._definitions, *more])
        return expression

    def _value(self, entry: Entry) -> Any:
        """A number, an expression, a nested list of those, or the array in a file."""

        def parsed(value: Any) -> Any:
            if isinstance(value, list):
                return [parsed(each) for each in value]
            if isinstance(value, bool) or not isinstance(value, str | int | float):
                raise InputError(f"found {brief(value)}. Give a number or an expression.")
            return self._expression(value) if isinstance(value, str) else value

        with entry.blamed():
            if isinstance(entry.value, dict) and "table" in entry.value:
                return self._interpolated(**entry.fields(("table",), ("value", "by", "link", "method")))
            return (
                self._file(**entry.fields(("file",), ("name",)))
                if isinstance(entry.value, dict)
                else parsed(entry.value)
            )

    def _beside(self, file: Entry) -> Path:
        # A model file may come from anyone, so it reads nothing outside its own folder.
        stated, folder = file.expect(str).replace("\\", "/"), file.path.parent.resolve()
        if "\0" in stated or not (folder / stated).resolve().is_relative_to(folder):
            raise InputError(f"{stated!r} is outside the model file's folder. Move it beside the model file, or below.")
        self.files.append(folder / stated)
        return self.files[-1]

    def _interpolated(self, table: Entry, **options: Entry) -> Interpolated:
        columns = table.value if isinstance(table.value, dict) else read_table(self._beside(table))
        stated: dict[str, Any] = {
            name: each.value if name == "by" and isinstance(each.value, list) else each.expect(str)
            for name, each in options.items()
        }
        return Interpolated(columns, **stated)

    def _file(self, file: Entry, name: Entry | None = None) -> Any:
        found = arrays_in(self._beside(file), Reading(square=False))
        array = chosen(found, name.expect(str) if name else None, "arrays", "name =")
        return presented(array) if self._are_labels(array) else array.values

    def _are_labels(self, array: Named) -> bool:
        """Whether the names in a file are labels of an axis, and so must be matched."""
        tables = (entry.value for entry in self._section("axes").values() if isinstance(entry.value, dict))
        lists = (table["labels"] for table in tables if isinstance(table.get("labels"), list))
        is_square = np.ndim(array.values) == 2 and len(set(array.values.shape)) == 1
        return is_square and any(name in labels for labels in lists for name in array.stages or ())

    def _numbers(self, entry: Entry) -> Any:
        """As `_value`, with a file of one row or one column read as a list."""
        value = self._value(entry)
        if hasattr(value, "toarray"):
            value = value.toarray()
        return np.ravel(value) if getattr(value, "ndim", 0) == 2 and 1 in value.shape else value

    def _parameter(self, entry: Entry) -> Any:
        with entry.blamed():
            value = self._numbers(entry) if isinstance(entry.value, dict) else entry.value
            return value if hasattr(value, "columns") else finite_array(value, "the value")

    def _axis(self, entry: Entry) -> Axis | Lag:
        def plain(required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Any]:
            return {
                name: each.value for name, each in entry.fields(("kind", *required), optional).items() if name != "kind"
            }

        with entry.blamed():
            kind = entry.expect(dict).get("kind")
            if kind == "ages":
                return Ages(**plain(("n",), ("open_ended",)))
            if kind == "mesh":
                if "edges" in entry.value:
                    return Mesh.from_edges(**plain(("edges",), ("rule", "eviction")))
                return Mesh(**plain(("lower", "upper", "cells"), ("rule", "eviction", "spacing")))
            if kind == "lag":
                given = plain(("of",), ("newborn",))
                return Lag(given.pop("of"), **given)
            if kind == "parts":
                parts: Any = {name: self._axis(each) for name, each in entry.items().items() if name != "kind"}
                return Parts(**parts)
            if kind == "classes":
                given = plain((), ("n", "labels", "values"))
                return Classes(given[_one_of(given, ("n", "labels"))], given.get("values"))
            if kind == "environment":
                given = plain((), (*_CHAINS, "values", "labels"))
                chain = _one_of(given, tuple(_CHAINS))
                value = self._numbers(entry[chain]) if chain == "probabilities" else self._value(entry[chain])
                return _CHAINS[chain](value, given.get("values"), labels=given.get("labels"))
            raise unknown("kind of axis", kind, ("ages", "mesh", "classes", "parts", "environment", "lag"))

    def _kernels(self, entry: Entry) -> list[Kernel]:
        return [self._kernel(each) for each in (entry.elements() if isinstance(entry.value, list) else [entry])]

    def _kernel(self, entry: Entry) -> Kernel:
        fields = entry.fields((), ("rate", "moves", "offspring", "after_survival", "leaves", "enters", "axis", "then"))
        if not fields:
            raise InputError(f"{entry.place}: the kernel is empty. Give it a rate, moves, or both.")
        moves = {}
        for axis, move in fields["moves"].items().items() if "moves" in fields else ():
            with move.blamed():
                if axis not in self._section("axes"):
                    raise unknown("axis", axis, self._section("axes"))
                moves[axis] = self._move(move)
        with entry.blamed():
            kernel = Kernel(self._rate(fields["rate"]) if "rate" in fields else 1, **moves)
        if ends := [fields[key].expect(str) for key in ("leaves", "enters") if key in fields]:
            kernel = kernel.between(ends[0], ends[-1], axis=fields["axis"].expect(str) if "axis" in fields else None)
        for following in self._kernels(fields["then"]) if "then" in fields else ():
            kernel = kernel.then(following)
        kernel = redefined(kernel, name=entry.place)
        if "after_survival" in fields and fields["after_survival"].expect(bool):
            kernel = kernel.after_survival()
        return kernel.with_offspring(self._offspring(fields["offspring"])) if "offspring" in fields else kernel

    def _offspring(self, entry: Entry) -> Offspring:
        with entry.blamed():
            if isinstance(entry.value, str):
                return Offspring(entry.value)
            words = ("law", "breeding")
            fields = entry.fields(
                (), (*words, "dispersion", "variance", "third_moment", "covariance", "survival_variance", "probability")
            )
            return Offspring(
                **{name: each.expect(str) if name in words else self._rate(each) for name, each in fields.items()}
            )

    def _fluctuations(self, entry: Entry) -> Fluctuations:
        fields = entry.fields(("rates", "covariance"))
        with entry.blamed():
            return Fluctuations(fields["rates"].expect(list), self._numbers(fields["covariance"]))

    def _rate(self, entry: Entry) -> Any:
        value = self._value(entry)
        one_axis = len(self._section("axes")) == 1
        return self._numbers(entry) if (one_axis and not callable(value)) or hasattr(value, "toarray") else value

    def _move(self, entry: Entry) -> MoveRule:
        table = entry.value if isinstance(entry.value, dict) else {}
        if "distribution" in table:
            rule: MoveRule = distribution_from(entry, self._rate, self._density)
            return rule
        if "by" in table or "matrices" in table:
            fields = entry.fields(("by", "matrices"))
            return MatrixList(fields["by"].expect(str), [self._value(each) for each in fields["matrices"].elements()])
        if table and "file" not in table:
            raise InputError(
                "a move needs `distribution`, `file`, or `by` and `matrices`; or write the matrix as a list."
            )
        return matrix_rule(self._value(entry))


def _one_of(given: Mapping[str, Any], names: tuple[str, ...]) -> str:
    found = [name for name in names if name in given]
    if len(found) != 1:
        raise InputError(f"{len(found)} of the keys {', '.join(names)} are given. Give exactly one.")
    return found[0]


def load(
    path: str | PathLike[str],
    *,
    parameters: Mapping[str, Any] | None = None,
    cells: Mapping[str, int] | None = None,
) -> Model:
    """Read a model file.

    A model file is TOML. It starts with `format = 1`, and states the axes, the parameters, and the kernels of survival
    and reproduction. `save` writes one, and the command `bigdemog gallery NAME` copies one to start from.

    Parameters
    ----------
    path
        The file, in UTF-8 or UTF-16.
    parameters, cells
        Dicts of values that replace the file's: of parameters, and of the number of cells in each named mesh.

    Returns
    -------
    Model
        The model that the file states, with its `name`, `axes` and `parameters`.

    Examples
    --------
    >>> bd.save(bd.example("right_whale"), "whale.toml")
    >>> whale = bd.load("whale.toml", parameters={"sigma4": 0.6})
    >>> round(bd.growth(whale).rate, 4)
    0.9895
    """
    return read_model(as_path(path), parameters or {}, cells or {})[0]


def read_model(path: Path, parameters: Mapping[str, Any], cells: Mapping[str, int]) -> tuple[Model, list[Path]]:
    """The model, and the files that state it."""
    root = Entry.read(path)
    reader = _Reader(root)
    definition = reader.definition()
    definition["parameters"] = changed_parameters(definition["parameters"], parameters)
    definition["axes"] = changed_cells(definition["axes"], cells)
    with root.blamed():
        model = Model(**definition)
    about(model, {name: root.value[name] for name in ("source", "description") if name in root.value})
    return model, reader.files
