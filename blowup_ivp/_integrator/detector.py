"""Apply the criteria for a singularity to a solution as it advances."""

import math
from typing import NamedTuple, cast

import numpy as np

from .._asymptotics import criteria
from .._asymptotics.decades import CROSSING_RISE, LOG_LEVELS, DecadeCrossings, log_size
from .._asymptotics.fit import SINGULAR_POWER, Fit
from .._asymptotics.law import Law, Powers, SingularPoint, cleaner_of, no_law, read_law
from .._common.arrays import EPS, any_of, argmax, largest
from .._common.each import Count, Each, Mask, fabs, fmax, fmin, no, some, where
from .._common.members import PerMember, when
from .._output.ending import NO_CHECKPOINT, Cause, Checkpoint
from .._problem.span import Point, Position
from .._stepping.kernel import Components, Kernel, Report

# The checkpoint is the first point within `CHECKPOINT_SHARE` from which the dominant power moves by no more than this.
SETTLED_POWER = 0.1
# The law is good enough to stand in for steps when its exponents are known to this, or to sqrt(rtol).
COARSEST_LAW = 3e-4
# Dense output extends the law over many decades, so it needs nearly the full tolerance; fits are
# rarely cleaner than this.
FINEST_LAW = 1e-9
# Rounding moves a fitted power, and s, by about this many times the round-off level.
ROUND_OFF_GAIN = 3.0
# Values whose squares overflow have left the range in which `fun` can be expected to work.
OVERFLOWING = 1e150
# The size of y is noted at crossings above this slope, well before the first of the `LOG_LEVELS`.
SIZED_SLOPE = math.exp(LOG_LEVELS[0] / 2)
# Between these, a noisy `fun` that stops being finite has overflowed in single precision.
SINGLE_OVERFLOW = (1e38, 3.5e38)
# At overflow, a fit that has settled to this share of s is the best evidence to be had.
SETTLED_AT_OVERFLOW = 1e-6
# There another component diverges if its slope would add this share to it over s, and far more over |x - x0|.
STILL_RISING = 0.1


class Approach(NamedTuple):
    """Where a run is, and what it has fitted there."""

    position: Position
    travelled: Each  # |x - x0|
    remaining: Each  # to the end of the span
    fit: Fit

    @property
    def depth(self) -> Each:
        return criteria.depth_of(self.fit.s, self.travelled)

    @property
    def is_near(self) -> Mask:
        """Whether the fits converge on a point within the last share of the distance."""
        return self.fit.ahead < criteria.PROBED_SHARE * self.travelled

    @property
    def in_span(self) -> Mask:
        """Whether the fits converge on a point of the span."""
        return criteria.within_span(self.fit, self.position.x, self.travelled, self.remaining)


