"""Sums over the current individuals that differ from place to place, or by who feels them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bigdemog.errors import InputError, unknown
from bigdemog.immutable import Immutable
from bigdemog.model.inputs import brief
from bigdemog.model.moves.matrices import matrix_rule
from bigdemog.model.moves.rule import MoveRule
from bigdemog.model.states.quantities import Quantity

_AMONG = ("larger", "smaller")


class Total(Immutable):
    """A weighted sum over individuals, which rates can name.

    The sum is Σ weight(x) n(x) over the states x, where n holds the counts at the start of the step. Name it in a
    model's `totals` to make rates depend on density. With `by`, `among` or `spread` it differs between states, and each
    individual sees the value for its own state.

    Parameters
    ----------
    weight
        What each individual adds, given as a rate is; or a set of states, as for `visits`.
    by
        An axis or a list of axes. The sum is then taken within each of their states, such as each patch.
    among
        "larger" or "smaller": each individual feels the sum over all who are larger, or smaller, than itself on the
        first axis of `by`. On a mesh, that includes half of its own cell.
    spread
        A dict from an axis to a distribution or a matrix, as for the moves of a `Kernel`. Each individual's weight
        is spread by it, and so is felt by its neighbours. With a distribution, the total is per unit of that axis.

    Examples
    --------
    >>> model = bd.Model(
    ...     {"patch": bd.Classes(2)},
    ...     survival=bd.Kernel("1 / (1 + crowding / 100)"),
    ...     totals={"crowding": bd.Total(by="patch")},
    ... )
    >>> bd.project(model, [25, 100], 1).sel(time=1).values.round(1).tolist()
    [20.0, 50.0]
    >>> shade = bd.Total("size ** 2", by="size", among="larger")
    >>> neighbours = bd.Total(spread={"x": bd.Normal("x", 2)})
    """

    def __init__(
        self,
        weight: Any = 1,
        by: str | Sequence[str] | None = None,
        *,
        among: str | None = None,
        spread: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(spread, Mapping | None):
            raise InputError(f'spread is {brief(spread)}. Give a dict such as {{"x": Normal("x", 2)}}.')
        if not isinstance(by, str | list | tuple | None):
            raise InputError(f"by is {brief(by)}. Give the name of an axis, or a list of names.")
        self.spread = {axis: x if isinstance(x, MoveRule) else matrix_rule(x) for axis, x in (spread or {}).items()}
        self.by = tuple(dict.fromkeys([*([by] if isinstance(by, str) else by or ()), *self.spread]))
        if among not in (None, *_AMONG):
            raise unknown("choice of `among`,", among, _AMONG)
        if among and not self.by:
            raise InputError(f'among={among!r} needs an axis to compare on. Give one, as in by="size".')
        self.weight, self.among = dict(weight) if isinstance(weight, Mapping) else Quantity(weight, "the weight"), among

    def __repr__(self) -> str:
        options = {"by": list(self.by), "among": self.among, "spread": self.spread}
        return f"Total({brief(self.weight)}{''.join(f', {name}={x!r}' for name, x in options.items() if x)})"
