"""Decide whether a singularity is a pole, and find a detour that crosses it and nothing else.

Ever smaller circles about x* are tried. One is accepted if its two halves give the same state, which rules out a branch
point, and if a run back from its landing meets the same pole, which rules out a skipped one. The relative difference of
the two halves is the circle's *defect*. `segment_loop` goes on from the landing.
"""

from typing import NamedTuple

import numpy as np

from .._asymptotics.law import LAW_UNCERTAINTY, SingularPoint
from .._common.arrays import EPS, Array
from .._driver.runs import Runs
from .._output.solution import Solution
from .._problem.options import Tolerance
from .detour import Circle, Landing, NotComplexError, go_round, is_analytic, spectral_radius
from .pole_sides import FarSide, NearSide

# The first radius, as a share of the gap to the last pole. Near a pole the solution's other constants hide
# below the leading term, and a tenth of this costs four digits for a second-order equation.
RADIUS_SHARE_OF_GAP = 0.35
# The eigenvalues of the Jacobian that belong to the pole itself are under this many over the radius.
LARGEST_POLE_RATE = 20.0
# A larger one belongs to a stiff or oscillating component, which would grow off the real axis or on the way back,
# unless the radius is cut to this many over that eigenvalue.
RADIUS_TIMES_FAST_RATE = 4.0
# An analytic `fun` fails the test beside a pole or a 0/0 of its own, so it is tried at this many departures.
MAX_ANALYTICITY_TESTS = 4
# A circle that meets trouble is shrunk by this factor, or by its square if it cannot be followed,
RADIUS_SHRINK_FACTOR = 0.55
# at most this many times.
MAX_CIRCLES = 24
# Circles that cannot be followed, as across a branch cut, are given up at this share of the first radius.
LEAST_RADIUS_SHARE = 1e-4
# A weak logarithm shows only in the last digits, so arcs are never looser than this,
LOOSEST_ARC_RTOL = 5e-11
# and their halves must agree to this many tolerances,
DEFECT_TOLERANCES = 4.0
# where a tolerance counts as no less than this, below which rounding rules.
FINEST_DEFECT_RTOL = 2.5e-12
# A larger defect is real only if it is found again on an arc with this share of the tolerance,
CONFIRMING_RTOL_FACTOR = 0.03
# and this share of the height, so that its errors are different ones,
CONFIRMING_ARC_HEIGHT = 0.8
# to within this share of itself.
CONFIRMED_DEFECT_SHARE = 0.05
# The defect of a branch point at the centre falls as a power of the radius, up to this one. That of
# another branch point, which a smaller circle leaves out, vanishes at once.
LARGEST_DEFECT_POWER = 14
# So this many steady falls of the defect in a row show that the branch point is at the centre.
FALLS_OF_CENTRAL_DEFECT = 2
# No later x* inherits the errors of the run back, so it is this much looser unless a tolerance was given.
FAR_SIDE_RTOL_FACTOR = 30.0
# Both sides must put the pole at one place, to this many errors of x*
MATCH_ERRORS = 50.0
# plus this share of the radius.
MATCH_SHARE_OF_RADIUS = 1e-8
# They must also agree on each finite limit to this share of its change over the circle. A limit that dwarfs the values
# on the circle by as much is that of a component with a pole of its own, too near to be told apart.
LIMIT_MISMATCH_SHARE = 1e-3
_WAY_OUT = "To go on from a state of your own choice, give `reset`."
_NOT_A_POLE = "There is no way past it, since it is {}, and no pole. " + _WAY_OUT
_MULTIVALUED = "a branch point: the solution differs on its two sides in complex x, as with a hidden logarithm"
_NOT_ANALYTIC = (
    "The way past a pole is through complex x and y, but `fun` {}. Write it with NumPy's functions and arrays "
    "that can hold complex values, without abs, comparisons or the math module; or give `reset`."
)
_NO_DETOUR = (
    "No detour through complex x leads back to this pole from its far side. `fun` may have a branch cut or a jump "
    "nearby, or be too stiff to solve backward. " + _WAY_OUT
)


class NoContinuationError(Exception):
    """The solution cannot be continued past a singularity. The exception's text is a sentence for the message."""


def check_law(singular: SingularPoint, is_complex: bool) -> None:
    """Raise `NoContinuationError` if the growth law alone shows that a singularity is no pole."""
    limit, exponent, _ = singular.describe(is_complex)
    unbounded = np.isinf(limit)
    if not unbounded.any():
        raise NoContinuationError(_NOT_A_POLE.format("a quench"))
    if (unbounded & (exponent == 0)).any():
        raise NoContinuationError(_NOT_A_POLE.format("a logarithm"))
    fractional = unbounded & (abs(exponent - exponent.round()) > LAW_UNCERTAINTY * np.maximum(exponent, 1.0))
    if fractional.any():
        raise NoContinuationError(
            _NOT_A_POLE.format(f"a branch point, with the exponent {exponent[fractional][0]:.4g}")
        )
    if np.isnan(exponent[unbounded]).all():
        raise NoContinuationError(_NOT_A_POLE.format("a singularity that follows no power law"))


