"""The interval of integration, and points of it that are finer than a float."""

from dataclasses import field
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array
from .._common.each import Each, new
from .._common.records import record

# An infinite span ends here, before x overflows.
LAST_X = 1e300


class Position(NamedTuple):
    """x as a float plus a remainder, so that a far origin or a tiny distance loses no digits."""

    x: Each
    beyond: Each  # how far past `x`, along the direction of travel; less than an ulp

    def moved(self, distance: Each, direction: float) -> "Position":
        start, beyond = self
        total = beyond + distance
        x = start + direction * total
        return new(Position, (x, total - direction * (x - start)))

    def distance_to(self, x: Each, direction: float) -> Each:
        return direction * (x - self.x) - self.beyond

    def distance_between(self, other: "Position", direction: float) -> Each:
        return self.distance_to(other.x, direction) + other.beyond


class Point(NamedTuple):
    """A point of the solution, with a real state."""

    position: Position
    y: Array
    slope: Array  # along the direction of travel


@record
class Span:
    start: float
    end: float
    direction: float = field(init=False)

    def __post_init__(self) -> None:
        self.direction = 1.0 if self.end >= self.start else -1.0  # type: ignore[misc]

    @property
    def bounds(self) -> tuple[float, float]:
        return min(self.start, self.end), max(self.start, self.end)

    def travelled(self, position: Position) -> Each:
        """|x - x0|."""
        return self.direction * (position.x - self.start) + position.beyond

    def remaining(self, position: Position) -> Each:
        """The distance to the end."""
        return self.direction * (self.end - position.x) - position.beyond

    def place(self, position: Position, distance: Each) -> Each:
        """The x at a distance past a position, which never leaves the span."""
        x, beyond = position
        if self.direction > 0:
            return np.minimum(x + (beyond + distance), self.end)
        return np.maximum(x - (beyond + distance), self.end)
