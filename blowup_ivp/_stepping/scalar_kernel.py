"""The kernel on plain floats, for small systems, where NumPy's cost per call would be nearly all the cost.

It does what `ArrayKernel` does on DOP853, with the same constants, and the tests hold the two together.
Python raises on a division by zero and C does not, so every divisor here is kept from zero.
"""

import math

import numpy as np

from .._asymptotics.change_of_variable import ALMOST_ZERO, ChangeOfVariable, StepCurve
from .._asymptotics.criteria import LOG_BAND
from .._asymptotics.fit import LOWEST_POWER, MIN_CONVEXITY, MIN_GAIN, MIN_POWER, SINGULAR_POWER
from .._asymptotics.probes import (
    DIFFERENCE_STEP,
    MAX_MISMATCH,
    MAX_STABILITY_SIZE,
    PROBE_FRACTIONS,
    has_one_unstable_mode,
)
from .._asymptotics.scalar_fit import solve_depth
from .._common.arrays import EPS, HUGE, SMALL_SYSTEM, TINY, Array
from .._common.each import INF, LOG_HUGE, NAN, Each, Mask
from .._common.scipy_private import DOP853_NODES, DOP853_WEIGHTS
from .._problem.options import Tolerance
from .._problem.rhs import IS_COMPILED, Floats, FloatSlopes
from .._problem.span import Position
from .dop853 import CALLS, ERRORS, FIRST_WEIGHT, ROUGH_SHIFT, ROUGH_UNDERESTIMATE, coefficients
from .kernel import UNKNOWN_DRIFT, Components, Report, Step, System
from .scalar_records import ScalarReport, ScalarStep
from .stiffness import is_held_back
from .weights import (
    COUPLED_SHARE,
    COUPLING_GAIN,
    DOMINANT_ALLOWANCE,
    FLOOR,
    LOWEST_FLOOR,
    MOTION_ALLOWANCE,
    NOISE_GAIN,
    RESOLVED,
    ROUNDING,
    SUNK,
)

LAST = CALLS  # the stage at the step's end
NODES, WEIGHTS = DOP853_NODES.tolist(), DOP853_WEIGHTS.tolist()
FIFTH = ERRORS[0].tolist()
SECOND_FIFTH = ERRORS[1].tolist()
THIRD = ERRORS[2].tolist()
FIRST = list(FIRST_WEIGHT)
PROBES, FRACTIONS = len(PROBE_FRACTIONS), PROBE_FRACTIONS.tolist()


