"""Check a transformed run, and repeat it more tightly until its verdict and x* can be trusted."""

import math

import numpy as np

from .._asymptotics.change_of_variable import change_of_variable
from .._common.arrays import EPS, TINY
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import Tolerance
from .._problem.span import Point
from .._stepping import noise
from . import accuracy, coefficient
from .runs import Finished, Runs

# A state that rounding has frozen is disturbed by this many ulps, to see where its neighbours go.
DISTURBANCE_ULPS = 1000.0
# That is done where it is first seen to be unstable, and it is tested at no fewer places than this.
PAUSES = 15
# A slope with this share of noise is no evidence.
MOSTLY_NOISE = 0.1


def refine(runs: Runs, best: Finished, looser: Finished | None = None) -> Solution:
    """`looser` is an earlier run, if there was one, which then serves as the check."""
    lost = None  # a run whose singularity the next did not meet
    while True:
        flipped = looser is not None and _is_singular(looser) and not _is_singular(best)
        lost = looser if flipped else lost
        ending, tolerance = best.ending, best.tolerance
        if accuracy.needs_no_floor(ending, tolerance):
            best, looser = runs.complete(accuracy.without_floor(tolerance)), None
            continue
        error, inaccurate = _measure(runs, best, looser) if _is_singular(best) else (math.inf, False)
        is_real = not accuracy.ends_regularly(ending) or miss_is_real(runs, ending, tolerance, ending.calls)
        doubtful = accuracy.is_doubtful(ending, runs.span, tolerance.rtol, inaccurate, flipped, is_real)
        tighter = accuracy.tighter(tolerance) if doubtful else None
        repeated = None if tighter is None else runs.complete(tighter, accuracy.most_calls(ending))
        if repeated is None or repeated.ending.cause == Cause.RUNNING:
            return _with_doubts(runs, best, error, lost, flipped)
        best, looser = repeated, best


def miss_is_real(runs: Runs, ending: Ending, tolerance: Tolerance, calls_anyway: float) -> bool:
    """Whether the run's near miss, if it had one, is no effect of its errors, or is too dear to check."""
    if not ending.near_miss.travelled > 0:
        return True
    stop = accuracy.check_stop(ending._replace(cause=Cause.ARRIVED), runs.span, calls_anyway)
    if stop != stop:
        return True
    check = runs.new(tolerance.at(tolerance.rtol * accuracy.LOOSER))
    check.until(stop)
    cause, top_speed = check.finish().cause, check.kernel.components().top_speed
    return bool(accuracy.confirms_miss(ending.near_miss, cause, top_speed, check.sensitivity.pause))


def _is_singular(run: Finished) -> bool:
    return bool(run.ending.cause == Cause.SINGULAR)


def _measure(runs: Runs, best: Finished, looser: Finished | None) -> tuple[float, bool]:
    """The error bar of a singular run, and whether it calls for a tighter one."""
    ending, span, tolerance = best.ending, runs.span, best.tolerance
    most = accuracy.most_calls(ending)

    def apart(other: Ending) -> float:
        return float(accuracy.endings_apart(ending, other, span))

    if looser is not None and (difference := apart(looser.ending)) < math.inf:
        compared = accuracy.Comparison(difference, looser.tolerance.rtol / tolerance.rtol, looser.ending.shift)
    else:
        check = runs.new(tolerance.at(tolerance.rtol * accuracy.LOOSER))
        check.until(accuracy.check_stop(ending, span, ending.calls))
        checked = check.finish(most)
        difference = accuracy.shift_at(ending.checkpoint, checked.cause, check.kernel.state())
        if difference == math.inf:
            if check.cause == Cause.ARRIVED and check.stop != span.end:
                check.until(span.end)
            difference = apart(checked := check.finish(most))
        compared = accuracy.Comparison(difference, accuracy.LOOSER, checked.shift)
    assert ending.singular is not None
    last, dominant = ending.singular.point, ending.singular.dominant
    shift, is_unsure = coefficient.revise(runs.rhs, span, last, dominant, runs.start.y, ending.shift, tolerance.rtol)
    ending = ending._replace(shift=shift) if is_unsure else ending
    if accuracy.needs_second_check(ending, compared, is_unsure):
        second = runs.new(tolerance.at(tolerance.rtol * accuracy.SECOND_CHECK)).finish(most)
        compared = compared._replace(second=apart(second) if second.cause else 0.0)
    return accuracy.assess(ending, compared, span, runs.options.tolerance_given, runs.request.t_eval)


def _with_doubts(runs: Runs, best: Finished, error: float, lost: Finished | None, flipped: bool) -> Solution:
    """Put into the solution what doubts remain."""
    ending, span = best.ending, runs.span
    assert best.output is not None
    solution = Solution(ending, best.output, error, rtol=best.tolerance.rtol, has_floor=best.tolerance.has_floor)
    if _is_singular(best):
        position = accuracy.x_star_of(ending, span)
        if accuracy.is_lawless_quench(ending) and _is_only_noise(runs, ending):
            return solution.undecided(Cause.ONLY_NOISE, ending.position.x)
        if not accuracy.accurate_enough(error, position.x, span.travelled(position), tolerance_given=True):
            return solution.undecided(Cause.LOST_DIGITS if ending.regrows else Cause.UNDECIDED, position.x)
    elif ending.cause == Cause.ARRIVED and accuracy.grazes(
        ending._replace(shift=0.0), span, runs.options.tolerance.rtol
    ):
        return solution.noting(messages.grazed(ending.ahead))
    elif ending.regrows and accuracy.ends_regularly(ending) and (x := _singular_neighbour(runs, best)) is not None:
        return solution.undecided(Cause.LOST_DIGITS, x)
    elif lost is not None and ending.ahead == math.inf:
        position = accuracy.x_star_of(lost.ending, span)
        if flipped and ending.cause == Cause.ARRIVED:
            return solution.undecided(Cause.UNDECIDED, position.x)
        return solution.noting(messages.changed_verdict(position.x, lost.tolerance.rtol))
    return solution


def _is_only_noise(runs: Runs, ending: Ending) -> bool:
    """Whether the slope that diverges is the rounding of terms that cancel."""
    assert ending.singular is not None
    (position, y, slope), s, _, _, dominant, _ = ending.singular
    found = noise.measure(runs.rhs, runs.span, position, change_of_variable(y, slope, s, 0.0, 0 * y), 0 * y)
    return bool(found[dominant] > MOSTLY_NOISE * abs(slope[dominant]))


def _singular_neighbour(runs: Runs, best: Finished) -> float | None:
    """Where a solution is singular that rounding cannot tell from this one, which regrew from nothing."""
    run, start, end = runs.new(best.tolerance), runs.span.start, best.ending.position.x
    for stop in np.linspace(start, end, PAUSES + 2)[1:-1].tolist():  # a frozen state is crossed in one step
        run.until(stop)
        while not (run.cause or run.sensitivity.regrows):
            run.attempt()
        if run.sensitivity.regrows or run.cause != Cause.ARRIVED:
            break
    state, position = run.kernel.components(), run.here.position
    for sign in (1.0, -1.0):
        y = state.y + sign * (DISTURBANCE_ULPS * EPS * abs(state.y) + (state.top_speed > 0) * TINY**0.5)
        moved = Point(position, y, runs.rhs(position.x, y))
        if np.isfinite(moved.slope).all():
            neighbour = runs.new(best.tolerance, start=moved)
            neighbour.until(end)
            if (singular := neighbour.finish().singular) is not None:
                return float(singular.position(runs.span.direction).x)
    return None
