"""Revise a singular run's estimate of its own error, where a coefficient in `fun` rises or fades with x.

That estimate, `x_error`, divides each step's error by the slope where it was made, which is right if `fun` does not
depend on x. Errors count for more where a coefficient then fades, and for far less where it has yet to rise.
`judgement` asks for the revision through its `Checker`, for one problem or for a batch.
"""

import numpy as np

from .._common.arrays import EPS, Array, Slopes, take
from .._common.each import Count, Each, Mask, divide, fabs, fmax, fmin, some, where
from .._problem.span import Point, Position, Span

# A coefficient has faded if it has fallen by this factor since the start, or since an early x.
FADED_COEFFICIENT_FACTOR = 10.0
# That early x lies at this share of the run.
EARLY_X_SHARE = 0.1
# Steps under error control sum to an `x_error` of about this many times rtol |x* - x0|.
USUAL_X_ERROR_RTOLS = 10.0
# They never sum to this many times rtol |x* - x0|, unless something has inflated their estimates.
INFLATED_X_ERROR_RTOLS = 1000.0
# An inflated `x_error` is set aside if the slope at y0 varies by this factor over the run.
VARYING_COEFFICIENT_FACTOR = 1e4
# That slope is sampled at x0, and at these shares of the run.
COEFFICIENT_SAMPLE_SHARES = np.linspace(0, 1, 8).tolist()[1:]
# The estimate that replaces an inflated one still allows for the rounding of y0 over this many steps.
STEPS_THAT_ROUND_Y0 = 100.0


def revise(
    rhs: Slopes, span: Span, last: Point, dominant: Count, y0: Array, x_error: Each, rtol: float
) -> tuple[Each, Mask]:
    """Return the `x_error` to go by, and whether a coefficient makes it so unsure that a tighter check is due.

    `last` is the run's last point, and `dominant` is the component whose errors `x_error` sums.
    """
    credible = _credible_x_error(rhs, span, last, dominant, y0, x_error, rtol)
    return credible, (credible < x_error) | _has_faded(rhs, span, last, dominant)


def _credible_x_error(
    rhs: Slopes, span: Span, last: Point, dominant: Count, y0: Array, x_error: Each, rtol: float
) -> Each:
    """Return `x_error`, or less if a coefficient that was all but zero has inflated it."""
    length = span.travelled(last.position)
    is_inflated = x_error > INFLATED_X_ERROR_RTOLS * rtol * length
    if not some(is_inflated):
        return x_error

    slowest = fastest = fabs(take(rhs(span.start, y0), dominant))
    for share in COEFFICIENT_SAMPLE_SHARES:
        x = span.place(Position(span.start, 0.0), share * length)
        speed = fabs(take(rhs(x, y0), dominant))
        slowest = fmin(slowest, speed)
        fastest = fmax(fastest, speed)
    varies = fastest > VARYING_COEFFICIENT_FACTOR * slowest

    rounding = divide(STEPS_THAT_ROUND_Y0 * EPS * fabs(take(y0, dominant)), fastest)
    usual_x_error = USUAL_X_ERROR_RTOLS * rtol * length + rounding
    return where(is_inflated & varies, fmin(x_error, usual_x_error), x_error)


def _has_faded(rhs: Slopes, span: Span, last: Point, dominant: Count) -> Mask:
    """Return whether a run's last state would have moved far faster at the start, or soon after it."""
    early_x = span.start + span.direction * EARLY_X_SHARE * span.travelled(last.position)
    first_speed = fabs(take(rhs(span.start, last.y), dominant))
    early_speed = fabs(take(rhs(early_x, last.y), dominant))
    return fmax(first_speed, early_speed) > FADED_COEFFICIENT_FACTOR * fabs(take(last.slope, dominant))
