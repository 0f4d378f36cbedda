"""The *tail* of a singular solution, from its last step to x*, which follows from its law."""

import math
from collections.abc import Iterator

import numpy as np

from .._asymptotics.law import LOG_EXPONENT, SingularPoint
from .._common.arrays import EPS, Array
from .._common.each import LOG_HUGE, Each, fabs, fmax, log
from .points import Points

# It is sampled at this spacing, in factors of e of s.
TAIL_SPACING = 1.5
# Events are sought along it until s is about to underflow.
LEAST_S = 1e-300
# This many of its values are computed at a time, which bounds the memory for large systems.
TAIL_BLOCK = 100_000


def tail_depth(singular: SingularPoint, travelled: Each, watching: bool) -> Each:
    """How far the tail is followed: until x stops changing, or as far as floats go if events are watched."""
    least = LEAST_S if watching else EPS / 4 * fmax(fabs(singular.point.position.x), travelled + singular.s)
    return fmax(log(singular.s) - log(least), 0.0)


def sample_tail(singular: SingularPoint, depth: float) -> Iterator[tuple[Array, Array]]:
    """Blocks of depths along the tail, and the real states there, for as long as those are finite."""
    depths = TAIL_SPACING * np.arange(1.0, math.ceil(depth / TAIL_SPACING) + 1)
    size = max(TAIL_BLOCK // len(singular.point.y), 1)
    for i in range(0, len(depths), size):
        block = depths[i : i + size]
        states = singular.state(block)
        if np.count_nonzero(states * 0):
            count = int(np.isfinite(states).all(axis=0).argmin())
            yield block[:count], states[:, :count]
            return
        yield block, states


def append_tail(
    points: Points, singular: SingularPoint, depth: float, direction: float, xi0: float, xi_rate: float
) -> float:
    """The same samples in plain floats, for a small system. Gives the last xi; see `SingularPoint.state`."""
    (position, y, slope), law, s = singular.point, singular.law, float(singular.s)
    components = list(zip(y.tolist(), slope.tolist(), law.limit.tolist(), law.power.tolist(), strict=False))
    x, beyond, xi, u = float(position.x), float(position.beyond), xi0, 0.0
    while u < depth:
        u += TAIL_SPACING
        for i in range(len(components)):
            start, speed, limit, power = components[i]
            exponent = power - 1 + LOG_EXPONENT
            if exponent * u > LOG_HUGE:
                return xi
            if limit - limit == 0:
                value = limit + (start - limit) * math.exp(exponent * u)
            else:
                value = start + speed * (s / exponent) * math.expm1(exponent * u)
            if value - value != 0:
                return xi
            points.prepare(i, value)
        xi = xi0 + xi_rate * u
        points.commit(x + direction * (beyond - s * math.expm1(-u)), xi)
    return xi
