"""Decide when a run measures the noise in `fun`, have its kernel allow for that, and find the round-off level.

Noise that is not allowed for makes the error estimates fail, and the steps shrink without end. The *round-off level*
is the uncertainty that the noise gives to x*, as a share of the distance s that is left. `Run` passes it to the
step-size controller, and to the detector, which accepts a shorter approach where that is round-off limited.
"""

import numpy as np

from .._asymptotics.criteria import LAPSED_SLOPE_SHARE
from .._asymptotics.fit import SINGULAR_POWER
from .._asymptotics.law import STEADY_POWER_DRIFT
from .._common.arrays import EPS, SMALL_SYSTEM, TINY, Array, any_of, is_component, largest
from .._common.each import Count, Each, Mask, divide, fmax, fmin, no, some, where
from .._common.members import PerMember, when
from .._problem.options import Tolerance
from .._stepping import noise
from .._stepping.kernel import Kernel
from .._stepping.step_size import GOLDEN_RATIO_FRACTION
from .._stepping.weights import NOISE_GAIN
from .detector import Approach
from .noise_estimate import NoiseEstimate, Sampling
from .triggers import STEP_SHRINKAGE_FACTOR

# While there is noise, it is measured again after this many calls, or once the steps have grown by half of
# `STEP_SHRINKAGE_FACTOR`, in case it has gone.
CALLS_BETWEEN_NOISE_MEASUREMENTS = 100
# Noise is negligible if it takes less than this share of the allowed error.
NEGLIGIBLE_NOISE_SHARE = 1e-3
# So is noise under this many roundings of its slope. Every `fun` has about that much, and the tightest rtol has room.
ORDINARY_ROUNDINGS = 16.0
# A slow run also looks for noise in a window of this many steps,
WIDE_WINDOW_STEPS = 100.0
# and for dense noise in a window of at most this many.
DENSE_WINDOW_STEPS = 4.0
# Those windows stay within this share of the size of the state, so that `fun` is called only near the solution.
WINDOW_STATE_SHARE = 1e-2
# A slope that has lapsed, as a stiff one does at rest, is largely noise. That makes x* uncertain only if no more active
# component keeps the time, and the approach has raised the slope by this many factors of e. Noise alone can give half.
REVIVING_GAIN = 0.3
# In a large system, noise affects x* only through the slopes that are at least this share of the steepest singular one.
TIMEKEEPING_SLOPE_SHARE = 0.1


