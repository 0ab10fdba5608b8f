"""The homogeneous model that ignores some differences between individuals (Vindenes, Engen & Sæther 2008).

States are pooled with weights w, which leaves λ unchanged.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.analyses.finite_populations.demographic import DemographicVariance, demographic_variance_of
from bigdemog.analyses.finite_populations.environmental import EnvironmentalVariance
from bigdemog.analyses.finite_populations.shared_years import checked_years, shared_years
from bigdemog.analyses.life_course.components import axis_names
from bigdemog.analyses.life_course.reproduction import OffspringPerStep
from bigdemog.analyses.machinery.absorbing_chain import require_probabilities
from bigdemog.analyses.machinery.births import survival_variance
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, bars, register
from bigdemog.analyses.machinery.result import Result, Undefined, scalar, settled, value_of
from bigdemog.arrays import Array, Sparse, divided
from bigdemog.errors import InputError, located, quietly
from bigdemog.model.axes import Axis, Classes
from bigdemog.model.built.core import within_year
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.kernel import Kernel
from bigdemog.model.model import Model, core_of
from bigdemog.model.moves.matrices import Stacked
from bigdemog.model.offspring import Offspring
from bigdemog.model.states.space import Space
from bigdemog.operators.factors import Move, Scale
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product

_ENTRIES_AT_A_TIME = 4e6


def _groups(axis: Axis, given: Any) -> list[list[int]]:
    """The positions in each pool. States that are not listed stay by themselves."""
    if not isinstance(given, list | tuple) or not all(isinstance(group, list | tuple | range) for group in given):
        raise InputError("give a list of groups, each a list of labels.")
    groups = [sorted(axis.position(label) for label in group) for group in given if group]
    listed = [position for group in groups for position in group]
    if len(set(listed)) < len(listed):
        raise InputError("a label stands in two groups. List each once.")
    return sorted([*groups, *([position] for position in set(range(axis.size)) - set(listed))])


class _Pools:
    """Which states go together, and the pooled axes: the environments, and one for all the rest."""

    def __init__(self, space: Space, over: Any) -> None:
        self._space = space
        individual = [name for name in space.axes if name not in space.environments]
        names = (
            individual if over is None else axis_names(space, list(over) if isinstance(over, Mapping) else over, "over")
        )
        self.sums, self.whole, labels = [], [], {}
        for name in individual:
            labels[name] = [space.axes[name].name_of(position) for position in range(space.axes[name].size)]
        for name in names:
            axis = space.axes[name]
            if name in space.environments:
                raise InputError(f"{name} is shared by all, so it is no heterogeneity. Name axes of individuals.")
            with located(f"over: {name}"):
                groups = _groups(axis, over[name]) if isinstance(over, Mapping) else [list(range(axis.size))]
            rows = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
            self.sums.append(
                Move.along(space.index(name), sp.csc_array((np.ones(axis.size), (rows, np.concatenate(groups)))))
            )
            labels[name] = ["+".join(labels[name][position] for position in group) for group in groups]
            self.whole += [space.index(name)] if len(groups) == 1 else []
        self.total = Product(space.shape, self.sums)
        self.spread = Product(self.total.shapes[-1], [Move.along(move.axes[0], move.matrix.T) for move in self.sums])
        kept = [name for name in individual if len(labels[name]) > 1]
        self.name = kept[0] if len(kept) == 1 else "pool"
        joined = [", ".join(parts) or "all" for parts in product(*(labels[name] for name in kept))]
        environments = {name: space.environments[name] for name in space.names if name in space.environments}
        self.environments = list(environments)
        self.axes = {
            **{name: axis.moved_by(axis.chain) for name, axis in environments.items()},
            self.name: Classes(joined if len(set(joined)) == len(joined) else len(joined)),
        }
        shape = self.total.shapes[-1]
        #: For each state of the pooled model, its place in a pooled grid.
        self.order = (
            np.arange(np.prod(shape))
            .reshape(shape)
            .transpose([*map(space.index, [*environments, *individual])])
            .ravel()
        )

    def shares(self, w: Array) -> Array:
        """Each state's weight in its pool. A pool that the stable population never holds is mixed evenly."""
        grid = w.reshape(self._space.shape)
        grid = np.where(self.spread.apply(self.total.apply(grid)) > 0, grid, 1.0)
        return np.asarray(grid / self.spread.apply(self.total.apply(grid)))

    def mean(self, shares: Array, values: Array) -> Array:
        pooled = self.total.apply(shares * values.reshape(self._space.shape)).ravel()
        return pooled[self.order].reshape([axis.size for axis in self.axes.values()])

    def matrix(self, shares: Array, pathways: Sequence[Pathway]) -> Sparse:
        shape, partial = self.total.shapes[-1], [move for move in self.sums if move.axes[0] not in self.whole]
        terms = [term.summed(self.whole) for pathway in pathways for term in pathway.operator.terms]
        before = [*self.spread.factors, Scale(shares)]
        pooled = Operator(shape, [Product(shape, [*before, *term.factors, *partial]) for term in terms])
        pieces = min(pooled.size, 1 + int(sum(term.multiplications for term in terms) / _ENTRIES_AT_A_TIME))
        matrix = sp.hstack([pooled.assemble(part) for part in np.array_split(np.arange(pooled.size), pieces)], "csc")
        return matrix[:, self.order][self.order, :]


