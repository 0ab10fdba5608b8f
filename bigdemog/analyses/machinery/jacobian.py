"""The derivatives of an array of results, as linear operators that work in both directions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple
from functools import cached_property, partial
from math import prod
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bigdemog import memory
from bigdemog.analyses.machinery.sensitivity import Sensitivity, gradient_of, hazards
from bigdemog.arrays import Array
from bigdemog.derivatives.gradient import Gradient, change_in
from bigdemog.derivatives.kernels import Direction
from bigdemog.errors import InputError, quietly
from bigdemog.immutable import Immutable
from bigdemog.model.axes import Axis
from bigdemog.model.built.core import Core
from bigdemog.model.built.projection import LabelledOperator, in_engine_order
from bigdemog.model.fluctuations import Element
from bigdemog.model.inputs import brief, finite_array
from bigdemog.model.labels import by_its_labels, carries_labels, in_model_order
from bigdemog.portable import Portable, made_by
from bigdemog.tracing.traced import Traced, plain


def direction(core: Core, changes: Mapping[str, Any]) -> Direction:
    """A checked direction from the user's `parameters`, `mortality`, `fecundity`, `U` and `F`."""
    space, values = core.space, core.parameters
    given = {} if changes["parameters"] is None else changes["parameters"]
    if not hasattr(given, "items"):
        raise InputError(f"parameters is {brief(given)}. Give a dict from name to change.")
    parameters: dict[str, Array] = {}
    for text, change in given.items():
        name, index = (text, ()) if text in values else astuple(Element.parse(text, values))
        change = by_its_labels(change, space.axes, f"the change in {text}")
        total, change = (
            parameters.setdefault(name, np.zeros(np.shape(values[name]))),
            finite_array(change, f"the change in {text}"),
        )
        if change.shape not in ((), total[index].shape):
            raise InputError(f"the change in {text} has shape {change.shape}. Give {total[index].shape}.")
        total[index] += change
    by_state = {name: changes[name] for name in ("mortality", "fecundity") if changes[name] is not None}
    vectors: dict[str, Any] = {
        name: finite_array(space.vector(space.grid(each, name, 0)), name) for name, each in by_state.items()
    }
    matrices = {
        name: in_engine_order(changes[name], space, f"the change in {name}")
        for name in "UF"
        if changes[name] is not None
    }
    return Direction(parameters, **vectors, **matrices)


class _Block(LabelledOperator):
    """The Jacobian for one kind of input, on flattened arrays."""

    def __init__(
        self,
        shape: tuple[int, int],
        push: Callable[[Array], Any],
        pull: Callable[[Array], Any],
        rows: Mapping[str, Axis],
        columns: Mapping[str, Axis] | None,
    ) -> None:
        super().__init__(float, shape)
        self._push, self._pull, self._row_axes, self._column_axes = push, pull, rows, columns

    def _matvec(self, x: Array) -> Array:
        return np.ravel(self._push(np.ravel(x)))

    def _rmatvec(self, y: Array) -> Array:
        return np.ravel(self._pull(np.ravel(y)))

    def toarray(self) -> Array:
        """The dense matrix, if it fits in memory."""
        memory.require(24.0 * prod(self.shape), f"a dense Jacobian of shape {self.shape}", "Use it as an operator.")
        rows, columns = self.shape
        return np.asarray(self @ np.eye(columns) if columns <= rows else (self.T @ np.eye(rows)).T)


