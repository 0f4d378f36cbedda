"""Make the reference solve: solve_ivp's own steps and calls, which supply its output and give no verdict.

`drop_in` advances it. So that it never grinds on where solve_ivp would, it pauses for its check when it closes on a
singularity, crawls or seems stiff. The loop over its steps is in `reference_steps`.
"""

import math
import sys

import numpy as np
from scipy.integrate import RK45, OdeSolver

from .._common.arrays import EPS, TINY, Array, as_real
from .._common.each import Each, fabs
from .._common.scipy_private import last_stages_apart
from .._integrator.progress import (
    HOPELESS_DIAGNOSED_CALLS,
    REVIEW_CALLS,
    RISING_PACE_FACTOR,
    RISING_SLOPE_FACTOR,
    ProgressMonitor,
)
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import is_implicit
from .._stepping.scipy_stepper import ScipyStepper
from .._stepping.stiffness import EXPLICIT_REACH, outermost_eigenvalue
from .log import log_run
from .reference_steps import ReferenceSteps
from .runs import Runs

# The reference solve plainly closes on a singularity when its steps are this share of the longest,
CLOSING_STEP_SHARE = 1e-4
# and its speed has doubled this often on the way there, which it does not at a jump.
CLOSING_SPEED_DOUBLINGS = 4
# With over this many components its steps cost more than those of its check,
EXPENSIVE_SYSTEM_SIZE = 1000
# so that it pauses already when its steps are this share of the longest.
EXPENSIVE_CLOSING_STEP_SHARE = 0.03
# It pauses for its check when it has crawled for this many calls, and again each time that has doubled.
CRAWL_PAUSE_CALLS = 7500
# A pace that has fallen by this factor counts as a crawl too. It falls so where an event's quantity has run out.
SLOWED_PACE_FACTOR = 100.0
# Stiffness, or a fallen pace, that would cost RK45 this many calls is worth an early check.
CALLS_WORTH_EARLY_CHECK = 20_000
# Stiffness that would cost fewer calls than this is still left to RK45, whose answer is solve_ivp's.
CALLS_WORTH_REPLACING_RK45 = 100_000
# A crawl will pass if this many steps, from some later x,
CRAWL_TRIAL_STEPS = 20
# go this many times faster.
EASED_PACE_FACTOR = 10.0
# The domain of `fun` is tested this share of the last step past a terminal event,
PAST_EVENT_STEP_SHARE = 1e-3
# and at least this many roundings of y past it.
PAST_EVENT_ROUNDINGS = 4
# A step that is under this share of the longest before it marks a feature that a looser check must visit.
NARROW_STEP_SHARE = 1e-2


