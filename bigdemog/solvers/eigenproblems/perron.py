"""The Perron root and vectors of any non-negative U + F, reducible or not.

The root is the largest among those of the communicating classes. Its vectors are found on that
class, and carried to the states downstream (right vector) or upstream (left) by one solve each.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import ConvergenceError
from bigdemog.operators import graph
from bigdemog.operators.columns import TINY
from bigdemog.operators.operator import Operator
from bigdemog.parallel import both, one_blas_thread
from bigdemog.solvers.eigenproblems.classes import CommunicatingClasses
from bigdemog.solvers.eigenproblems.irreducible import class_pair
from bigdemog.solvers.eigenproblems.pair import Pair
from bigdemog.solvers.eigenproblems.squaring import by_squaring
from bigdemog.solvers.solves.choice import Choice
from bigdemog.solvers.solves.resolvent import Resolvent


@dataclass(frozen=True)
class Perron:
    """The dominant eigenvalue. `right` sums to 1 and, unless `defective`, left′right = 1."""

    value: float
    right: Array
    left: Array
    #: Gives bounds on the value that are proved. It takes a few products.
    bracket: Callable[[], tuple[float, float]]
    method: str
    #: A mask of the class that sets the value.
    states: Array
    #: Whether a cycle of that class passes through F.
    renews: bool
    #: The largest root among the classes that do; 0 if there is none.
    renewing_value: float
    #: How many classes have this root.
    multiplicity: int = 1
    #: Whether one of those leads to another, so that left′right = 0.
    defective: bool = False


class _Extension:
    """Carries the vector of a leading class through all states that do not share its root."""

    def __init__(self, resolvent: Resolvent, F: Operator, leading: Array, value: float) -> None:
        self._resolvent, self._F, self._leading, self._value = resolvent, F, leading, value
        self._A = resolvent.operator + F

    @cached
    def _rest(self) -> Resolvent:
        return self._resolvent.leaving(~self._leading).plus(self._F.leaving(~self._leading))

    def __call__(self, members: Array, part: Array, transposed: bool) -> Array | None:
        """The whole vector, or None if it flows into another leading class and so is no eigenvector."""
        x = np.zeros(self._A.size)
        x[members] = part
        flow = self._A.apply(x, transposed) * ~self._leading
        if flow.any():
            try:
                x += np.maximum(self._rest.solve(flow, self._value, transposed), 0) * ~self._leading
            except ConvergenceError:
                if np.isfinite(self._rest.estimate(flow, self._value, transposed)).all():
                    raise
                raise ConvergenceError(
                    f"λ is {self._value:.10g}, but its vectors span more orders of magnitude than numbers can hold, as "
                    "they do along a long chain of one-way moves. Use fewer, larger states along the chain."
                ) from None
        others = self._leading.copy()
        others[members] = False
        if others.any() and self._A.apply(x, transposed)[others].max() > 1e-13 * self._value * x.max():
            return None
        return x


def _widened(bracket: Callable[[], tuple[float, float]], share: float) -> tuple[float, float]:
    lower, upper = bracket()
    return lower * (1 - share), upper * (1 + share)


def perron(resolvent: Resolvent, F: Operator, use_arpack: bool = False) -> Perron:
    """The Perron root and vectors of U + F, where U is the operator of `resolvent`."""
    own, A = resolvent.along_with(F), resolvent.operator + F
    slack = sum(getattr(factor, "error", 0) for term in A.terms for factor in term.factors)
    with np.errstate(all="ignore"), one_blas_thread(F.size):
        quick = by_squaring(A, F) if resolvent.solver == "auto" and not use_arpack and F.size > TINY else None
        if quick:
            found = _of_one_class(*quick, True)
            return replace(found, bracket=partial(_widened, found.bracket, slack))
        reduction = own.reduction
        found = reduced_perron(own.choice, reduction.reduced[1], use_arpack)
        found = replace(found, bracket=partial(_widened, found.bracket, slack + reduction.rounding))
        if not reduction.axes:
            return found
        if found.value == 0:
            return _nilpotent(A)
        # A state is in a class of the reduced operator if a node of that class leads to it, and it leads to one.
        nodes = found.states.astype(float)
        states = (reduction.right(nodes) > 0) & (reduction.left(nodes, (1.0, 1.0)) > 0)
        w, v = reduction.right(found.right), reduction.left(found.left, (1.0, 1.0))
        w /= w.sum()
        v /= v.sum() if found.defective else v @ w
    return replace(found, right=w, left=v, states=states, method=own.described(found.method))


def _of_one_class(pair: Pair, states: Array, renews: bool) -> Perron:
    w = pair.right / pair.right.sum()
    v = pair.left / (pair.left @ w)
    return Perron(pair.value, w, v, lambda: pair.bounds, pair.method, states, renews, pair.value * renews)


def reduced_perron(choice: Choice, F: Operator, use_arpack: bool = False, entrywise_accurate: bool = False) -> Perron:
    """The same for operators that are taken as they are, where U is the operator of `choice`."""
    F = F if F.column_grid.any() else Operator(F.shape, [])
    A, survey = choice.operator + F, choice.survey
    # The compiled walk leaves the interpreter free to choose the solver.
    walked = 10 * A.work if graph.edges_of(A) > graph.ASSEMBLE_UP_TO and A.size > TINY else 0
    _, labels = both(lambda: choice.rehearsal if walked else None, partial(graph.classes, A), walked)
    if labels.max() < 0:
        return _nilpotent(A)
    cyclic = labels >= 0
    if labels.max() == 0 and (cyclic.all() or cyclic.sum() > TINY):
        renews = bool(F.apply(cyclic.astype(float))[cyclic].any())
        return _of_one_class(class_pair(choice, F, cyclic, renews, use_arpack, entrywise_accurate), cyclic, renews)

    classes = CommunicatingClasses(choice, F, labels, use_arpack, entrywise_accurate)
    largest = int(classes.sizes.argmax())
    if 2 * classes.sizes[largest] > classes.sizes.sum() and not classes.assembled[largest] and not entrywise_accurate:
        # One large class beside a few small ones nearly always leads. Its vectors are then those of the whole.
        with suppress(ConvergenceError):
            states, renews = labels == largest, classes.renews(largest)
            pair = class_pair(choice, F, states, renews, use_arpack) if renews else None
            others = np.delete(np.arange(len(classes.sizes)), largest)
            if pair and not classes.leaders(others, pair.value * (1 - 1e-6)):
                return _of_one_class(pair, states, renews)
    leaders = classes.leaders(np.arange(len(classes.sizes)))
    value = max(classes.pair(label).value for label in leaders)
    extend = _Extension(Resolvent(survey.operator, survey.solver, survey.names), F, np.isin(labels, leaders), value)

    def first_that_extends(candidates: list[int], transposed: bool) -> tuple[int, Array]:
        for label in candidates:
            pair = classes.pair(label)
            x = extend(classes.members(label), pair.left if transposed else pair.right, transposed)
            if x is not None:
                return label, x
        raise AssertionError("classes are partially ordered, so one of them is last")

    chosen, w = first_that_extends(leaders, False)
    source, v = first_that_extends([chosen, *reversed(leaders)], True)
    w /= w.sum()
    renewing = [chosen] if classes.renews(chosen) else classes.leaders(classes.renewing())
    return Perron(
        value,
        w,
        v / (v @ w if source == chosen else v.sum()),
        classes.bracket(),
        classes.pair(chosen).method,
        labels == chosen,
        classes.renews(chosen),
        classes.pair(renewing[0]).value if renewing else 0.0,
        len(leaders),
        defective=source != chosen,
    )


def renewing_root(choice: Choice, F: Operator) -> tuple[float, float]:
    """The largest root among the classes with a cycle through F, and its elasticity to F; zeros if there is none."""
    labels = graph.classes(choice.operator + F)
    classes = (
        CommunicatingClasses(choice, F, labels, use_arpack=False, entrywise_accurate=True)
        if labels.max() >= 0
        else None
    )
    if classes is None or not len(classes.renewing()):
        return 0.0, 0.0
    label = classes.leaders(classes.renewing())[0]
    pair, members, w = classes.pair(label), classes.members(label), np.zeros(F.size)
    w[members] = pair.right
    return pair.value, float(pair.left @ F.apply(w)[members] / (pair.value * pair.left @ pair.right))


def _nilpotent(A: Operator) -> Perron:
    """No path returns, so the root is 0. Its vectors lie on the states that no edge leaves, or enters."""
    w = (A.column_sums == 0).astype(float)
    v = (A.apply(np.ones(A.size)) == 0).astype(float)
    w /= w.sum()
    overlap = float(v @ w)
    method = "the graph, which has no cycle"
    return Perron(0.0, w, v / (overlap or v.sum()), lambda: (0.0, 0.0), method, w > 0, False, 0.0, A.size, not overlap)