def _effect(actual: Value, pooled: Value, what: str) -> Value:
    if not pooled > 0:
        if actual > 0:
            raise Undefined(f"the pooled model has no {what} variance, so the relative effect is infinite.", np.inf)
        return 0.0
    return (actual - pooled) / pooled


class Homogeneous(Result):
    """A model beside its pooled version, from `homogeneous`. Variances are on the natural scale."""

    def __init__(self, calculus: Calculus, pools: _Pools) -> None:
        super().__init__(calculus, pools)
        self._pools = pools

    @cached_property
    def _shares(self) -> Array:
        self._calculus.without_derivative("the homogeneous comparison")
        return self._pools.shares(self._calculus.perron()[1])

    @cached_property
    def _kernels(self) -> list[Kernel]:
        core, pools = self._calculus.core, self._pools
        matrices = (pools.matrix(self._shares, within_year(core, each)) for each in (core.survival, core.reproduction))
        return [Kernel(1, **{pools.name: Stacked(matrix, pools.environments)}) for matrix in matrices]

    def _pooled(self, offspring: str | Offspring) -> Model:
        with quietly():
            return Model(
                self._pools.axes, survival=self._kernels[0], reproduction=self._kernels[1], offspring=offspring
            )

    @cached_property
    def model(self) -> Model:
        """The pooled model, whose variances and covariance include the spread of the means."""
        calculus, shares = self._calculus, self._shares
        first, second = (OffspringPerStep().step(calculus)(order) for order in (1, 2))
        assert first is not None and second is not None
        s, given = calculus.survival(), survival_variance(calculus)
        moments = s, first.expected(calculus), second.expected(calculus), first.among_survivors(calculus)
        mean_s, b, square, joint = (self._pools.mean(shares, each) for each in moments)
        spread = None if given is None else np.maximum(self._pools.mean(shares, given + s**2) - mean_s**2, 0)
        covariance = (joint - b * mean_s) * (mean_s < 1)
        return self._pooled(
            Offspring(variance=np.maximum(square - b**2, 0), covariance=covariance, survival_variance=spread)
        )

    @cached_property
    def poisson_model(self) -> Model:
        """The pooled model with Poisson births that are independent of survival, as in the paper's Appendix B."""
        return self._pooled("poisson")

    def _demographic(self, model: Model | None = None) -> Value:
        return value_of(DemographicVariance(Calculus(core_of(model)) if model else self._calculus), "total")

    def _environmental(self, model: Model | None = None) -> Value:
        return EnvironmentalVariance(Calculus(core_of(model)) if model else self._calculus).total

    @scalar
    def degree(self) -> Value:
        """The variance of s + b within pools, under w: how much heterogeneity there is."""
        self._calculus.without_derivative("the homogeneous comparison")
        core, years, pools = self._calculus.core, shared_years(self._calculus), self._pools
        fitness = (years.mix * core.A.column_sums.reshape(core.space.shape)).sum(axis=years.environments, keepdims=True)
        w = np.broadcast_to(years.mix * years.w, core.space.shape)
        means = divided(pools.total.apply(w * fitness), pools.total.apply(w))
        return np.sum(w * (fitness - pools.spread.apply(means)) ** 2)

    @scalar
    def demographic_variance(self) -> Value:
        """σ_d² of the full model."""
        return value_of(demographic_variance_of(self._calculus), "total")

    @scalar
    def pooled_demographic_variance(self) -> Value:
        """σ_d² of `model`."""
        return self._demographic(self.model)

    @scalar
    def demographic_effect(self) -> Value:
        """β = (σ_d² − pooled) / pooled, the relative effect of heterogeneity."""
        return _effect(self._demographic(), self._demographic(self.model), "demographic")

    @scalar
    def poisson_demographic_variance(self) -> Value:
        """σ_d² of `poisson_model`."""
        return self._demographic(self.poisson_model)

    @scalar
    def poisson_demographic_effect(self) -> Value:
        """β against `poisson_model`."""
        return _effect(self._demographic(), self._demographic(self.poisson_model), "demographic")

    @scalar
    def environmental_variance(self) -> Value:
        """σ_e² of the full model."""
        return value_of(EnvironmentalVariance(self._calculus), "total")

    @scalar
    def pooled_environmental_variance(self) -> Value:
        """σ_e² of either pooled model."""
        return self._environmental(self.model)

    @scalar
    def environmental_effect(self) -> Value:
        """The relative effect of heterogeneity on σ_e²."""
        pooled = self._environmental(self.model)
        return _effect(self._environmental(), pooled, "environmental")


