"""The step loop of one problem, in plain floats. It decides nothing: it stops at each step that may need a decision."""

from typing import NamedTuple

from .._asymptotics.criteria import CHECKPOINT_SHARE, PROBED_SHARE, SUSTAINED
from .._asymptotics.scalar_fit import ScalarFit
from .._common.arrays import TINY
from .._common.each import INF, NAN, new
from .._output.collector import Output, OutputCollector
from .._output.points import xi_step
from .._problem.span import LAST_X, Position, Span
from .._stepping.jumps import LEAST_RATIO, SURPRISING_RATIO
from .._stepping.kernel import Kernel, Report, Step
from .._stepping.scalar_kernel import ScalarKernel
from .._stepping.scalar_records import ScalarReport
from .._stepping.scalar_step_size import ScalarStepSize
from .detector import SETTLED_POWER, Approach, SingularityDetector
from .round_off import SHRINKAGE
from .stepper_choice import CALLS_BETWEEN_LOOKS


class Levels(NamedTuple):
    """What the parts of a run are waiting for. An accepted step that reaches none of these is *quiet*."""

    calls: float
    travelled: float
    next_slope: float  # the next decade to be crossed, which the detector only notes
    steepest: float  # up to this slope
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

    def __init__(
        self,
        span: Span,
        start: Position,
        step_size: ScalarStepSize,
        detector: SingularityDetector,
        output: Output | None,
    ) -> None:
        self._step_size, self._detector, self._output = step_size, detector, output
        self._plain_output = output if isinstance(output, OutputCollector) and output.is_plain else None
        self._points, self._xi, self._xi_scale = None, 0.0, 0.0
        if self._plain_output is not None:
            self._points, self._xi_scale = self._plain_output.points, self._plain_output.xi_scale
        self._start, self._end, self._direction = span.start, span.end, span.direction
        self._x, self._beyond, self._fit = float(start.x), float(start.beyond), ScalarFit()
        self._last_x, self._last_beyond, self._last_fit = self._x, self._beyond, ScalarFit()
        self._report, self._quiet_report, self._has_moved = ScalarReport(), ScalarReport(), False
        self.ratio, self.widest, self.is_retry, self.is_stopped, self._gap = 0.0, 0.0, False, False, 0.0
        self.calls, self.surprises, self.distance, self.pause, self.look = 0, 0, 0.0, 0.0, 0.0

    def here(self) -> Approach:
        return self._approach(self._x, self._beyond, self._fit)

    def before(self) -> Approach:
        """Where the last attempt began."""
        return self._approach(self._last_x, self._last_beyond, self._last_fit) if self._has_moved else self.here()

    def step(self) -> Step:
        return self._step_size.step.frozen()

    def report(self) -> Report:
        """Of the last attempt, if that was accepted and not quiet."""
        return self._report.frozen()

    def last_quiet(self) -> Report:
        return self._quiet_report.frozen()

    def _approach(self, x: float, beyond: float, fit: ScalarFit) -> Approach:
        travelled, remaining = self._direction * (x - self._start) + beyond, self._direction * (self._end - x) - beyond
        return new(Approach, (new(Position, (x, beyond)), travelled, remaining, fit.frozen()))

    def advance(
        self, kernel: Kernel, calls: int, stop: float, round_off: float, exemption: float, levels: Levels
    ) -> None:
        """The step size and the output are told of the last attempt, and the detector only of those before it."""
        self.calls, self.surprises, self.distance = calls, 0, 0.0
        self._most_calls, self._most_travelled, self._next_slope, self._steepest = levels[:4]
        self._power, self._s_error, self._gain, self._sunk = levels[4:8]
        self.pause, self._deep_pause, self._resumption, self.look = levels[8:]
        output = self._plain_output
        if output is not None:
            self._xi = output.xi
        try:
            self._advance(kernel, stop, round_off, exemption)
        finally:
            if self._gap:
                self._detector.decades.advance(self._gap)
                self._gap = 0.0
            if output is not None and self._xi != output.xi:
                output.catch_up(self._beyond)

    def _advance(self, kernel: Kernel, stop: float, round_off: float, exemption: float) -> None:
        step_size, step, direction = self._step_size, self._step_size.step, self._direction
        scalar = kernel if isinstance(kernel, ScalarKernel) else None
        travelled = direction * (self._x - self._start) + self._beyond
        while True:
            self._has_moved, self.is_retry = False, step_size.rejections > 0
            step_size.plan(self._fit, travelled, direction * (stop - self._x) - self._beyond, round_off, exemption)
            if step.lands and stop == self._end and self._fit.converging and self.here().in_span:
                step_size.plan(self._fit, travelled, INF, round_off, exemption)  # to follow one on the very end past it
                step.lands = False
            if scalar is None:
                self.ratio = float(kernel.attempt(new(Position, (self._x, self._beyond)), step.frozen()))
                self.calls += int(kernel.calls)
            else:
                self.ratio = scalar.try_step(self._x, self._beyond, step)
                self.calls += scalar.calls
            if not self.ratio <= 1:
                step_size.reject(self.ratio)
                if not self._is_quiet_rejection(travelled):
                    return
                continue

            report = self._report
            if scalar is None:
                report.take(kernel.accept(step.frozen(), travelled))
            else:
                scalar.take_step(step, travelled, report)
            self._move(report, stop if step.lands else NAN)
            last_travelled, travelled = travelled, direction * (self._x - self._start) + self._beyond
            step_size.accept(self.ratio, report, travelled)
            if self._points is not None:
                self._xi += self._xi_scale * xi_step(step.h, step.depth, last_travelled)
                if scalar is None:
                    self._points.append(self._x, self._xi, kernel.state())
                else:
                    self._points.append_floats(self._x, self._xi, scalar.floats())
            elif self._output is not None:
                position = new(Position, (self._x, self._beyond))
                self.is_stopped = bool(self._output.add_step(position, step.h, step.depth, kernel))
            is_stuck = self.is_retry and self._x == self._last_x
            if self.is_stopped or step.lands or is_stuck or not self._is_quiet(kernel, travelled):
                return
            self._note_quiet(kernel, travelled)

    def _move(self, report: ScalarReport, landing: float) -> None:
        """To the end of an accepted step, which is exactly at `landing` unless that is NaN."""
        self._last_x, self._last_beyond, self._has_moved = self._x, self._beyond, True
        if landing == landing:
            self._x, self._beyond = landing, 0.0
        else:  # see `Position.moved`
            total = self._beyond + report.distance
            self._x += self._direction * total
            self._beyond = total - self._direction * (self._x - self._last_x)
        self._fit, self._last_fit = self._last_fit, self._fit
        self._fit.refit(self._last_fit, report.distance, report.depth, report.power, report.exponent)
        self.widest = report.distance if report.distance > self.widest else self.widest

    def _is_quiet_rejection(self, travelled: float) -> bool:
        step_size = self._step_size
        if self.calls >= self._most_calls or self._power == self._power or self.is_retry:
            return False
        if not self.ratio < LEAST_RATIO or SHRINKAGE * step_size.h < step_size.longest or not step_size.h >= TINY:
            return False
        self.surprises += self.ratio > SURPRISING_RATIO and travelled > 0
        return True

    def _is_quiet(self, kernel: Kernel, travelled: float) -> bool:
        if self.calls >= self._most_calls or travelled >= self._most_travelled or travelled > LAST_X:
            return False
        report, fit, is_examining = self._report, self._fit, self._power == self._power
        if not fit.converging:
            if is_examining or self._last_fit.gain > self._gain:
                return False
        elif is_examining or fit.s < CHECKPOINT_SHARE * travelled:
            if report.rounded or not fit.efolds < SUSTAINED or abs(fit.power - self._power) > SETTLED_POWER:
                return False
            if fit.s_error <= self._s_error * travelled and fit.s <= PROBED_SHARE * travelled:
                return False
        if report.steepest > self._steepest or report.sunk != self._sunk:
            return False
        if self.pause < self._deep_pause and report.activity > self.pause * self._resumption:
            return False
        if self.calls >= self.look:
            if SHRINKAGE * SHRINKAGE * self._step_size.h < self._step_size.longest or kernel.suits_other_stepper():
                return False
            self.look = self.calls + CALLS_BETWEEN_LOOKS
        return True

    def _note_quiet(self, kernel: Kernel, travelled: float) -> None:
        report, fit, detector = self._report, self._fit, self._detector
        self._report, self._quiet_report = self._quiet_report, report
        self.distance, self._gap = self.distance + report.distance, self._gap + report.distance
        self.pause = min(self.pause, report.activity)
        if report.steepest > self._next_slope:
            detector.decades.advance(self._gap)
            detector.decades.cross(report.steepest, kernel.peak())
            self._gap, self._next_slope = 0.0, float(detector.decades.next_slope)
            self._steepest = detector.decisive_slope()
        if self._power != self._power and fit.converging and fit.s < CHECKPOINT_SHARE * travelled:
            detector.begin_examining(kernel, self.here())
            self._power = float(detector.checkpoint.power)
