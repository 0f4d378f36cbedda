"""What a coefficient that rises or fades does to a singular run's estimate of its own error.

That estimate turns each error into a shift in x by the slope where it was made, which is right if `fun` does not
depend on x. Errors count for more where a coefficient then fades, and for far less where it has yet to rise.
"""

import numpy as np

from .._common.arrays import EPS, Array, Slopes, take
from .._common.each import Count, Each, Mask, divide, fabs, fmax, fmin, some, where
from .._problem.span import Point, Position, Span

# A coefficient has faded if it has fallen by the second of these factors since the start, or this share of the run.
EARLY, FADED = 0.1, 10.0
# Steps under error control sum to an estimate of about the first of these in rtol |x* - x0|, and never the second.
ORDINARY_SHIFT, INFLATED_SHIFT = 10.0, 1000.0
# A larger one is set aside if the slope at y0 varies by this factor over these shares of the run,
VARIES = 1e4
SHARES = np.linspace(0, 1, 8).tolist()
# but for the rounding of y0 over this many steps.
ROUNDED_STEPS = 100.0


def revise(
    rhs: Slopes, span: Span, last: Point, dominant: Count, y0: Array, shift: Each, rtol: float
) -> tuple[Each, Mask]:
    """The estimate to go by, and whether a coefficient makes it so unsure that a second check is due."""
    credible = _credible_shift(rhs, span, last, dominant, y0, shift, rtol)
    return credible, (credible < shift) | _has_faded(rhs, span, last, dominant)


def _has_faded(rhs: Slopes, span: Span, last: Point, dominant: Count) -> Mask:
    """Whether a run's last state would have moved far faster early on."""
    first = rhs(span.start, last.y)
    early = rhs(span.start + span.direction * EARLY * span.travelled(last.position), last.y)
    return fmax(fabs(take(first, dominant)), fabs(take(early, dominant))) > FADED * fabs(take(last.slope, dominant))


def _credible_shift(rhs: Slopes, span: Span, last: Point, dominant: Count, y0: Array, shift: Each, rtol: float) -> Each:
    """`shift`, or less if a coefficient that was all but zero has inflated it."""
    length = span.travelled(last.position)
    if not some(is_large := shift > INFLATED_SHIFT * rtol * length):
        return shift
    least = most = fabs(take(rhs(span.start, y0), dominant))
    for share in SHARES[1:]:
        speed = fabs(take(rhs(span.place(Position(span.start, 0.0), share * length), y0), dominant))
        least, most = fmin(least, speed), fmax(most, speed)
    rounding = divide(ROUNDED_STEPS * EPS * fabs(take(y0, dominant)), most)
    return where(is_large & (most > VARIES * least), fmin(shift, ORDINARY_SHIFT * rtol * length + rounding), shift)
