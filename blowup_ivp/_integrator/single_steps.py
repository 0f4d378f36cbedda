"""The typed step loop, which takes the steps of one problem in plain floats for `Run._attempt_single`.

Most steps need no decision, and passing each through `Run` would take longer than the step itself. So this loop,
which is compiled, goes on until a step fires one of the `Triggers`, and leaves that step for `Run` to judge.
"""

from .._asymptotics.scalar_fit import ScalarFit
from .._common.each import INF, new
from .._output.collector import Output, OutputCollector
from .._output.points import xi_step
from .._problem.span import Position, Span
from .._stepping.jumps import SURPRISING_ERROR_RATIO
from .._stepping.kernel import Kernel, Report, Step
from .._stepping.scalar_kernel import ScalarKernel
from .._stepping.scalar_records import ScalarReport
from .._stepping.scalar_step_size import ScalarStepSize
from .detector import Approach, SingularityDetector
from .stepper_choice import CALLS_BETWEEN_STIFFNESS_TESTS
from .triggers import Triggers


class SingleSteps:
    """Takes quiet steps, which are those that fire none of its `triggers`, and stops after the first other attempt."""

    def __init__(
        self,
        span: Span,
        start: Position,
        step_size: ScalarStepSize,
        detector: SingularityDetector,
        output: Output | None,
    ) -> None:
        self.triggers = Triggers()
        self._step_size = step_size
        self._detector = detector
        self._start, self._end, self._direction = span.start, span.end, span.direction

        # A plain output wants only the ends of the steps, so the loop appends those to its points directly.
        self._output = output
        self._plain_output = output if isinstance(output, OutputCollector) and output.is_plain else None
        self._points = None
        self._xi, self._xi_scale = 0.0, 0.0
        if self._plain_output is not None:
            self._points = self._plain_output.points
            self._xi_scale = self._plain_output.xi_scale

        # The two parts of the `Position`, and the fit, after the last accepted step and before it.
        self._x, self._beyond = float(start.x), float(start.beyond)
        self._last_x, self._last_beyond = self._x, self._beyond
        self._fit, self._last_fit = ScalarFit(), ScalarFit()
        self._report, self._quiet_report = ScalarReport(), ScalarReport()
        self._has_moved = False  # whether the last attempt was accepted
        self._unreported_distance = 0.0  # of the quiet steps that the detector has not yet been told of

        # These describe the last attempt.
        self.error_ratio = 0.0  # its error as a share of what is allowed; NaN if `fun` was not finite
        self.is_retry = False  # whether the attempt before it was rejected
        self.is_stopped_by_event = False
        # These describe the quiet attempts in the last call of `advance`.
        self.quiet_distance = 0.0
        self.surprising_rejections = 0
        # These describe the whole run.
        self.calls = 0
        self.widest_step = 0.0

    def here(self) -> Approach:
        """Return where the run is now."""
        return self._approach(self._x, self._beyond, self._fit)

    def before(self) -> Approach:
        """Return where the last attempt began."""
        return self._approach(self._last_x, self._last_beyond, self._last_fit) if self._has_moved else self.here()

    def step(self) -> Step:
        """Return the step that was last attempted."""
        return self._step_size.step.frozen()

    def report(self) -> Report:
        """Return the report of the last attempt, which must have been accepted."""
        return self._report.frozen()

    def last_quiet_report(self) -> Report:
        """Return the report of the last quiet step."""
        return self._quiet_report.frozen()

    def _approach(self, x: float, beyond: float, fit: ScalarFit) -> Approach:
        travelled = self._direction * (x - self._start) + beyond
        remaining = self._direction * (self._end - x) - beyond
        return new(Approach, (new(Position, (x, beyond)), travelled, remaining, fit.frozen()))

    def advance(self, kernel: Kernel, calls: int, stop: float, round_off: float, exemption: float) -> None:
        """Attempt steps toward x = `stop` until one is not quiet. `calls` are those of the run so far.

        The step-size controller and the output are told of every attempt, and the detector only of the quiet ones.
        `round_off` and `exemption` are passed on to the controller's `plan`.
        """
        self.calls = calls
        self.surprising_rejections = 0
        self.quiet_distance = 0.0
        output = self._plain_output
        if output is not None:
            self._xi = output.xi
        try:
            self._advance(kernel, stop, round_off, exemption)
        finally:  # `fun` may raise, and the steps before that still count
            if self._unreported_distance:
                self._detector.decades.advance(self._unreported_distance)
                self._unreported_distance = 0.0
            if output is not None and self._xi != output.xi:
                output.catch_up(self._beyond)

    def _advance(self, kernel: Kernel, stop: float, round_off: float, exemption: float) -> None:
        step_size = self._step_size
        step = step_size.step
        triggers = self.triggers
        # A scalar kernel is called through C, with no tuples made. A large system has an array kernel instead.
        scalar_kernel = kernel if isinstance(kernel, ScalarKernel) else None
        step_size.suit_stepper(scalar_kernel is not None and scalar_kernel.implicit)
        travelled = self._direction * (self._x - self._start) + self._beyond
        while True:
            self._has_moved = False
            self.is_retry = step_size.rejections > 0
            self._plan(travelled, stop, round_off, exemption)
            self._attempt(kernel, scalar_kernel)

            if not self.error_ratio <= 1:  # NaN is a rejection too
                step_size.reject(self.error_ratio)
                if triggers.fires_on_rejection(self.calls, self.error_ratio, self.is_retry, step_size):
                    return
                if self.error_ratio > SURPRISING_ERROR_RATIO and travelled > 0:
                    self.surprising_rejections += 1
                continue

            report = self._report
            if scalar_kernel is None:
                report.take(kernel.accept(step.frozen(), travelled))
            else:
                scalar_kernel.take_step(step, travelled, report)
            self._move(report, step.lands, stop)
            last_travelled = travelled
            travelled = self._direction * (self._x - self._start) + self._beyond
            step_size.accept(self.error_ratio, report, travelled)
            self._record(kernel, scalar_kernel, last_travelled)

            may_be_stuck = self.is_retry and self._x == self._last_x
            if self.is_stopped_by_event or step.lands or may_be_stuck:
                return
            if triggers.fires_on_acceptance(self.calls, travelled, report, self._fit, self._last_fit):
                return
            if triggers.fires_on_stiffness_test(self.calls, step_size, kernel):
                return
            self._note_quiet_step(kernel, travelled)

    def _plan(self, travelled: float, stop: float, round_off: float, exemption: float) -> None:
        """Have the controller choose the next step. A singularity on the span's very end is followed past that end."""
        step_size = self._step_size
        room = self._direction * (stop - self._x) - self._beyond
        step_size.plan(self._fit, travelled, room, round_off, exemption)
        if step_size.step.lands and stop == self._end and self._fit.converging and self.here().in_span:
            step_size.plan(self._fit, travelled, INF, round_off, exemption)
            step_size.step.lands = False

    def _attempt(self, kernel: Kernel, scalar_kernel: ScalarKernel | None) -> None:
        """Try the planned step, which sets `error_ratio` and adds to `calls`."""
        step = self._step_size.step
        if scalar_kernel is None:
            self.error_ratio = float(kernel.attempt(new(Position, (self._x, self._beyond)), step.frozen()))
            self.calls += int(kernel.calls)
        else:
            self.error_ratio = scalar_kernel.try_step(self._x, self._beyond, step)
            self.calls += scalar_kernel.calls

    def _move(self, report: ScalarReport, lands: bool, stop: float) -> None:
        """Move to the end of an accepted step, which is exactly at `stop` if it `lands`, and update the fit."""
        self._last_x, self._last_beyond = self._x, self._beyond
        self._has_moved = True
        if lands:
            self._x, self._beyond = stop, 0.0
        else:  # see `Position.moved`
            total = self._beyond + report.distance
            self._x += self._direction * total
            self._beyond = total - self._direction * (self._x - self._last_x)
        self._fit, self._last_fit = self._last_fit, self._fit
        self._fit.refit(self._last_fit, report.distance, report.log_step, report.power, report.exponent)
        self.widest_step = max(self.widest_step, report.distance)

    def _record(self, kernel: Kernel, scalar_kernel: ScalarKernel | None, last_travelled: float) -> None:
        """Give the output the accepted step, which began `last_travelled` from x0."""
        step = self._step_size.step
        if self._points is not None:
            self._xi += self._xi_scale * xi_step(step.h, step.log_step, last_travelled)
            if scalar_kernel is None:
                self._points.append(self._x, self._xi, kernel.state())
            else:
                self._points.append_floats(self._x, self._xi, scalar_kernel.floats())
        elif self._output is not None:
            position = new(Position, (self._x, self._beyond))
            self.is_stopped_by_event = bool(self._output.add_step(position, step.h, step.log_step, kernel))

    def _note_quiet_step(self, kernel: Kernel, travelled: float) -> None:
        """Do the bookkeeping for an accepted step that `Run` will not see, and keep the triggers up to date."""
        report = self._report
        triggers = self.triggers
        detector = self._detector
        self._report, self._quiet_report = self._quiet_report, report
        self.quiet_distance += report.distance
        self._unreported_distance += report.distance
        triggers.least_activity = min(triggers.least_activity, max(report.activity, triggers.last_activity))
        triggers.last_activity = report.activity
        if self.calls >= triggers.stiffness_test_calls:  # the test was made, and found nothing
            triggers.stiffness_test_calls = self.calls + CALLS_BETWEEN_STIFFNESS_TESTS
        if report.steepest > triggers.next_decade_slope:
            detector.decades.advance(self._unreported_distance)
            detector.decades.cross(report.steepest, kernel.peak())
            self._unreported_distance = 0.0
            triggers.next_decade_slope = float(detector.decades.next_slope)
            triggers.decisive_slope = detector.decisive_slope()
        if triggers.begins_examination(travelled, self._fit):
            detector.begin_examining(kernel, self.here())
            triggers.is_examining = True
            triggers.checkpoint_power = float(detector.checkpoint.power)
