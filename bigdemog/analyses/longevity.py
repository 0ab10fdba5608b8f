"""Longevity: the number of steps begun alive, so the first step counts as 1 (Caswell 2009)."""

from __future__ import annotations

from typing import Any

import numpy as np

from bigdemog.analyses.calculus import Calculus, Value
from bigdemog.analyses.moments import Payment, Total
from bigdemog.analyses.start import Start
from bigdemog.model.model import Model, core_of


class OnePerStep(Payment):
    name = key = "longevity"

    def expected(self, calculus: Calculus, order: int) -> Value:
        return np.ones(calculus.space.size)

    def onward(self, calculus: Calculus, order: int, y: Value) -> Value:
        return calculus.U(y, transposed=True)


class Longevity(Total):
    """The length of life, from `longevity`."""


def longevity(model: Model, start: Any = None) -> Longevity:
    """The mean, variance and skewness of the length of life, for a cohort and by starting state.

    Parameters
    ----------
    start
        Where the cohort starts: an array of the model's shape, or a dict from axis to a label or a
        distribution. The default is the newborns of the stable population or, where there are
        none, the first state in the stationary environment. An axis left out of a dict keeps the
        default's marginal.
    """
    core = core_of(model)
    result = Longevity(Calculus(core), OnePerStep(), Start(core.space, start))
    result._checked()
    return result
