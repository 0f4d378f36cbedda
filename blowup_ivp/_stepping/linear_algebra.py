"""Solvers for ``(mu I - c J) z = r``, with J dense, sparse, or one small matrix for each member."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from .._common.arrays import Array, is_sparse, largest
from .._common.each import Each, sqrt

Solver: TypeAlias = Callable[[Array], Array]

# LAPACK's banded solver beats SuperLU while the band holds at most this many times the nonzeros.
MAX_BAND_FILL = 10


def factorise(jacobian: Any, factor: Each, mu: complex) -> Solver:
    """A singular or non-finite matrix gives a solver whose answers are not finite."""
    if is_sparse(jacobian):
        return _sparse(jacobian, factor, mu)
    matrix = (-factor * jacobian).astype(type(mu), copy=False)
    diagonal = np.arange(len(matrix))
    matrix[diagonal, diagonal] += mu
    if matrix.ndim == 3:
        inverse = _inverses(matrix)
        return lambda r: sum((inverse[:, j] * r[j] for j in range(1, len(r))), inverse[:, 0] * r[0])
    routines: Any = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, _ = routines[0](matrix, overwrite_a=True)
    return lambda r: routines[1](factors, pivots, r)[0]


def _inverses(matrices: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting, across members; LAPACK's cost is per matrix."""
    n = len(matrices)
    rows = np.concatenate([matrices, np.broadcast_to(np.eye(n)[:, :, None], matrices.shape)], axis=1)
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(rows[i, j]) > abs(rows[j, j])
            if swap.any():
                rows[j], rows[i] = np.where(swap, rows[i], rows[j]), np.where(swap, rows[j], rows[i])
        pivot = rows[j, j + 1 :] * (1 / rows[j, j])
        rows[:, j + 1 :] -= rows[:, j, None] * pivot
        rows[j, j + 1 :] = pivot
    return rows[:, n:]


def _sparse(jacobian: Any, factor: float, mu: complex) -> Solver:
    n = jacobian.shape[0]
    jacobian.sum_duplicates()
    columns = np.arange(n).repeat(np.diff(jacobian.indptr))
    offsets = jacobian.indices - columns
    lower, upper = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
    if (lower + upper + 1) * n <= MAX_BAND_FILL * (jacobian.nnz + n):
        band = np.zeros((2 * lower + upper + 1, n), type(mu), order="F")
        band[lower + upper + offsets, columns] = -factor * jacobian.data
        band[lower + upper] += mu
        routines: Any = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        factors, pivots, _ = routines[0](band, lower, upper, overwrite_ab=True)
        return lambda r: routines[1](factors, lower, upper, r, pivots)[0]
    matrix = (identity_like(jacobian) * mu - factor * jacobian).tocsc()
    # SciPy 1.11 gives sparse arrays 64-bit indices, which its SuperLU refuses.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    try:
        solver: Solver = splu(matrix).solve
    except RuntimeError:
        return lambda r: r * np.nan
    return solver


def identity_like(matrix: Any) -> Any:
    n = matrix.shape[0]
    return sparse.dia_array((np.ones((1, n)), [0]), (n, n)) if is_sparse(matrix) else np.eye(n)


def diagonal_of(jacobian: Any) -> Array:
    values: Array = jacobian.diagonal().T
    return values


def spectral_radius(jacobian: Any) -> Each:
    """An estimate that no change of units alters: exact for triangular matrices and for oscillators."""
    if is_sparse(jacobian):
        return sqrt(float(abs(jacobian.multiply(jacobian.T)).sum(axis=1).max()))
    return sqrt(largest(reduce(np.add, abs(jacobian * jacobian.swapaxes(0, 1)))))
