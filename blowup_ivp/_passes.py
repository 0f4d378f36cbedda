"""Decide which passes to make over a problem, until its verdict and x* can be trusted."""

import math
from dataclasses import dataclass, replace

import numpy as np

from . import _accuracy, _ending
from ._chase import LOOSEST_RTOL, Chase, start_of
from ._control import TIGHTEST_RTOL, Control
from ._ending import Ending
from ._law import Singularity
from ._outcome import Outcome
from ._parametric import ParametricPass
from ._plain import PlainPass, grazes, scouting
from ._problem import BudgetSpentError, Problem
from ._recorder import Recorder, Request
from ._transform import Transformation

# With no stepper named, RK45 is used at tolerances looser than this, and DOP853 from here on.
HIGH_ORDER_RTOL = 1e-5
# A doubtful pass is repeated this much tighter.
TIGHTER = 1e-3
# An explicit stepper of the user's is checked against ours, this much tighter and at least this tight.
REFERENCE_GAIN = 1e-3
REFERENCE_RTOL = 1e-8
# An implicit one is checked against Radau, which is dear, and whose error falls as rtol ** 1.25.
IMPLICIT_REFERENCE_GAIN = 0.1
# Radau's error in x* is about this share of rtol, and what follows a checkpoint at most rtol's.
RADAU_ERROR = 1e-3


@dataclass
class Pass:
    control: Control
    recorder: Recorder
    ending: Ending
    own: bool = False  # whether our own stepper took all of its steps
    error: float = math.inf  # of x*


