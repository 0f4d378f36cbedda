"""SciPy's steppers, made to report what they would otherwise hide or raise."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from ._arrays import Array
from ._problem import Problem
from ._scipy import is_breakdown


class _LostError(Exception):
    """The stepper's variable is NaN, which SciPy's steppers would retry for ever."""


class Stepper:
    """An `OdeSolver` whose steps either advance to a finite state or are said to have failed.

    `slope0`, the derivative at the start, is known already and is not computed again.
    """

    def __init__(
        self,
        problem: Problem,
        kind: type[OdeSolver],
        fun: Callable[[Any, Array], Array],
        span: tuple[float, float],
        y0: Array,
        slope0: Array,
        options: dict[str, Any],
    ) -> None:
        self._problem = problem
        self._asked = self._accounted = self._njev = self._nlu = 0
        self._zeros = np.zeros(len(y0))
        self.t, self.y = span[0], y0
        self.finished = False
        self.failure: str | None = None
        self.finite = True  # whether the last slope was

        def watched(t: Any, y: Array) -> Array:
            self._asked += 1
            if self._asked == 1 and t == span[0] and np.array_equal(y.ravel(), y0):
                self._last = slope0.reshape(y.shape).copy()
            elif t != t:
                raise _LostError
            else:
                self._last = fun(t, y)
            return self._last

        self._last = slope0
        try:
            self.solver: Any = kind(watched, span[0], y0, span[1], **options)
        except (_LostError, ValueError, RuntimeError) as error:
            self._broke_down(error)
            self.solver = None

    def step(self) -> bool:
        """Take one step, and say whether it succeeded."""
        if self.failure is not None:
            return False
        solver = self.solver
        try:
            message = solver.step()
        except (_LostError, ValueError, RuntimeError) as error:
            return self._broke_down(error)
        self.finished = solver.status == "finished"
        if solver.status == "failed":
            self.finite = bool(np.isfinite(self._last).all())
            self.failure = message or "The stepper failed."
        elif self._zeros.dot(solver.y) != 0:  # a quick test for NaN and infinity
            self.finite, self.failure = False, "The state is not finite."
        elif solver.t == self.t and not self.finished:
            self.failure = "The step has no length."
        else:
            self.t, self.y = solver.t, solver.y
        return self.failure is None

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
        """Settle, and free the stepper's memory now: its closures would keep it until a collection."""
        self.settle()
        if self.solver is not None:
            vars(self.solver).clear()
            self.solver = None

    def _broke_down(self, error: Exception) -> bool:
        if error is self._problem.user_error or not (isinstance(error, _LostError) or is_breakdown(error)):
            raise error
        self.finite, self.failure = False, "The stepper met a value that is not finite."
        return False
