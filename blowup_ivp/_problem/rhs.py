"""The user's equation as a first-order system that is counted, checked and safe on trial steps."""

import math
import sys
from collections.abc import Callable, Iterator
from itertools import chain, repeat
from typing import TypeAlias

import numpy as np
from numpy import float64, ndarray

from .._common.arrays import HUGE, Array, as_real, doubles
from .._common.each import Each
from .._common.scipy_private import BreakdownError
from .problem import Problem
from .span import Point, Position
from .user_functions import OUT_OF_RANGE, derivatives, first_derivatives, stands_for_nan

Floats: TypeAlias = list[float]
"""A value for each component of a small system: a list, which the compiler makes a C array."""

IS_COMPILED = not __file__.endswith((".py", ".pyc"))
# Up to this many components, plain floats are quicker than arrays. The .pxd files make room for the larger number.
MAX_FLOATS = 64 if IS_COMPILED else 12


# One call in this many is watched for a change of its argument; no stepper has a multiple of it as its stages.
WATCH_EVERY = 5
# One in this many is also kept, to be made again. When so many are held, half are dropped, and half as many taken.
FIRST_SAMPLE_GAP, MAX_SAMPLES = 7 * WATCH_EVERY, 24
# What else `fun` may raise on a trial step that has gone astray: a guard, or an inner iteration that fails. The second
# counts as that only once solve_ivp's steps have got through.
ASTRAY = (*OUT_OF_RANGE, AssertionError, RuntimeError)
# A length that any platform allows, and that a solve rarely gets to the end of.
LONG_ARRAY = 2**20

getrefcount: Callable[[object], int]  # exists only where it is compiled


class BudgetSpentError(Exception):
    """`max_nfev` has run out."""


class Work:
    """What a solve has spent, over all of its runs."""

    def __init__(self, max_nfev: int | None = None) -> None:
        self.limit = math.inf if max_nfev is None else float(max_nfev)
        self.calls = 0
        self.jacobian_calls = 0  # spent on differences; solve_ivp leaves them out of nfev
        self.njev = 0
        self.nlu = 0

    def spend(self) -> None:
        if self.calls >= self.limit:
            raise BudgetSpentError
        self.calls += 1


class FloatSlopes:
    """What the scalar kernel steps: a right-hand side that works on plain floats, `size` of them."""

    def __init__(self, size: int) -> None:
        self._size, self._blank = size, np.empty(size)
        self._blank_view = doubles(self._blank)

    def array(self, values: Floats) -> Array:
        size, i = self._size, 0
        while i < size:  # quicker than a range when interpreted
            self._blank_view[i] = values[i]
            i += 1
        return self._blank.copy()  # copying a filled array is the quickest way to make one

    def fill(self, x: float, y: Floats, slope: Floats) -> None:
        """Put the derivatives along the direction of travel into `slope`."""
        raise NotImplementedError


