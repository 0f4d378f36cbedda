"""solve_ivp's own answer, unless its check overrules it."""

import math
from dataclasses import replace

from .._common.each import Count
from .._integrator.run import Run
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.rhs import BudgetSpentError
from .._problem.span import Position
from . import accuracy, equivalence, purity
from .check import Check
from .ordinary import OrdinaryRun
from .refinement import refine, singular_neighbour, spike_note
from .runs import Finished, Runs

_FINISHED = (Cause.ARRIVED, Cause.OUT_OF_FLOATS, Cause.EVENT)


class DropIn:
    def __init__(self, runs: Runs) -> None:
        self._runs, self._span, self._options = runs, runs.span, runs.options
        self._ordinary = OrdinaryRun(runs)
        self._check: Check | None = None
        self._has_paused = (
            runs.rhs.work.calls > self._ordinary.calls
        )  # whether `fun` has had calls that solve_ivp lacks
        self._unfit: str | None = None  # why no transformed run solves the same equation

    def solve(self) -> Solution:
        ordinary = self._ordinary
        try:
            while not ordinary.advance():
                if self._is_overtaken():
                    break
        except BudgetSpentError:
            ordinary.cause = Cause.BUDGET
            ordinary.is_stiff = bool(ordinary.is_explicit and self._check is not None and self._check.run.is_held_back)
        finally:
            ordinary.close()
        if ordinary.cause in _FINISHED:
            return self._checked()
        if ordinary.cause in (Cause.BUDGET, Cause.ENDLESS, Cause.TOO_STIFF):
            if self._check is not None:
                self._check.close()
            return ordinary.solution(self._reached(), *self._stiffness_note())
        return self._take_over() if self._is_fit() else self._unchecked_to_the_end()

    def solve_as_remedy(self, run: Run, most_calls: float) -> Solution | None:
        """For a transformed run that is getting nowhere. If it has ended, it was the check."""
        ordinary = self._ordinary
        try:
            while not ordinary.advance(most_calls) and ordinary.calls < most_calls:
                if ordinary.is_crawling and not ordinary.eases():
                    break
        finally:
            ordinary.close()
        if ordinary.cause not in _FINISHED:
            return None
        return (
            ordinary.solution(float(run.here.position.x), messages.check_ended(run.cause, float(run.here.position.x)))
            if run.cause
            else self._checked()
        )

    def _is_fit(self) -> bool:
        """Whether transformed runs would solve the equation that the stepper does."""
        runs, output = self._runs, self._ordinary.output
        self._unfit = self._unfit or purity.impurity(runs)
        if not (self._unfit or equivalence.holds_at(runs, float(output.position.x), output.y)):
            self._unfit = messages.OTHER_EQUATION
        return not self._unfit

    def _unchecked(self) -> Solution:
        assert self._unfit is not None
        solution = self._ordinary.solution(self._span.start)
        if solution.ending.cause == Cause.NO_STEP:
            solution = solution.undecided(Cause.UNCONFIRMED, float(solution.ending.position.x))
        is_disturbed = self._unfit is messages.HAS_MEMORY and self._has_paused
        return solution.noting(self._unfit, *[messages.DISTURBED] * is_disturbed)

    def _reached(self) -> float:
        """How far the check has vouched for the ordinary run."""
        xs = self._span.start if self._check is None else self._check.run.here.position.x, self._ordinary.mesh[-1]
        return float(min(xs, key=lambda x: self._span.direction * x))

    def _is_overtaken(self) -> bool:
        """At a pause of the ordinary run: whether what the check finds ahead makes it useless to go on."""
        ordinary, options, self._has_paused = self._ordinary, self._options, True
        if not self._is_fit():
            return False
        check = self._check = self._check or Check(self._runs, options.tolerance_given or not ordinary.is_closing)
        travelled = self._span.travelled(ordinary.output.position)
        check.look_ahead(
            float(accuracy.PAST_NEAR_MISS * travelled if ordinary.is_closing else math.inf), ordinary.calls
        )
        ending, is_explicit = check.run.ending(), ordinary.is_explicit
        ordinary.is_stiff = bool(is_explicit and check.run.is_held_back)
        if ending.cause in (Cause.SINGULAR, Cause.OVERFLOW, Cause.NOT_FINITE, Cause.NO_STEP) or ending.at_boundary:
            return self._is_same_up_to(ending.position)
        if ordinary.is_closing:  # a narrow miss multiplies an explicit stepper's errors
            return is_explicit and accuracy.has_spike(ending, accuracy.SPOILING_SPIKE)
        if ending.cause in (Cause.CHATTERS, Cause.TOO_STIFF):
            is_final = ordinary.is_crawling or self._runs.request.is_watching or ordinary.is_captured()
            return is_final and not ordinary.eases()
        return options.stepper is None and bool(ending.was_stiff) and ordinary.is_worth_replacing

    def _is_same_up_to(self, position: Position) -> bool:
        if not equivalence.holds_up_to(self._runs, position):
            self._unfit = messages.OTHER_EQUATION
        return not self._unfit

    def _checked(self) -> Solution:
        """The ordinary run has finished."""
        runs, ordinary, span = self._runs, self._ordinary, self._span
        if runs.rhs.problem.is_trivial:
            return ordinary.solution(None)
        if not self._options.check:
            return ordinary.solution(self._reached())
        try:
            if not self._is_fit():
                return self._unchecked()
            stop = span.end if ordinary.cause == Cause.OUT_OF_FLOATS else float(ordinary.output.position.x)
            check = self._check = self._check or Check(runs, False, abs(stop - span.start))
            runs.rhs.is_lenient = True
            try:
                is_at_boundary = ordinary.cause == Cause.EVENT and ordinary.is_at_boundary()
                if not is_at_boundary:
                    check.up_to(float(stop), ordinary.calls)
            finally:
                runs.rhs.is_lenient = False
            found = check.result()
            is_suspect = is_at_boundary or self._is_suspect(check)
            if (purity.writes(runs) or not (is_suspect or found.ending.cause in _FINISHED)) and not self._is_fit():
                return self._unchecked()
        except BudgetSpentError:
            return self._vouched(Cause.BUDGET)
        if not is_suspect:
            return self._vouched(found.ending.cause)
        is_near_end = is_at_boundary or check.grazes()
        ours = self._take_over(is_near_end)
        if self._unfit or is_near_end or ours.ending.at_boundary:
            return ours
        if ours.ending.cause in (Cause.SINGULAR, Cause.OVERFLOW, Cause.EXPLAINED):
            return ours
        if ours.ending.cause in _FINISHED:
            return ours if found.ending.cause == Cause.SINGULAR else ordinary.solution(None, *ours.notes)
        return self._vouched(ours.ending.cause)

    def _is_suspect(self, check: Check) -> bool:
        """Whether the check's ending may overrule the stepper's."""
        runs, found = self._runs, check.result()
        ending = found.ending
        if accuracy.ends_regularly(ending):
            is_near = check.grazes() or ending.at_boundary
            return bool(is_near or (ending.regrows and singular_neighbour(runs, found) is not None))
        is_blocked = runs.request.is_watching and (ending.has_located_end or check.run.trouble == Cause.CHATTERS)
        return ending.cause in (Cause.SINGULAR, Cause.OVERFLOW, Cause.NO_STEP) or is_blocked

    def _vouched(self, cause: Count) -> Solution:
        """The stepper's answer, with what its check has to say. That has ended for this cause."""
        ordinary, check = self._ordinary, self._check
        if check is not None:
            check.close()
        if check is None or cause not in _FINISHED:
            return ordinary.solution(self._reached(), messages.check_ended(cause, self._reached()))
        ending = check.run.ending()
        ordinary.is_stiff = self._was_held_back(ending)
        return ordinary.solution(None, *spike_note(self._runs, ending), *self._stiffness_note())

    def _was_held_back(self, ours: Ending) -> bool:
        """Whether stiffness has made the stepper far dearer than this run."""
        ordinary = self._ordinary
        return bool(ordinary.is_explicit and ours.was_stiff and ordinary.calls > accuracy.DEAREST_CALLS + ours.calls)

    def _stiffness_note(self) -> tuple[str, ...]:
        note = messages.STIFF if self._runs.jacobian.affordable else messages.STIFF_AND_LARGE
        return (note,) * self._ordinary.is_stiff

    def _take_over(self, is_near_end: bool = False) -> Solution:
        """Solve by transformed runs alone. `is_near_end` says that the answer deserves the accuracy of an x*."""
        runs, ordinary, is_given = self._runs, self._ordinary, self._options.tolerance_given
        runs.discard(ordinary.output)
        solution = refine(runs, *self._best_runs(is_near_end))
        if not (self._is_fit() and self._is_same_up_to(solution.ending.position)):
            return self._unchecked_to_the_end()
        ending, is_named = solution.ending, self._options.stepper is not None
        is_repaired = ordinary.cause > Cause.EVENT and accuracy.ends_regularly(ending) and ending.ahead == math.inf
        ordinary.is_stiff = is_named and self._was_held_back(ending)
        is_tighter = is_given and solution.rtol < self._options.tolerance.rtol
        return solution.noting(*[messages.SPOILT] * bool(is_repaired and is_tighter), *self._stiffness_note())

    def _unchecked_to_the_end(self) -> Solution:
        """The ordinary run may have been given up, and is then made again."""
        if not self._ordinary.cause:
            self._ordinary = ordinary = OrdinaryRun(self._runs)
            while not ordinary.advance():
                pass
            ordinary.close()
        return self._unchecked()

    def _best_runs(self, is_near_end: bool) -> tuple[Finished, Finished | None]:
        """A run with output, and a looser one. With no rtol given, the check's will do unless the solution ends."""
        runs, ordinary, accurate = self._runs, self._ordinary, accuracy.first_tolerance(self._options)
        check = self._check or Check(runs, True)
        if ordinary.cause not in _FINISHED or check.result().output is not None:
            check.run.finish()
        check.close()
        best = check.result()
        if (ordinary.cause == Cause.NO_STEP or ordinary.is_closing) and self._has_passed_by(best.ending):
            runs.mesh = ordinary.mesh
            again = runs.complete(best.tolerance, purpose="check, in the stepper's steps")
            is_sooner = again.ending.has_located_end and accuracy.has_passed(best.ending, again.ending, self._span)
            best, runs.mesh = (again, runs.mesh) if is_sooner else (best, ())
        if (is_near_end or best.ending.has_located_end) and best.tolerance.rtol > accurate.rtol:
            rtol = max(min(accurate.rtol, accuracy.TIGHTER * best.tolerance.rtol), accuracy.TIGHTEST_RTOL)
            tolerance = replace(
                runs.options.tolerance.at(rtol), has_floor=best.tolerance.has_floor, reach=best.tolerance.reach
            )
            return runs.complete(tolerance), best if best.ending.cause else None
        if best.output is None or (ordinary.cause in _FINISHED and best.ending.cause == Cause.ARRIVED):
            return runs.complete(best.tolerance), None
        return best, None

    def _has_passed_by(self, ending: Ending) -> bool:
        """Whether a run has gone by the place where the stepper stopped, with no sign of what stopped it."""
        stopped = self._ordinary.solution(None).ending
        return accuracy.has_passed(ending, stopped, self._span, accuracy.PAST_NEAR_MISS) and not accuracy.has_spike(
            ending, accuracy.USELESS_ERROR
        )
