"""`equilibrium`: counts that a model with feedback keeps, their stability, and their sensitivities."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from math import prod
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import check_meshes, checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, Request, register
from bigdemog.analyses.machinery.result import Field, FieldMethod, Result, along_axes, fact, per_group, scalar
from bigdemog.analyses.machinery.start import counts
from bigdemog.analyses.machinery.unusual_years import warn_of_held_drivers
from bigdemog.arrays import Array
from bigdemog.display import Rows
from bigdemog.errors import InputError, unknown, warn
from bigdemog.model.axes import Axis
from bigdemog.model.environment import Environment
from bigdemog.model.formulas.formula import POPULATION
from bigdemog.model.model import Model, StandsForModel, dynamic_core
from bigdemog.model.states.quantities import Quantity
from bigdemog.progress import waiting
from bigdemog.simulation.job import cycles
from bigdemog.simulation.regulated import Regulated, search_by_cells
from bigdemog.trajectories.feedback import Feedback
from bigdemog.trajectories.fixed_points import Search
from bigdemog.trajectories.randomness import refuse_covariances
from bigdemog.trajectories.settled import UNBOUNDED, SettledModel, has_two_sexes

if TYPE_CHECKING:
    pass


class Equilibrium(Result, StandsForModel):
    """A state that the model without noise keeps, from `equilibrium`. Linear analyses take it in place of a model."""

    _summary = ("is_stable", "unique")

    def __init__(self, calculus: Calculus, model: Model, another: float | None) -> None:
        super().__init__(calculus, model, another)
        self._model, self._another, self._feedback = model, another, calculus.core.feedback
        self._over = tuple(name for name in model.axes if name not in calculus.space.environments)

    @scalar
    def total(self) -> Value:
        """The number of individuals."""
        return self._calculus.counts().sum()

    @per_group
    def counts(self) -> Value:
        """The individuals in each state."""
        return self._calculus.counts()

    @fact
    def totals(self) -> Mapping[str, Any]:
        """Each of the model's totals, by name: a number, or an array along its axes. Each name has a sensitivity."""
        return MappingProxyType({name: self._named(name).outcome(self)[0] for name in self._feedback.totals})

    @fact
    def eigenvalue(self) -> complex:
        """The Jacobian's eigenvalue of largest modulus. If it is negative or complex, disturbances oscillate."""
        return complex(self._feedback.eigenvalue)

    @fact
    def is_stable(self) -> bool:
        """Whether small disturbances die away: |eigenvalue| < 1."""
        return bool(self._feedback.is_stable)

    @fact
    def unique(self) -> bool:
        """False if another start was found to lead elsewhere, extinction included. True is no proof."""
        return self._another is None

    def _named(self, name: str) -> Field[Any]:
        space, shape = self._calculus.space, self._feedback.totals[name].shape
        over = tuple(each for each in space.axes if each in self._feedback.source.dynamics.totals[name].by)

        def formula(result: Equilibrium) -> Value:
            value = result._calculus.quantity(Quantity(name, name))
            if np.ndim(value):
                return value.reshape(space.shape)[tuple(map(slice, shape))]
            return value + np.zeros(shape) if over else value

        formula.__name__ = f"the total {name}"
        return along_axes(over, formula, name) if over else scalar(formula)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._feedback.totals:
            return super().__getattr__(name)
        return self._named(name).outcome(self)[0]

    def _member(self, name: str) -> Field[Any] | FieldMethod:
        if isinstance(name, str) and name in self._feedback.totals.keys() - {"total", "counts"}:
            return self._named(name)
        if name not in ("total", "counts"):
            raise unknown("field with a sensitivity,", name, ["total", "counts", *self._feedback.totals])
        return super()._member(name)

    @cached_property
    def model(self) -> Model:
        """The linear model with every total held at its value here. Its sensitivities leave out their response."""
        dynamics = self._feedback.source.dynamics
        if dynamics.rules:
            warn("the linear model has no rules of regulation, so it need not stand still at this equilibrium.")
        return self._model.frozen(**self._feedback.values)

    @cached_property
    def _settled(self) -> Model:
        return SettledModel(self._model, self._feedback)

    def _linear_model(self) -> Model:
        dynamics = self._feedback.source.dynamics
        if isinstance(self._feedback, Regulated):
            raise InputError(
                "rules of regulation, and births that follow survival, are no part of a linear model. Use simulate(), "
                "or the equilibrium's `.model`, which leaves the rules out."
            )
        if dynamics.drivers.random:
            warn(
                f"the equilibrium holds {' and '.join(dynamics.drivers.random)} at the mean, so this result leaves out "
                "the variation among years."
            )
        for name, axis in self._calculus.space.environments.items():
            if not axis.is_independent and axis.stationary.max() < 1 - 1e-9:
                warn(
                    f"the equilibrium is that of the mean rates over {name}, and this result follows its chain, in "
                    "which years persist. So the growth rate of the mean is not 1 here."
                )
        return self._settled

    def _shown(self) -> tuple[str, Rows]:
        rows = [("stable", "yes" if self.is_stable else "no")]
        if self._feedback.counts.size <= _QUICK_EIGENVALUE or not self.is_stable:
            rows.append(("leading eigenvalue", eigenvalue_as_text(self.eigenvalue)))
        rows += [(name, f"{x:.7g}") for name, x in self.totals.items() if name != POPULATION and not np.ndim(x)]
        return f"Equilibrium of {self.total:.7g} individuals", rows + [("one of several", "yes")] * (not self.unique)


