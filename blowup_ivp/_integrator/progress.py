"""Judge the *pace* of an integration, which is the distance that it covers for each call of `fun`.

`ProgressMonitor` makes sure that a solve returns: it diagnoses stalls, and spans without an end. It serves `Run`, the
reference solve and the runs with a transformation of the user's. `CrawlMonitor` notices much earlier that a `Run` is
slow, so that the run can look for rounding noise, or give up its stricter error control.
"""

import math

from .._common.arrays import EPS, Array, Slopes, any_of
from .._common.each import Count, Each, Mask, divide, fmax, fmin, no, some, where
from .._common.members import PerMember
from .._output.ending import Cause
from .._problem.options import Tolerance
from .._problem.rhs import Work

# Progress is reviewed after this many calls of `fun`, which costs under 1% and averages over a hundred steps or more.
REVIEW_CALLS = 1500
# A run is given up only after it has been slow for this many calls, since it may be about to end.
STALL_CALLS = 60_000
# Chatter rarely ends by itself, so it is given fewer.
CHATTER_CALLS = 10_000
# A stiff or chattering run is given up only if what remains would take this many calls; a million take a few seconds.
HOPELESS_DIAGNOSED_CALLS = 1e6
# A run in any other stall is given up only if it would take this many.
HOPELESS_STALL_CALLS = 1e7
# The default budget of calls, for a solve on an infinite span or on one whose end is out of reach.
ENDLESS_BUDGET = 200_000
# The end is out of reach if it would take this many more calls.
OUT_OF_REACH_CALLS = 1e10

# A stall is a pace below this share of the best so far.
STALLED_PACE_SHARE = 1e-3
# A pace that grows by this factor between reviews is rising, as it does on a logarithmic time scale.
RISING_PACE_FACTOR = 2.0
# A slope that grows by this factor is progress toward a singularity.
SLOPE_PROGRESS_FACTOR = 10.0
# A slope that grows by this factor is at least rising, which the message about a stall then says.
RISING_SLOPE_FACTOR = 2.0

# In chatter, a step moves a component by at most this many tolerances,
CHATTER_TOLERANCES = 2000.0
# and within this many steps
CHATTER_LOOK_AHEAD_STEPS = 30.0
# its slope changes by this share.
CHATTER_SLOPE_CHANGE_SHARE = 0.3
# This many times further on, that slope has changed no more, where a stiff one changes in proportion.
CHATTER_FURTHER_FACTOR = 10.0

# `CrawlMonitor` first judges the pace after this many calls, which see most blow-ups through. The intervals then
# double, up to `REVIEW_CALLS`.
FIRST_PACE_CALLS = 300
# A run is slow if it would need this many more calls.
SLOW_CALLS_TO_GO = 1000
# A pace that has risen, as it does on a logarithmic time scale, is expected to do so this many more times.
EXPECTED_PACE_RISES = 3
# The stricter error control may cost this many more calls, where no reference solve gives a better yardstick.
DEFAULT_AFFORDABLE_CALLS = 30_000
# That control is not given up before it has cost the affordable calls, or this many. The slow start of a stiff problem
# looks hopeless too, and its smallest components need the control most.
LONGEST_WAIT_CALLS = 3500
# For the same reason, it is not given up while the pace rises by this factor.
PROMISING_PACE_RISE = 2.0


