"""Collect what the user asked for (points, events, dense output) from the steps of one run.

Each run whose output may become the answer has its own `OutputCollector`, which `assembly` reads at the end.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Literal, Protocol

import numpy as np

from .._asymptotics.change_of_variable import StepCurve
from .._asymptotics.law import SingularPoint
from .._common.arrays import Array
from .._common.each import Each, Mask, new
from .._problem.options import Request
from .._problem.problem import Problem
from .._problem.rhs import MAX_FLOATS
from .._problem.span import Position
from .event_log import EventLog
from .interpolants import Frame, Interpolant
from .points import Points, xi_step
from .tail import append_tail, sample_tail, tail_log_distance

# A boundary is an end of the solution that is no singularity. It is located to this many rtol of |x - x0|,
BOUNDARY_RTOL_FACTOR = 100.0
# but never to a smaller share of that distance than this.
FINEST_BOUNDARY_ACCURACY = 1e-7


class StepSource(Protocol):
    """The last step of a kernel, as the output sees it."""

    def state(self) -> Array:
        """Return the real state at the end of the step."""

    def curve(self) -> StepCurve:
        """Return the interpolating curve of the step, which may cost calls of `fun`."""


class Output(Protocol):
    """The receiver of a transformed run's steps. Each method returns whether a terminal event has ended the run."""

    position: Position  # of the last point, or of that event

    def add_step(self, position: Position, h: Each, log_step: Each, source: StepSource) -> Mask:
        """Record an accepted step to `position`, of size `h` in the new variable and with this `log_step`."""

    def add_tail(self, singular: SingularPoint) -> Mask:
        """Record the rest of the solution up to x*, from its law."""

    def end_at_boundary(self, accuracy: Each) -> Mask:
        """Record the events that tend to zero within `accuracy` of the last point, where the solution ends."""


def boundary_accuracy(rtol: float) -> float:
    """Return the accuracy to which a boundary of the solution is located, as a share of |x - x0|."""
    return max(BOUNDARY_RTOL_FACTOR * rtol, FINEST_BOUNDARY_ACCURACY)


def _joined(*parts: Array) -> Array:
    return np.concatenate(parts, -1)


