"""SciPy's steppers, wrapped to report the failures and the work that they would otherwise hide or raise.

The reference solve and the paper's methods step through `ScipyStepper`, which uses `QuickRK45` where it can.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import RK45, DenseOutput, OdeSolver

from .._common import raw_arrays
from .._common.arrays import SMALL_SYSTEM, Array
from .._common.each import INF
from .._common.raw_arrays import Floats
from .._common.scipy_private import (
    RK_MAX_FACTOR,
    RK_MIN_FACTOR,
    RK_SAFETY,
    BreakdownError,
    call_directly,
    is_breakdown,
    release,
    silence,
)
from .._problem.problem import Problem
from .._problem.rhs import IS_COMPILED, MAX_FLOATS, FloatSlopes, RightHandSide, Work
from .._problem.span import Span

# The exceptions by which a stepper may break down; `is_breakdown` tells them from those of `fun`.
_FAILURES = (BreakdownError, ValueError, RuntimeError)


class ScipyStepper:
    """An `OdeSolver` whose steps either advance to a finite state or are said to have failed.

    `fun` counts its own calls. `slope0`, its value at the start, is not computed again. `floats` is `fun` on plain
    floats, for `QuickRK45`. `solver` is None if the stepper broke down while it was being set up, or is closed.
    """

    def __init__(
        self,
        kind: type[OdeSolver],
        fun: Callable[[float, Array], Array],
        span: tuple[float, float],
        y0: Array,
        slope0: Array,
        options: dict[str, Any],
        work: Work,
        floats: FloatSlopes | None = None,
    ) -> None:
        self._work = work
        self._asked = self._njev = self._nlu = self.jacobian_calls = 0
        self._dot_zeros = np.zeros(len(y0)).dot
        self.t = span[0]
        self.y = y0
        self.finished = False

        def counted(t: float, y: Array) -> Array:
            self._asked += 1
            if self._asked == 1 and t == span[0] and y.tobytes() == y0.tobytes():
                return slope0.reshape(y.shape).copy()
            if not math.isfinite(t):  # the stepper would retry for ever
                raise BreakdownError
            return fun(t, y)

        self.solver: Any = None
        try:
            self.solver = kind(counted, span[0], y0, span[1], **options)
        except _FAILURES as error:
            if not is_breakdown(error):
                raise
        self._fun: Callable[[float, Array], Array] | None = fun
        self._step: Any = None if self.solver is None else self.solver.step
        is_plain_state = y0.dtype == float and len(y0) and raw_arrays.is_plain_array(y0)
        is_plain = is_plain_state and span[0] != span[1] and not options.get("vectorized")
        if type(self.solver) is RK45 and is_plain and agrees_with_scipy():
            self._step = QuickRK45(self.solver, fun, floats).step
        silence(self.solver)

    def step(self) -> bool:
        """Take one step, and return whether it succeeded."""
        solver = self.solver
        if solver is None:
            return False
        try:
            self._step()
        except _FAILURES as error:
            if is_breakdown(error):
                return False
            raise
        if self._fun is not None:  # only now, since LSODA asks for the first slope in its first step
            call_directly(solver, self._fun)
            self._fun = None
        status = solver.status
        t = float(solver.t)
        y = solver.y
        if status == "failed" or not self._is_finite(y):  # LSODA accepts NaN and infinity, and steps of no length
            return False
        moved = t != self.t
        self.t = t
        self.y = y
        self.finished = status == "finished"
        return bool(moved or self.finished)

    def _is_finite(self, y: Array) -> bool:
        """Return whether all of `y` is finite.

        A few values are quickest summed as floats. If the sum overflows, the product with zeros decides, since it
        cannot.
        """
        return (len(y) <= SMALL_SYSTEM and sum(y.tolist()) * 0 == 0) or not self._dot_zeros(y)

    def dense_output(self) -> DenseOutput:
        interpolant: DenseOutput = self.solver.dense_output()
        return interpolant

    def report_work(self) -> None:
        """Add the work done since the last report to the counts of the solve."""
        solver = self.solver
        work = self._work
        if solver is None:
            return
        # The calls that an implicit stepper does not count are those of its difference Jacobians.
        uncounted = max(self._asked - solver.nfev, 0) if solver.njev else 0
        work.jacobian_calls += uncounted - self.jacobian_calls
        work.njev += int(solver.njev) - self._njev
        work.nlu += int(solver.nlu) - self._nlu
        self.jacobian_calls = uncounted
        self._njev = int(solver.njev)
        self._nlu = int(solver.nlu)

    def close(self) -> None:
        """Report the last of the work, and release the solver."""
        self.report_work()
        release(self.solver)
        self.solver = self._step = None


class QuickRK45:
    """Takes the steps of SciPy's RK45, bit for bit, in under half the time, by leaving out its wrappers.

    That pays for the check on short regular problems. `step` stands in for that of `solver`, which must have a real
    state and not be at its end. `solver` still holds the state, chooses the first step and gives the dense output.

    Sums of products are left to BLAS, whose rounding we cannot copy. Compiled, the rest is quicker in loops, and a
    small system's inner stages are quicker from `floats`, which is `fun` again.
    """

    _stage: Floats  # these two exist only where it is compiled
    _slope: Floats

    def __init__(self, solver: Any, fun: Callable[[float, Array], Array], floats: FloatSlopes | None = None) -> None:
        self._solver = solver
        self._fun = fun
        self._direction = float(solver.direction)
        slopes = solver.K
        self._n = int(solver.n)
        self._in_loops = IS_COMPILED
        self._floats = floats if IS_COMPILED and self._n <= MAX_FLOATS else None
        self._slopes = raw_arrays.memory_of(slopes.ravel())  # `_all` keeps this memory
        self._stages = [(slopes[:i].T, solver.A[i, :i], solver.C[i], slopes[i]) for i in range(1, len(solver.C))]
        self._all = slopes.T
        self._all_but_last = slopes[:-1].T
        self._first = slopes[0]
        self._last = slopes[-1]
        self._sum = np.empty(self._n)
        self._sum_view = raw_arrays.memory_of(self._sum)
        self._tolerances = np.empty((2, self._n))
        self._tolerances[0] = solver.atol
        self._tolerances[1] = solver.rtol
        self._atol = raw_arrays.memory_of(self._tolerances[0])
        self._rtol = raw_arrays.memory_of(self._tolerances[1])

    def step(self) -> None:
        """Take one step, retrying until its error passes, and update the solver's state and status as SciPy does."""
        solver = self._solver
        direction = self._direction
        x = float(solver.t)
        end = float(solver.t_bound)
        self._y = raw_arrays.memory_of(solver.y)
        shortest = 10 * abs(math.nextafter(x, direction * INF) - x)
        length = float(solver.h_abs)
        longest = float(solver.max_step)
        length = longest if length > longest else max(length, shortest)
        max_factor = RK_MAX_FACTOR
        while not length < shortest:
            x_new = x + length * direction
            if direction * (x_new - end) > 0:
                x_new = end
            h = x_new - x
            self._first[...] = solver.f
            if self._floats is not None and abs(h) < INF:
                self._fill_stages(self._floats, x, h)
            else:
                for earlier, weights, node, row in self._stages:
                    row[...] = self._fun(x + node * h, self._state(earlier, weights, h))
            y_new = self._state(self._all_but_last, solver.B, h)
            self._last[...] = slope = self._fun(raw_arrays.numpy_float(x + h), y_new)
            error = self._error(y_new, h)
            factor = RK_SAFETY * math.pow(error, solver.error_exponent) if error else INF
            if error < 1:
                solver.t_old = x
                solver.y_old = solver.y
                solver.h_previous = h
                solver.h_abs = abs(h) * min(max_factor, factor)
                solver.t = x_new
                solver.y = y_new
                solver.f = slope
                solver.status = "finished" if direction * (x_new - end) >= 0 else "running"
                return
            length = abs(h) * max(RK_MIN_FACTOR, factor)
            max_factor = 1.0
        solver.status = "failed"

    def _fill_stages(self, floats: FloatSlopes, x: float, h: float) -> None:
        """Evaluate the inner stages on plain floats, and write their slopes into the solver's array."""
        first = 0
        for earlier, weights, node, _ in self._stages:
            earlier.dot(weights, self._sum)
            for i in range(self._n):
                self._stage[i] = self._sum_view[i] * h + self._y[i]
            floats.fill(x + node * h, self._stage, self._slope)
            first += self._n
            for i in range(self._n):
                self._slopes[first + i] = self._direction * self._slope[i]

    def _state(self, slopes: Array, weights: Array, h: float) -> Array:
        """Return ``y + h * (slopes @ weights)`` as a new array."""
        slopes.dot(weights, self._sum)
        if not self._in_loops:
            state: Array = self._sum * h + self._solver.y
            return state
        for i in range(self._n):
            self._sum_view[i] = self._sum_view[i] * h + self._y[i]
        return raw_arrays.new_array(self._sum_view, self._n)

    def _error(self, y_new: Array, h: float) -> float:
        """Return the root mean square of the step's error estimate, as a share of the tolerance."""
        error = self._all.dot(self._solver.E, self._sum)
        solver = self._solver
        if self._in_loops:
            self._y_new = raw_arrays.memory_of(y_new)
            for i in range(self._n):
                old = abs(self._y[i])
                new = abs(self._y_new[i])
                self._sum_view[i] *= h
                self._sum_view[i] /= self._atol[i] + max(new, old) * self._rtol[i]
        else:
            error = error * h / (solver.atol + np.maximum(abs(solver.y), abs(y_new)) * solver.rtol)
        return math.sqrt(error.dot(error)) / math.pow(self._n, 0.5)


@cache
def agrees_with_scipy() -> bool:
    """Return whether `QuickRK45` matches the installed SciPy on a problem with rejections and a short last step."""

    def fun(x: float, y: Array) -> Array:
        return np.array([y[1], 3 * (1 - y[0] ** 2) * y[1] - y[0], np.cos(x)])

    problem = Problem(fun, Span(0.0, 5.0), np.array([2.0, 0.0, 1.0]))
    theirs, ours = (RK45(fun, problem.span.start, problem.y0, problem.span.end) for _ in range(2))
    try:
        quick = QuickRK45(ours, fun, RightHandSide(problem, Work()))
        while theirs.status == ours.status == "running" and np.array_equal(theirs.y, ours.y):
            theirs.step()
            quick.step()
        return theirs.status == ours.status and np.array_equal(theirs.dense_output()(4.99), ours.dense_output()(4.99))
    except AttributeError:
        return False