@checked("population")
def homogeneous(model: Model, over: Any = None) -> Homogeneous:
    """Pool a model's states, and report what ignoring their differences does to σ_d² and σ_e².

    States are pooled with the weights of the stable distribution w, which leaves λ unchanged. The pooled variances and
    covariance include the spread of the states' means. The relative effect of heterogeneity on the demographic variance
    is β = (σ_d² − σ_d*²) / σ_d*², where σ_d*² is that of the pooled model.

    Parameters
    ----------
    model
        A linear model. Any variation among years must be an `Environment` axis, not drivers or covariances.
    over
        An axis or a list of axes to pool whole; or a dict from axis to a list of groups of labels. States in no group
        stay by themselves. The default pools all individuals.

    Returns
    -------
    Homogeneous
        `demographic_variance` is σ_d², `pooled_demographic_variance` is σ_d*², and `demographic_effect` is β.
        `environmental_variance`, `pooled_environmental_variance` and `environmental_effect` are the same for σ_e².
        Variances are on the natural scale. `degree` is the variance of survival plus fecundity within pools, under w.
        `model` is the pooled model. `poisson_model` has Poisson births that are independent of survival, and
        `poisson_demographic_variance` and `poisson_demographic_effect` refer to it.

    References
    ----------
    Vindenes, Engen & Sæther (2008)

    Examples
    --------
    >>> found = bd.homogeneous(bd.example("right_whale"))
    >>> round(found.demographic_variance, 4), round(found.pooled_demographic_variance, 4)
    (0.0614, 0.0884)
    >>> round(found.demographic_effect, 3)
    -0.305
    """
    core = core_of(model)
    require_probabilities(core)
    if core.fluctuating or core.drawn:
        raise InputError("pooling needs a list of the years, not drivers or covariances. Use an Environment axis.")
    pools = _Pools(core.space, over)
    return settled(Homogeneous(checked_years(core), pools), "demographic_effect")


register(
    Analysis(
        homogeneous,
        Homogeneous,
        title="The homogeneous model",
        figures={
            "demographic_variance": bars("", *(f"{each}demographic_variance" for each in ("", "pooled_", "poisson_")))
        },
    )
)
