"""The rules that decide whether there is a singularity, for single solves and batches alike.

A fit alone is never believed, because growth can level off at any height. Either the solution is
followed to the *horizon*, or `fun` is probed along the predicted path as far as the horizon and
nearby solutions are shown to join that path.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, TINY, Array, Each, Flow, fmax, fmin, largest, leading, some, take
from .fit import SINGULAR_POWER, Fit, slowest_exponent

# The horizon, in factors of e. The distance left must fall below what x can resolve (1e-16) and
# the state must change by 1e24, unless the distance left falls by 1e100 first (logarithms).
RESOLUTION = 37.0
HORIZON_GROWTH = 55.0
HORIZON_DEPTH = 230.0
# A sudden change of time scale is no approach: it must have gone on for this many factors of e.
SUSTAINED = 20.0
# Where f feels the rounding of x or y, following ends once that blurs x* by this share of the
# distance left, and two decades of approach must then do as evidence.
FINAL_GRAIN = 5e-4
SUSTAINED_IF_GRAINY = 4.5
# A path that probing confirms but that repels its neighbours is followed to 1e-13 of the way:
# rounding alone makes it a near miss soon after.
REPELLING_DEPTH = 30.0
# The best accuracy of x*, as a share of its distance; within it x* counts as the span's end.
END_SLACK = 1e-13

# Probes are sparser than steps, so they may stand in for the last hundredth of the way only.
PROBED_SHARE = 1e-2
# The share of the tolerance that the unintegrated tail may take.
TAIL_SHARE = 0.3
# Probes lie under a factor of e apart at first and two decades apart at the horizon.
_GAPS = 1.08 ** np.arange(24)
PROBE_FRACTIONS: Array = np.cumsum(_GAPS) / _GAPS.sum()
# A tiny error of the exponent adds up over the horizon; a change of law is far larger.
MAX_MISMATCH = 0.2
# Probed values stay below 1e290, clear of overflow.
LOG_LARGEST = 667.0

# Exponents this close to zero are taken as a logarithm.
LOG_BAND = 1e-3
# So is one within this many times its last change, where noise keeps it from settling.
POWER_DOUBT = 2.0
# Increments that fade like depth ** -a add up to infinity for a <= 1, and show as an exponent of
# -a / depth; the margin allows for not knowing where depth is counted from.
SLOWEST_DIVERGENCE = 1.3
# Such an exponent moves by a fair part of itself over the depth; a true power does not.
FADING_DRIFT = 0.3
# Any nearer the start, ordinary corrections to a law drift as much.
FADING_DEPTH = 10.0

# A Jacobian by differences costs a call per component; larger systems are followed instead.
MAX_STABILITY_SIZE = 32
# A difference step that leaves truncation and rounding both far below `UNSTABLE_RATE`.
DIFFERENCE_STEP = 1e-6
# Growth, per factor of e, above which a disturbance counts as leaving the path.
UNSTABLE_RATE = 0.05


class Probe(NamedTuple):
    """What `fun` says about a predicted path."""

    confirmed: Each
    left_error: Each  # what the mismatches would do to x*


def depth_of(left: Each, travelled: Each) -> Each:
    """By how many factors of e the distance left is less than the whole distance."""
    return np.log1p(travelled / left)


def at_horizon(depth: Each, run: Each, growth: Each) -> Each:
    """Whether an approach has been followed far enough to be called a singularity."""
    far = (growth >= HORIZON_GROWTH) | (depth >= HORIZON_DEPTH)
    return far & (depth >= RESOLUTION) & (run >= SUSTAINED)


def followed_far_enough(fit: Fit, travelled: Each, grain: Each, confirmed: Each) -> Each:
    """Whether the steps taken so far prove the singularity that `fit` predicts."""
    depth = depth_of(fit.left, travelled)
    near = fit.left <= PROBED_SHARE * travelled
    blurred = (grain >= FINAL_GRAIN) & (fit.run >= SUSTAINED_IF_GRAINY)
    probed = confirmed & (depth >= REPELLING_DEPTH)
    return fit.converging & near & (at_horizon(depth, fit.run, fit.growth) | blurred | probed)


def is_unresolved_collision(fit: Fit, travelled: Each) -> Each:
    """Whether a steady approach, in which a component tends to a limit, has just passed x's resolution.

    It cannot be probed. If it repels its neighbours, as a fall in the plane does, rounding will turn
    it into a near miss before the horizon, so it counts as confirmed here.
    """
    depth = depth_of(fit.left, travelled)
    due = (depth >= RESOLUTION) & (depth - fit.depth < RESOLUTION + 1) & (fit.run >= SUSTAINED)
    if len(fit.power) == 1 or not some(due):
        return due & False
    converging = ((fit.power > SINGULAR_POWER) & (fit.power < 1 - SINGULAR_POWER)).any(axis=0)
    return due & converging & (fit.left_error < PROBED_SHARE * fit.left)


def within_span(fit: Fit, x: Each, travelled: Each, room: Each) -> Each:
    """Whether the predicted point is inside the span, or as near its end as can be told."""
    return fit.converging & (fit.left - room <= END_SLACK * travelled + 2 * EPS * abs(x))


def worth_probing(fit: Fit, travelled: Each, rtol: float) -> Each:
    """Whether x* has converged, for a blow-up. A quench's limit is never known well enough to probe."""
    near = (fit.left <= PROBED_SHARE * travelled) & (fit.left_error <= TAIL_SHARE * rtol * travelled)
    return near & (take(fit.power, fit.dominant) > 1 - LOG_BAND)


