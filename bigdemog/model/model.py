"""The one model type."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bigdemog import memory
from bigdemog.display import Displayed, Rows
from bigdemog.errors import InputError, collected, located, pooled, unknown, warn
from bigdemog.model import shortcuts
from bigdemog.model.axes import Axis, Classes
from bigdemog.model.built.core import Core
from bigdemog.model.built.dynamics import Dynamics
from bigdemog.model.built.projection import Projection
from bigdemog.model.drivers import Driver, correlated_pairs
from bigdemog.model.fluctuations import Fluctuations
from bigdemog.model.formulas.formula import POPULATION, with_predictors_bound
from bigdemog.model.inputs import brief, finite_array
from bigdemog.model.kernel import Kernel, definition_of
from bigdemog.model.labels import by_its_labels, carries_labels
from bigdemog.model.lags import Lag, lag_of, with_lags
from bigdemog.model.offspring import Offspring, as_offspring, quantities_of
from bigdemog.model.parts import Parts, meshes
from bigdemog.model.states import readings
from bigdemog.model.states.quantities import Scope
from bigdemog.model.states.space import Space
from bigdemog.portable import made_by
from bigdemog.solvers.solves.survey import SOLVERS

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray


class _Parameters(dict[str, Any]):
    """The parameters of a model that exists. Once it is frozen, they may hold the population."""

    #: Those that stand for totals.
    held = frozenset[str]()


def _parameters(values: Mapping[str, Any], held: Iterable[str]) -> _Parameters:
    found = _Parameters(values)
    found.held = frozenset(held)
    return found


class Model(Displayed):
    """A structured population: axes, and kernels for survival and reproduction.

    The expected counts by state follow n(t + 1) = A n(t), where A = U + F. The survival kernels add up to U, and the
    reproduction kernels to F, each with column = from. Analyses such as `growth` take the model as their first
    argument.

    If you have matrices, use `from_matrices`, `from_projection`, `from_years`, `from_groups` or `from_leslie`. A model
    does not change once built: `with_parameters` and the other `with_` methods return copies.

    Parameters
    ----------
    axes
        A dict from name to `Ages`, `Mesh`, `Classes`, `Parts`, `Environment` or `Lag`. The states are their
        product, with the last axis fastest when flattened.
    survival, reproduction
        A `Kernel`, or a list of them to add up.
    parameters
        Named numbers or arrays that rates can use.
    offspring
        The law of the number of offspring: "poisson", "bernoulli", "fixed", or an `Offspring`.
    fluctuations
        The covariances of rates that vary from year to year.
    drivers, correlations
        A dict from name to `Driver`: numbers drawn afresh each year. And one from pairs of names to the
        correlation of their normal scores.
    totals
        A dict from name to a weight by state, a set of states, or a `Total`. Rates can name these sums
        over the current individuals, and always `population`, their number.
    regulation
        A `Ceiling`, `Vacancies`, a function of `survivors`, or a list of those, in order.
    solver
        How to solve with I − U: "auto", "substitution", "lu", "band", "krylov" or "amg".
    name
        A title for summaries.
    time_step
        The length of a step in words, such as "5 years", which is shown beside every result.

    Examples
    --------
    >>> model = bd.Model(
    ...     {"age": bd.Ages(2, open_ended=True)},
    ...     survival=bd.Kernel("s"),
    ...     reproduction=bd.Kernel("b * age"),
    ...     parameters={"s": 0.5, "b": 1.5},
    ... )
    >>> model.A.toarray().tolist()
    [[0.0, 1.5], [0.5, 0.5]]
    >>> round(float(bd.growth(model).rate), 3)
    1.151
    """

    #: The warnings of the reader that made the model, which a report repeats.
    _caveats: tuple[str, ...] = ()
    #: The description and the source in its file.
    _about: Mapping[str, str] = MappingProxyType({})
    _is_cautious = False

    @pooled()
    def __init__(
        self,
        axes: Mapping[str, Axis | Lag],
        *,
        survival: Kernel | Sequence[Kernel],
        reproduction: Kernel | Sequence[Kernel] | None = None,
        parameters: Mapping[str, Any] | None = None,
        offspring: str | Offspring = "poisson",
        fluctuations: Fluctuations | None = None,
        drivers: Mapping[str, Driver] | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        totals: Mapping[str, Any] | None = None,
        regulation: Any = None,
        solver: str = "auto",
        name: str = "",
        time_step: str = "",
    ) -> None:
        if isinstance(parameters, Mapping) and POPULATION in parameters and not isinstance(parameters, _Parameters):
            raise InputError(f"the name {POPULATION!r} is reserved for current numbers. Rename the parameter.")
        held = getattr(parameters, "held", frozenset[str]())
        if isinstance(parameters, Mapping) and any(map(carries_labels, parameters.values())):
            parameters = _checked_parameters(parameters, _checked_axes(axes, _checked_parameters(parameters, {})))
        parameters = _checked_parameters(parameters, {})
        self.axes = MappingProxyType(_checked_axes(axes, parameters))
        stated = _kernels(survival, "survival"), _kernels(reproduction, "reproduction"), offspring, drivers, totals
        stated, estimates = with_predictors_bound(stated, self.axes)
        self.survival, self.reproduction, offspring, drivers, totals = stated
        fitted = _checked_parameters({name: value for name, (value, _, _) in estimates.items()}, {})
        self.parameters = MappingProxyType(fitted | parameters)
        if any(definition_of(kernel).offspring or definition_of(kernel).after_survival for kernel in self.survival):
            raise InputError("a survival kernel has an option for births. Put it on a reproduction kernel.")
        if solver not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        if not isinstance(fluctuations, Fluctuations | None):
            raise InputError(f"fluctuations is {brief(fluctuations)}. Give Fluctuations(rates, covariance).")
        self.offspring, self.fluctuations, self.name = offspring, fluctuations, str(name)
        space = Space(self.axes)
        #: The length of each axis, and the number of states.
        self.shape, self.size = space.user_shape, space.size
        self._dynamic = {
            "drivers": drivers,
            "correlations": correlated_pairs(correlations),
            "totals": totals,
            "regulation": regulation,
        }
        self._dynamic = {key: copy.copy(each) for key, each in self._dynamic.items()}
        law = as_offspring(offspring)
        self._used = {name for each in quantities_of(law).values() for name in each.names}.union(
            *(definition_of(kernel).names for kernel in (*self.survival, *self.reproduction))
        )
        taken = {*self.axes, *self.parameters}
        for name in (name for each in (drivers, totals) if isinstance(each, Mapping) for name in each):
            _check_name(name, "driver or total")
            if name in taken:
                raise InputError(
                    f"the name {name} is used twice among axes, parameters, drivers and totals. Rename one."
                )
            taken.add(name)
        try:
            self._core = self._built(space, held, law, solver)
        except InputError as error:
            if not (drivers or totals or POPULATION in self._used):
                raise
            # A rate may be valid only in a smaller population, or only for the values that a driver can take.
            self._is_cautious = True
            try:
                self._core = self._built(space, held, law, solver)
            except InputError:
                raise error from None
        self._core.estimates = estimates
        self.time_step = self._core.time_step = str(time_step)

    def _built(self, space: Space, held: frozenset[str], law: Offspring, solver: str) -> Core:
        dynamics = self._dynamics(space)
        known = {**self.parameters, **dynamics.reference}
        local = frozenset(name for name in (*held, *dynamics.totals) if np.ndim(known[name]))
        scope = Scope(space, known, varying=local, totals=held.union(dynamics.totals))
        return Core(scope, self.survival, self.reproduction, law, self.fluctuations, dynamics, solver)

    def _dynamics(self, space: Space) -> Dynamics:
        kernels = [*self.survival, *self.reproduction]
        return Dynamics(
            Scope(space, self.parameters),
            **self._dynamic,
            kernels=kernels,
            used=self._used,
            is_cautious=self._is_cautious,
        )

    @classmethod
    def from_matrices(
        cls,
        U: Any,
        F: Any = None,
        C: Any = None,
        offspring: str | Offspring = "poisson",
        *,
        stages: Any = None,
        **options: Any,
    ) -> Self:
        """A model with the one axis `stage`, from matrices of survival, fertility and clonal reproduction.

        Each is dense or scipy.sparse, with column = from. `stages` names the stages.

        Examples
        --------
        >>> model = bd.Model.from_matrices([[0, 0], [0.5, 0.8]], [[0, 1], [0, 0]], stages=["young", "adult"])
        >>> round(float(bd.growth(model).rate), 3)
        1.212
        """
        return cls(**shortcuts.matrices(U, F, C, stages), offspring=offspring, **options)

    @classmethod
    def from_projection(cls, A: Any, fertility: Any = None, *, stages: Any = None, **options: Any) -> Self:
        """A model with the one axis `stage`, from a projection matrix and a statement of which entries are births.

        `fertility` is "first_row", or a matrix that is true, or 1, at those entries. Without it the split into
        survival and reproduction is not known, and only the analyses that need A alone apply.
        A list, a dict or a stack of matrices stands for years, with the options of `from_years`.

        Examples
        --------
        >>> model = bd.Model.from_projection([[0, 1], [0.5, 0.8]], "first_row")
        >>> model.F.toarray().tolist()
        [[0.0, 1.0], [0.0, 0.0]]
        """
        if not shortcuts.is_one_matrix(A) and shortcuts.is_one_matrix(next(iter(shortcuts.listed(A, "year")[0]), None)):
            law = [options.pop(name, None) for name in ("years", "weights", "chain")]
            return cls(**shortcuts.yearly_projection(A, fertility, stages, *law), **options)
        return cls(**shortcuts.projection(A, fertility, stages), **options)

    @classmethod
    def from_years(
        cls,
        U: Any,
        F: Any = None,
        C: Any = None,
        *,
        stages: Any = None,
        years: Any = None,
        weights: Any = None,
        chain: Any = None,
        **options: Any,
    ) -> Self:
        """A model with the axes `year` and `stage`, from one set of matrices for each year.

        Each of U, F and C is a list, a dict by year, or a stack with the years first. One matrix stands for the
        same in all years. Years are drawn independently and with equal chances, unless `weights` gives their
        relative chances, or `chain` a Markov matrix with column = from. `years` names them.

        Examples
        --------
        >>> U = {2020: [[0, 0], [0.4, 0.7]], 2021: [[0, 0], [0.6, 0.9]]}
        >>> model = bd.Model.from_years(U, [[0, 1], [0, 0]])
        >>> round(float(bd.stochastic_growth(model).mean_rate), 3)
        1.212
        """
        return cls(**shortcuts.years(U, F, C, stages, years, weights, chain), **options)

    @classmethod
    @pooled()
    def from_groups(
        cls,
        U: Any,
        F: Any = None,
        D: Any = None,
        H: Any = None,
        *,
        stages: Any = None,
        groups: Any = None,
        **options: Any,
    ) -> Self:
        """A model with the axes `stage` and `group` (Caswell 2009; van Daalen & Caswell 2020).

        `U[i]` and `F[i]` act on the stages within group i. `D[j]` then moves a survivor now in stage j
        among the groups, and `H[j]` allocates a newborn in stage j. One matrix stands for a list of
        equal ones. By default survivors keep their group and offspring inherit it.

        Examples
        --------
        >>> frail, robust = [[0, 0], [0.4, 0.7]], [[0, 0], [0.6, 0.9]]
        >>> model = bd.Model.from_groups([frail, robust], [[0, 1], [0, 0]], H=[[0.5, 0.5], [0.5, 0.5]])
        >>> round(float(bd.growth(model).rate), 3)
        1.243
        """
        return cls(**shortcuts.groups(U, F, D, H, stages, groups, options.get("parameters")), **options)

    @classmethod
    def from_leslie(cls, survival: Any, fecundity: Any, *, open_ended: bool = False, **options: Any) -> Self:
        """A model with the one axis `age`, from the subdiagonal and the first row of a Leslie matrix.

        The last class dies, whatever its survival, unless `open_ended` keeps its survivors in it.

        Examples
        --------
        >>> model = bd.Model.from_leslie([0.5, 0.8, 0], [0, 1, 2])
        >>> round(float(bd.growth(model).rate), 3)
        1.106
        """
        return cls(**shortcuts.leslie(survival, fecundity, open_ended), **options)

    @property
    def _held(self) -> frozenset[str]:
        return self._core.scope.totals.intersection(self.parameters)

    def _definition(self) -> dict[str, Any]:
        return {
            "axes": dict(self.axes),
            "survival": self.survival,
            "reproduction": self.reproduction,
            "parameters": _parameters(self.parameters, self._held),
            "offspring": self.offspring,
            "fluctuations": self.fluctuations,
            **{key: copy.copy(each) for key, each in self._dynamic.items()},
            "solver": self._core.solver,
            "name": self.name,
            **({"time_step": self.time_step} if self.time_step else {}),
        }

    def _changed(self, **changes: Any) -> Self:
        model = type(self)(**self._definition() | changes)
        model._caveats, model._about = self._caveats, self._about
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        # Factorisations do not pickle, and a definition is far smaller than its operators.
        return _rebuild, (type(self), self._definition())

    def __copy__(self) -> Self:
        return self

    def with_parameters(self, /, **values: Any) -> Self:
        """A copy with some parameters changed. Only the rates and moves that name them are built again.

        Examples
        --------
        >>> model = bd.Model({"age": bd.Ages(1, open_ended=True)}, survival=bd.Kernel("s"), parameters={"s": 0.5})
        >>> round(float(bd.longevity(model.with_parameters(s=0.8), {"age": 0}).mean), 3)
        5.0
        """
        parameters, core = changed_parameters(self.parameters, values), self._core
        values = {k: _checked_parameters({k: x}, axes_of_parameter(self, k))[k] for k, x in values.items()}
        chains = (axis.formula.names for axis in core.space.environments.values() if axis.formula)
        is_reshaped = any(np.shape(x) != np.shape(self.parameters[name]) for name, x in values.items())
        if is_reshaped or core.feedback or type(self) is not Model or any(values.keys() & each for each in chains):
            return self._changed(parameters=_parameters(parameters, self._held))
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        vars(model)["parameters"] = MappingProxyType(parameters | values)
        with pooled():
            dynamics = model._dynamics(core.space) if core.dynamics.reference or core.dynamics.rules else core.dynamics
            values |= {k: x for k, x in dynamics.reference.items() if np.any(x != core.dynamics.reference[k])}
            try:
                model._core = core.with_values(values, dynamics=dynamics)
            except InputError:
                return self._changed(parameters=_parameters(parameters, self._held))
            model._core.check()
        return model

    @property
    def covariance(self) -> DataFrame:
        """That of the parameters of fitted rates, labelled by element. Separate fits are independent."""
        return self._core.fitted_covariance()

    def with_cells(self, /, **cells: int) -> Self:
        """A copy with the named meshes cut into other numbers of cells."""
        return self._changed(axes=changed_cells(self.axes, cells))

    def with_environment(self, /, **chains: Any) -> Self:
        """A copy in which each named environment has another matrix or probabilities, or is held at one label."""
        environments = self._core.space.environments
        for name in chains:
            if name not in environments:
                raise unknown("environment", name, environments)
        return self._changed(axes={**self.axes, **{name: environments[name].moved_by(chains[name]) for name in chains}})

    def with_fluctuations(self, fluctuations: Fluctuations | None) -> Self:
        """A copy whose rates vary over years with these covariances."""
        return self._changed(fluctuations=fluctuations)

    def frozen(self, /, **values: float) -> Self:
        """The linear model in which each driver and total is a parameter, with no regulation.

        Unless a value is given, a driver is at its mean, the time is 0, and a total is 0, as for a rare population.
        It leaves out all variation in the drivers, and all response of the totals.
        """
        dynamics = self._core.dynamics
        if not dynamics.can_freeze:
            raise InputError(
                "births that follow survival within a step have no frozen form. State them per parent instead."
            )
        held = changed_parameters(dynamics.reference | dynamics.totals_of(0.0), values)
        for name, total in dynamics.totals.items():
            if total.is_local:
                grid = self._core.space.grid(held[name], name)
                held[name] = total.as_parameter(np.broadcast_to(grid, total.shape))
        parameters = _parameters(self.parameters | held, self._core.scope.totals)
        return self._changed(parameters=parameters, **dict.fromkeys(self._dynamic))

    def with_solver(self, solver: str) -> Self:
        """A copy that solves by the named method."""
        return self._changed(solver=solver)

    def density(self, counts: DataArray) -> DataArray:
        """Counts or shares by state, such as a stable distribution, divided by the widths of their cells."""
        return readings.density(self.axes, counts)

    def interpolate(self, array: DataArray, /, **at: Any) -> DataArray:
        """A result by state at any values of the named meshes, by cubic splines. For counts, take `density` first."""
        return readings.interpolate(self.axes, array, at)

    @property
    def solver(self) -> str:
        """How this model solves with I − U, in words. It is chosen in the course of the first solve."""
        is_averaged = self._core.dynamics.drivers.each and not self._core.dynamics.reasons
        return (core_of(self, split=False) if is_averaged else self._core).resolvent.description

    @property
    def U(self) -> Projection:
        """Survival and transitions."""
        return made_by(Projection(core_of(self).U, core_of(self), "U"), getattr, self, "U")

    @property
    def F(self) -> Projection:
        """Reproduction, clonal offspring included."""
        return made_by(Projection(core_of(self).F, core_of(self), "F"), getattr, self, "F")

    @property
    def A(self) -> Projection:
        """The projection matrix U + F."""
        return made_by(Projection((core := core_of(self, split=False)).A, core, "A"), getattr, self, "A")

    def _shown(self) -> tuple[str, Rows]:
        title = f"Model {self.name!r}" if self.name else "Model"
        rows = [(name, repr(lag_of(axis) or axis)) for name, axis in self.axes.items()]
        named = {"parameters": self.parameters, "drivers and totals": self._core.dynamics.reference}
        rows += [(kind, ", ".join(names)) for kind, names in named.items() if names]
        rows += [("time step", self.time_step)] if self.time_step else []
        return f"{title}: {self.size:,} states, {memory.readable(self._core.nbytes)} of memory", rows


class StandsForModel:
    """A result that linear analyses take in place of a model."""

    def _linear_model(self) -> Model:
        raise NotImplementedError


def as_model(given: Any) -> Any:
    """The model that a result stands for, also in a list. Anything else is returned as it is."""
    if isinstance(given, list | tuple) and any(isinstance(each, StandsForModel) for each in given):
        return [as_model(each) for each in given]
    return given._linear_model() if isinstance(given, StandsForModel) else given


def _rebuild(cls: type[Model], definition: dict[str, Any]) -> Model:
    return cls(**definition)


def arguments_of(model: Model) -> dict[str, Any]:
    """The arguments that would build the model again."""
    return model._definition()


def changed(model: Model, **arguments: Any) -> Model:
    """The model built again, with some arguments replaced."""
    return model._changed(**arguments)


def about(model: Model, texts: Mapping[str, str] | None = None) -> Mapping[str, str]:
    """Its description and source, which a reader gives it as `texts`."""
    model._about = model._about if texts is None else texts
    return model._about


def axes_of_parameter(model: Model, name: str) -> Mapping[str, Axis]:
    """Those whose labels a value of it may carry."""
    terms = model._core.estimates[name].terms if name in model._core.estimates else None
    return {"term": Classes(terms)} if terms else model.axes


def caveats_of(model: Model) -> tuple[str, ...]:
    """What the reader that made the model warned of."""
    return model._caveats


def with_caveats(read: Callable[[], Model]) -> Model:
    """A model that keeps what its reader warned of. Building it again repeats only the warnings about its rates."""
    with collected() as warned:
        model = read()
    with collected() as of_rates:
        if warned:
            model._changed()
    model._caveats = tuple(each for each in warned if not any(map(each.endswith, of_rates)))
    for message in warned:
        warn(message)
    return model


def dynamic_core(model: Model, split: bool = True) -> Core:
    """The numbers behind any model, for the layers above. `split` says that U and F are needed apart."""
    if isinstance(model, StandsForModel):
        raise InputError("this follows the population itself, so it needs the model, and not its equilibrium.")
    if not isinstance(model, Model):
        raise InputError(f"the model is {brief(model)}. Give a Model, such as Model.from_matrices(U, F).")
    if split:
        model._core.require_split()
    return model._core


def core_of(model: Model, split: bool = True) -> Core:
    """The same, for an analysis that needs a linear model. With drivers, its kernels are their means over years."""
    core = dynamic_core(model, split)
    core.dynamics.require_fixed()
    return core.averaged() if core.dynamics.drivers.each else core


def changed_parameters(parameters: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    for name in values:
        if name not in parameters:
            raise unknown("parameter", name, parameters)
    return {**parameters, **values}


def changed_cells(axes: Mapping[str, Axis], cells: Mapping[str, int]) -> dict[str, Axis]:
    known, changed = meshes(axes := with_lags(axes)), dict(axes)
    for key, count in cells.items():
        if (lag := lag_of(axes.get(key))) and cells.get(lag.axis) != count:
            raise InputError(f"{key} has the cells of {lag.axis}. Change those.")
        if lag:
            continue
        if key not in known:
            raise unknown("mesh", key, known)
        (name, part, mesh), axis = known[key], changed[known[key][0]]
        finer = mesh.with_cells(count)
        changed[name] = Parts(**{**axis.parts, part: finer}) if isinstance(axis, Parts) and part else finer  # type: ignore[arg-type]
    return changed


def _check_name(name: Any, kind: str) -> None:
    if not (isinstance(name, str) and name.isidentifier()):
        raise InputError(f"the {kind} name {name!r} cannot stand in a formula. Use letters, digits and underscores.")
    if name == POPULATION and kind != "parameter":
        raise InputError(f"the name {POPULATION!r} is reserved for current numbers. Rename the {kind}.")


def _checked_parameters(parameters: Any, axes: Mapping[str, Axis]) -> dict[str, Any]:
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters is {brief(parameters)}. Give a dict from name to value.")
    checked: dict[str, Any] = {}
    for name, value in (parameters or {}).items():
        _check_name(name, "parameter")
        if isinstance(value, float) and math.isfinite(value):
            checked[name] = float(value)
            continue
        array = finite_array(by_its_labels(value, axes, f"the parameter {name}"), f"the parameter {name}")
        checked[name] = array if array.ndim else float(array)
    return checked


def _checked_axes(axes: Any, parameters: Mapping[str, Any]) -> dict[str, Axis]:
    if not isinstance(axes, Mapping) or not axes:
        raise InputError(f'axes is {brief(axes)}. Give a dict such as {{"size": Mesh(0, 10, 100)}}.')
    checked = {}
    for name, axis in with_lags(axes).items():
        _check_name(name, "axis")
        if name in parameters:
            raise InputError(f"{name} is both an axis and a parameter. Rename one.")
        if not isinstance(axis, Axis):
            raise InputError(f"the axis {name} is {brief(axis)}. Give Ages, Mesh, Classes, Parts or Environment.")
        with located(f"the axis {name}"):
            checked[name] = axis.bound(parameters)
    return checked


def _kernels(given: Any, name: str) -> tuple[Kernel, ...]:
    if isinstance(given, list | tuple):
        return tuple(kernel for each in given for kernel in _kernels(each, name))
    kernels = () if given is None else (given,)
    if not all(isinstance(kernel, Kernel) for kernel in kernels):
        raise InputError(f"{name} is {brief(given)}. Give a Kernel, such as Kernel(0.9), or a list of them.")
    return kernels
