"""Make sure that a run returns: notice stalls, and spans without an end."""

import math

from .._common.arrays import Array, Slopes, any_of
from .._common.each import Count, Each, Mask, divide, fmax, no, some, where
from .._common.members import PerMember
from .._output.ending import Cause
from .._problem.options import Tolerance
from .._problem.rhs import Work

# These are numbers of calls of `fun`; a million take a few seconds.
# Progress is reviewed this often, which costs under 1% and averages over a hundred steps or more.
REVIEW_CALLS = 1500
# A run is given up only after it has been slow for this long, since it may be about to end.
STALL_CALLS = 60_000
# Chatter rarely ends by itself, so it is given less.
CHATTER_CALLS = 10_000
# ... and only if what remains would take this many: for stiffness or chatter, and for any other stall.
HOPELESS_IF_DIAGNOSED = 1e6
HOPELESS = 1e7
# The default budget of a solve on an infinite span, and on one so long that its end is out of reach.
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

    def __init__(self, travelled: Each, has_budget: bool, work: Work | None = None) -> None:
        """`work` counts the calls of all the runs of a single solve."""
        self._has_budget, self._work = has_budget, work
        self.due: Count = REVIEW_CALLS
        self.calls_to_go: Each = 0.0  # at the pace between the last two reviews
        self.trouble: Count = Cause.RUNNING  # what the last review found
        self.verdict: Count = Cause.RUNNING  # the same, if it has gone on for too long
        self._calls: Count = 0
        self._travelled = travelled
        self._last_pace: Each = 0.0
        self.pace: Each = 0.0
        self.best_pace: Each = 0.0
        self._top_slope: Each = 0.0
        self._healthy_calls: Count = 0
        self._healthy_slope: Each = 0.0

    @property
    def is_crawling(self) -> Mask:
        """Whether the end is far off, and the pace not rising as it does on a logarithmic time scale."""
        return (self.calls_to_go > HOPELESS_IF_DIAGNOSED) & (self.pace < SLOPE_RISE * self._last_pace)

    def measure(self, calls: Count, travelled: Each, remaining: Each) -> None:
        """The first half of a review, after which `calls_to_go` is known."""
        self._last_pace = self.pace
        self.pace = (travelled - self._travelled) / fmax(1.0 * (calls - self._calls), 1.0)
        self.best_pace = fmax(self.best_pace, self.pace)
        self.calls_to_go = where(self.pace > 0, divide(remaining, self.pace), math.inf)
        self._calls, self._travelled, self.due = calls, travelled, calls + REVIEW_CALLS

    def diagnose(self, steepest: Each, chatters: Mask, stiff: Mask) -> None:
        """The second half. `stiff` says that nothing can be done about that."""
        self._top_slope = fmax(self._top_slope, steepest)
        climbing = (self._top_slope > SLOPE_PROGRESS * self._healthy_slope) & (self._healthy_slope > 0)
        slow = self.calls_to_go > HOPELESS_IF_DIAGNOSED
        stalled = (self.pace <= STALLED_PACE * self.best_pace) & (self.calls_to_go > HOPELESS)
        trouble = where(self._top_slope > SLOPE_RISE * self._healthy_slope, Cause.STALLED_RISING, Cause.STALLED)
        trouble = where(stalled, trouble, Cause.RUNNING)
        # A capture by a point also looks stiff, and unlike a relay's chatter it never ends.
        trouble = where(chatters, Cause.CHATTERS, where(slow & stiff, Cause.TOO_STIFF, trouble))
        self.trouble = where(climbing, Cause.RUNNING, trouble)

        healthy = self.trouble == Cause.RUNNING
        self._healthy_calls = where(healthy, self._calls, self._healthy_calls)
        self._healthy_slope = where(healthy, self._top_slope, self._healthy_slope)
        if not self._has_budget:
            waited = self._calls - self._healthy_calls > where(
                self.trouble == Cause.CHATTERS, CHATTER_CALLS, STALL_CALLS
            )
            # A stepper and its check may each go on to their next review.
            spent = self._calls if self._work is None else self._work.calls + 2 * REVIEW_CALLS
            endless = (spent > ENDLESS_BUDGET) & (self.calls_to_go > OUT_OF_REACH) & no(stalled)
            self.verdict = where(waited, self.trouble, where(endless, Cause.ENDLESS, Cause.RUNNING))

    def forgive(self) -> None:
        """The trouble will pass, and is given as long again."""
        self._healthy_calls, self.verdict = self._calls, Cause.RUNNING

    def may_chatter(self, stiff: Mask) -> Mask:
        """Whether the run is in trouble enough to call `fun` away from the solution."""
        return (self.is_crawling | stiff) & (self.pace < SLOPE_RISE * self._last_pace)


def only_jitters(rhs: Slopes, x: Each, y: Array, slope: Array, step: Each, tolerance: Tolerance) -> Mask:
    """Whether a slope changes at a stroke, a few steps ahead and within a few tolerances."""
    jitter = CHATTER_TOLERANCES * (tolerance.atol + tolerance.rtol * abs(y))
    is_small = abs(slope) * step < jitter
    if not some(any_of(is_small & (slope != 0))):
        return False
    # Only components that hardly move are sent ahead, so that this stays near the solution.
    change, further = (abs(rhs(x, y + k * CHATTER_STEPS * step * slope * is_small) - slope) for k in (1, FURTHER))
    is_sudden = (change > CHATTER_CHANGE * abs(slope)) & (further < FURTHER**0.5 * change)
    return any_of(is_sudden & ((abs(slope) + change) * step < jitter))
