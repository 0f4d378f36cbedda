"""Solve from one singularity or reset to the next, until the span ends, a count is reached or there is no way on.

The solution is a chain of *segments*: one up to each singularity or reset, and after each pole one for its far side.
`chain` runs this loop for the user's solution, and `reset_errors` for a second one that measures its errors.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._common.arrays import Array
from .._driver import accuracy
from .._driver.runs import Runs
from .._integrator.progress import ENDLESS_BUDGET
from .._output.assembly import describe
from .._output.collector import OutputCollector
from .._output.ending import Cause, Ending
from .._output.event_log import value_at
from .._output.events import BlowupEvent, Departure, changes_sign, limit_and_direction, reset_of
from .._output.solution import Solution
from .._problem.options import Options, Tolerance
from .._problem.rhs import BudgetSpentError
from .._problem.span import Span
from .._starts.joined import regular_start
from .._starts.solve import is_singular, solve_from_singular_start
from .departure import departure, keeps_time
from .pace import Pace
from .pole_errors import PoleErrors
from .pole_sides import FarSide
from .poles import NoContinuationError, PoleCrossings
from .resets import Reset
from .restart import default_method, restarted
from .segments import Segments

Solve: TypeAlias = Callable[[Runs], Solution]
"""A function that solves one segment."""

# A singular start after a reset takes at most this share of the gap between resets, which tells the scale of x that
# it would otherwise search for. The next pole is about a gap away, and one step is exact to rounding over this much.
START_SHARE_OF_GAP = 1 / 16
# A gap under this share of |x| is not used for that: so short a start would be limited by the round-off of x.
LEAST_RESOLVED_GAP = 1e-4

_TOO_MUCH_ERROR = (
    "The errors of the passages through the poles have added up to more than x can bear near x = {:.10g}. The solution "
    "is too sensitive to go further; start again from a state that is known there."
)
_JUMPED = (
    "At x = {:.10g} a reset carried the state across the zero of events[{}], which is no occurrence of it. If it "
    "should be, apply its reset inside the other."
)


class NeedsTighterToleranceError(Exception):
    """The inherited errors have grown too large, so the whole chain is to be solved again more tightly."""


class Chain:
    """Makes the segments of one solution. Call `go_on` once, with a first segment such as `first_segment` gives.

    Parameters
    ----------
    runs
        The user's problem, options and request.
    solve
        Solves each segment.
    tolerance
        The tolerance of the detours, and of each later segment that the default method solves.
    reset
        Applies the events' resets. With None the chain passes only poles, and measures the errors that they inherit
        as it goes.
    may_tighten
        Whether to raise `NeedsTighterToleranceError` if those errors grow too large.
    is_repeat
        Whether this chain only serves to measure the errors of another.
    """

    def __init__(
        self,
        runs: Runs,
        solve: Solve,
        tolerance: Tolerance,
        reset: Reset | None,
        may_tighten: bool = False,
        is_repeat: bool = False,
    ) -> None:
        self._runs = runs
        self._span = runs.span
        self._solve = solve
        self._tolerance = tolerance
        self._reset = reset
        self._may_tighten = may_tighten
        self._is_repeat = is_repeat

        # Events are named by their indices. A blowup_event with a reset is in both lists.
        events = self._events = runs.request.events or ()
        self._blowup_events = [i for i, fn in enumerate(events) if isinstance(fn, BlowupEvent)]
        self._resetting = [i for i, fn in enumerate(events) if reset_of(fn) is not None]
        has_count = any(limit_and_direction(events[i])[0] < math.inf for i in self._blowup_events + self._resetting)
        self._is_limited = runs.options.max_nfev is not None or has_count

        self._pace = Pace(
            runs.span,
            may_coincide=len(runs.rhs.problem.y0) + len(events),
            is_limited=self._is_limited,
            noun="resets" if self._resetting else "singularities",
        )
        self._segments = Segments(runs)
        self._poles = PoleCrossings(runs, tolerance)
        self._pole_errors: PoleErrors | None = None
        self._departures: dict[int, Departure] = {}  # of the events on whose zeros the last segment started
        self._is_past_singularity = False
        self._jump_note: str | None = None  # about the first reset that carried the state across another's zero
        self.segments = self._segments.all

    def first_segment(self, options: Options) -> Solution:
        """Solve from the user's start up to the first singularity or reset."""
        runs = self._runs
        x0, y0 = self._span.start, runs.rhs.problem.y0
        for i in set(self._resetting) - set(self._blowup_events):
            fn = self._events[i]
            if keeps_time(runs, fn):
                self._segments.may_recur.add(i)
            # A start on the zero is an occurrence only if the event has a direction, and the solution takes it.
            leaving = departure(runs, fn, x0, y0, residual=None)
            _, direction = limit_and_direction(fn)
            if leaving is not None and leaving.side * direction <= 0:
                self._departures[i] = leaving
        request = self._segments.request(x0, self._departures)
        return self._solve_segment(Runs(runs.rhs, runs.jacobian, options, request))

    def go_on(self, first: Solution) -> list[Solution]:
        """Continue from the first segment for as long as is wanted and possible, and return all segments."""
        segments = self._segments
        segments.add(first)
        try:
            while self._continue_past_ending():
                pass
            if self._pole_errors is not None and segments.last.ending.cause == Cause.ARRIVED:
                end = self._span.end
                gap = abs(end - self._pace.places[-1])
                self._check_accuracy(self._pole_errors.at_end(end, segments.last.output.y, gap), end, gap)
        except BudgetSpentError:
            segments.end_with(Cause.BUDGET)
        if self._jump_note is not None:
            segments.replace_last(segments.last.noting(self._jump_note))
        return segments.all

    def _continue_past_ending(self) -> bool:
        """Go past the reset or singularity that ends the last segment, and return whether the chain has gone on."""
        segments = self._segments
        segment = segments.last
        singularity, _ = describe(segment)
        resets = [i for i in segments.occurred if i in self._resetting and i not in self._blowup_events]
        if singularity is None:
            if segment.ending.cause != Cause.EVENT or not resets or segments.has_terminal_event:
                return False
            x = float(segment.output.position.x)
            return self._record_restart(x, error=0.0) and self._restart(resets, x, segment.output.y, start=x)

        x_star, error = singularity.x_star, singularity.x_star_error
        self._is_past_singularity = True
        # Of several blowup_events, the first with a reset counts.
        resets = sorted(resets + [i for i in self._blowup_events if i in self._resetting][:1])
        is_at_end = self._span.direction * (self._span.end - x_star) <= accuracy.GRAZING_ERRORS * error
        stops = segments.has_terminal_event or is_at_end
        if not resets:
            return bool(self._blowup_events) and self._pass_pole(x_star, error, stops)
        if stops or not self._record_restart(x_star, error):
            return False
        return self._restart(resets, x_star, singularity.y_star, start=float(np.nextafter(x_star, self._span.end)))

    def _restart(self, resets: list[int], x: float, before: Array, start: float) -> bool:
        """Apply these events' resets in turn to the state `before` at x, and solve the next segment from `start`.

        Return False if no span is left for that.
        """
        assert self._reset is not None
        if start == self._span.end:
            self._segments.hold_until(math.nextafter(start, self._span.direction * math.inf))
            self._segments.end_with(Cause.ARRIVED)
            return False
        y = before
        for i in resets:
            y = self._reset(i, x, y)
        departures = self._examine_events(x, before, start, y)
        self._poles.forget()
        self._solve_next_segment(start, y, departures)
        return True

    def _examine_events(self, x: float, before: Array, start: float, after: Array) -> dict[int, Departure]:
        """Return the departures of the events that a reset has left on their zeros, and note a jump across one."""
        args = self._runs.rhs.problem.args
        departures = {}
        for i, fn in enumerate(self._events):
            if i in self._blowup_events:
                continue
            occurred, has_reset = i in self._segments.occurred, i in self._resetting
            value_before = value_at(fn, x, before, args) if occurred or has_reset else math.nan
            leaving = departure(self._runs, fn, start, after, residual=value_before if occurred else None)
            if leaving is not None:
                departures[i] = leaving
            if has_reset and not occurred and value_before != 0 and self._jump_note is None:
                _, direction = limit_and_direction(fn)
                if changes_sign(value_before, value_at(fn, x, after, args), direction):
                    self._jump_note = _JUMPED.format(x, i)
        return departures

    def _pass_pole(self, x_star: float, own_error: float, stops: bool) -> bool:
        """Give the last singularity its whole error and, unless the chain `stops` there, cross it as a pole.

        Return whether the chain has gone on.
        """
        segment = self._segments.last
        is_first = self._poles.last is None
        gap = self._poles.gap_to(x_star)
        if is_first and self._reset is None and not stops:
            self._pole_errors = PoleErrors(self._runs, self._tolerance, *regular_start(segment))
        pole_errors = self._pole_errors

        far_side = None
        if not stops:
            try:
                far_side, new_far_sides = self._poles.cross(segment, x_star, own_error)
                own_error = max(own_error, abs(far_side.x_star - x_star))  # poles that count as one lie within it
                if pole_errors is not None:
                    for new_far_side in new_far_sides:
                        pole_errors.go_round(new_far_side)
            except NoContinuationError as refusal:
                segment = segment.noting(str(refusal))

        whole_error = own_error if pole_errors is None else pole_errors.at_singularity(x_star, own_error, gap)
        self._segments.replace_last(replace(segment, error=whole_error))
        if pole_errors is not None and not is_first:
            mean_gap = abs(x_star - self._span.start) / (len(self._pace.places) + 1)
            if not self._check_accuracy(whole_error, x_star, max(gap, mean_gap)):
                return False
        if far_side is None or not self._record_restart(x_star, own_error):
            return False

        if pole_errors is not None:
            pole_errors.land(far_side.circle)
        has_landed = self._add_far_side(far_side)
        if has_landed and far_side.circle.landing != self._span.end:
            self._solve_next_segment(far_side.circle.landing, far_side.landing_y, departures={})
        return True

    def _check_accuracy(self, error: float, x: float, gap: float) -> bool:
        """Return whether an inherited error at x leaves the solution of use, and end the chain if it does not.

        Raise `NeedsTighterToleranceError` instead if it is more than was promised, and a tighter chain is possible.
        """
        is_useless = not accuracy.accurate_enough(error, x, gap, tolerance_given=True)
        if self._may_tighten:
            travelled = abs(x - self._span.start)
            if is_useless or not accuracy.accurate_enough(error, x, travelled, self._runs.options.tolerance_given):
                raise NeedsTighterToleranceError
        if is_useless:
            last = self._segments.last
            ending = Ending(Cause.EXPLAINED, last.ending.position)
            self._segments.replace_last(replace(last, ending=ending, notes=(_TOO_MUCH_ERROR.format(x),)))
        return not is_useless

    def _record_restart(self, x: float, error: float) -> bool:
        """Count a restart at x, and return whether the end of the span is still within reach. If not, end the chain."""
        departure_distances = [self._departures[i].distance for i in self._segments.occurred if i in self._departures]
        if reason := self._pace.add(x, error, least_gap=max(departure_distances, default=None)):
            self._segments.end_with(Cause.EXPLAINED, reason)
            return False
        if math.isinf(self._span.end) and not self._is_limited and self._runs.rhs.work.calls > ENDLESS_BUDGET:
            self._segments.end_with(Cause.ENDLESS)
            return False
        return True

    def _add_far_side(self, far_side: FarSide) -> bool:
        """Add the segment from a pole to the landing of its detour, and return whether no event stopped it short."""
        position, y = far_side.nearest()
        x = float(position.x)
        self._segments.hold_until(x)
        self._departures = {}
        problem = replace(self._runs.rhs.problem, span=Span(x, self._span.end), y0=y)
        output = OutputCollector(problem, self._segments.request(x, departures={}), start=position)
        stopped = far_side.replay(output)
        self._segments.add(Solution(Ending(Cause.EVENT if stopped else Cause.ARRIVED, output.position), output))
        return not stopped

    def _solve_next_segment(self, x: float, y: Array, departures: dict[int, Departure]) -> None:
        """Add the segment that starts at (x, y). A stepper that the user named serves up to the first singularity."""
        options = self._runs.options
        if options.stepper is None or options.uses_paper or self._is_past_singularity:
            options = default_method(options, self._tolerance)
        self._segments.hold_until(x)
        self._departures = departures
        request = self._segments.request(x, departures)
        runs = restarted(self._runs, Span(x, self._span.end), y, options, request)
        gap = self._pace.gap
        longest_start = START_SHARE_OF_GAP * gap if gap > LEAST_RESOLVED_GAP * abs(x) else math.inf
        self._segments.add(self._solve_segment(runs, longest_start))

    def _solve_segment(self, runs: Runs, longest_start: float = math.inf) -> Solution:
        """Solve one segment. If its start is singular, as after a reset to infinity, `longest_start` limits that."""
        if is_singular(runs.rhs):
            return solve_from_singular_start(runs, self._solve, longest_start, self._is_repeat)
        return self._solve(runs)
