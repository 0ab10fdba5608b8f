"""Asymptotic growth: A w = λ w and v′A = λ v′, with 1′w = 1 and v′w = 1."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

from bigdemog.analyses.growth.structure import dominant_period
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.differentiation import differentiate
from bigdemog.analyses.machinery.directional import rate_of_change
from bigdemog.analyses.machinery.jacobian import direction
from bigdemog.analyses.machinery.record import Analysis, Picture, Request, always, profile, register
from bigdemog.analyses.machinery.result import Result, calculus_of, fact, per_state, scalar, sensitivity_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity, gradient_of
from bigdemog.errors import InputError, unknown, warn
from bigdemog.model.model import Model, core_of
from bigdemog.model.states.readings import main_axis
from bigdemog.portable import made_by

METHODS = ("auto", "arpack")
_MOST_AXES = 4


class Growth(Result):
    """The long-run growth of a population, from `growth`."""

    _summary = ("bounds", "unique", "breeding_rate")

    @scalar
    def rate(self) -> Value:
        """λ, the dominant eigenvalue of A."""
        return self._calculus.perron()[0]

    @per_state
    def stable(self) -> Value:
        """The stable distribution w, which sums to 1."""
        return self._calculus.perron()[1]

    @per_state
    def reproductive_value(self) -> Value:
        """The left eigenvector v, with v′w = 1. With two sexes it is the Jacobian's, and counts the effect on mates."""
        if (feedback := self._calculus.core.feedback) and feedback.by_ratios:
            self._calculus.without_derivative("the reproductive value with two sexes")
            return self._calculus.space.vector(feedback.reproductive_value)
        return self._calculus.perron()[2]

    @fact
    def bounds(self) -> tuple[float, float]:
        """A bracket that is proved to hold λ (Collatz–Wielandt), rounding included."""
        return self._calculus.structure.bracket()

    @fact
    def unique(self) -> bool:
        """False if several classes of states share λ, so that the long run depends on the start."""
        feedback = self._calculus.core.feedback
        return self._calculus.structure.multiplicity == 1 and not (
            feedback and feedback.source.known("another structure")
        )

    @fact
    def breeding_rate(self) -> float:
        """The growth rate of the fastest class that renews itself by births. It is λ unless a warning says not."""
        return self._calculus.structure.renewing_value

    @fact
    def method(self) -> str:
        """How λ was found."""
        return self._calculus.structure.method

    def hessian_product(
        self, *, parameters: Any = None, mortality: Any = None, fecundity: Any = None, U: Any = None, F: Any = None
    ) -> Sensitivity:
        """The second derivatives of λ times a change in the inputs: the sensitivity of λ's rate of change along it."""
        core = self._calculus.core
        if core.feedback:
            raise InputError("there are no second derivatives through feedback. Compare first ones in two models.")
        along = direction(
            core, {"parameters": parameters, "mortality": mortality, "fecundity": fecundity, "U": U, "F": F}
        )
        if along.parameters:
            first = gradient_of(sensitivity_of(self, "rate")).parameters[1]
            for name in first.keys() & along.parameters.keys():
                raise InputError(f"there is no derivative with respect to {name}, since {first[name]}.")

        found = cast(
            Sensitivity, differentiate(self._calculus, partial(rate_of_change, along=along), "the change in rate")
        )
        return made_by(
            found,
            Growth.hessian_product,
            self,
            parameters=parameters,
            mortality=mortality,
            fecundity=fecundity,
            U=U,
            F=F,
        )


