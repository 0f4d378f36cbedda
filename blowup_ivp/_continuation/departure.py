"""Whether a state is on an event's zero, and to which side the solution leaves it.

The sign of the event says nothing there, since it is only the error of the last root. A step does not say
either: it may hold the whole flight of a ball. The tangent does.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._common.arrays import EPS, Array
from .._driver.runs import Runs
from .._output.event_log import value_at
from .._output.events import Departure

# x and y are moved by this many ulps to see the rounding of an event,
NUDGE = 4.0
# and its noise is this many times that, or the error of its root.
NOISE_MARGIN = 2.0
# The tangent is followed over distances that grow by this factor.
GROWTH = 16.0


def departure(runs: Runs, fn: Callable[..., object], x: float, y: Array, residual: float | None) -> Departure | None:
    """None if (x, y) is off the zero. `residual` is the value before a reset, if the event occurred there."""
    span, value = runs.span, partial(value_at, fn, args=runs.rhs.problem.args)
    here = value(x, y)
    if not np.isfinite(y).all() or (residual is None and here != 0):
        return None
    # No x before the start is used, nor any past the end.
    reach = min(abs(span.end - x), max(abs(x - span.start), 1.0))
    distance = min(NUDGE * EPS * (abs(x) or reach), reach)
    nudged = value(x + span.direction * distance, y), value(x, y * (1 + NUDGE * EPS * np.cos(np.arange(len(y)) ** 2.0)))
    noise = NOISE_MARGIN * float(np.nanmax(np.abs([residual or 0.0, *(other - here for other in nudged), 0.0])))
    if not abs(here) <= noise < math.inf:
        return None
    slope, nearby, since = runs.rhs.slope(x, y), here, distance
    while 0 < distance < reach:
        distance = min(GROWTH * distance, reach)
        there = value(x + span.direction * distance, y + span.direction * distance * slope)
        if abs(there) > noise:
            return Departure(math.copysign(1.0, there), noise, distance)
        if there != nearby and distance < EPS**0.5 * reach:
            nearby, since = there, distance
    # The event is flat along the tangent, or is a step function whose values are all as large as its noise.
    return Departure(float(np.sign(nearby)), 0.0, since)


def keeps_time(runs: Runs, fn: Callable[..., object]) -> bool:
    """Whether an event depends on x itself."""
    span, problem = runs.span, runs.rhs.problem
    later = span.start + span.direction * min(abs(span.end - span.start), 1.0) / math.e  # no period of the user's
    return value_at(fn, span.start, problem.y0, problem.args) != value_at(fn, later, problem.y0, problem.args)
