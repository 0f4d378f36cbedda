"""A cheap monitor on SciPy's own steps: could they be hiding a singularity?

It only decides when to look ahead, so a false trigger costs some steps and changes no result. Apart from
`is_loose`, nothing here depends on the tolerance or on the origin of y.
"""

import math
from typing import Any

from .._common.arrays import SMALL_SYSTEM, TINY, Array
from .._common.each import INF
from .._problem.rhs import zeros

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
# power is at least this,
LEAST_POWER = 0.1
# and the next step covers this share of the distance to it, or that distance is this share of |x - x0|.
STEP_SHARE = 0.4
NEAR_SHARE = 0.07
# A Runge-Kutta step may have jumped a singularity if its error estimate is this share of its motion,
ROUGH = 4e-3
ROUGH_FOR_RK23 = 4e-2  # whose estimate is of second order, and so is larger on any step
RK23_STAGES = 4
# or if a slope inside it is this many times those at its ends.
SPIKE = 1.2
# At the stability limit the stages swing from side to side, but only by up to this many tolerances.
SWING = 100.0
# Other steppers show only their mean slopes. A peak in those is suspect if it stands out by this factor,
# on a step whose motion is under this many tolerances.
SHARP_PEAK = 1.1
LOOSE_STEP = 100.0
# Error control is blind to a motion of under this many tolerances: over many steps, and in one.
BLIND_MOTION = 10.0
BLIND_STEP = 3.0
# A component is still in full motion while its speed is this share of its top speed.
IN_MOTION = 0.1
# A pause counts when motion resumes by at least this factor, and only if it is this much deeper than the last.
LEAST_PAUSE = 10.0
DEEPER = 3.0
# A component counts as blind once it has been so for this share of |x - x0|.
BLIND_SHARE = 0.2
# A blind stretch is noted each time |x - x0| grows by this factor, and at its end if it lasted this many steps.
NOTE_EVERY = 2.0
LASTING = 3.0


