"""A user's function or expression, whose argument names pick axes and parameters."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import BigdemogError, InputError, unknown
from bigdemog.model.formulas.expressions import Expression
from bigdemog.model.formulas.fitted import Fitted
from bigdemog.model.formulas.predictors import Predictor
from bigdemog.model.inputs import brief, is_labelled, is_sparse_tensor, real_array
from bigdemog.model.labels import carries_labels

#: The name by which a rate gets the current number of individuals.
POPULATION = "population"
#: The name by which it gets the number of steps already taken, unless the model has another use for that name.
TIME = "time"
T = TypeVar("T")


def _is_fit(value: Any) -> bool:
    return not carries_labels(value) and hasattr(value, "predict")


class Formula:
    """Something to call with the values of the names that it asks for."""

    def __init__(self, source: str | Callable[..., Any]) -> None:
        self.function = Expression(source) if isinstance(source, str) else Fitted(source) if _is_fit(source) else source
        if isinstance(self.function, Expression | Table | Predictor):
            self.names, self._optional = self.function.names, self.function.optional
            return
        try:
            arguments = list(inspect.signature(self.function).parameters.values())
        except (TypeError, ValueError):
            arguments = None
        if arguments is None or any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments):
            raise InputError(
                f"the function {brief(source)} does not name all its arguments. "
                "Wrap it in one that names the axes and parameters it uses: lambda size: f(size)."
            )
        self.names = tuple(argument.name for argument in arguments)
        self._optional = tuple(argument.name for argument in arguments if argument.default is not argument.empty)

    def __repr__(self) -> str:
        if isinstance(self.function, Expression | Table | Predictor):
            return repr(self.function)
        return f"<function of {', '.join(self.names) or 'nothing'}>"

    def check_names(self, known: Collection[str]) -> None:
        for name in self.names:
            if name not in known and name not in self._optional:
                raise unknown("axis or parameter", name, known)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        self.check_names(values)
        try:
            with np.errstate(all="ignore"):
                return self.function(**{name: values[name] for name in self.names if name in values})
        except BigdemogError:
            raise
        except Exception as error:
            raise InputError(
                f"{brief(self)} raised {type(error).__name__}: {error}. A rate gets whole arrays, "
                "so use NumPy functions, and np.where in place of `if`."
            ) from error


class Table:
    """A nested list of numbers and expressions, as one formula whose value is an array."""

    _labelled: Any = None

    def __init__(self, entries: Any) -> None:
        self._labelled = entries if carries_labels(entries) else None
        cells = np.array(list(entries.values()) if isinstance(entries, Mapping) else entries, dtype=object)
        self._formulas = {
            place: Expression(cell) if isinstance(cell, str) else cell
            for place, cell in np.ndenumerate(cells)
            if isinstance(cell, str | Expression)
        }
        for place in self._formulas:
            cells[place] = 0.0
        self._numbers = real_array(cells.tolist(), "the matrix")
        self.names = tuple(dict.fromkeys(name for cell in self._formulas.values() for name in cell.names))
        self.optional = tuple(name for cell in self._formulas.values() for name in cell.optional)

    def __repr__(self) -> str:
        return f"<{' × '.join(map(str, self._numbers.shape))} table of expressions>"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._numbers.shape

    def entries(self) -> list[tuple[tuple[int, ...], Any]]:
        """The place of each entry that may not be zero, with its number or expression."""
        return [
            (place, self._formulas.get(place, each))
            for place, each in np.ndenumerate(self._numbers)
            if each or place in self._formulas
        ]

    def __call__(self, /, **values: Any) -> Any:
        table = self._numbers.copy()
        for place, cell in self._formulas.items():
            value = cell(**{name: values[name] for name in cell.names if name in values})
            if np.size(value) != 1:
                raise InputError(f"the entry {cell!r} is an array. Pick one element of it, as in s[0].")
            table[place] = np.ravel(value)[0]
        if isinstance(self._labelled, Mapping):
            return dict(zip(self._labelled, table, strict=True))
        if is_labelled(self._labelled):
            return self._labelled.copy(data=table)
        return table if self._labelled is None else type(self._labelled)(table, *self._labelled.axes)

    def for_each(self, values: Mapping[str, Any], count: int) -> Any:
        """`count` tables along a first dimension, from values that are numbers or vectors of that length."""
        blank = np.zeros(count)
        with np.errstate(all="ignore"):
            cells = [
                blank + (self._formulas[place](**values) if place in self._formulas else number)
                for place, number in np.ndenumerate(self._numbers)
            ]
        return np.stack(cells).transpose((1, 0)).reshape((count, *self.shape))

    @property
    def has_labels(self) -> bool:
        return self._labelled is not None


def has_text(value: Any) -> bool:
    """Whether a nested list holds an expression."""
    if isinstance(value, list | tuple | Mapping):
        return any(map(has_text, value.values() if isinstance(value, Mapping) else value))
    if (carries_labels(value) or isinstance(value, np.ndarray)) and not is_sparse_tensor(getattr(value, "data", None)):
        cells = np.asarray(value)
        return cells.dtype.kind in "OU" and has_text(cells.tolist())
    return isinstance(value, str | Expression)


def as_formula(value: Any) -> Formula | None:
    """The formula that `value` states, or None if it is plain numbers."""
    if isinstance(value, Formula):
        return value
    if isinstance(value, str) or callable(value) or _is_fit(value):
        return Formula(value)
    return Formula(Table(value)) if has_text(value) else None


class Estimated(NamedTuple):
    """A parameter that a fit has brought."""

    value: Any
    covariance: Array
    terms: list[str] | None


def _formulas_in(thing: Any) -> Iterator[Formula]:
    if isinstance(thing, Formula):
        yield thing
    elif isinstance(thing, list | tuple | dict):
        for each in thing.values() if isinstance(thing, dict) else thing:
            yield from _formulas_in(each)
    elif any(kind.__module__.startswith("bigdemog.") for kind in type(thing).__mro__):
        yield from _formulas_in(getattr(thing, "__dict__", ()))


def with_predictors_bound(thing: T, axes: Mapping[str, Any]) -> tuple[T, dict[str, Estimated]]:
    """Part of a model's definition in which fits and tables know the axes; and the estimates that they bring."""
    formulas = {id(each): each for each in _formulas_in(thing)}
    if not any(isinstance(each.function, Predictor) for each in formulas.values()):
        return thing, {}
    taken, estimates = dict[str, Any](), dict[str, Estimated]()
    for key, formula in formulas.items():
        if isinstance(formula.function, Predictor):
            formulas[key] = Formula(bound := formula.function.bound(axes, taken))
            estimates |= {name: Estimated(*x, bound.terms.get(name)) for name, x in bound.estimates.items()}
    return copy.deepcopy(thing, formulas), estimates
