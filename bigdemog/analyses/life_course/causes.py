"""Causes of death: each takes a share of the deaths in each state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import divided
from bigdemog.errors import InputError
from bigdemog.model.built.core import ROUNDING_ERROR
from bigdemog.model.inputs import brief
from bigdemog.model.labels import names_of
from bigdemog.model.states.quantities import Quantity


def cause_shares(calculus: Calculus, causes: Any) -> dict[Any, Value]:
    """Shares that sum to 1 wherever anyone dies, from shares, hazards or probabilities."""
    causes = causes.to_dict() if hasattr(causes, "index") and np.ndim(causes) == 1 and names_of(causes) else causes
    if not isinstance(causes, Mapping) or not causes:
        raise InputError(f"causes is {brief(causes)}. Give a dict from each cause to its share of the deaths.")
    weights = {name: calculus.quantity(Quantity(each, f"the cause {name}"), 0) for name, each in causes.items()}
    total = sum(weights.values())
    unexplained = (total <= 0) & (calculus.survival() < 1 - ROUNDING_ERROR)
    if np.any(unexplained):
        raise InputError(
            f"the deaths in {calculus.space.count(unexplained)} have no cause, first at "
            f"{calculus.space.state(unexplained.argmax())}. Add a cause for them."
        )
    return {name: divided(weight, total) for name, weight in weights.items()}
