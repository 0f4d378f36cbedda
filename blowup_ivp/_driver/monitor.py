"""A cheap monitor on SciPy's own steps: could they be hiding a singularity?

It only decides when to look ahead, so a false trigger costs some steps and changes no result. The rules
on growth depend on no tolerance and no origin of y; the others look for where the tolerance is blind.
"""

import math
from typing import Any

import numpy as np

from .._common.arrays import SMALL_SYSTEM, TINY, Array
from .._common.each import INF
from .._integrator.sensitivity import near_miss_ratio

# What a step can call for, as bits.
GROWTH = 1  # a look-ahead: a slope may be diverging, or may have done so inside a step
PAUSE = 2  # one from the start: all motion nearly stopped, as at a saddle, and has resumed
BLIND = 4  # a note of the new point, where error control has let a component go
RISEN = 8  # a note of the point before, since such a component has come back

# A slope is examined only above this many times its *record*, the largest value known to be harmless.
RECORD_RISE = 1.4
# Records are forgotten as |x - x0| grows by this factor, so that a steep start hides nothing.
FORGET_EVERY = 2.0
# Three values of a slope that grows faster than an exponential predict a singularity. It counts if the
# distance to it is this share of the slope's whole rise, or a loose step covers this share of it,
NEAR_SHARE = 0.07
STEP_SHARE = 0.7
# or, to save an explicit stepper's steps, two predictions in a row agree to this share of a step.
AGREEING = 0.25
# A Runge-Kutta step may have jumped a singularity if its error estimate is this share of its motion,
ROUGH = 4e-3
ROUGH_FOR_RK23 = 4e-2  # whose estimate is of second order, and so is larger on any step
RK23_STAGES = 4
# if a slope inside it is this many times those at its ends,
SPIKE = 1.2
# or if its two slopes at the end differ by this share of the largest.
UNLIKE = 0.5
# At the stability limit the stages swing from side to side, but only by up to this many tolerances.
SWING = 100.0
# Other steppers show only their mean slopes. A peak in those is suspect if it stands out by this factor,
# on a step whose motion is under this many tolerances.
SHARP_PEAK = 1.1
LOOSE_STEP = 100.0
# Error control is blind to a motion of under this many tolerances: over many steps, and in one.
BLIND_MOTION = 10.0
BLIND_STEP = 3.0
# A slope leaps if it grows by this factor in a step. A swing that leaps past the top speed is suspect after all, and
# without stages to show its inside, a step that leaps is blind while it is loose.
LEAP = 2.0
# A component is still in full motion while its speed is this share of its top speed.
IN_MOTION = 0.1
# A pause counts when motion resumes by at least this factor, and only if it is this much deeper than the last.
LEAST_PAUSE = 10.0
DEEPER = 3.0
# A component counts as blind once it has been so for this share of |x - x0|.
BLIND_SHARE = 0.2
# A blind stretch is noted each time |x - x0| grows by this factor.
NOTE_EVERY = 2.0


def magnitude(value: Any) -> float:
    return math.fabs(value) if type(value) is float else abs(value)


def turns_back(one: Any, other: Any) -> bool:
    product = one * other if type(other) is float else (one * other.conjugate()).real
    return bool(product < 0)


