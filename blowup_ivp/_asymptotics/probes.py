"""Test the path ahead of an approach by calling `fun` along it, without taking steps.

The detector asks three things here before it reports a singularity. `probe` tests that the fitted law holds as far
as the horizon (see `criteria`), `attracts` that nearby solutions join its path, and `find_top` that the slope has
no finite top just ahead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeev

from .._common.arrays import TINY, Array, Slopes, argmax, is_component, largest, leading, take
from .._common.each import Count, Each, Mask, divide, exp, fabs, fmax, log, no, some, where
from .._problem.jacobian import dense_differences
from .._problem.span import Point, Span
from .fit import SINGULAR_POWER
from .law import extrapolate, snapped

# Probes lie under a factor of e apart at first, and two decades apart at the horizon.
_PROBE_GAPS = 1.08 ** np.arange(24)
# The log distance of each probe from the last step, as a share of that of the horizon.
PROBE_FRACTIONS: Array = np.cumsum(_PROBE_GAPS) / _PROBE_GAPS.sum()
# A probed slope may differ from the law by this share. A tiny error of the exponent adds up over the horizon, and a
# change of law is far larger.
MAX_PROBE_MISMATCH = 0.2
# A Jacobian by differences costs a call per component; larger systems are followed instead.
MAX_STABILITY_SIZE = 32
# This relative difference step leaves truncation and rounding both far below `UNSTABLE_GROWTH_RATE`.
STABILITY_DIFFERENCE_SHARE = 1e-6
# Growth, per factor of e, above which a disturbance counts as leaving the path.
UNSTABLE_GROWTH_RATE = 0.05

# The top of a slope is first looked for at these multiples of s. The last step may have passed it, and the tangent
# reaches a quench's limit only after several s.
COARSE_MULTIPLES_OF_S = [-2.0, -1.0, 0.0, *(2.0 ** np.arange(-1.0, 7.0)).tolist()]
# Two samples are then put on its sides, at first this many times as far from it as it is from the run, or as s,
FIRST_SPACING_FACTOR = 8.0
# and their distance is halved up to this often.
MOST_SPACING_HALVINGS = 20
# A peak is at least this many roundings wide.
LEAST_WIDTH_IN_ROUNDINGS = 4.0
# The next four describe a smooth peak. Neither the stairs of a quantised pole nor its noise pass for one.
# Near the top, ln |slope| falls by at least this multiple of the power,
SLIGHTEST_FALL = 0.01
# and by at most this multiple.
GENTLE_FALL = 0.2
# Further out it falls by more than this multiple on each side.
FULL_FALL = 0.2
# At half the distance from the top it falls by a quarter as much, as a parabola does, to within this factor.
PARABOLA_MISMATCH_FACTOR = 1.6


class Path(NamedTuple):
    """The path that the fitted law predicts from a point of the solution."""

    point: Point
    s: Each  # the distance from the point to x*
    power: Array  # each slope varies as s ** -power


def probe(rhs: Slopes, span: Span, path: Path, horizon: Each) -> Each:
    """Compare `fun` with the law at points of the path, until ln s has fallen by `horizon`.

    Return the largest error in x* that a mismatch implies, or infinity if the law fails at any point.
    """
    position, y, slope = path.point
    s = path.s
    power = snapped(path.power)
    log_distances = leading(PROBE_FRACTIONS, y) * horizon
    distances = s * np.exp(-log_distances)
    xs = np.asarray(span.place(position, (s - distances)[:, 0]))
    states, predicted = extrapolate(y, slope, s, power, log_distances)
    # A bounded component's slope matters only if it could move the component, and keeps doing so.
    harmless_slope = (power < 1) * (abs(y) + abs(slope) * s) * (np.exp(-log_distances / 2) / distances)
    scale = abs(predicted) + harmless_slope + TINY

    # The probe at the horizon goes first, since it is the likeliest to fail.
    at_horizon = rhs(xs[-1], states[-1])
    if not some(largest(abs(at_horizon - predicted[-1]) / scale[-1]) < MAX_PROBE_MISMATCH):
        return np.inf
    found = np.array([*map(rhs, xs[:-1], states[:-1]), at_horizon])
    mismatch = (abs(found - predicted) / scale).max(axis=1)
    return largest(np.where(mismatch < MAX_PROBE_MISMATCH, mismatch * distances[:, 0], np.inf))


def attracts(rhs: Slopes, span: Span, path: Path, log_distance: Each) -> Mask:
    """Return whether nearby solutions follow the path, apart from a shift of x*, once ln s has fallen this much more.

    If they do not, a disturbance too small to see yet may still turn the approach into a near miss.
    """
    size = len(path.power)
    if size == 1 or size > MAX_STABILITY_SIZE:
        return size == 1
    return has_one_unstable_mode(_growth_matrix(rhs, span, path, log_distance))


def second_growth_rate(rhs: Slopes, span: Span, path: Path) -> Each:
    """Return the rate, in ln(1/s), of the fastest growing disturbance of the path that is not a shift of x*."""
    if not 1 < len(path.power) <= MAX_STABILITY_SIZE:
        return math.inf
    matrix = _growth_matrix(rhs, span, path, 0.0)
    rates = np.linalg.eigvals(np.where(np.isfinite(matrix), matrix, 0.0).T).real.T
    is_shift = is_component(argmax(-abs(rates - 1)), rates)  # a shift of x* grows as 1 / s
    return largest(np.where(is_shift, -np.inf, rates))


def _growth_matrix(rhs: Slopes, span: Span, path: Path, log_distance: Each) -> Array:
    """Return the Jacobian in ln(1/s) where ln s has fallen by `log_distance`, with components scaled by their law."""
    position, y, slope = path.point
    power = snapped(path.power)
    s = path.s * exp(-log_distance)
    x = span.place(position, path.s - s)
    y, slope = extrapolate(y, slope, path.s, power, log_distance)
    # A component that is exactly zero and stays so is not disturbed by rounding either.
    steps = STABILITY_DIFFERENCE_SHARE * (abs(slope) * s + abs(y))
    rates = np.where(steps > 0, dense_differences(rhs, x, y, rhs(x, y), steps) * s, 0.0)
    diagonal = np.arange(len(y))
    rates[diagonal, diagonal] -= np.where(power > SINGULAR_POWER, power - 1, 0.0)
    return rates


def has_one_unstable_mode(rates: Array) -> Mask:
    """Return whether a matrix of growth rates is finite and has at most one unstable eigenvalue.

    Every singular path has one such mode, the shift of x*. The matrix has shape (n, n), or (n, n, k) for a batch.
    """
    if rates.shape == (2, 2):  # both eigenvalues lie right of a line if their sum and product, measured from it, do
        (a, b), (c, d) = rates.tolist()
        a -= UNSTABLE_GROWTH_RATE
        d -= UNSTABLE_GROWTH_RATE
        if not math.isfinite(a + b + c + d):
            return False
        return bool(a + d <= 0 or a * d - b * c <= 0)
    if rates.ndim == 2:
        if np.count_nonzero(rates * 0):  # some entry is not finite
            return False
        real_parts = dgeev(rates, 0, 0)[0]  # NumPy's own wrapper costs ten times the work
        return int(np.count_nonzero(real_parts > UNSTABLE_GROWTH_RATE)) <= 1
    finite = np.isfinite(rates).all(axis=(0, 1))
    eigenvalues = np.linalg.eigvals(np.where(finite, rates, 0.0).T)
    is_stable: Array = finite & ((eigenvalues.real > UNSTABLE_GROWTH_RATE).sum(axis=-1) <= 1)
    return is_stable


class Top(NamedTuple):
    """What the slope does along the tangent. If it only rises, falls or stays level, there is neither peak nor pole."""

    peak_distance: Each  # to just past a finite top; NaN if there is none
    is_pole: Mask  # whether it rises to a top that is infinite, or too sharp for floats to resolve


def find_top(
    rhs: Slopes, span: Span, point: Point, moves: Array, dominant: Count, s: Each, power: Each, rounding: Each
) -> Top:
    """Search for a top of the `dominant` slope, which has had this `power`, within some s of a point.

    An approach that noise ends early looks the same whether `fun` has a pole or a narrow peak. Calls of `fun` tell
    them apart: a peak is finite, and falls away gradually over many roundings on both sides.

    The path is the tangent in x and in the components that it `moves`; those that are said to diverge stay, since
    their own growth would hide the top. `rounding` is the uncertainty that noise gives to a distance along it.
    """
    furthest_back = -span.travelled(point.position)

    def height(distance: Each) -> Each:
        """Return ln |slope| at this distance along the tangent, or -inf where `fun` gives NaN."""
        distance = fmax(distance, furthest_back)
        y = point.y + np.where(moves, point.slope * distance, 0.0)
        slope = take(rhs(span.place(point.position, distance), y), dominant)
        return fmax(log(fabs(slope)), -math.inf)

    place, top, has_stopped_rising = _first_top(height, s)
    spacing = FIRST_SPACING_FACTOR * fmax(place, s)
    # The top lies between the neighbouring coarse samples. A higher one further away belongs to something else.
    coarse_place, bracket = place, fmax(fabs(place), s)
    falls_before: Mask = False
    falls_after: Mask = False
    is_peak: Mask = False
    wider_fall: Each = math.inf  # the mean fall at the last spacing, which was twice as wide
    for _ in range(MOST_SPACING_HALVINGS):
        is_searching = (top < math.inf) & (spacing > LEAST_WIDTH_IN_ROUNDINGS * rounding) & no(is_peak)
        if not some(is_searching):
            break
        left, right = place - spacing, place + spacing
        before = height(left)
        after = height(right)
        falls_before = falls_before | (top - before > FULL_FALL * power)
        falls_after = falls_after | (top - after > FULL_FALL * power)
        mean_fall = top - (before + after) / 2  # at a smooth top, this does not depend on being exactly there
        is_gentle = (wider_fall > SLIGHTEST_FALL * power) & (wider_fall < GENTLE_FALL * power)
        is_parabola = fabs(log(4 * divide(mean_fall, wider_fall))) < math.log(PARABOLA_MISMATCH_FACTOR)
        is_level = fabs(after - before) < 2 * mean_fall + GENTLE_FALL * power
        is_peak = is_peak | (is_searching & falls_before & falls_after & is_gentle & is_parabola & is_level)
        wider_fall = mean_fall
        for found, distance in (before, left), (after, right):
            is_higher = is_searching & (found > top) & (fabs(distance - coarse_place) <= bracket)
            place = where(is_higher, distance, place)
            top = where(is_higher, found, top)
        spacing = spacing / 2
    is_pole = (top == math.inf) | (falls_before & has_stopped_rising & no(is_peak))
    return Top(where(is_peak, place + 2 * spacing, math.nan), is_pole)


def _first_top(height: Callable[[Each], Each], s: Each) -> tuple[Each, Each, Mask]:
    """Return the first coarse place after which the slope stops rising, its height there, and whether it does stop."""
    place: Each = 0.0
    top: Each = -math.inf
    is_rising: Mask = True
    for multiple in COARSE_MULTIPLES_OF_S:
        found = height(multiple * s)
        is_rising = is_rising & ((found > top) | (multiple <= 0))
        is_higher = is_rising & (found > top)
        place = where(is_higher, multiple * s, place)
        top = where(is_higher, found, top)
        if not some(is_rising):
            break
    return place, top, no(is_rising)
