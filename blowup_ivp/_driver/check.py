"""The check of the ordinary run: a transformed run from the start, which shares neither its steps nor its errors."""

import math
from dataclasses import replace

from .._integrator.run import Run
from .._output.collector import OutputCollector
from .._output.ending import Cause
from .._problem.options import Tolerance
from . import accuracy
from .judgement import judge
from .refinement import SingleChecker
from .runs import Finished, Runs, log

# A check may cost this many calls, plus this many for each of the ordinary run's.
CHECK_CALLS = 6000
CHECK_RATIO = 4


class Check:
    """It can be taken further each time the ordinary run pauses. `has_output` says that it may become the answer."""

    def __init__(self, runs: Runs, has_output: bool, reach: float | None = None) -> None:
        self._runs, self._work, self._has_output = runs, runs.rhs.work, has_output
        self._logged: Run | None = None
        self.calls = len(runs.rhs.samples)  # those that tested `fun`
        self._begin(replace(accuracy.loosest(runs.options.tolerance), reach=reach))

    def _begin(self, tolerance: Tolerance) -> None:
        self._output: OutputCollector | None = self._runs.output() if self._has_output else None
        self.run = self._runs.new(tolerance, self._output)

    def result(self) -> Finished:
        return Finished(self.run.ending(), self.run.tolerance, self._output)

    def grazes(self) -> bool:
        """Whether it has ended so near a singularity that the stepper's errors cannot tell them apart."""
        return bool(accuracy.grazes(self.run.ending(), self._runs.span, self._runs.options.tolerance.rtol))

    def close(self) -> None:
        if self.run is not self._logged and self.run.calls:
            log(self.run, "check")
        self._logged = self.run

    def look_ahead(self, travelled: float, ordinary_calls: float) -> None:
        """Go past |x - x0| = `travelled`, if that is affordable, and on for as long as a singularity is closing."""
        run, before = self.run, self._work.calls
        limit = before + self._allowance(ordinary_calls)
        while not run.cause and ((self._work.calls < limit and run.here.travelled < travelled) or run.is_closing):
            run.advance(float(run.calls + (limit - self._work.calls) / 2), travelled)
        self.calls += self._work.calls - before

    def up_to(self, stop: float, ordinary_calls: float) -> None:
        """Go to where the ordinary run has ended, and start again for as long as a doubt calls for it."""
        runs, earlier = self._runs, None
        while True:
            if not self.run.cause:
                if self.run.here.position.distance_to(stop, runs.span.direction) <= 0:
                    self.run.cause = Cause.ARRIVED
                else:
                    self.run.until(stop)
            self.look_ahead(math.inf, ordinary_calls)
            ending, tolerance, before = self.run.ending(), self.run.tolerance, self._work.calls
            if not ending.cause and earlier is not None:  # the doubt is too dear to settle, and that run saw it all
                self.close()
                self.run, self._output = earlier
                self._logged = self.run
            if not accuracy.ends_regularly(ending) or self.grazes():
                return
            judged = judge(SingleChecker(runs, self._allowance(ordinary_calls)), ending, tolerance, None, 1.0)
            self.calls += self._work.calls - before
            tighter = accuracy.tighter(tolerance) if judged.is_doubtful else None
            if (again := accuracy.without_floor(tolerance) if judged.needs_no_floor else tighter) is None:
                return
            self.close()
            earlier = None if judged.needs_no_floor else (self.run, self._output)
            self._begin(again)

    def _allowance(self, ordinary_calls: float) -> float:
        """What is left, less one step's worth, since the last step is finished."""
        return CHECK_CALLS + CHECK_RATIO * ordinary_calls - self.calls - accuracy.CALLS_PER_ATTEMPT
