"""What makes a model more than one fixed matrix: drivers, density dependence and regulation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bigdemog.errors import InputError, located
from bigdemog.model.built.sums import Summation
from bigdemog.model.drivers import Driver, Drivers
from bigdemog.model.formulas.formula import POPULATION, TIME, Formula
from bigdemog.model.inputs import brief
from bigdemog.model.kernel import Kernel, definition_of
from bigdemog.model.regulation import Ceiling, Vacancies
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.model.states.sets import names_in, state_mask

#: The argument of a user's rule that gets the survivors.
SURVIVORS = "survivors"


class Dynamics:
    """Rates see each driver and each total as one more parameter, whose value differs by replicate and year."""

    def __init__(
        self,
        scope: Scope,
        drivers: Any,
        correlations: Any,
        totals: Any,
        regulation: Any,
        kernels: Sequence[Kernel],
        used: set[str],
        is_cautious: bool = False,
    ) -> None:
        if not isinstance(totals, Mapping | None):
            raise InputError(f'totals is {brief(totals)}. Give a dict such as {{"adults": "stage == 2"}}.')
        listed = () if regulation is None else regulation if isinstance(regulation, list | tuple) else (regulation,)
        drivers = {} if drivers is None else drivers
        named = used.union(*map(_names, [*listed, *(drivers.values() if isinstance(drivers, Mapping) else ())]))
        named = named.union(*(_names(getattr(each, "weight", each)) for each in (totals or {}).values()))
        #: Whether anything names the time.
        self.has_time = TIME in named and TIME not in {*scope.known, *(totals or ())} and TIME not in drivers
        clock = {TIME: 0.0} if self.has_time else {}
        self.drivers = Drivers(drivers, correlations, {**scope.parameters, **clock}, is_cautious)
        # A frozen model has the population as a parameter.
        weights = {POPULATION: 1} if (POPULATION in used or regulation) and POPULATION not in scope.parameters else {}
        year = scope.with_parameters(self.drivers.at_mean | clock, nearby=False)
        self.totals = {name: Summation(name, each, year) for name, each in {**weights, **(totals or {})}.items()}
        #: The values at which the model is built and checked.
        self.reference = self.drivers.at_mean | clock | self.totals_of(1e-9 if is_cautious else 1.0)
        for name, total in self.totals.items():
            for other in self.reference.keys() & {each for step in total.steps for each in step.rule.names}:
                raise InputError(f"the spread of the total {name} names {other}. Use only parameters in it.")
        self.rules = [self._checked(rule, scope, place) for place, rule in enumerate(listed)]
        density = sorted(self.totals.keys() & used)
        #: Whether `Model.frozen` can make the model linear.
        self.can_freeze = not any(definition_of(kernel).after_survival for kernel in kernels)
        #: Whether a step is one product with the kernels, once the totals and drivers are known.
        self.is_plain = self.can_freeze and not self.rules
        #: The totals that rates name.
        self.felt = density
        reasons = {
            f"its rates depend on current numbers ({', '.join(density)})": density,
            "its rates change with time": self.has_time,
            "it has rules of regulation": self.rules,
            "it has births that follow survival within a step": not self.can_freeze,
        }
        #: Why the model is not linear with a law that is the same each year; empty if it is.
        self.reasons = [reason for reason, holds in reasons.items() if holds]

    def totals_of(self, value: float) -> dict[str, Any]:
        """Every total at one value."""
        return {name: each.as_parameter(np.full(each.shape, value)) for name, each in self.totals.items()}

    def _checked(self, rule: Any, scope: Scope, place: int) -> Ceiling | Vacancies | Formula:
        known = [*scope.parameters, *self.reference]
        with located(f"regulation[{place}]"):
            if isinstance(rule, Ceiling):
                state_mask(scope, rule.states)
            elif isinstance(rule, Vacancies):
                state_mask(scope, {rule.axis: [rule.into, *rule.candidates]}, "the classes")
                places = [scope.space.axes[rule.axis].position(each) for each in (rule.into, *rule.candidates)]
                if len(set(places)) < len(places):
                    raise InputError(f"{rule!r} names a class twice. Name each once.")
            elif callable(rule) and SURVIVORS in (formula := Formula(rule)).names:
                formula.check_names([*known, SURVIVORS, "rng"])
                return formula
            else:
                raise InputError(f"found {brief(rule)}. Give a Ceiling, Vacancies, or a function of `{SURVIVORS}`.")
            if callable(rule.capacity):
                rule.capacity.check_names(known)
                if np.ndim(rule.capacity({**scope.parameters, **self.reference})):
                    raise InputError(f"the capacity of {rule!r} is an array. Give one number, and one rule for each.")
        checked: Ceiling | Vacancies = rule
        return checked

    def require_fixed(self) -> None:
        if self.reasons:
            routes = "equilibrium(model), which every linear analysis takes, or " if self.felt else ""
            freezing = " model.frozen() is linear, but leaves that out, and any variation in drivers." * self.can_freeze
            raise InputError(
                f"this needs a linear model with fixed rates, but {' and '.join(self.reasons)}. "
                f"Use {routes}simulate() or project().{freezing}"
            )


def _names(given: Any) -> Iterable[str]:
    """What a rule, a driver or a weight names. One that is not valid is refused later, where its place is known."""
    given = getattr(given, "capacity", given)
    with suppress(InputError):
        return given.names if isinstance(given, Driver | Quantity) else names_in(given)
    return ()
