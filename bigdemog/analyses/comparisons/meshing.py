"""Whether the meshes are wide enough, and fine enough."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np

from bigdemog.analyses.growth.asymptotic import growth
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.result import Result, per_state, scalar
from bigdemog.display import Displayed, Rows
from bigdemog.errors import ConvergenceError, InputError, quietly, unknown, warn
from bigdemog.model.inputs import brief, number, whole_number
from bigdemog.model.lags import lag_of, lags_in
from bigdemog.model.mesh import Mesh
from bigdemog.model.model import Model, core_of, dynamic_core
from bigdemog.model.parts import meshes

_SHIFTS = (1.047, 1.137)
# Beyond this multiple of the tolerance, the slow convergence at a threshold would take too many cells.
_HOPELESS = 4


class Eviction(Result):
    """What the densities put beyond their meshes, before any correction, from `eviction`."""

    def _outside(self, offspring: bool) -> Value:
        self._calculus.without_derivative("eviction")
        found = self._calculus.core.evicted(offspring, corrected=True)
        return np.zeros(self._calculus.space.size) if found is None else found

    @per_state
    def survivors_by_state(self) -> Value:
        """The survivors beyond a mesh, per individual in each state. Each move's loss counts as it happens."""
        return self._outside(False)

    @per_state
    def offspring_by_state(self) -> Value:
        """The offspring beyond a mesh, per individual in each state."""
        return self._outside(True)

    @scalar
    def survivors(self) -> Value:
        """The survivors beyond a mesh, per individual of the stable population."""
        return self._outside(False) @ self._calculus.perron()[1]

    @scalar
    def offspring(self) -> Value:
        """The offspring beyond a mesh, per individual of the stable population."""
        return self._outside(True) @ self._calculus.perron()[1]

    @scalar
    def worst(self) -> Value:
        """The most survivors beyond a mesh from any one state."""
        return self._outside(False).max()


@checked("graph")
def eviction(model: Model) -> Eviction:
    """The mass that falls beyond the meshes, by state and at the stable distribution, whether corrected or not.

    A density of next size may reach past the ends of its mesh. This measures how many survivors and offspring it puts
    there in one step, before the mesh's rule for eviction corrects that. If they are many, widen the mesh.

    Parameters
    ----------
    model
        A model with a `Mesh` axis.

    Returns
    -------
    Eviction
        `survivors` and `offspring` are the numbers beyond a mesh per individual of the stable population.
        `survivors_by_state` and `offspring_by_state` are those per individual in each state, and `worst` is the most
        survivors from any one state. They have no sensitivities.

    Examples
    --------
    >>> plant = bd.Model(
    ...     axes={"size": bd.Mesh(0, 6, 60)},
    ...     survival=bd.Kernel(0.8, size=bd.Normal("1 + 0.75 * size", 0.3)),
    ...     reproduction=bd.Kernel("0.1 * size", size=bd.Normal(1.5, 0.3)),
    ... )
    >>> lost = bd.eviction(plant)
    >>> round(lost.worst, 3), lost.survivors < 1e-5
    (0.029, True)
    """
    return Eviction(Calculus(core_of(model)))


class Refinement(Displayed):
    """A result on meshes fine enough for it, from `refine`."""

    def __init__(self, model: Model, history: list[tuple[dict[str, int], float]], error: float) -> None:
        #: The model on the finest meshes, their numbers of cells, and the result there.
        self.model, (self.cells, self.value) = model, history[-1]
        #: An estimate of how far that is from the result on infinitely many cells.
        self.error = error
        #: The cells and the result at each step.
        self.history = tuple(history)

    def _shown(self) -> tuple[str, Rows]:
        cells = ", ".join(f"{name}={count}" for name, count in self.cells.items())
        return f"Refined to {cells} cells: {self.value:.10g} ± {self.error:.1g}", []


def _error(values: Sequence[float]) -> float:
    """What is left of a series whose steps shrink as the last two did, but never faster than by four."""
    before, last = np.abs(np.diff(values[-3:]))
    if max(before, last) <= 1e-12 * abs(values[-1]):
        return float(last)
    # A step that is tiny by luck, because the error changed sign, is not trusted.
    return float(max(last / max(min(before / max(last, 1e-300), 4) - 1, 1e-9), before / 300))


def _shifted(known: Mapping[str, tuple[Any, Any, Mesh]], cells: Mapping[str, int], factor: float) -> dict[str, int]:
    """Slightly more cells, whose edges lie elsewhere but for those that the user gave.

    Doubling keeps every edge, so a threshold near one is misplaced by the same amount each time, unseen.
    """
    given = {name: 1 if (knots := known[name][2].knots) is None else len(knots) - 1 for name in cells}
    return {name: given[name] * (ceil(factor * count / given[name]) | 1) for name, count in cells.items()}