def warn_of_structure(calculus: Calculus) -> None:
    """Say what a user of λ, w or v should know about them."""
    found, core = calculus.structure, calculus.core
    where = core.space.state(found.states.argmax())
    if found.value == 0:
        warn("λ is 0: no state leads back to itself, so every population dies out and has no stable distribution.")
    elif found.defective:
        warn(
            f"{found.multiplicity} classes of states share λ = {found.value:.7g}, and one leads to another, so λ is "
            "a repeated root. Its vectors may not be unique, and v′w = 0, so v is scaled to sum to 1."
        )
    elif found.multiplicity > 1:
        warn(
            f"the stable distribution is not unique: {found.multiplicity} unconnected classes of states share "
            f"λ = {found.value:.7g}. The vectors given are those of the class of {where}."
        )
    if found.renewing_value < found.value * (1 - 1e-10) and core.F.column_sums.any():
        breeding = (
            f"The breeding class grows at {found.renewing_value:.6g}" if found.renewing_value else "No class does"
        )
        warn(
            f"λ = {found.value:.7g} is set by survival in the class of {where}, "
            f"which does not breed to renew itself. {breeding}."
        )


@checked("population", takes_two_sexes=True)
def growth(model: Model, *, method: str = "auto") -> Growth:
    """The growth rate λ, the stable distribution and the reproductive value.

    In the long run a population changes by the factor λ each step, where λ is the dominant eigenvalue of the projection
    matrix A. The stable distribution w and the reproductive value v solve A w = λ w and v′A = λ v′. They are scaled so
    that w sums to 1 and v′w = 1.

    With an `Environment` these belong to the joint chain, so λ is the growth of the mean population. For that of a
    typical population, see `stochastic_growth`. Rates may name totals if they depend only on their ratios, as a mating
    function does.

    Parameters
    ----------
    model
        A `Model`.
    method
        "auto" takes the method with the least work. "arpack" has ARPACK find the vectors, on a transformed operator,
        wherever the dominant class has three states or more.

    Returns
    -------
    Growth
        `rate` is λ, and `stable` and `reproductive_value` are w and v by state. `bounds` is a bracket that is proved to
        hold λ. `unique` is False if several classes of states share λ, so that the long run depends on the start.
        `breeding_rate` is the growth of the fastest class that renews itself by births, and `method` says how λ was
        found. `sensitivity("rate")` and `elasticity("rate")` give the derivatives of λ, and `hessian_product` its
        second derivatives.

    Examples
    --------
    >>> result = bd.growth(bd.example("right_whale"))
    >>> round(result.rate, 4)
    1.0239
    >>> result.stable.values.round(3).tolist()
    [0.055, 0.285, 0.434, 0.123, 0.102]
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    calculus = Calculus(core_of(model, split=False), use_arpack=method == "arpack")
    warn_of_structure(calculus)
    return Growth(calculus)


def _pictures(model: Model, result: Growth, request: Request) -> Iterator[Picture]:
    first, settles = main_axis(model.axes, None), "The structure that the population settles to"
    if (period := dominant_period(calculus_of(result))) > 1:
        settles = "The mean structure over a cycle"
        warn(f"the life cycle has period {period}, so the structure keeps cycling, and λ is the mean growth of a step.")
    for x in [first, *(name for name, axis in model.axes.items() if name != first and axis.size > 1)][:_MOST_AXES]:
        yield Picture(f"{settles}, by {x}.", result, "stable", {"x": x})
        yield Picture(f"What an individual is worth to future growth, by {x}.", result, "reproductive_value", {"x": x})
    if result.unique and result.rate:
        found, what = (
            cast(Sensitivity, result.elasticity("rate")),
            "The percent change in the growth rate for 1% more of each",
        )
        if model.parameters:
            yield Picture(f"{what} parameter.", found, "parameters")
        yield Picture(f"{what} transition.", found, "A")


register(
    Analysis(
        growth,
        Growth,
        title="Growth",
        applies=always,
        place=1,
        meanings={
            "rate": "The factor by which the mean population changes each step in the long run. Above 1 it grows.",
            "bounds": "The growth rate is proved to lie between these two numbers.",
            "unique": "Whether a single class of states sets the growth rate. "
            "If not, the long run depends on the start.",
            "breeding_rate": "The growth of the fastest class of states that renews itself by births.",
        },
        ranked=("rate",),
        figures={"stable": profile("stable", "stable distribution", adds_up=True)},
        needs_split=False,
        pictures=_pictures,
    )
)
