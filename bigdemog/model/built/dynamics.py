"""What makes a model more than one fixed matrix: drivers, density dependence and regulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigdemog.errors import InputError, located
from bigdemog.model.drivers import Drivers
from bigdemog.model.formulas.formula import POPULATION, Formula
from bigdemog.model.inputs import brief
from bigdemog.model.kernel import Kernel, definition_of
from bigdemog.model.regulation import Ceiling, Vacancies
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.model.states.sets import state_mask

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
    ) -> None:
        self.drivers = Drivers({} if drivers is None else drivers, correlations, scope.parameters)
        if not isinstance(totals, Mapping | None):
            raise InputError(f'totals is {brief(totals)}. Give a dict such as {{"adults": "stage == 2"}}.')
        # A frozen model has the population as a parameter.
        weights = {POPULATION: 1} if (POPULATION in used or regulation) and POPULATION not in scope.parameters else {}
        #: What each individual adds to each total, as a grid.
        self.totals = {
            name: 1.0 * state_mask(scope, each, f"the total {name}").reshape(scope.space.shape)
            if isinstance(each, Mapping)
            else Quantity(each, f"the total {name}")(scope)
            for name, each in {**weights, **(totals or {})}.items()
        }
        #: The values at which the model is built and checked.
        self.reference = self.drivers.at_mean | dict.fromkeys(self.totals, 1.0)
        listed = () if regulation is None else regulation if isinstance(regulation, list | tuple) else (regulation,)
        self.rules = [self._checked(rule, scope, place) for place, rule in enumerate(listed)]
        density = sorted(self.totals.keys() & used)
        #: Whether `Model.frozen` can make the model linear.
        self.can_freeze = not any(definition_of(kernel).after_survival for kernel in kernels)
        reasons = {
            f"its rates depend on current numbers ({', '.join(density)})": density,
            f"its rates are drawn afresh each year ({', '.join(list(self.drivers.each)[:4])})": self.drivers.each,
            "it has rules of regulation": self.rules,
            "it has births that follow survival within a step": not self.can_freeze,
        }
        #: Why the model is not one fixed matrix; empty if it is.
        self.reasons = [reason for reason, holds in reasons.items() if holds]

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
            freezing = ", or hold it still with model.frozen()" if self.can_freeze else ""
            raise InputError(
                f"this needs a linear model with fixed rates, but {' and '.join(self.reasons)}. "
                f"Use simulate(), project() or equilibrium(){freezing}."
            )
