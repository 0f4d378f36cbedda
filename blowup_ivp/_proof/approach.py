"""Notice that the steps are closing on a singularity, and guess how far off it is, so that `search` can try a trap."""

from dataclasses import dataclass

from flint import arb

from .balls import ball
from .stepping import Point
from .taylor import Series

# Two estimates of the distance that agree this well show an approach. A logarithmic factor leaves about 1e-3.
DISTANCE_RTOL = 0.02
# A trap is first tried at this fraction of the distance travelled, then each time the distance falls by this factor.
FIRST_TRY_FRACTION = 2.0**-6
RETRY_FACTOR = 2.0**-4
# A set whose slopes differ by this fraction will soon be too wide to follow. A trap is then tried at any distance,
# and again each time that falls by this factor.
WIDE_SET_SPREAD = 2.0**-10
WIDE_SET_RETRY_FACTOR = 2.0**-1
# A slope that goes as s**-a, with a above this, seems to diverge. For ln s that holds down to s = 1e-400.
DIVERGING_SLOPE_EXPONENT = 1e-3


@dataclass(frozen=True)
class Sighting:
    """A point from which a singularity seems to lie at a given distance in t."""

    point: Point
    distance: arb

    def size(self, component: int) -> arb:
        """Return a size of a component that is not small where it oscillates through zero."""
        value, slope, *_ = self.point.series[component]
        return (abs(value) + abs(slope) * self.distance).mid()

    def has_diverging_slope(self) -> bool:
        """Return whether a slope grows without bound toward the singular point, as it does not toward a kink."""
        return any(2 * self.distance * c[2].mid() / c[1].mid() > DIVERGING_SLOPE_EXPONENT for c in self.point.series)


class Approach:
    """Watches the points of one path, and keeps those from which a trap is worth trying."""

    def __init__(self, is_set: bool) -> None:
        self.is_set = is_set
        self.sightings: list[Sighting] = []
        self._previous: Point | None = None

    def observe(self, point: Point) -> bool:
        """Take the next point, and return whether it was added to `sightings` for another try."""
        distance = None if self._previous is None else _distance(point, self._previous)
        self._previous = point
        if distance is None:
            return False
        is_wide = self.is_set and _is_wide(point, distance)
        if not (is_wide or distance < ball(point.enclosure.time) * FIRST_TRY_FRACTION):
            return False
        if self.sightings and distance > self.sightings[-1].distance / RETRY_FACTOR:
            self.sightings = []  # the last approach came to nothing
        factor = WIDE_SET_RETRY_FACTOR if is_wide else RETRY_FACTOR
        if self.sightings and not distance < self.sightings[-1].distance * factor:
            return False
        self.sightings.append(Sighting(point, distance))
        return True


def _is_wide(point: Point, distance: arb) -> bool:
    """Return whether the slope of some component varies much across the enclosure."""
    sizes = [abs(c[1].mid()) + abs(c[2].mid()) * distance for c in point.series]
    return any(slope.rad() > WIDE_SET_SPREAD * size for slope, size in zip(point.slopes, sizes, strict=True))


def _ratio_test(c: Series, k: int) -> arb:
    """Estimate the distance s to a singularity from the Taylor coefficients k - 2 to k. It is NaN if one is zero.

    For a power or a logarithm of s, the ratio k c[k] / c[k - 1] rises by 1/s with each k.
    """
    return 1 / (k * c[k].mid() / c[k - 1].mid() - (k - 1) * c[k - 1].mid() / c[k - 2].mid())


def _distance(point: Point, previous: Point) -> arb | None:
    """Return the distance to the nearest singularity that some component shows consistently, or None."""
    estimates = _estimates_from_last_terms(point) or _estimates_from_first_terms(point, previous)
    if not estimates:
        return None
    nearest = min(distance for _, distance in estimates)
    return min(estimate for estimate in estimates if estimate[1] < 2 * nearest)[1]


def _estimates_from_last_terms(point: Point) -> list[tuple[arb, arb]]:
    """Return a relative error and a distance for each component whose last two ratio tests agree."""
    estimates = []
    for c in point.series:
        distance = _ratio_test(c, len(c) - 1)
        error = abs(_ratio_test(c, len(c) - 2) / distance - 1)
        if distance > 0 and error < DISTANCE_RTOL:
            estimates.append((error.mid(), distance.mid()))
    return estimates


def _estimates_from_first_terms(point: Point, previous: Point) -> list[tuple[arb, arb]]:
    """Return a relative error and a distance for each component whose first ratio test fell by the last step's length.

    These serve where a small, fast oscillation makes up all of the last terms.
    """
    estimates, step = [], ball(point.enclosure.time - previous.enclosure.time)
    for c, earlier in zip(point.series, previous.series, strict=True):
        distance = _ratio_test(c, 2)
        error = abs((_ratio_test(earlier, 2) - distance) / step - 1)
        is_steepening = 2 * distance * c[2] / c[1] > DISTANCE_RTOL  # which a simple zero is not
        if distance > 0 and is_steepening and error < DISTANCE_RTOL:
            estimates.append((error.mid(), distance.mid()))
    return estimates
