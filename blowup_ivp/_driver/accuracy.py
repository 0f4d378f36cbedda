"""Choose the tolerance of each run, compare runs, and compute the error bar of x*.

These are the formulas and thresholds with which `judgement` and `refinement` decide whether a run can be returned.
Nothing here makes a run. A function that returns an `Each` or a `Mask` serves one problem and a batch alike.

Throughout, s is the distance that is left to the singularity, and a run's `x_error` is the sum of its steps' local
errors in x: each step's error estimate, divided by the slope there.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._asymptotics.fit import SINGULAR_POWER
from .._common.arrays import EPS, Array, any_of, take
from .._common.each import Count, Each, Mask, divide, fabs, fmax, fmin, no, some, sqrt, where
from .._integrator.sensitivity import NEAR_MISS_SHARPNESS_FACTOR
from .._output.ending import Cause, Checkpoint, Ending, NearMiss
from .._problem.options import Options, Tolerance
from .._problem.span import Position, Span
from .._stepping.step_size import LEAST_STEPS_PER_SPAN

# The tolerance of each run.

# Fits need steps that are accurate beside the change over them, and DOP853 is cheap down to this rtol.
# Only a run that checks another, and gives no verdict of its own, may be looser.
LOOSEST_RTOL = 1e-6
# Rounding outweighs truncation below this rtol, so no run that we add is tighter.
TIGHTEST_RTOL = 1e-13
# With no tolerance given, a singular problem is solved at this rtol.
ACCURATE_RTOL = 1e-10
# A doubtful run is repeated with its tolerances multiplied by this factor.
REFINEMENT_RTOL_FACTOR = 1e-3
# The comparison run has its tolerances multiplied by this factor, and so costs under half as much as the solution.
COMPARISON_RTOL_FACTOR = 300.0
# Where the comparison run cannot bound the error alone, a run with its tolerances multiplied by this factor is added.
TIGHTER_CHECK_RTOL_FACTOR = 0.1

# The cost of each run.

# A run that checks or repeats another is given up at this many times the calls of that run,
MOST_CALLS_FACTOR = 15.0
# plus this many calls.
MOST_EXTRA_CALLS = 30_000
# With no sign of a singularity, a doubt is worth this many calls. On a long chaotic run no second one could settle it.
REGULAR_DOUBT_CALLS = 6000
# One attempt, with its Jacobian, its measure of noise and all probes up to the error bar, makes fewer calls than this.
CALLS_PER_ATTEMPT = 140

# When a run is doubtful.

# With no tolerance given, x* is promised to this share of |x* - x0|.
PROMISED_ERROR_SHARE = 1e-8
# With a tolerance given, an error bar above this share of |x* - x0| locates nothing.
USELESS_ERROR_SHARE = 1e-2
# A run that an event ends early is made again if a step was this many times too long for a span that ends there.
COARSE_STEP_FACTOR = 4.0
# It is not made again if the event came within this share of that step, since steps so short might not change y.
LEAST_SEARCHED_SHARE = 1e-9
# A run that ends at a 0/0 is repeated if it is looser than this.
LOOSEST_RTOL_AT_ZERO_OVER_ZERO = 2e-9
# A singularity within this many errors of where a run stops could be on either side of it.
GRAZING_ERRORS = 30.0
# The comparison run of a near miss goes this many times as far, since its own comes a little sooner or later.
PAST_NEAR_MISS_FACTOR = 1.1
# A derivative peak narrower than this share of |x - x0| spoils an explicit stepper's answer.
SPOILING_PEAK_WIDTH_SHARE = 1e-4
# A derivative peak narrower than this share of |x - x0| is named in the message.
NAMED_PEAK_WIDTH_SHARE = 1e-6
# A run has left a derivative peak behind once it is this many widths past it.
PASSED_PEAK_WIDTHS = 30.0

# The comparison of two runs.

# A difference of states tells the difference in x* only while that is under this share of s.
LINEAR_X_DIFFERENCE_SHARE = 0.1
# Two runs have found the same exponent if their exponents differ by less than this.
SAME_EXPONENT_DIFFERENCE = 1e-3
# The amplitudes of a true singular term then agree to this share.
SAME_AMPLITUDE_SHARE = 0.1
# Exponents of opposite signs contradict each other if they differ by more than this, and so are not both about zero.
OPPOSITE_EXPONENT_DIFFERENCE = 0.1

# The error bar.

# Errors are about in proportion to tolerances, but they scatter by up to this factor.
ERROR_SCATTER_FACTOR = 15.0
# The errors of runs whose x* differ by more than this share of |x* - x0| are not in proportion at all.
PROPORTIONAL_DIFFERENCE_SHARE = 1e-3
# Nor are they where the problem amplifies them, so that the runs differ by over this share of the comparison run's
# `x_error`. The share is greater by one where the estimates are Radau's, which have no margin.
EXPLAINED_DIFFERENCE_SHARE = 0.5
# Nor are they where `fun` is not smooth, as a spline is not, so that a step misses by far once in this many calls.
ROUGH_CALLS_PER_REJECTION = 200
# Rounding or noise rules a run whose `x_error` has fallen by less than this share of what the tolerance has.
LEAST_ERROR_FALL_SHARE = 1e-3
# Estimates usually overstate errors some tens of times, so only what exceeds this factor is put down to damping.
UNDAMPED_OVERESTIMATE_FACTOR = 1000.0
# This factor on an observed difference covers the error of the tighter run itself, and the scatter of estimates of
# the tail.
ERROR_BAR_MARGIN = 2.0
# Single precision moves x* by up to this share of |x* - x0|, in ways that all runs share, as by rounding a constant.
SINGLE_PRECISION_ERROR_SHARE = 1e-6


# The tolerance and the cost of each run.


def first_tolerance(options: Options) -> Tolerance:
    """Return the tolerance of the first transformed run whose result is meant to be the answer."""
    if options.tolerance_given:
        return verdict_tolerance(options.tolerance)
    return options.tolerance.at(ACCURATE_RTOL)


def verdict_tolerance(asked: Tolerance) -> Tolerance:
    """Return the tolerance that was `asked` for, tightened as far as a run that gives a verdict needs.

    The atol is tightened in proportion to the rtol, but not to below the new rtol.
    """
    if asked.rtol <= LOOSEST_RTOL:
        return asked
    proportional_atol = asked.at(LOOSEST_RTOL).atol
    return Tolerance(LOOSEST_RTOL, np.maximum(proportional_atol, np.minimum(asked.atol, LOOSEST_RTOL)))


def loose_check_tolerance(asked: Tolerance) -> Tolerance | None:
    """Return the tolerance of a first check of a stepper that is tighter than a verdict needs, and None for others.

    The atol is loosened in proportion to the rtol, but not to above the new rtol.
    """
    if asked.rtol >= LOOSEST_RTOL:
        return None
    proportional_atol = asked.at(LOOSEST_RTOL).atol
    return Tolerance(LOOSEST_RTOL, np.maximum(asked.atol, np.minimum(proportional_atol, LOOSEST_RTOL)))


def tighter_tolerance(tolerance: Tolerance) -> Tolerance | None:
    """Return the tolerance at which to repeat a doubtful run, or None if that run is already as tight as any."""
    if tolerance.rtol <= TIGHTEST_RTOL * (1 + 1e-9):  # a product of factors reaches the limit only up to rounding
        return None
    return tolerance.at(max(tolerance.rtol * REFINEMENT_RTOL_FACTOR, TIGHTEST_RTOL))


def comparison_tolerance(tolerance: Tolerance) -> Tolerance:
    """Return the looser tolerance of the run that estimates the error.

    That run gives no verdict, so it may step over a narrow feature. If it does, that only calls for a tighter run.
    """
    return Tolerance(
        rtol=tolerance.rtol * COMPARISON_RTOL_FACTOR,
        atol=tolerance.atol * COMPARISON_RTOL_FACTOR,
        has_adaptive_atol=tolerance.has_adaptive_atol,
        limits_error_by_increment=tolerance.limits_error_by_increment,
        reach=math.inf,
    )


def with_relative_control(tolerance: Tolerance) -> Tolerance:
    """Return the same tolerance with no adaptive absolute tolerance, so that a run follows every decay."""
    return replace(tolerance, has_adaptive_atol=False)


def most_calls(ending: Ending) -> Each:
    """Return the calls of `fun` that are allowed to a run that checks or repeats the run with this `ending`."""
    return MOST_CALLS_FACTOR * ending.calls + MOST_EXTRA_CALLS


# What the ending of one run says.


def ends_regularly(ending: Ending) -> Mask:
    """Return whether a run reached the x that it was sent to, or a terminal event."""
    return (ending.cause == Cause.ARRIVED) | (ending.cause == Cause.EVENT)


def needs_relative_control(ending: Ending, tolerance: Tolerance) -> Mask:
    """Return whether a component fell below its adaptive absolute tolerance and then affected the result.

    It can do so by growing again, or by reaching zero as a high power of s.
    """
    return (ending.regrows | ending.ran_out) & tolerance.has_adaptive_atol


def needs_finer_steps(length: Each, widest_step: Each) -> Mask:
    """Return whether a run that an event ended after this `length` is to be made again, with steps to suit that."""
    is_coarse = LEAST_STEPS_PER_SPAN * widest_step > COARSE_STEP_FACTOR * length
    return is_coarse & (length > LEAST_SEARCHED_SHARE * widest_step)


def is_lawless_quench(ending: Ending) -> Mask:
    """Return whether a run ended in a quench whose only evidence is the size of a slope: no slope has a power law."""
    singular = ending.singular
    if singular is None:
        return False
    is_quench = no(singular.is_blowup)
    if not some(is_quench):
        return False
    return is_quench & no(any_of(singular.law.power > 0))


def grazes(ending: Ending, span: Span, rtol: float) -> Mask:
    """Return whether a run ended so near a singularity that errors of this `rtol` cannot tell which comes first."""
    travelled = span.travelled(ending.position)
    # An oscillation seems to near a singularity on each cycle, so only a new peak or a very near singularity counts.
    is_in_steepest_peak = ending.derivative_peak.since < ending.derivative_peak.width
    is_very_near = ending.ahead < NAMED_PEAK_WIDTH_SHARE * travelled
    is_within_errors = ending.ahead < GRAZING_ERRORS * (rtol * travelled + ending.x_error)
    return (is_in_steepest_peak | is_very_near) & is_within_errors


def has_derivative_peak(ending: Ending, width_share: float) -> bool:
    """Return whether a run's steepest slope rose within this share of |x - x0|, and the run went on well past it."""
    peak = ending.derivative_peak
    return bool(peak.width < width_share * peak.travelled and peak.since > PASSED_PEAK_WIDTHS * peak.width)


