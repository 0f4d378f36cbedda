"""Estimate the error that each x* inherits from the resets before it. `chain` does so once the solution is complete.

A second solution goes through the resets by itself. Whatever they do to an error, they do to the difference of the two.
A looser one, at a third of the cost, is enough to show that errors only add up. If they grow faster, it would lose the
solution long before the first does, and a tighter one measures them.
"""

import contextlib
import itertools
import math
from dataclasses import replace

import numpy as np

from .._driver import accuracy
from .._driver.runs import Runs
from .._output.assembly import AnySingularity, describe
from .._output.ending import Cause
from .._output.events import BlowupEvent, Event, reset_of
from .._output.solution import Solution
from .._problem.options import Request, Tolerance
from .._problem.rhs import BudgetSpentError
from .._problem.user_functions import OUT_OF_RANGE
from .private_copy import NotPrivateError
from .resets import Reset, Resets
from .restart import default_method
from .segment_loop import Chain

# A tighter second solution has this share of the tolerance,
RESET_REPEAT_RTOL_FACTOR = 0.03
# so its difference from the first is the error of the first to within this factor.
RESET_ERROR_MARGIN = 3.0
_CALLED_ONCE = (
    "`reset` has side effects or is random, or calls code that may, so it was not called for a second solution, and "
    "the error bars leave out how it changes an error."
)
_UNMEASURED = "From x = {:.6g} on, the error bars only add up those of the pieces: no second solution got that far."
_LOST = (
    "From x = {:.6g} on, the errors are as large as the gaps between singularities: the solution is chaotic or "
    "unstable, and no single x* after that can be relied on."
)


def with_inherited_errors(
    runs: Runs, segments: list[Solution], tolerance: Tolerance, resets: Resets, calls: int
) -> list[Solution]:
    """Return the segments with the whole error of each x*, given them with only their own errors.

    `calls` is what they cost, which limits the cost of a second solution.
    """
    by_segment = _singularities_by_segment(segments)
    if not resets.were_used or not by_segment or list(by_segment) == [0]:  # no x* comes after a reset
        return segments
    copied_resets = resets.copied()
    singularities = list(by_segment.values())
    tolerance = replace(tolerance, has_adaptive_atol=all(segment.has_adaptive_atol for segment in segments))
    if segments[-1].ending.cause == Cause.SINGULAR:
        count = len(singularities)
    else:  # the second solution may tell apart components that diverge together in the first
        count = sum(map(_multiplicity, singularities))

    def differences_at(rtol: float) -> list[float]:
        """Return the distance from each x* to that of a second solution at this tolerance, or NaN if it has none."""
        second = _second_solution(runs, tolerance.at(rtol), copied_resets or resets.replayed(), count, calls)
        # If it has reached the end of the span, the singularities that it lacks lie past that, if anywhere.
        has_arrived = bool(second) and second[-1].ending.cause == Cause.ARRIVED
        x_of_missing = runs.span.end if has_arrived else math.nan
        return _differences(singularities, list(_singularities_by_segment(second).values()), x_of_missing)

    own_errors = {i: segments[i].error for i in by_segment}
    errors = list(itertools.accumulate(own_errors.values()))
    notes = [_CALLED_ONCE] if copied_resets is None else []

    errors_only_add_up = False
    # A method that the user named may have been looser than either second solution.
    if runs.options.stepper is None and not runs.options.uses_paper:
        looser_differences = np.array(differences_at(accuracy.COMPARISON_RTOL_FACTOR * tolerance.rtol))
        error_per_difference = accuracy.ERROR_SCATTER_FACTOR / accuracy.COMPARISON_RTOL_FACTOR
        errors_only_add_up = bool((error_per_difference * looser_differences <= errors).all())
    if not errors_only_add_up:
        rtol = RESET_REPEAT_RTOL_FACTOR * tolerance.rtol
        if rtol < accuracy.TIGHTEST_RTOL:  # there is no room below, so a slightly looser solution has to serve
            rtol = RESET_ERROR_MARGIN * RESET_ERROR_MARGIN * tolerance.rtol
        errors, warnings = _measured_errors(by_segment, own_errors, differences_at(rtol), runs.span.start)
        notes += warnings

    segments = segments[:]
    for i, error in zip(by_segment, errors, strict=True):
        segments[i] = replace(segments[i], error=error)
    segments[-1] = segments[-1].noting(*notes)
    return segments


