"""Whether singularities and resets come so fast that the end of the span is out of reach."""

import math

from .._common.arrays import EPS
from .._problem.span import Span

# They pile up if they are within this many errors, or ulps, of each other.
PILED_UP = 10.0
# The end is out of reach if, at the pace of this many, the span holds this many more;
PACE_SAMPLE = 1000
HOPELESS_COUNT = 1e6
# unless they took this many times as long as those before them, as in a burst that is dying down.
SLOWING = 1.01

_PILED_UP = (
    "The {} pile up near x = {:.10g}, so the end of the span cannot be reached. Check `reset`, or give "
    "`terminal` a count."
)
_TOO_MANY = (
    "There have been {:,} {} up to x = {:.10g}, and at their pace the span holds {:.0e} more: they may pile up. Check "
    "`reset`, shorten `x_span`, or give `max_nfev` to go on."
)


class Pace:
    """`coinciding` is how many may fall on one point by chance, as when the neurons of a network fire together."""

    def __init__(self, span: Span, coinciding: int, is_limited: bool, noun: str) -> None:
        self._span, self._coinciding, self._is_limited, self._noun = span, coinciding, is_limited, noun
        self.places: list[float] = []

    @property
    def gap(self) -> float:
        """The mean of the last few, which are too many to be short by chance."""
        places = [self._span.start, *self.places[-2 - self._coinciding :]][-2 - self._coinciding :]
        return abs(places[-1] - places[0]) / (len(places) - 1)

    def add(self, x: float, error: float, least_gap: float | None = None) -> str | None:
        """Gives the reason to give up, if there is one.

        An event that comes back to the zero that it was left on has a `least_gap`, below which it has not left it.
        """
        places = self.places
        places.append(x)
        back, error = (self._coinciding + 1, error) if least_gap is None else (1, least_gap)
        if len(places) > back and abs(x - places[-1 - back]) <= PILED_UP * (error + back * EPS * abs(x)):
            return _PILED_UP.format(self._noun, x)
        if self._is_limited or len(places) <= 2 * PACE_SAMPLE or math.isinf(self._span.end):
            return None
        middle = places[-1 - PACE_SAMPLE]
        last, before = abs(x - middle), abs(middle - places[-1 - 2 * PACE_SAMPLE])
        to_come = PACE_SAMPLE * abs(self._span.end - x) / (last + EPS * abs(x))
        is_hopeless = to_come > HOPELESS_COUNT and last <= SLOWING * before
        return _TOO_MANY.format(len(places), self._noun, x, to_come) if is_hopeless else None
