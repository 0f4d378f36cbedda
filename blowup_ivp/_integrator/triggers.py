"""The triggers at which the typed loop of `single_steps.py` hands a step over to `Run`.

A trigger is a cheap test of whether some part of the run *may* have to act on a step. That part still decides for
itself, so a trigger that fires needlessly only costs time, while one that fails to fire hides the step from `Run`.
A step that fires no trigger is *quiet*.

Most triggers compare the step with a threshold, which the part that waits for it sets in its `set_triggers`. Where
there is a formula instead, it is a function of this module, which `Run` and the detector call too.
The module is compiled, so each attribute and method of `Triggers` is also declared in `triggers.pxd`.
"""

from .._asymptotics.criteria import CHECKPOINT_SHARE, PROBED_SHARE, SUSTAINED_LOG_DISTANCE
from .._asymptotics.scalar_fit import ScalarFit
from .._common.arrays import TINY
from .._common.each import INF, Each, Mask, fabs
from .._problem.span import LAST_X
from .._stepping.jumps import JUMP_ERROR_RATIO
from .._stepping.kernel import Kernel
from .._stepping.scalar_records import ScalarReport
from .._stepping.scalar_step_size import ScalarStepSize

# Noise is measured whenever the steps have shrunk by this factor with no singularity to explain it: any
# later, and they would be too short to show a quantisation.
STEP_SHRINKAGE_FACTOR = 8.0
# The checkpoint is the first point within `CHECKPOINT_SHARE` from which the dominant power moves by no more than this.
SETTLED_POWER_CHANGE = 0.1


def is_within_checkpoint_share(s: Each, travelled: Each) -> Mask:
    """Return whether a singularity at the distance s is near enough for the detector to examine the approach."""
    return s < CHECKPOINT_SHARE * travelled


def has_power_moved(power: Each, checkpoint_power: Each) -> Mask:
    """Return whether the dominant power has changed so much that the checkpoint must be taken again."""
    return fabs(power - checkpoint_power) > SETTLED_POWER_CHANGE


def has_step_shrunk(h: Each, longest: Each) -> Mask:
    """Return whether the step `h` that follows a rejection is so far below the `longest` of late as to need a cause."""
    return STEP_SHRINKAGE_FACTOR * h < longest


def has_step_collapsed(h: Each, longest: Each) -> Mask:
    """Return whether the step `h` is so far below the `longest` of late as to need a cause even if none failed."""
    return STEP_SHRINKAGE_FACTOR * STEP_SHRINKAGE_FACTOR * h < longest


