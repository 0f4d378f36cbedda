"""Find whether a state is on an event's zero, and to which side the solution leaves it.

A segment that starts on a zero, as after a bounce, needs this in order not to count that zero again. The sign of the
event says nothing there, since it is only the error of the last root. A step does not say either: it may hold the whole
flight of a ball. The tangent does. `_batch` has the same method on arrays.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._common.arrays import EPS, Array
from .._driver.runs import Runs
from .._output.event_log import value_at
from .._output.events import Departure
from .._problem.span import Span

# x and y are moved by this many ulps to see the rounding of an event,
EVENT_NUDGE_ULPS = 4.0
# and the event's noise is this many times that rounding, or the error of its root if that is larger.
EVENT_NOISE_FACTOR = 2.0
# The tangent is followed over distances that grow by this factor.
TANGENT_DISTANCE_GROWTH = 16.0


def departure(runs: Runs, fn: Callable[..., object], x: float, y: Array, residual: float | None) -> Departure | None:
    """Return how the solution from (x, y) leaves the zero of the event `fn`, or None if it is not on that zero.

    If the event has just occurred at x, `residual` is its value there before any reset, which shows the error of its
    root. Otherwise `residual` is None, and only an exact zero counts.
    """
    span = runs.span
    value = partial(value_at, fn, args=runs.rhs.problem.args)
    here = value(x, y)
    if not np.isfinite(y).all() or (residual is None and here != 0):
        return None

    # No x before the start is used, nor any past the end.
    reach = min(abs(span.end - x), max(abs(x - span.start), 1.0))
    distance = min(EVENT_NUDGE_ULPS * EPS * (abs(x) or reach), reach)
    uneven = np.cos(np.arange(len(y)) ** 2.0)  # equal nudges could cancel in a difference of two components
    change_by_x = value(x + span.direction * distance, y) - here
    change_by_y = value(x, y * (1 + EVENT_NUDGE_ULPS * EPS * uneven)) - here
    noise = EVENT_NOISE_FACTOR * float(np.nanmax(np.abs([residual or 0.0, change_by_x, change_by_y, 0.0])))
    if not abs(here) <= noise < math.inf:
        return None

    slope = runs.rhs.slope(x, y)
    nearby_value, nearby_distance = here, distance  # the last change of the event that is very close to x
    while 0 < distance < reach:
        distance = min(TANGENT_DISTANCE_GROWTH * distance, reach)
        there = value(x + span.direction * distance, y + span.direction * distance * slope)
        if abs(there) > noise:
            return Departure(side=math.copysign(1.0, there), noise=noise, distance=distance)
        if there != nearby_value and distance < EPS**0.5 * reach:
            nearby_value, nearby_distance = there, distance
    # The event is flat along the tangent, or is a step function whose values are all as large as its noise.
    return Departure(side=float(np.sign(nearby_value)), noise=0.0, distance=nearby_distance)


def keeps_time(runs: Runs, fn: Callable[..., object]) -> bool:
    """Return whether an event depends on x itself, and so may recur however little y changes."""
    span, problem = runs.span, runs.rhs.problem
    return value_at(fn, span.start, problem.y0, problem.args) != value_at(fn, later_x(span), problem.y0, problem.args)


def later_x(span: Span) -> float:
    """Return an x in the span at which to test whether an event depends on x. It is no likely period from the start."""
    return span.start + span.direction * min(abs(span.end - span.start), 1.0) / math.e
