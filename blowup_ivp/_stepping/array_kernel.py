"""The `Kernel` on NumPy arrays, which steps a large system or a batch. `scalar_kernel` has the same for a small system.

In a batch the last axis of each array runs over the members, and ``when(condition, method, self)`` runs a method for
those members for which the condition holds. Adding ``0 * value`` to an error ratio makes it NaN if the value is not
finite.
"""

import numpy as np

from .._asymptotics import probes
from .._asymptotics.change_of_variable import ChangeOfVariable, StepCurve, change_of_variable
from .._asymptotics.criteria import LOGARITHM_EXPONENT_BAND
from .._asymptotics.fit import LOWEST_POWER, SINGULAR_POWER, fit_step, slowest_exponent
from .._common.arrays import EPS, TINY, Array, any_of, combine, largest, take, total
from .._common.each import Count, Each, Mask, expm1, fmax, no, some, where
from .._common.members import PerMember, when
from .._problem.jacobian import dense_differences
from .._problem.options import Tolerance
from .._problem.span import Point, Position
from . import dop853, radau, stiffness, weights
from .kernel import UNKNOWN_DRIFT, Components, Report, Step, System
from .linear_algebra import Factorisable, Solver, factorise, spectral_radius
from .linearisation import (
    DIFFERENCE_SHARE,
    LEAST_DIFFERENCE_STEP,
    LEAST_RELATIVE_DIFFERENCE_STEP,
    NOISE_CLEARANCE,
    RELATIVE_DIFFERENCE_STEP,
    JacobianRemedies,
    Linearisation,
)
from .radau import (
    HALVING_ERROR_RATIO,
    MAX_STIFFNESS_FALL,
    MAX_TRUE_ERROR_SHARE,
    RETRY_ERROR_RATIO,
    TRUE_ERROR_ROOT_FACTOR,
)
from .step_size import fastest_rate

# A large system keeps its Jacobian while Newton's method needs no more iterations than this, or if a new one is
# expensive.
QUICK_NEWTON_ITERATIONS = 3

# Stands for an array that an attempt has yet to set. Having no axes, it serves every member and is never copied.
_UNSET: Array = np.zeros(())
_NO_POSITION = Position(0.0, 0.0)
_NO_CHANGE = ChangeOfVariable(h=0.0, shrink=0.0, y=_UNSET, speed=_UNSET, growth=_UNSET)


def starting_components(start: Point, atol: Array) -> Components:
    """Return the state of each component before the first step, when nothing has been fitted."""
    _, y, slope = start
    zero = np.zeros(y.shape)
    unknown = zero + UNKNOWN_DRIFT
    return Components(
        y=y,
        slope=slope,
        power=zero,
        drift=unknown,
        last_drift=unknown,
        peak=abs(y),
        largest_increment=zero,
        top_speed=abs(slope),
        from_rest=(y == 0) & (slope == 0),
        least_atol=weights.least_atols(atol, y),
        allowed=zero,
        x_error=zero,
        dominant=0,
    )


def _diagonal_of(jacobian: Array | Factorisable) -> Array:
    """Return the diagonal of a Jacobian, in the shape of y."""
    return jacobian.diagonal if isinstance(jacobian, Factorisable) else jacobian.diagonal().T