def match_distance(x_star: float, error: float, radius: float) -> float:
    """Return the distance from x* within which the pole that a run back from a circle finds is the same one."""
    return MATCH_ERRORS * error + MATCH_SHARE_OF_RADIUS * radius + 4 * EPS * abs(x_star)


def _is_same_pole(beyond: float, match: float) -> bool:
    """Return whether a pole this far `beyond` another counts as that one, given their `match_distance`.

    It does if it leaves no room for a circle about the other alone.
    """
    return -match <= beyond and RADIUS_SHARE_OF_GAP * beyond < 2 * match


class PoleCrossings:
    """Crosses the poles of one solution, in their order. `last` is the x* of the last one crossed, or None."""

    def __init__(self, runs: Runs, tolerance: Tolerance) -> None:
        self._runs = runs
        self._tolerance = tolerance
        # The far sides of the poles ahead that a circle has already enclosed, the nearest last.
        self._waiting: list[FarSide] = []
        self.last: float | None = None

    def gap_to(self, x_star: float) -> float:
        """Return the distance to x* from the last pole. For the first, the start is taken to lie halfway."""
        return 2 * abs(x_star - self._runs.span.start) if self.last is None else abs(x_star - self.last)

    def forget(self) -> None:
        """Drop the far sides of the poles ahead, since a reset has changed the solution."""
        self._waiting = []

    def cross(self, segment: Solution, x_star: float, error: float) -> tuple[FarSide, list[FarSide]]:
        """Return the far side of the pole that ends a segment, and the far sides of all circles taken in this call.

        `error` is that of x* from this segment alone. Raise `NoContinuationError` if there is no way past.
        """
        singular = segment.ending.singular
        assert singular is not None
        new: list[FarSide] = []
        if not self._is_already_enclosed(x_star, error):
            check_law(singular, self._runs.rhs.problem.is_complex)
            near_side = NearSide(self._runs, segment, self._tolerance)
            try:
                new = self._find_circles(near_side, singular, x_star, error)
            except NotComplexError as refusal:
                raise NoContinuationError(_NOT_ANALYTIC.format(f"cannot take them ({refusal})")) from None
            self._waiting += new
        self.last = x_star
        return self._waiting.pop(), new

    def _is_already_enclosed(self, x_star: float, error: float) -> bool:
        """Drop the waiting far sides of poles before x*, and return whether the next one is that of x* itself."""
        while self._waiting:
            far_side = self._waiting[-1]
            beyond = self._runs.span.direction * (far_side.x_star - x_star)
            match = match_distance(x_star, error, far_side.circle.radius)
            if beyond >= -match:
                return _is_same_pole(beyond, match)
            self._waiting.pop()
        return False

    def _find_circles(self, near_side: NearSide, singular: SingularPoint, x_star: float, error: float) -> list[FarSide]:
        """Shrink a circle about x* until it encloses that pole alone, and return the far sides that were found.

        The last is that of this pole. Each other belongs to a later pole, which a larger circle enclosed as well.
        """
        runs, tolerance = self._runs, self._tolerance
        span, direction = runs.span, runs.span.direction
        arc_tolerance = tolerance.at(min(tolerance.rtol, LOOSEST_ARC_RTOL))
        far_side_tolerance = tolerance
        if not runs.options.tolerance_given:
            far_side_tolerance = tolerance.at(FAR_SIDE_RTOL_FACTOR * tolerance.rtol)
        room_before = direction * (x_star - near_side.start)
        room_after = direction * (span.end - x_star)
        radius = min(RADIUS_SHARE_OF_GAP * self.gap_to(x_star), room_before, room_after)

        later_far_sides: list[FarSide] = []
        defect: _Defect | None = None  # of the last circle that could be followed, if its halves disagreed
        shrinkage_by_failures = 1.0
        is_known_analytic = False
        for attempt in range(1, MAX_CIRCLES + 1):
            match = match_distance(x_star, error, radius)
            if radius < match:
                break
            ends = np.clip([x_star - direction * radius, x_star + direction * radius], *span.bounds)
            circle = Circle(*ends.tolist())
            y = near_side.state_at(circle.departure)
            if y is None:
                break
            radius *= RADIUS_SHRINK_FACTOR  # for the next attempt, unless this one shows a better radius

            # `fun` must be analytic, and have no rate that is too fast for the circle.
            if not is_known_analytic:
                is_known_analytic = is_analytic(runs, circle.departure, y, circle.radius)
                if not is_known_analytic:
                    if attempt == MAX_ANALYTICITY_TESTS:
                        raise NoContinuationError(_NOT_ANALYTIC.format("is not analytic"))
                    continue
                rate = spectral_radius(runs, circle, y)
                if rate * circle.radius > LARGEST_POLE_RATE:
                    radius = max(RADIUS_TIMES_FAST_RATE / rate, 2 * match)
                    continue

            # The circle must be followed, and its halves must agree.
            landing = _confirmed_landing(runs, circle, y, arc_tolerance)
            if landing is None:
                radius *= RADIUS_SHRINK_FACTOR
                shrinkage_by_failures *= RADIUS_SHRINK_FACTOR**2
                if shrinkage_by_failures < LEAST_RADIUS_SHARE:
                    break
                continue
            if landing.defect:
                defect = _Defect.following(defect, circle.radius, landing.defect)
                if defect.steady_falls == FALLS_OF_CENTRAL_DEFECT:
                    break
                continue
            if defect is not None and defect.may_be_hidden_at(circle.radius, arc_tolerance):
                break
            defect = None

            # The run back must meet this pole. If it meets a later one, the next circle leaves that out.
            far_side = FarSide(runs, circle, y, landing.y, far_side_tolerance)
            beyond = direction * (far_side.x_star - x_star)
            if _is_same_pole(beyond, match):
                if _have_same_limits(singular, far_side, runs.rhs.problem.is_complex):
                    return [*later_far_sides, far_side]
            elif beyond > match:
                later_far_sides.append(far_side)
                radius = RADIUS_SHARE_OF_GAP * beyond
        raise NoContinuationError(_NO_DETOUR if defect is None else _NOT_A_POLE.format(_MULTIVALUED))


