"""Decide whether a singularity is a pole, and find a detour that crosses it and nothing else."""

import numpy as np

from .._asymptotics.law import LAW_UNCERTAINTY, SingularPoint
from .._common.arrays import EPS, Array
from .._driver.runs import Runs
from .._output.solution import Solution
from .._problem.options import Tolerance
from .detour import Circle, Landing, NotComplexError, go_round, is_analytic, spectral_radius
from .far_side import FarSide
from .track import NearSide

# The radius, as a share of the gap to the last pole. Near a pole the solution's other constants hide
# below the leading term, and a tenth of this costs four digits for a second-order equation.
RADIUS_SHARE = 0.35
# A pole's own rates are under this many over the radius. A faster one belongs to a stiff or oscillating component,
# which would swell off the real axis or on the way back, unless the radius is cut to the next number over that rate.
POLE_RATE, BEARABLE_RATE = 20.0, 4.0
# An analytic `fun` fails the test beside a pole or a 0/0 of its own, so it is tried at this many departures.
ANALYTIC_TRIES = 4
# A circle that meets trouble is shrunk by this factor, or its square if it cannot be followed, at most this
# many times. For those that cannot be followed, as across a branch cut, that ends at this share of the first.
SHRINK = 0.55
MAX_CIRCLES, LEAST_RADIUS = 24, 1e-4
# A weak logarithm shows only in the last digits, so arcs are never looser than this,
ARC_RTOL = 5e-11
# and their halves must agree to this many tolerances, or of the next number, below which rounding rules.
DEFECT_TOLERANCES, FINEST_DEFECT = 4.0, 2.5e-12
# A larger defect is real only if an arc this much tighter and flatter finds it again, to this share.
CONFIRMING, FLATTER, CONFIRMED_SHARE = 0.03, 0.8, 0.05
# The defect of a branch point at the centre fades as a power of the radius, up to this one. That of
# another, which a smaller circle leaves out, vanishes at once.
FASTEST_FADING = 14
# So this many steady falls in a row show that it is at the centre.
FADINGS = 2
# No later x* inherits the errors of the run back, so it is this much looser unless a tolerance was given.
FAR_SIDE_LOOSER = 30.0
# Both sides must put the pole at one place, to this many errors of x* plus this share of the radius,
MATCH_ERRORS = 50.0
MATCH_SHARE = 1e-8
# and agree on each finite limit to this share of its change over the circle. A limit that dwarfs the values on the
# circle by as much is that of a component with a pole of its own, too near to be told apart.
LIMIT_MISMATCH = 1e-3

_WAY_OUT = "To go on from a state of your own choice, give `reset`."
_NOT_A_POLE = "There is no way past it, since it is {}, and no pole. " + _WAY_OUT
_NOT_ANALYTIC = (
    "The way past a pole is through complex x and y, but `fun` {}. Write it with NumPy's functions and arrays "
    "that can hold complex values, without abs, comparisons or the math module; or give `reset`."
)
_NO_DETOUR = (
    "No detour through complex x leads back to this pole from its far side. `fun` may have a branch cut or a jump "
    "nearby, or be too stiff to solve backward. " + _WAY_OUT
)


class NoWayOnError(Exception):
    """Its text is a sentence for the message."""


def check_law(singular: SingularPoint, is_complex: bool) -> None:
    """Refuse at once what the law shows to be no pole."""
    limit, exponent, _ = singular.describe(is_complex)
    unbounded = np.isinf(limit)
    if not unbounded.any():
        raise NoWayOnError(_NOT_A_POLE.format("a quench"))
    if (unbounded & (exponent == 0)).any():
        raise NoWayOnError(_NOT_A_POLE.format("a logarithm"))
    fractional = unbounded & (abs(exponent - exponent.round()) > LAW_UNCERTAINTY * np.maximum(exponent, 1.0))
    if fractional.any():
        raise NoWayOnError(_NOT_A_POLE.format(f"a branch point, with the exponent {exponent[fractional][0]:.4g}"))
    if np.isnan(exponent[unbounded]).all():
        raise NoWayOnError(_NOT_A_POLE.format("a singularity that follows no power law"))


def match_distance(x_star: float, error: float, radius: float) -> float:
    """Within this of x*, the pole that a run back from a circle finds is the same one."""
    return MATCH_ERRORS * error + MATCH_SHARE * radius + 4 * EPS * abs(x_star)


class Poles:
    """Crosses the poles of one solution, in their order."""

    def __init__(self, runs: Runs, tolerance: Tolerance) -> None:
        self._runs, self._tolerance = runs, tolerance
        self._waiting: list[FarSide] = []  # of poles ahead that a circle has already enclosed, the nearest last
        self.last: float | None = None

    def gap_to(self, x_star: float) -> float:
        """From the last pole, or as if the start lay halfway."""
        return 2 * abs(x_star - self._runs.span.start) if self.last is None else abs(x_star - self.last)

    def forget(self) -> None:
        """A reset has changed what lies ahead."""
        self._waiting = []

    def cross(self, piece: Solution, x_star: float, error: float) -> tuple[FarSide, list[FarSide]]:
        """The far side of the pole that ends a piece, and all that are new. `error` is that of the piece alone."""
        singular, direction, new = piece.ending.singular, self._runs.span.direction, []
        assert singular is not None
        while self._waiting:
            beyond = direction * (self._waiting[-1].x_star - x_star)
            near = match_distance(x_star, error, self._waiting[-1].circle.radius)
            if beyond >= -near:
                break
            self._waiting.pop()
        if not self._waiting or not _is_same_pole(beyond, near):
            check_law(singular, self._runs.rhs.problem.is_complex)
            near_side = NearSide(self._runs, piece, self._tolerance)
            new = _find_circles(self._runs, near_side, self._tolerance, singular, x_star, error, self.gap_to(x_star))
            self._waiting += new
        self.last = x_star
        return self._waiting.pop(), new


