"""Life table response experiments: which differences between models account for the difference in an outcome."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse as sp

from bigdemog.analyses.finite_populations.stochastic_growth import stochastic_growth
from bigdemog.analyses.finite_populations.stochastic_sensitivity import StochasticSensitivity, moments_of_entries
from bigdemog.analyses.growth.asymptotic import growth
from bigdemog.analyses.machinery.checks import checked
from bigdemog.analyses.machinery.record import Analysis, Drawing, register
from bigdemog.analyses.machinery.result import Result, member_of, sensitivity_of
from bigdemog.analyses.machinery.sensitivity import Sensitivity, gradient_of
from bigdemog.arrays import Sparse
from bigdemog.derivatives.entries import EntryDerivatives
from bigdemog.display import Displayed, Rows
from bigdemog.errors import InputError, quietly, unknown, warn
from bigdemog.model.axes import Ages
from bigdemog.model.built.core import Core, within_year
from bigdemog.model.built.pathway import Pathway
from bigdemog.model.kernel import Kernel, definition_of, redefined
from bigdemog.model.model import Model, arguments_of, changed, core_of, dynamic_core
from bigdemog.model.moves.matrices import Assembled
from bigdemog.model.offspring import quantities_of
from bigdemog.operators.operator import Operator

_Outcome = Callable[[Model], Result]
_KINDS = ("parameters", "entries")


class Contributions(Displayed):
    """The parts of a difference, or of a variance, in an outcome, from `ltre` or `random_ltre`."""

    def __init__(self, observed: float, parts: Mapping[str, Any], by_parameter: bool) -> None:
        #: The difference, or the variance, of the outcome itself.
        self.observed = observed
        totals = {name: float(part.sum() if sp.issparse(part) else np.sum(part)) for name, part in parts.items()}
        self._ranked = sorted(totals.items(), key=lambda row: -abs(row[1]))
        #: The sum of the contributions, which approximates it.
        self.explained = sum(totals.values())
        #: Contributions by parameter; or by entry, as sparse matrices. The other kind is empty, or None.
        self.parameters = MappingProxyType(dict(parts) if by_parameter else {})
        #: From `stochastic_ltre`: those of each entry's mean over years, and of its standard deviation.
        self.means, self.sds = (None if by_parameter else parts.get(name) for name in ("means", "sds"))
        self.U, self.F, self.A = (None if by_parameter else parts.get(name) for name in "UFA")

    def _shown(self) -> tuple[str, Rows]:
        rows = [(name, f"{total: .6g}") for name, total in self._ranked]
        return f"Contributions to {self.observed:.6g}, of which they explain {self.explained:.6g}", rows


def ranked_totals(found: Contributions) -> list[tuple[str, float]]:
    """The contribution of each parameter or matrix, the largest in size first."""
    return found._ranked


def _core(model: Model, split: bool = True) -> Core:
    """With feedback, the kernels at some reference totals, which serve to tell whether models are alike."""
    core = dynamic_core(model, split)
    return core if core.dynamics.reasons else core_of(model, split)


def _differ_only_in_parameters(models: Sequence[Model]) -> bool:
    first = models[0]
    x = 1.5 + np.cos(np.arange(first.size))
    for model in models[1:]:
        shapes = [{name: np.shape(value) for name, value in each.parameters.items()} for each in (first, model)]
        if not first.parameters or shapes[0] != shapes[1]:
            return False
        with quietly():
            twin = first.with_parameters(**model.parameters)
        laws = [[x.law(name) for name in x.each] for x in (dynamic_core(m).drivers for m in (twin, model))]
        rules = [repr([arguments_of(m)[key] for key in ("totals", "regulation")]) for m in (twin, model)]
        if laws[0] != laws[1] or rules[0] != rules[1]:
            return False
        ours, theirs = ([core.U, *(each.operator for each in core.reproduction)] for core in map(_core, (twin, model)))
        pairs = zip(ours, theirs, strict=False)
        if len(ours) != len(theirs) or not all(
            np.allclose(a.apply(x), b.apply(x), 1e-9 if dynamic_core(model).feedback else 1e-12, 0) for a, b in pairs
        ):
            return False
    return True


def _warn_of_laws(models: Sequence[Model], by_parameter: bool) -> None:
    """Say what differs between the models beside their mean rates, and so gets no contribution."""

    def laws(model: Model) -> list[Any]:
        core = _core(model)
        scope = dynamic_core(models[0] if by_parameter else model).scope
        stated = [each.offspring for each in core.reproduction if each.offspring]
        numbers = [
            (name, core.space.vector(each(scope)).tobytes())
            for law in (*stated, core.offspring)
            for name, each in quantities_of(law).items()
        ]
        return [[(each.law, each.breeding) for each in stated], numbers, core.covariance.tobytes()]

    if any(laws(model) != laws(models[0]) for model in models[1:]):
        warn("the models differ in their offspring laws, or their fluctuations. What that contributes is left out.")


def _mean_matrices(models: Sequence[Model]) -> Model:
    """The model whose kernels are the means of those of `models`, with the first one's offspring laws."""
    first, cores = models[0], [core_of(model) for model in models]
    for core in cores[1:]:
        chains = (
            (axis.chain, core.space.environments[name].chain) for name, axis in cores[0].space.environments.items()
        )
        if len(core.reproduction) != len(cores[0].reproduction) or any((a != b).nnz for a, b in chains):
            raise InputError("the models differ in their environments or in their number of birth kernels. Match them.")
    space = cores[0].space

    def kernel(pathways: Sequence[Pathway]) -> Kernel:
        # Ages move by themselves where they can, so that those in the last class still survive to breed.
        ages = [name for name, axis in space.axes.items() if isinstance(axis, Ages)]
        ages = [name for name in ages if all(name in each.holding([name]).held for each in pathways)]
        held = [*space.environments, *ages]
        within_year(cores[0], pathways)
        matrix: Sparse = sum(each.holding(held).operator.assemble() for each in pathways) / len(models)
        moved = [name for name in space.axes if name not in held]
        return Kernel(1, **{moved[0]: Assembled(matrix, ages)}) if moved else Kernel(space.to_user(matrix.diagonal()))

    births = zip(*(core.reproduction for core in cores), strict=True)
    return changed(
        first,
        survival=kernel([pathway for core in cores for pathway in core.survival]),
        reproduction=[
            redefined(kernel(same), offspring=definition_of(own).offspring)
            for same, own in zip(births, first.reproduction or [Kernel(0)], strict=True)
        ],
    )


