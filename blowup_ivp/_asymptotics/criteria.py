"""The criteria by which the detector (`_integrator.detector`) decides that an approach ends in a singularity.

A fit alone is never believed, because growth can level off at any height. The *horizon* is the nearness to x*
beyond which we no longer look for that. Either the solution is followed to the horizon, or `fun` is probed along
the predicted path as far as the horizon, and nearby solutions are shown to join that path.

In these functions `travelled` is |x - x0|, and `remaining` is the distance to the end of the span.
"""

from .._common.arrays import EPS, TINY
from .._common.each import Each, Mask, divide, fabs, fmax, fmin, log, log1p, no
from .._problem.span import Span
from .fit import Fit

# The horizon is defined by the next three constants, all natural logarithms. First, s must fall below what x can
# resolve, 1e-16 of |x - x0|.
RESOLUTION_LOG_DISTANCE = 37.0
# The state must also change by a factor of 1e24,
HORIZON_LOG_GROWTH = 55.0
# unless s falls by 1e100 first, as it does for a logarithmic singularity.
HORIZON_LOG_DISTANCE = 230.0
# A sudden change of time scale is no approach: the fits must have converged over this log distance.
SUSTAINED_LOG_DISTANCE = 20.0
# Where `fun` feels rounding, the steps end once that makes x* uncertain by this share of s.
FINAL_ROUND_OFF = 5e-4
# An approach over this log distance, two decades, must then do as evidence.
ROUND_OFF_LIMITED_LOG_DISTANCE = 4.5
# If the fits stop converging at this round-off level, it is the rounding that has spoilt them.
SPOILING_ROUND_OFF = 1e-5
# A path that probes confirm but that repels its neighbours is followed to 1e-13 of |x - x0|: rounding
# alone makes it a near miss soon after.
REPELLING_LOG_DISTANCE = 30.0
# The best accuracy of x*, as a share of its distance; within it x* counts as the span's end.
END_SLACK_SHARE = 1e-13
# An end is just short of the origin if it is nearer than this share of |x0|. No fit tells s to less than that share.
ORIGIN_GAP_SHARE = 1e-9
# Errors made in this last share of |x* - x0| move x* little, once the law has stopped changing.
CHECKPOINT_SHARE = 0.1
# Probes are sparser than steps, so they may stand in for this last share of the distance only.
PROBED_SHARE = 1e-2
# The share of the tolerance that the part of the distance that is not integrated may take.
TAIL_TOLERANCE_SHARE = 0.3
# An approach is no evidence once every slope has fallen to this share of its peak.
LAPSED_SLOPE_SHARE = 1e-3
# Exponents this close to zero are taken as a logarithm.
LOGARITHM_EXPONENT_BAND = 1e-3
# Probed values stay below 1e290, clear of overflow.
LOG_LARGEST_PROBED_VALUE = 667.0


def log_distance_of(s: Each, travelled: Each) -> Each:
    """Return the log distance, ln(|x* - x0| / s), of a point that is `travelled` from the start."""
    return log1p(divide(travelled, s))


def at_horizon(log_distance: Each, log_distance_fitted: Each, growth: Each) -> Mask:
    """Return whether an approach has been followed far enough to be called a singularity.

    `log_distance_fitted` and `growth` are as in a `Fit`.
    """
    is_far_enough = (growth >= HORIZON_LOG_GROWTH) | (log_distance >= HORIZON_LOG_DISTANCE)
    return is_far_enough & beyond_resolution(log_distance, log_distance_fitted)


def beyond_resolution(log_distance: Each, log_distance_fitted: Each) -> Mask:
    """Return whether a sustained approach has come nearer to x* than x can resolve."""
    return (log_distance >= RESOLUTION_LOG_DISTANCE) & (log_distance_fitted >= SUSTAINED_LOG_DISTANCE)


def followed_far_enough(fit: Fit, log_distance: Each, round_off: Each, confirmed: Mask) -> Mask:
    """Return whether the steps taken so far suffice to detect the singularity that `fit` predicts.

    They do at the horizon, where rounding allows no more steps, or sooner on a repelling path that probes have
    `confirmed`.
    """
    is_round_off_limited = (round_off >= FINAL_ROUND_OFF) & (fit.log_distance_fitted >= ROUND_OFF_LIMITED_LOG_DISTANCE)
    return (
        at_horizon(log_distance, fit.log_distance_fitted, fit.growth)
        | is_round_off_limited
        | (confirmed & (log_distance >= REPELLING_LOG_DISTANCE))
    )


def within_span(fit: Fit, x: Each, travelled: Each, remaining: Each) -> Mask:
    """Return whether the predicted singular point is inside the span, or as near its end as can be told."""
    slack = END_SLACK_SHARE * travelled + 2 * EPS * fabs(x)
    return fit.converging & (fit.s - remaining <= slack)


def may_precede_end(s: Each, s_error: Each, remaining: Each, span: Span) -> Mask:
    """Return False if a span ends just short of x = 0, and the singular point may be that origin.

    Floats resolve such an end far better than `END_SLACK_SHARE`, and users put it there to keep clear of the
    singularity.
    """
    gap_to_origin = -span.direction * span.end
    is_just_short = (gap_to_origin > 0) & (gap_to_origin < ORIGIN_GAP_SHARE * fabs(span.start))
    largest_s = s * (1 + ORIGIN_GAP_SHARE) + 4 * s_error
    return no(is_just_short) | (largest_s < remaining + gap_to_origin / 2)


def worth_probing(fit: Fit, travelled: Each, rtol: float) -> Mask:
    """Return whether the fit shows a blow-up whose x* has converged to the tolerance.

    The limit of a quench is never known well enough to probe.
    """
    return (fit.s_error <= TAIL_TOLERANCE_SHARE * rtol * travelled) & (fit.power > 1 - LOGARITHM_EXPONENT_BAND)


def log_distance_to_horizon(power: Each, exponent: Each, size: Each) -> Each:
    """Return how far ln s must still fall to reach the horizon, or to bring values of this `size` near overflow.

    The slope varies as ``s ** -power``, and the component that grows most slowly as ``s ** -exponent``.
    """
    log_distance = fmin(fmax(HORIZON_LOG_GROWTH / (exponent + TINY), RESOLUTION_LOG_DISTANCE), HORIZON_LOG_DISTANCE)
    log_distance_to_overflow = divide(LOG_LARGEST_PROBED_VALUE - log(size), power)
    return fmin(log_distance, log_distance_to_overflow)
