"""The derivatives of a simulated growth rate, with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.finite_populations.stochastic_entries import KINDS, Tables, YearlyEntries, main_reading
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.arrays import Array, divided
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.derivatives.gradient import Gradient
from bigdemog.errors import InputError, unknown
from bigdemog.model.built.core import Core
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.states.sets import state_mask
from bigdemog.portable import made_by, part_of
from bigdemog.trajectories import readings
from bigdemog.trajectories.readings import Reader

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_CHAIN = "it sets an environment's chain, whose draws change by jumps"


class RunsGradient(Gradient):
    """That of `scale` times the mean growth of ln N; or, for `errors`, the errors of that."""

    def __init__(self, tables: Tables, scale: float, core: Core, errors: bool = False) -> None:
        super().__init__(core, [])
        self.tables, self.scale, self._is_error = tables, scale, errors

    def _read(self, name: Any, read: Reader) -> dict[Any, Array]:
        found = self.tables.summed(name, read)
        return {key: self.scale * x for key, x in (found.errors if self._is_error else found.values).items()}

    @property
    def main(self) -> dict[Any, Array]:
        return self._read("main", main_reading)

    @cached_property
    def parameters(self) -> tuple[dict[str, Array], dict[str, str]]:
        chains = (axis.formula.names for axis in self.core.space.environments.values() if axis.formula)
        return self.main, self.tables.summed("main", main_reading).nonsmooth | {
            name: _CHAIN for names in chains for name in names
        }

    def mortality(self) -> Array:
        return self.main["mortality by state"]

    def of_births(self) -> Array:
        return self.main["births by state"]

    def fecundity(self) -> Array:
        b = self.core.F.column_sums
        return np.asarray(
            divided(self.of_births(), b) + (0 if b.all() else self._read("first", readings.of_first_offspring)[""])
        )

    def blocks(self, kernel: Pathway | None, axis: str, by: Sequence[str], which: int | None = None) -> Array:
        if kernel is None or axis in self.core.space.environments:
            raise InputError(
                "draws from a chain change by jumps, so it has no derivative here. Compare chains instead."
            )
        key = self.core.pathways.index(kernel), axis, tuple(by), which
        return self._read(key, partial(readings.blocks, *key))[""]


class Errors(Sensitivity):
    """The Monte Carlo standard errors of a sensitivity's `parameters`, `mortality`, `fecundity` and drivers."""

    def _scaled(self, derivative: Any, of: Any) -> Any:
        return np.abs(super()._scaled(derivative, of))

    def _entries(self, name: str, kernels: Sequence[Pathway], total: Any) -> EntryDerivatives:
        raise InputError("the errors for entries stand beside their values, in by_entry() and totals.")

    @property
    def _kind(self) -> str:
        return f"Error of the {super()._kind.lower()}"


class StochasticSensitivity(Sensitivity):
    """The derivatives of a simulated growth rate. They are exact for the years that were drawn.

    An entry's origin holds the environment, so `U`, `F`, `mortality` and `fecundity` are specific to each environment.
    """

    def __init__(self, gradient: RunsGradient, name: str, value: float, proportional: bool) -> None:
        super().__init__(gradient, name, value, proportional)
        self._runs, self._tables = gradient, gradient.tables
        self._factor = gradient.scale / value if proportional else gradient.scale

    @cached_property
    def errors(self) -> Sensitivity:
        """The standard errors of `parameters`, `driver_means`, `driver_sds`, `mortality` and `fecundity`."""
        gradient = RunsGradient(self._tables, self._runs.scale, self._core, errors=True)
        return part_of(Errors(gradient, self._name, self.value, self._proportional), self, "errors")

    @cached_property
    def fecundity(self) -> DataArray:
        """For each state's mean number of offspring, which changes in the same proportion in all years."""
        self._core.require_split()
        found = self._runs.of_births() / self.value if self._proportional else self._runs.fecundity()
        return self._space.labelled(found, "fecundity")

    def _entries(self, name: str, kernels: Sequence[Pathway], total: Any) -> EntryDerivatives:
        places = [self._core.pathways.index(each) for each in kernels] if self._proportional else None
        whole = float(self._runs.main["kernels by place"][places].sum() / self.value) if places else 0.0
        return YearlyEntries(self._tables, f"{self._title} to {name}", total, places, self._factor, whole)

    @cached_property
    def F(self) -> EntryDerivatives:
        """For every entry of F."""
        self._core.require_split()
        return part_of(self._entries("F", self._core.reproduction, self._core.F), self, "F")

    @cached_property
    def A(self) -> EntryDerivatives:
        """For every entry of A."""
        return part_of(self._entries("A", self._core.pathways, self._core.A), self, "A")

    def _matrices(
        self, kernel: Pathway | None, axis: str, by: Sequence[str], renormalise: bool, which: int | None = None
    ) -> DataArray:
        names = {name for step in (kernel.steps if kernel else ()) if step.axis == axis for name in step.rule.names}
        if (renormalise or self._proportional) and names & self._core.dynamics.reference.keys():
            raise InputError(f"the move of {axis} differs with the drivers, so it is not one matrix. Use by_entry().")
        return super()._matrices(kernel, axis, by, renormalise, which)

    def by_entry(self, kernel: str = "A") -> Dataset:
        """For each entry of "A", "U" or "F" in all years together: `overall`, for its `means`, and for its `sds`.

        Each has its `_error`. The elasticities for an entry's mean and for its sd add up to the overall one.
        """
        if kernel not in KINDS:
            raise unknown("kernel", kernel, KINDS)
        if kernel != "A":
            self._core.require_split()
        return self._tables.by_entry(kernel, self._proportional, self._factor)

    @cached_property
    def totals(self) -> Dataset:
        """The same for scaling all entries of U, of F and of A at once. It serves at any size."""
        return self._tables.totals(self._factor)

    def in_environment(self, /, **labels: Any) -> StochasticSensitivity:
        """The derivatives for changes that are made only in the years with these labels, as in `year=2003`."""
        space, replay = self._space, self._tables.replay
        for name in labels.keys() - space.environments.keys():
            raise unknown("environment", name, space.environments)
        chosen = readings.by_year(space, state_mask(self._core.scope, labels).reshape(space.shape))[:, 0]
        replay = replace(replay, within=chosen if replay.within is None else chosen & replay.within)
        gradient = RunsGradient(Tables(replay), self._runs.scale, self._core)
        found = StochasticSensitivity(gradient, self._name, self.value, self._proportional)
        return made_by(found, StochasticSensitivity.in_environment, self, **labels)


def moments_of_entries(found: StochasticSensitivity, kernel: str) -> list[Array]:
    """The means and the sds, laid out as in `by_entry`."""
    return [found._tables.labelled(each[KINDS.index(kernel)])[1] for each in found._tables.moments]