class GrowthMonitor:
    """`stages` is where a Runge-Kutta stepper keeps its slopes, and `weights` give its error estimate.

    Of a large system, only the component that moved most in each step is watched.
    """

    def __init__(
        self, y0: Array, slope: Array, atol: Array, rtol: float, pause_ratio: float, stages: Any, weights: Any
    ) -> None:
        self._stages, self._last_y, self._all_atol, self._rtol = stages, y0, atol, rtol
        self._is_large = len(y0) > SMALL_SYSTEM
        self._n = 1 if self._is_large else len(y0)
        self._count = 0 if stages is None else len(weights)
        self._weights = zeros()
        for j in range(self._count):
            self._weights[j] = weights.item(j)
        self._rough = ROUGH_FOR_RK23 if self._count == RK23_STAGES else ROUGH
        self._pause_ratio = max(pause_ratio, LEAST_PAUSE)
        blank = zeros()
        self._atol, self._record, self._recent, self._top = blank[:], blank[:], blank[:], blank[:]
        self._last, self._before, self._ahead = (
            blank[:],
            blank[:],
            blank[:],
        )  # two slopes, and where they point
        self._near_since, self._blind, self._was_loose = blank[:], blank[:], blank[:]
        self._near, self._near_y = y0[:SMALL_SYSTEM].tolist(), y0
        self._last_at, self._before_at, self._forget_at, self._note_at = 0.0, 0.0, 0.0, 0.0
        self._pause, self._last_pause = 1.0, DEEPER
        self.activity, self.steepest, self.blind_for, self.longest_blind_step = 1.0, 0.0, 0.0, 0.0
        sizes = [float(abs(slope).max())] if self._is_large else abs(slope).tolist()
        for i in range(self._n):
            self._atol[i], self._last[i], self._top[i] = atol.item(i), sizes[i], sizes[i]
            self._ahead[i] = INF

    def observe(self, y: Array, h: float, travelled: float) -> int:
        """Look at a step of length `h` that ended at `y`. Gives what it calls for."""
        if self._is_large:
            chosen = int(abs(y - self._last_y).argmax())
            self._atol[0], self._near[0] = self._all_atol.item(chosen), self._near_y.item(chosen)
            olds, news = [self._last_y.item(chosen)], [y.item(chosen)]
            stages = [self._stages[:, chosen].tolist()] if self._count else None
        else:
            olds, news = self._last_y.tolist(), y.tolist()
            stages = self._stages.T.tolist() if self._count else None
        self._last_y, self.activity, self.steepest, self.blind_for = y, 0.0, 0.0, 0.0
        at, signals = travelled if self._count else travelled - h / 2, 0
        for i in range(self._n):
            old, new = olds[i], news[i]
            speed = slope = float(abs(new - old)) / h
            tolerance = self._atol[i] + self._rtol * max(float(abs(old)), float(abs(new)))
            steady = True
            if stages is not None:
                speed, slope, steady, suspect = self._read_stages(i, stages[i], h, tolerance)
                signals |= GROWTH if suspect else 0
            signals |= self._follow_slope(
                i, slope, at, h, travelled, steady, speed * h < LOOSE_STEP * tolerance
            )
            self._follow_speed(i, speed, h, float(abs(new - old)) < BLIND_STEP * tolerance)
            signals |= self._follow_blindness(i, new, h, travelled, tolerance)
        self._before_at, self._last_at = self._last_at, at
        return self._follow_all(signals, travelled)

    def _read_stages(
        self, i: int, slopes: list[Any], h: float, tolerance: float
    ) -> tuple[float, float, bool, bool]:
        """The largest slope and the last; whether they keep their sign; and whether they hint at a jump."""
        first, top, steady = slopes[0], 0.0, True
        for slope in slopes:
            top = max(top, float(abs(slope)))
        last, record = float(abs(slopes[-1])), self._record[i]
        if 2 * top < record:
            return top, last, False, False
        error = 0.0
        for j, slope in enumerate(slopes):
            error += self._weights[j] * slope
            steady = steady and (slope * first.conjugate()).real >= 0
        if not (steady or top * h > SWING * tolerance):
            return top, last, False, False
        suspect = top > RECORD_RISE * record and top > SPIKE * max(float(abs(first)), last)
        if abs(error) > self._rough * top and (first != 0 or top * h > SWING * tolerance):
            self._rough, suspect = 2 * float(abs(error)) / top, True
        return top, last, steady, suspect

    def _follow_slope(
        self, i: int, slope: float, at: float, h: float, travelled: float, steady: bool, is_loose: bool
    ) -> int:
        last, before, level = self._last[i], self._before[i], RECORD_RISE * self._record[i]
        suspect = h > STEP_SHARE * (self._ahead[i] - (travelled - h))
        self._ahead[i] = INF
        if slope < last:
            sharp = last > SHARP_PEAK * (min(slope, before) if before else slope)
            if (
                not self._count
                and last > level
                and last >= before
                and sharp
                and (is_loose or self._was_loose[i] > 0)
            ):
                suspect = True
            self._record[i] = max(self._record[i], last)
        elif steady and slope > level and last > before > 0 and at > self._last_at > self._before_at:
            earlier = math.log(last / before) / (self._last_at - self._before_at)
            later = math.log(slope / last) / (at - self._last_at)
            if later > earlier:
                # 1 / rate falls in a straight line to zero at x*.
                s = (at - self._before_at) / 2 * earlier / (later - earlier)
                if s * later > LEAST_POWER:
                    self._ahead[i] = (at + self._last_at) / 2 + s
                    suspect = suspect or self._ahead[i] - travelled < max(NEAR_SHARE * travelled, h)
        self._before[i], self._last[i], self._was_loose[i] = last, slope, 1.0 if is_loose else 0.0
        return GROWTH if suspect else 0

    def _follow_speed(self, i: int, speed: float, h: float, is_blind: bool) -> None:
        top = self._top[i] = max(self._top[i], speed)
        self._recent[i] = max(self._recent[i], speed)
        self.activity, self.steepest = max(self.activity, speed / (top + TINY)), max(self.steepest, speed)
        if speed > IN_MOTION * top and is_blind:
            self.longest_blind_step = max(self.longest_blind_step, h)

    def _follow_blindness(self, i: int, value: Any, h: float, travelled: float, tolerance: float) -> int:
        """A component is blind while it stays near one value, whatever it does there."""
        stayed, self._blind[i] = travelled - self._near_since[i], 0.0
        if abs(value - self._near[i]) > BLIND_MOTION * tolerance:
            self._near[i], self._near_since[i] = value, travelled
            self._near_y = self._last_y if self._is_large else self._near_y
            stayed -= h
            if not (stayed > LASTING * h and stayed > BLIND_SHARE * travelled):
                return 0
            signal = RISEN
        elif self._top[i] > 0 and stayed > BLIND_SHARE * travelled:
            signal = 0
        else:
            return 0
        self._blind[i], self.blind_for = 1.0, max(self.blind_for, stayed)
        return signal

    def blind(self) -> list[bool]:
        """Which components are, or have just risen. In a large system one stands for all."""
        return [self._blind[i] > 0 for i in range(self._n)]

    def _follow_all(self, signals: int, travelled: float) -> int:
        if self.steepest > 0 or self.blind_for > 0:
            self._pause = min(self._pause, self.activity)
        if self.activity > self._pause_ratio * self._pause and DEEPER * self._pause < self._last_pause:
            self._last_pause, signals = self._pause, signals | PAUSE
        if self.blind_for > 0 and travelled > self._note_at:
            self._note_at, signals = NOTE_EVERY * travelled, signals | BLIND
        if travelled > self._forget_at:
            self._forget_at = FORGET_EVERY * travelled
            for i in range(self._n):
                self._record[i], self._recent[i] = min(self._record[i], self._recent[i]), 0.0
        return signals

    def accept_slopes(self, top_speed: Array, travelled: float) -> None:
        """A look-ahead as far as `travelled` has found these slopes to be harmless."""
        speeds = [float(top_speed.max())] if self._is_large else top_speed.tolist()
        for i in range(self._n):
            self._record[i] = self._recent[i] = max(self._record[i], self._last[i], speeds[i])
            self._ahead[i] = INF
        self._forget_at = FORGET_EVERY * travelled
