"""Evidence of a singularity that follows no steady law, from the times of record slopes.

A milestone is passed whenever the slope is ten times larger than at the last one. If the gaps
between milestones shrink geometrically, their sum is finite however the solution oscillates.
"""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, largest
from .criteria import RESOLUTION, SUSTAINED, at_horizon, depth_of
from .fit import no_fit, refit
from .law import Point

MILESTONE_RISE = 10.0
# Gaps are compared in groups, which averages over an oscillation.
GROUP = 4
# Two groups in a ratio nearer to one than this may be an exponential with uneven milestones.
MAX_GAP_RATIO = 0.9
# At the horizon a bounded component's peak has long stopped rising; a logarithm's rises by more.
STILL_GROWING = 1.02
# The fits of log(y) over two successive ranges must agree to this share of the distance left.
LOG_FIT_AGREEMENT = 0.05


class Mark(NamedTuple):
    gap: float  # distance from the previous milestone
    slope: float  # of the steepest component
    log_size: float  # of the largest component
    rate: float  # d(log_size)/dx


class DecadeCrossings:
    """The record slopes so far. There are at most 600 in the range of floats."""

    def __init__(self, start: Point) -> None:
        self._marks = [_mark(0.0, start)]
        self._peaks = deque([abs(start.y)], maxlen=2 * GROUP)
        self._gap = 0.0
        self._run = self._growth = 0.0
        self.left = math.inf

    def __len__(self) -> int:
        return len(self._marks)

    def passed_horizon(self, distance: float, point: Point, peak: Array, travelled: float) -> bool:
        """Note a stretch of the solution, and say whether the records now prove a singularity."""
        self._gap += distance
        if not largest(abs(point.slope)) > MILESTONE_RISE * self._marks[-1].slope:
            return False
        self._marks.append(_mark(self._gap, point))
        self._peaks.append(peak)
        self._gap = 0.0
        if len(self._marks) <= 2 * GROUP:
            return False
        earlier = sum(mark.gap for mark in self._marks[-2 * GROUP : -GROUP])
        later = sum(mark.gap for mark in self._marks[-GROUP:])
        if not 0 < later < MAX_GAP_RATIO * earlier:
            self._run, self._growth, self.left = 0.0, 0.0, math.inf
            return False
        # One milestone earns at most its own rise, so that a sudden drop of time scale earns little.
        rise = math.log(self._marks[-1].slope / self._marks[-2].slope)
        shrink = math.log(earlier / later) / GROUP
        self._run += min(shrink, rise)
        self._growth += rise - min(shrink, rise)
        self.left = later * (later / (earlier - later))
        return bool(at_horizon(depth_of(self.left, travelled), self._run, self._growth))

    def is_unresolved(self, travelled: float) -> bool:
        """Whether a sustained run of records has come nearer than x can resolve."""
        return bool(self._run > SUSTAINED and depth_of(self.left, travelled) > RESOLUTION)

    def still_growing(self, peak: Array) -> Array:
        """Which components have set new records over the last few milestones."""
        growing: Array = peak > STILL_GROWING * self._peaks[0]
        return growing

    def beyond_overflow(self, point: Point) -> tuple[float, float] | None:
        """The distance left and its error, if log(y) itself is heading for a singularity."""
        marks = [*self._marks, _mark(self._gap, point)]
        top = marks[-1].log_size
        ends = [next((i for i, m in enumerate(marks) if m.log_size >= top / k), 0) for k in (4, 2, 1)]
        ends[-1] = len(marks) - 1
        fit = no_fit(np.zeros(1))
        for i, j in pairwise(ends):
            distance = np.float64(sum(mark.gap for mark in marks[i + 1 : j + 1]))
            rise, before, after = marks[j].log_size - marks[i].log_size, marks[i].rate, marks[j].rate
            fit = refit(fit, distance, np.array([rise]), np.array([before]), np.array([after]))
        wander = fit.left_error * np.expm1(fit.depth)
        if fit.converging and wander < LOG_FIT_AGREEMENT * fit.left:
            return float(fit.left), float(2 * wander)
        return None


def _mark(gap: float, point: Point) -> Mark:
    _, y, slope = point
    i = abs(y).argmax()
    return Mark(gap, largest(abs(slope)), np.log(abs(y[i])), slope[i] / y[i])
