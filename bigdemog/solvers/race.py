"""The one rule by which every method is chosen: *take the next step with the method that has the least work left.*

Each method enters with an estimate of its work. It runs in steps, and after each it revises that figure from how fast
it is converging. A method that falls behind is paused, one that fails drops out, and the first to finish wins. The
work is counted and never timed, so a model always takes the same path.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from math import inf, log
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from numpy.linalg import LinAlgError

from bigdemog.errors import BigdemogError, ConvergenceError, TooLargeError
from bigdemog.parallel import both

S = TypeVar("S")
T = TypeVar("T")

# An iteration often stalls before it converges fast. So at first it forecasts no more than its estimate, and then no
# more than this many times what it has done.
_PATIENCE = 3.0
# Forecasts are rough, so the method that is running gives way only to one with this share of its work, or less.
_LOYALTY = 0.6
#: A step is worth reporting once it has this much work.
STEP = 500_000.0


class Forecast(NamedTuple):
    """The work of the step just taken, and a forecast of the work that is left."""

    spent: float
    left: float
    #: Whether the forecast is only the most that patience allows, since the iteration has stalled.
    stalled: bool = False


#: A computation in steps, which returns its answer.
Run: TypeAlias = Generator[Forecast, None, T]


@dataclass
class Entrant(Generic[T]):
    """A method's estimated work, and the function that starts it. One that is infinite runs if all others fail."""

    work: float
    start: Callable[[], Run[T]]
    #: Whether the estimate rests on a guess at the gap between the eigenvalues.
    needs_gap: bool = False
    run: Run[T] | None = None
    stalled: bool = False
    steps: int = 0


def race(entrants: Iterable[Entrant[T]], *later: tuple[float, Callable[[], Iterable[Entrant[T]]]]) -> T:
    """The answer of the first method to finish. If all fail, their reasons are raised together.

    Each of `later` is the work of finding more entrants, and the function that does. It is called, in its turn, once
    all that have entered have more work left than that.
    """
    field, waiting, failures = list(entrants), list(later), list[Exception]()
    leader: Entrant[T] | None = None

    def left(entrant: Entrant[T]) -> tuple[float, float]:
        if entrant.needs_gap and not entrant.run:
            # Each such method that has fallen behind shows that the gap is narrower than was guessed.
            return entrant.work * (1 + sum(each.steps > 2 and each.needs_gap for each in field)), entrant.work
        # Iterations that have stalled share one allowance of patience, which the one with the least work draws on.
        work = sum(each.work for each in field if each.stalled) if entrant.stalled else entrant.work
        return work * (_LOYALTY if entrant is leader and entrant.run and not entrant.stalled else 1), entrant.work

    while field or waiting:
        leader = min(field, key=left, default=None)
        if waiting and (leader is None or left(leader)[0] > waiting[0][0]):
            field += waiting.pop(0)[1]()
            continue
        assert leader is not None
        try:
            leader.run = leader.run or leader.start()
            _, leader.work, leader.stalled = next(leader.run)
            leader.steps += 1
        except StopIteration as finished:
            answer: T = finished.value
            return answer
        except (ArithmeticError, MemoryError, LinAlgError, RuntimeError) as failure:
            field = [each for each in field if each is not leader]
            # The traceback would keep the method's arrays alive.
            failures.append((TooLargeError if isinstance(failure, MemoryError) else ConvergenceError)(_reason(failure)))
    if failures and all(isinstance(failure, TooLargeError) for failure in failures):
        raise failures[0]
    if failures and isinstance(failures[-1], TooLargeError):
        raise TooLargeError(" ".join(dict.fromkeys(map(str, failures))))
    raise ConvergenceError(" ".join(dict.fromkeys(map(str, failures))) or "no method suits this operator.")


def _reason(failure: Exception) -> str:
    if isinstance(failure, BigdemogError):
        return str(failure)
    return "a method ran out of memory." if isinstance(failure, MemoryError) else f"a method broke down ({failure})."


def finished(run: Run[T]) -> T:
    """The answer of a computation that has no rival."""
    while True:
        try:
            next(run)
        except StopIteration as end:
            answer: T = end.value
            return answer


def at_once(compute: Callable[[], T]) -> Run[T]:
    """A computation that cannot be paused."""
    yield from ()
    return compute()


def repeated(run: Run[T], times: float, extra: float = 0.0) -> Run[T]:
    """A part of a computation, whose forecasts allow for doing as much `times` more times, and `extra` work besides."""
    spent = 0.0
    while True:
        try:
            step = next(run)
        except StopIteration as end:
            answer: T = end.value
            return answer
        spent += step.spent
        yield step._replace(left=step.left + times * (spent + step.left) + extra)


def together(first: Run[S], second: Run[T], work: float) -> Run[tuple[S, T]]:
    """Two computations side by side, on two threads if the arrays of each of their steps take enough `work`."""
    runs, answers = (first, second), dict[int, Any]()

    def advance(which: int) -> Forecast:
        try:
            return Forecast(0.0, 0.0) if which in answers else next(runs[which])
        except StopIteration as end:
            answers[which] = end.value
            return Forecast(0.0, 0.0)

    while True:
        a, b = both(lambda: advance(0), lambda: advance(1), 0 if answers else work)
        if len(answers) == 2:
            return answers[0], answers[1]
        yield Forecast(a.spent + b.spent, a.left + b.left, a.stalled or b.stalled)


class Progress:
    """Forecasts for an iteration, from how fast its error has fallen over the later half of its work."""

    def __init__(self, error: float, goal: float, estimate: float = 0.0) -> None:
        self.goal, self._estimate = goal, estimate
        #: The work so far and the least error so far, at the start and after each step.
        self._history = [(0.0, max(error, 1e-300))]

    def set_back(self, error: float) -> None:
        """The problem has changed, and the error has risen to this. The pace is kept."""
        factor = max(error / self._history[-1][1], 1.0)
        self._history = [(spent, least * factor) for spent, least in self._history]

    def after(self, work: float, error: float) -> Forecast:
        spent, least = self._history[-1]
        self._history.append((spent := spent + work, least := min(least, max(error, 1e-300))))
        then, before = self._history[(len(self._history) - 1) // 2]
        pace = log(before / least) / (spent - then) if inf > before > least else 0.0
        left = max(log(least / self.goal), 1.0) / pace if pace else inf
        is_early = spent < 0.7 * self._estimate
        most = self._estimate - spent / 2 if is_early else _PATIENCE * spent
        return Forecast(work, min(left, most), left > most and not is_early and len(self._history) > 3)
