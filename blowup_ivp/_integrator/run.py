"""The default method's loop: step along charts, refit, and ask for a verdict.

Its steppers are ours to choose, whichever the user named: DOP853, and Radau while the problem is
stiff. Multistep methods restart too slowly for a change of chart, and low orders step over weak
singularities.
"""

import math

import numpy as np

from .._asymptotics.law import Point, Singularity
from .._common.arrays import TINY, Array, as_real
from .._output import messages as _ending
from .._output.collector import OutputCollector
from .._output.messages import Ending
from .._problem.options import SolverOptions
from .._problem.problem import Position, Problem
from .._stepping import step_size as _tolerance
from .._stepping import stiffness as _stiffness
from .._stepping.explicit import ExplicitStepper, Step, StuckError
from .._stepping.implicit import ImplicitStepper
from .._stepping.weights import ErrorWeights
from .detector import SingularityDetector
from .progress import LAST_X, ProgressMonitor

# DOP853 is the cheaper while stability lets it take a step, or cover a factor of e in the distance
# left, in about one and about twenty-five steps.
STIFF_STEP = 5.0
STIFF_APPROACH = 150.0
# xi advances by at least this share of the way travelled in each step, so it never stalls as x does.
LEAST_XI_STEP = 1e-9
# A scout is calm once it has seen no approach, and no record slope, in this many fits in a row.
CALM_FITS = 2
# An approach of four decades multiplies an ordinary stepper's errors as much, if it turns away.
SHARP_RUN = 9.0


def start_of(problem: Problem) -> Point:
    slope = problem.direction * as_real(problem.f0)
    return Point(Position(problem.span.start, 0.0), as_real(problem.y0), slope)


def last_point(problem: Problem, recorder: OutputCollector) -> Point:
    y = as_real(recorder.y)
    return Point(recorder.position, y, problem.flow(recorder.position.x, y))


