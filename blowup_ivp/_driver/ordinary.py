"""The ordinary run: solve_ivp's own steps and calls, which supply its output and give no verdict."""

import math

import numpy as np
from scipy.integrate import RK45, OdeSolver

from .._common.arrays import EPS, TINY, Array, as_real
from .._common.each import fabs
from .._common.scipy_private import last_stages_apart
from .._integrator.progress import HOPELESS_IF_DIAGNOSED, REVIEW_CALLS, SLOPE_RISE, ProgressMonitor
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import is_implicit
from .._stepping.scipy_stepper import ScipyStepper
from .._stepping.stiffness import EXPLICIT_REACH, outermost_eigenvalue
from .log import log_run
from .ordinary_steps import OrdinarySteps
from .runs import Runs

# The run plainly closes on a singularity when its steps are this share of the longest, and its speed has doubled
# this often on the way there, which it does not at a jump.
CLOSING_SHARE = 1e-4
DOUBLINGS = 4
# With this many components its steps cost more than those of its check, and this share will do.
DEAR_SYSTEM, DEAR_CLOSING_SHARE = 1000, 0.03
# It pauses for its check when it has crawled for this many calls, and again each time that has doubled.
PATIENT_CALLS = 7500
# So it does if its pace has fallen by this factor, as it does where an event's quantity has run out.
SLOWED = 100.0
# Stiffness that would cost RK45 the first of these numbers of calls is worth an early check. Below the second it is
# still left to RK45, whose answer is solve_ivp's.
STIFFNESS_WORTH_CHECKING, STIFFNESS_WORTH_SWITCHING = 20_000, 100_000
# A hard stretch passes if this many steps, from some later x, go this many times faster.
TRIAL_STEPS = 20
EASIER = 10.0
# The domain of `fun` is tested this share of the last step past a terminal event, or a few ulps.
PAST_EVENT = 1e-3