def x_star_of(ending: Ending, span: Span) -> Position:
    """Return where a run has put the singularity, which may lie just past its end. The x is not finite if nowhere."""
    distance_ahead = where(ending.cause == Cause.ARRIVED, ending.ahead, math.nan)
    in_sight = ending.position.moved(distance_ahead, span.direction)
    if ending.singular is None:
        return in_sight
    reached = ending.singular.position(span.direction)
    is_singular = ending.cause == Cause.SINGULAR
    return Position(where(is_singular, reached.x, in_sight.x), where(is_singular, reached.beyond, in_sight.beyond))


# The comparison of two runs.


def has_passed(one: Ending, other: Ending, span: Span, factor: float = 1 + USELESS_ERROR_SHARE) -> bool:
    """Return whether `one` run went over `factor` times as far as the `other`, which errors would not explain."""
    return bool(span.travelled(one.position) > factor * span.travelled(other.position) > 0)


def stalled_short_of(later: Ending, earlier: Ending, span: Span) -> bool:
    """Return whether a later run was given up, or stalled, before it got to where an earlier one had ended."""
    if later.cause == Cause.RUNNING:
        return not has_passed(later, earlier, span)
    is_stalled = later.cause in (Cause.CHATTERS, Cause.STALLED, Cause.STALLED_RISING, Cause.TOO_STIFF, Cause.NO_STEP)
    return is_stalled and has_passed(earlier, later, span)