def _measured_errors(
    by_segment: dict[int, AnySingularity], own_errors: dict[int, float], differences: list[float], x0: float
) -> tuple[list[float], list[str]]:
    """Return the whole errors, from the differences to a tighter solution, and any sentences for the message."""
    errors: list[float] = []
    notes: dict[str, str] = {}  # by template, so that each names only the first x* that it applies to
    inherited = 0.0
    for (i, singularity), difference in zip(by_segment.items(), differences, strict=True):
        if math.isnan(difference):
            inherited += own_errors[i]
            notes.setdefault(_UNMEASURED, _UNMEASURED.format(singularity.x_star))
        elif i > 0:  # the first segment inherits nothing
            # The largest so far, since a difference can pass through zero by chance.
            inherited = max(inherited, RESET_ERROR_MARGIN * difference)
        errors.append(own_errors[i] + inherited)
        exceeds_mean_gap = inherited * len(errors) > abs(singularity.x_star - x0)
        if exceeds_mean_gap:
            notes.setdefault(_LOST, _LOST.format(singularity.x_star))
    return errors, list(notes.values())


def _singularities_by_segment(segments: list[Solution]) -> dict[int, AnySingularity]:
    """Return each singularity under the index of the segment that it ends."""
    ends = (describe(segment)[0] for segment in segments)
    return {i: singularity for i, singularity in enumerate(ends) if singularity is not None}


def _multiplicity(singularity: AnySingularity) -> int:
    """Return how many components diverge at a singularity, or 1 for a quench."""
    return max(int(np.count_nonzero(np.isinf(singularity.y_star))), 1)


def _differences(first: list[AnySingularity], second: list[AnySingularity], x_of_missing: float) -> list[float]:
    """Return the distance from each x* of the first solution to its counterpart in the second, or to `x_of_missing`.

    The counterpart has the same number, or as many diverging components before it, whichever is nearer. The two differ
    where neurons fire so nearly together that only one solution tells them apart.
    """
    by_number = [singularity.x_star for singularity in second]
    by_component = [singularity.x_star for singularity in second for _ in range(_multiplicity(singularity))]
    differences = []
    components_before = 0
    for number, singularity in enumerate(first):
        counterparts = by_number[number : number + 1] + by_component[components_before : components_before + 1]
        differences.append(min(abs(x - singularity.x_star) for x in counterparts or [x_of_missing]))
        components_before += _multiplicity(singularity)
    return differences


def _solve_by_one_run(runs: Runs) -> Solution:
    """Return a segment of the second solution, which needs no check or refinement of its own."""
    ending, tolerance, output = runs.complete(runs.options.tolerance, purpose="second solution")
    assert output is not None
    error = math.inf if ending.singular is None else ending.x_error + ending.singular.s_error
    return Solution(ending, output, float(error), rtol=tolerance.rtol)


def _second_solution(runs: Runs, tolerance: Tolerance, reset: Reset, count: int, calls: int) -> list[Solution]:
    """Return the segments of a second solution, up to its singularity number `count` or as far as it gets."""
    # Only events with a reset matter. A `BlowupEvent`, which is never evaluated, keeps the index of each other one.
    events = [
        replace(fn, terminal=False) if isinstance(fn, Event | BlowupEvent) and reset_of(fn) else BlowupEvent(count)
        for fn in runs.request.events or ()
    ]
    options = default_method(runs.options, tolerance)
    second = Runs(runs.rhs, runs.jacobian, options, Request(events=[*events, BlowupEvent(count)]))
    chain = Chain(second, _solve_by_one_run, tolerance, reset, is_repeat=True)
    work = runs.rhs.work
    whole_limit = work.limit
    work.limit = min(whole_limit, work.calls + accuracy.MOST_CALLS_FACTOR * calls + accuracy.MOST_EXTRA_CALLS)
    try:
        # It may stray to states that the user's functions refuse, and that must not cost the first solution.
        with contextlib.suppress(BudgetSpentError, NotPrivateError, AssertionError, *OUT_OF_RANGE):
            chain.go_on(chain.first_segment(options))
    finally:
        work.limit = whole_limit
    return chain.segments
