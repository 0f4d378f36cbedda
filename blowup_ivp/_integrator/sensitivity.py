"""Notice the places along a run where its own errors could decide whether there is a singularity.

There are two kinds. In a *near miss* the slope peaks, or the solution pauses, very sharply. And a component that has
fallen below tolerance, so that error control ignores it, may be unstable and grow again. `Run` puts both in its
`Ending`, from which the driver decides whether a tighter run is needed.
"""

import math

import numpy as np

from .._asymptotics.fit import Fit
from .._common.arrays import EPS, TINY
from .._common.each import Count, Each, Mask, fmax, fmin, some, where, where_each
from .._common.members import PerMember
from .._output.ending import NO_NEAR_MISS, NearMiss
from .._problem.options import Tolerance
from .._stepping import instability, weights
from .._stepping.kernel import Kernel, Report
from .triggers import Triggers

# A graze, or a pass by a saddle, that misses by d changes the slope by 1 / sqrt(d). It is a near miss
# if d is within this many rtol.
NEAR_MISS_TOLERANCES = 100.0
# A near miss replaces an earlier one only if it is this much sharper, so a limit cycle is checked once.
NEAR_MISS_SHARPNESS_FACTOR = 2.0
# Components below tolerance are tested when one of them rises, or |x - x0| has grown by this factor.
STABILITY_TEST_SPACING_FACTOR = 1.25
# A component that has just risen is still within this factor of being below tolerance.
JUST_RISEN_FACTOR = 1e4
# To stand clear of rounding, the test disturbs a component by this many adaptive absolute tolerances,
DISTURBANCE_ATOLS = 1e4
# or by this share of itself if that is more.
DISTURBANCE_SHARE = 1e-8


def near_miss_ratio(rtol: float) -> float:
    """Return the factor by which the slope changes in a near miss at this tolerance."""
    return 1 / math.sqrt(NEAR_MISS_TOLERANCES * rtol)


class SensitivityMonitor(PerMember):
    """Records a run's sharpest near miss, and tests the stability of its components that are below tolerance."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self._near_miss_ratio = near_miss_ratio(tolerance.rtol)
        self._near_miss_gain = math.log(self._near_miss_ratio)

        self.near_miss = NO_NEAR_MISS
        # This is the least activity, as in `Report`, that two steps in a row have kept to. A single step that straddles
        # a turning point has next to none, though nothing pauses there.
        self.pause: Each = 1.0
        self._last_activity: Each = 1.0
        self._last_slope: Each = 0.0  # the dominant slope of the last step
        self._last_dominant: Count = 0  # the component that had it
        self._peak_slope: Each = 0.0  # the largest dominant slope with which an approach has ended
        self._peak_dominant: Count = 0  # the component that had it

        self.regrows: Mask = False  # whether a component below tolerance has been found unstable
        self.is_stability_test_due: Mask = False
        self.was_below_tolerance: Mask = False  # whether any component ever was
        self._count_below_tolerance: Count = 0
        self._below_tolerance_since: Each = 0.0  # the |x - x0| since which that count has been positive
        self._tested_at: Each = 0.0  # the |x - x0| of the last test

    def set_triggers(self, triggers: Triggers) -> None:
        """Tell the typed loop of one problem which steps `track` must see."""
        triggers.near_miss_gain = self._near_miss_gain
        triggers.least_activity = float(self.pause)
        triggers.last_activity = float(self._last_activity)
        triggers.near_miss_activity = float(self.near_miss.pause) / NEAR_MISS_SHARPNESS_FACTOR
        triggers.resumption_factor = self._near_miss_ratio
        triggers.count_below_tolerance = int(self._count_below_tolerance)
        if self._count_below_tolerance:
            triggers.stability_test_travelled = STABILITY_TEST_SPACING_FACTOR * float(self._tested_at)
        else:
            triggers.stability_test_travelled = math.inf

    def note_quiet_steps(self, last_report: Report, least_activity: float) -> None:
        """Catch up with the steps that the typed loop took without calling `track`."""
        self._last_slope, self._last_dominant = last_report.dominant_slope, last_report.dominant
        self.pause = least_activity
        self._last_activity = last_report.activity

    def track(self, report: Report, last_fit: Fit, fit: Fit, travelled: Each, calls: Count, lands: Mask) -> None:
        """Take note of an accepted step, which took the run from `last_fit` to `fit`."""
        has_peak_passed = (last_fit.gain > self._near_miss_gain) & (fit.gain <= self._near_miss_gain)
        is_highest_peak = has_peak_passed & (self._last_slope > self._peak_slope)
        if some(is_highest_peak):
            self._peak_slope = where(is_highest_peak, self._last_slope, self._peak_slope)
            self._peak_dominant = where(is_highest_peak, self._last_dominant, self._peak_dominant)
        self._last_slope, self._last_dominant = report.dominant_slope, report.dominant

        has_paused = NEAR_MISS_SHARPNESS_FACTOR * self.pause < self.near_miss.pause
        has_resumed = has_paused & (report.activity > self._near_miss_ratio * self.pause)
        self.pause = fmin(self.pause, fmax(report.activity, self._last_activity))
        self._last_activity = report.activity

        is_near_miss = has_resumed | (
            has_peak_passed & (self._peak_slope > NEAR_MISS_SHARPNESS_FACTOR * self.near_miss.peak)
        )
        if some(is_near_miss):
            near_miss = NearMiss(travelled, calls, self._peak_slope, self._peak_dominant, self.pause)
            self.near_miss = where_each(is_near_miss, near_miss, self.near_miss)

        self.is_stability_test_due = False
        if some(report.below_tolerance + self._count_below_tolerance > 0):
            self._track_components_below_tolerance(report, travelled, lands)

    def _track_components_below_tolerance(self, report: Report, travelled: Each, lands: Mask) -> None:
        were_below = self._count_below_tolerance > 0
        self._below_tolerance_since = where(were_below, self._below_tolerance_since, travelled - report.distance)
        has_risen = report.below_tolerance < self._count_below_tolerance
        is_test_old = travelled > STABILITY_TEST_SPACING_FACTOR * self._tested_at
        self.is_stability_test_due = were_below & (has_risen | is_test_old | lands)
        self._count_below_tolerance = report.below_tolerance
        self.was_below_tolerance = self.was_below_tolerance | (report.below_tolerance > 0)

    def test_stability(self, kernel: Kernel, x: Each, travelled: Each) -> None:
        """Set `regrows` if a disturbance of the components below tolerance would have grown while they were there."""
        state = kernel.components()
        adaptive_atol = weights.adaptive_atols(self._tolerance, state.largest_increment, state)
        is_below = weights.below_tolerance(abs(state.slope), travelled, adaptive_atol, state.y, JUST_RISEN_FACTOR)
        is_tested = is_below & (state.top_speed > 0)
        disturbance = (
            np.maximum(DISTURBANCE_ATOLS * adaptive_atol, DISTURBANCE_SHARE * abs(state.y))
            + EPS * state.largest_increment
            + TINY**0.5
        )
        duration = travelled - self._below_tolerance_since
        self.regrows = self.regrows | instability.grows(kernel.rhs, x, state.y, is_tested, disturbance, duration)
        self._tested_at = travelled
