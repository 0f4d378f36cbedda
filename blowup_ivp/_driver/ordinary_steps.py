"""The inner loop of the ordinary run, which is apart so that it can be compiled."""

from .._common.arrays import Array
from .._output.collector import OutputCollector
from .._problem.rhs import Work
from .._problem.span import LAST_X, Span
from .._stepping.scipy_stepper import ScipyStepper
from .monitor import GrowthMonitor

FAILED = -1


class OrdinarySteps:
    """Takes the stepper's steps, and shows each to the monitor.

    The last went from `x_old` to `x`, and the one before it began at `x_older`.
    """

    def __init__(
        self, stepper: ScipyStepper, monitor: GrowthMonitor, work: Work, span: Span, y0: Array, xi0: float
    ) -> None:
        self._stepper, self._monitor, self._work = stepper, monitor, work
        self._x0, self._xi0, self._direction = span.start, xi0, span.direction
        self.x = self.x_old = self.x_older = span.start
        self.y = self.y_old = self.y_older = y0
        self.h = self.travelled = 0.0

    def advance(self, output: OutputCollector, most_calls: float) -> int:
        """Step until there is something to do. Gives the monitor's signals, or FAILED.

        The steps before the last are added to `output`.
        """
        stepper, is_empty, is_plain = self._stepper, not len(self.y), bool(output.is_plain)
        passed: list[tuple[float, float, Array]] = []
        try:
            while stepper.step():
                self.x_older, self.y_older, self.x_old, self.y_old = self.x_old, self.y_old, self.x, self.y
                self.x, self.y = x, y = stepper.t, stepper.y
                self.h, self.travelled = self._direction * (x - self.x_old), self._direction * (x - self._x0)
                signals = 0 if is_empty or not self.h else self._monitor.observe(y, self.h, self.travelled)
                if signals or stepper.finished or not is_plain or self._work.calls >= most_calls or abs(x) > LAST_X:
                    return signals
                passed.append((x, self._xi0 + (x - self._x0), y))
            return FAILED
        finally:
            if passed:
                output.add_points(passed)
