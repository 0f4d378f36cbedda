"""Make sure that a pass returns: notice stiffness, stalls and spans without an end."""

import math

import numpy as np

from .._common.arrays import TINY, Array, as_real
from .._output import messages as _ending
from .._output.messages import Ending
from .._problem.options import SolverOptions
from .._problem.problem import Position, Problem
from .._stepping import stiffness as _stiffness

# These are numbers of calls of `fun`; a million take about ten seconds.
# The pace is reviewed this often, which costs under 1% and averages over hundreds of steps.
REVIEW_EVERY = 1500
# Stiffness that would cost fewer is left to the explicit stepper, whose answer is solve_ivp's.
STIFFNESS_WORTH_SWITCHING = 100_000
# A pass is given up only after it has been slow for this long, since it may be about to end.
PATIENCE = 60_000
# ... and if what remains would take this many: for stiffness or chatter, and for any other stall.
HOPELESS_IF_DIAGNOSED = 1e6
HOPELESS = 1e7
# The default budget on an infinite span, and on one so long that its end is out of reach.
ENDLESS_BUDGET = 200_000
OUT_OF_REACH = 1e10
# An infinite span ends here, before x overflows.
LAST_X = 1e300

# A stall is a pace this far below the best so far.
STALLED_PACE = 1e-3
# A slope that grows by this factor is progress toward a singularity; by the next, it is at least growing.
SLOPE_PROGRESS = 10.0
SLOPE_RISE = 2.0


class ProgressMonitor:
    """Reviews a pass whenever ``problem.calls`` reaches `due`."""

    def __init__(
        self, problem: Problem, control: SolverOptions, position: Position, y: Array, may_switch: bool
    ) -> None:
        self._problem, self._control, self._may_switch = problem, control, may_switch
        self._opened = self._calls = self._healthy_at = problem.nfev
        self._position, self._y = position, as_real(y)
        self._best_pace = self._top_slope = self._healthy_slope = 0.0
        self.due = problem.calls + REVIEW_EVERY
        self.atol = control.atol
        self.stiff = False

    @property
    def wants_implicit(self) -> bool:
        return self.stiff and self._may_switch and self._control.jacobian.affordable

    def review(
        self, position: Position, y: Array, rise: Array, distance: float, explicit: bool
    ) -> Ending | None:
        """SingularityDetector the pace after a step of `distance` that changed the real state by `rise`."""
        problem, x = self._problem, position.x
        advance = float(self._position.distance_between(position, problem.direction))
        pace, moved = advance / max(problem.nfev - self._calls, 1), y - self._y
        self._position, self._y, self._calls = position, y, problem.nfev
        self.due, self._best_pace = problem.calls + REVIEW_EVERY, max(self._best_pace, pace)
        remaining = problem.room(position) / pace if pace > 0 else math.inf

        self._top_slope = max(self._top_slope, float(abs(rise).max() / (distance + TINY)))
        climbing = self._top_slope > SLOPE_PROGRESS * self._healthy_slope > 0
        worth_asking = explicit and not climbing and (self.stiff or remaining > self._worth_switching(len(y)))
        self.stiff = worth_asking and self._is_stiff(x, y, rise, distance)
        if self.stiff and not self.wants_implicit:
            problem.advice = _ending.stiffness_advice(self._control.jacobian.affordable)
        slow = remaining > HOPELESS_IF_DIAGNOSED
        chatters = (
            slow and not self.stiff and self._is_pinned(x, y, np.maximum(abs(moved), abs(rise)), advance)
        )
        stalled = pace <= STALLED_PACE * self._best_pace and remaining > HOPELESS
        if climbing or not (stalled or chatters or (self.stiff and slow)):
            self._healthy_at, self._healthy_slope = problem.nfev, self._top_slope

        if problem.max_nfev is not None or self.wants_implicit:
            return None
        if problem.nfev - self._healthy_at > PATIENCE:
            if self.stiff or chatters:
                return _ending.too_stiff(x) if self.stiff else _ending.chatters(x)
            return _ending.stalled(x, self._top_slope > SLOPE_RISE * self._healthy_slope)
        if problem.nfev - self._opened > ENDLESS_BUDGET and remaining > OUT_OF_REACH and not stalled:
            return _ending.endless(x, ENDLESS_BUDGET)
        return None

    def eigenvalue(self, x: float, y: Array, rise: Array) -> complex:
        """The Jacobian's outermost; `rise`, the change over a step, sizes the components that are zero."""
        size = np.maximum(abs(y), np.minimum(self.atol / self._control.rtol, abs(y).max()))
        size = np.where((y == 0) & (rise != 0), abs(rise), size)
        return _stiffness.outermost_eigenvalue(self._problem.flow, x, y, np.where(size > 0, size, 1.0))

    def _worth_switching(self, n: int) -> float:
        """A dense Jacobian's algebra costs about as much as n * n calls over a solve."""
        jacobian = self._control.jacobian
        if self._control.implicit:
            return REVIEW_EVERY
        dense = jacobian.affordable and not jacobian.is_sparse
        return max(n * n * dense, STIFFNESS_WORTH_SWITCHING)

    def _is_stiff(self, x: float, y: Array, rise: Array, distance: float) -> bool:
        if not _stiffness.barely_moves(y, rise, self.atol):
            return False
        return _stiffness.limits_step(self.eigenvalue(x, y, rise), distance)

    def _is_pinned(self, x: float, y: Array, moved: Array, advance: float) -> bool:
        """Whether a component has stayed put although its slope should have carried it far."""
        jitter = _stiffness.JITTER * (self.atol + self._control.rtol * abs(y))
        still = moved < jitter
        return bool(still.any() and (still & (abs(self._problem.flow(x, y)) * advance > jitter)).any())
