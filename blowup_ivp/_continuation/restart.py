"""Start the user's equation anew from another point: for the next segment, or for a `Trajectory` with no output."""

from dataclasses import replace

from .._asymptotics.law import SingularPoint
from .._common.arrays import Array
from .._driver.runs import Runs
from .._output.ending import Cause
from .._problem.jacobian import Jacobian
from .._problem.options import COMMON_OPTIONS, Options, Request, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Span


def default_method(given: Options, tolerance: Tolerance) -> Options:
    """Return the same options at this tolerance, with no stepper and no transformation named."""
    common = {name: value for name, value in given.for_stepper.items() if name in COMMON_OPTIONS}
    return replace(
        given, tolerance=tolerance, tolerance_given=True, stepper=None, for_stepper=common, method="nonlocal", g=None
    )


def restarted(runs: Runs, span: Span, y: Array, options: Options, request: Request | None = None) -> Runs:
    """Return the runs of the same equation from the state y at the start of `span`, on the same budget of calls."""
    rhs = RightHandSide(replace(runs.rhs.problem, span=span, y0=y), runs.rhs.work, checked=False)
    if options.first_step is not None:  # it suited the first start, and may not fit into what is left of the span
        others = {name: value for name, value in options.for_stepper.items() if name != "first_step"}
        options = replace(options, first_step=None, for_stepper=others)
    return Runs(rhs, Jacobian(rhs, options.jacobian, like=runs.jacobian), options, request or Request())


class Trajectory:
    """The solution through (x, y), which is integrated only as far as it is asked for, and keeps no output.

    Its states must be asked for in the order in which it reaches them.
    """

    def __init__(self, runs: Runs, x: float, y: Array, tolerance: Tolerance) -> None:
        self.x, self.y = x, y
        self._runs = restarted(runs, Span(x, runs.span.end), y, default_method(runs.options, tolerance))
        self._run = self._runs.new(tolerance)

    def state_at(self, x: float) -> Array | None:
        """Return the state at x, or None if the solution ends before x."""
        run = self._run
        if x == self.x:
            return self.y
        if run.cause not in (Cause.RUNNING, Cause.ARRIVED):
            return None
        if run.here.position.distance_to(x, self._runs.span.direction) > 0:
            run.until(x)
            if run.finish().cause != Cause.ARRIVED:
                return None
        return self._runs.rhs.problem.native(run.kernel.state())

    def next_singularity(self) -> SingularPoint | None:
        """Integrate on to the next singularity and return it, or None if there is none in the span."""
        run = self._run
        if run.cause == Cause.ARRIVED and run.stop != self._runs.span.end:
            run.until(self._runs.span.end)
        return run.finish().singular