class TransformedRun:
    """One pass from `start`, whose first step is `stretch` long. It may be run again after a pause.

    One that takes over from the user's explicit stepper, with its `stretch`, stays explicit.
    """

    def __init__(
        self,
        problem: Problem,
        control: SolverOptions,
        start: Point,
        recorder: OutputCollector | None = None,
        stretch: float | None = None,
        stiff: bool = False,
        loose: bool = False,
    ) -> None:
        self._problem, self._control, self._recorder = problem, control, recorder
        self.point = start
        self.top_slope: Array = abs(start.slope)
        self.shift = 0.0  # the steps' errors, summed as a shift in x
        self._gauge = ErrorWeights(problem, control, start, loose)
        self._judge = SingularityDetector(
            problem, start, self._gauge, recorder is not None and recorder.request.dense
        )
        self._pace = ProgressMonitor(
            problem, control, start.position, start.y, may_switch=stretch is None or not control.explicit
        )
        self._distance, self._rise = 0.0, np.zeros_like(start.y)  # since the last fit
        self._scouting, self._calm, self._longest_run = False, 0, 0.0
        natural = stretch or _tolerance.first_stretch(start.y, start.slope, problem.room(start.position))
        if not stiff and (control.implicit or problem.was_stiff):
            stiff = self._stiffness(natural) > STIFF_STEP
        self._walker = self._new_walker(stiff, stretch or control.first_step or natural)

    def run(self) -> Ending:
        """Go on to the end of the pass."""
        ending = self.run_until(self._problem.span.end)
        assert ending is not None
        return ending

    def run_until(self, stop: float, calm_after: float | None = None) -> Ending | None:
        """Go on to the end of the pass, or pause: exactly at `stop`, or when calm past `calm_after`."""
        ending, self._judge.may_probe = None, stop == self._problem.span.end
        self._scouting = calm_after is not None
        try:
            while ending is None:
                step = self._walker.step(self.point, self._judge.fit, self._room(stop))
                ending = self._take(step, stop)
                if step.lands or (calm_after is not None and self._is_calm(step, calm_after)):
                    break
        except StuckError as stuck:
            ending = self._conclude(
                self._judge.last_word(self.point, stuck.finite and self._is_finite_ahead())
            )
        finally:
            self._walker.close()
        if ending is not None:
            ending.shift = self.shift
        return ending

    @property
    def met_sharp_feature(self) -> bool:
        """Whether the solution has changed too fast, or too finely, to leave it to an ordinary stepper."""
        return self._longest_run > SHARP_RUN or self._gauge.finest < _stiffness.JITTER

    def _is_finite_ahead(self) -> bool:
        """Whether `fun` is finite at the next float; a stepper's own failure does not always tell."""
        problem, (position, y, slope) = self._problem, self.point
        x = problem.span.neighbours(position.x)[int(problem.direction > 0)]
        return bool(np.isfinite(problem.flow(x, y + abs(x - position.x) * slope)).all())

    def _is_calm(self, step: Step, past: float) -> bool:
        there = self.point.position.distance_to(past, self._problem.direction) <= 0
        return bool(there and self._calm >= CALM_FITS and step.slope is not None)

    def _room(self, stop: float) -> float:
        """How far the next step may go. A singularity on the span's very end is followed past it."""
        if stop == self._problem.span.end and self._judge.in_span:
            return math.inf
        room = self.point.position.distance_to(stop, self._problem.direction)
        return min(max(room, TINY), 2 * LAST_X)

    def _take(self, step: Step, stop: float) -> Ending | None:
        problem, judge, start = self._problem, self._judge, self.point.position
        if step.lands and math.isinf(stop):
            return _ending.out_of_floats()
        position = Position(stop, 0.0) if step.lands else start.moved(step.distance, problem.direction)
        self.point = Point(position, step.y, self.point.slope if step.slope is None else step.slope)
        self._gauge.peak = np.maximum(self._gauge.peak, abs(step.y))
        self.shift += step.shift + self._gauge.noise_share * step.distance
        if self._recorder is not None and (ending := self._record(self._recorder, start, step)):
            return ending
        self._rise = self._rise + step.rise if self._distance else step.rise
        self._distance += step.distance
        if step.slope is None:
            return None
        if ending := self._refit():
            return ending
        if step.lands and stop == problem.span.end:
            return _ending.completed(judge.fit.left if judge.fit.converging else math.inf)
        if abs(position.x) > LAST_X and math.isinf(problem.span.end):
            return _ending.out_of_floats()
        return self._review(step) if problem.calls >= self._pace.due else None

    def _record(self, recorder: OutputCollector, start: Position, step: Step) -> Ending | None:
        problem, fit = self._problem, self._judge.fit
        travelled, left = problem.travelled(start), fit.left - self._distance if fit.converging else math.inf
        xi = recorder.xi + problem.direction * max(
            step.extent * (1 + travelled / left), LEAST_XI_STEP * travelled
        )
        if not recorder.add(self.point.position, xi, problem.native(step.y), step.piece):
            return None
        return _ending.stopped_by_event(left - start.distance_between(recorder.position, problem.direction))

    def _refit(self) -> Ending | None:
        judge, distance, self._distance = self._judge, self._distance, 0.0
        singularity = judge.observe(self.point, distance, self._rise)
        if singularity is not None:
            return self._conclude(singularity)
        fit = judge.fit
        if self._scouting:
            slope = abs(self.point.slope)
            restless = fit.converging or (fit.left < math.inf and (slope > self.top_slope).any())
            self._calm = 0 if restless else self._calm + 1
            self._longest_run = max(self._longest_run, fit.run)
            self.top_slope = np.maximum(self.top_slope, slope)
        if fit.converging and not self._walker.explicit and self._stiffness(fit.left) < STIFF_APPROACH:
            self._switch(stiff=False)
        return None

    def _review(self, step: Step) -> Ending | None:
        explicit = self._walker.explicit
        self._walker.settle()
        self._gauge.review(self.point, step.distance)
        self._pace.atol = self._gauge.atol
        ending = self._pace.review(self.point.position, step.y, step.rise, step.distance, explicit)
        if self._pace.wants_implicit:
            self._switch(stiff=True)
        return ending

    def _stiffness(self, distance: float) -> float:
        """How many times the fastest mode's time scale fits into `distance`."""
        position, y, slope = self.point
        return abs(self._pace.eigenvalue(position.x, y, slope * distance)) * distance

    def _switch(self, stiff: bool) -> None:
        self._walker.close()
        self._walker, self._pace.stiff = self._new_walker(stiff, self._walker.stretch), False

    def _new_walker(self, stiff: bool, stretch: float) -> ExplicitStepper | ImplicitStepper:
        self._gauge.suit(scipy_stepper=stiff)
        if not stiff:
            return ExplicitStepper(self._problem, self._gauge, stretch)
        self._problem.was_stiff = True
        return ImplicitStepper(self._problem, self._control.jacobian, self._gauge, stretch)

    def _conclude(self, verdict: Singularity | Ending) -> Ending:
        if isinstance(verdict, Ending):
            return verdict
        if self._recorder is not None and self._recorder.add_tail(verdict):
            return _ending.stopped_by_event(0.0)
        return Ending(verdict.outcome, singularity=verdict)
