"""A solve that goes on past singularities or resets: its tolerance, and which chains it takes."""

import contextlib
from dataclasses import replace

from .._driver import accuracy
from .._driver.runs import Runs
from .._output.ending import Cause
from .._output.events import BlowupEvent, Event, goes_on, reset_of
from .._output.solution import Solution
from .._problem.options import Tolerance
from .._problem.rhs import BudgetSpentError
from .passages import Chain, InaccurateError, Solve
from .reset_errors import with_inherited_errors
from .resets import Resets
from .track import default_method
from .zeros import zero_over_zero

# Errors add up from pole to pole, so the tolerance is at least this tight.
POLE_RTOL = 1e-8


def solve_chain(runs: Runs, solve: Solve) -> list[Solution]:
    """The pieces of the solution."""
    events, options = runs.request.events or (), runs.options
    tolerance, resets = accuracy.first_tolerance(options), Resets(runs.rhs.problem, events)
    marks = [fn for fn in events if isinstance(fn, BlowupEvent)]
    if any(map(goes_on, marks)) and not any(map(reset_of, marks)):
        tolerance = tolerance.at(min(tolerance.rtol, POLE_RTOL))
    if not resets:
        pieces = _through_poles(runs, solve, tolerance)
        with contextlib.suppress(BudgetSpentError):
            if note := zero_over_zero(runs, pieces):
                pieces[-1] = pieces[-1].noting(note)
        return pieces
    # Only a singularity makes a solve at the defaults accurate, and each reset inherits the errors before it.
    if options.stepper is None and not options.uses_paper and any(isinstance(fn, Event) and fn.reset for fn in events):
        options = default_method(options, tolerance)
    calls, chain = runs.rhs.work.calls, Chain(runs, solve, tolerance, resets)
    pieces = chain.go_on(chain.first_piece(options))
    return with_inherited_errors(runs, pieces, tolerance, resets, runs.rhs.work.calls - calls)


def _through_poles(runs: Runs, solve: Solve, tolerance: Tolerance) -> list[Solution]:
    first = solve(runs)
    if first.ending.cause != Cause.SINGULAR:
        return [first]
    if runs.options.tolerance_given and tolerance.rtol < runs.options.tolerance.rtol:
        again = solve(Runs(runs.rhs, runs.jacobian, replace(runs.options, tolerance=tolerance), runs.request))
        first = again if again.ending.cause == Cause.SINGULAR else first
    while True:
        tighter = accuracy.tighter(tolerance)
        try:
            return Chain(runs, solve, tolerance, None, may_tighten=tighter is not None).go_on(first)
        except InaccurateError:
            assert tighter is not None
            tolerance = tighter
