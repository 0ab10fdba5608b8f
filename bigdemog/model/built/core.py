"""A model in numbers: its operators, and the factorisations and eigenvectors that analyses share."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from math import prod
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.caching import cached
from bigdemog.errors import InputError, warn
from bigdemog.model.built.averaging import DrawnYears, mean_pathway
from bigdemog.model.built.dynamics import Dynamics
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.built.steps import estimate_bytes
from bigdemog.model.drivers import Drivers
from bigdemog.model.fluctuations import Element, Fluctuations, rates_in
from bigdemog.model.formulas.formula import Estimated
from bigdemog.model.kernel import Kernel, definition_of
from bigdemog.model.moves.densities import TOO_WIDE, mesh_of
from bigdemog.model.offspring import Offspring, inheriting
from bigdemog.model.states.quantities import Scope
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product
from bigdemog.solvers.solves.resolvent import Resolvent

if TYPE_CHECKING:
    from pandas import DataFrame

T = TypeVar("T")

#: Survival may pass 1 by the first amount unremarked, and by the second, as printed rates do, with a warning.
ROUNDING_ERROR, PRINTING_ERROR = 1e-9, 0.01 + 1e-12
# An analysis holds about this many vectors at once.
_WORKING_VECTORS = 16
_SAMPLE = 50_000


def _named(role: str, kernels: Sequence[Kernel]) -> list[tuple[str, Kernel]]:
    defaults = [role] if len(kernels) == 1 else [f"{role}[{place}]" for place in range(len(kernels))]
    return [(definition_of(kernel).name or default, kernel) for default, kernel in zip(defaults, kernels, strict=True)]


class Core:
    def __init__(
        self,
        scope: Scope,
        survival: Sequence[Kernel],
        reproduction: Sequence[Kernel],
        offspring: Offspring,
        fluctuations: Fluctuations | None,
        dynamics: Dynamics,
        solver: str,
    ) -> None:
        self.scope, self.space, self.solver = scope, scope.space, solver
        self.offspring, self.dynamics = offspring, dynamics
        #: The rates that vary over years, and their covariance matrix.
        self.fluctuating = rates_in(fluctuations, scope) if fluctuations else []
        self.covariance = fluctuations.covariance if fluctuations else np.zeros((0, 0))
        self.is_unsplit = any(definition_of(kernel).is_unsplit for kernel in reproduction)
        memory.reuse_freed_blocks()
        # A kernel that is zero still has derivatives.
        survival, reproduction = survival or [Kernel(0)], reproduction or [Kernel(0)]
        self._refuse_if_too_large([*survival, *reproduction])
        self.survival = [Pathway.of(kernel, scope, name, None) for name, kernel in _named("survival", survival)]
        self.reproduction = [
            Pathway.of(kernel, scope, name, inheriting(definition_of(kernel).offspring or offspring, offspring))
            for name, kernel in _named("reproduction", reproduction)
        ]
        self._follows_survival = [definition_of(kernel).after_survival for kernel in reproduction]
        self._shared: dict[Any, Any] = {}
        self.warn_of_excess()

    #: For a model whose kernels are means over its drivers: the years that they are the means of.
    drawn: DrawnYears | None = None
    #: For the linear model at an equilibrium: how its totals respond to its inputs.
    feedback: Any = None
    #: Parameters that stand for drivers and totals which are not the user's to change.
    hidden: frozenset[str] = frozenset()
    #: The drivers that those hold at their means.
    held_drivers: Drivers | None = None

    @property
    def drivers(self) -> Drivers:
        """Those that the model's inputs include, whether they are drawn or held."""
        return self.held_drivers or self.dynamics.drivers

    def holding(self, totals: Mapping[str, Any]) -> Core:
        """The linear core in which the totals have these values, and the drivers their means."""
        fixed = self.shared("no dynamics", lambda: Dynamics(self.scope, None, None, None, None, [], set()))
        return self.with_values(
            totals, dynamics=fixed, hidden=frozenset(self.dynamics.reference), held_drivers=self.drivers
        )

    #: Each parameter that a fitted rate has brought.
    estimates: Mapping[str, Estimated] = MappingProxyType({})

    time_step = ""

    def fitted_covariance(self) -> DataFrame:
        from pandas import DataFrame
        from scipy.linalg import block_diag

        if not self.estimates:
            raise InputError(
                "the model has no fitted rates, so the covariance of its parameters is not known. Give it."
            )
        for name in (name for name, (_, matrix, _) in self.estimates.items() if not np.isfinite(matrix).all()):
            raise InputError(f"the fit behind {name} gives no covariance. Check that it converged, or give your own.")
        names = [str(Element(k, i)) for k, (x, _, _) in self.estimates.items() for i in np.ndindex(np.shape(x))]
        return DataFrame(block_diag(*(matrix for _, matrix, _ in self.estimates.values())), names, names)

    def check(self) -> None:
        """Raise and warn as building the model afresh would."""
        for pathway in self.pathways:
            pathway.check()
        self.warn_of_excess()

    def warn_of_excess(self) -> None:
        if self.U.column_grid.max() > 1 + ROUNDING_ERROR and not self.dynamics.totals:
            warn(self.excess_survival())

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self.scope.parameters.items() if name not in self.hidden}

    @property
    def pathways(self) -> list[Pathway]:
        return [*self.survival, *self.reproduction]

    @property
    def after_survival(self) -> list[Pathway]:
        """The pathways of births by the step's survivors."""
        return list(compress(self.reproduction, self._follows_survival))

    def _sum(self, pathways: Sequence[Pathway]) -> Operator:
        terms = (
            term for each in pathways if self.space.is_batch or each.operator.entries for term in each.operator.terms
        )
        return Operator(self.space.shape, terms)

    @cached
    def U(self) -> Operator:
        return self._sum(self.survival)

    @cached
    def F(self) -> Operator:
        return self._sum(self.reproduction)

    @cached
    def A(self) -> Operator:
        return self.U + self.F

    @cached
    def resolvent(self) -> Resolvent:
        return Resolvent(self.U, self.solver, self.space.names, self.F)

    def variant(self, scope: Scope, pathways: Sequence[Pathway], **attributes: Any) -> Core:
        """The core with other pathways in the places of its own, and nothing yet computed."""
        core, count = object.__new__(Core), len(self.survival)
        vars(core).update({name: x for name, x in vars(self).items() if name not in ("U", "F", "A", "resolvent")})
        vars(core).update(attributes, scope=scope, space=scope.space, _shared={})
        core.survival, core.reproduction = list(pathways[:count]), list(pathways[count:])
        return core

    def with_values(self, values: Mapping[str, Any], **attributes: Any) -> Core:
        """The core for other values of some parameters. Only the steps that name them are built again."""
        scope = self.scope.with_parameters(values, nearby=False)
        return self.variant(scope, [each.in_scope(scope, values) for each in self.pathways], **attributes)

    def in_slots(self, values: Mapping[str, Any], count: int, **changes: Any) -> Core:
        """The core of a batch of years, each with its own drivers and totals."""
        scope = self.scope.in_slots(values, count, **changes)
        return self.variant(scope, [each.in_scope(scope, values) for each in self.pathways], feedback=None)

    @property
    def entries_of_a_year(self) -> int:
        """The numbers that one slot of a batch takes."""
        steps = (step for each in self.pathways for step in each.steps)
        changing = sum(step.entries for step in steps if self.dynamics.reference.keys() & step.rule.names)
        return 2 * prod(self.space.individual_shape) + changing

    def averaged(self, is_coarser: bool = False) -> Core:
        """The core whose kernels are the means over the drivers; on request, by the next coarser rules."""

        def build() -> Core:
            own = {name: x for name, x in self.scope.parameters.items() if name not in self.dynamics.reference}
            scope = replace(self.scope, parameters=own)
            pathways = [mean_pathway(each, self.dynamics.drivers, scope, is_coarser) for each in self.pathways]
            return self.variant(scope, pathways, drawn=DrawnYears(self.variant(self.scope, self.pathways), is_coarser))

        return self.shared("averaged coarsely" if is_coarser else "averaged", build)

    def require_split(self) -> None:
        if self.is_unsplit:
            raise InputError(
                "this needs survival and reproduction apart, and the model has only their sum A. Give U and F, or say "
                "which entries are fertility: `fertility` in Model.from_projection, or --fertility. "
                "A sensitivity has its derivatives in `.A`."
            )

    def _refuse_if_too_large(self, kernels: list[Kernel]) -> None:
        space = self.space
        what, remedy = f"a model of {space.size:,} states", "Use fewer cells or classes."
        needed = 8 * _WORKING_VECTORS * float(min(space.size, 10**300))
        memory.require(needed, what, remedy)
        if space.size >= memory.WATCHED_FROM:
            memory.count_from_now(space)
        if 16.0 * space.size * max(space.shape) * len(kernels) < memory.available() / 10:
            return
        per_axis = _SAMPLE ** (1 / len(space.shape))
        stride = {name: max(1, int(axis.size // per_axis)) for name, axis in space.axes.items()}
        sample = replace(self.scope, stride=stride)
        for kernel in kernels:
            try:
                needed += estimate_bytes(kernel, sample)
            except InputError:
                # Building the kernel meets the same fault, and can name its state.
                continue
        memory.require(needed, what, remedy)

    @property
    def nbytes(self) -> int:
        pathways = (*self.survival, *self.reproduction)
        return sum(factor.nbytes for pathway in pathways for factor in pathway.product.factors)

    @property
    def too_coarse(self) -> set[str]:
        """The axes with cells too wide for some density."""
        steps = (step for pathway in (*self.survival, *self.reproduction) for step in pathway.steps)
        return {step.axis for step in steps if step.axis and any(TOO_WIDE in each for each in step.built.concerns)}

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        """A value that is computed once for this model."""
        if key not in self._shared:
            self._shared[key] = compute()
        result: T = self._shared[key]
        return result

    def known(self, key: Any) -> Any:
        """That value, or None if it has not been computed."""
        return self._shared.get(key)

    def environment_moves(self, axes: Collection[str]) -> Pathway:
        """The pathway on which nothing happens but the moves of these environments."""

        def build() -> Pathway:
            whole = Pathway.of(Kernel(1), self.scope, "the environment", None)
            return Pathway(self.scope, [step for step in whole.steps if step.axis in axes], whole.name, None)

        return self.shared(("environment moves", frozenset(axes)), build)

    def excess_survival(self) -> str:
        """The message for columns of U that sum to more than 1."""
        s, remedy = (
            self.U.column_sums,
            ("Check the rates, move clonal offspring to reproduction, or rescale: divide each such column by its sum."),
        )
        for step in (step for pathway in self.survival for step in pathway.steps if step.built.outside is not None):
            sums = Operator(self.space.shape, [Product(self.space.shape, step.built.factors)]).column_grid
            if step.axis and not self.drawn and s.max() <= sums.max() * (1 + ROUNDING_ERROR):
                remedy = (
                    f'Under eviction="{mesh_of(step.scope, step.axis).eviction}" the nodes of {step.axis} give a '
                    f'density a mass of up to {sums.max():.7g}. Use eviction="rescale", rule="cdf", or more cells.'
                )
        return (
            f"survival exceeds 1 in {self.space.count(s > 1 + ROUNDING_ERROR)}, most in the column of U for "
            f"{self.space.state(s.argmax())} ({s.max():.10g}). {remedy}"
        )

    def evicted(self, offspring: bool, corrected: bool = False) -> Array | None:
        """The survivors, or offspring, lost over the edge of a mesh, per individual in each state."""
        losses = [each.evicted(corrected) for each in (self.reproduction if offspring else self.survival)]
        found = [loss for loss in losses if loss is not None]
        return np.sum(found, axis=0) if found else None


def within_year(core: Core, pathways: Sequence[Pathway]) -> list[Pathway]:
    """The pathways up to the point where the environment moves."""
    held = [pathway.holding(core.space.environments) for pathway in pathways]
    for pathway in held:
        for name in core.space.environments.keys() - pathway.held:
            raise InputError(
                f"{pathway.name} has its own move for {name}, so that environment is not shared by all. "
                "Remove the move, or make the axis Classes."
            )
    return held
