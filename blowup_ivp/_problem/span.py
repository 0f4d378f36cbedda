"""The interval of integration, and positions in it that are finer than a float.

Near a singularity, steps become shorter than the spacing of floats at x. So runs keep x as a `Position`, and work
with distances, which are positive along the direction of travel.
"""

from dataclasses import field
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array
from .._common.each import Each, new
from .._common.records import record

# An infinite span ends here, before x overflows.
LAST_X = 1e300


class Position(NamedTuple):
    """A value of x as a float plus a remainder, so that a far origin or a tiny distance loses no digits."""

    x: Each
    beyond: Each  # how far past `x`, along the direction of travel; less than an ulp

    def moved(self, distance: Each, direction: float) -> "Position":
        """Return the position that lies this distance ahead, by compensated summation."""
        start, beyond = self
        whole_distance = beyond + distance
        x = start + direction * whole_distance
        remainder = whole_distance - direction * (x - start)
        return new(Position, (x, remainder))

    def distance_to(self, x: Each, direction: float) -> Each:
        """Return how far ahead the float `x` lies; the distance is negative if it lies behind."""
        return direction * (x - self.x) - self.beyond

    def distance_between(self, other: "Position", direction: float) -> Each:
        """Return how far ahead another position lies; the distance is negative if it lies behind."""
        return self.distance_to(other.x, direction) + other.beyond


class Point(NamedTuple):
    """A point of the solution, with a real state."""

    position: Position
    y: Array
    slope: Array  # along the direction of travel


@record
class Span:
    """The interval of integration, whose end may be infinite or lie below its start."""

    start: float
    end: float
    direction: float = field(init=False)  # 1.0 if x rises from start to end, and -1.0 if it falls

    def __post_init__(self) -> None:
        self.direction = 1.0 if self.end >= self.start else -1.0  # type: ignore[misc]

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper end of the interval."""
        return min(self.start, self.end), max(self.start, self.end)

    def travelled(self, position: Position) -> Each:
        """Return the distance |x - x0| from the start to a position."""
        return self.direction * (position.x - self.start) + position.beyond

    def remaining(self, position: Position) -> Each:
        """Return the distance from a position to the end."""
        return self.direction * (self.end - position.x) - position.beyond

    def place(self, position: Position, distance: Each) -> Each:
        """Return the float x that lies this distance past a position, or the end of the span if that comes first."""
        x, beyond = position
        if self.direction > 0:
            return np.minimum(x + (beyond + distance), self.end)
        return np.maximum(x - (beyond + distance), self.end)
