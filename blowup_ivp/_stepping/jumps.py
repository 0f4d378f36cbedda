"""Locate a jump of `fun` inside a rejected step, so that the controller can step up to it and over it.

Bisection costs one call for each bit of the position, where rejected steps cost a dozen.
"""

import math

import numpy as np

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import Array, Slopes, largest
from .._common.each import Count, Each, fabs, some, where
from .._problem.span import Position, Span

# Where `fun` is smooth, the controller rarely misses the tolerance by this factor.
SURPRISING_ERROR_RATIO = 5.0
# A jump is looked for after two rejections, or after one with this error ratio.
JUMP_ERROR_RATIO = 1e3
# As its bracket is halved, a smooth change halves too, one at a pole grows, and a jump settles. So the size of a jump
# may change by this share at the first halving.
FIRST_JUMP_CHANGE = 0.4
# That share falls by this factor with each halving.
JUMP_CHANGE_DECAY = 0.7
# This share is allowed however narrow the bracket is.
FINAL_JUMP_CHANGE = 1e-3
# The bracket ends at this many rtol of the step, so that the error of crossing it is negligible.
BRACKET_TOLERANCES = 1e-2
# A jump whose position depends on y is located again from nearer, as in Newton's method, but no more often than this,
# since the rounding of y may undo the gain.
MAX_CROSSINGS = 4


def locate(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, scale: Array, rtol: float
) -> tuple[Each, Each, Count]:
    """Bisect for a jump of `fun` along the path that `change` predicts, with each slope measured against its `scale`.

    Return the distance to the jump, or infinity if there is none; the width of its bracket; and the number of calls.
    """

    def departure(u: Each) -> Array:
        """Return how far `fun` is from the predicted slope at u."""
        dy, speed = change.prediction(u)
        slope = rhs(span.place(position, change.distance(u)), change.y + dy)
        scaled: Array = (slope - speed / change.rate(u)) / scale
        return scaled

    # The bracket runs from u = left to left + final_width. Members that are still bisecting share one `width`.
    left: Each = 0.0
    final_width: Each = 1.0
    width = 1.0
    at_left = np.zeros(scale.shape)
    at_right = departure(1.0)
    calls: Count = 1
    size = largest(abs(at_right))
    allowed_change = FIRST_JUMP_CHANGE
    is_jump = size < math.inf
    while True:
        is_bisecting = is_jump & (width > BRACKET_TOLERANCES * rtol)
        if not some(is_bisecting):
            break
        width /= 2
        at_middle = departure(left + width)
        calls = calls + 1 * is_bisecting

        left_change = largest(abs(at_middle - at_left))
        right_change = largest(abs(at_right - at_middle))
        is_on_right = is_bisecting & (right_change > left_change)
        left = where(is_on_right, left + width, left)
        final_width = where(is_bisecting, width, final_width)
        at_left = where(is_on_right, at_middle, at_left)
        at_right = where(is_on_right, at_right, at_middle)

        last_size = size
        size = where(is_on_right, right_change, left_change)
        is_settling = fabs(size - last_size) < (allowed_change + FINAL_JUMP_CHANGE) * size
        is_jump = where(is_bisecting, is_settling, is_jump)
        allowed_change *= JUMP_CHANGE_DECAY

    distance = change.distance(left)
    bracket = change.distance(left + final_width) - distance
    return where(is_jump & (final_width < 1), distance, math.inf), bracket, calls
