"""The `Kernel` on plain floats, which steps one small system, where NumPy's overhead would be nearly all the cost.

It does what `ArrayKernel` does, with the same constants, and the tests hold the two together. Cython compiles it with
the types of the .pxd file, which makes each list a C array.

Python raises on a division by zero and C does not, so every divisor here is kept from zero. A variable named
`nan_if_not_finite` sums products with zero, and so is 0 unless one of the factors was infinite or NaN.
"""

import math

import numpy as np

from .._asymptotics.change_of_variable import ALMOST_ZERO, ChangeOfVariable, StepCurve
from .._asymptotics.criteria import LOGARITHM_EXPONENT_BAND
from .._asymptotics.fit import LOWEST_POWER, MIN_CONVEXITY, MIN_POWER, MIN_SLOPE_GAIN, SINGULAR_POWER
from .._asymptotics.probes import (
    MAX_PROBE_MISMATCH,
    MAX_STABILITY_SIZE,
    PROBE_FRACTIONS,
    STABILITY_DIFFERENCE_SHARE,
    has_one_unstable_mode,
)
from .._asymptotics.scalar_fit import solve_log_step
from .._common.arrays import EPS, HUGE, SMALL_SYSTEM, TINY, Array
from .._common.each import INF, LOG_HUGE, NAN, Each, Mask
from .._common.raw_arrays import Floats
from .._common.scipy_private import DOP853_NODES, DOP853_WEIGHTS
from .._problem.jacobian import Jacobian
from .._problem.options import Tolerance
from .._problem.rhs import IS_COMPILED, FloatSlopes
from .._problem.span import Position
from .dop853 import (
    CALLS_PER_STEP,
    ERROR_WEIGHTS,
    FIRST_NONZERO_WEIGHT,
    ROUGH_UNDERESTIMATE,
    ROUGH_X_ERROR_FACTOR,
    THIRD_ORDER_WEIGHT,
    coefficients,
)
from .kernel import UNKNOWN_DRIFT, Components, Report, Step, System
from .linearisation import (
    DIFFERENCE_SHARE,
    LEAST_DIFFERENCE_STEP,
    LEAST_RELATIVE_DIFFERENCE_STEP,
    NOISE_CLEARANCE,
    RELATIVE_DIFFERENCE_STEP,
    JacobianRemedies,
)
from .radau import (
    HALVING_ERROR_RATIO,
    MAX_TRUE_ERROR_SHARE,
    NEWTON_ERROR_SHARE,
    RETRY_ERROR_RATIO,
    TRUE_ERROR_ROOT_FACTOR,
    error_slack,
    is_round_off_due,
)
from .scalar_radau import MAX_SCALAR_RADAU_SIZE, NEWTON_CONVERGED, NEWTON_NOT_FINITE, ScalarRadau
from .scalar_records import ScalarReport, ScalarStep
from .stiffness import DAMPING_TIME_SCALES, EXPLICIT_REACH, is_held_back
from .weights import (
    ADAPTIVE_ATOL_SHARE,
    BELOW_TOLERANCE_MARGIN,
    DOMINANT_ALLOWANCE,
    INCREMENT_ALLOWANCE,
    LEAST_ATOL_SHARE,
    LEAVING_ZERO_SHARE,
    NOISE_GAIN,
    RESOLVED_INCREMENT_RATIO,
    ROUNDING_ERROR_SHARE,
)

# The tables of `dop853` and `probes`, as lists, which the compiled build makes C arrays.
LAST_STAGE = CALLS_PER_STEP  # the index of the stage at the step's end
STAGE_NODES = DOP853_NODES.tolist()
STAGE_WEIGHTS = DOP853_WEIGHTS.tolist()
FIRST_USED_STAGE = list(FIRST_NONZERO_WEIGHT)
FIFTH_ORDER_ROW = ERROR_WEIGHTS[0].tolist()
SECOND_FIFTH_ORDER_ROW = ERROR_WEIGHTS[1].tolist()
THIRD_ORDER_ROW = ERROR_WEIGHTS[2].tolist()
PROBE_DEPTH_COUNT = len(PROBE_FRACTIONS)
PROBE_FRACTION_LIST = PROBE_FRACTIONS.tolist()


