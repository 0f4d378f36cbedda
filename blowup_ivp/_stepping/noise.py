"""Measure the noise in `fun`, so that no step is rejected for an error that only rounding makes."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from .._asymptotics.criteria import extrapolate
from .._asymptotics.fit import SINGULAR_POWER, Fit
from .._common.arrays import EPS, HUGE, Array, Each, Flow, fmax, fmin, largest, leading, take
from .._problem.problem import Span
from .step_size import MAX_DEPTH

# Error estimates multiply noise in the slope by about this much.
NOISE_GAIN = 10.0
# One sample of noise can be zero by luck, so an earlier one is forgotten only gradually.
NOISE_MEMORY = 0.5
# Samples along the path, in ratios that no staircase shares, and what is left of them without a parabola.
SAMPLE_DEPTHS = np.sqrt([2.0, 7.0, 13.0, 23.0, 34.0, 47.0]) / 7
ROUGH_PART = null_space(np.array([SAMPLE_DEPTHS, SAMPLE_DEPTHS**2])).T
# They show a third of a stair on average, and by luck much less.
SAMPLE_SHORTFALL = 4.0
# They span this many of the stairs that are expected, but never so much that curvature would show.
STAIRS = 1000.0
MAX_SAMPLE_DEPTH = 2e-2
# Rounding inside `fun` may be this much coarser than that of x and y; more noise is stiffness.
MAX_COARSENING = 1000.0
# Rounding moves each component by its own number of ulps, so that differences move too.
ULP_CYCLE = np.array([1.0, -2.0, 3.0, -1.0, 2.0])
# Along a chord, the differences of a smooth function fall fast with their order; those of noise,
# suitably scaled, stay within this factor of each other.
CHORD_POINTS = 10
CHORD_ORDERS = (5, 7)
CHORD_AGREEMENT = 4.0


def possible_grains(fit: Fit, scale: Each, peak: Array, slope: Array) -> tuple[Each, Each]:
    """The shares of the distance left by which rounding would blur the singular point.

    The first is for x and the regular components, and the second for the singular ones. `scale` and
    `peak` are the largest x and y so far, whose rounding `fun` may still carry.
    """
    coarse, singular = peak / (abs(slope) + (slope == 0) * HUGE), fit.power > SINGULAR_POWER
    per_left = EPS / fit.left
    return fmax(scale, largest(coarse * ~singular)) * per_left, largest(coarse * singular) * per_left


def regular_grain(
    flow: Flow, span: Span, x: Each, scale: Each, fit: Fit, y: Array, slope: Array, peak: Array
) -> Each:
    """The first of those as far as `fun` really feels it, found by moving x and those components back."""
    back = STAIRS * EPS
    uneven = abs(leading(np.resize(ULP_CYCLE, len(y)), y[0])) * (fit.power <= SINGULAR_POWER)
    earlier = np.clip(x - span.direction * back * scale, min(span), max(span))
    moved = flow(earlier, y - back * uneven * peak * np.sign(slope))
    return fmin(take(abs(moved / slope - 1) / fit.power, fit.dominant), 1.0) / STAIRS


def may_matter(grain: Each, rtol: float) -> Each:
    """Whether such a grain could outgrow the tolerance within a step."""
    return grain * math.exp(MAX_DEPTH) > rtol


def measure_grain(
    flow: Flow,
    place: Callable[[Array], Array],
    fit: Fit,
    y: Array,
    slope: Array,
    possible: Each,
    last: Each,
) -> tuple[Each, Array]:
    """The true grain, which never shrinks from the `last`, and the noise in each slope.

    It shows in how far the slope strays from a smooth curve along the predicted path. The samples are
    far enough apart to straddle the stairs that rounding makes, wherever in `fun` it happens.
    """
    depths = leading(SAMPLE_DEPTHS, y) * fmin(STAIRS * fmax(possible, last), MAX_SAMPLE_DEPTH)
    states, predicted = extrapolate(y, slope, fit.left, fit.power, depths)
    xs = place(-fit.left * np.expm1(-depths[:, 0]))
    misses = np.array([*map(flow, xs, states)]) - predicted
    rough = [sum(w * miss for w, miss in zip(row, misses, strict=True)) for row in ROUGH_PART]
    noise = SAMPLE_SHORTFALL * abs(np.array(rough)).max(axis=0)
    noise[~np.isfinite(noise)] = 0.0
    steepness = abs(slope) * np.maximum(fit.power, 0.0)
    grain = fmax(fmin(take(noise / steepness, fit.dominant), MAX_COARSENING * possible), last)
    return grain, np.maximum(noise, grain * steepness)


def rounding_noise(flow: Flow, xs: Array, y: Array, slope: Array) -> Array:
    """How much the slope changes when x and y are rounded; `xs` holds the floats either side of x.

    The lesser of two opposite nudges is taken, since a jump in f, which is no noise, shows in one.
    """
    nudge = np.spacing(y) * leading(np.resize(ULP_CYCLE, len(y)), y[0])
    noise = np.fmin(abs(flow(xs[0], y - nudge) - slope), abs(flow(xs[1], y + nudge) - slope))
    return np.where(np.isfinite(noise), noise, 0.0)


def chord_noise(flow: Flow, x: float, start: Array, end: Array) -> Array:
    """Noise from inside `fun`, as in ``exp(y) - 1`` or single precision, between two states."""
    slopes = np.array([flow(x, y) for y in np.linspace(start, end, CHORD_POINTS)])
    low, high = (
        abs(np.diff(slopes, k, axis=0)).max(axis=0) / math.sqrt(math.comb(2 * k, k)) for k in CHORD_ORDERS
    )
    # Where the slope is far larger elsewhere on the chord, so is its noise.
    here = abs(slopes).max(axis=0) < CHORD_AGREEMENT * (abs(slopes[-1]) + high)
    return np.where(here & (CHORD_AGREEMENT * high > low), high, 0.0)


def noise_floor(noise: Array, stretch: Each, depth: Each, power: Array) -> Array:
    """The error that noise alone makes a step seem to have, by the end of its chart."""
    floor: Array = NOISE_GAIN * stretch * noise * np.exp(np.maximum(power, 0.0) * depth)
    return floor
