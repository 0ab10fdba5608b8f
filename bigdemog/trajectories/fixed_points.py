"""The search for counts that a step keeps: damped steps, then Newton's method, and then a look for others."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np
from scipy.optimize import brentq

from bigdemog.arrays import SMALLEST, Array, divided
from bigdemog.errors import BigdemogError, ConvergenceError, InputError
from bigdemog.model.built.core import Core
from bigdemog.trajectories.feedback import Feedback
from bigdemog.trajectories.flow import Flow
from bigdemog.trajectories.randomness import years_of

_ROUNDS, _STEPS_IN_A_ROUND, _NEWTON_STEPS, _MOST_DOUBLINGS = 12, 40, 30, 20
_SETTLED = 1e-11
# Other sizes of the population are tried at these powers of 2: the first for small models, and the second for large.
_SIZES, _FEW_SIZES, _MANY_STATES = (0.3, 0.6, 1, 1.5, 2, 3, 4, 6, 8, 11, 15, 20), (2, 12), 5000


class Search:
    """`step` acts on counts with one slot for each population, and `at` linearises it."""

    def __init__(self, step: Callable[[Array], Array], at: Callable[[Array], Feedback]) -> None:
        self._steps, self._at = step, at

    @classmethod
    def of(cls, core: Core, by_ratios: bool = False) -> Search:
        """For a model without rules of regulation."""
        flow, mix = Flow(core), years_of(core).stationary

        def step(n: Array) -> Array:
            after = flow.step(n, mix, {})
            return divided(after, after.reshape(-1, n.shape[-1]).sum(axis=0)) if by_ratios else after

        return cls(step, lambda n: Feedback(core, n, by_ratios))

    def _step(self, n: Array) -> Array:
        return self._steps(n[..., None])[..., 0]

    @staticmethod
    def _gap(here: Feedback) -> float:
        return float(np.abs(here.after - here.counts).sum() / here.counts.sum())

    def _nearer(self, here: Feedback, change: Array) -> Feedback | None:
        gap, n = self._gap(here), here.counts
        for share in 0.5 ** np.arange(7) * min(1, 3 * n.sum() / max(np.abs(change).sum(), SMALLEST)):
            with suppress(InputError):
                trial = self._at(np.maximum(n + share * change, min(gap, 0.1) * n))
                if self._gap(trial) < max(gap, 1e-14):
                    trial.borrow(here)
                    return trial
        return None

    def polished(self, guess: Array) -> Feedback | None:
        """A fixed point near `guess`. Newton's method on the residual over the total keeps away from extinction."""
        with suppress(BigdemogError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            here = self._at(guess)
            for _ in range(_NEWTON_STEPS):
                n, gap = here.counts, self._gap(here)
                change = here.solve(here.after - n, tolerance=float(np.clip(gap, 1e-5, 1e-2)))
                change = change / (1 + change.sum() / n.sum())
                size = np.abs(change / np.maximum(n, 1e-9 * n.max())).max()
                if size < 1e-12 or (trial := self._nearer(here, change)) is None:
                    return here if gap < _SETTLED and np.abs(change).sum() < 1e-6 * n.sum() else None
                if size < 1e-8 and self._gap(trial) < _SETTLED:
                    return trial
                # Far out, a population that merely keeps its size or grows ever more slowly also has a small residual.
                if not 1e-4 < (here := trial).counts.sum() / guess.sum() < 1e4:
                    return None
            return here if self._gap(here) < _SETTLED and np.abs(change).sum() < 1e-8 * n.sum() else None
        return None

    def _hastened(self, n: Array) -> Array:
        """A population whose structure has settled, scaled to where its slow growth or decline ends, if near."""
        after = self._step(n)
        if not np.abs(after / (after.sum() or 1) - n / n.sum()).sum() < 1e-3:
            return n

        def growing(log_scale: float) -> float:
            return float(self._step(n * 2**log_scale).sum() / (n.sum() * 2**log_scale) - 1)

        sign = int(np.sign(round(growing(0), 12)))
        for doublings in range(1, _MOST_DOUBLINGS + 1) if sign else ():
            if sign * growing(sign * doublings) <= 0:
                return np.asarray(n * 2 ** brentq(growing, sign * (doublings - 1), sign * doublings))
        return n * 2.0 ** (sign * _MOST_DOUBLINGS)

    def settled(self, n: Array, rounds: int = _ROUNDS) -> Feedback | None:
        """The fixed point that some counts lead to or cycle around; None if they grow without bound."""
        n = n if n.any() else self._step(n)
        start, repelling = n.sum(), None
        for round_ in range(rounds):
            mean, steps = np.zeros(n.shape), int(_STEPS_IN_A_ROUND * 1.6**round_)
            for _ in range(steps):
                n = (n + self._step(n)) / 2
                mean += n / steps
                if n.sum() <= 1e-12 * start:
                    return self._at(np.zeros(n.shape))
                if n.sum() > 1e30 * start:
                    return repelling
            if found := self.polished(mean):
                if found.is_stable or found.eigenvalue.imag or found.eigenvalue.real <= 1 + 1e-7:
                    return found
                # Newton's method also finds thresholds, and empties patches that would in fact come back.
                emptied = mean[found.counts < 1e-6 * mean].sum() > 1e-9 * mean.sum()
                if not emptied and np.abs(n - found.counts).sum() < 0.3 * found.counts.sum():
                    return found
                repelling = found
            n = self._hastened(n) if round_ >= 2 else n
        if repelling:
            return repelling
        raise ConvergenceError("no equilibrium was found. Start from other counts, or look at project().")

    def _held_at(self, n: Array, sizes: Array) -> Iterator[tuple[Array, float]]:
        """For each size at which the rates are valid: a population that is held at it, and its mean log growth."""
        try:
            x, growth, steps = n[..., None] * sizes, np.zeros(len(sizes)), 30 if n.size < _MANY_STATES else 6
            with np.errstate(all="ignore"):
                for time in range(steps):
                    x = (x + self._steps(x)) / 2
                    factors = x.reshape(-1, len(sizes)).sum(axis=0) / (n.sum() * sizes)
                    x, growth = x / factors, growth + np.log(factors) * (3 * time >= steps)
            yield from zip(np.moveaxis(x, -1, 0), growth, strict=True)
        except InputError:
            for size in sizes[:, None] if len(sizes) > 1 else ():
                yield from self._held_at(n, size)

    def _other_starts(self, found: Feedback, start: Array) -> Iterator[tuple[Array, bool]]:
        """Counts that may lead elsewhere, and whether it is their size that suggests so."""
        n, is_small = found.counts if found.counts.any() else start, found.counts.size < _MANY_STATES
        for side in (-1, 1) if n.any() else ():
            sizes, expected = (
                2.0 ** (side * np.array(_SIZES if is_small else _FEW_SIZES)),
                -side if found.counts.any() else -1,
            )
            tried = (
                each for part in sizes.reshape((1, -1) if is_small else (-1, 1)) for each in self._held_at(n, part)
            )
            contrary = [x for x, growth in tried if growth * expected < -1e-9]
            yield from ((x, True) for x in contrary[1:][-1:] + contrary[:1])
        if is_small and found.counts.any() and sum(x.size for x in found.totals.values()) > 1:
            rng, is_empty = np.random.default_rng(0), n < 1e-6 * n.max()
            yield np.where(is_empty, n.max(), 1e-6 * n), False
            for _ in range(2):
                yield (n + n.mean()) * prod(np.ix_(*(np.exp(rng.normal(-2, 3, size)) for size in n.shape))), False

    def another(self, found: Feedback, start: Array) -> float | None:
        """The total that some other start leads to, which may be 0 or infinite; None if none that was tried does."""
        for n, by_size in self._other_starts(found, start):
            with suppress(BigdemogError), np.errstate(all="ignore"):
                if (other := self.settled(n, 7 if by_size else 2)) is None:
                    return np.inf
                differs = np.abs(other.counts - found.counts).sum() > 1e-5 * found.counts.sum()
                if differs and (other.is_stable or (by_size and other.counts.any()) or self._dwindles(other, n)):
                    return float(other.counts.sum())
        return None

    def _dwindles(self, other: Feedback, n: Array) -> bool:
        """Whether extinction attracts, which the Jacobian need not show where a rate is a ratio."""
        return not other.counts.any() and all(growth < 0 for _, growth in self._held_at(n / n.sum(), np.array([1e-9])))


def depends_on_ratios(core: Core) -> bool:
    """Whether the rates name totals, and stay the same when all counts are multiplied alike."""
    if not (core.dynamics.felt and core.dynamics.is_plain) or core.dynamics.has_time:
        return False
    rng, shape = np.random.default_rng(0), core.space.individual_shape
    with suppress(InputError), np.errstate(all="ignore"):
        for _ in range(2):
            n: Any = prod(np.ix_(*(np.exp(rng.normal(0, 1, size)) for size in shape)))
            if not keeps_ratios(core, n / n.sum()):
                return False
        return True
    return False


def keeps_ratios(core: Core, n: Array) -> bool:
    first = Feedback(core, n).after
    return all(
        np.allclose(Feedback(core, n * size).after / size, first, 1e-8, 1e-14 * first.max())
        for size in (1e3, 1e-3, 7.3, 1e12)
    )
