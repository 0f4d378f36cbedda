"""When to measure the noise in `fun`, and how far it blurs x*."""

import math

import numpy as np

from .._asymptotics.change_of_variable import change_of_variable
from .._asymptotics.criteria import LAPSED
from .._asymptotics.fit import SINGULAR_POWER
from .._asymptotics.law import STEADY
from .._common.arrays import TINY, any_of, is_component, largest
from .._common.each import Count, Each, Mask, fmax, fmin, no, some, where
from .._common.members import PerMember
from .._problem.options import Tolerance
from .._stepping import noise
from .._stepping.kernel import Kernel
from .._stepping.step_size import GOLDEN
from .._stepping.weights import NOISE_GAIN
from .detector import Approach

# Noise is measured whenever the steps have shrunk by this factor with no singularity to explain it: any
# later, and they would be too short to show a quantisation.
SHRINKAGE = 8.0
# While there is noise, it is measured again after this many calls, or once the steps have grown by half that
# factor, in case it has gone.
NOISE_LASTS = 100
# It matters if it takes this share of the allowed error.
NOISE_SHARE = 1e-3
# A slow run also looks for noise over this many steps. Only a slight one counts, below this share of the
# slope, since the solution's own variation would pass for more.
QUANTISATION_STEPS = 100.0
COARSEST_QUANTISATION = 1e-5
# A slope that has lapsed, as a stiff one does at rest, is largely noise. That blurs x* only if no livelier component
# keeps the time, and the approach has raised the slope by this many factors of e. Noise alone can give half as much.
REVIVING_GAIN = 0.3


class RoundOff(PerMember):
    """`level` is how far rounding blurs x* in the present approach, as a share of s. It never falls there."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self.level: Each = 0.0
        self.is_noisy: Mask = False  # by the last measurement
        self._calls: Count = 0  # of the run, and the length of its step, at that time
        self._h: Each = 0.0

    def is_due(self, calls: Count, h: Each) -> Mask:
        return self.is_noisy & ((calls > self._calls + NOISE_LASTS) | (2 * h > SHRINKAGE * self._h))

    def measure(self, kernel: Kernel, here: Approach, calls: Count, h: Each, longest: Each, is_retry: bool) -> None:
        """`h` is the length of the next step, and `longest` that of the longest of late.

        After steps have failed or shrunk, which `is_retry` says, noise that has been found before is kept.
        """
        self._calls, self._h = calls, h
        # Further out, a share of s could span several jumps of a table, which would pass for noise.
        is_near = here.is_near
        share = 1 - (GOLDEN * calls % 1) / 2  # a window that missed the noise by chance is not tried again
        length = where(is_near, share * here.fit.s, fmin(longest, SHRINKAGE * h))
        self._measure(kernel, here, h, length, share * is_near, math.inf, is_retry)

    def measure_quantisation(self, kernel: Kernel, here: Approach, h: Each) -> None:
        """Steps that each meet one stair of a quantised `fun` are too short to show it as noise."""
        self._measure(kernel, here, h, QUANTISATION_STEPS / noise.WINDOW * h, 0.0, COARSEST_QUANTISATION, True)

    def end_approach(self, ended: Mask) -> None:
        self.level = where(ended, 0.0, self.level)

    def _measure(
        self, kernel: Kernel, here: Approach, h: Each, length: Each, depth: Each, largest_share: float, is_retry: bool
    ) -> None:
        state, position, fit = kernel.components(), here.position, here.fit
        size = abs(state.slope)
        change = change_of_variable(state.y, state.slope, length, depth, state.power)
        negligible = NOISE_SHARE * state.allowed / (NOISE_GAIN * fmin(length, h) + TINY)
        found = noise.measure(kernel.rhs, kernel.rhs.span, position, change, negligible)
        keeps, found = np.isnan(found) | is_retry, np.fmax(found, 0.0)
        if np.count_nonzero(found):
            is_harmless = found * length < self._tolerance.atol + self._tolerance.rtol * abs(state.y)
            is_slight = found < noise.MOSTLY_NOISE * np.maximum(size, state.top_speed)
            found = np.where((is_slight | is_harmless | here.is_near) & ~(found > largest_share * size), found, 0.0)
        stairs = noise.of_x(kernel.rhs, kernel.rhs.span, position, state.y, length)
        found = np.maximum(found, stairs)
        if len(size) > 1 and some(spreads := any_of(found > negligible) & no(here.is_near | kernel.implicit)):
            passed_on = noise.inherited(kernel.rhs, position.x, state.y, found * length * spreads)
            found = np.maximum(found, passed_on)
        felt = kernel.allow_for(found, length, keeps)
        self.level, self.is_noisy = where(fit.converging, self.level, 0.0), any_of(felt > negligible)
        if not some(fit.converging) or not (np.count_nonzero(felt) or some(self.level > 0)):
            return
        is_singular, is_active = state.power > SINGULAR_POWER, size > LAPSED * state.top_speed
        follows_law = (is_singular & (state.drift < STEADY)) | is_component(state.dominant, size)
        follows_law &= is_active | (no(any_of(is_singular & is_active)) & (fit.gain > REVIVING_GAIN))
        blur = largest(np.where(follows_law & (felt > 0), felt / (size * state.power), 0.0))
        self.level = where(fit.converging, fmax(blur, self.level), 0.0)
        if len(size) > 1:  # what blurs x* shakes every singular component
            shaken = self.level * size * state.power
            kernel.allow_for(np.where(shaken > felt, shaken, 0.0), length, keeps | True)
