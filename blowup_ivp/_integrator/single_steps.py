"""The step loop of one problem, in plain floats. It decides nothing: it stops at each step that may need a decision."""

from typing import NamedTuple

from .._asymptotics.criteria import CHECKPOINT_SHARE, SUSTAINED
from .._asymptotics.scalar_fit import refit
from .._common.each import INF, new
from .._output.collector import Output
from .._problem.span import LAST_X, Position, Span
from .._stepping.kernel import Kernel, Report, Step
from .._stepping.scalar_step_size import ScalarStepSize
from .detector import SETTLED_POWER, Approach
from .round_off import SHRINKAGE
from .stepper_choice import CALLS_BETWEEN_LOOKS


class Levels(NamedTuple):
    """What the parts of a run are waiting for. An accepted step that reaches none of these is *quiet*."""

    calls: float
    travelled: float
    steepest: float
    power: float  # that of an approach that is being examined, or NaN
    s_error: float  # as a share of |x - x0|, below which such an approach may be ready for a proof
    gain: float  # of an approach that would be a near miss if it ended
    sunk: int  # any other count of such components
    pause: float  # the least activity so far,
    deep_pause: float  # which matters below this,
    resumption: float  # when the activity is this many times higher again
    look: float  # the calls at which stiffness is next looked for


class SingleSteps:
    """After `advance`, the attributes describe the last attempt, and the quiet steps before it."""

    def __init__(self, span: Span, step_size: ScalarStepSize, output: Output | None) -> None:
        self._step_size, self._output = step_size, output
        self._start, self._end, self._direction = span.start, span.end, span.direction
        self.step: Step
        self.report: Report  # of the last accepted step
        self.last_quiet: Report
        self.before: Approach
        self.ratio, self.is_retry, self.is_stopped = 0.0, False, False
        self.calls, self.distance, self.pause, self.look = 0, 0.0, 0.0, 0.0

    def advance(
        self,
        kernel: Kernel,
        here: Approach,
        calls: int,
        stop: float,
        round_off: float,
        exemption: float,
        levels: Levels,
    ) -> Approach:
        """Gives where the run is then. If the last attempt is accepted, it has been moved over but not recorded."""
        step_size, direction, self.calls, self.distance = self._step_size, self._direction, calls, 0.0
        self.pause, self.look = levels.pause, levels.look
        while True:
            position, travelled, _, fit = self.before = here
            x, beyond = float(position[0]), float(position[1])
            room = direction * (stop - x) - beyond
            step = step_size.plan(fit, travelled, room, round_off, exemption)
            if step.lands and stop == self._end and here.in_span:  # a singularity on the very end is followed past it
                step = step_size.plan(fit, travelled, INF, round_off, exemption)
            self.step, self.ratio, self.is_retry = step, kernel.attempt(position, step), step_size.rejections > 0
            self.calls += kernel.calls
            if not self.ratio <= 1:
                return here

            report = self.report = kernel.accept(step, travelled)
            distance = float(report.distance)
            if step.lands:
                x, beyond = stop, 0.0
            else:  # see `Position.moved`
                total = beyond + distance
                moved = x + direction * total
                x, beyond = moved, total - direction * (moved - x)
            fit = refit(fit, distance, report.depth, report.power, report.exponent)
            reached, position = direction * (x - self._start) + beyond, new(Position, (x, beyond))
            here = new(Approach, (position, reached, direction * (self._end - x) - beyond, fit))
            step_size.accept(step, self.ratio, report, reached)
            if step.lands or self.is_retry or not self._is_quiet(kernel, report, here, levels):
                return here
            self.distance, self.last_quiet = self.distance + distance, report
            if self._output is not None and self._output.add_step(position, step.h, step.depth, kernel):
                self.is_stopped = True
                return here

    def _is_quiet(self, kernel: Kernel, report: Report, here: Approach, levels: Levels) -> bool:
        fit, travelled, activity = here.fit, float(here.travelled), float(report.activity)
        if self.calls >= levels.calls or travelled >= levels.travelled or travelled > LAST_X:
            return False
        if not fit.converging:
            if levels.power == levels.power or self.before.fit.gain > levels.gain:
                return False
        elif levels.power == levels.power or fit.s < CHECKPOINT_SHARE * travelled:
            is_settled = abs(fit.power - levels.power) <= SETTLED_POWER and fit.efolds < SUSTAINED
            if not is_settled or report.rounded or fit.s_error <= levels.s_error * travelled:
                return False
        if report.steepest > levels.steepest or report.sunk != levels.sunk:
            return False
        if self.pause < levels.deep_pause and activity > self.pause * levels.resumption:
            return False
        if self.calls >= self.look:
            if SHRINKAGE * SHRINKAGE * self._step_size.h < self._step_size.longest or kernel.suits_other_stepper():
                return False
            self.look = self.calls + CALLS_BETWEEN_LOOKS
        self.pause = min(self.pause, activity)
        return True
