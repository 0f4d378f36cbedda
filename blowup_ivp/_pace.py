"""Make sure that a pass returns: notice stiffness, stalls and spans without an end."""

import math

import numpy as np

from . import _ending, _stiffness
from ._arrays import TINY, Array
from ._control import Control
from ._ending import Ending
from ._problem import Position, Problem

# All of these are numbers of calls of `fun`; a million take about ten seconds.
# The pace is reviewed this often, which costs under 1% and averages over hundreds of steps.
REVIEW_EVERY = 1500
# Stiffness that would cost fewer is left to the explicit stepper, whose answer is solve_ivp's.
STIFFNESS_WORTH_SWITCHING = 100_000
# A pass is given up only after it has been slow for this long, since it may be about to end.
PATIENCE = 60_000
# ... and if what remains would take this many: for a stiff problem, and for any other stall.
STIFF_AND_HOPELESS = 1e6
HOPELESS = 1e7
# The default budget on an infinite span, and on one so long that its end is out of reach.
ENDLESS_BUDGET = 200_000
OUT_OF_REACH = 1e10

# A stall is a pace this far below the best so far.
STALLED_PACE = 1e-3
# A slope that grows by this factor between reviews is progress toward a singularity.
SLOPE_PROGRESS = 10.0


class Pace:
    """Reviews a pass whenever ``problem.calls`` reaches `due`."""

    def __init__(self, problem: Problem, control: Control, start: Position) -> None:
        self._problem, self._control = problem, control
        self._opened = self._calls = self._healthy_at = problem.nfev
        self._position = start
        self._best_pace = self._top_slope = self._healthy_slope = 0.0
        self.due = problem.calls + REVIEW_EVERY
        self.stiff = False

    @property
    def wants_implicit(self) -> bool:
        return self.stiff and self._control.stepper is None and self._control.jacobian.affordable

    def review(
        self, position: Position, y: Array, rise: Array, distance: float, explicit: bool
    ) -> Ending | None:
        """Judge the pace after a step of `distance` that changed the real state by `rise`."""
        problem = self._problem
        self.due = problem.calls + REVIEW_EVERY
        advance = (
            problem.direction * (position.x - self._position.x) + position.beyond - self._position.beyond
        )
        pace = advance / max(problem.nfev - self._calls, 1)
        self._position, self._calls = position, problem.nfev
        self._best_pace = max(self._best_pace, pace)
        remaining = problem.room(position) / pace if pace > 0 else math.inf

        slope = float(abs(rise).max() / (distance + TINY))
        climbing = slope > SLOPE_PROGRESS * self._healthy_slope > 0
        rising, self._top_slope = slope > self._top_slope / 2, max(slope, self._top_slope)
        self.stiff = (
            explicit
            and not climbing
            and remaining > self._worth_switching(len(y)) * (not self.stiff)
            and self._is_stiff(position.x, y, rise, distance)
        )
        if self.stiff and not self.wants_implicit:
            problem.advice = _ending.stiffness_advice(self._control.jacobian.affordable)
        stalled = pace <= STALLED_PACE * self._best_pace and remaining > HOPELESS
        if climbing or not (stalled or (self.stiff and remaining > STIFF_AND_HOPELESS)):
            self._healthy_at, self._healthy_slope = problem.nfev, self._top_slope

        if problem.max_nfev is not None or self.wants_implicit:
            return None
        if problem.nfev - self._healthy_at > PATIENCE:
            if self.stiff:
                return _ending.too_stiff(position.x)
            return _ending.stalled(position.x, rising and slope > 2 * self._healthy_slope)
        if problem.nfev - self._opened > ENDLESS_BUDGET and remaining > OUT_OF_REACH and not stalled:
            return _ending.endless(position.x, ENDLESS_BUDGET)
        return None

    def _worth_switching(self, n: int) -> float:
        """A dense Jacobian's algebra costs about as much as n * n calls over a solve."""
        jacobian = self._control.jacobian
        dense = n * n > STIFFNESS_WORTH_SWITCHING and jacobian.affordable and not jacobian.is_sparse
        return n * n if dense else STIFFNESS_WORTH_SWITCHING

    def _is_stiff(self, x: float, y: Array, rise: Array, distance: float) -> bool:
        atol = self._control.atol
        if not _stiffness.barely_moves(y, rise, atol):
            return False
        return _stiffness.limits_step(self.eigenvalue(x, y), distance)

    def eigenvalue(self, x: float, y: Array) -> complex:
        size = np.maximum(abs(y), np.minimum(self._control.atol / self._control.rtol, abs(y).max()))
        return _stiffness.outermost_eigenvalue(self._problem.flow, x, y, np.where(size > 0, size, 1.0))
