"""Check an estimate of the gradient against solves, and replace the entries that are wrong, for `gradient`.

Neither quick estimate sees a jump in `fun` that moves with an input. Such inputs are usually few, so they are found
by halving the set that fails the check. Each is then replaced by a *careful* derivative, which is extrapolated from
solves at ever shorter steps on each side.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, Array
from .._driver import accuracy
from .neighbours import Neighbours, largest_term, step_scales
from .parameters import uneven_weights

# A check moves inputs both ways by up to this share: far enough to feel a jump in `fun` that shorter steps miss.
CHECK_INPUT_STEP = 1e-4
# The errors of stiff runs do not cancel. Over this step they come to half of what the adjoint is allowed.
STIFF_CHECK_INPUT_STEP = 7e-4
# A smooth x* has nearly one slope both ways. At a corner the adjoint gives the mean of two, which differ by over this.
MAX_SLOPE_GAP_SHARE = 5e-3
# Careful differences cost about six runs an input, and are made for all if there are no more than this many.
MAX_DIFFERENCED_INPUTS = 100
# If there are more, the search ends after this many checks, which find a handful of wrong entries among thousands.
MAX_GRADIENT_CHECKS = 60

# In a careful derivative, each step is this many times shorter than the last.
EXTRAPOLATION_STEP_RATIO = 10.0
# The steps are these shares of an input's scale.
SHORT_INPUT_STEPS = [1e-3 / EXTRAPOLATION_STEP_RATIO**k for k in range(8)]
# Where noise swamps them all, as in single precision, these longer ones are tried.
LONG_INPUT_STEPS = [3e-2 / EXTRAPOLATION_STEP_RATIO**k for k in range(3)]
# Noise has swamped the short steps if the error is this many times what was wanted.
SWAMPED_ERROR_FACTOR = 500.0
# Two estimates that are further apart than this many times their errors are of different things.
CORNER_ERROR_FACTOR = 5.0


class DerivativeEstimate(NamedTuple):
    """A derivative, and an estimate of its absolute error."""

    value: float
    error: float
    has_corner: bool = False  # whether each side has a derivative, and they differ


UNKNOWN_DERIVATIVE = DerivativeEstimate(math.nan, math.inf)


class GradientReview:
    """The checks of one estimate. `target_error` is the error that is allowed, as a share of the largest term."""

    def __init__(self, neighbours: Neighbours, gradient: Array, scale: Array, target_error: float) -> None:
        self._neighbours = neighbours
        self._gradient = gradient
        self._target_error = target_error
        self._step_scales = step_scales(neighbours, gradient, scale)
        self._largest_term = largest_term(neighbours, gradient, scale)
        self._change = self._trial_change(variant=0)
        self._checks = 0

    def _trial_change(self, variant: int) -> Array:
        """Return a change of all inputs for the checks, with other weights for each `variant`.

        No term cancels another, and the weights differ, so that a wrong split between two inputs shows.
        """
        signs = np.where(self._gradient < 0, -1.0, 1.0)
        change: Array = self._step_scales * signs * uneven_weights(len(self._gradient), variant)
        return change

    @cached_property
    def is_confirmed(self) -> bool:
        """Return whether the whole estimate passes a quick check."""
        return self._passes_check(np.arange(len(self._gradient)))

    def replacements(self, is_cheap: bool) -> dict[int, DerivativeEstimate] | None:
        """Return careful derivatives for the wrong entries, by index, or None if too many are needed.

        Unless replacing an entry `is_cheap`, a failed check is first repeated with more care.
        """
        everything = np.arange(len(self._gradient))

        def passes_with_care(inputs: Array) -> bool:
            return not is_cheap and self._passes_check(inputs, carefully=True)

        if self.is_confirmed or passes_with_care(everything):
            return {}
        trusted = everything
        for variant in itertools.count(1):
            wrong = self._wrong_among(trusted)
            if wrong is None:
                return None
            trusted = np.setdiff1d(trusted, wrong)
            # Where some entries are wrong, others may have passed only because their errors cancelled.
            self._change = self._trial_change(variant)
            if len(trusted) < 2 or self._passes_check(trusted) or passes_with_care(trusted):
                break
        return {i: self._careful_derivative(i) for i in np.setdiff1d(everything, trusted).tolist()}

    def _wrong_among(self, suspects: Array) -> list[int] | None:
        """Return at least one wrong entry among `suspects` that failed a check together, or None if too expensive."""
        failed = [suspects]
        wrong = []
        while failed:
            inputs = failed.pop()
            if len(inputs) == 1:
                wrong.append(int(inputs[0]))
                continue
            self._checks += 2
            if self._checks > MAX_GRADIENT_CHECKS:
                if len(self._gradient) > MAX_DIFFERENCED_INPUTS:
                    return None
                wrong += inputs.tolist()
                continue
            halves = np.array_split(inputs, 2)
            # If each half holds alone, the two meet at a corner or err together.
            failed += [half for half in halves if not self._passes_check(half)] or halves
        return wrong

    @cached_property
    def _precise(self) -> Neighbours:
        """Return the solver at a tighter tolerance that careful derivatives use."""
        rtol = self._neighbours.tolerance.rtol * accuracy.REFINEMENT_RTOL_FACTOR
        return self._neighbours.at(max(rtol, accuracy.TIGHTEST_RTOL))

    def _passes_check(self, inputs: Array, carefully: bool = False) -> bool:
        """Return whether a change of these `inputs` moves x* as the estimate says."""
        neighbours = self._neighbours
        change = np.zeros(len(self._gradient))
        change[inputs] = self._change[inputs]
        predicted = float(self._gradient[inputs] @ change[inputs])
        if not np.isfinite(predicted):
            return False
        # The change is scaled down if it would move x* by more than its whole distance.
        share = min(1.0, neighbours.distance / (predicted + EPS * neighbours.distance))
        change, predicted = share * change, share * predicted
        wanted = self._target_error * max(predicted, min(self._largest_term, neighbours.distance))
        if carefully:
            found, error, _ = self._derivative_along(change, wanted / 2)
            return abs(found - predicted) + error <= wanted
        step = STIFF_CHECK_INPUT_STEP if neighbours.ending.was_stiff else CHECK_INPUT_STEP
        up = neighbours.x_star_change(step * change) / step
        down = neighbours.x_star_change(-step * change) / step
        return abs((up - down) / 2 - predicted) <= wanted and abs(up + down) <= MAX_SLOPE_GAP_SHARE * predicted + wanted

    def _derivative_along(self, change: Array, wanted: float) -> DerivativeEstimate:
        """Return the derivative of x* in the direction of `change`, to the `wanted` error if possible."""
        return extrapolated_derivative(
            lambda step: self._precise.x_star_change(step * change), self._precise.noise, wanted
        )

    def _careful_derivative(self, i: int) -> DerivativeEstimate:
        """Return the derivative of x* by input i, by extrapolation."""
        size = self._step_scales[i]
        wanted = self._target_error * min(self._largest_term, self._neighbours.distance)
        value, error, has_corner = self._derivative_along(size * (np.arange(len(self._gradient)) == i), wanted)
        return DerivativeEstimate(value / size, error / size, has_corner)


def extrapolated_derivative(x_star_change: Callable[[float], float], noise: float, wanted: float) -> DerivativeEstimate:
    """Return the derivative at 0 of `x_star_change`, a function that is 0 there and has this `noise`.

    The steps stop shrinking once the error is as small as is `wanted`.
    """
    short = _both_sides(x_star_change, SHORT_INPUT_STEPS, noise, wanted)
    if short.has_corner or short.error <= SWAMPED_ERROR_FACTOR * wanted:
        return short
    long = _both_sides(x_star_change, LONG_INPUT_STEPS, noise, wanted)
    return min(short, long, key=lambda estimate: estimate.error)


def _both_sides(
    x_star_change: Callable[[float], float], steps: list[float], noise: float, wanted: float
) -> DerivativeEstimate:
    """Return the more accurate of the two one-sided derivatives, or a corner if they disagree.

    The sides are kept apart because x* often has a corner or an end nearby: where another component diverges first, or
    where an input leaves the domain of `fun`. Then the other side still gives the derivative.
    """
    sides = [_one_sided(x_star_change, [sign * step for step in steps], noise, wanted) for sign in (1, -1)]
    best, other = sorted(sides, key=lambda side: side.error)
    gap = abs(best.value - other.value)
    both_have_settled = other.error <= max(wanted, CORNER_ERROR_FACTOR * best.error)
    if both_have_settled and gap > CORNER_ERROR_FACTOR * max(other.error, wanted):
        return DerivativeEstimate(math.nan, gap, has_corner=True)
    return best


def _one_sided(
    x_star_change: Callable[[float], float], steps: list[float], noise: float, wanted: float
) -> DerivativeEstimate:
    """Return the best derivative that these `steps`, all of one sign, give.

    Richardson's extrapolation removes the error of first order. What is left shows from one step to the next.
    """
    best = UNKNOWN_DERIVATIVE
    last_quotient = last_extrapolated = math.nan
    for step in steps:
        if best.error <= max(wanted, noise / abs(step)):
            break
        quotient = x_star_change(step) / step
        extrapolated = quotient + (quotient - last_quotient) / (EXTRAPOLATION_STEP_RATIO - 1)
        error = abs(extrapolated - last_extrapolated) + noise / abs(step)
        if error < best.error:
            best = DerivativeEstimate(extrapolated, error)
        last_quotient, last_extrapolated = quotient, extrapolated
    return best
