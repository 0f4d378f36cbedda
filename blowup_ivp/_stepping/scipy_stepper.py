"""SciPy's steppers, made to report what they would otherwise hide or raise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import RK45, DenseOutput, OdeSolver

from .._common.arrays import SMALL_SYSTEM, Array
from .._common.scipy_private import BreakdownError, call_directly, is_breakdown, release, silence
from .._problem.rhs import FloatSlopes, Work
from .quick_rk45 import QuickRK45, agrees_with_scipy

_FAILURES = (BreakdownError, ValueError, RuntimeError)


class ScipyStepper:
    """An `OdeSolver` whose steps either advance to a finite state or are said to have failed.

    `fun` counts its own calls. `slope0`, its value at the start, is not computed again. See `QuickRK45` for `floats`.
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
        self.t, self.y = span[0], y0
        self.finished = False

        def counted(t: float, y: Array) -> Array:
            self._asked += 1
            if self._asked == 1 and t == span[0] and y.tobytes() == y0.tobytes():
                return slope0.reshape(y.shape).copy()
            if not math.isfinite(t):  # it would retry for ever
                raise BreakdownError
            return fun(t, y)

        self.solver: Any = None
        try:
            self.solver = kind(counted, span[0], y0, span[1], **options)
        except _FAILURES as error:
            if not is_breakdown(error):
                raise
        self._fun: Callable[[float, Array], Array] | None = fun
        self._step: Any = self.solver and self.solver.step
        is_plain = y0.dtype.kind == "f" and len(y0) and span[0] != span[1] and not options.get("vectorized")
        if type(self.solver) is RK45 and is_plain and agrees_with_scipy():
            self._step = QuickRK45(self.solver, fun, floats).step
        silence(self.solver)

    def step(self) -> bool:
        """Take one step, and say whether it succeeded."""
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
        status, t, y = solver.status, float(solver.t), solver.y
        if status == "failed" or not self._is_finite(y):  # LSODA accepts NaN and infinity, and steps of no length
            return False
        moved, self.t, self.y, self.finished = t != self.t, t, y, status == "finished"
        return bool(moved or self.finished)

    def _is_finite(self, y: Array) -> bool:
        """A few values are quickest summed as floats. The product with zeros decides, since it cannot overflow."""
        return (len(y) <= SMALL_SYSTEM and sum(y.tolist()) * 0 == 0) or not self._dot_zeros(y)

    def dense_output(self) -> DenseOutput:
        interpolant: DenseOutput = self.solver.dense_output()
        return interpolant

    def report_work(self) -> None:
        """Add the work done since the last report to the counts of the solve."""
        solver, work = self.solver, self._work
        if solver is None:
            return
        # The calls that an implicit stepper does not count are those of its difference Jacobians.
        uncounted = max(self._asked - solver.nfev, 0) if solver.njev else 0
        work.jacobian_calls += uncounted - self.jacobian_calls
        work.njev += int(solver.njev) - self._njev
        work.nlu += int(solver.nlu) - self._nlu
        self.jacobian_calls, self._njev, self._nlu = uncounted, int(solver.njev), int(solver.nlu)

    def close(self) -> None:
        self.report_work()
        release(self.solver)
        self.solver = self._step = None
