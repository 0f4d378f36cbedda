"""The criteria for a singularity.

A fit alone is never believed, because growth can level off at any height. Either the solution is
followed to the *horizon*, or `fun` is probed along the predicted path as far as the horizon and
nearby solutions are shown to join that path.
"""

from .._common.arrays import EPS, TINY
from .._common.each import Each, Mask, divide, fabs, fmax, fmin, log, log1p, no
from .fit import Fit

# The horizon, in factors of e. s must fall below what x can resolve (1e-16 of |x - x0|) and the state
# must change by 1e24, unless s falls by 1e100 first (logarithms).
RESOLUTION = 37.0
HORIZON_GROWTH = 55.0
HORIZON_DEPTH = 230.0
# A sudden change of time scale is no approach: it must have gone on for this many factors of e.
SUSTAINED = 20.0
# Where `fun` feels rounding, the steps end once that blurs x* by this share of s, and two decades of
# approach must then do as evidence.
FINAL_ROUND_OFF = 5e-4
SUSTAINED_IF_BLURRED = 4.5
# If the fits stop converging at this round-off level, it is the rounding that has spoilt them.
SPOILING_ROUND_OFF = 1e-5
# A path that probes confirm but that repels its neighbours is followed to 1e-13 of |x - x0|: rounding
# alone makes it a near miss soon after.
REPELLING_DEPTH = 30.0
# The best accuracy of x*, as a share of its distance; within it x* counts as the span's end.
END_SLACK = 1e-13
# Errors made in this last share of |x* - x0| move x* little, once the law has stopped changing.
CHECKPOINT_SHARE = 0.1
# Probes are sparser than steps, so they may stand in for this last share of the distance only.
PROBED_SHARE = 1e-2
# The share of the tolerance that the part of the distance that is not integrated may take.
TAIL_SHARE = 0.3
# An approach is no evidence once every slope has fallen to this share of its peak.
LAPSED = 1e-3
# Exponents this close to zero are taken as a logarithm.
LOG_BAND = 1e-3
# Probed values stay below 1e290, clear of overflow.
LOG_LARGEST = 667.0


def depth_of(s: Each, travelled: Each) -> Each:
    """By how many factors of e s is less than |x* - x0|."""
    return log1p(divide(travelled, s))


def at_horizon(depth: Each, efolds: Each, growth: Each) -> Mask:
    """Whether an approach has been followed far enough to be called a singularity."""
    return ((growth >= HORIZON_GROWTH) | (depth >= HORIZON_DEPTH)) & beyond_resolution(depth, efolds)


def beyond_resolution(depth: Each, efolds: Each) -> Mask:
    """Whether a sustained approach has come nearer than x can resolve."""
    return (depth >= RESOLUTION) & (efolds >= SUSTAINED)


def followed_far_enough(fit: Fit, depth: Each, round_off: Each, confirmed: Mask) -> Mask:
    """Whether the steps taken so far prove the singularity that `fit` predicts."""
    blurred = (round_off >= FINAL_ROUND_OFF) & (fit.efolds >= SUSTAINED_IF_BLURRED)
    return at_horizon(depth, fit.efolds, fit.growth) | blurred | (confirmed & (depth >= REPELLING_DEPTH))


def lost_to_rounding(last: Fit, fit: Fit, travelled: Each, round_off: Each) -> Mask:
    """Whether an approach that had all but proved itself has ended in noise."""
    proved = (last.efolds >= SUSTAINED_IF_BLURRED) & (last.s <= PROBED_SHARE * travelled)
    return proved & no(fit.converging) & (round_off >= SPOILING_ROUND_OFF)


def within_span(fit: Fit, x: Each, travelled: Each, remaining: Each) -> Mask:
    """Whether the predicted point is inside the span, or as near its end as can be told."""
    return fit.converging & (fit.s - remaining <= END_SLACK * travelled + 2 * EPS * fabs(x))


def worth_probing(fit: Fit, travelled: Each, rtol: float) -> Mask:
    """Whether x* has converged, for a blow-up. A quench's limit is never known well enough to probe."""
    return (fit.s_error <= TAIL_SHARE * rtol * travelled) & (fit.power > 1 - LOG_BAND)


def depth_to_horizon(power: Each, exponent: Each, size: Each) -> Each:
    """How many factors of e of s lie before the horizon, or before values of this size overflow."""
    depth = fmin(fmax(HORIZON_GROWTH / (exponent + TINY), RESOLUTION), HORIZON_DEPTH)
    return fmin(depth, divide(LOG_LARGEST - log(size), power))
