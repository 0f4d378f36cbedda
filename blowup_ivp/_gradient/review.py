"""Check an estimate of the gradient against solves, and replace the entries that are wrong.

Neither quick estimate sees a jump in `fun` that moves with an input. Such inputs are usually few, so they are found
by halving the set that fails the check.
"""

import itertools
from functools import cached_property

import numpy as np

from .._common.arrays import EPS, Array
from .._driver import accuracy
from .extrapolation import Estimate, derivative
from .neighbours import Neighbours, largest_term, reach
from .parameters import uneven_weights

# A check moves inputs both ways by up to this share: far enough to feel a jump in `fun` that shorter steps miss.
CHECK_STEP = 1e-4
# The errors of stiff runs do not cancel. Over this step they come to half of what the adjoint is allowed.
STIFF_CHECK_STEP = 7e-4
# A smooth x* has nearly one slope both ways. At a corner the adjoint gives the mean of two, which differ by over this.
MAX_BEND = 5e-3
# Careful differences cost about six runs an input, and are made for all if there are no more than this many.
MAX_DIFFERENCED = 100
# If there are more, the search ends after this many checks, which find a handful of wrong entries among thousands.
MAX_CHECKS = 60


class Review:
    """`aim` is the error that is allowed, as a share of the largest term."""

    def __init__(self, near: Neighbours, vector: Array, scale: Array, aim: float) -> None:
        self._near, self._vector, self._aim = near, vector, aim
        self._reach, self._largest = reach(near, vector, scale), largest_term(near, vector, scale)
        self._change, self._checks = self._weighted(0), 0

    def _weighted(self, variant: int) -> Array:
        """No term cancels another, and the weights differ, so that a wrong split between two inputs shows."""
        change: Array = self._reach * np.where(self._vector < 0, -1.0, 1.0) * uneven_weights(len(self._vector), variant)
        return change

    @cached_property
    def is_confirmed(self) -> bool:
        """Whether the whole estimate passes a quick check."""
        return self._holds(np.arange(len(self._vector)))

    def replacements(self, is_cheap: bool) -> dict[int, Estimate] | None:
        """None if too many are needed. If runs are not cheap, a failed check is first repeated with more care."""
        rest = everything = np.arange(len(self._vector))
        if self.is_confirmed or (not is_cheap and self._holds(everything, carefully=True)):
            return {}
        for variant in itertools.count(1):
            if (wrong := self._wrong_among(rest)) is None:
                return None
            # Where some entries are wrong, others may have passed only because their errors cancelled.
            rest, self._change = np.setdiff1d(rest, wrong), self._weighted(variant)
            if len(rest) < 2 or self._holds(rest) or (not is_cheap and self._holds(rest, carefully=True)):
                break
        return {i: self._careful(i) for i in np.setdiff1d(everything, rest).tolist()}

    def _wrong_among(self, suspects: Array) -> list[int] | None:
        """At least one of these inputs, which have failed the check together."""
        failed, wrong = [suspects], []
        while failed:
            if len(inputs := failed.pop()) == 1:
                wrong.append(int(inputs[0]))
                continue
            self._checks += 2
            if self._checks > MAX_CHECKS:
                if len(self._vector) > MAX_DIFFERENCED:
                    return None
                wrong += inputs.tolist()
                continue
            halves = np.array_split(inputs, 2)
            # If each half holds alone, the two meet at a corner or err together.
            failed += [half for half in halves if not self._holds(half)] or halves
        return wrong

    @cached_property
    def _precise(self) -> Neighbours:
        return self._near.at(max(self._near.tolerance.rtol * accuracy.TIGHTER, accuracy.TIGHTEST_RTOL))

    def _holds(self, inputs: Array, carefully: bool = False) -> bool:
        """Whether a change of these inputs moves x* as the estimate says."""
        near, change = self._near, np.zeros(len(self._vector))
        change[inputs] = self._change[inputs]
        rate = float(self._vector[inputs] @ change[inputs])
        if not np.isfinite(rate):
            return False
        share = min(1.0, near.distance / (rate + EPS * near.distance))
        change, rate = share * change, share * rate
        wanted = self._aim * max(rate, min(self._largest, near.distance))
        if carefully:
            found, error, _ = self._along(change, wanted / 2)
            return abs(found - rate) + error <= wanted
        step = STIFF_CHECK_STEP if near.ending.was_stiff else CHECK_STEP
        up, down = near.shift(step * change) / step, near.shift(-step * change) / step
        return abs((up - down) / 2 - rate) <= wanted and abs(up + down) <= MAX_BEND * rate + wanted

    def _along(self, change: Array, wanted: float) -> Estimate:
        return derivative(lambda step: self._precise.shift(step * change), self._precise.noise, wanted)

    def _careful(self, i: int) -> Estimate:
        size = self._reach[i]
        wanted = self._aim * min(self._largest, self._near.distance)
        value, error, has_corner = self._along(size * (np.arange(len(self._vector)) == i), wanted)
        return Estimate(value / size, error / size, has_corner)
