"""Everything that we take from SciPy beyond its documented interface."""

from typing import Any

import numpy as np
from scipy.integrate import DOP853, OdeSolver
from scipy.integrate._ivp.ivp import MESSAGES, METHODS, OdeResult
from scipy.integrate._ivp.rk import Dop853DenseOutput

from ._arrays import Array

__all__ = ["MESSAGES", "METHODS", "Dop853DenseOutput", "OdeResult"]

# DOP853's tableau, with the step's end as a thirteenth stage.
NODES: Array = np.append(DOP853.C, 1.0)
WEIGHTS: Array = np.pad(np.vstack([DOP853.A, DOP853.B]), ((0, 0), (0, 1)))
ERROR_WEIGHTS: Array = np.vstack([DOP853.E5, DOP853.E3])
DENSE_NODES: Array = DOP853.C_EXTRA
DENSE_WEIGHTS: Array = DOP853.A_EXTRA
DENSE_MATRIX: Array = DOP853.D


def stage_slopes(stepper: OdeSolver) -> Array | None:
    """The slopes that a Runge-Kutta stepper met in its last step, from start to end, one a row."""
    stages: Any = getattr(stepper, "K", None)
    if type(stepper).__module__.startswith("scipy.") and isinstance(stages, np.ndarray):
        return stages
    return None


def is_breakdown(error: Exception) -> bool:
    """Whether a stepper raised this because its algebra met a non-finite or singular matrix.

    Before SciPy 1.17, LSODA also raises once a second LSODA has been made.
    """
    text = str(error)
    signs = ("infs or NaNs", "exactly singular", "only a single problem")
    return isinstance(error, ValueError | RuntimeError) and any(sign in text for sign in signs)
