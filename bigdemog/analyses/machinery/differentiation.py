"""Run a formula with its adjoint, and hand back the kind of derivative that suits its value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bigdemog.analyses.machinery.adjoint import Adjoint
from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.analyses.machinery.jacobian import Jacobian
from bigdemog.analyses.machinery.sensitivity import Sensitivity
from bigdemog.analyses.machinery.series import series
from bigdemog.arrays import Array, Shape
from bigdemog.derivatives.gradient import Gradient
from bigdemog.errors import quietly, warn
from bigdemog.model.axes import Axis
from bigdemog.tracing.traced import Traced, plain


def differentiate(
    calculus: Calculus,
    formula: Callable[[Calculus], Value],
    name: str,
    proportional: bool = False,
    axes: Callable[[Shape], Mapping[str, Axis]] = lambda shape: {},
    labelled: bool = False,
) -> Sensitivity | Jacobian:
    """A `Sensitivity` if the formula gives a number, and a `Jacobian` if it gives an array.

    `axes` gives those of an array of some shape. With `labelled`, changes in the array come as a DataArray.
    """
    core, adjoint = calculus.core, Adjoint(calculus.core, calculus.use_arpack)
    with quietly():
        value = formula(adjoint)
    adjoint.finish()
    named = {name for pathway in core.pathways for name in pathway.names}
    if held := sorted(named & core.scope.totals - core.hidden):
        warn(
            f"this sensitivity holds {' and '.join(held)} fixed, as the model is frozen. To let numbers respond, give "
            "the analysis equilibrium(model) itself; or the model itself, if its rates depend only on ratios."
        )
    if adjoint.met_immortals:
        warn(
            f"{adjoint.absorbing_chain.why_unbounded(adjoint.absorbing_chain.immortal)}, so derivatives with respect "
            "to the rates of such states may not exist. Those for other states hold."
        )
    if np.ndim(value):
        over = axes(np.shape(value))

        def label(values: Array) -> Any:
            return series(values, name, **{each: axis.labels for each, axis in over.items()}) if labelled else values

        return Jacobian(core, value, name, proportional, label, over, adjoint.nonsmooth)
    sources = value.node.backward(np.ones(())) if isinstance(value, Traced) else []
    return Sensitivity(Gradient(core, sources, adjoint.nonsmooth), name, float(plain(value)), proportional)
