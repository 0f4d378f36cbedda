"""The error bar of x*, and when a run is too doubtful to return: for single solves and batches alike."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._asymptotics.fit import SINGULAR_POWER
from .._common.arrays import EPS, Array, any_of, take
from .._common.each import Count, Each, Mask, divide, fabs, fmax, fmin, no, some, where
from .._integrator.sensitivity import SHARPER
from .._output.ending import Cause, Checkpoint, Ending, NearMiss
from .._problem.options import Options, Tolerance
from .._problem.span import Position, Span

# Fits need steps that are accurate beside the change over them, and DOP853 is cheap down to here.
# Only a run that checks another, and gives no verdict of its own, may be looser.
LOOSEST_RTOL = 1e-6
# Rounding outweighs truncation below this, so no run that we add is tighter.
TIGHTEST_RTOL = 1e-13
# With no tolerance given: the one that a singular problem is solved at, and the accuracy promised.
ACCURATE_RTOL = 1e-10
PROMISED_ERROR = 1e-8
# With one given, an error bar above this share of |x* - x0| locates nothing.
USELESS_ERROR = 1e-2
# A doubtful run is repeated this much tighter.
TIGHTER = 1e-3
# A singularity within this many errors of where a run stops could be on either side of it.
GRAZING = 30.0

# A run is checked by one this much looser, which costs under half as much.
LOOSER = 300.0
# Errors are about in proportion to tolerances, but they scatter by up to this factor.
SCATTER = 15.0
# Runs that differ by more than this share of |x* - x0| are not in proportion at all.
PROPORTIONAL = 1e-3
# Nor are they where the problem amplifies them, so that the runs differ by over this share of the looser one's own
# estimates, or by one more where those are Radau's, which have no margin; or where `fun` is not smooth, as a spline is
# not, so that several steps miss by far, and one in this many calls. Then a run this much tighter is a second check.
EXPLAINED_SHARE = 0.5
CALLS_PER_REJECTION = 200
SECOND_CHECK = 0.1
# Rounding or noise rules a run whose estimates have fallen by less than this share of what the tolerance has.
LEAST_GAIN = 1e-3
# A state's difference tells the shift of x* only while that is this small beside s.
LINEAR_SHIFT = 0.1
# Two runs whose exponents agree to the first of these have amplitudes that agree to the second.
SAME_EXPONENT, SAME_AMPLITUDE = 1e-3, 0.1
# Covers the error of the tighter run itself, and the scatter of estimates of the tail.
MARGIN = 2.0
# The check of a near miss goes this many times as far, since its own comes a little sooner or later.
PAST_NEAR_MISS = 1.1
# With no sign of a singularity, a doubt is worth this many calls. On a long chaotic run no second one could settle it.
DOUBT_CALLS = 6000
# A spike narrower than the first of these shares of |x - x0| spoils an explicit stepper's answer. One narrower than
# the second is named in the message.
SPOILING_SPIKE, NAMED_SPIKE = 1e-4, 1e-6
# One attempt, with its Jacobian, its measure of noise and all probes up to the error bar, makes fewer calls than this.
CALLS_PER_ATTEMPT = 140
# Any run that checks or repeats another is given up at this many times its calls, plus this many.
DEAREST_RATIO, DEAREST_CALLS = 15.0, 30_000


def first_tolerance(options: Options) -> Tolerance:
    """That of a transformed run whose result is to be returned."""
    return loosest(options.tolerance) if options.tolerance_given else options.tolerance.at(ACCURATE_RTOL)


def loosest(asked: Tolerance) -> Tolerance:
    """That of a run that gives a verdict. Its atol is tightened with rtol, but not past it."""
    if asked.rtol <= LOOSEST_RTOL:
        return asked
    return Tolerance(LOOSEST_RTOL, np.maximum(asked.at(LOOSEST_RTOL).atol, np.minimum(asked.atol, LOOSEST_RTOL)))


def tighter(tolerance: Tolerance) -> Tolerance | None:
    """That at which to repeat a doubtful run; None if there is no tighter one."""
    if tolerance.rtol <= TIGHTEST_RTOL * (1 + 1e-9):
        return None
    return tolerance.at(max(tolerance.rtol * TIGHTER, TIGHTEST_RTOL))


def looser(tolerance: Tolerance) -> Tolerance:
    """That of a check. If it strides over something, that only calls for a tighter run."""
    rtol, atol = tolerance.rtol * LOOSER, tolerance.atol * LOOSER
    return Tolerance(rtol, atol, tolerance.has_floor, tolerance.holds_motion, reach=math.inf)


def needs_no_floor(ending: Ending, tolerance: Tolerance) -> Mask:
    """Whether a component mattered after it had sunk: it regrew, or ran out as a high power of s."""
    return (ending.regrows | ending.ran_out) & tolerance.has_floor


def without_floor(tolerance: Tolerance) -> Tolerance:
    return replace(tolerance, has_floor=False)


def ends_regularly(ending: Ending) -> Mask:
    return (ending.cause == Cause.ARRIVED) | (ending.cause == Cause.EVENT)


def is_lawless_quench(ending: Ending) -> Mask:
    """Whether the only evidence of a singularity is the size of a slope."""
    singular = ending.singular
    if singular is None or not some(is_quench := no(singular.is_blowup)):
        return False
    return is_quench & no(any_of(singular.law.power > 0))


def grazes(ending: Ending, span: Span, rtol: float) -> Mask:
    """Whether a run reached its end so near a singularity that its errors cannot tell them apart."""
    travelled = span.travelled(ending.position)
    is_new = (ending.spike.since < ending.spike.width) | (ending.ahead < NAMED_SPIKE * travelled)  # not on each cycle
    return is_new & (ending.ahead < GRAZING * (rtol * travelled + ending.shift))


def has_passed(one: Ending, other: Ending, span: Span, margin: float = 1 + USELESS_ERROR) -> bool:
    """Whether a run went further beyond another's end than their errors explain."""
    return bool(span.travelled(one.position) > margin * span.travelled(other.position) > 0)


