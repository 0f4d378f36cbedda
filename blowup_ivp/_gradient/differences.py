"""Differentiate `fun` for the adjoint by central differences, with steps that adapt as the singularity nears."""

from collections.abc import Callable
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from .._common.arrays import EPS, TINY, Array


class DenseOrSparse(Protocol):
    """The operations that the adjoint needs of a matrix, which dense and sparse ones both have."""

    @property
    def T(self) -> "DenseOrSparse": ...
    def __add__(self, other: "DenseOrSparse", /) -> "DenseOrSparse": ...
    def __sub__(self, other: "DenseOrSparse", /) -> "DenseOrSparse": ...
    def __mul__(self, factor: float, /) -> "DenseOrSparse": ...
    def __matmul__(self, vector: Array, /) -> Array: ...


# The first step is this share of a value's scale, where truncation and rounding are both about 1e-10.
CENTRAL_STEP_SHARE = 1e-5
# A step shrinks while the second difference is above this share of the slope, as near a singular value.
MAX_CURVATURE_SHARE = 1e-8
# A step grows while the first difference is below this share of the slope, as for a small value beside large ones.
LEAST_SLOPE_CHANGE_SHARE = 1e-8
# It grows by this factor at a time, and shrinks by the square where the curvature gives no guide.
DIFFERENCE_STEP_GROWTH_FACTOR = 1e3
# Each adjustment costs a whole matrix of differences, so there are no more than this many.
MAX_STEP_ADJUSTMENTS = 5
# A step spans at least this many ulps of its value, so that rounding does not swallow it.
LEAST_DIFFERENCE_ULPS = 64.0


def _column_sizes(matrix: DenseOrSparse) -> Array:
    """Return the largest modulus in each column."""
    if isinstance(matrix, np.ndarray):
        sizes: Array = abs(matrix).max(axis=0)
        return sizes
    entries = cast(sparse.csc_array, matrix).tocoo()
    sizes = np.zeros(entries.shape[1])
    np.maximum.at(sizes, entries.col, abs(entries.data))
    return sizes


def central_differences(
    one_sided: Callable[[Array], DenseOrSparse | Array], values: Array, scale: Array, slope: Array
) -> DenseOrSparse:
    """Return the derivatives of the `slope` by the `values`, whose typical sizes are `scale`.

    ``one_sided(steps)`` must give the matrix of one-sided difference quotients, dense or sparse.
    """
    steps = CENTRAL_STEP_SHARE * scale
    longest = CENTRAL_STEP_SHARE * np.maximum(scale, 1.0)
    size = abs(slope).max()
    may_grow = np.ones(len(values), bool)
    for _ in range(MAX_STEP_ADJUSTMENTS):
        steps = np.maximum(steps, LEAST_DIFFERENCE_ULPS * EPS * abs(values) + TINY**0.5)
        steps = (abs(values) + steps) - abs(values)  # exact on both sides
        forward = cast(DenseOrSparse, one_sided(steps))
        backward = cast(DenseOrSparse, one_sided(-steps))
        matrix = (forward + backward) * 0.5
        curvature = _column_sizes(forward - backward) * steps / (size or np.inf)
        too_long = ~(curvature <= MAX_CURVATURE_SHARE) & (steps > 2 * LEAST_DIFFERENCE_ULPS * EPS * abs(values))
        may_grow &= ~too_long
        is_lost_in_rounding = _column_sizes(matrix) * steps < LEAST_SLOPE_CHANGE_SHARE * size
        too_short = may_grow & is_lost_in_rounding & (DIFFERENCE_STEP_GROWTH_FACTOR * steps <= longest)
        if not (too_long.any() or too_short.any()):
            break
        shorter = np.where(
            curvature < 1, np.sqrt(MAX_CURVATURE_SHARE / curvature) / 3, 1 / DIFFERENCE_STEP_GROWTH_FACTOR**2
        )
        steps = steps * np.where(too_long, shorter, np.where(too_short, DIFFERENCE_STEP_GROWTH_FACTOR, 1.0))
    return matrix
