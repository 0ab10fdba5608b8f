"""Follow a cohort through its ages, one product with U at a time."""

from __future__ import annotations

from collections.abc import Iterator

from bigdemog.analyses.machinery.calculus import Calculus, Value
from bigdemog.arrays import divided
from bigdemog.errors import warn
from bigdemog.model.inputs import whole_number
from bigdemog.tracing.traced import plain

MOST_STEPS = 100_000


def follow(calculus: Calculus, start: Value, steps: int | None, until: float = 1e-12) -> Iterator[tuple[Value, Value]]:
    """The share of the cohort that is alive at ages 0, 1, …, and the states of the living, summing to 1.

    Without `steps`, it ends with the first age at which no more than `until` of the cohort has yet to die.
    """
    mortal = (~calculus.absorbing_chain.immortal).astype(float) if steps is None else None
    alive, shares = 1.0, start
    for _ in range(MOST_STEPS if steps is None else whole_number(steps, "the number of steps")):
        yield alive, shares
        if steps is None and plain(alive) * (plain(shares) @ mortal) <= until:
            return
        shares = calculus.U(shares)
        surviving = shares.sum()
        if steps is None and surviving == 0:
            return
        alive, shares = alive * surviving, divided(shares, surviving)
    if steps is None:
        warn(f"{plain(alive):.3g} of the cohort is alive after {MOST_STEPS:,} steps, where this stops. Ask for more.")
