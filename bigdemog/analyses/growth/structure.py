"""The life cycle as a graph, and the spectrum: what decides whether, and how fast, a population settles."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, profile, register
from bigdemog.analyses.machinery.result import Result, Undefined, fact, per_state, scalar, settled
from bigdemog.analyses.machinery.start import Start
from bigdemog.arrays import Array, frozen
from bigdemog.errors import warn
from bigdemog.model.inputs import whole_number
from bigdemog.model.model import Model, core_of
from bigdemog.operators import graph
from bigdemog.operators.operator import Operator
from bigdemog.solvers.eigenproblems.perron import Perron, perron
from bigdemog.solvers.eigenproblems.spectrum import eigenvectors, leading_eigenvalues

if TYPE_CHECKING:
    from xarray import DataArray


# On a larger model the spectrum takes far longer than the rest of a summary, so it waits to be asked for.
_QUICK = 700


def dominant_period(calculus: Calculus) -> int:
    """The period of the class that sets λ; 0 if λ is 0."""
    found = calculus.structure
    return calculus.core.shared("period", lambda: graph.period(calculus.core.A, found.states) if found.value else 0)


class Structure(Result):
    """Which states lead to which, from `structure`."""

    _summary = ("class_count", "is_irreducible", "period", "is_primitive", "is_ergodic")

    @cached_property
    def _labels(self) -> Array:
        return graph.classes(self._calculus.core.A)

    @fact
    def classes(self) -> DataArray:
        """Each state's irreducible class, numbered from 0 in order of first state; −1 if nothing leads back to it."""
        space = self._calculus.space
        in_order = space.to_user(self._labels).ravel()
        numbers = np.argsort(np.argsort(np.unique(in_order[in_order >= 0], return_index=True)[1]))
        return space.labelled(np.append(numbers, -1)[self._labels], "classes")

    @fact
    def class_count(self) -> int:
        """The number of those classes."""
        return int(self._labels.max()) + 1

    @fact
    def is_irreducible(self) -> bool:
        """Whether every state leads to every other."""
        return bool((self._labels == 0).all())

    @fact
    def period(self) -> int:
        """The greatest common divisor of the lengths of the cycles in the class that sets λ."""
        return dominant_period(self._calculus)

    @fact
    def is_primitive(self) -> bool:
        """Whether the model is irreducible with period 1."""
        return self.is_irreducible and self.period == 1

    @fact
    def is_ergodic(self) -> bool:
        """Whether every start grows at λ in the long run, with the same mean structure."""
        found = self._calculus.structure
        return (
            found.multiplicity == 1
            and found.value > 0
            and bool(graph.reaching(self._calculus.core.A, found.states).all())
        )


@checked("graph", takes_two_sexes=True)
def structure(model: Model) -> Structure:
    """The irreducible classes of a model, its period, and whether it is ergodic.

    The life cycle is read as a graph, in which one state leads to another by survival or by birth. An irreducible class
    is a largest set of states that all lead to each other. Use this to find states that are cut off, or to see why a
    population keeps cycling or depends on its start.

    Parameters
    ----------
    model
        A `Model`.

    Returns
    -------
    Structure
        `classes` numbers each state's class from 0, with −1 for a state that nothing leads back to, and `class_count`
        counts them. `is_irreducible` says whether every state leads to every other. `period` is the greatest common
        divisor of the lengths of the cycles in the class that sets λ. `is_primitive` means irreducible with period 1.
        `is_ergodic` says whether every start grows at λ in the long run, with the same mean structure.

    Examples
    --------
    >>> biennial = bd.Model.from_matrices([[0, 0], [0.5, 0]], [[0, 3], [0, 0]])
    >>> result = bd.structure(biennial)
    >>> result.is_irreducible, result.period, result.is_primitive
    (True, 2, False)
    """
    return Structure(Calculus(core_of(model, split=False)))


class Spectrum(Result):
    """The leading eigenvalues of A, from `spectrum`."""

    def __init__(self, calculus: Calculus, count: int) -> None:
        super().__init__(calculus, count)
        self._count = min(count, calculus.space.size)

    def _leading(self, count: int) -> Array:
        core, found, period = self._calculus.core, self._calculus.structure, dominant_period(self._calculus)
        if period >= count and found.multiplicity == 1:
            turns = np.arange(1, count + 1) // 2 * (-1) ** np.arange(1, count + 1)
            return np.asarray(found.value * np.exp(2j * np.pi * turns / period))
        return core.shared(
            ("spectrum", count), lambda: leading_eigenvalues(core.A, graph.classes(core.A), found, count)
        )

    @fact
    def eigenvalues(self) -> Array:
        """Complex numbers, the largest in modulus first."""
        return frozen(self._leading(self._count))

    @scalar
    def damping_ratio(self) -> Value:
        """λ over the modulus of the next eigenvalue. At 1, the population never settles."""
        found = self._calculus.structure
        if not found.value:
            raise Undefined("λ is 0, so there is no damping ratio.")
        if found.multiplicity > 1 or dominant_period(self._calculus) > 1:
            self._calculus.without_derivative("the damping ratio where it is 1")
            return 1.0
        moduli = np.abs(self._leading(2))
        if not (len(moduli) > 1 and moduli[1] > 1e-13 * found.value):
            raise Undefined("", np.inf)
        return self._calculus.perron()[0] / (self._second_modulus() if self._calculus.differentiates else moduli[1])

    def _second_modulus(self) -> Value:
        """|λ₂| as Re(v₂′A w₂ |λ₂| / λ₂), which has its derivative since the vectors' changes drop out."""
        calculus, (_, second, *others) = self._calculus, self._leading(min(4, self._calculus.space.size))
        if len(others) > (is_pair := abs(second.imag) > 1e-7 * abs(second)) and abs(others[int(is_pair)]) > abs(
            second
        ) * (1 - 1e-7):
            calculus.without_derivative("the damping ratio where several eigenvalues share the second modulus")
        w, v = eigenvectors(calculus.core.A, second)
        v = v * abs(second) / second
        real, imaginary = (calculus.U(x) + calculus.F(x) for x in (w.real.copy(), w.imag.copy()))
        return v.real @ real - v.imag @ imaginary


