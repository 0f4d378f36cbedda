"""Take all members of a family through one run of the integrator, in one array, which each leaves as it ends.

`chain` makes the runs of a solution with a `Runner`, and `review` makes the runs that check them.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._asymptotics.fit import Fit
from .._common.arrays import Array, as_real
from .._common.each import Each, where
from .._common.members import gather, select
from .._driver.accuracy import CALLS_PER_ATTEMPT
from .._driver.log import LOGGER
from .._integrator.run import Run
from .._output.ending import Cause, Ending
from .._problem.options import Options, Tolerance
from .._problem.span import Point, Position, Span
from .._stepping.kernel import Step
from .._stepping.step_size import StepSize, longest_step
from .family import Family, Spans
from .load import Load
from .output import BatchOutput
from .slopes import MAX_RAISES, FamilySlopes


class RunEnd(NamedTuple):
    """How each member's run ended."""

    ending: Ending
    y: Array  # the last state, in real components
    top_speed: Array  # the largest size of each component's derivative during the run
    pause: Each  # the least activity during the run, as in a `NearMiss`
    calls: Array  # the calls of `fun` in this run and those before it
    error_message: Array  # the message if the run ended because `fun` raised, or else False
    is_straggler: Array  # whether the member was still running when the array ceased to pay


class _LimitedStepSize(StepSize):
    """The step-size controller, with a `longest` step for each member besides the `max_step` of all."""

    def __init__(self, h: Each, max_step: float, longest: Array) -> None:
        super().__init__(h, max_step)
        self._own_limit = longest

    def plan(self, fit: Fit, travelled: Each, remaining: Each, round_off: Each, exemption: Each) -> Step:
        step = super().plan(fit, travelled, np.fmin(remaining, self._own_limit), round_off, exemption)
        return step._replace(lands=step.lands & (remaining <= self._own_limit))


class _ArrayRun(Run):
    """A run in which each member may have a longest step of its own."""

    def limit_steps(self, max_step: float, longest: Array) -> None:
        """Give each member a longest step of its own. This must come before the first step."""
        self._step_size = _LimitedStepSize(self._step_size.h, max_step, longest)


class Runner:
    """The maker of all runs of one chunk, which share its whole span, its options and its `Load`."""

    def __init__(self, span: Span, options: Options, load: Load) -> None:
        self.span = span
        self.options = options
        self._load = load

    def run(
        self,
        family: Family,
        tolerance: Tolerance,
        calls: Each,
        purpose: str,
        *,
        slope: Array | None = None,
        output: BatchOutput | None = None,
        stop: Each | None = None,
        reach: Array | None = None,
    ) -> RunEnd:
        """Make one run for each member. A member that needs the single solver ends with a cause after `Cause.ENDLESS`.

        `calls` counts each member's calls of `fun` so far, and `purpose` names the run in the log. `slope` is the
        derivative at the start, if it is known. The run ends at x = `stop`, if that is given. The steps are kept short
        enough for a span of length `reach`, which by default is what is left of each member's span.
        """
        options = self.options
        rhs = FamilySlopes(family, calls)
        y0 = np.array(as_real(family.y0))
        if slope is None:
            slope = rhs(family.span.start, y0)
        start = Point(Position(family.span.start, 0.0), y0, slope)
        dense = output is not None and output.has_points
        longest = None
        if tolerance.reach is None and (reach is not None or isinstance(family.span, Spans)):
            share = longest_step(self.span, tolerance.rtol, reach=1.0)
            longest = share * np.abs(family.span.end - family.x0 if reach is None else reach)
            tolerance = replace(tolerance, reach=math.inf)
        run = _ArrayRun(rhs, None, options, tolerance, start, output, dense)
        if longest is not None:
            run.limit_steps(options.max_step, longest)
        if stop is not None:
            run.until(stop)
        run.cause = where(np.asarray(np.isfinite(start.slope).all(axis=0)), run.cause, Cause.NOT_FINITE)
        ended = self._finish(run, len(family))
        most_calls = np.max(ended.ending.calls)
        LOGGER.debug(
            "%s: %d members together, rtol=%.0e, up to %d calls", purpose, len(family), tolerance.rtol, most_calls
        )
        return ended

    def _finish(self, run: Run, count: int) -> RunEnd:
        """Step the run until all of its `count` members have ended, or until the array no longer pays."""
        members = np.arange(count)
        budget = self.options.max_nfev
        parts: list[tuple[Array, RunEnd]] = []
        while True:
            rhs = cast(FamilySlopes, run.kernel.rhs)
            are_stragglers = not self._load.allows_step(len(members))
            is_spent = budget is not None and rhs.calls + CALLS_PER_ATTEMPT > budget
            trouble = where(is_spent, Cause.EXPLAINED, run.trouble)
            trouble = where(rhs.raises >= MAX_RAISES, Cause.NOT_FINITE, trouble)
            run.cause = where(run.cause == Cause.RUNNING, trouble, run.cause)
            if are_stragglers or np.count_nonzero(run.cause):
                is_running = np.broadcast_to(run.cause == Cause.RUNNING, len(members))
                leaves = are_stragglers | ~is_running
                leaving, staying = np.flatnonzero(leaves), np.flatnonzero(~leaves)
                parts.append((members[leaving], select(_run_end(run, is_running), leaving)))
                if not len(staying):
                    ended: RunEnd = gather(parts, count)
                    return ended
                run.forget_step()
                run, members = select(run, staying), members[staying]
            run.attempt()


def _run_end(run: Run, is_running: Array) -> RunEnd:
    """Return how each member's run ends if it leaves the array now. One that is still running is a straggler."""
    rhs = cast(FamilySlopes, run.kernel.rhs)
    ending = run.ending()
    y = run.kernel.state() if run.output is None else cast(BatchOutput, run.output).y
    has_raised = (ending.cause == Cause.NOT_FINITE) & (rhs.raised_at >= rhs.span.direction * ending.position.x)
    return RunEnd(
        ending=ending._replace(cause=where(is_running, Cause.EXPLAINED, ending.cause)),
        y=y,
        top_speed=run.kernel.top_speed(),
        pause=run.sensitivity.pause,
        calls=np.broadcast_to(rhs.calls, len(is_running)),
        error_message=np.where(has_raised & ~is_running, rhs.error_message, False),
        is_straggler=is_running,
    )
