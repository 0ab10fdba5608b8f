"""From a kernel to its steps: each rate and move in the order in which it acts, with what it sees."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from bigdemog.errors import InputError, located
from bigdemog.model.kernel import Kernel, Season, definition_of
from bigdemog.model.lags import Lag, lag_of, lags_in
from bigdemog.model.moves.matrices import Matrix, OwnChain
from bigdemog.model.moves.remembering import CopyOf, copied_axis, remembering
from bigdemog.model.moves.rule import Built, MoveRule
from bigdemog.model.moves.seasons import SeasonalMatrices, stated_shape
from bigdemog.model.parts import AxisView, Parts
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.operators.factors import Factor, Scale

Rule = Quantity | MoveRule


@dataclass(frozen=True, eq=False)
class Step:
    """A rate, which has no axis, or a move."""

    rule: Rule
    axis: str | None
    scope: Scope
    built: Built
    #: True for the move that an axis makes by itself, when the kernel gives none.
    default: bool = False
    #: The lag that takes the value which the axis has before this move.
    lag: str | None = None

    @cached_property
    def kept(self) -> dict[str, Any]:
        """What the layers above have worked out for it."""
        return {}

    def rebuilt(self, scope: Scope) -> Step:
        built = self.with_memory(built_for(self.rule, scope, self.axis))
        return Step(self.rule, self.axis, scope, built, self.default, self.lag)

    def remembering(self, factors: list[Factor]) -> list[Factor]:
        """Factors of the rule's own, or of its derivative, as the step applies them."""
        if not (self.lag and self.axis and factors):
            return factors
        space = self.scope.space
        return remembering(factors, space.index(self.axis), space.index(self.lag), space.axes[self.axis].size)

    def with_memory(self, built: Built) -> Built:
        return replace(built, factors=self.remembering(built.factors)) if self.lag else built

    def in_slots(self, values: Mapping[str, Any], count: int, **changes: Any) -> Step:
        """The step for a batch of years. One that names none of the values serves them all as it is."""
        if not (own := {name: values[name] for name in self.rule.names if name in values}):
            return self
        try:
            return self.rebuilt(self.scope.in_slots(own, count, **changes))
        except InputError:
            for slot in range(count):
                year = self.scope.in_slots(own, count).one_slot(slot, own)
                stated = (f"{name} = {np.mean(year.parameters[name]):.6g}" for name in own)
                with located(f"with {', '.join(stated)}"):
                    self.rebuilt(year)
            raise

    @property
    def entries(self) -> int:
        return sum(factor.nbytes for factor in self.built.factors) // 8


def built_for(rule: Rule, scope: Scope, axis: str | None) -> Built:
    if isinstance(rule, Quantity):
        return Built([Scale(rule(scope, least=0))])
    with located(f"the move of {axis}") if axis else nullcontext():
        return rule.build(scope, axis or "")


def _views(season: Season, scope: Scope) -> dict[str, AxisView]:
    joined, views = [name for name, axis in scope.space.axes.items() if isinstance(axis, Parts)], {}
    for name, leaves, enters in season.parts:
        if (name is None and len(joined) != 1) or (name is not None and name not in joined):
            raise InputError(
                f"between() needs one axis of Parts, and the model has {joined or 'none'}. Name it with `axis`."
            )
        views[name or joined[0]] = AxisView(scope.space.axes[name or joined[0]], None, leaves, enters)
    return views


def _season_rules(season: Season, scope: Scope) -> Iterator[tuple[Rule, str | None, Scope]]:
    space, views, moves = scope.space, _views(season, scope), dict(season.moves)
    yield season.rate, None, scope.seeing(views)
    for name, view in views.items():
        inside = np.zeros(view.size)
        inside[view.origins] = 1
        yield Quantity(space.to_user(space.along(name, inside)), "the part"), None, scope
        if name not in moves and view.here != view.there:
            if view.destination.size not in (1, view.origin.size):
                raise InputError(
                    f"the kernel leads from {view.here} to {view.there}, but not where in it. Give a move for {name}."
                )
            moves[name] = Matrix([1] if view.destination.size == 1 else np.eye(view.origin.size))
    moved: set[str] = set()
    for axis, rule in moves.items():
        space.index(axis)
        with located(f"the move of {axis}"):
            if twice := moved.intersection(own := rule.moved(scope, axis)):
                raise InputError(f"{twice.pop()} is moved twice, once by a joint density. Remove one of the moves.")
        yield rule, axis, scope.seeing(views)
        moved.update(own)
        views = {
            name: AxisView(view.whole, None, view.there, view.there) if name in own else view
            for name, view in views.items()
        }


