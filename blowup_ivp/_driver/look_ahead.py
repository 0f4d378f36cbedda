"""Look ahead of the ordinary run with a transformed one, which never disturbs it.

Where that is affordable, one run from the start serves every look-ahead. It shares neither steps nor
errors with the ordinary run, and if it meets a singularity it is the result, or the check of the result.
"""

import math

import numpy as np

from .._common.arrays import Array
from .._integrator.run import Run
from .._output.collector import OutputCollector
from .._output.ending import Cause
from .._problem.options import Request, Tolerance, is_implicit
from .._problem.span import Point, Position
from . import accuracy
from .refinement import miss_is_real
from .runs import Finished, Runs

# A transformed run makes up to about this many calls for each of an ordinary one.
COST_RATIO = 3.0
# One that has no singularity in sight gives up at this many times its share of calls.
OVERRUN = 4.0
# An approach of four decades multiplies an explicit stepper's errors as much, if it turns away.
SHARP_EFOLDS = 9.0
# The ordinary run has left the solution if its slope is this many times any that a look-ahead has seen.
SPOILT = 100.0


class LookAhead:
    """Each method that looks says whether the ordinary run is to be given up."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._span, options = runs, runs.span, runs.options
        self.tolerance = accuracy.loosest(options.tolerance)
        self._asked_rtol = options.tolerance.rtol
        self._run: Run | None = None
        self._output: OutputCollector | None = None
        self._caught_up_at = 0.0  # the ordinary run's calls when `_run` was last ahead of it
        self._is_useless = False  # as where it stalls, and the ordinary run may not
        self._has_sign = True
        self.calls = 0
        self.reached = 0.0  # |x - x0| up to which nothing has been found
        self.top_speed = abs(runs.start.slope)

    def result(self) -> Finished | None:
        """The run from the start, if it has the output or has located the end of the solution."""
        run = self._run
        if run is None or not (self._output or run.trouble == Cause.CHATTERS or run.ending().has_located_end):
            return None
        return Finished(run.finish(), self.tolerance, self._output)

    def is_spoilt(self, steepest: float, travelled: float) -> bool:
        ahead = self._run is not None and not self._is_useless and self._run.here.travelled >= travelled
        return ahead and steepest > SPOILT * self.top_speed.max()

    def after_growth(self, before: tuple[float, Array], travelled: float, ordinary_calls: float) -> bool:
        """`before` is a point of the ordinary run from before the growth."""
        if self.is_affordable(ordinary_calls):
            return self.from_start(travelled, ordinary_calls)
        x, y = before
        start = Point(Position(x, 0.0), y, self._runs.rhs(x, y))
        if not np.isfinite(start.slope).all():
            return False
        run = self._runs.new(self.tolerance, start=start)
        sharp = self._advance(run, travelled, 0.0, ordinary_calls)
        return sharp or run.cause == Cause.SINGULAR

    def after_pause(self, activity: float, travelled: float, ordinary_calls: float) -> bool:
        return self.is_affordable(ordinary_calls) and self.from_start(travelled, ordinary_calls, activity / 2)

    def in_case(self, travelled: float, ordinary_calls: float) -> bool:
        """With no sign of a singularity, look as far as is affordable, and take no dear steps of a stiff run."""
        self._has_sign = False
        return self.from_start(travelled, ordinary_calls)

    def from_start(self, travelled: float, ordinary_calls: float, activity: float = 0.0) -> bool:
        """Go past `travelled`, and past any pause in which the activity is below that given."""
        while not self._is_useless:
            if self._run is None:
                self._begin(self.tolerance)
            run = self._run
            assert run is not None
            sharp = self._advance(run, travelled, activity, ordinary_calls)
            ending, self._caught_up_at = run.ending(), ordinary_calls
            if ending.cause in (Cause.SINGULAR, Cause.OVERFLOW) or ending.at_boundary:
                return True
            if accuracy.ends_regularly(ending) and accuracy.grazes(ending, self._span, self._asked_rtol):
                return True
            if ending.cause > Cause.SINGULAR or run.trouble:
                self._is_useless = True
            elif sharp or (ending.regrows and not self.tolerance.has_floor):
                return True
            elif ending.regrows:
                self._begin(accuracy.without_floor(self.tolerance))
            else:
                break
        return False

    def after_near_miss(self, ordinary_calls: float) -> bool:
        """Repeat the run from the start more tightly for as long as its last near miss may not be one."""
        while self._run is not None and not self._is_useless:
            tighter, covered = accuracy.tighter(self.tolerance), self.covered
            if tighter is None or miss_is_real(self._runs, self._run.ending(), self.tolerance, ordinary_calls):
                break
            self._begin(tighter)
            if self.from_start(covered, ordinary_calls):
                return True
        return False

    @property
    def covered(self) -> float:
        """|x - x0| of the run from the start."""
        return 0.0 if self._run is None else math.inf if self._run.cause else float(self._run.here.travelled)

    def is_affordable(self, ordinary_calls: float) -> bool:
        cost = self.calls + COST_RATIO * (ordinary_calls - self._caught_up_at)
        return not self._is_useless and cost <= accuracy.affordable_calls(ordinary_calls)

    def _begin(self, tolerance: Tolerance) -> None:
        """With no tolerance given it can only be the check, and needs no more output than its events."""
        runs, events = self._runs, self._runs.request.events
        output: OutputCollector | None
        if runs.options.tolerance_given:
            self._output = output = runs.output()
        else:
            output = OutputCollector(runs.rhs.problem, Request(events=events)) if events else None
        self.tolerance, self._run = tolerance, runs.new(tolerance, output)

    def _advance(self, run: Run, travelled: float, activity: float, ordinary_calls: float) -> bool:
        """Step past `travelled` until no slope rises. Says whether a sharp approach turned away."""
        work, before = self._runs.rhs.work, self._runs.rhs.work.calls
        limit = before + OVERRUN * (accuracy.DOUBT_CALLS + COST_RATIO * ordinary_calls)
        if not self._has_sign:
            limit = before + accuracy.affordable_calls(ordinary_calls) - self.calls
        last, efolds, resumed = run.report, 0.0, False
        while not (run.cause or run.trouble):
            run.attempt()
            report, (_, reached, _, fit) = run.report, run.here
            if fit.converging:
                efolds = max(efolds, fit.efolds)
            elif work.calls > limit or (run.is_stiff and not self._has_sign):
                break
            elif report is not last and last is not None and reached > travelled:
                resumed = resumed or report.activity >= activity
                if resumed and report.steepest <= last.steepest and report.activity <= last.activity:
                    break
            last = report
        self.calls += work.calls - before
        if run.cause != Cause.SINGULAR:
            self.reached = math.inf if run.cause else max(self.reached, run.here.travelled)
            self.top_speed = np.maximum(self.top_speed, run.kernel.components().top_speed)
        # An implicit stepper that was asked for by name copes with sharp features, or fails by itself.
        return efolds > SHARP_EFOLDS and not is_implicit(self._runs.options.stepper)
