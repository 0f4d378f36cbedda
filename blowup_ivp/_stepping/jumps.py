"""Locate a jump in `fun` by bisection, which costs a call for each bit where rejected steps cost a dozen."""

import math

import numpy as np

from .._asymptotics.change_of_variable import ChangeOfVariable
from .._common.arrays import Array, Slopes, largest
from .._common.each import Count, Each, fabs, some, where
from .._problem.span import Position, Span

# Where `fun` is smooth, the controller rarely misses the tolerance by this factor.
SURPRISING_RATIO = 5.0
# A jump is looked for after two rejections, or after one by this factor.
LEAST_RATIO = 1e3
# As its bracket is halved, a smooth change halves too, one at a pole grows, and a jump settles. So it may change by
# the first of these shares at first, by the second less each time, and by the third in the end.
FIRST_CHANGE, SETTLING, LAST_CHANGE = 0.4, 0.7, 1e-3
# The bracket ends at this many rtol of the step, so that the error of crossing it is negligible.
BRACKET_TOLERANCES = 1e-2
# One that depends on y is found again from nearer, as in Newton's method, up to this often: rounding y may undo that.
MAX_CROSSINGS = 4


def locate(
    rhs: Slopes, span: Span, position: Position, change: ChangeOfVariable, scale: Array, rtol: float
) -> tuple[Each, Each, Count]:
    """Along a predicted path: the distance to a jump, or inf; its uncertainty; and the calls that were made."""

    def miss(u: Each) -> Array:
        dy, speed = change.prediction(u)
        found: Array = (rhs(span.place(position, change.distance(u)), change.y + dy) - speed / change.rate(u)) / scale
        return found

    left: Each = 0.0
    at_left, at_right, width = np.zeros(scale.shape), miss(1.0), 1.0
    size, allowed = largest(abs(at_right)), FIRST_CHANGE
    is_jump = size < math.inf
    reached: Each = 1.0
    calls: Count = 1
    while some(is_open := is_jump & (width > BRACKET_TOLERANCES * rtol)):
        width /= 2
        middle = miss(left + width)
        before, after = largest(abs(middle - at_left)), largest(abs(at_right - middle))
        is_later = is_open & (after > before)
        left, reached = where(is_later, left + width, left), where(is_open, width, reached)
        at_left, at_right = where(is_later, middle, at_left), where(is_later, at_right, middle)
        last, size = size, where(is_later, after, before)
        is_jump = where(is_open, fabs(size - last) < (allowed + LAST_CHANGE) * size, is_jump)
        allowed *= SETTLING
        calls = calls + 1 * is_open
    distance = change.distance(left)
    return where(is_jump & (reached < 1), distance, math.inf), change.distance(left + reached) - distance, calls
