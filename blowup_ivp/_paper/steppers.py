"""Adapt steppers to the paper's system for `run`: our DOP853 on plain floats, dense output, and Jacobians."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA, OdeSolver
from scipy.optimize import brentq

from .._asymptotics.change_of_variable import StepCurve
from .._asymptotics.scalar_fit import ScalarFit
from .._common.arrays import EPS, TINY, Array, Matrix, is_sparse
from .._common.each import Each
from .._problem.jacobian import Jacobian, dense
from .._problem.options import Tolerance
from .._problem.problem import Problem
from .._stepping.scalar_kernel import ScalarKernel
from .._stepping.scalar_records import ScalarReport
from .._stepping.scalar_step_size import ScalarStepSize
from .system import ParametricSystem

# A step this short beside u has failed, as in SciPy's steppers.
LEAST_STEP_SHARE_OF_U = 10 * EPS


class _Rescaled(NamedTuple):
    """The curve of a step that begins at u = `first` and has this `length`, as a function of u."""

    curve: StepCurve
    first: float
    length: float

    def __call__(self, u: Each) -> Array:
        return self.curve.state((u - self.first) / self.length)


class FloatStepper:
    """DOP853 on the scalar kernel, with the interface of a `ScipyStepper`."""

    def __init__(
        self, system: ParametricSystem, bound: float, z0: Array, slope0: Array, options: dict[str, Any]
    ) -> None:
        self._kernel = ScalarKernel(system, system, Tolerance(options["rtol"], options["atol"]), z0, slope0)
        self._step_size = ScalarStepSize(options["first_step"], options.get("max_step", math.inf))
        self._bound = bound
        self.t = self._previous_t = 0.0
        self.y = z0
        self.finished = False
        self._no_fit = ScalarFit()  # never updated, so the kernel makes no change of variable of its own
        self._report = ScalarReport()

    def step(self) -> bool:
        """Take one step, and return whether that succeeded."""
        kernel, step_size, step = self._kernel, self._step_size, self._step_size.step
        while LEAST_STEP_SHARE_OF_U * self.t + TINY < step_size.h < math.inf:
            step_size.plan(self._no_fit, 0.0, self._bound - self.t, 0.0, math.inf)
            ratio = kernel.try_step(0.0, 0.0, step)
            if ratio <= 1:
                kernel.take_step(step, self.t, self._report)
                step_size.accept(ratio, self._report, math.inf)
                self._previous_t = self.t
                self.t = self.t + step.h
                self.y = kernel.state()
                self.finished = step.lands
                return True
            step_size.reject(ratio)
        return False

    def dense_output(self) -> _Rescaled:
        return _Rescaled(self._kernel.curve(), self._previous_t, self.t - self._previous_t)

    def report_work(self) -> None:
        """Do nothing, since every call has been counted already."""

    def close(self) -> None:
        """Do nothing, since there is nothing to release."""


class ParametricCurve(NamedTuple):
    """A step of the paper's system, from u = `first` to `last`, as a `Curve`."""

    interpolant: Any  # the stepper's dense output, which may be SciPy's or the user's: the system's state at u
    first: float
    last: float

    def distance(self, u: Each) -> Each:
        distance: Array = self.interpolant(u)[-1]
        return distance

    def locate(self, distance: Each) -> Each:
        """Return the u at which the step has reached this `distance`."""
        if np.ndim(distance):
            return np.array([self.locate(one) for one in np.asarray(distance)])
        first, last = self.first, self.last
        start, end = self.distance(first), self.distance(last)
        if not start < distance < end:  # extrapolate, as SciPy's interpolants do
            return first + (last - first) * ((distance - start) / (end - start) if end > start else 0.0)
        return brentq(
            lambda u: float(self.distance(u) - distance), first, last, xtol=max(4 * EPS * (last - first), TINY)
        )

    def state(self, u: Each) -> Array:
        y: Array = self.interpolant(u)[:-1]
        return y


def jacobian_options(
    jacobian: Jacobian, stepper: type[OdeSolver], system: ParametricSystem, problem: Problem
) -> dict[str, object]:
    """Return the options that give an implicit `stepper` the Jacobian of the paper's system, or its pattern.

    That Jacobian is the user's over the rate. The low-rank terms that come from differentiating g are left out:
    Newton's method converges without them, and they would fill a sparse matrix.
    """
    options: dict[str, object] = {}
    is_lsoda = issubclass(stepper, LSODA)
    is_banded = is_lsoda and jacobian.bands is not None
    if is_lsoda and jacobian.bands is not None:
        options["lband"], options["uband"] = jacobian.bands
    if not jacobian.given:
        if not is_lsoda and jacobian.pattern is not None:
            options["jac_sparsity"] = _bordered(jacobian.pattern, corner=1.0)
        return options

    def transformed(u: float, z: Array) -> object:
        x, y = system.x_at(z[-1]), z[:-1]
        inverse_rate = system(u, z)[-1]
        if is_banded:
            return np.pad(jacobian.for_lsoda(x, y), ((0, 0), (0, 1))) * (problem.span.direction * inverse_rate)
        matrix = _bordered(jacobian.real_matrix(x, y) * inverse_rate)
        return dense(matrix) if is_lsoda else matrix

    return {**options, "jac": transformed}


def _bordered(matrix: Any, corner: float = 0.0) -> Matrix:
    """Return the matrix with one more row and column, for the distance, which are zero but for a sparse `corner`."""
    if is_sparse(matrix):
        blocks: list[Any] = [matrix, sparse.csc_array([[corner]])]
        bordered: Matrix = sparse.block_diag(blocks, format="csc")
        return bordered
    padded: Array = np.pad(matrix, (0, 1))
    return padded
