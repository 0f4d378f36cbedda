"""Solve from one singularity to the next, until the span, a count or the way on ends.

The solution is made of *pieces*: one up to each singularity, and after each pole one for its far side.
"""

import math
import reprlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._common.arrays import EPS, Array
from .._driver import accuracy, driver
from .._driver.runs import Runs
from .._integrator.progress import ENDLESS_BUDGET
from .._output.assembly import describe
from .._output.collector import OutputCollector
from .._output.ending import Cause, Ending
from .._output.events import BlowupEvent, Event, limit_and_direction
from .._output.result import Singularity
from .._output.solution import Solution
from .._problem.options import Request, Tolerance
from .._problem.rhs import BudgetSpentError
from .._problem.span import Span
from .._problem.user_functions import as_numbers, first_call
from . import poles
from .far_side import FarSide
from .inherited import InheritedError
from .track import Track, restarted

# Errors add up from pole to pole, so the tolerance is at least this tight: with none given, and with one.
POLE_RTOL = 1e-11
GIVEN_POLE_RTOL = 1e-8
# Singularities pile up if the gap between two is within this many errors, or ulps, of x*;
PILED_UP = 10.0
# or if, at the pace of this many, the span holds this many more.
PACE_SAMPLE = 200
HOPELESS_COUNT = 1e6

_PILED_UP = (
    "The singularities pile up near x = {:.10g}, so the end of the span cannot be reached. Check `reset`, or give "
    "`terminal` a count."
)
_TOO_MUCH_ERROR = (
    "The errors of the passages through the poles have added up to more than x can bear near x = {:.10g}. The solution "
    "is too sensitive to go further; start again from a state that is known there."
)


class _InaccurateError(Exception):
    """The whole chain is to be solved again more tightly."""


def solve_through(runs: Runs, first: Solution, solve_again: Callable[[Runs], Solution]) -> list[Solution]:
    """`first` has ended at a singularity. `solve_again` is how it was found."""
    events, options = runs.request.events or (), runs.options
    reset = next((fn.reset for fn in events if isinstance(fn, BlowupEvent) and fn.reset), None)
    tolerance = accuracy.first_tolerance(options)
    if reset is not None:
        return _Chain(runs, tolerance, reset, may_tighten=False).solve(first)
    tolerance = tolerance.at(min(tolerance.rtol, GIVEN_POLE_RTOL if options.tolerance_given else POLE_RTOL))
    if tolerance.rtol < options.tolerance.rtol and options.tolerance_given:
        again = solve_again(Runs(runs.rhs, runs.jacobian, replace(options, tolerance=tolerance), runs.request))
        first = again if again.ending.cause == Cause.SINGULAR else first
    while True:
        tighter = accuracy.tighter(tolerance)
        try:
            return _Chain(runs, tolerance, None, may_tighten=tighter is not None).solve(first)
        except _InaccurateError:
            assert tighter is not None
            tolerance = tighter