_QUICK_EIGENVALUE = 50_000


def eigenvalue_as_text(value: complex) -> str:
    return f"{value.real:.7g}" + (f" ± {value.imag:.7g}i" if value.imag else "")


def individual_axes(steady: Equilibrium) -> dict[str, Axis]:
    """The axes that its counts run over."""
    return {name: steady._model.axes[name] for name in steady._over}


def source_of(steady: Equilibrium) -> tuple[Model, Feedback]:
    return steady._model, steady._feedback


def settled_from(model: Model, start: Array, may_shrink: bool) -> tuple[Search, Feedback | None]:
    """The fixed point that some counts lead to, with the search that found it. Rates may be valid only for fewer."""
    core = dynamic_core(model, split=False)
    if core.dynamics.has_time:
        raise InputError("the rates change with time, so there is no equilibrium. Use project().")
    refuse_covariances(core)
    for size in (1, 1e-2, 1e-4, 1e-8)[: 4 if may_shrink else 1] if core.dynamics.is_plain else ():
        # A rate need be valid only where there are individuals, and the cells can say where it is not.
        with suppress(InputError):
            return (search := Search.of(core)), search.settled(start * size)
    return (search := search_by_cells(model)), search.settled(start)


def _warn_of(found: Feedback, another: float | None, hint: str) -> None:
    elsewhere = (
        "the population dies out"
        if another == 0
        else "it grows without bound"
        if another == np.inf
        else f"there is one of {another or 0:.6g} individuals"
    )
    if not found.counts.any():
        remedy = hint or ("A larger n0 may find another." if another is None else f"From a larger n0, {elsewhere}.")
        warn(f"the population dies out from this start, so the equilibrium is extinction. {remedy}")
        return
    if not found.is_stable:
        leading = found.eigenvalue
        fate = (
            "so disturbances neither grow nor fade, and it may be one of many"
            if abs(leading) < 1 + 1e-7
            else "so numbers move away from it"
            if leading.real > 0 and not leading.imag
            else "so numbers oscillate about it, and their mean differs from it"
        )
        warn(
            f"the equilibrium is unstable: its leading eigenvalue is {eigenvalue_as_text(leading)}, {fate}. "
            "See project()."
        )
    if another is not None:
        warn(f"this equilibrium of {found.counts.sum():.6g} is one of several outcomes: from another n0, {elsewhere}.")