def comparison_stop(ending: Ending, span: Span) -> Each:
    """Return the x to which the comparison run must go to check this run, or NaN if no comparison is called for.

    That is the checkpoint of a singular run, or the end of the span if it has none. For a regular run it is a little
    past the last near miss, provided that getting there is cheap.
    """
    miss = ending.near_miss
    has_miss = ends_regularly(ending) & (miss.travelled > 0) & (miss.calls <= REGULAR_DOUBT_CALLS)
    distance_past_miss = fmin(PAST_NEAR_MISS_FACTOR * miss.travelled, span.travelled(ending.position))
    regular_stop = where(has_miss, span.start + span.direction * distance_past_miss, math.nan)

    x = ending.checkpoint.x
    has_checkpoint = (x == x) & (x != span.start)  # x is NaN where there is none
    singular_stop = where(has_checkpoint, x, span.end)
    return where(ending.cause == Cause.SINGULAR, singular_stop, regular_stop)


def confirms_miss(miss: NearMiss, cause: Count, top_speed: Array, pause: Each) -> Mask:
    """Return whether the comparison run missed about as narrowly, so that the `miss` is not an effect of errors.

    That run ended for this `cause`, with these largest slopes and this least activity (see `NearMiss`).
    """
    peaks_as_high = NEAR_MISS_SHARPNESS_FACTOR * take(top_speed, miss.dominant) >= miss.peak
    pauses_as_deeply = pause <= NEAR_MISS_SHARPNESS_FACTOR**2 * miss.pause
    return (cause == Cause.ARRIVED) & peaks_as_high & pauses_as_deeply


