"""Which members begin a piece on an event's zero, and to which side they leave it, as for a single solve."""

import numpy as np

from .._common.arrays import EPS, TINY, Array
from .._continuation.departure import GROWTH, NOISE_MARGIN, NUDGE
from .store import Store


def depart(store: Store, i: int, members: Array, y: Array, slope: Array, residual: Array) -> None:
    """For event i, in a piece that has just begun. `residual` is its value before a reset at its zero, or NaN."""
    some = np.flatnonzero((store.values[i, members] == 0) | ~np.isnan(residual))
    if not len(some):
        return
    members, y, slope, span = members[some], y[:, some], slope[:, some], store.family.span
    x, here = store.origin[members], store.values[i, members]
    reach = np.minimum(abs(span.end - x), np.maximum(abs(x - span.start), 1.0))
    distance = np.minimum(NUDGE * EPS * np.where(x == 0, reach, abs(x)), reach)
    nudged = y * (1 + NUDGE * EPS * np.cos(np.arange(len(y)) ** 2.0)[:, None])
    changes = [store.evaluate(i, members, *point) - here for point in ((x + span.direction * distance, y), (x, nudged))]
    noise = NOISE_MARGIN * np.fmax.reduce(np.abs([residual[some], *changes]), initial=0.0)
    waiting = np.flatnonzero(abs(here) <= noise)
    while len(waiting):
        distance = np.minimum(GROWTH * distance, reach)
        step, whose = distance[waiting], members[waiting]
        there = store.evaluate(i, whose, x[waiting] + span.direction * step, y[:, waiting] + step * slope[:, waiting])
        is_clear = abs(there) > noise[waiting]
        is_flat = ~is_clear & ~((step > 0) & (step < reach[waiting]))
        store.values[i, whose] = np.where(is_clear, np.sign(there) * TINY, 0.0)
        store.noise[i, whose[is_clear]], store.clearance[i, whose[is_clear]] = noise[waiting[is_clear]], step[is_clear]
        # The side does not matter where only rounding is left of the span.
        store.doubtful[whose] |= is_flat & (abs(span.end - x[waiting]) > EPS**0.5 * abs(x[waiting] - span.start))
        waiting = waiting[~(is_clear | is_flat)]
