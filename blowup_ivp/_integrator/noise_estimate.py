"""Keep a run's estimate of the noise in each slope, from the measurements of `_stepping.noise`.

`RoundOff` asks for each update, and hands the estimate to the kernel. This module decides which roughness of `fun`
is noise, to be allowed for, and which is a feature, such as a table or a fast forcing, to be followed.
"""

import math
from typing import NamedTuple

import numpy as np

from .._asymptotics.change_of_variable import change_of_variable
from .._asymptotics.fit import SINGULAR_POWER
from .._common.arrays import EPS, SMALL_SYSTEM, TINY, Array, any_of, largest, total
from .._common.each import Each, Mask, divide, fmax, fmin, no, some, where
from .._common.members import PerMember
from .._problem.options import Tolerance
from .._stepping import noise
from .._stepping.kernel import Components, Kernel
from .detector import Approach

# Roughness is fine if it is under this share of its slope's largest size, as the rounding of single precision is.
FINE_NOISE_SHARE = 1e-5
# Coarser roughness, and any that depends on x, may be a table of data. It is noise only if it shows within a window of
# this share of the span, or if `fun` plainly computes in single precision.
DENSE_NOISE_WINDOW_SHARE = 5e-5
# In single precision, noise is looked for along at least this share of the state's time scale, since a slope that
# cancels has few stairs.
SINGLE_PRECISION_LENGTH_SHARE = 0.2
# Beside a peak of the slope, so long a window shows only the peak. If it finds no noise, this share of it is tried.
SECOND_TRY_LENGTH_SHARE = 1e-2
# The noise of single precision is harmless if it moves y by less than this share of itself.
SINGLE_PRECISION_RTOL = 1e-6
# A window that has shown noise is used again, but spans no more than this many steps. A longer one would take
# features of a solution that has since grown finer for noise.
LONGEST_REVEALING_WINDOW_STEPS = 0.5
# A measurement can miss the sparse stairs of a quantised slope by chance, so this share of the last estimate is kept.
REMEMBERED_NOISE_SHARE = 0.5
# Rounding is spread over a field if this share of its components is mostly noise,
SPREAD_COMPONENTS_SHARE = 0.1
# and that noise is under this many roundings of the steepest slope.
LARGEST_SPREAD_ROUNDINGS = 300.0
# It is then allowed for in each slope that is under this many times as large as it.
SPREAD_SLOPE_RATIO = 1e4


class Sampling(NamedTuple):
    """The stretch of the predicted path whose beginning one measurement samples, and the steps that it is for."""

    length: Each
    log_step: Each  # the factors of e by which s shrinks along it
    recent_step: Each  # the length of the steps that the noise would disturb
    negligible: Array  # the noise in each slope that would not matter to them
    is_wide: bool  # whether its window spans so many steps that the solution's own variation could pass for noise
    is_retry: Mask  # whether steps have just failed or shrunk, so that a lower noise is not believed


