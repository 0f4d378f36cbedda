"""One step of Radau IIA of order 5 on plain floats, which the scalar kernel takes while a small system is stiff.

It solves the same collocation equations as `radau`, for the deviation from the predicted path. Here arithmetic is
far cheaper than a call of `fun`, so Newton's method is arranged to need few calls:

- It starts from the collocation polynomial of the step before.
- Each stage has its own Jacobian, interpolated between the two ends of the step. The three stages are then one real
  system of 3 n equations, where `radau`, with one Jacobian, has a real and a complex system of n.
- After each correction the last two stages are evaluated again, which measures what error is left. One iteration is
  often enough, and `fun` is known to be finite where the step ends.

The unknown of component i at stage s has the index 3 i + s.
"""

import math

import numpy as np

from .._common.arrays import Array
from .._common.each import INF
from .._common.raw_arrays import Floats
from .._common.scipy_private import RADAU_NODES
from .._problem.jacobian import Jacobian
from .._problem.rhs import IS_COMPILED, FloatSlopes
from . import radau
from .radau import MAX_NEWTON_ITERATIONS, MAX_STIFFNESS_FALL, NEWTON_ERROR_SHARE
from .scalar_linear_algebra import ScalarJacobian, ScalarLU

# Up to this many components a step is quicker here than on arrays. The .pxd files make room for the larger number.
MAX_SCALAR_RADAU_SIZE = 40 if IS_COMPILED else 5

# While a stiff rate changes by up to this factor over a step, the interpolated Jacobian overestimates it no more than
# that of the start does in `radau`.
MAX_STIFFNESS_CHANGE = MAX_STIFFNESS_FALL * MAX_STIFFNESS_FALL
# The last polynomial gives starting values up to this u, which covers the largest growth of a step.
FURTHEST_EXTRAPOLATION = 12.0

# How an attempt ends.
NEWTON_CONVERGED = 0
NEWTON_DIVERGED = 1
NEWTON_NOT_FINITE = 2

# The tables of `radau`, row by row in flat lists, which the compiled build makes C arrays.
COLLOCATION_NODES = RADAU_NODES.tolist()
DERIVATIVE_ENTRIES = radau.STAGE_DERIVATIVES.ravel().tolist()
COLLOCATION_ENTRIES = radau.COLLOCATION_MATRIX.ravel().tolist()
ESTIMATE_ENTRIES = radau.STAGE_ERROR_WEIGHTS.tolist()


