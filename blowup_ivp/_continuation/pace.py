"""Decide whether singularities and resets come so fast that the end of the span is out of reach.

`segment_loop` asks before each new segment, so that a solve returns even if, say, a ball bounces infinitely often.
"""

import math

from .._common.arrays import EPS
from .._problem.span import Span

# Restarts pile up if they are within this many errors, or ulps, of each other.
PILE_UP_ERRORS = 10.0
# The pace is measured over this many restarts.
RESTARTS_PER_PACE = 1000
# The end is out of reach if, at that pace, the span holds this many more,
HOPELESS_RESTART_COUNT = 1e6
# unless those restarts took this many times as long as the ones before them, as in a burst that is dying down.
LEAST_SLOWING_RATIO = 1.01
_PILED_UP = (
    "The {} pile up near x = {:.10g}, so the end of the span cannot be reached. Check `reset`, or give "
    "`terminal` a count."
)
_TOO_MANY = (
    "There have been {:,} {} up to x = {:.10g}, and at their pace the span holds {:.0e} more: they may pile up. Check "
    "`reset`, shorten `x_span`, or give `max_nfev` to go on."
)


class Pace:
    """Keeps in `places` the x of each restart of a chain, and says when to give up.

    `may_coincide` is how many restarts may fall on one point by chance, as when the neurons of a network fire together.
    A solve `is_limited` if a count or `max_nfev` will end it anyway. `noun` names the restarts in a message.
    """

    def __init__(self, span: Span, may_coincide: int, is_limited: bool, noun: str) -> None:
        self._span = span
        self._may_coincide = may_coincide
        self._is_limited = is_limited
        self._noun = noun
        self.places: list[float] = []

    @property
    def gap(self) -> float:
        """Return the mean of the last few gaps between restarts, which are too many to be short by chance."""
        count = self._may_coincide + 2
        recent = [self._span.start, *self.places[-count:]][-count:]
        return abs(recent[-1] - recent[0]) / (len(recent) - 1)

    def add(self, x: float, error: float, least_gap: float | None = None) -> str | None:
        """Record a restart at x, which has this error. Return the reason to give up as a sentence, or None.

        An event that comes back to the zero that it was left on has a `least_gap`, below which it has not left it.
        """
        self.places.append(x)
        if least_gap is None:
            piles_up = self._are_unresolved(self._may_coincide + 1, error)
        else:
            piles_up = self._are_unresolved(1, least_gap)
        if piles_up:
            return _PILED_UP.format(self._noun, x)
        if self._is_limited or len(self.places) <= 2 * RESTARTS_PER_PACE or math.isinf(self._span.end):
            return None
        middle = self.places[-1 - RESTARTS_PER_PACE]
        recent_length = abs(x - middle)
        earlier_length = abs(middle - self.places[-1 - 2 * RESTARTS_PER_PACE])
        count_to_come = RESTARTS_PER_PACE * abs(self._span.end - x) / (recent_length + EPS * abs(x))
        if count_to_come > HOPELESS_RESTART_COUNT and recent_length <= LEAST_SLOWING_RATIO * earlier_length:
            return _TOO_MANY.format(len(self.places), self._noun, x, count_to_come)
        return None

    def _are_unresolved(self, gaps: int, resolution: float) -> bool:
        """Return whether the last so many gaps together are too short to tell from this resolution and rounding."""
        if len(self.places) <= gaps:
            return False
        x = self.places[-1]
        return abs(x - self.places[-1 - gaps]) <= PILE_UP_ERRORS * (resolution + gaps * EPS * abs(x))