class SingularityDetector(PerMember):
    """`singular` is set, for the members that are `proved`, once an approach is known to be singular."""

    def __init__(self, kernel: Kernel, rtol: float, max_step: float, dense: bool) -> None:
        self._rtol, self._max_step = rtol, max_step
        self._law_tolerance = max(rtol, FINEST_LAW) if dense else min(math.sqrt(rtol), COARSEST_LAW)
        self.decades = DecadeCrossings(largest(kernel.top_speed()), kernel.peak())
        self.checkpoint = NO_CHECKPOINT
        self.is_lost: Mask = False  # whether noise has just ended an approach, which then counts as proved
        self.proved: Mask = False
        self.singular: SingularPoint | None = None
        self._is_examining: Mask = False  # whether anything below is set for the present approach
        self._confirmed: Mask = False  # by probes, though the path repels its neighbours
        self._best = cast(Powers, None)  # the powers to read the law from, if later ones may be worse
        self._best_noise: Each = math.inf
        self._last_s: Each = math.inf
        self._proof_x: Each = math.nan  # where `_keep_proof` was last called
        self._noisy_x: Each = math.nan  # where an approach that is long enough for a noisy one was last seen

    def levels(self) -> tuple[Each, Each, Each, Each]:
        """The two slopes, the power and the error of `Levels`, for one problem."""
        next_slope = self.decades.next_slope
        s_error = math.inf if self._confirmed or next_slope > OVERFLOWING else criteria.TAIL_SHARE * self._rtol
        return next_slope, self.decisive_slope(), self.checkpoint.power if self._is_examining else math.nan, s_error

    def decisive_slope(self) -> float:
        """For one problem: up to this slope, `cross_decades` does no more than to note the crossing."""
        next_slope, efolds = float(self.decades.next_slope), float(self.decades.efolds)
        sustained = next_slope / CROSSING_RISE * math.exp(criteria.SUSTAINED - efolds)  # none earns more than its rise
        return max(next_slope, min(sustained, SIZED_SLOPE))

    def forget_proofs(self) -> None:
        """The members that they are about have left."""
        self.singular = None

    def track(self, here: Approach, before: Approach, report: Report, round_off: Each) -> None:
        """Take note of an accepted step. This calls no function of the user's."""
        self.decades.advance(report.distance)
        if some(report.activity < criteria.LAPSED):
            self._proof_x = where(report.activity < criteria.LAPSED, math.nan, self._proof_x)
        if not some(self._is_examining):
            return
        fit = here.fit
        if some(unsettled := no(fit.converging) | (fabs(fit.power - self.checkpoint.power) > SETTLED_POWER)):
            self.checkpoint = self.checkpoint._replace(x=where(unsettled, math.nan, self.checkpoint.x))
            is_lost = criteria.lost_to_rounding(before.fit, fit, before.travelled, round_off)
            self.is_lost = before.in_span & is_lost & (self._best_noise < math.inf)
            self._is_examining, self._confirmed = self._is_examining & fit.converging, self._confirmed & fit.converging
            self._best_noise = where(fit.converging, self._best_noise, math.inf)

    def cross_decades(self, kernel: Kernel, here: Approach, steepest: Each) -> None:
        decades = self.decades
        decades.cross(steepest, kernel.peak())
        if some(steepest > SIZED_SLOPE):
            state = kernel.components()
            decades.note_size(log_size(here.travelled, state.y, state.slope))
        if some(decades.efolds >= criteria.SUSTAINED):
            passed = criteria.at_horizon(criteria.depth_of(decades.s, here.travelled), decades.efolds, decades.growth)
            has_law = here.in_span & (here.fit.efolds >= criteria.SUSTAINED_IF_BLURRED)
            when(passed & no(has_law), _Detector._prove_without_law, self, kernel, here, decades.s, decades.s)

    def begin_examining(self, kernel: Kernel, here: Approach) -> None:
        self._is_examining = True
        when(self.checkpoint.x != self.checkpoint.x, _Detector._mark_checkpoint, self, kernel, here)

    def examine(self, kernel: Kernel, here: Approach, exponent: Each, round_off: Each, may_probe: bool) -> None:
        """For an approach that is within `CHECKPOINT_SHARE` of its end. `exponent` is as in a `Report`."""
        self.begin_examining(kernel, here)
        fit = here.fit
        near = fit.s <= criteria.PROBED_SHARE * here.travelled
        if not some(near):
            return
        near = near & here.in_span
        by_steps = (fit.efolds >= criteria.SUSTAINED) | self._confirmed | (round_off > FINEST_LAW)
        if some(self.decades.next_slope > OVERFLOWING):  # `fun` may overflow inside, long before y does
            settled = (self.decades.next_slope > OVERFLOWING) & (fit.s_error < SETTLED_AT_OVERFLOW * fit.s)
            when(near & settled, _Detector._keep_proof, self, kernel, here, round_off)
        when(near & by_steps, _Detector._decide_by_steps, self, kernel, here, round_off)
        ready = near & no(self.proved | self._confirmed) & criteria.worth_probing(fit, here.travelled, self._rtol)
        if may_probe and some(ready):
            ready = ready & (fit.s < self._max_step) & (kernel.unsettled(fit.s, fit.depth, self._law_tolerance) <= 1)
            when(ready, _Detector._probe, self, kernel, here, exponent)

    def note_noise(self, kernel: Kernel, here: Approach, round_off: Each) -> None:
        """Noise that a rejected step has shown may end the approach before it is next examined."""
        is_first = self._is_examining & (self._best_noise == math.inf)
        when(is_first & (round_off > FINEST_LAW), _Detector._keep_best, self, kernel, here, round_off)

    def _mark_checkpoint(self, kernel: Kernel, here: Approach) -> None:
        dominant, y, slope = kernel.dominant_component()
        (x, beyond), fit = here.position, here.fit
        self.checkpoint = Checkpoint(x, fit.s, fit.power, dominant, y - slope * beyond, slope)

    def _decide_by_steps(self, kernel: Kernel, here: Approach, round_off: Each) -> None:
        fit, depth = here.fit, here.depth
        unresolved = criteria.beyond_resolution(depth, fit.efolds)
        when(unresolved & (depth - fit.depth < criteria.RESOLUTION + 1), _Detector._test_collision, self, kernel, here)
        when(unresolved, _Detector._keep_proof, self, kernel, here, round_off)
        may_spoil = self._confirmed | (round_off > FINEST_LAW)
        is_long = (round_off > FINEST_LAW) & (fit.efolds >= criteria.SUSTAINED_IF_BLURRED)
        self._noisy_x = where(is_long, here.position.x, self._noisy_x)
        # So near, the next step may round onto the singular point itself, where `fun` has no value.
        self._proof_x = where(is_long & (round_off >= criteria.SPOILING_ROUND_OFF), here.position.x, self._proof_x)
        when(may_spoil & no(unresolved), _Detector._keep_best, self, kernel, here, round_off)
        followed = criteria.followed_far_enough(fit, depth, round_off, self._confirmed)
        s_error = fmin(fit.s, fit.s_error + ROUND_OFF_GAIN * round_off * fit.s)
        when(followed, _Detector._prove, self, kernel, here, s_error, round_off >= criteria.FINAL_ROUND_OFF)

    def _test_collision(self, kernel: Kernel, here: Approach) -> None:
        """An approach in which a component tends to a limit cannot be probed.

        If it repels its neighbours, as a fall in the plane does, rounding will turn it into a near miss
        before the horizon. So it counts as confirmed where it passes the resolution of x.
        """
        power, fit = kernel.components().power, here.fit
        has_limit = any_of((power > SINGULAR_POWER) & (power < 1 - SINGULAR_POWER))
        if len(power) > 1 and some(collision := has_limit & (fit.s_error < criteria.PROBED_SHARE * fit.s)):
            self._confirmed = self._confirmed | (collision & no(kernel.attracts(here.position, fit.s, 0.0)))

    def _probe(self, kernel: Kernel, here: Approach, exponent: Each) -> None:
        fit = here.fit
        horizon = criteria.depth_to_horizon(fit.power, exponent, kernel.largest_value())
        shift = kernel.probe(here.position, fit.s, fmax(horizon, 0.0))
        self._confirmed = (shift <= self._rtol * here.travelled) & (horizon > 0)
        if some(self._confirmed):
            # Its law is cleaner halfway to the horizon than here.
            proved = self._confirmed & kernel.attracts(here.position, fit.s, horizon / 2)
            when(proved, _Detector._prove, self, kernel, here, fit.s_error + shift, False)

    def _keep_proof(self, kernel: Kernel, here: Approach, round_off: Each) -> None:
        """For an approach that will count as singular if no step can be taken beyond its x*."""
        self._proof_x = here.position.x
        self._keep_best(kernel, here, round_off)

    def _keep_best(self, kernel: Kernel, here: Approach, round_off: Each) -> None:
        """Rounding, or the departure from a repelling path, may spoil every later fit."""
        powers, self._last_s = _powers(kernel.components(), here), here.fit.s
        as_fast = powers.power > here.fit.power - SINGULAR_POWER
        noise = largest(np.where(as_fast, powers.drift, 0.0)) + ROUND_OFF_GAIN * round_off
        better = (noise <= fmax(self._best_noise, FINEST_LAW)) | no(self._confirmed | (round_off > FINEST_LAW))
        when(better, _Detector._set_best, self, powers, noise)
        if len(powers.y) > 1:
            when(no(better), _Detector._improve_best, self, powers)

    def _improve_best(self, powers: Powers) -> None:
        self._best = cleaner_of(self._best, powers)

    def _set_best(self, powers: Powers, noise: Each) -> None:
        self._best, self._best_noise = powers, noise

    def _prove(self, kernel: Kernel, here: Approach, s_error: Each, blurred: Mask) -> None:
        state = kernel.components()
        last = _powers(state, here)
        when(self._best_noise == math.inf, _Detector._set_best, self, last, math.inf)
        law = read_law(self._best, last, self.decades.still_growing(state.peak, abs(state.slope) * here.fit.s), blurred)
        self._conclude(state, here, here.fit.s, s_error, law, state.dominant, blurred)

    def prove_from_best(self, kernel: Kernel, here: Approach) -> None:
        """For an approach whose last fits are worthless."""
        state, best = kernel.components(), self._best
        reached = best._replace(depth=criteria.depth_of(self._last_s, here.travelled))
        law = read_law(best, reached, self.decades.still_growing(state.peak, abs(best.slope) * best.s), True)
        self._conclude(state, here, self._last_s, self._last_s, law, best.dominant, True)

    def _prove_without_law(self, kernel: Kernel, here: Approach, s: Each, s_error: Each, is_far: bool = False) -> None:
        state = kernel.components()
        unbounded = self.decades.still_growing(state.peak, abs(state.slope) * s)
        if is_far:  # beside a component that overflows, the records of one that grows as a power hardly move
            rate = np.sign(state.y) * state.slope / state.peak
            unbounded = unbounded | ((rate * s > STILL_RISING) & (rate * here.travelled > 1 / STILL_RISING))
        law = no_law(state.y, unbounded)
        self._conclude(state, here, s, s_error, law, argmax(abs(state.slope)), False)

    def _conclude(
        self, state: Components, here: Approach, s: Each, s_error: Each, law: Law, dominant: Count, blurred: Mask
    ) -> None:
        point = Point(here.position, state.y, state.slope)
        self.proved, self.singular = True, SingularPoint(point, s, s_error, law, dominant, blurred)

    def last_word(self, kernel: Kernel, here: Approach, cause: Count) -> Count:
        """No further step is possible, for this cause. Proves a singularity if it can, or else names an overflow."""
        fit, decades, x, on = here.fit, self.decades, here.position.x, (self, kernel, here)
        when(here.in_span & criteria.beyond_resolution(here.depth, fit.efolds), _Detector._prove, *on, fit.s, False)
        # `fun` may overflow early, as in single precision, and spoil the last fits.
        has_proof = fabs(self._proof_x - x) <= 4 * EPS * fabs(x) + self._last_s
        largest_value = kernel.largest_value()
        is_single = (SINGLE_OVERFLOW[0] < largest_value) & (largest_value < SINGLE_OVERFLOW[1])
        has_proof = has_proof | (is_single & (fabs(self._noisy_x - x) <= self._last_s))
        when(no(self.proved) & has_proof, _Detector.prove_from_best, *on)
        unresolved = criteria.beyond_resolution(criteria.depth_of(decades.s, here.travelled), decades.efolds)
        when(no(self.proved) & unresolved & decades.is_closing, _Detector._prove_without_law, *on, decades.s, decades.s)

        overflows = largest_value >= OVERFLOWING
        if some(overflows & no(self.proved)):
            settled = here.in_span & (fit.s_error < SETTLED_AT_OVERFLOW * fit.s)
            when(no(self.proved) & overflows & settled, _Detector._prove, *on, fit.s_error, False)
            state = kernel.components()
            s, s_error = decades.beyond_overflow(log_size(here.travelled, state.y, state.slope))
            inside = (s < math.inf) & (s - s_error <= here.remaining)
            when(no(self.proved) & overflows & inside, _Detector._prove_without_law, *on, s, s_error, True)
        return where(overflows, Cause.OVERFLOW, cause)


_Detector = SingularityDetector


def _powers(state: Components, here: Approach) -> Powers:
    y, slope, power, drift, last_drift, *_, dominant = state
    return Powers(y, slope, power, drift, last_drift, dominant, here.fit.s, here.fit.depth, here.depth)