def _of_unsplit_matrices(models: Sequence[Model], outcome: Callable[[Model], Sensitivity]) -> dict[str, Any]:
    matrices = [model.A.tocsr() for model in models]
    mean: Sparse = sum(matrices) / len(models)
    derivatives = outcome(Model.from_projection(mean)).A.tocsr()
    return {"A": [(matrix - mean) * derivatives for matrix in matrices]}


def _responses(models: Sequence[Model], outcome: Callable[[Model], Sensitivity], by: str | None) -> tuple[Any, bool]:
    """For each kind of input, each model's deviation from the mean times the sensitivity at the mean."""
    spaces = [_core(model, split=False).space for model in models]
    for space in spaces[1:]:
        alike = list(space.axes) == list(spaces[0].axes) and space.names == spaces[0].names
        if not (
            alike and all(np.array_equal(axis.labels, spaces[0].axes[name].labels) for name, axis in space.axes.items())
        ):
            raise InputError("the models have different axes, or labels. Give models over the same states.")
    if by != "parameters" and any(_core(model, split=False).is_unsplit for model in models):
        return _of_unsplit_matrices(models, outcome), False
    if by not in (None, *_KINDS):
        raise unknown("kind of input", by, _KINDS)
    if by != "entries" and _differ_only_in_parameters(models):
        _warn_of_laws(models, True)
        mean = {name: np.mean([model.parameters[name] for model in models], axis=0) for name in models[0].parameters}
        varied = [
            name
            for name in mean
            if any(np.any(model.parameters[name] != models[0].parameters[name]) for model in models)
        ]
        with quietly():
            centre = models[0].with_parameters(**{name: mean[name] for name in varied})
        gradient, nonsmooth = gradient_of(outcome(centre)).parameters
        for name in nonsmooth.keys() & varied:
            raise InputError(
                f'there is no derivative with respect to {name}, since {nonsmooth[name]}. Use by="entries".'
            )
        return {
            name: [gradient[name] * (model.parameters[name] - mean[name]) for model in models] for name in varied
        }, True
    if by == "parameters":
        raise InputError('the models differ in more than the values of their parameters. Use by="entries".')
    if any(_core(model).dynamics.reasons for model in models):
        raise InputError("models whose rates name totals must differ in their parameters alone.")
    if any(core_of(model).drawn for model in models):
        raise InputError("models with drivers must differ in their parameters alone. Or use stochastic_ltre().")
    with quietly():
        centre = _mean_matrices(models)
    _warn_of_laws(models, False)
    found, space = outcome(centre), core_of(centre).space
    order = space.to_user(np.arange(space.size)).ravel()

    def responses(of: Callable[[Core], Operator], derivatives: EntryDerivatives) -> list[Sparse]:
        mean, at_mean = of(core_of(centre)).assemble(), derivatives.tocsr()
        return [(of(core_of(model)).assemble() - mean)[:, order][order, :].tocsr() * at_mean for model in models]

    births = [
        responses(lambda core, place=place: core.reproduction[place].operator, each)  # type: ignore[misc]
        for place, each in enumerate(found.births)
    ]
    return {"U": responses(lambda core: core.U, found.U), "F": [sum(each) for each in zip(*births, strict=True)]}, False