class Referee:
    def __init__(
        self, problem: Problem, control: Control, request: Request, transformation: Transformation | None
    ) -> None:
        self._problem, self._control, self._request = problem, control, request
        self._transformation = transformation
        self._recorders: list[Recorder] = []

    def solve(self) -> Pass:
        problem = self._problem
        try:
            return self._confirm(self._first_pass())
        except BudgetSpentError:
            recorder = max(self._recorders, key=lambda recorder: problem.travelled(recorder.position))
            return Pass(self._control, recorder, _ending.budget_spent(recorder.position.x, problem.max_nfev))

    def _first_pass(self) -> Pass:
        problem, control = self._problem, self._control
        if not np.isfinite(problem.f0).all():
            return Pass(control, self._new_recorder(), _ending.not_finite(problem.span.start))
        trivial = problem.span.start == problem.span.end or not len(problem.y0)
        if not trivial:
            ours = control.stepper is None and control.rtol <= HIGH_ORDER_RTOL
            unmeasurable = not control.fixed_step and ((control.atol == 0) & (start_of(problem).y == 0)).any()
            if self._transformation is not None or ours or unmeasurable:
                return self._transformed_pass(control)
        recorder = self._new_recorder()
        plain = PlainPass(problem, control, recorder)
        first = Pass(control, recorder, plain.run())
        if first.ending.singularity is None and not control.fixed_step and plain.outgrew_atol:
            check = Chase(problem, scouting(control), start_of(problem)).run()
            if check.singularity is not None:
                return self._transformed_pass(control)
        return first

    def _new_recorder(self) -> Recorder:
        xi0 = 0.0 if self._transformation is None else self._transformation.xi0
        # An earlier pass is kept only as the furthest, in case the budget ends the later ones.
        self._recorders = [*self._recorders[-1:], Recorder(self._problem, self._request, xi0)]
        return self._recorders[-1]

    def _transformed_pass(self, control: Control) -> Pass:
        problem, recorder = self._problem, self._new_recorder()
        if self._transformation is not None:
            return Pass(
                control, recorder, ParametricPass(problem, control, self._transformation, recorder).run()
            )
        own = control.stepper is None
        if own:
            control = control.at(min(control.rtol, LOOSEST_RTOL))
        return Pass(control, recorder, Chase(problem, control, start_of(problem), recorder).run(), own)

    def _confirm(self, best: Pass) -> Pass:
        """Tighten the tolerance until the verdict stands, or cannot be tightened further."""
        control = self._control
        lost: Pass | None = None  # a pass whose singularity a tighter one did not meet
        if (best.ending.singularity or self._grazes(best)) and not control.fixed_step:
            if not control.tolerance_given:
                lost, best = best, self._transformed_pass(control.at(_accuracy.ACCURATE_RTOL))
            elif control.stepper is None and not best.own and self._transformation is None:
                lost, best = best, self._transformed_pass(control)
        previous = lost
        while True:
            flipped = (
                previous is not None and bool(previous.ending.singularity) and not best.ending.singularity
            )
            if best.ending.singularity is not None:
                best.error = self._error(best, best.ending.singularity)
                doubtful = not self._accurate(best, control.tolerance_given) or self._gap(best) < best.error
            else:
                doubtful = flipped or (best.ending.outcome is Outcome.COMPLETED and self._grazes(best))
            if flipped:
                lost = previous
            if not doubtful or control.fixed_step or best.control.rtol <= self._tightest():
                return self._annotated(best, lost, flipped)
            rtol = max(best.control.rtol * TIGHTER, self._tightest())
            previous, best = best, self._transformed_pass(control.at(rtol))

    def _annotated(self, best: Pass, lost: Pass | None, flipped: bool) -> Pass:
        """Say what doubts remain."""
        ending = best.ending
        if ending.singularity is not None:
            if not self._accurate(best, tolerance_given=True):
                return replace(best, ending=_ending.undecided(self._x_star(best)))
        elif ending.outcome is Outcome.COMPLETED and self._grazes(best, self._control.rtol):
            ending.message += " " + _ending.grazed(ending.left)
        elif lost is not None and lost.ending.singularity is not None and ending.left == math.inf:
            if flipped:
                return replace(best, ending=_ending.undecided(self._x_star(lost)))
            ending.message += " " + _ending.changed_verdict(self._x_star(lost), lost.control.rtol)
        return best

    def _tightest(self) -> float:
        return TIGHTEST_RTOL if self._transformation is None else self._transformation.tightest_rtol

    def _grazes(self, done: Pass, rtol: float | None = None) -> bool:
        return grazes(done.ending, self._problem.travelled(done.recorder.position), rtol or done.control.rtol)

    def _x_star(self, done: Pass) -> float:
        assert done.ending.singularity is not None
        return done.ending.singularity.position(self._problem.direction).x

    def _distance(self, singularity: Singularity) -> float:
        return self._problem.travelled(singularity.point.position) + singularity.left

    def _gap(self, done: Pass) -> float:
        """From x* to the end of the span."""
        return self._problem.direction * (self._problem.span.end - self._x_star(done))

    def _accurate(self, done: Pass, tolerance_given: bool) -> bool:
        assert done.ending.singularity is not None
        distance = self._distance(done.ending.singularity)
        return bool(_accuracy.accurate_enough(done.error, self._x_star(done), distance, tolerance_given))

    def _error(self, done: Pass, singularity: Singularity) -> float:
        """The error bar of x*; infinite if a second pass does not meet the singularity at all."""
        control, distance = done.control, self._distance(singularity)
        if done.own:
            difference, _ = self._compare(singularity, control.at(control.rtol * _accuracy.LOOSER), True)
            integration = _accuracy.from_looser_pass(difference, done.ending.shift, distance)
        else:
            reference, shortened = control.independent(), control.implicit
            if control.implicit:
                rtol = control.rtol * IMPLICIT_REFERENCE_GAIN
            else:
                rtol = min(control.rtol * REFERENCE_GAIN, REFERENCE_RTOL)
            rtol = max(rtol, TIGHTEST_RTOL)
            difference, own_error = self._compare(singularity, reference.at(rtol), shortened)
            integration = _accuracy.MARGIN * difference + own_error + RADAU_ERROR * rtol * distance
            if shortened and singularity.checkpoint is not None:
                integration += control.rtol * singularity.checkpoint.fit.left * (RADAU_ERROR * 30)
        return float(_accuracy.error_bar(integration, singularity.left_error, self._x_star(done), distance))

    def _compare(self, singularity: Singularity, control: Control, shortened: bool) -> tuple[float, float]:
        """How far from `singularity` another pass puts x*, and that pass's own local errors."""
        problem, direction = self._problem, self._problem.direction
        x_star = singularity.position(direction)
        chase, ending = Chase(problem, control, start_of(problem)), None
        if shortened and singularity.checkpoint is not None:
            (position, y, slope), fit = singularity.checkpoint
            if problem.room(position) > 0 and problem.travelled(position) > abs(position.beyond) * 4:
                ending = chase.run_until(position.x)
                if ending is None:
                    shift = _accuracy.shift_between(y - slope * position.beyond, chase.point.y, slope, fit)
                    if shift < math.inf:
                        return shift, chase.shift
        ending = ending or chase.run()
        if ending.singularity is not None:
            other, own_error = ending.singularity.position(direction), ending.singularity.left_error
        elif ending.outcome is Outcome.COMPLETED and ending.left < math.inf:
            other, own_error = chase.point.position.moved(ending.left, direction), 0.0
        else:
            return math.inf, 0.0
        return abs(x_star.distance_to(other.x, direction) + other.beyond), own_error + ending.shift
