"""First derivatives written as formulas, so that their own sensitivities are second derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import divided
from bigdemog.derivatives.kernels import Direction, needs_survival, per_offspring
from bigdemog.model.built.pathway import Pathway
from bigdemog.operators.operator import Operator

# The step of a central difference of the kernels, as a share of the parameter.
_STEP = 1e-3


def kernel_derivative(
    calculus: Calculus, pathway: Pathway, change: Mapping[str, Any], x: Value, held: bool, key: Any = None
) -> Value:
    """The derivative of a kernel's transpose, as the parameters move by `change`, times x.

    It is a difference of kernels, so it can be differentiated in its turn. They are kept under `key`, if given.
    """
    core, values = calculus.core, calculus.core.scope.parameters
    change = {name: each for name, each in change.items() if name in pathway.names and np.any(each)}
    if not change:
        return 0.0
    sizes = [
        np.max(np.abs(each) / np.where(values[name] == 0, 1.0, np.abs(values[name]))) for name, each in change.items()
    ]
    step = _STEP / max(sizes)

    def at(sign: int) -> Value:
        def build() -> Pathway:
            return pathway.with_parameters({name: values[name] + sign * step * each for name, each in change.items()})

        moved = build() if key is None else core.shared((pathway, key, sign), build)
        return calculus.product([moved.holding(core.space.environments) if held else moved], x, transposed=True)

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def rate_of_change(calculus: Calculus, along: Direction) -> Value:
    """v′ dA w, for the change dA in a direction."""
    core = calculus.core
    _, w, v = calculus.perron()
    kernels = [*core.survival, *core.reproduction]
    change = sum(kernel_derivative(calculus, kernel, along.parameters, v, held=False) for kernel in kernels)
    if along.mortality is not None:
        change = change - along.mortality * calculus.product([k for k in kernels if needs_survival(core, k)], v, True)
    if along.fecundity is not None:
        per_birth = divided(calculus.F(v, True), calculus.F(np.ones(core.space.size), True))
        first_born = Operator(core.space.shape, [t for k in core.reproduction for t in per_offspring(core, k).terms])
        barren = calculus.linear(lambda x, back: first_born.apply(x, not back), v)
        change = change + along.fecundity * np.where(core.F.column_sums > 0, per_birth, barren)
    for matrix in (each for each in (along.U, along.F) if each is not None):
        change = change + calculus.linear(lambda x, back, M=matrix: (M if back else M.T) @ x, v)  # type: ignore[misc]
    return (change * w).sum()