class ScalarRadau:
    """The Radau stepper of one small system.

    A step is `place`, `predict`, then `solve`, and then `accept` if its error is small enough.

    `dy`, `end` and `slope` are the change of y over the step, y at its end and the slope there. `predict` leaves the
    prediction in `dy` and `slope`, and Newton's starting value in `end`. `solve` also sets `calls`, the `error`
    estimate, and `newton_error`, which is about what the iteration has left.
    """

    def __init__(self, slopes: FloatSlopes, source: Jacobian, n: int) -> None:
        self._slopes = slopes
        self._work = source.work
        self._n = n
        self.jacobian = ScalarJacobian(slopes, source, n)
        self._lu = ScalarLU(3 * n)
        self.calls = 0
        self._h = 0.0
        self._shrink = 0.0
        # The last step on which Newton's method converged, and how far along it the next one starts.
        self._has_curve = False
        self._curve_h = 0.0
        self._curve_shrink = 0.0
        self._curve_offset = 0.0
        if not IS_COMPILED:  # C arrays exist already
            self._allocate([0.0] * n, [0.0] * 3, [0.0] * (3 * n))

    def _allocate(self, blank: Floats, by_stage: Floats, by_unknown: Floats) -> None:
        """Make the lists that the compiled build has as C arrays."""
        self.dy = blank[:]
        self.end = blank[:]
        self.slope = blank[:]
        self.error = blank[:]
        self.newton_error = blank[:]
        self._y = blank[:]
        self._speed = blank[:]
        self._growth = blank[:]
        self._state = blank[:]
        self._f = blank[:]
        self._curve_speed = blank[:]
        self._curve_growth = blank[:]
        self._curve_dy = blank[:]
        self._predicted = by_unknown[:]
        self._predicted_speed = by_unknown[:]
        self._coefficients = by_unknown[:]
        # The unknowns are the deviations of the stages from the predicted path.
        self._z = by_unknown[:]
        self._residual = by_unknown[:]
        self._correction = by_unknown[:]
        self._xs = by_stage[:]
        self._rates = by_stage[:]
        self._distances = by_stage[:]

    def restart(self) -> None:
        """Forget the last step and its Jacobian, since the other stepper has moved the solution on."""
        self._has_curve = False
        self.jacobian.is_missing = True

    def place(self, x: float, beyond: float, direction: float, h: float, shrink: float) -> None:
        """Set where the stages lie. The arguments are as in `Position` and `ChangeOfVariable`."""
        self._h = h
        self._shrink = shrink
        for stage in range(3):
            shrunk = math.expm1(shrink * COLLOCATION_NODES[stage])
            self._distances[stage] = shrunk / shrink * h
            self._rates[stage] = (shrunk + 1) * h
            self._xs[stage] = x + direction * (beyond + self._distances[stage])

    def predict(self, y: Floats, speed: Floats, growth: Floats) -> None:
        """Set the predicted path of `ChangeOfVariable`, and the starting values of the deviation from it."""
        for i in range(self._n):
            self._y[i] = y[i]
            self._speed[i] = speed[i]
            self._growth[i] = growth[i]
            for stage in range(3):
                grown = math.expm1(growth[i] * COLLOCATION_NODES[stage])
                k = 3 * i + stage
                self._predicted[k] = grown / growth[i] * speed[i]
                self._predicted_speed[k] = (grown + 1) * speed[i]
                self._z[k] = 0.0
        if self._has_curve and self._locate(2) < FURTHEST_EXTRAPOLATION:
            self._extrapolate()
        for i in range(self._n):
            k = 3 * i + 2
            self.dy[i] = self._predicted[k]
            self.slope[i] = self._predicted_speed[k] / self._rates[2]
            self.end[i] = y[i] + (self._predicted[k] + self._z[k])

    def _locate(self, stage: int) -> float:
        """Return the u of a stage on the last curve; infinity if it lies beyond that curve's singular point."""
        share = (self._curve_offset + self._distances[stage]) / self._curve_h * self._curve_shrink
        return math.log1p(share) / self._curve_shrink if share > -1 else INF

    def _extrapolate(self) -> None:
        """Set Newton's starting values from the curve of the last step on which it converged."""
        coefficients = self._coefficients
        for stage in range(3):
            u = self._locate(stage)
            for i in range(self._n):
                k = 3 * i
                growth = self._curve_growth[i]
                change = math.expm1(growth * u) / growth * self._curve_speed[i]
                change += u * (coefficients[k] + u * (coefficients[k + 1] + u * coefficients[k + 2]))
                self._z[k + stage] = change - self._curve_dy[i] - self._predicted[k + stage]

    def solve(self, scale: Floats, steps: Floats) -> int:
        """Solve for the stages, to `NEWTON_ERROR_SHARE` of each component's `scale`, and return how that ended.

        `steps` are those of the differences for the Jacobian at `end`.
        """
        # if this fails, its starting values may be to blame
        self.calls = 0
        self._has_curve = False
        if not self._evaluate(2):
            return NEWTON_NOT_FINITE
        self.jacobian.take_at_end(self._xs[2], self._state, self._f, steps, self._h)
        change = self.jacobian.stiffness_change(self._h)
        if not change <= MAX_STIFFNESS_CHANGE:
            return NEWTON_DIVERGED if change < INF else NEWTON_NOT_FINITE
        self._factorise()
        ending = self._iterate(scale)
        if ending == NEWTON_CONVERGED:
            self._conclude()
        return ending

    def _iterate(self, scale: Floats) -> int:
        """Run Newton's method, with the last stage already evaluated, and return how it ended."""
        if not self._evaluate(1):
            return NEWTON_NOT_FINITE
        for iteration in range(MAX_NEWTON_ITERATIONS):
            if not self._evaluate(0):
                return NEWTON_NOT_FINITE
            size = self._solve_for_correction(scale)
            if not size < INF:
                return NEWTON_DIVERGED
            for k in range(3 * self._n):
                self._z[k] += self._correction[k]
            if not self._evaluate(2):
                return NEWTON_NOT_FINITE
            if iteration > 0 and size < NEWTON_ERROR_SHARE:
                return NEWTON_CONVERGED
            if not self._evaluate(1):
                return NEWTON_NOT_FINITE
            # The first stage has moved least and lies nearest to a true Jacobian, so its residual is left out.
            for i in range(self._n):
                self._residual[3 * i] = 0.0
            next_size = self._solve_for_correction(scale)
            if size < NEWTON_ERROR_SHARE * NEWTON_ERROR_SHARE and next_size < NEWTON_ERROR_SHARE:
                return NEWTON_CONVERGED  # these are rounding, and show no rate
            rate = next_size / size if size > 0 else INF
            if next_size < NEWTON_ERROR_SHARE * (1 - rate):  # the corrections to come sum to next_size / (1 - rate)
                return NEWTON_CONVERGED
            if iteration > 0 and not (
                rate < 1 and next_size * math.pow(rate, MAX_NEWTON_ITERATIONS - 1 - iteration) < 1
            ):
                return NEWTON_DIVERGED
            if self.jacobian.is_kept:
                self.jacobian.charge(3)
        return NEWTON_DIVERGED

    def _evaluate(self, stage: int) -> bool:
        """Call `fun` at a stage, set the residuals of that stage's equations, and return whether `fun` was finite."""
        z = self._z
        state = self._state
        f = self._f
        for i in range(self._n):
            state[i] = self._y[i] + (self._predicted[3 * i + stage] + z[3 * i + stage])
        self._slopes.fill(self._xs[stage], state, f)
        self.calls += 1
        rate = self._rates[stage]
        nan_if_not_finite = 0.0
        first = DERIVATIVE_ENTRIES[3 * stage]
        second = DERIVATIVE_ENTRIES[3 * stage + 1]
        third = DERIVATIVE_ENTRIES[3 * stage + 2]
        for i in range(self._n):
            k = 3 * i
            derivative = first * z[k] + second * z[k + 1] + third * z[k + 2]
            self._residual[k + stage] = f[i] * rate - self._predicted_speed[k + stage] - derivative
            nan_if_not_finite += 0 * f[i]
        return nan_if_not_finite == 0

    def _factorise(self) -> None:
        """Set up and factorise the Jacobian of the collocation equations."""
        n = self._n
        size = 3 * self._n
        entries = self._lu.entries
        start = self.jacobian.start
        end = self.jacobian.end
        for k in range(size * size):
            entries[k] = 0.0
        for stage in range(3):
            rate = self._rates[stage]
            u = COLLOCATION_NODES[stage]
            for i in range(n):
                row = (3 * i + stage) * size
                for j in range(n):
                    k = i * n + j
                    entries[row + 3 * j + stage] = -rate * (start[k] + u * (end[k] - start[k]))
                for other in range(3):
                    entries[row + 3 * i + other] += DERIVATIVE_ENTRIES[3 * stage + other]
        self._lu.factorise()
        self._work.nlu += 1

    def _solve_for_correction(self, scale: Floats) -> float:
        """Find Newton's correction for the residuals, and return its size in units of `scale`; NaN if not finite."""
        correction = self._correction
        size = 0.0
        nan_if_not_finite = 0.0
        self._lu.solve(self._residual, correction)
        for k in range(3 * self._n):
            share = abs(correction[k]) / scale[k // 3]
            size = max(size, share)
            nan_if_not_finite += 0 * correction[k]
        return size + nan_if_not_finite

    def _conclude(self) -> None:
        """Set the results of a step on which Newton's method has converged, and keep its curve."""
        for i in range(self._n):
            k = 3 * i
            first = self._z[k]
            second = self._z[k + 1]
            third = self._z[k + 2]
            self.dy[i] = self._predicted[k + 2] + third
            self.end[i] = self._y[i] + self.dy[i]
            derivative = DERIVATIVE_ENTRIES[6] * first + DERIVATIVE_ENTRIES[7] * second + DERIVATIVE_ENTRIES[8] * third
            self.slope[i] = (self._predicted_speed[k + 2] + derivative) / self._rates[2]
            self.error[i] = abs(
                ESTIMATE_ENTRIES[0] * first + ESTIMATE_ENTRIES[1] * second + ESTIMATE_ENTRIES[2] * third
            )
            self.newton_error[i] = abs(self._correction[k + 1]) + abs(self._correction[k + 2])
            for power in range(3):
                j = 3 * power
                coefficient = (
                    COLLOCATION_ENTRIES[j] * first
                    + COLLOCATION_ENTRIES[j + 1] * second
                    + COLLOCATION_ENTRIES[j + 2] * third
                )
                self._coefficients[k + power] = coefficient
            self._curve_speed[i] = self._speed[i]
            self._curve_growth[i] = self._growth[i]
            self._curve_dy[i] = 0.0
        self._has_curve = True
        self._curve_h = self._h
        self._curve_shrink = self._shrink
        self._curve_offset = 0.0

    def accept(self) -> None:
        """Start the next step at the end of this one."""
        self.jacobian.advance()
        self._curve_offset = self._distances[2]
        for i in range(self._n):
            self._curve_dy[i] = self.dy[i]

    def coefficients(self) -> Array:
        """Return the coefficients of the step's `StepCurve`, with shape (3, n)."""
        return np.array([[self._coefficients[3 * i + power] for i in range(self._n)] for power in range(3)])