def law_has_settled(fit: Fit, slope: Array, allowed: Array, law_tolerance: float) -> Each:
    """Whether every exponent has converged, and every finite limit to within `allowed`."""
    limit_error = fit.power_error * abs(slope) * fit.left / allowed
    return largest(np.where(fit.power > 1 - LOG_BAND, fit.power_error / law_tolerance, limit_error)) <= 1


def snapped(power: Array) -> Array:
    """The powers, with logarithms made exact."""
    return np.where(abs(power - 1) < LOG_BAND, 1.0, power)


def extrapolate(y: Array, slope: Array, left: Each, power: Array, depth: Each) -> tuple[Array, Array]:
    """The state and slope that the law predicts where the distance left is ``left * exp(-depth)``."""
    exponent = power - 1 + EPS**4
    return y + slope * left * (np.expm1(exponent * depth) / exponent), slope * np.exp(power * depth)


def probe_depth(fit: Fit, y: Array, slope: Array) -> Each:
    """How many factors of e lie between here and the horizon, or overflow if that comes first."""
    depth = HORIZON_GROWTH / (slowest_exponent(fit.power, fit.dominant) + TINY)
    headroom = LOG_LARGEST - np.log(fmax(largest(abs(slope)), largest(abs(y))))
    return fmin(fmin(fmax(depth, RESOLUTION), HORIZON_DEPTH), headroom / take(fit.power, fit.dominant))


def probe(
    flow: Flow, place: Callable[[Array], Array], fit: Fit, y: Array, slope: Array, budget: Each
) -> Probe:
    """Compare `fun` with the law along the predicted path; `budget` is the error that x* may take."""
    horizon, power = probe_depth(fit, y, slope), snapped(fit.power)
    depths = leading(PROBE_FRACTIONS, y) * horizon
    lefts = fit.left * np.exp(-depths)
    xs = place((fit.left - lefts)[:, 0])
    states, predicted = extrapolate(y, slope, fit.left, power, depths)
    # A bounded component's slope matters only if it could move the component, and keeps doing so.
    scale = (
        abs(predicted) + (power < 1) * (abs(y) + abs(slope) * fit.left) * (np.exp(-depths / 2) / lefts) + TINY
    )

    # The deepest probe goes first, since it is the likeliest to fail.
    deepest = flow(xs[-1], states[-1])
    confirmed = (largest(abs(deepest - predicted[-1]) / scale[-1]) < MAX_MISMATCH) & (horizon > 0)
    if not some(confirmed):
        return Probe(confirmed, np.inf)
    found = np.array([*map(flow, xs[:-1], states[:-1]), deepest])
    mismatch = (abs(found - predicted) / scale).max(axis=1)
    left_error = (mismatch * lefts[:, 0]).max(axis=0)
    return Probe(confirmed & (mismatch.max(axis=0) < MAX_MISMATCH) & (left_error <= budget), left_error)


def attracts(
    flow: Flow, place: Callable[[Array], Array], fit: Fit, y: Array, slope: Array, ahead: bool
) -> Each:
    """Whether nearby solutions follow the predicted path, apart from a shift of x*.

    If not, a disturbance too small to see yet may still turn the approach into a near miss. The
    test is made here or, for a path that probes have confirmed, `ahead`, where its law is cleaner.
    """
    n = len(y)
    if n == 1 or n > MAX_STABILITY_SIZE:
        return fit.converging & (n == 1)
    power, depth = snapped(fit.power), probe_depth(fit, y, slope) / 2 * ahead
    left = fit.left * np.exp(-depth)
    x = place(np.array([fit.left - left]))[0]
    y, slope = extrapolate(y, slope, fit.left, power, depth)
    # A component that is exactly zero and stays so is not disturbed by rounding either.
    steps = DIFFERENCE_STEP * (abs(slope) * left + abs(y))
    centre, identity = flow(x, y), np.eye(n).reshape((n, n) + (1,) * (y.ndim - 1))
    moved = np.array([flow(x, y + steps * unit) - centre for unit in identity])
    rates = np.where(steps > 0, moved * left / steps, 0.0) - identity * np.where(
        power > SINGULAR_POWER, power - 1, 0.0
    )
    finite = np.isfinite(rates).all(axis=(0, 1))
    eigenvalues = np.linalg.eigvals(np.where(finite, rates, 0.0).T)
    return finite & ((eigenvalues.real > UNSTABLE_RATE).sum(axis=-1) <= 1)


def diverges(fit: Fit, depth: Each) -> Array:
    """Which components become infinite, by their fitted powers at the given depth."""
    exponent = fit.power - 1
    drifting = fit.change / fit.depth * depth > -FADING_DRIFT * exponent
    fading = (exponent * depth > -SLOWEST_DIVERGENCE) & drifting & (depth > FADING_DEPTH)
    unbounded: Array = (exponent > -np.maximum(LOG_BAND, POWER_DOUBT * fit.change)) | fading
    return unbounded