def distance_apart(one: Position, other: Position, span: Span) -> Each:
    """Return the distance between two values of x*, or inf if either is missing."""
    return fmin(fabs(one.distance_between(other, span.direction)), math.inf)  # fmin turns NaN into inf


def x_star_difference(one: Ending, other: Ending, span: Span, must_be_reached: bool = False) -> Each:
    """Return the distance between the x* of two runs, or inf if they have not found the same singularity.

    They have not if every singular term differs between them, and so is only a product of their errors. That happens
    where a bounded solution reaches a fixed singular point, at which all its neighbours diverge.
    With `must_be_reached`, a singularity that the `other` run had only in sight does not count.
    """
    distance = distance_apart(x_star_of(one, span), x_star_of(other, span), span)
    if must_be_reached:
        distance = where(other.cause == Cause.SINGULAR, distance, math.inf)
    if one.singular is None or other.singular is None:
        return distance

    law, other_law = one.singular.law, other.singular.law
    exponent_difference = abs(law.exponent - other_law.exponent)
    has_same_exponent = exponent_difference < SAME_EXPONENT_DIFFERENCE
    has_other_amplitude = abs(law.amplitude - other_law.amplitude) > SAME_AMPLITUDE_SHARE * abs(law.amplitude)
    is_opposite = (law.exponent * other_law.exponent < 0) & (exponent_difference > OPPOSITE_EXPONENT_DIFFERENCE)
    differs = (has_same_exponent & has_other_amplitude) | is_opposite
    is_shared_singular_term = ~(differs | (law.power <= SINGULAR_POWER))
    is_borne_out = any_of(is_shared_singular_term) | no(any_of(differs))
    return where((other.cause != Cause.SINGULAR) | is_borne_out, distance, math.inf)


def x_difference_at(checkpoint: Checkpoint, cause: Count, y: Array) -> Each:
    """Return how far apart in x two runs are at the `checkpoint` of one, or inf if they are too far apart to tell.

    The other run was sent to the same x, and ended for this `cause` with the state `y`.
    """
    difference = fabs(divide(take(y, checkpoint.dominant) - checkpoint.y, checkpoint.slope))
    is_linear = difference < LINEAR_X_DIFFERENCE_SHARE * checkpoint.s
    return where((cause == Cause.ARRIVED) & is_linear, difference, math.inf)


# The error bar.


class Comparison(NamedTuple):
    """What other runs say of a run's x*."""

    difference: Each  # the distance to the x* of the comparison run; inf if that did not find the same singularity
    rtol_factor: Each  # how many times looser the comparison run was
    comparison_x_error: Each  # the comparison run's own `x_error`
    tighter_difference: Each = 0.0  # the distance to the x* of the tighter check, if one was called for


def is_noise_limited(ending: Ending, compared: Comparison) -> Mask:
    """Return whether the steps' errors have stopped falling with the tolerance, so that no tighter run would help."""
    has_not_fallen = compared.comparison_x_error < LEAST_ERROR_FALL_SHARE * compared.rtol_factor * ending.x_error
    return ending.is_ruled_by_noise | ending.is_single_precision | has_not_fallen


def error_damping(ending: Ending, compared: Comparison) -> Each:
    """Return the share, at most 1, of a run's `x_error` that can have reached x*.

    Some problems forget errors. That shows where `x_error` has fallen with the tolerance, so that it is not rounding,
    and yet the comparison run's x* is far nearer to this run's than its own `x_error` says.
    """
    has_fallen = compared.comparison_x_error > sqrt(compared.rtol_factor) * ending.x_error
    observed_share = divide(compared.difference, compared.comparison_x_error)
    return where(has_fallen, fmin(UNDAMPED_OVERESTIMATE_FACTOR * observed_share, 1.0), 1.0)


