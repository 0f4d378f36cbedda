"""The pieces of a solution so far, and the output that is still wanted of the next."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._common.types import ScalarFunction
from .._driver.runs import Runs
from .._output.collector import OutputCollector
from .._output.dense import standstill
from .._output.ending import Cause, Ending
from .._output.events import BlowupEvent, Departure, Event, limit_and_direction, reset_of
from .._output.solution import Solution
from .._problem.options import Request
from .._problem.span import Position


class Pieces:
    """Each point of ``t_eval`` goes to one piece, and each event's count runs through all."""

    def __init__(self, runs: Runs) -> None:
        self._request, self._span, self._uses_paper = runs.request, runs.span, runs.options.uses_paper
        self._events = runs.request.events or ()
        self._rules = [limit_and_direction(fn) for fn in self._events]
        self._counts = [0] * len(self._events)
        self._t_eval = runs.request.t_eval  # what is left of it
        self._xi_scale = runs.span.direction
        self.recurring: set[int] = set()  # the events that have been left on their zero, or depend on x
        self.all: list[Solution] = []
        self.occurred: list[int] = []  # the events that did so at the very end of the last piece

    @property
    def last(self) -> Solution:
        return self.all[-1]

    @property
    def has_terminal_event(self) -> bool:
        return any(count >= limit for count, (limit, _) in zip(self._counts, self._rules, strict=True))

    def add(self, piece: Solution) -> None:
        output, log = piece.output, piece.output.events
        # Later pieces have the default method's xi, scaled so that it still moves beside the paper's.
        if not self.all and self._uses_paper and (xi_length := output.last_xi - output.xi0):
            self._xi_scale = float(xi_length / self._span.travelled(piece.ending.position))
        self.all.append(piece)
        if self._t_eval is not None and len(self._t_eval):
            self._t_eval = self._t_eval[len(output.columns()[0]) :]
        if log is None:
            return
        at_x_star = log.at_x_star if piece.ending.cause == Cause.SINGULAR else set()
        for i, hits in enumerate(log.found):
            self._counts[i] += len(hits) + (i in at_x_star)
        self.occurred = [
            i for i, hits in enumerate(log.found) if i in at_x_star or (hits and hits[-1][0] == output.position.x)
        ]

    def amend(self, piece: Solution) -> None:
        self.all[-1] = piece

    def end_with(self, cause: Cause, *notes: str) -> None:
        """Add a piece with no points, so that the last singularity keeps its record."""
        last = self.last
        empty = OutputCollector(last.output.problem, Request(t_eval=np.empty(0)))
        self.all.append(Solution(Ending(cause, last.ending.position), empty, notes=notes))

    def hold_until(self, x: float) -> None:
        """Give the last state to the points of ``t_eval`` before x, which rounding has put between two pieces."""
        t_eval, last = self._t_eval, self.last.output
        if t_eval is None or not len(t_eval) or self._span.direction * (x - t_eval[0]) <= 0:
            return
        between = t_eval[self._span.direction * (x - t_eval) > 0]
        output = OutputCollector(last.problem, Request(between, xi0=last.last_xi))
        output.add(Position(x, 0.0), output.xi, last.y, lambda _: standstill(x, output.xi, last.y))
        self.add(Solution(Ending(Cause.ARRIVED, output.position), output))

    def request(self, x: float, departures: Mapping[int, Departure]) -> Request:
        """For a piece that starts at x."""
        self.recurring.update(departures)
        events = [self._for_one_piece(i, departures.get(i)) for i in range(len(self._events))]
        if not self.all:
            return replace(self._request, events=events)
        report, offset = self._request.progress, abs(x - self._span.start)
        progress = report and (lambda travelled: report(offset + travelled))
        return Request(self._t_eval, self._request.dense, events, progress, self.last.output.last_xi, self._xi_scale)

    def _for_one_piece(self, i: int, departure: Departure | None) -> ScalarFunction:
        fn, (limit, direction) = self._events[i], self._rules[i]
        if isinstance(fn, BlowupEvent):
            return fn
        reset = reset_of(fn)
        left = 1 if reset is not None else 0 if limit == math.inf else int(limit) - self._counts[i]
        may_recur = reset is not None and (i in self.recurring or not self.all)
        if isinstance(fn, Event):
            return replace(fn, terminal=left, departure=departure, may_recur=may_recur)
        return Event(fn, left, direction, None, departure)