class GrowthMonitor:
    """`stages` is where a Runge-Kutta stepper keeps its slopes, and `weights` give its error estimate.

    A singularity is of interest up to |x - x0| = `reach`. Of a large system two components are watched in each
    step: the one that moved most, and the one that most exceeded its own top speed.
    """

    def __init__(self, y0: Array, slope: Array, atol: Array, rtol: float, reach: float, stages: Any, weights: Any):
        self._stages, self._last_y, self._all_atol, self._rtol, self._reach = stages, y0, atol, rtol, reach
        self._is_large = len(y0) > SMALL_SYSTEM
        self._n, self._count = 2 if self._is_large else len(y0), 0 if stages is None else len(weights)
        self._rough = ROUGH_FOR_RK23 if self._count == RK23_STAGES else ROUGH
        self._pause_ratio = max(near_miss_ratio(rtol), LEAST_PAUSE)
        blank = [0.0] * SMALL_SYSTEM
        self._weights, self._atol, self._from_rest = blank[:], blank[:], blank[:]
        self._record, self._recent, self._top, self._rising_since = blank[:], blank[:], blank[:], blank[:]
        self._last, self._before, self._ahead = blank[:], blank[:], blank[:]  # two slopes, and where they point
        self._near_since, self._blind, self._was_loose = blank[:], blank[:], blank[:]
        self._last_at, self._before_at, self._forget_at, self._note_at = 0.0, 0.0, 0.0, 0.0
        self._pause, self._last_pause, self._is_turning = 1.0, DEEPER, False
        self._last_change: Any = 0.0
        self.activity, self.steepest, self.blind_for, self.longest_blind_step = 1.0, 0.0, 0.0, 0.0
        self._values = y0[: self._n].tolist()
        self._near, self._near_y = self._values[:], y0
        slopes, atols = slope[: self._n].tolist(), atol[: self._n].tolist()
        if self._is_large:
            self._all_top, self._had_risen = abs(slope), False
            self._harmless, self._riser, slopes = np.zeros(len(y0)), -1, [self._all_top.max(), 0.0]
        for i in range(self._n):
            self._atol[i], self._last[i], self._top[i], self._ahead[i] = atols[i], abs(slopes[i]), abs(slopes[i]), INF
            self._from_rest[i] = 1.0 if slopes[i] == 0 and self._values[i] == 0 else 0.0
        for j, weight in enumerate(weights.tolist() if self._count else ()):
            self._weights[j] = weight

    def observe(self, y: Array, h: float, travelled: float) -> int:
        """Look at a step of length `h` that ended at `y`. Gives what it calls for."""
        if self._is_large:
            olds, stages = self._choose(y, h)
        else:
            olds, self._values = self._values, y.tolist()
            stages = self._stages.T.tolist() if self._count else None
        self._last_y, self.activity, self.steepest, self.blind_for = y, 0.0, 0.0, 0.0
        at, signals = travelled if self._count else travelled - h / 2, 0
        for i in range(self._n):
            old, new = olds[i], self._values[i]
            change, size = magnitude(new - old), magnitude(old)
            tolerance = self._atol[i] + self._rtol * max(size, magnitude(new))
            speed, slope, steady, suspect, risen = change / h, change / h, True, False, False
            # One that starts from rest at zero grows like a high power of x, too roughly to say anything.
            is_young = self._from_rest[i] > 0 and size < SWING * self._atol[i] * (SWING if 2 * h > travelled else 1.0)
            self._from_rest[i] = 1.0 if is_young else 0.0
            if stages is not None:
                speed, slope, steady, suspect = self._read_stages(i, stages[i], h, tolerance, is_young)
            # A mean slope is only noise where the motion has died down to within the tolerance.
            is_real = change > tolerance or max(speed, self._last[i]) > IN_MOTION * self._top[i]
            is_loose = self._count > 0 or (is_real and change < LOOSE_STEP * tolerance)
            suspect = self._follow_slope(i, slope, at, h, travelled, steady, is_loose) or suspect
            if not (i and self._is_large):
                self._follow_speed(i, speed, h, change / (tolerance + TINY))
                risen = self._follow_blindness(i, new, h, travelled, tolerance)
            if not (is_young and speed * h < SWING * tolerance):
                signals |= (GROWTH if suspect else 0) | (RISEN if risen and not is_young else 0)
        self._before_at, self._last_at = self._last_at, at
        return signals | self._follow_pause(self._values[0] - olds[0]) | self._keep_time(travelled)

    def _choose(self, y: Array, h: float) -> tuple[list[Any], Any]:
        """The two components of a large system: their values before the step, and their stages."""
        last, top = self._last_y, self._all_top
        speed = abs(y - last)
        speed /= h
        rise = speed / (top + self._all_atol * (SWING / h))
        mover, riser = speed.argmax(), rise.argmax()
        # It is still watched in the step after its rise, where a peak shows.
        has_risen, self._n = rise.item(riser) > 1, 2 if rise.item(riser) > 1 or self._had_risen else 1
        self._had_risen, riser = has_risen, riser if has_risen else self._riser
        if riser != self._riser:
            self._riser, self._last[1], self._before[1], self._ahead[1] = riser, 0.0, 0.0, INF
            self._record[1] = max(self._harmless.item(riser), top.item(riser) / RECORD_RISE)
            self._from_rest[1] = 1.0 if abs(last.item(riser)) < SWING * self._all_atol.item(riser) else 0.0
        np.maximum(top, speed, out=top)
        self._atol[0], self._atol[1] = self._all_atol.item(mover), self._all_atol.item(riser)
        self._values, self._near[0] = [y.item(mover), y.item(riser)], self._near_y.item(mover)
        stages = [self._stages[:, mover].tolist(), self._stages[:, riser].tolist()] if self._count else None
        return [last.item(mover), last.item(riser)], stages

    def _read_stages(
        self, i: int, slopes: list[Any], h: float, tolerance: float, is_young: bool
    ) -> tuple[float, float, bool, bool]:
        """The largest slope and the last; whether they keep their sign; and whether they hint at a jump."""
        first, top = slopes[0], 0.0
        for slope in slopes:
            top = max(top, magnitude(slope))
        last, record, is_large = magnitude(slopes[-1]), self._record[i], top * h > SWING * tolerance
        if 2 * top < record or (is_young and not is_large):
            return top, last, False, False
        error: Any = 0.0
        swings = False
        for j in range(self._count):
            error = error + slopes[j] * self._weights[j]
            swings = swings or (not is_large and turns_back(first, slopes[j]))
        if swings:
            return top, last, False, top > LEAP * self._top[i]
        # Except in RK23 the last two stages share their x, so they differ only as their states do.
        is_split = is_large and magnitude(slopes[-1] - slopes[-2]) > UNLIKE * top and self._count != RK23_STAGES
        suspect = top > RECORD_RISE * record and (is_split or top > SPIKE * max(magnitude(first), last))
        if magnitude(error) > self._rough * top:
            self._rough, suspect = 2 * magnitude(error) / top, True
        return top, last, True, suspect

    def _follow_slope(
        self, i: int, slope: float, at: float, h: float, travelled: float, steady: bool, is_loose: bool
    ) -> bool:
        """Whether the step may have passed a singularity, or has come near one."""
        last, before, level, ahead = self._last[i], self._before[i], RECORD_RISE * self._record[i], self._ahead[i]
        is_even = not self._count and last < slope < SPIKE * last
        suspect = is_loose and not is_even and h > STEP_SHARE * (ahead - (travelled - h))
        self._ahead[i] = INF
        if slope < last:
            is_peak = last > level and last >= before and last > SHARP_PEAK * (min(slope, before) if before else slope)
            suspect = suspect or (is_peak and not self._count and (is_loose or self._was_loose[i] > 0))
            self._record[i], self._rising_since[i] = max(self._record[i], last), at
        elif steady and slope > level and last > before > 0 and at > self._last_at > self._before_at:
            earlier = math.log(last / before) / (self._last_at - self._before_at)
            later = math.log(slope / last) / (at - self._last_at)
            # The inverse of that rate falls in a straight line to zero at x*.
            s = (at - self._before_at) / 2 * earlier / (later - earlier) if later > earlier else 0.0
            if s > 0 and self._last_at + s < self._reach:
                self._ahead[i] = (at + self._last_at) / 2 + s
                is_near = self._ahead[i] - travelled < NEAR_SHARE * (travelled - self._rising_since[i])
                agrees = self._count > 0 and abs(self._ahead[i] - ahead) < AGREEING * h
                suspect = suspect or agrees or (is_near and (self._count > 0 or ahead < INF))
        self._before[i], self._last[i], self._was_loose[i] = last, slope, 1.0 if is_loose else 0.0
        return suspect

    def _follow_speed(self, i: int, speed: float, h: float, motion: float) -> None:
        """`motion` is in tolerances."""
        top = self._top[i] = max(self._top[i], speed)
        self._recent[i] = max(self._recent[i], speed)
        self.activity = max(self.activity, speed / (top + TINY))
        if motion > BLIND_MOTION:
            self.steepest = max(self.steepest, speed)
        leaps = not self._count and speed > LEAP * self._before[i]
        if motion < (LOOSE_STEP if leaps else BLIND_STEP) and speed > IN_MOTION * top:
            self.longest_blind_step = max(self.longest_blind_step, h)

    def _follow_blindness(self, i: int, value: Any, h: float, travelled: float, tolerance: float) -> bool:
        """A component is blind while it stays near one value, whatever it does there. Says if it has just risen."""
        stayed = travelled - self._near_since[i]
        has_left = magnitude(value - self._near[i]) > BLIND_MOTION * tolerance
        if has_left:
            self._near[i], self._near_since[i], self._near_y, stayed = value, travelled, self._last_y, stayed - h
        is_blind = self._top[i] > 0 and stayed > BLIND_SHARE * travelled
        self._blind[i], self.blind_for = 1.0 if is_blind else 0.0, max(self.blind_for, stayed if is_blind else 0.0)
        return is_blind and has_left

    def _follow_pause(self, change: Any) -> int:
        """`change` is that of the first component."""
        if self._n == 1:  # a single slope also passes through zero at each turn
            turns, self._last_change = turns_back(self._last_change, change), change
            self._is_turning = turns or (self._is_turning and self.activity < IN_MOTION)
        if self._is_turning:
            self._pause = 1.0
        elif self.activity > 0 or self.blind_for > 0:
            self._pause = min(self._pause, self.activity)
        if not (self.activity > self._pause_ratio * self._pause and DEEPER * self._pause < self._last_pause):
            return 0
        self._last_pause = self._pause
        return PAUSE

    def _keep_time(self, travelled: float) -> int:
        """Do what is due each time |x - x0| has doubled."""
        if travelled > self._forget_at:
            self._forget_at = FORGET_EVERY * travelled
            for i in range(self._n):
                self._record[i], self._recent[i] = min(self._record[i], self._recent[i]), 0.0
        if not (self.blind_for > 0 and travelled > self._note_at):
            return 0
        self._note_at = NOTE_EVERY * travelled
        return BLIND

    def ahead(self) -> float:
        """|x - x0| at the nearest singularity that the last step predicts, or inf."""
        return min([self._ahead[i] for i in range(self._n)], default=INF)

    def last_speeds(self) -> list[float]:
        """Of a small system's components."""
        return [self._last[i] for i in range(self._n)]

    def blind(self) -> list[bool]:
        """Which components are, or have just risen. In a large system one stands for all."""
        return [self._blind[i] > 0 for i in range(1 if self._is_large else self._n)]

    def accept_slopes(self, top_speed: Array, travelled: float) -> None:
        """A look-ahead as far as `travelled` has found these slopes to be harmless."""
        if self._is_large:
            self._harmless, top_speed = top_speed, np.array([top_speed.max(), top_speed[self._riser]])
        speeds = top_speed.tolist()
        for i in range(self._n):
            self._record[i] = self._recent[i] = max(self._record[i], self._last[i], float(speeds[i]))
            self._ahead[i] = INF
        self._forget_at = FORGET_EVERY * travelled