def has_spike(ending: Ending, share: float) -> bool:
    """Whether a run's steepest slope rose within this share of |x - x0|, and the run went on well past it."""
    travelled, width, since = ending.spike
    return bool(width < share * travelled and since > GRAZING * width)


def most_calls(ending: Ending) -> Each:
    """For a run that checks or repeats this one."""
    return DEAREST_RATIO * ending.calls + DEAREST_CALLS


def check_stop(ending: Ending, span: Span) -> Each:
    """How far the looser run must go to check this one; NaN if none is called for."""
    past_miss = span.start + span.direction * fmin(
        PAST_NEAR_MISS * ending.near_miss.travelled, span.travelled(ending.position)
    )
    miss = ending.near_miss
    has_miss = ends_regularly(ending) & (miss.travelled > 0) & (miss.calls <= DOUBT_CALLS)
    x = ending.checkpoint.x
    singular_stop = where((x == x) & (x != span.start), x, span.end)
    return where(ending.cause == Cause.SINGULAR, singular_stop, where(has_miss, past_miss, math.nan))


def confirms_miss(miss: NearMiss, cause: Count, top_speed: Array, pause: Each) -> Mask:
    """Whether a looser run missed about as narrowly, so that the miss is not an effect of the errors."""
    peak = take(top_speed, miss.dominant)
    return (cause == Cause.ARRIVED) & (SHARPER * peak >= miss.peak) & (pause <= SHARPER**2 * miss.pause)


def x_star_of(ending: Ending, span: Span) -> Position:
    """Where a run has put the singularity, which may lie just past its end; x is not finite if nowhere."""
    position = ending.position.moved(where(ending.cause == Cause.ARRIVED, ending.ahead, math.nan), span.direction)
    if ending.singular is None:
        return position
    pairs = zip(ending.singular.position(span.direction), position, strict=True)
    return Position(*(where(ending.cause == Cause.SINGULAR, found, seen) for found, seen in pairs))


def apart(one: Position, other: Position, span: Span) -> Each:
    """The distance between two values of x*; inf if either is missing."""
    return fmin(fabs(one.distance_between(other, span.direction)), math.inf)


def endings_apart(one: Ending, other: Ending, span: Span, whole: bool = False) -> Each:
    """The same for two runs; inf also if every singular term is only a product of their errors.

    So it is where a bounded solution reaches a fixed singular point, at which all its neighbours diverge.
    With `whole`, a singularity that the other run had only in sight does not count.
    """
    distance = apart(x_star_of(one, span), x_star_of(other, span), span)
    if whole:
        distance = where(other.cause == Cause.SINGULAR, distance, math.inf)
    if one.singular is None or other.singular is None:
        return distance
    ours, theirs = one.singular.law, other.singular.law
    differs = abs(ours.amplitude - theirs.amplitude) > SAME_AMPLITUDE * abs(ours.amplitude)
    differs &= abs(ours.exponent - theirs.exponent) < SAME_EXPONENT
    differs |= (ours.exponent * theirs.exponent < 0) & (abs(ours.exponent - theirs.exponent) > SAME_AMPLITUDE)
    is_borne_out = any_of(~(differs | (ours.power <= SINGULAR_POWER))) | no(any_of(differs))
    return where((other.cause != Cause.SINGULAR) | is_borne_out, distance, math.inf)