class _Chain:
    def __init__(self, runs: Runs, tolerance: Tolerance, reset: Callable[..., Any] | None, may_tighten: bool) -> None:
        self._runs, self._span, self._tolerance = runs, runs.span, tolerance
        self._reset, self._may_tighten = reset, may_tighten
        self._events = runs.request.events or ()
        self._rules = [limit_and_direction(fn) for fn in self._events]
        self._counts = [0] * len(self._events)
        self._pieces: list[Solution] = []
        self._places: list[float] = []  # of the singularities so far
        self._start = runs.span.start, runs.rhs.problem.y0  # of the last piece
        self._waiting: list[tuple[FarSide, Array | None]] = []  # far sides of poles ahead, the nearest last
        self._xi_scale = runs.span.direction

    def solve(self, first: Solution) -> list[Solution]:
        self._add(first)
        # Later pieces have the default method's xi, scaled so that it still moves beside the paper's.
        xi_length = first.output.last_xi - first.output.xi0
        if self._runs.options.uses_paper and xi_length:
            self._xi_scale = xi_length / self._span.travelled(first.ending.position)
        try:
            inherited = InheritedError(self._runs, self._tolerance)
            while self._pieces[-1].ending.cause == Cause.SINGULAR and self._pass(inherited):
                pass
            last = self._pieces[-1]
            if self._reset is None and last.ending.cause == Cause.ARRIVED and self._start[0] != self._span.end:
                length = abs(self._span.end - self._places[-1])
                self._is_accurate(inherited.at_end(self._span.end, last.output.y, length), self._span.end, length)
        except BudgetSpentError:
            self._end_with(Cause.BUDGET)
        return self._pieces

    def _pass(self, inherited: InheritedError) -> bool:
        """Go past the singularity that the last piece ends at, if that is wanted and possible."""
        span, piece = self._span, self._pieces[-1]
        found, _ = describe(piece)
        assert found is not None
        x_star = found.x_star
        gap = abs(x_star - self._places[-1]) if self._places else 2 * abs(x_star - span.start)
        stops = any(count >= limit for count, (limit, _) in zip(self._counts, self._rules, strict=True))
        stops = stops or span.direction * (span.end - x_star) <= accuracy.GRAZING * found.x_star_error
        far_sides: list[FarSide] = []
        if not (stops or self._reset or self._is_expected(found)):
            assert piece.ending.singular is not None
            try:
                poles.check_law(piece.ending.singular, self._runs.rhs.problem.is_complex)
                track = Track(self._runs, *self._start, self._tolerance)
                far_sides = poles.cross(self._runs, track, piece.ending.singular, x_star, found.x_star_error, gap)
            except poles.NoWayOnError as refusal:
                piece, stops = piece.noting(str(refusal)), True
        self._waiting += [(far_side, inherited.across(far_side.circle)) for far_side in far_sides]
        error = inherited.at_singularity(x_star, found.x_star_error, gap)
        self._pieces[-1] = replace(piece, error=error)
        self._places.append(x_star)
        if (
            self._reset is None
            and len(self._places) > 1
            and not self._is_accurate(error, x_star, max(gap, self._mean_gap()))
        ):
            return False
        if stops or self._is_endless(gap, found.x_star_error):
            return False
        if self._reset is not None:
            self._start = float(np.nextafter(x_star, span.end)), self._reset_state(self._reset, found)
            inherited.go_on_from_reset(x_star, found.y_star, self._start[1])
            return self._solve_on(x_star + span.direction * found.x_star_error)
        far_side, landing = self._waiting.pop()
        self._start = far_side.circle.landing, far_side.y
        if not self._play(far_side, x_star + span.direction * error) or self._start[0] == span.end:
            return False
        inherited.go_on(self._start[0], landing)
        return self._solve_on(self._start[0])

    def _is_expected(self, found: Singularity[Any]) -> bool:
        """Whether the last of the waiting far sides is that of this pole, once those of earlier ones are dropped."""
        while self._waiting:
            far_side, _ = self._waiting[-1]
            beyond = self._span.direction * (far_side.x_star - found.x_star)
            near = poles.match_distance(found.x_star, found.x_star_error, far_side.circle.radius)
            if beyond >= -near:
                return bool(beyond <= near)
            self._waiting.pop()
        return False

    def _mean_gap(self) -> float:
        return abs(self._places[-1] - self._span.start) / len(self._places)

    def _is_accurate(self, error: float, x: float, gap: float) -> bool:
        """Ends the chain if the error is beyond use, and starts it again if that can mend what was promised."""
        distance, given = abs(x - self._span.start), self._runs.options.tolerance_given
        is_useless = not accuracy.accurate_enough(error, x, gap, tolerance_given=True)
        if self._may_tighten and (is_useless or not accuracy.accurate_enough(error, x, distance, given)):
            raise _InaccurateError
        if is_useless:
            last = self._pieces[-1]
            self._pieces[-1] = replace(
                last, ending=Ending(Cause.EXPLAINED, last.ending.position), notes=(_TOO_MUCH_ERROR.format(x),)
            )
        return not is_useless

    def _is_endless(self, gap: float, error: float) -> bool:
        """Whether the end of the span is out of reach, in which case the chain is ended."""
        places, runs = self._places, self._runs
        is_unlimited = runs.options.max_nfev is None and all(
            limit == math.inf or not isinstance(fn, BlowupEvent)
            for fn, (limit, _) in zip(self._events, self._rules, strict=True)
        )
        remaining = abs(self._span.end - places[-1])
        piled_up = len(places) > 1 and gap <= PILED_UP * (error + EPS * abs(places[-1]))
        if is_unlimited and len(places) > PACE_SAMPLE and remaining < math.inf:
            piled_up = piled_up or remaining * PACE_SAMPLE > HOPELESS_COUNT * abs(places[-1] - places[-1 - PACE_SAMPLE])
        if piled_up:
            self._end_with(Cause.EXPLAINED, _PILED_UP.format(places[-1]))
        elif is_unlimited and remaining == math.inf and runs.rhs.work.calls > ENDLESS_BUDGET:
            self._end_with(Cause.ENDLESS)
        return bool(self._pieces[-1].ending.cause != Cause.SINGULAR)

    def _end_with(self, cause: Cause, *notes: str) -> None:
        """Add a piece with no points, so that the last singularity keeps its record."""
        last = self._pieces[-1]
        empty = OutputCollector(last.output.problem, Request(t_eval=np.empty(0)))
        self._pieces.append(Solution(Ending(cause, last.ending.position), empty, notes=notes))

    def _reset_state(self, reset: Callable[..., Any], found: Singularity[Any]) -> Array:
        problem = self._runs.rhs.problem
        returned = first_call("reset", reset, found.x_star, found.y_star.copy(), problem.args)
        y = as_numbers(returned)
        shown = f"`reset` returned {reprlib.repr(returned)} at x* = {found.x_star:.10g}"
        if y is None or (y.dtype.kind == "c" and not problem.is_complex):
            raise TypeError(f"{shown}; it must return the new state, as numbers of the kind in `y0`.")
        if np.atleast_1d(y).shape != problem.y0.shape:
            raise ValueError(
                f"{shown}, of shape {y.shape}; it must return the whole state, of shape {problem.y0.shape}."
            )
        if not np.isfinite(y).all():
            raise ValueError(
                f"{shown}; the new state must be finite, so give a value to each component that is infinite in y_star."
            )
        return y.astype(problem.y0.dtype).reshape(-1)

    def _request(self, after: float) -> Request:
        """What is still wanted: the points past `after`, and events with what is left of their counts."""
        request, span, t_eval = self._runs.request, self._span, self._runs.request.t_eval
        if t_eval is not None:
            rising = t_eval if span.direction > 0 else t_eval[::-1]
            t_eval = (
                t_eval[rising.searchsorted(after, "right") :]
                if span.direction > 0
                else t_eval[len(t_eval) - rising.searchsorted(after, "left") :]
            )
        events = [
            fn if isinstance(fn, BlowupEvent) or limit == math.inf else Event(fn, int(limit - count), direction)
            for fn, count, (limit, direction) in zip(self._events, self._counts, self._rules, strict=True)
        ]
        report, offset = request.progress, abs(after - span.start)
        progress = report and (lambda travelled: report(offset + travelled))
        return Request(t_eval, request.dense, events, progress, self._pieces[-1].output.last_xi, self._xi_scale)

    def _play(self, far_side: FarSide, after: float) -> bool:
        position, y = far_side.nearest()
        problem = replace(self._runs.rhs.problem, span=Span(position.x, self._span.end), y0=y)
        output = OutputCollector(problem, self._request(after), start=position)
        stopped = far_side.play(output)
        self._add(Solution(Ending(Cause.EVENT if stopped else Cause.ARRIVED, output.position), output))
        return not stopped

    def _solve_on(self, after: float) -> bool:
        x, y = self._start
        if x == self._span.end:
            return False
        self._add(
            driver.solve(restarted(self._runs, Span(x, self._span.end), y, self._tolerance, self._request(after)))
        )
        return True

    def _add(self, piece: Solution) -> None:
        self._pieces.append(piece)
        if (log := piece.output.events) is not None:
            at_x_star = log.at_x_star if piece.ending.cause == Cause.SINGULAR else ()
            self._counts = [
                count + len(hits) + (i in at_x_star)
                for i, (count, hits) in enumerate(zip(self._counts, log.found, strict=True))
            ]
