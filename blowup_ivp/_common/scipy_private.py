"""Everything that we take from SciPy beyond its documented interface."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy.integrate import BDF, DOP853, LSODA, OdeSolution, OdeSolver
from scipy.integrate._ivp.ivp import MESSAGES, METHODS, OdeResult
from scipy.integrate._ivp.rk import Dop853DenseOutput, RungeKutta

from .arrays import Array

__all__ = ["MESSAGES", "METHODS", "Dop853DenseOutput", "OdeResult"]

# Before SciPy 1.16, LSODA wants `lband` spare rows under a packed Jacobian; since then it refuses them.
LSODA_PADS_BANDS = np.lib.NumpyVersion(scipy.__version__) < "1.16.0"

# DOP853's tableau, with the step's end as a thirteenth stage.
NODES: Array = np.append(DOP853.C, 1.0)
WEIGHTS: Array = np.pad(np.vstack([DOP853.A, DOP853.B]), ((0, 0), (0, 1)))
ERROR_WEIGHTS: Array = np.vstack([DOP853.E5, DOP853.E3])
DENSE_NODES: Array = DOP853.C_EXTRA
DENSE_WEIGHTS: Array = DOP853.A_EXTRA
DENSE_MATRIX: Array = DOP853.D


def stage_slopes(stepper: OdeSolver) -> tuple[Array | None, Array | None]:
    """Where a Runge-Kutta stepper keeps its last step's slopes, one a row, and its error weights."""
    if type(stepper) not in METHODS.values() or not isinstance(stepper, RungeKutta):
        return None, None
    known: Any = stepper
    return known.K, known.E5 if isinstance(stepper, DOP853) else known.E


def call_directly(stepper: OdeSolver, fun: Callable[[Any, Array], Array]) -> None:
    """Spare SciPy's explicit steppers their own counting and casting, which `fun` has done already."""
    if type(stepper) in METHODS.values() and isinstance(stepper, RungeKutta) and not stepper.vectorized:
        vars(stepper)["fun"] = fun


def release(stepper: OdeSolver | None) -> None:
    """Free the memory of one of SciPy's steppers now; its closures would keep it until a collection."""
    if type(stepper) in METHODS.values():
        vars(stepper).clear()


def later_segment(stepper: type[OdeSolver] | None) -> tuple[bool, ...]:
    """The extra argument, if any, with which solve_ivp makes this stepper's `OdeSolution`."""
    takes_it = "alt_segment" in inspect.signature(OdeSolution).parameters
    return (True,) if stepper in (BDF, LSODA) and takes_it else ()


def set_atol(stepper: Any, atol: Array) -> None:
    """Change Radau's tolerance between steps; it reads this attribute anew in each."""
    if stepper is not None:
        stepper.atol = atol


def final_slope(radau: Any) -> Array:
    """The derivative of Radau's own polynomial at the end of its last step."""
    slope: Array = radau.sol.Q @ np.arange(1.0, 4.0) / radau.sol.h
    return slope


def is_breakdown(error: Exception) -> bool:
    """Whether a stepper raised this because its algebra met a non-finite or singular matrix.

    In older SciPy, LSODA also raises if `fun` has used another LSODA meanwhile.
    """
    text = str(error)
    signs = ("infs or NaNs", "exactly singular", "only a single problem")
    return isinstance(error, ValueError | RuntimeError) and any(sign in text for sign in signs)
