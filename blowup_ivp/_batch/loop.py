"""Take every member of a family through one run. Members leave the arrays as they end."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._common.arrays import Array, as_real
from .._common.each import Each, where
from .._common.members import gather, select
from .._driver.accuracy import CALLS_PER_ATTEMPT
from .._driver.log import LOGGER
from .._integrator.run import Run
from .._output.ending import Cause, Ending
from .._problem.options import Options, Tolerance
from .._problem.span import Point, Position, Span
from .family import Family
from .load import Load
from .output import BatchOutput
from .raising import MAX_RAISES
from .slopes import FamilySlopes


class Ended(NamedTuple):
    """How each member's run ended."""

    ending: Ending
    y: Array
    top_speed: Array
    pause: Each  # as in a `NearMiss`
    calls: Array  # of this run and those before it
    complaint: Array  # the message, if it ended because `fun` raised; else False
    is_straggler: Array


class Runner:
    """Makes the runs of one chunk."""

    def __init__(self, span: Span, options: Options, load: Load) -> None:
        self.span, self.options, self._load = span, options, load

    def run(
        self,
        family: Family,
        tolerance: Tolerance,
        calls: Each,
        purpose: str,
        slope: Array | None = None,
        output: BatchOutput | None = None,
        stop: Each | None = None,
    ) -> Ended:
        """A member that needs anything that only the single solver has ends with a cause after `Cause.ENDLESS`."""
        options, rhs, y0 = self.options, FamilySlopes(family, calls), np.array(as_real(family.y0))
        if tolerance.reach is None:  # that of a later piece is the whole span too
            tolerance = replace(tolerance, reach=abs(self.span.end - self.span.start))
        start = Point(Position(family.span.start, 0.0), y0, rhs(family.span.start, y0) if slope is None else slope)
        run = Run(rhs, None, options, tolerance, start, output, dense=output is not None and output.has_points)
        if stop is not None:
            run.until(stop)
        run.cause = where(np.asarray(np.isfinite(start.slope).all(axis=0)), run.cause, Cause.NOT_FINITE)
        ended = self._finish(run, len(family))
        most = np.max(ended.ending.calls)
        LOGGER.debug("%s: %d members together, rtol=%.0e, up to %d calls", purpose, len(family), tolerance.rtol, most)
        return ended

    def _finish(self, run: Run, count: int) -> Ended:
        members, budget = np.arange(count), self.options.max_nfev
        parts: list[tuple[Array, Ended]] = []
        while True:
            rhs, is_left = cast(FamilySlopes, run.kernel.rhs), not self._load.allows_step(len(members))
            is_spent = budget is not None and rhs.calls + CALLS_PER_ATTEMPT > budget
            trouble = where(rhs.raises >= MAX_RAISES, Cause.NOT_FINITE, where(is_spent, Cause.EXPLAINED, run.trouble))
            run.cause = where(run.cause == Cause.RUNNING, trouble, run.cause)
            if is_left or np.count_nonzero(run.cause):
                is_running = np.broadcast_to(run.cause == Cause.RUNNING, len(members))
                leaving, staying = np.flatnonzero(is_left | ~is_running), np.flatnonzero(is_running & (not is_left))
                parts.append((members[leaving], select(_summary(run, is_running), leaving)))
                if not len(staying):
                    return cast(Ended, gather(parts, count))
                run.forget_step()
                run, members = select(run, staying), members[staying]
            run.attempt()


def _summary(run: Run, is_running: Array) -> Ended:
    rhs, ending = cast(FamilySlopes, run.kernel.rhs), run.ending()
    y = run.kernel.state() if run.output is None else cast(BatchOutput, run.output).y
    is_barred = (ending.cause == Cause.NOT_FINITE) & (rhs.raised_at >= rhs.span.direction * ending.position.x)
    return Ended(
        ending._replace(cause=where(is_running, Cause.EXPLAINED, ending.cause)),
        y,
        run.kernel.top_speed(),
        run.sensitivity.pause,
        np.broadcast_to(rhs.calls, len(is_running)),
        np.where(is_barred & ~is_running, rhs.complaint, False),
        is_running,
    )