class ProgressMonitor(PerMember):
    """Diagnoses stalls. When a run's calls reach `due`, it makes a *review*, by calling `measure` and then `diagnose`.

    If the user has set a budget of calls, which `has_budget` says, the monitor ends no run. `work` counts the calls of
    all the runs of a single solve.
    """

    def __init__(self, travelled: Each, has_budget: bool, work: Work | None = None) -> None:
        self._has_budget = has_budget
        self._work = work
        self.due: Count = REVIEW_CALLS
        self.trouble: Count = Cause.RUNNING  # the kind of stall that the last review found, if any
        self.verdict: Count = Cause.RUNNING  # the cause with which the run is to end, if any

        self.pace: Each = 0.0  # between the last two reviews
        self.calls_to_go: Each = 0.0  # at that pace
        self._last_pace: Each = 0.0  # one review earlier
        self.best_pace: Each = 0.0
        self._top_slope: Each = 0.0  # the steepest at any review

        # The calls and |x - x0| at the last review.
        self._calls: Count = 0
        self._travelled = travelled
        # The calls and the top slope at the last review that found no trouble.
        self._healthy_calls: Count = 0
        self._healthy_slope: Each = 0.0

    @property
    def is_crawling(self) -> Mask:
        """Whether the end is far off, and the pace not rising as it does on a logarithmic time scale."""
        return (self.calls_to_go > HOPELESS_DIAGNOSED_CALLS) & (self.pace < RISING_PACE_FACTOR * self._last_pace)

    def measure(self, calls: Count, travelled: Each, remaining: Each) -> None:
        """Begin a review, by updating `pace` and `calls_to_go`."""
        self._last_pace = self.pace
        self.pace = (travelled - self._travelled) / fmax(1.0 * (calls - self._calls), 1.0)
        self.best_pace = fmax(self.best_pace, self.pace)
        self.calls_to_go = where(self.pace > 0, divide(remaining, self.pace), math.inf)
        self._calls, self._travelled = calls, travelled
        self.due = calls + REVIEW_CALLS

    def diagnose(self, steepest: Each, chatters: Mask, stiff: Mask) -> None:
        """Finish a review, by updating `trouble` and `verdict`.

        `steepest` is the largest |slope| now. `stiff` says that the problem is stiff, with no stepper to suit that.
        """
        self._top_slope = fmax(self._top_slope, steepest)
        is_climbing = (self._top_slope > SLOPE_PROGRESS_FACTOR * self._healthy_slope) & (self._healthy_slope > 0)
        is_far_from_end = self.calls_to_go > HOPELESS_DIAGNOSED_CALLS
        is_stalled = (self.pace <= STALLED_PACE_SHARE * self.best_pace) & (self.calls_to_go > HOPELESS_STALL_CALLS)
        is_rising = self._top_slope > RISING_SLOPE_FACTOR * self._healthy_slope
        trouble = where(is_stalled, where(is_rising, Cause.STALLED_RISING, Cause.STALLED), Cause.RUNNING)
        # A capture by a point also looks stiff, and unlike a relay's chatter it never ends.
        trouble = where(chatters, Cause.CHATTERS, where(is_far_from_end & stiff, Cause.TOO_STIFF, trouble))
        self.trouble = where(is_climbing, Cause.RUNNING, trouble)

        is_healthy = self.trouble == Cause.RUNNING
        self._healthy_calls = where(is_healthy, self._calls, self._healthy_calls)
        self._healthy_slope = where(is_healthy, self._top_slope, self._healthy_slope)
        if not self._has_budget:
            patience = where(self.trouble == Cause.CHATTERS, CHATTER_CALLS, STALL_CALLS)
            has_waited = self._calls - self._healthy_calls > patience
            # A stepper and its check may each go on to their next review.
            spent = self._calls if self._work is None else self._work.calls + 2 * REVIEW_CALLS
            is_endless = (spent > ENDLESS_BUDGET) & (self.calls_to_go > OUT_OF_REACH_CALLS) & no(is_stalled)
            self.verdict = where(has_waited, self.trouble, where(is_endless, Cause.ENDLESS, Cause.RUNNING))

    def forgive(self) -> None:
        """Withdraw the verdict on trouble that is expected to pass, and give it as long again."""
        self._healthy_calls = self._calls
        self.verdict = Cause.RUNNING

    def may_chatter(self, stiff: Mask) -> Mask:
        """Return whether the run is slow enough for `is_chattering`, which calls `fun` away from the solution."""
        return (self.is_crawling | stiff) & (self.pace < RISING_PACE_FACTOR * self._last_pace)


def is_chattering(rhs: Slopes, x: Each, y: Array, slope: Array, step: Each, tolerance: Tolerance) -> Mask:
    """Return whether the solution chatters: a slope jumps a few steps ahead, and within a few tolerances of y.

    `step` is the usual length of the run's steps.
    """
    jitter = CHATTER_TOLERANCES * (tolerance.atol + tolerance.rtol * abs(y))
    hardly_moves = abs(slope) * step < jitter
    if not some(any_of(hardly_moves & (slope != 0))):
        return False

    def slope_change(steps_ahead: float) -> Array:
        # Only components that hardly move are sent ahead, so that this stays near the solution.
        slope_ahead = rhs(x, y + steps_ahead * step * slope * hardly_moves)
        difference: Array = abs(slope_ahead - slope)
        return difference

    change = slope_change(CHATTER_LOOK_AHEAD_STEPS)
    further_change = slope_change(CHATTER_FURTHER_FACTOR * CHATTER_LOOK_AHEAD_STEPS)
    is_large = change > CHATTER_SLOPE_CHANGE_SHARE * abs(slope)
    is_sudden = further_change < CHATTER_FURTHER_FACTOR**0.5 * change
    hardly_moves_beyond = (abs(slope) + change) * step < jitter
    return any_of(is_large & is_sudden & hardly_moves_beyond)


class CrawlMonitor(PerMember):
    """Notices early that a run is slow. The run calls `judge` each time that its calls reach `due`."""

    def __init__(self, travelled: Each) -> None:
        self.due: Count = FIRST_PACE_CALLS
        self.affordable_calls: float = DEFAULT_AFFORDABLE_CALLS  # how many more the stricter error control may cost
        self.pace: Each = math.inf  # between the last two judgements
        self.calls_to_go: Each = 0.0  # at that pace, allowing for its rise
        self.is_slow: Mask = False
        self.stays_too_slow: Mask = False  # whether the run was slow before too, and cannot afford to go on so
        # The calls and |x - x0| at the last judgement.
        self._calls: Count = 0
        self._travelled = travelled

    def judge(self, calls: Count, travelled: Each, distance_to_go: Each) -> None:
        """Update `is_slow` and `stays_too_slow` from the distance covered for each call since the last time."""
        pace = (travelled - self._travelled) / fmax(1.0 * (calls - self._calls), 1.0)
        rise = fmin(fmax(divide(pace, self.pace), 1.0), 1 / EPS)
        expected_pace = pace * rise**EXPECTED_PACE_RISES
        self.calls_to_go = where(pace > 0, divide(distance_to_go, expected_pace), math.inf)
        was_slow = self.is_slow
        self.is_slow = self.calls_to_go > SLOW_CALLS_TO_GO
        has_waited = calls >= min(self.affordable_calls, LONGEST_WAIT_CALLS)
        is_hopeless = (self.calls_to_go > self.affordable_calls) & (rise < PROMISING_PACE_RISE)
        self.stays_too_slow = was_slow & has_waited & is_hopeless
        self.pace = pace
        self._calls, self._travelled = calls, travelled
        self.due = calls + where(calls < REVIEW_CALLS, calls, REVIEW_CALLS)
