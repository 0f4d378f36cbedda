"""Decide which passes to make over a problem, until its verdict and x* can be trusted."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._asymptotics.law import Singularity
from .._common.outcome import Outcome
from .._integrator.run import TransformedRun, start_of
from .._output import messages as _ending
from .._output.collector import OutputCollector, Request
from .._output.messages import Ending
from .._problem.options import SolverOptions
from .._problem.problem import BudgetSpentError, Problem
from .._stepping.weights import LOOSEST_RTOL
from . import accuracy as _accuracy
from .check_run import error_of_named, error_of_own
from .ordinary import OrdinaryRun

# An atol that leaves every component under relative control.
NO_ATOL = 1e-290
# A solution that sank below atol and rose again is checked with atol scaled by this.
DIP_ATOL = 1e-30


@dataclass
class Pass:
    control: SolverOptions
    recorder: OutputCollector
    ending: Ending
    own: bool = False  # whether all of its steps were the default method's
    error: float = math.inf  # of x*


class Driver:
    """Solves by the default method. `xi0` labels the start."""

    def __init__(self, problem: Problem, control: SolverOptions, request: Request, xi0: float = 0.0) -> None:
        self._problem, self._control, self._request, self._xi0 = problem, control, request, xi0
        self._recorders: list[OutputCollector] = []

    def solve(self) -> Pass:
        problem = self._problem
        try:
            return self._confirm(self._first_pass())
        except BudgetSpentError:
            recorder = self._furthest()
            return Pass(self._control, recorder, _ending.budget_spent(recorder.position.x, problem.max_nfev))

    def _first_pass(self) -> Pass:
        problem, control = self._problem, self._control
        if problem.span.start != problem.span.end and len(problem.y0):
            if not problem.starts_finite:
                return Pass(control, self._new_recorder(), _ending.not_finite(problem.span.start))
            if self._needs_no_plain_pass():
                return self._transformed_pass(control)
        recorder = self._new_recorder()
        plain = OrdinaryRun(problem, control, recorder)
        first = Pass(control, recorder, plain.run())
        if first.ending.outcome is Outcome.OVERFLOW:  # that verdict needs all the decades before it
            return self._transformed_pass(control)
        if first.ending.singularity is None and plain.may_have_missed():
            control = replace(control, atol=control.atol * (DIP_ATOL if plain.dipped() else 1.0))
            if self._is_singular_before(recorder.position.x, control):
                self._control = control
                return self._transformed_pass(control)
        return first

    def _is_singular_before(self, x: float, control: SolverOptions) -> bool:
        problem = self._problem
        if x == problem.span.start or not len(problem.y0):
            return False
        ending = TransformedRun(problem, control, start_of(problem)).run_until(x)
        return ending is not None and ending.singularity is not None

    def _needs_no_plain_pass(self) -> bool:
        """Whether solve_ivp's own answer is not promised, or (atol=0 on a zero) does not exist."""
        control = self._control
        if control.stepper is None and control.is_tight:
            return True
        if control.fixed_step or control.atol.all():
            return False
        return bool(((control.atol[:: self._problem.parts] == 0) & (self._problem.y0 == 0)).any())

    def _transformed_pass(self, control: SolverOptions) -> Pass:
        problem, recorder = self._problem, self._new_recorder()
        control = control.at(min(control.rtol, LOOSEST_RTOL))
        return Pass(
            control, recorder, TransformedRun(problem, control, start_of(problem), recorder).run(), own=True
        )

    def _new_recorder(self) -> OutputCollector:
        """Of earlier passes only the furthest is kept, in case the budget ends the later ones."""
        kept = [self._furthest()] if self._recorders else []
        self._recorders = [*kept, OutputCollector(self._problem, self._request, self._xi0)]
        return self._recorders[-1]

    def _furthest(self) -> OutputCollector:
        return max(self._recorders, key=lambda recorder: self._problem.travelled(recorder.position))

    def _confirm(self, best: Pass) -> Pass:
        """Tighten the tolerance until the verdict stands, or can be tightened no further."""
        control, previous = self._control, None
        if (best.ending.singularity or self._grazes(best)) and not control.fixed_step:
            if not control.tolerance_given:
                previous, best = best, self._transformed_pass(control.at(_accuracy.ACCURATE_RTOL))
            elif control.stepper is None and not best.own:
                previous, best = best, self._transformed_pass(control)
        lost = None  # a pass whose singularity the next did not meet
        while True:
            singularity = best.ending.singularity
            flipped = singularity is None and previous is not None and previous.ending.singularity is not None
            lost = previous if flipped else lost
            if singularity is None:
                doubtful = best.ending.outcome is Outcome.COMPLETED and (flipped or self._grazes(best))
            else:
                doubtful = self._measure(best, singularity, previous)
            tighter = self._tighter(best) if doubtful and not control.fixed_step else None
            if tighter is None:
                return self._with_doubts(best, lost, flipped)
            previous, best = best, self._transformed_pass(tighter)

    def _tighter(self, done: Pass) -> SolverOptions | None:
        """If x* moves about, a solution that sank below atol is the first suspect, and rtol the next."""
        control = done.control
        if done.ending.singularity is not None and control.atol.max() > NO_ATOL:
            x_star, distance = self._locate(done.ending.singularity)
            if not _accuracy.accurate_enough(done.error, x_star, distance, tolerance_given=True):
                return replace(control, atol=np.minimum(control.atol, NO_ATOL))
        rtol = _accuracy.tighter(control.rtol)
        return None if rtol is None else control.at(rtol)

    def _with_doubts(self, best: Pass, lost: Pass | None, flipped: bool) -> Pass:
        """Put into the ending what doubts remain."""
        ending, direction = best.ending, self._problem.direction
        if ending.singularity is not None:
            x_star, distance = self._locate(ending.singularity)
            if not _accuracy.accurate_enough(best.error, x_star, distance, tolerance_given=True):
                return replace(best, ending=_ending.undecided(x_star))
        elif ending.outcome is Outcome.COMPLETED and self._grazes(replace(best, control=self._control)):
            ending.message += " " + _ending.grazed(ending.left)
        elif lost is not None and lost.ending.singularity is not None and ending.left == math.inf:
            x_star = lost.ending.singularity.position(direction).x
            if flipped and ending.outcome is Outcome.COMPLETED:
                return replace(best, ending=_ending.undecided(x_star))
            ending.message += " " + _ending.changed_verdict(x_star, lost.control.rtol)
        return best

    def _grazes(self, done: Pass) -> bool:
        travelled = self._problem.travelled(done.recorder.position)
        return bool(_accuracy.grazes(done.ending.left, travelled, done.control.rtol))

    def _locate(self, singularity: Singularity) -> tuple[float, float]:
        """x*, and its distance from the start."""
        position = singularity.position(self._problem.direction)
        return position.x, self._problem.travelled(position)

    def _measure(self, done: Pass, singularity: Singularity, previous: Pass | None) -> bool:
        """Give a pass its error bar, and say whether a tighter pass is called for."""
        problem, control = self._problem, done.control
        x_star, distance = self._locate(singularity)
        if done.own:
            earlier = previous.ending.singularity if previous is not None and previous.own else None
            integration = error_of_own(problem, control, singularity, done.ending.shift, earlier)
        else:
            integration = error_of_named(problem, control, singularity, done.ending.shift)
        done.error = float(_accuracy.error_bar(integration, singularity.left_error, x_star, distance))
        accurate = _accuracy.accurate_enough(integration, x_star, distance, self._control.tolerance_given)
        t_eval = self._request.t_eval
        nearest = math.inf if t_eval is None else abs(t_eval.astype(float) - x_star).min(initial=math.inf)
        return not accurate or min(problem.direction * (problem.span.end - x_star), nearest) < done.error