class RightHandSide(FloatSlopes):
    """Called with x and a real state, gives its derivative along the direction of travel.

    Every way of calling it gives NaN where the state is out of the range of `fun`. If `bounded`, x is
    kept within the span. If `checked`, a fault of `fun` at the start is raised, with advice.

    `samples` holds x, y and the value of some calls, evenly spread. `written` is the most by which `fun` has
    been seen to change each component of its argument, if at all, and `first_state` is y0 as the first call left it.
    """

    _values: Floats  # exists only where it is compiled

    def __init__(self, problem: Problem, work: Work, bounded: bool = True, checked: bool = True) -> None:
        self.problem, self.span, self.work = problem, problem.span, work
        self.refusal: Exception | None = None  # why `fun` last gave no value, if not for arithmetic
        self._fun, self._args, self._direction = problem.fun, problem.args, problem.span.direction
        self._low, self._high = problem.span.bounds if bounded else (-HUGE, HUGE)
        self._low, self._high = max(self._low, -HUGE), min(self._high, HUGE)
        FloatSlopes.__init__(self, problem.y0.nbytes // 8)
        self._lower = self._size - self._size // problem.order  # derivatives that `fun` may leave out
        self._plain = not (problem.is_complex or problem.vectorized)
        self._copies_floats = IS_COMPILED and self._plain  # in C that is quicker than np.array
        # `fun` gets x as a NumPy scalar. The quickest way to make one is to iterate over an array that repeats a cell.
        cell = np.empty(1)
        self._x_view, self._xs = doubles(cell), chain.from_iterable(repeat(ndarray(LONG_ARRAY, float, cell, 0, (0,))))
        # Compiled, it is quicker still to pass one array again and again, for as long as nobody else refers to it.
        self._argument = np.empty(self._size)
        self._argument_view = doubles(self._argument)
        self._reuses = self._copies_floats and sys.implementation.name == "cpython"
        self._references = getrefcount(self._argument) if self._reuses else 0  # noqa: F821

        self.samples: list[tuple[Each, Array, Array]] = []
        self.written: Array | None = None
        self.is_lenient, self._calls, self._sample_gap = False, 0, FIRST_SAMPLE_GAP
        self._arguments, self.first_state = (bounded, checked), problem.y0.copy()
        if checked:
            work.spend()
            y0 = self.first_state[:, None] if problem.vectorized else self.first_state
            self.f0 = first_derivatives(problem.fun, self.span.start, y0, problem.order, problem.args).ravel()
        else:
            self.f0 = self.slope(np.float64(self.span.start), self.first_state)
        self.is_finite_at_start = not np.count_nonzero(self.f0 * 0 * problem.y0)
        if self.first_state.tobytes() != problem.y0.tobytes():
            self.written = abs(self.first_state - problem.y0).astype(problem.y0.dtype)

    def __reduce__(self) -> tuple[object, ...]:
        return RightHandSide, (self.problem, Work(), *self._arguments)

    def start(self) -> Point:
        slope = as_real(self.f0)
        return Point(Position(self.span.start, 0.0), as_real(self.problem.y0), slope if self._direction > 0 else -slope)

    def __call__(self, x: Each, y: Array) -> Array:
        slope = self.slope(x, y) if self._plain else as_real(self.slope(x, self.problem.native(y)))
        return slope if self._direction > 0 else -slope

    def slope(self, x: Each, y: Array) -> Array:
        """dy/dx for one of the user's states."""
        if not abs(float(x)) <= HUGE:
            return y * np.nan
        return self.evaluate(x, y[:, None])[:, 0] if self.problem.vectorized else self.evaluate(x, y)

    def evaluate(self, x: Each, y: Array) -> Array:
        """dy/dx in a new array shaped like `y`, which is as `fun` takes it."""
        at = float(x)
        if not self._low <= at <= self._high:  # rounding can take a last stage an ulp too far
            if not abs(at) <= HUGE:  # SciPy's steppers would retry for ever
                raise BreakdownError
            x = self._high if at > self._high else self._low
        returned = self._call(x, y if y.flags.carray else y.copy())
        if (f := self._from_floats(returned)) is not None:
            return f
        f = self._snapshot(returned, y)
        return f if f.dtype is y.dtype and f.shape == y.shape else derivatives(returned, y, self.problem.order)

    def _from_floats(self, returned: object) -> Array | None:
        """An array of what `fun` returned, if that is a list of floats and this is the quick way."""
        is_quick = self._copies_floats and self._size <= MAX_FLOATS
        if not (is_quick and type(returned) is list and self._copy_floats(returned, self._values)):
            return None
        return self.array(self._values)

    def _snapshot(self, returned: object, y: Array) -> Array:
        """A copy of what `fun` returned, in whatever shape."""
        if type(returned) is ndarray:
            return returned.copy()
        if (f := self._from_floats(returned)) is not None:
            return f
        try:
            return np.array(returned)
        except ValueError:  # scalars mixed with arrays
            return derivatives(returned, y, self.problem.order)

    def _copy_floats(self, values: list[object], floats: Floats) -> bool:
        """Put them into `floats`, if they are a float for each component."""
        if len(values) != self._size:
            return False
        for i in range(self._size):
            value = values[i]
            if not (type(value) is float64 or isinstance(value, float)):
                return False
            floats[i] = value
        return True

    def fill(self, x: float, y: Floats, slope: Floats) -> None:
        size, direction = self._size, self._direction
        if self._reuses:
            references = getrefcount(self._argument)  # noqa: F821
            self._reuses = references <= self._references  # or else `fun` has kept it
        if self._reuses:
            state = self._argument
            for i in range(size):
                self._argument_view[i] = y[i]
        else:
            state = self.array(y)
        self._x_view[0] = self._high if x > self._high else self._low if x < self._low else x
        if self._plain:
            returned = self._call(next(self._xs), state)
        else:
            returned, direction = self(next(self._xs), state), 1.0
        values = returned.tolist() if type(returned) is ndarray else returned
        if self._copies_floats and type(values) is list and self._copy_floats(values, slope):
            for i in range(size):
                slope[i] *= direction
            return
        if type(values) is not list and type(values) is not tuple:
            values = [values]
        if self._lower and len(values) == size - self._lower:
            values = [y[i] for i in range(size - self._lower, size)] + list(values)
        if len(values) == size:
            i = 0
            while i < size:
                value = values[i]
                if type(value) is float:
                    slope[i] = direction * value
                elif isinstance(value, float) or type(value) is int:
                    slope[i] = direction * float(value)
                else:
                    break
                i += 1
            else:
                return
        values = derivatives(returned, state, self.problem.order).tolist()
        for i in range(size):
            slope[i] = direction * float(values[i])

    def sample_densely(self) -> None:
        """For a stepper that may make few calls."""
        self._sample_gap = min(self._sample_gap, 2 * WATCH_EVERY)

    def changes(self, samples: list[tuple[Each, Array, Array]]) -> Iterator[tuple[int, Array]]:
        """Make these calls again. Gives the index and the new value of each whose value has changed."""
        for i in range(len(samples) - 1, -1, -1):  # in order, they could retrace a memory
            x, y, then = samples[i]
            now = self._snapshot(self._call(x, y.copy()), y)
            if now.tobytes() != then.tobytes():
                yield i, now

    def _call(self, x: Each, y: Array) -> object:
        work = self.work
        if work.calls >= work.limit:
            raise BudgetSpentError
        work.calls += 1
        self._calls += 1
        try:
            if self._calls % WATCH_EVERY == 0:
                return self._watch(x, y)
            return self._fun(x, y, *self._args) if self._args else self._fun(x, y)
        except ASTRAY as error:
            if isinstance(error, RuntimeError) and not self.is_lenient:
                raise
            self.refusal = None if stands_for_nan(error, y) else error
            return np.full_like(y, np.nan)

    def _watch(self, x: Each, y: Array) -> object:
        before = y.tobytes()
        returned = self._fun(x, y, *self._args) if self._args else self._fun(x, y)
        if y.tobytes() != before:
            change = np.nan_to_num(abs(y.ravel() - np.frombuffer(before, y.dtype))).astype(y.dtype)
            self.written = change if self.written is None else np.maximum(self.written, change)
        elif self._calls % self._sample_gap == 0:
            self.samples.append((x, y.copy(), self._snapshot(returned, y)))
            if len(self.samples) >= MAX_SAMPLES:
                self.samples, self._sample_gap = self.samples[::2], 2 * self._sample_gap
        return returned