class NoiseEstimate(PerMember):
    """Combines each new measurement with what is remembered of earlier ones. `noise` is the estimate for each slope."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self.noise: Each = 0.0
        self._slope_size: Each = 0.0  # of each component, at the last update
        self._recent_step: Each = 0.0  # likewise
        # A shorter window than the one that showed the noise may lie on a single stair, and so cannot refute it.
        self._revealing_length: Each = 0.0
        self._needs_short_window: Mask = False  # whether the roughness last seen counts as noise only in one
        self.is_single_precision: Mask = False
        self._stays_single_precision: Mask = False  # not if seen at the start, where round numbers can pass for it
        self._spread_share: Each = 0.0  # see `_spread_over_field`

    def suitable_length(self, kernel: Kernel, here: Approach, proposed: Each, h: Each) -> Each:
        """Return the length to sample along: the `proposed` one, adjusted to the kind of noise that has been seen.

        `h` is the length of the next step.
        """
        for_single_precision: Each = 0.0
        if some(self.is_single_precision):
            state = kernel.components()
            time_scale = fmin(divide(largest(abs(state.y)), largest(abs(state.slope))), here.remaining)
            is_wanted = self.is_single_precision & (time_scale < math.inf)
            for_single_precision = where(is_wanted, SINGLE_PRECISION_LENGTH_SHARE * time_scale, 0.0)
        revealing = fmin(self._revealing_length, LONGEST_REVEALING_WINDOW_STEPS * h / noise.WINDOW_STEP_SHARE)
        length = fmax(proposed, fmin(fmax(revealing, for_single_precision), here.fit.ahead))
        return where(self._needs_short_window, fmin(length, self.longest_for_dense_noise(here)), length)

    def longest_for_dense_noise(self, here: Approach) -> Each:
        """Return the longest length whose sampling window is so short that any roughness in it is noise."""
        extent = here.travelled + where(here.remaining < math.inf, here.remaining, 0.0)
        return where(self.is_single_precision, math.inf, DENSE_NOISE_WINDOW_SHARE * extent / noise.WINDOW_STEP_SHARE)

    def forget(self) -> None:
        """Go back to an estimate of no noise."""
        self.noise = 0.0 * self.noise
        self._revealing_length = 0.0

    def update(self, kernel: Kernel, here: Approach, sampling: Sampling) -> Array:
        """Measure the noise where the run is, and return the new estimate."""
        state, is_far = kernel.components(), no(here.is_near)
        self._note_precision(kernel, here, state)
        roughness, cannot_tell = self._roughness(kernel, here, state, sampling)
        is_missed = self.is_single_precision & is_far & no(any_of((roughness > 0) | cannot_tell))
        if some(is_missed):
            sampling = sampling._replace(length=sampling.length * where(is_missed, SECOND_TRY_LENGTH_SHARE, 1.0))
            roughness, cannot_tell = self._roughness(kernel, here, state, sampling)
        found = self._noise_among(roughness, here, state, sampling)
        is_revealed = any_of(found > sampling.negligible)
        self._revealing_length = where(is_revealed, sampling.length, self._revealing_length) * is_far
        found = self._with_rounding_of_arguments(found, kernel, here, state, sampling)
        found = self._with_noise_of_others(found, kernel, here, state, sampling)

        estimate = found
        if np.count_nonzero(self.noise):
            # Noise that has not shown again is granted no larger error than before, however the steps have grown.
            share = self._remembered_share(here, state) * fmin(divide(self._recent_step, sampling.recent_step), 1.0)
            remembered = self.noise * np.where(cannot_tell | sampling.is_retry, 1.0, share)
            estimate = np.maximum(found, remembered)
        self.noise = estimate
        self._slope_size = abs(state.slope)
        self._recent_step = sampling.recent_step
        return estimate

    def _remembered_share(self, here: Approach, state: Components) -> Array:
        """Return the factor by which the last estimate carries over to the present state."""
        size, size_before = abs(state.slope), self._slope_size + np.zeros_like(state.slope)
        # Beside a pole, noise goes as the square of the slope, so that of a peak is gone with the peak.
        falling = fmin(divide(largest(size), largest(size_before)), 1.0) ** 2
        # In an approach, it grows at least as fast as its slope.
        is_rising = here.is_near & (state.power > SINGULAR_POWER) & (size_before > 0)
        share: Array = REMEMBERED_NOISE_SHARE * np.where(is_rising, size / size_before, falling)
        return share

    def _note_precision(self, kernel: Kernel, here: Approach, state: Components) -> None:
        """Update `is_single_precision` from the digits of a value of `fun`."""
        # Radau's slope is interpolated, and so has all its digits.
        value = kernel.rhs(here.position.x, state.y) if some(kernel.implicit) else state.slope
        has_few_digits = any_of(np.asarray(noise.has_single_precision_digits(value)))
        self.is_single_precision = self._stays_single_precision | has_few_digits
        self._stays_single_precision = self.is_single_precision & (here.travelled > 0)

    def _roughness(self, kernel: Kernel, here: Approach, state: Components, sampling: Sampling) -> tuple[Array, Array]:
        """Return what no smooth curve explains in each slope, and for which slopes the samples cannot tell."""
        rhs, position, length = kernel.rhs, here.position, sampling.length
        change = change_of_variable(state.y, state.slope, length, sampling.log_step, state.power)
        x_share = where(here.is_near, 1.0, fmin(divide(self.longest_for_dense_noise(here), length), 1.0))
        measured = noise.measure(rhs, rhs.span, position, change, sampling.negligible, x_share)
        roughness, cannot_tell = np.fmax(measured, 0.0), np.isnan(measured)
        may_ripple = any_of(roughness > sampling.negligible) & no(here.is_near | self.is_single_precision)
        if some(may_ripple):
            is_ripple = may_ripple & noise.is_ripple(rhs, rhs.span, position, state.y, x_share * length, roughness)
            roughness, self.noise = roughness * ~is_ripple, self.noise * ~is_ripple
        return roughness, cannot_tell

    def _noise_among(self, roughness: Array, here: Approach, state: Components, sampling: Sampling) -> Array:
        """Return the `roughness` that is noise, and note whether a shorter window is needed to tell."""
        if not np.count_nonzero(roughness):
            return roughness
        scale = np.maximum(abs(state.slope), state.top_speed)
        rtol = fmax(self._tolerance.rtol, SINGLE_PRECISION_RTOL * self.is_single_precision)
        tolerance = self._tolerance.atol + rtol * abs(state.y)
        # In single precision a slope that should be zero, as at a node of a field, holds the rounding of the others.
        is_fine = roughness < FINE_NOISE_SHARE * np.maximum(scale, largest(scale) * self.is_single_precision)
        is_slight = roughness < noise.MOSTLY_NOISE_SHARE * scale
        is_harmless = roughness * sampling.length < tolerance
        if sampling.is_wide:
            return np.where((roughness < FINE_NOISE_SHARE * abs(state.slope)) | is_harmless, roughness, 0.0)
        counts_only_if_dense = is_slight & ~(is_fine | is_harmless)
        self._needs_short_window = any_of(counts_only_if_dense & (roughness > sampling.negligible))
        is_dense = sampling.length <= self.longest_for_dense_noise(here)
        return np.where(is_fine | is_harmless | here.is_near | (is_slight & is_dense), roughness, 0.0)

    def _with_rounding_of_arguments(
        self, found: Array, kernel: Kernel, here: Approach, state: Components, sampling: Sampling
    ) -> Array:
        """Add the noise that samples along the path may not show: that of x and y themselves."""
        rhs, position, is_far = kernel.rhs, here.position, no(here.is_near)
        found = np.maximum(found, noise.of_x(rhs, rhs.span, position, state.y, sampling.length))
        if some(is_far):  # near x*, the windows span enough floats of whatever diverges
            found = np.maximum(found, noise.of_y(rhs, position.x, state.y, state.slope, sampling.length) * is_far)
        return found

    def _with_noise_of_others(
        self, found: Array, kernel: Kernel, here: Approach, state: Components, sampling: Sampling
    ) -> Array:
        """Add a bound on the noise that each slope gets from the other components, within a step or by a transform."""
        if len(found) > 1:
            passes_on = any_of(found > sampling.negligible)
            if some(passes_on):
                disturbance = found * fmin(sampling.length, sampling.recent_step) * passes_on
                inherited = noise.inherited(kernel.rhs, here.position.x, state.y, disturbance)
                # The disturbance has not the signs of the real noise, so terms that cancel can magnify it at will.
                # Hence no slope is taken to inherit a larger share of noise than the noisiest has.
                scale = np.maximum(abs(state.slope), state.top_speed)
                noisiest_share = largest(found / (scale + TINY))
                found = np.maximum(found, np.fmin(inherited, noisiest_share * scale))
        if len(found) > SMALL_SYSTEM:
            found = np.maximum(found, self._spread_over_field(found, abs(state.slope)))
        return found

    def _spread_over_field(self, found: Array, slope_size: Array) -> Array:
        """Return the noise in the components of a large system that hold little but the rounding of the others.

        A transform spreads the rounding of the largest values over all modes, but so sparsely that measurements often
        miss it. Once many components have shown it, it is taken to keep its share of the steepest slope.
        """
        steepest = largest(slope_size)
        is_mostly_noise = found > noise.MOSTLY_NOISE_SHARE * slope_size
        level = largest(found * is_mostly_noise)
        is_spread = total(1.0 * is_mostly_noise) > SPREAD_COMPONENTS_SHARE * len(found)
        rounding = where(self.is_single_precision, float(np.finfo(np.float32).eps), EPS)
        is_rounding = is_spread & (level < LARGEST_SPREAD_ROUNDINGS * rounding * steepest)
        self._spread_share = where(is_rounding, divide(level, steepest), self._spread_share)
        spread = self._spread_share * steepest
        return np.where(slope_size < SPREAD_SLOPE_RATIO * spread, spread, 0.0)
