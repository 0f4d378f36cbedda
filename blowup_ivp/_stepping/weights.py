"""The tolerances of one pass, kept in step with the sizes and the noise that its solution shows."""

import math

import numpy as np

from .._asymptotics.fit import Fit
from .._asymptotics.law import Point
from .._common.arrays import EPS, TINY, Array
from .._driver.accuracy import CHECKPOINT_SHARE
from .._problem.options import SolverOptions
from .._problem.problem import Problem
from . import noise as _noise
from . import step_size as _tolerance

# Fits need steps that are accurate beside the change over them, and DOP853 is cheap down to here.
# Only a pass that checks another, and gives no verdict of its own, may be looser.
LOOSEST_RTOL = 1e-6
# Noise up to this share of a slope raises rtol to a few times itself. A slope with more is mostly
# cancellation, and its component goes back to the atol that was asked for.
MAX_RELATIVE_NOISE = 1e-5
NOISE_RTOL = 3.0
# Longer steps hide the noise that allowed them, so a raised rtol falls back only this much a review.
NOISE_FADING = 0.3
# Rounding that matters to an implicit stepper never exceeds this share of a slope before a verdict.
MAX_IMPLICIT_NOISE = 2e-3
# Solving a linear system costs about this share of its largest value.
ALGEBRA_ROUNDING = 100 * EPS
# An approach that has lasted this many factors of e has shown a scale that atol must respect.
SCALE_RUN = 4.5


class ErrorWeights:
    """`noise` is by component, in the slope; `grain` is how far it blurs x*, beside the distance left."""

    def __init__(self, problem: Problem, control: SolverOptions, start: Point, loose: bool = False) -> None:
        self._problem, self._control, self._loose, self._reviewed = problem, control, loose, start.y
        self._asked_rtol = control.rtol
        self.rtol, self.atol, self.max_step = control.rtol, control.atol, control.max_step
        self.peak: Array = abs(start.y)
        self.noise: Array | None = None
        self.grain = 0.0
        self.patient, self._implicit = True, False
        self.finest = math.inf  # the least change per factor of e of an approach, in units of atol
        self._noisy: Array | None = None

    def suit(self, scipy_stepper: bool) -> None:
        """Set the tolerances for the stepper that comes next."""
        asked, self._implicit, self.noise = self._control.rtol, scipy_stepper, None
        rtol = asked if scipy_stepper or self._loose else min(asked, LOOSEST_RTOL)
        self.atol = self.atol * (rtol / self._asked_rtol)
        self.rtol = self._asked_rtol = rtol
        # SciPy's steppers cannot fall back on atol when a zero component turns out to need it.
        self.patient = self.patient and not scipy_stepper

    @property
    def noise_share(self) -> float:
        """By how much noise has raised rtol, which may also be a bias that no second pass reveals."""
        return self.rtol - self._asked_rtol

    def absolute(self) -> Array:
        lowered = _tolerance.absolute_tolerance(self.rtol, self.atol, self.peak, self.patient)
        return lowered if self._noisy is None else np.maximum(lowered, self._noisy * self.atol)

    def absolute_for_scipy(self, slope: Array, distance: float) -> Array:
        """The same for a stepper that divides by it, and is about to step `distance` along `slope`."""
        atol, foreseen = self.absolute(), self.rtol * abs(slope) * distance
        atol = np.where((self.peak == 0) & (foreseen > 0), np.minimum(atol, foreseen), atol)
        # Its linear algebra leaves the rounding of the largest component in every other.
        rounding = ALGEBRA_ROUNDING * self.peak.max()
        atol = np.maximum(atol, np.minimum(self.atol, rounding))
        return np.where(atol > 2 * TINY, atol, self.rtol * (rounding or ALGEBRA_ROUNDING))

    def allowed(self, size: Array) -> Array:
        """The error allowed to components of the given sizes."""
        allowed: Array = self.absolute() + self.rtol * size
        return allowed

    def allowed_on_chart(self, size: Array, fit: Fit, slope: Array, stretch: float, depth: float) -> Array:
        """The same over a chart; `slope` is the one at its end."""
        allowed = self.allowed(size)
        if depth:
            allowed = _tolerance.hold_lead(allowed, self.rtol, fit, slope, fit.left * math.exp(-depth))
        return allowed if self.noise is None else allowed + self.noise_allowance(stretch, depth, fit.power)

    def noise_allowance(self, stretch: float, depth: float, power: Array) -> Array | float:
        return 0.0 if self.noise is None else _noise.noise_floor(self.noise, stretch, depth, power)

    def sunk(self, y: Array, fit: Fit) -> Array | None:
        return _tolerance.sunk(y, self.peak, self.atol, self.rtol, fit)

    def follow(self, fit: Fit, point: Point, travelled: float) -> None:
        """Bring the scales and the noise up to date at a newly fitted point."""
        if fit.run > SCALE_RUN:
            reach, dominant = abs(point.slope[fit.dominant]) * fit.left, fit.dominant
            self.finest = min(self.finest, reach / self._control.atol[dominant])
            if self.rtol * reach < self.atol[dominant] and fit.power[dominant] < 1:
                self.atol = self.atol.copy()
                self.atol[dominant] = self.rtol * reach
        if self.noise is not None:
            self.noise = _noise.NOISE_MEMORY * self.noise
        if not fit.converging:
            self.grain = 0.0
        elif fit.left < CHECKPOINT_SHARE * travelled:
            self._measure_grain(fit, point, travelled)

    def _measure_grain(self, fit: Fit, point: Point, travelled: float) -> None:
        position, y, slope = point
        scale = max(abs(position.x), travelled)
        regular, singular = _noise.possible_grains(fit, scale, self.peak, slope)
        if _noise.may_matter(max(regular, singular), self.rtol):
            span, flow = self._problem.span, self._problem.flow
            raw = flow(position.x, y) if self._implicit else slope  # Radau's may be its polynomial's
            regular = _noise.regular_grain(flow, span, position.x, scale, fit, y, raw, self.peak)
            if _noise.may_matter(possible := max(regular, singular), self.rtol):
                self.grain, noise = _noise.measure_grain(
                    flow, span.placer(position), fit, y, slope, possible, self.grain
                )
                self._add(noise, slope)

    def measure_rounding(self, point: Point) -> None:
        position, y, slope = point
        self._add(
            _noise.rounding_noise(self._problem.flow, self._problem.span.neighbours(position.x), y, slope),
            slope,
        )

    def _add(self, noise: Array, slope: Array) -> None:
        if self._implicit:  # more than this is stiffness magnifying the rounding, which Radau damps
            noise = np.minimum(noise, MAX_IMPLICIT_NOISE * abs(slope))
        self.noise = noise if self.noise is None else np.maximum(noise, self.noise)

    def review(self, point: Point, distance: float) -> None:
        """Loosen the tolerances if noise inside `fun` holds steps to `distance`."""
        position, y, slope = point
        noise = _noise.chord_noise(self._problem.flow, position.x, self._reviewed, y)
        self._reviewed, self.rtol = y, max(self._asked_rtol, NOISE_FADING * self.rtol)
        binding = _noise.NOISE_GAIN * noise * distance > self.allowed(abs(y))
        slight = noise < MAX_RELATIVE_NOISE * abs(slope)
        # An implicit stepper damps the noise in stiff components, which would be counted here.
        if not self._implicit:
            self.rtol = max(self.rtol, NOISE_RTOL * np.where(binding & slight, noise / abs(slope), 0.0).max())
        gross = binding & ~slight
        if gross.any():
            self._noisy = gross if self._noisy is None else gross | self._noisy
