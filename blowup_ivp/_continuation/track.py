"""A solution that is carried from one singularity to the next, with no output."""

from dataclasses import replace

from .._asymptotics.law import SingularPoint
from .._common.arrays import Array
from .._driver.runs import Runs
from .._output.ending import Cause
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Request, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Span


def restarted(runs: Runs, span: Span, y: Array, tolerance: Tolerance, request: Request | None = None) -> Runs:
    """The same equation from another start, by the default method and on the same budget."""
    rhs = RightHandSide(replace(runs.rhs.problem, span=span, y0=y), runs.rhs.work, checked=False)
    given = runs.options
    options = Options(tolerance, max_step=given.max_step, max_nfev=given.max_nfev, jacobian=given.jacobian)
    return Runs(rhs, Jacobian(rhs, given.jacobian, like=runs.jacobian), options, request or Request())


class Track:
    """The solution through (x, y), which is asked for its states in the order in which it reaches them."""

    def __init__(self, runs: Runs, x: float, y: Array, tolerance: Tolerance) -> None:
        self.x, self.y, self.tolerance = x, y, tolerance
        self._runs = restarted(runs, Span(x, runs.span.end), y, tolerance)
        self._run = self._runs.new(tolerance)

    def state_at(self, x: float) -> Array | None:
        """None if the solution ends before x."""
        run = self._run
        if run.cause not in (Cause.RUNNING, Cause.ARRIVED):
            return None
        if run.here.position.distance_to(x, self._runs.span.direction) > 0:
            run.until(x)
            if run.finish().cause != Cause.ARRIVED:
                return None
        return self._runs.rhs.problem.native(run.kernel.state())

    def singular(self) -> SingularPoint | None:
        """The next singularity, if there is one in the span."""
        run = self._run
        if run.cause == Cause.ARRIVED and run.stop != self._runs.span.end:
            run.until(self._runs.span.end)
        return run.finish().singular
