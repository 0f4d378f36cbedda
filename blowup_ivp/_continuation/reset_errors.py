"""The error that each x* inherits from the resets before it.

A second solution goes through the resets by itself. Whatever they do to an error, they do to the difference of the
two. A looser one, at a third of the cost, is enough to show that errors only add up. If they grow faster, it would
lose the solution long before the first does, and a tighter one measures them.
"""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._driver import accuracy
from .._driver.runs import Runs
from .._output.assembly import describe
from .._output.ending import Cause
from .._output.events import BlowupEvent, Event, reset_of
from .._output.result import Singularity
from .._output.solution import Solution
from .._problem.options import Request, Tolerance
from .._problem.rhs import BudgetSpentError
from .._problem.user_functions import OUT_OF_RANGE
from .passages import Chain
from .resets import Reset, Resets
from .track import default_method

Found: TypeAlias = Singularity[np.float64] | Singularity[np.complex128]

# A tighter solution has this share of the tolerance, so the difference is the error of the first to within this factor.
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
    found = _singularities(pieces)
    if not resets.were_used or not found or list(found) == [0]:
        return pieces
    is_repeatable, ours = resets.are_repeatable(), list(found.values())
    tolerance = replace(tolerance, has_floor=all(piece.has_floor for piece in pieces))
    count = len(ours) if pieces[-1].ending.cause == Cause.SINGULAR else sum(map(_multiplicity, ours))

    def differences_at(rtol: float) -> list[float]:
        reset = resets.repeated() if is_repeatable else resets.replayed()
        second = _second_solution(runs, tolerance.at(rtol), reset, count, calls)
        # If it has reached the end, those that it lacks lie past that, if anywhere.
        missing = runs.span.end if second and second[-1].ending.cause == Cause.ARRIVED else math.nan
        return _differences(ours, list(_singularities(second).values()), missing)

    own = {i: pieces[i].error for i in found}
    errors, notes = list(itertools.accumulate(own.values())), list[str]()
    # A method that the user named may have been looser than either.
    is_ours = runs.options.stepper is None and not runs.options.uses_paper
    share = accuracy.SCATTER / accuracy.LOOSER
    if not (is_ours and (share * np.array(differences_at(accuracy.LOOSER * tolerance.rtol)) <= errors).all()):
        rtol = TIGHTER * tolerance.rtol
        differences = differences_at(rtol if rtol >= accuracy.TIGHTEST_RTOL else MARGIN * MARGIN * tolerance.rtol)
        errors, notes = _measured(found, own, differences, runs.span.start)
    pieces = pieces[:]
    for i, error in zip(found, errors, strict=True):
        pieces[i] = replace(pieces[i], error=error)
    pieces[-1] = replace(pieces[-1], notes=(*pieces[-1].notes, *[_CALLED_ONCE] * (not is_repeatable), *notes))
    return pieces


def _measured(
    found: dict[int, Found], own: dict[int, float], differences: list[float], start: float
) -> tuple[list[float], list[str]]:
    """The whole errors, from the differences to a tighter solution, with sentences for the message."""
    errors, notes, inherited = list[float](), dict[str, str](), 0.0
    for (i, one), difference in zip(found.items(), differences, strict=True):
        if math.isnan(difference):
            inherited += own[i]
            notes.setdefault(_UNMEASURED, _UNMEASURED.format(one.x_star))
        elif i:
            # The largest so far, since a difference can pass through zero by chance.
            inherited = max(inherited, MARGIN * difference)
        errors.append(own[i] + inherited)
        if inherited * len(errors) > abs(one.x_star - start):
            notes.setdefault(_LOST, _LOST.format(one.x_star))
    return errors, list(notes.values())


def _singularities(pieces: list[Solution]) -> dict[int, Found]:
    """By the index of the piece."""
    return {i: found for i, piece in enumerate(pieces) if (found := describe(piece)[0])}


def _multiplicity(found: Found) -> int:
    return max(int(np.count_nonzero(np.isinf(found.y_star))), 1)


def _differences(ours: list[Found], theirs: list[Found], missing: float) -> list[float]:
    """Between each x* and its counterpart: that with the same number, or with as many diverging components before it.

    The two differ where neurons fire so nearly together that only one solution tells them apart.
    """
    by_number = [one.x_star for one in theirs]
    by_component = [one.x_star for one in theirs for _ in range(_multiplicity(one))]
    differences, before = [], 0
    for number, one in enumerate(ours):
        others = [*by_number[number : number + 1], *by_component[before : before + 1]] or [missing]
        differences.append(min(abs(other - one.x_star) for other in others))
        before += _multiplicity(one)
    return differences


def _one_run(runs: Runs) -> Solution:
    """A piece of the second solution, which needs no check of its own."""
    ending, tolerance, output = runs.complete(runs.options.tolerance, purpose="second solution")
    assert output is not None
    error = math.inf if ending.singular is None else ending.shift + ending.singular.s_error
    return Solution(ending, output, float(error), rtol=tolerance.rtol)


def _second_solution(runs: Runs, tolerance: Tolerance, reset: Reset, count: int, calls: int) -> list[Solution]:
    """Up to the singularity with this number, or as far as it gets."""
    given = runs.request.events or ()
    events = [
        replace(fn, terminal=False) if isinstance(fn, Event | BlowupEvent) and reset_of(fn) else BlowupEvent(count)
        for fn in given
    ]
    options, work = default_method(runs.options, tolerance), runs.rhs.work
    second = Runs(runs.rhs, runs.jacobian, options, Request(events=[*events, BlowupEvent(count)]))
    chain, limit = Chain(second, _one_run, tolerance, reset, is_repeat=True), work.limit
    work.limit = min(limit, work.calls + accuracy.DEAREST_RATIO * calls + accuracy.DEAREST_CALLS)
    try:
        # It may stray to states that the user's functions refuse, and that must not cost the first solution.
        with contextlib.suppress(BudgetSpentError, AssertionError, *OUT_OF_RANGE):
            chain.go_on(chain.first_piece(options))
    finally:
        work.limit = limit
    return chain.pieces
