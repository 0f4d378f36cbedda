"""Decide whether a singularity is a pole, and find a detour that crosses it and nothing else."""

import numpy as np

from .._asymptotics.law import LAW_UNCERTAINTY, SingularPoint
from .._common.arrays import EPS, Array
from .._driver.runs import Runs
from .._problem.options import Tolerance
from .detour import Circle, Landing, NotComplexError, go_round, is_analytic
from .far_side import FarSide
from .track import Track

# The radius, as a share of the gap to the last pole. Near a pole the solution's other constants hide
# below the leading term, and a tenth of this costs four digits for a second-order equation.
RADIUS_SHARE = 0.35
# A circle that meets trouble is shrunk by this factor, or its square if it cannot be followed, at most this
# many times. For those that cannot be followed, as across a branch cut, that ends at this share of the first.
SHRINK = 0.55
MAX_CIRCLES, LEAST_RADIUS = 24, 1e-4
# A weak logarithm shows only in the last digits, so arcs are never looser than this,
ARC_RTOL = 1e-11
# and their halves must agree to this many tolerances, or of the next number, below which rounding rules.
DEFECT_TOLERANCES, FINEST_DEFECT = 10.0, 1e-12
# A larger defect is real only if an arc this much tighter and flatter finds it again, to this share.
CONFIRMING, FLATTER, CONFIRMED_SHARE = 0.03, 0.8, 0.05
# The defect of a branch point at the centre fades as a power of the radius, up to this one. That of
# another, which a smaller circle leaves out, vanishes at once.
FASTEST_FADING = 14
# So this many steady falls in a row show that it is at the centre.
FADINGS = 2
# Both sides must put the pole at one place, to this many errors of x* plus this share of the radius,
MATCH_ERRORS = 50.0
MATCH_SHARE = 1e-8
# and agree on each finite limit to this share of its change over the circle.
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


def cross(runs: Runs, track: Track, singular: SingularPoint, x_star: float, error: float, gap: float) -> list[FarSide]:
    """Gives the far side of each circle that was taken. The last reaches this pole, and each other a later one.

    `error` is that of x* on this track alone, and `gap` the distance from the last pole.
    """
    span, direction = runs.span, runs.span.direction
    radius = min(RADIUS_SHARE * gap, direction * (x_star - track.x), direction * (span.end - x_star))
    far_sides: list[FarSide] = []
    branching: tuple[float, float] | None = None  # the last radius whose halves disagreed, and by how much
    fading, failed = 0, 1.0
    tolerance = track.tolerance.at(min(track.tolerance.rtol, ARC_RTOL))
    for attempt in range(MAX_CIRCLES):
        near = match_distance(x_star, error, radius)
        circle = Circle(*np.clip([x_star - direction * radius, x_star + direction * radius], *span.bounds).tolist())
        if radius < 2 * near or (y := track.state_at(circle.departure)) is None:
            break
        radius *= SHRINK
        try:
            if attempt == 0 and not is_analytic(runs, circle.departure, y, circle.radius):
                raise NoWayOnError(_NOT_ANALYTIC.format("is not analytic"))
            landing = _single_valued(runs, circle, y, tolerance)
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
        least = DEFECT_TOLERANCES * max(tolerance.rtol, FINEST_DEFECT)
        if branching and branching[1] * (circle.radius / branching[0]) ** FASTEST_FADING < least:
            break
        branching = None
        far_side = FarSide(runs, circle, landing.y, track.tolerance)
        beyond = direction * (far_side.x_star - x_star)
        if (
            abs(beyond) <= near
            and far_side.singular
            and _have_same_limits(singular, far_side.singular, runs.rhs.problem.is_complex, y, landing.y)
        ):
            return [*far_sides, far_side]
        if beyond > near:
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
    finite = np.isfinite(one)
    change = abs(departure - one) + abs(landing - one) + LIMIT_MISMATCH * abs(one)
    return bool(
        (finite == np.isfinite(other)).all()
        and (abs(one - other) <= LIMIT_MISMATCH * (change + EPS**0.5 * abs(landing).max()))[finite].all()
    )
