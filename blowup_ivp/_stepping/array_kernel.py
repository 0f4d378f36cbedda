"""The kernel on NumPy arrays: for large systems, stiff ones and batches."""

from typing import Protocol, cast

import numpy as np

from .._asymptotics import probes
from .._asymptotics.change_of_variable import ChangeOfVariable, StepCurve, change_of_variable
from .._asymptotics.criteria import LOG_BAND
from .._asymptotics.fit import LOWEST_POWER, SINGULAR_POWER, fit_step, slowest_exponent
from .._common.arrays import EPS, TINY, Array, Matrix, any_of, largest, take, total
from .._common.each import Count, Each, Mask, expm1, fmax, log, no, some, where
from .._common.members import PerMember, when
from .._problem.jacobian import dense_differences
from .._problem.options import Tolerance
from .._problem.span import Point, Position
from . import dop853, radau, stiffness, weights
from .kernel import UNKNOWN_DRIFT, Components, Report, Step, System
from .linear_algebra import Factorisable, Solver, factorise, spectral_radius
from .step_size import fastest_rate

# Radau's error estimate is of order 3 and its error of order 5, so it is allowed this many tolerances
# at rtol = 1e-6, and more at tighter ones.
IMPLICIT_SLACK = 10.0
SLACK_RTOL, SLACK_POWER = 1e-6, 1 / 6
# As a share of the estimate, its true error is at most the first of these, and the second times
# sqrt(estimate / motion).
IMPLICIT_ERROR, IMPLICIT_ROOTS = 0.1, 10.0
# The error ratio given to a step on which Newton's method failed: it halves the step.
HALVING_RATIO = 110.0
# That of one which is to be tried again, much as it was, with a new Jacobian.
RETRY_RATIO = 1.01
# A large system keeps its Jacobian while Newton's method needs no more iterations than this, or if it is dear.
QUICK_NEWTON = 3
# In an approach, Radau's few stages can stride past the first sign of rounding, to where it is too coarse to be
# measured. So it is looked for whenever s has fallen by this many factors of e.
ROUND_OFF_SPACING = 2.5
# With a Jacobian from where it was much larger, Newton's method seems to converge at once. So no step
# may see a stiff component's rate fall by more than this factor.
MAX_STIFFNESS_FALL = 4.0
# Differences for the Jacobian are at least this share of the allowed error, to rise above noise.
DIFFERENCE_SHARE = 1e-2


# What an attempt has yet to set. They are scalars, which stand for every member and cost nothing to copy.
_UNSET = cast(Array, 0.0)
_NO_POSITION, _NO_CHANGE = cast(Position, None), cast(ChangeOfVariable, None)


class Linearisation(Protocol):
    """Where one problem's Jacobian comes from, and where the work on it is counted."""

    @property
    def calls(self) -> int: ...

    @property
    def is_dear(self) -> bool: ...

    def of_slopes(self, x: float, y: Array, steps: Array, last: "Matrix | None", h: float) -> Matrix: ...

    def count_factorisations(self, count: int) -> None: ...


def starting_components(start: Point, atol: Array) -> Components:
    _, y, slope = start
    zero = np.zeros(y.shape)
    unknown, at_rest = zero + UNKNOWN_DRIFT, (y == 0) & (slope == 0)
    return Components(
        y,
        slope,
        zero,
        unknown,
        unknown,
        abs(y),
        zero,
        abs(slope),
        at_rest,
        weights.lowest_floors(atol, y),
        zero,
        zero,
        0,
    )


def _diagonal_of(jacobian: Array | Factorisable) -> Array:
    return jacobian.diagonal if isinstance(jacobian, Factorisable) else jacobian.diagonal().T