def _joined(seasons: Sequence[Season], scope: Scope) -> Iterator[Season]:
    """The seasons, with each run that passes through stages of its own made one."""
    waiting: list[Season] = []
    for place, season in enumerate(seasons):
        axis = next(iter(season.moves), "")
        is_plain = len(season.moves) == 1 and not season.parts and axis in scope.space.axes
        shape = stated_shape(season.moves[axis]) if is_plain else None
        if waiting and not (shape and axis in waiting[0].moves):
            raise InputError(
                "a season follows one that leads to other stages. Give it one matrix, along the same axis."
            )
        if shape and shape[0] != scope.space.axes[axis].size and place < len(seasons) - 1:
            waiting.append(season)
        elif waiting:
            run, waiting = [*waiting, season], []
            yield Season(run[0].rate, {axis: SeasonalMatrices([x.moves[axis] for x in run], [x.rate for x in run[1:]])})
        else:
            yield season


def rules_of(kernel: Kernel, scope: Scope) -> Iterator[tuple[Rule, str | None, Scope]]:
    """Each rate and move that the kernel states, with its axis and what it sees."""
    for season in _joined(definition_of(kernel).seasons, scope):
        yield from _season_rules(season, scope)


def _warn_of_copies(steps: Sequence[Step]) -> None:
    """A copy is made before the move that should read the old value, or after the move has replaced that."""
    for place, step in enumerate(steps):
        readers = [
            i for i, other in enumerate(steps) if other.axis not in (None, step.axis) and step.axis in other.rule.names
        ]
        if step.axis and readers and (source := copied_axis(step.built, step.scope, step.axis)):
            is_moved = any(other.axis == source for other in steps[:place])
            if readers[-1] > place or is_moved:
                step.built.concerns.append(
                    f"it copies {source}, and moves act in turn, so {steps[readers[-1]].axis} does not see last step's "
                    f"{source}. For a memory, make the axis Lag({source!r}), and give it no move."
                )


def steps_of(kernel: Kernel, scope: Scope, births: bool) -> Iterator[Step]:
    """Those in numbers, and then the moves that lags, ages and environments make by themselves."""
    rules, steps, axes = list(rules_of(kernel, scope)), list[Step](), scope.space.axes
    each_moved = [rule.moved(scope, axis) if isinstance(rule, MoveRule) and axis else [] for rule, axis, _ in rules]
    moved = {name for names in each_moved for name in names}
    waiting = {source: lag for source, lag in lags_in(axes).items() if lag not in moved and axes[lag].size > 1}
    for (rule, axis, seeing), names in zip(rules, each_moved, strict=True):
        lagged = [
            x for x in names if x in waiting and not (births and cast(Lag, lag_of(axes[waiting[x]])).newborn == "own")
        ]
        if lagged and lagged != [axis]:
            raise InputError(
                f"{lagged[-1]} has a Lag, and moves by a joint density. Give the density for {lagged[-1]}."
            )
        step = Step(rule, axis, seeing, built_for(rule, seeing, axis), lag=waiting.pop(lagged[0]) if lagged else None)
        steps.append(replace(step, built=step.with_memory(step.built)) if lagged else step)
    if not births and len(moved) > 1:
        _warn_of_copies(steps)
    yield from steps
    for source, lag in waiting.items():
        yield Step(own_value := CopyOf(source), lag, scope, own_value.build(scope, lag))
    for name in scope.space.names:
        if name not in moved and (matrix := scope.space.axes[name].default_move(births)) is not None:
            formula = getattr(scope.space.axes[name], "formula", None)
            own = OwnChain(formula) if formula else Matrix(matrix)
            yield Step(own, name, scope, own.build(scope, name), default=True)


def estimate_bytes(kernel: Kernel, scope: Scope) -> float:
    rules = rules_of(kernel, scope)
    return sum(rule.estimate_bytes(seeing, axis) for rule, axis, seeing in rules if isinstance(rule, MoveRule) and axis)
