"""A cheap alarm on an ordinary integration: has any slope begun to grow faster than exponentially?

It only decides when to look closer. A false alarm costs a few steps and changes no result.
"""

import numpy as np

from .._common.arrays import Array

# Nothing is examined until some slope is this many times its recent record.
RECORD_RISE = 1.4
# The alarm: records come at this many times their slowest rate. An exponential keeps its rate.
RATE_RISE = 3.0
# Steppers that take short steps do not jump over a singularity, and can be left alone for longer.
PATIENT_RATE_RISE = 15.0
# Also an alarm: a step that may have jumped over a singularity. Either its error estimate is this
# share of its own change, which a large y or atol lets pass, or a record slope lies inside it, this
# many times those at its ends.
ROUGH = 4e-3
ROUGH_FOR_RK23 = 4e-2  # its estimate is of second order, and so is larger on any step
SPIKE = 1.2
RK23_STAGES = 4
# Near its stability limit a stepper's stages swing widely, but only by some multiple of atol.
SWING = 100.0
# A stepper that keeps its step length to within this factor has met nothing new.
STEADY_STEP = 1.5
# Records are forgotten as the way travelled grows by this factor, so that a steep start hides nothing.
FORGET_EVERY = 2.0


class GrowthMonitor:
    """`weights` give a Runge-Kutta stepper's error estimate from its stages, where those are known."""

    def __init__(
        self, slope: Array, atol: Array, weights: Array | None = None, patient: bool = False
    ) -> None:
        self._rate_rise = PATIENT_RATE_RISE if patient else RATE_RISE
        self._swing, self._weights = SWING * atol, weights
        self._rough = 0.0  # short steps are never rough enough to hide a singularity
        if weights is not None and not patient:
            self._rough = ROUGH_FOR_RK23 if len(weights) == RK23_STAGES else ROUGH
        # Shaped like the slopes of a step, so that the usual step costs no reduction or broadcast.
        shape = slope.shape if weights is None else (len(weights), len(slope))
        self._limit, self._recent = np.empty(shape), np.zeros(shape)
        self._set_records(abs(slope))
        self._recorded_at = np.zeros(len(slope))
        self._slowest = np.full(len(slope), np.inf)
        self._forget_at = self._quiet_until = self._rough_until = self._distance = 0.0

    def alarmed(self, slopes: Array, travelled: float, distance: float) -> bool:
        """Look at a step. `slopes` are its stages, one a row from its start to its end, or its mean."""
        size = abs(slopes)
        np.maximum(self._recent, size, out=self._recent)
        alarm = records = bool(np.count_nonzero(size > self._limit))
        if records:
            top = size if self._weights is None else size.max(axis=0)
            new = top > RECORD_RISE * self._record
            alarm = self._note_records(new, top, travelled) or self._has_spike(size, new, top, distance)
        if self._rough and not alarm and travelled > self._rough_until:
            change, self._distance = distance / (self._distance or distance / 2), distance
            if records or not 1 / STEADY_STEP < change < STEADY_STEP:
                alarm = self._is_rough(slopes, size, distance)
                self._rough_until = FORGET_EVERY * travelled * alarm
        if travelled > self._forget_at:
            self._forget(travelled)
        return alarm and travelled > self._quiet_until

    def stand_down(self, top_slope: Array, travelled: float) -> None:
        """A closer look found these slopes, as far as `travelled`, to be harmless."""
        self._set_records(np.maximum(self._record, top_slope))
        self._recorded_at[:] = self._quiet_until = travelled
        self._forget_at = FORGET_EVERY * travelled
        self._recent[...] = self._record

    def _note_records(self, new: Array, top: Array, travelled: float) -> bool:
        """Take new records, and say whether they are coming too fast."""
        rate = np.log(top / self._record) / (travelled - self._recorded_at)
        alarm = new & (rate > self._rate_rise * self._slowest)
        if travelled > self._quiet_until:
            np.fmin(self._slowest, rate, out=self._slowest, where=new)
            self._recorded_at[new] = travelled
        self._set_records(np.where(new, top, self._record))
        return bool(np.count_nonzero(alarm))

    def _has_spike(self, size: Array, new: Array, top: Array, distance: float) -> bool:
        if self._weights is None:
            return False
        ends = np.maximum(size[0], size[-1])
        return bool(np.count_nonzero(new & (top > SPIKE * ends) & (top > self._swing / distance)))

    def _is_rough(self, slopes: Array, size: Array, distance: float) -> bool:
        assert self._weights is not None
        top = np.maximum.reduce(size)
        rough = abs(self._weights.dot(slopes)) > self._rough * top
        return bool(np.count_nonzero(rough) and np.count_nonzero(rough & (top > self._swing / distance)))

    def _set_records(self, record: Array) -> None:
        self._record: Array = record
        self._limit[...] = RECORD_RISE * record

    def _forget(self, travelled: float) -> None:
        self._forget_at = FORGET_EVERY * travelled
        recent = self._recent if self._weights is None else np.maximum.reduce(self._recent)
        self._set_records(np.minimum(self._record, recent))
        self._recent.fill(0.0)