def _is_same_pole(beyond: float, near: float) -> bool:
    """Whether a pole this far beyond another leaves no room for a circle about that one alone."""
    return -near <= beyond and RADIUS_SHARE * beyond < 2 * near


def _find_circles(
    runs: Runs,
    near_side: NearSide,
    tolerance: Tolerance,
    singular: SingularPoint,
    x_star: float,
    error: float,
    gap: float,
) -> list[FarSide]:
    """Gives the far side of each circle that was taken. The last reaches this pole, and each other a later one."""
    span, direction, is_complex = runs.span, runs.span.direction, runs.rhs.problem.is_complex
    radius = min(RADIUS_SHARE * gap, direction * (x_star - near_side.start), direction * (span.end - x_star))
    far_sides: list[FarSide] = []
    branching: tuple[float, float] | None = None  # the last radius whose halves disagreed, and by how much
    fading, failed, is_tested = 0, 1.0, False
    on_arcs = tolerance.at(min(tolerance.rtol, ARC_RTOL))
    on_far_side = tolerance if runs.options.tolerance_given else tolerance.at(FAR_SIDE_LOOSER * tolerance.rtol)
    for attempt in range(MAX_CIRCLES):
        near = match_distance(x_star, error, radius)
        circle = Circle(*np.clip([x_star - direction * radius, x_star + direction * radius], *span.bounds).tolist())
        if radius < near or (y := near_side.state_at(circle.departure)) is None:
            break
        radius *= SHRINK
        try:
            if not is_tested:
                if not is_analytic(runs, circle.departure, y, circle.radius):
                    if attempt + 1 == ANALYTIC_TRIES:
                        raise NoWayOnError(_NOT_ANALYTIC.format("is not analytic"))
                    continue
                is_tested, rate = True, spectral_radius(runs, circle, y)
                if rate * circle.radius > POLE_RATE:
                    radius = max(BEARABLE_RATE / rate, 2 * near)
                    continue
            landing = _single_valued(runs, circle, y, on_arcs)
        except NotComplexError as refusal:
            raise NoWayOnError(_NOT_ANALYTIC.format(f"cannot take them ({refusal})")) from None
        if landing is None:
            radius, failed = radius * SHRINK, failed * SHRINK**2
            if failed < LEAST_RADIUS:
                break
            continue
        if landing.defect:
            fading = fading + 1 if branching and landing.defect < SHRINK**0.5 * branching[1] else 0
            branching = circle.radius, landing.defect
            if fading == FADINGS:
                break
            continue
        least = DEFECT_TOLERANCES * max(on_arcs.rtol, FINEST_DEFECT)
        if branching and branching[1] * (circle.radius / branching[0]) ** FASTEST_FADING < least:
            break
        branching = None
        far_side = FarSide(runs, circle, y, landing.y, on_far_side)
        beyond = direction * (far_side.x_star - x_star)
        if _is_same_pole(beyond, near):
            if far_side.singular and _have_same_limits(singular, far_side.singular, is_complex, y, landing.y):
                return [*far_sides, far_side]
        elif beyond > near:
            far_sides.append(far_side)
            radius = RADIUS_SHARE * beyond
    if branching:
        raise NoWayOnError(
            _NOT_A_POLE.format(
                "a branch point: the solution differs on its two sides in complex x, as with a hidden logarithm"
            )
        )
    raise NoWayOnError(_NO_DETOUR)


def _single_valued(runs: Runs, circle: Circle, y: Array, tolerance: Tolerance) -> Landing | None:
    """A landing whose defect is zero, or is real; None if the circle is so large that errors swamp it."""
    last = None
    for share, height in ((1.0, 1.0), (CONFIRMING, FLATTER)):
        landing = go_round(runs, circle, y, tolerance.at(tolerance.rtol * share), height)
        if landing is None:
            break
        if landing.defect <= DEFECT_TOLERANCES * max(tolerance.rtol, FINEST_DEFECT):
            return landing._replace(mismatch=0 * landing.mismatch)
        if last and abs((landing.mismatch - last.mismatch) / landing.size).max() < CONFIRMED_SHARE * landing.defect:
            return landing
        last = landing
    return None


def _have_same_limits(
    near: SingularPoint, far: SingularPoint, is_complex: bool, departure: Array, landing: Array
) -> bool:
    one, other = near.describe(is_complex)[0], far.describe(is_complex)[0]
    size = abs(departure) + abs(landing)
    has_pole = (LIMIT_MISMATCH * abs(one) > size) & (LIMIT_MISMATCH * abs(other) > size)
    change = abs(departure - one) + abs(landing - one) + LIMIT_MISMATCH * abs(one)
    agrees = abs(one - other) <= LIMIT_MISMATCH * (change + EPS**0.5 * abs(landing).max())
    return bool((has_pole | (np.isfinite(one) & agrees)).all())
