"""Take the steps of the reference solve and record its output, in a loop that Cython can compile.

The loop decides nothing. It returns to `reference.ReferenceSolve` at each step that may need a decision.
"""

import math

from .._common.each import new
from .._output.collector import OutputCollector
from .._output.ending import Cause
from .._output.interpolants import Frame, Interpolant, InX, ReferenceInterpolant
from .._problem.rhs import Work
from .._problem.span import LAST_X, Position
from .._stepping.scipy_stepper import ScipyStepper


class ReferenceSteps:
    """The steps of one stepper, each of which is added to an output.

    `mesh` holds the ends of the steps. The last step has the length `h`, began at the state `last_y`, and `is_short` if
    it is a small share of the `longest_step`. `had_long_step` says whether any step of the last `advance` was not.
    """

    def __init__(self, stepper: ScipyStepper, output: OutputCollector, work: Work) -> None:
        self._stepper = stepper
        self._output = output
        self._work = work
        # An output that needs no interpolants has its points appended directly, which is quicker.
        self._points = output.points if output.is_plain else None
        self._start = stepper.t
        self._xi0 = output.xi0
        self._is_endless = math.isinf(output.problem.span.end)
        self.mesh = [stepper.t]
        self.last_y = stepper.y
        self.h = 0.0
        self.longest_step = 0.0
        self.is_short = False
        self.had_long_step = False

    def advance(self, call_limit: float, short_step_share: float) -> Cause:
        """Take steps, and return the cause with which they have ended, or RUNNING if they have only paused.

        They pause once the whole solve has made `call_limit` calls, or a step is at most this share of the longest.
        """
        self.had_long_step = False
        try:
            return self._advance(call_limit, short_step_share)
        finally:
            if self._points is not None:
                self._output.catch_up()

    def _advance(self, call_limit: float, short_step_share: float) -> Cause:
        stepper = self._stepper
        x, y = stepper.t, stepper.y
        while stepper.step():
            self.h = abs(stepper.t - x)
            self.last_y = y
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
            self.longest_step = max(self.longest_step, self.h)
            self.is_short = not self.h > short_step_share * self.longest_step
            self.had_long_step = self.had_long_step or not self.is_short
            if self.is_short or self._work.calls >= call_limit:
                return Cause.RUNNING
        return Cause.NO_STEP

    def _interpolate(self, frame: Frame) -> Interpolant:
        """Return the stepper's own interpolant over its last step, for events, `t_eval` or dense output."""
        curve = InX(self._stepper.dense_output(), frame.direction)
        return ReferenceInterpolant(curve, float(frame.start.x), self._stepper.t, frame)
