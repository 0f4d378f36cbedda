"""Compare a transformed run with others, bound the error of its x*, and say whether to repeat it.

This one policy serves single solves (`refinement`, `check`) and batches. Each gives it a `Checker` that makes the
runs. In a batch every quantity is an array over the members, so each step is taken for those that a mask selects.
"""

import math
from typing import NamedTuple, Protocol

from .._common.arrays import Array
from .._common.each import Each, Mask, fmin, no, some, where
from .._output.ending import Cause, Ending
from .._problem.options import Tolerance
from .._problem.span import Span
from . import accuracy
from .accuracy import Comparison
from .coefficient import USUAL_X_ERROR_RTOLS


class Checked(NamedTuple):
    """How a run that checks another has ended."""

    ending: Ending
    y: Array  # its last state
    top_speed: Array  # the largest |slope| of each component
    pause: Each  # its least activity, as in a `NearMiss`


class Checker(Protocol):
    """What `judge` needs of one problem, or of a family."""

    span: Span
    tolerance_given: bool
    t_eval: Array | None

    def check(self, wanted: Mask, tolerance: Tolerance, stop: Each, most_calls: Each, purpose: str) -> Checked:
        """Make a run from the start to `stop`, with no output. Where it is not `wanted`, its cause is RUNNING."""

    def revise(self, ending: Ending, rtol: float) -> tuple[Each, Mask]:
        """Return a singular run's credible `x_error`, and whether that is unsure, by `coefficient.revise`."""


class Judgement(NamedTuple):
    """The error bar of a run, and what is to be done with the run."""

    error: Each  # the error bar of x*; NaN where there is none
    needs_relative_control: Mask  # whether to repeat the run with no adaptive absolute tolerance
    is_doubtful: Mask  # whether, if not, to repeat it more tightly
    is_borne_out: Mask  # whether another run has met the same singularity
    flipped: Mask  # whether the run before it was singular, while this one is not


def judge(
    checker: Checker, ending: Ending, tolerance: Tolerance, earlier: Ending | None = None, rtol_factor: float = 1.0
) -> Judgement:
    """Judge the run that had this `ending` and `tolerance`, and make whatever further runs that needs.

    `earlier` is the ending of a run that was `rtol_factor` times looser, if there was one. If that found the same
    singularity, it serves as the comparison run.
    """
    span = checker.span
    is_singular = ending.cause == Cause.SINGULAR

    # A run that must be made again with relative control is not worth any further run.
    needs_relative_control = accuracy.needs_relative_control(ending, tolerance)
    is_judged = no(needs_relative_control)

    # Compare it with the earlier run, and where that does not serve, with a new looser one.
    flipped: Mask = False
    if earlier is None:
        compared = Comparison(math.inf, accuracy.COMPARISON_RTOL_FACTOR, 0.0)
    else:
        flipped = (earlier.cause == Cause.SINGULAR) & no(is_singular)
        compared = Comparison(accuracy.x_star_difference(ending, earlier, span), rtol_factor, earlier.x_error)
    is_compared = is_singular & (compared.difference < math.inf)
    stop = accuracy.comparison_stop(ending, span)
    needs_looser_run = is_judged & (stop == stop) & no(is_compared)  # `stop` is NaN where nothing needs comparing
    is_miss_confirmed: Mask = True
    if some(needs_looser_run):
        compared, is_miss_confirmed = _compare_with_looser_run(
            checker, ending, tolerance, compared, needs_looser_run, stop
        )

    # Bound the error of x*.
    error: Each = math.nan
    is_bar_too_wide: Mask = False
    if some(is_singular & is_judged):
        error, is_bar_too_wide = _estimate_error(checker, ending, tolerance, compared, is_judged)

    is_doubtful = accuracy.is_doubtful(
        ending,
        span,
        tolerance.rtol,
        is_bar_too_wide=is_bar_too_wide,
        flipped=flipped,
        is_miss_confirmed=is_miss_confirmed,
    )
    is_borne_out = compared.difference < math.inf
    return Judgement(error, needs_relative_control, is_doubtful & is_judged, is_borne_out, flipped)


