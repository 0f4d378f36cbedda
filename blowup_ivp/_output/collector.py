"""Collect what the user asked for (points, events, dense output) from the steps of one run."""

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
from .tail import append_tail, sample_tail, tail_depth

# The end of a solution that is no singularity is located to this many rtol of its distance, or to this.
BOUNDARY_TOLERANCES, FINEST_BOUNDARY = 100.0, 1e-7


class StepSource(Protocol):
    """The last step of a kernel."""

    def state(self) -> Array: ...

    def curve(self) -> StepCurve: ...


class Output(Protocol):
    """What a run gives its steps to. Each method says whether a terminal event has ended the run."""

    position: Position  # of the last point, or of that event

    def add_step(self, position: Position, h: Each, depth: Each, source: StepSource) -> Mask: ...

    def add_tail(self, singular: SingularPoint) -> Mask: ...

    def end_at_boundary(self, accuracy: Each) -> Mask: ...


def boundary_accuracy(rtol: float) -> float:
    """As a share of |x - x0|."""
    return max(BOUNDARY_TOLERANCES * rtol, FINEST_BOUNDARY)


def _joined(*parts: Array) -> Array:
    return np.concatenate(parts, -1)


class OutputCollector:
    """See `Output`. `xi0` labels the start."""

    def __init__(self, problem: Problem, request: Request, xi0: float = 0.0, start: Position | None = None) -> None:
        self.problem, self.request, self._span = problem, request, problem.span
        self.xi0 = xi0 = xi0 if request.xi0 is None else request.xi0
        self.xi_scale = request.xi_scale or problem.span.direction
        self.events = None if request.events is None else EventLog(request.events, problem, request.xi0 is None)
        self.watching = self.events is not None and self.events.watching
        self.position, self.xi, self.y = start or Position(problem.span.start, 0.0), xi0, problem.y0
        self.interpolants: list[Interpolant] = []
        self._keeps_steps, self._known_xi = request.t_eval is None, xi0
        self.points = Points(problem.span.start, xi0, problem.y0)
        self._blocks: list[tuple[Array, Array, Array]] = []  # x, xi and y at the points of t_eval
        self._served = 0  # points of t_eval
        self._looks_inside = request.dense or self.watching or request.t_eval is not None
        self._is_complex = problem.is_complex
        # Only the steps' ends are wanted.
        self.is_plain = not (self._looks_inside or self._is_complex or request.progress)

    @property
    def last_xi(self) -> float:
        return self.xi if self.xi == self.xi else self._known_xi

    def without_xi(self) -> "OutputCollector":
        """A copy that goes on where the paper's parameter is not known, so that `t` ends with the paper's steps."""
        other = copy.copy(self)
        other._keeps_steps, other.is_plain, other._known_xi, other.xi = False, False, self.xi, math.nan
        other.points = self.points.until(self._span.direction * math.inf, self._span.direction)
        other._blocks, other.interpolants = self._blocks[:], self.interpolants[:]
        other.events = self.events and self.events.copy()
        return other

    def until(self, x: float, y: Array) -> "OutputCollector":
        """A copy that ends at one of its points."""
        other, direction = copy.copy(self), self._span.direction
        other.position, other.y = Position(x, 0.0), y
        other.points = self.points.until(x, direction)
        kept = ((block, direction * (x - block[0]) >= 0) for block in self._blocks)
        other._blocks = [(xs[mask], xi[mask], states[:, mask]) for (xs, xi, states), mask in kept]
        other.interpolants = [step for step in self.interpolants if direction * (x - step.frame.start.x) > 0]
        if self.events is not None:
            other.events = self.events.copy()
            other.events.found = [[hit for hit in hits if direction * (x - hit[0]) >= 0] for hits in self.events.found]
        return other

    def add(self, position: Position, xi: float, y: Array, interpolate: Callable[[Frame], Interpolant]) -> bool:
        """Record a step to `position`. `interpolate` may cost calls of `fun`, so it is called only if needed."""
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
        """Take note of the steps that were put straight into `points`. The output must be plain."""
        x, self.xi, self.y = self.points.last()
        self.position = new(Position, (x, beyond))

    def add_step(self, position: Position, h: Each, depth: Each, source: StepSource) -> bool:
        """A step of the default method."""
        travelled, y = self._span.travelled(self.position), source.state()
        xi = self.xi + self.xi_scale * xi_step(float(h), float(depth), float(travelled))
        y = self.problem.native(y) if self._is_complex else y
        return self.add(position, xi, y, lambda frame: Interpolant(source.curve(), 0.0, 1.0, frame))

    def add_tail(self, singular: SingularPoint) -> bool:
        """Record the rest of the solution up to x*, from its law."""
        start, direction = singular.point.position, self._span.direction
        travelled, xi0 = self._span.travelled(start), self.xi
        if self.events is not None and self.watching:
            self.events.note_limit(float(singular.position(direction).x), self.problem.native(singular.law.limit))
        depth, first = float(tail_depth(singular, travelled, self.watching)), 0.0
        xi_rate = float(self.xi_scale * (travelled + singular.s))
        if self._keeps_steps and not self._looks_inside and len(singular.point.y) <= MAX_FLOATS:
            self.xi = append_tail(self.points, singular, depth, direction, xi0, xi_rate)
            return False
        for depths, states in sample_tail(singular, depth):
            positions = start.moved(singular.distance(depths), direction)
            labels, states = xi0 + xi_rate * depths, self.problem.native(states)
            for x, beyond, xi, y, last in zip(
                *(np.asarray(a).tolist() for a in (*positions, labels)), states.T, depths.tolist(), strict=True
            ):
                if self._looks_inside:
                    if self.add(Position(x, beyond), xi, y, partial(Interpolant, singular, first, last)):
                        return True
                elif self._keeps_steps:
                    self.points.append(x, xi, y)
                    self.xi = xi
                first = last
        return False

    def end_at_boundary(self, accuracy: Each) -> bool:
        """The solution goes no further, so fire the events that tend to zero here."""
        return self.events is not None and self.events.record_vanishing(float(self.position.x), self.y, float(accuracy))

    def columns(self) -> tuple[Array, Array, Array]:
        """``t``, ``xi`` and ``y``."""
        blocks, y0 = self._blocks, self.problem.y0
        if self.request.t_eval is None:
            return self.points.columns()
        if not blocks:
            return np.empty(0), np.empty(0), np.empty((len(y0), 0), y0.dtype)
        xs, labels, states = blocks[0] if len(blocks) == 1 else map(_joined, *blocks)
        return xs.copy() if len(blocks) == 1 else xs, labels, states

    def _look_inside(
        self, position: Position, xi: float, y: Array, interpolate: Callable[[Frame], Interpolant]
    ) -> tuple[Position, float, Array, bool]:
        crossed = self.events.crossed(float(position.x), y) if self.events and self.watching else []
        due = self._due(position)
        if not (crossed or due > self._served or self.request.dense):
            return position, xi, y, False
        interpolant = interpolate(Frame(self.position, self._span.direction, (self.xi, xi), self._is_complex))
        root = self.events.record(crossed, interpolant) if self.events and crossed else None
        if root is not None:
            position, xi, y = interpolant.position_at(root), float(interpolant.xi_at(root)), interpolant.state(root)
            interpolant, due = interpolant.until(root), self._due(position)
        if due > self._served and self.request.t_eval is not None:
            xs, self._served = self.request.t_eval[self._served : due], due
            u = interpolant.u_at(xs.astype(float, copy=False))
            self._blocks.append((xs, np.asarray(interpolant.xi_at(u)), interpolant.state(u)))
        if self.request.dense:
            self.interpolants.append(interpolant)
        return position, xi, y, root is not None

    def _due(self, position: Position) -> int:
        """How many points of `t_eval` a step to `position` reaches."""
        t_eval = self.request.t_eval
        if t_eval is None:
            return 0
        side: Literal["left", "right"] = "right" if (position.beyond >= 0) == (self._span.direction > 0) else "left"
        if self._span.direction > 0:
            return int(t_eval.searchsorted(np.float64(position.x), side))
        return len(t_eval) - int(t_eval[::-1].searchsorted(np.float64(position.x), side))
