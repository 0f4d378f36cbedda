"""Measure the noise in `fun`, so that no step is rejected for an error that only rounding makes."""

import math

import numpy as np

from ._arrays import EPS, Array, Each, Flow, choose, largest, leading, most, pick
from ._fit import SINGULAR_POWER, Fit
from ._tolerance import MAX_DEPTH

# Error estimates multiply noise in the slope by about this much.
NOISE_GAIN = 10.0
# One sample of noise can be zero by luck, so an earlier one is forgotten only gradually.
NOISE_MEMORY = 0.5
# Rounding moves each component by its own number of ulps, so that differences move too.
ULP_CYCLE = np.array([1.0, -1.0, 2.0, -2.0, 3.0])
# Along a chord, the differences of a smooth function fall fast with their order; those of noise,
# suitably scaled, stay within this factor of each other.
CHORD_POINTS = 10
CHORD_ORDERS = (5, 7)
CHORD_AGREEMENT = 4.0


def may_be_grainy(fit: Fit, x: Each, y: Array, slope: Array, rtol: float) -> Each:
    """Whether rounding x or y could disturb the slope by more than the tolerance within a step."""
    coarse = largest(np.where(fit.power > SINGULAR_POWER, abs(y / slope), 0.0))
    return fit.closing & (EPS * math.exp(MAX_DEPTH) * most(abs(x), coarse) > rtol * fit.left)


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


def grain_of(noise: Array, fit: Fit, slope: Array) -> Each:
    """The share of the distance left by which rounding blurs the singular point."""
    return choose(fit.closing, pick(noise / abs(slope * fit.power), fit.lead), 0.0)