def _compare_with_looser_run(
    checker: Checker, ending: Ending, tolerance: Tolerance, compared: Comparison, wanted: Mask, stop: Each
) -> tuple[Comparison, Mask]:
    """Make the comparison run as far as `stop`, where it is `wanted`.

    Return `compared` with what that run says of x*, and whether each regular run's near miss, if any, has recurred.
    """
    span = checker.span
    is_singular = ending.cause == Cause.SINGULAR
    loose_tolerance = accuracy.comparison_tolerance(tolerance)
    most_calls = accuracy.most_calls(ending)
    # A looser run that stops early should be the cheaper one, so it gets only about twice the calls of this run.
    most_calls_to_stop = most_calls / accuracy.MOST_CALLS_FACTOR + ending.calls
    to_stop = checker.check(wanted, loose_tolerance, stop, most_calls_to_stop, "looser check")

    is_miss_confirmed: Mask = True
    has_miss = wanted & no(is_singular)
    if some(has_miss):
        recurs = accuracy.confirms_miss(ending.near_miss, to_stop.ending.cause, to_stop.top_speed, to_stop.pause)
        is_miss_confirmed = no(has_miss) | recurs

    difference = accuracy.x_difference_at(ending.checkpoint, to_stop.ending.cause, to_stop.y)
    if some(difference == math.inf):  # the comparison run may have met its singularity before it got to `stop`
        difference = fmin(difference, accuracy.x_star_difference(ending, to_stop.ending, span, must_be_reached=True))
    compared = _updated(compared, wanted, difference, to_stop.ending)

    is_at_checkpoint = wanted & is_singular & (to_stop.ending.cause == Cause.ARRIVED) & (stop != span.end)
    is_too_far_to_tell = is_at_checkpoint & (difference == math.inf)
    if some(is_too_far_to_tell):
        to_end = checker.check(is_too_far_to_tell, loose_tolerance, span.end, most_calls, "looser check, to the end")
        difference = accuracy.x_star_difference(ending, to_end.ending, span)
        compared = _updated(compared, is_too_far_to_tell, difference, to_end.ending)
    return compared, is_miss_confirmed


def _updated(compared: Comparison, was_run: Mask, difference: Each, comparison_run: Ending) -> Comparison:
    """Return `compared` with the findings of a new comparison run in place of the old ones, wherever it `was_run`."""
    if was_run is True:
        return Comparison(difference, accuracy.COMPARISON_RTOL_FACTOR, comparison_run.x_error)
    return Comparison(
        difference=where(was_run, difference, compared.difference),
        rtol_factor=where(was_run, accuracy.COMPARISON_RTOL_FACTOR, compared.rtol_factor),
        comparison_x_error=where(was_run, comparison_run.x_error, compared.comparison_x_error),
    )


def _estimate_error(
    checker: Checker, ending: Ending, tolerance: Tolerance, compared: Comparison, is_judged: Mask
) -> tuple[Each, Mask]:
    """Return a singular run's error bar and whether that is too wide, after a tighter check if one is needed."""
    span = checker.span

    # The run's own estimate is revised where a coefficient varies, and where the problem damps errors.
    x_error, is_unsure = checker.revise(ending, tolerance.rtol)
    # What replaces an inflated estimate goes by the tolerance, so noise must be read from the difference of the runs.
    hides_noise = ending.is_ruled_by_noise & (x_error < ending.x_error)
    x_error = where(hides_noise, x_error + accuracy.ERROR_SCATTER_FACTOR * compared.difference, x_error)
    damping = accuracy.error_damping(ending, compared)
    is_damped = damping < 1
    if some(is_damped):
        usual_x_error = USUAL_X_ERROR_RTOLS * tolerance.rtol * span.travelled(ending.position)
        x_error = where(is_damped, fmin(x_error, damping * ending.x_error + usual_x_error), x_error)
    # Noise can inflate a tight run's estimates until they locate nothing. The comparison run's then bound its error.
    is_inflated = ending.is_ruled_by_noise
    if some(is_inflated):
        is_inflated = is_inflated & (x_error > accuracy.USELESS_ERROR_SHARE * span.travelled(ending.position))
        x_error = where(is_inflated, fmin(x_error, compared.comparison_x_error + compared.difference), x_error)
    revised = ending._replace(x_error=x_error) if some(is_unsure | is_damped | is_inflated) else ending

    needs_tighter_check = is_judged & accuracy.needs_tighter_check(revised, compared, is_unsure & no(is_damped))
    if some(needs_tighter_check):
        tight_tolerance = tolerance.at(tolerance.rtol * accuracy.TIGHTER_CHECK_RTOL_FACTOR)
        most_calls = accuracy.most_calls(ending)
        tight = checker.check(needs_tighter_check, tight_tolerance, span.end, most_calls, "tighter check").ending
        has_ended = tight.cause > Cause.RUNNING  # a check that was given up says nothing
        difference = where(has_ended, accuracy.x_star_difference(ending, tight, span), 0.0)
        compared = compared._replace(tighter_difference=difference)
    return accuracy.assess(revised, compared, span, checker.tolerance_given, checker.t_eval)
