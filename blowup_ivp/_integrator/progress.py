"""Make sure that a run returns: notice stalls, and spans without an end."""

import math
from typing import Any

import numpy as np

from .._common.arrays import Array, Slopes, largest
from .._common.each import Each, divide, fmax, no, where
from .._common.members import PerMember
from .._output.ending import Cause
from .._problem.jacobian import Jacobian
from .._problem.options import Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Position
from .._stepping.stiffness import is_stiff

# These are numbers of calls of `fun`; a million take a few seconds.
# Progress is reviewed this often, which costs under 1% and averages over a hundred steps or more.
REVIEW_CALLS = 1500
# Stiffness that would cost fewer is left to SciPy's explicit stepper, whose answer is solve_ivp's.
STIFFNESS_WORTH_SWITCHING = 100_000
# A run is given up only after it has been slow for this long, since it may be about to end.
STALL_CALLS = 60_000
# Chatter rarely ends by itself, so it is given less.
CHATTER_CALLS = 10_000
# ... and only if what remains would take this many: for stiffness or chatter, and for any other stall.
HOPELESS_IF_DIAGNOSED = 1e6
HOPELESS = 1e7
# The default budget on an infinite span, and on one so long that its end is out of reach.
ENDLESS_BUDGET = 200_000
OUT_OF_REACH = 1e10

# A stall is a pace this far below the best so far.
STALLED_PACE = 1e-3
# A slope that grows by this factor is progress toward a singularity; by the next, it is at least growing.
SLOPE_PROGRESS = 10.0
SLOPE_RISE = 2.0
# In chatter a step moves a component by at most this many tolerances, and within this many steps its
# slope changes by this share.
CHATTER_TOLERANCES = 2000.0
CHATTER_STEPS = 30.0
CHATTER_CHANGE = 0.3
# This many times further on it has changed no more, where a stiff one changes in proportion.
FURTHER = 10.0


class ProgressMonitor(PerMember):
    """Is to be asked when a run's calls reach `due`. With a budget of the user's, it ends no run."""

    def __init__(self, tolerance: Tolerance, travelled: Each, has_budget: bool) -> None:
        self._tolerance, self._has_budget = tolerance, has_budget
        self.due: Each = REVIEW_CALLS
        self.calls_to_go: Each = 0.0  # at the pace between the last two reviews
        self.chatters: Each = False
        self.trouble: Each = Cause.RUNNING  # what the last review found
        self.verdict: Each = Cause.RUNNING  # the same, if it has gone on for too long
        self._calls: Each = 0
        self._travelled = travelled
        self._slope: Any = 0.0
        self._last_pace: Each = 0.0
        self._pace: Each = 0.0
        self._best_pace: Each = 0.0
        self._top_slope: Each = 0.0
        self._healthy_calls: Each = 0
        self._healthy_slope: Each = 0.0

    @property
    def is_crawling(self) -> Each:
        """Whether the end is far off, and the pace not rising as it does on a logarithmic time scale."""
        return (self.calls_to_go > HOPELESS_IF_DIAGNOSED) & (self._pace < SLOPE_RISE * self._last_pace)

    def measure(self, calls: Each, travelled: Each, remaining: Each) -> None:
        """The first half of a review, after which `calls_to_go` is known."""
        self._last_pace = self._pace
        self._pace = (travelled - self._travelled) / fmax(1.0 * (calls - self._calls), 1.0)
        self._best_pace = fmax(self._best_pace, self._pace)
        self.calls_to_go = where(self._pace > 0, divide(remaining, self._pace), math.inf)
        self._calls, self._travelled, self.due = calls, travelled, calls + REVIEW_CALLS

    def diagnose(self, rhs: Slopes, x: Each, y: Array, slope: Array, step: Each, stiff: Each) -> None:
        """The second half. `step` is the length of the last, and `stiff` says that nothing can be done about it."""
        self._top_slope = fmax(self._top_slope, largest(abs(slope)))
        climbing = (self._top_slope > SLOPE_PROGRESS * self._healthy_slope) & (self._healthy_slope > 0)
        slow = self.calls_to_go > HOPELESS_IF_DIAGNOSED
        stalled = (self._pace <= STALLED_PACE * self._best_pace) & (self.calls_to_go > HOPELESS)
        trouble = where(self._top_slope > SLOPE_RISE * self._healthy_slope, Cause.STALLED_RISING, Cause.STALLED)
        trouble = where(stalled, trouble, Cause.RUNNING)
        # A capture by a point also looks stiff, and unlike a relay's chatter it never ends.
        self.chatters = self._only_jitters(rhs, x, y, slope, step)
        trouble = where(self.chatters & (slow | stiff), Cause.CHATTERS, where(slow & stiff, Cause.TOO_STIFF, trouble))
        self.trouble = where(climbing, Cause.RUNNING, trouble)
        self._slope = slope

        healthy = self.trouble == Cause.RUNNING
        self._healthy_calls = where(healthy, self._calls, self._healthy_calls)
        self._healthy_slope = where(healthy, self._top_slope, self._healthy_slope)
        if not self._has_budget:
            waited = self._calls - self._healthy_calls > where(
                self.trouble == Cause.CHATTERS, CHATTER_CALLS, STALL_CALLS
            )
            endless = (self._calls > ENDLESS_BUDGET) & (self.calls_to_go > OUT_OF_REACH) & no(stalled)
            self.verdict = where(waited, self.trouble, where(endless, Cause.ENDLESS, Cause.RUNNING))

    def review_stepper(
        self,
        rhs: RightHandSide,
        jacobian: Jacobian,
        calls: float,
        position: Position,
        y: Array,
        dy: Array,
        h: float,
        explicit: bool,
    ) -> bool:
        """Both halves, for one of SciPy's steppers. Says whether stiffness is costing too much to ignore."""
        self.measure(calls, rhs.span.travelled(position), rhs.span.remaining(position))
        # A dense Jacobian's algebra costs about as much as n * n calls over a solve.
        worth_it = max(len(y) ** 2 * (jacobian.affordable and not jacobian.is_sparse), STIFFNESS_WORTH_SWITCHING)
        tolerance = self._tolerance
        stiff = (
            explicit
            and self.calls_to_go > worth_it
            and is_stiff(rhs, position.x, y, dy, h, tolerance.atol, tolerance.rtol)
        )
        self.diagnose(rhs, position.x, y, rhs(position.x, y), h, stiff)
        return bool(stiff and not self.chatters)

    def _only_jitters(self, rhs: Slopes, x: Each, y: Array, slope: Array, step: Each) -> Each:
        """Whether a slope changes at a stroke, a few steps ahead and within a few tolerances."""
        change, further = (abs(rhs(x, y + k * CHATTER_STEPS * step * slope) - slope) for k in (1, FURTHER))
        is_sudden = change > CHATTER_CHANGE * np.maximum(abs(slope), abs(self._slope))
        is_sudden &= further < FURTHER**0.5 * change
        jitter = CHATTER_TOLERANCES * (self._tolerance.atol + self._tolerance.rtol * abs(y))
        is_stuck = self._pace < SLOPE_RISE * self._last_pace
        return largest(is_sudden & ((abs(slope) + change) * step < jitter)) & is_stuck