def _value(analysis: _Outcome, model: Model, field: str, arguments: Sequence[Any]) -> float:
    if not callable(analysis):
        raise InputError(f"the analysis is {analysis!r}. Give a function of a model, such as growth.")
    result = analysis(model)
    member_of(result, field)
    value = getattr(result, field)
    value = value(*arguments) if callable(value) else value
    if np.ndim(value):
        raise InputError(f"{field} is an array. Choose a field that is one number.")
    return float(value)


@checked("population")
def ltre(
    treatment: Model,
    reference: Model,
    analysis: _Outcome = growth,
    field: str = "rate",
    *arguments: Any,
    by: str | None = None,
) -> Contributions:
    """A life table response experiment of fixed design: what accounts for the difference between two models.

    The contribution of an input x is its difference from the reference, times the sensitivity of the outcome y at the
    midpoint of the two models: (x_treatment − x_reference) ∂y/∂x. The contributions add up to about the difference in
    y.

    Parameters
    ----------
    treatment, reference
        Two models over the same states.
    analysis, field, *arguments
        The outcome is `analysis(model).field`, called with any further arguments. It must be one number, and is λ by
        default.
    by
        "parameters" or "entries". The default is parameters if the models differ in nothing else.

    Returns
    -------
    Contributions
        `observed` is the treatment's outcome less the reference's, and `explained` is the sum of the contributions. By
        parameter, `parameters` maps each one that differs to its contribution. By entry, `U` and `F` hold them as
        sparse matrices, or `A` does if a model has only A. The fields that do not apply are empty, or None.

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> found = bd.ltre(whale.with_parameters(sigma4=0.6, fertility=0.15), whale)
    >>> round(found.observed, 4), round(found.explained, 4)
    (-0.0276, -0.0277)
    >>> {name: round(float(part), 4) for name, part in found.parameters.items()}
    {'sigma4': -0.0341, 'fertility': 0.0064}
    """
    before, after = (_value(analysis, model, field, arguments) for model in (reference, treatment))
    parts, by_parameter = _responses(
        [reference, treatment], lambda m: sensitivity_of(analysis(m), field, *arguments), by
    )
    return Contributions(
        after - before, {name: later - earlier for name, (earlier, later) in parts.items()}, by_parameter
    )


@checked("graph")
def random_ltre(
    models: Sequence[Model], analysis: _Outcome = growth, field: str = "rate", *arguments: Any, by: str | None = None
) -> Contributions:
    """A life table response experiment of random design: what accounts for the variance of an outcome over models.

    The sample variance of the outcome is split as sᵢ Σⱼ Cov(xᵢ, xⱼ) sⱼ for each input xᵢ. The sensitivities s are taken
    at the mean of the models. A contribution can be negative, where inputs covary so that their effects cancel.

    Parameters
    ----------
    models
        A list of at least two models over the same states, such as one for each site or year.
    analysis, field, *arguments
        The outcome is `analysis(model).field`, called with any further arguments. It must be one number, and is λ by
        default.
    by
        "parameters" or "entries". The default is parameters if the models differ in nothing else.

    Returns
    -------
    Contributions
        `observed` is the sample variance of the outcome, and `explained` is the sum of the contributions. They are in
        `parameters`; or by entry in the sparse matrices `U` and `F`, or `A`, as for `ltre`.

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> sites = [whale.with_parameters(sigma4=s, fertility=f) for s, f in [(0.6, 0.12), (0.7, 0.15), (0.85, 0.13)]]
    >>> found = bd.random_ltre(sites)
    >>> round(found.observed, 5), round(found.explained, 5)
    (0.00037, 0.00036)
    >>> {name: round(float(part) / found.explained, 2) for name, part in found.parameters.items()}
    {'sigma4': 0.88, 'fertility': 0.12}
    """
    if not isinstance(models, list | tuple) or len(models) < 2:
        raise InputError("a random design needs a list of at least two models.")
    values = [_value(analysis, model, field, arguments) for model in models]
    parts, by_parameter = _responses(models, lambda m: sensitivity_of(analysis(m), field, *arguments), by)
    totals = [sum(each[place].sum() for each in parts.values()) for place in range(len(models))]
    shares = {
        name: sum(part * total for part, total in zip(each, totals, strict=True)) / (len(models) - 1)
        for name, each in parts.items()
    }
    return Contributions(float(np.var(values, ddof=1)), shares, by_parameter)


