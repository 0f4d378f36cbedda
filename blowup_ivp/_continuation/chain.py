"""Solve a problem whose events go on past singularities or resets, with an error bar for each x*.

`_api` calls `solve_chain` in place of a single solve. It chooses the tolerance, has `segment_loop` make the chain of
segments, and repeats the chain if its errors call for that.
"""

import contextlib
from dataclasses import replace

from .._driver import accuracy
from .._driver.runs import Runs
from .._output.ending import Cause
from .._output.events import BlowupEvent, Event, goes_on, reset_of
from .._output.solution import Solution
from .._problem.options import Tolerance
from .._problem.rhs import BudgetSpentError
from .reset_errors import with_inherited_errors
from .resets import Resets
from .restart import default_method
from .segment_loop import Chain, NeedsTighterToleranceError, Solve
from .zero_over_zero import zero_over_zero_note

# Errors add up from pole to pole, so the tolerance is at least this tight.
LOOSEST_RTOL_THROUGH_POLES = 1e-8


def solve_chain(runs: Runs, solve: Solve) -> list[Solution]:
    """Return the segments of the solution. `solve` solves one segment, by the method that the user chose."""
    events = runs.request.events or ()
    options = runs.options
    tolerance = accuracy.first_tolerance(options)
    resets = Resets(runs.rhs.problem, events)
    blowup_events = [fn for fn in events if isinstance(fn, BlowupEvent)]
    crosses_poles = any(map(goes_on, blowup_events)) and not any(map(reset_of, blowup_events))
    if crosses_poles:
        tolerance = tolerance.at(min(tolerance.rtol, LOOSEST_RTOL_THROUGH_POLES))

    if not resets:
        segments = _through_poles(runs, solve, tolerance)
        with contextlib.suppress(BudgetSpentError):
            if note := zero_over_zero_note(runs, segments):
                segments[-1] = segments[-1].noting(note)
        return segments

    # Only a singularity makes a solve at the defaults accurate, and each reset inherits the errors before it.
    resets_at_ordinary_event = any(isinstance(fn, Event) and fn.reset for fn in events)
    if resets_at_ordinary_event and options.stepper is None and not options.uses_paper:
        options = default_method(options, tolerance)
    calls_before = runs.rhs.work.calls
    chain = Chain(runs, solve, tolerance, resets)
    segments = chain.go_on(chain.first_segment(options))
    return with_inherited_errors(runs, segments, tolerance, resets, calls=runs.rhs.work.calls - calls_before)


def _through_poles(runs: Runs, solve: Solve, tolerance: Tolerance) -> list[Solution]:
    """Return the segments of a solution with no resets, at ever tighter tolerances until it is accurate enough."""
    first = solve(runs)
    if first.ending.cause != Cause.SINGULAR:
        return [first]
    if runs.options.tolerance_given and tolerance.rtol < runs.options.tolerance.rtol:
        repeat = solve(Runs(runs.rhs, runs.jacobian, replace(runs.options, tolerance=tolerance), runs.request))
        if repeat.ending.cause == Cause.SINGULAR:
            first = repeat
    while True:
        tighter_tolerance = accuracy.tighter_tolerance(tolerance)
        try:
            return Chain(runs, solve, tolerance, reset=None, may_tighten=tighter_tolerance is not None).go_on(first)
        except NeedsTighterToleranceError:
            assert tighter_tolerance is not None
            tolerance = tighter_tolerance
