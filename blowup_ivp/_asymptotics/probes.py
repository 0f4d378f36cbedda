"""Tests of a predicted path that call `fun` along it, and take no steps."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeev

from .._common.arrays import TINY, Array, Slopes, largest, leading
from .._common.each import Each, Mask, exp, some
from .._problem.jacobian import dense_differences
from .._problem.span import Point, Span
from .fit import SINGULAR_POWER
from .law import extrapolate, snapped

# Probes lie under a factor of e apart at first, and two decades apart at the horizon.
_GAPS = 1.08 ** np.arange(24)
PROBE_FRACTIONS: Array = np.cumsum(_GAPS) / _GAPS.sum()
# A tiny error of the exponent adds up over the horizon; a change of law is far larger.
MAX_MISMATCH = 0.2
# A Jacobian by differences costs a call per component; larger systems are followed instead.
MAX_STABILITY_SIZE = 32
# A difference step that leaves truncation and rounding both far below `UNSTABLE_RATE`.
DIFFERENCE_STEP = 1e-6
# Growth, per factor of e, above which a disturbance counts as leaving the path.
UNSTABLE_RATE = 0.05


class Path(NamedTuple):
    """Where the fitted law says that the solution goes from a point."""

    point: Point
    s: Each
    power: Array


def probe(rhs: Slopes, span: Span, path: Path, horizon: Each) -> Each:
    """Compare `fun` with the law to a depth. Gives what the mismatches would do to x*, or inf if it fails."""
    (position, y, slope), s, power = path.point, path.s, snapped(path.power)
    depths = leading(PROBE_FRACTIONS, y) * horizon
    distances = s * np.exp(-depths)
    xs = np.asarray(span.place(position, (s - distances)[:, 0]))
    states, predicted = extrapolate(y, slope, s, power, depths)
    # A bounded component's slope matters only if it could move the component, and keeps doing so.
    scale = abs(predicted) + (power < 1) * (abs(y) + abs(slope) * s) * (np.exp(-depths / 2) / distances) + TINY

    # The deepest probe goes first, since it is the likeliest to fail.
    deepest = rhs(xs[-1], states[-1])
    if not some(largest(abs(deepest - predicted[-1]) / scale[-1]) < MAX_MISMATCH):
        return np.inf
    found = np.array([*map(rhs, xs[:-1], states[:-1]), deepest])
    mismatch = (abs(found - predicted) / scale).max(axis=1)
    return largest(np.where(mismatch < MAX_MISMATCH, mismatch * distances[:, 0], np.inf))


def attracts(rhs: Slopes, span: Span, path: Path, depth: Each) -> Mask:
    """Whether nearby solutions follow the path at this depth, apart from a shift of x*.

    If not, a disturbance too small to see yet may still turn the approach into a near miss.
    """
    (position, y, slope), power = path.point, snapped(path.power)
    if len(y) == 1 or len(y) > MAX_STABILITY_SIZE:
        return len(y) == 1
    s = path.s * exp(-depth)
    x = span.place(position, path.s - s)
    y, slope = extrapolate(y, slope, path.s, power, depth)
    # A component that is exactly zero and stays so is not disturbed by rounding either.
    steps = DIFFERENCE_STEP * (abs(slope) * s + abs(y))
    rates = np.where(steps > 0, dense_differences(rhs, x, y, rhs(x, y), steps) * s, 0.0)
    diagonal = np.arange(len(y))
    rates[diagonal, diagonal] -= np.where(power > SINGULAR_POWER, power - 1, 0.0)
    return has_one_unstable_mode(rates)


def has_one_unstable_mode(rates: Array) -> Mask:
    """At most one, that is: the shift of x*."""
    if rates.shape == (2, 2):  # both eigenvalues lie right of a line if their sum and product, measured from it, do
        (a, b), (c, d) = rates.tolist()
        a, d = a - UNSTABLE_RATE, d - UNSTABLE_RATE
        return a + d <= 0 or a * d - b * c <= 0 if math.isfinite(a + b + c + d) else False
    if rates.ndim == 2:  # NumPy's own wrapper costs ten times the work
        return not np.count_nonzero(rates * 0) and int(np.count_nonzero(dgeev(rates, 0, 0)[0] > UNSTABLE_RATE)) <= 1
    finite = np.isfinite(rates).all(axis=(0, 1))
    eigenvalues = np.linalg.eigvals(np.where(finite, rates, 0.0).T)
    is_stable: Array = finite & ((eigenvalues.real > UNSTABLE_RATE).sum(axis=-1) <= 1)
    return is_stable