@checked("population")
def stochastic_ltre(
    treatment: Model, reference: Model, steps: int = 1000, *, replicates: int = 50, seed: int = 0, by: str | None = None
) -> Contributions:
    """The difference in the simulated ln λs, split by parameter or by the means and sds of the entries of A.

    Here λs is the stochastic growth rate. By entry, each difference is multiplied by the mean of its sensitivities in
    the two models (after Davison et al. 2010). What differences in the correlations of entries contribute is left
    unexplained. The models may have different years. By parameter, the sensitivities are taken at the midpoint, as in
    `ltre`.

    Parameters
    ----------
    treatment, reference
        Two models over the same states of individuals, each with an `Environment` or drivers.
    steps, replicates, seed
        The length of each run, the number of runs, and their seed, as for `simulated` in `stochastic_growth`.
    by
        "parameters" or "entries". The default is parameters if the models differ in nothing else.

    Returns
    -------
    Contributions
        `observed` is the treatment's ln λs less the reference's, and `explained` is the sum of the contributions. By
        parameter, they are in `parameters`. By entry, `means` holds those of each entry's mean over years, and `sds`
        those of its standard deviation.

    References
    ----------
    Davison et al. (2010)

    Examples
    --------
    >>> U = [[0, 0], [0.5, 0.7]]
    >>> calm = bd.Model.from_years(U, {"poor": [[0, 0.7], [0, 0]], "good": [[0, 0.9], [0, 0]]})
    >>> rich = bd.Model.from_years(U, {"poor": [[0, 0.4], [0, 0]], "good": [[0, 2.0], [0, 0]]})
    >>> found = bd.stochastic_ltre(rich, calm, steps=500)
    >>> round(found.observed, 1), round(float(found.means.sum()), 1), float(found.sds.sum()) < 0
    (0.1, 0.1, True)
    """
    if by not in (None, *_KINDS):
        raise unknown("kind of input", by, _KINDS)
    models = [reference, treatment]

    def simulated(model: Model) -> Result:
        with quietly():
            result = stochastic_growth(model)
        return result.simulated(steps, replicates=replicates, seed=seed)

    is_alike = reference.shape == treatment.shape and not any(core_of(x, split=False).is_unsplit for x in models)
    if by == "parameters" or (by is None and is_alike and _differ_only_in_parameters(models)):
        return ltre(treatment, reference, simulated, "log_rate", by="parameters")
    before, after = (sensitivity_of(simulated(model), "log_rate") for model in models)
    if not (isinstance(before, StochasticSensitivity) and isinstance(after, StochasticSensitivity)):
        raise InputError("a model has neither an Environment nor drivers. Use ltre().")
    first, second = before.by_entry(), after.by_entry()
    if first.means.dims != second.means.dims or not first.coords.equals(second.coords):
        raise InputError("the models have different axes, or labels. Give models over the same states.")
    moments = zip(("means", "sds"), moments_of_entries(before, "A"), moments_of_entries(after, "A"), strict=True)
    parts = {name: (first[name] + second[name]) / 2 * (new - old) for name, old, new in moments}
    return Contributions(after.value - before.value, parts, False)


for _function in (ltre, stochastic_ltre):
    register(
        Analysis(
            _function,
            Contributions,
            title="Contributions to a difference",
            figures={"contributions": Drawing("results.contributions")},
        )
    )
register(
    Analysis(
        random_ltre,
        Contributions,
        title="Contributions to a variance",
        figures={"contributions": Drawing("results.contributions")},
    )
)
