"""Keep the segments of a solution so far, and work out what output is still wanted of the next one.

`segment_loop` decides which segments there are. This module shares the user's one request out among them.
"""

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


class Segments:
    """The segments of a chain. Each point of ``t_eval`` goes to one of them, and each event's count runs through all.

    Attributes
    ----------
    all
        The segments, in order.
    occurred
        The indices of the events that occurred at the very end of the last segment.
    may_recur
        The indices of the events that may have several zeros in one step: those that have been left on their zero,
        and those that depend on x.
    """

    def __init__(self, runs: Runs) -> None:
        self._request = runs.request
        self._span = runs.span
        self._uses_paper = runs.options.uses_paper
        self._events = runs.request.events or ()
        self._limits_and_directions = [limit_and_direction(fn) for fn in self._events]
        self._counts = [0] * len(self._events)
        self._t_eval_left = runs.request.t_eval
        self._xi_scale = runs.span.direction
        self.all: list[Solution] = []
        self.occurred: list[int] = []
        self.may_recur: set[int] = set()

    @property
    def last(self) -> Solution:
        return self.all[-1]

    @property
    def has_terminal_event(self) -> bool:
        """Return whether some event has occurred as often as its `terminal` allows."""
        return any(count >= limit for count, (limit, _) in zip(self._counts, self._limits_and_directions, strict=True))

    def add(self, segment: Solution) -> None:
        """Append a segment, and count the points of ``t_eval`` and the occurrences that it holds."""
        output = segment.output
        if not self.all and self._uses_paper:
            # Later segments have the default method's xi, scaled so that it still moves beside the paper's.
            xi_length = output.last_xi - output.xi0
            if xi_length:
                self._xi_scale = float(xi_length / self._span.travelled(segment.ending.position))
        self.all.append(segment)
        if self._t_eval_left is not None and len(self._t_eval_left):
            served, _, _ = output.columns()
            self._t_eval_left = self._t_eval_left[len(served) :]
        log = output.events
        if log is None:
            return
        at_x_star = log.at_x_star if segment.ending.cause == Cause.SINGULAR else set()
        self.occurred = []
        for i, occurrences in enumerate(log.found):
            self._counts[i] += len(occurrences) + (i in at_x_star)
            if i in at_x_star or (occurrences and occurrences[-1][0] == output.position.x):
                self.occurred.append(i)

    def replace_last(self, segment: Solution) -> None:
        """Replace the last segment by one with the same output, but another ending, error or notes."""
        self.all[-1] = segment

    def end_with(self, cause: Cause, *notes: str) -> None:
        """End the chain by a segment with no points, so that the last singularity keeps its record."""
        last = self.last
        empty = OutputCollector(last.output.problem, Request(t_eval=np.empty(0)))
        self.all.append(Solution(Ending(cause, last.ending.position), empty, notes=notes))

    def hold_until(self, x: float) -> None:
        """Give the last state to the points of ``t_eval`` before x, which rounding has put between two segments."""
        t_eval, last = self._t_eval_left, self.last.output
        if t_eval is None or not len(t_eval) or self._span.direction * (x - t_eval[0]) <= 0:
            return
        between = t_eval[self._span.direction * (x - t_eval) > 0]
        output = OutputCollector(last.problem, Request(t_eval=between, xi0=last.last_xi))
        output.add(Position(x, 0.0), output.xi, last.y, lambda _: standstill(x, output.xi, last.y))
        self.add(Solution(Ending(Cause.ARRIVED, output.position), output))

    def request(self, x: float, departures: Mapping[int, Departure]) -> Request:
        """Return the request for a segment that starts at x, on the zeros of the events that have `departures`."""
        self.may_recur.update(departures)
        events = [self._event_for_segment(i, departures.get(i)) for i in range(len(self._events))]
        if not self.all:
            return replace(self._request, events=events)
        report = self._request.progress
        travelled_before = abs(x - self._span.start)
        return Request(
            t_eval=self._t_eval_left,
            dense=self._request.dense,
            events=events,
            progress=(lambda travelled: report(travelled_before + travelled)) if report else None,
            xi0=self.last.output.last_xi,
            xi_scale=self._xi_scale,
        )

    def _event_for_segment(self, i: int, departure: Departure | None) -> ScalarFunction:
        """Return event i as the next segment is to see it: terminal at its next reset, or at the last of its count."""
        fn = self._events[i]
        if isinstance(fn, BlowupEvent):
            return fn
        limit, direction = self._limits_and_directions[i]
        has_reset = reset_of(fn) is not None
        if has_reset:
            terminal = 1
        elif limit == math.inf:
            terminal = 0
        else:
            terminal = int(limit) - self._counts[i]
        if isinstance(fn, Event):
            may_recur = has_reset and (i in self.may_recur or not self.all)
            return replace(fn, terminal=terminal, departure=departure, may_recur=may_recur)
        return Event(fn, terminal, direction, departure=departure)