class OrdinaryRun:
    """`mesh` holds the ends of its steps. `is_stiff` is for its check to set."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._span, self._work = runs, runs.span, runs.rhs.work
        self.kind: type[OdeSolver] = runs.options.stepper or RK45
        self.is_explicit = not (is_implicit(self.kind) or runs.options.fixed_step)
        runs.rhs.sample_densely()
        self.output, before = runs.output(), self._work.calls
        self._stepper = self._open(self._span.start, runs.rhs.first_state, runs.rhs.f0)
        self._progress = ProgressMonitor(0.0, runs.options.max_nfev is not None, self._work)
        self.calls, self.cause = self._work.calls - before + 1, Cause.RUNNING  # the first was made for it
        self._steps = OrdinarySteps(self._stepper, self.output, self._work)
        self.mesh = self._steps.mesh
        self.is_closing = self.is_stiff = False
        self._record, self._doublings = 0.0, 0
        self._closes_below, self._patience, self._stiff_after = (
            DEAR_CLOSING_SHARE if len(self._stepper.y) > DEAR_SYSTEM else CLOSING_SHARE,
            float(PATIENT_CALLS),
            0,
        )
        self._paces: list[float] = []  # at each review since it began to crawl

    def _open(self, x: float, y: Array, slope: Array) -> ScipyStepper:
        runs = self._runs
        settings = {**runs.options.for_stepper, "vectorized": runs.rhs.problem.vectorized}
        if settings.get("jac") is not None:
            settings["jac"] = runs.jacobian.for_stepper(self.kind)
        if x != self._span.start:
            settings.pop("first_step", None)
        return ScipyStepper(self.kind, runs.rhs.evaluate, (x, self._span.end), y, slope, settings, self._work, runs.rhs)

    def advance(self, most_calls: float = math.inf) -> Cause:
        """Step until the run ends, or pauses with the cause RUNNING: as it closes on a singularity, or crawls."""
        offset, self.is_closing = self._work.calls - self.calls, False
        try:
            self.cause = self._advance(offset, most_calls)
        finally:
            self.calls = self._work.calls - offset
        return self.cause

    def close(self) -> None:
        self._stepper.close()
        rtol = self._runs.options.tolerance.rtol
        log_run(
            "solve_ivp's steps",
            self.kind.__name__,
            rtol,
            self.calls,
            self.cause,
            self.mesh[-1],
            self._stepper.jacobian_calls,
        )

    def solution(self, checked_to: float | None, *notes: str) -> Solution:
        ending = Ending(self.cause, self.output.position, calls=self.calls, was_stiff=self.is_stiff)
        return Solution(ending, self.output, notes=notes, stepper=self._runs.options.stepper, checked_to=checked_to)

    def _advance(self, offset: int, most_calls: float) -> Cause:
        steps, progress = self._steps, self._progress
        # A step is short from halfway to closing, in decades.
        while not (ended := steps.advance(offset + float(progress.due), math.sqrt(self._closes_below))):
            if steps.was_long:
                self._record = 0.0
            if steps.is_short and self._closes(steps.h):
                return Cause.RUNNING
            if (calls := self._work.calls - offset) < progress.due:
                continue
            if (cause := self._review(calls, steps.h)) is not None or calls > most_calls:
                return cause or Cause.RUNNING
        return ended

    def _speed(self, h: float) -> float:
        return float(abs(self._stepper.y - self._steps.last_y).max()) / h

    def _closes(self, h: float) -> bool:
        if (speed := self._speed(h)) > SLOPE_RISE * self._record:
            self._doublings = self._doublings + round(math.log2(speed / self._record) ** 0.5) if self._record else 0
            self._record = speed
            self.is_closing = self._doublings >= DOUBLINGS and h < self._closes_below * self._steps.longest
        if self.is_closing:  # if it goes on, only a far closer approach is worth another pause
            self._closes_below *= CLOSING_SHARE
        return self.is_closing

    def _review(self, calls: int, h: float) -> Cause | None:
        """None if the run is to go on."""
        progress, position = self._progress, self.output.position
        progress.measure(calls, self._span.travelled(position), self._span.remaining(position))
        progress.diagnose(self._speed(h), False, self.is_stiff)
        has_slowed = SLOWED * progress.pace < progress.best_pace and progress.calls_to_go > STIFFNESS_WORTH_CHECKING
        self._paces = (
            [*self._paces, float(progress.pace)] if progress.trouble or progress.is_crawling or has_slowed else []
        )
        if progress.verdict:
            if progress.verdict == Cause.ENDLESS or not self.eases():
                return Cause(int(progress.verdict))
            progress.forgive()
        if REVIEW_CALLS * len(self._paces) >= self._patience:
            self._patience *= 2 if self._runs.options.max_nfev is None else math.inf  # a budget is for its own steps
            return Cause.RUNNING
        if calls > self._stiff_after and self._seems_stiff():
            self._stiff_after = 2 * calls + PATIENT_CALLS
            return Cause.RUNNING
        return None

    @property
    def is_crawling(self) -> bool:
        """Whether the end is hopelessly far at this pace."""
        return bool(self._progress.trouble or self._progress.is_crawling)

    @property
    def is_worth_replacing(self) -> bool:
        """If it is stiff. A dense Jacobian's algebra costs about as much as n * n calls over a solve."""
        dense_cost = len(self._stepper.y) ** 2 * (not self._runs.jacobian.is_sparse)
        return bool(self._progress.calls_to_go > max(dense_cost, STIFFNESS_WORTH_SWITCHING))

    def _seems_stiff(self) -> bool:
        """By RK45's own stages, and enough so to matter."""
        runs, y = self._runs, self._stepper.y
        least = STIFFNESS_WORTH_CHECKING if runs.options.stepper is None else HOPELESS_IF_DIAGNOSED
        if self.kind is not RK45 or self._progress.calls_to_go < least:
            return False
        allowed = runs.options.tolerance.atol + runs.options.tolerance.rtol * abs(as_real(y))
        apart, response = (as_real(difference) / allowed for difference in last_stages_apart(self._stepper.solver))
        return bool(apart @ response < 0 and response @ response > (EXPLICIT_REACH / 2) ** 2 * (apart @ apart))

    def is_captured(self) -> bool:
        """Whether it chatters about a point that attracts from all sides, which unlike a relay's chatter never ends."""
        y, atol = as_real(self.output.y), self._runs.options.tolerance.atol
        rate = outermost_eigenvalue(self._runs.rhs, self.mesh[-1], y, abs(y) + atol + TINY).real
        return -rate * abs(self.mesh[-1] - self.mesh[-2]) > EXPLICIT_REACH / 2

    def eases(self) -> bool:
        """Whether the crawl is no longer slowing, and `fun` lets the stepper speed up at some x that it can afford."""
        pace, span, work, y = self._progress.pace, self._span, self._work, self.output.y
        affordable = HOPELESS_IF_DIAGNOSED - REVIEW_CALLS * len(self._paces)
        if not self._paces or pace * SLOPE_RISE < self._paces[len(self._paces) // 2]:
            return False
        while affordable > PATIENT_CALLS:
            x = self.mesh[-1] + span.direction * pace * affordable
            affordable /= 2
            if span.direction * (span.end - x) > 0:
                before, stepper = work.calls, self._open(float(x), y.copy(), self._runs.rhs.slope(x, y.copy()))
                for _ in range(TRIAL_STEPS):
                    if stepper.finished or not stepper.step():
                        break
                stepper.close()
                if fabs(stepper.t - x) > EASIER * pace * (work.calls - before):
                    return True
        return False

    def is_at_boundary(self) -> bool:
        """Whether `fun` has no value just past the event that ended the run, which has then located it poorly."""
        x, y = self.output.position.x, self.output.y
        dy = y - self._steps.last_y
        past = y + dy * np.fmax(PAST_EVENT, np.where(dy != 0, 4 * EPS * abs(y / dy), 0.0))
        return not np.isfinite(self._runs.rhs.slope(x, past)).all()
