"""The tolerances of one pass, kept in step with the sizes and the noise that its solution shows."""

import numpy as np

from . import _tolerance
from ._arrays import Array
from ._control import Control
from ._fit import Fit
from ._law import Point
from ._problem import Problem

# One sample of noise can be zero by luck, so an earlier one is forgotten only gradually.
NOISE_MEMORY = 0.5


class Gauge:
    def __init__(self, problem: Problem, control: Control, start: Point) -> None:
        self._problem, self._atol = problem, control.atol
        self.rtol, self.max_step = control.rtol, control.max_step
        self.peak: Array = abs(start.y)
        self.noise: Array | None = None
        self.grain = 0.0
        self.patient = True

    def absolute(self) -> Array:
        return _tolerance.absolute_tolerance(self.rtol, self._atol, self.peak, self.patient)

    def allowed(self, size: Array) -> Array:
        """The error allowed to components of the given sizes."""
        allowed: Array = self.absolute() + self.rtol * size
        return allowed

    def allowed_on_chart(self, size: Array, fit: Fit, slope: Array, stretch: float, depth: float) -> Array:
        """The same over a chart; `slope` is the one at its end."""
        allowed = self.allowed(size)
        if depth:
            allowed = _tolerance.hold_lead(allowed, self.rtol, fit, abs(slope) * (fit.left * np.exp(-depth)))
        if self.noise is not None:
            allowed = allowed + _tolerance.noise_floor(self.noise, stretch, depth, fit.power)
        return allowed

    def follow(self, fit: Fit, point: Point) -> None:
        """Bring the noise up to date at a newly fitted point."""
        position, y, slope = point
        if fit.closing and _tolerance.may_be_grainy(fit, position.x, y, slope, self.rtol):
            self.noise = None
            self.grain = _tolerance.grain_of(self.measure_noise(point), fit, slope)
        else:
            self.grain = 0.0
            if self.noise is not None:
                self.noise = NOISE_MEMORY * self.noise

    def measure_noise(self, point: Point) -> Array:
        position, y, slope = point
        noise = _tolerance.slope_noise(
            self._problem.flow, self._problem.span.neighbours(position.x), y, slope
        )
        self.noise = noise if self.noise is None else np.maximum(noise, self.noise)
        return noise
