"""Notice the places along a run where its own errors could decide whether there is a singularity."""

import math

import numpy as np

from .._asymptotics.fit import Fit
from .._common.arrays import EPS, TINY
from .._common.each import Count, Each, Mask, fmin, some, where, where_each
from .._common.members import PerMember
from .._output.ending import NO_NEAR_MISS, NearMiss
from .._problem.options import Tolerance
from .._stepping import instability, weights
from .._stepping.kernel import Kernel, Report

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
        self.near_miss = NO_NEAR_MISS
        self._last: tuple[Each, Count] = 0.0, 0  # the dominant slope of the last step, and its component
        self._peak: Each = 0.0
        self._dominant: Count = 0
        self.pause: Each = 1.0
        self.regrows: Mask = False
        self.test_due: Mask = False
        self.has_sunk: Mask = False  # ever
        self._sunk: Count = 0
        self._sunk_at: Each = 0.0
        self._tested_at: Each = 0.0

    def skip(self, report: Report, pause: float) -> None:
        """Take note of quiet steps, of which this was the last."""
        self._last, self.pause = (report.dominant_slope, report.dominant), pause

    def track(self, report: Report, before: Fit, fit: Fit, travelled: Each, calls: Count, lands: Mask) -> None:
        """Take note of an accepted step."""
        activity, turned = report.activity, (before.gain > self._least_gain) & (fit.gain <= self._least_gain)
        if some(higher := turned & (self._last[0] > self._peak)):
            self._peak = where(higher, self._last[0], self._peak)
            self._dominant = where(higher, self._last[1], self._dominant)
        self._last = report.dominant_slope, report.dominant
        resumed = (SHARPER * self.pause < self.near_miss.pause) & (activity > self._ratio * self.pause)
        self.pause = fmin(self.pause, activity)
        if some(sharp := resumed | (turned & (self._peak > SHARPER * self.near_miss.peak))):
            miss = NearMiss(travelled, calls, self._peak, self._dominant, self.pause)
            self.near_miss = where_each(sharp, miss, self.near_miss)
        self.test_due = False
        if some(report.sunk + self._sunk > 0):
            had_sunk = self._sunk > 0
            self._sunk_at = where(had_sunk, self._sunk_at, travelled - report.distance)
            wanted = (report.sunk < self._sunk) | (travelled > TEST_SPACING * self._tested_at)
            self.test_due = had_sunk & (wanted | lands)
            self._sunk, self.has_sunk = report.sunk, self.has_sunk | (report.sunk > 0)

    def levels(self) -> tuple[Each, Each, Count, Each, Each, Each]:
        """The |x - x0|, gain, count, pause, deep pause and resumption of `Levels`, for one problem."""
        due = TEST_SPACING * self._tested_at if self._sunk else math.inf
        return due, self._least_gain, self._sunk, self.pause, self.near_miss.pause / SHARPER, self._ratio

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