def needs_tighter_check(ending: Ending, compared: Comparison, is_x_error_unsure: Mask) -> Mask:
    """Return whether a singular run's error may be out of proportion to its tolerance, and a tighter run would tell."""
    has_many_rejections = (ending.rejections > 1) & (ROUGH_CALLS_PER_REJECTION * ending.rejections > ending.calls)
    is_rough = has_many_rejections & no(ending.was_stiff)
    explained_difference = (EXPLAINED_DIFFERENCE_SHARE + ending.was_stiff) * compared.comparison_x_error
    is_amplified = is_x_error_unsure | (compared.difference > explained_difference)
    would_tell = (is_rough | is_amplified) & no(is_noise_limited(ending, compared))
    return (ending.cause == Cause.SINGULAR) & (compared.difference < math.inf) & would_tell


def integration_error(ending: Ending, compared: Comparison, distance: Each) -> Each:
    """Return a bound on the error that a run's steps have caused in x*, which lies at this `distance` from x0."""
    is_proportional = compared.difference < PROPORTIONAL_DIFFERENCE_SHARE * distance
    proportional_share = fmin(ERROR_SCATTER_FACTOR / compared.rtol_factor, ERROR_BAR_MARGIN)
    share = where(is_proportional, proportional_share, ERROR_BAR_MARGIN)
    between_runs = fmax(share * compared.difference, ERROR_BAR_MARGIN * compared.tighter_difference)
    return between_runs + ending.x_error + SINGLE_PRECISION_ERROR_SHARE * distance * ending.is_single_precision


def error_bar(error_of_steps: Each, s_error: Each, x_star: Each, distance: Each) -> Each:
    """Return the whole error of x*: that of the steps, of the tail that was not integrated, and of rounding."""
    return error_of_steps + ERROR_BAR_MARGIN * s_error + EPS * (fabs(x_star) + 4 * distance)


def accurate_enough(error: Each, x_star: Each, distance: Each, tolerance_given: Mask) -> Mask:
    """Return whether the `error` of an x* at this `distance` from x0 meets the promise, as far as a float can."""
    share = where(tolerance_given, USELESS_ERROR_SHARE, PROMISED_ERROR_SHARE)
    return error <= share * distance + 2 * EPS * fabs(x_star)


def assess(
    ending: Ending, compared: Comparison, span: Span, tolerance_given: bool, t_eval: Array | None
) -> tuple[Each, Mask]:
    """Return the error bar of a singular run, and whether that is so wide as to call for a tighter run.

    It is too wide if it breaks the promise, or if the end of the span or a point of `t_eval` lies within it.
    """
    assert ending.singular is not None
    position = ending.singular.position(span.direction)
    x_star = position.x
    distance = span.travelled(position)
    error_of_steps = integration_error(ending, compared, distance)
    error = error_bar(error_of_steps, ending.singular.s_error, x_star, distance)

    is_promise_waived = tolerance_given | is_noise_limited(ending, compared)
    is_too_wide = no(accurate_enough(error_of_steps, x_star, distance, is_promise_waived))
    is_too_wide = is_too_wide | (span.remaining(position) < error)
    if t_eval is not None and len(t_eval):
        rising = t_eval if span.direction > 0 else t_eval[::-1]
        is_too_wide = is_too_wide | (rising.searchsorted(x_star - error) != rising.searchsorted(x_star + error))
    return error, is_too_wide


def is_doubtful(
    ending: Ending, span: Span, rtol: float, *, is_bar_too_wide: Mask, flipped: Mask, is_miss_confirmed: Mask
) -> Mask:
    """Return whether a run is to be repeated more tightly. It has `flipped` if only the run before it was singular."""
    may_be_singular = (ending.cause == Cause.ARRIVED) & (flipped | grazes(ending, span, rtol))
    # A loose run cannot get near enough to a 0/0 to tell it from one that a small constant has softened.
    may_be_softened = (ending.cause == Cause.ZERO_OVER_ZERO) & (rtol > LOOSEST_RTOL_AT_ZERO_OVER_ZERO)
    has_unconfirmed_miss = ends_regularly(ending) & no(is_miss_confirmed)
    is_verdict_unsure = may_be_singular | may_be_softened | has_unconfirmed_miss
    return where(ending.cause == Cause.SINGULAR, is_bar_too_wide, is_verdict_unsure)
