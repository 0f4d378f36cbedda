"""The default method's loop: step along charts, refit, and ask for a verdict."""

import math

import numpy as np
from scipy.integrate import Radau

from . import _ending, _tolerance
from ._arrays import TINY, Array, as_real
from ._control import Control
from ._ending import Ending
from ._gauge import Gauge
from ._judge import Judge
from ._law import Point, Singularity
from ._legs import LegWalker
from ._pace import Pace
from ._problem import Position, Problem
from ._recorder import Recorder
from ._walker import OwnWalker, Step, StuckError

# Fits need steps that are accurate beside the change over them, and DOP853 is cheap down to here.
LOOSEST_RTOL = 1e-6
# An explicit stepper takes over again when stability allows a factor of e in about ten steps.
NO_LONGER_STIFF = 50.0
# Steps of an infinite span end here, before x overflows.
LAST_X = 1e300
# xi advances by at least this share of the way travelled in each step, so that it never stalls as x does.
LEAST_XI_STEP = 1e-9
# A scout is calm once it has seen no approach, and no record slope, in this many fits in a row.
CALM_FITS = 2


def start_of(problem: Problem) -> Point:
    slope = problem.direction * as_real(problem.f0)
    return Point(Position(problem.span.start, 0.0), as_real(problem.y0), slope)


class Chase:
    """One pass from `start`. `run` may be called again after it has paused."""

    def __init__(
        self,
        problem: Problem,
        control: Control,
        start: Point,
        recorder: Recorder | None = None,
        stretch: float | None = None,
        stiff: bool = False,
    ) -> None:
        self._problem, self._control, self._recorder = problem, control, recorder
        self.point = start
        self.top_slope: Array = abs(start.slope)
        self._gauge = Gauge(problem, control, start)
        self._judge = Judge(problem, start, self._gauge, recorder is not None and recorder.request.dense)
        self._pace = Pace(problem, control, start.position)
        self._shift = self._distance = 0.0
        self._rise: Array | float = 0.0
        self._calm = 0
        if stretch is None:
            room = problem.room(start.position)
            stretch = control.first_step or _tolerance.first_stretch(start.y, start.slope, room)
        kind = Radau if stiff else control.stepper
        self._walker: OwnWalker | LegWalker = (
            OwnWalker(problem, self._gauge, stretch)
            if kind is None
            else LegWalker(problem, control, self._gauge, kind, stretch)
        )

    def run(self) -> Ending:
        """Go on to the end of the pass."""
        ending = self.run_until(self._problem.span.end)
        assert ending is not None
        return ending

    def run_until(self, stop: float, calm_after: float | None = None) -> Ending | None:
        """Go on to the end of the pass, or pause: exactly at `stop`, or when calm past `calm_after`."""
        problem, ending = self._problem, None
        try:
            while ending is None:
                step = self._walker.step(self.point, self._judge.fit, self._room(stop))
                ending = self._take(step, stop)
                if step.lands:
                    break
                if calm_after is not None and self._calm >= CALM_FITS and step.slope is not None:
                    if self.point.position.distance_to(calm_after, problem.direction) <= 0:
                        break
        except StuckError as stuck:
            ending = self._conclude(self._judge.last_word(self.point, stuck.finite))
        finally:
            self._walker.close()
        if ending is not None:
            ending.shift = self._shift
        return ending

    @property
    def shift(self) -> float:
        return self._shift

    def _room(self, stop: float) -> float:
        """How far the next step may go. A singularity on the span's very end is followed past it."""
        if stop == self._problem.span.end and self._judge.in_span():
            return math.inf
        room = self.point.position.distance_to(stop, self._problem.direction)
        return min(max(float(room), TINY), 2 * LAST_X)

    def _take(self, step: Step, stop: float) -> Ending | None:
        problem, judge, start = self._problem, self._judge, self.point.position
        position = Position(stop, 0.0) if step.lands else start.moved(step.distance, problem.direction)
        if step.lands and math.isinf(stop):
            return _ending.out_of_floats()
        left = judge.fit.left - self._distance if judge.fit.closing else math.inf
        self.point = Point(position, step.y, self.point.slope if step.slope is None else step.slope)
        self._gauge.peak = np.maximum(self._gauge.peak, abs(step.y))
        self._shift += step.shift
        self._distance, self._rise = self._distance + step.distance, self._rise + step.rise

        if self._recorder is not None:
            travelled = problem.travelled(start)
            advance = max(step.extent * (1 + travelled / left), LEAST_XI_STEP * travelled)
            xi = self._recorder.xi + problem.direction * advance
            if self._recorder.add(position, xi, problem.native(step.y), step.piece):
                return _ending.stopped_by_event(left - self._recorded_since(start))
        if step.slope is not None and (ending := self._refit()) is not None:
            return ending
        if step.lands and stop == problem.span.end:
            return _ending.completed(judge.fit.left if judge.fit.closing else math.inf)
        if abs(position.x) > LAST_X and math.isinf(problem.span.end):
            return _ending.out_of_floats()
        return self._review(step) if problem.calls >= self._pace.due else None

    def _recorded_since(self, start: Position) -> float:
        assert self._recorder is not None
        end = self._recorder.position
        return float(start.distance_to(end.x, self._problem.direction) + end.beyond)

    def _refit(self) -> Ending | None:
        judge, distance = self._judge, self._distance
        judge.observe(self.point, distance, np.asarray(self._rise))
        self._distance, self._rise = 0.0, 0.0
        singularity = judge.verdict(distance)
        if singularity is not None:
            return self._conclude(singularity)

        slope = abs(self.point.slope)
        restless = judge.fit.closing or (judge.fit.left < math.inf and (slope > self.top_slope).any())
        self._calm = 0 if restless else self._calm + 1
        self.top_slope = np.maximum(self.top_slope, slope)
        if judge.fit.closing and not self._walker.explicit and self._control.stepper is None:
            eigenvalue = self._pace.eigenvalue(self.point.position.x, self.point.y)
            if abs(eigenvalue) * judge.fit.left < NO_LONGER_STIFF:
                self._switch(OwnWalker(self._problem, self._gauge, self._walker.stretch))
        return None

    def _review(self, step: Step) -> Ending | None:
        walker = self._walker
        if isinstance(walker, LegWalker):
            walker.settle()
        ending = self._pace.review(self.point.position, step.y, step.rise, step.distance, walker.explicit)
        if self._pace.wants_implicit:
            self._switch(LegWalker(self._problem, self._control, self._gauge, Radau, walker.stretch))
        return ending

    def _switch(self, walker: OwnWalker | LegWalker) -> None:
        self._walker.close()
        self._walker, self._pace.stiff = walker, False

    def _conclude(self, verdict: Singularity | Ending) -> Ending:
        if isinstance(verdict, Ending):
            return verdict
        if self._recorder is not None and self._recorder.add_tail(verdict):
            return _ending.stopped_by_event(0.0)
        return Ending(verdict.outcome, singularity=verdict)
