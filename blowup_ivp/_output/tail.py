"""Sample the *tail* of a singular solution: the part from its last step to x*, which follows from its law.

The collectors add these samples to the output as if they were steps. A place on the tail is given by its log distance
u, at which s has shrunk by ``exp(-u)`` since the last step. tail.pxd gives the C types.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._asymptotics.law import LOG_EXPONENT, SingularPoint
from .._common.arrays import EPS, Array
from .._common.each import LOG_HUGE, Each, fabs, fmax, log
from .points import Points

# The samples of the tail are this far apart in log distance.
TAIL_SPACING = 1.5
# Events are sought along the tail down to this s, which is about to underflow.
LEAST_WATCHED_DISTANCE = 1e-300
# This many of the tail's values are computed at a time, which bounds the memory for large systems.
VALUES_PER_BLOCK = 100_000


def tail_log_distance(singular: SingularPoint, travelled: Each, watching: bool) -> Each:
    """Return how far the tail is followed: until x stops changing, or as far as floats go if events are watched."""
    if watching:
        least_s: Each = LEAST_WATCHED_DISTANCE
    else:
        least_s = EPS / 4 * fmax(fabs(singular.point.position.x), travelled + singular.s)
    return fmax(log(singular.s) - log(least_s), 0.0)


def sample_tail(singular: SingularPoint, log_distance: float) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of log distances along the tail, with the real states there, for as long as those are finite."""
    log_distances = TAIL_SPACING * np.arange(1.0, math.ceil(log_distance / TAIL_SPACING) + 1)
    block_size = max(VALUES_PER_BLOCK // len(singular.point.y), 1)
    for i in range(0, len(log_distances), block_size):
        block = log_distances[i : i + block_size]
        states = singular.state(block)
        if np.count_nonzero(states * 0):  # a quick test for inf or NaN, which give NaN
            finite_count = int(np.isfinite(states).all(axis=0).argmin())
            yield block[:finite_count], states[:, :finite_count]
            return
        yield block, states


def append_tail(
    points: Points, singular: SingularPoint, log_distance: float, direction: float, xi0: float, xi_rate: float
) -> float:
    """Add the samples of `sample_tail` to `points`, and return the xi of the last, which is ``xi0 + xi_rate * u``.

    This is `SingularPoint.state` on plain floats, which is quicker for a small system.
    """
    position, y, slope = singular.point
    law = singular.law
    s = float(singular.s)
    components = list(zip(y.tolist(), slope.tolist(), law.limit.tolist(), law.power.tolist(), strict=False))
    x, beyond = float(position.x), float(position.beyond)
    xi = xi0
    u = 0.0
    while u < log_distance:
        u += TAIL_SPACING
        for i in range(len(components)):
            start, speed, limit, power = components[i]
            exponent = power - 1 + LOG_EXPONENT
            if exponent * u > LOG_HUGE:
                return xi
            if limit - limit == 0:  # the limit is finite; this test needs no call, interpreted or compiled
                value = limit + (start - limit) * math.exp(exponent * u)
            else:
                value = start + speed * (s / exponent) * math.expm1(exponent * u)
            if value - value != 0:  # the value is not finite
                return xi
            points.prepare(i, value)
        xi = xi0 + xi_rate * u
        points.commit(x + direction * (beyond - s * math.expm1(-u)), xi)
    return xi