def _main_result(model: Model) -> float:
    """At an equilibrium λ is 1 on any mesh, so it is the total."""
    feedback = dynamic_core(model).feedback
    return float(feedback.counts.sum() if feedback and not feedback.by_ratios else growth(model).rate)


@checked("graph")
def refine(
    model: Model,
    outcome: Callable[[Model], Any] | None = None,
    tolerance: float = 1e-5,
    *,
    axes: str | Sequence[str] | None = None,
    most_states: int = 2_000_000,
) -> Refinement:
    """Double the cells of the meshes until a result is stable.

    The error is estimated from the last three results, and checked on meshes whose edges are shifted. A warning says
    when the result depends on where the edges lie, as it does if a rate has a threshold.

    Parameters
    ----------
    model
        A model with a `Mesh` axis, or its `equilibrium`. Its own cells are the first that are tried.
    outcome
        A function of the model that returns one number. The default is λ, or the total for an `equilibrium`.
    tolerance
        The error allowed, as a share of the result.
    axes
        The name of a mesh to refine, or a list of names; by default all.
    most_states
        The limit on the number of states. If the result has not settled within it, `ConvergenceError` is raised.

    Returns
    -------
    Refinement
        `value` is the result on the finest meshes, and `error` estimates how far that is from the result on infinitely
        many cells. `model` is the model on those meshes, and `cells` their numbers of cells by name. `history` holds
        the cells and the result at each step.

    Examples
    --------
    >>> plant = bd.Model(
    ...     axes={"size": bd.Mesh(0, 6, 30)},
    ...     survival=bd.Kernel("logistic(0.4 * size)", size=bd.Normal("1 + 0.7 * size", 0.3)),
    ...     reproduction=bd.Kernel("0.1 * size", size=bd.Normal(1.5, 0.3)),
    ... )
    >>> fine = bd.refine(plant)
    >>> round(fine.value, 4), fine.cells
    (0.9652, {'size': 120})
    """
    dynamic_core(model)
    known = meshes(model.axes)
    names = (
        [x for x in known if not lag_of(model.axes.get(x))]
        if axes is None
        else [axes]
        if isinstance(axes, str)
        else list(axes)
    )
    if not names:
        raise InputError("there is no mesh to refine. Give a model with a Mesh axis.")
    if not (outcome is None or callable(outcome)):
        raise InputError(f"the outcome is {brief(outcome)}. Give a function, such as lambda m: growth(m).rate.")
    for name in names:
        if name not in known:
            raise unknown("mesh", name, known)
    if not number(tolerance, "tolerance") > 0:
        raise InputError(f"tolerance is {tolerance}. Give a share above 0, such as 1e-5.")
    compute, cells, error = (
        outcome or _main_result,
        {name: known[name][2].size for name in names},
        np.inf,
    )
    history: list[tuple[dict[str, int], float]] = []
    while True:
        with quietly():
            finer = model.with_cells(**cells)
            # While a density falls between the nodes, results can stand still far from the truth, or not exist.
            if not dynamic_core(finer).too_coarse & {known[name][0] for name in names}:
                history.append((cells, number(compute(finer), "the outcome")))
        allowed = tolerance * abs(history[-1][1]) if history else 0
        if len(history) >= 3 and (error := _error([value for _, value in history])) <= allowed:
            with quietly():
                shifted = [model.with_cells(**_shifted(known, cells, factor)) for factor in _SHIFTS]
                values = [history[-1][1], *(number(compute(each), "the outcome") for each in shifted)]
            # Three samples span about half of the range that they come from.
            error = max(error, 2 * float(np.ptp(values)))
            if error > _HOPELESS * allowed:
                warn(
                    f"the result may change by {error:.1g} when the cells' edges shift, as it does if a rate has a "
                    "threshold. Put an edge at the threshold with Mesh.from_edges, and refine again."
                )
            if not allowed < error <= _HOPELESS * allowed:
                # Once more, aloud, for the warnings that still hold.
                compute(finer := model.with_cells(**cells))
                return Refinement(finer, history, error)
        if finer.size * 2 ** len(
            {*names, *(lag for x, lag in lags_in(model.axes).items() if x in names)}
        ) > whole_number(most_states, "most_states"):
            so_far = f"It is {history[-1][1]:.10g} ± {error:.1g}. " if len(history) >= 3 else ""
            raise ConvergenceError(
                f"the result has not settled at {finer.size:,} states. {so_far}Raise `most_states` or the tolerance, "
                "or refine fewer axes. A rate with a threshold settles slowly, unless it lies on a cell's edge."
            )
        cells = {name: 2 * count for name, count in cells.items()}


register(Analysis(eviction, Eviction, title="Mass beyond the meshes, per individual"))


register(
    Analysis(
        refine,
        Refinement,
        title="Mesh refined",
        meanings={
            "value": "The result on the finest mesh, which the rest of this page uses.",
            "error": "An estimate of how much still finer cells would change it.",
            "cells": "The number of cells that this took.",
        },
        figures={"history": Drawing("results.convergence")},
    )
)