class ScalarKernel:
    """See `Kernel`. `rhs` is the same function as `slopes`, for arrays."""

    def __init__(self, slopes: FloatSlopes, rhs: System, tolerance: Tolerance, y: Array, slope: Array) -> None:
        self._slopes, self.rhs, self._direction = slopes, rhs, rhs.span.direction
        self._n, self._rtol, self._has_floor = len(y), tolerance.rtol, tolerance.has_floor
        self.calls, self.implicit = LAST, False
        self._dominant, self._depth, self._error_factor, self._top_motion = 0, 0.0, 0.0, 0.0
        self._x, self._beyond, self._h, self._shrink = 0.0, 0.0, 0.0, 0.0
        if not IS_COMPILED:  # C arrays start as zeros
            self._allocate([0.0] * len(y))
        values, slopes_there, atol = y.tolist(), slope.tolist(), tolerance.atol.tolist()
        for i in range(self._n):
            self._y[i], self._slope[i], self._atol[i] = values[i], slopes_there[i], atol[i]
            self._peak[i], self._top_speed[i] = abs(self._y[i]), abs(self._slope[i])
            self._drift[i] = self._last_drift[i] = UNKNOWN_DRIFT
            start = abs(self._y[i]) if self._y[i] and self._n <= SMALL_SYSTEM else INF
            self._lowest_floor[i] = LOWEST_FLOOR * min(self._atol[i], start)
            self._from_rest[i] = 1.0 if self._y[i] == 0 and self._slope[i] == 0 else 0.0

    def _allocate(self, blank: Floats) -> None:
        self._y, self._slope, self._atol = blank[:], blank[:], blank[:]
        self._power, self._drift, self._last_drift = blank[:], blank[:], blank[:]
        self._peak, self._largest_motion, self._top_speed = blank[:], blank[:], blank[:]
        self._from_rest, self._lowest_floor, self._noise, self._gain = blank[:], blank[:], blank[:], blank[:]
        self._start, self._speed, self._growth = blank[:], blank[:], blank[:]
        self._dy, self._end, self._end_slope, self._predicted = blank[:], blank[:], blank[:], blank[:]
        self._motion, self._allowed, self._floor = blank[:], blank[:], blank[:]
        self._fifth, self._shift = blank[:], blank[:]
        self._stages = [[0.0] * (LAST + 1) for _ in blank]

    def attempt(self, position: Position, step: Step) -> float:
        return self.try_step(float(position.x), float(position.beyond), ScalarStep().take(step))

    def try_step(self, x: float, beyond: float, step: ScalarStep) -> float:
        """`attempt`, with no tuples."""
        self._x, self._beyond = x, beyond
        self._take_stages(step.h, step.depth)
        return self._error_ratio(step.depth, step.s_end, step.stretch, step.is_rising, step.exemption)

    def _take_stages(self, h: float, depth: float) -> None:
        n, y, speed, growth, stages = self._n, self._y, self._speed, self._growth, self._stages
        dy, end, slope, predicted = self._dy, self._end, self._end_slope, self._predicted
        x, beyond, direction, shrink, rate = self._x, self._beyond, self._direction, -ALMOST_ZERO - depth, h
        self._h, self._shrink, top = h, shrink, 0.0
        for i in range(n):
            speed[i], growth[i] = self._slope[i] * h, (self._power[i] - 1) * depth + ALMOST_ZERO
            self._start[i], slope[i], predicted[i] = y[i], 0.0, 0.0
            top = max(top, self._largest_motion[i], abs(speed[i]))
        self._top_motion = top
        for stage in range(1, LAST + 1):
            u, row, first, i = NODES[stage], WEIGHTS[stage], FIRST[stage], 0
            while i < n:  # to make a range would take the interpreter longer than to run over it
                # The stage before this one is finished here, which saves a loop.
                earlier, deviation = stages[i], 0.0
                earlier[stage - 1] = slope[i] * rate - predicted[i]
                j = first
                while j < stage:
                    deviation += row[j] * earlier[j]
                    j += 1
                if depth:
                    grown = math.expm1(growth[i] * u)
                    deviation += grown / growth[i] * speed[i]
                    predicted[i] = (grown + 1) * speed[i]
                else:
                    deviation += u * speed[i]
                    predicted[i] = speed[i]
                dy[i] = deviation
                end[i] = y[i] + deviation
                i += 1
            if depth:
                shrunk = math.expm1(shrink * u)
                u, rate = shrunk / shrink, (shrunk + 1) * h
            self._slopes.fill(x + direction * (beyond + u * h), end, slope)
        for i in range(n):
            stages[i][LAST] = slope[i] * rate - predicted[i]

    def _error_ratio(self, depth: float, s_end: float, stretch: float, is_rising: bool, exemption: float) -> float:
        rtol, worst_fifth, worst_third, finite = self._rtol, 0.0, 0.0, 0.0
        for i in range(self._n):
            stages, fifth, second, third = self._stages[i], 0.0, 0.0, 0.0
            for j in range(FIRST[LAST], LAST):
                fifth += FIFTH[j] * stages[j]
                second += SECOND_FIFTH[j] * stages[j]
                third += THIRD[j] * stages[j]
            finite += 0 * (fifth + third + self._end[i] + stages[LAST])
            # Conditional expressions, since interpreted calls of min and max would be a tenth of a solve.
            start, size, speed, motion = abs(self._y[i]), abs(self._end[i]), abs(self._speed[i]), abs(self._dy[i])
            size, motion = size if size > start else start, motion if motion > speed else speed
            singular = depth > 0 and self._power[i] > SINGULAR_POWER
            floor, stretched = 0.0, motion
            if not (singular or (is_rising and speed * stretch > start and self._peak[i] > self._atol[i])):
                floor, stretched = self._floor_of(i), motion * stretch
            allowed = self._atol[i] + rtol * (size if start else stretched)
            held = MOTION_ALLOWANCE * rtol * stretched + floor + exemption
            allowed = held if held < allowed else allowed
            if depth > 0 and i == self._dominant:
                held = DOMINANT_ALLOWANCE * rtol * s_end * abs(self._end_slope[i])
                allowed = held if held < allowed else allowed
            allowed += ROUNDING * size + TINY
            if self._noise[i]:
                allowed += self._allow_for_noise(i, depth, COUPLED_SHARE * motion if singular else INF)
            self._motion[i], self._allowed[i], self._floor[i] = motion, allowed, floor

            fifth, second, third = fifth / allowed, second / allowed, third / allowed
            fifth, third = fifth * fifth + second * second, third * third
            self._fifth[i] = fifth
            worst_fifth = fifth if fifth > worst_fifth else worst_fifth
            worst_third = third if third > worst_third else worst_third
        roughness = worst_fifth / (worst_fifth + 0.01 * worst_third + TINY)
        factor = math.sqrt(roughness) * (1 + ROUGH_UNDERESTIMATE * roughness)
        self._error_factor = factor * (1 + ROUGH_SHIFT * roughness)
        return math.sqrt(worst_fifth) * factor + finite

    def _floor_of(self, i: int) -> float:
        """See `weights.floors`."""
        if not self._has_floor:
            return 0.0
        own, top = max(self._largest_motion[i], abs(self._speed[i])), self._top_motion
        is_young = self._from_rest[i] > 0 and MOTION_ALLOWANCE * own < top
        floor = self._rtol * (top if is_young else FLOOR * (top if self._n > SMALL_SYSTEM else own))
        return (floor if floor < self._atol[i] else self._atol[i]) + self._lowest_floor[i]

    def _allow_for_noise(self, i: int, depth: float, most_coupled: float) -> float:
        """See `weights.noise_allowance`."""
        allowance = NOISE_GAIN * self._h * self._noise[i] * math.exp(min(max(self._power[i], 0.0) * depth, LOG_HUGE))
        if depth > 0 and self._n > 1:
            allowance = max(allowance, min(COUPLING_GAIN * allowance, most_coupled))
        return allowance

    def accept(self, step: Step, travelled: Each) -> Report:
        report = ScalarReport()
        self.take_step(ScalarStep().take(step), float(travelled), report)
        return report.frozen()

    def take_step(self, step: ScalarStep, travelled: float, report: ScalarReport) -> None:
        """`accept`, which fills in `report`."""
        distance = math.expm1(self._shrink) / self._shrink * self._h
        depth = self._fit(distance, step.depth > 0)
        steepest, activity, top_speed, moved, sunk = 0.0, 0.0, 0.0, False, 0
        power = self._power[self._dominant]
        exponent = abs(power - 1)
        for i in range(self._n):
            self._y[i], self._slope[i] = self._end[i], self._end_slope[i]
            size, steepness, allowed, motion = abs(self._y[i]), abs(self._slope[i]), self._allowed[i], self._motion[i]
            mean = abs(self._dy[i]) / (distance + TINY)
            speed = mean if mean > steepness else steepness
            if size > self._peak[i]:
                self._peak[i] = size
            if speed > self._top_speed[i]:
                self._top_speed[i] = speed
            if motion > self._largest_motion[i]:
                self._largest_motion[i] = motion
            share = (speed if self._n == 1 else mean) / (self._top_speed[i] + TINY)
            steepest = steepness if steepness > steepest else steepest
            activity = share if share > activity else activity
            if motion > allowed:
                error, moved = math.sqrt(self._fifth[i]) * self._error_factor * allowed + EPS * size, True
                self._shift[i] += distance * (error / motion if error < motion else 1.0)
            top_speed += self._top_speed[i]
            if self._top_speed[i] > 0 and speed * (travelled + distance) < SUNK * (self._floor[i] + ROUNDING * size):
                sunk += 1
            if SINGULAR_POWER < self._power[i] - 1 < exponent:
                exponent = self._power[i] - 1
        report.distance, report.moved, report.depth = distance, moved, depth
        report.dominant, report.power, report.exponent = self._dominant, power, exponent
        report.dominant_slope, report.steepest = abs(self._slope[self._dominant]), steepest
        report.activity, report.sunk = activity if top_speed else 1.0, sunk
        report.rounded = ROUNDING * abs(self._y[self._dominant]) > 0.5 * self._allowed[self._dominant]

    def _is_eligible(self, i: int, approaching: bool) -> bool:
        return (approaching and self._power[i] > SINGULAR_POWER) or self._motion[i] > RESOLVED * self._allowed[i]

    def _fit(self, distance: float, approaching: bool) -> float:
        """Set the dominant component, the powers and their drifts. Gives the depth."""
        top, top_mean, depth, self._dominant = 0.0, 0.0, 0.0, 0
        for i in range(self._n):
            before = self._slope[i]
            ratio = self._end_slope[i] / before if before else 0.0
            gain = self._gain[i] = math.log(ratio) if 0 < ratio <= HUGE else NAN
            if gain > top and gain > MIN_GAIN and self._is_eligible(i, approaching):
                mean = self._dy[i] / (distance + TINY) / before
                if mean > 1 and 1 - mean * gain / (ratio - 1) > MIN_CONVEXITY * gain * gain:
                    top, top_mean, self._dominant = gain, mean, i
        if top:
            depth = solve_depth(top, top_mean)
            depth = depth if top > MIN_POWER * depth else 0.0
        for i in range(self._n):
            self._last_drift[i] = self._drift[i]
            if depth > 0 and self._gain[i] == self._gain[i]:
                measured = self._gain[i] / depth
                highest = top / depth if self._is_eligible(i, approaching) else SINGULAR_POWER
                power = min(max(measured, LOWEST_POWER), highest)
                self._drift[i] = (abs(power - self._power[i]) * 2 + abs(measured - power)) / (depth + self._depth)
                self._power[i] = power
            else:
                self._power[i], self._drift[i] = 0.0, UNKNOWN_DRIFT
        self._depth = depth
        return depth

    def curve(self) -> StepCurve:
        change = ChangeOfVariable(
            self._h,
            self._shrink,
            self._slopes.array(self._start),
            self._slopes.array(self._speed),
            self._slopes.array(self._growth),
        )
        stages = np.array([[self._stages[i][j] for i in range(self._n)] for j in range(LAST + 1)])
        position = Position(self._x, self._beyond)
        return StepCurve(change, coefficients(self.rhs, self.rhs.span, position, change, stages))

    def state(self) -> Array:
        return self._slopes.array(self._y)

    def floats(self) -> Floats:
        """y, until the next step."""
        return self._y

    def components(self) -> Components:
        slopes = self._slopes
        return Components(
            slopes.array(self._y),
            slopes.array(self._slope),
            slopes.array(self._power),
            slopes.array(self._drift),
            slopes.array(self._last_drift),
            slopes.array(self._peak),
            slopes.array(self._largest_motion),
            slopes.array(self._top_speed),
            slopes.array(self._from_rest).astype(bool),
            slopes.array(self._lowest_floor),
            slopes.array(self._allowed),
            slopes.array(self._shift),
            self._dominant,
        )

    def dominant_component(self) -> tuple[int, float, float]:
        return self._dominant, self._y[self._dominant], self._slope[self._dominant]

    def shift(self) -> float:
        return self._shift[self._dominant]

    def peak(self) -> Array:
        return self._slopes.array(self._peak)

    def top_speed(self) -> Array:
        return self._slopes.array(self._top_speed)

    def fastest_rate(self) -> float:
        rate = 0.0
        for i in range(self._n):
            rate = max(rate, abs(self._slope[i] / self._y[i])) if self._y[i] else rate
        return rate

    def largest_value(self) -> float:
        top = 0.0
        for i in range(self._n):
            top = max(top, abs(self._y[i]), abs(self._slope[i]))
        return top

    def allow_for(self, level: Array, h: Each, keeps: Array) -> Array:
        for i in range(self._n):
            if level.item(i) or not keeps.item(i):
                self._noise[i] = level.item(i)
        return self._slopes.array(self._noise)

    def suits_other_stepper(self) -> Mask:
        most_apart, most_response, inner, turn, motion = 0.0, 0.0, 0.0, 0.0, 0.0
        rate = math.exp(self._shrink) * self._h
        for i in range(self._n):
            stages, allowed, apart = self._stages[i], self._allowed[i], 0.0
            for j in range(1, LAST):
                apart += (WEIGHTS[LAST][j] - WEIGHTS[LAST - 1][j]) * stages[j]
            apart, response = apart / allowed, (stages[LAST] - stages[LAST - 1]) / allowed
            most_apart, most_response = max(most_apart, abs(apart)), max(most_response, abs(response))
            inner += apart * response
            turn = max(turn, abs(self._slope[i] * rate - self._speed[i]) / allowed)
            motion = max(motion, self._motion[i] / allowed)
        return is_held_back(most_apart, most_response, inner, turn, motion, self._rtol)

    def unsettled(self, s: Each, depth: Each, tolerance: float) -> float:
        s, depth, worst = float(s), float(depth), 0.0
        for i in range(self._n):
            weight = 1 / tolerance if self._power[i] > 1 - LOG_BAND else abs(self._slope[i]) * s / self._allowed[i]
            worst = max(worst, self._drift[i] * weight)
        return worst * depth / math.expm1(min(depth, LOG_HUGE))

    def _snapped(self, i: int) -> float:
        return 1.0 if abs(self._power[i] - 1) < LOG_BAND else self._power[i]

    def _extrapolate(self, s: float, depth: float) -> None:
        """Put the predicted state into `_end`, and the predicted slope into `_predicted`."""
        for i in range(self._n):
            power = self._snapped(i)
            exponent = power - 1 + ALMOST_ZERO
            self._end[i] = self._y[i] + self._slope[i] * s * (math.expm1(min(exponent * depth, LOG_HUGE)) / exponent)
            self._predicted[i] = self._slope[i] * math.exp(min(power * depth, LOG_HUGE))

    def probe(self, position: Position, s: Each, horizon: Each) -> float:
        x, beyond, s, horizon = float(position.x), float(position.beyond), float(s), float(horizon)
        shift, limit = 0.0, MAX_MISMATCH
        for k in range(PROBES):
            depth = FRACTIONS[(k + PROBES - 1) % PROBES] * horizon  # the deepest first
            distance = s * math.exp(-depth)
            self._extrapolate(s, depth)
            self._slopes.fill(x + self._direction * (beyond + (s - distance)), self._end, self._end_slope)
            for i in range(self._n):
                scale = abs(self._predicted[i]) + TINY
                if self._snapped(i) < 1:
                    scale += (abs(self._y[i]) + abs(self._slope[i]) * s) * (math.exp(-depth / 2) / (distance + TINY))
                mismatch = abs(self._end_slope[i] - self._predicted[i]) / scale
                if not mismatch < limit:
                    return INF
                shift = max(shift, mismatch * distance)
        return shift

    def attracts(self, position: Position, s: Each, depth: Each) -> Mask:
        n, s, depth = self._n, float(s), float(depth)
        if n == 1 or n > MAX_STABILITY_SIZE:
            return n == 1
        distance = s * math.exp(-depth)
        x = float(position.x) + self._direction * (float(position.beyond) + (s - distance))
        self._extrapolate(s, depth)
        y, centre, moved = self._end, self._end_slope, self._dy
        self._slopes.fill(x, y, centre)
        columns = []
        for j in range(n):
            value, power = y[j], self._snapped(j)
            y[j] += DIFFERENCE_STEP * (abs(self._predicted[j]) * distance + abs(value))
            step = y[j] - value
            self._slopes.fill(x, y, moved)
            y[j] = value
            column = [(moved[i] - centre[i]) / step * distance if step else 0.0 for i in range(n)]
            column[j] -= power - 1 if power > SINGULAR_POWER else 0.0
            columns.append(column)
        return has_one_unstable_mode(np.array(columns))
