"""The step loop of the ordinary run. It decides nothing: it stops at each step that may need a decision."""

import math

from .._common.each import new
from .._output.collector import OutputCollector
from .._output.ending import Cause
from .._output.interpolants import Frame, Interpolant, InX, OrdinaryInterpolant
from .._problem.rhs import Work
from .._problem.span import LAST_X, Position
from .._stepping.scipy_stepper import ScipyStepper


class OrdinarySteps:
    """`mesh` holds the ends of the steps. The last has the length `h`, and began at the state `last_y`."""

    def __init__(self, stepper: ScipyStepper, output: OutputCollector, work: Work) -> None:
        self._stepper, self._output, self._work = stepper, output, work
        self._points = output.points if output.is_plain else None
        self._start, self._xi0, self._is_endless = stepper.t, output.xi0, math.isinf(output.problem.span.end)
        self.mesh, self.last_y = [stepper.t], stepper.y
        self.h, self.longest, self.is_short, self.was_long = 0.0, 0.0, False, False

    def advance(self, calls: float, short_share: float) -> Cause:
        """Step until the run ends, the solve has made these calls, or a step `is_short`.

        That is, at most this share of the longest. `was_long` says whether any of these steps was not.
        """
        self.was_long = False
        try:
            return self._advance(calls, short_share)
        finally:
            if self._points is not None:
                self._output.catch_up()

    def _advance(self, calls: float, short_share: float) -> Cause:
        stepper, x, y = self._stepper, self._stepper.t, self._stepper.y
        while stepper.step():
            self.h, self.last_y = abs(stepper.t - x), y
            x, y = stepper.t, stepper.y
            self.mesh.append(x)
            if self._is_endless and not -LAST_X <= x <= LAST_X:
                return Cause.OUT_OF_FLOATS
            xi = self._xi0 + (x - self._start)
            if self._points is not None:
                self._points.append(x, xi, y)
            elif self._output.add(new(Position, (x, 0.0)), xi, y, self._interpolate):
                return Cause.EVENT
            if stepper.finished:
                return Cause.ARRIVED
            self.longest = self.h if self.h > self.longest else self.longest
            self.is_short = not self.h > short_share * self.longest
            self.was_long = self.was_long or not self.is_short
            if self.is_short or self._work.calls >= calls:
                return Cause.RUNNING
        return Cause.NO_STEP

    def _interpolate(self, frame: Frame) -> Interpolant:
        curve = InX(self._stepper.dense_output(), frame.direction)
        return OrdinaryInterpolant(curve, float(frame.start.x), self._stepper.t, frame)
