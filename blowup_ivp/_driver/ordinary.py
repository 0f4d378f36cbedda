"""The ordinary pass: solve_ivp's own steps, with a scout sent ahead whenever the watch is alarmed.

A scout works on a fork of the output. If it finds nothing, the stepper goes on as if it had never
been sent, so the answer stays solve_ivp's bit for bit.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import RK45

from .._common.arrays import Array, as_real
from .._common.outcome import Outcome
from .._common.scipy_private import stage_slopes
from .._integrator.progress import LAST_X, ProgressMonitor
from .._integrator.run import TransformedRun, last_point
from .._output import messages as _ending
from .._output.collector import OutputCollector
from .._output.interpolants import Interpolant, PlainInterpolant
from .._output.messages import Ending
from .._problem.options import SolverOptions
from .._problem.problem import BudgetSpentError, Position, Problem
from .._stepping.scipy_stepper import Stepper
from . import accuracy as _accuracy
from .blind_spot import BlindSpot
from .monitor import GrowthMonitor


class OrdinaryRun:
    def __init__(self, problem: Problem, control: SolverOptions, recorder: OutputCollector) -> None:
        self._problem, self._control, self._recorder = problem, control, recorder
        options: dict[str, Any] = {**control.options, "vectorized": problem.vectorized}
        kind = control.stepper or RK45
        if options.get("jac") is not None:
            options["jac"] = control.jacobian.for_plain_pass(kind)
        self._stepper = Stepper(
            problem, kind, problem.evaluate, problem.span, problem.y0, problem.f0, options
        )
        self._stages, weights = stage_slopes(self._stepper.solver)
        atol = control.atol[:: problem.parts]
        self._watch = GrowthMonitor(problem.f0, atol, weights, patient=control.implicit or control.is_tight)
        self._blind_spot = BlindSpot(problem.y0, atol)
        self._pace = ProgressMonitor(
            problem, control, recorder.position, problem.y0, may_switch=control.stepper is None
        )
        self._near_miss = False
        self._distance: float | None = None  # of the last step recorded

    def run(self) -> Ending:
        try:
            return self._steps()
        finally:
            self._stepper.close()

    def may_have_missed(self) -> bool:
        """Whether a singularity could hide: where error control lapsed, or behind a near miss."""
        return self._near_miss or self._control.fixed_step or self._blind_spot.was_used() or self.dipped()

    def dipped(self) -> bool:
        """Whether a component sank below atol, and so lost its digits, and then rose again."""
        return self._blind_spot.dipped

    def _steps(self) -> Ending:
        problem, stepper, recorder = self._problem, self._stepper, self._recorder
        watch, blind_spot, xi0 = self._watch, self._blind_spot, recorder.xi
        x0, direction, endless = problem.span.start, problem.direction, math.isinf(problem.span.end)
        while True:
            x_old, y_old = stepper.t, stepper.y
            if not stepper.step():
                return self._take_over()
            x, y = stepper.t, stepper.y
            distance = direction * (x - x_old)
            if distance and len(y):
                slopes = (y - y_old) / distance if self._stages is None else self._stages
                if watch.alarmed(slopes, direction * (x - x0), distance) and (ending := self._scout(x)):
                    return ending
                if endless and abs(x) > LAST_X:
                    return _ending.out_of_floats()
                blind_spot.note(y)
            self._distance = distance
            if recorder.add(Position(x, 0.0), xi0 + (x - x0), y, self._piece):
                return _ending.stopped_by_event()
            if stepper.finished:
                return _ending.completed()
            if problem.calls >= self._pace.due and (ending := self._review(y - y_old, distance)):
                return ending

    def _piece(self) -> Interpolant:
        return PlainInterpolant(self._stepper.dense_output(), self._recorder.position.x, self._stepper.t)

    def _review(self, rise: Array, distance: float) -> Ending | None:
        self._stepper.settle()
        position, y = self._recorder.position, as_real(self._recorder.y)
        explicit = not (self._control.implicit or self._control.fixed_step)
        ending = self._pace.review(position, y, as_real(rise), distance, explicit)
        chase = self._chase(self._recorder, stiff=True) if self._pace.wants_implicit else None
        return chase.run() if chase else ending

    def _chase(self, recorder: OutputCollector, stiff: bool = False) -> TransformedRun | None:
        """A transformed pass from the last point recorded, if `fun` is finite there."""
        here = last_point(self._problem, recorder)
        if not np.isfinite(here.slope).all():
            return None
        return TransformedRun(self._problem, self._control, here, recorder, self._distance, stiff)

    def _scout(self, past: float) -> Ending | None:
        """Look ahead from before the suspect step. Gives an ending if the scout's steps are to be kept."""
        problem, fork = self._problem, self._recorder.fork()
        chase = self._chase(fork)
        if chase is None:
            return None
        try:
            ending = chase.run_until(problem.span.end, calm_after=past)
            if chase.met_sharp_feature:
                self._near_miss = True
                ending = ending or chase.run()
        except BudgetSpentError:
            self._recorder.join(fork)
            raise
        travelled = problem.travelled(fork.position)
        if ending is not None:
            harmless = ending.outcome in (Outcome.COMPLETED, Outcome.EVENT) and not chase.met_sharp_feature
            if not harmless or _accuracy.grazes(ending.left, travelled, self._control.rtol):
                self._recorder.join(fork)
                return ending
        self._watch.stand_down(abs(problem.native(chase.top_slope)), travelled)
        return None

    def _take_over(self) -> Ending:
        """The stepper has failed, which a transformed one may not."""
        chase = self._chase(self._recorder)
        return chase.run() if chase else _ending.not_finite(self._recorder.position.x)
