"""Present the user's equation as a real first-order system, whose calls are counted and are safe on trial steps.

Every stepper of a single solve calls `fun` through a `RightHandSide`: with arrays, or for a small system with plain
floats, through `fill`. This module is compiled, with the C types in rhs.pxd.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from .._common import raw_arrays
from .._common.arrays import HUGE, Array, as_real
from .._common.each import Each
from .._common.raw_arrays import Floats
from .._common.scipy_private import BreakdownError
from .problem import Problem
from .span import Point, Position
from .user_functions import OUT_OF_RANGE, derivatives, first_derivatives, stands_for_nan

IS_COMPILED = not __file__.endswith((".py", ".pyc"))
# Up to this many components, plain floats are quicker than arrays. The .pxd files make room for the larger number.
MAX_FLOATS = 64 if IS_COMPILED else 12

# One call in this many is watched, to see whether `fun` changes its argument. No stepper has a multiple of this number
# as its count of stages, so every stage is watched in turn.
CALLS_PER_WATCH = 5
# At first, one call in this many is also kept as a sample, to be made again later.
FIRST_SAMPLE_GAP = 7 * CALLS_PER_WATCH
# When this many samples are held, every other one is dropped and the gap is doubled.
MAX_KEPT_CALLS = 24
# What `fun` may raise on a trial step that has gone astray: a range error, a failed guard (AssertionError), or an inner
# iteration that fails (RuntimeError). The last counts as such only once solve_ivp's steps have got through.
TRIAL_STEP_ERRORS = (*OUT_OF_RANGE, AssertionError, RuntimeError)


class BudgetSpentError(Exception):
    """Raised in place of a call of `fun` that would exceed `max_nfev`."""


class Work:
    """The counts of what a solve has spent over all of its runs, and the `limit` on its calls of `fun`."""

    def __init__(self, max_nfev: int | None = None) -> None:
        self.limit = math.inf if max_nfev is None else float(max_nfev)
        self.calls = 0  # of `fun`
        self.jacobian_calls = 0  # spent on differences; solve_ivp leaves them out of nfev
        self.njev = 0  # evaluations of the Jacobian
        self.nlu = 0  # LU factorisations

    def spend(self) -> None:
        """Count one call of `fun`, or raise `BudgetSpentError` if none is left."""
        if self.calls >= self.limit:
            raise BudgetSpentError
        self.calls += 1


class FloatSlopes:
    """The base of right-hand sides that the scalar steppers can call with `size` plain floats."""

    def __init__(self, size: int) -> None:
        self._size = size

    def array(self, values: Floats) -> Array:
        """Return the values as a new NumPy array."""
        return raw_arrays.new_array(values, self._size)

    def fill(self, x: float, y: Floats, slope: Floats) -> None:
        """Put the derivatives along the direction of travel into `slope`."""
        raise NotImplementedError


class RightHandSide(FloatSlopes):
    """The user's `fun` as a function of x and a real state, which gives the slope along the direction of travel.

    Every way of calling it gives NaN where the state is outside the domain of `fun`. If `bounded`, x is kept within
    the span. If `checked`, a fault of `fun` at the start is raised, with advice. The attributes record how `fun`
    behaves:

    - `f0` is dy/dx at the start, and `first_state` is y0 as that first call left it.
    - `refusal` is the exception with which `fun` last gave no value, unless that merely stood for NaN.
    - `is_lenient` is set by the driver while a RuntimeError, too, is to count as a refusal.
    - `written` is the most by which `fun` has been seen to change each component of its argument, or None.
    - `samples` holds x, y and the value of some evenly spread calls, with which `changes` tests `fun` for memory.
    """

    _values: Floats  # a scratch array, which exists only in the compiled build

    def __init__(self, problem: Problem, work: Work, bounded: bool = True, checked: bool = True) -> None:
        FloatSlopes.__init__(self, problem.y0.size * problem.parts)
        self.problem = problem
        self.span = problem.span
        self.work = work
        self._fun = problem.fun
        self._args = problem.args
        self._direction = problem.span.direction
        self._constructor_flags = (bounded, checked)  # for pickling

        low, high = problem.span.bounds if bounded else (-HUGE, HUGE)
        self._low = max(low, -HUGE)
        self._high = min(high, HUGE)
        self._lower_derivatives = self._size - self._size // problem.order  # the number that `fun` may leave out
        self._is_plain = not (problem.is_complex or problem.vectorized)  # whether `fun` takes a real state as it is
        # In C, going by way of floats is quicker than np.array or a copy.
        self._copies_floats = IS_COMPILED and self._is_plain and self._size <= MAX_FLOATS
        self._argument = np.empty(self._size)  # the array that `fill` last passed to `fun`
        self._own_references = raw_arrays.count_references(self._argument)

        self.refusal: Exception | None = None
        self.is_lenient = False
        self.samples: list[tuple[Each, Array, Array]] = []
        self.written: Array | None = None
        self._calls = 0
        self._sample_gap = FIRST_SAMPLE_GAP

        self.first_state = problem.y0.copy()
        if checked:
            work.spend()
            y0 = self.first_state[:, None] if problem.vectorized else self.first_state
            self.f0 = first_derivatives(problem.fun, self.span.start, y0, problem.order, problem.args).ravel()
        else:
            self.f0 = self.slope(np.float64(self.span.start), self.first_state)
        # Zero times a value is nonzero only if that value is NaN or infinite.
        self.is_finite_at_start = not np.count_nonzero(self.f0 * 0 * problem.y0)
        if self.first_state.tobytes() != problem.y0.tobytes():
            self.written = abs(self.first_state - problem.y0).astype(problem.y0.dtype)

    def __reduce__(self) -> tuple[object, ...]:
        return RightHandSide, (self.problem, Work(), *self._constructor_flags)

    def start(self) -> Point:
        """Return the initial point, with its real state and its slope along the direction of travel."""
        slope = as_real(self.f0)
        return Point(Position(self.span.start, 0.0), as_real(self.problem.y0), slope if self._direction > 0 else -slope)

    def __call__(self, x: Each, y: Array) -> Array:
        if self.written is not None:
            y = y.copy()  # our own runs keep their states as they made them
        slope = self.slope(x, y) if self._is_plain else as_real(self.slope(x, self.problem.native(y)))
        return slope if self._direction > 0 else -slope

    def slope(self, x: Each, y: Array) -> Array:
        """Return dy/dx for one state in the user's form, which may be complex."""
        if not abs(float(x)) <= HUGE:
            return y * np.nan
        return self.evaluate(x, y[:, None])[:, 0] if self.problem.vectorized else self.evaluate(x, y)

    def evaluate(self, x: Each, y: Array) -> Array:
        """Return dy/dx in a new array shaped like `y`, where `y` has the shape that `fun` takes."""
        float_x = float(x)
        if not self._low <= float_x <= self._high:  # rounding can take a last stage an ulp too far
            if not abs(float_x) <= HUGE:  # SciPy's steppers would retry for ever
                raise BreakdownError
            x = self._high if float_x > self._high else self._low
        returned = self._call(x, y if raw_arrays.is_plain_array(y) else y.copy())
        f = self._from_floats(returned)
        if f is not None:
            return f
        f = self._snapshot(returned, y)
        if f.dtype is y.dtype and f.shape == y.shape:
            return f
        return derivatives(returned, y, self.problem.order)

    def _from_floats(self, returned: object) -> Array | None:
        """Return one float for each component as a new array, where that is quick. Otherwise return None."""
        if self._copies_floats and raw_arrays.read(returned, self._values, self._size):
            return self.array(self._values)
        return None

    def _snapshot(self, returned: object, y: Array) -> Array:
        """Return a copy of what `fun` returned, as an array of whatever shape it has."""
        f = self._from_floats(returned)
        if f is not None:
            return f
        if type(returned) is ndarray:
            return returned.copy()
        try:
            return np.array(returned)
        except ValueError:  # scalars mixed with arrays
            return derivatives(returned, y, self.problem.order)

    def fill(self, x: float, y: Floats, slope: Floats) -> None:
        """Put the derivatives along the direction of travel into `slope`."""
        size = self._size
        direction = self._direction
        self._argument = raw_arrays.refilled(self._argument, self._own_references, y, size)
        state = self._argument
        if x > self._high:
            x = self._high
        elif x < self._low:
            x = self._low
        if self._is_plain:
            returned = self._call(raw_arrays.numpy_float(x), state)
        else:
            returned = self(raw_arrays.numpy_float(x), state)
            direction = 1.0  # that call has applied it

        # Three ways to read the value follow, from the quickest to the most general.
        if raw_arrays.read(returned, slope, size):
            if direction < 0:
                for i in range(size):
                    slope[i] = -slope[i]
        elif not self._fill_from_numbers(returned, y, direction, slope):
            values = derivatives(returned, state, self.problem.order).tolist()
            for i in range(size):
                slope[i] = direction * float(values[i])

    def _fill_from_numbers(self, returned: object, y: Floats, direction: float, slope: Floats) -> bool:
        """Fill `slope` if `fun` gave floats or ints, for all derivatives or the highest. Return whether it did."""
        size = self._size
        values = returned.tolist() if type(returned) is ndarray else returned
        numbers = values if type(values) is list or type(values) is tuple else [values]
        highest = size - self._lower_derivatives
        if self._lower_derivatives and len(numbers) == highest:
            numbers = [y[i] for i in range(highest, size)] + list(numbers)
        if len(numbers) != size:
            return False
        for i in range(size):
            number = numbers[i]
            if not (isinstance(number, float) or type(number) is int):
                return False
            slope[i] = direction * float(number)
        return True

    def sample_densely(self) -> None:
        """Keep samples more often, for a stepper that may make few calls."""
        self._sample_gap = min(self._sample_gap, 2 * CALLS_PER_WATCH)

    def changes(self, samples: list[tuple[Each, Array, Array]]) -> Iterator[tuple[int, Array]]:
        """Repeat the sampled calls, and yield the index and the new value of each whose value has changed."""
        # The calls are made last first. In their first order, a `fun` with a memory could retrace its values.
        for i in range(len(samples) - 1, -1, -1):
            x, y, old_value = samples[i]
            new_value = self._snapshot(self._call(x, y.copy()), y)
            if new_value.tobytes() != old_value.tobytes():
                yield i, new_value

    def _call(self, x: Each, y: Array) -> object:
        """Count a call of `fun` and return its value as it is, or NaN if `fun` refuses the state."""
        work = self.work
        if work.calls >= work.limit:
            raise BudgetSpentError
        work.calls += 1
        self._calls += 1
        try:
            if self._calls % CALLS_PER_WATCH == 0:
                return self._watch(x, y)
            return self._fun(x, y, *self._args) if self._args else self._fun(x, y)
        except TRIAL_STEP_ERRORS as error:
            if isinstance(error, RuntimeError) and not self.is_lenient:
                raise
            if np.isfinite(y).all():  # the later stages of a step that has failed are NaN, and tell nothing
                self.refusal = None if stands_for_nan(error, y) else error
            return np.full_like(y, np.nan)

    def _watch(self, x: Each, y: Array) -> object:
        """Call `fun`, note any change that it makes to `y`, and keep the call as a sample if one is due."""
        before = y.tobytes()
        returned = self._fun(x, y, *self._args) if self._args else self._fun(x, y)
        if y.tobytes() != before:
            change = np.nan_to_num(abs(y.ravel() - np.frombuffer(before, y.dtype))).astype(y.dtype)
            self.written = change if self.written is None else np.maximum(self.written, change)
        elif self._calls % self._sample_gap == 0:
            self.samples.append((x, y.copy(), self._snapshot(returned, y)))
            if len(self.samples) >= MAX_KEPT_CALLS:
                self.samples = self.samples[::2]
                self._sample_gap *= 2
        return returned