class ArrayKernel(PerMember):
    """See `Kernel`. Each member is on DOP853 or, while `implicit`, on Radau."""

    def __init__(
        self, rhs: System, tolerance: Tolerance, state: Components, linearisation: Linearisation | None = None
    ) -> None:
        self.rhs, self._tolerance, self._state, self._linearisation = rhs, tolerance, state, linearisation
        self.implicit: Mask = False
        self.calls: Count = 0
        self.jacobian_calls = 0  # of one problem, so far
        self._noise: Array | None = None
        self._jacobian: Array | Factorisable = _UNSET
        self._is_old = False  # whether that is from an earlier point
        self._depth: Each = 0.0  # of the last fit
        self.forget_trial()

    def forget_trial(self) -> None:
        """Let go of the last step's large arrays, so that they are not copied when members leave."""
        self._position, self._change = _NO_POSITION, _NO_CHANGE
        self._stages = self._cubic = self._coefficients = self._dy = self._end_slope = _UNSET
        self._motion = self._allowed = self._floor = _UNSET
        self._error = _UNSET  # the likely one of each component
        self._next_jacobian: Array | Factorisable = _UNSET
        self._suits_other: Mask = False
        self._ratio: Each = 0.0

    def switch(self, position: Position) -> None:
        """Go over to the other stepper."""
        self.implicit = no(self.implicit)
        when(self.implicit, ArrayKernel._linearise, self, position)

    def attempt(self, position: Position, step: Step) -> Each:
        state = self._state
        self._position = position
        self._change = change_of_variable(state.y, state.slope, step.h, step.depth, state.power)
        self._floor = weights.floors(self._tolerance, np.maximum(state.largest_motion, abs(self._change.speed)), state)
        if some((step.depth > 0) | step.is_rising):
            self._floor = self._floor * ~weights.unaided(state, step, self._tolerance.atol)
        when(no(self.implicit), ArrayKernel._attempt_explicit, self, step)
        when(self.implicit, ArrayKernel._attempt_implicit, self, step)
        return self._ratio

    def _attempt_explicit(self, step: Step) -> None:
        self._dy, self._end_slope, self._stages = dop853.attempt(self.rhs, self.rhs.span, self._position, self._change)
        size = self._weigh(step, self._noise)
        ratio, self._error = dop853.error_ratio(self._stages, self._allowed)
        self._ratio = ratio + 0 * (largest(size) + largest(abs(self._end_slope)))
        self.calls = dop853.CALLS

    def _weigh(self, step: Step, noise: Array | None) -> Array:
        """Set the motion and the allowed error of the attempt. Gives the larger |y| at its two ends."""
        state, change = self._state, self._change
        size: Array = np.maximum(abs(state.y), abs(state.y + self._dy))
        self._motion = np.maximum(abs(change.speed), abs(self._dy))
        self._allowed = weights.allowed_error(
            self._tolerance, state, step, size, self._motion, self._end_slope, self._floor
        )
        if noise is not None:
            self._allowed = self._allowed + weights.noise_allowance(noise, state, step, self._motion)
        return size

    def _attempt_implicit(self, step: Step) -> None:
        change, rtol = self._change, self._tolerance.rtol
        stiffness_before = abs(_diagonal_of(self._jacobian)) * step.h
        noise = None if self._noise is None else self._noise / (1 + stiffness_before)
        self._dy, speed = change.prediction(1.0)
        self._end_slope = speed / change.rate(1.0)
        self._weigh(step, noise)
        # Newton's method cannot get below rounding, and a component at rest has no scale of its own yet.
        size, atol = abs(self._state.y), self._tolerance.atol
        at_rest = np.where(atol + size > 0, atol + rtol * size, np.inf)
        scale = np.where(self._motion > 0, self._allowed, at_rest) + weights.ROUNDING * size / radau.NEWTON_TOLERANCE
        slack = IMPLICIT_SLACK * (SLACK_RTOL / rtol) ** SLACK_POWER
        trial = radau.attempt(self.rhs, self.rhs.span, self._position, change, self._solvers(change.rate(0.5)), scale)
        self._dy, self._end_slope, self._cubic = trial.dy, trial.slope, trial.coefficients
        self._weigh(step, noise)
        ratio = largest(trial.error / self._allowed) / slack
        self._error = trial.error * np.fmin(IMPLICIT_ERROR, IMPLICIT_ROOTS * np.sqrt(trial.error / self._motion))
        self.calls = 3 * trial.iterations
        self._ratio = where(trial.converged, ratio * ratio, where(trial.finite, HALVING_RATIO, np.nan))
        when(self._ratio <= 1, ArrayKernel._linearise_at_end, self, step, stiffness_before, trial.iterations)
        if self._is_old and not trial.converged:  # then it is to blame, and not the step
            self._linearise(self._position)
            self._ratio = RETRY_RATIO

    def _solvers(self, rate: Each) -> list[Solver]:
        jacobian = self._jacobian
        if not isinstance(jacobian, Factorisable):
            return [factorise(jacobian, rate, mu) for mu in radau.SHIFTS]
        assert self._linearisation is not None
        before, solvers = jacobian.factorisations, jacobian.solvers(float(rate), radau.SHIFTS)
        self._linearisation.count_factorisations(jacobian.factorisations - before)
        return solvers

    def _linearise(self, position: Position) -> None:
        self._jacobian = self._jacobian_at(position.x, self._state.y, self._state.allowed, None, 0.0)
        self._is_old = False

    def _linearise_at_end(self, step: Step, stiffness_before: Array, iterations: Count) -> None:
        x = self.rhs.span.place(self._position, self._change.distance(1.0))
        is_kept = self._linearisation is not None and (iterations <= QUICK_NEWTON or self._linearisation.is_dear)
        last = self._jacobian if is_kept and isinstance(self._jacobian, Factorisable) else None
        self._next_jacobian = self._jacobian_at(x, self._state.y + self._dy, self._allowed, last, step.h)
        after = abs(_diagonal_of(self._next_jacobian)) * step.h
        fell = any_of(stiffness_before > MAX_STIFFNESS_FALL * np.maximum(after, 1.0))
        self._ratio = where(fell, HALVING_RATIO, self._ratio) + 0 * largest(after)

    def _jacobian_at(
        self, x: Each, y: Array, allowed: Array, last: Factorisable | None, h: Each
    ) -> Array | Factorisable:
        steps = np.maximum(EPS**0.5 * abs(y), DIFFERENCE_SHARE * allowed)
        # Near a quench, `fun` changes over a far smaller range than y itself.
        near = DIFFERENCE_SHARE * abs(self._state.slope) * h + 100 * EPS * abs(y)
        steps = np.where((self._state.power > SINGULAR_POWER) & (h > 0), np.minimum(steps, near), steps)
        steps = np.where(steps > TINY**0.9, steps, fmax(EPS * largest(abs(y)), TINY**0.9))
        steps = np.copysign(steps, y)  # away from zero, where a domain often ends
        if self._linearisation is not None:
            before = self._linearisation.calls
            matrix = self._linearisation.of_slopes(float(x), y, steps, None if last is None else last.matrix, float(h))
            self.jacobian_calls += self._linearisation.calls - before
            return last if last is not None and matrix is last.matrix else Factorisable(matrix)
        return dense_differences(self.rhs, x, y, self.rhs(x, y), steps)

    def accept(self, step: Step, travelled: Each) -> Report:
        old, dy, slope, motion, allowed = self._state, self._dy, self._end_slope, self._motion, self._allowed
        distance, y = self._change.distance(1.0), old.y + dy
        progress = motion / allowed
        eligible = (progress > weights.RESOLVED) | weights.singular(old, step)
        depth, dominant, gain = fit_step(distance, dy, old.slope, slope, eligible)
        power, drift = self._powers(depth, dominant, gain, eligible)

        size, steepness = abs(y), abs(slope)
        mean = abs(dy) / distance
        speed = np.maximum(steepness, mean)
        top_speed = np.maximum(old.top_speed, speed)
        shift = old.shift + np.fmin((self._error + EPS * size) / motion, 1.0) * ((progress > 1) * distance)
        records = np.maximum(old.peak, size), np.maximum(old.largest_motion, motion), top_speed
        self._state = Components(
            y, slope, power, drift, old.drift, *records, old.from_rest, old.lowest_floor, allowed, shift, dominant
        )
        self._is_old = isinstance(self._jacobian, Factorisable) and self._jacobian is self._next_jacobian
        self._depth, self._jacobian = depth, self._next_jacobian

        dominant_power = take(power, dominant)
        sunk = weights.sunk(speed, travelled + distance, self._floor, y) & (top_speed > 0)
        rounded = weights.ROUNDING * take(size, dominant) > 0.5 * take(allowed, dominant)
        if some(self.implicit & (step.depth > 0)):
            is_due = log(step.s_end) % ROUND_OFF_SPACING + step.depth >= ROUND_OFF_SPACING
            rounded = rounded | (self.implicit & is_due)
        activity = where(largest(top_speed) > 0, largest((speed if len(y) == 1 else mean) / (top_speed + TINY)), 1.0)
        fitted = depth, dominant, dominant_power, slowest_exponent(power, dominant_power), take(steepness, dominant)
        return Report(
            distance,
            largest(progress) > 1,
            *fitted,
            largest(steepness),
            activity,
            cast(Count, total(1.0 * sunk)),
            rounded,
        )

    def _powers(self, depth: Each, dominant: Count, gain: Array, eligible: Array) -> tuple[Array, Array]:
        """Each slope's power, kept to the range that is worth predicting, and its drift."""
        if not some(depth > 0):
            return np.zeros(gain.shape), np.full(gain.shape, UNKNOWN_DRIFT)
        measured = gain / depth
        power = measured
        if len(gain) > 1:
            highest = np.where(eligible, take(measured, dominant), SINGULAR_POWER)
            power = np.minimum(np.maximum(measured, LOWEST_POWER), highest)
        known = (depth > 0) & np.isfinite(measured)
        power = np.where(known, power, 0.0)
        drift = (abs(power - self._state.power) * 2 + abs(measured - power)) / (depth + self._depth)
        return power, np.where(known, drift, UNKNOWN_DRIFT)

    def curve(self) -> StepCurve:
        when(no(self.implicit), ArrayKernel._interpolate, self)
        when(self.implicit, ArrayKernel._take_cubic, self)
        return StepCurve(self._change, self._coefficients)

    def _interpolate(self) -> None:
        self._coefficients = dop853.coefficients(self.rhs, self.rhs.span, self._position, self._change, self._stages)

    def _take_cubic(self) -> None:
        cubic = self._cubic  # in a batch it must have the shape of DOP853's
        self._coefficients = (
            cubic if cubic.ndim == 2 else np.pad(cubic, ((0, dop853.DEGREE - len(cubic)), (0, 0), (0, 0)))
        )

    def state(self) -> Array:
        return self._state.y

    def components(self) -> Components:
        return self._state

    def dominant_component(self) -> tuple[Count, Each, Each]:
        y, slope, *_, dominant = self._state
        return dominant, take(y, dominant), take(slope, dominant)

    def shift(self) -> Each:
        return take(self._state.shift, self._state.dominant)

    def peak(self) -> Array:
        return self._state.peak

    def top_speed(self) -> Array:
        return self._state.top_speed

    def fastest_rate(self) -> Each:
        return fastest_rate(self._state.y, self._state.slope)

    def largest_value(self) -> Each:
        return largest(np.maximum(abs(self._state.y), abs(self._state.slope)))

    def allow_for(self, noise: Array, h: Each, keeps: Array) -> Array:
        noise = np.where(noise > 0, noise, 0.0 if self._noise is None else self._noise * keeps)
        if noise.ndim == 1 and not np.count_nonzero(noise):  # which spares each later step the allowance
            self._noise = None
            return noise
        self._noise = noise
        if not some(self.implicit):
            return noise
        damped: Array = noise / (1 + where(self.implicit, abs(_diagonal_of(self._jacobian)) * h, 0.0))
        return damped

    def suits_other_stepper(self) -> Mask:
        when(no(self.implicit), ArrayKernel._test_explicit, self)
        when(self.implicit, ArrayKernel._test_implicit, self)
        return self._suits_other

    def _test_explicit(self) -> None:
        allowed, change = self._allowed, self._change
        apart, response = (difference / allowed for difference in dop853.last_stages_apart(self._stages))
        turn = abs(self._end_slope * change.rate(1.0) - change.speed) / allowed
        self._suits_other = stiffness.is_held_back(
            largest(abs(apart)),
            largest(abs(response)),
            total(apart * response),
            largest(turn),
            largest(self._motion / allowed),
            self._tolerance.rtol,
        )

    def _test_implicit(self) -> None:
        radius = self._jacobian.radius if isinstance(self._jacobian, Factorisable) else spectral_radius(self._jacobian)
        self._suits_other = radius * self._change.rate(1.0) < stiffness.EXPLICIT_REACH

    def unsettled(self, s: Each, depth: Each, tolerance: float) -> Each:
        state = self._state
        power_error = state.drift * (depth / expm1(depth))
        limit_error = abs(state.slope) * s / state.allowed
        return largest(power_error * np.where(state.power > 1 - LOG_BAND, 1 / tolerance, limit_error))

    def probe(self, position: Position, s: Each, horizon: Each) -> Each:
        return probes.probe(self.rhs, self.rhs.span, self._path(position, s), horizon)

    def attracts(self, position: Position, s: Each, depth: Each) -> Mask:
        return probes.attracts(self.rhs, self.rhs.span, self._path(position, s), depth)

    def _path(self, position: Position, s: Each) -> probes.Path:
        return probes.Path(Point(position, self._state.y, self._state.slope), s, self._state.power)
