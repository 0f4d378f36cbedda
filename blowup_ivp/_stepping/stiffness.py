"""Whether stability, and not accuracy, is what keeps an explicit stepper's steps short."""

import math

import numpy as np

from .._common.arrays import EPS, Array, Slopes
from .._common.each import Each, Mask

# Enough Arnoldi vectors to find the outermost eigenvalue to within a few per cent.
KRYLOV_SIZE = 8
# At the tightest tolerances a fast mode holds DOP853 back from this value of step * |eigenvalue|.
FEELS_FAST_MODE = 0.1
# No mode that DOP853 is following allows a step this long.
AT_THE_LIMIT = 5.0
# An implicit step that spans fewer of the fastest time scales than this could be an explicit one.
EXPLICIT_REACH = 2.0
# Radau's steps change the slope by a few times rtol ** (1/4) of itself. They are ten times longer than
# explicit ones that change it by this many times that.
SMOOTH = 0.3
# A step that is held back by stability leaves noise of up to this many tolerances.
NOISE_AT_TOLERANCE = 100.0


def is_held_back(apart: Each, response: Each, inner: Each, turn: Each, motion: Each, rtol: float) -> Mask:
    """Whether a fast, decaying mode limits a step of DOP853.

    Two stages at one x have states `apart`, derivatives apart by `response`, and `inner` as the product
    of the two differences. `turn` is the change of dy/du over the step. All are in allowed errors.
    """
    is_smooth = turn < SMOOTH * math.pow(rtol, 0.25) * motion + NOISE_AT_TOLERANCE
    return (inner < 0) & ((response > AT_THE_LIMIT * apart) | ((response > FEELS_FAST_MODE * apart) & is_smooth))


def outermost_eigenvalue(rhs: Slopes, x: float, y: Array, scale: Array) -> complex:
    """Of the Jacobian, by Arnoldi's method on differences; `scale` holds the components' sizes."""
    size = min(len(y), KRYLOV_SIZE)
    slope, step = rhs(x, y), np.sqrt(EPS) * scale
    start = np.cos(np.arange(len(y)) ** 2.0)  # rough, so that it holds every mode
    basis = [start / np.linalg.norm(start)]
    hessenberg = np.zeros((size + 1, size))
    for j in range(size):
        image = (rhs(x, y + step * basis[j]) - slope) / step
        length = np.linalg.norm(image)
        for i, vector in enumerate(basis):
            hessenberg[i, j] = vector @ image
            image -= hessenberg[i, j] * vector
        rest = np.linalg.norm(image)
        if not rest > np.sqrt(EPS) * length:
            break
        hessenberg[j + 1, j] = rest
        basis.append(image / rest)
    if not np.isfinite(hessenberg).all():
        return 0j
    eigenvalues = np.linalg.eigvals(hessenberg[:size])
    return complex(eigenvalues[abs(eigenvalues).argmax()])
