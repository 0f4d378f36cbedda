"""A cheap alarm on an ordinary integration: has any slope begun to grow faster than exponentially?

It only decides when to look closer. A false alarm costs a few steps and changes no result.
"""

import numpy as np

from ._arrays import Array

# Nothing is examined until some slope is this many times its recent record.
RECORD_RISE = 2.0
# The alarm: records come at this many times their slowest rate. An exponential keeps its rate.
RATE_RISE = 3.0
# Also an alarm: a record slope inside a step, this many times those at its ends. The stepper may
# have jumped over a singularity.
SPIKE = 1.5
# Near its stability limit a stepper's stages swing widely, but only by some multiple of the tolerance.
SPIKE_TOLERANCES = 30.0
# Growth that gets this far is heading for overflow, whose verdict needs the decades before it.
HUGE_SLOPE = 1e60
# Records are forgotten as the way travelled grows by this factor, so that a steep start hides nothing.
FORGET_EVERY = 2.0


class Watch:
    def __init__(self, slope: Array, rtol: float, atol: Array) -> None:
        self._rtol, self._atol = rtol, atol
        self._record: Array = abs(slope)
        self._limit = RECORD_RISE * self._record
        self._recent = np.zeros(len(slope))
        self._recorded_at = np.zeros(len(slope))
        self._slowest = np.full(len(slope), np.inf)
        self._huge = max(HUGE_SLOPE, HUGE_SLOPE * self._record.max(initial=0.0))
        self._forget_at = self._quiet_until = 0.0

    def alarmed(self, slopes: Array, y: Array, travelled: float, distance: float) -> bool:
        """Look at a step. `slopes` are those met from its start to its end, one a row, or one mean."""
        size = abs(slopes)
        top = size if size.ndim == 1 else np.maximum.reduce(size)
        np.maximum(self._recent, top, out=self._recent)
        alarm = False
        if np.count_nonzero(top > self._limit):
            alarm = self._examine(size, top, y, travelled, distance)
        if travelled > self._forget_at:
            self._forget(travelled)
        return alarm

    def stand_down(self, top_slope: Array, travelled: float) -> None:
        """A closer look found these slopes, as far as `travelled`, to be harmless."""
        self._record = np.maximum(self._record, top_slope)
        self._limit = RECORD_RISE * self._record
        self._recorded_at[:] = self._quiet_until = travelled
        self._forget_at = FORGET_EVERY * travelled
        self._recent = self._record.copy()

    def _examine(self, size: Array, top: Array, y: Array, travelled: float, distance: float) -> bool:
        new = top > self._limit
        rate = np.log(top / self._record) / (travelled - self._recorded_at)
        alarm = rate > RATE_RISE * self._slowest
        if size.ndim == 2:
            spike = top > SPIKE * np.maximum(size[0], size[-1])
            alarm |= spike & (top * distance > SPIKE_TOLERANCES * self._atol)
        if travelled > self._quiet_until:
            np.minimum(self._slowest, rate, out=self._slowest, where=new)
            np.copyto(self._recorded_at, travelled, where=new)
        np.copyto(self._record, top, where=new)
        self._limit = RECORD_RISE * self._record
        return bool(((alarm & new).any() or top.max() > self._huge) and travelled > self._quiet_until)

    def _forget(self, travelled: float) -> None:
        self._forget_at = FORGET_EVERY * travelled
        np.minimum(self._record, self._recent, out=self._record)
        self._limit = RECORD_RISE * self._record
        self._recent = np.zeros(len(self._record))
