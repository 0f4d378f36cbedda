"""The solves of a search: their fates, their cost, and the results that may yet be wanted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic

from .._common.types import Scalar, ScalarFunction
from .._output.events import BlowupEvent, Event, limit_and_direction, reset_of
from .._output.result import BlowupResult
from .fate import Trial, trial_of
from .search import Bracket


def _grazing(fn: ScalarFunction) -> ScalarFunction:
    """The event, to be found also where both of its zeros lie within a step, if it bears on the fate.

    Near the value at which a solution just reaches it they always do, and the search would locate the step size.
    """
    limit, direction = limit_and_direction(fn)
    if isinstance(fn, BlowupEvent) or (limit == math.inf and reset_of(fn) is None):
        return fn
    return replace(fn if isinstance(fn, Event) else Event(fn, int(limit), direction), may_graze=True)


class Trials(Generic[Scalar]):
    def __init__(
        self,
        solve: Callable[[float, float, Sequence[ScalarFunction]], BlowupResult[Scalar]],
        events: Sequence[ScalarFunction],
    ) -> None:
        """`solve(p, rtol, events)` is one solve."""
        self._solve: Callable[[float, float, Sequence[ScalarFunction]], BlowupResult[Scalar]] = solve
        self._events = [_grazing(fn) for fn in events]
        self.results: dict[Trial, BlowupResult[Scalar]] = {}
        self.nfev = 0

    def __call__(self, p: float, rtol: float) -> Trial:
        result = self._solve(p, rtol, self._events)
        self.nfev += result.nfev
        trial = trial_of(p, rtol, result, self._events)
        self.results[trial] = result
        return trial

    def keep_only(self, *brackets: Bracket) -> None:
        """Drop all results but those at the ends of these, since those of a large system would fill the memory."""
        self.results = {end: self.results[end] for bracket in brackets for end in (bracket.low, bracket.high)}