@checked("population", omits_regulation=True)
def spectrum(model: Model, count: int = 3) -> Spectrum:
    """The `count` eigenvalues of largest modulus, and the damping ratio.

    The first eigenvalue of the projection matrix A is the growth rate λ. The others describe how departures from the
    stable distribution fade, and complex or negative ones make them oscillate. The damping ratio is λ / |λ₂|, where λ₂
    is the next eigenvalue in modulus.

    Parameters
    ----------
    model
        A `Model`.
    count
        The number of eigenvalues. A model with fewer states gives one for each state.

    Returns
    -------
    Spectrum
        `eigenvalues` is an array of complex numbers, the largest in modulus first. `damping_ratio` is the factor by
        which a disturbance of the structure shrinks each step in the long run. At 1 the population never settles, and
        it is infinite if all the other eigenvalues are 0.

    Examples
    --------
    >>> result = bd.spectrum(bd.example("right_whale"))
    >>> np.abs(result.eigenvalues).round(3).tolist()
    [1.024, 0.793, 0.508]
    >>> round(result.damping_ratio, 3)
    1.292
    """
    return settled(Spectrum(Calculus(core_of(model, split=False)), whole_number(count, "count")), "damping_ratio")


class QuasiStationary(Result):
    """The survivors of a cohort in the long run, from `quasi_stationary`."""

    def __init__(self, calculus: Calculus, start: Start | None) -> None:
        super().__init__(calculus, start)
        self._start = start

    @cached_property
    def _pair(self) -> Perron:
        self._calculus.without_derivative("the quasi-stationary distribution")
        core, resolvent = self._calculus.core, self._calculus.core.resolvent
        if self._start and not (met := graph.reached(core.U, self._start(self._calculus) > 0)).all():
            resolvent = resolvent.leaving(met)
        return perron(resolvent, Operator(core.space.shape, []))

    @scalar
    def survival(self) -> Value:
        """Their chance of surviving each further step: the dominant eigenvalue of U."""
        return self._pair.value

    @per_state
    def distribution(self) -> Value:
        """Their shares by state."""
        if not self._pair.value:
            raise Undefined(
                "every life ends within a fixed number of steps, so there is no quasi-stationary distribution."
            )
        return self._pair.right


@checked("survivors")
def quasi_stationary(model: Model, start: Any = None) -> QuasiStationary:
    """The distribution that the living members of a cohort settle to, and their survival.

    As a cohort ages, the shares of its survivors in each state approach the dominant right eigenvector of the survival
    matrix U. Births play no part. Only the states that the cohort can reach are considered.

    Parameters
    ----------
    model
        A `Model`.
    start
        Where the cohort starts, as for `longevity`: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default here is a cohort that has members in every state.

    Returns
    -------
    QuasiStationary
        `distribution` holds the survivors' shares by state. `survival` is their chance of surviving each further step,
        the dominant eigenvalue of U. If every life ends within a fixed number of steps, `survival` is 0 and there is no
        distribution.

    Examples
    --------
    >>> result = bd.quasi_stationary(bd.example("right_whale"))
    >>> round(result.survival, 4)
    0.9713
    >>> result.distribution.values.round(3).tolist()
    [0.0, 0.0, 0.641, 0.191, 0.168]
    """
    core = core_of(model)
    require_probabilities(core)
    calculus = Calculus(core)
    result = QuasiStationary(calculus, None if start is None else Start(core.space, start))
    born = core.F.apply(np.ones(core.space.size)) > 0
    if start is None and result.survival and born.any() and not graph.reaching(core.U, result._pair.states)[born].any():
        warn(
            f"the survival {result.survival:.6g} is that of {core.space.state(result._pair.states.argmax())}, "
            "which no newborn reaches. For a cohort of newborns, give `start`."
        )
    if result.survival and result._pair.multiplicity > 1:
        warn("the quasi-stationary distribution is not unique: several classes keep their members equally well.")
    return result


register(Analysis(structure, Structure, title="Structure", figures={"classes": Drawing("results.classes")}))


register(
    Analysis(
        spectrum,
        Spectrum,
        title="Convergence",
        applies=lambda core, request: core.space.size <= _QUICK or core.is_unsplit,
        place=8,
        meanings={"damping_ratio": "How fast the structure settles: disturbances shrink by this factor each step."},
        figures={"eigenvalues": Drawing("results.eigenvalues")},
        needs_split=False,
        call=lambda model, request: spectrum(model, 2),
    )
)


register(
    Analysis(
        quasi_stationary,
        QuasiStationary,
        title="Survivors in the long run",
        figures={"distribution": profile("distribution", "quasi-stationary distribution", adds_up=True)},
    )
)