class OutputCollector:
    """The `Output` of a single problem. The reference solve and the paper's methods give it their steps by `add`.

    `position`, `xi` and `y` are those of the last point. `points` holds the ends of the steps, `interpolants` the dense
    output, and `events` the occurrences. The output is `watching` if it has events to look for, and it `is_plain` if
    only the ends of real steps are wanted: the compiled step loops then write straight into `points`.
    """

    def __init__(self, problem: Problem, request: Request, xi0: float = 0.0, start: Position | None = None) -> None:
        """Begin at `start`, by default that of the span. Its xi is `xi0`, unless the request continues a segment."""
        self.problem = problem
        self.request = request
        self._span = problem.span
        self._is_complex = problem.is_complex
        is_first_segment = request.xi0 is None
        if request.xi0 is not None:
            xi0 = request.xi0
        self.xi0 = self._last_known_xi = xi0
        self.xi_scale = request.xi_scale or problem.span.direction

        self.position = start or Position(problem.span.start, 0.0)
        self.xi = xi0
        self.y = problem.y0

        self.events = None if request.events is None else EventLog(request.events, problem, is_first_segment)
        self.watching = self.events is not None and self.events.watching
        self.interpolants: list[Interpolant] = []
        self.points = Points(problem.span.start, xi0, problem.y0)
        self._t_eval_blocks: list[tuple[Array, Array, Array]] = []  # x, xi and y, for each step with points of t_eval
        self._t_eval_served = 0  # how many points those hold

        self._keeps_steps = request.t_eval is None
        self._looks_inside = request.dense or self.watching or request.t_eval is not None
        self.is_plain = not (self._looks_inside or self._is_complex or request.progress)

    @property
    def last_xi(self) -> float:
        """Return the xi of the last point at which it was known."""
        return self._last_known_xi if math.isnan(self.xi) else self.xi

    def without_xi(self) -> "OutputCollector":
        """Return a copy that goes on where the paper's parameter is not known, so `t` ends with the paper's steps."""
        other = copy.copy(self)
        other._keeps_steps = other.is_plain = False
        other._last_known_xi = self.xi
        other.xi = math.nan
        other.points = self.points.until(self._span.direction * math.inf, self._span.direction)
        other._t_eval_blocks = self._t_eval_blocks[:]
        other.interpolants = self.interpolants[:]
        other.events = None if self.events is None else self.events.copy()
        return other

    def until(self, x: float, y: Array) -> "OutputCollector":
        """Return a copy that ends at (x, y), which must be the end of one of the steps."""
        direction = self._span.direction
        other = copy.copy(self)
        other.position = Position(x, 0.0)
        other.y = y
        other.points = self.points.until(x, direction)
        other._t_eval_blocks = []
        for xs, xi, states in self._t_eval_blocks:
            kept = direction * (x - xs) >= 0
            other._t_eval_blocks.append((xs[kept], xi[kept], states[:, kept]))
        other.interpolants = [step for step in self.interpolants if direction * (x - step.frame.start.x) > 0]
        if self.events is not None:
            other.events = self.events.copy()
            other.events.found = [[hit for hit in hits if direction * (x - hit[0]) >= 0] for hits in self.events.found]
        return other

    def add(self, position: Position, xi: float, y: Array, interpolate: Callable[[Frame], Interpolant]) -> bool:
        """Record a step to `position`, and return whether a terminal event in it has ended the run.

        `interpolate` may cost calls of `fun`, so it is called only if the inside of the step is needed.
        """
        stopped = False
        if self._looks_inside:
            position, xi, y, stopped = self._look_inside(position, xi, y, interpolate)
        if self._keeps_steps or (stopped and self.request.t_eval is None):
            self.points.append(float(position.x), xi, y)
        self.position, self.xi, self.y = position, xi, y
        if self.request.progress is not None:
            self.request.progress(float(self._span.travelled(position)))
        return stopped

    def catch_up(self, beyond: float = 0.0) -> None:
        """Move to the last step that a loop wrote straight into `points`. `beyond` is the remainder of its x."""
        x, self.xi, self.y = self.points.last()
        self.position = new(Position, (x, beyond))

    def add_step(self, position: Position, h: Each, log_step: Each, source: StepSource) -> bool:
        """Record a step of the default method, and return whether a terminal event has ended the run."""
        travelled, y = self._span.travelled(self.position), source.state()
        xi = self.xi + self.xi_scale * xi_step(float(h), float(log_step), float(travelled))
        y = self.problem.native(y) if self._is_complex else y
        return self.add(position, xi, y, lambda frame: Interpolant(source.curve(), 0.0, 1.0, frame))

    def add_tail(self, singular: SingularPoint) -> bool:
        """Record the rest of the solution up to x*, from its law, and return whether a terminal event lies in it."""
        travelled = self._span.travelled(singular.point.position)
        if self.events is not None and self.watching:
            self.events.begin_tail(singular)
        log_distance = float(tail_log_distance(singular, travelled, self.watching))
        xi_rate = float(self.xi_scale * (travelled + singular.s))
        if self._keeps_steps and not self._looks_inside and len(singular.point.y) <= MAX_FLOATS:
            self.xi = append_tail(self.points, singular, log_distance, self._span.direction, self.xi, xi_rate)
            return False
        stopped = self._add_tail_from_arrays(singular, log_distance, xi_rate)
        if not stopped and self.events is not None and self.watching:
            self.events.end_tail()
        return stopped

    def _add_tail_from_arrays(self, singular: SingularPoint, log_distance: float, xi_rate: float) -> bool:
        """Record each sample of the tail as a step, and return whether a terminal event has ended the run."""
        xi0 = self.xi
        previous_u = 0.0  # u is the log distance along the tail, and the parameter of its curve
        for block, real_states in sample_tail(singular, log_distance):
            positions = singular.point.position.moved(singular.distance(block), self._span.direction)
            xs, remainders = (np.asarray(part).tolist() for part in positions)
            xis = (xi0 + xi_rate * block).tolist()
            states = self.problem.native(real_states).T
            for x, beyond, xi, y, u in zip(xs, remainders, xis, states, block.tolist(), strict=True):
                if self._looks_inside:
                    if self.add(Position(x, beyond), xi, y, partial(Interpolant, singular, previous_u, u)):
                        return True
                elif self._keeps_steps:
                    self.points.append(x, xi, y)
                    self.xi = xi
                previous_u = u
        return False

    def end_at_boundary(self, accuracy: Each) -> bool:
        """Record the events that tend to zero where the solution ends, and return whether one is terminal."""
        return self.events is not None and self.events.record_vanishing(float(self.position.x), self.y, float(accuracy))

    def columns(self) -> tuple[Array, Array, Array]:
        """Return ``t``, ``xi`` and ``y``: at the points of ``t_eval`` if it was given, or else at the steps' ends."""
        if self.request.t_eval is None:
            return self.points.columns()
        blocks = self._t_eval_blocks
        if not blocks:
            y0 = self.problem.y0
            return np.empty(0), np.empty(0), np.empty((len(y0), 0), y0.dtype)
        if len(blocks) == 1:
            xs, xi, states = blocks[0]
            return xs.copy(), xi, states  # `xs` is a view of the user's t_eval
        xs, xi, states = map(_joined, *blocks)
        return xs, xi, states

    def _look_inside(
        self, position: Position, xi: float, y: Array, interpolate: Callable[[Frame], Interpolant]
    ) -> tuple[Position, float, Array, bool]:
        """Record the events, the points of ``t_eval`` and the interpolant of a step.

        Return the position, xi and y of its end, and whether a terminal event has moved that end back.
        """
        may_hold_event = self.events is not None and self.events.advance(float(position.x), y)
        reached = self._t_eval_reached(position)
        if not (may_hold_event or reached > self._t_eval_served or self.request.dense):
            return position, xi, y, False
        interpolant = interpolate(Frame(self.position, self._span.direction, (self.xi, xi), self._is_complex))
        terminal_u = self.events.record(interpolant) if self.events and may_hold_event else None
        if terminal_u is not None:
            position = interpolant.position_at(terminal_u)
            xi = float(interpolant.xi_at(terminal_u))
            y = interpolant.state(terminal_u)
            interpolant = interpolant.until(terminal_u)
            reached = self._t_eval_reached(position)
        if reached > self._t_eval_served and self.request.t_eval is not None:
            xs = self.request.t_eval[self._t_eval_served : reached]
            self._t_eval_served = reached
            u = interpolant.u_at(xs.astype(float, copy=False))
            self._t_eval_blocks.append((xs, np.asarray(interpolant.xi_at(u)), interpolant.state(u)))
        if self.request.dense:
            self.interpolants.append(interpolant)
        return position, xi, y, terminal_u is not None

    def _t_eval_reached(self, position: Position) -> int:
        """Return how many points of ``t_eval`` lie at or before `position`."""
        t_eval = self.request.t_eval
        if t_eval is None:
            return 0
        # A point that equals the float x is reached only if the remainder of the position is not negative.
        side: Literal["left", "right"] = "right" if (position.beyond >= 0) == (self._span.direction > 0) else "left"
        if self._span.direction > 0:
            return int(t_eval.searchsorted(np.float64(position.x), side))
        return len(t_eval) - int(t_eval[::-1].searchsorted(np.float64(position.x), side))
