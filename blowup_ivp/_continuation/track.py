"""A solution that is carried from one singularity to the next, with no output."""

from dataclasses import replace

import numpy as np

from .._asymptotics.law import SingularPoint
from .._common.arrays import Array
from .._driver.runs import Runs
from .._output.ending import Cause
from .._output.solution import Solution
from .._problem.jacobian import Jacobian
from .._problem.options import COMMON_OPTIONS, Options, Request, Tolerance
from .._problem.rhs import RightHandSide
from .._problem.span import Span
from .._starts.joined import regular_start


def default_method(given: Options, tolerance: Tolerance) -> Options:
    """The same options, with no stepper and no transformation named."""
    common = {name: value for name, value in given.for_stepper.items() if name in COMMON_OPTIONS}
    return replace(
        given, tolerance=tolerance, tolerance_given=True, stepper=None, for_stepper=common, method="nonlocal", g=None
    )


def restarted(runs: Runs, span: Span, y: Array, options: Options, request: Request | None = None) -> Runs:
    """The same equation from another start, on the same budget."""
    rhs = RightHandSide(replace(runs.rhs.problem, span=span, y0=y), runs.rhs.work, checked=False)
    if options.first_step is not None:  # it suited the first start, and may not fit into what is left of the span
        others = {name: value for name, value in options.for_stepper.items() if name != "first_step"}
        options = replace(options, first_step=None, for_stepper=others)
    return Runs(rhs, Jacobian(rhs, options.jacobian, like=runs.jacobian), options, request or Request())


class Track:
    """The solution through (x, y), which is asked for its states in the order in which it reaches them."""

    def __init__(self, runs: Runs, x: float, y: Array, tolerance: Tolerance) -> None:
        self.x, self.y, self.tolerance = x, y, tolerance
        self._runs = restarted(runs, Span(x, runs.span.end), y, default_method(runs.options, tolerance))
        self._run = self._runs.new(tolerance)

    def state_at(self, x: float) -> Array | None:
        """None if the solution ends before x."""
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

    def singular(self) -> SingularPoint | None:
        """The next singularity, if there is one in the span."""
        run = self._run
        if run.cause == Cause.ARRIVED and run.stop != self._runs.span.end:
            run.until(self._runs.span.end)
        return run.finish().singular


class NearSide:
    """The states of a piece before its singularity, more accurate than its interpolants would give them."""

    def __init__(self, runs: Runs, piece: Solution, tolerance: Tolerance) -> None:
        self._runs, self._tolerance = runs, tolerance
        self.start, y = regular_start(piece)
        self._x, self._y = np.array([self.start]), y[:, None]
        if piece.output.request.t_eval is None and piece.rtol <= tolerance.rtol and not runs.options.uses_paper:
            x, _, y = piece.output.columns()
            is_regular = runs.span.direction * (x - self.start) >= 0
            self._x, self._y = x[is_regular], y[:, is_regular]
        self._track: Track | None = None

    def state_at(self, x: float) -> Array | None:
        """Solves on from the last known point before x, which is never before an earlier x."""
        direction = self._runs.span.direction
        i = max(int(np.count_nonzero(direction * (x - self._x) >= 0)) - 1, 0)
        if self._track is None or self._track.x != self._x[i]:
            self._track = Track(self._runs, float(self._x[i]), self._y[:, i].copy(), self._tolerance)
        return self._track.state_at(x)
