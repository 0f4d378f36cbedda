"""The ordinary run: solve_ivp's own steps, with a look-ahead whenever the monitor calls for one.

If none finds anything, the answer is solve_ivp's bit for bit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import RK45

from .._common.arrays import EPS, SMALL_SYSTEM, TINY, Array, as_real
from .._common.each import new
from .._common.scipy_private import stage_slopes
from .._integrator.progress import ProgressMonitor
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.interpolants import Frame, Interpolant, InX, OrdinaryInterpolant
from .._output.solution import Solution
from .._problem.options import DEFAULT_RTOL, is_implicit
from .._problem.span import LAST_X, Position
from .._stepping import instability
from .._stepping.scipy_stepper import ScipyStepper
from . import equivalence
from .accuracy import LOOSEST_RTOL
from .forcing import could_repel
from .look_ahead import LookAhead
from .monitor import BLIND, BLIND_MOTION, GROWTH, PAUSE, RISEN, GrowthMonitor
from .ordinary_steps import FAILED, OrdinarySteps
from .runs import Runs

# The ordinary run's errors are taken to move a singularity by less than this factor in |x - x0|.
DELAY = 1.5
# The domain of `fun` is tested this share of the last step past a terminal event, or a few ulps.
PAST_EVENT = 1e-3
# A blind step that is this share of the whole run could have hidden anything.
LONG_BLIND_STEP = 0.1
# A blind stretch is tested for instability if it is this share of the whole run, at so many points at most.
LONG_BLIND_STRETCH = 1e-2
MAX_TESTS = 3


class BlindPoint(NamedTuple):
    """A point at which error control had let some component go."""

    x: float
    y: Array
    blind: list[bool]
    duration: float


class Handover(NamedTuple):
    """The ordinary run has been given up, for transformed runs from the start."""

    look_ahead: LookAhead
    spoilt: bool = False  # whether its own errors may have been the reason
    at_boundary: bool = False  # whether an event stopped it where the domain of `fun` ends


class OrdinaryRun:
    def __init__(self, runs: Runs, is_same_equation: bool | None = None, most_calls: float = math.inf) -> None:
        self._runs, self._span, self._most_calls = runs, runs.span, most_calls
        self._calls_before = runs.rhs.work.calls
        rhs, options, problem = runs.rhs, runs.options, runs.rhs.problem
        settings: dict[str, Any] = {**options.for_stepper, "vectorized": problem.vectorized}
        kind = options.stepper or RK45
        if settings.get("jac") is not None:
            settings["jac"] = runs.jacobian.for_stepper(kind)
        self._output = runs.output()
        self._stepper = ScipyStepper(
            kind, rhs.evaluate, (self._span.start, self._span.end), problem.y0, rhs.f0, settings, rhs.work
        )
        self._look_ahead = LookAhead(runs)
        self._progress = ProgressMonitor(options.tolerance, 0.0, options.max_nfev is not None)
        self._blind_points: list[BlindPoint] = []
        self._risen_points: list[BlindPoint] = []
        self._is_same_equation = is_same_equation  # None until it matters
        self._has_looked_far = False
        self.notes: tuple[str, ...] = ()

    def run(self) -> Solution | Handover:
        try:
            ended = self._steps()
        finally:
            self._stepper.close()
        if isinstance(ended, Handover):
            return ended
        unchecked = self._is_same_equation is False and ended > Cause.EVENT
        notes = self.notes + (messages.OTHER_EQUATION,) * unchecked
        return Solution(
            Ending(ended, self._output.position), self._output, notes=notes, stepper=self._runs.options.stepper
        )

    def _steps(self) -> Cause | Handover:
        runs, stepper, output, work = self._runs, self._stepper, self._output, self._runs.rhs.work
        problem, tolerance, progress = runs.rhs.problem, runs.options.tolerance, self._progress
        x0, xi0 = self._span.start, output.xi
        stages, weights = stage_slopes(stepper.solver) or (None, None)
        atol, reach = tolerance.atol[:: problem.parts], DELAY * abs(self._span.end - x0)
        monitor = GrowthMonitor(problem.y0, runs.rhs.f0, atol, tolerance.rtol, reach, stages, weights)
        steps = OrdinarySteps(stepper, monitor, work, self._span, problem.y0, xi0)
        while True:
            signals = steps.advance(output, progress.due + work.calls - self._calls)
            x, y = steps.x, steps.y
            if signals == FAILED:
                if self._may_look():
                    return Handover(self._look_ahead, spoilt=self._look_ahead.reached > 0)
                self.notes = (messages.stepper_failed(x), *self.notes)
                return Cause.EXPLAINED
            if signals & RISEN:
                self._risen_points.append(BlindPoint(steps.x_old, steps.y_old, monitor.blind(), monitor.blind_for))
            elif signals & BLIND:
                self._blind_points.append(BlindPoint(x, y, monitor.blind(), monitor.blind_for))
            if signals & (GROWTH | PAUSE) and (handover := self._look(monitor, signals, steps)):
                return handover
            if abs(x) > LAST_X and math.isinf(self._span.end):
                return self._check_end(monitor) or Cause.OUT_OF_FLOATS
            stopped = output.add(new(Position, (x, 0.0)), xi0 + (x - x0), y, self._interpolate)
            if stopped and self._is_at_boundary(steps.y_old) and self._may_look():
                return Handover(self._look_ahead, at_boundary=True)
            if stopped or stepper.finished:
                if monitor.blind_for:
                    self._blind_points.append(BlindPoint(x, y, monitor.blind(), monitor.blind_for))
                return self._check_end(monitor) or (Cause.EVENT if stopped else Cause.ARRIVED)
            if self._calls >= progress.due and (ended := self._review(y - steps.y_old, steps.h)):
                return ended

    def _interpolate(self, frame: Frame) -> Interpolant:
        curve = InX(self._stepper.dense_output(), frame.direction)
        return OrdinaryInterpolant(curve, frame.start.x, self._stepper.t, frame)

    @property
    def _calls(self) -> float:
        return self._runs.rhs.work.calls - self._look_ahead.calls - self._calls_before

    def _may_look(self) -> bool:
        """Whether our runs would solve the stepper's equation, which an option of its own can change."""
        if self._is_same_equation is None:
            self._is_same_equation = equivalence.holds_at(self._runs, self._output.position.x, self._output.y)
        return self._is_same_equation

    def _look(self, monitor: GrowthMonitor, signals: int, steps: OrdinarySteps) -> Handover | None:
        look_ahead, parts, travelled = self._look_ahead, self._runs.rhs.problem.parts, steps.travelled
        if not self._may_look():
            return None
        if signals & PAUSE and look_ahead.after_pause(monitor.activity, travelled, self._calls):
            return Handover(look_ahead)
        if signals & GROWTH:
            start = steps.x_older, as_real(steps.y_older)
            if travelled > look_ahead.reached and look_ahead.after_growth(start, travelled, self._calls):
                return Handover(look_ahead)
            if look_ahead.is_spoilt(monitor.steepest, travelled):
                return Handover(look_ahead, spoilt=True)
            top = look_ahead.top_speed
            monitor.accept_slopes(top if parts == 1 else np.hypot(top[::2], top[1::2]), travelled)
        return None

    def _is_at_boundary(self, before: Array) -> bool:
        """Whether `fun` has no value just past the event, which the stepper has then located poorly."""
        x, y = self._output.position.x, self._output.y
        dy = y - before
        past = y + dy * np.fmax(PAST_EVENT, np.where(dy != 0, 4 * EPS * abs(y / dy), 0.0))
        return not np.isfinite(self._runs.rhs.slope(x, past)).all()

    def _check_end(self, monitor: GrowthMonitor) -> Handover | None:
        """Look over the whole run again if error control lapsed where that could matter."""
        length, look_ahead = self._span.travelled(self._output.position), self._look_ahead
        found = False
        if length > look_ahead.covered and len(self._output.y) > 0:
            if self._is_doubtful(monitor, length):
                found = self._may_look() and look_ahead.from_start(length, self._calls)
            elif self._could_err_unseen(monitor, length):
                found = self._may_look() and look_ahead.in_case(length, self._calls)
        return Handover(look_ahead) if found or look_ahead.after_near_miss(self._calls) else None

    def _could_err_unseen(self, monitor: GrowthMonitor, length: float) -> bool:
        rtol, y = self._runs.options.tolerance.rtol, self._output.y
        if rtol <= LOOSEST_RTOL:
            return False
        # The monitor's rules hold down to solve_ivp's default accuracy. Coarser steps can miss a turn with no trace.
        return rtol > DEFAULT_RTOL or (
            len(y) <= SMALL_SYSTEM and could_repel(self._runs.rhs, y, length, self._calls, monitor.last_speeds())
        )

    def _is_doubtful(self, monitor: GrowthMonitor, length: float) -> bool:
        if self._runs.options.fixed_step or monitor.longest_blind_step > LONG_BLIND_STEP * length:
            return True
        # Its errors may have put off a singularity, which it then sees ahead, or whose approach set off a look-ahead.
        if monitor.ahead() < DELAY * length or DELAY * self._look_ahead.covered > length:
            return True
        lasting = [point for point in self._blind_points if point.duration > LONG_BLIND_STRETCH * length]
        points = {point.x: point for point in (*self._risen_points[-MAX_TESTS:], *lasting[-MAX_TESTS:])}
        return any(map(self._is_unstable, points.values()))

    def _is_unstable(self, point: BlindPoint) -> bool:
        tolerance, y = self._runs.options.tolerance, as_real(point.y)
        size = BLIND_MOTION * (tolerance.atol + tolerance.rtol * abs(y))
        blind = np.array(point.blind).repeat(len(y) // len(point.blind))
        return bool(instability.grows(self._runs.rhs, point.x, y, blind, size + TINY**0.5, point.duration))

    def _review(self, dy: Array, h: float) -> Cause | Handover | None:
        runs, progress, position, y = self._runs, self._progress, self._output.position, as_real(self._output.y)
        options, jacobian = runs.options, runs.jacobian
        explicit = not (is_implicit(options.stepper) or options.fixed_step)
        stiff = progress.review_stepper(runs.rhs, jacobian, self._calls, position, y, as_real(dy), h, explicit)
        if (stiff and options.stepper is None and jacobian.affordable) or self._calls > self._most_calls:
            return Handover(self._look_ahead)
        if stiff:
            self.notes = (messages.STIFF if jacobian.affordable else messages.STIFF_AND_LARGE,)
        if progress.trouble and not stiff and options.max_nfev is None and self._may_look():
            return Handover(self._look_ahead, spoilt=True)
        # Its errors may have trapped it before a bottleneck, or an event may tend to zero where chatter began.
        is_suspect = progress.is_crawling or (progress.chatters and self._output.watching)
        if is_suspect and not (stiff or self._has_looked_far) and self._may_look():
            self._has_looked_far = True
            if self._look_ahead.from_start(math.inf, self._calls):
                return Handover(self._look_ahead)
        return Cause(progress.verdict) if progress.verdict else None