class _Defect(NamedTuple):
    """The defect of a circle that encloses a branch point, which may be x* itself or another point near it."""

    radius: float
    size: float
    steady_falls: int  # how many times in a row the defect has fallen as the circle shrank

    @staticmethod
    def following(previous: "_Defect | None", radius: float, size: float) -> "_Defect":
        """Return the record of a new defect, given that of the circle before."""
        if previous is not None and size < RADIUS_SHRINK_FACTOR**0.5 * previous.size:
            return _Defect(radius, size, previous.steady_falls + 1)
        return _Defect(radius, size, 0)

    def may_be_hidden_at(self, radius: float, tolerance: Tolerance) -> bool:
        """Return whether a branch point at the centre could have a defect too small to show at this radius."""
        return self.size * (radius / self.radius) ** LARGEST_DEFECT_POWER < _negligible_defect(tolerance)


def _negligible_defect(tolerance: Tolerance) -> float:
    """Return the largest defect that the errors of arcs at this tolerance can explain."""
    return DEFECT_TOLERANCES * max(tolerance.rtol, FINEST_DEFECT_RTOL)


def _confirmed_landing(runs: Runs, circle: Circle, y: Array, tolerance: Tolerance) -> Landing | None:
    """Return the landing across a circle, with a defect that is either zero or confirmed by a second arc.

    Return None if the circle cannot be followed, or is so large that errors swamp its defect.
    """
    previous = None
    for rtol_factor, height in ((1.0, 1.0), (CONFIRMING_RTOL_FACTOR, CONFIRMING_ARC_HEIGHT)):
        landing = go_round(runs, circle, y, tolerance.at(tolerance.rtol * rtol_factor), height)
        if landing is None:
            return None
        if landing.defect <= _negligible_defect(tolerance):
            return landing._replace(mismatch=0 * landing.mismatch)
        if previous is not None:
            disagreement = abs((landing.mismatch - previous.mismatch) / landing.size).max()
            if disagreement < CONFIRMED_DEFECT_SHARE * landing.defect:
                return landing
        previous = landing
    return None


def _have_same_limits(singular: SingularPoint, far_side: FarSide, is_complex: bool) -> bool:
    """Return whether each component has a pole on both sides of a singularity, or the same finite limit on both."""
    if far_side.singular is None:
        return False
    near_limit, _, _ = singular.describe(is_complex)
    far_limit, _, _ = far_side.singular.describe(is_complex)
    departure, landing = far_side.departure_y, far_side.landing_y
    size = abs(departure) + abs(landing)
    has_pole = (LIMIT_MISMATCH_SHARE * abs(near_limit) > size) & (LIMIT_MISMATCH_SHARE * abs(far_limit) > size)
    change = abs(departure - near_limit) + abs(landing - near_limit) + LIMIT_MISMATCH_SHARE * abs(near_limit)
    agrees = abs(near_limit - far_limit) <= LIMIT_MISMATCH_SHARE * (change + EPS**0.5 * abs(landing).max())
    return bool((has_pole | (np.isfinite(near_limit) & agrees)).all())
