"""A confirmed singularity: where it is, what each component does there, and by what law."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, Each, as_complex
from .._common.outcome import Outcome
from .._problem.problem import Position
from .criteria import diverges, extrapolate, snapped
from .fit import LOWEST_POWER, SINGULAR_POWER, Fit

# A power that changed by less than this share between two fits says whether its component diverges.
STEADY = 0.05
# An exponent that is less certain than this is no law: y' = y**2 * log(y) lies just outside.
LAW_UNCERTAINTY = 5e-3
# A component that changes by less than this share per factor of e shows only noise in its slope.
VISIBLE_REACH = 1e-13
# A quench's limit is zero if it is this small beside the last change, which is all that we resolve.
ZERO_LIMIT = 1e-4


class Point(NamedTuple):
    """A point of the solution, with a real state."""

    position: Position
    y: Array
    slope: Array  # along the direction of travel


class Checkpoint(NamedTuple):
    """A point late in the approach, where a second pass can be compared with the first."""

    point: Point
    fit: Fit


class Law(NamedTuple):
    """By real component: y = amplitude * s ** -exponent, plus the limit if that is finite."""

    exponent: Array
    amplitude: Array
    power: Array  # of the slope, for extrapolation; NaN where nothing can be said
    unbounded: Array


def read_law(fit: Fit, point: Point, depth: float, uncertainty: Array, still_growing: Array) -> Law:
    """The law that a fit stands for; `still_growing` decides for components that follow none."""
    steady = (fit.change < STEADY * np.maximum(fit.power, 1.0)) & (fit.power != 0)
    _, y, slope = point
    moves = abs(slope) * fit.left > VISIBLE_REACH * abs(y)
    moves[fit.dominant] = steady[fit.dominant] = True
    unbounded = moves & np.where(steady, diverges(fit, depth), still_growing)
    power = snapped(fit.power)
    exponent = power - 1
    scale = np.sign(slope) * np.exp(np.log(abs(slope)) + power * np.log(fit.left))
    amplitude = scale / np.where(exponent == 0, 1.0, exponent)
    certain = uncertainty < LAW_UNCERTAINTY * np.maximum(abs(exponent), 1.0)
    certain &= fit.power > LOWEST_POWER
    lawful = certain & (slope != 0) & (unbounded == (exponent >= 0)) & np.isfinite(amplitude)
    return Law(
        exponent=np.where(lawful, exponent, np.nan),
        amplitude=np.where(lawful, amplitude, np.nan),
        power=np.where(steady & (unbounded | (power < 1)), power, np.where(unbounded, np.nan, 0.0)),
        unbounded=unbounded,
    )


def no_law(unbounded: Array) -> Law:
    unknown = np.full(unbounded.shape, np.nan)
    return Law(unknown, unknown, np.where(unbounded, np.nan, 0.0), unbounded)


@dataclass
class Singularity:
    point: Point  # the last one integrated
    left: float  # from there to x*
    left_error: float
    law: Law
    dominant: int
    grainy: bool = False  # whether the rounding of x or y ended the approach
    checkpoint: Checkpoint | None = None

    @property
    def outcome(self) -> Outcome:
        return Outcome.BLOWUP if self.law.unbounded.any() else Outcome.QUENCH

    def position(self, direction: float) -> Position:
        return self.point.position.moved(self.left, direction)

    def apart_from(self, other: "Singularity", direction: float) -> float:
        return float(abs(self.position(direction).distance_between(other.position(direction), direction)))

    def limits(self) -> Array:
        """Each real component's value at x*."""
        _, y, slope = self.point
        reach = slope * self.left
        finite = y + reach / (1 - np.where(self.law.unbounded, 0.0, self.law.power))
        finite = np.where((self.law.power == 0) & np.isnan(self.law.exponent), y, finite)  # it may have none
        vanishes = (self.law.power > SINGULAR_POWER) & (abs(finite) < ZERO_LIMIT * abs(reach))
        infinite = np.copysign(np.inf, np.where(np.isnan(self.law.power), y, slope))
        return np.where(self.law.unbounded, infinite, np.where(vanishes, 0.0, finite))

    def state(self, depth: Each) -> Array:
        """The real state where the distance left has shrunk by ``exp(-depth)``: (n,) or (n, m)."""
        depth = np.asarray(depth)[..., None]
        _, y, slope = self.point
        state, _ = extrapolate(y, slope, self.left, self.law.power, depth)
        if self.law.unbounded.all():
            return state.T
        # Measured from its limit, a component that tends to zero keeps its digits.
        limits = self.limits()
        bounded = limits + (y - limits) * np.exp((self.law.power - 1) * depth)
        return np.where(self.law.unbounded, state, bounded).T

    def describe(self, is_complex: bool) -> tuple[Array, Array, Array]:
        """The limits, exponents and amplitudes of the user's components."""
        exponent, amplitude = self.law.exponent, self.law.amplitude
        if not is_complex:
            return self.limits(), exponent, amplitude
        # The part that changes faster sets the exponent, and the other counts if it shares it.
        slope = as_complex(self.point.slope)
        exponents = exponent[2 * np.arange(len(slope)) + (abs(slope.imag) > abs(slope.real))]
        shared = abs(exponent - exponents.repeat(2)) < LAW_UNCERTAINTY
        amplitudes = as_complex(np.where(shared, amplitude, 0.0))
        return as_complex(self.limits()), exponents, np.where(np.isnan(exponents), np.nan, amplitudes)
