"""Notice when a bounded solution runs into a 0/0 of `fun`, as a Ricci flow does that shrinks to a point.

Its slope does not grow, but its time scale shrinks to zero: the Jacobian has an eigenvalue -k/s. Neighbouring
solutions merge at that point and fly apart beyond it, so what a stepper computes there is made by its errors.
`Run` consults the monitor when its steps have shrunk, and after every step once it has a suspicion.
"""

import math

import numpy as np
from scipy.linalg.lapack import dgeev

from .._common.arrays import EPS, Array, Slopes, largest
from .._common.each import Count, Each, Mask, divide, fabs, log, where
from .._common.members import PerMember, when
from .._problem.jacobian import dense_differences
from .._stepping.kernel import Kernel
from .detector import Approach

# Each look costs up to three Jacobians by differences, so larger systems get none.
MAX_MONITORED_COMPONENTS = 32
# The differences span this share of the change over one step,
DIFFERENCE_STEP_SHARE = 1e-4
# plus this share of |y|, which keeps them clear of rounding.
LEAST_DIFFERENCE_SHARE = 100 * EPS
# The trend of the time scale is measured over this share of it. A mode matters if a step spans that share too.
TIME_SCALE_SHARE = 0.1
# A suspicion arises only within this share of |x - x0| of the point,
FURTHEST_SUSPICION_SHARE = 0.5
# and within this many steps of it.
FURTHEST_SUSPICION_STEPS = 100.0
# The suspicion lasts while the predicted point moves by less than this share of each step,
LARGEST_POINT_DRIFT_SHARE = 0.3
# and the slope grows by less than this power of s.
LARGEST_SLOPE_POWER = 0.1
# As far beyond the point, a mode must grow at this share of the rate at which one now decays.
MIRRORED_RATE_SHARE = 0.3
# While there is a suspicion, no step is longer than this share of the distance left.
SUSPICIOUS_STEP_SHARE = 0.5
# The point is reached within this many rtol of |x - x0|, where errors would soon rule,
REACHED_RTOLS = 10.0
# or within this share of |x - x0|, if that is more.
LEAST_REACHED_SHARE = 1e-8
# It is also reached within this many ulps of x.
REACHED_ULPS = 1e6


class ZeroOverZeroMonitor(PerMember):
    """Follows the shortest time scale of a run, and predicts where that will reach zero."""

    def __init__(self, size: int, rtol: float) -> None:
        self.is_affordable = size <= MAX_MONITORED_COMPONENTS
        self._reached_share = max(REACHED_RTOLS * rtol, LEAST_REACHED_SHARE)
        self.distance: Each = math.inf  # to the suspected 0/0; infinite while there is no suspicion
        self.is_confirmed: Mask = False  # whether two steps in a row agree on that point
        self.calls: Count = 0  # of `fun`, in the last look
        # The |x - x0| and the slope at the last look.
        self._travelled: Each = 0.0
        self._slope: Each = 0.0

    @property
    def is_suspicious(self) -> Mask:
        """Whether there is a suspicion, so that every step is to be looked at."""
        return self.distance < math.inf

    def is_reached(self, here: Approach) -> Mask:
        """Return whether the run is as near to a confirmed 0/0 as it can usefully get."""
        nearest = self._reached_share * here.travelled + REACHED_ULPS * EPS * fabs(here.position.x)
        return self.is_confirmed & (self.distance < nearest)

    def look(self, kernel: Kernel, here: Approach, h: Each) -> None:
        """Update the suspicion at a new point of the run, where the steps have about the length `h`."""
        state = kernel.components()
        distance_before = self.distance
        expected = distance_before - (here.travelled - self._travelled)
        rate = _growth_rates(kernel.rhs, here.position.x, state.y, state.slope, h).min(axis=0)
        self.distance = math.inf
        self.calls = len(state.y) + 1
        when(-rate * h > TIME_SCALE_SHARE, ZeroOverZeroMonitor._measure_distance, self, kernel, here, h, rate)

        has_agreed = fabs(self.distance - expected) < LARGEST_POINT_DRIFT_SHARE * (distance_before - expected)
        self.is_confirmed = has_agreed
        when(has_agreed, ZeroOverZeroMonitor._test_far_side, self, kernel, here, h, rate, distance_before)
        self.distance = where(self.is_confirmed | (distance_before == math.inf), self.distance, math.inf)
        self._travelled, self._slope = here.travelled, state.slope

    def _measure_distance(self, kernel: Kernel, here: Approach, h: Each, rate: Each) -> None:
        """Set `distance` to where the time scale, which is -1 / `rate` here, would reach zero by its trend."""
        state = kernel.components()
        ahead = TIME_SCALE_SHARE / -rate
        x = kernel.rhs.span.place(here.position, ahead)
        y = state.y + ahead * state.slope
        later_rate = _growth_rates(kernel.rhs, x, y, state.slope, h).min(axis=0)
        distance = divide(ahead, 1 - divide(rate, later_rate))
        is_near = (distance < FURTHEST_SUSPICION_SHARE * here.travelled) & (distance < FURTHEST_SUSPICION_STEPS * h)
        has_far_side_in_span = 2 * distance < here.remaining
        self.distance = where((distance > 0) & is_near & has_far_side_in_span, distance, math.inf)
        self.calls = self.calls + len(y) + 1

    def _test_far_side(self, kernel: Kernel, here: Approach, h: Each, rate: Each, distance_before: Each) -> None:
        """Withdraw the confirmation if the slope grows, or if no mode grows on the other side of the point.

        None does where a tank runs dry or friction stops a body: the solution is unique there, and may go on.
        """
        state = kernel.components()
        log_step = log(divide(distance_before, self.distance))
        slope_size, size_before = abs(state.slope), abs(self._slope + np.zeros_like(state.slope))
        is_bounded = log(divide(largest(slope_size), largest(size_before))) < LARGEST_SLOPE_POWER * log_step
        # A component whose slope goes as s ** order is even about the point if that order is odd.
        order = np.fmax(np.round(np.log(size_before / slope_size) / log_step), 0.0)
        mirrored = state.y + np.where(order % 2 == 0, 2 * self.distance * state.slope / (order + 1), 0.0)
        x = kernel.rhs.span.place(here.position, 2 * self.distance)
        growth = _growth_rates(kernel.rhs, x, mirrored, state.slope, h).max(axis=0)
        self.is_confirmed = is_bounded & (growth > -MIRRORED_RATE_SHARE * rate)
        self.calls = self.calls + len(mirrored) + 1


def _growth_rates(rhs: Slopes, x: Each, y: Array, slope: Array, h: Each) -> Array:
    """Return the real parts of the Jacobian's eigenvalues along the first axis, or zeros where it is not finite."""
    steps = DIFFERENCE_STEP_SHARE * abs(slope) * h + LEAST_DIFFERENCE_SHARE * abs(y)
    jacobian = dense_differences(rhs, x, y, rhs(x, y), steps)
    jacobian = np.where(steps > 0, jacobian, 0.0)
    jacobian = np.where(np.isfinite(jacobian).all(axis=(0, 1)), jacobian, 0.0)
    # For one problem, NumPy's own wrapper would cost ten times the work.
    real_parts: Array = dgeev(jacobian.T, 0, 0)[0] if y.ndim == 1 else np.linalg.eigvals(jacobian.T).real.T
    return real_parts
