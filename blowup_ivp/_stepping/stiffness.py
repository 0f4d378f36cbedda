"""Whether stability, and not accuracy, is what keeps an explicit stepper's steps short."""

import numpy as np

from .._common.arrays import EPS, Array, Each, Flow

# Enough Arnoldi vectors to find the outermost eigenvalue to within a few per cent.
KRYLOV_SIZE = 8
# Explicit steppers lose stability at step * |eigenvalue| of 2.5 (RK23) to 6.4 (DOP853).
NEAR_STABILITY_LIMIT = 1.5
# A mode that decays by less than this share of its frequency is a wave, which an implicit stepper
# would damp away or have to follow too.
MIN_DAMPING = 1e-3
# A step held back by accuracy changes the state by much more than this share of its size; one held
# back by stability leaves a jitter of a few times atol.
SMALL_CHANGE = 0.05
JITTER = 30.0
QUIET_SHARE = 0.9


def barely_moves(y: Array, rise: Array, atol: Array) -> Each:
    """Whether nearly every component changed little over a step."""
    return np.mean(abs(rise) < SMALL_CHANGE * abs(y) + JITTER * atol, axis=0) >= QUIET_SHARE


def outermost_eigenvalue(flow: Flow, x: float, y: Array, scale: Array) -> complex:
    """Of the Jacobian, by Arnoldi's method on differences; `scale` holds the components' sizes."""
    size = min(len(y), KRYLOV_SIZE)
    slope, step = flow(x, y), np.sqrt(EPS) * scale
    start = np.cos(np.arange(len(y)) ** 2.0)  # rough, so that it holds every mode
    basis = [start / np.linalg.norm(start)]
    hessenberg = np.zeros((size + 1, size))
    for j in range(size):
        image = (flow(x, y + step * basis[j]) - slope) / step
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


def limits_step(eigenvalue: complex, distance: float) -> bool:
    """Whether a step of this length is near the stability limit that a decaying mode sets."""
    size = abs(eigenvalue)
    return size * distance > NEAR_STABILITY_LIMIT and eigenvalue.real < -MIN_DAMPING * size
