"""Solve from a singular start: find the solution that leaves it, and hand the rest to a method for regular starts.

`_api` calls this for a singular initial state, and `_continuation` for a singular state after a reset.
"""

import math
import reprlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._common.types import ScalarFunction
from .._driver import accuracy
from .._driver.runs import Runs
from .._output.collector import OutputCollector
from .._output.ending import Cause, Ending
from .._output.events import Event, limit_and_direction
from .._output.solution import Solution
from .._problem.jacobian import Jacobian
from .._problem.options import Request
from .._problem.problem import Problem
from .._problem.rhs import BudgetSpentError, RightHandSide, Work
from .._problem.user_functions import OUT_OF_RANGE, stands_for_nan
from .joined import JoinedOutput
from .start import NoStartError, Start, find_start

_STARTED = "The start, x = {x:.10g}, is a singular point, and this is the one solution that leaves it."
_AFTER_RESET = (
    " More components may be infinite in y_star than you meant, as a neuron's adaptation is: give each a finite "
    "value, or reset at a finite threshold with `event(fn, reset=...)`."
)
_INACCURATE = "Rounding near the start limits its relative accuracy to about {error:.0e}."


def first_evaluation(problem: Problem, work: Work) -> RightHandSide:
    """Call `fun` at the start, and return the problem's right-hand side.

    Its `f0` is NaN where `fun` raises for want of a value, as at a division of Python's floats by zero.
    """
    try:
        return RightHandSide(problem, work)
    except OUT_OF_RANGE as error:
        if not stands_for_nan(error, problem.y0):
            raise
    limit = work.limit
    work.limit = math.inf  # there is no result to return yet
    rhs = RightHandSide(problem, work, checked=False)
    work.limit = limit
    return rhs


def is_singular(rhs: RightHandSide) -> bool:
    """Return whether the problem starts at a singular point. This makes no call of `fun`."""
    return not (rhs.is_finite_at_start or rhs.problem.is_trivial)


def solve_from_singular_start(
    runs: Runs, solve: Callable[[Runs], Solution], longest: float = math.inf, is_repeat: bool = False
) -> Solution:
    """Leave the singular start within a distance of `longest`, and go on from there with `solve`.

    Raise ValueError for an infinite state that no single solution leaves. A solve that `is_repeat` only serves to
    measure the error of an earlier one, so it is not asked whether its start is unique, nor what the start's error does
    to x*.
    """
    problem, request, x0 = runs.rhs.problem, runs.request, runs.span.start
    is_after_reset = request.xi0 is not None
    try:
        options = replace(runs.options, max_step=min(runs.options.max_step, longest))
        start = find_start(runs.rhs, options, is_repeat)
        solution = start.segment(request)
        if solution.ending.cause != Cause.EVENT:
            solution = _solve_rest(runs, start, solution.output, solve, is_repeat)
    except BudgetSpentError:
        return Solution(Ending(Cause.BUDGET, runs.start.position), runs.output())
    except NoStartError as reason:
        if np.isinf(problem.y0).any():
            whose = "state that `reset` returns" if is_after_reset else "initial state `y0`"
            advice = _AFTER_RESET if is_after_reset else ""
            raise ValueError(
                f"All components of the {whose} must be finite, unless just one solution comes from infinity there. "
                f"It is {reprlib.repr(problem.y0.tolist())} at x = {x0:.10g}, and {reason}{advice}"
            ) from None
        note = f"`fun` is not finite at the start, x = {x0:.10g}, and {reason}{_describe_exception_at_start(runs.rhs)}"
        return Solution(Ending(Cause.EXPLAINED, runs.start.position), runs.output(), notes=(note,))
    if not is_after_reset:
        solution = solution.noting(_STARTED.format(x=x0))
    if start.relative_error > runs.options.tolerance.rtol + accuracy.TIGHTEST_RTOL:
        solution = solution.noting(_INACCURATE.format(error=start.relative_error))
    return solution


def _describe_exception_at_start(rhs: RightHandSide) -> str:
    """Return a sentence on what `fun` raises at the start, if anything, since that may be a plain mistake in it."""
    try:
        RightHandSide(rhs.problem, rhs.work)
    except OUT_OF_RANGE as error:
        return f" There, `fun` raised {error.__cause__ or error!r}."
    except BudgetSpentError:
        pass
    return ""


def _solve_rest(
    runs: Runs, start: Start, first: OutputCollector, solve: Callable[[Runs], Solution], is_repeat: bool
) -> Solution:
    """Solve from the end of the `start`, whose output is `first`, and return the whole solution."""
    options = runs.options
    rhs = RightHandSide(start.rest, runs.rhs.work)
    # A first step that was meant for x0 is of no use here.
    stepper_options = {name: value for name, value in options.for_stepper.items() if name != "first_step"}
    options = replace(options, first_step=None, for_stepper=stepper_options)
    request = _request_after(first)
    if options.uses_paper:
        request = replace(request, xi0=None, xi_scale=None)
    rest = Runs(rhs, Jacobian(rhs, options.jacobian, like=runs.jacobian), options, request)
    solution = solve(rest)
    if options.uses_paper:  # its parameter begins only where the start ends
        first = start.segment(replace(runs.request, xi0=solution.output.xi0, xi_scale=0.0, progress=None)).output
    if solution.ending.cause == Cause.SINGULAR and not is_repeat:
        try:
            solution = replace(solution, error=solution.error + start.error_in_x_star(rest, solution))
        except BudgetSpentError:
            solution = Solution(Ending(Cause.BUDGET, solution.output.position), solution.output)
    checked_to = runs.span.start if solution.checked_to == rest.span.start else solution.checked_to
    return replace(solution, output=JoinedOutput(first, solution.output), checked_to=checked_to)


def _request_after(first: OutputCollector) -> Request:
    """Return what is still wanted after `first`: the later points, and the events with what is left of their counts."""
    request = first.request
    offset = first.problem.span.travelled(first.position)
    t_eval = None if request.t_eval is None else request.t_eval[len(first.columns()[0]) :]
    events = request.events
    if events is not None and first.events is not None:
        events = [_event_after(fn, len(hits)) for fn, hits in zip(events, first.events.found, strict=True)]
    report = request.progress
    progress = None if report is None else lambda travelled: report(float(offset + travelled))
    return Request(t_eval, request.dense, events, progress, first.xi, first.xi_scale)


def _event_after(fn: ScalarFunction, occurrences: int) -> ScalarFunction:
    """Return the event function `fn` as it stands after this many `occurrences` within the start."""
    limit, direction = limit_and_direction(fn)
    left = int(limit) - occurrences if limit < math.inf else 0
    if isinstance(fn, Event):
        return replace(fn, terminal=left, departure=None)
    return Event(fn, left, direction) if occurrences else fn
