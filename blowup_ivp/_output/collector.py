"""Collect what the user asked for (points, events, dense output) from the steps of one pass."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._asymptotics.law import Singularity
from .._common.arrays import EPS, Array
from .._problem.problem import Position, Problem
from .events import EventLog
from .interpolants import Interpolant, LawInterpolant

# The unintegrated tail is sampled at this spacing, in factors of e of the distance left.
TAIL_SPACING = 1.5
# Events are sought along the tail until the distance left is about to underflow.
LAST_LEFT = 1e-300
# This many values of the tail are computed at a time, which bounds the memory for large systems.
TAIL_BLOCK = 100_000


@dataclass(frozen=True)
class Request:
    """The output that the user asked for."""

    t_eval: Array | None = None
    dense: bool = False
    events: Sequence[Callable[..., Any]] | None = None
    progress: Callable[[float], None] | None = None  # is told the distance travelled


class OutputCollector:
    def __init__(self, problem: Problem, request: Request, xi0: float = 0.0) -> None:
        self._problem, self.request = problem, request
        self._direction = problem.direction
        self._t_eval = None if request.t_eval is None else problem.direction * request.t_eval.astype(float)
        self.events = None if request.events is None else EventLog(request.events, problem)
        self.watching = self.events is not None and self.events.watching
        self.position, self.xi, self.y = Position(problem.span.start, 0.0), xi0, problem.y0
        self.points: list[tuple[float, float, Array]] = []  # x, xi, y
        if request.t_eval is None:
            self.points.append((problem.span.start, xi0, problem.y0))
        self._inherited = 0  # in a fork, how many points it left with the original
        self.pieces: list[Interpolant] = []
        # Cleared where the paper's parameter is no longer known, so that `t` ends with its steps.
        self.keeps_steps = request.t_eval is None
        self._simple = not (request.dense or self.watching or request.t_eval is not None)

    def add(self, position: Position, xi: float, y: Array, make_piece: Callable[[], Interpolant]) -> bool:
        """Record a step to `position`, and say whether a terminal event ended it early.

        `make_piece` may cost calls of `fun`, so it is called only if the step's interior is needed.
        """
        stopped = False
        if not self._simple:
            position, xi, y, stopped = self._look_inside(position, xi, y, make_piece)
        if self.keeps_steps or (stopped and self._t_eval is None):
            if len(self.points) > 1 and self.points[-1][0] == position.x:
                self.points.pop()
            self.points.append((position.x, xi, y))
        self.position, self.xi, self.y = position, xi, y
        if self.request.progress is not None:
            self.request.progress(self._problem.travelled(position))
        return stopped

    def add_tail(self, singularity: Singularity) -> bool:
        """Record the rest of the way to x* from its law, and say whether a terminal event came first."""
        start, left = singularity.point.position, singularity.left
        travelled = self._problem.travelled(start)
        smallest = LAST_LEFT if self.watching else EPS * max(abs(start.x), travelled, left) / 4
        depths = np.arange(0.0, math.log(max(left / smallest, 1.0)) + TAIL_SPACING, TAIL_SPACING)
        xi = self.xi
        if self.events is not None and self.watching:
            self.events.note_limit(
                singularity.position(self._direction).x, self._problem.native(singularity.limits())
            )
        for block in _blocks(depths, len(singularity.point.y)):
            states = self._problem.native(singularity.state(block[1:])).T
            finite = int(np.isfinite(states).all(axis=1).cumprod().sum())
            distances = (-left * np.expm1(-block)).tolist()
            ends = block.tolist()
            for i in range(finite):
                first, last = ends[i], ends[i + 1]
                position = start.moved(distances[i + 1], self._direction)
                label = xi + self._direction * (travelled + left) * last
                if self.add(position, label, states[i], partial(LawInterpolant, singularity, first, last)):
                    return True
            if finite < len(states):
                break
        return False

    def fork(self) -> "OutputCollector":
        """A recorder that goes on from here without disturbing this one; see `join`."""
        fork = copy.copy(self)
        fork.points, fork.pieces = self.points[-2:], []
        fork._inherited = len(self.points) - len(fork.points)
        if self.events is not None:
            fork.events = copy.copy(self.events)
            fork.events.found = [list(hits) for hits in self.events.found]
        return fork

    def join(self, fork: "OutputCollector") -> None:
        """Take over all that a fork has recorded."""
        self.points[fork._inherited :] = fork.points
        self.pieces += fork.pieces
        self.events, self.position, self.xi, self.y = fork.events, fork.position, fork.xi, fork.y

    def _look_inside(
        self, position: Position, xi: float, y: Array, make_piece: Callable[[], Interpolant]
    ) -> tuple[Position, float, Array, bool]:
        crossed = self.events.crossed(position.x, y) if self.events and self.watching else []
        due = self._due(position)
        if not (crossed or due or self.request.dense):
            return position, xi, y, False
        piece = make_piece()
        piece.place(self.position, self._direction, (self.xi, xi), self._problem.is_complex)
        root = self.events.record(crossed, piece) if self.events and crossed else None
        if root is not None:
            position, xi, y = piece.position_at(root), piece.xi_at(root), piece.state(root)
            piece.last, piece.xi_range = root, (self.xi, xi)
            due = self._due(position)
        if due and self.request.t_eval is not None:
            xs = self.request.t_eval[due.start : due.stop]
            u = piece.u_at(xs if xs.dtype == float else xs.astype(float))
            self.points.extend(zip(xs, piece.xi_at(u), piece.state(u).T, strict=True))
        if self.request.dense:
            self.pieces.append(piece)
        return position, xi, y, root is not None

    def _due(self, position: Position) -> range:
        """The points of `t_eval` that a step to `position` reaches."""
        if self._t_eval is None:
            return range(0)
        side: Any = "right" if position.beyond >= 0 else "left"
        done = self._inherited + len(self.points)
        return range(done, int(self._t_eval.searchsorted(self._direction * position.x, side)))


def _blocks(depths: Array, n: int) -> list[Array]:
    """Runs of `depths` that overlap by one."""
    size = max(TAIL_BLOCK // n, 1)
    return [depths[i : i + size + 1] for i in range(0, len(depths) - 1, size)]
