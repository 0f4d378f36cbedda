"""Error weights: how much error a step may make in each component.

solve_ivp's ``atol + rtol * |y|`` is blind wherever a component moves by less than that: at a bottleneck,
near a threshold, below atol, or on top of a large offset. So the error is also held to a share of the
component's *motion* over the step, which depends on no unit and no origin.
"""

import numpy as np

from .._asymptotics.fit import SINGULAR_POWER
from .._common.arrays import EPS, SMALL_SYSTEM, TINY, Array, is_component, largest
from .._common.each import Each, some
from .._problem.options import Tolerance
from .kernel import Components, Step

# The error is at most this many rtol of the motion. It binds only where a step changes y by under 1%.
MOTION_ALLOWANCE = 100.0
# In an approach the dominant component is held to this many rtol of its change per factor of e, since a
# quench or a logarithm changes little beside its own size.
DOMINANT_ALLOWANCE = 10.0
# A decay is followed down to this many rtol of the component's largest motion, its *floor*. To follow it
# to underflow would cost thousands of calls, so that is done only if it turns out to grow again.
FLOOR = 1e-6
# Nor is a rise from nothing followed below this share of atol, or of a start that is smaller still: one from
# underflow has 700 factors of e to go.
LOWEST_FLOOR = 1e-24
# Rounding y makes an error estimate of about this share of it.
ROUNDING = 4 * EPS
# Error estimates multiply noise in the slope by about this much.
NOISE_GAIN = 40.0
# In an approach, each component of a system also inherits the noise in the others' stages, which DOP853's
# large weights magnify by this much more. That may take up to this share of a singular one's motion.
COUPLING_GAIN = 50.0
COUPLED_SHARE = 0.02
# A component moves clear of its error, and may be fitted, if its motion is this many times its allowance.
RESOLVED = 10.0
# It has sunk if its slope, kept up over all of |x - x0|, would move it by less than this many floors.
SUNK = 100.0


def lowest_floors(atol: Array, y0: Array) -> Array:
    """Not lowered for a field, whose tails may start near underflow."""
    floors: Array = LOWEST_FLOOR * np.where((y0 != 0) & (len(y0) <= SMALL_SYSTEM), np.minimum(atol, abs(y0)), atol)
    return floors


def floors(tolerance: Tolerance, largest_motion: Array, state: Components) -> Array:
    """Components that start from rest at zero, and the tails of a field, take the scale of the largest.

    Both grow like high powers of x at first, which relative error control would follow at great cost.
    """
    if not tolerance.has_floor:
        return np.zeros_like(largest_motion)
    scale = FLOOR * largest_motion
    if len(scale) > SMALL_SYSTEM:
        scale[:] = largest(scale)
    if state.from_rest.any():
        top = largest(largest_motion)
        scale = np.where(state.from_rest & (MOTION_ALLOWANCE * largest_motion < top), top, scale)
    lowered: Array = np.minimum(tolerance.atol, tolerance.rtol * scale) + state.lowest_floor
    return lowered


def singular(state: Components, step: Step) -> Array:
    """Which slopes diverge in the approach, if there is one."""
    mask: Array = (state.power > SINGULAR_POWER) & (step.depth > 0)
    return mask


def unaided(state: Components, step: Step, atol: Array) -> Array:
    """Which components have no floor and no stretch: singular ones, and those that soar by no law, as in a spiral."""
    mask = singular(state, step)
    if some(step.is_rising):
        mask |= step.is_rising & (abs(state.slope) * (step.h * step.stretch) > abs(state.y)) & (state.peak > atol)
    return mask


def allowed_error(
    tolerance: Tolerance, state: Components, step: Step, size: Array, motion: Array, end_slope: Array, floor: Array
) -> Array:
    """`size` is the larger |y| at the two ends of the step, and `motion` the larger of |dy| and the first |dy/du|."""
    rtol = tolerance.rtol
    has_approach = some((step.depth > 0) | step.is_rising)
    motion = motion * (
        np.where(unaided(state, step, tolerance.atol), 1.0, step.stretch) if has_approach else step.stretch
    )
    # With atol = 0, a component that leaves zero as sqrt(x) could never be held relative to itself.
    standard = tolerance.atol + rtol * (size if state.y.all() else np.where(state.y == 0, motion, size))
    allowed: Array = np.minimum(standard, MOTION_ALLOWANCE * rtol * motion + floor + step.exemption)
    if some(step.depth > 0):
        held = DOMINANT_ALLOWANCE * rtol * step.s_end * abs(end_slope)
        allowed = np.fmin(
            allowed, held if len(held) == 1 else np.where(is_component(state.dominant, held), held, np.inf)
        )
    allowed += ROUNDING * size + TINY
    return allowed


def noise_allowance(noise: Array, state: Components, step: Step, motion: Array) -> Array:
    """The error that noise alone makes a step seem to have, by its end."""
    allowance: Array = NOISE_GAIN * step.h * noise
    if not some(step.depth > 0):
        return allowance
    allowance = allowance * np.exp(np.maximum(state.power, 0.0) * step.depth)
    if len(noise) > 1:
        coupled = np.minimum(COUPLING_GAIN * allowance, np.where(singular(state, step), COUPLED_SHARE * motion, np.inf))
        allowance = np.maximum(allowance, coupled * (step.depth > 0))
    return allowance


def sunk(speed: Array, travelled: Each, floor: Array, y: Array, margin: float = 1.0) -> Array:
    """Which components move too little for their errors to be under control."""
    mask: Array = speed * travelled < margin * SUNK * (floor + ROUNDING * abs(y))
    return mask
