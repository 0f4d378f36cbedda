"""Notice the places along a run where its own errors could decide whether there is a singularity."""

import math

import numpy as np

from .._asymptotics.fit import Fit
from .._common.arrays import EPS, TINY
from .._common.each import Each, fmin, new, some, where, where_each
from .._common.members import PerMember
from .._output.ending import NO_NEAR_MISS, NO_SPIKE, NearMiss, Spike
from .._problem.options import Tolerance
from .._stepping import instability, weights
from .._stepping.kernel import Kernel, Report
from .._stepping.step_size import SHORTEST_SHARE
from .detector import LAPSED

# A graze, or a pass by a saddle, that misses by d changes the slope by 1 / sqrt(d). It is a near miss
# if d is within this many rtol.
NEAR_MISS_TOLERANCES = 100.0
# It replaces an earlier one only if it is this much sharper, so a limit cycle is checked once.
SHARPER = 2.0
# Components that have sunk are tested when one of them rises, or |x - x0| has grown by this factor.
TEST_SPACING = 1.25
# One that has just risen is still within this factor of having sunk.
RISEN = 1e4
# They are disturbed by this many floors, or by this share of themselves, to stand clear of rounding.
DISTURBANCE_FLOORS = 1e4
DISTURBANCE_SHARE = 1e-8


def near_miss_ratio(rtol: float) -> float:
    """The change of slope that marks a near miss at this tolerance."""
    return 1 / math.sqrt(NEAR_MISS_TOLERANCES * rtol)


class SensitivityMonitor(PerMember):
    """`pause` is as in a `NearMiss`, but up to date."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance, self._ratio = tolerance, near_miss_ratio(tolerance.rtol)
        self._least_gain = math.log(self._ratio)
        self.near_miss, self.spike = NO_NEAR_MISS, NO_SPIKE
        self._next_slope: Each = 0.0  # twice the steepest at the last spike
        self._peaks: Each = False  # whether the present approach would be a near miss if it turned away
        self._peak: Each = 0.0
        self._activity: Each = 1.0
        self._dominant: Each = 0
        self.pause: Each = 1.0
        self.regrows: Each = False
        self.test_due: Each = False
        self._resumed: Each = math.inf  # the activity that would end a pause that is not yet noted
        self.has_sunk: Each = False  # ever
        self._sunk: Each = 0
        self._sunk_at: Each = 0.0
        self._tested_at: Each = 0.0

    def track(self, report: Report, fit: Fit, travelled: Each, calls: Each, lands: Each) -> None:
        """Take note of an accepted step."""
        activity, peaks = report.activity, fit.gain > self._least_gain
        turned, self._peaks, self._activity = self._peaks > peaks, peaks, activity
        if some(higher := peaks & (report.dominant_slope > self._peak)):
            self._peak = where(higher, report.dominant_slope, self._peak)
            self._dominant = where(higher, report.dominant, self._dominant)
        if some(turned | (activity < self.pause) | (activity > self._resumed)):
            self.pause = fmin(self.pause, activity)
            if some(sharp := (activity > self._resumed) | (turned & (self._peak > SHARPER * self.near_miss.peak))):
                miss = NearMiss(travelled, calls, self._peak, self._dominant, self.pause)
                self.near_miss = where_each(sharp, miss, self.near_miss)
            self._resumed = where(SHARPER * self.pause < self.near_miss.pause, self._ratio * self.pause, math.inf)
        at, width, since = self.spike
        self.spike = new(Spike, (at, width, since := since + report.distance))
        if some(doubled := report.steepest > self._next_slope):
            self.spike = where_each(doubled, Spike(travelled, since, 0.0), self.spike)
            self._next_slope = where(doubled, SHARPER * report.steepest, self._next_slope)
        self.test_due = False
        if some(report.sunk + self._sunk > 0):
            had_sunk = self._sunk > 0
            self._sunk_at = where(had_sunk, self._sunk_at, travelled - report.distance)
            wanted = (report.sunk < self._sunk) | (travelled > TEST_SPACING * self._tested_at)
            self.test_due = had_sunk & (wanted | lands)
            self._sunk, self.has_sunk = report.sunk, self.has_sunk | (report.sunk > 0)

    def is_rising(self, travelled: Each) -> Each:
        """Whether the slope has just doubled over a short distance, which it cannot do twice at a jump."""
        return (self.spike.width + self.spike.since < SHORTEST_SHARE * travelled) & (self._activity > LAPSED)

    def test(self, kernel: Kernel, x: Each, travelled: Each) -> None:
        """See whether the components that have sunk are unstable."""
        state = kernel.components()
        floor = weights.floors(self._tolerance, state.largest_motion, state)
        blind = weights.sunk(abs(state.slope), travelled, floor, state.y, RISEN) & (state.top_speed > 0)
        size = (
            np.maximum(DISTURBANCE_FLOORS * floor, DISTURBANCE_SHARE * abs(state.y))
            + EPS * state.largest_motion
            + TINY**0.5
        )
        self.regrows = self.regrows | instability.grows(kernel.rhs, x, state.y, blind, size, travelled - self._sunk_at)
        self._tested_at = travelled