class ReferenceSolve:
    """The steps that solve_ivp would take, from the initial point, with pauses."""

    stepper_class: type[OdeSolver]
    is_explicit: bool  # whether the stepper is an explicit one with error control, which stiffness slows
    mesh: list[float]  # the ends of its steps
    calls: int  # the calls of `fun` that solve_ivp would have made so far
    cause: Cause  # why it has ended; RUNNING while it is paused
    is_closing: bool  # whether it has paused because it closes on a singularity
    is_stiff: bool  # whether stiffness holds it back; `drop_in` sets this from what a transformed run has found
    is_disturbed: bool  # whether `fun` has had calls that solve_ivp would not have made, before the last step

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self._span = runs.span
        self._work = runs.rhs.work
        self.stepper_class = runs.options.stepper or RK45
        self.is_explicit = not (is_implicit(self.stepper_class) or runs.options.fixed_step)
        self.cause = Cause.RUNNING
        self.is_closing = False
        self.is_stiff = False
        self.is_disturbed = False

        runs.rhs.sample_densely()
        self.output = runs.output()
        calls_before = self._work.calls
        self._stepper = self._new_stepper(self._span.start, runs.rhs.first_state, runs.rhs.f0)
        self._progress = ProgressMonitor(0.0, runs.options.max_nfev is not None, self._work)
        self.calls = self._work.calls - calls_before + 1  # the call at the initial point was made on its behalf
        self._steps = ReferenceSteps(self._stepper, self.output, self._work)
        self.mesh = self._steps.mesh

        # For the pause at a singularity: the speed when it last doubled, or 0 after a long step, and the doublings.
        self._doubled_speed = 0.0
        self._doublings = 0
        is_expensive = len(self._stepper.y) > EXPENSIVE_SYSTEM_SIZE
        self._closing_step_share = EXPENSIVE_CLOSING_STEP_SHARE if is_expensive else CLOSING_STEP_SHARE
        # For the pause in a crawl: the pace at each review since the crawl began, and its calls at the next pause.
        self._crawl_paces: list[float] = []
        self._crawl_pause_calls = float(CRAWL_PAUSE_CALLS)
        # For the pause at stiffness: the calls after which that is next looked for.
        self._next_stiffness_test_calls = 0

    def _new_stepper(self, x: float, y: Array, slope: Array) -> ScipyStepper:
        """Return a stepper with the user's settings, which starts from (x, y) with this `slope`."""
        runs = self._runs
        settings = {**runs.options.for_stepper, "vectorized": runs.rhs.problem.vectorized}
        if settings.get("jac") is not None:
            settings["jac"] = runs.jacobian.for_stepper(self.stepper_class)
        if x != self._span.start:
            settings.pop("first_step", None)
        interval = (x, self._span.end)
        return ScipyStepper(self.stepper_class, runs.rhs.evaluate, interval, y, slope, settings, self._work, runs.rhs)

    # Stepping, and the reasons to pause.

    def advance(self, most_calls: float = math.inf) -> Cause:
        """Step until the reference solve ends, or pauses with the cause RUNNING, and return its cause."""
        other_calls = self._work.calls - self.calls
        self.is_closing = False
        self.is_disturbed = self.is_disturbed or other_calls > 0
        try:
            self.cause = self._step_to_next_pause(other_calls, most_calls)
        finally:
            self.calls = self._work.calls - other_calls
        return self.cause

    def finish(self, most_calls: float = math.inf) -> None:
        """Step through every pause, until the end or until `most_calls` have been made."""
        while self.advance(most_calls) == Cause.RUNNING and self.calls < most_calls:
            pass

    def _step_to_next_pause(self, other_calls: int, most_calls: float) -> Cause:
        """Do the work of `advance`. `other_calls` is the part of the solve's calls that other runs have made."""
        steps, progress = self._steps, self._progress
        while True:
            # A step counts as short from halfway to closing, in decades.
            cause = steps.advance(other_calls + float(progress.due), math.sqrt(self._closing_step_share))
            if cause:
                return cause
            if steps.had_long_step:
                self._doubled_speed = 0.0
            if steps.is_short and self._closes_on_singularity(steps.h):
                return Cause.RUNNING
            calls = self._work.calls - other_calls
            if calls < progress.due:
                continue
            reason_to_stop = self._review_progress(calls, steps.h)
            if reason_to_stop is not None:
                return reason_to_stop
            if calls > most_calls:
                return Cause.RUNNING

    def _speed(self, h: float) -> float:
        """Return the largest mean |slope| over the last step, which had the length `h`."""
        return float(abs(self._stepper.y - self._steps.last_y).max()) / h

    def _closes_on_singularity(self, h: float) -> bool:
        """Count the doublings of the speed after a short step of length `h`, and set and return `is_closing`."""
        speed = self._speed(h)
        if speed > RISING_SLOPE_FACTOR * self._doubled_speed:
            if self._doubled_speed:
                rise = min(speed / self._doubled_speed, sys.float_info.max)  # the speed may have overflowed
                # A great rise within one step may be a jump, so it counts for less than its doublings.
                self._doublings += round(math.log2(rise) ** 0.5)
            else:
                self._doublings = 0
            self._doubled_speed = speed
            is_very_short = h < self._closing_step_share * self._steps.longest_step
            self.is_closing = self._doublings >= CLOSING_SPEED_DOUBLINGS and is_very_short
        if self.is_closing:  # if it goes on, only a far closer approach is worth another pause
            self._closing_step_share *= CLOSING_STEP_SHARE
        return self.is_closing

    def _review_progress(self, calls: int, h: float) -> Cause | None:
        """Return the cause for which to give up, RUNNING to pause for the check, or None to go on."""
        progress, position = self._progress, self.output.position
        progress.measure(calls, self._span.travelled(position), self._span.remaining(position))
        progress.diagnose(self._speed(h), False, self.is_stiff)
        has_pace_fallen = SLOWED_PACE_FACTOR * progress.pace < progress.best_pace
        if self.is_crawling or (has_pace_fallen and progress.calls_to_go > CALLS_WORTH_EARLY_CHECK):
            self._crawl_paces.append(float(progress.pace))
        else:
            self._crawl_paces.clear()

        if progress.verdict:
            if progress.verdict == Cause.ENDLESS or not self.crawl_will_pass():
                return Cause(int(progress.verdict))
            progress.forgive()
        if REVIEW_CALLS * len(self._crawl_paces) >= self._crawl_pause_calls:
            # A budget is meant for the stepper's own steps, so with one there is only a single such pause.
            self._crawl_pause_calls *= 2 if self._runs.options.max_nfev is None else math.inf
            return Cause.RUNNING
        if calls > self._next_stiffness_test_calls and self._seems_stiff():
            self._next_stiffness_test_calls = 2 * calls + CRAWL_PAUSE_CALLS
            return Cause.RUNNING
        return None

    def _seems_stiff(self) -> bool:
        """Return whether RK45's own stages show that stability limits its steps, at a cost that matters.

        Its last two stages are at the same x, so their differences estimate h times the dominant eigenvalue.
        """
        options = self._runs.options
        least_calls_to_go = CALLS_WORTH_EARLY_CHECK if options.stepper is None else HOPELESS_DIAGNOSED_CALLS
        if self.stepper_class is not RK45 or self._progress.calls_to_go < least_calls_to_go:
            return False
        allowed_error = options.tolerance.atol + options.tolerance.rtol * abs(as_real(self._stepper.y))
        state_difference_over_h, slope_difference = last_stages_apart(self._stepper.solver)
        disturbance = as_real(state_difference_over_h) / allowed_error
        response = as_real(slope_difference) / allowed_error
        is_damped = disturbance @ response < 0
        return bool(is_damped and response @ response > (EXPLICIT_REACH / 2) ** 2 * (disturbance @ disturbance))

    # Whether to go on after a pause.

    @property
    def is_crawling(self) -> bool:
        """Whether the end of the span is hopelessly far at the present pace."""
        return bool(self._progress.trouble or self._progress.is_crawling)

    @property
    def is_worth_replacing_if_stiff(self) -> bool:
        """Whether an implicit transformed run would be far cheaper than the steps that remain.

        A dense Jacobian's algebra costs about as much as n * n calls over a solve.
        """
        algebra_calls = 0 if self._runs.jacobian.is_sparse else len(self._stepper.y) ** 2
        return bool(self._progress.calls_to_go > max(algebra_calls, CALLS_WORTH_REPLACING_RK45))

    def is_captured(self) -> bool:
        """Return whether the steps chatter about a point that attracts from all sides.

        Unlike the chatter of a relay, that never ends.
        """
        y = as_real(self.output.y)
        scale = abs(y) + self._runs.options.tolerance.atol + TINY
        decay_rate = -outermost_eigenvalue(self._runs.rhs, self.mesh[-1], y, scale).real
        return decay_rate * abs(self.mesh[-1] - self.mesh[-2]) > EXPLICIT_REACH / 2

    def crawl_will_pass(self) -> bool:
        """Return whether the crawl is no longer slowing, and the stepper can speed up at some x that it can afford.

        Trial steps are taken from the present state, at the furthest such x and then at ever nearer ones.
        """
        pace, paces, span = self._progress.pace, self._crawl_paces, self._span
        if not paces or pace * RISING_PACE_FACTOR < paces[len(paces) // 2]:
            return False
        affordable_calls = HOPELESS_DIAGNOSED_CALLS - REVIEW_CALLS * len(paces)
        while affordable_calls > CRAWL_PAUSE_CALLS:
            x = self.mesh[-1] + span.direction * pace * affordable_calls
            affordable_calls /= 2
            if span.direction * (span.end - x) > 0:
                distance, calls = self._take_trial_steps(x)
                if distance > EASED_PACE_FACTOR * pace * calls:
                    return True
        return False

    def _take_trial_steps(self, x: Each) -> tuple[Each, int]:
        """Return how far a few steps go from the present state placed at a later x, and the calls that they make."""
        y = self.output.y
        calls_before = self._work.calls
        stepper = self._new_stepper(float(x), y.copy(), self._runs.rhs.slope(x, y.copy()))
        for _ in range(CRAWL_TRIAL_STEPS):
            if stepper.finished or not stepper.step():
                break
        stepper.close()
        return fabs(stepper.t - x), self._work.calls - calls_before

    # What it has found.

    def close(self) -> None:
        """Release the stepper, and log the reference solve."""
        self._stepper.close()
        self._log("solve_ivp's steps", self.calls, self.cause, self.mesh[-1], self._stepper.jacobian_calls)

    def _log(self, purpose: str, calls: int, cause: Cause, x: float, jacobian_calls: int = 0) -> None:
        name = self.stepper_class.__name__
        rtol = self._runs.options.tolerance.rtol
        log_run(purpose, stepper=name, rtol=rtol, calls=calls, cause=cause, x=x, jacobian_calls=jacobian_calls)

    def ending(self) -> Ending:
        """Return where and why the reference solve has ended, or paused."""
        return Ending(self.cause, self.output.position, calls=self.calls, was_stiff=self.is_stiff)

    def solution(self, checked_to: float | None, *notes: str) -> Solution:
        """Return the stepper's output as the answer. `checked_to` is None if the check has vouched for all of it."""
        stepper = self._runs.options.stepper
        return Solution(self.ending(), self.output, notes=notes, stepper=stepper, checked_to=checked_to)

    def stiffness_note(self) -> tuple[str, ...]:
        """Return the sentence that advises on stiffness, if that has held the stepper back."""
        if not self.is_stiff:
            return ()
        if self._runs.jacobian.affordable:
            return (messages.stiff(self._runs.options),)
        return (messages.STIFF_AND_LARGE,)

    @property
    def has_met_obstacle(self) -> bool:
        """Whether the stepper could take no further step, or has paused as it closed on a singularity."""
        return self.cause == Cause.NO_STEP or self.is_closing

    def narrowest_place(self) -> float | None:
        """Return the x at which a step fell furthest below the longest before it, or None if none fell far."""
        lengths = abs(np.diff(self.mesh[:-1]))  # the last step is cut short by the end
        shares = lengths / np.maximum.accumulate(lengths)
        if len(shares) and shares.min() < NARROW_STEP_SHARE:
            return self.mesh[int(shares.argmin())]
        return None

    def is_at_boundary(self) -> bool:
        """Return whether `fun` has no value just past the terminal event, which the stepper has then located poorly."""
        x, y = self.output.position.x, self.output.y
        increment = y - self._steps.last_y
        rounding_share = np.where(increment != 0, PAST_EVENT_ROUNDINGS * EPS * abs(y / increment), 0.0)
        past_event = y + increment * np.fmax(PAST_EVENT_STEP_SHARE, rounding_share)
        return not np.isfinite(self._runs.rhs.slope(x, past_event)).all()

    def state_at(self, x: float) -> Array | None:
        """Return the stepper's state at an x that it has reached. Short of its end, that takes its steps again."""
        if x == self.output.position.x:
            return self.output.y
        rhs = self._runs.rhs
        calls_before = self._work.calls
        stepper = self._new_stepper(self._span.start, rhs.first_state.copy(), rhs.f0)
        state = None
        while state is None and not stepper.finished and stepper.step():
            if self._span.direction * (stepper.t - x) >= 0:
                state = stepper.dense_output()(x)
        stepper.close()
        self._log("solve_ivp's steps, to where the check ended", self._work.calls - calls_before, Cause.ARRIVED, x)
        return state
