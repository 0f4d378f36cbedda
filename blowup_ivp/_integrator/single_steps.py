"""The step loop of one problem, in plain floats. It decides nothing: it stops at each step that may need a decision."""

from typing import NamedTuple

from .._asymptotics.criteria import CHECKPOINT_SHARE, SUSTAINED
from .._asymptotics.fit import Fit
from .._asymptotics.scalar_fit import refit
from .._common.arrays import TINY, Array
from .._common.each import INF, new
from .._output.collector import Output, OutputCollector
from .._problem.span import LAST_X, Position, Span
from .._stepping.jumps import LEAST_RATIO, SURPRISING_RATIO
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
        self._plain_output = output if isinstance(output, OutputCollector) and output.is_plain else None
        self._plain_steps: list[tuple[Position, float, float, float, Array]] = []
        self._start, self._end, self._direction = span.start, span.end, span.direction
        self.step: Step
        self.report: Report  # of the last accepted step
        self.last_quiet: Report
        self.before: Approach
        self.ratio, self.widest, self.is_retry, self.is_stopped = 0.0, 0.0, False, False
        self.calls, self.surprises, self.distance, self.pause, self.look = 0, 0, 0.0, 0.0, 0.0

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
        """Gives where the run is then. The step size has been told of the last attempt, and the output has not."""
        self.calls, self.surprises, self.distance = calls, 0, 0.0
        self._most_calls, self._most_travelled, self._steepest, self._power, self._s_error = levels[:5]
        self._gain, self._sunk, self.pause, self._deep_pause, self._resumption, self.look = levels[5:]
        try:
            return self._advance(kernel, here, stop, round_off, exemption)
        finally:
            if self._plain_output is not None and self._plain_steps:
                self._plain_output.add_plain_steps(self._plain_steps)
                self._plain_steps = []

    def _advance(self, kernel: Kernel, here: Approach, stop: float, round_off: float, exemption: float) -> Approach:
        step_size, direction = self._step_size, self._direction
        position, travelled, fit = here.position, float(here.travelled), here.fit
        x, beyond = float(position[0]), float(position[1])
        while True:
            step = step_size.plan(fit, travelled, direction * (stop - x) - beyond, round_off, exemption)
            lands = bool(step.lands)
            if lands and stop == self._end and here.in_span:  # a singularity on the very end is followed past it
                step, lands = step_size.plan(fit, travelled, INF, round_off, exemption), False
            self.before, self.step, self.is_retry = here, step, step_size.rejections > 0
            self.ratio = float(kernel.attempt(position, step))
            self.calls += int(kernel.calls)
            if not self.ratio <= 1:
                step_size.reject(step, self.ratio)
                if not self._is_quiet_rejection(travelled):
                    return here
                continue

            report = self.report = kernel.accept(step, travelled)
            distance, last_x, last_travelled, last_fit = float(report.distance), x, travelled, fit
            self.widest = distance if distance > self.widest else self.widest
            if lands:
                x, beyond = stop, 0.0
            else:  # see `Position.moved`
                total = beyond + distance
                x += direction * total
                beyond = total - direction * (x - last_x)
            fit = refit(fit, distance, float(report.depth), float(report.power), float(report.exponent))
            position, travelled = new(Position, (x, beyond)), direction * (x - self._start) + beyond
            here = new(Approach, (position, travelled, direction * (self._end - x) - beyond, fit))
            step_size.accept(step, self.ratio, report, travelled)
            if lands or (self.is_retry and x == last_x) or not self._is_quiet(kernel, report, last_fit, fit, travelled):
                return here
            self.distance, self.last_quiet = self.distance + distance, report
            if self._plain_output is not None:
                self._plain_steps.append((position, float(step.h), float(step.depth), last_travelled, kernel.state()))
            elif self._output is not None and self._output.add_step(position, step.h, step.depth, kernel):
                self.is_stopped = True
                return here

    def _is_quiet_rejection(self, travelled: float) -> bool:
        step_size = self._step_size
        if self.calls >= self._most_calls or self._power == self._power or self.is_retry:
            return False
        if not self.ratio < LEAST_RATIO or SHRINKAGE * step_size.h < step_size.longest or not step_size.h >= TINY:
            return False
        self.surprises += self.ratio > SURPRISING_RATIO and travelled > 0
        return True

    def _is_quiet(self, kernel: Kernel, report: Report, last_fit: Fit, fit: Fit, travelled: float) -> bool:
        if self.calls >= self._most_calls or travelled >= self._most_travelled or travelled > LAST_X:
            return False
        is_examining, activity = self._power == self._power, float(report.activity)
        if not fit.converging:
            if is_examining or float(last_fit.gain) > self._gain:
                return False
        elif is_examining or float(fit.s) < CHECKPOINT_SHARE * travelled:
            is_settled = abs(float(fit.power) - self._power) <= SETTLED_POWER and float(fit.efolds) < SUSTAINED
            if not is_settled or report.rounded or float(fit.s_error) <= self._s_error * travelled:
                return False
        if float(report.steepest) > self._steepest or report.sunk != self._sunk:
            return False
        if self.pause < self._deep_pause and activity > self.pause * self._resumption:
            return False
        if self.calls >= self.look:
            if SHRINKAGE * SHRINKAGE * self._step_size.h < self._step_size.longest or kernel.suits_other_stepper():
                return False
            self.look = self.calls + CALLS_BETWEEN_LOOKS
        self.pause = min(self.pause, activity)
        return True
