"""Decide whether the approach of a run ends in a singularity. `Run` tells the detector of its steps.

An *approach* is a sequence of steps whose fits converge on one point, at the distance s ahead. The detector examines
it from its *checkpoint* on, where s has fallen to a small share of |x - x0|. `_asymptotics/criteria.py` defines the
*horizon*, to which growth must be followed before it is believed.

There are four ways for an approach to become a candidate: probes reach the horizon, steps reach it, noise or a
repelling path leaves no way to go on, or the run is interrupted. Each ends in `SingularityDetector._admit`.
"""

import math
from typing import NamedTuple

import numpy as np

from .._asymptotics import criteria, evidence
from .._asymptotics.decades import CROSSING_SLOPE_RATIO, OVERFLOW_LOG_LEVELS, DecadeCrossings, log_size
from .._asymptotics.evidence import ROUND_OFF_GAIN
from .._asymptotics.fit import NO_FIT, SINGULAR_POWER, Fit
from .._asymptotics.law import Law, Powers, SingularPoint, cleaner_of, no_law, read_law
from .._asymptotics.probes import Path, find_top, second_growth_rate
from .._common.arrays import EPS, Array, any_of, argmax, largest, take
from .._common.each import Count, Each, Mask, fabs, fmax, fmin, no, some, where
from .._common.members import PerMember, when
from .._output.ending import NO_CHECKPOINT, Cause, Checkpoint
from .._problem.span import Point, Position
from .._stepping.kernel import Components, Kernel, Report
from .triggers import Triggers, has_power_moved

# The law is good enough to stand in for steps when its exponents are known to this, or to sqrt(rtol).
COARSEST_LAW_TOLERANCE = 3e-4
# Dense output extends the law over many decades, so it needs nearly the full tolerance; fits are
# rarely cleaner than this.
FINEST_LAW_TOLERANCE = 1e-9
# Values whose squares overflow have left the range in which `fun` can be expected to work.
OVERFLOWING_SIZE = 1e150
# A noisy `fun` with values above this may be about to overflow in single precision.
OVERFLOWING_SIZE_IN_SINGLE_PRECISION = 1e30
# The size of y is noted at crossings above this slope, well before the first of the `OVERFLOW_LOG_LEVELS`.
LEAST_SLOPE_TO_NOTE_SIZE = math.exp(OVERFLOW_LOG_LEVELS[0] / 2)
# At overflow, a fit that has settled to this share of s is the best evidence to be had.
SETTLED_AT_OVERFLOW_SHARE = 1e-6
# There another component diverges if its slope would add this share to it over s, and far more over |x - x0|.
STILL_RISING_SHARE = 0.1
# Without noise, the tangent may still pass a point collision at this share of s, which must not pass for a peak.
TANGENT_MISS_SHARE = 1e-4


class Approach(NamedTuple):
    """Where a run is, and what it has fitted there."""

    position: Position
    travelled: Each  # |x - x0|
    remaining: Each  # the distance to the end of the span
    fit: Fit

    @property
    def log_distance(self) -> Each:
        """The factors of e by which s is less than |x* - x0|."""
        return criteria.log_distance_of(self.fit.s, self.travelled)

    @property
    def is_near(self) -> Mask:
        """Whether the fits converge on a point within `PROBED_SHARE` of the distance travelled."""
        return self.fit.ahead < criteria.PROBED_SHARE * self.travelled

    @property
    def in_span(self) -> Mask:
        """Whether the fits converge on a point of the span."""
        return criteria.within_span(self.fit, self.position.x, self.travelled, self.remaining)


class Candidate(NamedTuple):
    """A singularity that an approach points to, before it has been tested."""

    s: Each  # its distance from where the run is
    s_error: Each
    law: Law
    dominant: Count  # the component whose slope was fitted
    is_round_off_limited: Mask  # whether rounding ended the approach
    log_growth: Each  # the factors of e by which the dominant slope was seen to grow, in steps or in probes
    early_fit: Fit = NO_FIT  # the last converging fit, if the approach ended short of the horizon
    round_off: Each = 0.0  # the round-off level at that fit; see `RoundOff`