@checked("graph", is_linear=False)
def equilibrium(model: Model, n0: Any = None) -> Equilibrium:
    """An equilibrium of a density-dependent model without noise, stable or not, with its stability and sensitivities.

    At an equilibrium the counts n satisfy n = A(n) n. It is stable if every eigenvalue of the Jacobian of that step has
    a modulus below 1. Rates are their means over any environments, and each driver is at its mean. A warning says when
    the equilibrium is unstable, is extinction, or is one of several.

    Parameters
    ----------
    model
        A model whose rates name `population` or other totals, or that has rules of regulation. It may neither change
        with time nor go round a cycle of environments.
    n0
        The counts to search from, which matter if there are several equilibria. The default is one individual in each
        state.

    Returns
    -------
    Equilibrium
        `total` and `counts` are the individuals in all and by state, and `totals` holds each named total. All have a
        `sensitivity` and an `elasticity`. `eigenvalue` is the Jacobian's eigenvalue of largest modulus, and `is_stable`
        says whether small disturbances die away. `unique` is false if another start was found to lead elsewhere; true
        is no proof. `model` is the linear model with the totals held fixed. Linear analyses, such as `longevity`, take
        the equilibrium itself in place of a model.

    References
    ----------
    Caswell (2008)

    Examples
    --------
    >>> crowded = bd.Model.from_matrices([[0.5]], [["b / (1 + population / 100)"]], parameters={"b": 2})
    >>> steady = bd.equilibrium(crowded)
    >>> round(steady.total, 2), steady.is_stable
    (300.0, True)
    >>> round(float(steady.sensitivity("total").parameters["b"]), 2)
    200.0
    """
    core = dynamic_core(model, split=False)
    if not (core.dynamics.totals or core.dynamics.rules):
        raise InputError("no rate depends on current numbers, so there is no equilibrium. Use growth().")
    for name in cycles(core):
        raise InputError(
            f"{name} goes round a cycle, so numbers do not stand still. Use project(), or with_environment()."
        )
    start = np.ones(core.space.individual_shape) if n0 is None else counts(core, n0)
    warn_of_held_drivers(core)
    with waiting("equilibrium"):
        search, found = settled_from(model, start, may_shrink=n0 is None)
    hint = (
        "The rates depend only on ratios, so use growth()."
        if not (found and found.counts.any()) and has_two_sexes(model)
        else ""
    )
    if found is None:
        raise InputError(f"{UNBOUNDED} {hint or 'Check the density dependence.'}")
    another = None if hint else search.another(found, start)
    _warn_of(found, another, hint)
    try:
        linear = found.linear_core()
    except InputError:
        linear = core.variant(core.scope, core.pathways, feedback=found, hidden=frozenset(core.dynamics.reference))
    result = Equilibrium(Calculus(linear), model, another)
    check_meshes(linear, "counts", None, result.counts if found.counts.any() else None)
    return result


def _for_a_report(model: Model, request: Request) -> Equilibrium:
    """One number is a total, which is spread evenly over the states."""
    shape = [axis.size for axis in model.axes.values() if not isinstance(axis, Environment)]
    evenly = None if request.n0 is None else np.full(shape, request.n0 / prod(shape))
    return equilibrium(model, evenly if request.counts is None else request.counts)


register(
    Analysis(
        equilibrium,
        Equilibrium,
        title="Equilibrium",
        applies=lambda core, request: bool(core.dynamics.felt or core.dynamics.rules),
        place=0,
        meanings={
            "total": "The number of individuals at which the population stands still. The results below hold there.",
            "is_stable": "Whether the population returns after a small disturbance.",
            "unique": "Whether every start that was tried leads to this equilibrium.",
            "eigenvalue": "The factor by which a disturbance shrinks each step. If negative or complex, it oscillates.",
        },
        ranked=("total",),
        figures={"counts": Drawing("populations.equilibrium_counts", caption="The individuals at the equilibrium.")},
        needs_split=False,
        call=_for_a_report,
        more=lambda result, request: {"eigenvalue": eigenvalue_as_text(result.eigenvalue)},
    )
)
