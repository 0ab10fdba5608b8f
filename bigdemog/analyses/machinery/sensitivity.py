"""The derivatives of one number with respect to every input of its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.arrays import Array, divided, frozen
from bigdemog.derivatives.drivers import MEAN, SD
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.derivatives.gradient import Gradient
from bigdemog.derivatives.quantities import elements
from bigdemog.display import Displayed, Rows
from bigdemog.errors import InputError, unknown, warn
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.fluctuations import Element, covariance_matrix
from bigdemog.model.inputs import NEXT
from bigdemog.model.labels import names_of
from bigdemog.model.moves.seasons import SeasonalMatrices
from bigdemog.operators.product import Product
from bigdemog.portable import Portable, part_of

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray

_SHOWN = 12


def hazards(s: Array) -> Array:
    """μ = −ln s. Where nobody survives, nothing depends on μ, and it is given as 0."""
    return np.asarray(-np.log(np.where(s > 0, s, 1.0)))


class Sensitivity(Portable, Displayed):
    """dy/dx for each input x; or, as an elasticity, (x / y) dy/dx. Each kind of input is computed when first read."""

    _sent = ("_name", "_proportional")

    def __init__(self, gradient: Gradient, name: str, value: float, proportional: bool) -> None:
        if proportional and value == 0:
            raise InputError(f"{name} is 0, so it has no elasticity. Use its sensitivity.")
        self._gradient, self._name, self._proportional = gradient, name, proportional
        self._core, self._space = gradient.core, gradient.core.space
        #: The number y itself.
        self.value = value

    def _scaled(self, derivative: Any, of: Any) -> Any:
        return derivative * of / self.value if self._proportional else derivative

    @cached_property
    def parameters(self) -> Mapping[str, Any]:
        """A float or an array for each parameter. One that has no derivative gets NaN, and a warning."""
        return self._named({name: (name, value) for name, value in self._core.parameters.items()})

    def _named(self, inputs: Mapping[str, tuple[str, Any]]) -> Mapping[str, Any]:
        """For each name: the derivative under a key of the gradient, for an input that has some value."""
        (found, nonsmooth), scaled = self._gradient.parameters, {}
        for name, (key, value) in inputs.items():
            if key in nonsmooth:
                warn(
                    f"there is no derivative with respect to {key}, since {nonsmooth[key]}. "
                    "Compare values of it instead."
                )
            each = self._scaled(found.get(key, np.zeros(np.shape(value))) * (np.nan if key in nonsmooth else 1), value)
            scaled[name] = frozen(each) if np.ndim(each) else float(each)
        return MappingProxyType(scaled)

    def _of_drivers(self, key: str, moment: int) -> Mapping[str, float]:
        drivers = self._core.drivers
        return self._named({name: (key.format(name), drivers.law(name)[moment]) for name in drivers.each})

    @cached_property
    def driver_means(self) -> Mapping[str, float]:
        """For the mean of each driver, on its link scale."""
        return self._of_drivers(MEAN, 0)

    @cached_property
    def driver_sds(self) -> Mapping[str, float]:
        """For the standard deviation of each driver, on its link scale. That of a Bernoulli driver is given 0."""
        return self._of_drivers(SD, 1)

    @cached_property
    def mortality(self) -> DataArray:
        """For each state's hazard μ = −ln s. Raising it scales that column of U, and births that need survival."""
        self._core.require_split()
        return self._space.labelled(
            self._scaled(self._gradient.mortality(), hazards(self._core.U.column_sums)), "mortality"
        )

    @cached_property
    def fecundity(self) -> DataArray:
        """For each state's mean number of offspring, with their destinations held."""
        self._core.require_split()
        return self._space.labelled(self._scaled(self._gradient.fecundity(), self._core.F.column_sums), "fecundity")

    def _entries(self, name: str, kernels: Sequence[Pathway], total: Any) -> EntryDerivatives:
        gradient, value = self._gradient, self.value

        def relative(kernel: Pathway) -> Any:
            return ((left / value, right) for left, right in gradient.outer_products(kernel))

        parts: Any = [(partial(gradient.outer_products, kernels[0]), None)]
        if self._proportional:
            parts = [(partial(relative, kernel), kernel.operator) for kernel in kernels]
        return EntryDerivatives(self._core, f"{self._title} to {name}", total, parts)

    @cached_property
    def U(self) -> EntryDerivatives:
        """For every entry of U, those that are zero included."""
        self._core.require_split()
        return part_of(self._entries("U", self._core.survival, self._core.U), self, "U")

    @cached_property
    def F(self) -> EntryDerivatives:
        """For every entry of F. A sensitivity is that of adding to the first kernel, with a warning if that matters."""
        self._core.require_split()
        found, probe = self._entries("F", self._core.reproduction, self._core.F), np.cos(np.arange(self._space.size))
        if len(self._core.reproduction) > 1 and not self._proportional:
            first, *others = (each @ probe for each in self.births)
            if np.abs(np.array(others) - first).max() > 1e-9 * np.abs([first, *others]).max():
                warn(
                    f"the kernels of reproduction act differently on {self._name}, and .F is for adding to the first, "
                    f"{self._core.reproduction[0].name}. See .births for each."
                )
        return part_of(found, self, "F")

    @cached_property
    def births(self) -> tuple[EntryDerivatives, ...]:
        """For every entry of each kernel of reproduction, under its own offspring law: F and then C, for example."""
        self._core.require_split()
        return tuple(
            part_of(self._entries(each.name, [each], each.operator), self, "births", place)
            for place, each in enumerate(self._core.reproduction)
        )

    @cached_property
    def A(self) -> EntryDerivatives:
        """For every entry of A. A sensitivity needs a result to which survival and births are alike, such as λ."""
        core = self._core
        if not (core.is_unsplit or self._proportional):
            probe = 1.5 + np.cos(np.arange(self._space.size))
            through_U, through_F = self.U @ probe, np.array([each @ probe for each in self.births])
            if np.abs(through_U - through_F).max() > 1e-9 * np.abs(through_U).max():
                raise InputError(f"the entries of U and of F act differently on {self._name}. Use .U and .F.")
        kernels = core.reproduction if core.is_unsplit else core.pathways
        return part_of(self._entries("A", kernels, core.A), self, "A")

    def _start(self) -> tuple[Array, Array]:
        if self._gradient.start is None or self._gradient.start_shares is None:
            raise InputError(f"{self._name} does not depend on a starting distribution.")
        return self._gradient.start, self._gradient.start_shares

    @cached_property
    def start(self) -> DataArray:
        """For each state's share of the cohort at the start, with the shares rescaled to sum to 1."""
        return self._space.labelled(self._scaled(*self._start()), "start")

    def start_along(self, axis: str) -> DataArray:
        """For the starting shares along one axis, with the rest of the start held within each."""
        space, place = self._space, self._space.index(axis)
        derivative, shares = (np.reshape(each, space.shape) for each in self._start())
        others = tuple(each for each in range(len(space.shape)) if each != place)
        marginal = shares.sum(others, keepdims=True)
        within = np.where(marginal > 0, divided(shares, marginal), shares.sum(place, keepdims=True))
        return space.labelled(self._scaled((within * derivative).sum(others, keepdims=True), marginal), "start", [axis])

    def _of_seasons(
        self, kernel: Pathway, axis: str, by: Sequence[str], renormalise: bool, season: int | None
    ) -> DataArray:
        from xarray import DataArray, concat

        steps = [step for step in kernel.steps if step.axis == axis]
        seasons = [
            (place, within, step)
            for place, step in enumerate(steps)
            for within in (range(len(step.rule.rules)) if isinstance(step.rule, SeasonalMatrices) else [None])
        ]
        if season is None and len(seasons) <= 1:
            return self._matrices(kernel, axis, by, renormalise)
        if season is None and len(seasons) == len(steps):
            each = [self._matrices(kernel, axis, by, renormalise, place) for place in range(len(steps))]
            return concat(each, DataArray(np.arange(len(steps)), dims="season"))
        if season not in range(len(seasons)):
            raise InputError(f"{len(seasons)} seasons move {axis}. Give `season`, from 0 to {len(seasons) - 1}.")
        place, within, step = seasons[season or 0]
        if within is None:
            return self._matrices(kernel, axis, by, renormalise, place)
        assert isinstance(step.rule, SeasonalMatrices)
        found, matrix = step.rule.in_season(step.scope, axis, within, self._gradient.blocks(kernel, axis, by, place))
        coordinates = {name: self._space.axes[name].labels for name in by}
        return DataArray(self._of_matrices(found, matrix, renormalise), coordinates, (*by, axis + NEXT, axis))

    def _of_matrices(self, found: Array, matrices: Array, renormalise: bool) -> Array:
        if renormalise:
            found = found - divided((matrices * found).sum(-2, keepdims=True), matrices.sum(-2, keepdims=True))
        return frozen(self._scaled(found, matrices))

    def _matrices(
        self, kernel: Pathway | None, axis: str, by: Sequence[str], renormalise: bool, which: int | None = None
    ) -> DataArray:
        from xarray import DataArray

        space, found = self._space, self._gradient.blocks(kernel, axis, by, which)
        if renormalise or self._proportional:
            steps = [step for step in (kernel or self._core.environment_moves([axis])).steps if step.axis == axis]
            factors = [factor for step in steps[which or 0 :][:1] for factor in step.built.factors]
            missing = {space.names[each] for factor in factors for each in factor.given} - set(by)
            if missing and missing <= space.environments.keys() and not renormalise:
                return self._matrices(kernel, axis, [*by, *missing], False, which).sum(list(missing))
            if missing:
                raise InputError(f"the matrix differs by {missing.pop()}. Add that axis to `by`.")
            shape = tuple(n if name in (axis, *by) else 1 for name, n in zip(space.names, space.shape, strict=True))
            units = (np.broadcast_to(space.along(axis, unit), shape) for unit in np.eye(space.axes[axis].size))
            kept = [space.index(name) for name in (*by, axis)]
            columns = [np.moveaxis(Product(shape, factors).apply(unit), kept, range(len(kept))) for unit in units]
            found = self._of_matrices(found, np.stack(columns, axis=-1).reshape(found.shape), renormalise)
        coordinates = {name: space.axes[name].labels for name in by}
        coordinates |= dict.fromkeys((f"{axis}_next", axis), space.axes[axis].labels)
        return DataArray(frozen(found), coordinates, tuple(coordinates))

    def matrices(
        self,
        kernel: str,
        axis: str,
        by: str | Sequence[str] = (),
        *,
        index: int = 0,
        renormalise: bool = False,
        season: int | None = None,
    ) -> DataArray:
        """For the entries of one move: that along `axis` of the `index`-th "survival" or "reproduction" kernel.

        There is one matrix for each state of the axes `by`. With `renormalise`, each column keeps its sum.
        If several seasons move the axis, they are a first dimension, unless `season` picks one, counting from 0.
        """
        kinds = {"survival": self._core.survival, "reproduction": self._core.reproduction}
        if kernel not in kinds:
            raise unknown("kind of kernel", kernel, kinds)
        if index not in range(len(kinds[kernel])):
            raise InputError(f"there is no {kernel} kernel {index}. Count from 0 to {len(kinds[kernel]) - 1}.")
        by = list(dict.fromkeys([by] if isinstance(by, str) else by))
        if axis in by:
            raise InputError(f"{axis} is the axis that moves. Leave it out of `by`.")
        return self._of_seasons(kinds[kernel][index], axis, by, renormalise, season)

    @cached_property
    def groups(self) -> Mapping[str, DataArray]:
        """For the matrices "U", "F", "D" and "H" of `Model.from_groups`. Columns of D and H keep their sums."""
        if set(self._space.axes) != {"stage", "group"}:
            raise InputError("the model's axes are not stage and group. Use matrices(kernel, axis, by).")
        found = {}
        for within, between, kernel in (("U", "D", "survival"), ("F", "H", "reproduction")):
            found[within] = self.matrices(kernel, "stage", "group")
            found[between] = self.matrices(kernel, "group", "stage", renormalise=True)
        return MappingProxyType(found)

    @cached_property
    def environments(self) -> Mapping[str, DataArray]:
        """For the entries of each environment's chain, with each column rescaled to sum to 1."""
        return MappingProxyType({name: self._matrices(None, name, [], True) for name in self._space.environments})

    @cached_property
    def covariance(self) -> Array:
        """For the covariance matrix of the model's `Fluctuations`. Variances are on its diagonal."""
        return frozen(self._scaled(self._gradient.covariance, self._core.covariance))

    def standard_error(self, covariance: Any = None, names: Sequence[str] | None = None) -> float:
        """The standard error of y by the delta method, from the covariance matrix of some parameters.

        `names` are those of its rows, such as "s0" or "s[2]". The default is a DataFrame's own, or else all parameters.
        Without a covariance, it is that of the model's fitted rates.
        """
        covariance = self._core.fitted_covariance() if covariance is None else covariance
        values, (found, nonsmooth) = self._core.parameters, self._gradient.parameters
        if names is None:
            names = names_of(covariance)
        used = elements(values, values) if names is None else [Element.parse(name, values) for name in names]
        if not used:
            raise InputError("there are no parameters to take a covariance of. Name the model's coefficients.")
        matrix = covariance_matrix(covariance, [str(each) for each in used])
        for element, variance in zip(used, matrix.diagonal(), strict=True):
            if variance and element.name in nonsmooth:
                raise InputError(
                    f"there is no derivative with respect to {element.name}, since {nonsmooth[element.name]}."
                )
        gradient = np.nan_to_num([found[each.name][each.index] for each in used])
        return float(np.sqrt(max(gradient @ matrix @ gradient, 0)))

    def ranked(self) -> list[tuple[str, float]]:
        """Each number among the parameters with its derivative, the largest in size first."""
        found = self.parameters
        rows = [(str(each), float(np.asarray(found[each.name])[each.index])) for each in elements(found, found)]
        return sorted(rows, key=lambda row: 1 if np.isnan(row[1]) else -abs(row[1]))

    def to_dataframe(self) -> DataFrame:
        """`ranked` as a table."""
        from pandas import DataFrame

        return DataFrame(self.ranked(), columns=["parameter", self._kind.lower()]).set_index("parameter")

    @property
    def _kind(self) -> str:
        return "Elasticity" if self._proportional else "Sensitivity"

    @property
    def _title(self) -> str:
        return f"{self._kind.lower()} of {self._name}"

    def _shown(self) -> tuple[str, Rows]:
        ranked = self.ranked()
        rows = [(name, f"{value: .6g}") for name, value in ranked[:_SHOWN]]
        rows += [("...", f" and {len(ranked) - _SHOWN} more")] if len(ranked) > _SHOWN else []
        others = " A" if self._core.is_unsplit else " mortality, fecundity, U, F"
        others += ", driver_means, driver_sds" if self._core.drivers.each else ""
        return f"{self._kind} of {self._name} = {self.value:.7g}", [*rows, ("also", others)]


def gradient_of(sensitivity: Sensitivity) -> Gradient:
    """The derivatives before they are scaled or labelled."""
    return sensitivity._gradient


def title_of(sensitivity: Sensitivity) -> str:
    return sensitivity._title
