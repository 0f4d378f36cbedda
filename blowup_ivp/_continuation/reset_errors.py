"""The error that each x* inherits from the resets before it.

A second solution, at a tighter tolerance, goes through the resets by itself. Whatever they do to an error, they do
to the difference of the two.
"""

import contextlib
import itertools
import math
from dataclasses import replace

from .._driver import accuracy
from .._driver.runs import Runs
from .._output.assembly import describe
from .._output.ending import Cause
from .._output.events import BlowupEvent, Event, reset_of
from .._output.solution import Solution
from .._problem.options import Request, Tolerance
from .._starts.solve import is_singular, solve_from_singular_start
from .passages import Chain
from .resets import Reset, Resets
from .track import default_method

# The second solution is this much tighter, so that the difference is the error of the first to within this factor.
TIGHTER, MARGIN = 0.03, 3.0

_CALLED_ONCE = (
    "`reset` has side effects or is random, so it was not called for a second solution, and the error bars leave out "
    "how it changes an error."
)
_UNMEASURED = "From x = {:.6g} on, the error bars only add up those of the pieces: no second solution got that far."
_LOST = (
    "From x = {:.6g} on, the errors are as large as the gaps between singularities: the solution is chaotic or "
    "unstable, and no single x* after that can be relied on."
)


def with_inherited_errors(
    runs: Runs, pieces: list[Solution], tolerance: Tolerance, resets: Resets, calls: int
) -> list[Solution]:
    """`pieces` have only their own errors, and took this many `calls`."""
    places = _places(pieces)
    if not resets.were_used or not places or list(places) == [0]:
        return pieces
    is_repeatable = resets.are_repeatable()
    tolerance = replace(tolerance, has_floor=all(piece.has_floor for piece in pieces))
    second = _second_solution(
        runs, tolerance, resets.repeated() if is_repeatable else resets.replayed(), len(places), calls
    )
    others = list(_places(second).values())
    if second and second[-1].ending.cause == Cause.ARRIVED:  # the rest lie past the end, if anywhere
        others += [runs.span.end] * (len(places) - len(others))
    notes = {} if is_repeatable else {_CALLED_ONCE: _CALLED_ONCE}
    pieces, inherited = pieces[:], 0.0
    for count, ((i, x_star), other) in enumerate(itertools.zip_longest(places.items(), others), 1):
        if other is None:
            inherited += pieces[i].error
            notes.setdefault(_UNMEASURED, _UNMEASURED.format(x_star))
        elif i:
            # The largest so far, since a difference can pass through zero by chance.
            inherited = max(inherited, MARGIN * abs(other - x_star))
        pieces[i] = replace(pieces[i], error=pieces[i].error + inherited)
        if inherited * count > abs(x_star - runs.span.start):
            notes.setdefault(_LOST, _LOST.format(x_star))
    pieces[-1] = replace(pieces[-1], notes=(*pieces[-1].notes, *notes.values()))
    return pieces


def _places(pieces: list[Solution]) -> dict[int, float]:
    """Each x*, by the index of its piece."""
    return {i: found.x_star for i, piece in enumerate(pieces) if (found := describe(piece)[0])}


def _one_run(runs: Runs) -> Solution:
    """A piece of the second solution, which needs no check of its own."""
    if is_singular(runs.rhs):
        return solve_from_singular_start(runs, _one_run)
    ending, tolerance, output = runs.complete(runs.options.tolerance)
    assert output is not None
    error = math.inf if ending.singular is None else ending.shift + ending.singular.s_error
    return Solution(ending, output, error, rtol=tolerance.rtol)


def _second_solution(runs: Runs, tolerance: Tolerance, reset: Reset, count: int, calls: int) -> list[Solution]:
    """Up to the singularity with this number, or as far as it gets."""
    rtol = TIGHTER * tolerance.rtol
    tolerance = tolerance.at(rtol if rtol >= accuracy.TIGHTEST_RTOL else MARGIN * MARGIN * tolerance.rtol)
    given = runs.request.events or ()
    events = [
        replace(fn, terminal=False) if isinstance(fn, Event | BlowupEvent) and reset_of(fn) else BlowupEvent(count)
        for fn in given
    ]
    options, work = default_method(runs.options, tolerance), runs.rhs.work
    second = Runs(runs.rhs, runs.jacobian, options, Request(events=[*events, BlowupEvent(count)]))
    chain, limit = Chain(second, _one_run, tolerance, reset), work.limit
    work.limit = min(limit, work.calls + accuracy.DEAREST_RATIO * calls + accuracy.DEAREST_CALLS)
    # It may reach states at which the user's functions raise, and that must not cost the first solution.
    with contextlib.suppress(Exception):
        chain.go_on(chain.first_piece(options))
    work.limit = limit
    return chain.pieces
