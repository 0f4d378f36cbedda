"""Derivatives of `fun` by central differences, with steps that adapt as the singularity nears."""

from collections.abc import Callable
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from .._common.arrays import EPS, TINY, Array


class Matrix(Protocol):
    """What is used of a dense or a sparse one."""

    @property
    def T(self) -> "Matrix": ...
    def __add__(self, other: "Matrix", /) -> "Matrix": ...
    def __sub__(self, other: "Matrix", /) -> "Matrix": ...
    def __mul__(self, factor: float, /) -> "Matrix": ...
    def __matmul__(self, vector: Array, /) -> Array: ...


# The first step is this share of a value's scale, where truncation and rounding are both about 1e-10.
STEP_SHARE = 1e-5
# It shrinks while the second difference is above this share of the slope, as near a singular value,
MAX_CURVATURE = 1e-8
# and grows while the first is below this, as for a small value beside large ones.
LEAST_CHANGE = 1e-8
GROWTH = 1e3
MAX_ROUNDS = 5
LEAST_ULPS = 64.0


def _column_sizes(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        sizes: Array = abs(matrix).max(axis=0)
        return sizes
    entries = cast(sparse.csc_array, matrix).tocoo()
    sizes = np.zeros(entries.shape[1])
    np.maximum.at(sizes, entries.col, abs(entries.data))
    return sizes


def central(one_sided: Callable[[Array], Matrix | Array], values: Array, scale: Array, slope: Array) -> Matrix:
    """``one_sided(steps)`` gives the matrix of differences of the slope by the values, dense or sparse."""
    steps, longest = STEP_SHARE * scale, STEP_SHARE * np.maximum(scale, 1.0)
    size, may_grow = abs(slope).max(), np.ones(len(values), bool)
    for _ in range(MAX_ROUNDS):
        steps = np.maximum(steps, LEAST_ULPS * EPS * abs(values) + TINY**0.5)
        steps = (abs(values) + steps) - abs(values)  # exact on both sides
        forward, backward = cast(Matrix, one_sided(steps)), cast(Matrix, one_sided(-steps))
        matrix = (forward + backward) * 0.5
        curvature = _column_sizes(forward - backward) * steps / (size or np.inf)
        too_long = ~(curvature <= MAX_CURVATURE) & (steps > 2 * LEAST_ULPS * EPS * abs(values))
        may_grow &= ~too_long
        too_short = may_grow & (_column_sizes(matrix) * steps < LEAST_CHANGE * size) & (GROWTH * steps <= longest)
        if not (too_long.any() or too_short.any()):
            break
        shorter = np.where(curvature < 1, np.sqrt(MAX_CURVATURE / curvature) / 3, 1 / GROWTH**2)
        steps = steps * np.where(too_long, shorter, np.where(too_short, GROWTH, 1.0))
    return matrix
