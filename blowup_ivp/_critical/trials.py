"""The solves of a search: their fates, their cost, and the results that may yet be wanted."""

from collections.abc import Callable, Sequence
from typing import Generic

import numpy as np

from .._common.types import Scalar, ScalarFunction
from .._output.result import BlowupResult
from .fate import Trial, trial_of
from .grazing import can_graze, held_events
from .search import Bracket


class Trials(Generic[Scalar]):
    def __init__(
        self,
        solve: Callable[[float, float, Sequence[ScalarFunction], bool], BlowupResult[Scalar]],
        events: Sequence[ScalarFunction],
        args: tuple[object, ...],
        dense: bool,
    ) -> None:
        """`solve(p, rtol, events, dense_output)` is one solve, and `dense` is what the user asked for."""
        self._solve: Callable[[float, float, Sequence[ScalarFunction], bool], BlowupResult[Scalar]] = solve
        self._events, self._args, self._dense = events, args, dense
        self.results: dict[Trial, BlowupResult[Scalar]] = {}
        self.nfev = 0

    def __call__(self, p: float, rtol: float) -> Trial:
        may_graze = any(map(can_graze, self._events))
        result = self._solve(p, rtol, self._events, self._dense or may_graze)
        self.nfev += result.nfev
        with np.errstate(all="ignore"):
            held = held_events(result, self._events, (p, *self._args)) if may_graze else None
        if held is not None:
            result = self._solve(p, rtol, held, self._dense)
            self.nfev += result.nfev
        if not self._dense:
            result.sol = result.parametric_sol = None
        trial = trial_of(p, rtol, result, self._events)
        self.results[trial] = result
        return trial

    def keep_only(self, *brackets: Bracket) -> None:
        """Drop all results but those at the ends of these, since those of a large system would fill the memory."""
        self.results = {end: self.results[end] for bracket in brackets for end in (bracket.low, bracket.high)}
