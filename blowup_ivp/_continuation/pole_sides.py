"""The solution on the real axis on each side of a pole, for the detours that `poles` tries.

The *near side* gives the state at which a detour departs. The *far side* lies between the pole and the landing of the
detour, and is found by solving back toward the pole. That also shows that the detour went round this pole and no other.
"""

import math
from typing import NamedTuple

import numpy as np

from .._asymptotics.law import SingularPoint
from .._common.arrays import Array
from .._common.each import Each
from .._driver.runs import Runs
from .._output.collector import OutputCollector, StepSource
from .._output.interpolants import Curve, Frame, Interpolant
from .._output.solution import Solution
from .._output.tail import sample_tail, tail_log_distance
from .._problem.options import Tolerance
from .._problem.span import Position, Span
from .._starts.joined import regular_start
from .detour import MAX_ARC_CALLS, Circle
from .restart import Trajectory, default_method, restarted


class NearSide:
    """The states of a segment before its singularity, more accurate than its interpolants would give them.

    `start` is the first x from which the segment can be integrated, which is just past a singular start.
    """

    def __init__(self, runs: Runs, segment: Solution, tolerance: Tolerance) -> None:
        self._runs = runs
        self._tolerance = tolerance
        self.start, y_start = regular_start(segment)
        self._known_x, self._known_y = np.array([self.start]), y_start[:, None]
        has_steps = segment.output.request.t_eval is None and not runs.options.uses_paper
        if has_steps and segment.rtol <= tolerance.rtol:  # the ends of its steps are accurate enough to start from
            x, _, y = segment.output.columns()
            is_regular = runs.span.direction * (x - self.start) >= 0
            self._known_x, self._known_y = x[is_regular], y[:, is_regular]
        self._trajectory: Trajectory | None = None

    def state_at(self, x: float) -> Array | None:
        """Return the state at x, by solving on from the last known point before it, or None if that fails.

        Each x must lie further along than the one before, as it does for ever smaller circles.
        """
        points_before = int(np.count_nonzero(self._runs.span.direction * (x - self._known_x) >= 0))
        i = max(points_before - 1, 0)
        if self._trajectory is None or self._trajectory.x != self._known_x[i]:
            start, y = float(self._known_x[i]), self._known_y[:, i].copy()
            self._trajectory = Trajectory(self._runs, start, y, self._tolerance)
        return self._trajectory.state_at(x)


class Reversed(NamedTuple):
    """A `Curve` that runs through another one backward. Its u is the negative of the other's."""

    curve: Curve

    def distance(self, u: Each) -> Each:
        return -self.curve.distance(-u)

    def locate(self, distance: Each) -> Each:
        return -self.curve.locate(-distance)

    def state(self, u: Each) -> Array:
        return self.curve.state(-u)


class _BackwardStep(NamedTuple):
    """A step toward the pole. It is kept by the point at which it began, where the forward solution's step ends."""

    position: Position
    y: Array  # the real state there
    xi_length: float
    curve: Curve | None  # None if no output needs it
    first: float  # the curve's u at the start of the step
    last: float  # and at its end

    def forward_interpolant(self, frame: Frame) -> Interpolant:
        assert self.curve is not None
        return Interpolant(Reversed(self.curve), -self.last, -self.first, frame)


class FarSide:
    """The solution from the landing of a detour back to the first singularity that lies behind it.

    The constructor makes that run, and is its `Output`. `replay` then gives the steps to a collector in forward order.

    Attributes
    ----------
    circle
        The circle of the detour.
    departure_y, landing_y
        The states at its two ends.
    singular, x_star
        The singularity that the run back met, and its x. They are None and NaN if it met none within the circle.
    """

    def __init__(self, runs: Runs, circle: Circle, departure_y: Array, landing_y: Array, tolerance: Tolerance) -> None:
        self.circle = circle
        self.departure_y, self.landing_y = departure_y, landing_y
        options = default_method(runs.options, tolerance)
        backward = restarted(runs, Span(circle.landing, runs.span.start), landing_y, options)
        self._span = backward.span
        self._native = backward.rhs.problem.native
        self._is_watching = runs.request.is_watching
        self._needs_curves = runs.request.dense or runs.request.t_eval is not None or self._is_watching
        self._steps: list[_BackwardStep] = []
        self.position, self._state = backward.start.position, backward.start.y

        run = backward.new(tolerance, self, dense=self._needs_curves)
        while not run.cause and run.calls < MAX_ARC_CALLS and run.here.travelled < 2 * circle.radius:
            run.attempt()
        self.singular: SingularPoint | None = run.ending().singular
        self.x_star = math.nan if self.singular is None else float(self.singular.position(self._span.direction).x)

    def add_step(self, position: Position, h: Each, log_step: Each, source: StepSource) -> bool:
        """Keep a step of the run back. Events are left to `replay`, so nothing stops that run."""
        xi_length = float(h + log_step * self._span.travelled(self.position))
        curve = source.curve() if self._needs_curves else None
        self._steps.append(_BackwardStep(self.position, self._state, xi_length, curve, first=0.0, last=1.0))
        self.position, self._state = position, source.state()
        return False

    def add_tail(self, singular: SingularPoint) -> bool:
        """Keep the samples of the tail as steps."""
        start = singular.point.position
        length = self._span.travelled(start) + singular.s
        log_distance = float(tail_log_distance(singular, length, self._is_watching))
        previous_u = 0.0
        for block, states in sample_tail(singular, log_distance):
            for u, state in zip(block.tolist(), states.T, strict=True):
                xi_length = length * (u - previous_u)
                self._steps.append(_BackwardStep(self.position, self._state, xi_length, singular, previous_u, u))
                self.position = start.moved(singular.distance(u), self._span.direction)
                self._state = state
                previous_u = u
        return False

    def end_at_boundary(self, accuracy: Each) -> bool:
        return False

    def nearest(self) -> tuple[Position, Array]:
        """Return the position and state nearest the pole, at which the forward solution resumes."""
        return _facing_forward(self.position), self._native(self._state).copy()

    def replay(self, output: OutputCollector) -> bool:
        """Give the steps to a collector that starts at `nearest`, and return whether a terminal event stopped them."""
        for step in reversed(self._steps):
            xi = output.xi + output.xi_scale * step.xi_length
            if output.add(_facing_forward(step.position), xi, self._native(step.y), step.forward_interpolant):
                return True
        return False


def _facing_forward(position: Position) -> Position:
    """Return a position of the run back as the forward solution has it: a remainder counts along the direction."""
    return Position(position.x, -position.beyond)