class ArrayKernel(PerMember):
    """The state of a large system or a batch, and the steps on it. `Kernel` documents the public methods.

    Each member is on DOP853 or, while `implicit`, on Radau. One problem gets its Jacobians from `linearisation`; a
    batch has none, and takes dense differences.
    """

    def __init__(
        self, rhs: System, tolerance: Tolerance, state: Components, linearisation: Linearisation | None = None
    ) -> None:
        self.rhs = rhs
        self._tolerance = tolerance
        self._state = state
        self._linearisation = linearisation
        self.implicit: Mask = False
        self.calls: Count = 0
        self.jacobian_calls = 0  # of one problem, so far
        self._noise: Array | None = None
        self._noise_share: Each = 0.0  # the most that noise moves a component in a step, in allowed errors
        self._jacobian: Array | Factorisable = _UNSET
        self._is_jacobian_old = False  # whether the Jacobian is from an earlier point
        self._remedies = JacobianRemedies(linearisation)
        self._log_step: Each = 0.0  # of the last fit
        self.forget_trial()

    def forget_trial(self) -> None:
        """Let go of the last step's large arrays, so that they are not copied when members leave."""
        self._position = _NO_POSITION
        self._change = _NO_CHANGE
        self._stages = _UNSET  # of DOP853
        self._cubic = _UNSET  # the coefficients of Radau's collocation polynomial
        self._coefficients = _UNSET  # of the step's curve, by either stepper
        self._dy = self._end_slope = _UNSET
        self._increment = self._allowed = self._adaptive_atol = _UNSET
        self._noise_allowance = _UNSET  # the part of the allowed error that is for noise
        self._error = _UNSET  # the likely local error of each component
        self._next_jacobian: Array | Factorisable = _UNSET
        self._suits_other: Mask = False
        self._ratio: Each = 0.0

    def switch(self, position: Position) -> None:
        """Change from DOP853 to Radau, which needs a Jacobian at `position`, or back."""
        self.implicit = no(self.implicit)
        when(self.implicit, ArrayKernel._linearise, self, position)

    def attempt(self, position: Position, step: Step) -> Each:
        state = self._state
        self._position = position
        self._change = change_of_variable(state.y, state.slope, step.h, step.log_step, state.power)
        largest_increment = np.maximum(state.largest_increment, abs(self._change.speed))
        self._adaptive_atol = weights.adaptive_atols(self._tolerance, largest_increment, state)
        if some((step.log_step > 0) | step.is_rising):
            self._adaptive_atol = self._adaptive_atol * ~weights.under_relative_control(
                state, step, self._tolerance.atol
            )
        when(no(self.implicit), ArrayKernel._attempt_explicit, self, step)
        when(self.implicit, ArrayKernel._attempt_implicit, self, step)
        return self._ratio

    def _attempt_explicit(self, step: Step) -> None:
        """Attempt the step with DOP853, and set its results and its error ratio."""
        self._dy, self._end_slope, self._stages = dop853.attempt(self.rhs, self.rhs.span, self._position, self._change)
        size = self._set_allowed_error(step, self._noise)
        ratio, self._error = dop853.error_ratio(self._stages, self._allowed)
        self._ratio = ratio + 0 * (largest(size) + largest(abs(self._end_slope)))
        self.calls = dop853.CALLS_PER_STEP

    def _set_allowed_error(self, step: Step, noise: Array | None) -> Array:
        """Set the step increment and the allowed error of the attempt, and return the larger |y| at its two ends."""
        state = self._state
        change = self._change
        size: Array = np.maximum(abs(state.y), abs(state.y + self._dy))
        self._increment = np.maximum(abs(change.speed), abs(self._dy))
        self._allowed = weights.allowed_error(
            self._tolerance,
            state,
            step,
            size=size,
            increment=self._increment,
            end_slope=self._end_slope,
            adaptive_atol=self._adaptive_atol,
        )
        self._noise_share = 0.0
        self._noise_allowance = _UNSET
        if noise is not None:
            self._noise_allowance = weights.noise_allowance(noise, state, step, self._end_slope)
            self._allowed = self._allowed + self._noise_allowance
            self._noise_share = largest(self._noise_allowance / self._allowed) / weights.NOISE_GAIN
        return size

    def _attempt_implicit(self, step: Step) -> None:
        """Attempt the step with Radau, and set its results and its error ratio."""
        change = self._change
        stiffness_before = abs(_diagonal_of(self._jacobian)) * step.h
        noise = None if self._noise is None else self._noise / (1 + stiffness_before)

        # Newton's method needs an allowed error before there is a step, so the predicted path stands in for one.
        self._dy, speed = change.prediction(1.0)
        self._end_slope = speed / change.rate(1.0)
        self._set_allowed_error(step, noise)
        scale = self._newton_scale()
        trial = radau.attempt(self.rhs, self.rhs.span, self._position, change, self._solvers(change.rate(0.5)), scale)
        self._dy = trial.dy
        self._end_slope = trial.slope
        self._cubic = trial.coefficients
        self.calls = 3 * trial.iterations

        self._set_allowed_error(step, noise)
        true_share = np.fmin(MAX_TRUE_ERROR_SHARE, TRUE_ERROR_ROOT_FACTOR * np.sqrt(trial.error / self._increment))
        self._error = trial.error * true_share
        slack = radau.error_slack(self._tolerance.rtol)
        ratio = largest(trial.error / (slack * (self._allowed - self._noise_allowance) + self._noise_allowance))
        ratio_of_failure = where(trial.finite, HALVING_ERROR_RATIO, np.nan)
        self._ratio = where(trial.converged, ratio * ratio, ratio_of_failure)  # squared, to scale as h ** 8

        when(self._ratio <= 1, ArrayKernel._linearise_at_end, self, step, stiffness_before, trial.iterations)
        if self._is_jacobian_old and not trial.converged:  # then the Jacobian is to blame, and not the step
            self._linearise(self._position)
            self._ratio = RETRY_ERROR_RATIO
        else:
            when(trial.finite & no(trial.converged), ArrayKernel._try_jacobian_remedy, self)

    def _newton_scale(self) -> Array:
        """Return the error in each component against which Newton's corrections are measured."""
        size = abs(self._state.y)
        atol = self._tolerance.atol
        # A component at rest has no scale of its own yet, and Newton's method cannot get below rounding.
        scale_at_rest = np.where(atol + size > 0, atol + self._tolerance.rtol * size, np.inf)
        rounding = weights.ROUNDING_ERROR_SHARE * size / radau.NEWTON_ERROR_SHARE
        scale: Array = np.where(self._increment > 0, self._allowed, scale_at_rest) + rounding
        return scale

    def _try_jacobian_remedy(self) -> None:
        """Get the Jacobian in another way, if there is one, since Newton's method has failed with a fresh one."""
        if self._remedies.note_failure(self._failed_attempt):
            self._linearise(self._position)

    def _failed_attempt(self) -> tuple[float, Array, Array, float]:
        """Return x and y at the start of the attempt, the steps for differences there, and the step size."""
        state = self._state
        steps = self._difference_steps(state.y, state.allowed, 0.0)
        return float(self._position.x), state.y, steps, float(self._change.h)

    def _solvers(self, rate: Each) -> list[Solver]:
        """Return the solvers of Radau's two linear systems, for a step in which d(distance)/du is `rate`."""
        jacobian = self._jacobian
        if not isinstance(jacobian, Factorisable):
            return [factorise(jacobian, rate, mu) for mu in radau.RADAU_EIGENVALUES]
        assert self._linearisation is not None
        before = jacobian.factorisations
        solvers = jacobian.solvers(float(rate), radau.RADAU_EIGENVALUES)
        self._linearisation.count_factorisations(jacobian.factorisations - before)
        return solvers

    def _linearise(self, position: Position) -> None:
        """Take a new Jacobian at the current state."""
        self._jacobian = self._jacobian_at(position.x, self._state.y, self._state.allowed, None, 0.0)
        self._is_jacobian_old = False

    def _linearise_at_end(self, step: Step, stiffness_before: Array, iterations: Count) -> None:
        """Get the Jacobian for the next step, and reject this step after all if a stiff rate fell too far in it.

        `stiffness_before` is h times the size of each diagonal entry of the Jacobian at the step's start.
        """
        x = self.rhs.span.place(self._position, self._change.distance(1.0))
        may_keep = self._linearisation is not None and (
            iterations <= QUICK_NEWTON_ITERATIONS or self._linearisation.is_expensive
        )
        last = self._jacobian if may_keep and isinstance(self._jacobian, Factorisable) else None
        self._next_jacobian = self._jacobian_at(x, self._state.y + self._dy, self._allowed, last, step.h)
        stiffness_after = abs(_diagonal_of(self._next_jacobian)) * step.h
        fell_too_far = any_of(stiffness_before > MAX_STIFFNESS_FALL * np.maximum(stiffness_after, 1.0))
        self._ratio = where(fell_too_far, HALVING_ERROR_RATIO, self._ratio) + 0 * largest(stiffness_after)

    def _difference_steps(self, y: Array, allowed: Array, h: Each) -> Array:
        """Return the signed step in each component for a difference Jacobian at `y`.

        `allowed` is the allowed error, and `h` is the size of the step that ends at `y`, or 0 at the start of one.
        """
        share = fmax(DIFFERENCE_SHARE, NOISE_CLEARANCE * self._noise_share)
        steps = np.maximum(RELATIVE_DIFFERENCE_STEP * abs(y), share * allowed)
        # Near a quench, `fun` changes over a far smaller range than y itself.
        quench_limit = DIFFERENCE_SHARE * abs(self._state.slope) * h + LEAST_RELATIVE_DIFFERENCE_STEP * abs(y)
        steps = np.where((self._state.power > SINGULAR_POWER) & (h > 0), np.minimum(steps, quench_limit), steps)
        steps = np.where(steps > LEAST_DIFFERENCE_STEP, steps, fmax(EPS * largest(abs(y)), LEAST_DIFFERENCE_STEP))
        # They never cross zero, where a domain often ends.
        toward_zero = self._remedies.differences_toward_zero & (2 * steps < abs(y))
        return np.copysign(steps, np.where(toward_zero, -y, y))

    def _jacobian_at(
        self, x: Each, y: Array, allowed: Array, last: Factorisable | None, h: Each
    ) -> Array | Factorisable:
        """Return the Jacobian at x and y, which is the `last` one if that is given and still serves."""
        steps = self._difference_steps(y, allowed, h)
        if self._linearisation is not None:
            before = self._linearisation.calls
            matrix = self._linearisation.of_slopes(float(x), y, steps, None if last is None else last.matrix, float(h))
            self.jacobian_calls += self._linearisation.calls - before
            return last if last is not None and matrix is last.matrix else Factorisable(matrix)
        return dense_differences(self.rhs, x, y, self.rhs(x, y), steps)

    def accept(self, step: Step, travelled: Each) -> Report:
        old = self._state
        dy = self._dy
        slope = self._end_slope
        increment = self._increment
        allowed = self._allowed
        distance = self._change.distance(1.0)
        y = old.y + dy

        increment_ratio = increment / allowed
        eligible = (increment_ratio > weights.RESOLVED_INCREMENT_RATIO) | weights.singular(old, step)
        log_step, dominant, gain = fit_step(distance, dy, old.slope, slope, eligible)
        power, drift = self._powers(log_step, dominant, gain, eligible)

        size = abs(y)
        steepness = abs(slope)
        mean_speed = abs(dy) / distance
        speed = np.maximum(steepness, mean_speed)
        top_speed = np.maximum(old.top_speed, speed)
        # An error that is some share of the step increment has the effect of that share of the step in x.
        error_share = np.fmin((self._error + EPS * size) / increment, 1.0)
        self._state = Components(
            y=y,
            slope=slope,
            power=power,
            drift=drift,
            last_drift=old.drift,
            peak=np.maximum(old.peak, size),
            largest_increment=np.maximum(old.largest_increment, increment),
            top_speed=top_speed,
            from_rest=old.from_rest,
            least_atol=old.least_atol,
            allowed=allowed,
            x_error=old.x_error + error_share * ((increment_ratio > 1) * distance),
            dominant=dominant,
        )
        self._is_jacobian_old = isinstance(self._jacobian, Factorisable) and self._jacobian is self._next_jacobian
        self._log_step = log_step
        self._jacobian = self._next_jacobian

        dominant_power = take(power, dominant)
        below_tolerance = weights.below_tolerance(speed, travelled + distance, self._adaptive_atol, y) & (top_speed > 0)
        rounded = weights.ROUNDING_ERROR_SHARE * take(size, dominant) > 0.5 * take(allowed, dominant)
        if some(self.implicit & (step.log_step > 0)):
            rounded = rounded | (self.implicit & radau.is_round_off_due(step.s_end, step.log_step))
        share_of_top_speed = (speed if len(y) == 1 else mean_speed) / (top_speed + TINY)
        return Report(
            distance=distance,
            moved=largest(increment_ratio) > 1,
            log_step=log_step,
            dominant=dominant,
            power=dominant_power,
            exponent=slowest_exponent(power, dominant_power),
            dominant_slope=take(steepness, dominant),
            steepest=largest(steepness),
            activity=where(largest(top_speed) > 0, largest(share_of_top_speed), 1.0),
            below_tolerance=below_tolerance.sum(axis=0) if y.ndim > 1 else int(np.count_nonzero(below_tolerance)),
            rounded=rounded,
        )

    def _powers(self, log_step: Each, dominant: Count, gain: Array, eligible: Array) -> tuple[Array, Array]:
        """Return each slope's power, kept to the range that is worth predicting, and the drift of that power."""
        if not some(log_step > 0):
            return np.zeros(gain.shape), np.full(gain.shape, UNKNOWN_DRIFT)
        measured = gain / log_step
        power = measured
        if len(gain) > 1:
            highest = np.where(eligible, take(measured, dominant), SINGULAR_POWER)
            power = np.minimum(np.maximum(measured, LOWEST_POWER), highest)
        known = (log_step > 0) & np.isfinite(measured)
        power = np.where(known, power, 0.0)
        drift = (abs(power - self._state.power) * 2 + abs(measured - power)) / (log_step + self._log_step)
        if some(self.implicit):
            # The slope of a stiff component that moves by less than its allowed error shows Radau's damping, which can
            # be as steady as a law.
            time_scales = abs(_diagonal_of(self._jacobian)) * self._change.h
            is_stiff = self.implicit & (time_scales > stiffness.DAMPING_TIME_SCALES)
            known = known & ~(is_stiff & (abs(self._dy) < self._allowed))
        return power, np.where(known, drift, UNKNOWN_DRIFT)

    def curve(self) -> StepCurve:
        when(no(self.implicit), ArrayKernel._interpolate, self)
        when(self.implicit, ArrayKernel._take_cubic, self)
        return StepCurve(self._change, self._coefficients)

    def _interpolate(self) -> None:
        """Set the coefficients of the step's curve from DOP853's dense output."""
        self._coefficients = dop853.coefficients(
            self.rhs, self.rhs.span, self._position, self._change, self._stages, self._allowed
        )

    def _take_cubic(self) -> None:
        """Set the coefficients of the step's curve from Radau's collocation polynomial."""
        cubic = self._cubic
        if cubic.ndim > 2:  # other members of the batch may be on DOP853, whose curve has more coefficients
            cubic = np.pad(cubic, ((0, dop853.INTERPOLANT_DEGREE - len(cubic)), (0, 0), (0, 0)))
        self._coefficients = cubic

    def state(self) -> Array:
        return self._state.y

    def components(self) -> Components:
        return self._state

    def dominant_component(self) -> tuple[Count, Each, Each]:
        state = self._state
        return state.dominant, take(state.y, state.dominant), take(state.slope, state.dominant)

    def x_error(self) -> Each:
        return take(self._state.x_error, self._state.dominant)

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
        """Note whether stability, and not accuracy, limited the last step of DOP853."""
        allowed = self._allowed
        state_gap, derivative_gap = (difference / allowed for difference in dop853.last_stages_apart(self._stages))
        third_order = largest(abs(combine(dop853.ERROR_WEIGHTS[2], self._stages)) / allowed)
        self._suits_other = stiffness.is_held_back(
            largest(abs(state_gap)), largest(abs(derivative_gap)), total(state_gap * derivative_gap), third_order
        )

    def _test_implicit(self) -> None:
        """Note whether the last step of Radau was short enough for DOP853 to be stable."""
        radius = self._jacobian.radius if isinstance(self._jacobian, Factorisable) else spectral_radius(self._jacobian)
        self._suits_other = radius * self._change.rate(1.0) < stiffness.EXPLICIT_REACH

    def unsettled(self, s: Each, log_step: Each, tolerance: float) -> Each:
        state = self._state
        power_error = state.drift * (log_step / expm1(log_step))
        # For a component with a finite limit: the way that it has still to go, in allowed errors.
        remaining_change = abs(state.slope) * s / state.allowed
        return largest(
            power_error * np.where(state.power > 1 - LOGARITHM_EXPONENT_BAND, 1 / tolerance, remaining_change)
        )

    def probe(self, position: Position, s: Each, horizon: Each) -> Each:
        return probes.probe(self.rhs, self.rhs.span, self._path(position, s), horizon)

    def attracts(self, position: Position, s: Each, log_distance: Each) -> Mask:
        return probes.attracts(self.rhs, self.rhs.span, self._path(position, s), log_distance)

    def _path(self, position: Position, s: Each) -> probes.Path:
        """Return the path that the fitted laws predict from here to a singularity `s` ahead."""
        return probes.Path(Point(position, self._state.y, self._state.slope), s, self._state.power)
