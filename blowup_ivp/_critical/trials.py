"""This module makes the solves of a search, and reduces each to a *trial*: its value of p and its fate.

`search.py` decides which trials to make, and works on the `Bracket` that they form.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Generic

from .._common.outcome import Outcome
from .._common.types import Scalar, ScalarFunction
from .._output.events import BlowupEvent, Event, limit_and_direction, reset_of
from .._output.result import BlowupResult
from .fate import Fate, choose_classifier, terminal_event_index


@dataclass(frozen=True, eq=False)
class Trial:
    """A trial holds what the search needs to know of one solve.

    Attributes
    ----------
    p
        The value of the parameter.
    fate, outcome
        The fate and the outcome of the solve.
    x_stop
        The x at which a singularity or a terminal event stopped the solve, if one did.
    """

    p: float
    fate: Fate
    outcome: Outcome
    x_stop: float | None


@dataclass(frozen=True)
class Bracket:
    """A bracket is a pair of trials that have the fates of the user's lower and upper ends.

    `between` holds the trials inside it that have neither of those fates, in order of rising p. Any such fate is
    called a *third fate*.
    """

    low: Trial
    high: Trial
    between: tuple[Trial, ...] = ()

    @property
    def width(self) -> float:
        """Return the distance in p between the two ends."""
        return self.high.p - self.low.p

    @property
    def middle(self) -> float:
        """Return the value of p halfway between the two ends."""
        return self.low.p + self.width / 2

    @property
    def magnitude(self) -> float:
        """Return the largest |p| in the bracket."""
        return max(abs(self.low.p), abs(self.high.p))

    def including(self, trial: Trial) -> "Bracket":
        """Return the bracket in which a new trial replaces the end that has its fate, or else joins `between`."""
        if not self.low.p < trial.p < self.high.p:
            return self
        if trial.fate == self.low.fate:
            return Bracket(trial, self.high, tuple(other for other in self.between if other.p > trial.p))
        if trial.fate == self.high.fate:
            return Bracket(self.low, trial, tuple(other for other in self.between if other.p < trial.p))
        between = sorted((*self.between, trial), key=lambda other: other.p)
        return Bracket(self.low, self.high, tuple(between))


class TrialSolver(Generic[Scalar]):
    """A trial solver makes the trials of one search, counts their calls of `fun`, and stores their results.

    It solves at the two ends of the user's bracket when it is created, because they decide what counts as a fate.

    Parameters
    ----------
    solve
        ``solve(p, rtol, events)`` makes one solve.
    events, user_fate
        The arguments `events` and `fate` of `find_critical`.
    ends, rtol
        The lower and upper ends of the user's bracket, and the tolerance of the solves there.
    """

    def __init__(
        self,
        solve: Callable[[float, float, Sequence[ScalarFunction]], BlowupResult[Scalar]],
        events: Sequence[ScalarFunction],
        user_fate: Callable[[BlowupResult[Scalar]], Hashable] | None,
        ends: tuple[float, float],
        rtol: float,
    ) -> None:
        self._solve: Callable[[float, float, Sequence[ScalarFunction]], BlowupResult[Scalar]] = solve
        self._events = [_with_grazing_detection(event, user_fate is not None) for event in events]
        self.results: dict[Trial, BlowupResult[Scalar]] = {}
        self.nfev = 0

        low, high = ends
        low_result = solve(low, rtol, self._events)
        high_result = solve(high, rtol, self._events)
        self._classify: Callable[[BlowupResult[Scalar]], Fate] = choose_classifier(
            low_result, high_result, self._events, user_fate
        )
        self.initial_bracket = Bracket(self._record(low, low_result), self._record(high, high_result))

    def make_trial(self, p: float, rtol: float) -> Trial:
        """Solve at this value of the parameter and this tolerance, and return the trial."""
        return self._record(p, self._solve(p, rtol, self._events))

    def discard_results_outside(self, bracket: Bracket) -> None:
        """Keep only the results at the ends of this bracket and the initial one, so as not to fill the memory."""
        ends = (self.initial_bracket.low, self.initial_bracket.high, bracket.low, bracket.high)
        self.results = {end: self.results[end] for end in ends}

    def _record(self, p: float, result: BlowupResult[Scalar]) -> Trial:
        """Store the result of a solve, count its calls, and return its trial."""
        x_stop = result.x_star
        event_index = terminal_event_index(result, self._events)
        if event_index is not None and result.t_events is not None:
            x_stop = float(result.t_events[event_index][-1])

        trial = Trial(p, self._classify(result), result.outcome, x_stop)
        self.results[trial] = result
        self.nfev += result.nfev
        return trial


def _with_grazing_detection(event: ScalarFunction, has_user_fate: bool) -> ScalarFunction:
    """Return the event, marked to be found even if two of its zeros lie in one step, if it can affect the fate.

    Near the value of p at which a solution just touches an event, both zeros always lie in one step. Without the
    mark, the search would find a value that depends on the step size. A default fate depends only on events that
    stop or reset the solve, while a user's fate may read any event.
    """
    terminal_count, direction = limit_and_direction(event)
    is_terminal = terminal_count < math.inf
    can_affect_fate = has_user_fate or is_terminal or reset_of(event) is not None
    if isinstance(event, BlowupEvent) or not can_affect_fate:
        return event
    if isinstance(event, Event):
        return replace(event, may_graze=True)
    return Event(event, int(terminal_count) if is_terminal else False, direction, may_graze=True)