def shift_at(checkpoint: Checkpoint, cause: Count, y: Array) -> Each:
    """How far apart in x two runs are, from the state `y` of the other there; inf if too far to tell."""
    shift = fabs(divide(take(y, checkpoint.dominant) - checkpoint.y, checkpoint.slope))
    return where((cause == Cause.ARRIVED) & (shift < LINEAR_SHIFT * checkpoint.s), shift, math.inf)


class Comparison(NamedTuple):
    """What other runs say of a run's x*."""

    difference: Each  # from that of a looser run
    looser_by: Each
    looser_shift: Each
    second: Each = 0.0  # the difference from that of a tighter run, if one was called for


def is_noise_limited(ending: Ending, compared: Comparison) -> Mask:
    """Whether the steps' errors have stopped falling with the tolerance, so that no tighter run would help."""
    return compared.looser_shift < LEAST_GAIN * compared.looser_by * ending.shift


def needs_second_check(ending: Ending, compared: Comparison, is_unsure: Mask) -> Mask:
    """`is_unsure` is said of the run's own estimate."""
    is_rough = (ending.rejections > 1) & (CALLS_PER_REJECTION * ending.rejections > ending.calls)
    is_rough = is_rough & no(ending.was_stiff)
    is_amplified = is_unsure | (compared.difference > (EXPLAINED_SHARE + ending.was_stiff) * compared.looser_shift)
    is_wanted = (is_rough | is_amplified) & no(is_noise_limited(ending, compared))
    return (ending.cause == Cause.SINGULAR) & (compared.difference < math.inf) & is_wanted


def integration_error(compared: Comparison, shift: Each, distance: Each) -> Each:
    """That of a run whose steps' own estimates sum to `shift`."""
    difference, looser_by, _, second = compared
    share = where(difference < PROPORTIONAL * distance, fmin(SCATTER / looser_by, MARGIN), MARGIN)
    return fmax(share * difference, MARGIN * second) + shift


def error_bar(integration: Each, s_error: Each, x_star: Each, distance: Each) -> Each:
    """The whole error: of the steps, of the tail that was not integrated, and of rounding."""
    return integration + MARGIN * s_error + EPS * (fabs(x_star) + 4 * distance)


def accurate_enough(error: Each, x_star: Each, distance: Each, tolerance_given: Mask) -> Mask:
    """Whether the error meets what was promised, as far as a float near x* can."""
    share = where(tolerance_given, USELESS_ERROR, PROMISED_ERROR)
    return error <= share * distance + 2 * EPS * fabs(x_star)


def assess(
    ending: Ending, compared: Comparison, span: Span, tolerance_given: bool, t_eval: Array | None
) -> tuple[Each, Mask]:
    """The error bar of a singular run, and whether it calls for a tighter one."""
    assert ending.singular is not None
    position = ending.singular.position(span.direction)
    x_star, distance = position.x, span.travelled(position)
    integration = integration_error(compared, ending.shift, distance)
    error = error_bar(integration, ending.singular.s_error, x_star, distance)
    enough = accurate_enough(integration, x_star, distance, tolerance_given | is_noise_limited(ending, compared))
    doubtful = no(enough) | (span.remaining(position) < error)
    if t_eval is not None and len(t_eval):
        rising = t_eval if span.direction > 0 else t_eval[::-1]
        doubtful = doubtful | (rising.searchsorted(x_star - error) != rising.searchsorted(x_star + error))
    return error, doubtful


def is_doubtful(ending: Ending, span: Span, rtol: float, inaccurate: Mask, flipped: Mask, miss_is_real: Mask) -> Mask:
    """Whether a run is to be repeated more tightly. It has `flipped` if only the one before it was singular."""
    at_the_end = (ending.cause == Cause.ARRIVED) & (flipped | grazes(ending, span, rtol))
    return where(ending.cause == Cause.SINGULAR, inaccurate, at_the_end | (ends_regularly(ending) & no(miss_is_real)))
