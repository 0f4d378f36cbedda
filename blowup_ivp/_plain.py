"""The ordinary pass: solve_ivp's own steps, with a scout sent ahead whenever the watch is alarmed.

A scout works on a fork of the output. If it finds nothing, the stepper goes on as if it had never
been sent, so the answer stays solve_ivp's bit for bit.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import RK45

from . import _ending
from ._arrays import Array, as_real
from ._chase import LAST_X, LOOSEST_RTOL, Chase
from ._control import Control
from ._ending import Ending
from ._law import Point
from ._outcome import Outcome
from ._pace import Pace
from ._pieces import Piece, PlainPiece
from ._problem import Position, Problem
from ._recorder import Recorder
from ._scipy import stage_slopes
from ._steppers import Stepper
from ._tolerance import FEW_COMPONENTS
from ._watch import Watch

# A singularity within this many rtol of the way travelled could be on either side of where we stop.
GRAZING = 30.0
# A start this few atol from zero that then grows by this factor was not under error control.
HIDDEN_START = 100.0
HIDDEN_GROWTH = 3.0


def grazes(ending: Ending, travelled: float, rtol: float) -> bool:
    """Whether a pass stopped so near a singularity that its tolerance cannot tell them apart."""
    return ending.left < GRAZING * rtol * travelled


def scouting(control: Control) -> Control:
    """How to look ahead: with the user's stepper, if it can adapt."""
    if control.stepper is not None and not control.fixed_step:
        return control
    return control.independent().at(min(control.rtol, LOOSEST_RTOL))


def _hidden_components(y0: Array, atol: Array) -> Array | None:
    """The sizes at which components that start below atol have grown; None if there are none."""
    size = abs(y0)
    small = size < HIDDEN_START * atol
    if len(size) > FEW_COMPONENTS and not small.all():  # the tails of a field
        return None
    small &= size > 0
    return np.where(small, HIDDEN_GROWTH * size, np.inf) if small.any() else None


class PlainPass:
    def __init__(self, problem: Problem, control: Control, recorder: Recorder) -> None:
        self._problem, self._control, self._recorder = problem, control, recorder
        options: dict[str, Any] = {**control.options, "vectorized": problem.vectorized}
        kind = control.stepper or RK45
        if options.get("jac") is not None:
            options["jac"] = control.jacobian.for_plain_pass(kind)
        self._stepper = Stepper(
            problem, kind, problem.evaluate, problem.span, problem.y0, problem.f0, options
        )
        atol = control.atol[:: 2 if problem.is_complex else 1]
        self._watch = Watch(problem.f0, control.rtol, atol)
        self._pace = Pace(problem, control, recorder.position)
        self._distance: float | None = None  # of the last step recorded
        self._hidden = _hidden_components(problem.y0, atol)
        self.outgrew_atol = False  # whether the solution grew from a start that atol took for zero

    def run(self) -> Ending:
        try:
            return self._steps()
        finally:
            self._stepper.close()

    def _steps(self) -> Ending:
        problem, stepper, recorder, watch = self._problem, self._stepper, self._recorder, self._watch
        x0, direction = problem.span.start, problem.direction
        while True:
            x_old, y_old = stepper.t, stepper.y
            if not stepper.step():
                return self._take_over()
            x, y = stepper.t, stepper.y
            distance = direction * (x - x_old)
            if distance and len(y):
                slopes = stage_slopes(stepper.solver)
                slopes = (y - y_old) / distance if slopes is None else slopes
                if watch.alarmed(slopes, y, direction * (x - x0), distance) and (ending := self._scout(x)):
                    return ending
                if abs(x) > LAST_X and math.isinf(problem.span.end):
                    return _ending.out_of_floats()
            if self._hidden is not None and (abs(y) > self._hidden).any():
                self._hidden, self.outgrew_atol = None, True
            self._distance = distance
            if recorder.add(Position(x, 0.0), x - x0, y, self._piece):
                return _ending.stopped_by_event()
            if stepper.finished:
                return _ending.completed()
            if problem.calls >= self._pace.due and (ending := self._review(y - y_old, distance)):
                return ending

    def _piece(self) -> Piece:
        return PlainPiece(self._stepper.dense_output(), self._recorder.position.x, self._stepper.t)

    def _review(self, rise: Array, distance: float) -> Ending | None:
        self._stepper.settle()
        position, y = self._recorder.position, as_real(self._recorder.y)
        ending = self._pace.review(position, y, as_real(rise), distance, not self._control.implicit)
        if not self._pace.wants_implicit:
            return ending
        self._pace.stiff = False
        return Chase(self._problem, self._control, self._here(), self._recorder, distance, stiff=True).run()

    def _here(self) -> Point:
        """The last point recorded."""
        position, y = self._recorder.position, as_real(self._recorder.y)
        return Point(position, y, self._problem.flow(position.x, y))

    def _chase(self, recorder: Recorder) -> Chase | None:
        here = self._here()
        if not np.isfinite(here.slope).all():
            return None
        return Chase(self._problem, scouting(self._control), here, recorder, self._distance)

    def _scout(self, past: float) -> Ending | None:
        """Look ahead from before the suspect step. Gives an ending if the scout's steps are to be kept."""
        problem, fork = self._problem, self._recorder.fork()
        chase = self._chase(fork)
        if chase is None:
            return None
        try:
            ending = chase.run_until(problem.span.end, calm_after=past)
        except BaseException:
            self._recorder.join(fork)
            raise
        travelled = problem.travelled(fork.position)
        harmless = ending is None or ending.outcome in (Outcome.COMPLETED, Outcome.EVENT)
        if ending is not None and (not harmless or grazes(ending, travelled, self._control.rtol)):
            self._recorder.join(fork)
            return ending
        self._watch.stand_down(abs(problem.native(chase.top_slope)), travelled)
        return None

    def _take_over(self) -> Ending:
        """The stepper has failed, which a transformed one may not."""
        x = self._recorder.position.x
        chase = self._chase(self._recorder)
        if chase is None:
            return _ending.not_finite(x)
        if not self._control.options.get("min_step"):
            return chase.run()
        return chase.run_until(self._problem.span.end, calm_after=x) or _ending.failed(
            f"The stepper failed at x = {x:.10g}, where there is no singularity. Lower `min_step`."
        )