class ScalarKernel:
    """The state of one small system, and the steps on it. `Kernel` documents the methods that both kernels have.

    `slopes` and `rhs` are the same function, for floats and for arrays. The kernel can `switch` to Radau only if it
    `has_radau`, for which it needs a `jacobian` and few enough components.
    """

    _radau: ScalarRadau  # made at the first switch, like the next two
    _remedies: JacobianRemedies
    _error_slack: float

    def __init__(
        self,
        slopes: FloatSlopes,
        rhs: System,
        tolerance: Tolerance,
        y: Array,
        slope: Array,
        jacobian: Jacobian | None = None,
    ) -> None:
        self.rhs = rhs
        self._slopes = slopes
        self._direction = rhs.span.direction
        self._n = len(y)
        self._rtol = tolerance.rtol
        self._has_adaptive_atol = tolerance.has_adaptive_atol

        # The choice of stepper.
        self.implicit = False
        self.has_radau = jacobian is not None and len(y) <= MAX_SCALAR_RADAU_SIZE
        self._jacobian = jacobian
        self._has_switched = False
        self._differences_toward_zero = False

        # The last fit.
        self._dominant = 0
        self._log_step = 0.0

        # The last attempt: its `Position`, the scalars of its `ChangeOfVariable`, and what it found.
        self._x = self._beyond = 0.0
        self._h = self._shrink = 0.0
        self.calls = LAST_STAGE
        self._largest_increment_of_all = 0.0  # over all components and all steps so far
        self._error_factor = 0.0  # the likely error, as a multiple of the estimate
        self._third_order_ratio = 0.0  # DOP853's estimate of order 3, in allowed errors
        self._noise_share = 0.0  # the most that noise moves a component, in allowed errors

        if not IS_COMPILED:  # C arrays start as zeros
            self._allocate([0.0] * len(y))
        values = y.tolist()
        first_slopes = slope.tolist()
        atol = tolerance.atol.tolist()
        for i in range(self._n):
            self._y[i] = values[i]
            self._slope[i] = first_slopes[i]
            self._atol[i] = atol[i]
            self._peak[i] = abs(self._y[i])
            self._top_speed[i] = abs(self._slope[i])
            self._drift[i] = self._last_drift[i] = UNKNOWN_DRIFT
            start = abs(self._y[i]) if self._y[i] and self._n <= SMALL_SYSTEM else INF
            self._least_atol[i] = LEAST_ATOL_SHARE * min(self._atol[i], start)
            self._from_rest[i] = 1.0 if self._y[i] == 0 and self._slope[i] == 0 else 0.0

    def _allocate(self, blank: Floats) -> None:
        """Make the lists that hold a value for each component, which the compiled build has as C arrays."""
        # The fields of `Components`.
        self._y = blank[:]
        self._slope = blank[:]
        self._power = blank[:]
        self._drift = blank[:]
        self._last_drift = blank[:]
        self._peak = blank[:]
        self._largest_increment = blank[:]
        self._top_speed = blank[:]
        self._from_rest = blank[:]  # 1.0 for true
        self._least_atol = blank[:]
        self._allowed = blank[:]
        self._x_error = blank[:]

        self._atol = blank[:]
        self._noise = blank[:]  # in each slope
        self._gain = blank[:]  # ln of the factor by which each slope grew in the last step

        # The attempt's `ChangeOfVariable`, whose `y` is `_start` here.
        self._start = blank[:]
        self._speed = blank[:]
        self._growth = blank[:]

        # The results of the attempt. The probes use the first four as scratch space.
        self._dy = blank[:]
        self._end = blank[:]
        self._end_slope = blank[:]
        self._predicted = blank[:]  # dy/du on the predicted path, at the latest stage
        self._increment = blank[:]
        self._adaptive_atol = blank[:]
        self._noise_allowance = blank[:]  # the part of the allowed error that is for noise
        self._squared_error = blank[:]  # the square of the error estimate, in allowed errors
        self._stages = [[0.0] * (LAST_STAGE + 1) for _ in blank]  # indexed by component, then by stage

        # The inputs of Radau.
        self._newton_scale = blank[:]
        self._difference_steps = blank[:]

    @property
    def jacobian_calls(self) -> int:
        return self._radau.jacobian.calls if self._has_switched else 0

    def switch(self, position: Position) -> None:
        if not self._has_switched:
            assert self.has_radau
            assert self._jacobian is not None
            self._radau = ScalarRadau(self._slopes, self._jacobian, self._n)
            self._remedies = JacobianRemedies(self._jacobian)
            self._has_switched = True
            self._error_slack = error_slack(self._rtol)
        self.implicit = not self.implicit
        self.calls = LAST_STAGE
        self._radau.restart()

    def attempt(self, position: Position, step: Step) -> float:
        return self.try_step(float(position.x), float(position.beyond), ScalarStep().take(step))

    def try_step(self, x: float, beyond: float, step: ScalarStep) -> float:
        """Do what `attempt` does, from the `Position` (x, beyond), without making any tuples."""
        self._x = x
        self._beyond = beyond
        self._change_variable(step.h, step.log_step)
        if self.implicit:
            return self._try_radau(step)
        self._take_stages(step.h, step.log_step)
        self._set_allowed_error(step)
        return self._error_ratio()

    def _change_variable(self, h: float, log_step: float) -> None:
        """Set the fields of the attempt's `ChangeOfVariable`."""
        self._h = h
        self._shrink = -ALMOST_ZERO - log_step
        largest = 0.0
        for i in range(self._n):
            self._speed[i] = self._slope[i] * h
            self._growth[i] = (self._power[i] - 1) * log_step + ALMOST_ZERO
            self._start[i] = self._y[i]
            self._end_slope[i] = 0.0
            self._predicted[i] = 0.0
            largest = max(largest, self._largest_increment[i], abs(self._speed[i]))
        self._largest_increment_of_all = largest

    def _take_stages(self, h: float, log_step: float) -> None:
        """Evaluate the stages of DOP853 as `dop853.attempt` does, and set `_dy`, `_end` and `_end_slope`."""
        stages = self._stages
        slope = self._end_slope
        predicted = self._predicted
        rate = h  # d(distance)/du at the latest stage
        for stage in range(1, LAST_STAGE + 1):
            u = STAGE_NODES[stage]
            weights = STAGE_WEIGHTS[stage]
            first = FIRST_USED_STAGE[stage]
            for i in range(self._n):
                # The stage before this one is finished here, which saves a loop.
                earlier = stages[i]
                earlier[stage - 1] = slope[i] * rate - predicted[i]

                # The change of y is the deviation from the predicted path, plus the prediction.
                dy = 0.0
                for j in range(first, stage):
                    dy += weights[j] * earlier[j]
                speed = self._speed[i]
                if log_step:
                    grown = math.expm1(self._growth[i] * u)
                    dy += grown / self._growth[i] * speed
                    predicted[i] = (grown + 1) * speed
                else:
                    dy += u * speed
                    predicted[i] = speed
                self._dy[i] = dy
                self._end[i] = self._y[i] + dy

            distance = u * h
            if log_step:
                shrunk = math.expm1(self._shrink * u)
                distance = shrunk / self._shrink * h
                rate = (shrunk + 1) * h
            self._slopes.fill(self._x + self._direction * (self._beyond + distance), self._end, slope)
        for i in range(self._n):
            stages[i][LAST_STAGE] = slope[i] * rate - predicted[i]

    def _set_allowed_error(self, step: ScalarStep) -> None:
        """Set each step increment and allowed error of an attempt by either stepper; see `weights.allowed_error`."""
        rtol = self._rtol
        log_step = step.log_step
        self._noise_share = 0.0
        for i in range(self._n):
            start = abs(self._y[i])
            speed = abs(self._speed[i])
            size = max(start, abs(self._end[i]))
            increment = max(speed, abs(self._dy[i]))

            singular = log_step > 0 and self._power[i] > SINGULAR_POWER
            soars = step.is_rising and speed * step.stretch > start and self._peak[i] > self._atol[i]
            if singular or soars:  # see `weights.under_relative_control`
                adaptive_atol = 0.0
                stretched = increment
            else:
                adaptive_atol = self._adaptive_atol_of(i)
                stretched = increment * step.stretch

            if start == 0 and speed == 0 and self._atol[i] == 0:
                allowed = min(rtol * stretched, LEAVING_ZERO_SHARE * size)
            else:
                allowed = self._atol[i] + rtol * size
            allowed = min(allowed, INCREMENT_ALLOWANCE * rtol * stretched + adaptive_atol + step.exemption)
            if log_step > 0 and i == self._dominant:
                allowed = min(allowed, DOMINANT_ALLOWANCE * rtol * step.s_end * abs(self._end_slope[i]))
            allowed += ROUNDING_ERROR_SHARE * size + TINY

            allowance = self._allow_for_noise(i, log_step) if self._noise[i] else 0.0
            if allowance:
                allowed += allowance
                self._noise_share = max(self._noise_share, allowance / allowed / NOISE_GAIN)

            self._increment[i] = increment
            self._allowed[i] = allowed
            self._noise_allowance[i] = allowance
            self._adaptive_atol[i] = adaptive_atol

    def _error_ratio(self) -> float:
        """Return the error ratio of a DOP853 step as `dop853.error_ratio` does, and note each component's error."""
        worst_fifth_squared = 0.0
        worst_third_squared = 0.0
        nan_if_not_finite = 0.0
        for i in range(self._n):
            stages = self._stages[i]
            allowed = self._allowed[i]
            fifth = 0.0
            second_fifth = 0.0
            third = 0.0
            for j in range(FIRST_USED_STAGE[LAST_STAGE], LAST_STAGE):
                fifth += FIFTH_ORDER_ROW[j] * stages[j]
                second_fifth += SECOND_FIFTH_ORDER_ROW[j] * stages[j]
                third += THIRD_ORDER_ROW[j] * stages[j]
            nan_if_not_finite += 0 * (fifth + third + self._end[i] + stages[LAST_STAGE])
            fifth = fifth / allowed
            second_fifth = second_fifth / allowed
            third = third / allowed
            self._squared_error[i] = fifth * fifth + second_fifth * second_fifth
            worst_fifth_squared = max(worst_fifth_squared, self._squared_error[i])
            worst_third_squared = max(worst_third_squared, third * third)
        roughness = worst_fifth_squared / (worst_fifth_squared + THIRD_ORDER_WEIGHT * worst_third_squared + TINY)
        factor = math.sqrt(roughness) * (1 + ROUGH_UNDERESTIMATE * roughness)
        self._error_factor = factor * (1 + ROUGH_X_ERROR_FACTOR * roughness)
        self._third_order_ratio = math.sqrt(worst_third_squared)
        return math.sqrt(worst_fifth_squared) * factor + nan_if_not_finite

    def _try_radau(self, step: ScalarStep) -> float:
        """Attempt the step with Radau, and return its error ratio, or one that stands for a failure to converge."""
        radau = self._radau
        if radau.jacobian.is_missing:
            self._set_difference_steps(self._y, 0.0)
            radau.jacobian.take_at_start(self._x, self._y, self._difference_steps)
        radau.place(self._x, self._beyond, self._direction, self._h, self._shrink)
        radau.predict(self._y, self._speed, self._growth)
        self._take_end_from_radau(step)
        for i in range(self._n):
            # Newton's method cannot get below rounding, and a component at rest has no scale of its own yet.
            size = abs(self._y[i])
            scale = self._allowed[i] if self._increment[i] > 0 else self._atol[i] + self._rtol * size
            self._newton_scale[i] = scale + ROUNDING_ERROR_SHARE * size / NEWTON_ERROR_SHARE if scale > 0 else INF
        self._set_difference_steps(radau.end, self._h)
        ending = radau.solve(self._newton_scale, self._difference_steps)
        self.calls = radau.calls
        if ending == NEWTON_CONVERGED:
            self._take_end_from_radau(step)
            return self._radau_error_ratio()
        if ending == NEWTON_NOT_FINITE:
            return NAN
        if radau.jacobian.is_kept:  # then the old Jacobian is to blame, and not the step
            radau.jacobian.is_missing = True
            return RETRY_ERROR_RATIO
        if self._remedies.note_failure(self._failed_attempt):
            radau.jacobian.is_missing = True
            self._differences_toward_zero = bool(self._remedies.differences_toward_zero)
        return HALVING_ERROR_RATIO

    def _take_end_from_radau(self, step: ScalarStep) -> None:
        """Copy Radau's latest values for the end of the step, and set the allowed error from them."""
        for i in range(self._n):
            self._dy[i] = self._radau.dy[i]
            self._end_slope[i] = self._radau.slope[i]
            self._end[i] = self._y[i] + self._dy[i]
        self._set_allowed_error(step)

    def _radau_error_ratio(self) -> float:
        """Return the error ratio, squared since the estimate scales as h ** 4, and note each likely error."""
        worst = 0.0
        nan_if_not_finite = 0.0
        for i in range(self._n):
            estimate = self._radau.error[i]
            ratio = estimate / self._allowed[i]
            likely = ratio * min(
                MAX_TRUE_ERROR_SHARE, TRUE_ERROR_ROOT_FACTOR * math.sqrt(estimate / (self._increment[i] + TINY))
            )
            likely += self._radau.newton_error[i] / self._allowed[i]
            self._squared_error[i] = likely * likely
            for_noise = self._noise_allowance[i]
            worst = max(worst, estimate / (self._error_slack * (self._allowed[i] - for_noise) + for_noise))
            nan_if_not_finite += 0 * (estimate + self._end[i] + self._end_slope[i])
        self._error_factor = 1.0
        return worst * worst + nan_if_not_finite

    def _set_difference_steps(self, y: Floats, h: float) -> None:
        """Choose the steps of a difference Jacobian at `y`, as `ArrayKernel._difference_steps` does."""
        share = max(DIFFERENCE_SHARE, NOISE_CLEARANCE * self._noise_share)
        largest = 0.0
        for i in range(self._n):
            largest = max(largest, abs(y[i]))
        for i in range(self._n):
            size = abs(y[i])
            step = max(RELATIVE_DIFFERENCE_STEP * size, share * self._allowed[i])
            if h > 0 and self._power[i] > SINGULAR_POWER:
                step = min(step, DIFFERENCE_SHARE * abs(self._slope[i]) * h + LEAST_RELATIVE_DIFFERENCE_STEP * size)
            if not step > LEAST_DIFFERENCE_STEP:
                step = max(EPS * largest, LEAST_DIFFERENCE_STEP)
            toward_zero = self._differences_toward_zero and 2 * step < size
            self._difference_steps[i] = math.copysign(step, -y[i] if toward_zero else y[i])

    def _failed_attempt(self) -> tuple[float, Array, Array, float]:
        """Return x and y at the start of the attempt, the steps for differences there, and the step size."""
        self._set_difference_steps(self._y, 0.0)
        return self._x, self._slopes.array(self._y), self._slopes.array(self._difference_steps), self._h

    def _adaptive_atol_of(self, i: int) -> float:
        """Return the adaptive absolute tolerance of component i, as `weights.adaptive_atols` does."""
        if not self._has_adaptive_atol:
            return 0.0
        own = max(self._largest_increment[i], abs(self._speed[i]))
        largest = self._largest_increment_of_all
        is_leaving_rest = self._from_rest[i] > 0 and INCREMENT_ALLOWANCE * own < largest
        if is_leaving_rest:
            scale = largest
        elif self._n > SMALL_SYSTEM:
            scale = ADAPTIVE_ATOL_SHARE * largest
        else:
            scale = ADAPTIVE_ATOL_SHARE * own
        return min(self._atol[i], self._rtol * scale) + self._least_atol[i]

    def _allow_for_noise(self, i: int, log_step: float) -> float:
        """Return the error that noise alone makes component i seem to have, as `weights.noise_allowance` does."""
        allowance = NOISE_GAIN * self._h * self._undamped_noise(i, self._h)
        if log_step > 0:
            foretold_growth = math.exp(min(self._power[i] * log_step, LOG_HUGE))
            slope_growth = min(foretold_growth, abs(self._end_slope[i]) / (abs(self._slope[i]) + TINY))
            allowance *= max(slope_growth * math.exp(-log_step), 1.0)
        return allowance

    def _undamped_noise(self, i: int, h: float) -> float:
        """Return as much of a slope's noise as a step of length `h` does not damp."""
        return self._noise[i] / (1 + h * self._radau.jacobian.stiffness(i)) if self.implicit else self._noise[i]

    def accept(self, step: Step, travelled: Each) -> Report:
        report = ScalarReport()
        self.take_step(ScalarStep().take(step), float(travelled), report)
        return report.frozen()

    def take_step(self, step: ScalarStep, travelled: float, report: ScalarReport) -> None:
        """Do what `accept` does, but write the results into `report`."""
        distance = math.expm1(self._shrink) / self._shrink * self._h
        report.distance = distance
        report.log_step = self._fit(distance, step.log_step > 0)
        self._move_to_end(distance, travelled + distance, report)

        dominant = self._dominant
        report.dominant = dominant
        report.power = self._power[dominant]
        report.dominant_slope = abs(self._slope[dominant])
        report.exponent = abs(report.power - 1)
        for i in range(self._n):  # see `fit.slowest_exponent`
            if SINGULAR_POWER < self._power[i] - 1 < report.exponent:
                report.exponent = self._power[i] - 1

        report.rounded = ROUNDING_ERROR_SHARE * abs(self._y[dominant]) > 0.5 * self._allowed[dominant]
        if self.implicit:
            self._radau.accept()
            if step.log_step > 0 and is_round_off_due(step.s_end, step.log_step):
                report.rounded = True

    def _move_to_end(self, distance: float, travelled: float, report: ScalarReport) -> None:
        """Move each component to the end of the step, `travelled` from x0, and report how the components moved."""
        steepest = 0.0
        activity = 0.0
        has_ever_moved = False
        report.moved = False
        report.below_tolerance = 0
        for i in range(self._n):
            self._y[i] = self._end[i]
            self._slope[i] = self._end_slope[i]
            size = abs(self._y[i])
            steepness = abs(self._slope[i])
            mean_speed = abs(self._dy[i]) / (distance + TINY)
            speed = max(steepness, mean_speed)
            increment = self._increment[i]

            self._peak[i] = max(self._peak[i], size)
            self._top_speed[i] = max(self._top_speed[i], speed)
            self._largest_increment[i] = max(self._largest_increment[i], increment)
            steepest = max(steepest, steepness)
            activity = max(activity, (speed if self._n == 1 else mean_speed) / (self._top_speed[i] + TINY))

            if increment > self._allowed[i]:
                report.moved = True
                error = math.sqrt(self._squared_error[i]) * self._error_factor * self._allowed[i] + EPS * size
                self._x_error[i] += distance * (error / increment if error < increment else 1.0)
            if self._top_speed[i] != 0:
                has_ever_moved = True
                least_controlled = self._adaptive_atol[i] + ROUNDING_ERROR_SHARE * size
                if speed * travelled < BELOW_TOLERANCE_MARGIN * least_controlled:
                    report.below_tolerance += 1
        report.steepest = steepest
        report.activity = activity if has_ever_moved else 1.0

    def _is_eligible(self, i: int, approaching: bool) -> bool:
        """Return whether component i may be fitted: it is singular already, or it moved clear of its error."""
        is_singular = approaching and self._power[i] > SINGULAR_POWER
        return is_singular or self._increment[i] > RESOLVED_INCREMENT_RATIO * self._allowed[i]

    def _fit(self, distance: float, approaching: bool) -> float:
        """Fit a power law to the step as `fit.fit_step` does, and return its log step, or 0 if no singularity fits.

        This also sets the dominant component, the powers and their drifts.
        """
        self._dominant = 0
        dominant_gain = 0.0
        dominant_mean = 0.0
        for i in range(self._n):
            before = self._slope[i]
            ratio = self._end_slope[i] / before if before else 0.0
            gain = math.log(ratio) if 0 < ratio <= HUGE else NAN
            self._gain[i] = gain
            if gain > dominant_gain and gain > MIN_SLOPE_GAIN and self._is_eligible(i, approaching):
                mean = self._dy[i] / (distance + TINY) / before  # the mean slope, as a multiple of the first
                # An exponential slope has mean * gain == ratio - 1; one that diverges ahead lags behind it.
                if mean > 1 and 1 - mean * gain / (ratio - 1) > MIN_CONVEXITY * gain * gain:
                    self._dominant = i
                    dominant_gain = gain
                    dominant_mean = mean

        log_step = 0.0
        if dominant_gain > 0:
            log_step = solve_log_step(dominant_gain, dominant_mean)
            if not dominant_gain > MIN_POWER * log_step:
                log_step = 0.0

        for i in range(self._n):
            self._last_drift[i] = self._drift[i]
            if log_step > 0 and self._gain[i] == self._gain[i]:  # the gain is not NaN
                measured = self._gain[i] / log_step
                highest = dominant_gain / log_step if self._is_eligible(i, approaching) else SINGULAR_POWER
                power = min(max(measured, LOWEST_POWER), highest)
                self._drift[i] = (abs(power - self._power[i]) * 2 + abs(measured - power)) / (log_step + self._log_step)
                self._power[i] = power
                is_unresolved = self.implicit and abs(self._dy[i]) < self._allowed[i]  # see `ArrayKernel._powers`
                if is_unresolved and self._h * self._radau.jacobian.stiffness(i) > DAMPING_TIME_SCALES:
                    self._drift[i] = UNKNOWN_DRIFT
            else:
                self._power[i] = 0.0
                self._drift[i] = UNKNOWN_DRIFT
        self._log_step = log_step
        return log_step

    def curve(self) -> StepCurve:
        change = ChangeOfVariable(
            self._h,
            self._shrink,
            self._slopes.array(self._start),
            self._slopes.array(self._speed),
            self._slopes.array(self._growth),
        )
        if self.implicit:
            return StepCurve(change, self._radau.coefficients())
        stages = np.array([[self._stages[i][j] for i in range(self._n)] for j in range(LAST_STAGE + 1)])
        position = Position(self._x, self._beyond)
        allowed = self._slopes.array(self._allowed)
        return StepCurve(change, coefficients(self.rhs, self.rhs.span, position, change, stages, allowed))

    def state(self) -> Array:
        return self._slopes.array(self._y)

    def floats(self) -> Floats:
        """Return the kernel's own storage of y, which the next step overwrites."""
        return self._y

    def components(self) -> Components:
        slopes = self._slopes
        return Components(
            y=slopes.array(self._y),
            slope=slopes.array(self._slope),
            power=slopes.array(self._power),
            drift=slopes.array(self._drift),
            last_drift=slopes.array(self._last_drift),
            peak=slopes.array(self._peak),
            largest_increment=slopes.array(self._largest_increment),
            top_speed=slopes.array(self._top_speed),
            from_rest=slopes.array(self._from_rest).astype(bool),
            least_atol=slopes.array(self._least_atol),
            allowed=slopes.array(self._allowed),
            x_error=slopes.array(self._x_error),
            dominant=self._dominant,
        )

    def dominant_component(self) -> tuple[int, float, float]:
        return self._dominant, self._y[self._dominant], self._slope[self._dominant]

    def x_error(self) -> float:
        return self._x_error[self._dominant]

    def peak(self) -> Array:
        return self._slopes.array(self._peak)

    def top_speed(self) -> Array:
        return self._slopes.array(self._top_speed)

    def fastest_rate(self) -> float:
        rate = 0.0
        for i in range(self._n):
            if self._y[i] != 0:
                rate = max(rate, abs(self._slope[i] / self._y[i]))
        return rate

    def largest_value(self) -> float:
        largest = 0.0
        for i in range(self._n):
            largest = max(largest, abs(self._y[i]), abs(self._slope[i]))
        return largest

    def allow_for(self, noise: Array, h: Each, keeps: Array) -> Array:
        for i in range(self._n):
            if noise.item(i) or not keeps.item(i):
                self._noise[i] = noise.item(i)
        return np.array([self._undamped_noise(i, float(h)) for i in range(self._n)])

    def suits_other_stepper(self) -> Mask:
        if self.implicit:
            return self._radau.jacobian.spectral_radius() * math.exp(self._shrink) * self._h < EXPLICIT_REACH
        largest_state_gap = 0.0
        largest_derivative_gap = 0.0
        inner_product = 0.0
        for i in range(self._n):
            stages = self._stages[i]
            allowed = self._allowed[i]
            state_gap = 0.0
            for j in range(1, LAST_STAGE):
                state_gap += (STAGE_WEIGHTS[LAST_STAGE][j] - STAGE_WEIGHTS[LAST_STAGE - 1][j]) * stages[j]
            state_gap = state_gap / allowed
            derivative_gap = (stages[LAST_STAGE] - stages[LAST_STAGE - 1]) / allowed
            largest_state_gap = max(largest_state_gap, abs(state_gap))
            largest_derivative_gap = max(largest_derivative_gap, abs(derivative_gap))
            inner_product += state_gap * derivative_gap
        return is_held_back(largest_state_gap, largest_derivative_gap, inner_product, self._third_order_ratio)

    def unsettled(self, s: Each, log_step: Each, tolerance: float) -> float:
        s = float(s)
        log_step = float(log_step)
        worst = 0.0
        for i in range(self._n):
            weight = (
                1 / tolerance
                if self._power[i] > 1 - LOGARITHM_EXPONENT_BAND
                else abs(self._slope[i]) * s / self._allowed[i]
            )
            worst = max(worst, self._drift[i] * weight)
        return worst * log_step / math.expm1(min(log_step, LOG_HUGE))

    def _snapped_power(self, i: int) -> float:
        """Return the power of component i, or exactly 1 if it is near enough to count as logarithmic growth."""
        return 1.0 if abs(self._power[i] - 1) < LOGARITHM_EXPONENT_BAND else self._power[i]

    def _extrapolate(self, s: float, log_distance: float) -> None:
        """Follow the power laws while s shrinks by ``exp(-log_distance)``.

        The predicted state is put into `_end`, and the predicted slope into `_predicted`.
        """
        for i in range(self._n):
            power = self._snapped_power(i)
            exponent = power - 1 + ALMOST_ZERO
            self._end[i] = self._y[i] + self._slope[i] * s * (
                math.expm1(min(exponent * log_distance, LOG_HUGE)) / exponent
            )
            self._predicted[i] = self._slope[i] * math.exp(min(power * log_distance, LOG_HUGE))

    def probe(self, position: Position, s: Each, horizon: Each) -> float:
        x = float(position.x)
        beyond = float(position.beyond)
        s = float(s)
        horizon = float(horizon)
        x_error = 0.0
        for k in range(PROBE_DEPTH_COUNT):
            depth = (k + PROBE_DEPTH_COUNT - 1) % PROBE_DEPTH_COUNT  # the deepest first
            log_distance = PROBE_FRACTION_LIST[depth] * horizon
            distance = s * math.exp(-log_distance)
            self._extrapolate(s, log_distance)
            self._slopes.fill(x + self._direction * (beyond + (s - distance)), self._end, self._end_slope)
            for i in range(self._n):
                scale = abs(self._predicted[i]) + TINY
                if self._snapped_power(i) < 1:
                    scale += (abs(self._y[i]) + abs(self._slope[i]) * s) * (
                        math.exp(-log_distance / 2) / (distance + TINY)
                    )
                mismatch = abs(self._end_slope[i] - self._predicted[i]) / scale
                if not mismatch < MAX_PROBE_MISMATCH:
                    return INF
                x_error = max(x_error, mismatch * distance)
        return x_error

    def attracts(self, position: Position, s: Each, log_distance: Each) -> Mask:
        n = self._n
        s = float(s)
        log_distance = float(log_distance)
        if n == 1 or n > MAX_STABILITY_SIZE:
            return n == 1
        distance = s * math.exp(-log_distance)
        x = float(position.x) + self._direction * (float(position.beyond) + (s - distance))
        self._extrapolate(s, log_distance)
        y = self._end
        centre = self._end_slope
        response = self._dy
        self._slopes.fill(x, y, centre)
        columns = []  # of the Jacobian in ln(1/s), with each component measured against its law
        for j in range(n):
            value = y[j]
            power = self._snapped_power(j)
            y[j] += STABILITY_DIFFERENCE_SHARE * (abs(self._predicted[j]) * distance + abs(value))
            step = y[j] - value
            self._slopes.fill(x, y, response)
            y[j] = value
            column = [(response[i] - centre[i]) / step * distance if step else 0.0 for i in range(n)]
            column[j] -= power - 1 if power > SINGULAR_POWER else 0.0
            columns.append(column)
        return has_one_unstable_mode(np.array(columns))