class Jacobian(Portable, Immutable):
    """How an array y changes with the inputs x; or, as an elasticity, how ln y changes with ln x."""

    def __init__(
        self,
        core: Core,
        y: Any,
        name: str,
        proportional: bool,
        label: Callable[[Array], Any],
        axes: Mapping[str, Axis],
        nonsmooth: Mapping[str, str],
    ) -> None:
        self._marked, self._axes = nonsmooth, axes
        self._core, self._name, self._proportional, self._label = core, name, proportional, label
        self._node, self._y = y.node if isinstance(y, Traced) else None, np.asarray(plain(y))
        # An entry of y that is 0 has no proportional change, and is given none.
        self._scale = (self._y != 0) / np.where(self._y != 0, self._y, 1.0) if proportional else 1.0

    def __repr__(self) -> str:
        return f"Jacobian of {self._name}, of shape {self._y.shape}: parameters, mortality, fecundity, U, F"

    def _times_inputs(self, along: Direction) -> Direction:
        core = self._core

        def times(change: Any, of: Callable[[], Any]) -> Any:
            return None if change is None else change * of()

        return Direction(
            {name: change * core.scope.parameters[name] for name, change in along.parameters.items()},
            times(along.mortality, lambda: hazards(core.U.column_sums)),
            times(along.fecundity, lambda: core.F.column_sums),
            along.U,
            along.F,
            is_proportional=True,
        )

    def _forward(self, **changes: Any) -> Array:
        along = direction(self._core, dict.fromkeys(("parameters", "mortality", "fecundity", "U", "F")) | changes)
        self._require_smooth(along.parameters)
        along = self._times_inputs(along) if self._proportional else along
        along = self._core.feedback.push(along) if self._core.feedback else along
        found = self._node.forward(partial(change_in, self._core, along)) if self._node else None
        return np.zeros(self._y.shape) if found is None else np.asarray(found * self._scale)

    @cached_property
    def _nonsmooth(self) -> dict[str, str]:
        return gradient_of(self.weighted(np.cos(np.arange(self._y.size)))).parameters[1]

    def _require_smooth(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self._nonsmooth:
                raise InputError(f"there is no derivative with respect to {name}, since {self._nonsmooth[name]}.")

    def along(
        self, *, parameters: Any = None, mortality: Any = None, fecundity: Any = None, U: Any = None, F: Any = None
    ) -> Any:
        """The change in y for a change in the inputs. U and F may be sparse, so this serves at any size."""
        return self._label(self._forward(parameters=parameters, mortality=mortality, fecundity=fecundity, U=U, F=F))

    def weighted(self, weights: Any) -> Sensitivity:
        """The sensitivity of the sum of y under some weights; for an elasticity, of the sum of ln y."""
        if carries_labels(weights) and self._axes:
            weights = np.broadcast_to(in_model_order(weights, self._axes, "the weights", absent=0), self._y.shape)
        given = finite_array(weights, "the weights")
        if given.size != self._y.size or (given.ndim > 1 and given.shape != self._y.shape):
            raise InputError(f"the weights have shape {given.shape}. Give one for each entry of {self._y.shape}.")
        given = given.reshape(self._y.shape)
        gradient = Gradient(self._core, self._node.backward(given * self._scale) if self._node else [], self._marked)
        value = 1.0 if self._proportional else float(np.sum(given * self._y))
        found = Sensitivity(gradient, f"a weighted sum of {self._name}", value, self._proportional)
        return made_by(found, Jacobian.weighted, self, given)

    def _block(self, name: str, shape: tuple[int, ...]) -> _Block:
        def pull(weights: Array) -> Array:
            return np.asarray(getattr(self.weighted(weights), name))

        columns = self._core.space.axes if shape == self._core.space.user_shape else None
        return _Block(
            (self._y.size, prod(shape)), lambda x: self._forward(**{name: x.reshape(shape)}), pull, self._axes, columns
        )

    @property
    def parameters(self) -> Mapping[str, LinearOperator]:
        """An operator for each parameter, with one column for each of its numbers."""

        def block(name: str, shape: tuple[int, ...]) -> _Block:
            def pull(weights: Array) -> Any:
                self._require_smooth([name])
                with quietly():
                    return self.weighted(weights).parameters[name]

            return _Block(
                (self._y.size, prod(shape)),
                lambda x: self._forward(parameters={name: x.reshape(shape)}),
                pull,
                self._axes,
                None,
            )

        return MappingProxyType({name: block(name, np.shape(each)) for name, each in self._core.parameters.items()})

    @property
    def mortality(self) -> LinearOperator:
        """One column for each state's hazard."""
        return self._block("mortality", self._core.space.user_shape)

    @property
    def fecundity(self) -> LinearOperator:
        """One column for each state's fecundity."""
        return self._block("fecundity", self._core.space.user_shape)

    @property
    def U(self) -> LinearOperator:
        """One column for each entry of U, row by row. For large models use `along` and `weighted`."""
        return self._block("U", (self._core.space.size,) * 2)

    @property
    def F(self) -> LinearOperator:
        """The same for F."""
        return self._block("F", (self._core.space.size,) * 2)
