"""Tests of whether stability, and not accuracy, is what keeps an explicit stepper's steps short.

The kernels use `is_held_back` to choose between DOP853 and Radau. `outermost_eigenvalue` serves SciPy's steppers, whose
stages we do not see, as in the reference solve.
"""

import numpy as np

from .._common.arrays import EPS, Array, Slopes
from .._common.each import Each, Mask

# Enough Arnoldi vectors to find the outermost eigenvalue to within a few per cent.
KRYLOV_SIZE = 8
# At the tightest tolerances a fast mode holds DOP853 back from this value of step * |eigenvalue|.
FAST_MODE_ONSET = 0.1
# No mode that DOP853 is following allows step * |eigenvalue| to be this large.
STABILITY_LIMIT = 5.0
# An implicit step that spans fewer of the fastest time scales than this could be an explicit one.
EXPLICIT_REACH = 2.0
# Radau damps a component if its step spans more than this many of the component's own time scales.
DAMPING_TIME_SCALES = 1.0
# DOP853's estimate of order 3 is like Radau's. It is hundreds of allowed errors in a step that accuracy limits, and
# under one in a step that a fast mode limits. Below this many, Radau would take longer steps for fewer calls.
SMOOTH_THIRD_ORDER_RATIO = 10.0


def is_held_back(state_gap: Each, derivative_gap: Each, inner_product: Each, third_order: Each) -> Mask:
    """Return whether a fast, decaying mode limits a step of DOP853.

    The last two stages lie at one x. Their states differ by `state_gap` and their derivatives by `derivative_gap`, so
    the ratio of these estimates step * |eigenvalue|. The `inner_product` of the two differences is negative if the mode
    decays. `third_order` is the step's error estimate of that order. All are in allowed errors.
    """
    is_smooth = third_order < SMOOTH_THIRD_ORDER_RATIO
    is_at_limit = derivative_gap > STABILITY_LIMIT * state_gap
    feels_fast_mode = derivative_gap > FAST_MODE_ONSET * state_gap
    return (inner_product < 0) & (is_at_limit | (feels_fast_mode & is_smooth))


def outermost_eigenvalue(rhs: Slopes, x: float, y: Array, scale: Array) -> complex:
    """Return an estimate of the Jacobian's eigenvalue of largest modulus, or 0 if `fun` is not finite nearby.

    It is found by Arnoldi's method on differences, for which `scale` holds the sizes of the components.
    """
    size = min(len(y), KRYLOV_SIZE)
    slope = rhs(x, y)
    step = np.sqrt(EPS) * scale
    start = np.cos(np.arange(len(y)) ** 2.0)  # rough, so that it holds every mode
    basis = [start / np.linalg.norm(start)]
    hessenberg = np.zeros((size + 1, size))
    for j in range(size):
        image = (rhs(x, y + step * basis[j]) - slope) / step
        length = np.linalg.norm(image)
        for i, vector in enumerate(basis):
            hessenberg[i, j] = vector @ image
            image -= hessenberg[i, j] * vector
        orthogonal_length = np.linalg.norm(image)
        if not orthogonal_length > np.sqrt(EPS) * length:
            break
        hessenberg[j + 1, j] = orthogonal_length
        basis.append(image / orthogonal_length)
    if not np.isfinite(hessenberg).all():
        return 0j
    eigenvalues = np.linalg.eigvals(hessenberg[:size])
    return complex(eigenvalues[abs(eigenvalues).argmax()])
