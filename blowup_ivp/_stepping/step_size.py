"""How long a step may be and how much error it may make, whatever the problem's units."""

import numpy as np

from .._asymptotics.fit import SINGULAR_POWER, Fit
from .._common.arrays import EPS, TINY, Array, Each, fmax, fmin, largest, take, where
from .stiffness import JITTER

# The first step changes a component by about a tenth; from a zero state it is a guess in x.
FIRST_CHANGE = 0.1
# A chart's prediction error grows as exp(depth); beyond this one step amplifies it too much.
MAX_DEPTH = 4.0
# Nor may y grow by more than e ** this: the error is measured at the end of a step, and its
# interpolant must be accurate at the start too.
MAX_SWELL = 4.0
# Where the law is exact, steps could skip all the way to x* and miss a pulse on the way.
MAX_SHARE = 0.25
# Larger systems are fields in one unit, whose far tails need no relative accuracy of their own.
FEW_COMPONENTS = 16
FIELD_FLOOR = 1e-6
# A component that is still zero is held to relative accuracy until this many steps have been
# rejected: that works when it starts smoothly, in any units, and cannot when it starts as sqrt(x).
PATIENCE = 8
# A power that changes by less than this between fits is no accident of jitter.
STEADY_POWER = 0.2
# The dominant's error is also held to this many rtol of its change per factor of e, since a quench
# or a logarithm changes little beside its own size.
LEAD_ALLOWANCE = 10.0
# No step is taken to where rounding moves the singular point by this share of the distance left.
COARSEST_GRAIN = 1e-3


def first_stretch(y: Array, slope: Array, room: Each) -> Each:
    """A first step, from the fastest relative rate of change."""
    rate = largest(np.where(y != 0, abs(slope / y), 0.0))
    return FIRST_CHANGE * fmin(where(rate > 0, 1 / (rate + TINY) + TINY, 1.0), room / MAX_SHARE)


def absolute_tolerance(rtol: float, atol: Array, peak: Array, patient: Each) -> Array:
    """`atol`, lowered where it would hide a component that has never been larger than it."""
    if len(peak) > FEW_COMPONENTS:
        peak = np.maximum(peak, FIELD_FLOOR * largest(peak))
    lowered: Array = np.minimum(atol, rtol * peak) + TINY
    if patient is True:
        return lowered
    return np.where((peak > 0) | patient, lowered, atol + TINY)


def sunk(y: Array, peak: Array, atol: Array, rtol: float, fit: Fit) -> Array | None:
    """Which components have decayed into the jitter of the tolerance, and so say nothing; None if none.

    One that tends to zero as part of the singularity, by a steady law, still has its digits.
    """
    if len(y) == 1:
        return None
    small = abs(y) < JITTER * np.minimum(atol, rtol * peak)
    if not np.count_nonzero(small):
        return None
    lost: Array = small & ~((fit.power > SINGULAR_POWER) & (fit.change < STEADY_POWER))
    return lost


def hold_lead(allowed: Array, rtol: float, fit: Fit, slope: Array, left: Each) -> Array:
    """Tighten the dominant's allowance, in place, to its change per factor of e, with `left` still to go."""
    held = LEAD_ALLOWANCE * rtol * left * abs(take(slope, fit.dominant))
    dominant = 0 if len(allowed) == 1 else (fit.dominant, *map(np.arange, allowed.shape[1:]))
    allowed[dominant] = fmin(held, allowed[dominant])
    return allowed


def plan(stretch: Each, fit: Fit, travelled: Each, longest: Each, grain: Each) -> tuple[Each, Each, Each]:
    """The next chart's stretch and depth, and whether it ends exactly `longest` ahead."""
    left = where(fit.converging, fit.left, np.inf)
    share = MAX_SHARE * (1 + travelled / left)
    deepest = fmin(np.log(COARSEST_GRAIN / (grain + TINY)), MAX_DEPTH)
    deepest = fmin(
        fmin(-np.log1p(-share), fmax(deepest, 1.0)), MAX_SWELL / abs(take(fit.power, fit.dominant) - 1)
    )
    stretch = fmin(deepest * left, stretch)
    landing = where(fit.converging, -np.log1p(-longest / left) * left, longest)
    lands = landing <= stretch
    stretch = where(lands, landing, stretch)
    return stretch, stretch / left, lands


def time_shift(ratio: Each, allowed: Array, size: Array, rise: Array, distance: Each) -> Each:
    """A step's error and rounding, as the shift in x that would have the same effect."""
    progress, rounding = largest(abs(rise) / allowed), EPS * largest(size / allowed)
    return fmin(distance * (ratio + rounding) / progress, distance) * (progress > 1)