class Triggers:
    """What the parts of one problem's run are waiting for, and the tests of a step against that."""

    def __init__(self) -> None:
        # Set by `Run`.
        self.every_step = False  # whether some part must see all steps for the time being
        self.calls_due = INF  # the calls at which the caller wants a pause, or the pace is to be judged
        self.travelled_due = INF  # the |x - x0| at which the caller wants a pause
        self.stiffness_test_calls = INF  # the calls at which stiffness is next looked for

        # Set by `SingularityDetector`.
        self.next_decade_slope = INF  # the slope of the next crossing, which the loop reports without stopping
        self.decisive_slope = INF  # the slope above which a crossing may lead to a verdict
        self.is_examining = False  # whether an approach has passed its checkpoint
        self.checkpoint_power = 0.0  # the dominant power there
        self.probing_error_share = INF  # the error of s, as a share of |x - x0|, below which probes may be tried

        # Set by `SensitivityMonitor`. The activity of a step is defined in `Report`.
        self.near_miss_gain = INF  # the gain above which an approach that ends is a near miss
        self.count_below_tolerance = 0  # the number of components that are below tolerance
        self.stability_test_travelled = INF  # the |x - x0| at which their stability is next tested
        self.least_activity = 1.0  # the monitor's `pause`; the loop keeps this and the next up to date
        self.last_activity = 1.0  # of the last step
        self.near_miss_activity = 0.0  # the least activity below which a pause may be a new near miss
        self.resumption_factor = INF  # the rise of the activity that ends such a pause

    def fires_on_acceptance(
        self, calls: int, travelled: float, report: ScalarReport, fit: ScalarFit, last_fit: ScalarFit
    ) -> bool:
        """Return whether an accepted step, which took the run from `last_fit` to `fit`, must go to `Run._observe`."""
        return (
            self.every_step
            or self._is_pause_due(calls, travelled)
            or self._is_out_of_floats(travelled)
            or self._has_approach_ended(fit)
            or self._may_examination_act(travelled, report, fit)
            or self._is_crossing_decisive(report)
            or self._has_peak_passed(fit, last_fit)
            or self._has_motion_resumed(report)
            or self._is_stability_test_due(travelled, report)
        )

    def fires_on_stiffness_test(self, calls: int, step_size: ScalarStepSize, kernel: Kernel) -> bool:
        """Return whether the periodic test for stiffness is due, and finds something for `Run._look_at_pace`."""
        if calls < self.stiffness_test_calls:
            return False
        return bool(has_step_collapsed(step_size.h, step_size.longest) or kernel.suits_other_stepper())

    def fires_on_rejection(self, calls: int, error_ratio: float, is_retry: bool, step_size: ScalarStepSize) -> bool:
        """Return whether a rejected step must go to `Run._reject`. `is_retry` says that the last was rejected too."""
        if self.every_step or calls >= self.calls_due:
            return True
        may_be_noise = self.is_examining or bool(has_step_shrunk(step_size.h, step_size.longest))
        # The next two are negated so that NaN fires them.
        may_be_jump_or_not_finite = is_retry or not error_ratio < JUMP_ERROR_RATIO
        has_step_vanished = not step_size.h >= TINY
        return may_be_noise or may_be_jump_or_not_finite or has_step_vanished

    def begins_examination(self, travelled: float, fit: ScalarFit) -> bool:
        """Return whether this fit is the first of its approach that the detector is to examine."""
        return not self.is_examining and fit.converging and bool(is_within_checkpoint_share(fit.s, travelled))

    # For `Run` itself.

    def _is_pause_due(self, calls: int, travelled: float) -> bool:
        return calls >= self.calls_due or travelled >= self.travelled_due

    def _is_out_of_floats(self, travelled: float) -> bool:
        return travelled > LAST_X

    # For `SingularityDetector`.

    def _has_approach_ended(self, fit: ScalarFit) -> bool:
        return self.is_examining and not fit.converging

    def _may_examination_act(self, travelled: float, report: ScalarReport, fit: ScalarFit) -> bool:
        """Return whether `Run._examine` may have more to do with this step than to begin the examination."""
        if not (self.is_examining or self.begins_examination(travelled, fit)):
            return False
        may_need_noise_measured = report.rounded
        may_reach_horizon = fit.log_distance_fitted >= SUSTAINED_LOG_DISTANCE
        may_probe = fit.s_error <= self.probing_error_share * travelled and fit.s <= PROBED_SHARE * travelled
        if may_need_noise_measured or may_reach_horizon or may_probe:
            return True
        return self.is_examining and bool(has_power_moved(fit.power, self.checkpoint_power))

    def _is_crossing_decisive(self, report: ScalarReport) -> bool:
        return report.steepest > self.decisive_slope

    # For `SensitivityMonitor`.

    def _has_peak_passed(self, fit: ScalarFit, last_fit: ScalarFit) -> bool:
        return last_fit.gain > self.near_miss_gain and not fit.converging

    def _has_motion_resumed(self, report: ScalarReport) -> bool:
        has_paused = self.least_activity < self.near_miss_activity
        return has_paused and report.activity > self.least_activity * self.resumption_factor

    def _is_stability_test_due(self, travelled: float, report: ScalarReport) -> bool:
        return report.below_tolerance != self.count_below_tolerance or travelled >= self.stability_test_travelled
