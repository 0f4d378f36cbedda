"""Everything that the package takes from SciPy beyond its documented interface.

The steppers in `_stepping` get their coefficients here, and reach into SciPy's steppers only through these
functions. So a change of SciPy's internals is mended in this one file.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy.integrate import BDF, DOP853, LSODA, RK23, RK45, OdeSolution, OdeSolver, Radau
from scipy.integrate._ivp import radau, rk
from scipy.integrate._ivp.ivp import MESSAGES, METHODS, OdeResult
from scipy.linalg import get_lapack_funcs
from scipy.optimize._numdiff import group_columns

from .arrays import Array

__all__ = ["MESSAGES", "METHODS", "OdeResult", "group_columns"]

# Before SciPy 1.16, LSODA wants `lband` spare rows under a packed Jacobian; since then it refuses them.
LSODA_PADS_BANDS = np.lib.NumpyVersion(scipy.__version__) < "1.16.0"
RUNGE_KUTTA = (RK23, RK45, DOP853)

# SciPy's Runge-Kutta steppers take this share of the step that the error estimate allows,
RK_SAFETY = float(rk.SAFETY)
# and change the step size by a factor between these two.
RK_MIN_FACTOR = float(rk.MIN_FACTOR)
RK_MAX_FACTOR = float(rk.MAX_FACTOR)

# DOP853's tableau, with the step's end as a thirteenth stage.
DOP853_NODES: Array = np.append(DOP853.C, 1.0)
DOP853_WEIGHTS: Array = np.pad(np.vstack([DOP853.A, DOP853.B]), ((0, 0), (0, 1)))
# The weights of its error estimates of orders five and three.
DOP853_ERROR_5: Array = DOP853.E5
DOP853_ERROR_3: Array = DOP853.E3
# The three extra stages of its dense output, and the map from all stages to that polynomial's coefficients.
DOP853_DENSE_NODES: Array = DOP853.C_EXTRA
DOP853_DENSE_WEIGHTS: Array = DOP853.A_EXTRA
DOP853_DENSE_MATRIX: Array = DOP853.D

# Radau IIA of order 5: the inverse of its matrix is T diag(mu, complex pair) TI.
RADAU_NODES: Array = radau.C
RADAU_T: Array = radau.T
RADAU_TI: Array = radau.TI
RADAU_MU: float = radau.MU_REAL
RADAU_COMPLEX_MU: complex = radau.MU_COMPLEX
RADAU_ERROR: Array = radau.E  # the weights of the error estimate
RADAU_DENSE: Array = radau.P  # maps the stages to the coefficients of the dense output


class BreakdownError(Exception):
    """Raised when one of SciPy's steppers cannot go on."""


def last_stages_apart(stepper: Any) -> tuple[Array, Array]:
    """Return the differences between the two stages that RK45 has at the end of its last step.

    The first is the difference of their states, divided by the step size, and the second that of their slopes.
    """
    slopes = stepper.K
    weight_differences = stepper.B - np.append(stepper.A[-1], 0.0)
    return weight_differences @ slopes[:-1], slopes[-1] - slopes[-2]


def call_directly(stepper: Any, fun: Callable[[float, Array], Array]) -> None:
    """Make a stepper call `fun` without SciPy's wrappers, where that is safe. `fun` counts and casts for itself."""
    if type(stepper) in RUNGE_KUTTA and not stepper.vectorized:
        stepper.fun = fun
    elif type(stepper) is LSODA and not stepper.vectorized:
        vars(stepper)["_lsoda_solver"].f = fun


class _RaisingMessages:
    """A stand-in for LSODA's table of warning texts, which raises when a text is looked up."""

    def get(self, *_: object) -> str:
        raise BreakdownError


def silence(stepper: Any) -> None:
    """Keep a stepper from warning of a failure that we recover from. A filter would not be thread-safe."""
    if isinstance(stepper, LSODA):
        # LSODA looks up the text of its warning here.
        vars(stepper)["_lsoda_solver"]._integrator.messages = _RaisingMessages()
    elif type(stepper) in (Radau, BDF) and isinstance(stepper.J, np.ndarray):

        def factorise(matrix: Array) -> tuple[Array, Array]:
            stepper.nlu += 1
            getrf: Any = get_lapack_funcs("getrf", (matrix,))
            factors, pivots, _ = getrf(np.asarray_chkfinite(matrix), overwrite_a=True)
            return factors, pivots

        stepper.lu = factorise


def release(stepper: OdeSolver | None) -> None:
    """Free the memory of one of SciPy's steppers now; its closures would keep it until a garbage collection."""
    if type(stepper) in METHODS.values():
        vars(stepper).clear()


def later_segment(stepper: type[OdeSolver] | None) -> tuple[bool, ...]:
    """Return the extra arguments with which solve_ivp makes the `OdeSolution` of this stepper.

    For BDF and LSODA, newer SciPy passes ``alt_segment=True``: a point between two steps belongs to the later one.
    """
    takes_later_segment = stepper in (BDF, LSODA) and "alt_segment" in inspect.signature(OdeSolution).parameters
    return (True,) if takes_later_segment else ()


def is_breakdown(error: Exception) -> bool:
    """Return whether a stepper raised this error because its algebra met a non-finite or singular matrix.

    In older SciPy, LSODA also raises if `fun` has used another LSODA meanwhile.
    """
    known_wordings = ("infs or NaNs", "exactly singular", "only a single problem")
    return isinstance(error, BreakdownError) or any(wording in str(error) for wording in known_wordings)
