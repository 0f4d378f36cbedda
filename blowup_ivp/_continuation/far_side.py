"""The solution between a pole and the landing of a detour, found by solving back toward the pole.

That also proves that the detour went round this pole and no other.
"""

import math
from functools import partial
from typing import NamedTuple

from .._asymptotics.law import SingularPoint
from .._common.arrays import Array
from .._common.each import Each
from .._driver.runs import Runs
from .._output.collector import OutputCollector, StepSource
from .._output.interpolants import Curve, Frame, Interpolant
from .._output.tail import sample_tail, tail_depth
from .._problem.options import Tolerance
from .._problem.span import Position, Span
from .detour import MAX_ARC_CALLS, Circle
from .track import default_method, restarted


class Reversed(NamedTuple):
    """A curve run through the other way, as the negative of its parameter rises."""

    curve: Curve

    def distance(self, u: Each) -> Each:
        return -self.curve.distance(-u)

    def locate(self, distance: Each) -> Each:
        return -self.curve.locate(-distance)

    def state(self, u: Each) -> Array:
        return self.curve.state(-u)


class _Step(NamedTuple):
    """A step toward the pole, by the point at which it began."""

    position: Position
    y: Array
    xi_length: float
    curve: Curve | None  # None if no output needs it
    first: float
    last: float


def _reversed(curve: Curve | None, first: float, last: float, frame: Frame) -> Interpolant:
    assert curve is not None
    return Interpolant(Reversed(curve), -last, -first, frame)


class FarSide:
    """Is the `Output` of the run back, and then plays its steps forward."""

    def __init__(self, runs: Runs, circle: Circle, departure: Array, y: Array, tolerance: Tolerance) -> None:
        """`departure` and `y` are the states at the two ends of the detour."""
        self.circle, self.departure, self.y = circle, departure, y
        back = restarted(runs, Span(circle.landing, runs.span.start), y, default_method(runs.options, tolerance))
        self._request, self._span, self._native = runs.request, back.span, back.rhs.problem.native
        self._needs_curves = runs.request.dense or runs.request.t_eval is not None or runs.request.is_watching
        self._steps: list[_Step] = []
        self.position, self._state = back.start.position, back.start.y
        run = back.new(tolerance, self, dense=self._needs_curves)
        while not run.cause and run.calls < MAX_ARC_CALLS and run.here.travelled < 2 * circle.radius:
            run.attempt()
        self.singular: SingularPoint | None = run.ending().singular
        self.x_star = math.nan if self.singular is None else float(self.singular.position(self._span.direction).x)

    def add_step(self, position: Position, h: Each, depth: Each, source: StepSource) -> bool:
        xi_length = h + depth * self._span.travelled(self.position)
        self._steps.append(
            _Step(
                self.position, self._state, float(xi_length), source.curve() if self._needs_curves else None, 0.0, 1.0
            )
        )
        self.position, self._state = position, source.state()
        return False

    def add_tail(self, singular: SingularPoint) -> bool:
        start, first = singular.point.position, 0.0
        length = self._span.travelled(start) + singular.s
        for depths, states in sample_tail(singular, float(tail_depth(singular, length, self._request.is_watching))):
            for last, state in zip(depths.tolist(), states.T, strict=True):
                self._steps.append(_Step(self.position, self._state, length * (last - first), singular, first, last))
                self.position, self._state = start.moved(singular.distance(last), self._span.direction), state
                first = last
        return False

    def end_at_boundary(self, accuracy: Each) -> bool:
        return False

    def nearest(self) -> tuple[Position, Array]:
        """The point nearest the pole, as the forward solution sees it."""
        return Position(self.position.x, -self.position.beyond), self._native(self._state).copy()

    def play(self, output: OutputCollector) -> bool:
        """Give the steps to a collector that starts at `nearest`. Says whether a terminal event stopped them."""
        for (x, beyond), y, xi_length, curve, first, last in reversed(self._steps):
            interpolate = partial(_reversed, curve, first, last)
            if output.add(Position(x, -beyond), output.xi + output.xi_scale * xi_length, self._native(y), interpolate):
                return True
        return False