class RoundOff(PerMember):
    """Schedules a run's measurements of noise, and keeps the round-off `level`.

    The level follows the noise down as well as up. At the fold of a relaxation oscillation a slope is noisy only while
    it is small, and that noise must not excuse the later approach from going on.
    """

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self._estimate = NoiseEstimate(tolerance)
        self.level: Each = 0.0
        self.calls_ruled_by_noise: Count = 0  # how many of the run's calls were made while `_noise_rules`

        # These describe the last measurement.
        self.is_noisy: Mask = False  # whether it found noise that is not negligible
        self._noise_rules: Mask = False  # whether that far outweighed the tolerance in every component
        self._measured_at_calls: Count = 0
        self._measured_at_step: Each = 0.0  # the length of the run's step then

    @property
    def is_single_precision(self) -> Mask:
        """Whether `fun` has been seen to compute in single precision."""
        return self._estimate.is_single_precision

    def is_due(self, calls: Count, h: Each) -> Mask:
        """Return whether noise that is being allowed for is to be measured again."""
        is_old = calls > self._measured_at_calls + CALLS_BETWEEN_NOISE_MEASUREMENTS
        have_steps_grown = 2 * h > STEP_SHRINKAGE_FACTOR * self._measured_at_step
        return self.is_noisy & (is_old | have_steps_grown)

    def measure(self, kernel: Kernel, here: Approach, calls: Count, h: Each, longest: Each, is_retry: Mask) -> None:
        """Measure the noise for a next step of length `h`, where the longest of late had the length `longest`.

        After steps have failed or shrunk, which `is_retry` says, noise that has been found before is kept.
        """
        is_retry = is_retry & no(self.is_due(calls, h))
        self._note_measurement(where(is_retry & self.is_noisy, self._measured_at_calls, calls), h)
        # This share varies, so that a window that missed the noise by chance is not tried again.
        share_of_s = 1 - (GOLDEN_RATIO_FRACTION * calls % 1) / 2
        # Further out, a share of s could span several jumps of a table, which would pass for noise.
        length_if_far = self._estimate.suitable_length(kernel, here, fmin(longest, STEP_SHRINKAGE_FACTOR * h), h)
        length = where(here.is_near, share_of_s * here.fit.s, length_if_far)
        self._measure(kernel, here, h, length, log_step=share_of_s * here.is_near, is_retry=is_retry, is_wide=False)

    def search_widely(self, kernel: Kernel, here: Approach, calls: Count, h: Each) -> None:
        """Look for noise over many steps, since those that each meet one stair of a quantised `fun` do not show it."""
        state = kernel.components()
        nearby = WINDOW_STATE_SHARE * divide(largest(abs(state.y)), largest(abs(state.slope)))
        longest = fmin(nearby, here.remaining / 2) / noise.WINDOW_STEP_SHARE
        longest_if_dense = fmin(longest, self._estimate.longest_for_dense_noise(here))
        self._note_measurement(calls, h)
        wide_length = fmin(WIDE_WINDOW_STEPS * h / noise.WINDOW_STEP_SHARE, longest)
        dense_length = fmin(DENSE_WINDOW_STEPS * h / noise.WINDOW_STEP_SHARE, longest_if_dense)
        self._measure(kernel, here, h, wide_length, log_step=0.0, is_retry=True, is_wide=True)
        self._measure(kernel, here, h, dense_length, log_step=0.0, is_retry=True, is_wide=False)

    def end_approach(self, ended: Mask) -> None:
        """Reset `level` where the fits have stopped converging."""
        self.level = where(ended, 0.0, self.level)

    def _note_measurement(self, calls: Count, h: Each) -> None:
        self.calls_ruled_by_noise = self.calls_ruled_by_noise + self._noise_rules * (calls - self._measured_at_calls)
        self._measured_at_calls = calls
        self._measured_at_step = h

    def _measure(
        self, kernel: Kernel, here: Approach, h: Each, length: Each, log_step: Each, is_retry: Mask, is_wide: bool
    ) -> None:
        """Update the estimate of the noise for steps of length `h`. The later arguments are as in a `Sampling`."""
        state, tolerance = kernel.components(), self._tolerance
        # The last step's allowed error may itself be mostly an allowance for noise.
        requested_error = tolerance.atol + tolerance.rtol * abs(state.y)
        allowed = np.minimum(state.allowed, requested_error)
        negligible = NEGLIGIBLE_NOISE_SHARE * allowed / (NOISE_GAIN * fmin(length, h) + TINY)
        negligible = np.maximum(negligible, ORDINARY_ROUNDINGS * EPS * abs(state.slope))
        sampling = Sampling(length, log_step, STEP_SHRINKAGE_FACTOR * h, negligible, is_wide, is_retry)
        had_noise = np.count_nonzero(self._estimate.noise) or some(self.is_noisy | (self.level > 0))
        estimate = self._estimate.update(kernel, here, sampling)
        if not (had_noise or np.count_nonzero(estimate)):  # as is usual, and then nothing changes
            return
        keeps_old_noise = estimate < 0  # in no component, since the estimate has its own memory
        felt = kernel.allow_for(estimate, length, keeps_old_noise)
        self.is_noisy = any_of(felt > negligible)
        self._noise_rules = self.is_noisy & no(any_of((h * felt < requested_error) & (state.slope != 0)))
        self.end_approach(no(here.fit.converging))
        if some(here.fit.converging) and (np.count_nonzero(felt) or some(self.level > 0)):
            self._update_level(kernel, here, felt, length)
        when(no(self.is_noisy | here.is_near), RoundOff._forget_noise, self, kernel)

    def _forget_noise(self, kernel: Kernel) -> None:
        """Allow for no noise that is too slight to be measured again, since it would come to matter as steps grow.

        This is not needed near x*, where the steps only shrink.
        """
        self._estimate.forget()
        no_noise = np.zeros_like(kernel.state())
        kernel.allow_for(no_noise, 0.0, no_noise > 0)

    def _update_level(self, kernel: Kernel, here: Approach, felt: Array, length: Each) -> None:
        """Update `level` from the noise that is `felt` in each slope."""
        state, fit = kernel.components(), here.fit
        size = abs(state.slope)
        is_singular, is_active = state.power > SINGULAR_POWER, size > LAPSED_SLOPE_SHARE * state.top_speed
        follows_law = (is_singular & (state.drift < STEADY_POWER_DRIFT)) | is_component(state.dominant, size)
        follows_law &= is_active | (no(any_of(is_singular & is_active)) & (fit.gain > REVIVING_GAIN))
        if len(size) > SMALL_SYSTEM:  # in a field, the parts that are little but noise do not keep the time
            follows_law &= size >= TIMEKEEPING_SLOPE_SHARE * largest(size * is_singular)
        levels = np.where(felt > 0, felt / (size * state.power), 0.0)
        # The level falls with the noise, but not because noise has made a singular component's power unsteady.
        remaining_level = fmin(self.level, largest(np.where(is_singular, levels, 0.0)))
        level = fmax(largest(np.where(follows_law, levels, 0.0)), remaining_level)
        self.level = where(fit.converging, level, 0.0)
        if len(size) > 1:  # an uncertainty in x* is noise in the slope of every singular component
            induced_noise = self.level * here.is_near * size * state.power
            kernel.allow_for(np.where(induced_noise > felt, induced_noise, 0.0), length, size >= 0)
