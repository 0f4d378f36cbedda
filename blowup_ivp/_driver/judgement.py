"""Check a transformed run by others, and say whether to repeat it. This one policy serves single solves and batches."""

import math
from typing import NamedTuple, Protocol

from .._common.arrays import Array
from .._common.each import Each, Mask, fmin, no, some, where
from .._output.ending import Cause, Ending
from .._problem.options import Tolerance
from .._problem.span import Span
from . import accuracy
from .accuracy import Comparison


class Checked(NamedTuple):
    """How a run that checks another has ended."""

    ending: Ending
    y: Array
    top_speed: Array
    pause: Each  # as in a `NearMiss`


class Checker(Protocol):
    """What the policy needs of one problem, or of a family."""

    span: Span
    tolerance_given: bool
    t_eval: Array | None

    def check(self, wanted: Mask, tolerance: Tolerance, stop: Each, most_calls: Each, purpose: str) -> Checked:
        """A run from the start, with no output. Where it is not `wanted`, its cause is RUNNING."""

    def revise(self, ending: Ending, rtol: float) -> tuple[Each, Mask]:
        """See `coefficient.revise`."""


class Judgement(NamedTuple):
    error: Each  # of x*; NaN where there is none
    needs_no_floor: Mask  # whether to repeat the run with none,
    is_doubtful: Mask  # or else more tightly
    is_borne_out: Mask  # whether another run has met the same singularity
    flipped: Mask  # whether only the run before it was singular


def judge(checker: Checker, ending: Ending, tolerance: Tolerance, looser: Ending | None, looser_by: float) -> Judgement:
    """`looser` is how the run before it ended, if there was one, which then serves as the check."""
    span, is_singular = checker.span, ending.cause == Cause.SINGULAR
    again = accuracy.needs_no_floor(ending, tolerance)
    flipped = looser is not None and (looser.cause == Cause.SINGULAR) & no(is_singular)
    compared = Comparison(math.inf, accuracy.LOOSER, 0.0)
    miss_is_real: Mask = True
    if looser is not None:
        compared = Comparison(accuracy.endings_apart(ending, looser, span), looser_by, looser.shift)

    stop, most = accuracy.check_stop(ending, span), accuracy.most_calls(ending)
    loose = accuracy.looser(tolerance)
    if some(wanted := no(again) & (stop == stop) & no(is_singular & (compared.difference < math.inf))):
        check = checker.check(wanted, loose, stop, most / accuracy.DEAREST_RATIO + ending.calls, "looser check")
        if some(has_miss := wanted & no(is_singular)):
            miss = ending.near_miss
            miss_is_real = no(has_miss) | accuracy.confirms_miss(miss, check.ending.cause, check.top_speed, check.pause)
        difference = accuracy.shift_at(ending.checkpoint, check.ending.cause, check.y)
        if some(difference == math.inf):
            difference = fmin(difference, accuracy.endings_apart(ending, check.ending, span, whole=True))
        compared = _replaced(compared, wanted, difference, check.ending)
        arrived = wanted & is_singular & (check.ending.cause == Cause.ARRIVED) & (stop != span.end)
        if some(too_far := arrived & (difference == math.inf)):
            check = checker.check(too_far, loose, span.end, most, "looser check, to the end")
            compared = _replaced(compared, too_far, accuracy.endings_apart(ending, check.ending, span), check.ending)

    error: Each = math.nan
    inaccurate: Mask = False
    if some(is_singular & no(again)):
        shift, is_unsure = checker.revise(ending, tolerance.rtol)
        revised = ending._replace(shift=shift) if some(is_unsure) else ending
        if some(wanted := no(again) & accuracy.needs_second_check(revised, compared, is_unsure)):
            tight = tolerance.at(tolerance.rtol * accuracy.SECOND_CHECK)
            second = checker.check(wanted, tight, span.end, most, "tighter check").ending
            compared = compared._replace(
                second=where(second.cause > 0, accuracy.endings_apart(ending, second, span), 0.0)
            )
        error, inaccurate = accuracy.assess(revised, compared, span, checker.tolerance_given, checker.t_eval)
    doubtful = accuracy.is_doubtful(ending, span, tolerance.rtol, inaccurate, flipped, miss_is_real)
    return Judgement(error, again, doubtful & no(again), compared.difference < math.inf, flipped)


def _replaced(compared: Comparison, wanted: Mask, difference: Each, check: Ending) -> Comparison:
    if wanted is True:
        return Comparison(difference, accuracy.LOOSER, check.shift)
    pairs = zip((difference, accuracy.LOOSER, check.shift), compared, strict=False)
    return Comparison(*(where(wanted, new, old) for new, old in pairs))