class CleanestPowers(NamedTuple):
    """The powers to read the law from, where rounding or the departure from a repelling path may spoil later ones."""

    powers: Powers | None = None
    noise: Each = math.inf  # of the fastest of them; infinite until there are any in the present approach


class SufficientFit(NamedTuple):
    """The last fit at which an approach was long enough to count, should it be interrupted."""

    fit: Fit = NO_FIT
    x: Each = math.nan  # where it was made; NaN, which is near no x, if there is none or the slopes have lapsed since
    round_off: Each = 0.0  # the round-off level there
    # The cleanest powers and the trend of the fit's own approach. Noise may begin another approach, which overwrites
    # the detector's, just before the run is interrupted.
    cleanest: Powers | None = None
    trend: evidence.PowerTrend = evidence.NO_TREND


NO_CLEANEST_POWERS = CleanestPowers()
NO_SUFFICIENT_FIT = SufficientFit()


class SingularityDetector(PerMember):
    """Follows a run's approaches. Once one is known to be singular, `detected` is true and `singular` describes it."""

    def __init__(self, kernel: Kernel, rtol: float, max_step: float, dense: bool) -> None:
        self._rtol = rtol
        self._max_step = max_step
        if dense:
            self._law_tolerance = max(rtol, FINEST_LAW_TOLERANCE)
        else:
            self._law_tolerance = min(math.sqrt(rtol), COARSEST_LAW_TOLERANCE)
        self.decades = DecadeCrossings(largest(kernel.top_speed()), kernel.peak())
        self.detected: Mask = False
        self.singular: SingularPoint | None = None
        self._refuted_up_to: Each = -math.inf  # the |x - x0| up to which only the horizon will do as evidence

        # These describe the present approach, from its checkpoint on.
        self.checkpoint = NO_CHECKPOINT
        self._is_examining: Mask = False
        self._repels: Mask = False  # whether its path is borne out, but neighbouring solutions leave it
        self._was_stiff: Mask = False  # whether Radau has taken any of its steps
        self._trend = evidence.NO_TREND
        self._cleanest = NO_CLEANEST_POWERS
        self._sufficient = NO_SUFFICIENT_FIT

    def set_triggers(self, triggers: Triggers) -> None:
        """Tell the typed loop of one problem which steps the detector must see."""
        next_slope = float(self.decades.next_slope)
        triggers.next_decade_slope = next_slope
        triggers.decisive_slope = self.decisive_slope()
        triggers.is_examining = bool(self._is_examining)
        triggers.checkpoint_power = float(self.checkpoint.power)
        # In these two cases `examine` may reach a verdict however uncertain s is.
        needs_no_accuracy = self._repels or next_slope > OVERFLOWING_SIZE
        triggers.probing_error_share = math.inf if needs_no_accuracy else criteria.TAIL_TOLERANCE_SHARE * self._rtol

    def decisive_slope(self) -> float:
        """Return the slope of one problem up to which `cross_decades` does no more than to note the crossing."""
        next_slope = float(self.decades.next_slope)
        # A crossing adds no more to the fitted log distance than the logarithm of the rise in slope.
        log_distance_lacking = criteria.SUSTAINED_LOG_DISTANCE - float(self.decades.log_distance_fitted)
        sustaining_slope = next_slope / CROSSING_SLOPE_RATIO * math.exp(log_distance_lacking)
        return max(next_slope, min(sustaining_slope, LEAST_SLOPE_TO_NOTE_SIZE))

    def forget_detections(self) -> None:
        """Let go of `singular`, once the members that it is about have left the batch."""
        self.singular = None

    # Keeping track of the approach.

    def track(self, here: Approach, report: Report) -> None:
        """Take note of an accepted step. This calls no function of the user's."""
        self.decades.advance(report.distance)
        has_lapsed = report.activity < criteria.LAPSED_SLOPE_SHARE
        if some(has_lapsed):
            self._sufficient = self._sufficient._replace(x=where(has_lapsed, math.nan, self._sufficient.x))
        if not some(self._is_examining):
            return
        fit = here.fit
        is_unsettled = no(fit.converging) | has_power_moved(fit.power, self.checkpoint.power)
        if some(is_unsettled):
            self.checkpoint = self.checkpoint._replace(x=where(is_unsettled, math.nan, self.checkpoint.x))
            self._is_examining = self._is_examining & fit.converging
            self._repels = self._repels & fit.converging

    def begin_examining(self, kernel: Kernel, here: Approach) -> None:
        """Take note that the fits converge on a point within `CHECKPOINT_SHARE` of the distance."""
        when(no(self._is_examining), _Detector._begin_approach, self, here.fit)
        self._was_stiff = self._was_stiff | kernel.implicit
        lacks_checkpoint = self.checkpoint.x != self.checkpoint.x  # its x is then NaN
        when(lacks_checkpoint, _Detector._mark_checkpoint, self, kernel, here)

    def _begin_approach(self, fit: Fit) -> None:
        self._is_examining = True
        self._was_stiff = False
        self._trend = evidence.starting_trend(fit)
        self._cleanest = CleanestPowers(self._cleanest.powers, math.inf)

    def _mark_checkpoint(self, kernel: Kernel, here: Approach) -> None:
        dominant, y, slope = kernel.dominant_component()
        x, beyond = here.position
        y_at_x = y - slope * beyond
        self.checkpoint = Checkpoint(x, here.fit.s, here.fit.power, dominant, y_at_x, slope)

    def note_noise(self, kernel: Kernel, here: Approach, round_off: Each) -> None:
        """Keep the powers now, since noise that a rejected step has shown may end the approach before its next step."""
        is_noisy = self._is_examining & here.is_near & here.in_span & (round_off > FINEST_LAW_TOLERANCE)
        when(is_noisy, _Detector._keep_record, self, kernel, here, round_off)

    def _keep_record(self, kernel: Kernel, here: Approach, round_off: Each) -> None:
        """Keep what a verdict would need if this were the last fit of the approach that is worth anything."""
        powers = _powers(kernel.components(), here)
        self._trend = self._trend.including(here.fit)
        is_among_fastest = powers.power > here.fit.power - SINGULAR_POWER
        noise = largest(np.where(is_among_fastest, powers.drift, 0.0)) + evidence.power_noise(here.fit, round_off)
        may_spoil = self._repels | (round_off > FINEST_LAW_TOLERANCE)
        is_cleaner = (noise <= fmax(self._cleanest.noise, FINEST_LAW_TOLERANCE)) | no(may_spoil)
        when(is_cleaner, _Detector._set_cleanest, self, powers, noise)
        if len(powers.y) > 1:
            when(no(is_cleaner), _Detector._improve_cleanest, self, powers)
        when(self._is_sufficient(here, round_off), _Detector._set_sufficient, self, here, round_off)

    def _is_sufficient(self, here: Approach, round_off: Each) -> Mask:
        """Return whether the approach would be a candidate if rounding or overflow kept it from going further."""
        fit, next_slope = here.fit, self.decades.next_slope
        may_overflow = (round_off > FINEST_LAW_TOLERANCE) & (next_slope > OVERFLOWING_SIZE_IN_SINGLE_PRECISION)
        is_noisy = (round_off >= criteria.SPOILING_ROUND_OFF) | may_overflow
        is_enough_in_noise = is_noisy & (fit.log_distance_fitted >= criteria.ROUND_OFF_LIMITED_LOG_DISTANCE)
        # `fun` may overflow inside, long before y does.
        is_settled = (next_slope > OVERFLOWING_SIZE) & (fit.s_error < SETTLED_AT_OVERFLOW_SHARE * fit.s)
        is_unresolved = criteria.beyond_resolution(here.log_distance, fit.log_distance_fitted)
        return is_enough_in_noise | is_settled | is_unresolved

    def _set_cleanest(self, powers: Powers, noise: Each) -> None:
        self._cleanest = CleanestPowers(powers, noise)

    def _improve_cleanest(self, powers: Powers) -> None:
        """Take those of the `powers` that are cleaner than the ones kept, though as a whole they are not."""
        assert self._cleanest.powers is not None
        self._cleanest = self._cleanest._replace(powers=cleaner_of(self._cleanest.powers, powers))

    def _set_sufficient(self, here: Approach, round_off: Each) -> None:
        self._sufficient = SufficientFit(here.fit, here.position.x, round_off, self._cleanest.powers, self._trend)

    # Candidates from converging fits: by probes, or by the steps themselves.

    def examine(self, kernel: Kernel, here: Approach, exponent: Each, round_off: Each, may_probe: bool) -> None:
        """Look for a candidate in an approach within `CHECKPOINT_SHARE` of its end. `exponent` is as in a `Report`.

        For one problem, this is called only where `Triggers._may_examination_act` says that it may find something.
        """
        self.begin_examining(kernel, here)
        fit = here.fit
        is_near = fit.s <= criteria.PROBED_SHARE * here.travelled
        if not some(is_near):
            return
        is_near = is_near & here.in_span

        steps_may_suffice = (
            (fit.log_distance_fitted >= criteria.SUSTAINED_LOG_DISTANCE)
            | self._repels
            | (round_off > FINEST_LAW_TOLERANCE)
            | (self.decades.next_slope > OVERFLOWING_SIZE)
        )
        when(is_near & steps_may_suffice, _Detector._judge_steps, self, kernel, here, round_off)

        is_ready = is_near & no(self.detected | self._repels) & criteria.worth_probing(fit, here.travelled, self._rtol)
        if may_probe and some(is_ready):
            has_law_settled = kernel.unsettled(fit.s, fit.log_step, self._law_tolerance) <= 1
            when(is_ready & (fit.s < self._max_step) & has_law_settled, _Detector._probe, self, kernel, here, exponent)

    def _probe(self, kernel: Kernel, here: Approach, exponent: Each) -> None:
        """Sample `fun` along the predicted path up to the horizon, and admit the path if it holds and attracts."""
        fit = here.fit
        to_horizon = criteria.log_distance_to_horizon(fit.power, exponent, kernel.largest_value())
        x_error = kernel.probe(here.position, fit.s, fmax(to_horizon, 0.0))
        is_borne_out = (x_error <= self._rtol * here.travelled) & (to_horizon > 0)
        if some(is_borne_out):
            # The path's law is cleaner halfway to the horizon than here.
            self._repels = is_borne_out & no(kernel.attracts(here.position, fit.s, to_horizon / 2))
            when(is_borne_out & no(self._repels), _Detector._admit_probed, self, kernel, here, x_error)

    def _admit_probed(self, kernel: Kernel, here: Approach, x_error: Each) -> None:
        state, fit = kernel.components(), here.fit
        law = self._read_law(state, here, is_round_off_limited=False)
        s_error = fit.s_error + x_error
        candidate = Candidate(fit.s, s_error, law, state.dominant, is_round_off_limited=False, log_growth=math.inf)
        self._admit(kernel, here, state, candidate)

    def _judge_steps(self, kernel: Kernel, here: Approach, round_off: Each) -> None:
        """Admit the approach if its steps have gone to the horizon, or as far as rounding lets them."""
        fit, log_distance = here.fit, here.log_distance
        is_unresolved = criteria.beyond_resolution(log_distance, fit.log_distance_fitted)
        was_resolved_lately = log_distance - fit.log_step < criteria.RESOLUTION_LOG_DISTANCE + 1
        when(is_unresolved & was_resolved_lately, _Detector._test_collision, self, kernel, here)
        self._keep_record(kernel, here, round_off)
        s_error = fmin(fit.s, fit.s_error + ROUND_OFF_GAIN * round_off * fit.s)
        is_followed = criteria.followed_far_enough(fit, log_distance, round_off, self._repels)
        when(is_followed, _Detector._admit_present_fit, self, kernel, here, s_error, round_off)

    def _test_collision(self, kernel: Kernel, here: Approach) -> None:
        """Test whether an approach in which a component tends to a limit, so that it cannot be probed, repels.

        If it repels its neighbours, as a fall in the plane does, rounding will turn it into a near miss
        before the horizon. So it is a candidate where it passes the resolution of x.
        """
        power, fit = kernel.components().power, here.fit
        has_limit = any_of((power > SINGULAR_POWER) & (power < 1 - SINGULAR_POWER))
        is_collision = has_limit & (fit.s_error < criteria.PROBED_SHARE * fit.s)
        if len(power) > 1 and some(is_collision):
            self._repels = self._repels | (is_collision & no(kernel.attracts(here.position, fit.s, 0.0)))

    def _admit_present_fit(self, kernel: Kernel, here: Approach, s_error: Each, round_off: Each) -> None:
        state, fit = kernel.components(), here.fit
        is_round_off_limited = round_off >= criteria.FINAL_ROUND_OFF
        is_early = no(criteria.at_horizon(here.log_distance, fit.log_distance_fitted, fit.growth))
        law = self._read_law(state, here, is_round_off_limited)
        early_fit = fit._replace(converging=is_early)
        candidate = Candidate(fit.s, s_error, law, state.dominant, is_round_off_limited, fit.gain, early_fit, round_off)
        self._admit(kernel, here, state, candidate)

    def _read_law(self, state: Components, here: Approach, is_round_off_limited: Mask) -> Law:
        """Return each component's law, from the cleanest powers of the approach and from the present ones."""
        latest = _powers(state, here)
        when(self._cleanest.noise == math.inf, _Detector._set_cleanest, self, latest, math.inf)
        assert self._cleanest.powers is not None
        still_growing = self._still_growing(state, latest, latest.log_distance)
        return read_law(self._cleanest.powers, latest, still_growing, is_round_off_limited)

    def _still_growing(self, state: Components, powers: Powers, log_distance: Each) -> Array:
        """Return which components still set records. That shows divergence only once the approach is sustained."""
        is_sustained = log_distance > criteria.SUSTAINED_LOG_DISTANCE
        if not some(is_sustained):
            return np.zeros(state.y.shape, bool)
        return self.decades.still_growing(state.peak, abs(powers.slope) * powers.s) & is_sustained

    # Candidates with no steady law, from where the slope crosses its decades.

    def cross_decades(self, kernel: Kernel, here: Approach, steepest: Each) -> None:
        """Take note that the slope has crossed a decade, which may bring an approach with no law to the horizon."""
        decades = self.decades
        decades.cross(steepest, kernel.peak())
        if some(steepest > LEAST_SLOPE_TO_NOTE_SIZE):
            state = kernel.components()
            decades.note_size(log_size(here.travelled, state.y, state.slope))
        if some(decades.log_distance_fitted >= criteria.SUSTAINED_LOG_DISTANCE):
            log_distance = criteria.log_distance_of(decades.s, here.travelled)
            is_at_horizon = criteria.at_horizon(log_distance, decades.log_distance_fitted, decades.growth)
            has_law = here.in_span & (here.fit.log_distance_fitted >= criteria.ROUND_OFF_LIMITED_LOG_DISTANCE)
            when(is_at_horizon & no(has_law), _Detector._admit_without_law, self, kernel, here, decades.s, decades.s)

    def _admit_without_law(self, kernel: Kernel, here: Approach, s: Each, s_error: Each, is_far: bool = False) -> None:
        """Admit a singularity at the distance s. `is_far` says that overflow has stopped the run well short of it."""
        state = kernel.components()
        is_unbounded = self.decades.still_growing(state.peak, abs(state.slope) * s)
        if is_far:  # beside a component that overflows, the records of one that grows as a power hardly move
            rate = np.sign(state.y) * state.slope / state.peak
            is_rising = (rate * s > STILL_RISING_SHARE) & (rate * here.travelled > 1 / STILL_RISING_SHARE)
            is_unbounded = is_unbounded | is_rising
        candidate = Candidate(
            s,
            s_error,
            law=no_law(state.y, is_unbounded),
            dominant=argmax(abs(state.slope)),
            is_round_off_limited=False,
            log_growth=math.log(CROSSING_SLOPE_RATIO),
        )
        self._admit(kernel, here, state, candidate)

    # Candidates from an approach that is interrupted.

    def is_lost(self, here: Approach, before: Approach, round_off: Each) -> Mask:
        """Return whether the fits have just stopped converging, in noise, after an approach that was long enough."""
        is_spoilt = (round_off >= criteria.SPOILING_ROUND_OFF) & no(here.fit.converging)
        return is_spoilt & before.fit.converging & (self._sufficient.x == before.position.x)

    def admit_interrupted(self, kernel: Kernel, here: Approach) -> None:
        """Test the approach as it stood at its last sufficient fit, since those after it are worthless."""
        state = kernel.components()
        fit, cleanest = self._sufficient.fit, self._sufficient.cleanest
        assert cleanest is not None
        self._trend = self._sufficient.trend
        reached = cleanest._replace(log_distance=criteria.log_distance_of(fit.s, here.travelled))
        still_growing = self._still_growing(state, cleanest, reached.log_distance)
        candidate = Candidate(
            fit.s,
            s_error=fit.s,
            law=read_law(cleanest, reached, still_growing, True),
            dominant=cleanest.dominant,
            is_round_off_limited=True,
            log_growth=fit.gain,
            early_fit=fit,
            round_off=self._sufficient.round_off,
        )
        self._admit(kernel, here, state, candidate)

    def examine_dead_end(self, kernel: Kernel, here: Approach, cause: Count) -> Count:
        """Test what candidates there are when no step is possible. Return OVERFLOW if that is why, else `cause`."""
        fit, decades, x = here.fit, self.decades, here.position.x
        overflows = kernel.largest_value() >= OVERFLOWING_SIZE

        # The present fit.
        is_settled = overflows & (fit.s_error < SETTLED_AT_OVERFLOW_SHARE * fit.s)
        is_unresolved = criteria.beyond_resolution(here.log_distance, fit.log_distance_fitted)
        s_error = where(is_unresolved, fit.s, fit.s_error)
        is_enough = here.in_span & (is_unresolved | is_settled)
        when(is_enough, _Detector._admit_present_fit, self, kernel, here, s_error, 0.0)

        # An earlier fit that pointed to this place.
        is_within_reach = fabs(self._sufficient.x - x) <= 4 * EPS * fabs(x) + self._sufficient.fit.s
        when(no(self.detected) & is_within_reach, _Detector.admit_interrupted, self, kernel, here)

        # The crossings of the decades.
        log_distance = criteria.log_distance_of(decades.s, here.travelled)
        are_crossings_unresolved = criteria.beyond_resolution(log_distance, decades.log_distance_fitted)
        is_lawless = no(self.detected) & are_crossings_unresolved & decades.is_closing
        when(is_lawless, _Detector._admit_without_law, self, kernel, here, decades.s, decades.s)

        # A singularity of log |y|, beyond the overflow.
        if some(overflows & no(self.detected)):
            state = kernel.components()
            s, s_error = decades.beyond_overflow(log_size(here.travelled, state.y, state.slope))
            is_in_span = (s < math.inf) & (s - s_error <= here.remaining)
            is_beyond_overflow = no(self.detected) & overflows & is_in_span
            when(is_beyond_overflow, _Detector._admit_without_law, self, kernel, here, s, s_error, True)
        return where(overflows, Cause.OVERFLOW, cause)

    # The one test that every candidate must pass.

    def _admit(self, kernel: Kernel, here: Approach, state: Components, candidate: Candidate) -> None:
        """Make the candidate the verdict if its growth was seen, its law still held, and `fun` has no peak there.

        An approach that was followed to the horizon, by steps or by probes, has shown the last two already.
        """
        s, s_error, law, dominant, is_round_off_limited, log_growth, early_fit, round_off = candidate
        passes = criteria.may_precede_end(s, s_error, here.remaining, kernel.rhs.span)
        if some(log_growth < math.inf):  # else probes have seen the whole law grow
            slope_size = fabs(take(state.slope, dominant))
            passes = passes & evidence.slope_has_grown(slope_size, take(state.top_speed, dominant), log_growth)
            vanished = np.isinf(law.limit) & evidence.has_vanished(state.y, state.slope, state.peak, state.top_speed)
            if np.count_nonzero(vanished):
                law = Law(*np.where(vanished, no_law(state.y, ~vanished), law))
        point = Point(here.position, state.y, state.slope)
        singular = SingularPoint(point, s, s_error, law, dominant, is_round_off_limited)
        is_early = early_fit.converging
        when(passes & no(is_early), _Detector._conclude, self, singular)

        needs_more_tests = is_early & passes & (here.travelled > self._refuted_up_to)
        if some(needs_more_tests):
            levels_off = needs_more_tests & evidence.levels_off(early_fit, self._trend, round_off)
            # The later fits will be noisier, and must not overturn this.
            self._refuted_up_to = where(levels_off, here.travelled + 2 * early_fit.s, self._refuted_up_to)
            is_open = needs_more_tests & no(levels_off)
            when(is_open, _Detector._admit_early, self, kernel, here, singular, early_fit, round_off)

    def _admit_early(self, kernel: Kernel, here: Approach, singular: SingularPoint, fit: Fit, round_off: Each) -> None:
        """Finish the test of an approach that ended at this `fit`, short of the horizon. This takes calls of `fun`."""
        rhs, s = kernel.rhs, singular.s

        # Does the slope have a finite peak ahead, and no pole?
        has_limit = np.isfinite(singular.law.limit)
        is_clean = round_off < FINEST_LAW_TOLERANCE
        rounding = s * where(is_clean, TANGENT_MISS_SHARE, fmin(round_off, criteria.SPOILING_ROUND_OFF))
        top = find_top(rhs, rhs.span, singular.point, has_limit, singular.dominant, s, fit.power, rounding)
        has_peak = top.peak_distance == top.peak_distance  # it is NaN where there is none

        # Was the solution departing from its law? The last fits before a pole are too noisy to tell.
        is_noisy_pole = top.is_pole & (round_off >= criteria.SPOILING_ROUND_OFF)
        departure = where(is_noisy_pole, 0.0, evidence.growing_departure(fit, self._trend, round_off))
        departs = departure > 0
        if some(departs):
            rate = second_growth_rate(rhs, rhs.span, Path(singular.point, fit.s, kernel.components().power))
            log_distance = criteria.log_distance_of(fit.s, here.travelled)
            departs = departs & no(evidence.is_amplified_rounding(departure, rate, log_distance))

        is_refuted = has_peak | departs
        refuted_up_to = here.travelled + where(has_peak, fmax(top.peak_distance, 0.0), fit.s)
        self._refuted_up_to = where(is_refuted, refuted_up_to, self._refuted_up_to)
        is_enough = top.is_pole | evidence.outweighs_noise(fit, round_off, self._was_stiff | kernel.implicit)
        when(is_enough & no(is_refuted), _Detector._conclude, self, singular)

    def _conclude(self, singular: SingularPoint) -> None:
        self.detected = True
        self.singular = singular


_Detector = SingularityDetector  # a short name, for the methods that are handed to `when`


def _powers(state: Components, here: Approach) -> Powers:
    """Return the record of the present step from which a law is read."""
    return Powers(
        state.y,
        state.slope,
        state.power,
        state.drift,
        state.last_drift,
        state.dominant,
        here.fit.s,
        here.fit.log_step,
        here.log_distance,
    )
