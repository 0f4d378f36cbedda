"""The steps of SciPy's RK45, bit for bit, in under half the time: the same operations without their wrappers.

That pays for the check on short regular problems. SciPy's object still holds the state,
chooses the first step and gives the dense output.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import RK45

from .._common.arrays import Array
from .._common.each import INF
from .._common.scipy_private import RK_MAX_FACTOR, RK_MIN_FACTOR, RK_SAFETY
from .._problem.problem import Problem
from .._problem.rhs import IS_COMPILED, MAX_FLOATS, Floats, FloatSlopes, RightHandSide, Work
from .._problem.span import Span


class QuickRK45:
    """`step` stands in for that of `solver`, which has a real state and is not at its end.

    Sums of products are left to BLAS, whose rounding we cannot copy. Compiled, the rest is quicker in loops,
    and a small system's inner stages are quicker from `floats`, which is `fun` again.
    """

    _stage: Floats  # these two exist only where it is compiled
    _slope: Floats

    def __init__(self, solver: Any, fun: Callable[[float, Array], Array], floats: FloatSlopes | None = None) -> None:
        self._solver, self._fun, self._direction = solver, fun, float(solver.direction)
        slopes, self._n, self._in_loops = solver.K, int(solver.n), IS_COMPILED
        self._floats, self._slopes = floats if IS_COMPILED and self._n <= MAX_FLOATS else None, slopes.ravel()
        self._stages = [(slopes[:i].T, solver.A[i, :i], solver.C[i], slopes[i]) for i in range(1, len(solver.C))]
        self._all, self._all_but_last, self._first, self._last = slopes.T, slopes[:-1].T, slopes[0], slopes[-1]
        self._sum, atol, rtol = np.empty((3, self._n))
        atol[:], rtol[:] = solver.atol, solver.rtol
        self._sum_view, self._atol, self._rtol = self._sum, atol, rtol

    def step(self) -> None:
        solver, direction = self._solver, self._direction
        x, end, self._y = float(solver.t), float(solver.t_bound), solver.y
        shortest = 10 * abs(math.nextafter(x, direction * INF) - x)
        length, longest = float(solver.h_abs), float(solver.max_step)
        length, most = longest if length > longest else max(length, shortest), RK_MAX_FACTOR
        while not length < shortest:
            x_new = x + length * direction
            x_new = end if direction * (x_new - end) > 0 else x_new
            h, self._first[...] = x_new - x, solver.f
            if self._floats is not None and abs(h) < INF:
                self._fill_stages(self._floats, x, h)
            else:
                for earlier, weights, node, row in self._stages:
                    row[...] = self._fun(x + node * h, self._state(earlier, weights, h))
            y_new = self._state(self._all_but_last, solver.B, h)
            self._last[...] = slope = self._fun(np.float64(x + h), y_new)
            error = self._error(y_new, h)
            factor = RK_SAFETY * math.pow(error, solver.error_exponent) if error else INF
            if error < 1:
                solver.t_old, solver.y_old, solver.h_previous, solver.h_abs = x, solver.y, h, abs(h) * min(most, factor)
                solver.t, solver.y, solver.f = x_new, y_new, slope
                solver.status = "finished" if direction * (x_new - end) >= 0 else "running"
                return
            length, most = abs(h) * max(RK_MIN_FACTOR, factor), 1.0
        solver.status = "failed"

    def _fill_stages(self, floats: FloatSlopes, x: float, h: float) -> None:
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
        slopes.dot(weights, self._sum)
        if not self._in_loops:
            state: Array = self._sum * h + self._solver.y
            return state
        for i in range(self._n):
            self._sum_view[i] = self._sum_view[i] * h + self._y[i]
        return self._sum.copy()

    def _error(self, y_new: Array, h: float) -> float:
        """As a share of the tolerance."""
        error, solver = self._all.dot(self._solver.E, self._sum), self._solver
        if self._in_loops:
            self._y_new = y_new
            for i in range(self._n):
                old, new = abs(self._y[i]), abs(self._y_new[i])
                self._sum_view[i] *= h
                self._sum_view[i] /= self._atol[i] + (old if old > new else new) * self._rtol[i]
        else:
            error = error * h / (solver.atol + np.maximum(abs(solver.y), abs(y_new)) * solver.rtol)
        return math.sqrt(error.dot(error)) / math.pow(self._n, 0.5)


@cache
def agrees_with_scipy() -> bool:
    """Whether the installed SciPy still steps in this way, on a problem that has rejections and a last short step."""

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
