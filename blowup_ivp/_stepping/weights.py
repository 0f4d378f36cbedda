"""How much error a step may make in each component. `ArrayKernel` calls this, and `ScalarKernel` repeats it on floats.

solve_ivp's ``atol + rtol * |y|`` controls nothing wherever a component moves by less than that: at a bottleneck, near a
threshold, below atol, or on top of a large offset. So the error is also held to a share of the component's *step
increment*, the larger of |dy| and the first |dy/du|, which depends on no unit and no origin. To that share is added an
*adaptive absolute tolerance*, which lets a component go once it has decayed far below its earlier increments.
"""

import numpy as np

from .._asymptotics.fit import SINGULAR_POWER
from .._common.arrays import EPS, SMALL_SYSTEM, TINY, Array, is_component, largest
from .._common.each import Each, some
from .._problem.options import Tolerance
from .kernel import Components, Step

# The error is at most this many rtol of the step increment. That binds only where a step changes y by under 1%.
INCREMENT_ALLOWANCE = 100.0
# In an approach the dominant component is held to this many rtol of its change per factor of e, since a
# quench or a logarithm changes little beside its own size.
DOMINANT_ALLOWANCE = 10.0
# A decay is followed down to this many rtol of the component's largest step increment. To follow it to underflow
# would cost thousands of calls, so that is done only if it turns out to grow again.
ADAPTIVE_ATOL_SHARE = 1e-6
# Nor is a rise from nothing followed below this share of atol, or of a start that is smaller still: one from
# underflow has 700 factors of e to go.
LEAST_ATOL_SHARE = 1e-24
# With atol = 0, where solve_ivp takes no step at all, a very short step from rest at zero may err by up to this share.
LEAVING_ZERO_SHARE = 0.1
# Rounding y makes an error estimate of about this share of it.
ROUNDING_ERROR_SHARE = 4 * EPS
# Error estimates multiply noise in the slope by about this much.
NOISE_GAIN = 40.0
# A component moves clear of its error, and may be fitted, if its step increment is this many allowed errors.
RESOLVED_INCREMENT_RATIO = 10.0
# A component is below tolerance if its slope, kept up over all of |x - x0|, would move it by less than this many of
# its adaptive absolute tolerances.
BELOW_TOLERANCE_MARGIN = 100.0


def least_atols(atol: Array, y0: Array) -> Array:
    """Return the lower bound of each component's adaptive absolute tolerance.

    In a small system the bound is lowered for a start below atol. It is not for a field, whose tails may start near
    underflow.
    """
    follows_start = (y0 != 0) & (len(y0) <= SMALL_SYSTEM)
    least: Array = LEAST_ATOL_SHARE * np.where(follows_start, np.minimum(atol, abs(y0)), atol)
    return least


def adaptive_atols(tolerance: Tolerance, largest_increment: Array, state: Components) -> Array:
    """Return each component's adaptive absolute tolerance, from its `largest_increment` so far.

    Components that start from rest at zero, and the tails of a field, take the scale of the largest component. Both
    grow like high powers of x at first, which relative error control would follow at great cost.
    """
    if not tolerance.has_adaptive_atol:
        return np.zeros_like(largest_increment)
    scale = ADAPTIVE_ATOL_SHARE * largest_increment
    if len(scale) > SMALL_SYSTEM:
        scale[:] = largest(scale)
    if state.from_rest.any():
        largest_of_all = largest(largest_increment)
        is_leaving_rest = state.from_rest & (INCREMENT_ALLOWANCE * largest_increment < largest_of_all)
        scale = np.where(is_leaving_rest, largest_of_all, scale)
    lowered: Array = np.minimum(tolerance.atol, tolerance.rtol * scale) + state.least_atol
    return lowered


def singular(state: Components, step: Step) -> Array:
    """Return which components have slopes that diverge in the approach; none if the step is not part of one."""
    mask: Array = (state.power > SINGULAR_POWER) & (step.log_step > 0)
    return mask


def under_relative_control(state: Components, step: Step, atol: Array) -> Array:
    """Return which components get neither an adaptive absolute tolerance nor the `stretch` of a short step.

    They are the singular components, and those that soar by no law, as in a spiral.
    """
    mask = singular(state, step)
    if some(step.is_rising):
        changes_by_own_size = abs(state.slope) * (step.h * step.stretch) > abs(state.y)
        mask |= step.is_rising & changes_by_own_size & (state.peak > atol)
    return mask


def allowed_error(
    tolerance: Tolerance,
    state: Components,
    step: Step,
    size: Array,
    increment: Array,
    end_slope: Array,
    adaptive_atol: Array,
) -> Array:
    """Return the error that a step may make in each component, before any allowance for noise.

    It is the least of solve_ivp's tolerance, a share of the step `increment`, and in an approach a limit on the
    dominant component; plus rounding. `size` is the larger |y| at the step's two ends.
    """
    rtol = tolerance.rtol
    stretch = step.stretch
    if some((step.log_step > 0) | step.is_rising):
        stretch = np.where(under_relative_control(state, step, tolerance.atol), 1.0, stretch)
    stretched = increment * stretch

    standard = tolerance.atol + rtol * size
    if not tolerance.atol.all():
        # No step from rest at zero along a fractional power of x is accurate relative to itself, however short.
        leaves_zero = (state.y == 0) & (state.slope == 0) & (tolerance.atol == 0)
        standard = np.where(leaves_zero, np.minimum(rtol * stretched, LEAVING_ZERO_SHARE * size), standard)
    allowed: Array = np.minimum(standard, INCREMENT_ALLOWANCE * rtol * stretched + adaptive_atol + step.exemption)

    if some(step.log_step > 0):
        dominant_limit = DOMINANT_ALLOWANCE * rtol * step.s_end * abs(end_slope)
        if len(dominant_limit) > 1:
            dominant_limit = np.where(is_component(state.dominant, dominant_limit), dominant_limit, np.inf)
        allowed = np.fmin(allowed, dominant_limit)
    allowed += ROUNDING_ERROR_SHARE * size + TINY
    return allowed


def noise_allowance(noise: Array, state: Components, step: Step, end_slope: Array) -> Array:
    """Return the error that the `noise` in each slope would alone make a step seem to have.

    The noise keeps its share of dy/du, which may grow over a step of an approach. Only the growth that the law
    foretells and the step shows is granted, so that a step across a finite peak gets no more than its noise.
    """
    allowance: Array = NOISE_GAIN * step.h * noise
    if not some(step.log_step > 0):
        return allowance
    slope_growth = np.fmin(np.exp(state.power * step.log_step), abs(end_slope) / (abs(state.slope) + TINY))
    allowance *= np.maximum(slope_growth * np.exp(-step.log_step), 1.0)
    return allowance


def below_tolerance(speed: Array, travelled: Each, adaptive_atol: Array, y: Array, margin: float = 1.0) -> Array:
    """Return which components move too little for their errors to be under control.

    `travelled` is |x - x0|, and `margin` multiplies the threshold.
    """
    mask: Array = speed * travelled < margin * BELOW_TOLERANCE_MARGIN * (adaptive_atol + ROUNDING_ERROR_SHARE * abs(y))
    return mask
