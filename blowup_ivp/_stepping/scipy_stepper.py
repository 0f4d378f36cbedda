"""SciPy's steppers, made to report what they would otherwise hide or raise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from .._common.arrays import HUGE, Array
from .._common.scipy_private import call_directly, is_breakdown, release
from .._problem.problem import Problem


class _LostError(Exception):
    """The stepper's variable is NaN or infinite, which SciPy's steppers would retry for ever."""


class Stepper:
    """An `OdeSolver` whose steps either advance to a finite state or are said to have failed.

    `slope0`, the derivative at the start, is not computed again if it is given.
    """

    def __init__(
        self,
        problem: Problem,
        kind: type[OdeSolver],
        fun: Callable[[Any, Array], Array],
        span: tuple[float, float],
        y0: Array,
        slope0: Array | None,
        options: dict[str, Any],
    ) -> None:
        self._problem = problem
        self._asked = self._accounted = self._njev = self._nlu = 0
        self._zeros = np.zeros(len(y0))
        self.t, self.y = span[0], y0
        self.finished = False

        low, high = max(min(span), -HUGE), min(max(span), HUGE)

        def watched(t: Any, y: Array) -> Array:
            self._asked += 1
            if self._asked == 1 and slope0 is not None and t == span[0] and np.array_equal(y.ravel(), y0):
                return slope0.reshape(y.shape).copy()
            if not low <= t <= high:  # rounding can take a last stage an ulp too far
                if not math.isfinite(t):
                    raise _LostError
                t = min(max(t, low), high)
            return fun(t, y)

        try:
            self.solver: Any = kind(watched, span[0], y0, span[1], **options)
            call_directly(self.solver, watched)
        except (_LostError, ValueError, RuntimeError) as error:
            self._forgive(error)
            self.solver = None

    def step(self) -> bool:
        """Take one step, and say whether it succeeded."""
        solver = self.solver
        if solver is None:
            return False
        try:
            solver.step()
        except (_LostError, ValueError, RuntimeError) as error:
            self._forgive(error)
            return False
        self.finished = solver.status == "finished"
        # The product is a quick test for NaN and infinity. LSODA accepts both, and steps of no length.
        if solver.status == "failed" or self._zeros.dot(solver.y) != 0:
            return False
        moved, self.t, self.y = solver.t != self.t, solver.t, solver.y
        return bool(moved or self.finished)

    def dense_output(self) -> DenseOutput:
        interpolant: DenseOutput = self.solver.dense_output()
        return interpolant

    def settle(self) -> None:
        """Add the work done since the last call to the problem's counts."""
        solver, problem = self.solver, self._problem
        if solver is None:
            return
        # The calls that an implicit stepper does not count are those of its difference Jacobians.
        uncounted = self._asked - solver.nfev if solver.njev else 0
        problem.jacobian_calls += uncounted - self._accounted
        problem.njev += int(solver.njev) - self._njev
        problem.nlu += int(solver.nlu) - self._nlu
        self._accounted, self._njev, self._nlu = uncounted, int(solver.njev), int(solver.nlu)

    def close(self) -> None:
        """Settle, and let the stepper go."""
        self.settle()
        release(self.solver)
        self.solver = None

    def _forgive(self, error: Exception) -> None:
        """Raise again an exception that is not a stepper's way of failing."""
        if error is self._problem.user_error or not (isinstance(error, _LostError) or is_breakdown(error)):
            raise error
