"""The steps of SciPy's RK45, bit for bit, in half the time: the same operations without their wrappers.

That pays for our monitor and checks on short regular problems. SciPy's object still holds the state,
chooses the first step and gives the dense output.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import RK45

from .._common.arrays import Array
from .._common.scipy_private import RK_MAX_FACTOR, RK_MIN_FACTOR, RK_SAFETY


class QuickRK45:
    """`step` stands in for that of `solver`, which has a real state and is not at its end."""

    def __init__(self, solver: Any, fun: Callable[[Any, Array], Array]) -> None:
        self._solver, self._fun, self._direction = solver, fun, float(solver.direction)
        slopes, self._size = solver.K, abs(solver.y)
        self._stages = [(slopes[:i].T, solver.A[i, :i], solver.C[i], slopes[i]) for i in range(1, len(solver.C))]
        self._all, self._all_but_last = slopes.T, slopes[:-1].T

    def step(self) -> None:
        solver, direction = self._solver, self._direction
        x, end = float(solver.t), solver.t_bound
        shortest = 10 * abs(math.nextafter(solver.t, direction * math.inf) - solver.t)
        length = float(solver.max_step if solver.h_abs > solver.max_step else max(solver.h_abs, shortest))
        most = RK_MAX_FACTOR
        while not length < shortest:
            x_new = x + length * direction
            x_new = end if direction * (x_new - end) > 0 else x_new
            h = x_new - x
            y_new, slope, size, error = self._attempt(x, h)
            factor = RK_SAFETY * error**solver.error_exponent if error else math.inf
            if error < 1:
                solver.t_old, solver.y_old, solver.h_previous, solver.h_abs = x, solver.y, h, abs(h) * min(most, factor)
                solver.t, solver.y, solver.f, self._size = x_new, y_new, slope, size
                solver.status = "finished" if direction * (x_new - end) >= 0 else "running"
                return
            length, most = abs(h) * max(RK_MIN_FACTOR, factor), 1.0
        solver.status = "failed"

    def _attempt(self, x: float, h: float) -> tuple[Array, Array, Array, Any]:
        """The new state, its slope and its size, and the error as a share of the tolerance."""
        solver, fun, length = self._solver, self._fun, np.array(h)  # a float would be converted at every use
        y, solver.K[0] = solver.y, solver.f
        for earlier, weights, node, row in self._stages:
            state = earlier.dot(weights)
            state *= length
            state += y
            row[...] = fun(x + node * h, state)
        y_new = self._all_but_last.dot(solver.B)
        y_new *= length
        y_new += y
        solver.K[-1] = slope = fun(np.float64(x + h), y_new)
        size, error = abs(y_new), self._all.dot(solver.E)
        error *= length
        error /= solver.atol + np.maximum(self._size, size) * solver.rtol
        return y_new, slope, size, math.sqrt(error.dot(error)) / len(y) ** 0.5


@cache
def agrees_with_scipy() -> bool:
    """Whether the installed SciPy still steps in this way, on a problem that has rejections and a last short step."""

    def fun(x: float, y: Array) -> Array:
        return np.array([y[1], 3 * (1 - y[0] ** 2) * y[1] - y[0], np.cos(x)])

    theirs, ours = (RK45(fun, 0.0, np.array([2.0, 0.0, 1.0]), 5.0) for _ in range(2))
    try:
        quick = QuickRK45(ours, fun)
        while theirs.status == ours.status == "running" and np.array_equal(theirs.y, ours.y):
            theirs.step()
            quick.step()
        return theirs.status == ours.status and np.array_equal(theirs.dense_output()(4.99), ours.dense_output()(4.99))
    except AttributeError:
        return False
