"""Solve from one singularity or reset to the next, until the span, a count or the way on ends.

The solution is made of *pieces*: one up to each singularity or reset, and after each pole one for its far side.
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
from .far_side import FarSide
from .inherited import InheritedError
from .pace import Pace
from .pieces import Pieces
from .poles import NoWayOnError, Poles
from .resets import Reset
from .track import default_method, restarted

Solve: TypeAlias = Callable[[Runs], Solution]
"""Solves one piece."""

# A singular start after a reset takes at most this share of the gap between resets, which tells the scale of x that
# it would otherwise search for. The next pole is about a gap away, and one step is exact to rounding over this much.
START_SHARE = 1 / 16
# A gap under this share of |x| is not used for that: so short a start would be blurred by the rounding of x.
LEAST_GAP = 1e-4

_TOO_MUCH_ERROR = (
    "The errors of the passages through the poles have added up to more than x can bear near x = {:.10g}. The solution "
    "is too sensitive to go further; start again from a state that is known there."
)
_JUMPED = (
    "At x = {:.10g} a reset carried the state across the zero of events[{}], which is no occurrence of it. If it "
    "should be, apply its reset inside the other."
)


class InaccurateError(Exception):
    """The whole chain is to be solved again more tightly."""


class Chain:
    """With no `reset` it passes only poles, and measures the errors that they inherit as it goes.

    It `is_repeat` if it only serves to measure the errors of another.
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
        self._runs, self._span, self._solve = runs, runs.span, solve
        self._tolerance, self._reset, self._may_tighten = tolerance, reset, may_tighten
        self._is_repeat = is_repeat
        events = self._events = runs.request.events or ()
        self._marks = [i for i, fn in enumerate(events) if isinstance(fn, BlowupEvent)]
        self._resetting = [i for i, fn in enumerate(events) if reset_of(fn) is not None]
        self._is_limited = runs.options.max_nfev is not None or any(
            limit_and_direction(events[i])[0] < math.inf for i in self._marks + self._resetting
        )
        noun = "resets" if self._resetting else "singularities"
        self._pace = Pace(runs.span, len(runs.rhs.problem.y0) + len(events), self._is_limited, noun)
        self._pieces, self._poles = Pieces(runs), Poles(runs, tolerance)
        self._inherited: InheritedError | None = None
        self._departures: dict[int, Departure] = {}  # at the start of the last piece
        self._is_past_singularity = False
        self._jumped: tuple[str, ...] = ()
        self.pieces = self._pieces.all

    def first_piece(self, options: Options) -> Solution:
        runs, x, y = self._runs, self._span.start, self._runs.rhs.problem.y0
        for i in set(self._resetting) - set(self._marks):
            if keeps_time(runs, fn := self._events[i]):
                self._pieces.recurring.add(i)
            # A start on the zero is an occurrence only if the event has a direction, and the solution takes it.
            if (found := departure(runs, fn, x, y, None)) and found.side * limit_and_direction(fn)[1] <= 0:
                self._departures[i] = found
        return self._solve_piece(Runs(runs.rhs, runs.jacobian, options, self._pieces.request(x, self._departures)))

    def go_on(self, first: Solution) -> list[Solution]:
        pieces = self._pieces
        pieces.add(first)
        try:
            while self._pass():
                pass
            if self._inherited is not None and pieces.last.ending.cause == Cause.ARRIVED:
                end, length = self._span.end, abs(self._span.end - self._pace.places[-1])
                self._is_accurate(self._inherited.at_end(end, pieces.last.output.y, length), end, length)
        except BudgetSpentError:
            pieces.end_with(Cause.BUDGET)
        for note in self._jumped:
            pieces.amend(pieces.last.noting(note))
        return pieces.all

    def _pass(self) -> bool:
        """Go past what the last piece ends at, if that is wanted and possible."""
        pieces = self._pieces
        piece, (found, _) = pieces.last, describe(pieces.last)
        resets = [i for i in pieces.occurred if i in self._resetting and i not in self._marks]
        if found is None:
            x, y = float(piece.output.position.x), piece.output.y
            goes_on = piece.ending.cause == Cause.EVENT and bool(resets) and not pieces.has_terminal_event
            return goes_on and self._is_within_reach(x, 0.0) and self._restart(resets, x, y, x)
        x_star, error = found.x_star, found.x_star_error
        self._is_past_singularity = True
        # Of several blowup_events, the first with a reset counts.
        resets = sorted(resets + [i for i in self._marks if i in self._resetting][:1])
        is_at_end = self._span.direction * (self._span.end - x_star) <= accuracy.GRAZING * error
        stops = pieces.has_terminal_event or is_at_end
        if not resets:
            return bool(self._marks) and self._pass_pole(x_star, error, stops)
        start = float(np.nextafter(x_star, self._span.end))
        return not stops and self._is_within_reach(x_star, error) and self._restart(resets, x_star, found.y_star, start)

    def _restart(self, resets: list[int], x: float, before: Array, start: float) -> bool:
        """Apply these events' resets in turn, and solve on."""
        assert self._reset is not None
        if start == self._span.end:
            self._pieces.hold_until(math.nextafter(start, self._span.direction * math.inf))
            self._pieces.end_with(Cause.ARRIVED)
            return False
        y, args, departures = before, self._runs.rhs.problem.args, {}
        for i in resets:
            y = self._reset(i, x, y)
        for i, fn in enumerate(self._events):
            if i in self._marks:
                continue
            occurred = i in self._pieces.occurred
            old = value_at(fn, x, before, args) if occurred or i in self._resetting else math.nan
            if found := departure(self._runs, fn, start, y, old if occurred else None):
                departures[i] = found
            if i in self._resetting and old and not (occurred or self._jumped):
                has_jumped = changes_sign(old, value_at(fn, x, y, args), limit_and_direction(fn)[1])
                self._jumped = (_JUMPED.format(x, i),) if has_jumped else ()
        self._poles.forget()
        self._solve_on(start, y, departures)
        return True

    def _pass_pole(self, x_star: float, error: float, stops: bool) -> bool:
        pieces, piece = self._pieces, self._pieces.last
        is_first, gap = self._poles.last is None, self._poles.gap_to(x_star)
        if is_first and self._reset is None and not stops:
            self._inherited = InheritedError(self._runs, self._tolerance, *regular_start(piece))
        far_side = None
        if not stops:
            try:
                far_side, new = self._poles.cross(piece, x_star, error)
                error = max(error, abs(far_side.x_star - x_star))  # poles that count as one lie within it
                if self._inherited is not None:
                    for other in new:
                        self._inherited.go_round(other)
            except NoWayOnError as refusal:
                piece = piece.noting(str(refusal))
        whole = error if self._inherited is None else self._inherited.at_singularity(x_star, error, gap)
        pieces.amend(replace(piece, error=whole))
        if self._inherited is not None and not is_first:
            mean_gap = abs(x_star - self._span.start) / (len(self._pace.places) + 1)
            if not self._is_accurate(whole, x_star, max(gap, mean_gap)):
                return False
        if far_side is None or not self._is_within_reach(x_star, error):
            return False
        if self._inherited is not None:
            self._inherited.land(far_side.circle)
        if self._play(far_side) and far_side.circle.landing != self._span.end:
            self._solve_on(far_side.circle.landing, far_side.y, {})
        return True

    def _is_accurate(self, error: float, x: float, gap: float) -> bool:
        """Ends the chain if the error is beyond use, and starts it again if that can mend what was promised."""
        distance, given = abs(x - self._span.start), self._runs.options.tolerance_given
        is_useless = not accuracy.accurate_enough(error, x, gap, tolerance_given=True)
        if self._may_tighten and (is_useless or not accuracy.accurate_enough(error, x, distance, given)):
            raise InaccurateError
        if is_useless:
            last = self._pieces.last
            ending = Ending(Cause.EXPLAINED, last.ending.position)
            self._pieces.amend(replace(last, ending=ending, notes=(_TOO_MUCH_ERROR.format(x),)))
        return not is_useless

    def _is_within_reach(self, x: float, error: float) -> bool:
        """Whether the end of the span is, from a passage at x. If not, the chain is ended."""
        returns = [self._departures[i].distance for i in self._pieces.occurred if i in self._departures]
        if reason := self._pace.add(x, error, max(returns, default=None)):
            self._pieces.end_with(Cause.EXPLAINED, reason)
            return False
        if math.isinf(self._span.end) and not self._is_limited and self._runs.rhs.work.calls > ENDLESS_BUDGET:
            self._pieces.end_with(Cause.ENDLESS)
            return False
        return True

    def _play(self, far_side: FarSide) -> bool:
        """Says whether it reached the landing."""
        position, y = far_side.nearest()
        self._pieces.hold_until(float(position.x))
        problem = replace(self._runs.rhs.problem, span=Span(float(position.x), self._span.end), y0=y)
        self._departures = {}
        output = OutputCollector(problem, self._pieces.request(float(position.x), {}), start=position)
        stopped = far_side.play(output)
        self._pieces.add(Solution(Ending(Cause.EVENT if stopped else Cause.ARRIVED, output.position), output))
        return not stopped

    def _solve_on(self, x: float, y: Array, departures: dict[int, Departure]) -> None:
        options = self._runs.options
        if options.stepper is None or options.uses_paper or self._is_past_singularity:
            options = default_method(options, self._tolerance)
        self._pieces.hold_until(x)
        self._departures = departures
        request = self._pieces.request(x, departures)
        runs = restarted(self._runs, Span(x, self._span.end), y, options, request)
        gap = self._pace.gap
        self._pieces.add(self._solve_piece(runs, START_SHARE * gap if gap > LEAST_GAP * abs(x) else math.inf))

    def _solve_piece(self, runs: Runs, longest_start: float = math.inf) -> Solution:
        if is_singular(runs.rhs):
            return solve_from_singular_start(runs, self._solve, longest_start, self._is_repeat)
        return self._solve(runs)
