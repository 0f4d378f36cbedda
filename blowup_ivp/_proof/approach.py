"""Notice that the steps are closing on a singularity, and guess how far off it is."""

from dataclasses import dataclass

from flint import arb

from .balls import ball
from .series import Series
from .stepping import Point

# Two estimates that agree this well show an approach. A logarithmic factor leaves about 1e-3.
AGREEMENT = 0.02
# A trap is first tried at this fraction of the distance travelled, then each time the distance falls by this factor.
FIRST_TRY = 2.0**-6
NEXT_TRY = 2.0**-4


@dataclass(frozen=True)
class Sighting:
    point: Point
    distance: arb

    def size(self, component: int) -> arb:
        """Which is not small where an oscillating component passes through zero."""
        value, slope, *_ = self.point.series[component]
        return (abs(value) + abs(slope) * self.distance).mid()


def _ratio_test(c: Series, k: int) -> arb:
    """For a power or a logarithm, k c[k] / c[k - 1] rises by 1/s with each k. Arb gives NaN for 1/0."""
    return 1 / (k * c[k].mid() / c[k - 1].mid() - (k - 1) * c[k - 1].mid() / c[k - 2].mid())


def _distance(point: Point, previous: Point) -> arb | None:
    """By the last coefficients, if they agree; or by the first, if they agree from step to step.

    The first serve where a small, fast oscillation makes up all of the last.
    """
    found, last = [], len(point.series[0]) - 1
    for c in point.series:
        if (s := _ratio_test(c, last)) > 0 and (doubt := abs(_ratio_test(c, last - 1) / s - 1)) < AGREEMENT:
            found.append((doubt.mid(), s.mid()))
    if not found:
        step = ball(point.enclosure.time - previous.enclosure.time)
        for c, earlier in zip(point.series, previous.series, strict=True):
            is_steepening = (s := _ratio_test(c, 2)) > 0 and 2 * s * c[2] / c[1] > AGREEMENT  # not a simple zero
            if is_steepening and (doubt := abs((_ratio_test(earlier, 2) - s) / step - 1)) < AGREEMENT:
                found.append((doubt.mid(), s.mid()))
    nearest = min((s for _, s in found), default=None)
    return None if nearest is None else min(pair for pair in found if pair[1] < 2 * nearest)[1]


class Approach:
    def __init__(self) -> None:
        self.sightings: list[Sighting] = []
        self._previous: Point | None = None

    def is_closer(self, point: Point) -> bool:
        """Whether it is time for another try, from the last of `sightings`."""
        s = None if self._previous is None else _distance(point, self._previous)
        self._previous = point
        if s is None or not s < ball(point.enclosure.time) * FIRST_TRY:
            return False
        if self.sightings and s > self.sightings[-1].distance / NEXT_TRY:  # the last approach came to nothing
            self.sightings = []
        if self.sightings and not s < self.sightings[-1].distance * NEXT_TRY:
            return False
        self.sightings.append(Sighting(point, s))
        return True
